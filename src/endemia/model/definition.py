"""The model: validated declarations, with their parameter values and initial conditions."""

import datetime
from dataclasses import dataclass, replace
from typing import ClassVar

from numpy.typing import ArrayLike

from endemia import presentation
from endemia.errors import InputError, suggest
from endemia.ir.expression import Expr
from endemia.model.continuum import at_a_point, validate_continuum
from endemia.model.declarations import Declarations
from endemia.model.formula_parser import Formula, as_formula, as_start
from endemia.model.initial_conditions import evaluator_of
from endemia.model.statements import D
from endemia.model.strata import by_base, in_member_order, tidy_name
from endemia.model.validation import validate


@dataclass(frozen=True, repr=False, kw_only=True)
class Model(Declarations):
    """A compartmental model, from `load`, `parse` or a `Builder`. It never changes: `with_values` gives a new one.

    Models are equal if they declare the same, whatever their comments. They can be pickled, with the tables that their
    formulas read.

    Attributes:
        parameters, states: The declarations, each with its `name` and `formula`. With strata there is one for each
            element: I[children].
        flows: As written, or as paired from the equations.
        values: The parameter values and the initial conditions.
        groups: The labels of the strata, by group.
        time_unit: In the plural: "days", "years".
        start, population, period, infected, new_infections, cases, hosts, vectors, signed, data, estimate: What the
            statement of that name says, if the model has it. `interpret` gives what is inferred besides.
    """

    topic: ClassVar[presentation.Topic] = presentation.Topic.MODEL

    @property
    def values(self) -> dict[str, float]:
        """Every parameter's value, and every state's initial condition unless that is a density."""
        evaluator = evaluator_of(self.at_a_point)
        is_density = self.continuum is not None and self.continuum.extent is not None
        names = self.parameter_names if is_density else self.parameter_names + self.state_names
        return {name: evaluator.start_values[name] for name in names}

    def with_values(self, /, **values: Formula | ArrayLike) -> "Model":
        """The model with other parameter values or initial conditions.

        Args:
            **values: By the name of a parameter or a state: a number, or a formula as text. A name with strata takes
                one value for all of them, or an array with one for each; a pandas object goes by its labels. One
                element is named as in ``**{"I[children]": 5}``, and comes after any value for all.

        Returns:
            Model: A new model, validated. What is defined by a formula of these names follows them.

        Example:
            >>> endemia.load("measles").with_values(p=0.5, gamma="1 / (6 days)").values["p"]
            0.5
        """
        if not values:
            return self
        formulas: dict[str, Expr] = {}
        for name in sorted(map(str, values), key=lambda name: "[" in name):
            ranges = self.stratification.names.ranges(tidy_name(name), None) if self.stratification else []
            value = in_member_order(values[name], (whole.group for whole in ranges))
            formulas |= self.each(name, as_formula(value, f"the value of {name}"))
        known = self.parameter_names + self.state_names
        for name in formulas.keys() - set(known):
            hint = suggest(name, by_base(known), f"These can be set: {', '.join(by_base(known))}.")
            raise InputError("E201", f"cannot set '{name}': it is not a parameter or a state", hint)

        def updated(parts: tuple[D, ...]) -> tuple[D, ...]:
            return tuple(
                replace(part, formula=formulas[part.name], span=None) if part.name in formulas else part
                for part in parts
            )

        return validated(replace(self, parameters=updated(self.parameters), states=updated(self.states)))

    def with_start(self, start: Formula | datetime.date) -> "Model":
        """The model with its initial conditions holding at another time.

        Args:
            start: A time in the model's unit, a formula of its parameters, or a date, also as "1978-01-22". A date is t
                = 0.

        Returns:
            Model: A new model, validated.

        Example:
            >>> endemia.load("measles").with_start("1978-01-22").start
            datetime.date(1978, 1, 22)
        """
        return validated(replace(self, start=as_start(start)))

    @property
    def at_a_point(self) -> "Model":
        """An ordinary model with the same names, parameters and start: itself, unless it has a continuum."""
        return at_a_point(self)

    def _repr_html_(self) -> str:
        return presentation.page(self)

    def __repr__(self) -> str:
        counts = f"{len(self.parameters)} parameters, {len(self.flows)} flows"
        return f"<Model {self.title!r}: states {', '.join(by_base(self.state_names))}; {counts}>"


def validated(model: Model) -> Model:
    """The same model, unless something makes it invalid."""
    if model.continuum is None:
        validate(model)
    else:
        validate_continuum(model, model.continuum)
    return model
