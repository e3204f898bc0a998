"""Code that keeps each step's polynomials, and reads delayed values from them.

A piece of history is its start, its end, one over its scale, and then a row of coefficients for each delay.
"""

from endemia.kernels.builder import Memory, Real, Variable
from endemia.kernels.series import ORDER, polynomial
from endemia.kernels.step_size import ROUNDING, SMALLEST

START, END, PER_TIME, HEAD = range(4)
_MOST_HOPS = 8


class History:
    """For one lane only. `count` is the number of pieces."""

    def __init__(self, pieces: Memory, count: Real, delays: int) -> None:
        self._pieces, self._count, self._stride = pieces, count, HEAD + delays * ORDER

    def _piece(self, position: Real) -> Memory:
        return self._pieces.after(position.index * self._stride)

    def _value(self, position: Real, delay: int, time: Real) -> Real:
        piece = self._piece(position)
        return polynomial(piece.after(HEAD + delay * ORDER), (time - piece[START]) * piece[PER_TIME], last=ORDER - 1)

    def position_of(self, cursor: Real, time: Real, lag: Real) -> Real:
        """The piece that holds `time - lag`, searching onward from the cursor."""
        position = Variable(cursor)
        with time.code.loop() as go_on_while:
            is_spent = self._piece(position.value)[END] + lag <= time + (abs(time) + lag) * ROUNDING
            go_on_while(is_spent & (position.value + 1 < self._count))
            position.value += 1
        return position.value

    def furthest_alike(self, first: Real, delay: int, then: Real, tolerance: Real) -> Real:
        """The last piece whose polynomial, followed backwards, still holds at `then`.

        If every step ended where its delayed piece does, each short step would come back for ever, a lag later.
        """
        position, exact = Variable(first), self._value(first, delay, then)
        with then.code.loop() as go_on_while:
            following = position.value + 1
            go_on_while((following < self._count) & (following <= first + _MOST_HOPS))
            go_on_while(abs(self._value(following, delay, then) - exact) <= abs(exact) * tolerance + SMALLEST)
            middle = (then + self._piece(following)[START]) * 0.5
            between = self._value(position.value, delay, middle)
            go_on_while(abs(self._value(following, delay, middle) - between) <= abs(between) * tolerance + SMALLEST)
            position.value = following
        return position.value

    def expand(self, position: Real, delay: int, then: Real, scale: Real, row: Memory) -> Real:
        """Fill the row with the piece's series about `then`. Returns the time at which the piece ends."""
        piece = self._piece(position)
        shift, stretch = (then - piece[START]) * piece[PER_TIME], scale * piece[PER_TIME]
        terms = [piece[HEAD + delay * ORDER + k] for k in range(ORDER)]
        power = then.code.real(1)
        for done in range(ORDER):
            for k in reversed(range(done, ORDER - 1)):
                terms[k] += shift * terms[k + 1]
            row[done], power = terms[done] * power, power * stretch
        return piece[END]

    def append(self, start: Real, end: Real, scale: Real, rows: list[Memory]) -> None:
        piece = self._piece(self._count)
        piece[START], piece[END], piece[PER_TIME] = start, end, 1 / scale
        for delay, row in enumerate(rows):
            for k in range(ORDER):
                piece[HEAD + delay * ORDER + k] = row[k]
