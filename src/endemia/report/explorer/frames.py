"""All that the page shows for one position of the sliders, apart from the bifurcation diagram."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from contourpy import LineType, contour_generator

from endemia.analysis.equilibria import equilibria
from endemia.analysis.phase_plane import phase_view
from endemia.analysis.reproduction_number import ReproductionNumber, r0
from endemia.analysis.simulation import simulate
from endemia.diagnostics import Diagnostic
from endemia.errors import EndemiaError
from endemia.model.definition import Model
from endemia.model.formula_parser import Formula
from endemia.model.system import system_of
from endemia.report.explorer.subject import MOST_FOR_DIAGRAM, MOST_FOR_EQUILIBRIA, Pairing, Subject
from endemia.results import Array
from endemia.structure.conservation import ConservationLaws, conservation_laws
from endemia.structure.dynamics import dynamics_of
from endemia.structure.forcing import is_forced
from endemia.structure.infection import infection
from endemia.systems.equilibrium import Equilibria
from endemia.systems.integration.times import even_times, grid_times, time_on_the_clock
from endemia.systems.steady.equilibria import described
from endemia.systems.steady.newton_search import searched_equilibria
from endemia.systems.steady.vector_field import VectorField
from endemia.systems.trajectory import Trajectory

T = TypeVar("T")

_POINTS, _RTOL = 800, 1e-8
# Equilibria that take more seconds than this, or are in more states, would hold up the sliders.
_LONGEST_WAIT, _MOST_AT_ONCE = 0.5, 10
LATER = "They are sought when the sliders rest…"


@dataclass(frozen=True)
class Nullclines:
    plane: tuple[str, ...]
    lines: list[Array]  # rows of points
    is_exact: bool


@dataclass(frozen=True, eq=False)
class Frame:
    """A part that is text says why there is no such part."""

    model: Model
    values: dict[str, float]
    until: float
    run: Trajectory | str
    r0: ReproductionNumber | str
    equilibria: Equilibria | str
    are_followed: bool  # the equilibria, from those of the frame before
    data: list[Pairing] | str
    nullclines: Nullclines | None
    warnings: tuple[Diagnostic, ...]


def attempt(work: Callable[[], T]) -> T | str:
    try:
        return work()
    except EndemiaError as error:
        return f"{error.code} {error.message}. {error.hint}"


class Frames:
    """It remembers the last equilibria, and how long they took."""

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self.last: Equilibria | None = None
        self._is_slow = len(subject.model.states) > _MOST_AT_ONCE
        self._is_warm = False  # the first search also loads and compiles

    def at(self, changes: Mapping[str, Formula], until: Formula | None = None, is_resting: bool = False) -> Frame:
        """While the hand moves, what takes long is left out. Raises if the values themselves cannot be used."""
        subject = self._subject
        model = subject.model.with_values(**changes)
        end = subject.until if until is None else time_on_the_clock(model, until, "the end")
        run, number = attempt(lambda: _run(model, end)), attempt(lambda: r0(model))
        near = None if is_resting else self._followed(model)
        points = self._all(model) if near is None else near
        if not isinstance(points, str):
            self.last = points
        overlay = subject.overlay
        data = attempt(lambda: overlay.beside(model)) if overlay else []
        lines = attempt(lambda: _nullclines(run, points)) if is_resting else None
        warnings = [text for part in (number, points, run) if not isinstance(part, str) for text in part.warnings]
        warnings += overlay.data.warnings if overlay else ()
        return Frame(
            model,
            model.values,
            end,
            run,
            number,
            points,
            near is not None,
            data,
            None if isinstance(lines, str) else lines,
            tuple(dict.fromkeys(warnings)),
        )

    def _followed(self, model: Model) -> Equilibria | None:
        last = self.last
        near = None if last is None else attempt(lambda: followed(model, last))
        return None if isinstance(near, str) else near

    def _all(self, model: Model) -> Equilibria | str:
        if len(model.states) > MOST_FOR_EQUILIBRIA:
            return f"They are sought here for up to {MOST_FOR_EQUILIBRIA} states. Use 'endemia analyse'."
        if self._is_slow:
            return LATER
        began = time.thread_time()
        points = attempt(lambda: equilibria(model))
        self._is_slow, self._is_warm = self._is_warm and time.thread_time() - began > _LONGEST_WAIT, True
        return points


def _run(model: Model, until: float) -> Trajectory:
    even_times(model, until)  # refuses an end that is not after the start
    return simulate(model, grid_times(model, until, _POINTS), _RTOL)


def _nullclines(run: Trajectory | str, points: Equilibria | str) -> Nullclines | None:
    if isinstance(run, str) or isinstance(points, str):
        return None
    model = run.model
    # They would mislead where the present state alone does not settle the motion.
    if len(model.states) > MOST_FOR_DIAGRAM or is_forced(model) or not dynamics_of(model).is_plain:
        return None
    view = phase_view(model, np.vstack([run.states.T, *(list(point.state.values()) for point in points.endemic)]))
    if view is None or len(view.shown) != 2:
        return None
    across, up = view.grids
    contours = [contour_generator(across, up, change, line_type=LineType.Separate) for change in view.changes]
    lines = [np.asarray(line) for contour in contours for line in contour.lines(0)]
    return Nullclines(tuple(model.state_names[at] for at in view.shown), lines, view.is_exact)


def followed(model: Model, before: Equilibria) -> Equilibria | None:
    """Each is an equilibrium of `model`, but new ones may be missed. None where this way does not apply."""
    if model.is_discrete or is_forced(model) or not infection(model).is_replenished:
        return None
    if any(not point.is_isolated or point.cycle_length or point.is_on_a_switch for point in before):
        return None
    field, kept, number = VectorField(system_of(model)), conservation_laws(system_of(model)), r0(model)
    seeds = [number.disease_free] if number.disease_free else []
    seeds += [point.state for point in before]
    states = _settled(field, kept, [np.nan_to_num(list(seed.values())) for seed in seeds])
    infected = infection(model).infected
    if (number.value or 0) > 1 and not any(state[infected].any() for state in states):
        states = _settled(field, kept, [*states, *searched_equilibria(field, kept)])
    found = []
    for state in sorted(states, key=lambda state: state[infected].sum()):
        matrix = kept.reduced(field.jacobian(state))
        if not (state.any() and np.isfinite(matrix).all()):
            return None
        found.append(described(field, kept, state))
        if (found[-1].eigenvalues == 0).any():  # perhaps a line of equilibria
            return None
    return Equilibria(model, tuple(found), False, ())


def _settled(field: VectorField, kept: ConservationLaws, seeds: list[Array]) -> list[Array]:
    system, counted, found = field.system, ~kept.tallies, list[Array]()
    infected, noise = infection(system.model).infected, 1e-14 * system.size
    for seed in seeds:
        state = field.settle(seed, counted & ((seed > 0) | ~infected), kept, kept.totals @ system.start_state)
        if state is None or (state < 0).any() or not field.is_at_rest(state, counted):
            continue
        if not any(np.allclose(state[counted], other[counted], 1e-6, noise) for other in found):
            found.append(state)
    return found
