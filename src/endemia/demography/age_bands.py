"""Age bands: their edges and labels, and the populations in them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from endemia.diagnostics import Diagnostic
from endemia.errors import InputError
from endemia.prose import number, some_of
from endemia.results import Array

AGE_HINT = (
    "Write an age in years, or a band such as 5-9, [5,10), <1 or 70+. If a spreadsheet has turned a band into a "
    "date, format the column as text and type it again."
)


@dataclass(frozen=True)
class Populations:
    labels: tuple[str, ...]
    edges: tuple[float, ...] | None  # None unless the groups are age bands
    numbers: tuple[float, ...]
    notes: tuple[str, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()

    def regrouped(self, edges: Iterable[float]) -> "Populations":
        """In other age bands. An open band is taken to end where the new bands do."""
        new = checked_edges(edges)
        if self.edges is None:
            raise InputError("E313", f"the groups {some_of(self.labels)} are not age bands", AGE_HINT)
        old, notes = self.edges, list(self.notes)
        if new[0] < old[0] or new[-2] >= old[-1]:
            message = f"the populations cover only the ages from {old[0]:g} to {old[-1]:g}"
            raise InputError("E313", message, "Give populations for every band.")
        if math.isinf(old[-1]) and old[-2] < new[-1] < math.inf:
            old = (*old[:-1], new[-1])
            notes.append(f"Everyone aged {old[-2]:g} or more is taken to be under {new[-1]:g}.")
        numbers = shared_people(old, self.numbers, new)
        if any(edge not in old and edge < old[-1] for edge in new):
            notes.append("Where a band of the population is split, its people are spread evenly over its ages.")
        if (left := sum(self.numbers) - numbers.sum()) > 1e-9 * numbers.sum():
            notes.append(f"{number(left)} people are outside the ages {new[0]:g} to {new[-1]:g}, and are left out.")
        return Populations(band_labels(new), new, tuple(numbers.tolist()), tuple(notes), self.warnings)


def band_labels(edges: Sequence[float]) -> tuple[str, ...]:
    """Written as [5,10), which a spreadsheet will not take for a date."""
    return tuple(f"{low:g}+" if math.isinf(high) else f"[{low:g},{high:g})" for low, high in pairwise(edges))


def checked_edges(edges: Iterable[float]) -> tuple[float, ...]:
    found = tuple(map(float, edges))
    if len(found) < 2 or not found[0] >= 0 or not all(low < high for low, high in pairwise(found)):
        shown = ", ".join(f"{edge:g}" for edge in found)
        raise InputError("E313", f"the ages {shown} do not mark out bands", "Give rising ages, such as 0, 5, 15, inf.")
    return found


def shared_people(edges: Sequence[float], numbers: ArrayLike, cuts: Sequence[float]) -> Array:
    """How many are between each pair of cuts, with people spread evenly within a band."""
    if math.isinf(edges[-1]) and (inside := [cut for cut in cuts if edges[-2] < cut < math.inf]):
        hint = f"Give populations in bands that reach age {inside[-1]:g}, or make {edges[-2]:g}+ the last band."
        raise InputError("E313", f"the open band {edges[-2]:g}+ cannot be split at age {inside[0]:g}", hint)
    ends = [*edges[:-1], edges[-2] + 1 if math.isinf(edges[-1]) else edges[-1]]
    younger = np.append(0, np.cumsum(np.asarray(numbers, dtype=float)))
    return np.asarray(np.diff(np.interp(cuts, ends, younger)))
