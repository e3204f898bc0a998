"""Integrals over age or space: their graphs, and the matrices that they are on a mesh."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from endemia.errors import InputError, Span
from endemia.ir import graph
from endemia.ir.graph import ONE, ZERO, Node, node, replaced, select
from endemia.ir.interpreter import evaluate
from endemia.numerics.radau_mesh import Mesh
from endemia.numerics.roots import first_true_each
from endemia.results import Array
from endemia.systems.continuum.discontinuities import inputs_of, switches_on

PLACE, OWN_PLACE, SURVIVAL = map(graph.parameter, ("the place", "the own place", "the survival"))
_TARGETS_AT_ONCE = 256
Operator: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Bands:
    """Gives each band `matrix` times the sums over the bands, or times their means."""

    cuts: Array
    matrix: Array
    of_means: bool


@dataclass
class Integrals:
    """An integral's node holds its position here. A kernel is a graph of the two places; None is a plain sum."""

    kinds: list[Node | Bands | None] = field(default_factory=lambda: [None])

    def _node(self, kind: Node | Bands | None, source: Node) -> Node:
        if kind not in self.kinds:
            self.kinds.append(kind)
        return ZERO if source is ZERO else node("integral", source, table=(self.kinds.index(kind),))

    def over(self, integrand: Node, span: Span | None) -> Node:
        terms = []
        for kernel, source in _separated(integrand, span):
            if inputs_of(kernel) <= {OWN_PLACE}:
                terms.append(replaced([kernel], {OWN_PLACE: PLACE})[0] * self._node(None, source))
            else:
                terms.append(self._node(kernel, source))
        return graph.total(terms)

    def contacts(self, cuts: Array, matrix: Array, met: Node, everyone: Node) -> Node:
        """The sum over bands j of C[i, j] met_j / everyone_j, for a person in band i."""
        same = Bands(cuts, np.eye(len(matrix)), of_means=False)
        people = self._node(same, everyone)
        share = select(node("above", people), self._node(same, met) / people, ZERO)
        return self._node(Bands(cuts, matrix, of_means=True), share)

    def kind_of(self, integral: Node) -> Node | Bands | None:
        return self.kinds[int(integral.table[0])]

    def operator(self, kind: Node | Bands | None, mesh: Mesh) -> Operator:
        weights = mesh.weights

        def spread(values: Array) -> Array:
            return values if np.shape(values)[-1:] == weights.shape else values * np.ones_like(weights)

        if kind is None:
            return lambda values: (spread(values) @ weights)[..., None]
        if isinstance(kind, Node):
            dense = _kernel_matrix(kind, mesh).T
            return lambda values: _times(spread(values), dense)
        band = np.searchsorted(kind.cuts, mesh.nodes, "right")
        sums = (band[:, None] == np.arange(len(kind.matrix))) * weights[:, None]
        mixed = (sums / np.maximum(sums.sum(axis=0), 1e-300) if kind.of_means else sums) @ kind.matrix.T
        return lambda values: _times(spread(values), mixed)[..., band]


def _times(values: Array, matrix: Array) -> Array:
    """NumPy would first make a complex copy of the matrix."""
    real = values.real @ matrix
    return np.asarray(real + 1j * (values.imag @ matrix) if np.iscomplexobj(values) else real)


def _separated(part: Node, span: Span | None) -> list[tuple[Node, Node]]:
    """As a sum of products: a kernel of the two places, times what does not depend on the own place."""
    used = inputs_of(part)
    if OWN_PLACE not in used:
        return [(ONE, part)]
    if used <= {PLACE, OWN_PLACE}:
        return [(part, ONE)]
    match part.op, part.args:
        case "add", (left, right):
            return _separated(left, span) + _separated(right, span)
        case "sub", (left, right):
            return _separated(left, span) + _separated(-right, span)
        case "neg", (inner,):
            return [(kernel, -source) for kernel, source in _separated(inner, span)]
        case "mul", (left, right):
            return [(a * b, u * v) for a, u in _separated(left, span) for b, v in _separated(right, span)]
        case "div", (left, right) if len(below := _separated(right, span)) == 1:
            return [(kernel / below[0][0], source / below[0][1]) for kernel, source in _separated(left, span)]
        case "select", (condition, then, otherwise):
            holds, fails = select(condition, ONE, ZERO), select(condition, ZERO, ONE)
            return _separated(holds * then + fails * otherwise, span)
    hint = "Write it as a sum of terms like (a formula of the two ages or places) * (states and time)."
    raise InputError("E243", "this integral mixes the own age or place with the states or the time", hint, span)


def _kernel_matrix(kernel: Node, mesh: Mesh) -> Array:
    """Row i integrates kernel(node i, .) times a piecewise polynomial. Panels are cut where the kernel bends."""
    switches = [part for part in switches_on([kernel], (PLACE, OWN_PLACE)) if len(inputs_of(part)) == 2]
    rows, panels = [], np.arange(len(mesh.widths))
    for targets in np.array_split(mesh.nodes, -(-len(mesh.nodes) // _TARGETS_AT_ONCE)):
        block = _pieces(kernel, mesh, targets[:, None], panels, np.array([0.0, 1.0]))
        sides = [_at(part, targets[:, None], mesh.edges) for part in switches]
        if switches:
            row, panel = np.nonzero(np.any([np.diff(side) != 0 for side in sides], axis=0))
            cuts = [_crossing(part, mesh, targets[row], panel) for part in switches]
            ends = np.sort([np.zeros(len(row)), *cuts, np.ones(len(row))], axis=0).T
            block[row, panel] = _pieces(kernel, mesh, targets[row], panel, ends)
        rows.append(block.reshape(len(targets), -1))
    return np.concatenate(rows)


def _at(formula: Node, own: Array, places: Array) -> Array:
    inputs: Mapping[Node, Any] = {OWN_PLACE: own, PLACE: places}
    return np.broadcast_to(evaluate([formula], inputs)[0], np.broadcast_shapes(own.shape, places.shape))


def _crossing(switch: Node, mesh: Mesh, own: Array, panel: Array) -> Array:
    """Where it changes within each panel, from 0 to 1; 1 if it does not."""
    start, width = mesh.edges[panel], mesh.widths[panel]
    low, high, first = np.zeros(len(own)), np.ones(len(own)), _at(switch, own, start)
    return first_true_each(lambda share: _at(switch, own, start + width * share) != first, low, high, 45)


def _pieces(kernel: Node, mesh: Mesh, own: Array, panel: Array, ends: Array) -> Array:
    """The kernel against each basis polynomial of the panels, by Gauss's rule between the `ends`."""
    points, weights = np.polynomial.legendre.leggauss(mesh.order + 2)
    halves = np.diff(ends)[..., None] / 2
    within = (ends[..., :-1, None] + halves * (1 + points)).reshape(*ends.shape[:-1], halves.shape[-2] * len(points))
    width = mesh.widths[panel, None]
    values = _at(kernel, own[..., None], mesh.edges[panel, None] + width * within)
    weighted = values * width * (halves * weights).reshape(within.shape)
    return np.asarray(np.einsum("...q,...qs->...s", weighted, mesh.rule.basis(within)))
