"""The `compare` command."""

from dataclasses import replace
from typing import Annotated, Any

import endemia
from endemia.cli import options, output
from endemia.cli.options import ModelOptions, flag
from endemia.cli.output import PICTURE
from endemia.errors import InputError
from endemia.model.spelling import split_at

_SINCE = "The time or date from which they are; by default the start."


def compare(
    *,
    scenario: Annotated[list[str], flag("'NAME: A=EXPR, B=EXPR'", "Changed values, or a model file. Repeatable.")],
    until: Annotated[str | None, flag("T", "The time up to which cases are counted.")] = None,
    since: Annotated[str | None, flag("T", _SINCE, None, "--from")] = None,
    source: ModelOptions,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Scenarios side by side: R0, prevalence, cases averted, age at infection and period."""
    model = source.load((plot, PICTURE))
    result = endemia.compare(model, _scenarios(scenario, source), until, since=since)
    output.draw(result.plot, plot)
    output.deliver(result, as_json)


def _scenarios(given: list[str], source: ModelOptions) -> dict[str, Any]:
    """By name: each a model, or the values that it changes."""
    found: dict[str, Any] = {}
    for text in given:
        head, *rest = split_at(":", text, 1)
        is_named = head and rest and not rest[0].startswith(("\\", "/"))
        label, body = (head.strip(), rest[0]) if is_named else (text.strip(), text)
        if label in found:
            raise InputError("E013", f"two scenarios are called '{label}'", "Give each its own name, before a colon.")
        if body.strip().lower().endswith((".epi", ".xml", ".sbml")):
            found[label] = replace(source, name=body.strip(), settings=None).load()
        else:
            changes = split_at(r",(?=\s*\w+\s*=(?!=))", body)
            found[label] = options.pairs("--scenario", "'NAME: A=EXPR, B=EXPR'", changes)
    return found
