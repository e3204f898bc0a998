"""As much of a model as a person can read: with groups it may have thousands of values."""

from dataclasses import dataclass

from endemia.errors import InputError
from endemia.language.writer import event_text
from endemia.model.definition import Model
from endemia.model.parts import Definition
from endemia.prose import listed, number
from endemia.report import formulas
from endemia.report.typesetting import Typeset, equation, numeral, rate_of, row, sign, symbol

_LONGEST = 1500  # characters of LaTeX in one equation


@dataclass(frozen=True)
class Value:
    symbol: Typeset
    value: Typeset  # with its formula, if it has one
    note: str


@dataclass(frozen=True)
class Excerpt:
    equations: list[Typeset]
    stays: list[Typeset]
    events: list[str]
    values: dict[str, list[Value]]  # under their headings
    remarks: list[str]


def excerpt(model: Model, most: int) -> Excerpt:
    """At most that many of each kind of part. The remarks say what is left out."""
    if getattr(model, "continuum", None) is not None:
        message = "the equations of a model with continuous age or diffusion cannot be typeset"
        raise InputError("E022", message, "Use its text, which endemia.to_text gives.")
    every = formulas.equations(model)
    equations = [line for line in every if len(line.latex) <= _LONGEST][:most]
    stays, values = [flow for flow in model.flows if flow.is_stay], model.values
    parts: dict[str, list[Definition]] = {
        # Single values first, or the elements of one matrix would crowd them out.
        "Parameter": sorted(model.parameters, key=lambda part: part.name.count(",") + ("[" in part.name)),
        "Starting value": list(model.states),
    }
    counts = {
        "equations": (len(equations), len(every)),
        "stays": (most, len(stays)),
        "events": (most, len(model.events)),
        "parameters": (most, len(model.parameters)),
        "starting values": (most, len(model.states)),
    }
    cut = [f"{shown:,} of {count:,} {kind}" for kind, (shown, count) in counts.items() if shown < count]
    remarks = [f"Time is in {model.time_unit}."] if model.time_unit else []
    remarks += ["Here, leaving(X) is the rate at which people reach the end of their stay in X."] * bool(stays)
    remarks += [f"Only {listed(cut)} are shown."] * bool(cut)
    return Excerpt(
        equations,
        [
            row(symbol(str(s.source)), sign("→"), symbol(s.target or "outside"), sign(":"), rate_of(s))
            for s in stays[:most]
        ],
        [event_text(event) for event in model.events[:most]],
        {heading: [_value(part, values[part.name]) for part in some[:most]] for heading, some in parts.items() if some},
        remarks,
    )


def _value(part: Definition, value: float) -> Value:
    given, shown = formulas.given_formula(part), numeral(number(value, 6))
    says_more = given is not None and given.latex.replace(" ", "") != shown.latex and len(given.latex) <= _LONGEST / 10
    return Value(symbol(part.name), equation(given, shown) if given and says_more else shown, part.note)
