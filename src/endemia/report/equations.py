"""A model's equations as a paper would print them: ODEs, maps, or PDEs with their boundary conditions.

Its values and the formulas for R0 and the equilibria follow, typeset likewise for pages, notebooks and LaTeX.
Equations are formulas, with the calculus of `typesetting` among their functions, so tests can put numbers into them.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from endemia.analysis.reproduction_number import ReproductionNumber
from endemia.ir.computer_algebra import Symbolic, from_sympy
from endemia.ir.expression import (
    Call,
    Expr,
    Name,
    Number,
    Operation,
    Summed,
    Text,
    formula_text,
    names_in,
    rewrite,
    signed_sum,
    walk,
)
from endemia.language.writer import event_text
from endemia.model.continuum import constant_value
from endemia.model.definition import Model
from endemia.model.lowering import dependency_order
from endemia.model.sojourn_times import is_between_strata
from endemia.model.statements import SURVIVAL_NAME, Continuum, Definition, Flow, Parameter
from endemia.model.strata import by_base, split_name
from endemia.model.strata_summary import as_written, shortened, totals
from endemia.model.system import system_of
from endemia.prose import listed, number
from endemia.report.typesetting import (
    APPLIED,
    DENSITY,
    DERIVATIVE,
    INFINITY,
    INTEGRAL,
    LIMIT,
    PARTIAL,
    Typeset,
    equation,
    matrix,
    numeral,
    raised,
    row,
    sign,
    sojourn,
    symbol,
    typeset,
)
from endemia.systems.equilibrium import Equilibrium

Equation: TypeAlias = tuple[Expr, ...]  # its sides, which are all equal
Terms: TypeAlias = list[tuple[int, Expr]]  # of a sum, with their signs
Point: TypeAlias = Mapping[str, Expr]  # what stands for each independent variable, by the model's name for it
_TIME, _ZERO = Name("t"), Number(0)
_MOST_SIDES = 5  # in one line of states that are all zero
_LONGEST_REPEATED = 12  # parts of a formula. A longer one gets a name, or moves at one age would double it each time
_LARGEST_MATRIX = 8
_LONGEST = 1500  # characters of LaTeX in one equation
_WIDEST = 400  # characters of LaTeX; after more, the value at the end of the line would be out of sight


class Equations:
    """A name stands alone at the equation's own age, place and time, and has arguments anywhere else."""

    def __init__(self, model: Model) -> None:
        self.model, self._statements = model, model.continuum or Continuum()
        self._extent = extent = self._statements.extent
        clocks = self._statements.clocks
        self._clocks = {state: clock for clock in clocks for state in model.elements(clock.state)}
        self._taken = {split_name(name)[0] for name in model.declared} | {*model.groups}
        self._taken |= {clock.name for clock in clocks}
        self._ages = extent is not None and extent.kind == "age"
        self.axis = Name(self._unused("a", "age") if self._ages else extent.name if extent else "")
        self._here: dict[str, Expr] = {extent.name: self.axis} if extent else {}
        self._here |= {clock.name: Name(clock.name) for clock in clocks} | {"t": _TIME}
        self.variables = [name for name in self._here if name != "t"]
        self._hazard = Name(self._unused("mu", "mortality"))

    def lines(self) -> list[Typeset]:
        """An equation for each state and each `let`. An ordinary model with strata has its flows, as written."""
        written, given = as_written(self.model)
        found = [(Call(APPLIED, (Name(part.name), _TIME + 1)), part.formula) for part in written.updates]
        definitions = _typeset(self.definitions())
        if not self.lists_flows:
            return _typeset(found or self.balances()) + definitions
        found += [(Call(DERIVATIVE, (Name(part.name), _TIME)), part.formula) for part in given]
        return _typeset(found) + [self.arrow(flow) for flow in written.flows] + definitions

    def boundary_lines(self) -> list[Typeset]:
        return _typeset(self.boundary_conditions())

    @cached_property
    def lists_flows(self) -> bool:
        """Flows cannot show transport, so a PDE is written out for each stratum."""
        return not self.variables and as_written(self.model)[0].stratification is not None

    def arrow(self, flow: Flow) -> Typeset:
        source, target = (symbol(end or "outside") for end in (flow.source, flow.target))
        return row(source, sign("→"), target, sign(":"), self.rate(flow))

    def rate(self, flow: Flow) -> Typeset:
        """Its total rate, or its sojourn time."""
        return sojourn(flow) if flow.is_sojourn else typeset(self.total_rate(flow))

    def initial_condition(self, state: Definition) -> Expr:
        return Text("steady state") if self._statements.starts_steady else self.formula(state.formula)

    def total_rate(self, flow: Flow) -> Expr:
        """Of all in its source, whatever their clocks say."""
        clock = self._clocks.get(flow.source or "")
        if clock is None or clock.name not in self._variables(flow.rate):
            return self.formula(flow.total_rate)
        return Call(INTEGRAL, (self._by_clock(flow), Name(clock.name), _ZERO, INFINITY))

    def remarks(self) -> Iterator[str]:
        """What the symbols mean, where the model's own names do not say."""
        statements, axis = self._statements, self.axis.name
        if extent := self._extent:
            high = "on" if self._ends[1] == INFINITY else f"to {formula_text(extent.high)}"
            ends = f"from {formula_text(extent.low)} {high}"
            yield (
                f"Each state is a density over {'age' if self._ages else 'place'} {axis}, {ends}. A name without "
                f"arguments is taken at {axis} and at time t."
            )
        if statements.deaths:
            hazard = "μ" if self._hazard.name == "mu" else self._hazard.name
            yield f"Here, {hazard}({axis}) is the death rate of {formula_text(statements.deaths.source)}."
        for file in dict.fromkeys(table.file for table in statements.contacts):
            yield (
                f"The matrix in {file} gives the contacts of one person aged {axis} with each of its bands j, which "
                "runs from lower to upper."
            )
        for clock in statements.clocks:
            yield (
                f"The time since entering {clock.state} is {clock.name}, and a tilde marks the density over it. Past "
                f"{formula_text(clock.longest)}, rates keep the values that they had then."
            )
        if statements.starts_steady:
            before = [f"{part.name} = {formula_text(part.formula)}" for part in statements.before]
            yield f"It starts from its steady state{f' with {listed(before)}' * bool(before)}."
        if any(flow.is_sojourn for flow in self.model.flows):
            yield "Here, leaving(X) is the rate at which people reach the end of their stay in X."

    def assumptions(self) -> Iterator[str]:
        """What its independent variables other than time take for granted."""
        if self._ages:
            end = "" if self._ends[1] == INFINITY else f" All who reach age {formula_text(self._ends[1])} die."
            yield f"Everyone grows older at the pace of time (the McKendrick equations).{end}"
        elif self._extent:
            moving = f"Those in {listed(shortened(self.model, self.diffusion))} move at random"
            yield f"Space is a line, and nobody crosses its ends. {moving if self.diffusion else 'Nobody moves'}."
        for clock in self._statements.clocks:
            start = "" if self._statements.starts_steady else " Those who are there at the start have just entered."
            yield f"Rates can depend on the time since entering {clock.state}.{start}"

    @property
    def undrawn(self) -> str:
        """A sentence on the terms that are no flows, for the caption of a flow diagram."""
        terms = ["the mortality"] * bool(self._statements.deaths) + ["the diffusion"] * bool(self.diffusion)
        return f" It leaves out {listed(terms)}." * bool(terms)

    def balances(self) -> list[Equation]:
        """Each state's rate of change: its flows, and any ageing, deaths and diffusion."""
        flows: dict[str | None, Terms] = {name: [] for name in (None, *self.model.state_names)}
        for flow in self.model.flows:
            if self._keeps_clock(flow):
                flows[flow.target].append((1, self._by_clock(flow)))
            elif flow.target not in self._clocks:  # entry into a clock is a boundary condition
                flows[flow.target].append((1, self.total_rate(flow)))
        for flow in self.model.flows:
            leaving = self._by_clock(flow) if flow.source in self._clocks else self.total_rate(flow)
            flows[flow.source].append((-1, leaving))
        return [self._balance(name, flows[name]) for name in self.model.state_names]

    def _balance(self, name: str, terms: Terms) -> Equation:
        clock, state = self._clocks.get(name), self._density(name)
        advancing = [_TIME, *[self.axis] * self._ages, *([Name(clock.name)] if clock else [])]
        head = PARTIAL if self._extent or clock else DERIVATIVE
        if name in self.diffusion:
            terms = [(1, self.diffusion[name] * Call(PARTIAL, (state, self.axis, self.axis))), *terms]
        if self._statements.deaths:
            terms = [*terms, (-1, Call(APPLIED, (self._hazard, self.axis)) * state)]
        return signed_sum((1, Call(head, (state, variable))) for variable in advancing), signed_sum(terms)

    @cached_property
    def diffusion(self) -> dict[str, Expr]:
        parts = sorted(self._statements.diffusion, key=lambda part: "[" in part.name)
        return {state: one for part in parts for state, one in self.model.each(part.name, part.formula).items()}

    def definitions(self) -> list[Equation]:
        """The `let` lines as written, and the names that a clock or a law of mortality brings."""
        found: list[Equation] = [
            (Name(state), Call(INTEGRAL, (self._density(state), Name(clock.name), _ZERO, INFINITY)))
            for state, clock in self._clocks.items()
        ]
        found += map(self._definition, as_written(self.model)[0].lets)
        formulas = [*self.model.formulas, *(state.formula for state in self.model.states)]
        if SURVIVAL_NAME in self._dependence and any(Name(SURVIVAL_NAME) in names_in(formula) for formula in formulas):
            hazard = Call(APPLIED, (self._hazard, younger := _primed(self.axis)))
            found.append((Name(SURVIVAL_NAME), Call("exp", (-Call(INTEGRAL, (hazard, younger, _ZERO, self.axis)),))))
        return found

    def _definition(self, let: Definition) -> Equation:
        at, extent = self._here, self._extent
        if extent and extent.own_name in self._variables(let.formula):  # a kernel, for use in an integral
            at = at | {extent.own_name: self.axis, extent.name: _primed(self.axis)}
        return self._taken_at(Name(let.name), self._variables(Name(let.name)), at), self.formula(let.formula, at)

    def boundary_conditions(self) -> list[Equation]:
        """Births and moves at an age, entry into a state that has a clock, and no flux through the ends of a line."""
        found = [line for age, moves in self._moves_by_age() for line in self._passing(age, moves)]
        for state, clock in self._clocks.items():
            entering = (flow for flow in self.model.flows if flow.target == state and not self._keeps_clock(flow))
            start = self._density(state, self._here | {clock.name: _ZERO})
            found.append((start, signed_sum((1, self.total_rate(flow)) for flow in entering)))
        for state in self.diffusion if self._extent else ():
            gradient = Call(PARTIAL, (Name(state), self.axis))
            found.append((*(Call(APPLIED, (gradient, end, _TIME)) for end in self._ends), _ZERO))
        return found

    def _moves_by_age(self) -> list[tuple[Expr, list[Flow]]]:
        """The youngest age is always among them."""
        if not self._ages:
            return []

        def rounded(age: Expr) -> float:
            return float(f"{constant_value(self.model, age):.13g}")

        by_age = {rounded(self._ends[0]): (self._ends[0], list[Flow]())}
        for event in self.model.events:
            if event.kind == "at age" and isinstance(event.trigger, Expr) and isinstance(event.action, Flow):
                by_age.setdefault(rounded(event.trigger), (event.trigger, []))[1].append(event.action)
        return [by_age[age] for age in sorted(by_age)]

    def _passing(self, age: Expr, moves: Sequence[Flow]) -> Iterator[Equation]:
        """The states just after that age. Each move acts on what the ones before it have left."""
        assert self._extent is not None
        names, is_youngest = self.model.state_names, age is self._ends[0]
        before, after = (age if is_youngest else Call(LIMIT, (age, Text(side))) for side in "-+")
        terms: dict[str | None, Terms] = {None: []}
        terms |= {name: [] if is_youngest else [(1, Call(APPLIED, (Name(name), before, _TIME)))] for name in names}
        for count, move in enumerate(moves, 1):
            states = {name: signed_sum(terms[name]) for name in names}
            amount = _without_ones(self.formula(move.total_rate, self._here | {self._extent.name: age}, states))
            if count < len(moves) and sum(1 for _ in walk(amount)) > _LONGEST_REPEATED and move.source:
                label = Call(APPLIED, (Name(f"{self._unused('m', 'moved')}[{count}]"), age, _TIME))
                yield label, amount
                amount = label
            terms[move.source].append((-1, amount))
            terms[move.target].append((1, amount))
        changed = [name for name in names if len(terms[name]) > (not is_youngest)]
        yield from ((Call(APPLIED, (Name(name), after, _TIME)), signed_sum(terms[name])) for name in changed)
        empty = [Call(APPLIED, (Name(name), after, _TIME)) for name in names if not terms[name]]
        yield from ((*empty[at : at + _MOST_SIDES], _ZERO) for at in range(0, len(empty), _MOST_SIDES))

    def _keeps_clock(self, flow: Flow) -> bool:
        clock = self._clocks.get(flow.source or "")
        return clock is not None and clock is self._clocks.get(flow.target or "") and is_between_strata(flow)

    def _by_clock(self, flow: Flow) -> Expr:
        """The rate of a flow out of a state with a clock, for each unit of the clock."""
        state, density = Name(str(flow.source)), self._density(str(flow.source))
        rate = self.formula(flow.total_rate)
        replaced = _with_factor(rate, state, density)
        return rate / state * density if replaced is None else replaced

    def _density(self, state: str, at: Point | None = None) -> Expr:
        """What a state's equation is for."""
        if state not in self._clocks:
            return Name(state)
        variables = self._variables(Name(state)) | {self._clocks[state].name}
        return self._taken_at(Call(DENSITY, (Name(state),)), variables, at or self._here)

    def formula(self, formula: Expr, at: Point | None = None, states: Point | None = None) -> Expr:
        """A formula of the model, with its integrals written out. `states` stand for the states outside integrals."""
        at = at or self._here

        def written(part: Expr) -> Expr | None:
            match part:
                case Name(name) if name in at:
                    return at[name]
                case Name(name) if states and name in states:
                    return states[name]
                case Name(name) if states and self._variables(part) >= self._variables(Name(next(iter(states)))):
                    return self.formula(self.model.declared[name].formula, at, states)  # a `let` that may use them
                case Name():
                    return self._taken_at(part, self._variables(part), at)
                case Call("integral", (integrand, *ends)):
                    return self._integral(integrand, ends, at)
                case Call("contacts", (Text(file), met, everyone)):
                    return self._contacts(file, met, everyone, at)
                case Call("weighted", (Name(state), weight)):
                    return self._weighted(state, weight, at)
            return None

        return rewrite(formula, written) if self.variables else formula

    def _integral(self, integrand: Expr, ends: Sequence[Expr], at: Point) -> Expr:
        assert self._extent is not None
        own = at[self._extent.name]
        other = _primed(own if isinstance(own, Name) and own.name.rstrip("′") == self.axis.name else self.axis)
        inside = {**at, self._extent.name: other, self._extent.own_name: own}
        low, high = (self.formula(end, inside) for end in ends or self._ends)
        return Call(INTEGRAL, (self.formula(integrand, inside), other, low, high))

    def _contacts(self, file: str, met: Expr, everyone: Expr, at: Point) -> Expr:
        assert self._extent is not None
        band, matrix = (Name("lower[j]"), Name("upper[j]")), Name(f"{file.rsplit('/')[-1].split('.')[0]}[j]")
        share = self._integral(met, band, at) / self._integral(everyone, band, at)
        return Summed("j", (Call(APPLIED, (matrix, at[self._extent.name])) * share,))

    def _weighted(self, state: str, weight: Expr, at: Point) -> Expr:
        clock = self._clock_of(state)
        inside = {**at, clock: (other := _primed(at[clock]))}
        density = self._taken_at(Call(DENSITY, (Name(state),)), self._variables(Name(state)) | {clock}, inside)
        return Call(INTEGRAL, (self.formula(weight, inside) * density, other, _ZERO, INFINITY))

    def _clock_of(self, state: str) -> str:
        """As written, a name may stand for all its strata."""
        alike = (clock for name, clock in self._clocks.items() if split_name(name)[0] == split_name(state)[0])
        return (self._clocks.get(state) or next(alike)).name

    def _taken_at(self, function: Expr, variables: set[str], at: Point) -> Expr:
        own = [self._extent.own_name] if self._extent else []
        names = [name for name in (*own, *self._here) if name in variables and name in at]
        if all(at[name] == self._here.get(name) for name in names):
            return function
        return Call(APPLIED, (function, *(at[name] for name in names)))

    def _variables(self, formula: Expr, known: Mapping[str, set[str]] | None = None) -> set[str]:
        """The independent variables that it is a function of."""
        known = self._dependence if known is None else known
        if isinstance(formula, Name):
            return known.get(split_name(formula.name)[0], set())
        inner = set[str]().union(*(self._variables(part, known) for part in formula.children))
        match formula, self._extent:
            case Call("series"), _:
                return inner | {"t"}
            case Call("weighted", (Name(state), _)), _:
                return inner - {self._clock_of(state)}
            case Call("integral" | "contacts" as head), extent if extent:
                is_local = head == "contacts" or extent.own_name in inner
                return inner - {extent.name, extent.own_name} | ({extent.name} if is_local else set())
        return inner

    @cached_property
    def _dependence(self) -> dict[str, set[str]]:
        """The independent variables of each name, over all its strata."""
        if not self.variables:
            return {}
        place = {self._extent.name} if self._extent else set()
        known = {name: {name} for name in (*self._here, *([self._extent.own_name] if self._extent else []))}
        known |= {SURVIVAL_NAME: place} if self._statements.deaths and SURVIVAL_NAME not in self._taken else {}
        known |= {split_name(name)[0]: place | {"t"} for name in self.model.state_names}
        for let in dependency_order(self.model.lets):
            base = split_name(let.name)[0]
            known[base] = known.get(base, set()) | self._variables(let.formula, known)
        return known

    @cached_property
    def _ends(self) -> tuple[Expr, Expr]:
        assert self._extent is not None
        return self._extent.low, INFINITY if self._extent.high == Name("inf") else self._extent.high

    def _unused(self, letter: str, word: str) -> str:
        return word if letter in self._taken else letter


def _typeset(equations: Sequence[Equation]) -> list[Typeset]:
    return [equation(*map(typeset, sides)) for sides in equations]


def _primed(variable: Expr) -> Name:
    return Name(f"{formula_text(variable)}′")


def _without_ones(formula: Expr) -> Expr:
    match formula := formula.with_children(tuple(map(_without_ones, formula.children))):
        case Operation("*", (factor, Number(1))):
            return factor
    return formula


def _with_factor(formula: Expr, old: Expr, new: Expr) -> Expr | None:
    """With another factor in place of `old`. None if that is not a factor."""
    match formula:
        case Operation("*", (left, right)) if (found := _with_factor(right, old, new)) is not None:
            return left * found
        case Operation("*" | "/", (left, right)) if (found := _with_factor(left, old, new)) is not None:
            return formula.with_children((found, right))
    return new if formula == old else None


@dataclass(frozen=True)
class Value:
    symbol: Typeset
    value: Typeset  # with its formula, if it has one
    note: str


@dataclass(frozen=True)
class Excerpt:
    """As much of a model as a person can read: with strata it may have thousands of values."""

    equations: list[Typeset]
    sojourn_flows: list[Typeset]
    events: list[str]
    values: dict[str, list[Value]]  # under their headings
    remarks: list[str]
    is_whole: bool


def some_of(names: Sequence[str], most: int) -> list[str]:
    """All if they fit. If not, single values and then the first elements of each name: no matrix crowds them out."""
    if len(names) <= most:
        return list(names)
    rank = {name: at for elements in by_base(names).values() for at, name in enumerate(elements)}
    chosen = set(sorted(names, key=lambda name: ("[" in name, rank[name]))[:most])
    return sorted((name for name in names if name in chosen), key=lambda name: "[" in name)


def excerpt(model: Model, most: int) -> Excerpt:
    """At most that many of each kind of part. The remarks say what is left out."""
    system, written = Equations(model), as_written(model)[0]
    every = system.lines() + system.boundary_lines()
    equations = [line for line in every if len(line.latex) <= _LONGEST][:most]
    sojourn_flows = [] if system.lists_flows else [flow for flow in model.flows if flow.is_sojourn]
    events = [event for event in written.events if event.kind != "at age"]  # the rest are boundary conditions
    parts = {
        heading: [_table_row(*value) for value in values_of(model, some_of(names, most))]
        for heading, names in (("Parameter", model.parameter_names), ("Starting value", model.state_names))
        if names
    }
    counts = {
        "equations": (len(equations), len(every)),
        "stays": (most, len(sojourn_flows)),
        "events": (most, len(events)),
        "parameters": (most, len(model.parameters)),
        "starting values": (most, len(model.states)),
    }
    cut = [f"{shown:,} of {count:,} {kind}" for kind, (shown, count) in counts.items() if shown < count]
    remarks = [f"Time is in {model.time_unit}."] if model.time_unit else []
    remarks += [f"The group {name} is {listed(labels)}." for name, labels in model.groups.items()]
    remarks += [] if system.lists_flows else system.remarks()
    remarks += [f"Only {listed(cut)} are shown."] * bool(cut)
    arrows = [system.arrow(flow) for flow in sojourn_flows[:most]]
    return Excerpt(equations, arrows, [event_text(event) for event in events[:most]], parts, remarks, not cut)


def values_of(model: Model, names: Iterable[str]) -> Iterator[tuple[Definition, float | None, Typeset | None]]:
    """Each parameter or state as written, its value unless it is a density, and its formula if that says more."""
    system, written, values = Equations(model), as_written(model)[0], model.values
    for name in names:
        part = written.declared.get(name, model.declared[name])
        formula = part.formula if isinstance(part, Parameter) else system.initial_condition(part)
        value = None if isinstance(formula, Text) else values.get(name)
        yield part, value, None if isinstance(formula, Number) and value is not None else typeset(formula)


def _table_row(part: Definition, value: float | None, given: Typeset | None) -> Value:
    sides = [] if value is None else [numeral(number(value, 6))]
    if given and not (sides and (given.latex.replace(" ", "") == sides[0].latex or len(given.latex) > _LONGEST / 10)):
        sides.insert(0, given)
    return Value(symbol(part.name), equation(*sides), part.note)


def _value(formula: Symbolic, value: float) -> list[Typeset]:
    """The formula, if it says more than the number, and then the number."""
    sides = [] if formula is None or formula.is_number else [typeset(from_sympy(formula))]
    return [*sides, numeral(number(value))]


def _stated(name: str, sides: Sequence[Typeset]) -> list[Typeset]:
    if len(sides[0].latex) > _WIDEST:
        return [equation(symbol(name), side) for side in sides]
    return [equation(symbol(name), *sides)]


def derivation(r0: ReproductionNumber) -> dict[str, list[Typeset]]:
    exact = r0.derivation
    formulas = exact.disease_free if exact else {}
    state = [
        equation(symbol(name), *_value(formulas.get(name), value))
        for name, value in (totals if system_of(r0.model.at_a_point).is_large else dict)(r0.disease_free or {}).items()
        if value
    ]
    matrices = []
    for name, numbers, entries in (("F", r0.F, exact and exact.F), ("V", r0.V, exact and exact.V)):
        if numbers is not None and len(numbers) <= _LARGEST_MATRIX:
            sides = [matrix([[typeset(from_sympy(entry)) for entry in cells] for cells in entries])] if entries else []
            sides.append(matrix([[numeral(number(entry)) for entry in cells] for cells in numbers]))
            matrices += _stated(name, list(dict.fromkeys(sides)))
    result = _stated("R0", _value(r0.formula, r0.value)) if r0.status == "finite" and r0.value is not None else []
    return {"state": state, "matrices": matrices, "result": result}


def equilibrium_formulas(point: Equilibrium) -> list[Typeset]:
    return [
        equation(raised(symbol(name), Typeset("*", "<mo>∗</mo>")), *_value(formula, point.state[name]))
        for name, formula in point.formulas.items()
        if not formula.is_number and math.isfinite(point.state[name])
    ]
