"""What an SBML model says, as plain records with the file's ids: its equations, and our annotation beside them."""

import html
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal
from xml.sax.saxutils import quoteattr

from endemia.io.sbml.documents import invalid, unsupported
from endemia.io.sbml.mathml import ONE, START, TIME, ZERO, MathReader, call, over, times
from endemia.ir.expression import FUNCTIONS, Expr, Name, as_expr, calls_in, names_in, signed_sum
from endemia.model.spelling import plainly, unused_name
from endemia.model.validation import DISTRIBUTIONS, PRIORS

_SPACE = "urn:endemia:model:1"
_STATEMENT = re.compile(
    r"(infected|new infections|cases|hosts|vectors|signed|start|population|period|observe|prior|estimate"
    r"|data(?= [a-z])) [^\r\n]*"
)
# What may come before a bracket. An SBML file must not be able to make us open another, as series() would.
_KEYWORDS = "total", "and", "or", "not", "start", "population", "period", "observe"
_HARMLESS = {*DISTRIBUTIONS, *PRIORS, *FUNCTIONS, *_KEYWORDS} - {"series"}
_BOUNDS = re.compile(r"\[[^\r\n\[\]\"]*\]")


@dataclass
class Symbol:
    kind: Literal["compartment", "species", "parameter"]
    start: Expr | None
    note: str = ""
    rule: Expr | None = None  # what it always equals
    derivative: Expr | None = None  # from a rate rule
    volume: str | None = None  # the compartment, if the symbol stands for a concentration
    reacts: bool = False  # whether reactions may change it
    conversion: Expr = ONE
    is_shown: bool = False  # whether it is wanted among the outputs, even if it is constant


@dataclass
class Reaction:
    id: str
    rate: Expr
    changes: list[tuple[str, int, Expr]]  # a species, -1 or +1, and its stoichiometry
    is_reversible: bool
    note: str


@dataclass
class Event:
    id: str
    trigger: Expr
    assignments: dict[str, Expr]
    delay: Expr | None
    priority: Expr | None
    may_fire_at_start: bool
    is_persistent: bool
    uses_trigger_values: bool
    note: str
    was_true: Expr | None = None  # of the trigger, in a run that this one goes on from
    is_imposed: bool = False  # from outside the model, and so before any of its own events at that time


@dataclass
class Contents:
    symbols: dict[str, Symbol] = field(default_factory=dict)
    reactions: list[Reaction] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    locals: dict[str, str] = field(default_factory=dict)  # the symbol of each REACTION.PARAMETER
    initial_time: float = 0.0

    def formulas(self) -> Iterator[Expr]:
        found: list[Expr | None] = [reaction.rate for reaction in self.reactions]
        for symbol in self.symbols.values():
            found += [symbol.start, symbol.rule, symbol.derivative, symbol.conversion]
        found += [count for reaction in self.reactions for *_, count in reaction.changes]
        for event in self.events:
            found += [event.trigger, event.delay, event.priority, event.was_true, *event.assignments.values()]
        return (formula for formula in found if formula is not None)

    def reached(self, formulas: Iterable[Expr], at_start: bool = False) -> dict[str, Expr | None]:
        """The ids that these use, with what defines each: a rule or a rate, or `at_start` an initial value."""
        defined = {name: s.start if at_start and s.rule is None else s.rule for name, s in self.symbols.items()}
        defined |= {reaction.id: reaction.rate for reaction in self.reactions}
        found, pending = dict[str, Expr | None](), list(formulas)
        for formula in pending:
            for name in (name.name for name in names_in(formula) if name.name not in found):
                found[name] = own = defined.get(name)
                pending += [] if own is None else [own]
        return found

    def delayed(self) -> list[Expr]:
        return [part.args[0] for part in calls_in(self.formulas(), "delay")]


def notes_of(part: Any) -> str:
    markup = re.sub(r"<(title|style)\b[^<]*", "", part.getNotesString())
    return " ".join(html.unescape(re.sub(r"<[^<>]*>", " ", markup)).split())


def _note(part: Any) -> str:
    name, notes = part.getName(), notes_of(part)
    if re.sub(r"[\W_]", "", name).lower() in ("", re.sub(r"_", "", part.getId()).lower()):
        return notes if len(notes) <= 200 else ""
    return str(name)


def _finite(value: float) -> Expr | None:
    return as_expr(value) if math.isfinite(value) else None


class ContentsReader:
    """What it has read is in `contents`."""

    def __init__(self, model: Any) -> None:
        if model.getNumConstraints():
            raise unsupported("a constraint", "Remove the list of constraints; it has no effect on the equations.")
        reader = MathReader(model)
        self._model, self._reader, self.contents = model, reader, Contents()
        self._ids = {reaction.getId() for reaction in model.getListOfReactions()}
        if len(self._ids) < model.getNumReactions():
            raise invalid("two reactions have the same id")
        for part in model.getListOfCompartments():
            size = _finite(part.getSize()) if part.isSetSize() else ONE
            self._declare(part.getId(), Symbol("compartment", size, _note(part)))
        for part in model.getListOfParameters():
            value = _finite(part.getValue()) if part.isSetValue() else None
            self._declare(part.getId(), Symbol("parameter", value, _note(part)))
        for part in model.getListOfSpecies():
            self._declare(part.getId(), self._species(part))
        self.contents.reactions += map(self._reaction, model.getListOfReactions())
        for part in model.getListOfInitialAssignments():
            place = f"the initial assignment to '{part.getSymbol()}'"
            self._symbol(part.getSymbol(), place).start = reader.read(part, place)
        for rule in model.getListOfRules():
            self._rule(rule)
        self.contents.events += (self._event(*pair) for pair in enumerate(model.getListOfEvents(), 1))
        for name, own in reader.derivatives.items():
            rule = reader.counted(self._derivative(name))
            self._declare(own, Symbol("parameter", None, f"how fast {name} changes", rule))
        for own in self.contents.reached(self.contents.delayed()).keys() & set(reader.derivatives.values()):
            symbol = self.contents.symbols[own]  # nothing was changing before the start
            symbol.rule = None if symbol.rule is None else call("if", TIME >= START, symbol.rule, ZERO)

    def _declare(self, name: str, symbol: Symbol) -> None:
        if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
            raise invalid(f"'{name}' is not a valid id for a {symbol.kind}")
        if name in self._ids:
            raise invalid(f"the id '{name}' is used twice")
        self._ids.add(name)
        self.contents.symbols[name] = symbol

    def _symbol(self, name: str, place: str, kind: str | None = None) -> Symbol:
        symbol = self.contents.symbols.get(name)
        if symbol is None or kind not in (None, symbol.kind):
            raise invalid(f"{place} refers to '{name}', which is not declared" + (f" as a {kind}" if kind else ""))
        return symbol

    def _species(self, part: Any) -> Symbol:
        home = part.getCompartment()
        self._symbol(home, f"the species '{part.getId()}'", "compartment")
        is_point = self._model.getCompartment(home).getSpatialDimensionsAsDouble() == 0
        is_amount, start = part.getHasOnlySubstanceUnits() or is_point, None
        if part.isSetInitialAmount() and (value := _finite(part.getInitialAmount())) is not None:
            start = value if is_amount else over(value, Name(home))
        elif part.isSetInitialConcentration() and (value := _finite(part.getInitialConcentration())) is not None:
            start = times(value, Name(home)) if is_amount else value
        factor = part.getConversionFactor() or self._model.getConversionFactor()
        volume, reacts = None if is_amount else home, not (part.getBoundaryCondition() or part.getConstant())
        conversion = Name(factor) if factor else ONE
        return Symbol("species", start, _note(part), volume=volume, reacts=reacts, conversion=conversion)

    def _reaction(self, part: Any) -> Reaction:
        place, law = f"the reaction '{part.getId()}'", part.getKineticLaw()
        if part.isSetFast() and part.getFast():
            raise unsupported(f"{place}, which is marked as fast", "Give it a large rate instead.")
        local: dict[str, Expr] = {}
        for own in () if law is None else map(law.getParameter, range(law.getNumParameters())):
            name = unused_name(f"{part.getId()}_{own.getId()}", self._ids)
            self._declare(name, Symbol("parameter", _finite(own.getValue()) if own.isSetValue() else None))
            local[own.getId()] = Name(name)
            self.contents.locals[f"{part.getId()}.{own.getId()}"] = name
        changes = []
        for sign, ends in ((-1, part.getListOfReactants()), (1, part.getListOfProducts())):
            for end in ends:
                self._symbol(end.getSpecies(), place, "species")
                changes.append((end.getSpecies(), sign, self._stoichiometry(end, place)))
        return Reaction(part.getId(), self._reader.read(law, place, local), changes, part.getReversible(), _note(part))

    def _stoichiometry(self, end: Any, place: str) -> Expr:
        if end.isSetStoichiometryMath():
            return self._reader.read(end.getStoichiometryMath(), place)
        value = _finite(end.getStoichiometry() / end.getDenominator())
        if end.isSetId() and end.getLevel() > 2:
            self._declare(end.getId(), Symbol("parameter", value, f"stoichiometry of {end.getSpecies()}"))
            is_given = self._model.getInitialAssignment(end.getId()) is not None
            if is_given or not end.getConstant():
                return Name(end.getId())
        if value is None:
            raise invalid(f"{place} gives no stoichiometry for '{end.getSpecies()}'")
        return value

    def _rule(self, rule: Any) -> None:
        if rule.isAlgebraic():
            formula = rule.getFormula()[:80]
            raise unsupported(f"the algebraic rule 0 = {formula}", "Solve it for one name, as an assignment rule.")
        place = f"the rule for '{rule.getVariable()}'"
        symbol = self._symbol(rule.getVariable(), place)
        if symbol.rule is not None or symbol.derivative is not None:
            raise invalid(f"'{rule.getVariable()}' has two rules")
        setattr(symbol, "derivative" if rule.isRate() else "rule", self._reader.read(rule, place))

    def _derivative(self, name: str) -> Expr:
        symbol = self._symbol(name, "rateOf")
        if symbol.derivative is not None:
            return symbol.derivative
        volume = self.contents.symbols.get(symbol.volume or "")
        if symbol.rule is not None or (volume and (volume.rule, volume.derivative) != (None, None)):
            raise unsupported(f"rateOf({name}), which depends on a rule", "Write the derivative out.")
        terms = [
            (sign, times(times(count, symbol.conversion), reaction.rate))
            for reaction in self.contents.reactions
            for species, sign, count in reaction.changes
            if species == name and symbol.reacts
        ]
        return over(signed_sum(terms), Name(symbol.volume) if symbol.volume else ONE) if terms else ZERO

    def _event(self, position: int, part: Any) -> Event:
        name = part.getId() or f"number {position}"
        place, trigger, read = f"the event '{name}'", part.getTrigger(), self._reader.read
        assignments = {one.getVariable(): read(one, place) for one in part.getListOfEventAssignments()}
        for target in assignments:
            if self._symbol(target, place).rule is not None:
                raise invalid(f"{place} sets '{target}', which has an assignment rule")
        condition = read(trigger, place)
        delay = read(part.getDelay(), place) if part.isSetDelay() else None
        priority = read(part.getPriority(), place) if part.isSetPriority() else None
        flags = not trigger.getInitialValue(), trigger.getPersistent(), part.getUseValuesFromTriggerTime()
        return Event(name, condition, assignments, delay, priority, *flags, _note(part))


@dataclass
class Annotation:
    """What a model says beyond its equations, which other programs pass over."""

    statements: list[str] = field(default_factory=list)  # in the model language, with the file's ids
    bounds: dict[str, str] = field(default_factory=dict)
    flow_names: dict[str, str] = field(default_factory=dict)  # by the id of the reaction or event
    lets: list[str] = field(default_factory=list)
    counts: list[str] = field(default_factory=list)  # ids that only carry the formula of a stoichiometry

    def markup(self) -> str:
        entries = [("statement", "", text) for text in self.statements]
        entries += [("bounds", *pair) for pair in self.bounds.items()]
        entries += [("flow", *pair) for pair in self.flow_names.items()]
        entries += [("let", "", name) for name in self.lets]
        entries += [("count", "", name) for name in self.counts]
        body = "".join(
            f"<endemia:{kind} {f'of={quoteattr(owner)}' if owner else ''} text={quoteattr(text)}/>"
            for kind, owner, text in entries
        )
        return f'<annotation><endemia:model xmlns:endemia="{_SPACE}">{body}</endemia:model></annotation>'


def annotation_of(model: Any) -> Annotation | None:
    """None for a file that another program wrote."""
    for ours in _children(model.getAnnotation()):
        if ours.getURI() == _SPACE:
            found = Annotation()
            for entry in _children(ours):
                kind, owner, text = entry.getName(), entry.getAttrValue("of"), entry.getAttrValue("text")
                if kind == "statement" and _STATEMENT.fullmatch(text) and _is_harmless(text):
                    found.statements.append(text)
                elif kind == "bounds" and _BOUNDS.fullmatch(text) and _is_harmless(text):
                    found.bounds[owner] = text
                elif kind == "flow" and text.isidentifier():
                    found.flow_names[owner] = text
                elif kind == "let":
                    found.lets.append(text)
                elif kind == "count":
                    found.counts.append(text)
                else:
                    raise invalid(f"Endemia's annotation cannot hold {text[:60]!r}", "Remove it from the file.")
            return found
    return None


def _is_harmless(text: str) -> bool:
    return _HARMLESS.issuperset(re.findall(r"(\b\w+|\])\s*\(", re.sub(r'"[^"]*"', "''", plainly(text))))


def _children(node: Any) -> list[Any]:
    found = [] if node is None else map(node.getChild, range(node.getNumChildren()))
    return [child for child in found if child.isElement()]
