"""A check that each contact matrix in a model is the right way round.

One is known by its use: in a sum over j, C[i, j] is multiplied by something that is divided by the size of group j.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from endemia.diagnostics import Diagnostic
from endemia.errors import InputError
from endemia.ir.expression import Expr, Name, Operation, Summed, product_of, walk
from endemia.ir.graph import Node
from endemia.model.definition import Model
from endemia.model.statements import Definition
from endemia.model.strata import Place, Range, binder, element_names, split_name
from endemia.model.strata_expansion import Expansion
from endemia.model.system import system_of


def reciprocity_cautions(model: Model) -> list[Diagnostic]:
    if (grouping := model.grouping) is None:
        return []
    from endemia.demography.contacts import reciprocity_warnings

    written, system, found = grouping.written, system_of(model), list(grouping.warnings)
    formulas = [*written.formulas, *(part.formula for part in (*written.updates, *grouping.equations))]
    for whole in (part for formula in formulas for part in walk(formula) if isinstance(part, Summed)):
        for name, is_turned, sizes in _matrices(model, whole):
            entries = [system.start_values[element] for element in element_names(name, grouping.axes[name])]
            matrix, people = np.reshape(entries, (len(sizes), -1)), system.at(sizes, system.start_state)
            # Equal sizes say nothing: the states may be shares of each group.
            if (matrix >= 0).all() and (people >= 0).all() and people.any() and not np.allclose(people, people[0]):
                found += reciprocity_warnings(matrix.T if is_turned else matrix, people, f"{name}, as it is used,")
    return list(dict.fromkeys(found))


def _matrices(model: Model, whole: Summed) -> Iterator[tuple[str, bool, list[Node]]]:
    """Each one's name, whether the sum runs down its columns, and the size of each group."""
    assert model.grouping is not None
    axes, bound = model.grouping.axes, binder(whole.head)
    if bound is None:
        return
    letter, group = bound[0], model.grouping.groups[bound[1]]
    expansion, system = Expansion(model.grouping.groups, axes, model.path_of), system_of(model)
    lets = {let.name: let for let in model.lets}
    above, below = _factors(whole.args[0], {})
    members = list(Place().each([Range(group, letter)], None))
    columns: list[list[Expr]] = [[] for _ in members]
    for factor, is_above in (*((one, True) for one in above), *((one, False) for one in below)):
        try:
            elements = [expansion.formula(factor, place) for place in members]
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


def _factors(expr: Expr, lets: Mapping[str, Definition]) -> tuple[list[Expr], list[Expr]]:
    """Those above and below the line. A name for a ratio, such as a prevalence, is opened."""
    match expr:
        case Operation("*" | "/" as sign, (left, right)):
            (above, below), others = _factors(left, lets), _factors(right, lets if sign == "*" else {})
            return above + others[sign == "/"], below + others[sign == "*"]
        case Name(name) if name in lets:
            return _factors(lets[name].formula, {})
    return [expr], []
