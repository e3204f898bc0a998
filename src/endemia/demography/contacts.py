"""Who meets whom: contact matrices from files, checked, regrouped and balanced."""

import csv
import io
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from endemia.demography import matching, mixing, sheets
from endemia.demography.bands import Populations, checked_edges, read_populations
from endemia.demography.labels import band_labels
from endemia.demography.mixing import balanced, reciprocity_warnings, regrouped
from endemia.demography.squares import Square, read_square
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.io.tables.hints import Flag, Hint
from endemia.io.tables.selecting import GivenWhere, where_of
from endemia.io.tables.table import Choices
from endemia.io.tables.writing import as_text
from endemia.prose import number, percent, wrapped
from endemia.results import Array, Result, fields_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

__all__ = ["Contacts", "balanced", "contacts", "read_contacts", "reciprocity_warnings", "regrouped"]

_MOST_PRINTED = 10  # groups


@dataclass(frozen=True, repr=False, eq=False)
class Contacts(Result):
    """Row i of `matrix` holds the contacts that one person of group i has with each group."""

    name: str
    labels: tuple[str, ...]
    edges: tuple[float, ...] | None
    matrix: Array
    populations: Array | None
    notes: tuple[str, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()
    census: Populations | None = None  # in its own bands, which may be finer

    def __post_init__(self) -> None:
        self.matrix.setflags(write=False)

    @property
    def dominant_eigenvalue(self) -> float:
        return mixing.dominant_eigenvalue(self.matrix)

    @property
    def reciprocity_gap(self) -> float | None:
        return None if self.populations is None else mixing.reciprocity_gap(self.matrix, self.populations)

    def _people(self, task: str) -> Array:
        if self.populations is None:
            raise InputError(
                "E314", f"{task} needs the size of each group", Hint("Give them with ", Flag("population", "FILE"), ".")
            )
        return self.populations

    def _faults(self) -> list[Diagnostic]:
        return [] if self.populations is None else reciprocity_warnings(self.matrix, self.populations, self.name)

    def transposed(self) -> "Contacts":
        stale, flipped = self._faults(), replace(self, matrix=self.matrix.T.copy())
        warnings = (*(warning for warning in self.warnings if warning not in stale), *flipped._faults())
        return replace(flipped, notes=(*self.notes, "Rows and columns were swapped."), warnings=warnings)

    def balanced(self) -> "Contacts":
        """Reciprocal. Warnings stay, as balancing hides a wrong orientation without mending it."""
        matrix = balanced(self.matrix, self._people("balancing"))
        gap = percent(round(self.reciprocity_gap or 0, 6))
        note = f"Balanced: {gap} of the contacts between groups were unmatched before."
        return replace(self, matrix=matrix, notes=(*self.notes, note))

    def regrouped(self, edges: Iterable[float]) -> "Contacts":
        """In coarser or finer age bands, weighted by population."""
        if self.edges is None:
            hint = Hint("Give the age at which each starts, as in: ", Flag("ages"), " 0,5,15")
            raise InputError("E313", f"the groups {sheets.some_of(self.labels)} are not age bands", hint)
        new, people = checked_edges(edges), self.census or self._people("regrouping")
        both = mixing.overlaps(self.edges, new, people)
        notes, warnings = [f"Regrouped from {len(self.labels)} bands to {len(new) - 1}, by population."], []
        if any(edge not in self.edges for edge in new[:-1]):
            notes.append("The parts of a band that is split all have its contact rates.")
        if new[-1] > self.edges[-1] or self.edges[-2] < new[-1] < self.edges[-1]:
            notes.append("The last band stands for all older ages.")
        if both[-1].any():
            message = f"Contacts with people outside the ages {new[0]:g} to {new[-1]:g} are left out."
            warnings.append(Diagnostic(Code.CONTACTS_LEFT_OUT, message))
        return Contacts(
            self.name,
            band_labels(new),
            new,
            regrouped(self.matrix, self.edges, new, people),
            both[:-1].sum(axis=1),
            (*self.notes, *notes),
            (*self.warnings, *warnings),
            None if both[-1].any() else self.census,
        )

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.matrix.copy(), pd.Index(self.labels, name="participant"), list(self.labels))

    def to_csv(self) -> str:
        """As `read_contacts` reads it back, with the populations in a last column."""
        labels = [as_text(label) for label in self.labels]
        beside = [] if self.populations is None else [self.populations]
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        writer.writerow(["participant", *labels, *["population"] * len(beside)])
        for label, row in zip(labels, np.column_stack([self.matrix, *beside]).tolist(), strict=True):
            writer.writerow([label, *(str(value).removesuffix(".0") for value in row)])
        return text.getvalue()

    def to_dict(self) -> dict[str, Any]:
        return fields_of(self, "labels edges matrix populations dominant_eigenvalue reciprocity_gap notes warnings")

    def summary(self) -> str:
        gap, few = self.reciprocity_gap, len(self.labels) <= _MOST_PRINTED
        width = max(8, *map(len, self.labels)) + 2
        lines = [
            f"Contacts among {len(self.labels)} groups, from {self.name}",
            f"  The dominant eigenvalue is {number(self.dominant_eigenvalue)}.",
            "  Without populations, its orientation and reciprocity cannot be checked."
            if gap is None
            else f"  {percent(round(gap, 6))} of the contacts between groups are not matched by the other side.",
            "  Each row holds the contacts of one person:",
            "  " + "".join(f"{name:>{width}}" for name in ("", *self.labels * few, "In all")),
        ]
        for label, row in zip(self.labels, self.matrix, strict=True):
            values = [*(row if few else ()), row.sum()]
            lines.append(f"  {label:<{width}}" + "".join(f"{number(value, 3):>{width}}" for value in values))
        return "\n".join([*lines, *["Notes"] * bool(self.notes), *(wrapped(note, "  ") for note in self.notes)])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots.age_and_space import contact_map

        return contact_map(ax, self.labels, self.matrix)


def read_contacts(
    source: Any,
    populations: Any = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    column: str | None = None,
    where: GivenWhere | None = None,
    ages: Iterable[float] | None = None,
    convention: str | None = None,
    transpose: bool = False,
    encoding: str | None = None,
) -> Contacts:
    """From a file, a frame or an array. `ages` are the edges of its bands, if its labels do not give them.

    `populations` are numbers in the order of its rows or by label, Populations, or a table in which `column` and
    `where` choose. `convention` says what the entries are: per-person, per-pair or total; `transpose` swaps
    its rows and columns. `sheet` is the matrix's. `decimal` is the decimal mark, and `encoding` the code page of any
    file that is not in Unicode.
    """
    read = (
        read_square(source, Choices(sheet, decimal, encoding=encoding))
        if _is_table(source)
        else Square("the matrix", None, mixing.square(source))
    )
    if populations is not None and not _is_table(populations) and not isinstance(populations, Populations):
        read, populations = matching.with_sizes(read, populations), None
    read, edges = matching.labelled(replace(read, matrix=read.matrix.T) if transpose else read, ages)
    notes = [*read.notes, *["Rows and columns were swapped."] * transpose]
    if _is_table(populations):
        populations = read_populations(populations, column, where_of(where), decimal=decimal, encoding=encoding)
    elif column or where:
        raise InputError(
            "E013",
            "a column and rows can be chosen only among populations",
            Hint("Add ", Flag("population", "FILE"), "."),
        )
    labels, census = read.labels or (), None
    doubts = populations.warnings if isinstance(populations, Populations) else ()
    if isinstance(populations, Populations):
        census = populations if edges and populations.edges else None
        populations, said = matching.people_in(labels, edges, populations)
        notes += said
    else:
        populations = read.populations
    people = None if populations is None else mixing.sizes(populations, len(labels))
    matrix, warnings = matching.per_person(read, people, convention)
    if people is not None:
        warnings += reciprocity_warnings(matrix, people, read.name)
    if math.isclose(mixing.dominant_eigenvalue(matrix), 1, rel_tol=1e-4):
        notes.append("It is scaled to a dominant eigenvalue of 1, so its entries are relative, not contacts a day.")
    return Contacts(read.name, labels, edges, matrix, people, tuple(notes), (*doubts, *warnings), census)


def _is_table(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(source, "itertuples")


def contacts(
    source: Any, populations: Any = None, *, edges: Iterable[float] | None = None, balance: bool = False, **reading: Any
) -> Contacts:
    """A contact matrix, checked; regrouped to `edges` and balanced if asked. The rest is as for `read_contacts`."""
    found = read_contacts(source, populations, **reading)
    found = found if edges is None else found.regrouped(edges)
    return found.balanced() if balance else found
