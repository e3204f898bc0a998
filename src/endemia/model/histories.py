"""Who is part way through a stay at the start, and whether the starting values agree with that."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, InputError, clash
from endemia.ir.graph import TIME, ZERO, in_order
from endemia.ir.interpreter import ABSORBING, evaluate
from endemia.model.dynamics import Dynamics, Setting
from endemia.model.sojourns import Sojourn
from endemia.model.stays import Stay
from endemia.prose import number
from endemia.results import Array

_CLOSE = 1e-6


def entered_before(dynamics: Dynamics, stay: Stay, setting: Setting) -> Array:
    """How many the history leaves in each stage of a stay."""
    for sojourn in (sojourn for sojourn in dynamics.system.sojourns if stay.state in sojourn.rows):
        return np.asarray(_entered_strata(dynamics, sojourn, dynamics.with_chances(setting))[sojourn.rows[stay.state]])
    stages = stay.stages or 1
    inflow = dynamics.inflow(stay.state)
    if not dynamics.has_history(stay) or (arriving := dynamics.past(inflow)) is ZERO:
        return np.zeros(stages)
    _refuse_unknown_pasts(dynamics, stay)
    from scipy.special import gammaln, xlogy

    length, hazard = dynamics.constants([stay.length, stay.hazard], setting)
    inputs = dict(zip(dynamics.parameters, setting.parameters, strict=True))

    def remaining(age: float) -> Array:
        (rate,) = evaluate([arriving], inputs | {TIME: np.float64(setting.time - age)}, ABSORBING)
        steps, passed = np.arange(stages), stages * age / length if stay.stages else 0.0
        return np.asarray(rate * np.exp(xlogy(steps, passed) - gammaln(steps + 1) - passed - hazard * age))

    return _over_the_past(dynamics, stay, length, remaining)


def _over_the_past(dynamics: Dynamics, stay: Stay, length: float, remaining: Callable[[float], Array]) -> Array:
    from scipy.integrate import quad_vec

    oldest = length * (1 + 40 / math.sqrt(stay.stages)) if stay.stages else length
    with np.errstate(all="ignore"):
        held, error = quad_vec(remaining, 0, oldest, 1e-300, 1e-12, limit=400, points=np.linspace(0, oldest, 17))
    if not error <= _CLOSE * np.abs(held).sum() < math.inf:
        message = f"how many the history leaves in {dynamics.model.state_names[stay.state]} could not be worked out"
        hint = "Look for a history that has no value far back, grows without limit there, or jumps very often."
        raise ComputationError("E403", message, hint, dynamics.model.flows[stay.flow].span)
    return np.asarray(held)


def _entered_strata(dynamics: Dynamics, sojourn: Sojourn, setting: Setting) -> Array:
    """The same, with a row for each stratum."""
    size, stages = len(sojourn.stays), sojourn.stages or 1
    arriving = [
        dynamics.past(dynamics.inflow(stay.state)) if dynamics.has_history(stay) else ZERO for stay in sojourn.stays
    ]
    if all(rate is ZERO for rate in arriving):
        return np.zeros((size, stages))
    for stay in sojourn.stays:
        _refuse_unknown_pasts(dynamics, stay)
    from scipy.linalg import expm

    lengths = dynamics.constants([stay.length for stay in sojourn.stays], setting)
    generator = np.kron(dynamics.matrix(sojourn.generator, setting), np.eye(stages))
    if sojourn.stages:
        generator += np.kron(np.diag(stages / lengths), np.eye(stages, k=-1) - np.eye(stages))
    inputs = dict(zip(dynamics.parameters, setting.parameters, strict=True))

    def remaining(age: float) -> Array:
        rates = evaluate(arriving, inputs | {TIME: np.float64(setting.time - age)}, ABSORBING)
        return np.asarray(expm(generator * age)[:, ::stages] @ np.array(rates, dtype=float))

    held = _over_the_past(dynamics, sojourn.stays[0], lengths.max(), remaining)
    return np.asarray(np.maximum(held, 0).reshape(size, stages))


def _refuse_unknown_pasts(dynamics: Dynamics, stay: Stay) -> None:
    model = dynamics.model
    name, flow = model.state_names[stay.state], model.flows[stay.flow]
    hint = "Remove the history: those who are there at the start are then taken to have just entered."
    is_exposed = any(wait.stay is stay and wait.exposure is not None for wait in dynamics.waits)
    is_exposed |= any(joint.lately and stay.state in joint.sojourn.rows for joint in dynamics.joint_waits)
    if stay.hazard.varies or is_exposed:
        raise clash("a history", f"the stay in {name}, whose other exits vary", hint, flow.span)
    needs = set(in_order([dynamics.inflow(stay.state)]))
    if any(
        other.stages
        and model.flows[other.flow].target == name
        and dynamics.states[dynamics.stages[other.state][-1]] in needs
        for other in dynamics.system.stays
    ):
        raise clash("a history", f"an Erlang stay that leads into the stay in {name}", hint, flow.span)


def placed(dynamics: Dynamics, setting: Setting) -> tuple[Setting, dict[int, float], list[Diagnostic]]:
    """The start with the history's people in their stages, how many others are in each fixed stay, and warnings."""
    model, state, setting = dynamics.model, setting.state.copy(), dynamics.with_chances(setting)
    others, warnings, joined = {}, list[Diagnostic](), dict[int, Array]()
    for sojourn in dynamics.system.sojourns:
        joined |= zip(sojourn.rows, _entered_strata(dynamics, sojourn, setting), strict=True)
    for stay in dynamics.system.stays:
        held = joined[stay.state] if stay.state in joined else entered_before(dynamics, stay, setting)
        present = float(setting.state[stay.state])
        name, flow, excess = model.state_names[stay.state], model.flows[stay.flow], present - float(held.sum())
        mismatch = f"{name} starts at {number(present, 8)}, but its history leaves {number(held.sum(), 8)} in it"
        if abs(excess) <= _CLOSE * present:
            excess = 0.0
        elif not stay.is_declared:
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
        state[dynamics.stages[stay.state]] = held
        state[stay.state] += excess
        if stay.stages is None:
            others[stay.state] = excess
    return replace(setting, state=state), others, warnings
