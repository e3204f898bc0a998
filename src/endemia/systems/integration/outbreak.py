"""The peak and the end of an epidemic that uses up its susceptibles."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from endemia.ir import graph
from endemia.ir.derivatives import tangents
from endemia.ir.expression import Expr
from endemia.ir.graph import ONE, TIME, Node, in_order
from endemia.ir.interpreter import ABSORBING, evaluate
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.system import System, system_of
from endemia.numerics.digraphs import reached
from endemia.numerics.tolerances import DIED_OUT, EMPTY_STATE, EQUAL, ROUNDING
from endemia.prose import moment
from endemia.results import Array
from endemia.structure.dynamics import dynamics_of
from endemia.structure.events import jumps_of
from endemia.structure.flow_graph import transfers
from endemia.structure.forcing import averaged, forcing, last_covered
from endemia.structure.infection import infection
from endemia.structure.interpretation import Population, interpretation
from endemia.systems.integration.events import EventIntegrator
from endemia.systems.integration.program import program_of, rising
from endemia.systems.protocol import Outbreak
from endemia.systems.steady.vector_field import VectorField

# The flows that are its cases, and how many are susceptible at the start.
_Cohort: TypeAlias = tuple[list[int], float]

_MOST_POPULATIONS = 20
_DOUBLINGS_AFTER_THE_END = 7
# How long an outbreak is followed: in its fast time scale, also where each event or stay costs a halt, and in its slow.
_LONGEST, _LONGEST_WITH_HALTS, _SLOW_SPANS = 2**40, 20_000, 2**12


@per_model
def outbreak(model: Model) -> Outbreak | None:
    """None unless the model is a closed epidemic with infection at the start, or brought in by an event or a flow."""
    dynamics, system, structure = dynamics_of(model), system_of(model), infection(model)
    is_seeded = any(structure.infected[model.state_names.index(move.target)] for move in model.moves if move.target)
    imports = system.at(system.rates, system.start_state, arithmetic=ABSORBING) > 0
    is_seeded = is_seeded or bool((system.stoichiometry[structure.infected][:, imports] > 0).any())
    if infection(averaged(model)).is_replenished or not (is_seeded or system.start_state[structure.infected].any()):
        return None
    spreaders = interpretation(model).spreaders
    infectious, (overall, strata, apart) = dynamics.spread(spreaders), _cohorts(model)
    counted = [overall, *strata.values(), *apart.values()]
    program = program_of(dynamics, [flows for flows, _ in counted], (rising(dynamics, infectious),))
    start, (span, slow, last_change) = system.start_time, own_time_scales(model)
    longest = max(_LONGEST * (span + last_change - start), _SLOW_SPANS * slow)
    if not dynamics.is_plain:
        longest = _LONGEST_WITH_HALTS * (span + last_change - start)
    run = EventIntegrator(dynamics, program, np.empty(0), dynamics.setting(), 1e-11, span)
    peak, peak_time, most, quiet = float(run.state[infectious].sum()), start, 0.0, 0
    while True:
        before, stop = dynamics.folded(run.state).copy(), min(start + span, last_covered(model))
        if (highest := run.peak_until(stop, np.flatnonzero(infectious).tolist()))[0] > peak:
            peak, peak_time = highest
        state = dynamics.folded(run.state)
        most = max(most, peak, before[structure.infected].sum())
        settled = np.abs(state - before) <= ROUNDING * system.size
        rising_again = (state > before * (1 + EQUAL))[structure.infected].any()
        # Little changes in a short time, whatever is to come: those still infected must have had the time to act.
        is_idle = state[structure.infected].sum() <= DIED_OUT * most or (span >= slow and stop == start + span)
        is_quiet = settled[structure.infected].all() and is_idle and not rising_again and run.time > last_change
        quiet = quiet + 1 if is_quiet else 0
        if quiet and (settled.all() or quiet > _DOUBLINGS_AFTER_THE_END):
            break
        if (span := 2 * span) > longest or stop == last_covered(model):
            break
    when = moment(run.time, model.time_unit)
    cause = f"a table ends at {when}, before it is over" if stop == last_covered(model) else f"it is not over by {when}"
    final = np.where(settled & (quiet > 0), np.where(np.abs(state) < EMPTY_STATE * system.size, 0, state), math.nan)
    counts = run.lanes.values[len(dynamics.states) :, 0].tolist()
    shares = [count / size if size > 0 and quiet else None for count, (_, size) in zip(counts, counted, strict=True)]
    return Outbreak(
        tuple(np.array(model.state_names)[spreaders].tolist()),
        peak,
        peak_time if run.state[infectious].sum() < peak * (1 - EQUAL) else None,
        dict(zip(model.state_names, final.tolist(), strict=True)),
        shares[0],
        {name: share for name, share in zip(strata, shares[1:], strict=False) if share is not None},
        None if quiet else cause,
        {name: share for name, share in zip(apart, shares[1 + len(strata) :], strict=True) if share is not None},
    )


def _cohorts(model: Model) -> tuple[_Cohort, dict[str, _Cohort], dict[str, _Cohort]]:
    """Of all the hosts, of each susceptible state of theirs if there are strata, and of each population.

    A population with births has no attack rate, since its cases need not have been there at the start.
    """
    system, taken_from = system_of(model), infection(model).taken_from
    runs = (system.at(system.rates, system.start_state, arithmetic=ABSORBING) != 0) | [r.has_time for r in system.rates]
    born = [to for (source, to), on in zip(system.ends, runs, strict=True) if on and source is None and to is not None]
    renewed = reached(transfers(model), np.isin(range(len(model.states)), born))  # also through larvae or infants
    closed = [one for one in interpretation(model).affected if not (one.susceptible & renewed).any()]

    def cohort(parts: list[Population]) -> _Cohort:
        cases = [(one, at) for one in parts for at in np.flatnonzero(one.cases).tolist()]
        flows = {at for one, at in cases if one.by_contact[at] or at in taken_from}
        # A 'cases' line may name a later flow, such as the onset of symptoms.
        flows = flows or {at for one in parts for at in np.flatnonzero(one.by_contact).tolist()}
        return sorted(flows), sum(one.at_risk(model) for one in parts)

    hosts = [one for one in closed if one.role == "host"]
    overall = cohort(hosts)
    sources = sorted({taken_from[flow] for flow in overall[0] if flow in taken_from}) if model.stratification else []
    cases = {at: [flow for flow in overall[0] if taken_from.get(flow) == at] for at in sources}
    strata = {model.state_names[at]: (flows, system.start_state[at].item()) for at, flows in cases.items()}
    apart = {one.states[0]: cohort([one]) for one in closed} if 1 < len(closed) <= _MOST_POPULATIONS else {}
    return overall, strata, apart


def quick_time(system: System) -> float:
    """The time in which the fastest process at the start makes a difference."""
    if system.model.is_discrete:
        return 1.0
    jacobian = np.nan_to_num(VectorField(system).jacobian(system.start_state), posinf=0, neginf=0)
    return 1 / (max(np.abs(np.linalg.eigvals(jacobian)).max(), np.abs(np.diag(jacobian)).max()) or 1.0)


def time_scales(model: Model, settings: Array) -> tuple[Array, Array, Array]:
    """For each row of a start time, initial conditions and parameters: two time scales, and the last landmark.

    The first is the time in which the fastest flow into or out of the infected makes a difference, and the second that
    of the slowest flow that touches them. A brief stage on the way sets neither.
    """
    dynamics, system, infected = dynamics_of(model), system_of(model), infection(model).infected
    times, stages, parameters = settings[:, 0], *np.split(settings[:, 1:].T, [len(dynamics.states)])
    inputs = dict(zip(dynamics.parameters, parameters, strict=True)) | {TIME: times}

    def rows(outputs: Sequence[Node], states: Array) -> Array:
        values = evaluate(outputs, inputs | dict(zip(system.states, states, strict=True)), ABSORBING)
        return np.array([value + np.zeros(len(times)) for value in values]).reshape(-1, len(times))

    states = dynamics.folded(stages)
    marks = rows(_landmarks(model), states)
    last = np.maximum(np.where(np.isfinite(marks), marks, -np.inf).max(axis=0, initial=-np.inf), times)
    if model.is_discrete:
        return np.ones(len(times)), np.ones(len(times)), last
    changes, size = system.stoichiometry[infected], np.abs(states).sum(axis=0)
    flows, nudge = np.flatnonzero(changes.any(axis=0)), 1e-6 * np.where(size > 0, size, 1)
    rates, nudged = (rows([system.rates[at] for at in flows], states + k * nudge * infected[:, None]) for k in (0, 1))
    with np.errstate(all="ignore"):
        gains = np.abs(nudged - rates)
        scales = np.where(np.isfinite(gains) & (gains > ROUNDING * np.abs(rates)), nudge / gains, np.nan)
    slow = np.fmax.reduce(scales, axis=0, initial=np.nan)
    fast = np.fmin.reduce(scales[changes[:, flows].sum(axis=0) != 0], axis=0, initial=np.nan)
    slow = np.where(np.isnan(slow), 1.0, slow)
    return np.where(np.isnan(fast), slow, fast), slow, last


def own_time_scales(model: Model) -> tuple[float, ...]:
    """`time_scales` at the model's own values."""
    setting = dynamics_of(model).setting()
    row = np.concatenate([[setting.time], setting.state, setting.parameters])
    return tuple(part.item() for part in time_scales(model, row[None]))


def last_landmark(model: Model) -> float:
    """The last time that the rates single out, as `t - 200` and `t > 200` do 200, or that an event or a delay does."""
    return own_time_scales(model)[-1]


@per_model
def _landmarks(model: Model) -> list[Node]:
    system, dynamics = system_of(model), dynamics_of(model)
    marks = [jump.first or (jump.period and TIME + jump.period) for jump in jumps_of(dynamics)]
    marks += [TIME + length for length in (*(delay.lag for delay in dynamics.delays), *forcing(model).periods)]
    conditions = [system.lower(event.trigger) for event in model.events if isinstance(event.trigger, Expr)]
    timed = [part for part in in_order([*system.rates, *conditions]) if part.has_time and not part.has_state]
    derivatives = zip(timed, tangents(timed, {TIME: ONE}), strict=True)
    roots = [TIME - part / slope for part, slope in derivatives if not slope.varies and slope is not graph.ZERO]
    return [*filter(None, marks), *roots]
