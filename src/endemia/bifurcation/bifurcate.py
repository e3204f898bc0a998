"""The one function for diagrams in one parameter or two."""

import math
from collections.abc import Sequence

import numpy as np

from endemia.analysis.reproduction_number import r0
from endemia.bifurcation.diagram import Diagram
from endemia.bifurcation.regimes import RegimeMap, regime_map
from endemia.bifurcation.space import Axis, Space, Vary, axes_of
from endemia.bifurcation.tracing import ORBITS, diagram
from endemia.errors import EndemiaError
from endemia.ir.expression import Name
from endemia.ir.graph import in_order
from endemia.model.checks import require
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.progress import UNASKED, OutOfBudget, budget
from endemia.structure.infection import infection


def bifurcate(model: Model, vary: Vary, *, show: Sequence[str] | str = (), cycles: bool = True) -> Diagram | RegimeMap:
    """Every branch over one range, or the map of regimes over two.

    `show` names the states whose sum is drawn. Without `cycles`, limit cycles are not followed and there is no orbit
    diagram.
    """
    space, shown = Space(model, axes_of(model, vary)), tuple(model.elements(*[show] if isinstance(show, str) else show))
    for name in shown:
        require(Name(name), model.state_names, "a state")
    return regime_map(space) if len(space.axes) == 2 else diagram(space, shown, cycles, ORBITS * cycles)


def telling_diagram(model: Model) -> Diagram | str | None:
    """In the parameter that matters most to R0, over a range that holds both its value and its threshold.

    Text is the reason why it is undecided. None is for a model of which none is sought.
    """
    system, number = system_of(model), r0(model)
    if not number.infected or system.is_large:
        return None
    new = infection(model).new_infections
    in_new, elsewhere = (
        {part.name for part in in_order(rate for rate, is_new in zip(system.rates, new, strict=True) if is_new == side)}
        for side in (True, False)
    )
    names = [name for name in model.parameter_names if system.start_values[name] > 0]
    if not names:
        return None
    # Of those that matter about as much, one that acts on transmission alone.
    name = max(
        names,
        key=lambda name: (
            round(abs(number.elasticities.get(name, 0)), 2),
            name in in_new,
            name not in elsewhere,
            number.elasticities.get(name, 0) > 0,
        ),
    )
    value, elasticity = model.values[name], number.elasticities.get(name, 0)
    ratio = math.exp(np.clip(-math.log(number.value) / elasticity, -5, 5)) if elasticity and number.value else 1
    low, high = system.bounds(name)
    axis = Axis(name, max(low, value * min(ratio, 1) / 4), min(high, value * max(ratio, 1) * 1.6))
    try:
        with budget(UNASKED):
            return diagram(Space(model, [axis]), orbits=ORBITS // 4, longest_cycle=2) if axis.low < axis.high else None
    except (EndemiaError, OutOfBudget) as error:  # the rest of a report stands without it
        return error.message
