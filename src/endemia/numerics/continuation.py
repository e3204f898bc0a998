"""Pseudo-arclength continuation (Keller 1977) of a curve whose last coordinates are positions between 0 and 1.

The other coordinates are logarithms of states. A rare infection is then followed as exactly as a common one, and a
branch cannot jump onto the boundary state that it meets: it only approaches it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

import numpy as np

from endemia.errors import EndemiaError
from endemia.numerics.newton import Step, newton
from endemia.numerics.roots import root_in
from endemia.numerics.tolerances import NEWTON_STEP, SOLVED_RESIDUAL
from endemia.results import Array, Mask

End: TypeAlias = Literal["edge", "closed", "boundary", "merges", "too unstable", "unbounded", "lost"]

_STRAIGHT_ENOUGH = 0.975  # the cosine of the angle between two tangents
_MAX_STEPS = 1500
_MANY_EQUATIONS = 40  # beyond which QR is much quicker than singular values
_STALLED = 80  # steps within which it must get somewhere


@dataclass(frozen=True)
class StepSizes:
    """In arclength, but for the last two."""

    first: float = 0.01
    shortest: float = 1e-10
    longest: float = 1.5
    longest_along: float = 0.02  # as a share of a parameter's range
    longest_rise: float = 0.08  # as a share of a state's largest value, so that a picture is smooth


class Curve(Protocol):
    axes: int
    steps: StepSizes
    is_hopeless: bool  # whether the last point is of a long cycle that is too unstable to be worth following

    def residual(self, u: Array) -> tuple[Array, Array]:
        """Equations that vanish on it, each relative to its own terms, and their Jacobian. Some may be redundant."""

    def split(self, u: Array) -> Array | None:
        """For a cycle of even length, how its two halves differ."""


@dataclass(frozen=True)
class ContinuationPoint:
    u: Array
    tangent: Array

    def reversed(self) -> "ContinuationPoint":
        return ContinuationPoint(self.u, -self.tangent)


Ends: TypeAlias = tuple[ContinuationPoint, ContinuationPoint]  # of one step
TestFunction: TypeAlias = Callable[[ContinuationPoint], float]


def corrected(curve: Curve, guess: Array, normal: Array, iterations: int = 8) -> ContinuationPoint | None:
    """The corrector: Newton's method within the plane through the guess."""
    residual = jacobian = tangent = np.empty(0)

    def step_at(u: Array) -> Step | None:
        nonlocal residual, jacobian, tangent
        try:
            residual, jacobian = curve.residual(u)
        except EndemiaError:  # the model cannot be run there
            return None
        if not (np.isfinite(residual).all() and np.isfinite(jacobian).all()):
            return None
        wanted = np.zeros((len(residual) + 1, 2))
        wanted[:-1, 0], wanted[-1, 1] = -residual, 1
        step, tangent = _least_squares(np.vstack([jacobian, normal]), wanted).T
        return Step(step, move=lambda taken: np.where(np.abs(normal) == 1, u, u + taken))

    found = newton(step_at, guess, iterations, NEWTON_STEP, radius=1, max_growth=2 if iterations <= 8 else math.inf)
    if not found.converged or tangent @ normal <= 1e-9:
        return None
    is_solved = (np.abs(residual) < SOLVED_RESIDUAL * np.abs(jacobian).max(axis=1, initial=1)).all()
    return ContinuationPoint(found.point, tangent / np.linalg.norm(tangent)) if is_solved else None


def _least_squares(matrix: Array, wanted: Array) -> Array:
    if len(matrix) < _MANY_EQUATIONS:
        return np.asarray(np.linalg.lstsq(matrix, wanted, rcond=1e-14)[0])
    from scipy.linalg import lstsq

    return np.asarray(lstsq(matrix, wanted, cond=1e-14, lapack_driver="gelsy", check_finite=False)[0])


class Unreachable(Exception):
    """No point was found between two points of a path."""


def between(curve: Curve, first: ContinuationPoint, second: ContinuationPoint, share: float) -> ContinuationPoint:
    if share in (0, 1):
        return second if share else first
    chord = second.u - first.u
    if (found := corrected(curve, first.u + share * chord, chord / np.linalg.norm(chord), iterations=20)) is None:
        raise Unreachable
    return found


def root_between(curve: Curve, ends: Ends, test: TestFunction, tolerance: float) -> ContinuationPoint:
    first, second = ends
    if first.tangent @ second.tangent < 0.9 or np.linalg.norm(first.u - second.u) < 1e-9:
        return first  # a corner
    try:
        share = root_in(lambda share: test(between(curve, first, second, share)), 0, 1, tolerance)
    except ValueError:
        raise Unreachable from None
    return between(curve, first, second, share)


def turning_point(curve: Curve, ends: Ends, coordinate: int, tolerance: float) -> ContinuationPoint:
    """Where a path turns back in that coordinate."""
    return root_between(curve, ends, lambda point: float(point.tangent[coordinate]), tolerance)


def lies_on(points: Array, u: Array, slack: float = 1e-6) -> bool:
    """Whether it is as near to the line through these points as the curve between them can be."""
    chords, offsets = np.diff(points, axis=0), u - points[:-1]
    lengths = np.maximum(np.linalg.norm(chords, axis=1), 1e-150)
    shares = np.clip((offsets * chords).sum(axis=1) / lengths**2, 0, 1)
    distances = np.linalg.norm(offsets - shares[:, None] * chords, axis=1)
    is_near = distances < slack + 0.25 * lengths * shares * (1 - shares)
    return bool(is_near.any() or np.abs(points[0] - u).max() < slack)


def vanishing(point: ContinuationPoint, axes: int) -> Mask | None:
    """The states that are heading for zero, once all else has come to rest."""
    moving = np.abs(point.tangent) > 1e-6
    is_falling = (point.tangent[moving] < -1e-2).all() and not moving[-axes:].any()
    return moving[:-axes] if is_falling else None


def follow(
    curve: Curve, start: ContinuationPoint, sizes: Array, tick: Callable[[Array], None]
) -> tuple[list[ContinuationPoint], End]:
    """Predictor and corrector steps, one way from the start.

    `sizes` are the largest known values of the states, to space points for a picture.
    """
    points, steps, axes = [start], curve.steps, curve.axes
    length = steps.first
    ceiling, split = np.maximum(start.u[:-axes], np.log(sizes)).max(initial=-np.inf) + 25, curve.split(start.u)
    while len(points) < _MAX_STEPS:
        here = points[-1]
        tick(here.u)
        sizes = np.maximum(sizes, np.exp(here.u[:-axes]))
        pace = np.append(np.exp(here.u[:-axes]) / sizes / steps.longest_rise, [1 / steps.longest_along] * axes)
        length = min(length, steps.longest, 1 / max(np.abs(pace * here.tangent).max(), 1e-300))
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.where(here.tangent[-axes:] > 0, 1 - here.u[-axes:], here.u[-axes:]) / np.abs(here.tangent[-axes:])
        room = np.where(np.abs(here.tangent[-axes:]) > 1e-13, room, np.inf)
        if room.min() <= 0:
            return points, "edge"
        guess, normal = here.u + min(length, room.min()) * here.tangent, here.tangent
        if room.min() <= length:
            length, edge = float(room.min()), len(guess) - axes + int(room.argmin())
            guess[edge], normal = here.tangent[edge] > 0, np.eye(len(guess))[edge] * np.sign(here.tangent[edge])
        found = corrected(curve, guess, normal)
        is_good = found is not None and _is_smooth(here, found, guess, length, axes)
        following = curve.split(found.u) if found and is_good and split is not None else None
        if found is None or not is_good or (split is not None and following is not None and following @ split <= 0):
            length /= 2
            if length > steps.shortest:
                continue
            if (found := _round_corner(curve, here)) is None:
                return points, "edge" if room.min() < 1e-6 else "lost"
            length = 1e-4
        elif found.tangent @ here.tangent > 0.994:
            length *= 1.7
        points.append(found)
        if len(points) > _STALLED and np.abs(found.u - points[-_STALLED].u).max() < 1e-3:
            break
        if split is not None and following is not None:
            if np.abs(following).max() < min(0.01, np.abs(split).max()):
                return points, "merges"
            split = following
        if curve.is_hopeless:
            return points, "too unstable"
        if vanishing(found, axes) is not None:
            return points, "boundary"
        if (found.u[:-axes] > ceiling).any():
            return points, "unbounded"
        is_homeward = len(points) > 6 and found.tangent @ start.tangent > 0
        if is_homeward and lies_on(np.array([here.u, found.u]), start.u, 1e-9):
            return [*points[:-1], start], "closed"
    return points, "lost"


def _is_smooth(here: ContinuationPoint, found: ContinuationPoint, guess: Array, length: float, axes: int) -> bool:
    is_inside = (np.abs(found.u[-axes:] - 0.5) <= 0.5 + 1e-14).all()
    is_straight = found.tangent @ here.tangent > _STRAIGHT_ENOUGH
    return bool(is_inside and is_straight and np.linalg.norm(found.u - guess) < 0.2 * length + 1e-12)


def _round_corner(curve: Curve, here: ContinuationPoint) -> ContinuationPoint | None:
    """At a `min` or a `max`, a branch can turn through any angle. Just past it, the equations show the new way."""
    beyond = here.u + 1e-6 * here.tangent
    try:
        with np.errstate(all="ignore"):
            matrix = curve.residual(beyond)[1]
            direction = np.linalg.svd(matrix)[2][-1]
    except (EndemiaError, np.linalg.LinAlgError):
        return None
    for way in (direction, -direction):
        found = corrected(curve, here.u + 1e-4 * way, way)
        if found and found.tangent @ way > _STRAIGHT_ENOUGH and np.linalg.norm(found.u - here.u) < 1.2e-4:
            is_inside = (np.abs(found.u[-curve.axes :] - 0.5) <= 0.5).all()
            if is_inside and abs(found.tangent @ here.tangent) < 0.999:
                return found
    return None
