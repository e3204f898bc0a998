"""A model as text in the language."""

import datetime
import textwrap

from endemia.model.definition import Model
from endemia.model.expression import Expr
from endemia.model.parts import Definition, Flow, Observation, Parameter, Part
from endemia.model.printing import formula_text


def to_text(model: Model) -> str:
    """Text that `parse` reads as the same model. Equations are written as the flows they were paired into."""
    start = model.start.isoformat() if isinstance(model.start, datetime.date) else _optional(model.start)
    heading = {
        "model": " ".join(model.title.replace("#", "").split()),
        "time": model.time_unit,
        "start": start,
        "population": _optional(model.population),
    }
    choices = {
        "infected": ", ".join(model.infected),
        "new infections": ", ".join(model.new_infections),
        "data": model.data and f'"{model.data}"',
        "estimate": ", ".join(model.estimate),
    }
    blocks = [
        [f"# {line}" for line in textwrap.wrap(model.description, 86)] + _statements(heading),
        [_noted(_parameter(part), part) for part in model.parameters],
        [_noted(_definition("state", part), part) for part in model.states]
        + [_noted(_definition("let", part), part) for part in model.lets],
        [_noted(flow_text(flow), flow) for flow in model.flows],
        [_noted(f"observe {observation_text(part)}", part) for part in model.observations] + _statements(choices),
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def flow_text(flow: Flow) -> str:
    rate = "per capita " * flow.per_capita + formula_text(flow.rate)
    return f"{flow.arrow} : {rate}" + (f" as {flow.name}" if flow.name else "")


def observation_text(observation: Observation) -> str:
    args = ", ".join(map(formula_text, observation.args))
    return f"{formula_text(observation.measured)} ~ {observation.distribution}({args})"


def _optional(formula: Expr | None) -> str | None:
    return None if formula is None else formula_text(formula)


def _statements(by_word: dict[str, str | None]) -> list[str]:
    return [f"{word} {value}" for word, value in by_word.items() if value]


def _definition(word: str, part: Definition) -> str:
    return f"{word} {part.name} = {formula_text(part.formula)}"


def _parameter(part: Parameter) -> str:
    bounds = f" in [{', '.join(map(formula_text, part.bounds))}]" if part.bounds else ""
    return _definition("param", part) + bounds


def _noted(line: str, part: Part) -> str:
    return f"{line}  # {' '.join(part.note.split())}" if part.note else line
