"""What a square of numbers means: its groups, their populations, and its convention."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from endemia.demography import mixing, sheets
from endemia.demography.bands import Populations, band_edges, checked_edges
from endemia.demography.labels import age_bounds, band_labels
from endemia.demography.squares import Square
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.io.tables.hints import Flag, Hint
from endemia.io.tables.table import folded
from endemia.prose import listed
from endemia.results import Array

CONVENTIONS = ("per-person", "per-pair", "total")
_FEWEST_YEARS = 50  # fewer groups numbered 0, 1, 2 ... are not single years of age
_FEWEST_CONTACTS = 0.01  # a person; a symmetric matrix with less is per pair


def labelled(read: Square, ages: Iterable[float] | None) -> tuple[Square, tuple[float, ...] | None]:
    """With labels, in order of age if they are ages; and the edges of its bands."""
    count = len(read.matrix)
    if ages is not None:
        edges = tuple(ages)
        edges = checked_edges((*edges, math.inf) if len(edges) == count and math.inf not in edges else edges)
        if len(edges) != count + 1:
            raise InputError("E313", f"{read.name} has {count} groups", f"Give {count} ages: where each band starts.")
        return replace(read, labels=band_labels(edges)), edges
    if read.labels is None:
        note = f"It has no labels, so the groups are numbered from 1 to {count}."
        return replace(read, labels=tuple(str(at + 1) for at in range(count)), notes=(*read.notes, note)), None
    if (bounds := age_bounds(read.labels)) is None:
        return read, None
    order = sorted(range(count), key=bounds.__getitem__)
    labels = tuple(read.labels[at] for at in order)
    found = band_edges(labels)
    is_numbering = found and (found[0] > 0 or (found[-2] == count - 1 and count < _FEWEST_YEARS))
    if found is None or (is_numbering and all(map(sheets.is_number, labels))):
        note = "Its labels do not mark out age bands with no gaps, so are taken as names."
        return replace(read, notes=(*read.notes, note)), None
    people = None if read.populations is None else read.populations[order]
    notes = (*read.notes, *["The bands were put in order of age."] * (labels != read.labels))
    return replace(
        read, labels=labels, matrix=read.matrix[np.ix_(order, order)], populations=people, notes=notes
    ), found


def with_sizes(read: Square, sizes: Any) -> Square:
    """By label, from a mapping or a pandas Series that has the labels; otherwise in the order of the rows."""
    if hasattr(sizes, "items") and read.labels:
        by_label = {folded(str(label)): size for label, size in sizes.items()}
        if by_label.keys() == set(map(folded, read.labels)):
            sizes = [by_label[folded(label)] for label in read.labels]
    return replace(read, populations=mixing.sizes(sizes, len(read.matrix)))


def people_in(
    labels: tuple[str, ...], edges: tuple[float, ...] | None, given: Populations
) -> tuple[list[float], list[str]]:
    """The size of each group, and notes on how it was found."""
    if edges and given.edges:
        found = given.regrouped((*edges[:-1], math.inf))
        older = [f"The last band, {labels[-1]}, counts everyone older too."] * (given.edges[-1] > edges[-1])
        return list(found.numbers), [*found.notes, *older]
    by_label = dict(zip(map(folded, given.labels), given.numbers, strict=True))
    if all(folded(label) in by_label for label in labels):
        return [by_label[folded(label)] for label in labels], list(given.notes)
    if all(map(sheets.is_number, labels)) and len(labels) == len(given.numbers):
        return list(given.numbers), [*given.notes, f"The groups are taken to be {sheets.some_of(given.labels)}."]
    message = f"the matrix is for {sheets.some_of(labels)}, but the populations for {sheets.some_of(given.labels)}"
    raise InputError(
        "E314", message, Hint("Label both alike, or give the age at which each band starts with ", Flag("ages"), ".")
    )


def per_person(read: Square, people: Array | None, convention: str | None) -> tuple[Array, list[Diagnostic]]:
    """The matrix as contacts of one person, and warnings."""
    matrix, warnings = read.matrix.copy(), list(read.warnings)
    if convention not in (None, *CONVENTIONS):
        raise InputError("E013", f"cannot use --convention {convention}", f"Choose {listed(CONVENTIONS, 'or')}.")
    if not matrix.any():
        raise InputError("E314", f"{read.name} has no contacts", "Every entry is 0.")
    is_symmetric = np.allclose(matrix, matrix.T, rtol=1e-4, atol=0)
    if convention is None and is_symmetric and matrix.sum(axis=1).max() < _FEWEST_CONTACTS:
        convention = "per-pair"
        warnings.append(
            Diagnostic(
                Code.CONTACTS_PER_PAIR,
                f"{read.name} is symmetric with tiny entries, so it is taken to be per pair of people: each column was "
                "multiplied by its population.",
                "To use it as it stands, give --convention per-person.",
            )
        )
    if convention in (None, "per-person"):
        return matrix, warnings
    if people is None:
        hint = Hint(
            "Give the size of each group with ",
            Flag("population", "FILE"),
            ", or say ",
            Flag("convention"),
            " per-person.",
        )
        raise InputError("E314", f"{read.name} holds {convention} contacts, not those of one person", hint)
    return matrix * people if convention == "per-pair" else matrix / people[:, None], warnings
