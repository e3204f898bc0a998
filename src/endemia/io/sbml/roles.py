"""Which of an SBML model's symbols are states, which are parameters and which are `let` names."""

from collections.abc import Collection, Iterable
from graphlib import CycleError, TopologicalSorter
from itertools import islice

from endemia.io.sbml.contents import Contents, Symbol
from endemia.io.sbml.documents import invalid, too_large, unsupported
from endemia.io.sbml.mathml import ONE, PI, START, TIME, ZERO, over, times, without
from endemia.ir.expression import Expr, Name, Number, Operation, as_expr, calls_in, names_in, rewrite, walk
from endemia.model.spelling import unused_name
from endemia.model.statements import Definition

T = Name("t")
RESERVED = ("t", "not")
_MOST_IN_A_HISTORY = 20_000


class Roles:
    """`origin` is the time on our clock at which SBML's is zero. The ids in `kept` stay even if nothing needs them."""

    def __init__(self, contents: Contents, origin: Expr = ZERO, kept: Collection[str] = ()) -> None:
        self.contents, self.symbols, self._origin = contents, contents.symbols, origin
        self._initial_time = as_expr(contents.initial_time)
        self.start = self.on_our_clock(self._initial_time)
        self.parameters: dict[str, Expr] = {}
        self.states: dict[str, Expr] = {}
        self.lets: dict[str, Expr] = {}
        self.notes: dict[str, str] = {}
        self._rates = {reaction.id: reaction.rate for reaction in contents.reactions}
        self._taken = {"t", *self.symbols, *self._rates}
        self.assigned = {target for event in contents.events for target in event.assignments}
        self._used = {name.name for formula in contents.formulas() for name in names_in(formula)} | set(kept)
        unknown = self._used - self._taken - {TIME.name, START.name, PI.name}
        for name in sorted(unknown | (self._used & {"t"} - set(self.symbols))):
            raise invalid(f"a formula uses '{name}', which is not declared")
        changed = {species for reaction in contents.reactions for species, *_ in reaction.changes}
        self._reacting = {species for species in changed if self.symbols[species].reacts}
        self._rules = {name: symbol.rule for name, symbol in self.symbols.items() if symbol.rule is not None}
        self._rules |= {name: rate for name, rate in self._rates.items() if name in self._used}
        self._moving = self._reacting | {name for name, symbol in self.symbols.items() if symbol.derivative is not None}
        self._ones = {name for name, one in self.symbols.items() if one.kind == "compartment" and one.start == ONE}
        self._ones -= {*self._rules, *self._moving, *self.assigned, *kept}
        self._names = {name: self.fresh(name) if name in RESERVED else name for name in self.symbols}
        self._names |= {name: self.fresh(f"{name}_rate") for name in self._rules if name in self._rates}
        self._classify()
        self._frozen: dict[str, Expr] = {}
        # An initial assignment holds on to a first value, whereas our parameters follow what events set.
        starts = [s.start for name, s in self.symbols.items() if s.start is not None and name not in self._rules]
        held = self.inputs(starts) & (self.assigned - self._moving) - set(self._amounts)
        self._firsts = {name: self._names[name] for name in self.symbols if name in held}
        self._names |= {name: self.fresh(f"{name}_now") for name in self._firsts}
        for name, symbol in self.symbols.items():
            self._declare(name, symbol)
        self.lets |= {self._names[name]: self.now(rate) for name, rate in self._rules.items() if name in self._rates}

    def on_our_clock(self, time: Expr) -> Expr:
        return time if self._origin == ZERO else self._origin if time == ZERO else self._origin + time

    def fresh(self, name: str) -> str:
        self._taken.add(name := unused_name(name, self._taken))
        return name

    def _classify(self) -> None:
        needs = {name: {used.name for used in names_in(rule)} for name, rule in self._rules.items()}
        self._amounts = {name: self.fresh(f"{name}_amount") for name in self._held_as_amounts(needs)}
        needs |= {name: {str(self.symbols[name].volume)} for name in self._amounts}
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            raise invalid(f"the rule for '{error.args[1][0]}' depends on itself") from None
        self._inputs: dict[str, set[str]] = {}  # the things that change by themselves, on which each depends
        self._outputs = {name for name, symbol in self.symbols.items() if symbol.kind == "species"}
        self._moving |= self.assigned & self._outputs
        self._outputs &= {*self._rules, *self._amounts, *(n for n, s in self.symbols.items() if s.reacts)}
        self._outputs |= {TIME.name, *self._moving, *self._rates, *(n for n, s in self.symbols.items() if s.is_shown)}
        for name in dict.fromkeys([*order, *self.symbols, TIME.name]):
            own = {name} if name in self._moving or name in self.assigned or name == TIME.name else set()
            self._inputs[name] = own.union(*(self._inputs[used] for used in needs.get(name, ())))
            is_delayed = name in self._rules and calls_in([self._rules[name]], "delay")
            if is_delayed or self._outputs & needs.get(name, set()):
                self._outputs.add(name)

    def _held_as_amounts(self, needs: dict[str, set[str]]) -> list[str]:
        """A flow moves the same quantity out and in, which a concentration is only within one fixed volume."""
        volumes = {name: None if one.volume in self._ones else one.volume for name, one in self.symbols.items()}
        is_crossed = any(
            len({volumes[species] for species, *_ in reaction.changes if species in self._reacting}) > 1
            for reaction in self.contents.reactions
        )
        changing = {*needs, *self._moving, *self.assigned}
        found = []
        for name, symbol in self.symbols.items():
            has_rule = symbol.rule is not None or symbol.derivative is not None
            if has_rule and name in self._reacting:
                raise invalid(f"'{name}' is changed both by a rule and by reactions")
            if symbol.derivative is not None and symbol.volume in self.assigned:
                what = f"a rate rule for '{name}' in a compartment that an event resizes"
                raise unsupported(what, "Write the rule for its amount.")
            if volumes[name] and not has_rule and (volumes[name] in changing or (is_crossed and symbol.reacts)):
                found.append(name)
        return found

    def inputs(self, formulas: Iterable[Expr]) -> set[str]:
        """The ids that reactions, rate rules or events change and that these depend on; and the time, if they do."""
        return {own for formula in formulas for name in names_in(formula) for own in self._inputs.get(name.name, ())}

    @property
    def has_visible_jumps(self) -> bool:
        """Whether an event changes an output at once, and not only its rate of change."""
        return bool(self.assigned & self.inputs(map(Name, self._outputs - (self._rates.keys() - self._rules.keys()))))

    def drifts(self, formula: Expr) -> bool:
        """Whether it changes between events."""
        return bool(self.inputs([formula]) & {TIME.name, *self._moving})

    def name(self, symbol: str) -> str:
        """Of the state or parameter that holds it."""
        return self._amounts.get(symbol) or self._names[symbol]

    def scale(self, symbol: str) -> Expr:
        """What is held, over what the symbol stands for."""
        return Name(str(self.symbols[symbol].volume)) if symbol in self._amounts else ONE

    def volumes(self) -> list[Definition]:
        """The size of the compartment of each state that is a concentration."""
        return [
            Definition(self._names[name], self.now(Name(symbol.volume)))
            for name, symbol in self.symbols.items()
            if name in self._moving and name not in self._amounts
            if symbol.volume is not None and symbol.volume not in self._ones
        ]

    def change_by(self, species: str, rate: Expr) -> Expr:
        """How fast what is held changes, for a reaction at that rate."""
        volume = self.symbols[species].volume
        if volume is None or species in self._amounts or volume in self._ones:
            return self.now(rate)
        cancelled = without(rate, Name(volume))
        return self.now(rate / Name(volume) if cancelled is None else cancelled)

    def at_start(self, formula: Expr) -> Expr:
        """Its first value, as a formula of parameters that never change."""
        return self.now(formula, is_start=True)

    def now(self, formula: Expr, is_start: bool = False) -> Expr:
        """In the names of the new model."""

        def rule(part: Expr) -> Expr | None:
            match part:
                case _ if part == START or (part == TIME and is_start):
                    return self._initial_time
                case _ if part == TIME:
                    return T if self._origin == ZERO else T - self._origin
                case _ if part == PI:
                    return Number(3.141592653589793) if "pi" in self._taken else Name("pi")
                case Name(name) if name in self._ones:
                    return ONE
                case Name(name) if is_start and (self._inputs[name] or name in self._outputs):
                    return self._first_value(name)
                case Name(name):
                    return Name(self._names[name])
                case Operation("+", (left, right)) if left == TIME and not is_start and self.now(right) == self._origin:
                    return T
                case Operation("*" | "/" as operator, (left, right)):
                    return (times if operator == "*" else over)(rewrite(left, rule), rewrite(right, rule))
            return None

        return rewrite(formula, rule)

    def _first_value(self, name: str) -> Expr:
        if name not in self._frozen:
            own = self._firsts.get(name) or self.fresh(f"{name}_start")
            self._frozen[name] = Name(own)
            self.parameters[own] = self.at_start(self._rules[name] if name in self._rules else self._start_of(name))
            self.notes[own] = f"{name} at the start"
        return self._frozen[name]

    def _start_of(self, name: str) -> Expr:
        if (start := self.symbols[name].start) is None:
            raise invalid(f"the {self.symbols[name].kind} '{name}' has no finite value", "Give it one in the file.")
        return start

    def _declare(self, name: str, symbol: Symbol) -> None:
        own, is_needed = self._names[name], name in self._used or name in self.assigned or name in self._outputs
        if name in self._ones or (symbol.start is None and symbol.rule is None and not is_needed):
            return
        self.notes[own] = symbol.note
        if symbol.rule is not None:
            (self.lets if name in self._outputs else self.parameters)[own] = self.now(symbol.rule)
        elif name in self._amounts:
            amount = times(self._start_of(name), self.scale(name))
            match amount:
                case Operation("*", (Operation("/", (given, volume)), again)) if volume == again:
                    amount = given
            (self.states if name in self._moving else self.parameters)[self._amounts[name]] = self.at_start(amount)
            self.lets[own] = Name(self._amounts[name]) / self.now(self.scale(name))
        elif name in self._moving:
            self._start_of(name)
        elif name in self._firsts:
            self.parameters[own] = self._first_value(name)
        elif name in self._outputs:  # free to change, so the user expects it among the outputs
            self.lets[own] = self._first_value(name)
        else:
            self.parameters[own] = self.at_start(self._start_of(name))

    def _was_changing(self, formula: Expr) -> bool:
        """An initial assignment holds before the start too, so one that uses the time is a history."""
        return TIME.name in self.contents.reached([formula], at_start=True)

    def _before_start(self, formula: Expr) -> Expr:
        defined = self.contents.reached([formula], at_start=True)

        def rule(part: Expr) -> Expr | None:
            if not isinstance(part, Name):
                return None
            if (own := defined[part.name]) is not None and self._was_changing(part):
                written = rewrite(own, rule)
                if next(islice(walk(written), _MOST_IN_A_HISTORY, None), None) is not None:
                    raise too_large(f"written out, an initial assignment has more than {_MOST_IN_A_HISTORY:,} parts")
                return written
            return self.now(part) if part == TIME else self.at_start(part)

        return rewrite(formula, rule)

    def _require_known_past(self) -> None:
        contents = self.contents
        for name in contents.reached(contents.delayed()).keys() & self.symbols.keys() - self._moving - set(self._rules):
            if self._was_changing(Name(name)):
                what = f"a delay of '{name}', a constant whose initial assignment uses the time"
                raise unsupported(what, "Give it a value that does not depend on the time.")
        for name, symbol in self.symbols.items():
            if symbol.start is not None and symbol.rule is None:
                used = [symbol.start, *(own for own in contents.reached([symbol.start]).values() if own is not None)]
                if any(self._was_changing(part.args[0]) for part in calls_in(used, "delay")):
                    what = f"the initial assignment to '{name}', which looks back to before the start"
                    raise unsupported(what, "Write out the earlier value.")

    def add_states(self) -> dict[str, Expr]:
        """Last of all, when it is known whose first values are used elsewhere. It returns the histories."""
        plain, histories = [name for name in self.symbols if name in self._moving and name not in self._amounts], {}
        if self.contents.delayed():
            histories = {self._names[name]: self._first_value(name) for name in plain} | self.states
            self._require_known_past()
            for name in (name for name in self.symbols if name in self._moving):
                if self._was_changing(first := times(self._start_of(name), self.scale(name))):
                    histories[self.name(name)] = self._before_start(first)
        for name in plain:
            self.states[self._names[name]] = self._frozen.get(name, self.now(self._start_of(name)))
        return histories
