"""The quantities that can be asked of a model at each set of values: their table, and the reading of their names."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeAlias

import numpy as np

from endemia.analysis.reproduction_number import r0
from endemia.errors import EndemiaError, InputError, suggest
from endemia.evaluation.job import PATH, Analysis, Job, Quantity, T, population_named
from endemia.evaluation.steady_states import LongRunAnalysis, ThresholdAnalysis
from endemia.evaluation.trajectories import CASES, RT, OutbreakAnalysis, OutbreakMeasures, TrajectoryAnalysis
from endemia.model.definition import Model
from endemia.model.strata import by_base
from endemia.prose import listed
from endemia.results import Array
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.systems.equilibrium import Equilibrium
from endemia.systems.kinds import dynamical_system

Labels: TypeAlias = Iterable[str | Quantity] | str | None


@dataclass(frozen=True)
class Definition(Generic[T]):
    """A quantity is read from what one analysis finds, be that for a batch of sets or for one."""

    analysis: type[Analysis[T]]
    read: Callable[[T, Quantity], Array]
    of: Literal["model", "population", "output"] = "model"  # written name, name(STATE) or name(OUTPUT)
    is_unbounded: bool = False  # whether it can grow without limit
    needs_age: bool = False
    can_batch: Callable[[Model, Quantity], bool] = lambda model, asked: True


def _of_the_steady_state(member: Callable[[Equilibrium], float | None], needs_age: bool = False) -> Definition[Any]:
    """Only a whole analysis has it."""
    return Definition(
        LongRunAnalysis,
        lambda found, _: np.array([member(found.point) if found.point else math.nan], dtype=float),
        can_batch=lambda model, asked: False,
        needs_age=needs_age,
    )


_OVER_THE_WINDOW = Definition(TrajectoryAnalysis, lambda found, one: found.over_window(one.name, one.of), "output")
QUANTITIES: dict[str, Definition[Any]] = {
    "r0": Definition(ThresholdAnalysis, lambda found, _: found.r0),
    "herd_immunity": Definition(ThresholdAnalysis, lambda found, _: found.herd_immunity, is_unbounded=True),
    "peak": Definition(OutbreakAnalysis, lambda found, _: found[""].peak),
    "peak_time": Definition(OutbreakAnalysis, lambda found, _: found[""].peak_time),
    "final_size": Definition(OutbreakAnalysis, lambda found, asked: found[asked.state].final_size, "population"),
    "attack_rate": Definition(OutbreakAnalysis, lambda found, asked: found[asked.state].attack_rate, "population"),
    "prevalence": Definition(LongRunAnalysis, lambda found, asked: found.prevalence(asked.state), "population"),
    "infectious": Definition(
        LongRunAnalysis, lambda found, asked: found.infectious(asked.state), "population", is_unbounded=True
    ),
    "period": Definition(LongRunAnalysis, lambda found, _: found.periods),
    "age_at_infection": _of_the_steady_state(lambda point: point.mean_age_at_infection),
    "life_expectancy": _of_the_steady_state(lambda point: point.life_expectancy, needs_age=True),
    "equilibrium": Definition(
        LongRunAnalysis,
        lambda found, asked: found.total(asked.of),
        "output",
        is_unbounded=True,
        can_batch=lambda model, asked: set(asked.of) <= set(model.state_names),
    ),
    PATH: Definition(TrajectoryAnalysis, lambda found, asked: found.path(asked.of), "output"),
    **dict.fromkeys(("final", "max", "min", "mean", "total"), _OVER_THE_WINDOW),
}


def asked_of(job: Job, analysis: type[Analysis[Any]]) -> list[Quantity]:
    return [quantity for quantity in job.quantities if QUANTITIES[quantity.name].analysis is analysis]


def quantities_named(model: Model, labels: Labels, has_times: bool) -> tuple[Quantity, ...]:
    """A label that this model cannot have is refused. A `Quantity` is taken as it is. None asks for the usual ones."""
    labels = [labels] if isinstance(labels, str) else list(labels or ()) or _usual(model, has_times)
    each = ([label] if isinstance(label, Quantity) else _named(model, str(label), has_times) for label in labels)
    return tuple(dict.fromkeys(quantity for found in each for quantity in found))


def cases(label: str, state: str = "") -> Quantity:
    """Over the window, among the hosts or in the population of a state."""
    return Quantity(label, "total", (CASES + state,))


def _usual(model: Model, has_times: bool) -> Sequence[str | Quantity]:
    system = dynamical_system(model)
    if has_times:
        return [Quantity(name, PATH, (name,)) for name in system.output_names]
    if not system.has_kernels:
        return ("r0", "prevalence") if system.has_life_expectancy else ("r0",)
    try:
        has_r0 = r0(model).value is not None or not infection(model).infected.any()
    except EndemiaError:
        has_r0 = True  # so that each set gives the error
    return ("r0",) * has_r0 + (("prevalence", "period") if system.can_persist else OutbreakMeasures._fields)


def _named(model: Model, label: str, has_times: bool) -> list[Quantity]:
    """With times, the model's own name comes before a summary that is spelt the same."""
    call = re.fullmatch(r"([A-Za-z_ -]+)\(\s*(.+?)\s*\)", label)
    name, own = re.sub("[- ]", "_", (call[1] if call else label).lower()), by_base(dynamical_system(model).output_names)
    takes = QUANTITIES[name].of if name in QUANTITIES else None
    if call and (takes == "population" or name == "cases"):
        return [_of_a_population(model, label, name, call[2], has_times)]
    if call and takes == "output":
        return _of_outputs(model, label, name, call[2], has_times)
    if label == "cases" and label not in own:
        return [_of_a_population(model, label, name, "", has_times)]
    if not call and takes in ("model", "population") and not (has_times and label in own):
        if QUANTITIES[name].needs_age and not dynamical_system(model).has_life_expectancy:
            raise InputError("E034", f"'{name}' needs continuous age", "Add a line such as 'age 0 to 100'.")
        QUANTITIES[name].analysis.require(model, name, has_times)
        return [Quantity(label, name)]
    return _of_outputs(model, label, PATH, label, has_times)


def _of_a_population(model: Model, label: str, name: str, state: str, has_times: bool) -> Quantity:
    population, summary = population_named(model, state), "final_size" if name == "cases" else name
    analysis = QUANTITIES[summary].analysis
    if not (population.infectious if analysis is LongRunAnalysis else population.cases).any():
        lacking = "infected states" if analysis is LongRunAnalysis else "cases"
        whose = f"the population of {state}" if state else "the model"
        hint = "'endemia analyse' shows the populations, and which flows count as cases."
        raise InputError("E034", f"{whose} has no {lacking}", hint)
    if name == "cases" and has_times:
        return cases(label, state)
    analysis.require(model, summary, has_times)
    return Quantity(label, summary, (state,) * bool(state))


def _of_outputs(model: Model, label: str, name: str, argument: str, has_times: bool) -> list[Quantity]:
    """A name with strata gives a quantity for each, unless it stands in sum()."""
    summed, analysis = re.fullmatch(r"sum\((.*)\)", argument), QUANTITIES[name].analysis
    own = dynamical_system(model).output_names
    elements = model.elements(summed[1] if summed else argument)
    if elements == ["rt"] and "rt" not in own and analysis is TrajectoryAnalysis:
        if not dynamical_system(model).has_kernels or not interpretation(model).infected:
            hint = "It needs infected states, and no continuous age, space or clocks."
            raise InputError("E034", "this model has no 'rt'", hint)
        elements = [RT]
    elif elements[0] not in own:
        summaries = [key for key, definition in QUANTITIES.items() if definition.of != "output"]
        choices = f"Choose from {listed(by_base(own))}, or from the summaries {listed(summaries)}."
        hint = suggest(elements[0], (*by_base(own), *(summaries if name == PATH else ())), choices)
        raise InputError("E034", f"there is no output '{elements[0]}'", hint)
    analysis.require(model, label, has_times)
    if name == "total" and elements[0] not in model.flow_names:
        hint = f"The named flows are: {listed(by_base(model.flow_names))}. For a state, use final(), max() or mean()."
        raise InputError("E034", f"total() takes a named flow, which '{argument}' is not", hint)
    if summed or elements in ([argument], [RT]):
        return [Quantity(label, name, tuple(elements))]
    return [Quantity(element if name == PATH else f"{name}({element})", name, (element,)) for element in elements]
