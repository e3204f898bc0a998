"""The totals over age or space that stand for a model's states and `let` names."""

import numpy as np

from endemia.diagnostics import Diagnostic
from endemia.ir.graph import ZERO, Node, in_order
from endemia.results import Array
from endemia.systems.continuum.equations import Equations
from endemia.systems.continuum.rates import Rates
from endemia.systems.profile import Profile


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
        is_single = {
            name: equations.continuum.extent is None or equations.is_one_number(formula)
            for name, formula in equations.shown.items()
        }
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
