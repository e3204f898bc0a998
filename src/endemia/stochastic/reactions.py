"""A model as reactions among whole individuals: which flows fire together, laid out for the compiled loops."""

from dataclasses import dataclass

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, InputError, clash
from endemia.ir import graph
from endemia.ir.expression import Expr, calls_in
from endemia.ir.graph import ZERO, Node, constant_and_rest, replaced, without_factor
from endemia.ir.operations import bounds_until, switches_in
from endemia.kernels.gillespie import gillespie_kernel
from endemia.kernels.pointwise import pointwise
from endemia.kernels.problem import Problem
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.reactions import by_reaction
from endemia.model.sojourn_times import acting_together
from endemia.model.statements import Flow
from endemia.model.system import system_of
from endemia.numerics.tolerances import ROUNDING, WHOLE_NUMBER
from endemia.prose import number
from endemia.results import Array
from endemia.stochastic import records as r
from endemia.stochastic.records import NOBODY, Plan, Run
from endemia.structure.dynamics import dynamics_of
from endemia.structure.events import Jump, jumps_of
from endemia.structure.forcing import require_covered
from endemia.structure.infection import infection
from endemia.systems.integration import failures
from endemia.systems.integration.program import Schedule, named, switch_times, time_slack

_UNTIL, _PEOPLE = graph.parameter("#until"), graph.parameter("#people")
_DRAWS = 1024
_MAX_PEOPLE, _MAX_QUEUED = 1e15, 2e7


@dataclass(frozen=True)
class Stoichiometry:
    volumes: Array  # of each state: 1 unless it is a concentration
    counts: Array  # how many each flow moves when it fires; for a tally, on average
    leaders: Array  # for each flow, the leading flow of its reaction, whose rate stands for them all
    frequencies: Array  # firings for each unit of a flow's rate: zero for a flow that follows another


@per_model
def stoichiometry(model: Model) -> Stoichiometry:
    _require_amounts(model)
    volumes = np.ones(len(model.states))
    for part in model.volumes:
        volumes[model.state_names.index(part.name)] = _constant(model, part.formula, f"the volume of {part.name}")
    by_name = dict(zip(model.state_names, volumes.tolist(), strict=True))
    for flow in (*model.flows, *model.moves):
        if flow.source and flow.target and by_name[flow.source] != by_name[flow.target]:
            what = f"the flow '{flow.label}', which joins different volumes"
            raise clash("a stochastic run", what, "Write the states as amounts, with no 'volume' line.", flow.span)
    named: dict[str, float] = {}
    for flow in (flow for flow in (*model.flows, *model.moves) if flow.name):
        if named.setdefault(str(flow.name), volume := by_name[flow.source or str(flow.target)]) != volume:
            what = f"the name '{flow.name}' for flows in different volumes"
            raise clash("a stochastic run", what, "Give each a name of its own.", flow.span)
    flow_volumes = np.array([by_name[flow.source or str(flow.target)] for flow in model.flows])
    counts, leaders = np.ones(len(model.flows)), np.arange(len(model.flows))
    for members in by_reaction(model.flows):
        if model.flows[members[0]].reaction is not None and (found := _counts(model, members)) is not None:
            if len(set(flow_volumes[members])) > 1:
                flow, hint = model.flows[members[0]], "Write the states as amounts, with no 'volume' line."
                raise clash("a stochastic run", "a reaction that joins different volumes", hint, flow.span)
            counts[members], leaders[members] = found, _leader(model, members, found)
    leads = (leaders == np.arange(len(counts))) & (counts > 0)
    frequencies = np.divide(flow_volumes, counts, out=np.zeros(len(leads)), where=leads)
    return Stoichiometry(volumes, counts, leaders, frequencies)


def _require_amounts(model: Model) -> None:
    """A signed state that exchanges nothing with another is a changing rate or size, and cannot jump by one."""
    joining = (flow for flow in model.flows if flow.reaction or (flow.source and flow.target))
    linked = {end for flow in joining for end in (flow.source, flow.target)}
    for name in (name for name in model.signed if name not in linked):
        hint = f"Write {name} as a formula of t with 'let'. If it counts individuals, take it off the 'signed' line."
        raise clash("a stochastic run", f"the signed state {name}", hint, model.declared[name].span)


def _constant(model: Model, formula: Expr, what: str) -> float:
    if dynamics_of(model).lower(formula).varies:
        raise clash("a stochastic run", f"{what}, which changes", "Make it a constant.", formula.span)
    return system_of(model).value_of(formula)


def _counts(model: Model, members: list[int]) -> Array | None:
    """None where the flows are alternatives for one individual, as in E -> 0.4 I + 0.6 A."""
    system, flows = system_of(model), [model.flows[at] for at in members]
    counts = np.array([_constant(model, flow.count, f"the stoichiometry of '{flow.label}'") for flow in flows])
    is_whole = np.isclose(counts, counts.round(), ROUNDING, ROUNDING) & (counts >= 0)
    has_one_source = flows[0].source is not None and len({flow.source for flow in flows}) == 1
    if has_one_source and not is_whole.all() and (counts >= 0).all() and abs(counts.sum() - 1) < ROUNDING:
        return None
    for at in np.flatnonzero(~is_whole):
        flow, (source, target) = flows[at], system.ends[members[at]]
        is_tally = source is None and not system.needs[:, target].any() and 0 < counts[at] < np.inf
        if not is_tally or (~is_whole).sum() > 1:
            message = (
                f"a stochastic run counts whole individuals, but each time its reaction fires, '{flow.label}' "
                f"moves {number(counts[at], 10)}"
            )
            hint = "Write a reaction for each outcome, with whole numbers and with its share of the rate."
            raise InputError("E234", message, hint, flow.span)
    return np.where(is_whole, counts.round(), counts)


def _leader(model: Model, members: list[int], counts: Array) -> int:
    """Only the leading flow can take somebody from a stage of a sojourn, or put somebody into a queue."""
    system = system_of(model)
    staged = {sojourn.state for sojourn in system.sojourn_times}
    queued = {sojourn.state for sojourn in system.sojourn_times if not sojourn.stages}
    timed = [k for k, at in enumerate(members) if system.ends[at][0] in staged or system.ends[at][1] in queued]
    if len(timed) > 1 or (timed and counts[timed[0]] != 1):
        what = "a reaction that takes several individuals out of stays, or into fixed stays"
        raise clash("a stochastic run", what, "Write the stay as a chain of states.", model.flows[members[0]].span)
    return members[timed[0] if timed else int((counts > 0).argmax())]


class Reactions:
    """States are those of `Dynamics`, in people. `people` is how many there are in one of the model's units."""

    def __init__(self, model: Model) -> None:
        _require_flows(model)
        self.model, self.dynamics = model, (dynamics := dynamics_of(model))
        self.people = 1.0 if model.population is None else dynamics.system.value_of(model.population)
        self.warnings: list[Diagnostic] = []
        self._stoichiometry = stoichiometry(model)
        self.start = self._whole_start()
        self._jumps = jumps_of(dynamics)
        self._exits = [dynamics.origins.index(fixed.sojourn.flow) for fixed in dynamics.fixed_sojourns]
        self._scale = graph.ONE if model.population is None else _PEOPLE
        frequencies = self._stoichiometry.frequencies[dynamics.origins].tolist()
        rates = [
            ZERO if at in self._exits or frequency == 0 else rate * (self._scale * graph.constant(frequency))
            for at, (rate, frequency) in enumerate(zip(dynamics.rates, frequencies, strict=True))
        ]
        self._counts, self._next_part, leaders = self._parts()
        # With the constants in one factor, which is worked out once.
        rates = [fixed * varying for fixed, varying in map(constant_and_rest, rates)]
        self._conditions = tuple(jump.condition for jump in self._jumps if jump.condition)
        for jump in self._jumps:
            if any(switch.has_state and switch.has_time for switch in switches_in(filter(None, [jump.condition]))):
                hint = "Compare states with constant levels, and the time with constant times: when t > 30 and I > 100"
                raise clash("a stochastic run", "a comparison of a state with the time", hint, jump.event.span)
        switches = switches_in([*rates, *self._conditions])
        gaps = [switch.args[0] for switch in switches if switch.has_state and switch.op in ("above", "at_least")]
        intervals = bounds_until(rates, _UNTIL) if any(rate.has_time for rate in rates) else []
        self._effects = [self._effect(jump) for jump in self._jumps]
        outputs = (
            [*rates, *self._conditions, *gaps],
            [*(high for _, high in intervals), *(low for low, _ in intervals)],
            [value for *_, value in self._effects],
        )
        owned = zip(dynamics.states, dynamics.owners, strict=True)
        in_units = {state: state / self._individuals_in(owner) for state, owner in owned if owner is not None}
        states, parameters = tuple(dynamics.states), (_UNTIL, _PEOPLE, *dynamics.parameters)
        self._functions = [pointwise(replaced(part, in_units), states, parameters, True) for part in outputs]
        self._kernel = None
        is_thinned, is_timed = (self._counts % 1).any(), any(part.has_time for part in self._conditions)
        if rates and not (intervals or is_thinned or dynamics.fixed_sojourns or is_timed):
            infected = np.flatnonzero(dynamics.spread(infection(model).infected)).tolist()
            moves = replaced(rates, in_units), tuple(dynamics.ends), replaced(self._conditions, in_units)
            together = tuple(zip(leaders, self._counts.tolist(), strict=True))
            self._kernel = gillespie_kernel(*moves, together, tuple(infected), states, (graph.TIME, *parameters))
        self._sizes = [len(part) for part in outputs]

    def _individuals_in(self, state: int) -> Node:
        """How many individuals one unit of the model's state is."""
        return self._scale * graph.constant(float(self._stoichiometry.volumes[state]))

    def _parts(self) -> tuple[Array, Array, list[tuple[int, ...]]]:
        """For each rate: how many it moves, the next part of its reaction, and the rates that make it fire."""
        origins = np.array(self.dynamics.origins, dtype=int)
        following, leaders = np.full(len(origins), NOBODY), list[tuple[int, ...]](zip(range(len(origins))))
        last: dict[int, list[int]] = {}  # the end of each reaction's chain so far, by its leader
        for flow, leader in enumerate(self._stoichiometry.leaders.tolist()):
            if flow != leader:
                part, first = self.dynamics.origins.index(flow), np.flatnonzero(origins == leader).tolist()
                following[last.get(leader, first)], leaders[part], last[leader] = part, tuple(first), [part]
        return self._stoichiometry.counts[origins], following.astype(np.int64), leaders

    def _whole_start(self) -> Array:
        model, start = self.model, self.dynamics.setting().state.copy()
        exact = start[: len(model.states)] * self.people * self._stoichiometry.volumes
        whole = np.floor(exact + WHOLE_NUMBER)
        for state, value, count in zip(model.states, exact, whole, strict=True):
            is_fraction = model.population is None and value - count > WHOLE_NUMBER * max(value, 1)
            if not 0 <= value < _MAX_PEOPLE or is_fraction:
                hint = "Give whole numbers. If the model is in fractions, say of how many people: population 100000"
                message = f"a stochastic run counts whole people, but {state.name} starts at {number(value, 10)}"
                raise InputError("E234", message, hint, state.span)
        # The largest remainders are rounded up, so that the total is kept.
        whole[np.argsort(whole - exact, kind="stable")[: round((exact - whole).sum())]] += 1
        for name, value, count in zip(model.state_names, exact, whole, strict=True):
            if abs(value - count) > 0.05 * value + 1e-6:
                message = f"{name} starts at {number(value, 3)} people, which is rounded to {count:.0f}."
                self.warnings.append(Diagnostic(Code.START_ROUNDED, message))
        if self.dynamics.fixed_sojourns and whole.sum() > _MAX_QUEUED:
            hint = "Use 'after erlang(...)', which tau-leaping can follow."
            raise clash("a fixed stay", f"a stochastic run of more than {_MAX_QUEUED:,.0f} people", hint)
        start[: len(whole)] = whole
        return start

    def _effect(self, jump: Jump) -> tuple[int, int | None, int | None, Node]:
        """Its kind, source, target and value."""
        action, position = jump.event.action, {state.name: at for at, state in enumerate(self.dynamics.states)}
        owner = self.dynamics.owners[position[next(filter(None, jump.event.states))]]
        amount = jump.amount if owner is None else jump.amount * self._individuals_in(owner)
        if not isinstance(action, Flow):
            return r.SETS, None, position[action.name], amount
        ends = position.get(action.source or ""), position.get(action.target or "")
        share = None if jump.available is None else without_factor(jump.amount, jump.available)
        return (r.MOVES_AMOUNT, *ends, amount) if share is None else (r.MOVES_SHARE, *ends, share)

    def _schedule(self, times: Array) -> tuple[Array, Array]:
        setting, last = self.dynamics.setting(), float(times[-1])
        schedule, slack = Schedule(self.dynamics, self._jumps, setting), time_slack(setting.time, last)
        schedule.check_count(last)
        clock = Problem((), (), self.dynamics.parameters, watched=self._conditions)
        due = [(time, NOBODY) for time in switch_times(clock, setting.parameters, setting.time, last + slack)]
        while (time := schedule.next_time) <= last + slack:
            due += [(time, event) for event in schedule.take(time)]
        due = [*sorted(due), (np.inf, NOBODY)]
        at, events = np.array([time for time, _ in due]), np.array([event for _, event in due], dtype=np.int64)
        # An output at the time of an event follows it, even if rounding has put it a hair before.
        output = times[np.searchsorted(times, at - slack).clip(max=len(times) - 1)]
        return np.where((output < at) & (at - output <= slack) & (events != NOBODY), output, at), events

    def plan(self, times: Array, may_leap: bool) -> Plan:
        """The last count is of new infections."""
        model, dynamics, structure = self.model, self.dynamics, infection(self.model)
        require_covered(model, dynamics.setting().time, float(times[-1]))

        def positions(values: list[int | None]) -> Array:
            return np.array([NOBODY if value is None else value for value in values], dtype=np.int64)

        ends = [*dynamics.ends, *((source, target) for _, source, target, _ in self._effects)]
        origins = np.array([*dynamics.origins, *range(len(model.flows), len(model.flows) + len(self._jumps))])
        leaves = [None in pair or dynamics.owners[pair[0] or 0] != dynamics.owners[pair[1] or 0] for pair in ends]
        counted = [named(model, name) for name in model.flow_names]
        counted.append(np.flatnonzero(structure.new_infections).tolist())
        first_of = {at: min(joint.linked.rows) for joint in dynamics.linked_fixed_sojourns for at in joint.linked.rows}
        sojourns = (fixed.sojourn for fixed in dynamics.fixed_sojourns)
        queued = [sojourn for sojourn in sojourns if first_of.get(sojourn.state, sojourn.state) == sojourn.state]
        queue_of = {sojourn.state: at for at, sojourn in enumerate(queued)}
        exit_of = {fixed.sojourn.state: at for fixed, at in zip(dynamics.fixed_sojourns, self._exits, strict=True)}
        together = acting_together(model)
        transfers = [*dynamics.transfers, *(len(model.flows) + at for run in together for at in run)]
        rates, bounds, amounts = (function.code.address for function in self._functions)
        return Plan(
            rates,
            bounds if self._sizes[1] else 0,
            amounts,
            self._kernel.address if self._kernel else 0,
            may_leap,
            positions([source for source, _ in ends]),
            positions([target for _, target in ends]),
            self._counts,
            self._next_part,
            positions([kind for kind, *_ in self._effects]),
            positions([at for at, jump in enumerate(self._jumps) if jump.condition]),
            *self._schedule(times),
            positions(dynamics.owners),
            1.0 * dynamics.spread(structure.infected),
            positions([queue_of.get(first_of.get(at, at)) for at in range(len(dynamics.states))]),
            positions([exit_of.get(at) for at in range(len(dynamics.states))]),
            dynamics.constants([sojourn.length for sojourn in queued], dynamics.setting()),
            np.isin(origins, transfers),
            np.isin(range(len(self._jumps)), [at for run in together for at in run[:-1]]),
            np.array([np.isin(origins, chosen) & np.array(leaves, dtype=bool) for chosen in counted], dtype=float),
            np.ascontiguousarray(times),
        )

    def fresh_run(self, plan: Plan, outputs: Array, random: np.random.Generator) -> Run:
        setting = self.dynamics.setting()
        start, window = setting.time, (plan.times[-1] - setting.time) / 100
        first_draws = random.standard_exponential(), random.random()
        return Run(
            self.start.copy(),
            np.concatenate([[start, start, self.people], setting.parameters]),
            np.array([start, *first_draws, _DRAWS, 0, 0, window or 1.0, start, start, 0.0]),
            np.zeros(4, dtype=np.int64),
            np.zeros(self._sizes[0]),
            np.zeros(max(self._sizes[1:])),
            np.ones(len(plan.whens)),
            np.zeros(len(plan.sources)),
            np.empty(_DRAWS),
            np.zeros((len(plan.sojourn_times), 2), dtype=np.int64),
            np.zeros(len(self.start)),
            outputs,
        )

    def failure(self, status: int, run: Run) -> ComputationError:
        dynamics, culprit = self.dynamics, int(run.marks[r.CULPRIT])
        time, value = float(run.clock[r.TIME]), float(run.clock[r.BAD_VALUE])
        if status == r.ENDLESS:
            return failures.endless_events(dynamics, self._jumps[culprit].event, time)
        if status == r.BAD_EVENT:
            return failures.bad_event(dynamics, self._jumps[culprit].event, value, time)
        if status == r.OVERDRAWN:
            return failures.overdrawn(dynamics, culprit, dynamics.ends[culprit][0] or 0, time)
        return failures.bad_flow(dynamics, culprit, time, failures.NEGATIVE_RATE if value < 0 else failures.NOT_FINITE)


def _require_flows(model: Model) -> None:
    dynamics = dynamics_of(model)
    if model.updates:
        raise clash("a stochastic run", "'next'", "Write the model as flows.", model.updates[0].span)
    for call in calls_in(model.formulas, "delay"):
        if dynamics.system.lower(call.args[0]).has_state:
            raise clash("a stochastic run", "delay()", "Write the wait as a flow with 'after'.", call.span)
    if model.histories and dynamics.system.sojourn_times:
        hint = "Remove the history: those in a stay at the start are then taken to have just entered."
        raise clash("a stochastic run", "a history", hint, model.histories[0].span)
