"""Histories: who is part way through a sojourn at the start, and whether the initial conditions agree with that."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, InputError, clash
from endemia.ir.graph import TIME, ZERO, in_order
from endemia.ir.interpreter import ABSORBING, evaluate
from endemia.model.sojourn_times import LinkedSojourn, SojournTime
from endemia.prose import number
from endemia.results import Array
from endemia.structure.dynamics import Dynamics, Setting

_CLOSE = 1e-6


def entered_before(dynamics: Dynamics, sojourn: SojournTime, setting: Setting) -> Array:
    """How many the history leaves in each stage of a sojourn."""
    for linked in (linked for linked in dynamics.system.linked_sojourns if sojourn.state in linked.rows):
        return np.asarray(
            _entered_strata(dynamics, linked, dynamics.with_probabilities(setting))[linked.rows[sojourn.state]]
        )
    stages = sojourn.stages or 1
    inflow = dynamics.inflow(sojourn.state)
    if not dynamics.has_history(sojourn) or (arriving := dynamics.past(inflow)) is ZERO:
        return np.zeros(stages)
    _refuse_unknown_pasts(dynamics, sojourn)
    from scipy.special import gammaln, xlogy

    length, hazard = dynamics.constants([sojourn.length, sojourn.hazard], setting)
    inputs = dict(zip(dynamics.parameters, setting.parameters, strict=True))

    def remaining(age: float) -> Array:
        (rate,) = evaluate([arriving], inputs | {TIME: np.float64(setting.time - age)}, ABSORBING)
        steps, passed = np.arange(stages), stages * age / length if sojourn.stages else 0.0
        return np.asarray(rate * np.exp(xlogy(steps, passed) - gammaln(steps + 1) - passed - hazard * age))

    return _over_the_past(dynamics, sojourn, length, remaining)


def _over_the_past(
    dynamics: Dynamics, sojourn: SojournTime, length: float, remaining: Callable[[float], Array]
) -> Array:
    from scipy.integrate import quad_vec

    oldest = length * (1 + 40 / math.sqrt(sojourn.stages)) if sojourn.stages else length
    with np.errstate(all="ignore"):
        held, error = quad_vec(remaining, 0, oldest, 1e-300, 1e-12, limit=400, points=np.linspace(0, oldest, 17))
    if not error <= _CLOSE * np.abs(held).sum() < math.inf:
        message = f"how many the history leaves in {dynamics.model.state_names[sojourn.state]} could not be worked out"
        hint = "Look for a history that has no value far back, grows without limit there, or jumps very often."
        raise ComputationError("E403", message, hint, dynamics.model.flows[sojourn.flow].span)
    return np.asarray(held)


def _entered_strata(dynamics: Dynamics, linked: LinkedSojourn, setting: Setting) -> Array:
    """The same, with a row for each stratum."""
    size, stages = len(linked.times), linked.stages or 1
    arriving = [
        dynamics.past(dynamics.inflow(sojourn.state)) if dynamics.has_history(sojourn) else ZERO
        for sojourn in linked.times
    ]
    if all(rate is ZERO for rate in arriving):
        return np.zeros((size, stages))
    for sojourn in linked.times:
        _refuse_unknown_pasts(dynamics, sojourn)
    from scipy.linalg import expm

    lengths = dynamics.constants([sojourn.length for sojourn in linked.times], setting)
    generator = np.kron(dynamics.matrix(linked.generator, setting), np.eye(stages))
    if linked.stages:
        generator += np.kron(np.diag(stages / lengths), np.eye(stages, k=-1) - np.eye(stages))
    inputs = dict(zip(dynamics.parameters, setting.parameters, strict=True))

    def remaining(age: float) -> Array:
        rates = evaluate(arriving, inputs | {TIME: np.float64(setting.time - age)}, ABSORBING)
        return np.asarray(expm(generator * age)[:, ::stages] @ np.array(rates, dtype=float))

    held = _over_the_past(dynamics, linked.times[0], lengths.max(), remaining)
    return np.asarray(np.maximum(held, 0).reshape(size, stages))


def _refuse_unknown_pasts(dynamics: Dynamics, sojourn: SojournTime) -> None:
    model = dynamics.model
    name, flow = model.state_names[sojourn.state], model.flows[sojourn.flow]
    hint = "Remove the history: those who are there at the start are then taken to have just entered."
    is_exposed = any(fixed.sojourn is sojourn and fixed.exposure is not None for fixed in dynamics.fixed_sojourns)
    is_exposed |= any(joint.lately and sojourn.state in joint.linked.rows for joint in dynamics.linked_fixed_sojourns)
    if sojourn.hazard.varies or is_exposed:
        raise clash("a history", f"the stay in {name}, whose other exits vary", hint, flow.span)
    needs = set(in_order([dynamics.inflow(sojourn.state)]))
    if any(
        other.stages
        and model.flows[other.flow].target == name
        and dynamics.states[dynamics.stages[other.state][-1]] in needs
        for other in dynamics.system.sojourn_times
    ):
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
