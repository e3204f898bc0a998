"""The force of infection by age in a model's steady state, in the years that a survey uses."""

import numpy as np

from endemia.errors import InputError
from endemia.model.continuum import year_of
from endemia.model.definition import Model
from endemia.model.strata import split_name
from endemia.model.system import system_of
from endemia.results import Array
from endemia.structure.infection import infection
from endemia.systems.continuum.equilibria import force_by_age
from endemia.systems.equilibrium import Equilibrium


def _bands(model: Model) -> tuple[tuple[float, ...], dict[int, int]]:
    """The edges of the age bands, and the band of each susceptible state that has one."""
    edges, found = tuple[float, ...](), {}
    for at in np.flatnonzero(infection(model).susceptible).tolist() if model.stratification else ():
        assert model.stratification is not None
        base, labels = split_name(model.state_names[at])
        for group, label in zip(model.stratification.axes.get(base, ()), labels, strict=True):
            if group.edges and edges in ((), group.edges):
                edges, found[at] = group.edges, group.positions[label]
    return edges, found


def has_age(model: Model) -> bool:
    return model.continuum.kind == "age" if model.continuum else bool(_bands(model)[1])


def has_births(model: Model) -> bool:
    return model.continuum is not None or infection(model).is_replenished


def stepped_force(point: Equilibrium, oldest: float) -> tuple[tuple[float, ...], Array]:
    """The ages up to `oldest` at which it changes, and its value from birth and from each of them."""
    if point.model.time_unit is None:
        raise InputError("E204", "a survey is in years, so the model needs a unit of time", "Add: time years")
    year = year_of(point.model)
    if point.profile is not None:
        # Each node stands for a stretch as long as its weight, so the sum over a panel is the exact integral.
        mesh = point.profile.mesh
        edges, forces = (mesh.edges[0] + np.append(0, np.cumsum(mesh.weights))) / year, force_by_age(point)
    else:
        edges, forces = _by_band(point)
    if edges[0] > 0:
        raise InputError("E248", f"the model's ages start at {edges[0]:g}", "A survey needs them from birth.")
    cuts = edges[1:-1][edges[1:-1] < oldest]
    return tuple(cuts.tolist()), np.maximum(forces[: len(cuts) + 1] * year, 1e-12)


def _by_band(point: Equilibrium) -> tuple[Array, Array]:
    model, system = point.model, system_of(point.model)
    (edges, bands), state = _bands(model), np.nan_to_num(list(point.state.values()))
    state[list(bands)] = np.maximum(state[list(bands)], 1e-30 * state.max())
    rates, cases = system.at(system.rates, state), np.zeros(len(edges) - 1)
    for flow, source in infection(model).taken_from.items():
        if source in bands:
            cases[bands[source]] += rates[flow]
    people = np.bincount(list(bands.values()), state[list(bands)], len(cases))
    return np.array(edges), cases / np.maximum(people, 1e-300)
