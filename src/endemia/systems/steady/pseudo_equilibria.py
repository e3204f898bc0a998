"""Pseudo-equilibria: steady states on a switch, where neither branch is at rest but their Filippov mixture is."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from endemia.errors import ComputationError
from endemia.ir.derivatives import jacobian
from endemia.ir.graph import TIME, Node, constant, replaced
from endemia.kernels.pointwise import pointwise
from endemia.kernels.problem import Problem
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.numerics.newton import AT_ROOT, Step, equilibrated, least_squares_step, newton
from endemia.numerics.tolerances import COARSE_RTOL, EQUAL, ROUNDING
from endemia.results import Array, Mask
from endemia.structure.conservation import conservation_laws
from endemia.structure.dynamics import Setting, dynamics_of
from endemia.systems.integration.integrator import Integrator, approach_speeds, sliding, sliding_candidates
from endemia.systems.steady.vector_field import VectorField, stepped

_MOST_DOUBLINGS = 16


@dataclass(frozen=True)
class PseudoEquilibrium:
    state: Array
    switches: tuple[Node, ...]
    jacobian: Array  # of the motion along them
    is_moving: Mask


def pseudo_equilibrium(model: Model, start: Array) -> PseudoEquilibrium | None:
    """The one that a run from `start` slides towards, if there is one. Time stands still, and there are no events."""
    system = system_of(model)
    frozen = replaced(system.derivatives, {TIME: constant(system.start_time)})
    problem = Problem(system.states, frozen, system.parameters)
    if model.is_discrete or not sliding_candidates(problem):
        return None
    dynamics = dynamics_of(replace(model, events=()) if model.events else model)
    if dynamics.has_memory:
        return None
    setting = Setting(0.0, start, system.parameter_values)
    span = 1 / (np.abs(np.nan_to_num(VectorField(system).jacobian(start), posinf=0, neginf=0)).max() or 1)
    run = Integrator(dynamics, problem, np.empty(0), setting, COARSE_RTOL, span)
    for doubling in range(_MOST_DOUBLINGS):
        try:
            run.run_to(span * 3**doubling)
        except ComputationError:
            return None
        if run.slides and (pseudo := _polished(model, problem, run.slides, run.state)):
            return pseudo
        if VectorField(system).is_steady(run.state, np.ones(len(start), dtype=bool)):
            return None
    return None


def _polished(model: Model, problem: Problem, switches: tuple[Node, ...], guess: Array) -> PseudoEquilibrium | None:
    system, size, laws = system_of(model), len(guess), conservation_laws(system_of(model))
    balances = (*sliding(problem, switches).derivatives, *(switch.args[0] for switch in switches))
    forces = [push for at, one in enumerate(switches) for push in approach_speeds(sliding(problem, switches[:at]), one)]
    compiled = pointwise((*balances, *forces, *jacobian(balances, system.states)), system.states, system.parameters)
    rows, moving = np.append(laws.independent, [True] * len(switches)), (guess != 0) & ~laws.tallies
    scale, found = np.abs(guess)[moving], None

    def step_at(state: Array) -> Step | None:
        nonlocal found
        outputs = compiled(0, state, system.parameter_values)
        values, push, partials = np.split(outputs, [len(balances), len(balances) + len(forces)])
        partials = partials.reshape(len(balances), size)
        if not (np.isfinite(values).all() and np.isfinite(partials).all()):
            return None
        matrix = np.vstack([partials[rows], laws.totals])[:, moving] * scale
        matrix, residual = equilibrated(matrix, np.concatenate([values[rows], laws.totals @ (state - guess)]))
        step = least_squares_step(matrix, residual, rcond=1e-13)
        if not np.abs(step).max(initial=0) < ROUNDING:
            return Step(step, move=partial(stepped, state, moving, scale))
        if np.abs(residual).max(initial=0) < EQUAL and (push > 0).all() and (state >= 0).all():
            found = PseudoEquilibrium(state, switches, partials[:size], values[:size] != 0)
        return AT_ROOT

    newton(step_at, guess, 50)
    return found
