"""The disease-free equilibrium: the state that the population takes without the disease."""

import warnings
from dataclasses import dataclass
from itertools import compress

import numpy as np

from endemia.ir.graph import in_order
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.system import System, system_of
from endemia.numerics.digraphs import distances, reached, reaches
from endemia.numerics.eigenvalues import spectrum
from endemia.prose import listed
from endemia.results import Array, Mask
from endemia.structure.conservation import ConservationLaws, conservation_laws
from endemia.structure.flow_graph import Probe, edges_between
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.structure.transmission import drivers_of
from endemia.systems.steady.pseudo_equilibria import pseudo_equilibrium
from endemia.systems.steady.vector_field import VectorField


@dataclass(frozen=True)
class DiseaseFree:
    state: Array | None
    why_none: str
    returning: Array  # takes the starting state to the one with everyone susceptible again
    empty: Mask  # the states that nothing fills without the disease
    laws: ConservationLaws  # what is conserved without it
    oscillating: Array | None = None  # a state that the population passes through, if it keeps moving within bounds

    @property
    def moving(self) -> Mask:
        return ~self.empty & ~self.laws.tallies

    def followed_to(self, system: System) -> Array | None:
        """The same state for a model that differs only slightly in its values."""
        assert self.state is not None
        totals = self.laws.totals @ self.returning @ system.start_state
        return VectorField(system, without=self.empty).polished(self.state, self.moving, self.laws, totals)


@per_model
def disease_free(model: Model) -> DiseaseFree:
    system, infected = system_of(model), infection(model).infected
    field, returning = VectorField(system), _returning(model)
    start = returning @ system.start_state
    empty = infected | ~_filled_without_disease(model, start != 0)
    laws = conservation_laws(system, empty)
    state, why_none, oscillating = None, "", None
    if not _imports(field, start):
        pseudo = pseudo_equilibrium(model, start)
        touching = [rate for rate, row in zip(system.rates, system.stoichiometry.T, strict=True) if row[infected].any()]
        if pseudo is None:
            state, why_none = _long_run(VectorField(system, without=empty), start, ~empty & ~laws.tallies, laws)
            if why_none:
                state, oscillating = None, state
        elif set(pseudo.switches).isdisjoint(in_order(touching)):
            state = pseudo.state
        else:
            why_none = "the population comes to rest on a switch that also changes the infection"
    if imports := _imports(field, start if state is None else state):
        state, why_none = None, imports
    elif state is not None and (why_none := dying_out(model, start, state != 0)):
        state = None
    return DiseaseFree(state, why_none, returning, empty, laws, None if imports else oscillating)


def dying_out(model: Model, start: Array, remains: Mask) -> str:
    """Says so if a population that could be infected is there at the start, and none of it `remains`."""
    structure = infection(model)
    for one in interpretation(model).populations:
        was_there = one.members & (start != 0)
        is_needed = one.susceptible.any() or not (remains.any() or structure.implied.any())
        is_needed &= not structure.implied[one.members].any()
        if was_there.any() and not remains[one.members].any() and is_needed:
            others = (remains & interpretation(model).hosts.susceptible).any() and one.role == "host"
            mend = " (to leave it out, name only the other hosts' states in an 'infected' line)" * bool(others)
            return f"{listed(np.array(model.state_names)[was_there])} dies out even without the disease{mend}"
    return ""


def _filled_without_disease(model: Model, filled: Mask) -> Mask:
    system, infected = system_of(model), infection(model).infected
    probe = Probe.of(system, generic=True)
    while True:
        # At several sizes, for flows that start only above a threshold.
        running = np.nan_to_num(probe.rates(filled * np.logspace(-3, 6, 4)[:, None])).any(axis=0)
        wider = filled | ((np.abs(system.stoichiometry) @ (running | probe.running(filled)) > 0) & ~infected)
        if (wider == filled).all():
            return filled
        filled = wider


def importing(system: System, running: Mask) -> str:
    """Says so if any of the flows that are `running` without the disease brings infection."""
    arriving = running & (system.stoichiometry[infection(system.model).infected] > 0).any(axis=0)
    labels = [f"'{flow.label}'" for flow in compress(system.model.flows, arriving)]
    return f"infection arrives by {listed(labels)} even when nobody is infected" if labels else ""


def _imports(field: VectorField, state: Array) -> str:
    running = field.flows_from_inside(state)[0] > 0
    if importing(field.system, running):  # or is it rounding error?
        probe = Probe.of(field.system, generic=False)
        running &= probe.running(state / probe.amounts)
    return importing(field.system, running)


def _returning(model: Model) -> Array:
    """The matrix that sends everyone infected or recovered back to the susceptible state that they came from."""
    structure, system, drivers = infection(model), system_of(model), drivers_of(model)
    taken_from, size = structure.taken_from, drivers.size
    exposure, rates = np.zeros(size), drivers.probe.rates(np.ones(size))
    for flow, source in taken_from.items():
        exposure[source] += rates[flow] / drivers.probe.amounts[source]
    moves = structure.moves | edges_between(size, ((at, system.ends[flow][1]) for flow, at in taken_from.items()))
    # Only infection makes somebody recovered: what lies beyond a susceptible state, such as vaccination, is not.
    is_case = structure.infected | drivers.filled_by(drivers.flows(taken_from))
    after_infection = reached(structure.moves & ~structure.susceptible[:, None], is_case)
    # Patches between which nobody moves at the present values keep their own people.
    running = Probe.of(system, generic=False).running(np.ones(size, dtype=bool)) & ~structure.predation
    ends = ((taken_from.get(flow, source), target) for flow, (source, target) in enumerate(drivers.ends))
    present = edges_between(size, compress(ends, running))
    steps, joined = distances(moves), reaches(present | present.T)
    # Where recovery can lead to any susceptible state, the naive one is born into, waned into, filled or most exposed.
    is_born = drivers.filled_by(drivers.births & ~structure.new_infections)
    is_waned = (structure.moves & (after_infection & ~structure.infected)[:, None]).any(axis=0)
    signs = np.column_stack([is_born, is_waned, system.start_state > 0, exposure])
    naivety = np.unique(signs, axis=0, return_inverse=True)[1].ravel()
    matrix = np.diag(1.0 * ~(after_infection & (structure.implied | ~structure.susceptible)))
    for at in np.flatnonzero(after_infection & ~structure.implied):
        homes = structure.susceptible & np.isfinite(steps[:, at])
        if (homes & joined[at]).any():
            homes &= joined[at]
        if (homes & ~after_infection).any() or structure.susceptible[at]:
            homes &= ~after_infection | (naivety > naivety[at])
        if homes.any():
            matrix[at, at] = 0
            matrix[min(np.flatnonzero(homes), key=lambda home: (steps[home, at], -exposure[home])), at] = 1
    return np.linalg.matrix_power(matrix, size)


def _long_run(field: VectorField, start: Array, moving: Mask, laws: ConservationLaws) -> tuple[Array | None, str]:
    """Where the uninfected population goes from `start`. With a reason, it does not stay there."""
    totals, state = laws.totals @ start, start
    if field.is_steady(start, moving):
        return start, ""
    free = laws.independent & moving

    def rates_at(state: Array) -> np.ndarray:
        jacobian = np.nan_to_num(field.jacobian(state)) * moving * moving[:, None]
        return spectrum(laws.reduced(jacobian)[np.ix_(free[laws.independent], free[laws.independent])])

    def attractor_near(state: Array) -> Array | None:
        found = field.polished(state, moving, laws, totals)
        return found if found is not None and (found >= 0).all() and (rates_at(found).real <= 0).all() else None

    is_linear = (field.jacobian(start) == field.jacobian(2 * start + moving))[np.ix_(moving, moving)].all()
    if is_linear and (found := attractor_near(start)) is not None:
        return found, ""
    speeds = np.abs(rates_at(start))
    horizon = 1 / speeds.max() if speeds.any() else 1.0
    passed = [start]
    for _ in range(24):
        state = _relaxed(field, passed[-1], moving, horizon)
        if (state < -1e-6 * np.abs(passed[-1]).max()).any():  # a trough was too deep to be resolved
            state = passed[-1]
        if not np.abs(state).max() < 1e15 * field.system.size:
            break
        found = attractor_near(state)
        if found is not None and np.abs(found - state).max() < 1e-2 * max(np.abs(found).max(), np.abs(start).max()):
            return found, ""
        if np.array_equal(passed[-1], state):
            # Waves that die down slowly outlast the steps allowed. They surround the state that they lead to.
            for found in map(attractor_near, [np.mean(passed[len(passed) // 2 :], axis=0), *passed[::-1]]):
                if found is not None and (rates_at(found).real < 0).all() and found[state > 0].all():
                    return found, ""
            break
        passed.append(state)
        horizon *= 4
    if (is_vast := ~(np.abs(state) < 1e-3 * np.nanmax(np.abs(state), initial=1e12 * field.system.size))).any():
        names = listed(np.array(field.system.model.state_names)[is_vast])
        return None, f"{names} grows without limit when there is no disease"
    return state, "the population does not settle when there is no disease"


def _relaxed(field: VectorField, state: Array, moving: Mask, duration: float) -> Array:
    """The state after `duration`, or as it was if that takes too many steps."""
    from scipy.integrate import LSODA

    size = field.system.size
    solver = LSODA(lambda _, x: field.change(x) * moving, 0, state, duration, rtol=1e-7, atol=1e-12 * size)
    with warnings.catch_warnings(action="ignore"):
        for _ in range(3000):
            solver.step()
            if solver.status == "finished" or np.abs(solver.y).max() > 1e15 * size:
                return np.where(moving, solver.y, state)
            if solver.status == "failed":
                break
    return state
