"""A model under construction, whether from text or from Python, and the passes that finish it."""

import datetime
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, TypeAlias

from endemia.errors import InputError, Span, clash
from endemia.ir.expression import FUNCTIONS, Call, Expr, Labelled, Name, as_expr, calls_in, rewrite, signed_terms
from endemia.language.difference_equations import update_flows
from endemia.language.pairing import paired_flows
from endemia.language.strata_statements import ExpandedStatements, Movement
from endemia.language.tables import read_series, with_tables
from endemia.language.tallies import with_tallies
from endemia.model.declarations import LISTS
from endemia.model.definition import Model, validated
from endemia.model.reactions import reaction_flows, renumbered
from endemia.model.sojourn_times import lag_between
from endemia.model.spelling import unused_name
from endemia.model.statements import Continuum, Deaths, Definition, Event, Flow, Observation, Parameter, Prior
from endemia.model.strata import Group
from endemia.model.system import system_of
from endemia.model.validation import check_for_fitting, check_formula, require
from endemia.structure.dynamics import dynamics_of
from endemia.structure.histories import entered_before
from endemia.units import DAYS_IN

Moment: TypeAlias = Expr | datetime.date
_PARTS = "parameters", "states", "lets", "flows", "updates", "histories", "volumes", "observations", "priors"


class Draft:
    def __init__(self) -> None:
        self.settings: dict[str, Any] = {}
        self.parameters: list[Parameter] = []
        self.states: list[Definition] = []
        self.lets: list[Definition] = []
        self.equations: list[Definition] = []
        self.observations: list[Observation] = []
        self.priors: list[Prior] = []
        self.lists: dict[str, list[Name]] = {key: [] for key in LISTS}
        self.updates: list[Definition] = []
        self.histories: list[Definition] = []
        self.volumes: list[Definition] = []
        self.flows: list[Flow] = []
        self.groups: list[Group] = []
        self.movements: list[Movement] = []
        self._continuum: dict[str, Any] = {}
        self._events: list[Event] = []
        self._flow_ends: list[Name] = []

    def set(self, setting: str, value: object, span: Span | None = None) -> None:
        if setting in self.settings:
            raise InputError("E202", f"the {setting.replace('_', ' ')} is given twice", "Keep one of the two.", span)
        self.settings[setting] = value

    def add_to_continuum(self, part: str, value: object, span: Span | None = None) -> None:
        """Only a tuple adds to an earlier value."""
        if part in self._continuum and not isinstance(value, tuple):
            words = {"extent": "'age' or 'space'", "deaths": "'mortality'"}.get(part, "'start'")
            raise InputError("E202", f"a model can have only one {words} line", "Keep one of the two.", span)
        self._continuum[part] = (*self._continuum.get(part, ()), *value) if isinstance(value, tuple) else value

    def add_mortality(self, law: Expr, note: str = "", span: Span | None = None) -> None:
        if not isinstance(law, Call) or law.head in FUNCTIONS:
            hint = 'Write weibull(4, 80) or life_table("life.csv"). Any other rate is a flow: S, I -> : per capita mu'
            raise InputError("E242", "this is not a law of mortality or a life table", hint, span)
        self.add_to_continuum("deaths", Deaths(law, note=note, span=span), span)

    def set_time_unit(self, unit: Name) -> None:
        plural = unit.name if unit.name + "s" not in DAYS_IN else unit.name + "s"
        require(Name(plural, span=unit.span), DAYS_IN, "a unit of time")
        self.set("time_unit", plural, unit.span)

    def between(self, sources: list[Name], target: Name | None, flow: Flow) -> list[Flow]:
        """The flow, with its ends filled in, once for each source."""
        ends, span = sources if target is None else [*sources, target], flow.span
        if not ends or len(set(ends)) < len(ends):
            message = "this flow names a state twice" if ends else "this flow has neither a source nor a target"
            raise InputError("E212", message, "A flow goes from one state to another, or in or out of one.", span)
        if (flow.per_capita or flow.is_sojourn) and not sources:
            hint = "An inflow has nobody to multiply by or to wait: write its total rate, such as mu * N."
            raise InputError("E212", f"'{'after' if flow.is_sojourn else 'per capita'}' needs a source", hint, span)
        if len(sources) > 1 and not (flow.per_capita or flow.is_sojourn):
            hint = "Write 'per capita RATE', or give each source a line of its own."
            raise InputError("E212", "several sources cannot share one total rate", hint, span)
        match flow.rate:
            case Labelled(name, (rate,)) if flow.name is None:
                flow = replace(flow, name=name, rate=rate)
            case Call("erlang", (shape, mean)) if flow.is_sojourn:
                flow = replace(flow, shape=shape, rate=mean)
        self._flow_ends += ends
        origins: list[str | None] = [source.name for source in sources]
        into = None if target is None else target.name
        return [replace(flow, source=source, target=into) for source in origins or [None]]

    def add_reaction(
        self, reactants: Sequence[tuple[Name, Expr]], products: Sequence[tuple[Name, Expr]], whole: Flow
    ) -> None:
        if whole.per_capita and not reactants:
            hint = "An inflow has nobody to multiply by: write its total rate, such as mu * N."
            raise InputError("E212", "'per capita' needs a source", hint, whole.span)
        left, right = ([(state.name, count) for state, count in side] for side in (reactants, products))
        flows = reaction_flows(left, right, whole, str(len(self.flows)))
        if not flows:
            raise InputError("E212", "this reaction changes nothing", "Make its two sides differ.", whole.span)
        if whole.name and not any(flow.name for flow in flows):
            message = f"'{whole.name}' cannot count this reaction, since no part of it moves a whole number"
            raise InputError("E208", message, f"Add a state to count it in, as a product: + {whole.name}", whole.span)
        self._flow_ends += [state for state, _ in (*reactants, *products)]
        self.flows += flows

    def add_events(
        self,
        kind: Any,
        trigger: Moment,
        first: Moment | None,
        actions: Sequence[Flow | Definition],
        note: str = "",
        span: Span | None = None,
    ) -> None:
        if (first is not None and kind != "every") or (kind != "at" and not isinstance(trigger, Expr)):
            hint = "Write 'at TIME:', 'every PERIOD from TIME:' or 'when CONDITION:'."
            raise InputError("E101", f"'{kind}' cannot take this", hint, span)
        if any(isinstance(action, Flow) and action.is_sojourn for action in actions):
            hint = "An event moves an amount at once. Give the stay a line of its own."
            raise clash("an event", "'after'", hint, span)
        self._events += [Event(kind, trigger, action, first, note=note, span=span) for action in actions]

    def finish(self) -> Model:
        has_gates = any(event.kind == "at age" for event in self._events)
        continuum = Continuum(**self._continuum) if self._continuum or has_gates else None
        parts: dict[str, Any] = {key: tuple(getattr(self, key)) for key in _PARTS}
        written = Model(continuum=continuum, events=tuple(self._events), **parts, **self.settings)
        if not self.groups and not self.movements:
            return _assembled(written, self.equations, self._flow_ends, self.lists)
        scalar = ExpandedStatements(self.groups, written, self.equations, self.movements)
        lists = {key: [one for name in names for one in scalar.elements(name)] for key, names in self.lists.items()}
        flows = [*scalar.model.flows, *scalar.model.moves]
        ends = [Name(end, span=flow.span) for flow in flows for end in (flow.source, flow.target) if end]
        unknown = [end for end in self._flow_ends if end.name.partition("[")[0] not in scalar.stratification.axes]
        expanded = replace(scalar.model, stratification=scalar.stratification) if written.continuum else scalar.model
        model = _assembled(expanded, scalar.equations, [*unknown, *ends], lists)
        return replace(model, stratification=replace(scalar.stratification, expanded=model))


def _assembled(
    written: Model, equations: Sequence[Definition], flow_ends: Sequence[Name], lists: dict[str, list[Name]]
) -> Model:
    """From statements that have no groups."""
    updates = written.updates
    model = replace(written, updates=(), observations=(), priors=())
    model = replace(model, series=read_series(model, [*equations, *updates]))
    states = dict.fromkeys(model.state_names)
    for end in flow_ends if states else ():
        require(end, states, "a state")
    if model.continuum is not None:
        model = replace(model, continuum=with_tables(model, model.continuum, equations))
        # The right sides of equations are checked as rates.
        sides = [Flow(None, None, rewrite(part.formula, _unlabelled)) for part in equations]
        validated(replace(model, flows=(*model.flows, *sides), updates=updates, observations=written.observations))
    validated(model)
    _check_equations(model, equations, updates)
    if updates:
        model = validated(replace(model, flows=_paired(update_flows(model, updates)), updates=updates))
    if equations:
        model = validated(replace(model, flows=model.flows + _paired(paired_flows(model, equations))))
        model = with_tallies(model, len(written.flows))
    if any(flow.reaction for flow in model.flows):
        model = replace(model, flows=renumbered(model.flows))
    model = _with_transit(model)
    choices = dict.fromkeys(("infected", "hosts", "vectors", "signed"), (model.state_names, "a state"))
    choices |= dict.fromkeys(("new_infections", "cases"), (model.flow_names, "a named flow"))
    choices["estimate"] = model.parameter_names + model.state_names, "a parameter or a state"
    chosen: dict[str, Any] = {}
    for key, names in lists.items():
        for name in names:
            require(name, *choices[key])
        chosen[key] = tuple(dict.fromkeys(name.name for name in names))
    model = replace(model, observations=written.observations, priors=written.priors, **chosen)
    check_for_fitting(model)
    return model


def _paired(flows: Sequence[Flow]) -> tuple[Flow, ...]:
    return tuple(replace(flow, is_paired=True) for flow in flows)


def _check_equations(model: Model, equations: Sequence[Definition], updates: Sequence[Definition]) -> None:
    taken = {end: "flows" for flow in model.flows for end in (flow.source, flow.target)}
    if updates and (others := [*model.flows, *equations]):
        hint = "A model moves in steps or in continuous time. Write every change in the 'next' lines."
        raise clash("'next'", "flows or differential equations", hint, others[0].span)
    for equation in [*equations, *updates]:
        require(Name(equation.name, span=equation.span), model.state_names, "a state")
        if equation.name in taken:
            message = f"'{equation.name}' already has {taken[equation.name]}"
            raise InputError("E213", message, "Give a state either flows or one equation.", equation.span)
        taken[equation.name] = "an equation"
        for _, term in signed_terms(equation.formula) if model.continuum is None else ():
            check_formula(model, term.args[0] if isinstance(term, Labelled) else term)


def _unlabelled(part: Expr) -> Expr | None:
    return part.args[0] if isinstance(part, Labelled) else None


def _with_transit(model: Model) -> Model:
    """With a compartment for people who leave the model and come back after a delay.

    Papers often leave it out. Without it, the equations have a line of false equilibria.
    """
    if not calls_in(model.formulas, "delay"):
        return model
    system = system_of(model)
    exits = [at for at, flow in enumerate(model.flows) if flow.target is None]
    entries = [at for at, flow in enumerate(model.flows) if flow.source is None]
    for out, back in product(exits, entries):
        if lag_between(system, [out], back) is not None:
            name, flows = unused_name("in_transit", system.scope, model.flow_names), list(model.flows)
            flows[out], flows[back] = replace(flows[out], target=name), replace(flows[back], source=name)
            waiting = Definition(name, as_expr(0), note="waiting out the delay")
            wider = replace(model, states=(*model.states, waiting), flows=tuple(flows))
            (sojourn,) = (sojourn for sojourn in system_of(wider).sojourn_times if sojourn.flow == back)
            held = entered_before(dynamics_of(wider), sojourn, dynamics_of(wider).setting()).sum()
            return _with_transit(replace(wider, states=(*model.states, replace(waiting, formula=as_expr(held)))))
    return model
