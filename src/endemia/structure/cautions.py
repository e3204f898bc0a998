"""Warnings about a valid model that is probably not what its author meant: values, events and contact reciprocity."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.ir.expression import Expr, Name, Operation, Summed, product_of, walk
from endemia.ir.graph import Node
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.initial_conditions import time_value
from endemia.model.sojourn_times import restart_cautions
from endemia.model.strata import Range, Stratum, binder, element_names, split_name
from endemia.model.strata_expansion import StrataExpansion
from endemia.model.system import system_of
from endemia.prose import number

_MOST = 8


@per_model
def cautions(model: Model) -> tuple[Diagnostic, ...]:
    return cautions_apart_from(model, ())


def cautions_apart_from(model: Model, varied: Collection[str]) -> tuple[Diagnostic, ...]:
    """Without those about the values of the `varied` names, which a sweep replaces."""
    system = system_of(model)
    found = [*_reciprocity_cautions(model), *restart_cautions(model)]
    for name, value in zip(model.parameter_names, system.parameter_values, strict=True):
        low, high = system.bounds(name)
        if not low <= value <= high and name not in varied:
            message = f"{name} = {number(value)} is outside its declared range, {number(low)} to {number(high)}."
            found.append(Diagnostic(Code.OUTSIDE_RANGE, message))
    for name, value in zip(model.state_names, system.start_state, strict=True):
        if value < 0 and name not in varied:
            found.append(Diagnostic(Code.NEGATIVE_START, f"{name} starts at {number(value)}, below zero."))
    for event in model.events:
        if event.kind == "at" and time_value(system, event.trigger) < system.start_time:
            message = f"The event '{event.label}' is before the start, so it never acts."
            found.append(Diagnostic(Code.EVENT_BEFORE_START, message))
        if event.kind == "when" and isinstance(event.trigger, Expr) and system.value_of(event.trigger):
            holds = f"The condition of '{event.label}' already holds at the start"
            found.append(
                Diagnostic(Code.CONDITION_HOLDS_AT_START, f"{holds}, so it acts only when it next becomes true.")
            )
    if len(found) > _MOST:
        found[_MOST:] = [Diagnostic(Code.MORE_CAUTIONS, f"There are {len(found) - _MOST} more such faults.")]
    return (*found, *series_cautions(model))


def series_cautions(model: Model) -> tuple[Diagnostic, ...]:
    return tuple(dict.fromkeys(warning for series in model.series for warning in series.warnings))


def _reciprocity_cautions(model: Model) -> list[Diagnostic]:
    """Whether each contact matrix is the right way round.

    One is known by its use: in a sum over j, C[i, j] is multiplied by something that is divided by the size of group j.
    """
    if (stratification := model.stratification) is None:
        return []
    from endemia.demography.contacts import reciprocity_warnings

    written, system, found = stratification.written, system_of(model), list(stratification.warnings)
    formulas = [*written.formulas, *(part.formula for part in (*written.updates, *stratification.equations))]
    for whole in (part for formula in formulas for part in walk(formula) if isinstance(part, Summed)):
        for name, is_turned, sizes in _matrices(model, whole):
            entries = [system.start_values[element] for element in element_names(name, stratification.axes[name])]
            matrix, people = np.reshape(entries, (len(sizes), -1)), system.at(sizes, system.start_state)
            # Equal sizes say nothing: the states may be shares of each group.
            if (matrix >= 0).all() and (people >= 0).all() and people.any() and not np.allclose(people, people[0]):
                found += reciprocity_warnings(matrix.T if is_turned else matrix, people, f"{name}, as it is used,")
    return list(dict.fromkeys(found))


def _matrices(model: Model, whole: Summed) -> Iterator[tuple[str, bool, list[Node]]]:
    """Each one's name, whether the sum runs down its columns, and the size of each group."""
    assert model.stratification is not None
    axes, bound = model.stratification.axes, binder(whole.head)
    if bound is None:
        return
    letter, group = bound[0], model.stratification.groups[bound[1]]
    expansion, system = StrataExpansion(model.stratification.groups, axes, model.path_of), system_of(model)
    lets = model.let_formulas
    above, below = _factors(whole.args[0], {})
    members = list(Stratum().each([Range(group, letter)], None))
    columns: list[list[Expr]] = [[] for _ in members]
    for factor, is_above in (*((one, True) for one in above), *((one, False) for one in below)):
        try:
            elements = [expansion.formula(factor, stratum) for stratum in members]
        except InputError:  # it belongs to the other group
            continue
        for column, element in zip(columns, elements, strict=True):
            if all(part.name in system.scope for part in walk(element) if isinstance(part, Name)):
                column += _factors(element, lets)[1] if is_above else [element]
    sizes = [system.lower(product_of(column)) for column in columns]
    for factor in above:
        base, subscripts = split_name(factor.name) if isinstance(factor, Name) else ("", ())
        if axes.get(base) == (group, group) and element_names(base, axes[base])[0] in model.parameter_names:
            yield base, subscripts[:1] == (letter,), sizes


def _factors(expr: Expr, lets: Mapping[str, Expr]) -> tuple[list[Expr], list[Expr]]:
    """Those above and below the line. A name for a ratio, such as a prevalence, is opened."""
    match expr:
        case Operation("*" | "/" as sign, (left, right)):
            (above, below), others = _factors(left, lets), _factors(right, lets if sign == "*" else {})
            return above + others[sign == "/"], below + others[sign == "*"]
        case Name(name) if name in lets:
            return _factors(lets[name], {})
    return [expr], []
