"""Steady profiles over continuous age, space or a clock, as families.

A profile has thousands of unknowns, but continuation sees two: the logarithm of the total who are infected, and the
parameter. Given both, Newton's method finds the profile and the factor on all transmission that would keep it steady
(a Lyapunov-Schmidt reduction, made numerically). The endemic branch is the curve on which that factor is 1. The factor
is smooth through saddle-nodes, and tends to 1 / R0 as the infected run out.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import EndemiaError
from endemia.model.definition import Model
from endemia.numerics.continuation import StepSizes
from endemia.numerics.eigenvalues import Spectrum
from endemia.numerics.radau_mesh import Mesh
from endemia.numerics.tolerances import AT_THRESHOLD, DIED_OUT
from endemia.progress import spend
from endemia.results import Array, Mask
from endemia.systems.continuum.disease_free import age_mesh, oldest_age, uninfected
from endemia.systems.continuum.equations import continuum_cautions, equations_of
from endemia.systems.continuum.equilibria import (
    branch,
    imposed_state,
    of_size,
    other_strains,
    scales_freely,
    spectrum_at,
)
from endemia.systems.continuum.newton_krylov import (
    AlongAge,
    MeshState,
    NoSteadyState,
    SteadyEquations,
    is_growing,
    restaged,
    solved,
)
from endemia.systems.continuum.next_generation import Invasion, invasion_of, is_imported, next_generation
from endemia.systems.families.family import Block, Families, Family, ParameterDomain, Seed

_INFECTED: Block = (0,)  # the one state that continuation sees
_TOLERANCE = 1e-10  # of Newton's method for a profile
_ENDS = 1e-6, 1 - 1e-6  # just inside the range, since a model often degenerates at its ends
_LINEAR = 1e-5  # within this distance of a solved point, its gradient is as good as another solution
_SAME_GRADIENT = 1e-2  # within this distance, the derivative in the parameter is good enough to use again
_ANCHORS = 8  # parts of the range, in each of which endless ages are cut at one age
_WORK = 20  # of one solution, for each unknown


class ProfileFamilies(Families):
    inset, most_r0_samples = _ENDS[0], 13

    def __init__(self, domain: ParameterDomain) -> None:
        super().__init__(domain)
        self.equations, self._middle = equations_of(domain.model), float(domain.middle[0])
        self.warnings += continuum_cautions(domain.model)
        self.model_at = lru_cache(64)(lambda position: domain.model_at(np.array([position])))
        self.balance_at = lru_cache(8)(self._balance_at)
        self._oldest_age = cache(lambda anchor: oldest_age(equations_of(self.model_at(_inside(anchor / _ANCHORS)))))
        self.disease_free = _DiseaseFree(self)

    @property
    def without_limit_cycles(self) -> Diagnostic:
        said = (
            f"The limit cycles that are born at a Hopf point are not followed in a model "
            f"{self.equations.continuum.description}. 'simulate' shows them."
        )
        return Diagnostic(Code.BRANCHES_LEFT_OUT, said)

    @cached_property
    def _uninfected(self) -> MeshState | None:
        try:
            return uninfected(self.domain.model)
        except NoSteadyState as error:
            if not error.is_certain:
                self.failures.append((self._middle, error.reason))
            else:
                said = f"No branch was sought, because at {self.domain.describe(self.domain.middle)} {error.reason}."
                self.warnings.append(Diagnostic(Code.BRANCHES_LEFT_OUT, said))
            return None

    @cached_property
    def has_r0(self) -> bool:
        if (operator := next_generation(self.domain.model)).value is None:
            said = f"Stability is undecided, and no endemic branch was sought, as there is no R0: {operator.reason}."
            self.warnings.append(Diagnostic(Code.BRANCHES_LEFT_OUT, said))
        return operator.value is not None

    def disease_free_seeds(self) -> list[Seed]:
        if self._uninfected is None or is_imported(self._uninfected):
            return []
        return [(self.disease_free, self.domain.middle)]

    def further_seeds(self, thresholds: Sequence[float], is_brief: bool) -> list[Seed]:
        """The endemic states at some positions, found as for `equilibria`. They show branches that touch no other."""
        if self._uninfected is None:
            return []
        if is_imported(self._uninfected):
            positions = [self._middle]
        elif not (self.equations.can_persist and self.has_r0):
            positions = []
        elif is_brief:
            positions = [*thresholds] or [end for end in _ENDS if self.disease_free.r0(end) < 1]
        else:
            positions = [*(thresholds or [self._middle]), *_ENDS]
        found = list[Seed]()
        for position in positions:
            try:
                for state in self._endemic_states(self.model_at(position), position, position in thresholds):
                    family = _Endemic(self, state)
                    found.append((family, family.point(np.array([_infected(state)]), np.array([position]))))
            except EndemiaError as error:
                self.failures.append((position, error.message))
        return found

    def _endemic_states(self, model: Model, position: float, is_threshold: bool) -> list[MeshState]:
        spend(40 * _WORK * uninfected(model).densities.size)
        if is_imported(uninfected(model)):
            return [imposed_state(model)]
        scaled = branch(model)
        if scaled.stopped:
            self.failures.append((position, scaled.stopped))
        if is_threshold and (scaled.weakest is None or scaled.weakest is scaled.points[0]):
            return []  # the disease-free state itself is the only solution
        states = list(scaled.crossings())
        if other_strains(self.domain.model, states):
            said = "Strains were followed one at a time, where each is the strongest. Their coexistence was not."
            self.warnings.append(Diagnostic(Code.ONE_STRAIN_FOLLOWED, said))
        return states[-1:] if is_threshold else states

    def _mesh_at(self, position: float) -> Mesh:
        """Totals need no refinement, since collocation conserves people even across a layer that it cannot resolve."""
        equations, middle = equations_of(self.model_at(position)), uninfected(self.domain.model).balance
        if not isinstance(middle, AlongAge):
            return Mesh(np.linspace(equations.low, equations.high, len(middle.mesh.edges)), 1)
        if not equations.is_endless:
            return age_mesh(equations, equations.high)
        anchor = min(int(position * _ANCHORS), _ANCHORS - 1)
        return age_mesh(equations, max(self._oldest_age(anchor), self._oldest_age(anchor + 1)))

    @cached_property
    def _common_mesh(self) -> Mesh | None:
        """If the parameter does not move it. Laying out a mesh costs more than solving on it."""
        try:
            ends = [equations_of(self.model_at(position)) for position in (self._middle, *_ENDS)]
            tops = [oldest_age(equations) for equations in ends]
            marks = [np.r_[one.low, one.marks(top), top] for one, top in zip(ends, tops, strict=True)]
        except EndemiaError:
            return None
        if not all(np.array_equal(marks[0], other) for other in marks[1:]):
            return None
        return age_mesh(ends[0], tops[0]) if ends[0].continuum.kind == "age" else self._mesh_at(self._middle)

    def _balance_at(self, position: float) -> SteadyEquations:
        kind = type(uninfected(self.domain.model).balance)
        return kind(equations_of(self.model_at(position)), self._common_mesh or self._mesh_at(position))

    def moved(self, near: MeshState, position: float) -> MeshState:
        """A profile from nearby, as a guess for the equations at the position."""
        old, new, densities = near.balance, self.balance_at(position), near.densities
        spend(_WORK * densities.size)
        if old.equations is not new.equations and new.equations.continuum.clocks:
            densities = restaged(densities, old.equations, new.equations)
        if not np.array_equal(old.mesh.nodes, new.mesh.nodes):
            densities = old.mesh.interpolated(densities, new.mesh.nodes)
        total = None if near.total is None else float(new.total(new.rates.start)) or 1.0
        return MeshState(new, densities, near.growth, near.strength, total)


class _Profiles(Family):
    """What the two families share."""

    is_costly, has_sure_seeds, tolerance = True, True, 1e-9

    def __init__(self, families: ProfileFamilies, has_infected: bool) -> None:
        super().__init__(families.domain, np.array([has_infected]), np.array([True]), has_multipliers=False)
        self.families = families

    def like(self, support: Mask, periods: int) -> Family:
        return self if support.any() else self.families.disease_free

    def _note_growth(self, state: MeshState) -> None:
        if is_growing(state):
            said = "The population grows or shrinks on some or all of a branch. Totals there are for its starting size."
            self.families.warnings.append(Diagnostic(Code.IN_PROPORTIONS, said))


class _DiseaseFree(_Profiles):
    """Its only coordinate is the position."""

    steps = StepSizes(first=1 / 12, shortest=1e-4, longest_along=1 / 12)

    def __init__(self, families: ProfileFamilies) -> None:
        super().__init__(families, has_infected=False)
        self._profiles: dict[float, MeshState] = {}
        self._invasion = cache(lambda position: invasion_of(self.profile(np.array([position]))))

    def profile(self, u: Array) -> MeshState:
        position = float(u[-1])
        if position not in self._profiles:
            self._profiles[position] = _at_or_inside(self._solved, position)
        return self._profiles[position]

    def _solved(self, position: float) -> MeshState:
        near = uninfected(self.domain.model)
        if not isinstance(near.balance, AlongAge):  # the initial conditions choose it
            return uninfected(self.families.model_at(position))
        near = self._profiles.get(min(self._profiles, key=lambda at: abs(at - position), default=-1), near)
        guess = self.families.moved(near, position)
        return _checked(solved(guess, tolerance=_TOLERANCE, rows=~guess.balance.equations.infected))

    def residual(self, u: Array) -> tuple[Array, Array]:
        self.profile(u)  # which raises where there is none
        return np.zeros(0), np.zeros((0, 1))

    def shown(self, u: Array) -> Array:
        self._note_growth(self.profile(u))
        return _totals(self.profile(u))[None]

    def invasion(self, position: float) -> Invasion:
        found = self._invasion(position)
        spend(2 * _WORK * found.cases.size)
        return found

    def r0(self, position: float) -> float:
        """NaN where there is none."""
        try:
            return self.invasion(position).number if self.families.has_r0 else math.nan
        except NoSteadyState:
            return math.nan

    def stability(self, u: Array) -> tuple[Spectrum, bool | None]:
        value = self.r0(float(u[-1]))
        return np.empty(0, dtype=complex), value < 1 if abs(value - 1) > AT_THRESHOLD else None

    def invasions(self, u: Array) -> dict[Block, float]:
        value = self.r0(float(u[-1]))
        return {} if math.isnan(value) else {_INFECTED: min(value, 1e100) - 1}

    def invader(self, u: Array, block: Block) -> tuple[str, ...]:
        first = self.invasion(float(u[-1]))
        peaks = np.abs(first.free.balance.equations.folding @ first.cases).max(axis=1)
        return tuple(np.array(self.domain.model.state_names)[peaks > DIED_OUT * peaks.max()].tolist())

    def offshoots(self, u: Array, block: Block) -> Iterator[Seed]:
        position = float(u[-1])
        try:
            points = branch(self.families.model_at(position)).points if self.families.equations.can_persist else []
        except NoSteadyState:
            return  # the search at the threshold reports it
        scale = max((_infected(point.state) for point in points), default=0.0)
        for share in (1e-5, 1e-6, 1e-7) if points else ():
            family = _Endemic(self.families, points[0].state)
            family.scale = scale
            yield family, np.array([math.log(share * scale), position])


@dataclass(frozen=True, eq=False)
class _Solution:
    u: Array
    state: MeshState
    jacobian: Array  # of its `_values`, in the size and the position
    is_fresh: bool  # whether the last column is its own, and not a neighbour's

    def values(self, u: Array) -> Array:
        """At a point very near to its own."""
        return np.asarray(_values(self.state) + self.jacobian @ (u - self.u))


class _Endemic(_Profiles):
    """With a force of infection that is given and no infected states, its only coordinate is the position."""

    steps = StepSizes(first=0.5, shortest=1e-5, longest=1.3, longest_along=0.05, longest_rise=0.15)
    spectrum_stride = 4

    def __init__(self, families: ProfileFamilies, first: MeshState) -> None:
        super().__init__(families, has_infected=bool(_infected(first)))
        self.is_endemic, self._first, self.scale = True, first, _infected(first)
        self._solutions: list[_Solution] = []
        self._spectra: dict[bytes, tuple[Spectrum, bool | None]] = {}

    def _solved(self, near: MeshState, sizes: Array, tolerance: float, position: float) -> MeshState:
        guess = self.families.moved(near, position)
        if not len(sizes):
            return _checked(solved(replace(guess, strength=1.0), tolerance=tolerance))
        # While few are infected, their number follows the size and the others stay as they are.
        if tolerance == _TOLERANCE and max(_infected(guess), math.exp(sizes[0])) < 0.1 * self.scale:
            rise = sizes[0] - math.log(guess.strength * _infected(guess))
            guess = replace(guess, densities=guess.densities * np.exp(rise * guess.balance.equations.infected)[:, None])
        return _checked(solved(guess, of_size(guess.balance, sizes[0]), tolerance))

    def _solution(self, u: Array) -> _Solution:
        # A short way along a wide range can be a large part of the parameter's value.
        (axis,), position = self.domain.axes, float(np.clip(u[-1], 0, 1))
        stretch = np.clip(axis.derivative(position) / max(abs(axis.value(position)), 1e-100), 1, 1e6)
        sizes, weights = u[:-1], np.append(np.ones(len(u) - 1), stretch)
        distances = [np.abs(weights * (one.u - u)).max() for one in self._solutions]
        near = self._solutions[int(np.argmin(distances))] if distances else None
        if near and min(distances) <= _LINEAR:
            return near
        state = _at_or_inside(partial(self._solved, near.state if near else self._first, sizes, _TOLERANCE), position)
        # One step of Newton's method is the linearisation. Near the threshold the factor hardly changes, though, and
        # only a long and exact difference stands out from the rounding error.
        is_rare = bool(len(sizes)) and math.exp(sizes[0]) < 1e-3 * self.scale
        step, tolerance = (1e-2, _TOLERANCE) if is_rare else (1e-5, 1e-5)

        def change(sizes: Array, position: float) -> Array:
            moved = _at_or_inside(partial(self._solved, state, sizes, tolerance), position)
            return np.asarray(_values(moved) - _values(state))

        columns = [change(sizes + step, position) / step for _ in sizes]
        nudge = math.copysign(min(1e-5, 1e-2 / stretch), 0.5 - position)
        is_close = near is not None and near.is_fresh and min(distances) < _SAME_GRADIENT
        columns.append(near.jacobian[:, -1] if near and is_close else change(sizes, position + nudge) / nudge)
        self._solutions.append(_Solution(np.append(sizes, position), state, np.column_stack(columns), not is_close))
        return self._solutions[-1]

    def residual(self, u: Array) -> tuple[Array, Array]:
        near, count = self._solution(u), len(u) - 1
        return near.values(u)[:count], near.jacobian[:count]

    def shown(self, u: Array) -> Array:
        self._note_growth(self._solution(u).state)
        return self._solution(u).values(u)[None, 1:].clip(min=0)

    def shown_at_boundary(self, u: Array) -> Array:
        return self.families.disease_free.shown(u[-1:])

    def stability(self, u: Array) -> tuple[Spectrum, bool | None]:
        if (key := u.round(8).tobytes()) not in self._spectra:
            state = self._solution(u).state
            state = self.families.moved(state, float(u[-1])) if 0 < u[-1] < 1 else state
            spend(min(state.densities.size, 1600) ** 3 // 600)
            found = spectrum_at(state, u[0] if self.support.any() else None)
            # At a Hopf point itself it is rightly neither.
            if found.undecided and not (np.abs(found.eigenvalues.real) < 1e-3 * np.abs(found.eigenvalues))[:1].any():
                said = f"Stability is undecided on some or all of a branch, because {found.undecided}."
                self.families.warnings.append(Diagnostic(Code.STABILITY_UNDECIDED, said))
            self._spectra[key] = found.eigenvalues, found.stability.stable
        return self._spectra[key]


def _infected(state: MeshState) -> float:
    return float(state.balance.total(state.densities[state.balance.equations.infected]))


def _totals(state: MeshState) -> Array:
    return np.asarray(state.states @ state.balance.mesh.weights)


def _values(state: MeshState) -> Array:
    """The logarithm of the factor on transmission, and then the totals."""
    return np.append(math.log(state.strength), _totals(state))


def _inside(position: float) -> float:
    return float(np.clip(position, *_ENDS))


def _at_or_inside(solve: Callable[[float], MeshState], position: float) -> MeshState:
    try:
        return solve(position)
    except EndemiaError:
        if position == _inside(position):
            raise
        return solve(_inside(position))


def _checked(state: MeshState) -> MeshState:
    """A layer that the mesh cannot resolve may dip a little below zero, but no total may."""
    totals = _totals(state)
    if totals.min() < -DIED_OUT * totals.max():
        raise NoSteadyState.because("a state turns negative")
    if is_growing(state) and not scales_freely(state):
        raise NoSteadyState.because("the population keeps changing in size, and so do its shares")
    return state
