"""All that the page shows for one position of the sliders, apart from the bifurcation diagram."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np
from contourpy import LineType, contour_generator

from endemia.analysis.equilibria import equilibria, phase_view
from endemia.analysis.reproduction_number import ReproductionNumber, r0
from endemia.analysis.simulation import simulate
from endemia.diagnostics import Diagnostic
from endemia.errors import EndemiaError
from endemia.model.definition import Model
from endemia.model.formula_parser import Formula
from endemia.numerics.eigenvalues import Stability
from endemia.numerics.tolerances import COARSE_RTOL
from endemia.report.explorer.subject import MOST_FOR_DIAGRAM, MOST_FOR_EQUILIBRIA, Pairing, Subject
from endemia.results import Array
from endemia.systems.equilibrium import Equilibria, Equilibrium, Linearisation
from endemia.systems.integration.times import even_times, grid_times, time_on_the_clock
from endemia.systems.kinds import dynamical_system
from endemia.systems.trajectory import Profile, Trajectory

T = TypeVar("T")

_POINTS = 800
# Equilibria that take more seconds than this, or are in more states, would hold up the sliders.
_LONGEST_WAIT, _MOST_AT_ONCE = 0.5, 10
LATER = "They are sought when the sliders rest…"
_UNJUDGED = Linearisation(np.empty(0, dtype=complex), Stability(None, "judged when the sliders rest", None, None))

Parts: TypeAlias = dict[str, Any]  # some fields of a frame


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
    r0: ReproductionNumber | str
    equilibria: Equilibria | str
    are_followed: bool  # the equilibria, from those of the frame before
    is_search_due: bool  # whether the whole list of them is left to another process
    run: Trajectory | str | None  # None if it is left to another process
    data: list[Pairing] | str
    data_warnings: tuple[Diagnostic, ...]
    nullclines: Nullclines | None
    final_profile: Profile | None = None

    @property
    def points(self) -> tuple[Equilibrium, ...]:
        return () if isinstance(self.equilibria, str) else self.equilibria.found

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        parts = (part for part in (self.r0, self.equilibria, self.run) if not isinstance(part, str | None))
        return tuple(dict.fromkeys([*(one for part in parts for one in part.warnings), *self.data_warnings]))


def attempt(work: Callable[[], T]) -> T | str:
    try:
        return work()
    except EndemiaError as error:
        return f"{error.code} {error.message}. {error.hint}"


class Frames:
    """It remembers the last equilibria, and how long they took."""

    def __init__(self, subject: Subject) -> None:
        self._subject, system = subject, subject.system
        self.last: Equilibria | None = None
        self._changes, self._model = dict[str, Formula](), subject.model
        self._is_slow = len(subject.model.states) > _MOST_AT_ONCE or not (system.has_kernels or system.homogeneous)
        self._is_warm = False  # the first search also loads and compiles

    def at(self, changes: Mapping[str, Formula], until: Formula | None = None, is_resting: bool = False) -> Frame:
        """While the hand moves, what takes long is left out. Raises if the values themselves cannot be used."""
        subject, overlay = self._subject, self._subject.overlay
        if changes != self._changes:  # or else the model has its R0 already
            self._model, self._changes = subject.model.with_values(**changes), dict(changes)
        model = self._model
        end = subject.until if until is None else time_on_the_clock(model, until, "the end")
        run = attempt(lambda: _run(model, end)) if subject.system.has_kernels else None
        near = None if is_resting and not self._is_slow else self._followed(model)
        points = self._all(model) if near is None else near
        if not isinstance(points, str):
            self.last = points
        lines = attempt(lambda: _nullclines(run, points)) if is_resting else None
        frame = Frame(
            model,
            model.values,
            end,
            attempt(lambda: r0(model)),
            points,
            near is not None,
            near is not None or points is LATER,
            run,
            attempt(lambda: overlay.beside(model)) if overlay else [],
            overlay.data.warnings if overlay else (),
            None if isinstance(lines, str) else lines,
        )
        _ = frame.warnings  # here, and not first on the server's thread
        return frame

    def _followed(self, model: Model) -> Equilibria | None:
        last = self.last
        near = None if last is None else attempt(lambda: dynamical_system(model).nearby_steady_states(last))
        if isinstance(near, str | None):
            return None
        points = (replace(point, spectrum=_UNJUDGED) if callable(point.spectrum) else point for point in near)
        return replace(near, found=tuple(points))

    def _all(self, model: Model) -> Equilibria | str:
        if len(model.states) > MOST_FOR_EQUILIBRIA:
            return f"They are sought here for up to {MOST_FOR_EQUILIBRIA} states. Use 'endemia analyse'."
        if self._is_slow:
            return LATER
        began = time.thread_time()
        points = attempt(lambda: equilibria(model))
        self._is_slow, self._is_warm = self._is_warm and time.thread_time() - began > _LONGEST_WAIT, True
        return points


def searched(model: Model) -> Parts:
    """For another process: all the equilibria, with nothing of their stability put off."""
    points = equilibria(model)
    _ = points.is_bistable
    return {"equilibria": points, "are_followed": False}


def simulated(model: Model, until: float) -> Parts:
    """For another process: a run on a mesh."""
    even_times(model, until)  # refuses an end that is not after the start
    run = (system := dynamical_system(model)).overview(until)
    return {"run": run, "final_profile": run.profile() if system.has_profiles else None}


def _run(model: Model, until: float) -> Trajectory:
    even_times(model, until)  # refuses an end that is not after the start
    return simulate(model, grid_times(model, until, _POINTS), COARSE_RTOL)


def _nullclines(run: Trajectory | str | None, points: Equilibria | str) -> Nullclines | None:
    if isinstance(run, str | None) or isinstance(points, str):
        return None
    model = run.model
    if len(model.states) > MOST_FOR_DIAGRAM or not dynamical_system(model).has_phase_plane:
        return None
    view = phase_view(model, np.vstack([run.states.T, *(list(point.state.values()) for point in points.endemic)]))
    if view is None or len(view.shown) != 2:
        return None
    across, up = view.grids
    contours = [contour_generator(across, up, change, line_type=LineType.Separate) for change in view.changes]
    lines = [np.asarray(line) for contour in contours for line in contour.lines(0)]
    return Nullclines(tuple(model.state_names[at] for at in view.shown), lines, view.is_exact)
