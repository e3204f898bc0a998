"""An SBML file to a model, by way of text in the model language."""

import math
import re
import textwrap
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from endemia.errors import InputError
from endemia.io.encodings import read_text
from endemia.io.sbml.annotation import Annotation, annotation_of
from endemia.io.sbml.contents import Contents, Reaction, contents_of, notes_of
from endemia.io.sbml.documents import MOST_BYTES, invalid, libsbml, read_document, too_large
from endemia.io.sbml.events import events_of
from endemia.io.sbml.mathml import ZERO, MathReader, over, times, without
from endemia.io.sbml.roles import Roles
from endemia.ir.expression import Expr, Name, Operation, formula_text, names_in, signed_terms, sum_of
from endemia.language.parser import parse_file
from endemia.language.writer import event_text, flow_lines, volume_lines
from endemia.model.definition import Model
from endemia.model.formula_parser import as_start
from endemia.model.reactions import moves_of, reaction_flows
from endemia.model.statements import Flow
from endemia.units import DAYS_IN

_OWN_CODES = ("E320", "E321", "E322")


@dataclass
class Sbml:
    """A file that has been read. Its contents may be changed before it is made into a model."""

    path: Path
    contents: Contents
    title: str
    description: str
    time_unit: str | None
    annotation: Annotation | None
    kept: Collection[str] = field(default=())  # see `Roles`

    def roles(self) -> Roles:
        starts = [line[6:] for line in (self.annotation or Annotation()).statements if line.startswith("start ")]
        start = as_start(starts[0]) if starts else ZERO
        with _blamed_on(self.path):
            return Roles(self.contents, start if isinstance(start, Expr) else ZERO, self.kept)

    def text(self, roles: Roles | None = None) -> str:
        roles = roles or self.roles()
        with _blamed_on(self.path):
            blocks = self._blocks(roles)
            return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"

    def model(self, roles: Roles | None = None) -> Model:
        text = self.text(roles)
        with _blamed_on(self.path):
            return parse_file(text, f"{self.path} (converted)", self.path.absolute().parent)

    def _blocks(self, roles: Roles) -> list[list[str]]:
        annotation = self.annotation or Annotation()
        flows = list(_flows_of(roles, annotation.flow_names if self.annotation else None))
        events = events_of(roles, annotation.flow_names)
        derivatives = {
            roles.name(name): roles.now(s.derivative) for name, s in roles.symbols.items() if s.derivative is not None
        }
        histories = roles.add_states(with_histories=bool(roles.contents.delayed()))
        if not roles.states:
            raise invalid("nothing in it changes: it has no reaction or rate rule", "Check that it is the whole model.")

        def declared(word: str, formulas: dict[str, Expr]) -> list[str]:
            bounds = {name: f" in {text}" for name, text in annotation.bounds.items() if word == "param"}
            notes = {} if word == "history" else roles.notes
            return _aligned(
                [
                    (f"{word} {name} = {formula_text(formula)}{bounds.get(name, '')}", notes.get(name, ""))
                    for name, formula in formulas.items()
                ]
            )

        statements = annotation.statements
        if self.contents.initial_time:
            statements = [f"start {formula_text(roles.start)}", *(s for s in statements if not s.startswith("start "))]
        title = re.sub(r"^\W+", "", _one_line(self.title).replace("#", ""))
        heading = [f"# {line}" for line in textwrap.wrap(textwrap.shorten(self.description, 1200), 100)]
        return [
            heading + [f"{word} {value}" for word, value in (("model", title), ("time", self.time_unit)) if value],
            declared("param", roles.parameters),
            declared("state", roles.states) + volume_lines(roles.volumes()),
            declared("let", roles.lets),
            _aligned([(text, flow.note) for text, flow in flow_lines(flows)]),
            [f"{name}' = {formula_text(derivative)}" for name, derivative in derivatives.items()],
            _aligned([(event_text(event), event.note) for event in events]) + declared("history", histories),
            statements + ([f"signed {', '.join(signed)}"] if (signed := roles.signed()) else []),
        ]


def read_sbml(path: Path) -> Sbml:
    with _blamed_on(path):
        if path.is_file() and path.stat().st_size > MOST_BYTES:
            raise too_large(f"it is larger than {MOST_BYTES // 10**6} MB")
        document = read_document(read_text(path))
        model = document.getModel()
        contents, title = contents_of(model, MathReader(model)), model.getName() or model.getId()
        if annotation := annotation_of(model):
            _restore_roles(contents, annotation)
        return Sbml(path, contents, title, notes_of(model), _time_unit(model), annotation)


def _restore_roles(contents: Contents, annotation: Annotation) -> None:
    """In a file that we wrote, a state or a `let` stays one even if nothing changes it."""
    for reaction in contents.reactions:
        for at, (species, sign, count) in enumerate(reaction.changes):
            if isinstance(count, Name) and count.name in annotation.counts:
                symbol = contents.symbols[count.name]
                reaction.changes[at] = (
                    species,
                    sign,
                    next(f for f in (symbol.rule, symbol.start, count) if f is not None),
                )
    contents.symbols = {name: symbol for name, symbol in contents.symbols.items() if name not in annotation.counts}
    reacting = {species for reaction in contents.reactions for species, *_ in reaction.changes}
    for name, symbol in contents.symbols.items():
        symbol.is_shown = name in annotation.lets and symbol.rule is not None
        if symbol.reacts and name not in reacting and symbol.rule is None and symbol.derivative is None:
            symbol.derivative = ZERO


@contextmanager
def _blamed_on(path: Path) -> Iterator[None]:
    try:
        try:
            yield
        except RecursionError:
            raise too_large("its formulas are nested too deeply") from None
    except InputError as error:
        if error.code not in _OWN_CODES:
            raise
        raise InputError(error.code, f"{path}: {error.message}", error.hint) from None


def _time_unit(model: Any) -> str | None:
    definition = model.getUnitDefinition(model.getTimeUnits() if model.getLevel() > 2 else "time")
    if definition is None or definition.getNumUnits() != 1:
        return None
    unit = definition.getUnit(0)
    if unit.getKind() != libsbml().UNIT_KIND_SECOND or unit.getExponentAsDouble() != 1 or abs(unit.getScale()) > 99:
        return None
    days = unit.getMultiplier() * 10.0 ** unit.getScale() / 86400
    # Loosely, since a year is often 365 days and a month 30. No rate is rescaled.
    return next((name for name, length in DAYS_IN.items() if math.isclose(days, length, rel_tol=0.02)), None)


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _aligned(lines: list[tuple[str, str]]) -> list[str]:
    width = max((len(code) for code, note in lines if note and len(code) < 60), default=0)
    return [f"{code:<{width}}  # {_one_line(note)}" if note else code for code, note in lines]


def _flows_of(roles: Roles, names: dict[str, str] | None) -> Iterator[Flow]:
    """They add up to each reaction exactly, however its species pair up. They take its name, or that in `names`."""
    reactions = roles.contents.reactions
    consumed = {species for reaction in reactions for species, sign, _ in reaction.changes if sign < 0}
    used = roles.inputs(reaction.rate for reaction in reactions)
    # People go to a real compartment, and a tally of cases that is filled beside it gets an inflow.
    rank = {name: (name not in consumed, name not in used) for name in roles.symbols}
    for reaction in reactions:
        name = (roles.fresh("t") if reaction.id == "t" else reaction.id) if names is None else names.get(reaction.id)
        changes = [change for change in reaction.changes if roles.symbols[change[0]].reacts]
        first_seen = [species for species, *_ in changes]
        changes.sort(key=lambda change: (rank[change[0]], first_seen.index(change[0])))
        for direction, rate in _directions(reaction, roles) if changes else ():
            reactants, products = (
                [
                    (roles.name(species), roles.now(times(count, roles.symbols[species].conversion)))
                    for species, sign, count in changes
                    if sign * direction == side
                ]
                for side in (-1, 1)
            )
            source = next(moves_of(reactants, products), [None])[0]
            reactants.sort(key=lambda reactant: reactant[0] != source)
            total = roles.change_by(changes[0][0], rate)
            each = without(total, Name(source)) if isinstance(source, str) else None
            own = name if direction > 0 else name and roles.fresh(f"{name}_back")
            whole = Flow(None, None, total if each is None else each, each is not None, own, note=reaction.note)
            yield from reaction_flows(reactants, products, whole, f"{reaction.id} {direction}")


def _directions(reaction: Reaction, roles: Roles) -> list[tuple[int, Expr]]:
    """A reversible reaction's rate is what goes forward less what comes back."""
    products = {species for species, sign, _ in reaction.changes if sign > 0}
    found = _difference(reaction.rate, roles) if reaction.is_reversible else None
    if found and any(name.name in products for name in names_in(found[1])):
        return [(1, found[0]), (-1, found[1])]
    return [(1, reaction.rate)]


def _difference(rate: Expr, roles: Roles) -> tuple[Expr, Expr] | None:
    """What is added and what is taken away, each with the constant factors and the denominator that they share."""
    match rate:
        case Operation("*", (factor, rest)) if not roles.inputs([factor]) and (found := _difference(rest, roles)):
            return times(factor, found[0]), times(factor, found[1])
        case Operation("*", (rest, factor)) if not roles.inputs([factor]) and (found := _difference(rest, roles)):
            return times(found[0], factor), times(found[1], factor)
        case Operation("/", (above, below)) if found := _difference(above, roles):
            return over(found[0], below), over(found[1], below)
    forward, back = ([term for sign, term in signed_terms(rate) if sign == side] for side in (1, -1))
    return (sum_of(forward), sum_of(back)) if forward and back else None
