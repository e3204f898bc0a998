"""One run in time on given cells, by the method of lines or along the characteristics.

Between stops, the cells obey ordinary equations that an adaptive method solves.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import LSODA, RK45

from endemia.errors import ComputationError, InputError
from endemia.ir.graph import TIME
from endemia.model.initial_conditions import time_value
from endemia.model.statements import Event
from endemia.numerics.radau_mesh import Mesh
from endemia.numerics.tolerances import WHOLE_NUMBER
from endemia.progress import Progress
from endemia.prose import moment
from endemia.results import Array
from endemia.structure.restarting import recurrence
from endemia.systems.continuum.discontinuities import jumps_in
from endemia.systems.continuum.equations import Equations
from endemia.systems.continuum.rates import Channels, Outputs, Rates

_MOST_STORED = 4_000_000  # numbers in profiles
_MOST_STOPS = 1_000_000


def _timetable(equations: Equations, end: float) -> list[tuple[float, Event | None]]:
    """The moves at given times, and with None the times at which a rate jumps."""
    system, found = equations.system, list[tuple[float, Event | None]]()
    start = system.start_time
    for event in (event for event in equations.model.events if event.kind != "at age"):
        is_once = event.kind != "every"
        first, period, count = (time_value(system, event.trigger), 0, 1) if is_once else recurrence(system, event, end)
        if count > _MOST_STOPS:
            raise InputError("E246", "this event acts too often", "Write it as a flow.", event.span)
        found += [(min(time, end), event) for time in first + period * np.arange(count) if start <= time <= end + 1e-9]
    if end > start:
        found += [(time, None) for time in jumps_in(equations.rates, lambda times: {TIME: times}, start, end)]
    return sorted(found, key=lambda entry: entry[0])


@dataclass(frozen=True, eq=False)
class Record:
    names: tuple[str, ...]
    totals: Array  # names by times, then cases and new infections. A flow is counted since the previous time
    snapshots: dict[int, tuple[Mesh, Array]]  # the densities at some of the times, by position
    work: float


class TimeStepper(ABC):
    """`values` is what the solver holds: the rows, and each named flow's running count. Outputs are on `cells`."""

    def __init__(self, rates: Rates, cells: Rates, values: Array, rtol: float) -> None:
        self.rates, self.equations, self.values, self.rtol = rates, rates.equations, values, rtol
        self.time = self.start = self.equations.system.start_time
        self.step: float | None = None
        self._outputs, self._calls = Outputs(cells), 0
        self._times, self._totals, self._snapshots = np.empty(0), list[Array](), dict[int, tuple[Mesh, Array]]()

    @abstractmethod
    def unpacked(self, time: float, values: Array) -> tuple[Array, Array]:
        """The densities and the counts. It also readies the rates for that time."""

    @abstractmethod
    def packed(self, changes: Array, counted: Array) -> Array:
        """Changes in the densities and in the counts at each node, as changes in the values."""

    @abstractmethod
    def transport(self, time: float, densities: Array) -> Array:
        """What ageing or diffusion adds to the values' rates of change."""

    @abstractmethod
    def solver(self, derivatives: Any, end: float, peaks: Array) -> Any:
        """`peaks` is each row's present size."""

    def pauses(self, end: float) -> Array:
        """The times at which the solver starts afresh, with tolerances for the present sizes."""
        return np.linspace(self.start, end, 17)

    def after_pause(self) -> Array:
        return self.values

    def in_cells(self, densities: Array) -> Array:
        return densities

    def snapshot(self, densities: Array) -> tuple[Mesh, Array]:
        return self.rates.mesh, densities.copy()

    def run(self, times: Array, progress: Progress) -> Record:
        self._times, end, model = times, float(times[-1]), self.equations.model
        moves = {event: Channels(self.rates, [self.equations.move(event)]) for event in model.events}
        stops: list[tuple[float, Any]] = [(time, "pause") for time in self.pauses(end)]
        for time, action in sorted([*stops, *_timetable(self.equations, end), (end, None)], key=lambda stop: stop[0]):
            cells = len(self.rates.mesh.nodes)
            progress((f"{cells:,} cells: " if cells > 1 else "Running: ") + moment(time, model.time_unit))
            self._advance(time)
            if isinstance(action, Event):
                move = moves[action]
                amounts = move.amounts(time, self.unpacked(time, self.values)[0])
                self.values = self.values + self.packed(move.matrix @ amounts, move.counting @ amounts)
            elif action:
                self.values = self.after_pause()
            self._check()
        while len(self._totals) < len(times):
            self._record(self.values)
        totals, counted = np.array(self._totals).T, len(self._outputs.names)
        totals[counted:] = np.diff(totals[counted:], prepend=0)
        work = self._calls * (self.values.size + 200.0 * max(len(self.equations.rows), 20))  # each row has an overhead
        return Record((*self._outputs.names, *model.flow_names), totals, self._snapshots, work)

    def _record(self, values: Array) -> None:
        at, count = len(self._totals), len(self._times)
        densities, counts = self.unpacked(time := float(self._times[at]), values)
        if at % math.ceil(count * values.size / _MOST_STORED) == 0 or at == count - 1:
            self._snapshots[at] = self.snapshot(densities)
        self._totals.append(np.append(self._outputs(time, self.in_cells(densities)), counts))

    def _advance(self, end: float) -> None:
        start, rates, folding = self.time, self.rates, self.equations.folding
        if end - start <= 1e-11 * max(abs(end), abs(start)):
            return
        inset = min(1e-10 * (end - start) + 1e-12 * abs(end), (end - start) / 4)

        def derivatives(time: float, values: Array) -> Array:
            self._calls += 1
            densities, inside = self.unpacked(time, values)[0], min(max(time, start + inset), end - inset)
            amounts = rates.flows.amounts(inside, densities)
            found = self.packed(rates.local(amounts, densities), rates.flows.counting @ amounts)
            found += self.transport(inside, densities)
            if not np.isfinite(found.sum()):
                self._fail(inside, values)
            return found

        # The error in a state is relative to its greatest density now, so that it comes back from a deep trough.
        peaks = folding.T @ np.abs(folding @ self.unpacked(start, self.values)[0]).max(axis=1)
        peaks = np.maximum(np.where(peaks > 0, peaks, 1e-9 * peaks.max() or 1e-9), 1e-280)
        solver = self.solver(derivatives, end, peaks)
        while solver.status == "running":
            with np.errstate(all="ignore"):
                solver.step()
            if solver.status == "failed":
                self._fail(solver.t, solver.y)
            self.step = solver.step_size if solver.status == "running" else max(self.step or 0, solver.step_size)
            curve = None
            # Output at the time of a move follows it.
            while len(self._totals) < len(self._times) and self._times[len(self._totals)] < min(solver.t, end - inset):
                curve = curve or solver.dense_output()
                self._record(curve(self._times[len(self._totals)]))
        self.time, self.values = end, solver.y

    def _fail(self, time: float, values: Array) -> None:
        with np.errstate(all="ignore"):
            sizes = np.abs(self.rates.flows.amounts(time, self.unpacked(time, values)[0])).max(axis=1)
        sizes[np.isnan(sizes)] = math.inf
        flow = self.equations.channels[int(sizes.argmax())].flow if len(sizes) else None
        when = f"near {moment(time, self.equations.model.time_unit)}"
        message = f"the model blows up {when}"
        if flow and np.isfinite(sizes).all():
            message += f", where the largest flow is '{flow.label}'"
        elif flow:
            message = f"the flow '{flow.label}' is not a finite number {when}"
        hint = "Look for a division by zero, the logarithm or root of a negative number, or growth without limit."
        raise ComputationError("E251", message, hint, flow.span if flow else None)

    def _check(self) -> None:
        states, model = self.equations.folding @ self.unpacked(self.time, self.values)[0], self.equations.model
        if not np.isfinite(states).all():
            self._fail(self.time, self.values)
        for at in np.flatnonzero(states.min(axis=1) < -1e-4 * np.abs(states).max())[:1]:
            message = f"{model.state_names[at]} is below zero by {moment(self.time, model.time_unit)}"
            hint = "A flow or a move takes more people than there are. Make it a share of its source, such as p * S."
            raise ComputationError("E251", message, hint)


class MethodOfLines(TimeStepper):
    """Values go cell by cell, counts included, so that a stiff method has a banded Jacobian."""

    def __init__(self, rates: Rates, densities: Array, rtol: float) -> None:
        self._uncounted = np.zeros((len(rates.flows.counting), densities.shape[1]))
        super().__init__(rates, rates, self.packed(densities, self._uncounted), rtol)

    def unpacked(self, time: float, values: Array) -> tuple[Array, Array]:
        rows, size = values.reshape(len(self.rates.mesh.nodes), -1).T, len(self.equations.rows)
        return rows[:size], rows[size:] @ self.rates.mesh.weights

    def packed(self, changes: Array, counted: Array) -> Array:
        return np.concatenate([changes, counted]).ravel("F")

    def transport(self, time: float, densities: Array) -> Array:
        if not self.equations.continuum.diffusion:
            return np.zeros(1)
        return self.packed(self.rates.diffusing(densities), self._uncounted)

    def solver(self, derivatives: Any, end: float, peaks: Array) -> Any:
        cells = len(self.rates.mesh.nodes)
        traces = peaks * (1e-4 if cells > 1 else 0.1)  # a wave is pulled along by the traces ahead of it
        atol = np.tile(np.append(traces, [peaks.max()] * len(self._uncounted)), cells)
        band = len(peaks) + len(self._uncounted)
        shape = {"lband": band, "uband": band} if cells > 1 else {"jac": self._jacobian}
        return LSODA(derivatives, self.time, self.values, end, rtol=self.rtol, atol=self.rtol * atol, **shape)

    def _jacobian(self, time: float, values: Array) -> Array:
        """Of one cell, with the many rows of its clocks at once. The counts feed nothing, and can be left out."""
        return np.pad(self.rates.jacobian(time, self.unpacked(time, values)[0])[..., 0], (0, len(self._uncounted)))


class Characteristics(TimeStepper):
    """In age: cohorts of equal width grow older, and never mix.

    It is an escalator boxcar train (de Roos 1988), of second order. At birth, at the last age and wherever a rate jumps
    or people move, a cohort is in two parts for one step: those who have yet to pass, whose density is held, and those
    who have passed, whose number is. So people cross steadily, where a shift at each step would force the epidemic.
    """

    def __init__(self, fixed: Rates, densities: Array, rtol: float) -> None:
        equations, cells = fixed.equations, fixed.mesh
        self.width, last = float(cells.widths[0]), len(cells.widths)

        def nearest(ages: Any) -> Any:
            edges = np.round((ages - equations.low) / self.width).astype(int).clip(1, last - 1)
            return cells.edges[edges * (ages > equations.low)]

        self._marks, self._cells = np.union1d(cells.edges[[0, -1]], nearest(equations.marks(cells.edges[-1]))), cells
        # Where the cohorts are in the middle of a step. Rates that change smoothly with age are taken there.
        mesh = Mesh(np.union1d(cells.nodes, self._marks), 1)
        edges = np.searchsorted(mesh.edges, self._marks)
        self._passed, self._waiting = edges[:-1], edges[1:] - 1
        self._before = np.setdiff1d(range(len(mesh.nodes)), self._passed)
        self._after = np.setdiff1d(range(len(mesh.nodes)), self._waiting)
        self._steps, self._share = 0, 0.0
        self._held = np.ones(len(mesh.nodes))  # from a density to its value
        rates = Rates(equations, mesh, np.ones(len(mesh.nodes)))
        self._age_events = [(mesh.edges.searchsorted(nearest(np.array(age))), moves) for age, moves in rates.age_events]
        self._shape, self._counts = (len(densities), len(mesh.nodes)), len(rates.flows.counting)
        super().__init__(rates, fixed, self._values(densities, np.zeros(self._counts)), rtol)

    def _values(self, cohorts: Array, counts: Array) -> Array:
        rows = np.zeros(self._shape)
        rows[:, self._before] = cohorts
        return np.append(rows, counts)

    def _parts(self, values: Array) -> tuple[Array, Array]:
        size = len(values) - self._counts
        return values[:size].reshape(self._shape), values[size:]

    def unpacked(self, time: float, values: Array) -> tuple[Array, Array]:
        self._share = share = min(max((time - self.start) / self.width - self._steps, 0.0), 1.0)
        self._held[self._passed] = max(share, 1e-9)
        assert self.rates.filling is not None
        self.rates.filling[self._passed], self.rates.filling[self._waiting] = 2 * share, 2 * (1 - share)
        rows, counts = self._parts(values)
        return rows / self._held, counts

    def packed(self, changes: Array, counted: Array) -> Array:
        return np.concatenate([(changes * self._held).ravel(), counted @ self.rates.weights])

    def transport(self, time: float, densities: Array) -> Array:
        values = np.zeros(len(self.values))
        rows, counts = self._parts(values)
        rows[:, self._passed[1:]] = densities[:, self._waiting[:-1]]
        reaching = densities
        for edge, moves in self._age_events:
            amounts = moves.amounts(time, reaching)[:, max(edge - 1, 0)]
            rows[:, edge] += moves.matrix @ amounts
            counts += moves.counting @ amounts
            if edge:  # a later age may be as near to this edge
                reaching = reaching.copy()
                reaching[:, edge - 1] = rows[:, edge]
        rows[:, self._passed] /= self.width
        return values

    def solver(self, derivatives: Any, end: float, peaks: Array) -> Any:
        atol = self.rtol * np.append(np.repeat(peaks, self._shape[1]), [peaks.max() * self.width] * self._counts)
        first = min(self.step or math.inf, end - self.time)
        return RK45(derivatives, self.time, self.values, end, rtol=self.rtol, atol=atol, first_step=first)

    def pauses(self, end: float) -> Array:
        if (count := math.floor((end - self.start) / self.width + WHOLE_NUMBER)) > _MOST_STOPS:
            raise InputError("E246", "this run is too long for the steps of age", "End it sooner.")
        return np.minimum(self.start + self.width * np.arange(1, count + 1), end)

    def after_pause(self) -> Array:
        """Every cohort is one cell older."""
        rows, counts = self._parts(self.values)
        self._steps += 1
        return self._values(rows[:, self._after], counts)

    def in_cells(self, densities: Array) -> Array:
        return np.asarray((1 - self._share) * densities[:, self._before] + self._share * densities[:, self._after])

    def snapshot(self, densities: Array) -> tuple[Mesh, Array]:
        if not 1e-6 < self._share < 1 - 1e-6:
            return self._cells, densities[:, self._before if self._share < 0.5 else self._after]
        return Mesh(np.union1d(self._cells.edges[:-1] + self._share * self.width, self._marks), 1), densities
