"""The time since entering a state, as more rows of that state.

The rows are the people near each Radau point of the clock, moved on by the discontinuous Galerkin method, of order 9
at a steady state. Two more hold those who are past the clock's end, and those who were there at the start: these
stay together, and are followed exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from endemia.ir.graph import per_head, total
from endemia.ir.interpreter import evaluate
from endemia.model.definition import Model
from endemia.model.statements import Clock
from endemia.model.system import system_of
from endemia.numerics.radau_mesh import Mesh, edges_with
from endemia.results import Array
from endemia.structure.flow_graph import Probe
from endemia.systems.continuum.discontinuities import jumps_in

_ORDER, _PANELS, _MOST_PANELS, _TOLERANCE = 5, 4, 24, 3e-3


@dataclass(frozen=True, eq=False)
class Stages:
    mesh: Mesh

    @property
    def times(self) -> Array:
        """Of every row but the last."""
        return np.append(self.mesh.nodes, self.mesh.edges[-1])

    @cached_property
    def _matrices(self) -> tuple[Array, Array]:
        mesh, order = self.mesh, self.mesh.order
        size, differences = len(mesh.nodes), np.linalg.inv(mesh.rule.partial)
        inflow = mesh.rule.weights * differences.sum(axis=1)
        moving, entry = np.zeros((size + 2, size + 2)), np.zeros(size + 2)
        entry[:order] = inflow
        for first in range(0, size, order):
            own, last = slice(first, first + order), first + order - 1
            moving[own, own] = -mesh.rule.weights[:, None] * differences / mesh.weights[own]
            onward = inflow if last + 1 < size else np.ones(1)
            moving[last + 1 : last + 1 + len(onward), last] = onward / mesh.weights[last]
        return moving, entry

    @property
    def moving(self) -> Array:
        """The rows' rates of change as time passes."""
        return self._matrices[0]

    @property
    def entry(self) -> Array:
        """How one who enters is shared among the rows."""
        return self._matrices[1]


def stages_of(model: Model, clock: Clock, states: Sequence[str], halvings: int) -> Stages:
    """Fine enough for the share who are still there, and for each rate that depends on the clock.

    The states are strata between which people move, and so share their rows.
    """
    system = system_of(model.at_a_point).uncoupled
    exits, longest = list(zip(system.rates, system.ends, strict=True)), system.value_of(clock.longest)
    hazards = [
        total(per_head(rate, system.states[at]) for rate, (source, _) in exits if source == at)
        for at in map(model.state_names.index, states)
    ]
    formulas = [*hazards, *system.rates, *(system.scope[let.name] for let in model.lets)]
    typical = system.inputs(Probe(system, generic=False).amounts)
    known = {part: value for part, value in typical.items() if not part.has_state}
    jumps = jumps_in(formulas, lambda times: known | {system.scope[clock.name]: times}, 0, longest)
    mesh = Mesh(edges_with(jumps, np.linspace(0, longest, _PANELS + 1)), _ORDER)
    while len(mesh.widths) < _MOST_PANELS:
        values = evaluate(formulas, typical | {system.scope[clock.name]: mesh.nodes})
        rates = np.nan_to_num(np.broadcast_arrays(mesh.nodes, *values))[1:]
        curves = []
        for hazard in rates[: len(hazards)]:
            steps = mesh.by_panel(hazard) @ mesh.rule.partial.T * mesh.widths[:, None]
            staying = np.exp(-steps - np.append(0, np.cumsum(steps[:-1, -1]))[:, None]).ravel()
            curves += [staying, staying * rates]
        if not (rough := mesh.rough(np.vstack(curves), _TOLERANCE)).any():
            break
        mesh = mesh.split(rough)
    for _ in range(halvings):
        mesh = mesh.split(np.ones(len(mesh.widths), dtype=bool))
    return Stages(mesh)
