"""A model rescaled from head counts to shares of each population."""

from dataclasses import replace

import numpy as np

from endemia.errors import InputError, clash
from endemia.ir.expression import Expr, Name, as_expr, balanced_sum, calls_in, names_in, signed_sum, substitute, sum_of
from endemia.ir.graph import in_order
from endemia.ir.symbolic_budget import within_budget
from endemia.model.definition import Model, validated
from endemia.model.spelling import unused_name
from endemia.model.statements import D, Definition, Flow, Parameter
from endemia.model.system import System, system_of
from endemia.results import Mask
from endemia.structure.conservation import conservation_laws
from endemia.structure.flow_graph import populations
from endemia.structure.forcing import averaged
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.structure.transmission import drivers_of

_MOST_APART = 20  # populations that are each tried for growth at a rate of their own


def proportions(model: Model) -> Model:
    """The same model with each state divided by its population's total.

    A constant total becomes a parameter. A total that changes dilutes the shares at its rate of growth, and remains as
    a state only if the rates still depend on it.

    Args:
        model: Ordinary differential equations, with no events, sojourn times or delays.

    Returns:
        Model: Its states are named in lower case. Observations and priors are dropped, since they describe counts.

    Example:
        >>> endemia.proportions(endemia.load("sir")).state_names
        ('s', 'i', 'r')
    """
    if model.is_discrete or model.events or calls_in(model.formulas, "delay") or system_of(model).sojourn_times:
        hint = "Write the model in shares yourself."
        raise clash("rescaling to proportions", "events, stays, delays or 'next'", hint)
    groups = [[model.state_names[at] for at in group] for group in populations(model) if len(group) > 1]
    if not groups:
        raise InputError("E215", "this model has no flows between states, so no total to divide by", "Use it as it is.")
    return validated(_Rescaling(model, groups).result())


def diluted(model: Model) -> Model | None:
    """The model in shares under the same names, if twice the population has twice the flows and there are births.

    Each state then only gains an outflow at the population's growth rate, so no algebra is needed, and strata,
    sojourn times and seasons carry over. It is for steady states: of one-off events, only new values are kept.
    """
    if model.is_discrete or model.histories or calls_in(model.formulas, "delay"):
        return None
    names, system = np.array(model.state_names), system_of(model)
    lets, flows, totals = list[Definition](), list[Flow](), dict[str, float]()
    for scaled, counted in _scaling_freely(model):
        heads, total = set(names[counted].tolist()), float(system.start_state[counted].sum())
        crossing = [flow for flow in model.flows if (flow.source in heads) != (flow.target in heads)]
        if not (total > 0 and any(flow.target in heads for flow in crossing)):
            continue
        if any(flow.is_sojourn for flow in crossing):
            return None
        growth = unused_name("growth" + "_" * len(lets), system.scope, model.flow_names, [let.name for let in lets])
        gains = balanced_sum([flow.total_rate for flow in crossing if flow.target in heads])
        losses = balanced_sum([flow.total_rate for flow in crossing if flow.source in heads])
        rate = (gains - losses) / balanced_sum([Name(name) for name in names[counted].tolist()])
        lets.append(Definition(growth, rate, note="growth rate of the population"))
        flows += [Flow(name, None, Name(growth), True, note="dilution by growth") for name in names[scaled].tolist()]
        totals |= dict.fromkeys(names[scaled].tolist(), total)
    if not lets:
        return None

    def restated(part: D) -> D:
        needs = in_order([system.lower(part.formula)])
        if part.name not in totals and not any(node.op == "state" and node.name in totals for node in needs):
            return part
        return replace(part, formula=as_expr(system.start_values[part.name] / totals.get(part.name, 1)))

    settable = model.parameter_names
    events = [one for one in model.events if one.kind == "every" or (one.kind == "at" and one.states[0] in settable)]
    return replace(
        model,
        parameters=tuple(map(restated, model.parameters)),
        states=tuple(map(restated, model.states)),
        lets=(*model.lets, *lets),
        flows=(*model.flows, *flows),
        events=tuple(events),
        population=None,
    )


def _scaling_freely(model: Model) -> list[tuple[Mask, Mask]]:
    """Sets of states whose flows are in proportion to their size, each with the states that are its head count."""
    reading, drivers = interpretation(model), drivers_of(averaged(model))
    changes = drivers.system.stoichiometry != 0
    living, counted = np.zeros((2, len(model.states)), dtype=bool)
    own = {}
    for one in (one for one in reading.populations if one.role != "tally"):
        heads = np.isin(model.state_names, [part.name for part in in_order([one.size] if one.size else [])])
        own[one] = heads | (one.members & ~drivers.inert)
        counted, living = counted | heads, living | own[one]
    tallies = ~living & drivers.inert

    def scales_freely(states: Mask) -> bool:
        once, thrice = drivers.probe.rates(np.array([1.0 + 0 * states, 1.0 + 2 * states]))
        is_same = np.isclose(thrice, once * (1 + 2 * changes[states].any(axis=0)), 1e-10, 0)
        return bool(is_same[changes[~tallies].any(axis=0)].all() and (states & counted).any())

    alone = [own[one] for one in reading.affected[:_MOST_APART] if scales_freely(own[one])]
    rest = living & ~np.any([tallies, *alone], axis=0)
    return [(states, states & counted) for states in alone + [rest] * scales_freely(rest)]


class _Rescaling:
    def __init__(self, model: Model, groups: list[list[str]]) -> None:
        self.model, self.system = model, system_of(model)
        self.taken = {*self.system.scope, *model.flow_names, "t"}
        laws = conservation_laws(self.system, frozen=False)
        self.groups: dict[str, list[str]] = {}
        self.constant: set[str] = set()
        for group in groups:
            is_constant = laws.conserves(np.isin(model.state_names, group) * 1.0)
            total = self._declared_total(group) if is_constant else None
            total = total or self._fresh("total" if len(groups) == 1 else f"total_{group[0]}")
            self.groups[total] = group
            self.constant |= {total} if is_constant else set()
        self.total_of = {name: total for total, group in self.groups.items() for name in group}
        self.share = {name: self._fresh(name.lower(), f"{name}_share") for name in self.total_of}
        self.counts = {name: Name(self.share[name]) * Name(total) for name, total in self.total_of.items()}

    def _declared_total(self, group: list[str]) -> str | None:
        """The parameter that the initial conditions add up to by their formulas, as N does for S = N - 1, I = 1."""
        from endemia.ir.computer_algebra import to_sympy

        setup = self.system.setup(self.model.parameter_names)
        total = within_budget(lambda: sum(to_sympy([setup[name] for name in group])))
        return str(total) if str(total) in self.model.parameter_names and str(total) not in self.groups else None

    def _fresh(self, *choices: str) -> str:
        name = next((choice for choice in choices if choice not in self.taken), None) or self._fresh(choices[-1] + "_")
        self.taken.add(name)
        return name

    def _simplified(self, formula: Expr) -> Expr:
        """In shares, with `let` names written out and the shares of a population summed to 1."""
        import sympy

        from endemia.ir.computer_algebra import from_sympy, tidy, to_sympy

        extra = tuple(Definition(total, as_expr(1)) for total in self.groups if total not in self.system.scope)
        node = System(replace(self.model, states=self.model.states + extra)).lower(formula)
        counts = (sympy.Symbol(self.share[name]) * sympy.Symbol(total) for name, total in self.total_of.items())
        scaled = {self.system.scope[name]: count for name, count in zip(self.total_of, counts, strict=True)}
        values = self.system.start_values | dict.fromkeys(self.groups, 1.0) | dict.fromkeys(self.share.values(), 1e-3)

        def simplify() -> Expr:
            found = sympy.factor_terms(to_sympy([node], scaled)[0])
            for group in self.groups.values():
                found = found.xreplace({sympy.Add(*(sympy.Symbol(self.share[name]) for name in group)): sympy.S.One})
            return from_sympy(tidy(found, values))

        simplified = within_budget(simplify)
        return substitute(self._without_lets(formula), self.counts) if simplified is None else simplified

    def _without_lets(self, formula: Expr) -> Expr:
        lets = self.model.let_formulas
        while any(name.name in lets for name in names_in(formula)):
            formula = substitute(formula, lets)
        return formula

    def _flow(self, flow: Flow) -> Flow:
        total = self.total_of.get(flow.source or flow.target or "")
        rate = flow.rate if flow.per_capita or total is None else flow.rate / Name(total)
        source, target = (self.share.get(end, end) if end else None for end in (flow.source, flow.target))
        ends = [part.source or part.target or "" for part in self.model.flows if part.reaction == flow.reaction]
        if flow.reaction and len({self.total_of.get(end) for end in ends}) > 1:  # its rates no longer keep their ratio
            flow = replace(flow, reaction=None, count=as_expr(1))
        return replace(flow, source=source, target=target, rate=self._simplified(rate))

    def _renamed(self, state: Definition) -> Definition:
        return Definition(self.share[state.name], state.formula, note=state.note) if state.name in self.share else state

    def result(self) -> Model:
        model, values = self.model, self.system.start_values
        sizes = {total: sum(values[name] for name in group) for total, group in self.groups.items()}
        if not all(size > 0 for size in sizes.values()):
            raise InputError("E215", "a population starts empty, so it has no shares", "Give it a starting size.")
        flows = [self._flow(flow) for flow in model.flows]
        lets, growths = [], {}
        for total, group in self.groups.items():
            if total not in self.constant:
                growths[total] = growth = Name(self._fresh("growth" if len(self.groups) == 1 else f"growth_{group[0]}"))
                crossing = (flow for flow in model.flows if (flow.source in group) != (flow.target in group))
                net = signed_sum((1 if flow.source is None else -1, flow.total_rate) for flow in crossing)
                # Over the sum of the shares, which is 1, so that the equations themselves keep it so.
                shares = [self.share[name] for name in group]
                formula = self._simplified(net / Name(total)) / sum_of(map(Name, shares))
                lets.append(Definition(growth.name, formula, note="growth rate of the population"))
                flows += [Flow(share, None, growth, per_capita=True, note="dilution by growth") for share in shares]
        formulas = [*(flow.rate for flow in flows), *(let.formula for let in lets)]
        used = {name.name for formula in formulas for name in names_in(formula)}
        starts = values | {name: values[name] / sizes[total] for name, total in self.total_of.items()}
        states = [replace(self._renamed(state), formula=as_expr(starts[state.name])) for state in model.states]
        for total in (total for total in growths if total in used):
            states.append(Definition(total, as_expr(sizes[total]), note="population"))
            flows.append(Flow(None, total, growths[total] * Name(total)))
        added = [total for total in self.groups if total in (self.constant & used) - set(model.parameter_names)]
        constants = [Parameter(total, as_expr(sizes[total]), note="population") for total in added]
        infected = infection(model).infected
        is_one_population = len(self.constant) == len(self.groups) == 1 and len(self.share) == len(model.states)
        return replace(
            model,
            title=f"{model.title}, in proportions" if model.title else "",
            description="",
            population=as_expr(*sizes.values()) if is_one_population and max(sizes.values()) > 2 else model.population,
            parameters=(*(replace(p, formula=self._without_lets(p.formula)) for p in model.parameters), *constants),
            states=tuple(states),
            lets=tuple(lets),
            flows=tuple(flows),
            infected=tuple(self.share.get(name, name) for name in np.array(model.state_names)[infected].tolist()),
            hosts=tuple(self.share.get(name, name) for name in model.hosts),
            vectors=tuple(self.share.get(name, name) for name in model.vectors),
            signed=tuple(self.share.get(name, name) for name in model.signed),
            volumes=tuple(replace(part, name=self.share.get(part.name, part.name)) for part in model.volumes),
            observations=(),
            priors=(),
            data=None,
            where=(),
            estimate=(),
        )
