"""Validation: everything that makes a model invalid, found before any computation."""

import datetime
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from graphlib import CycleError

from endemia import limits
from endemia.errors import InputError, Span, clash, require_within, suggest
from endemia.ir.expression import (
    FUNCTIONS,
    Call,
    Expr,
    Items,
    Labelled,
    Name,
    Number,
    Operation,
    Quantity,
    Summed,
    Text,
    calls_in,
    depth_of,
    names_in,
    walk,
)
from endemia.ir.graph import in_order
from endemia.model.declarations import Declarations, with_lets
from endemia.model.initial_conditions import evaluator_of, reset_parameters
from endemia.model.lowering import BUILT_IN_NAMES, dependency_order, needs_of
from endemia.model.sojourn_times import linked_sojourns_of, require_alike, sojourn_times_of, transfers_of
from endemia.model.statements import INTEGRALS, Definition, Flow, Observation, Prior, Series
from endemia.prose import listed, number

# The least and the most arguments of each.
DISTRIBUTIONS = {"normal": (1, 2), "lognormal": (1, 2), "poisson": (1, 1), "negbin": (2, 2), "binomial": (2, 2)}
PRIORS = dict.fromkeys(("normal", "lognormal", "uniform", "gamma", "beta"), (2, 2)) | {"exponential": (1, 1)}
# The argument that is usually a column of the data, and so needs no quotes there.
_COLUMN_AT = {"binomial": 0, "normal": 1, "lognormal": 1}
_MOST_STAGES = 100


def validate(model: Declarations) -> None:
    """Of a model without a continuum."""
    if not model.states:
        raise InputError("E207", "the model has no states", "Declare its compartments: state S = 999, I = 1")
    require_modest(len(model.states), len(model.flows), len(model.events))
    _check_unique(model)
    _require_one_each(model.volumes, "volumes", model.state_names, "a state")
    initial = [definition.formula for definition in (*model.parameters, *model.states, *model.volumes)]
    timings = [model.period, *(event.first for event in model.events), *(flow.shape for flow in model.flows)]
    for formula in (*initial, model.start, model.population, *model.formulas, *timings):
        if isinstance(formula, Expr):
            check_formula(model, formula)
    for parameter in model.parameters:
        for bound in parameter.bounds or ():
            check_formula(model, bound, also={"inf"})
    check_for_fitting(model)
    if isinstance(model.start, datetime.date) and not model.time_unit:
        raise InputError("E204", "a start date needs a unit of time", "Add a line such as: time days")
    _check_order(model)
    _check_depth(model)
    _check_timing(model)
    _check_values(model)


def require_modest(states: int, flows: int, events: int, span: Span | None = None) -> None:
    hint = "Use fewer or smaller groups."
    require_within(states, limits.STATES, "states", hint, span)
    require_within(flows, limits.FLOWS, "flows", hint, span)
    require_within(states * flows, limits.STATES_BY_FLOWS, "pairs of a state and a flow", hint, span)
    require_within(events, limits.EVENT_LINES, "events", "Use 'every', or a series() of the amounts.", span)


def require(name: Name, known: Collection[str], kind: str) -> None:
    if name.name not in known:
        hint = suggest(name.name, known, f"The choices are: {listed(known, 'or')}.")
        raise InputError("E201", f"'{name.name}' is not {kind}", hint, name.span)


def _require_one_each(parts: Iterable[Definition | Prior], plural: str, known: Collection[str], kind: str) -> None:
    seen = set()
    for part in parts:
        require(Name(part.name, span=part.span), known, kind)
        if part.name in seen:
            raise InputError("E202", f"'{part.name}' has two {plural}", "Keep one of the two.", part.span)
        seen.add(part.name)


def check_formula(model: Declarations, formula: Expr, also: Collection[str] = (), totals: bool = False) -> None:
    if isinstance(formula, Number):
        return
    declared = model.declared
    quoted: set[int] = set()
    for part in walk(formula):
        match part:
            case Operation():
                pass
            case Name(name) if name not in declared and name not in BUILT_IN_NAMES and name not in also:
                hint = suggest(name, [*declared, *also], f"Declare it first, for example: param {name} = 1")
                if not set(name).isdisjoint("⁰¹²³⁴⁵⁶⁷⁸⁹"):
                    hint = "Write a power with ^, as in I^2."
                if name in model.flow_names:
                    hint = "A flow's name can be used only in 'observe'. To reuse its rate, name that with 'let'."
                raise InputError("E201", f"unknown name '{name}'", hint, part.span)
            case Quantity(unit, _) if not model.time_unit:
                hint = f"Say what the model counts time in, for example: time {unit}"
                raise InputError("E204", f"'{unit}' needs the model to have a unit of time", hint, part.span)
            case Call("total", args) if totals:
                if len(args) != 1 or not isinstance(args[0], Name):
                    raise InputError("E203", "total() takes the name of one flow", "Write: total(cases)", part.span)
                require(args[0], model.flow_names, "a named flow")
            case Items() | Summed() | Call("sum" | "file" | "people" | "balanced"):
                hint = "Declare one, and put it on the name: group g = children, adults; param N[g] = [250, 750]"
                raise InputError("E222", "this needs a group", hint, part.span)
            case Call("eigenvalue", args) if math.isqrt(len(args)) ** 2 != len(args) or all(
                part is not own for own in calls_in((one.formula for one in model.parameters), "eigenvalue")
            ):
                hint = "Use it in a parameter, on a matrix such as C[g, g]: param scale = eigenvalue(C)"
                raise InputError("E203", "eigenvalue() cannot be used like this", hint, part.span)
            case Call():
                check_call(part, declared)
                _check_series(model, part)
                quoted.update(map(id, part.args if part.head == "series" else ()))
            case Text() if id(part) not in quoted and not totals:
                raise InputError("E101", "quoted text cannot stand here", "Remove the quotes.", part.span)
            case Labelled():
                hint = "Name a whole term of an equation, X' = (TERM as NAME) - ..., or end a flow with 'as NAME'."
                raise InputError("E208", "'as' cannot name this", hint, part.span)


def check_call(call: Call, declared: Collection[str] = ()) -> None:
    if call.head not in FUNCTIONS:
        hint = suggest(call.head, FUNCTIONS, f"The functions are {listed(FUNCTIONS)}.")
        if call.head == "ln":
            hint = "The natural logarithm is log()."
        elif call.head in INTEGRALS:
            hint = f"Write it in a rate or a 'let', like: {INTEGRALS[call.head]}"
        elif call.head == "erlang":
            hint = "An Erlang stay is a whole flow: E -> I : after erlang(3, 8 days)"
        elif call.head in declared:
            hint = f"Write {call.head} alone for its present value, and {call.head} * (...) for a product."
        raise InputError("E203", f"unknown function '{call.head}'", hint, call.span)
    _check_count(call.head, len(call.args), FUNCTIONS[call.head], call.span)


def check_for_fitting(model: Declarations) -> None:
    for observation in model.observations:
        check_observation(model, observation)
    _require_one_each(model.priors, "priors", model.parameter_names + model.state_names, "a parameter or a state")
    for prior in model.priors:
        _check_distribution(prior, PRIORS, "a distribution for a prior")
        for arg in prior.args:
            check_formula(model, arg)


def check_observation(model: Declarations, observation: Observation) -> None:
    _check_distribution(observation, DISTRIBUTIONS, "a distribution")
    for call in calls_in(observation.args, "delay"):
        raise InputError("E203", "delay() cannot stand here", "Name it with 'let', and observe that name.", call.span)
    for arg in with_columns_quoted(model, observation).args:
        check_formula(model, arg, also=model.flow_names, totals=True)


def with_columns_quoted(model: Declarations, observation: Observation) -> Observation:
    declared = {*model.declared, *model.flow_names, *BUILT_IN_NAMES}
    args = [
        Text(arg.name, span=arg.span)
        if at == _COLUMN_AT.get(observation.distribution) and isinstance(arg, Name) and arg.name not in declared
        else arg
        for at, arg in enumerate(observation.args)
    ]
    return replace(observation, args=tuple(args))


def _check_series(model: Declarations, call: Call) -> None:
    hint = 'Write: series("births.csv", "births"), then step, or choices such as "town=York", if need be.'
    match call:
        case Call("slope", (inner,)) if not (isinstance(inner, Call) and inner.head == "series"):
            raise InputError("E203", "slope() takes a series()", hint, call.span)
        case Call("series", (Text(), Text(), *rest)) if [
            arg for arg in rest if not (isinstance(arg, Text) and "=" in arg.text)
        ] in ([], [Text("linear")], [Text("step")]):
            if all(series.key != Series.key_of(call) for series in model.series):
                raise InputError("E203", "series() cannot stand here", "Name it with 'let' in the model.", call.span)
        case Call("series"):
            message = "series() takes a file and a column in quotes, then linear or step"
            raise InputError("E203", message, hint, call.span)


def _check_distribution(part: Observation | Prior, known: Mapping[str, tuple[int, int]], kind: str) -> None:
    require(Name(part.distribution, span=part.span), known, kind)
    _check_count(part.distribution, len(part.args), known[part.distribution], part.span)


def _check_count(function: str, given: int, allowed: tuple[int, int | None], span: Span | None) -> None:
    least, most = allowed
    if given < least or given > (most or given):
        wanted = f"{least}" if least == most else f"{least} or {most or 'more'}"
        hint = f"Give it {wanted}, separated by commas."
        raise InputError("E203", f"{function}() has the wrong number of arguments: {given}", hint, span)


def _check_unique(model: Declarations) -> None:
    flows = {flow.name: flow.span for flow in (*model.flows, *model.moves) if flow.name}
    definitions = (*model.parameters, *model.states, *model.lets)
    seen: dict[str, Span | None] = {}
    for name, span in [*((part.name, part.span) for part in definitions), *flows.items()]:
        if name == "t":
            raise InputError("E202", "'t' is always the time", "Choose another name.", span)
        if name in seen:
            where = f" on line {other.line}" if (other := seen[name]) else ""
            raise InputError("E202", f"'{name}' is also declared{where}", "Rename or remove one of the two.", span)
        seen[name] = span


def _check_order(model: Declarations) -> None:
    try:
        _ = evaluator_of(model).definitions
    except CycleError as error:
        cycle = error.args[1][::-1]
        message = f"'{cycle[0]}' is defined by itself: {' needs '.join(cycle)}"
        part = model.declared.get(cycle[0], model.start)
        raise InputError("E205", message, "Give one of them a number.", getattr(part, "span", None)) from None
    scope = evaluator_of(model).scope
    constants = [formula for part in model.parameters for formula in (part.formula, *(part.bounds or ()))]
    for name in (name for one in (*constants, model.start) if isinstance(one, Expr) for name in names_in(one)):
        if name.name == "t" or (name.name in scope and scope[name.name].varies):
            hint = "Use 'let' for a quantity that changes during a run, or write this with parameters and numbers."
            raise InputError("E209", f"this must be constant, but '{name.name}' changes", hint, name.span)
    for call in calls_in((parameter.formula for parameter in model.parameters), "series"):
        raise InputError("E209", "this must be constant, but a series changes", "Name it with 'let'.", call.span)


def _check_depth(model: Declarations) -> None:
    needs, depths = needs_of(model.lets), dict[str, int]()
    for let in dependency_order(model.lets) if any(needs.keys() & used for used in needs.values()) else ():
        depths[let.name] = depth = depth_of(let.formula, depths)
        hint = "Make the chain of names that use each other shorter."
        require_within(depth, limits.DEPTH_WITH_NAMES, f"levels of nesting in '{let.name}'", hint, let.span)


def _check_values(model: Declarations) -> None:
    evaluator, lets = evaluator_of(model), model.let_formulas
    for part in evaluator.definitions:
        if part.name not in lets and part.name != "t" and not math.isfinite(evaluator.start_values[part.name]):
            hint = "Look for a division by zero, the logarithm or root of a negative number, or an overflow."
            raise InputError("E206", f"'{part.name}' is not a finite number", hint, part.span or part.formula.span)
    if not math.isfinite(evaluator.start_time):
        raise InputError("E206", "the start is not a finite number", "Give a number or a date.")
    if model.population is not None and not 0 < evaluator.value_of(model.population) < math.inf:
        raise InputError("E206", "the population must be positive", "Give the head count.", model.population.span)
    for volume in model.volumes:
        if not 0 < evaluator.value_of(volume.formula) < math.inf:
            raise InputError("E206", f"the volume of {volume.name} must be positive", "Give its size.", volume.span)
    for parameter in (parameter for parameter in model.parameters if parameter.bounds):
        low, high = evaluator.bounds(parameter.name)
        if not low < high:
            message = f"the bounds of '{parameter.name}', {number(low)} and {number(high)}, leave no room"
            raise InputError("E211", message, "Write the lower bound first.", parameter.span)


def _check_timing(model: Declarations) -> None:
    if model.period is not None:
        _require_length(model, model.period, "the period", model.period.span)
    _check_events(model)
    _check_sojourn_times(model)
    for call in calls_in(model.formulas, "delay"):
        if model.is_discrete:
            raise clash("'next'", "delay()", "Keep the earlier value in a state of its own: next I1 = I", call.span)
        _require_length(model, call.args[1], "a delay", call.span, or_zero=True)
    _require_one_each(model.histories, "histories", model.state_names, "a state")
    for history in model.histories:
        if evaluator_of(model).lower(history.formula).has_state:
            hint = "Write it with t, parameters and numbers."
            raise InputError("E209", "a history cannot depend on the states", hint, history.span)


def _constant(model: Declarations, formula: Expr, what: str, span: Span | None) -> float:
    evaluator = evaluator_of(model)
    setup = evaluator.setup(reset_parameters(model))
    needs = in_order(setup[name.name] for name in names_in(formula) if name.name in setup)
    if evaluator.lower(formula).varies or any(part.op == "parameter" for part in needs):
        hint = "Write it with numbers, and parameters that no event sets."
        raise InputError("E209", f"{what} must be constant", hint, span)
    value = evaluator.value_of(formula)
    if not math.isfinite(value):
        raise InputError("E206", f"{what} is not a finite number", "Look for a division by zero.", span)
    return value


def _require_length(model: Declarations, formula: Expr, what: str, span: Span | None, or_zero: bool = False) -> None:
    value = _constant(model, formula, what, span)
    if value < 0 or (value == 0 and not or_zero):
        raise InputError("E206", f"{what} must be positive, but is {number(value)}", "Give a length of time.", span)


def _check_events(model: Declarations) -> None:
    settable = model.parameter_names + model.state_names
    for event in model.events:
        action = event.action
        if isinstance(action, Definition):
            require(Name(action.name, span=action.span), settable, "a parameter or a state")
            if any(flow.is_sojourn and flow.source == action.name for flow in model.flows):
                hint = f"Move people in or out instead, so that it is known how long they have been in {action.name}."
                raise clash(f"'set {action.name}'", "its 'after'", hint, event.span)
        if event.kind == "every" and isinstance(event.trigger, Expr):
            _require_length(model, event.trigger, "an event's period", event.span)
        for time in (event.trigger if event.kind == "at" else None, event.first):
            if isinstance(time, Expr):
                _constant(model, time, "an event's time", event.span)
            elif time is not None:
                model.time_of(time, event.span)
        used = [action.rate if isinstance(action, Flow) else action.formula]
        used += [event.trigger] if isinstance(event.trigger, Expr) else []
        if calls_in(with_lets(model, used), "delay"):
            raise clash("an event", "delay()", "Write its condition and amount with present values.", event.span)


def _check_sojourn_times(model: Declarations) -> None:
    evaluator, sources = evaluator_of(model), set()
    for flow in (flow for flow in model.flows if flow.is_sojourn):
        if flow.source in sources:
            hint = f"Send people to two states in place of {flow.source}, and give each its own stay."
            raise clash(f"one stay in {flow.source}", "another", hint, flow.span)
        sources.add(flow.source)
        _require_length(model, flow.rate, "the length of a stay", flow.span)
        if flow.shape is not None:
            shape = _constant(model, flow.shape, "the shape", flow.span)
            if not (shape.is_integer() and 1 <= shape <= _MOST_STAGES):
                hint = f"Give a whole number from 1 to {_MOST_STAGES}, or leave out erlang() for a fixed stay."
                raise InputError("E206", f"an Erlang stay cannot have the shape {number(shape, 8)}", hint, flow.span)
    for linked in linked_sojourns_of(evaluator, sojourn_times_of(evaluator)) if transfers_of(model) else ():
        lengths = evaluator.at([sojourn.length for sojourn in linked.times], evaluator.start_state)
        require_alike(model, linked, lengths)
