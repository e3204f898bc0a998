"""Why a run stopped, in the model's own terms."""

import numpy as np

from endemia.errors import ComputationError
from endemia.kernels.lanes import Lanes
from endemia.kernels.stepper import Slot, Status
from endemia.model.graph import TIME, Node
from endemia.model.interpreter import evaluate
from endemia.model.printing import formula_text
from endemia.model.system import System
from endemia.prose import moment
from endemia.results import Array


def values_at(lanes: Lanes, outputs: tuple[Node, ...], time: float, state: Array) -> Array:
    problem = lanes.problem
    inputs = dict(zip(problem.states + problem.parameters, [*state, *lanes.parameters[:, 0]], strict=True))
    return np.array(evaluate(outputs, inputs | {TIME: np.float64(time)}), dtype=float)


def _not_below_zero(lanes: Lanes, state: Array) -> Array:
    return np.where(lanes.floors[:, 0] > -np.inf, np.maximum(state, 0), state)


def raise_if_the_model_is_at_fault(system: System, lanes: Lanes) -> None:
    time, state = float(lanes.slots[Slot.TIME, 0]), lanes.states[:, 0]
    if lanes.slots[Slot.STATUS, 0] == Status.OVERDRAWN:
        series, step = lanes.series[: len(state), :, 0], lanes.slots[Slot.REFUSED_STEP, 0]
        polyval = np.polynomial.polynomial.polyval
        low, high = 0.0, step
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (low, middle) if (polyval(middle, series.T) < lanes.floors[:, 0]).any() else (middle, high)
        raise_if_overdrawn(system, lanes, time + high * lanes.slots[Slot.SCALE, 0], polyval(high, series.T))
    else:
        raise_if_not_finite(system, lanes, time, _not_below_zero(lanes, state))


def raise_if_overdrawn(system: System, lanes: Lanes, time: float, state: Array) -> None:
    """If a state below its floor would go on falling from zero, the fault is the model's and not rounding error."""
    changes = system.stoichiometry * values_at(lanes, system.rates, time, _not_below_zero(lanes, state))
    for at in np.flatnonzero(state < lanes.floors[:, 0]):
        if changes[at].sum() < 0:
            raise overdrawn(system, int(changes[at].argmin()), int(at), time)


def overdrawn(system: System, flow_at: int, state_at: int, time: float) -> ComputationError:
    model = system.model
    flow, name = model.flows[flow_at], model.state_names[state_at]
    hint = f"Stop the flow when nobody is left: if({name} > 0, {formula_text(flow.rate)}, 0)"
    if flow.source != name:
        hint = "Its rate has turned negative. Check its formula and parameters."
    message = f"the flow '{flow.label}' takes {name} below zero at {moment(time, model.time_unit, 6)}"
    return ComputationError("E401", message, hint, flow.span)


def raise_if_not_finite(system: System, lanes: Lanes, time: float, state: Array) -> None:
    model, own = system.model, state[: len(system.states)]
    rates = values_at(lanes, system.rates, time, state)
    when = moment(time, model.time_unit, 6)
    if np.abs(own).max() > 1e10 * system.size:
        at = int(np.abs(own).argmax())
        flow = model.flows[
            int(np.where(system.stoichiometry[at] != 0, np.nan_to_num(np.abs(rates), nan=np.inf), -1).argmax())
        ]
        message = f"{model.state_names[at]} grows without limit by {when}, through the flow '{flow.label}'"
        raise ComputationError("E402", message, "Check that flow, or stop the run earlier.", flow.span)
    if not np.isfinite(rates).all():
        raise not_finite(system, int(np.isfinite(rates).argmin()), time)


def not_finite(system: System, flow_at: int, time: float) -> ComputationError:
    flow = system.model.flows[flow_at]
    message = f"the flow '{flow.label}' has no finite value at {moment(time, system.model.time_unit, 6)}"
    hint = "Look for a division by zero, or the root or logarithm of a negative number; if() can guard against it."
    return ComputationError("E403", message, hint, flow.span)


def too_many_steps(system: System, time: float) -> ComputationError:
    message = f"the run makes almost no progress at {moment(time, system.model.time_unit, 6)}"
    hint = "Look for a rate that changes extremely fast or grows without limit there, or ask for a shorter run."
    return ComputationError("E404", message, hint)
