"""The equations of a model with a continuum, paired into flows."""

from collections.abc import Sequence
from dataclasses import replace

from endemia.ir.expression import Call, Expr, Name, Number, rewrite, substitute
from endemia.language.pairing import paired_flows
from endemia.model.definition import Model
from endemia.model.statements import INTEGRALS, Definition, Flow


def continuum_flows(model: Model, equations: Sequence[Definition]) -> tuple[Flow, ...]:
    """Integrals, places and clocks stand as states meanwhile, so that pairing neither opens nor cancels them."""
    names: dict[Expr, Name] = {}

    def hide(part: Expr) -> Expr | None:
        is_integral = isinstance(part, Call) and part.head in INTEGRALS
        return names.setdefault(part, Name(f"integral {len(names)}")) if is_integral else None

    lets, sides = (
        [replace(one, formula=rewrite(one.formula, hide)) for one in each] for each in (model.lets, equations)
    )
    added = [let.name for let in model.at_a_point.lets[len(lets) :]] + [name.name for name in names.values()]
    states = (*model.states, *(Definition(name, Number(1)) for name in added))
    ordinary = replace(model, continuum=None, states=states, lets=tuple(lets), flows=(), events=())
    calls = {name.name: call for call, name in names.items()}
    return tuple(replace(flow, rate=substitute(flow.rate, calls)) for flow in paired_flows(ordinary, sides))
