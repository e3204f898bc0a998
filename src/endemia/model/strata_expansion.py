"""Strata written out as scalars, in formulas. `language/strata_statements.py` does the same for whole statements."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from endemia import limits
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError, Span, require_within
from endemia.ir.expression import Call, Expr, Items, Labelled, Name, Number, Operation, Summed, as_expr, balanced_sum
from endemia.model.strata import Axes, Group, Indexing, Range, Stratum, joined_name
from endemia.model.table_calls import READERS, StrataTables

# Arithmetic on indices is done at once, so that a matrix given by a formula costs no more than one of numbers.
Folded: TypeAlias = Expr | float
_FOLDS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "and": lambda u, v: bool(u and v),
    "or": lambda u, v: bool(u or v),
    "not": operator.not_,
    "neg": operator.neg,
    "abs": abs,
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
    "floor": math.floor,
    "mod": operator.mod,
    "min": min,
    "max": max,
}


class StrataExpansion(Indexing):
    def __init__(self, groups: Mapping[str, Group], axes: Mapping[str, Axes], path_of: Callable[[str], Path]) -> None:
        super().__init__(groups, axes)
        self.warnings: list[Diagnostic] = []
        self._files = StrataTables(path_of, self.warnings)

    def formula(self, expr: Expr, stratum: Stratum | None = None) -> Expr:
        return as_expr(self._visit(expr, stratum or Stratum()))

    def count(self, *names: str | None, span: Span | None = None) -> int:
        """How many elements a line with these names on its left has, at most."""
        return math.prod(len(group.labels) for group, _ in self.joint_ranges(names, span))

    def operations(self, expr: Expr) -> int:
        """How many one element of a formula becomes."""
        ranges: list[Range] = []
        match expr:
            case Items():
                return 1
            case Summed(head):
                ranges = [whole for part in head.split(", ") if (whole := self.range_of(part, expr.span))]
            case Call("sum" | "eigenvalue", (term,)):
                ranges = self.left_open(term)
        return 1 + math.prod(len(group.labels) for group, _ in ranges) * sum(map(self.operations, expr.children))

    def require_affordable(self, lines: Iterable[tuple[int, Expr]]) -> None:
        """Each line is its number of elements and its formula."""
        work = 0
        for count, expr in lines:
            work += count * self.operations(expr)
            hint = "Name inner sums with 'let', or use smaller groups."
            require_within(work, limits.OPERATIONS, "operations with the groups written out", hint, expr.span)

    def _visit(self, expr: Expr, stratum: Stratum) -> Folded:
        match expr:
            case Name():
                return self._name(expr, stratum)
            case Number():
                return expr
            case Operation("<" | "<=" | ">" | ">=", (Name(index), Number(limit))) if index in stratum.indices:
                if limit > len((group := stratum.indices[index][0]).labels):
                    self._warn_if_bands(index, group)
            case Items():
                return self._visit(self._item(expr, stratum), stratum)
            case Summed(head, (term,)):
                ranges = [whole for part in head.split(", ") if (whole := self.range_of(part, expr.span))]
                return self._sum(term, ranges, stratum)
            case Labelled(name, (term,)):
                labels = () if "[" in name else (group.labels[at] for group, at in stratum.path)
                return Labelled(joined_name(name, labels), (self.formula(term, stratum),), span=expr.span)
            case Call():
                return self._call(expr, stratum)
        return self._folded(expr, stratum)

    def _folded(self, expr: Expr, stratum: Stratum) -> Folded:
        args = [self._visit(child, stratum) for child in expr.children]
        if float in map(type, args) and isinstance(expr, Operation | Call) and expr.head in _FOLDS:
            numbers = [arg.value if isinstance(arg, Number) else arg for arg in args]
            try:
                if all(type(number) is float for number in numbers):
                    value = float(_FOLDS[expr.head](*numbers))
                    if math.isfinite(value):
                        return value
            except (ArithmeticError, TypeError, ValueError):
                pass  # left as written, for the usual checks to explain
        return expr.with_children(tuple(map(as_expr, args)))

    def _name(self, name: Name, stratum: Stratum) -> Folded:
        if self.axes.get(name.name) == ():
            return name
        if member := self._member(name, stratum):
            if name.name in self.groups:
                self._warn_if_bands(name.name, member[0])
            return member[0].numbers[member[1]]
        return Name(self.element(name.name, stratum, name.span), span=name.span)

    def _warn_if_bands(self, name: str, group: Group) -> None:
        warning = (
            f"In a formula, '{name}' counts the bands from 1 to {len(group.labels)}, and is not an age in years. For "
            f"that, use midpoint({name}) or a list of values."
        )
        if not group.is_numbered and group.edges and warning not in self.warnings:
            self.warnings.append(Diagnostic(Code.INDEX_IS_NOT_AN_AGE, warning))

    def _member(self, name: Name, stratum: Stratum) -> tuple[Group, int] | None:
        """For an index, a group's name, or a label that only one group has."""
        text = name.name
        if text in stratum.indices:
            return stratum.indices[text]
        if text in self.groups:
            return self.groups[text], self.member(text, self.groups[text], stratum, name.span)[0]
        if text in self.axes or text in ("t", "pi"):
            return None
        owners = [group for group, _ in stratum.path if text in group.positions]
        return (owners[0], owners[0].positions[text]) if len({group.name for group in owners}) == 1 else None

    @staticmethod
    def _item(items: Items, stratum: Stratum) -> Expr:
        found: Expr = items
        for group, position in stratum.path:
            if not isinstance(found, Items) or len(found.args) != len(group.labels):
                given = len(found.args) if isinstance(found, Items) else 1
                message = f"this has {given} value{'s' * (given != 1)} where '{group.name}' has {len(group.labels)}"
                hint = "A list has a value for each member; a matrix is a list of rows, as in [[8, 6], [2, 7]]."
                raise InputError("E222", message, hint, found.span or items.span)
            found = found.args[position]
        if isinstance(found, Items):
            hint = "Put the groups on what is defined, as in: param N[g] = [250, 750]"
            raise InputError("E222", "this list has no group to run over", hint, found.span)
        return found

    def _sum(self, term: Expr, ranges: Sequence[Range], stratum: Stratum) -> Expr:
        terms = [self.formula(term, inner) for inner in replace(stratum, path=()).each(ranges, term.span)]
        return balanced_sum([term for term in terms if term != Number(0)])

    def left_open(self, expr: Expr) -> list[Range]:
        """The groups for which the names in a formula give no subscript."""
        found: list[Range] = []
        if isinstance(expr, Name):
            return [whole for whole in self.ranges(expr.name, expr.span) if not whole.letter]
        is_closed = isinstance(expr, Summed) or (isinstance(expr, Call) and expr.head in ("sum", "eigenvalue"))
        for ranges in () if is_closed else map(self.left_open, expr.children):
            found += [whole for at, whole in enumerate(ranges) if ranges[: at + 1].count(whole) > found.count(whole)]
        return found

    def _call(self, call: Call, stratum: Stratum) -> Folded:
        match call.head, call.args:
            case "sum", (term,):
                ranges = self.left_open(term)
                others = {name: at for name, at in stratum.members.items() if Range(self.groups[name]) not in ranges}
                return self._sum(term, ranges, Stratum(stratum.indices, others))
            case "total", (Call("sum", (Name() as flow,)),):
                return self._visit(Call("sum", (call.with_children((flow,)),)), stratum)
            case "if", (condition, then, otherwise) if type(known := self._visit(condition, stratum)) is float:
                return self._visit(then if known else otherwise, stratum)
            case "size", (Name(name),) if name in self.groups:
                return float(len(self.groups[name].labels))
            case "width" | "midpoint", (Name() as name,) if member := self._member(name, stratum):
                return self._of_band(call, *member)
            case "eigenvalue", (matrix,):
                return self._eigenvalue(call, matrix, stratum)
            case "balanced", (matrix, Name(people)):
                return self._balanced(call, matrix, people, stratum)
            case head, _ if head in READERS:
                return self._files.value(call, stratum)
        return self._folded(call, stratum)

    @staticmethod
    def _of_band(call: Call, group: Group, position: int) -> float:
        low, high = group.ages(call.span)[position : position + 2]
        if math.isinf(high):
            hint = f"Give the last band an end, such as {low:g}-{max(99, low + 9):g}."
            raise InputError("E220", f"the band {group.labels[position]} has no {call.head}", hint, call.span)
        return high - low if call.head == "width" else (low + high) / 2

    def _eigenvalue(self, call: Call, matrix: Expr, stratum: Stratum) -> Expr:
        ranges = self.left_open(matrix)
        if stratum.path or len(ranges) != 2 or ranges[0] != ranges[1]:
            hint = "Give it a line of its own, with a matrix such as C[g, g]: param scale = eigenvalue(C)"
            raise InputError("E221", "eigenvalue() cannot be used like this", hint, call.span)
        return call.with_children(tuple(self.formula(matrix, inner) for inner in Stratum().each(ranges, call.span)))

    def _balanced(self, call: Call, matrix: Expr, people: str, stratum: Stratum) -> Expr:
        """The total of contacts between two groups is the mean of what the two report."""
        if [(group,) for group, _ in stratum.path] != [self.axes.get(people)] * 2:
            hint = 'With N[g] the size of each group, write: param C[g, g] = balanced(file("contacts.csv"), N)'
            raise InputError("E221", "balanced() cannot be used like this", hint, call.span)
        (group, row), (_, column) = stratum.path
        swap = {row: column, column: row}
        indices = {index: (axis, swap[at]) for index, (axis, at) in stratum.indices.items()}
        mirror = Stratum(indices, {group.name: (column, row)}, stratum.path[::-1])
        own, other = (Name(joined_name(people, [group.labels[at]]), span=call.span) for at in (row, column))
        given = self.formula(matrix, stratum)
        return given if row == column else (given + self.formula(matrix, mirror) * other / own) / 2
