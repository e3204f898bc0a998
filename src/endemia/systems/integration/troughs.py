"""Warnings about infection that sinks to numbers which mean nothing for a real population, or for floats."""

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.kernels.step_size import SMALLEST
from endemia.model.definition import Model
from endemia.model.strata_summary import shortened
from endemia.model.system import system_of
from endemia.prose import moment
from endemia.results import Array
from endemia.structure.dynamics import dynamics_of
from endemia.structure.infection import infection
from endemia.structure.populations import people_per_unit
from endemia.systems.integration.course import run_course
from endemia.systems.integration.program import whole_program
from endemia.systems.integration.times import survey_times

_SURVEY = 4001
_MOST_TROUGHS = 4  # each costs a run
_FADED = 1e-100  # what was this small before it became zero was lost to underflow


def trough_warnings(model: Model, times: Array, states: Array) -> list[Diagnostic]:
    structure, system = infection(model), system_of(model)
    if not structure.infected.any() or times[-1] == system.start_time:
        return []

    def infected_at(grid: Array) -> Array:
        dynamics = dynamics_of(model)
        run = run_course(dynamics, whole_program(model), grid, dynamics.setting(), 1e-8)
        return np.asarray(dynamics.spread(structure.infected) @ run.outputs[: len(dynamics.states)])

    # A trough can lie between two outputs, so few outputs are not taken as the whole story.
    is_dense = len(times) >= _SURVEY // 8 and times[0] == system.start_time
    grid = times if is_dense else survey_times(model, times[-1], _SURVEY)
    infected = states[structure.infected].sum(axis=0) if is_dense else infected_at(grid)
    names = " + ".join(shortened(model, np.array(model.state_names)[structure.infected]))
    found: list[Diagnostic] = []

    def finer(at: int) -> tuple[Array, Array]:
        between = survey_times(model, grid[at + 1], 200, grid[at])
        return between, infected_at(between)

    def is_ended(after: int) -> bool:
        """Whether the model itself ends this trough's infection, as an event or the end of a fixed stay can."""
        trough = infected[after + 1 :]
        trough = trough[: np.argmax(np.append(trough, np.inf) > infected[after])]
        if trough.all():
            return False
        last = after + int(np.argmin(trough != 0))
        return bool(infected[last] > _FADED and (values := finer(last)[1])[values > 0].min(initial=1) > _FADED)

    if per_unit := people_per_unit(model):
        heads = infected * per_unit
        falls = np.flatnonzero((heads[:-1] >= 1) & (heads[1:] < 1)).tolist()
        fall = next((at for at in falls[:_MOST_TROUGHS] if not is_ended(at)), None)
        if fall is not None and (structure.is_replenished or (np.diff(heads[fall + 1 :]) > 0).any()):
            between, values = finer(fall)
            when = moment(between[np.argmax(values * per_unit < 1)], model.time_unit, 3)
            message = (
                f"{names} is below one individual from {when}. A real infection would probably die out there, so any "
                "later wave supposes that it is brought back."
            )
            found.append(Diagnostic(Code.BELOW_ONE_INDIVIDUAL, message))
    losses = np.flatnonzero((infected[:-1] >= 1e10 * SMALLEST) & (infected[1:] < 1e10 * SMALLEST)).tolist()
    lost = next((at for at in losses[:_MOST_TROUGHS] if structure.is_replenished and not is_ended(at)), None)
    if lost is not None:
        message = (
            f"{names} falls below {1e10 * SMALLEST:.0e} by {moment(grid[lost + 1], model.time_unit)}, too small for "
            f"floating-point numbers. From there on it is in effect zero, and any later wave is lost."
        )
        found.append(Diagnostic(Code.UNDERFLOW, message))
    return found
