"""A model's rates and outputs on a mesh. Densities are arrays of rows by nodes, with any other axes between the two."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from endemia.diagnostics import Diagnostic
from endemia.errors import InputError
from endemia.ir.graph import TIME, ZERO, Node, in_order
from endemia.ir.interpreter import ABSORBING, FLOATS, evaluate
from endemia.ir.operations import PIECEWISE_CONSTANT
from endemia.model.continuum import diffusion_of
from endemia.numerics.radau_mesh import Mesh
from endemia.results import Array
from endemia.systems.continuum.discontinuities import jumps_in
from endemia.systems.continuum.equations import Channel, Equations
from endemia.systems.continuum.integrals import Operator
from endemia.systems.trajectory import Profile

COMPLEX_STEP = 1e-100


class MeshFunction:
    """Graphs over a whole mesh. What needs only the `fixed` inputs is worked out once; `operator_of` gives integrals.

    Values may be complex: a step of i h in the input gives h times the exact derivative in the imaginary part (Squire
    and Trapp 1998), so no Jacobian is written out.
    """

    def __init__(
        self,
        outputs: Sequence[Node],
        inputs: Sequence[Node],
        fixed: Mapping[Node, Any],
        operator_of: Callable[[Node], Operator],
    ) -> None:
        slots = {part: at for at, part in enumerate([*inputs, *fixed])}
        self._values: list[Any] = [None] * len(inputs) + list(fixed.values())
        self._steps: list[tuple[int, str, Callable[..., Any], list[int]]] = []
        for part in in_order(outputs, known=slots):
            slots[part] = len(self._values)
            args = [slots[arg] for arg in part.args]
            if part.op == "constant":
                self._values.append(np.float64(part.value))
                continue
            if part.op == "integral":
                function: Callable[..., Any] = operator_of(part)
            else:
                function = partial(_on_real_parts, part) if part.op in PIECEWISE_CONSTANT else FLOATS[part.op]
            if any(self._values[arg] is None for arg in args):
                self._steps.append((slots[part], part.op, function, args))
                self._values.append(None)
            else:
                with np.errstate(all="ignore"):
                    self._values.append(function(*(self._values[arg] for arg in args)))
        self._outputs = [slots[output] for output in outputs]

    def __call__(self, time: float, rows: Array, is_local: bool = False) -> Array:
        """The outputs by the shape of one row. With `is_local`, a complex step does not pass through integrals."""
        results = self._run(time, rows, is_local, {})
        if np.isnan(results.sum()):  # nobody times 0/0 is nobody, but that arithmetic is slower
            results = self._run(time, rows, is_local, {op: ABSORBING[op] for op in ("mul", "div")})
        return results

    def _run(self, time: float, rows: Array, is_local: bool, instead: Mapping[str, Callable[..., Any]]) -> Array:
        values = self._values.copy()
        # Arithmetic on scalars is several times quicker than on arrays of one.
        values[: len(rows) + 1] = [np.float64(time), *(rows[:, 0] if rows.shape[1:] == (1,) else rows)]
        results = np.empty((len(self._outputs), *rows.shape[1:]), rows.dtype)
        with np.errstate(all="ignore"):
            for slot, op, function, args in self._steps:
                if is_local and op == "integral":
                    values[slot] = function(values[args[0]].real)
                elif len(args) == 2 and not instead:
                    values[slot] = function(values[args[0]], values[args[1]])
                else:
                    values[slot] = instead.get(op, function)(*[values[arg] for arg in args])
        for at, slot in enumerate(self._outputs):
            results[at] = values[slot]
        return results


def _on_real_parts(part: Node, argument: Any) -> Any:
    """A switch or a table has no derivative to carry."""
    return evaluate([part], {part.args[0]: argument.real})[0] if part.table else FLOATS[part.op](argument.real)


def product(matrix: Array, rows: Array) -> Array:
    return np.asarray(matrix @ rows if rows.ndim == 2 else np.tensordot(matrix, rows, 1))


class Channels:
    def __init__(self, rates: "Rates", channels: Sequence[Channel]) -> None:
        self.channels, size = channels, len(rates.equations.rows)
        self.amounts = rates.plan([channel.rate for channel in channels])
        self.is_new = np.array([channel.is_new for channel in channels], dtype=bool)
        self.matrix = np.array([channel.changes for channel in channels]).reshape(-1, size).T
        names = rates.equations.model.flow_names
        # A row for each named flow, one for each of `cases_apart`, and a last one for all new infections.
        rows = [[one.flow.name == name for one in channels] for name in names]
        rows += [[one.flow in flows for one in channels] for flows in rates.equations.cases_apart.values()]
        self.counting = np.array([*rows, self.is_new], float)

    def changes(self, amounts: Array, strength: Any = 1.0) -> Array:
        """`strength` multiplies every new infection."""
        return product(self.matrix, (amounts.T * np.where(self.is_new, strength, 1.0)).T if strength != 1 else amounts)


class Rates:
    """`filling` multiplies the weight of each node. Its owner may change it in place."""

    def __init__(self, equations: Equations, mesh: Mesh, filling: Array | None = None) -> None:
        self.equations, self.mesh, self.filling = equations, mesh, filling
        self._operators: dict[object, Operator] = {}
        self.flows = Channels(self, equations.channels)
        self._is_staged = bool(equations.moving.any())

    def plan(self, outputs: Sequence[Node]) -> MeshFunction:
        inputs, fixed = (TIME, *self.equations.rows), self.equations.fixed(self.mesh.nodes)
        return MeshFunction(outputs, inputs, fixed, self._operator)

    def _operator(self, integral: Node) -> Operator:
        kind = self.equations.integrals.kind_of(integral)
        if kind not in self._operators:
            self._operators[kind] = self.equations.integrals.operator(kind, self.mesh)
        operator, filling = self._operators[kind], self.filling
        is_whole = filling is None or getattr(kind, "of_means", False)
        return operator if is_whole else lambda part: operator(part * filling)

    @property
    def weights(self) -> Array:
        return self.mesh.weights if self.filling is None else self.mesh.weights * self.filling

    @cached_property
    def age_events(self) -> list[tuple[float, Channels]]:
        """Each age at which people move, and the moves."""
        age_events = sorted(self.equations.age_events.items())
        return [(age, Channels(self, channels)) for age, channels in age_events if age < self.mesh.edges[-1]]

    @cached_property
    def hazard(self) -> Array | None:
        mortality, year, mesh = self.equations.mortality, self.equations.year, self.mesh
        if mortality is None:
            return None
        if mesh.order > 1:
            return np.minimum(mortality.hazard(mesh.nodes / year), 1e6) / year
        # A cell's mean is exact for survival, wherever a life table's bands end. Its cap keeps steps long.
        ends = np.minimum(mesh.edges / year, np.nextafter(mortality.oldest, 0))
        return np.asarray(np.minimum(np.diff(np.minimum(mortality.cumulative_hazard(ends), 1e3)), 3) / mesh.widths)

    @cached_property
    def diffusion(self) -> Array:
        """For each row."""
        given = diffusion_of(self.equations.model)
        return np.asarray([given.get(name, 0.0) for name in self.equations.blocks] @ self.equations.folding)

    def local(self, amounts: Array, densities: Array, strength: Any = 1.0) -> Array:
        """The rates of change, but for ageing and diffusion."""
        changes = self.flows.changes(amounts, strength)
        if self._is_staged:
            changes += product(self.equations.moving, densities)
        return changes if self.hazard is None else changes - self.hazard * densities

    def diffusing(self, densities: Array) -> Array:
        """Second differences between equal cells, with no flux through either end."""
        flux = np.diff(densities, prepend=densities[..., :1], append=densities[..., -1:])
        return np.asarray((np.diff(flux).T * self.diffusion).T / self.mesh.widths[0] ** 2)

    def jacobian(self, time: float, densities: Array, strength: float = 1.0) -> Array:
        """Of `local`, with the integrals held: rows by rows by nodes."""
        stepped = densities[:, None] + 1j * COMPLEX_STEP * np.eye(len(densities))[..., None]
        amounts = self.flows.amounts(time, stepped, is_local=True)
        return np.asarray(self.local(amounts, stepped, strength).imag / COMPLEX_STEP)

    @cached_property
    def start(self) -> Array:
        """The starting values, as means over each panel: a narrow seed of cases is not missed."""
        equations, mesh = self.equations, self.mesh
        formulas = list(equations.starts.values())
        fine = Mesh(np.union1d(mesh.edges, jumps_in(formulas, equations.fixed, mesh.edges[0], mesh.edges[-1])), 4)
        panel = np.searchsorted(mesh.edges[1:-1], fine.nodes)
        found = np.zeros((len(equations.rows), len(mesh.nodes)))
        for state, values in zip(equations.model.states, evaluate(formulas, equations.fixed(fine.nodes)), strict=True):
            if not np.isfinite(values).all():
                hint = "Look for a division by zero, the logarithm or root of a negative number, or an overflow."
                raise InputError("E206", f"'{state.name}' does not start finite everywhere", hint, state.span)
            means = np.bincount(panel, values * fine.weights) / mesh.widths
            found[equations.blocks[state.name].first] = np.repeat(means, mesh.order)
        return found


def _counts_people(formula: Node, equations: Equations) -> bool:
    """Whether it doubles with the people at its own age or place: N and force * S do, but force and I / N do not."""
    degrees: dict[Node, float] = dict.fromkeys(equations.rows, 1.0)
    degrees |= {part: 0.0 for part in in_order([formula]) if part.op == "integral"}
    for part in in_order([formula], degrees):
        args = [degrees[arg] for arg in part.args]
        if part.op in ("mul", "div"):
            degrees[part] = args[0] + (args[1] if part.op == "mul" else -args[1])
        elif part.op in ("add", "sub", "neg", "select"):
            terms = {degrees[arg] for arg in part.args[part.op == "select" :] if arg is not ZERO}
            degrees[part] = terms.pop() if len(terms) == 1 else np.nan
        else:
            degrees[part] = np.nan if any(args) else 0.0
    return degrees[formula] == 1


class Outputs:
    """Any other `let` differs from place to place and has no total, so it is only in profiles."""

    def __init__(self, rates: Rates) -> None:
        equations, self._rates = rates.equations, rates
        has_extent = equations.continuum.extent is not None
        is_single = {name: not has_extent or equations.is_one_number(one) for name, one in equations.shown.items()}
        lets = {name: one for name, one in equations.shown.items() if is_single[name] or _counts_people(one, equations)}
        self.names = (*equations.model.state_names, *lets)
        self._lets, self._are_single = rates.plan(list(lets.values())), [is_single[name] for name in lets]

    def __call__(self, time: float, densities: Array) -> Array:
        lets, weights = self._lets(time, densities), self._rates.mesh.weights
        states = self._rates.equations.folding @ densities @ weights
        return np.append(states, np.where(self._are_single, lets[:, 0], lets @ weights))


def profile_of(
    rates: Rates, densities: Array, time: float | None = None, warnings: tuple[Diagnostic, ...] = ()
) -> Profile:
    equations, flows = rates.equations, rates.flows
    model, at = equations.model, equations.system.start_time if time is None else time
    curves = dict(zip(model.state_names, equations.folding @ densities, strict=True))
    curves |= zip(equations.shown, rates.plan(list(equations.shown.values()))(at, densities), strict=True)
    named = zip(model.flow_names, flows.counting, flows.counting @ flows.amounts(at, densities), strict=False)
    curves |= {name: rate for name, parts, rate in named if parts.any()}
    return Profile(model, time, rates.mesh, curves, warnings)
