"""Models in continuous age, in space or with a clock (age-structured and reaction-diffusion PDEs), as declared.

Here are their ordinary model at one point, the numbers in their statements, and their validation.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from endemia.errors import InputError, clash, errors_placed, suggest
from endemia.ir.expression import Call, Expr, Name, Number, Text, as_expr, calls_in, walk
from endemia.model.declarations import Declarations, M, per_model, with_lets
from endemia.model.initial_conditions import evaluator_of
from endemia.model.statements import INTEGRALS, SURVIVAL_NAME, Continuum, Definition, Extent, Flow
from endemia.model.validation import check_formula, require, validate
from endemia.prose import listed, number
from endemia.units import DAYS_IN

if TYPE_CHECKING:
    from endemia.demography.survival import Mortality

_NEEDS = {"age": "age 0 to 100", "space": "space x 0 to 400"}


def at_a_point(model: M, place: float | None = None) -> M:
    """An ordinary model with the same names, parameters and arrows: the model itself, unless it has a continuum.

    The usual checks and the usual search for infected states apply to it, but only for a population that is the same
    everywhere in space are its numbers of any use. With no `place`, the age, the place and the clocks count as
    changing, so that no branch of an `if` is lost.
    """
    if model.continuum is None:
        return model
    return per_model(_localised)(model) if place is None else _localised(model, place)


def _localised(model: M, place: float | None = None) -> M:
    assert model.continuum is not None
    extent, given = model.continuum.extent, dict[str, Expr]()
    if extent is not None:
        low, high = model.formula(extent.low), model.formula(extent.high)
        inside = low + (1.07 if high == Name("inf") else 0.31 * (high - low))
        given = dict.fromkeys((extent.name, extent.own_name), _changing(inside) if place is None else as_expr(place))
    if model.continuum.deaths is not None and SURVIVAL_NAME not in model.declared:
        given[SURVIVAL_NAME] = _changing(Number(0.93))
    for at, clock in enumerate(model.continuum.clocks):
        given[clock.name] = _changing(model.formula(clock.longest) / (3.7 + at))
    moves = [(event, _local_flow(event.action)) for event in model.events if isinstance(event.action, Flow)]
    lets = [replace(let, formula=_local(let.formula)) for let in model.lets]
    return replace(
        model,
        continuum=None,
        lets=(*lets, *(Definition(name, formula) for name, formula in given.items())),
        flows=(*map(_local_flow, model.flows), *(move for event, move in moves if event.kind == "at age")),
        events=tuple(replace(event, action=move) for event, move in moves if event.kind != "at age"),
    )


def _changing(value: Expr) -> Expr:
    return Call("min", (Call("max", (Name("t"), value)), value))


def _local_flow(flow: Flow) -> Flow:
    return replace(flow, rate=_local(flow.rate))


def _local(formula: Expr) -> Expr:
    """With each integral as its integrand."""
    match formula := formula.with_children(tuple(map(_local, formula.children))):
        case Call("integral", (integrand, low, high)):
            return integrand + 0 * (high - low)  # so that the names in its limits are checked
        case Call("contacts", (_, met, everyone)):
            return met / everyone
        case Call("weighted", (state, weight)):
            return weight * state
        case Call(head, (integrand, *_)) if head in INTEGRALS:
            return integrand
    return formula


def constant_value(model: Declarations, formula: Expr) -> float:
    """NaN if it changes during a run, or from place to place."""
    evaluator, formula = evaluator_of(at_a_point(model)), model.formula(formula)
    return math.nan if evaluator.lower(formula).varies else evaluator.value_of(formula)


def year_of(model: Declarations) -> float:
    """A year in the model's unit. Life tables, laws of mortality, contact bands and surveys are all in years."""
    return float(DAYS_IN["years"] / DAYS_IN[model.time_unit or "years"])


@per_model
def mortality_of(model: Declarations) -> "Mortality | None":
    deaths = model.continuum.deaths if model.continuum else None
    if deaths is None or deaths.table is not None:
        return deaths.table if deaths else None
    from endemia.demography.survival import LAWS, law_called

    law, args = law_called(deaths.source.head), deaths.source.args
    if law is None:
        names = ["life_table", *(name.replace("-", "_") for name in LAWS)]
        hint = suggest(deaths.source.head, names, f"Choose {listed(names, 'or')}.")
        raise InputError("E312", f"there is no law of mortality called '{deaths.source.head}'", hint, deaths.span)
    if len(args) != len(law.parameters()):
        hint = f"Write: mortality {deaths.source.head}({', '.join(law.parameters())})"
        raise InputError("E312", f"{law.title} mortality takes {listed(law.parameters())}", hint, deaths.span)
    with errors_placed(deaths.span):
        return law(*(constant_value(model, arg) for arg in args))


@per_model
def extent_of(model: Declarations) -> tuple[float, float]:
    """Of the age or the place. Ages end early if the mortality leaves nobody alive."""
    extent = model.continuum.extent if model.continuum else None
    if extent is None:
        return 0.0, 1.0
    high = math.inf if extent.high == Name("inf") else constant_value(model, extent.high)
    mortality = mortality_of(model)
    return constant_value(model, extent.low), min(high, mortality.oldest * year_of(model) if mortality else high)


def diffusion_of(model: Declarations) -> dict[str, float]:
    parts = sorted(model.continuum.diffusion if model.continuum else (), key=lambda part: "[" in part.name)
    formulas = {state: formula for part in parts for state, formula in model.each(part.name, part.formula).items()}
    return {state: constant_value(model, formula) for state, formula in formulas.items()}


def loose_names(model: Declarations, formula: Expr) -> list[Name]:
    """The own place and the clocks, where they stand outside the functions that give them a meaning."""
    assert model.continuum is not None
    extent, found = model.continuum.extent, list[Name]()
    clocks = {state: clock.name for clock in model.continuum.clocks for state in model.elements(clock.state)}
    own, lets = extent.own_name if extent else None, model.let_formulas
    pending, seen = [(formula, frozenset[str | None]())], set()
    while pending:
        part, bound = pending.pop()
        match part:
            case Name(name) if name in lets and (name, bound) not in seen:
                seen.add((name, bound))
                pending.append((lets[name], bound))
            case Name(name) if (name == own or name in clocks.values()) and name not in bound:
                found.append(part)
            case Call("integral"):
                bound |= {own}
            case Call("weighted", (Name(state), _)):
                bound |= {clocks[state]}
        pending += [(child, bound) for child in part.children]
    return found


def validate_continuum(model: Declarations, continuum: Continuum) -> None:
    _check_statements(model, continuum)
    _check_names(model, continuum)
    for call in (call for name in INTEGRALS for call in calls_in(model.formulas, name)):
        _check_integral(model, continuum, call)
    for formula in with_lets(model, [part.formula for part in (*model.parameters, *model.states)]):
        for call in (call for name in INTEGRALS for call in calls_in([formula], name)):
            message = f"a parameter or a starting value cannot use {call.head}()"
            raise InputError("E242", message, "Write it with numbers, parameters and the age or place.", call.span)
    validate(at_a_point(model))
    _check_reach(model, continuum)
    _check_numbers(model, continuum)


def _check_statements(model: Declarations, continuum: Continuum) -> None:
    gates = [event for event in model.events if event.kind == "at age"]
    for kind, parts, words in (
        ("age", gates, "'at age'"),
        ("age", [continuum.deaths] if continuum.deaths else [], "'mortality'"),
        ("space", continuum.diffusion, "'diffusion'"),
    ):
        if parts and continuum.kind != kind:
            raise InputError("E241", f"{words} needs {kind}", f"Add a line such as: {_NEEDS[kind]}", parts[0].span)
    if continuum.extent is None and not continuum.clocks:
        hint = "In an ordinary model, set the starting values to those that 'analyse' finds."
        raise InputError("E241", "'start from equilibrium' needs age, space or a clock", hint)
    if continuum.kind == "space" and continuum.clocks:
        raise clash("space", "a clock", "Use 'after erlang(SHAPE, MEAN)' for the stay.", continuum.clocks[0].span)
    fixed = [flow for flow in model.flows if flow.is_sojourn and flow.shape is None]
    setting = [event for event in model.events if event.kind == "when" or isinstance(event.action, Definition)]
    for found, words, hint in (
        (model.updates, "'next'", "Write it with flows, in continuous time."),
        (calls_in(model.formulas, "delay"), "delay()", "Use a state of its own, left 'after erlang(SHAPE, MEAN)'."),
        (model.histories, "'history'", "Leave it out."),
        (fixed, "a fixed stay", "Use 'after erlang(SHAPE, MEAN)', or move people 'at age'."),
        (setting, "'when' or 'set'", "Write the change into the rate, as in if(t > 10, p, 0)."),
        (model.observations, "'observe'", "Calibrate it to a serosurvey, or fit a model in groups."),
    ):
        if found:
            raise clash(f"a model {continuum.description}", words, hint, found[0].span)


def _check_names(model: Declarations, continuum: Continuum) -> None:
    taken = {"t", *model.declared, *model.groups, *model.flow_names}
    extent = continuum.extent
    own = [(name, extent.span) for name in (extent.name, extent.own_name)] if extent else []
    for name, span in [*own, *((clock.name, clock.span) for clock in continuum.clocks)]:
        if name in taken:
            raise InputError("E202", f"'{name}' is declared twice", "Rename the other one.", span)
        taken.add(name)
    staged = [flow.source for flow in model.flows if flow.is_sojourn]
    for clock in continuum.clocks:
        for state in model.elements(clock.state):
            require(Name(state, span=clock.span), model.state_names, "a state")
            if state in staged:
                raise clash(f"a clock in {state}", "another, or 'after'", "Keep one of the two.", clock.span)
            staged.append(state)
    for event in (event for event in model.events if set(event.states) & set(staged)):
        hint = "Move people in and out of a state that has a clock or an 'after' with ordinary flows."
        raise clash(f"'{event.kind}'", "a state in which time is counted", hint, event.span)


def _check_integral(model: Declarations, continuum: Continuum, call: Call) -> None:
    hint = f"Write it like: {INTEGRALS[call.head]}"
    clocked = model.elements(*(clock.state for clock in continuum.clocks))
    match call:
        case Call("integral", (_,) | (_, _, _)) if continuum.extent:
            return
        case Call("contacts", (Text(), _, _)) if continuum.kind == "age":
            return
        case Call("weighted", (Name(state), _)) if state in clocked:
            return
    raise InputError("E242", f"{call.head}() cannot be used like this", hint, call.span)


def _check_reach(model: Declarations, continuum: Continuum) -> None:
    clocks = {state: clock for clock in continuum.clocks for state in model.elements(clock.state)}
    uses = [(flow.rate, flow.source) for flow in (*model.flows, *model.moves)]
    for formula, source in [*uses, *((state.formula, None) for state in model.states)]:
        for name in loose_names(model, formula):
            clock = next((clock for clock in continuum.clocks if clock.name == name.name), None)
            if clock is None:
                hint = f"Use it inside an integral, as in integral(exp(-abs({name.name[4:]} - {name.name})) * I)."
            elif clocks.get(source or "") is not clock:
                hint = f"Use it in a flow out of {clock.state}, or as in weighted({clock.state}, exp(-{clock.name}))."
            else:
                continue
            raise InputError("E243", f"'{name.name}' has no meaning here", hint, name.span)


def _check_numbers(model: Declarations, continuum: Continuum) -> None:
    extent = continuum.extent
    ends: list[Expr] = [extent.low, *[extent.high] * (extent.high != Name("inf"))] if extent else []
    laws = continuum.deaths.source.args if continuum.deaths and continuum.deaths.table is None else ()
    for formula in (*ends, *laws, *(clock.longest for clock in continuum.clocks)):
        _require_constant(model, model.formula(formula))
    mortality_of(model)
    if extent is not None:
        _check_extent(model, extent)
    for clock in (clock for clock in continuum.clocks if constant_value(model, clock.longest) <= 0):
        raise InputError("E244", f"'{clock.name}' must run for some time", "Give a positive length.", clock.span)
    for part in continuum.before:
        for name, formula in model.each(part.name, part.formula).items():
            require(Name(name, span=part.span), model.parameter_names, "a parameter")
            _require_constant(model, formula)
    seen = set()
    for part in continuum.diffusion:
        for state, formula in model.each(part.name, part.formula).items():
            require(Name(state, span=part.span), model.state_names, "a state")
            if _require_constant(model, formula) < 0 or part.name in seen:
                message = f"the diffusion of {state} is {'given twice' if part.name in seen else 'negative'}"
                raise InputError("E244", message, "Give each state one coefficient, of 0 or more.", part.span)
        seen.add(part.name)


def _check_extent(model: Declarations, extent: Extent) -> None:
    low, high = extent_of(model)
    if not low < high or (low < 0 if extent.kind == "age" else math.isinf(high)):
        message = f"'{extent.name}' cannot run from {number(low)} to {number(high)}"
        hint = "Write the lower end first. Ages are not negative, and only they can run to inf."
        raise InputError("E244", message, hint, extent.span)
    for event in (event for event in model.events if event.kind == "at age"):
        assert isinstance(event.trigger, Expr)
        if not low <= (age := _require_constant(model, event.trigger)) < high:
            message = f"nobody passes age {number(age)}: ages run from {number(low)} up to {number(high)}"
            raise InputError("E244", message, "Give an age within that range.", event.span)


def _require_constant(model: Declarations, formula: Expr) -> float:
    check_formula(at_a_point(model), formula)
    span = next((part.span for part in walk(formula) if part.span), None)
    if not math.isfinite(value := constant_value(model, formula)):
        raise InputError("E209", "this must be a finite constant", "Write it with parameters and numbers.", span)
    return value
