"""R0 and the mean age at infection that a force of infection implies, in a stable population."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from endemia.demography.contacts import Contacts, dominant_eigenvalue
from endemia.demography.survival import Mortality
from endemia.errors import InputError
from endemia.inference.serology.catalytic import MESH, Catalytic
from endemia.prose import some_of
from endemia.results import Array

# Where transmission is u(a) v(a'), R0 is the integral of force v N over that of force v X. Each of these takes v to be
# a power of the force; the entry is that power plus 1. The first is the default: where the force is highest in the
# young it gives the largest R0, and too low a coverage is the worse mistake.
MIXING = {"uniform": 0, "susceptibility": 1, "proportionate": 2}
MEANINGS = {
    "uniform": "every susceptible person counts alike, whatever their age (the usual R0 = N / X)",
    "susceptibility": "ages differ only in how easily they are infected",
    "proportionate": "ages that are infected faster also infect others faster (proportionate mixing)",
    "contacts": "transmission is proportional to the contact matrix",
}


@dataclass(frozen=True, eq=False)
class Community:
    """People of all ages, among whom the infection is steady and lasts a short time."""

    model: Catalytic
    mortality: Mortality
    growth: float = 0.0
    contacts: Contacts | None = None

    def __post_init__(self) -> None:
        if self.contacts and (self.contacts.edges is None or self.contacts.edges[0] > 0):
            message = f"the contact groups {some_of(self.contacts.labels)} are not age bands from birth"
            raise InputError("E313", message, "Label them like 0-4, 5-14 and 15+; `endemia contacts --ages` does that.")

    @cached_property
    def _people(self) -> tuple[Array, Array]:
        bands = (self.contacts.edges or ()) if self.contacts else ()
        return self.mortality.people(self.growth, [*MESH[:17], *self.model.shape.kinks, *bands])

    def first_infections(self, values: Array) -> tuple[Array, Array]:
        """Ages, and the yearly cases that each stands for."""
        ages, people = self._people
        return ages, people * self._force(values) * self.model.susceptible(values, ages, first_time=True)

    def mean_age(self, values: Array) -> float:
        """At first infection, among those who live to be infected."""
        ages, cases = self.first_infections(values)
        return float(cases @ ages / cases.sum())

    def _force(self, values: Array) -> Array:
        # The floor gives a force of zero the limit of a small one.
        return np.maximum(self.model.force(values, self._people[0]), 1e-30)

    def r0(self, mixing: str) -> Callable[[Array], float]:
        """In the steady state each case causes one more, so R0 is the factor by which immunity has cut transmission."""

        def by_matrix(values: Array) -> float:
            return dominant_eigenvalue(self._matrix) * self.transmission(values)

        def separable(values: Array) -> float:
            ages, people = self._people
            weights = people * self._force(values) ** MIXING[mixing]
            return float(weights.sum() / max(weights @ self.model.susceptible(values, ages), 1e-300))

        return by_matrix if mixing == "contacts" else separable

    @cached_property
    def _bands(self) -> Array:
        """The contact band of each age. The last holds everyone older."""
        assert self.contacts and self.contacts.edges
        return np.asarray(np.searchsorted(self.contacts.edges[1:-1], self._people[0]))

    @cached_property
    def _matrix(self) -> Array:
        """Without the bands that nobody lives to reach."""
        assert self.contacts
        count = self._bands.max() + 1
        return self.contacts.matrix[:count, :count]

    def transmission(self, values: Array) -> float:
        """The factor q for which q times the contact matrix is the next-generation matrix."""
        ages, people = self._people
        shares = np.bincount(self._bands, people * self.model.susceptible(values, ages)) / np.bincount(
            self._bands, people
        )
        radius = dominant_eigenvalue(shares[:, None] * self._matrix)
        return 1 / radius if radius else math.inf
