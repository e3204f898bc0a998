"""The model under each of a PEtab problem's conditions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from endemia.exchange.contents import Symbol
from endemia.exchange.importing import Sbml
from endemia.exchange.roles import RESERVED
from endemia.inference.petab.tables import faulty
from endemia.inference.petab.terms import Term, value_of
from endemia.model.definition import Model
from endemia.model.expression import Expr, Name, as_expr, names_in


@dataclass(frozen=True)
class Condition:
    model: Model
    quantities: dict[str, Expr]  # the ids that measurements need from a run, in the model's own names
    parameters: tuple[str, ...]  # those of the parameter table on which the run depends


def condition_of(
    sbml: Sbml, name: str, row: "pd.Series[str]", values: Mapping[str, float], terms: Sequence[Term]
) -> Condition:
    """The changes are made before the model is converted, so that every initial assignment follows them."""
    symbols = dict(sbml.contents.symbols)
    changes = {
        str(column): value_of(cell, {*values, *symbols}, f"the condition '{name}'")
        for column, cell in row.dropna().items()
        if column != "conditionName"
    }
    for column in changes:
        if column in values:
            raise faulty(f"'{column}' is in both the parameter table and the condition table", "Keep it in one.")
    needed = {used.name for formula in changes.values() for used in names_in(formula)}
    changes |= {own: as_expr(value) for own, value in values.items() if own in symbols or own in needed}
    observed = {used for term in terms for used in term.names}
    for own, value in changes.items():
        symbol = symbols.get(own, Symbol("parameter", None))
        if symbol.rule is not None or own in RESERVED:
            raise faulty(f"a table gives a value to '{own}', which is a reserved word or has an assignment rule")
        symbols[own] = replace(symbol, start=value)
    for own in sorted(observed & set(row.index) - symbols.keys()):
        raise faulty(f"the condition '{name}' gives no value to '{own}', which an observable uses")
    wanted = sorted(observed & symbols.keys())
    changed = replace(sbml, contents=replace(sbml.contents, symbols=symbols), kept={*wanted, *changes})
    roles = changed.roles()
    model = changed.model(roles)
    quantities = {own: roles.now(Name(own)) for own in wanted if own not in values or roles.inputs([Name(own)])}
    formulas = [*model.formulas, *(part.formula for part in (*model.parameters, *model.states)), *quantities.values()]
    formulas += [event.first for event in model.events if isinstance(event.first, Expr)]
    used = {used.name for formula in formulas for used in names_in(formula)} | set(model.state_names)
    return Condition(model, quantities, tuple(own for own in values if own in used))
