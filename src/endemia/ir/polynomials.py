"""Elimination in SymPy's sparse polynomials. A variable is its position among the ring's generators."""

from collections.abc import Callable, Collection, Sequence

from endemia.ir.symbolic_budget import TooHard
from endemia.ir.to_sympy import Symbolic

_MOST_TERMS = 400


def coefficients(polynomial: Symbolic, x: int) -> list[Symbolic]:
    """Those of x^0, x^1 and so on."""
    return [polynomial.coeff_wrt(x, power) for power in range(max(polynomial.degree(x), 0) + 1)]


def eliminated(polynomial: Symbolic, x: int, slope: Symbolic, rest: Symbolic) -> Symbolic:
    """The numerator of the polynomial where slope * x + rest = 0."""
    *lower, result = coefficients(polynomial, x)
    for power, coefficient in enumerate(reversed(lower), 1):
        result = result * -rest + coefficient * slope**power
        if len(result) > _MOST_TERMS:
            raise TooHard
    return result


def cheapest_linear(
    polynomials: Sequence[Symbolic], variables: Collection[int], usable: Callable[[Symbolic], bool] = bool
) -> tuple[Symbolic, int] | None:
    """The polynomial and the variable, linear in it, whose elimination keeps the others' degree lowest."""

    def degree(polynomial: Symbolic) -> int:
        return max((sum(powers[x] for x in variables) for powers in polynomial), default=0)

    choices = [
        (polynomial, x)
        for polynomial in polynomials
        for x in variables
        if polynomial.degree(x) == 1 and usable(polynomial.coeff_wrt(x, 1))
    ]
    return min(
        choices, key=lambda pair: (degree(pair[0]), degree(pair[0].coeff_wrt(pair[1], 1)), len(pair[0])), default=None
    )
