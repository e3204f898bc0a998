"""Every branch in a range: from searches all over it, and from the points at which one branch gives rise to another."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from endemia.bifurcation.family import Family
from endemia.bifurcation.space import Space
from endemia.bifurcation.special import DetectedPoint, Inspector, Sample
from endemia.bifurcation.steady import Steady
from endemia.diagnostics import Code, Diagnostic
from endemia.numerics.continuation import ContinuationPoint, End, corrected, follow, lies_on, vanishing
from endemia.progress import Progress
from endemia.prose import listed
from endemia.results import Array
from endemia.structure.forcing import is_forced

_MOST_BRANCHES = 60


@dataclass(eq=False)
class Path:
    family: Family
    items: list[Sample | DetectedPoint]
    ends: tuple[End, End]
    joins: list[DetectedPoint | None]  # the point on another branch at which each end lies

    @cached_property
    def points(self) -> Array:
        return np.array([item.spot.u for item in self.items])

    @property
    def specials(self) -> list[DetectedPoint]:
        return [item for item in self.items if isinstance(item, DetectedPoint)]

    @property
    def extent(self) -> tuple[float, float]:
        """The places that it covers. An end that dwindles away next to an edge counts as reaching it."""
        places = self.points[:, -1].tolist()
        for join, last in zip(self.joins, (places[0], places[-1]), strict=True):
            places.append(join.place if join else round(last) if min(last, 1 - last) < 1e-5 else last)
        return min(places), max(places)


class Survey:
    """With `is_brief`, it finds no eigenvalues, and follows a forced model's endemic branch only if it is backward."""

    def __init__(self, space: Space, progress: Progress, is_brief: bool = False, longest_cycle: int = 8) -> None:
        self.space, self._progress, self._is_brief = space, progress, is_brief
        self.paths: list[Path] = []
        self.warnings: list[Diagnostic] = []
        self.losses: list[tuple[float, str]] = []  # the places at which an endemic branch was given up, and why
        self.barren: list[DetectedPoint] = []  # the transcritical points from which nothing was found to branch off
        self._sizes: Array = np.array(1e-300)  # the largest that each state has been seen
        self.longest_cycle = min(longest_cycle, 4) if is_forced(space.model) else longest_cycle  # periods
        self._done: set[DetectedPoint] = set()

    @property
    def specials(self) -> list[DetectedPoint]:
        return [special for path in self.paths for special in path.specials]

    def warn(self, code: Code, message: str) -> None:
        self.warnings.append(Diagnostic(code, message))

    def note_sizes(self, seeds: list[tuple[Family, Array]]) -> None:
        for family, u in seeds:
            self._sizes = np.maximum(self._sizes, family.state(u))

    def add(self, seeds: list[tuple[Family, Array]], is_searched: bool = False) -> None:
        """Follow each that is new, and then all that branches off."""
        self.note_sizes(seeds)
        for family, u in seeds:
            self._from_seed(family, u, is_searched)
        while waiting := [special for special in self.specials if special not in self._done]:
            self._done.add(waiting[0])
            if waiting[0].kind == "transcritical":
                self._invade(waiting[0])
            elif waiting[0].kind == "period-doubling":
                self._double(waiting[0])

    def _tick(self, u: Array) -> None:
        self._progress(f"Branch {len(self.paths) + 1}, at {self.space.describe(u[-1:])}")

    def _is_known(self, family: Family, u: Array, slack: float) -> bool:
        paths = [path for path in self.paths if path.family.key == family.key]
        if not paths:
            return False
        points = (
            [u]
            if family.periods == 1
            else [family.point(np.maximum(state, 1e-300), u[-1:]) for state in family.phases(u)]
        )
        return any(lies_on(line, point, slack) for line in (path.points for path in paths) for point in points)

    def _from_seed(self, family: Family, u: Array, is_searched: bool = False) -> None:
        if self._is_known(family, u, 1e-3):
            return
        spot = corrected(family, u, np.eye(len(u))[-1], iterations=20)
        if spot is None or self._is_known(family, spot.u, 1e-5):
            return
        # In a population large enough, a steady gain or loss hides in the rounding error.
        is_huge = family.state(spot.u).max() > 1e4 * self.space.system.size
        if is_huge and np.linalg.svd(family.residual(spot.u)[1][:, :-1], compute_uv=False).min() < 1e-7:
            return
        phases = family.phases(spot.u)[:, family.support]
        if (is_back := np.isclose(phases[1:], phases[0], 1e-6, 0).all(axis=1)).any():
            self._from_seed(family.like(family.support, 1 + int(is_back.argmax())), spot.u)
            return
        if not family.is_at_rest(spot.u):
            return
        if (
            is_searched
            and (
                np.abs(family.growths(values := family.verdict(spot.u)[0]))[values.imag == 0]
                < 1e-11 * family.has_multipliers + 1e-300
            ).any()
        ):
            if family.is_endemic:
                self.warn(
                    Code.BRANCHES_LEFT_OUT,
                    "Endemic states that lie on a line of equilibria at every value are left out.",
                )
            return
        self._trace(family, spot)

    def _trace(self, family: Family, start: ContinuationPoint, origin: DetectedPoint | None = None) -> None:
        if len(self.paths) >= _MOST_BRANCHES:
            self.warn(Code.BRANCHES_LEFT_OUT, f"Only the first {_MOST_BRANCHES} branches were followed.")
            self.losses += [(float(start.u[-1]), "there are too many branches")] * family.is_endemic
            return
        sizes = np.maximum(self._sizes, family.state(start.u))[family.support]
        ahead, last = follow(family, start, sizes, self._tick)
        first: End = "closed" if last == "closed" else "boundary"
        behind = [start]
        if origin is None and last != "closed":
            behind, first = follow(family, start.reversed(), sizes, self._tick)
        spots = [*(spot.reversed() for spot in behind[:0:-1]), *ahead]
        if self._is_known(family, spots[len(spots) // 2].u, 0):  # its start lay just beyond the end of a known branch
            return
        inspector = Inspector(family, not self._is_brief)
        self.paths.append(Path(family, inspector.inspected(spots, self._tick), (first, last), [origin, None]))
        if inspector.missed:
            near = listed(map(self.space.describe, inspector.missed))
            self.warn(Code.POINT_NOT_LOCATED, f"There may be a bifurcation near {near}, but it could not be located.")
        for end, spot in ((first, behind[-1]), (last, ahead[-1]))[origin is not None :]:
            self._after(family, end, spot)

    def _after(self, family: Family, end: End, spot: ContinuationPoint) -> None:
        places, kind = spot.u[-1:], "an endemic" if family.is_endemic else "a disease-free"
        is_inside = 1e-5 < places[0] < 1 - 1e-5
        if end == "lost" and is_inside:
            is_deep = spot.u[:-1].min(initial=0) < -550
            why = (
                "its troughs pass below the range of floating-point numbers"
                if is_deep
                else "no step beyond it converged"
            )
            self.warn(Code.BRANCH_LOST, f"{kind.capitalize()} branch was lost at {self.space.describe(places)}: {why}.")
            self.losses += [(float(places[0]), why)] * family.is_endemic
        elif end == "unbounded" and is_inside:
            self.warn(
                Code.BRANCH_UNBOUNDED,
                f"{kind.capitalize()} branch grows without limit near {self.space.describe(places)}.",
            )
        elif end == "boundary" and is_inside and (gone := vanishing(spot, 1)) is not None:
            support = family.support.copy()
            support[support] = ~gone
            smaller = family.like(support, family.periods)
            self._from_seed(smaller, smaller.point(family.state(spot.u), places))

    def _join(self, special: DetectedPoint, family: Family, kind: End, reach: float) -> bool:
        """Whether a branch that is already known ends at this point."""
        for path in (path for path in self.paths if path.family.key == family.key):
            for side, item in enumerate((path.items[0], path.items[-1])):
                if (
                    path.ends[side] == kind
                    and path.joins[side] is None
                    and abs(item.spot.u[-1] - special.place) < reach
                ):
                    own, states = special.family.support, family.phases(item.spot.u)
                    if (
                        np.abs(states[:, own] / special.family.state(special.spot.u)[own] - 1).max(axis=1, initial=0)
                        < 0.05
                    ).any():
                        path.joins[side] = special
                        return True
        return False

    def _invade(self, special: DetectedPoint) -> None:
        parent, u = special.family, special.spot.u
        for amount in self.space.system.size * 10.0 ** -np.array(
            [5, 7, 9, 12, 16, 24, 40, 70][: 6 if isinstance(parent, Steady) else 8]
        ):
            state = parent.invaded(u, special.block, amount)
            family = parent.like(state > 0, parent.periods)
            newcomers = np.append(np.isin(range(len(state)), special.block)[family.support], 0)
            spot = corrected(family, family.point(state, u[-1:]), newcomers / np.linalg.norm(newcomers))
            if spot and np.abs(spot.tangent[np.append(parent.support[family.support], True)]).max() < 1e-4:
                break
        else:
            self.barren.append(special)  # as in an epidemic that uses up its susceptibles
            return
        if abs(spot.tangent[-1]) > 1e-13:
            special.leads_on = bool((spot.tangent[-1] > 0) == special.rises)
        is_skipped = self._is_brief and not isinstance(family, Steady) and special.leads_on is not False
        if not (is_skipped or self._join(special, family, "boundary", 1e-4)):
            self._trace(family, spot, special)

    def _double(self, special: DetectedPoint) -> None:
        parent, u = special.family, special.spot.u
        values, vectors = np.linalg.eig(parent.relative_slopes(u))
        if np.abs(values + 1).min(initial=1) > 1e-4:
            return
        direction = np.append(vectors[:, np.abs(values + 1).argmin()].real, 0)
        # Across the parent branch, so that the plane does not meet that nearby.
        across = direction - (direction @ special.spot.tangent) * special.spot.tangent
        family = parent.like(parent.support, 2 * parent.periods)
        for amount in (2e-2, 4e-3, 5e-4):
            spot = corrected(family, u + amount * direction, across)
            if (
                spot
                and abs(spot.u[-1] - u[-1]) < 2e-3
                and np.abs(np.asarray(family.split(spot.u))).max() > 0.1 * amount
            ):
                special.leads_on = bool((spot.tangent[-1] > 0) == special.rises)
                if (
                    family.periods <= self.longest_cycle
                    and 0 < spot.u[-1] < 1
                    and not self._join(special, family, "merges", 5e-3)
                ):
                    self._trace(family, spot, special)
                return
        where = self.space.describe(u[-1:])
        self.warn(Code.BRANCH_LOST, f"The doubled cycle that is born at {where} could not be followed.")
