"""Everything that makes a model invalid, found before any computation."""

import datetime
import math
from collections.abc import Collection, Iterable
from dataclasses import replace
from graphlib import CycleError

from endemia import limits
from endemia.errors import InputError, Span, suggest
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
from endemia.model.continuum import INTEGRALS
from endemia.model.definition import Model
from endemia.model.lowering import BUILT_IN_NAMES
from endemia.model.parts import Observation, Series
from endemia.model.setup import dependency_order, needs_of
from endemia.model.sizes import require_modest, require_within
from endemia.model.system import system_of
from endemia.model.timing import check_timing, timings
from endemia.prose import listed, number

# The least and the most arguments of each.
DISTRIBUTIONS = {"normal": (1, 2), "lognormal": (1, 2), "poisson": (1, 1), "negbin": (2, 2), "binomial": (2, 2)}


PRIORS = {"normal": 2, "lognormal": 2, "uniform": 2, "gamma": 2, "beta": 2, "exponential": 1}
# The argument that is usually a column of the data, and so needs no quotes there.
_COLUMN_AT = {"binomial": 0, "normal": 1, "lognormal": 1}


def checked(model: Model) -> Model:
    if model.continuum is not None:
        from endemia.model.continuum_checks import check_continuum

        check_continuum(model)
        return model
    check_declarations(model)
    _check_values(model)
    return model


def check_declarations(model: Model) -> None:
    if not model.states:
        raise InputError("E207", "the model has no states", "Declare its compartments: state S = 999, I = 1")
    require_modest(len(model.states), len(model.flows), len(model.events))
    _check_unique(model)
    for at, volume in enumerate(model.volumes):
        require(Name(volume.name, span=volume.span), model.state_names, "a state")
        if volume.name in (other.name for other in model.volumes[:at]):
            raise InputError("E202", f"'{volume.name}' has two volumes", "Keep one of the two.", volume.span)
    starts = [definition.formula for definition in (*model.parameters, *model.states, *model.volumes)]
    for formula in (*starts, model.start, model.population, *model.formulas, *timings(model)):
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
    check_timing(model)


def check_for_fitting(model: Model) -> None:
    for observation in model.observations:
        check_observation(model, observation)
    _check_priors(model)


def require(name: Name, known: Collection[str], kind: str) -> None:
    if name.name not in known:
        hint = suggest(name.name, known, f"The choices are: {listed(known, 'or')}.")
        raise InputError("E201", f"'{name.name}' is not {kind}", hint, name.span)


def check_formula(model: Model, formula: Expr, also: Collection[str] = (), totals: bool = False) -> None:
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


def _check_series(model: Model, call: Call) -> None:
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
            raise InputError(
                "E203", "series() takes a file and a column in quotes, then linear or step", hint, call.span
            )


def check_observation(model: Model, observation: Observation) -> None:
    require(Name(observation.distribution, span=observation.span), DISTRIBUTIONS, "a distribution")
    _check_count(
        observation.distribution, len(observation.args), DISTRIBUTIONS[observation.distribution], observation.span
    )
    for call in calls_in(observation.args, "delay"):
        raise InputError("E203", "delay() cannot stand here", "Name it with 'let', and observe that name.", call.span)
    for arg in with_columns_quoted(model, observation).args:
        check_formula(model, arg, also=model.flow_names, totals=True)


def with_columns_quoted(model: Model, observation: Observation) -> Observation:
    declared = {*model.parameter_names, *model.state_names, *model.flow_names, *BUILT_IN_NAMES}
    declared |= {let.name for let in model.lets}
    args = [
        Text(arg.name, span=arg.span)
        if at == _COLUMN_AT.get(observation.distribution) and isinstance(arg, Name) and arg.name not in declared
        else arg
        for at, arg in enumerate(observation.args)
    ]
    return replace(observation, args=tuple(args))


def _check_priors(model: Model) -> None:
    for at, prior in enumerate(model.priors):
        require(Name(prior.name, span=prior.span), model.parameter_names + model.state_names, "a parameter or a state")
        require(Name(prior.distribution, span=prior.span), PRIORS, "a distribution for a prior")
        _check_count(prior.distribution, len(prior.args), (PRIORS[prior.distribution],) * 2, prior.span)
        if prior.name in (other.name for other in model.priors[:at]):
            raise InputError("E202", f"'{prior.name}' has two priors", "Keep one of the two.", prior.span)
        for arg in prior.args:
            check_formula(model, arg)


def _check_count(function: str, given: int, allowed: tuple[int, int | None], span: Span | None) -> None:
    least, most = allowed
    if given < least or given > (most or given):
        wanted = f"{least}" if least == most else f"{least} or {most or 'more'}"
        hint = f"Give it {wanted}, separated by commas."
        raise InputError("E203", f"{function}() has the wrong number of arguments: {given}", hint, span)


def _check_unique(model: Model) -> None:
    flows = {flow.name: flow.span for flow in (*model.flows, *model.moves) if flow.name}
    definitions = (*model.parameters, *model.states, *model.lets)
    seen: dict[str, Span | None] = {}
    for name, span in [*((part.name, part.span) for part in definitions), *flows.items()]:
        if name == "t":
            raise InputError("E202", "'t' is always the time", "Choose another name.", span)
        if name in seen:
            other = seen[name]
            where = f" on line {other.line}" if other else ""
            raise InputError("E202", f"'{name}' is also declared{where}", "Rename or remove one of the two.", span)
        seen[name] = span


def _check_order(model: Model) -> None:
    try:
        _ = system_of(model).definitions
    except CycleError as error:
        cycle = error.args[1][::-1]
        message = f"'{cycle[0]}' is defined by itself: {' needs '.join(cycle)}"
        part = model.declared.get(cycle[0], model.start)
        raise InputError("E205", message, "Give one of them a number.", getattr(part, "span", None)) from None
    scope = system_of(model).scope
    for name in _names_in_constants(model):
        if name.name == "t" or (name.name in scope and scope[name.name].varies):
            hint = "Use 'let' for a quantity that changes during a run, or write this with parameters and numbers."
            raise InputError("E209", f"this must be constant, but '{name.name}' changes", hint, name.span)
    for call in calls_in((parameter.formula for parameter in model.parameters), "series"):
        raise InputError("E209", "this must be constant, but a series changes", "Name it with 'let'.", call.span)


def _check_depth(model: Model) -> None:
    needs, depths = needs_of(model.lets), dict[str, int]()
    for let in dependency_order(model.lets) if any(needs.keys() & used for used in needs.values()) else ():
        depths[let.name] = depth = depth_of(let.formula, depths)
        hint = "Make the chain of names that use each other shorter."
        require_within(depth, limits.DEPTH_WITH_NAMES, f"levels of nesting in '{let.name}'", hint, let.span)


def _names_in_constants(model: Model) -> Iterable[Name]:
    for parameter in model.parameters:
        for formula in (parameter.formula, *(parameter.bounds or ())):
            yield from names_in(formula)
    if isinstance(model.start, Expr):
        yield from names_in(model.start)


def _check_values(model: Model) -> None:
    system, lets = system_of(model), {let.name for let in model.lets}
    for part in system.definitions:
        if part.name not in lets and part.name != "t" and not math.isfinite(system.start_values[part.name]):
            hint = "Look for a division by zero, the logarithm or root of a negative number, or an overflow."
            raise InputError("E206", f"'{part.name}' is not a finite number", hint, part.span or part.formula.span)
    if not math.isfinite(system.start_time):
        raise InputError("E206", "the start is not a finite number", "Give a number or a date.")
    if model.population is not None and not 0 < system.value_of(model.population) < math.inf:
        raise InputError("E206", "the population must be positive", "Give the head count.", model.population.span)
    for volume in model.volumes:
        if not 0 < system.value_of(volume.formula) < math.inf:
            raise InputError("E206", f"the volume of {volume.name} must be positive", "Give its size.", volume.span)
    for parameter in (parameter for parameter in model.parameters if parameter.bounds):
        low, high = system.bounds(parameter.name)
        if not low < high:
            message = f"the bounds of '{parameter.name}', {number(low)} and {number(high)}, leave no room"
            raise InputError("E211", message, "Write the lower bound first.", parameter.span)
