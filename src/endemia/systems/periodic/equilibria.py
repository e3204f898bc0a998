"""The periodic orbits that can be found from a model's steady states and from its initial conditions."""

from dataclasses import replace
from typing import Literal

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError
from endemia.model.system import system_of
from endemia.numerics.eigenvalues import Stability
from endemia.results import Array
from endemia.structure.conservation import ConservationLaws, conservation_laws
from endemia.structure.forcing import averaged, is_forced
from endemia.structure.infection import infection
from endemia.systems.equilibrium import Equilibria, Equilibrium, Linearisation
from endemia.systems.periodic.next_generation import disease_free_cycle, has_disease_free_cycle
from endemia.systems.periodic.periodic_orbits import (
    Attractor,
    Cycle,
    attractor,
    cycle_near,
    is_stable,
    multipliers,
    poincare_conservation,
)
from endemia.systems.periodic.poincare_map import PoincareMap
from endemia.systems.steady.equilibria import locate, total_text
from endemia.systems.steady.vector_field import VectorField


def with_cycles(points: Equilibria) -> Equilibria:
    """The fixed points, and after them the periodic orbits and the attractor that is reached from the start."""
    model, warnings = points.model, points.warnings
    poincare = PoincareMap(model)
    laws = poincare_conservation(poincare)
    reached = attractor(poincare, poincare.setting.state, laws)
    orbits = [_described_cycle(poincare, laws, cycle) for cycle in _periodic_states(poincare, laws, reached)]
    if reached.kind == "unsettled" and infection(averaged(model)).is_replenished:
        message = f"Where the model goes from its start is undecided, because {reached.reason}."
        warnings += (Diagnostic(Code.EQUILIBRIA_UNDECIDED, message),)
    conserved = tuple(total_text(model, weights) for weights in laws.totals[:, : len(model.states)])
    return replace(points, found=(*points, *orbits), conserved=conserved, warnings=warnings, attractor=reached)


def _described_cycle(poincare: PoincareMap, laws: ConservationLaws, cycle: Cycle) -> Equilibrium:
    model, values = poincare.model, multipliers(poincare, cycle, laws)
    end = poincare.orbit(cycle.states[0], cycle.periods, cycle.has_disease)[-1]
    is_growing = laws.tallies & (end != cycle.states[0])
    rows = np.where(poincare.dynamics.folded(1.0 * is_growing), np.nan, poincare.dynamics.folded(cycle.states.T).T)
    states = tuple(dict(zip(model.state_names, row, strict=True)) for row in rows.tolist())
    stable = is_stable(values)
    name = {True: "stable cycle", False: "unstable cycle", None: "neutral cycle"}[stable]
    linear, length = Linearisation(values, Stability(stable, name, None, None)), poincare.period * cycle.periods
    kind: Literal["endemic", "disease-free"] = "endemic" if cycle.has_disease else "disease-free"
    return Equilibrium(model, kind, states[0], linear, cycle_length=length, cycle=states)


def _periodic_states(poincare: PoincareMap, laws: ConservationLaws, reached: Attractor) -> list[Cycle]:
    """Without forcing, only those longer than one step: the others are equilibria.

    Of a large model, unstable cycles are sought only if it reaches no stable one.
    """
    model, totals = poincare.model, laws.totals @ poincare.setting.state
    free = disease_free_cycle(model).cycle if has_disease_free_cycle(model) and poincare.infected.any() else None
    candidates = [free]
    if is_forced(model) and not (poincare.dynamics.system.is_large and reached.cycle):
        candidates += [cycle_near(poincare, guess, 1, laws, totals) for guess in _guesses(poincare, reached)]
    # Of a line of disease-free states, the one that R0 is taken at stands for all.
    candidates.append(reached.cycle if reached.kind != "disease-free" or not free else None)
    found: list[Cycle] = []
    for cycle in filter(None, candidates):
        is_new = not any(cycle.has_disease == one.has_disease and cycle.is_same(one, ~laws.tallies) for one in found)
        if is_new and (cycle.periods > 1 or is_forced(model)):
            found.append(cycle)
    return found


def _guesses(poincare: PoincareMap, reached: Attractor) -> list[Array]:
    """The endemic equilibria of the averaged model, and the middle of the attractor."""
    dynamics, system = poincare.dynamics, system_of(averaged(poincare.model))
    points, _ = locate(VectorField(system), conservation_laws(system))
    guesses = [dynamics.unfolded(state, reached.state) for state, _ in points]
    if reached.kind in ("cycle", "irregular"):
        try:
            orbit = poincare.orbit(reached.state, reached.periods or 50)[1:]
        except ComputationError:
            orbit = reached.state[None]
        guesses.append(np.exp(np.log(np.maximum(np.abs(orbit), 1e-300)).mean(axis=0)) * np.sign(orbit[0]))
    return [guess for guess in guesses if guess[poincare.infected].any()]
