"""A model with a continuum as graphs, at its own values.

What is solved for is a row over the ages or places for each state, or several rows for a state in which time is
counted. Every flow is one or more channels, each with a rate and a column of changes to the rows.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from endemia.diagnostics import Code, Diagnostic
from endemia.ir import graph
from endemia.ir.expression import Call, Expr, Name, Text, walk
from endemia.ir.graph import ONE, TIME, ZERO, Node, constant, in_order, node, per_head, replaced, select, smaller, total
from endemia.ir.interpreter import evaluate
from endemia.model.continuum import constant_value, extent_of, loose_names, mortality_of, year_of
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.lowering import dependency_order, lower
from endemia.model.sojourn_times import is_between_strata, transfers_of
from endemia.model.statements import INTEGRALS, SURVIVAL_NAME, Clock, Event, Flow
from endemia.model.system import system_of
from endemia.numerics.radau_mesh import Mesh, edges_with
from endemia.prose import number, percent
from endemia.results import Array, Mask
from endemia.structure.cautions import cautions
from endemia.structure.flow_graph import Probe
from endemia.structure.infection import infection
from endemia.structure.interpretation import Population, interpretation
from endemia.systems.continuum.discontinuities import inputs_of, jumps_in
from endemia.systems.continuum.integrals import OWN_PLACE, PLACE, SURVIVAL, Integrals

_ORDER, _PANELS, _MOST_PANELS, _TOLERANCE = 5, 4, 24, 3e-3  # of a clock's mesh


@dataclass(frozen=True, eq=False)
class Channel:
    flow: Flow
    rate: Node
    changes: Array  # to the rows
    is_new: bool  # a new infection


@dataclass(frozen=True, eq=False)
class Block:
    """The rows of one state."""

    rows: range
    moving: Array
    entry: Array
    times: tuple[Node, ...] = ()  # of its clock, for each row
    clock: Mesh | None = None

    @property
    def first(self) -> int:
        """The row of those who are there at the start."""
        return self.rows[-1 if self.times else 0]


class Equations:
    def __init__(self, model: Model, halvings: int = 0) -> None:
        assert model.continuum is not None
        self.model, self.continuum = model, model.continuum
        self.system, self.structure = system_of(model.at_a_point), infection(model.at_a_point)
        self.low, self.high = extent_of(model)
        self.mortality, self.year = mortality_of(model), year_of(model)
        self.integrals = Integrals()
        self._clocks = {state: clock for clock in model.continuum.clocks for state in model.elements(clock.state)}
        self.blocks: dict[str, Block] = {}
        for name in model.state_names:
            self.blocks[name] = self._block(name, sum(len(block.rows) for block in self.blocks.values()), halvings)
        self.rows = tuple(graph.state(f"{name} {row}") for name, block in self.blocks.items() for row in block.rows)
        sums = {name: graph.total(self.rows[row] for row in block.rows) for name, block in self.blocks.items()}
        self.scope = self._given() | sums
        for let in dependency_order(model.lets):
            self.scope[let.name] = self.lower(let.formula)
        new = self.structure.new_infections.tolist()
        self.channels = [one for at, flow in enumerate(model.flows) for one in self._flow(flow, new[at])]
        age_events = [event for event in model.events if event.kind == "at age"]
        self.age_events: dict[float, list[Channel]] = {}
        for event, is_new in zip(age_events, new[len(model.flows) :], strict=True):
            assert isinstance(event.trigger, Expr)
            age = float(f"{constant_value(model, event.trigger):.13g}")
            self.age_events.setdefault(max(age, self.low), []).append(self._age_event(event, age, is_new))

    def _block(self, name: str, first: int, halvings: int) -> Block:
        if name in self._clocks:
            mesh = _clock_mesh(self.model, self._clocks[name], self._sharing_a_clock(name), halvings)
            end = constant(mesh.edges[-1])
            times = (*map(constant, mesh.nodes), end, smaller(TIME - self.system.start_time, end))
            return Block(range(first, first + len(times)), *_clock_transport(mesh), times, mesh)
        sojourn = next((flow for flow in self.model.flows if flow.is_sojourn and flow.source == name), None)
        size = round(constant_value(self.model, sojourn.shape)) if sojourn and sojourn.shape is not None else 1
        onward = np.eye(size, k=-1) - np.diag(np.arange(size) < size - 1)
        speed = size / constant_value(self.model, sojourn.rate) if sojourn else 0.0
        return Block(range(first, first + size), speed * onward, np.eye(size)[0])

    def _keeps_time(self, flow: Flow) -> bool:
        """Whether a sojourn or a clock goes on through it, since it leads to another stratum of the same state."""
        clock = self._clocks.get(flow.source or "")
        is_clocked = clock is not None and clock is self._clocks.get(flow.target or "")
        return flow in transfers_of(self.model) or (is_clocked and is_between_strata(flow))

    def _sharing_a_clock(self, name: str) -> list[str]:
        found, pairs = {name}, [{flow.source, flow.target} for flow in self.model.flows if self._keeps_time(flow)]
        while joining := [pair for pair in pairs if pair & found and not pair <= found]:
            found.update(str(end) for pair in joining for end in pair)
        return sorted(found)

    def _given(self) -> dict[str, Node]:
        scope = dict(zip(self.model.parameter_names, map(constant, self.system.parameter_values), strict=True))
        scope |= {clock.name: graph.parameter(clock.name) for clock in self.continuum.clocks}
        if extent := self.continuum.extent:
            scope |= {extent.name: PLACE, extent.own_name: OWN_PLACE}
        return {SURVIVAL_NAME: SURVIVAL} | scope

    def lower(self, formula: Expr) -> Node:
        known: dict[Expr, Node] = {}
        for part in reversed(list(walk(formula))):
            if isinstance(part, Call) and part.head in INTEGRALS:
                args = [lower(arg, self.scope, self.model, known) for arg in part.args if not isinstance(arg, Text)]
                known[part] = self._integral(part, args)
        return lower(formula, self.scope, self.model, known)

    def _integral(self, call: Call, args: list[Node]) -> Node:
        match call.head, call.args[0]:
            case "contacts", Text(file):
                table = next(table for table in self.continuum.contacts if table.file == file)
                return self.integrals.contacts(np.array(table.edges[1:-1]) * self.year, np.array(table.matrix), *args)
            case "weighted", Name(state):
                return graph.total(self._by_row(state, args[1]))
        if len(args) == 3:
            within = select(node("at_least", PLACE - args[1]), select(node("above", args[2] - PLACE), ONE, ZERO), ZERO)
            args[0] = within * args[0]
        return self.integrals.over(args[0], call.span)

    def _by_row(self, state: str, factor: Node) -> list[Node]:
        """Each row of the state, times the factor at that row's time."""
        block = self.blocks[state]
        clock = self.scope[self._clocks[state].name] if block.times else ZERO
        factors = [replaced([factor], {clock: time})[0] for time in block.times] or [factor] * len(block.rows)
        return [factor * self.rows[row] for factor, row in zip(factors, block.rows, strict=True)]

    def _changes(self, row: int | None, target: str | None) -> Array:
        changes = np.zeros(len(self.rows))
        if target is not None:
            changes[self.blocks[target].rows] = self.blocks[target].entry
        if row is not None:
            changes[row] -= 1
        return changes

    def _flow(self, flow: Flow, is_new: bool) -> list[Channel]:
        rows = self.blocks[flow.source].rows if flow.source else range(0)
        rates: Mapping[Any, Node]  # by the row that each leaves
        if flow.is_sojourn:
            rates = {rows[-1]: self.rows[rows[-1]] * (len(rows) / constant_value(self.model, flow.rate))}
        elif flow.source and len(rows) > 1:
            hazard = self.lower(flow.rate)
            hazard = hazard if flow.per_capita else graph.per_head(hazard, self.scope[flow.source])
            rates = dict(zip(rows, self._by_row(flow.source, hazard), strict=True))
            if flow.target and self._keeps_time(flow):
                onward = dict(zip(rows, self.blocks[flow.target].rows, strict=True))
                moves = {row: self._changes(row, None) - self._changes(onward[row], None) for row in rows}
                return [Channel(flow, rate, moves[row], is_new) for row, rate in rates.items()]
        else:
            rates = {rows[0] if rows else None: self.lower(flow.total_rate)}
        return [Channel(flow, rate, self._changes(row, flow.target), is_new) for row, rate in rates.items()]

    @cached_property
    def cases_apart(self) -> dict[Population, frozenset[Flow]]:
        """The cases of each population, unless they are simply all the new infections."""
        age_events = [one.action for one in self.model.events if one.kind == "at age" and isinstance(one.action, Flow)]
        affected, flows = interpretation(self.model).affected, [*self.model.flows, *age_events]
        if len(affected) == 1 and np.array_equal(affected[0].cases, self.structure.new_infections):
            return {}
        return {one: frozenset(compress(flows, one.cases)) for one in affected}

    def move(self, event: Event) -> Channel:
        assert isinstance(event.action, Flow)
        return self._flow(event.action, is_new=False)[0]

    def _age_event(self, event: Event, age: float, is_new: bool) -> Channel:
        """Its amount is a graph of those who reach the age: it takes in the earlier moves at the same age."""
        move, before = self.move(event), [ZERO if age <= self.low else row for row in self.rows]
        for earlier in self.age_events.get(max(age, self.low), ()):
            before = [row + earlier.rate * change for row, change in zip(before, earlier.changes, strict=True)]
        integrals = {part: part for part in in_order([move.rate]) if part.op == "integral"}
        here = {part: constant(value) for part, value in self.fixed(np.float64(age)).items()}
        (amount,) = replaced([move.rate], integrals | here | dict(zip(self.rows, before, strict=True)))
        return Channel(move.flow, amount, move.changes, is_new)

    @cached_property
    def folding(self) -> Array:
        """States by rows."""
        return np.array([np.isin(range(len(self.rows)), block.rows) for block in self.blocks.values()], dtype=float)

    @cached_property
    def infected(self) -> Mask:
        """Over the rows."""
        return np.asarray(self.folding[self.structure.infected].any(axis=0))

    @cached_property
    def susceptible(self) -> Mask:
        """The rows out of which people are newly infected."""
        sources = [channel.flow.source for channel in self.channels if channel.is_new]
        return np.asarray(self.folding[np.isin(self.model.state_names, list(filter(None, sources)))].any(axis=0))

    @cached_property
    def moving(self) -> Array:
        return np.asarray(block_diag(*(block.moving for block in self.blocks.values())))

    @cached_property
    def starts(self) -> dict[str, Node]:
        """Each state's starting density."""
        scope = self._given() | {"t": constant(self.system.start_time)}
        needed = {part.name: part for part in self.model.states}
        for part in (parts := list(needed.values())):
            used = (self.model.declared.get(name.name) for name in walk(part.formula) if isinstance(name, Name))
            parts += [needed.setdefault(one.name, one) for one in used if one and one.name not in needed]
        for part in dependency_order(parts):
            scope[part.name] = lower(part.formula, scope, self.model)
        return {name: scope[name] for name in self.blocks}

    @cached_property
    def shown(self) -> dict[str, Node]:
        """The `let` names that have one value at each age or place."""
        lets = self.model.lets
        return {let.name: self.scope[let.name] for let in lets if not loose_names(self.model, let.formula)}

    def is_one_number(self, formula: Node) -> bool:
        """Whether it is the same at every age or place."""
        sums = [part for part in in_order([formula]) if part.op == "integral" and not self.integrals.kind_of(part)]
        return inputs_of(formula, sums) <= {TIME, *sums}

    def fixed(self, places: Any) -> dict[Node, Any]:
        return {PLACE: places} | ({SURVIVAL: self.mortality.survival(places / self.year)} if self.mortality else {})

    @cached_property
    def rates(self) -> list[Node]:
        return [channel.rate for channel in chain(self.channels, *self.age_events.values())]

    def marks(self, top: float, with_outputs: bool = True) -> Array:
        """Where a rate jumps or bends at the start, other than in a life table."""
        moves = (self.move(event).rate for event in self.model.events if event.kind != "at age")
        formulas = [*self.rates, *((*self.shown.values(), *moves) if with_outputs else ())]
        kinds = self.integrals.kinds
        formulas += [kind for kind in kinds if isinstance(kind, Node)]
        start = {TIME: self.system.start_time}
        found = [list(self.age_events), *(getattr(kind, "cuts", ()) for kind in kinds)]
        found += [jumps_in(formulas, lambda places: self.fixed(places) | start, self.low, top)]
        found += [jumps_in(formulas, lambda places: {OWN_PLACE: places}, self.low, top)]
        marks = np.unique(np.concatenate(found))
        return np.asarray(marks[(marks > self.low) & (marks < top)])

    @property
    def can_persist(self) -> bool:
        """Whether new susceptibles keep coming for an infection to live on."""
        return bool(self.infected.any()) and (self.continuum.kind == "age" or self.structure.is_replenished)

    @property
    def is_endless(self) -> bool:
        return math.isinf(self.high)


@per_model
def equations_of(model: Model) -> Equations:
    return Equations(model)


def continuum_cautions(model: Model) -> tuple[Diagnostic, ...]:
    equations = equations_of(model)
    mortality, tables = equations.mortality, equations.continuum.contacts
    found = [*cautions(model.at_a_point), *(warning for table in tables for warning in table.warnings)]
    if mortality is not None:
        found += mortality.warnings
        first, last = mortality.survival(np.array([equations.low, min(equations.high, 1e9)]) / equations.year)
        if last > 0.05 * first:
            message = (
                f"Ages end at {number(equations.high)}, where the {percent(last / first)} who are still alive all die. "
                "To follow them further, raise that end, or make it inf."
            )
            found.append(Diagnostic(Code.AGES_END_EARLY, message))
    return tuple(found)


def start_cautions(model: Model) -> tuple[Diagnostic, ...]:
    """What R0 and the steady states leave out."""
    found, system = [], equations_of(model).system
    given = {system.scope[let.name] for let in system.model.lets[len(model.lets) :]}
    if any(TIME in inputs_of(rate, given) for rate in system.rates):
        message = "Rates that change with time are frozen at the start for R0 and the steady states."
        found.append(Diagnostic(Code.RATES_FROZEN, message))
    if any(event.kind != "at age" for event in model.events):
        message = "Moves 'at' a time, or 'every' period, are left out of R0 and the steady states."
        found.append(Diagnostic(Code.EVENTS_LEFT_OUT, message))
    return tuple(found)


def _clock_transport(mesh: Mesh) -> tuple[Array, Array]:
    """The rates of change of a clock's rows as time passes, and how one who enters is shared among them.

    The rows are the people near each Radau point of the clock, moved on by the discontinuous Galerkin method, of order
    9 at a steady state. Two more hold those who are past the clock's end, and those who were there at the start: these
    stay together, and are followed exactly.
    """
    size, order, differences = len(mesh.nodes), mesh.order, np.linalg.inv(mesh.rule.partial)
    inflow = mesh.rule.weights * differences.sum(axis=1)
    moving, entry = np.zeros((size + 2, size + 2)), np.zeros(size + 2)
    entry[:order] = inflow
    for first in range(0, size, order):
        own, last = slice(first, first + order), first + order - 1
        moving[own, own] = -mesh.rule.weights[:, None] * differences / mesh.weights[own]
        onward = inflow if last + 1 < size else np.ones(1)
        moving[last + 1 : last + 1 + len(onward), last] = onward / mesh.weights[last]
    return moving, entry


def _clock_mesh(model: Model, clock: Clock, states: Sequence[str], halvings: int) -> Mesh:
    """Fine enough for the share who are still there, and for each rate that depends on the clock.

    The states are strata between which people move, and so share their rows.
    """
    system = system_of(model.at_a_point).uncoupled
    exits, longest = list(zip(system.rates, system.ends, strict=True)), system.value_of(clock.longest)
    hazards = [
        total(per_head(rate, system.states[at]) for rate, (source, _) in exits if source == at)
        for at in map(model.state_names.index, states)
    ]
    formulas = [*hazards, *system.rates, *(system.scope[let.name] for let in model.lets)]
    typical = system.inputs(Probe(system, generic=False).amounts)
    known = {part: value for part, value in typical.items() if not part.has_state}
    jumps = jumps_in(formulas, lambda times: known | {system.scope[clock.name]: times}, 0, longest)
    mesh = Mesh(edges_with(jumps, np.linspace(0, longest, _PANELS + 1)), _ORDER)
    while len(mesh.widths) < _MOST_PANELS:
        values = evaluate(formulas, typical | {system.scope[clock.name]: mesh.nodes})
        rates = np.nan_to_num(np.broadcast_arrays(mesh.nodes, *values))[1:]
        curves = []
        for hazard in rates[: len(hazards)]:
            steps = mesh.by_panel(hazard) @ mesh.rule.partial.T * mesh.widths[:, None]
            survival = np.exp(-steps - np.append(0, np.cumsum(steps[:-1, -1]))[:, None]).ravel()
            curves += [survival, survival * rates]
        if not (rough := mesh.rough(np.vstack(curves), _TOLERANCE)).any():
            break
        mesh = mesh.split(rough)
    for _ in range(halvings):
        mesh = mesh.split(np.ones(len(mesh.widths), dtype=bool))
    return mesh
