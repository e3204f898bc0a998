"""Histories: who is part way through a sojourn at the start, and whether the initial conditions agree with that."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, InputError, clash
from endemia.ir.graph import TIME, ZERO, Node, in_order
from endemia.ir.interpreter import ABSORBING, evaluate
from endemia.model.sojourn_times import LinkedSojourn, SojournTime
from endemia.prose import number
from endemia.results import Array
from endemia.structure.dynamics import Dynamics, Setting

_CLOSE = 1e-6
_Survival = Callable[[float], Array]  # by age: the probability of being in each stage, with a column for each inflow


def entered_before(dynamics: Dynamics, sojourn: SojournTime, setting: Setting) -> Array:
    """How many the history leaves in each stage of a sojourn."""
    for linked in (linked for linked in dynamics.system.linked_sojourns if sojourn.state in linked.rows):
        held = _entered_strata(dynamics, linked, dynamics.with_probabilities(setting))
        return np.asarray(held[linked.rows[sojourn.state]])
    stages = sojourn.stages or 1
    if (arriving := _past_inflows(dynamics, [sojourn])) is None:
        return np.zeros(stages)
    from scipy.special import gammaln, xlogy

    length, hazard = dynamics.constants([sojourn.length, sojourn.hazard], setting)

    def survival(age: float) -> Array:
        steps, passed = np.arange(stages)[:, None], stages * age / length if sojourn.stages else 0.0
        return np.asarray(np.exp(xlogy(steps, passed) - gammaln(steps + 1) - passed - hazard * age))

    return _over_the_past(dynamics, setting, sojourn, length, arriving, survival)


def _entered_strata(dynamics: Dynamics, linked: LinkedSojourn, setting: Setting) -> Array:
    """The same, with a row for each stratum."""
    size, stages = len(linked.times), linked.stages or 1
    if (arriving := _past_inflows(dynamics, linked.times)) is None:
        return np.zeros((size, stages))
    from scipy.linalg import expm

    lengths = dynamics.constants([sojourn.length for sojourn in linked.times], setting)
    generator = np.kron(dynamics.matrix(linked.generator, setting), np.eye(stages))
    if linked.stages:
        generator += np.kron(np.diag(stages / lengths), np.eye(stages, k=-1) - np.eye(stages))
    first, longest = linked.times[0], lengths.max()
    held = _over_the_past(dynamics, setting, first, longest, arriving, lambda age: expm(generator * age)[:, ::stages])
    return np.asarray(np.maximum(held, 0).reshape(size, stages))


def _past_inflows(dynamics: Dynamics, sojourns: Sequence[SojournTime]) -> list[Node] | None:
    """Into each, before the start. None if nobody entered any."""
    arriving = [dynamics.past(dynamics.inflow(one.state)) if dynamics.has_history(one) else ZERO for one in sojourns]
    if all(rate is ZERO for rate in arriving):
        return None
    for sojourn in sojourns:
        _refuse_unknown_pasts(dynamics, sojourn)
    return arriving


def _over_the_past(
    dynamics: Dynamics, setting: Setting, sojourn: SojournTime, length: float, arriving: list[Node], survival: _Survival
) -> Array:
    from scipy.integrate import quad_vec

    def remaining(age: float) -> Array:
        rates = evaluate(arriving, inputs | {TIME: np.float64(setting.time - age)}, ABSORBING)
        return np.asarray(survival(age) @ np.array(rates, dtype=float))

    inputs, oldest = dynamics.inputs(setting), length * (1 + 40 / math.sqrt(sojourn.stages) if sojourn.stages else 1)
    with np.errstate(all="ignore"):
        held, error = quad_vec(remaining, 0, oldest, 1e-300, 1e-12, limit=400, points=np.linspace(0, oldest, 17))
    if not error <= _CLOSE * np.abs(held).sum() < math.inf:
        message = f"how many the history leaves in {dynamics.model.state_names[sojourn.state]} could not be worked out"
        hint = "Look for a history that has no value far back, grows without limit there, or jumps very often."
        raise ComputationError("E403", message, hint, dynamics.model.flows[sojourn.flow].span)
    return np.asarray(held)


def _refuse_unknown_pasts(dynamics: Dynamics, sojourn: SojournTime) -> None:
    model = dynamics.model
    name, flow = model.state_names[sojourn.state], model.flows[sojourn.flow]
    hint = "Remove the history: those who are there at the start are then taken to have just entered."
    is_exposed = any(fixed.sojourn is sojourn and fixed.exposure is not None for fixed in dynamics.fixed_sojourns)
    is_exposed |= any(joint.lately and sojourn.state in joint.linked.rows for joint in dynamics.linked_fixed_sojourns)
    if sojourn.hazard.varies or is_exposed:
        raise clash("a history", f"the stay in {name}, whose other exits vary", hint, flow.span)
    needs = set(in_order([dynamics.inflow(sojourn.state)]))
    chains = (one for one in dynamics.system.sojourn_times if one.stages and model.flows[one.flow].target == name)
    if any(dynamics.states[dynamics.stages[chain.state][-1]] in needs for chain in chains):
        raise clash("a history", f"an Erlang stay that leads into the stay in {name}", hint, flow.span)


def start_with_history(dynamics: Dynamics, setting: Setting) -> tuple[Setting, dict[int, float], list[Diagnostic]]:
    """The start with the history's people in their stages, how many others are in each fixed sojourn; warnings."""
    model, state, setting = dynamics.model, setting.state.copy(), dynamics.with_probabilities(setting)
    others, warnings, joined = {}, list[Diagnostic](), dict[int, Array]()
    for linked in dynamics.system.linked_sojourns:
        joined |= zip(linked.rows, _entered_strata(dynamics, linked, setting), strict=True)
    for sojourn in dynamics.system.sojourn_times:
        held = joined[sojourn.state] if sojourn.state in joined else entered_before(dynamics, sojourn, setting)
        present = float(setting.state[sojourn.state])
        name, flow, excess = model.state_names[sojourn.state], model.flows[sojourn.flow], present - float(held.sum())
        mismatch = f"{name} starts at {number(present, 8)}, but its history leaves {number(held.sum(), 8)} in it"
        if abs(excess) <= _CLOSE * present:
            excess = 0.0
        elif not sojourn.is_declared:
            fate = "never leave by" if excess > 0 else "are missing from"
            message = (
                f"{mismatch}. In a run, the other {number(abs(excess))} {fate} '{flow.label}'; R0 and the equilibria "
                f"suppose that the two agree. Mend the start or the history, or write the flow with 'after'."
            )
            warnings.append(Diagnostic(Code.START_AGAINST_HISTORY, message))
        elif excess < 0:
            hint = f"Start {name} at {number(held.sum(), 8)} or more, or change the history."
            raise InputError("E231", mismatch, hint, flow.span)
        elif held.any():
            message = f"{mismatch}. The other {number(excess)} are taken to have just entered."
            warnings.append(Diagnostic(Code.START_BEYOND_HISTORY, message))
        state[dynamics.stages[sojourn.state]] = held
        state[sojourn.state] += excess
        if sojourn.stages is None:
            others[sojourn.state] = excess
    return replace(setting, state=state), others, warnings
