"""Why a run stopped, in the model's own terms."""

import numpy as np

from endemia.errors import ComputationError
from endemia.ir.expression import formula_text
from endemia.ir.graph import TIME, Node
from endemia.ir.interpreter import evaluate
from endemia.kernels.lanes import Lanes
from endemia.kernels.problem import Slot, Status
from endemia.model.spelling import split_at
from endemia.model.statements import Event, Flow
from endemia.numerics.roots import first_true
from endemia.prose import moment
from endemia.results import Array
from endemia.structure.dynamics import Dynamics

_GUARD = "Look for a division by zero, or the root or logarithm of a negative number; if() can guard against it."
# What can be wrong with a flow: the code, what it does at some time, and the mend.
NOT_FINITE = "E403", "has no finite value at {}", _GUARD
_SEPARATE = "Write its gains and its losses as separate flows."
NEGATIVE_RATE = "E401", "has a negative rate at {}, which a stochastic run cannot use", _SEPARATE
_FEWER = "Look for a state that grows without limit, use --method leap, or ask for a shorter run."
TOO_MANY_EVENTS = "E404", "makes too many events for a stochastic run by {}", _FEWER


def _values_at(lanes: Lanes, outputs: tuple[Node, ...], time: float, state: Array) -> Array:
    problem = lanes.problem
    variables = (*problem.states, *problem.parameters, *(delay.value for delay in problem.delays), TIME)
    values = [*state, *lanes.parameters[:, 0], *lanes.delayed[:, 0], np.float64(time)]
    return np.array(evaluate(outputs, dict(zip(variables, values, strict=True))), dtype=float)


def _when(dynamics: Dynamics, time: float) -> str:
    return moment(time, dynamics.model.time_unit, 6)


def raise_if_the_model_is_at_fault(dynamics: Dynamics, lanes: Lanes) -> None:
    time, state = float(lanes.slots[Slot.TIME, 0]), lanes.states[:, 0]
    if lanes.problem.is_map:
        raise _bad_update(dynamics, lanes, time + 1)
    if lanes.slots[Slot.STATUS, 0] == Status.OVERDRAWN:
        series, step = lanes.series[: len(state), :, 0], lanes.slots[Slot.REFUSED_STEP, 0]
        polyval = np.polynomial.polynomial.polyval
        high = first_true(lambda theta: bool((polyval(theta, series.T) < lanes.floors[:, 0]).any()), 0.0, step)
        time += high * lanes.slots[Slot.SCALE, 0]
        raise_if_overdrawn(dynamics, lanes, time, np.asarray(polyval(high, series.T)))
    else:
        _raise_if_not_finite(dynamics, lanes, time, np.maximum(state, lanes.lowest))


def _bad_update(dynamics: Dynamics, lanes: Lanes, time: float) -> ComputationError:
    model, size = dynamics.model, len(dynamics.stages)
    ends = lanes.ends[:size, 0]
    name = model.state_names[int((~np.isfinite(ends) | (ends < lanes.floors[:size, 0])).argmax())]
    span = next((update.span for update in model.updates if update.name == name), None)
    if lanes.slots[Slot.STATUS, 0] == Status.OVERDRAWN:
        hint = "More leave in one step than are there. Write a share that leaves as 1 - exp(-rate)."
        return ComputationError("E401", f"'next {name}' is below zero at {_when(dynamics, time)}", hint, span)
    if np.abs(lanes.states[:size, 0]).max() > 1e10 * dynamics.system.size:
        message = f"{name} grows without limit by {_when(dynamics, time)}"
        return ComputationError("E402", message, "Check its 'next' line, or stop the run earlier.", span)
    return ComputationError("E403", f"'next {name}' has no finite value at {_when(dynamics, time)}", _GUARD, span)


def raise_if_overdrawn(dynamics: Dynamics, lanes: Lanes, time: float, state: Array) -> None:
    """If a state below its floor would go on falling from zero, the fault is the model's and not rounding error."""
    rates = _values_at(lanes, dynamics.joined(dynamics.rates), time, np.maximum(state, lanes.lowest))
    changes = dynamics.stoichiometry * rates
    for at in np.flatnonzero(state < lanes.floors[:, 0]):
        if changes[at].sum() < 0 or lanes.problem.delays:
            raise overdrawn(dynamics, int(changes[at].argmin()), int(at), time)


def _state_name(dynamics: Dynamics, at: int) -> str:
    owner = dynamics.owners[at]
    return split_at("#", dynamics.states[at].name)[0] if owner is None else dynamics.model.state_names[owner]


def overdrawn(dynamics: Dynamics, rate_at: int, state_at: int, time: float) -> ComputationError:
    flow, name = dynamics.model.flows[dynamics.origins[rate_at]], _state_name(dynamics, state_at)
    hint = f"Stop the flow when nobody is left: if({name} > 0, {formula_text(flow.rate)}, 0)"
    if flow.source != name:
        hint = "Its rate has turned negative. Check its formula and parameters."
    message = f"the flow '{flow.label}' takes {name} below zero at {_when(dynamics, time)}"
    return ComputationError("E401", message, hint, flow.span)


def _raise_if_not_finite(dynamics: Dynamics, lanes: Lanes, time: float, state: Array) -> None:
    own = state[: len(dynamics.stages)]
    rates = _values_at(lanes, dynamics.joined(dynamics.rates), time, state)
    if np.abs(own).max() > 1e10 * dynamics.system.size:
        at = int(np.abs(own).argmax())
        sizes = np.where(dynamics.stoichiometry[at] != 0, np.nan_to_num(np.abs(rates), nan=np.inf), -1)
        flow = dynamics.model.flows[dynamics.origins[int(sizes.argmax())]]
        name, when = _state_name(dynamics, at), _when(dynamics, time)
        message = f"{name} grows without limit by {when}, through the flow '{flow.label}'"
        raise ComputationError("E402", message, "Check that flow, or stop the run earlier.", flow.span)
    if not np.isfinite(rates).all():
        raise bad_flow(dynamics, int(np.isfinite(rates).argmin()), time, NOT_FINITE)


def raise_if_not_finite_ahead(dynamics: Dynamics, lanes: Lanes, span: float) -> None:
    """A solver stops just short of the place where a rate has no value. This looks up to `span` further."""
    time, state = float(lanes.slots[Slot.TIME, 0]), lanes.states[:, 0]
    _raise_if_not_finite(dynamics, lanes, time, state)
    ahead = _values_at(lanes, lanes.problem.derivatives, time, state)
    for nudge in span * 10.0 ** np.arange(-10, 1):
        _raise_if_not_finite(dynamics, lanes, time + nudge, state + nudge * ahead)


def bad_flow(dynamics: Dynamics, rate_at: int, time: float, fault: tuple[str, str, str]) -> ComputationError:
    (code, deed, hint), flow = fault, dynamics.model.flows[dynamics.origins[rate_at]]
    return ComputationError(code, f"the flow '{flow.label}' {deed.format(_when(dynamics, time))}", hint, flow.span)


def bad_event(dynamics: Dynamics, event: Event, amount: float, time: float) -> ComputationError:
    """For an event whose amount or value is not finite, is negative, or is more than its source holds."""
    action, start = event.action, f"at {_when(dynamics, time)}, the event '{event.label}'"
    if not np.isfinite(amount):
        return ComputationError("E403", f"{start} has no finite value", _GUARD, event.span)
    if amount < 0 or not isinstance(action, Flow):
        return ComputationError("E401", f"{start} gives a negative amount", "Check its formula.", event.span)
    hint = f"Move no more than there are: min({action.source}, {formula_text(action.total_rate)})"
    return ComputationError("E401", f"{start} takes {action.source} below zero", hint, event.span)


def endless_events(dynamics: Dynamics, event: Event, time: float) -> ComputationError:
    message = f"the event '{event.label}' fires without end at {_when(dynamics, time)}"
    hint = "Leave a gap between the levels that switch on and off, or write the switch with if()."
    return ComputationError("E404", message, hint, event.span)


def too_many_steps(dynamics: Dynamics, time: float) -> ComputationError:
    message = f"the run makes almost no progress at {_when(dynamics, time)}"
    hint = "Look for a rate that changes extremely fast or grows without limit there, or ask for a shorter run."
    return ComputationError("E404", message, hint)
