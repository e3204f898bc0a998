"""Models from Python, without writing text."""

import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

from numpy.typing import ArrayLike

from endemia.errors import InputError
from endemia.io.tables.reading import GivenWhere, where_of
from endemia.io.tables.settings import OF_A_TABLE, Given
from endemia.ir.expression import Call, Expr, Name, Text
from endemia.language.draft import Draft
from endemia.language.scanning import model_settings, read_group
from endemia.language.strata_statements import Movement
from endemia.model.definition import Model
from endemia.model.formula_parser import Formula, as_bound, as_formula, as_start
from endemia.model.statements import Clock, Definition, Extent, Flow, Observation, Parameter, Prior
from endemia.model.strata import NAME, in_member_order, quoted, split_name, tidy_name
from endemia.model.validation import require

Reference: TypeAlias = Name | str


class Builder:
    """A model from Python. Each method is one statement of the language, and `build` gives the `Model`.

    Declarations return symbols, from which Python's operators make formulas; `t` is the time. Wherever a formula is
    taken, so is a number, or text in the language.

    Args:
        title: Of the report.
        time: The unit of time.
        start: When the initial conditions hold; 0 by default.
        population: How many people one unit stands for, in a model in fractions.
        period: The period of the rates, where it cannot be read off them.

    Example:
        >>> build = endemia.Builder("SIS", time="days")
        >>> beta, S, I = build.param("beta", 0.5), build.state("S", 0.99), build.state("I", 0.01)
        >>> build.flow(S, I, beta * S * I)
        >>> build.flow(I, S, "1 / (5 days)", per_capita=True)
        >>> round(endemia.r0(build.build()).value, 6)
        2.5
    """

    t = Name("t")

    def __init__(
        self,
        title: str = "",
        *,
        time: str | None = None,
        start: Formula | datetime.date | None = None,
        population: Formula | None = None,
        period: Formula | None = None,
    ) -> None:
        self._draft = Draft()
        self._draft.set("title", title)
        if time is not None:
            self._draft.set_time_unit(Name(time))
        if start is not None:
            self._draft.set("start", as_start(start))
        for setting, value in (("population", population), ("period", period)):
            if value is not None:
                self._draft.set(setting, as_formula(value))

    def group(self, name: str, members: Sequence[object] | str) -> None:
        """Declare strata: ``group("g", ["children", "adults"])``. Names can then take subscripts, as "S[g]" does.

        Args:
            name: Of the group.
            members: The labels of its strata, or text as in a `group` line: "1 to 20", "16 bands from 0 to 80, 80+".
        """
        text = members if isinstance(members, str) else ", ".join(quoted(str(member)) for member in members)
        self._draft.groups.append(read_group(_valid(name), text))

    def ageing(self, group: str, *states: Reference) -> None:
        """Move people from each age band to the next, at one over its width: ``ageing("age")``.

        Args:
            group: A group whose labels are age bands.
            *states: Those that age. By default, all that have the group.
        """
        self._draft.movements.append(Movement(Name(group), tuple(map(_name, states))))

    def move(self, group: str, rate: Formula, *states: Reference) -> None:
        """Move people between each pair of strata: ``move("patch", "m[from, to]")``.

        Args:
            group: The group that they move within.
            rate: Per head. The indices `from` and `to` stand for the two strata.
            *states: Those that move. By default, all that have the group.
        """
        self._draft.movements.append(Movement(Name(group), tuple(map(_name, states)), as_formula(rate)))

    def age(self, low: Formula, high: Formula) -> Name:
        """Make the model an age-structured PDE, in densities, and return the symbol of age: ``age(0, 100)``.

        Args:
            low, high: The range of ages, in the model's unit of time. `high` may be `math.inf`.
        """
        self._draft.add_to_continuum("extent", Extent("age", "age", as_formula(low), as_bound(high)))
        return Name("age")

    def space(self, name: str, low: Formula, high: Formula) -> Name:
        """Make the states densities along a line, and return the symbol of the place: ``space("x", 0, 400)``.

        Args:
            name: Of the coordinate.
            low, high: The ends of the line.
        """
        self._draft.add_to_continuum("extent", Extent("space", _valid(name), as_formula(low), as_formula(high)))
        return Name(name)

    def clock(self, name: str, state: Reference, longest: Formula) -> Name:
        """Count the time in a state, such as the age of infection, and return its symbol: ``clock("tau", I, 30)``.

        Args:
            name: Of that time.
            state: The state in which it is counted.
            longest: Those who remain beyond this keep the rates that they had then.
        """
        self._draft.add_to_continuum("clocks", (Clock(_valid(name), _name(state).name, as_formula(longest)),))
        return Name(name)

    def diffusion(self, rate: Formula, *states: Reference) -> None:
        """Let states diffuse in space: ``diffusion(50, I)``.

        Args:
            rate: The diffusion coefficient, a constant.
            *states: Those that have it.
        """
        parts = tuple(Definition(_name(state).name, as_formula(rate)) for state in states)
        self._draft.add_to_continuum("diffusion", parts)

    def mortality(self, law: Formula) -> None:
        """Give all the states of a model in continuous age a death rate: ``mortality("weibull(4, 80)")``.

        Args:
            law: A call of a law of mortality, in years, or of life_table("FILE").
        """
        self._draft.add_mortality(as_formula(law))

    def start_from_equilibrium(self, /, **before: Formula) -> None:
        """Start a model with age, space or a clock from its steady state: ``start_from_equilibrium(p=0)``.

        Args:
            **before: Parameters that have other values in that steady state than in the run.
        """
        self._draft.add_to_continuum("starts_steady", True)
        parts = tuple(Definition(name, as_formula(value)) for name, value in before.items())
        self._draft.add_to_continuum("before", parts)

    def param(
        self, name: str, value: Formula | ArrayLike, bounds: tuple[Formula, Formula] | None = None, note: str = ""
    ) -> Name:
        """Declare a parameter, and return its symbol: ``param("beta", 0.5, bounds=(0, 5))``.

        Args:
            name: With any subscripts, as in "C[g, g]".
            value: A constant, or one for each stratum. A pandas object goes by its labels.
            bounds: The range of its estimates. By default, a value that is not negative remains so.
            note: Its meaning, for the report.
        """
        limits = None if bounds is None else (as_bound(bounds[0]), as_bound(bounds[1]))
        self._draft.parameters.append(Parameter(_valid(name), self._value(name, value), limits, note=note))
        return Name(split_name(name)[0])

    def state(self, name: str, value: Formula | ArrayLike, note: str = "") -> Name:
        """Declare a compartment, and return its symbol: ``state("S[g]", [250, 750])``.

        Args:
            name: With any subscripts.
            value: Its initial condition, or one for each stratum. A pandas object goes by its labels.
            note: Its meaning, for the report.
        """
        self._draft.states.append(Definition(_valid(name), self._value(name, value), note=note))
        return Name(split_name(name)[0])

    def _value(self, name: str, value: Formula | ArrayLike) -> Expr:
        groups = {group.name: group for group in self._draft.groups}
        axes = [groups[subscript] for subscript in split_name(name)[1] if subscript in groups]
        return as_formula(in_member_order(value, axes), name)

    def let(self, name: str, formula: Formula, note: str = "") -> Name:
        """Name a formula, which is then also an output, and return its symbol: ``let("N", S + I + R)``.

        Args:
            name: With any subscripts.
            formula: Of states, parameters and the time.
            note: Its meaning, for the report.
        """
        self._draft.lets.append(Definition(_valid(name), as_formula(formula, name), note=note))
        return Name(split_name(name)[0])

    def flow(
        self,
        source: Reference | Sequence[Reference] | None,
        target: Reference | None,
        rate: Formula,
        *,
        per_capita: bool = False,
        name: str | None = None,
        note: str = "",
    ) -> None:
        """Add a flow: ``flow(S, I, beta * S * I / N, name="cases")``.

        Args:
            source, target: None is the outside. With `per_capita`, `source` may be a list of states.
            rate: How many move in a unit of time.
            per_capita: Whether the rate is per head of the source.
            name: Makes it an output, which counts the moves.
            note: Its meaning, for the report.
        """
        flow = Flow(None, None, as_formula(rate), per_capita, name, note=note)
        self._draft.flows += self._between(source, target, flow)

    def reaction(
        self, reactants: Mapping[str, Formula], products: Mapping[str, Formula], rate: Formula, name: str | None = None
    ) -> None:
        """Add several changes that are one stochastic event: ``reaction({"S": 1, "I": 1}, {"I": 2}, beta * S * I)``.

        Args:
            reactants, products: How many of each state it takes, and gives.
            rate: Events in a unit of time.
            name: Makes it an output, which counts the events.
        """
        left, right = (
            [(_name(state), as_formula(count)) for state, count in side.items()] for side in (reactants, products)
        )
        self._draft.add_reaction(left, right, Flow(None, None, as_formula(rate), name=name and _valid(name)))

    def volume(self, size: Formula, *states: Reference) -> None:
        """Declare states as concentrations, whose amounts a stochastic run counts: ``volume(10, S, I)``.

        Args:
            size: Of the volume.
            *states: The concentrations in it.
        """
        self._draft.volumes += [Definition(_name(state).name, as_formula(size)) for state in states]

    def signed(self, *states: Reference) -> None:
        """Let states go below zero, which otherwise stops a run: ``signed(growth)``.

        Args:
            *states: Those that are no amounts.
        """
        self._draft.lists["signed"] += map(_name, states)

    def stay(
        self,
        source: Reference,
        target: Reference | None,
        length: Formula,
        *,
        shape: Formula | None = None,
        name: str | None = None,
    ) -> None:
        """Add a flow after a fixed or Erlang sojourn time, as `after` does: ``stay(E, I, "8 days", shape=3)``.

        Args:
            source, target: The state in which the time is spent, and the next. A `target` of None is the outside.
            length: The sojourn time, or its mean.
            shape: The number of stages of an Erlang distribution. Without it, the time is fixed.
            name: Makes it an output, which counts the moves.
        """
        stages = None if shape is None else as_formula(shape)
        flow = Flow(None, None, as_formula(length), name=name, is_sojourn=True, shape=stages)
        self._draft.flows += self._between(source, target, flow)

    def event(
        self,
        kind: Literal["at", "every", "when", "at age"],
        trigger: Formula | datetime.date,
        *,
        first: Formula | datetime.date | None = None,
        move: tuple[Reference | None, Reference | None, Formula] | None = None,
        set: Mapping[str, Formula] | None = None,
        name: str | None = None,
    ) -> None:
        """Add an instant change: ``event("every", "2 years", first=0.5, move=(S, V, p * S))``.

        Args:
            kind: Once, repeatedly, whenever a condition becomes true, or as people pass an age.
            trigger: The time, the period, the condition or the age.
            first: When an "every" first acts. By default, one period after the start.
            move: The source, the target and the amount that is moved. None is the outside.
            set: New values of parameters or states, by name.
            name: Makes it an output, which counts the moves.
        """
        require(Name(kind), ("at", "every", "when", "at age"), "a kind of event")
        moves = self._between(move[0], move[1], Flow(None, None, as_formula(move[2]), name=name)) if move else []
        settings = [Definition(key, as_formula(value)) for key, value in (set or {}).items()]
        self._draft.add_events(kind, as_start(trigger), None if first is None else as_start(first), [*moves, *settings])

    def _between(
        self, source: Reference | Sequence[Reference] | None, target: Reference | None, flow: Flow
    ) -> list[Flow]:
        sources = [] if source is None else [source] if isinstance(source, Name | str) else source
        if flow.name is not None:
            _valid(flow.name)
        return self._draft.between(list(map(_name, sources)), None if target is None else _name(target), flow)

    def next(self, state: Reference, value: Formula) -> None:
        """Add a difference equation, for a model in discrete time: ``next(I, r * I * (1 - I))``.

        Args:
            state: The state that it is for.
            value: Its value one step later.
        """
        self._draft.updates.append(Definition(_name(state).name, as_formula(value)))

    def history(self, state: Reference, value: Formula) -> None:
        """Give a state values before the start, for delays and sojourn times: ``history(I, "10 * exp(0.2 * t)")``.

        Args:
            state: The state that it is for.
            value: Of the time and parameters.
        """
        self._draft.histories.append(Definition(_name(state).name, as_formula(value)))

    def equation(self, state: Reference, derivative: Formula) -> None:
        """Add a differential equation, whose terms are paired into flows: ``equation(R, gamma * I)``.

        Args:
            state: A state that has no flows.
            derivative: Its rate of change.
        """
        self._draft.equations.append(Definition(_name(state).name, as_formula(derivative)))

    def infected(self, *states: Reference) -> None:
        """Declare the infected states, so that they are not inferred: ``infected(E, I)``.

        Args:
            *states: All that are empty when there is no disease.
        """
        self._draft.lists["infected"] += map(_name, states)

    def new_infections(self, *flows: str) -> None:
        """Declare the new infections of the next-generation matrix: ``new_infections("cases")``.

        Args:
            *flows: The names of the flows that make up F.
        """
        self._draft.lists["new_infections"] += map(_name, flows)

    def cases(self, *flows: str) -> None:
        """Declare what counts as a case: ``cases("infections", "traced")``.

        Args:
            *flows: The names of the flows.
        """
        self._draft.lists["cases"] += map(_name, flows)

    def hosts(self, *states: Reference) -> None:
        """Declare whose cases, prevalence and herd immunity are wanted: ``hosts(S_human)``.

        Args:
            *states: Each stands for its whole population.
        """
        self._draft.lists["hosts"] += map(_name, states)

    def vectors(self, *states: Reference) -> None:
        """Declare who only carries the infection between hosts: ``vectors(S_mosquito)``.

        Args:
            *states: Each stands for its whole population.
        """
        self._draft.lists["vectors"] += map(_name, states)

    def estimate(self, *names: Reference) -> None:
        """Say what a fit estimates: ``estimate(beta, I)``.

        Args:
            *names: Parameters, or states for their initial conditions.
        """
        self._draft.lists["estimate"] += map(_name, names)

    def observe(
        self,
        column: str,
        *args: Formula,
        distribution: str = "normal",
        interval: Given = None,
        labels: str | None = None,
        absent: str | None = None,
        zero: str | None = None,
    ) -> None:
        """Say what a column of data measures: ``observe("reports", "rho * cases", distribution="poisson")``.

        Args:
            column: Its heading.
            *args: The arguments of the distribution. They may use the names of flows.
            distribution: Of the observations.
            interval, labels, absent, zero: What a count covers, whether a row's time starts or ends that, and what
                means no cases: as in `fit`, for this series alone.
        """
        reading = model_settings({"interval": interval, "labels": labels, "absent": absent, "zero": zero})
        self._draft.observations.append(Observation(Text(column), distribution, tuple(map(as_formula, args)), reading))

    def data(self, file: str | None = None, where: GivenWhere | None = None, **settings: Given) -> None:
        """Name the table to fit: ``data("cases.csv", {"region": "North"}, labels="start")``.

        Args:
            file: None stands for whichever is given to `fit`.
            where: Only the rows in which these columns have these values are used.
            **settings: The arguments of `fit` for reading it, such as `time`, `sheet`, `interval` and `labels`.
        """
        for name in settings:
            require(Name(name), OF_A_TABLE, "a setting of a table")
        self._draft.set("data", file and str(file))
        rows = tuple((column, str(value)) for column, value in where_of(where).items())
        self._draft.settings.update(reading=model_settings(settings), where=rows)

    def prior(self, name: Reference, distribution: str, *args: Formula) -> None:
        """Give an estimate a prior distribution: ``prior(beta, "lognormal", 1.5, 0.5)``.

        Args:
            name: A parameter, or a state for its initial condition.
            distribution: Its family.
            *args: Its arguments, as in a `prior` line.
        """
        self._draft.priors.append(Prior(_name(name).name, distribution, tuple(map(as_formula, args))))

    @staticmethod
    def call(function: str, *args: Formula) -> Expr:
        """A formula that calls one of the language's functions: ``call("exp", -k * I)``.

        Args:
            function: Its name.
            *args: Its arguments.
        """
        return Call(function, tuple(map(as_formula, args)))

    @staticmethod
    def series(file: str, column: str, kind: Literal["linear", "step"] = "linear", *choices: str) -> Expr:
        """The formula of a covariate, from a table: ``series("births.csv", "births", "step", "town=York")``.

        Args:
            file, column: The table, and the heading of the values.
            kind: How it is interpolated between rows.
            *choices: Which rows or sheet, such as "town=York" or "sheet=Births".
        """
        return Call("series", tuple(map(Text, (file, column, kind, *choices))))

    def build(self) -> Model:
        """The `Model` of the statements so far. It is validated here, so a fault in any of them raises `InputError`."""
        return self._draft.finish()


def _name(reference: Reference) -> Name:
    return reference if isinstance(reference, Name) else Name(tidy_name(reference))


def _valid(name: str) -> str:
    if not re.fullmatch(NAME, name):
        raise InputError("E101", f"{name!r} cannot be a name", "Use letters, digits and _, and start with a letter.")
    return tidy_name(name)
