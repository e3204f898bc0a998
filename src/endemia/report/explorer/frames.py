"""What the page shows for one position of the sliders, and the threads and processes that work it out."""

import contextlib
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np
from contourpy import LineType, contour_generator

from endemia.analysis.equilibria import equilibria, phase_view
from endemia.analysis.reproduction_number import ReproductionNumber, r0
from endemia.analysis.simulation import simulate
from endemia.bifurcation.diagram import ORBITS, Diagram, trace_diagram
from endemia.diagnostics import Diagnostic
from endemia.errors import EndemiaError
from endemia.model.definition import Model
from endemia.model.formula_parser import Formula
from endemia.numerics.eigenvalues import Stability
from endemia.numerics.tolerances import COARSE_RTOL
from endemia.progress import UNASKED, OutOfBudget, budget
from endemia.report.explorer.subject import MOST_FOR_DIAGRAM, MOST_FOR_EQUILIBRIA, Pairing, Subject
from endemia.results import Array
from endemia.systems.equilibrium import Equilibria, Equilibrium, Linearisation
from endemia.systems.families.family import ParameterDomain, ranges_of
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
_GRACE = 4.0  # seconds that an unwanted task may go on for: a new process would take about as long to warm up
_START = "import sys; sys.path[:] = sys.argv[1:]; from endemia.report.explorer.frames import work; work()"
Task: TypeAlias = Callable[[], Any]  # it must pickle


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


class JobQueue:
    """One thread, so that models are never worked on by two at once. A daemon, so that Ctrl-C need not wait for it."""

    def __init__(self) -> None:
        self._waiting: dict[Hashable, Callable[[], None]] = {}
        self._changed, self._is_open = threading.Condition(), True
        threading.Thread(target=self._work, daemon=True).start()

    def submit(self, kind: Hashable, job: Callable[[], None]) -> None:
        """It replaces any job of its kind that has not begun."""
        with self._changed:
            self._waiting.pop(kind, None)  # so that jobs begin in the order of their newest requests
            self._waiting[kind] = job
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._is_open = False
            self._changed.notify()

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or not self._is_open)
                if not self._is_open:
                    return
                job = self._waiting.pop(next(iter(self._waiting)))
            try:
                job()
            except Exception:  # one fault must not freeze every page
                traceback.print_exc()


def diagram_of(model: Model, name: str, ends: tuple[float, float], shown: tuple[str, ...]) -> Diagram | str:
    try:
        domain = ParameterDomain(model, ranges_of(model, {name: ends}))
        with budget(UNASKED):
            return trace_diagram(domain, shown, orbits=ORBITS // 4, longest_cycle=4)
    except OutOfBudget as error:
        return f"It is undecided, because {error.message}. Use 'endemia bifurcate'."


class Worker:
    """A process, started when it is first needed. Only the thread of its `queue` calls `run`.

    Bifurcation diagrams, slow equilibria and runs on a mesh take seconds. In a thread they would slow the sliders and
    could not be stopped; `multiprocessing` would run the user's script again on Windows.
    """

    def __init__(self) -> None:
        self.queue = JobQueue()
        self._process: subprocess.Popen[bytes] | None = None
        self._task: Task | None = None
        self._lock, self._is_closed = threading.Lock(), False

    def run(self, task: Task) -> Any:
        """Its result, or text that says why there is none."""
        with self._lock:
            if self._is_closed:
                return "The explorer has stopped."
            if self._process is None or self._process.poll() is not None:
                self._process = subprocess.Popen(
                    [sys.executable, "-c", _START, *sys.path],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,  # its progress lines
                )
            process, self._task = self._process, task
        assert process.stdin and process.stdout
        try:
            process.stdin.write(pickle.dumps(task))
            process.stdin.flush()
            found = pickle.load(process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            self._stop(task)
            found = "The calculation stopped. 'endemia analyse' or 'endemia bifurcate' will say why."
        self._task = None
        return found

    def abandon(self, task: Task) -> None:
        timer = threading.Timer(_GRACE, self._stop, [task])
        timer.daemon = True
        timer.start()

    def close(self) -> None:
        self._is_closed = True
        self.queue.close()
        self._stop(None)

    def _stop(self, during: Task | None) -> None:
        with self._lock:
            if self._process is not None and (during is None or during is self._task):
                self._process.kill()
                self._process.wait()
                for pipe in filter(None, (self._process.stdin, self._process.stdout)):
                    with contextlib.suppress(OSError):
                        pipe.close()
                self._process = None


def work() -> None:
    """The worker process. It ends when the server does, since its input then closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    with contextlib.suppress(EOFError):
        while True:
            answers.write(pickle.dumps(attempt(pickle.load(sys.stdin.buffer))))
            answers.flush()
