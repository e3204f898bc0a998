"""A model with a continuum as an ordinary model at one age or place.

It has the same names, parameters and arrows, so the usual checks and the usual search for infected states apply to
it. It is not the model: only for a population that is the same everywhere in space are its numbers of any use.
"""

from dataclasses import replace

from endemia.ir.expression import Call, Expr, Name, Number, as_expr, rewrite
from endemia.model.continuum import INTEGRALS, SURVIVAL
from endemia.model.definition import Model
from endemia.model.parts import Definition, Flow


def at_a_point(model: Model, place: float | None = None) -> Model:
    """With no `place`, the age, the place and the clocks count as changing, so that no branch of an `if` is lost."""
    assert model.continuum is not None
    extent, given = model.continuum.extent, dict[str, Expr]()
    if extent is not None:
        low, high = model.formula(extent.low), model.formula(extent.high)
        inside = low + (1.07 if high == Name("inf") else 0.31 * (high - low))
        given = dict.fromkeys((extent.name, extent.own_name), _changing(inside) if place is None else as_expr(place))
    if model.continuum.deaths is not None and SURVIVAL not in model.declared:
        given[SURVIVAL] = _changing(Number(0.93))
    for at, clock in enumerate(model.continuum.clocks):
        given[clock.name] = _changing(model.formula(clock.longest) / (3.7 + at))

    def local(formula: Expr) -> Expr:
        return rewrite(
            formula,
            lambda part: (
                _summand(part.with_children(tuple(map(local, part.children))))
                if isinstance(part, Call) and part.head in INTEGRALS
                else None
            ),
        )

    def local_flow(flow: Flow) -> Flow:
        return replace(flow, rate=local(flow.rate))

    moves = [(event, local_flow(event.action)) for event in model.events if isinstance(event.action, Flow)]
    return replace(
        model,
        continuum=None,
        lets=(
            *(replace(let, formula=local(let.formula)) for let in model.lets),
            *(Definition(name, formula) for name, formula in given.items()),
        ),
        flows=(*map(local_flow, model.flows), *(move for event, move in moves if event.kind == "at age")),
        events=tuple(replace(event, action=move) for event, move in moves if event.kind != "at age"),
    )


def _changing(value: Expr) -> Expr:
    return Call("min", (Call("max", (Name("t"), value)), value))


def _summand(call: Expr) -> Expr:
    match call:
        case Call("integral", (integrand, low, high)):
            return integrand + 0 * (high - low)  # so that the names in its limits are checked
        case Call("contacts", (_, met, everyone)):
            return met / everyone
        case Call("weighted", (state, weight)):
            return weight * state
    return call.children[0]
