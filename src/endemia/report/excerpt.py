"""As much of a model as a person can read: with groups it may have thousands of values."""

from collections.abc import Sequence
from dataclasses import dataclass

from endemia.errors import InputError
from endemia.language.writer import event_text
from endemia.model.definition import Model
from endemia.model.statements import Definition
from endemia.model.strata import by_base
from endemia.model.strata_summary import as_written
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
    is_whole: bool


def some_of(names: Sequence[str], most: int) -> list[str]:
    """All if they fit. If not, single values and then the first elements of each name: no matrix crowds them out."""
    if len(names) <= most:
        return list(names)
    rank = {name: at for elements in by_base(names).values() for at, name in enumerate(elements)}
    chosen = set(sorted(names, key=lambda name: ("[" in name, rank[name]))[:most])
    return sorted((name for name in names if name in chosen), key=lambda name: "[" in name)


def excerpt(model: Model, most: int) -> Excerpt:
    """At most that many of each kind of part. The remarks say what is left out."""
    if model.continuum is not None:
        message = "the equations of a model with continuous age or diffusion cannot be typeset"
        raise InputError("E022", message, "Use its text, which endemia.to_text gives.")
    every = formulas.equations(model)
    equations = [line for line in every if len(line.latex) <= _LONGEST][:most]
    written, values = as_written(model)[0], model.values
    # With groups, the flows themselves are shown in place of equations.
    stays = [] if written.grouping else [flow for flow in model.flows if flow.is_sojourn]
    shown = {name: written.declared.get(name, part) for name, part in model.declared.items()}
    parts = {
        heading: [_value(shown[name], values[name]) for name in some_of(names, most)]
        for heading, names in (("Parameter", model.parameter_names), ("Starting value", model.state_names))
        if names
    }
    counts = {
        "equations": (len(equations), len(every)),
        "stays": (most, len(stays)),
        "events": (most, len(written.events)),
        "parameters": (most, len(model.parameters)),
        "starting values": (most, len(model.states)),
    }
    cut = [f"{kept:,} of {count:,} {kind}" for kind, (kept, count) in counts.items() if kept < count]
    remarks = [f"Time is in {model.time_unit}."] if model.time_unit else []
    remarks += [f"The group {name} is {listed(labels)}." for name, labels in model.groups.items()]
    remarks += ["Here, leaving(X) is the rate at which people reach the end of their stay in X."] * bool(stays)
    remarks += [f"Only {listed(cut)} are shown."] * bool(cut)
    return Excerpt(
        equations,
        [
            row(symbol(str(s.source)), sign("→"), symbol(s.target or "outside"), sign(":"), rate_of(s))
            for s in stays[:most]
        ],
        [event_text(event) for event in written.events[:most]],
        parts,
        remarks,
        not cut,
    )


def _value(part: Definition, value: float) -> Value:
    given, shown = formulas.given_formula(part), numeral(number(value, 6))
    says_more = given is not None and given.latex.replace(" ", "") != shown.latex and len(given.latex) <= _LONGEST / 10
    return Value(symbol(part.name), equation(given, shown) if given and says_more else shown, part.note)
