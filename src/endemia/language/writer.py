"""A model as text in the language."""

import datetime
import os
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from itertools import starmap
from pathlib import Path

from endemia.ir.expression import Call, Expr, Name, Number, formula_text
from endemia.language.scanning import settings_text
from endemia.model.declarations import BUILT_IN, LISTS
from endemia.model.definition import Model
from endemia.model.reactions import as_reaction, by_reaction
from endemia.model.statements import Continuum, Definition, Event, Flow, Observation, Parameter, Part, Prior
from endemia.model.strata_summary import as_written

_FILE = re.compile(r'(^data |\b(?:series|file|people|mortality|life_table|contacts)\()"([^"]*)"', re.MULTILINE)
# A matrix's second argument is a file of populations, where any other call has a column.
_SECOND_FILE = re.compile(r'(\bfile\("[^"]*", )"([^"=]*\.(?:csv|tsv|txt|xlsx?|ods))"', re.IGNORECASE)


def to_text(model: Model, folder: Path | None = None) -> str:
    """Text that `parse` reads as the same model.

    Args:
        model: Strata are written as they were declared. Without strata, equations are written as the flows they were
            paired into.
        folder: Where the text will be saved. The names of tables are rewritten so that they are found from there.

    Returns:
        str: The contents of a `.epi` file, with the model's comments.

    Example:
        >>> model = endemia.load("sir").with_values(beta=0.3)
        >>> endemia.parse(endemia.to_text(model)) == model
        True
    """
    model, equations = as_written(model)
    groups = model.stratification.groups.values() if model.stratification else ()
    heading = {
        "model": " ".join(model.title.replace("#", "").split()),
        "time": model.time_unit,
        "start": _optional(model.start),
        "population": _optional(model.population),
        "period": _optional(model.period),
    }
    choices = {key.replace("_", " "): ", ".join(getattr(model, key)) for key in LISTS if key != "estimate"}
    choices |= {"data": data_text(model), "estimate": ", ".join(model.estimate)}
    blocks = [
        [f"# {line}" for line in textwrap.wrap(model.description, 86)] + _statements(heading),
        [_noted(f"group {group.name} = {group.text}", group) for group in groups],
        _continuum_lines(model.continuum) if model.continuum else [],
        _definitions("param", model.parameters),
        _definitions("state", model.states) + volume_lines(model.volumes) + _definitions("let", model.lets),
        _definitions("next", model.updates)
        or [_noted(*line) for line in flow_lines(model.flows)]
        + [_noted(f"{part.name}' = {formula_text(part.formula)}", part) for part in equations],
        [_noted(event_text(event), event) for event in model.events] + _definitions("history", model.histories),
        [_noted(f"observe {observation_text(part)}", part) for part in model.observations]
        + [_noted(f"prior {prior_text(part)}", part) for part in model.priors]
        + _statements(choices),
    ]
    text = "\n\n".join("\n".join(block) for block in blocks if block) + "\n"
    if folder is None:
        return text
    for pattern in (_FILE, _SECOND_FILE):
        text = pattern.sub(lambda found: f'{found[1]}"{_seen_from(folder, model, found[2])}"', text)
    return text


def tables_of(model: Model) -> list[Path]:
    """Every file that the model names."""
    text = to_text(model)
    return [model.path_of(found[2]) for pattern in (_FILE, _SECOND_FILE) for found in pattern.finditer(text)]


def _seen_from(folder: Path, model: Model, file: str) -> str:
    if file.startswith(BUILT_IN) or Path(file).is_absolute():
        return file
    try:
        return Path(os.path.relpath(model.path_of(file), folder)).as_posix()
    except ValueError:  # on another drive
        return model.path_of(file).absolute().as_posix()


def _continuum_lines(continuum: Continuum) -> list[str]:
    lines: list[tuple[str, Part]] = []
    if extent := continuum.extent:
        opening = "age" if extent.kind == "age" else f"space {extent.name}"
        lines.append((f"{opening} {formula_text(extent.low)} to {formula_text(extent.high)}", extent))
    if continuum.deaths:
        lines.append((f"mortality {formula_text(continuum.deaths.source)}", continuum.deaths))
    for clock in continuum.clocks:
        lines.append((f"clock {clock.name} since entering {clock.state} up to {formula_text(clock.longest)}", clock))
    lines += [(f"diffusion {part.name} : {formula_text(part.formula)}", part) for part in continuum.diffusion]
    before = ", ".join(f"{part.name} = {formula_text(part.formula)}" for part in continuum.before)
    start = f"start from equilibrium with {before}" if before else "start from equilibrium"
    return [_noted(*line) for line in lines] + [start] * continuum.starts_steady


def volume_lines(volumes: Sequence[Definition]) -> list[str]:
    by_size: dict[str, list[str]] = {}
    for part in volumes:
        by_size.setdefault(formula_text(part.formula), []).append(part.name)
    return [f"volume {', '.join(names)} : {size}" for size, names in by_size.items()]


def flow_lines(flows: Sequence[Flow]) -> Iterator[tuple[str, Flow]]:
    """A line for each flow or reaction, with the flow that has its note."""
    for members in by_reaction(flows):
        if (first := flows[members[0]]).reaction is None:
            yield _flow_text(first), first
        else:
            reactants, products, whole = as_reaction([flows[at] for at in members])
            left, right = (" + ".join(starmap(_portion_text, side)) for side in (reactants, products))
            yield _flow_text(whole, f"{left} -> {right}".strip()), first


def _portion_text(state: str, count: Expr) -> str:
    if count == Number(1):
        return state
    is_plain = isinstance(count, Number) and not re.fullmatch(r"(hour|day|week|month|year)s?", state)
    return f"{formula_text(count)} {state}" if is_plain else formula_text(count * Name(state))


def _flow_text(flow: Flow, arrow: str = "") -> str:
    length = flow.rate if flow.shape is None else Call("erlang", (flow.shape, flow.rate))
    rate = "per capita " * flow.per_capita + "after " * flow.is_sojourn + formula_text(length)
    return f"{arrow or flow.arrow} : {rate}" + (f" as {flow.name}" if flow.name else "")


def event_text(event: Event) -> str:
    first = "" if event.first is None else f" from {_optional(event.first)}"
    action = _flow_text(event.action) if isinstance(event.action, Flow) else _definition("set", event.action)
    return f"{event.kind} {_optional(event.trigger)}{first}: {action}"


def observation_text(observation: Observation) -> str:
    args = ", ".join(map(formula_text, observation.args))
    line = f"{formula_text(observation.measured)} ~ {observation.distribution}({args})"
    return ", ".join([line, *settings_text(observation.reading)])


def data_text(model: Model) -> str:
    """What follows the word `data`, if anything."""
    file = [f'"{model.data}"'] * bool(model.data)
    rows = " ".join([*file, *(f'where "{key}={value}"' for key, value in model.where)])
    return ", ".join(filter(None, [rows, *settings_text(model.reading)]))


def prior_text(prior: Prior) -> str:
    return f"{prior.name} ~ {formula_text(Call(prior.distribution, prior.args))}"


def _optional(formula: Expr | datetime.date | None) -> str | None:
    if isinstance(formula, datetime.date):
        return formula.isoformat()
    return None if formula is None else formula_text(formula)


def _statements(by_word: Mapping[str, str | None]) -> list[str]:
    return [f"{word} {value}" for word, value in by_word.items() if value]


def _definition(word: str, part: Definition) -> str:
    line = f"{word} {part.name} = {formula_text(part.formula)}"
    bounds = part.bounds if isinstance(part, Parameter) else None
    return f"{line} in [{', '.join(map(formula_text, bounds))}]" if bounds else line


def _definitions(word: str, parts: Sequence[Definition]) -> list[str]:
    return [_noted(_definition(word, part), part) for part in parts]


def _noted(line: str, part: Part) -> str:
    return f"{line}  # {' '.join(part.note.split())}" if part.note else line
