"""Calls that name a table, such as people("census.csv", "year=2020"), and the values for each stratum that they read.

Their arguments stand for a reader's flags. Each reader is imported when it is called, since most models need none and
together they would add a tenth to the time of a first run.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from endemia.diagnostics import Diagnostic
from endemia.errors import Flag, Hint, InputError, errors_placed, flags_spelt
from endemia.io.tables.cells import folded
from endemia.ir.expression import Call, Expr, Number, Quantity, Text
from endemia.model.strata import Group, Stratum
from endemia.prose import some_of
from endemia.results import Array

READERS = {
    "file": 'param C[g, g] = file("contacts.csv", "population.csv"), or param risk[g] = file("risks.csv", "risk")',
    "people": 'param N[age] = people("census.csv", "population", "country=UK")',
    "mortality": 'param mu[age] = mortality("life-table.csv", "females", "year=2019")',
}


class Arguments(NamedTuple):
    names: list[str]  # the file, then any other file and column
    reading: dict[str, Any]  # the reader's keywords


def arguments_of(call: Call) -> Arguments | None:
    """None unless all are quoted, and each choice has a value."""
    texts = [arg.text for arg in call.args if isinstance(arg, Text)]
    where = {key.strip(): value.strip() for key, sign, value in (text.partition("=") for text in texts[1:]) if sign}
    if not texts or len(texts) < len(call.args) or not all(where.values()):
        return None
    keywords = ["sheet", "decimal", "encoding"] + ["measure"] * (call.head in ("mortality", "life_table"))
    reading = {name: where.pop(name, None) for name in keywords}
    return Arguments([texts[0], *(text for text in texts[1:] if "=" not in text)], {**reading, "where": where})


@contextmanager
def errors_at(call: Call, example: str) -> Iterator[None]:
    """A reader's error, at the call and in its terms."""
    with errors_placed(call.span), flags_spelt(_as_argument, f"Write it like: {example}"):
        yield


def _as_argument(flag: Flag) -> str | None:
    if flag.value is not None and flag.name in ("where", "column"):
        return f'"{flag.value}"'
    if flag.name in ("time", "time-unit", "dates", "weeks", "season-start", "sheet", "decimal", "measure"):
        return f'"{flag.name}={flag.value or "..."}"'
    return None


def with_arguments(warning: Diagnostic, subject: str) -> Diagnostic:
    """A reader's warning, about one call and in its terms."""
    parts = warning.remedy.parts if isinstance(warning.remedy, Hint) else ()
    remedy = "".join((_as_argument(part) or "") if isinstance(part, Flag) else part for part in parts)
    return Diagnostic(warning.code, f"{subject}: {warning.finding} {remedy}".strip())


def without_flags(warning: Diagnostic) -> Diagnostic:
    return Diagnostic(warning.code, warning.finding)


class StrataTables:
    """Matrices, columns, head counts and death rates, each read once for all its strata."""

    def __init__(self, path_of: Callable[[str], Path], warnings: list[Diagnostic]) -> None:
        self._path_of, self._warnings = path_of, warnings
        self._read: dict[tuple[object, ...], Array] = {}

    def value(self, call: Call, stratum: Stratum) -> Expr:
        groups = [group for group, _ in stratum.path]
        key = (id(call), *(group.name for group in groups))
        if key not in self._read:
            with errors_at(call, READERS[call.head]):
                self._read[key] = self._values(call, groups)
        found = Number(float(self._read[key][tuple(at for _, at in stratum.path)]), span=call.span)
        return found / Quantity("years", (Number(1),), span=call.span) if call.head == "mortality" else found

    def _values(self, call: Call, groups: Sequence[Group]) -> Array:
        given = arguments_of(call)
        is_square = call.head == "file" and len(groups) == 2 and groups[0] == groups[1]
        if given is None or len(given.names) > 2 + is_square or (len(groups) != 1 and not is_square):
            raise InputError("E222", f"{call.head}() cannot be used like this", f"Write: {READERS[call.head]}")
        path, (second, third) = self._path_of(given.names[0]), [*given.names[1:], None, None][:2]
        if is_square:
            return self._matrix(path, groups[0], self._path_of(second) if second else None, third, given)
        if call.head == "mortality":
            return self._death_rates(path, groups[0], second, given)
        return self._column(path, groups[0], second, given, call.head == "people")

    def _matrix(self, path: Path, group: Group, people: Path | None, column: str | None, given: Arguments) -> Array:
        from endemia.io.contact_matrices import contacts

        found = contacts(path, people, column=column, **given.reading)
        if found.edges and group.edges and not _same_bands(found.edges, group.edges):
            if found.populations is None:
                message = f"{found.name} has other bands than '{group.name}', and regrouping needs the populations"
                raise InputError("E314", message, f'Name them too: file("{path.name}", "population.csv")')
            found = found.regrouped(group.edges)
        self._warnings += map(without_flags, found.warnings)
        order = _order(group, found.labels, found.edges, found.name)
        return found.matrix[np.ix_(order, order)]

    def _death_rates(self, path: Path, group: Group, column: str | None, given: Arguments) -> Array:
        """Deaths over the years lived in each band, in the life table's own population."""
        from endemia.io.life_tables import life_table

        table = life_table(path, column, **given.reading)
        edges = np.array(group.ages(None))
        self._warnings += table.warnings
        alive = np.where(np.isfinite(edges), table.survival(np.minimum(edges, 1000)), 0)
        lived = table.shares(edges) * table.life_expectancy
        if not lived.all():
            message = f"nobody in {path.name} lives to the band {group.labels[int(lived.argmin())]}"
            raise InputError("E313", message, "End the bands earlier.")
        return np.asarray(-np.diff(alive) / lived)

    def _column(self, path: Path, group: Group, column: str | None, given: Arguments, are_people: bool) -> Array:
        from endemia.io.populations import read_populations

        found = read_populations(path, column, are_people=are_people, **given.reading)
        self._warnings += found.warnings
        if found.edges and group.edges and not _same_bands(found.edges, group.edges):
            if not are_people:
                hint = "Head counts can be regrouped: read them with people(). Other values need the model's own bands."
                raise InputError("E313", f"{path.name} has other bands than '{group.name}'", hint)
            found = found.regrouped(group.edges)
        return np.array(found.numbers)[_order(group, found.labels, found.edges, path.name)]


def _same_bands(first: Sequence[float], second: Sequence[float]) -> bool:
    """An open last band matches a closed one."""
    ends_alike = math.inf in (first[-1], second[-1]) or math.isclose(first[-1], second[-1])
    return len(first) == len(second) and np.allclose(first[:-1], second[:-1]) and ends_alike


def _order(group: Group, labels: Sequence[str], edges: Sequence[float] | None, file: str) -> list[int]:
    """The row of the file for each member."""
    rows = {folded(label): at for at, label in enumerate(labels)}
    if len(labels) == len(group.labels):
        if all(folded(label) in rows for label in group.labels):
            return [rows[folded(label)] for label in group.labels]
        if (edges and group.edges) or list(labels) == [str(at + 1) for at in range(len(labels))]:
            return list(range(len(labels)))
    message = f"{file} is for {some_of(labels)}, but '{group.name}' has {some_of(group.labels)}"
    raise InputError("E314", message, "Give the file and the group the same labels.")
