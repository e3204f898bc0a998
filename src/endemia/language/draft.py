"""A model under construction, whether from text or from Python."""

from dataclasses import replace
from typing import Any

from endemia.errors import InputError, Span
from endemia.language.pairing import paired_flows
from endemia.model.checks import check_formula, checked, require
from endemia.model.definition import Model
from endemia.model.expression import Expr, Labelled, Name, signed_terms
from endemia.model.parts import Definition, Flow, Observation, Parameter
from endemia.units import DAYS_IN


class Draft:
    def __init__(self) -> None:
        self.settings: dict[str, Any] = {}
        self.parameters: list[Parameter] = []
        self.states: list[Definition] = []
        self.lets: list[Definition] = []
        self.equations: list[Definition] = []
        self.observations: list[Observation] = []
        self.lists: dict[str, list[Name]] = {"infected": [], "new_infections": [], "estimate": []}
        self._flows: list[Flow] = []
        self._flow_ends: list[Name] = []

    def set(self, setting: str, value: object, span: Span | None = None) -> None:
        if setting in self.settings:
            raise InputError("E202", f"the {setting.replace('_', ' ')} is given twice", "Keep one of the two.", span)
        self.settings[setting] = value

    def set_time_unit(self, unit: Name) -> None:
        plural = unit.name if unit.name + "s" not in DAYS_IN else unit.name + "s"
        require(Name(plural, span=unit.span), DAYS_IN, "a unit of time")
        self.set("time_unit", plural, unit.span)

    def add_flow(
        self,
        sources: list[Name],
        target: Name | None,
        rate: Expr,
        per_capita: bool,
        name: str | None,
        note: str = "",
        span: Span | None = None,
    ) -> None:
        ends = sources if target is None else [*sources, target]
        if not ends or len(set(ends)) < len(ends):
            message = "this flow names a state twice" if ends else "this flow has neither a source nor a target"
            raise InputError("E212", message, "A flow goes from one state to another, or in or out of one.", span)
        if per_capita and not sources:
            hint = "An inflow has nobody to multiply by: write its total rate, such as mu * N."
            raise InputError("E212", "'per capita' needs a source", hint, span)
        if len(sources) > 1 and not per_capita:
            hint = "Write 'per capita RATE', or give each source a line of its own."
            raise InputError("E212", "several sources cannot share one total rate", hint, span)
        if isinstance(rate, Labelled) and name is None:
            name, (rate,) = rate.head, rate.args
        self._flow_ends += ends
        into = None if target is None else target.name
        origins: list[str | None] = [source.name for source in sources]
        for source in origins or [None]:
            self._flows.append(Flow(source, into, rate, per_capita, name, note=note, span=span))

    def finish(self) -> Model:
        model = checked(
            Model(
                parameters=tuple(self.parameters),
                states=tuple(self.states),
                lets=tuple(self.lets),
                flows=tuple(self._flows),
                **self.settings,
            )
        )
        for end in self._flow_ends:
            require(end, model.state_names, "a state")
        self._check_equations(model)
        model = replace(model, flows=model.flows + paired_flows(model, self.equations))
        choices = {
            "infected": (model.state_names, "a state"),
            "new_infections": (model.flow_names, "a named flow"),
            "estimate": (model.parameter_names + model.state_names, "a parameter or a state"),
        }
        lists: dict[str, Any] = {}
        for key, names in self.lists.items():
            for name in names:
                require(name, *choices[key])
            lists[key] = tuple(dict.fromkeys(name.name for name in names))
        return checked(replace(model, observations=tuple(self.observations), **lists))

    def _check_equations(self, model: Model) -> None:
        taken = {end.name: "flows" for end in self._flow_ends}
        for equation in self.equations:
            require(Name(equation.name, span=equation.span), model.state_names, "a state")
            if equation.name in taken:
                message = f"'{equation.name}' already has {taken[equation.name]}"
                raise InputError("E213", message, "Give a state either flows or one equation.", equation.span)
            taken[equation.name] = "an equation"
            for _, term in signed_terms(equation.formula):
                check_formula(model, term.args[0] if isinstance(term, Labelled) else term)
