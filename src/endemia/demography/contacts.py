"""Contact matrices: reciprocity, balancing and regrouping.

Row i holds the contacts that one person of group i has with each group.
"""

import csv
import io
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from endemia.demography.age_bands import Populations, band_labels, checked_edges, shared_people
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import Flag, Hint, InputError
from endemia.extras import Axes, pd
from endemia.presentation import Topic
from endemia.prose import percent, some_of
from endemia.results import Array, Result, as_text, fields_of

# Surveys of a thousand people leave a gap of 0.1 to 0.2 by chance and by uneven reporting.
_FAR, _NOTICEABLE, _CLEARLY_BETTER = 0.25, 0.02, 0.75


@dataclass(frozen=True, repr=False, eq=False)
class Contacts(Result):
    """A contact matrix. Row i of `matrix` holds the contacts that one person of group i has with each group."""

    topic = Topic.DEMOGRAPHY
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
        return dominant_eigenvalue(self.matrix)

    @property
    def reciprocity_gap(self) -> float | None:
        """The share of contacts between groups that the other side does not report; None without populations."""
        return None if self.populations is None else reciprocity_gap(self.matrix, self.populations)

    def _people(self, task: str) -> Array:
        if self.populations is None:
            hint = Hint("Give them with ", Flag("population", "FILE"), ".")
            raise InputError("E314", f"{task} needs the size of each group", hint)
        return self.populations

    def transposed(self) -> "Contacts":
        """With rows and columns swapped."""
        warnings, flipped = list(self.warnings), self.matrix.T.copy()
        if self.populations is not None:
            stale, new = (reciprocity_warnings(way, self.populations, self.name) for way in (self.matrix, flipped))
            warnings = [warning for warning in warnings if warning not in stale] + new
        notes = (*self.notes, "Rows and columns were swapped.")
        return replace(self, matrix=flipped, notes=notes, warnings=tuple(warnings))

    def balanced(self) -> "Contacts":
        """Made reciprocal: the total of contacts between two groups is the mean of what the two report.

        Warnings stay, as balancing hides a wrong orientation without mending it.
        """
        matrix = balanced(self.matrix, self._people("balancing"))
        gap = percent(round(self.reciprocity_gap or 0, 6))
        note = f"Balanced: {gap} of the contacts between groups were unmatched before."
        return replace(self, matrix=matrix, notes=(*self.notes, note))

    def regrouped(self, edges: Iterable[float]) -> "Contacts":
        """In coarser or finer age bands, weighted by population so that the total of contacts is kept.

        Args:
            edges: Rising ages, one more than there are new bands. The last may be infinite.
        """
        if self.edges is None:
            hint = Hint("Give the age at which each starts, as in: ", Flag("ages"), " 0,5,15")
            raise InputError("E313", f"the groups {some_of(self.labels)} are not age bands", hint)
        new, people = checked_edges(edges), self.census or self._people("regrouping")
        both = overlaps(self.edges, new, people)
        notes = [*self.notes, f"Regrouped from {len(self.labels)} bands to {len(new) - 1}, by population."]
        warnings, census = self.warnings, self.census
        if any(edge not in self.edges for edge in new[:-1]):
            notes.append("The parts of a band that is split all have its contact rates.")
        if new[-1] > self.edges[-1] or self.edges[-2] < new[-1] < self.edges[-1]:
            notes.append("The last band stands for all older ages.")
        if both[-1].any():
            message = f"Contacts with people outside the ages {new[0]:g} to {new[-1]:g} are left out."
            warnings, census = (*warnings, Diagnostic(Code.CONTACTS_LEFT_OUT, message)), None
        matrix, sizes = regrouped(self.matrix, self.edges, new, people), both[:-1].sum(axis=1)
        return Contacts(self.name, band_labels(new), new, matrix, sizes, tuple(notes), warnings, census)

    def to_pandas(self) -> "pd.DataFrame":
        return pd.DataFrame(self.matrix.copy(), pd.Index(self.labels, name="participant"), list(self.labels))

    def to_csv(self) -> str:
        """As `contacts` reads it back, with the populations in a last column."""
        labels = [as_text(label) for label in self.labels]
        beside = [] if self.populations is None else [self.populations]
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        writer.writerow(["participant", *labels, *["population"] * len(beside)])
        for label, row in zip(labels, np.column_stack([self.matrix, *beside]).tolist(), strict=True):
            writer.writerow([label, *(str(value).removesuffix(".0") for value in row)])
        return text.getvalue()

    def to_dict(self) -> dict[str, Any]:
        """The JSON of the `contacts` command."""
        return fields_of(self, "labels edges matrix populations dominant_eigenvalue reciprocity_gap notes warnings")

    def plot(self, ax: Axes | None = None) -> Axes:
        from endemia.plots.age_and_space import contact_map

        return contact_map(ax, self.labels, self.matrix)


def checked_matrix(matrix: ArrayLike) -> Array:
    try:
        found = np.array(matrix, dtype=float)
    except (TypeError, ValueError):
        found = np.array([])
    if found.ndim != 2 or found.shape[0] != found.shape[1] or not (np.isfinite(found) & (found >= 0)).all():
        hint = "It needs a row and a column for each group, and no entry may be missing or negative."
        raise InputError("E314", "the contact matrix is not a square of usable numbers", hint)
    return found


def checked_sizes(populations: ArrayLike, count: int) -> Array:
    try:
        found = np.array(populations, dtype=float)
    except (TypeError, ValueError):
        found = np.array([])
    if found.shape != (count,) or not (np.isfinite(found) & (found > 0)).all():
        raise InputError("E314", f"the {count} groups need {count} populations", "Give each a number above 0.")
    return found


def dominant_eigenvalue(matrix: ArrayLike) -> float:
    return float(np.abs(np.linalg.eigvals(np.asarray(matrix))).max())


def reciprocity_gap(matrix: ArrayLike, populations: ArrayLike) -> float:
    """The share of contacts between groups that the other side does not report: 0 if reciprocal, at most 1."""
    rates = checked_matrix(matrix)
    totals = rates * checked_sizes(populations, len(rates))[:, None]
    np.fill_diagonal(totals, 0)
    return float(np.abs(totals - totals.T).sum() / (2 * totals.sum())) if totals.any() else 0.0


def _orientation(rates: Array, populations: ArrayLike) -> float:
    """The slope of log(m_ij / m_ji) on log(N_j / N_i): 1 if reciprocal, -1 if transposed.

    It sees through a survey's noise where the groups are of much the same size, which the gap does not.
    """
    weights, logs = np.sqrt(rates * rates.T), np.log(np.asarray(populations, dtype=float))
    by_size, by_rate = logs - logs[:, None], np.log(np.where(weights > 0, rates, 1))
    variance = (weights * by_size**2).sum()
    return float((weights * by_size * (by_rate - by_rate.T)).sum() / variance) if variance else 0.0


def reciprocity_warnings(matrix: ArrayLike, populations: ArrayLike, name: str) -> list[Diagnostic]:
    """A transpose has the same R0 but other attack rates, and only the populations can show it up."""
    rates = checked_matrix(matrix)
    if np.shape(populations) == (len(rates),) and not (present := np.asarray(populations) != 0).all():
        rates, populations = rates[np.ix_(present, present)], np.asarray(populations)[present]
    gap, flipped = (reciprocity_gap(way, populations) for way in (rates, rates.T))
    rule = "Row i should hold the contacts that one person of group i has with each group."
    is_better = flipped < _CLEARLY_BETTER * gap or (flipped < gap and -2.5 < _orientation(rates, populations) < -0.5)
    if gap > _NOTICEABLE and is_better:
        message = (
            f"{name} looks transposed: {percent(gap)} of the contacts between groups are not matched by the other "
            f"side, against {percent(flipped)} with rows and columns swapped. {rule}"
        )
        return [Diagnostic(Code.CONTACTS_TRANSPOSED, message)]
    if gap > _NOTICEABLE and np.allclose(rates, rates.T, rtol=1e-6, atol=0):
        message = (
            f"{name} is symmetric although the groups differ in size, so it is not reciprocal. It may hold contacts "
            f"per pair of people, or totals. {rule}"
        )
        return [Diagnostic(Code.CONTACTS_SYMMETRIC, message)]
    if gap > _FAR:
        message = (
            f"{name} is far from reciprocal: {percent(gap)} of the contacts between groups are not matched by the "
            "other side. Check that it suits these populations, or balance it."
        )
        return [Diagnostic(Code.CONTACTS_NOT_RECIPROCAL, message)]
    return []


def balanced(matrix: ArrayLike, populations: ArrayLike) -> Array:
    """Reciprocal: the total of contacts between two groups is the mean of what the two report."""
    rates = checked_matrix(matrix)
    people = checked_sizes(populations, len(rates))[:, None]
    totals = rates * people
    return np.asarray((totals + totals.T) / (2 * people))


def overlaps(edges: Iterable[float], new_edges: Iterable[float], populations: ArrayLike | Populations) -> Array:
    """The people in both a new band (row) and an old one (column); a last row holds those in no new band.

    The last old band stands for all older ages, and so does the last new one if it reaches into that.
    """
    old, new = checked_edges(edges), checked_edges(new_edges)
    if new[0] < old[0]:
        hint = f"Start the bands at {old[0]:g}."
        raise InputError("E313", f"the contact matrix has nobody younger than {old[0]:g}", hint)
    if isinstance(populations, Populations):
        known, numbers = populations.edges or old, np.array(populations.numbers)
    else:
        known, numbers = old, checked_sizes(populations, len(old) - 1)
    if known[-2] < new[-1] < math.inf and new[-1] > old[-2] and new[-2] > known[-2]:
        known = (*known[:-1], new[-1])
    old, new = (*old[:-1], math.inf), (*new[:-1], math.inf if new[-1] > old[-2] else new[-1])
    cuts = np.unique([*old, *new])
    rows, columns = (np.searchsorted(bands, cuts[:-1], "right") - 1 for bands in (new, old))
    found = np.zeros((len(new), len(old) - 1))
    np.add.at(found, (rows, columns), shared_people(known, numbers, cuts.tolist()))
    for bands, people in ((new, found[:-1].sum(axis=1)), (old, found.sum(axis=0))):
        for at in np.flatnonzero(people <= 0)[:1]:
            hint = "Give populations that cover every band, or use fewer bands."
            raise InputError("E313", f"the populations have nobody in the band that starts at {bands[at]:g}", hint)
    return found


def regrouped(
    matrix: ArrayLike, edges: Iterable[float], new_edges: Iterable[float], populations: ArrayLike | Populations
) -> Array:
    """In coarser or finer bands. `populations` are those of the old bands, or Populations in any bands.

    Rows are averaged and columns shared out by population, which keeps the total of contacts, and reciprocity.
    """
    rates, both = checked_matrix(matrix), overlaps(edges, new_edges, populations)
    if len(rates) != both.shape[1]:
        raise InputError("E314", f"the matrix has {len(rates)} rows for {both.shape[1]} bands", "Give one for each.")
    inside = both[:-1]
    return np.asarray(inside / inside.sum(axis=1, keepdims=True) @ rates @ (inside / both.sum(axis=0)).T)
