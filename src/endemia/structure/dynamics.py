"""The state-space form of a model, as it is integrated: stages, delays and fixed sojourn times as states and inputs.

`System` holds what is true at a steady state. Here an Erlang sojourn time is a chain of stages (the linear chain
trick), a delay is an input that the solver fills from its own past, and a parameter that an event sets is a state
that stands still in between.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from endemia import limits
from endemia.errors import clash, require_within
from endemia.ir import graph
from endemia.ir.expression import Expr, Name, calls_in, names_in
from endemia.ir.graph import TIME, ZERO, Node, earlier, in_order, node, per_head, replaced, select
from endemia.ir.interpreter import evaluate
from endemia.model.declarations import per_model, reused
from endemia.model.definition import Model
from endemia.model.initial_conditions import reset_parameters
from endemia.model.lowering import dependency_order, lower
from endemia.model.sojourn_times import Entries, LinkedSojourn, SojournTime, dense, require_alike
from endemia.model.system import System, net_changes, stoichiometry_of, system_of
from endemia.results import Array, Mask
from endemia.structure.infection import infection

T = TypeVar("T")
START = graph.parameter("#start")
# States hold transition probabilities plus this. From exactly zero, the far end of a chain would grow in tiny steps.
LIFT = 2.0**-20
MOST_EXPOSURE = 1.5  # between resets of a `LinkedFixedSojourn`; its errors can grow by e to twice this


@dataclass(frozen=True)
class Delay:
    value: Node  # an input, which holds what `recorded` was `lag` ago, and zero before the start
    recorded: Node
    lag: Node


@dataclass(frozen=True)
class FixedSojourn:
    """The solver's error would remain in its state for ever, so the state is rebuilt from `recent`."""

    sojourn: SojournTime
    hazard: Node
    recent: int  # the state that holds those who have flowed in since it was last emptied
    exposure: int | None  # the state that integrates a hazard which varies


@dataclass(frozen=True, eq=False)
class LinkedFixedSojourn:
    """A fixed sojourn during which people move between strata, so that they leave as `through` @ those who arrived.

    While nothing varies, `through` is a matrix exponential, held in parameters. Otherwise it is states, which obey
    P' = A(t) P - P A(t - length). That equation is unstable, so they are often rebuilt from products of `lately`.
    """

    linked: LinkedSojourn
    generator: Entries
    before: Entries  # the generator one sojourn time ago
    through: Entries  # the probability of being in the row now, having entered the column a sojourn time ago
    lately: Entries  # the same since these states were last reset; empty while nothing varies
    exposures: tuple[Node, ...]  # each stratum's hazard, integrated since then

    @property
    def length(self) -> Node:
        return self.linked.times[0].length

    @property
    def is_spent(self) -> Node:
        """Whether it is high time to reset `lately`."""
        return node("above", graph.total(node("above", exposure - MOST_EXPOSURE) for exposure in self.exposures) - 0.5)


@dataclass(frozen=True)
class Setting:
    """The numbers that a run starts from."""

    time: float
    state: Array
    parameters: Array


def _product(left: Entries, right: Entries) -> dict[tuple[int, int], Node]:
    rows: dict[int, list[tuple[int, Node]]] = {}
    for (row, column), entry in right.items():
        rows.setdefault(row, []).append((column, entry))
    found: dict[tuple[int, int], Node] = {}
    for (row, inner), factor in left.items():
        for column, entry in rows.get(inner, ()):
            found[row, column] = found.get((row, column), ZERO) + factor * entry
    return found


class Dynamics:
    """The first states are the model's, or their first stages."""

    def __init__(self, model: Model) -> None:
        self.model, self.system = model, system_of(model)
        self.states = list(self.system.states)
        self.owners: list[int | None] = list(range(len(self.states)))  # the model's state that each is part of
        self.scope = dict(self.system.scope)
        self.stages = {at: [at] for at in range(len(self.states))}
        self.rates: list[Node] = []
        self.ends: list[tuple[int | None, int | None]] = []
        self.origins: list[int] = []  # the model's flow that each rate is part of
        self.fixed_sojourns: list[FixedSojourn] = []
        self.linked_fixed_sojourns: list[LinkedFixedSojourn] = []
        self.transfers = {flow for linked in self.system.linked_sojourns for flow in linked.transfers}
        self._delays: dict[Node, Delay] = {}
        self._name_states()
        self._add_flows()
        self._bookkeeping = self._add_fixed_sojourns()
        self._updates = {update.name: self.lower(update.formula) for update in model.updates}
        self.parameters = self.system.parameters
        if self._delays or self.system.sojourn_times:
            self.parameters += (START, *map(self._start_of, self.system.states))
        for joint in self.linked_fixed_sojourns:
            self.parameters += () if joint.lately else tuple(joint.through.values())
        self._joined = {
            value: select(node("at_least", TIME - delay.lag - START), value, before)
            for value, delay in self._delays.items()
            if (before := self._before(value)) is not ZERO
        }

    def _add_state(self, name: str, owner: int | None = None) -> int:
        self.states.append(graph.state(name))
        self.owners.append(owner)
        return len(self.states) - 1

    def _name_states(self) -> None:
        model = self.model
        stages = len(self.states) + sum((sojourn.stages or 1) - 1 for sojourn in self.system.sojourn_times)
        require_within(stages, limits.STAGES, "states, counting each stage of a stay", "Use smaller Erlang shapes.")
        for sojourn in self.system.sojourn_times:
            name, chain = model.state_names[sojourn.state], self.stages[sojourn.state]
            chain += [self._add_state(f"{name}#{k}", sojourn.state) for k in range(1, sojourn.stages or 1)]
            self.scope[name] = graph.total(self.states[at] for at in chain)
        for name in reset_parameters(model):
            self.scope[name] = self.states[self._add_state(name)]
        has_delays = reused("delays", [model.lets], lambda: calls_in((let.formula for let in model.lets), "delay"))
        if len(self.states) == len(self.stages) and not has_delays:
            return
        lets = model.let_formulas
        for part in dependency_order(model.parameters, model.lets):
            # Any other parameter stays an input, since not every formula can be a graph of other parameters.
            inputs = (self.scope.get(name.name, ZERO) for name in names_in(part.formula))
            if part.name in lets or (not self.scope[part.name].has_state and any(one.has_state for one in inputs)):
                self.scope[part.name] = self.lower(part.formula)

    def lower(self, formula: Expr) -> Node:
        return lower(formula, self.scope, self.model, delay=self._delayed)

    def _delayed(self, recorded: Node, lag: Node) -> Node:
        if not recorded.has_state or self.system.at([lag], self.system.start_state)[0] == 0:
            return earlier(recorded, lag)
        for delay in self._delays.values():
            if (delay.recorded, delay.lag) == (recorded, lag):
                return delay.value
        value = graph.state(f"#delay {len(self._delays)}")
        self._delays[value] = Delay(value, recorded, lag)
        return value

    def _add_flows(self) -> None:
        declared = {sojourn.flow: sojourn for sojourn in self.system.sojourn_times if sojourn.is_declared}
        for at, (flow, (source, target)) in enumerate(zip(self.model.flows, self.system.ends, strict=True)):
            chain = [] if source is None else self.stages[source]
            parts: list[tuple[int | None, int | None, Node]]
            if at in declared and declared[at].stages:
                speed = graph.constant(len(chain)) / declared[at].length
                parts = [(a, b, speed * self.states[a]) for a, b in zip(chain, [*chain[1:], target], strict=True)]
            elif at in declared:
                parts = [(source, target, ZERO)]
            elif len(chain) > 1:
                hazard = per_head(self.lower(flow.total_rate), self.lower(Name(str(flow.source))))
                onward = self.stages[target] if target is not None and at in self.transfers else [target] * len(chain)
                parts = [(a, b, hazard * self.states[a]) for a, b in zip(chain, onward, strict=True)]
            else:
                parts = [(source, target, self.lower(flow.total_rate))]
            self.ends += [(a, b) for a, b, _ in parts]
            self.rates += [rate for *_, rate in parts]
            self.origins += [at] * len(parts)

    def _add_fixed_sojourns(self) -> dict[int, Node]:
        """Returns the rates of change of the states that they need."""
        arrivals, unstaged = {}, [linked for linked in self.system.linked_sojourns if linked.stages is None]
        joined = {state for linked in unstaged for state in linked.rows}
        for sojourn in (sojourn for sojourn in self.system.sojourn_times if sojourn.stages is None):
            name, own = self.model.state_names[sojourn.state], self.origins.index(sojourn.flow)
            rivals = [rate for at, rate in enumerate(self.rates) if self.ends[at][0] == sojourn.state and at != own]
            hazard = graph.total(per_head(rate, self.states[sojourn.state]) for rate in rivals)
            is_varying = hazard.varies or any(move.source == name for move in self.model.moves)
            is_exposed = is_varying and sojourn.is_declared and sojourn.state not in joined
            exposure = self._add_state(f"{name}#exposure") if is_exposed else None
            self.fixed_sojourns.append(FixedSojourn(sojourn, hazard, self._add_state(f"{name}#recent"), exposure))
            if sojourn.is_declared:
                risk = hazard * sojourn.length
                if exposure is not None:
                    risk = self.states[exposure] - self._delayed(self.states[exposure], sojourn.length)
                arrivals[sojourn.state] = value = graph.state(f"#arrivals in {name}")
                self.rates[own] = value if risk is ZERO else value * node("exp", -risk)
        changes: dict[int, Node] = {}
        for linked in unstaged:
            changes |= self._add_linked(linked, [arrivals[state] for state in linked.rows])
        for fixed in self.fixed_sojourns:
            at, inflow = fixed.sojourn.state, self.inflow(fixed.sojourn.state)
            changes[fixed.recent] = inflow + changes.get(fixed.recent, ZERO) - fixed.hazard * self.states[fixed.recent]
            if fixed.exposure is not None:
                changes[fixed.exposure] = fixed.hazard
            if at in arrivals:
                self._delays[arrivals[at]] = Delay(arrivals[at], inflow, fixed.sojourn.length)
        return changes

    def _add_linked(self, linked: LinkedSojourn, arrivals: Sequence[Node]) -> dict[int, Node]:
        """Returns the rates of change of its own states, and what movement adds to those of the recent arrivals."""
        fixed_sojourns = {fixed.sojourn.state: fixed for fixed in self.fixed_sojourns}
        names, rows = [self.model.state_names[state] for state in linked.rows], linked.rows
        generator = {(row, row): -fixed_sojourns[state].hazard for state, row in rows.items()}
        changes: dict[int, Node] = {}
        for flow in linked.transfers:
            source, target = self.ends[at := bisect_left(self.origins, flow)]
            assert source is not None and target is not None
            hazard, entry = per_head(self.rates[at], self.states[source]), (rows[target], rows[source])
            generator[entry] = generator.get(entry, ZERO) + hazard
            gain = hazard * self.states[fixed_sojourns[source].recent]
            changes[fixed_sojourns[target].recent] = changes.get(fixed_sojourns[target].recent, ZERO) + gain
        before = {entry: self._delayed(rate, linked.times[0].length) for entry, rate in generator.items()}
        labels = {(row, column): f"{names[row]}#from {names[column]}" for row, column in linked.paths}
        if any(rate.varies for rate in generator.values()) or any(move.source in names for move in self.model.moves):
            what = "states, counting those that follow a fixed stay through the strata"
            hint = "Use 'after erlang(SHAPE, MEAN)', or fewer strata."
            require_within(len(self.states) + 2 * len(labels), limits.STAGES, what, hint)
            through = {entry: self.states[self._add_state(label)] for entry, label in labels.items()}
            lately = {entry: self.states[self._add_state(f"{label} lately")] for entry, label in labels.items()}
            exposures = tuple(self.states[self._add_state(f"{name}#exposure")] for name in names)
            joint = LinkedFixedSojourn(linked, generator, before, through, lately, exposures)
            positions = self.positions
            changes |= {positions[state]: change for state, change in self._propagated(joint).items()}
            probabilities = {entry: state - LIFT for entry, state in through.items()}
        else:
            probabilities = {entry: graph.parameter(label) for entry, label in labels.items()}
            joint = LinkedFixedSojourn(linked, generator, before, probabilities, {}, ())
        self.linked_fixed_sojourns.append(joint)
        exits = _product(probabilities, {(row, 0): arrived for row, arrived in enumerate(arrivals)})
        for row, sojourn in enumerate(linked.times):
            self.rates[self.origins.index(sojourn.flow)] = exits[row, 0]
        return changes

    def _propagated(self, joint: LinkedFixedSojourn) -> dict[Node, Node]:
        through, lately = ({at: state - LIFT for at, state in part.items()} for part in (joint.through, joint.lately))
        gained, lost = _product(joint.generator, through), _product(through, joint.before)
        # Nobody gets through before this, and the rates of a sojourn time ago may have no value.
        has_begun = node("at_least", TIME - joint.length - START)
        changes = {state: select(has_begun, gained[at] - lost[at], ZERO) for at, state in joint.through.items()}
        changes |= {joint.lately[at]: change for at, change in _product(joint.generator, lately).items()}
        return changes | {exposure: -joint.generator[row, row] for row, exposure in enumerate(joint.exposures)}

    @property
    def positions(self) -> dict[Node, int]:
        return {state: at for at, state in enumerate(self.states)}

    def with_probabilities(self, setting: Setting) -> Setting:
        """With the probabilities of getting through each `LinkedFixedSojourn` that hold for the whole of a run."""
        if not self.linked_fixed_sojourns:
            return setting
        from scipy.linalg import expm

        values = dict(zip(self.parameters, setting.parameters, strict=True))
        for joint in self.linked_fixed_sojourns:
            lengths = self.constants([sojourn.length for sojourn in joint.linked.times], setting)
            require_alike(self.model, joint.linked, lengths)
            if not joint.lately:
                probabilities = np.maximum(expm(self.matrix(joint.generator, setting) * lengths[0]), 0)
                values |= {parameter: probabilities[entry] for entry, parameter in joint.through.items()}
        return replace(setting, parameters=np.array(list(values.values())))

    def matrix(self, generator: Entries, setting: Setting) -> Array:
        """Of a generator that needs no state."""
        return dense(generator, self.constants(list(generator.values()), setting), max(generator)[0] + 1)

    def inflow(self, state: int) -> Node:
        """Those who begin a sojourn there. Those who come from another stratum do not."""
        flows = zip(self.rates, self.ends, self.origins, strict=True)
        return graph.total(rate for rate, (_, target), flow in flows if target == state and flow not in self.transfers)

    @staticmethod
    def _start_of(state: Node) -> Node:
        return graph.parameter(f"#{state.name} at the start")

    def has_history(self, sojourn: SojournTime) -> bool:
        """Whether people were entering it before the start. If not, all who are there have just entered."""
        given = {graph.state(history.name) for history in self.model.histories}
        needs = [self.inflow(sojourn.state)]
        for part in needs:
            for used in in_order([part]):
                if used in self._delays and self._delays[used].recorded not in needs:
                    needs.append(self._delays[used].recorded)
        return not sojourn.is_declared or not given.isdisjoint(in_order(needs))

    def past(self, part: Node, depth: int = 0) -> Node:
        """Its value at times before the start."""
        system, model = self.system, self.model
        if depth > len(self._delays):
            raise clash("a history", "a ring of fixed stays", "Remove the history.", model.histories[0].span)
        given = {history.name: system.lower(history.formula) for history in model.histories}
        values = dict.fromkeys(self.states, ZERO)
        values |= {graph.state(name): system.scope[name] for name in reset_parameters(model)}
        for state, is_infected in zip(system.states, infection(model).infected, strict=True):
            values[state] = given.get(state.name, ZERO if is_infected else self._start_of(state))
        values |= {used: self._before(used, depth + 1) for used in in_order([part]) if used in self._delays}
        return replaced([part], values)[0]

    def _before(self, value: Node, depth: int = 0) -> Node:
        for fixed in self.fixed_sojourns:
            is_its_own = value.name == f"#arrivals in {self.model.state_names[fixed.sojourn.state]}"
            if is_its_own and not self.has_history(fixed.sojourn):
                return ZERO
        return earlier(self.past(self._delays[value].recorded, depth), self._delays[value].lag)

    def joined(self, parts: Sequence[Node]) -> tuple[Node, ...]:
        """With each delayed value taken from the history for as long as it reaches back before the start."""
        return replaced(parts, self._joined) if self._joined else tuple(parts)

    @cached_property
    def delays(self) -> tuple[Delay, ...]:
        return tuple(replace(delay, recorded=self.joined([delay.recorded])[0]) for delay in self._delays.values())

    @cached_property
    def stoichiometry(self) -> Array:
        return stoichiometry_of(self.ends, len(self.states))

    @cached_property
    def derivatives(self) -> tuple[Node, ...]:
        """For a discrete model, the next values."""
        if self.model.is_discrete:
            return tuple(self._updates.get(state.name, state) for state in self.states)
        changes = net_changes(self.stoichiometry, self.rates)
        return self.joined([self._bookkeeping.get(at, change) for at, change in enumerate(changes)])

    def flow_rate(self, flow: int) -> Node:
        """The whole rate of one of the model's flows. Steps within an Erlang sojourn are not part of it."""
        parts = self.rates[bisect_left(self.origins, flow) : bisect_right(self.origins, flow)]
        return self.joined([parts[-1] if self.model.flows[flow].is_sojourn else graph.total(parts)])[0]

    @cached_property
    def fold(self) -> Array:
        """Takes these states to the model's."""
        owners = [-1 if owner is None else owner for owner in self.owners]
        return np.equal.outer(np.arange(len(self.stages)), owners).astype(float)

    def folded(self, stages: Array) -> Array:
        """The model's states, from these along the first axis."""
        return stages if len(self.states) == len(self.stages) else np.tensordot(self.fold, stages, 1)

    def unfolded(self, state: Array, others: Array) -> Array:
        """A model's state, shared evenly among the stages, with what is not people as in `others`."""
        return np.asarray(state @ (self.fold / self.fold.sum(axis=1, keepdims=True)) + others * ~self.holds_people)

    def along(self, name: str, times: Array, stages: Array) -> Array:
        """A parameter or a `let` during a run, whose states lie along the first axis."""
        inputs = self._own_inputs | dict(zip((*self.states, TIME), [*stages, times], strict=True))
        return np.asarray(evaluate([self.scope[name]], inputs)[0] + np.zeros(stages.shape[1:]))

    @cached_property
    def _own_inputs(self) -> dict[Node, Any]:
        return self.inputs(self.setting())

    @cached_property
    def holds_people(self) -> Mask:
        return np.array([owner is not None for owner in self.owners])

    @cached_property
    def has_floor(self) -> Mask:
        """The states that cannot go below zero."""
        return self.spread(~np.isin(self.model.state_names, self.model.signed))

    def spread(self, chosen: Mask) -> Mask:
        """A choice among the model's states, as one among these."""
        return np.asarray(chosen @ self.fold > 0)

    @property
    def is_plain(self) -> bool:
        """Whether it is ordinary differential equations in the model's own states, and nothing else."""
        return not (self.has_memory or self.model.events or self.model.is_discrete)

    @property
    def has_memory(self) -> bool:
        return bool(self.system.sojourn_times or self._delays)

    def setup(self, free: Sequence[str] = ()) -> tuple[Node, ...]:
        """The start, the states and the parameters, as graphs of the `free` values."""
        return tuple(self._arranged(self.system.setup(free), ZERO))

    def _arranged(self, known: Mapping[str, T], nothing: T) -> list[T]:
        extra = [known["t"], *(known[name] for name in self.model.state_names)]
        extra += [nothing] * sum(len(joint.through) for joint in self.linked_fixed_sojourns)  # see `with_probabilities`
        return [
            known["t"],
            *(known.get(state.name, nothing) for state in self.states),
            *(known[name] for name in self.model.parameter_names),
            *extra[: len(self.parameters) - len(self.system.parameters)],
        ]

    def setting(self, changes: Mapping[str, float] | None = None) -> Setting:
        return self._setting(self.system.changed(changes)) if changes else self._own_setting

    @cached_property
    def _own_setting(self) -> Setting:
        return self._setting(self.system)

    def _setting(self, system: System) -> Setting:
        values = np.array(self._arranged(system.start_values, 0.0))
        return Setting(float(values[0]), values[1 : 1 + len(self.states)], values[1 + len(self.states) :])

    def inputs(self, setting: Setting) -> dict[Node, Any]:
        """The time and the parameters. The setting may have further parameters of its own."""
        return dict(zip(self.parameters, setting.parameters, strict=False)) | {TIME: np.float64(setting.time)}

    def constants(self, outputs: Sequence[Node], setting: Setting) -> Array:
        """The values of outputs that need no state."""
        return np.array(evaluate(outputs, self.inputs(setting)), dtype=float)


@per_model
def dynamics_of(model: Model) -> Dynamics:
    return Dynamics(model)
