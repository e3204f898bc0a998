"""Everything that makes a model with a continuum invalid."""

import math
from collections.abc import Iterable, Iterator

from endemia.errors import InputError, Span, clash
from endemia.ir.expression import Call, Expr, Name, Text, calls_in, names_in, walk
from endemia.model.checks import check_formula, checked, require
from endemia.model.continuum import INTEGRALS, Continuum, Extent
from endemia.model.definition import Model
from endemia.model.extents import constant_value, limits, mortality_of
from endemia.model.parts import Definition
from endemia.prose import number

_NEEDS = {"age": "age 0 to 100", "space": "space x 0 to 400"}


def check_continuum(model: Model) -> None:
    continuum = model.continuum
    assert continuum is not None
    _check_statements(model, continuum)
    _check_names(model, continuum)
    for call in (call for name in INTEGRALS for call in calls_in(model.formulas, name)):
        _check_integral(model, continuum, call)
    for formula in _with_lets(model, [part.formula for part in (*model.parameters, *model.states)]):
        for call in (call for name in INTEGRALS for call in calls_in([formula], name)):
            message = f"a parameter or a starting value cannot use {call.head}()"
            raise InputError("E242", message, "Write it with numbers, parameters and the age or place.", call.span)
    checked(model.at_a_point)
    _check_reach(model, continuum)
    _check_values(model, continuum)


def _check_statements(model: Model, continuum: Continuum) -> None:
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
    subject = f"a model {continuum.description}"
    for words, hint, span in _unsupported(model):
        raise clash(subject, words, hint, span)


def _unsupported(model: Model) -> Iterator[tuple[str, str, Span | None]]:
    for part in model.updates:
        yield "'next'", "Write it with flows, in continuous time.", part.span
    for call in calls_in(model.formulas, "delay"):
        yield "delay()", "Use a state of its own, left 'after erlang(SHAPE, MEAN)'.", call.span
    for part in model.histories:
        yield "'history'", "Leave it out.", part.span
    for flow in (flow for flow in model.flows if flow.is_stay and flow.shape is None):
        yield "a fixed stay", "Use 'after erlang(SHAPE, MEAN)', or move people 'at age'.", flow.span
    for event in (event for event in model.events if event.kind == "when" or isinstance(event.action, Definition)):
        yield "'when' or 'set'", "Write the change into the rate, as in if(t > 10, p, 0).", event.span
    for observation in model.observations:
        yield "'observe'", "Calibrate it to a serosurvey, or fit a model in groups.", observation.span


def _check_names(model: Model, continuum: Continuum) -> None:
    taken = {"t", *model.declared, *model.groups, *model.flow_names}
    extent = continuum.extent
    own = [(name, extent.span) for name in (extent.name, extent.own_name)] if extent else []
    for name, span in [*own, *((clock.name, clock.span) for clock in continuum.clocks)]:
        if name in taken:
            raise InputError("E202", f"'{name}' is declared twice", "Rename the other one.", span)
        taken.add(name)
    staged = [flow.source for flow in model.flows if flow.is_stay]
    for clock in continuum.clocks:
        for state in model.elements(clock.state):
            require(Name(state, span=clock.span), model.state_names, "a state")
            if state in staged:
                raise clash(f"a clock in {state}", "another, or 'after'", "Keep one of the two.", clock.span)
            staged.append(state)
    for event in (event for event in model.events if set(event.states) & set(staged)):
        hint = "Move people in and out of a state that has a clock or an 'after' with ordinary flows."
        raise clash(f"'{event.kind}'", "a state in which time is counted", hint, event.span)


def _check_integral(model: Model, continuum: Continuum, call: Call) -> None:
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


def _with_lets(model: Model, formulas: Iterable[Expr]) -> list[Expr]:
    """The formulas, and those of the `let` names that they use."""
    lets, found = {let.name: let.formula for let in model.lets}, list(formulas)
    for formula in found:
        found += [lets.pop(name.name) for name in names_in(formula) if name.name in lets]
    return found


def loose_names(model: Model, formula: Expr) -> list[Name]:
    """The own place and the clocks, where they stand outside the functions that give them a meaning."""
    assert model.continuum is not None
    extent, found = model.continuum.extent, list[Name]()
    clocks = {state: clock.name for clock in model.continuum.clocks for state in model.elements(clock.state)}
    own, lets = extent.own_name if extent else None, {let.name: let.formula for let in model.lets}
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


def _check_reach(model: Model, continuum: Continuum) -> None:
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


def _check_values(model: Model, continuum: Continuum) -> None:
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


def _check_extent(model: Model, extent: Extent) -> None:
    low, high = limits(model)
    if not low < high or (low < 0 if extent.kind == "age" else math.isinf(high)):
        message = f"'{extent.name}' cannot run from {number(low)} to {number(high)}"
        hint = "Write the lower end first. Ages are not negative, and only they can run to inf."
        raise InputError("E244", message, hint, extent.span)
    for event in (event for event in model.events if event.kind == "at age"):
        assert isinstance(event.trigger, Expr)
        if not low <= (age := _require_constant(model, event.trigger)) < high:
            message = f"nobody passes age {number(age)}: ages run from {number(low)} up to {number(high)}"
            raise InputError("E244", message, "Give an age within that range.", event.span)


def _require_constant(model: Model, formula: Expr) -> float:
    check_formula(model.at_a_point, formula)
    span = next((part.span for part in walk(formula) if part.span), None)
    if not math.isfinite(value := constant_value(model, formula)):
        raise InputError("E209", "this must be a finite constant", "Write it with parameters and numbers.", span)
    return value
