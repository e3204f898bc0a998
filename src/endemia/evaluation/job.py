"""What a sweep asks of each set of values, in a form that can be sent to a worker."""

import contextlib
import itertools
import re
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from endemia.analysis.last_event import after_last_event
from endemia.analysis.reproduction_number import r0
from endemia.diagnostics import Code
from endemia.errors import EndemiaError, InputError, suggest
from endemia.evaluation.samples import Samples, settable
from endemia.model.definition import Model
from endemia.model.initial_conditions import reset_parameters
from endemia.model.strata import by_base
from endemia.prose import listed
from endemia.results import Array
from endemia.structure.forcing import averaged, is_forced
from endemia.structure.infection import infection
from endemia.structure.interpretation import Population, interpretation
from endemia.systems.integration.times import output_times
from endemia.systems.integration.trajectory import output_names

OF_THRESHOLD = ("r0", "herd_immunity")
OF_OUTBREAK = ("peak", "peak_time", "final_size", "attack_rate")
OF_LONG_RUN = ("prevalence", "infectious", "period")
SUMMARIES = (*OF_THRESHOLD, *OF_OUTBREAK, *OF_LONG_RUN)
OF_A_POPULATION = ("prevalence", "infectious", "cases", "final_size", "attack_rate")
CASES = "#cases "  # before a state, it names the count of cases in that population; alone, among the hosts


@dataclass(frozen=True)
class Output:
    """`kind` is "summary", "path" for a trajectory, or what is taken of one: final, max, min, mean or total."""

    label: str
    kind: str
    names: tuple[str, ...]  # the summary and any state whose population it is of; or the outputs that are added up


@dataclass(frozen=True)
class Job:
    """`model` is at typical values. Jobs are equal by `key`, so that a worker prepares each only once."""

    model: Model = field(compare=False)
    names: tuple[str, ...] = field(compare=False)
    columns: tuple[int, ...] = field(compare=False)  # of the design, for each name
    times: Array | None = field(compare=False)
    outputs: tuple[Output, ...] = field(compare=False)
    rtol: float = field(compare=False)
    key: uuid.UUID = field(default_factory=uuid.uuid4)

    def wants(self, summaries: Sequence[str]) -> bool:
        return any(output.kind == "summary" and output.names[0] in summaries for output in self.outputs)

    def populations(self, summaries: Sequence[str]) -> list[str]:
        """The states whose populations those summaries are wanted of, with "" for the hosts."""
        wanted = (one.names for one in self.outputs if one.kind == "summary" and one.names[0] in summaries)
        return list(dict.fromkeys("".join(names[1:]) for names in wanted))

    def shape_of(self, output: Output) -> tuple[int, ...]:
        """For one set."""
        return (len(self.times),) if output.kind == "path" and self.times is not None else ()

    @property
    def has_paths(self) -> bool:
        return any(output.kind == "path" for output in self.outputs)


@dataclass(frozen=True)
class Evaluation:
    """The outputs of some sets, each along its first axis, and why those sets failed that did."""

    values: dict[str, Array]
    errors: dict[int, str]
    doubts: dict[Code, list[int]] = field(default_factory=dict)  # the sets whose long run has each


def population_named(model: Model, state: str) -> Population:
    """That of a state, or with "" the hosts."""
    reading = interpretation(model)
    return reading.population_of(state) if state else reading.hosts


def key_of(summary: str, state: str = "") -> str:
    return f"{summary}({state})" if state else summary


def sense_of(job: Job) -> str | None:
    """What its long-run summaries are of, if it has any."""
    if not job.wants(OF_LONG_RUN):
        return None
    with contextlib.suppress(EndemiaError):  # every set then fails
        if job.model.continuum is None and is_forced(after_last_event(job.model).model):
            return "reached"
    return "endemic"


def is_closed(model: Model) -> bool:
    return not infection(averaged(model)).is_replenished


def _reopens(model: Model) -> bool:
    """Whether an event can start a flow of susceptibles, as by setting a rate of waning."""
    try:
        return bool(reset_parameters(model)) and not is_closed(after_last_event(model).model)
    except EndemiaError:
        return True  # so that each set says what is wrong


def _own_outputs(model: Model) -> tuple[str, ...]:
    if model.continuum is None:
        return output_names(model)
    from endemia.evaluation.on_a_continuum import totals_named

    return totals_named(model)


def _has_r0(model: Model) -> bool:
    try:
        return r0(model).value is not None or not infection(model).infected.any()
    except EndemiaError:
        return True  # so that the error is told


def job_of(
    model: Model, design: Samples, times: ArrayLike | None, outputs: Sequence[str] | str | None, rtol: float
) -> Job:
    if not 1e-15 <= rtol <= 1e-2:
        raise InputError("E011", f"rtol = {rtol} is out of range", "Choose a tolerance from 1e-15 to 1e-2.")
    wanted, places = None if times is None else output_times(model, times), settable(model, design.names)
    model = _typical(model, design)
    labels = [outputs] if isinstance(outputs, str) else list(outputs or ())
    if labels:
        chosen = [output for label in labels for output in _outputs(model, str(label), wanted is not None)]
    elif wanted is not None:
        chosen = [Output(name, "path", (name,)) for name in _own_outputs(model)]
    elif model.continuum:
        chosen = [
            Output(name, "summary", (name,)) for name in ("r0", "prevalence")[: 1 + bool(model.continuum.kind == "age")]
        ]
    else:
        usual = ("r0",) * _has_r0(model) + (OF_OUTBREAK if is_closed(model) else ("prevalence", "period"))
        chosen = [_summary(model, name, name, False) for name in usual]
    return Job(model, tuple(places), tuple(places.values()), wanted, tuple(dict.fromkeys(chosen)), rtol)


def _typical(model: Model, design: Samples) -> Model:
    """Between the values, since a round one such as 0 or 1 can hide a flow or a season."""
    usable = [np.unique(column[np.isfinite(column)]) for column in design.columns]
    between = [np.quantile(values, 0.5317) if len(values) else np.nan for values in usable]
    # The shape of a stay must be whole.
    rounded = [
        np.ceil(at) if values.size and values.max() > 1 and not (values % 1).any() else at
        for at, values in zip(between, usable, strict=True)
    ]
    others = (design.rows(at, at + 1)[0] for at in np.linspace(design.size - 1, 0, 16).astype(int).tolist())
    for row in itertools.chain([between, rounded], others):
        with contextlib.suppress(InputError):
            return model.with_values(**dict(zip(design.names, map(float, row), strict=True)))
    return model


def _outputs(model: Model, label: str, has_times: bool) -> list[Output]:
    """With times, the model's own name comes before a summary that is spelt the same."""
    own, taken = _own_outputs(model), re.fullmatch(r"(final|max|min|mean|total)\(\s*(.*?)\s*\)", label)
    if (of_one := re.fullmatch(r"([A-Za-z_ -]+)\(\s*(.+?)\s*\)", label)) and (
        word := re.sub("[- ]", "_", of_one[1].lower())
    ) in OF_A_POPULATION:
        return [_of_a_population(model, label, word, of_one[2], has_times)]
    if label == "cases" and label not in by_base(own):
        return [_of_a_population(model, label, label, "", has_times)]
    kind, name = taken.groups() if taken else ("path", label)
    summed = re.fullmatch(r"sum\((.*)\)", name)
    elements, summary = model.elements(summed[1] if summed else name), re.sub("[- ]", "_", label.lower())
    if summary in SUMMARIES and not (has_times and elements[0] in own):
        return [_summary(model, label, summary, has_times)]
    if elements[0] not in own:
        choices = f"Choose from {listed(by_base(own))}, or from the summaries {listed(SUMMARIES)}."
        hint = suggest(elements[0], (*by_base(own), *(() if taken else SUMMARIES)), choices)
        raise InputError("E034", f"there is no output '{elements[0]}'", hint)
    if not has_times:
        raise InputError("E034", f"'{label}' needs output times", "Say when the runs end: --until, or times in Python.")
    if kind == "total" and elements[0] not in model.flow_names:
        hint = f"The named flows are: {listed(by_base(model.flow_names))}. For a state, use final(), max() or mean()."
        raise InputError("E034", f"total() takes a named flow, which '{name}' is not", hint)
    if summed or elements == [name]:
        return [Output(label, kind, tuple(elements))]
    return [Output(f"{kind}({element})" if taken else element, kind, (element,)) for element in elements]


def _of_a_population(model: Model, label: str, name: str, state: str, has_times: bool) -> Output:
    population, states = population_named(model, state), (state,) * bool(state)
    if not (population.infectious if name in OF_LONG_RUN else population.cases).any():
        whose = f"the population of {state}" if state else "the model"
        hint = "'endemia analyse' shows the populations, and which flows count as cases."
        raise InputError("E034", f"{whose} has no {'infected states' if name in OF_LONG_RUN else 'cases'}", hint)
    if name == "cases" and has_times:
        return Output(label, "total", (CASES + state,))
    return Output(
        label, "summary", _summary(model, label, "final_size" if name == "cases" else name, has_times).names + states
    )


def _summary(model: Model, label: str, name: str, has_times: bool) -> Output:
    if model.continuum and name in OF_OUTBREAK:
        hint = "Give output times (--until), and take max() of a state or total() of a named flow."
        raise InputError("E034", f"a model with age, space or clocks has no summary '{name}'", hint)
    if model.continuum:
        return Output(label, "summary", (name,))
    if not infection(model).infected.any():
        hint = "Name the infected states with 'infected', or give output times (--until) and choose other outputs."
        raise InputError("E034", f"no infection was found in the model, so it has no '{name}'", hint)
    if name in OF_OUTBREAK and not has_times and not is_closed(model):
        hint = "Say up to when it is taken: --until, or times in Python."
        raise InputError("E034", f"susceptibles keep coming, so the outbreak has no end and no '{name}'", hint)
    if name in OF_LONG_RUN and is_closed(model) and not _reopens(model):
        hint = "Ask for peak, final_size or attack_rate."
        raise InputError("E034", f"the outbreak uses up its susceptibles, so there is no endemic '{name}'", hint)
    return Output(label, "summary", (name,))
