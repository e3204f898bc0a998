"""Model text to a model."""

import datetime
import re
import unicodedata
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

from lark import Lark, Token, v_args

from endemia import limits
from endemia.errors import InputError, errors_placed, require_within, suggest
from endemia.io.tables.settings import OF_A_SERIES, OF_A_TABLE, Settings
from endemia.ir.expression import Expr, Name, Number, Operation
from endemia.language.draft import Draft, Moment
from endemia.language.scanning import DATA_EXAMPLE, TITLE, Statement, description, read_group, read_settings, statements
from endemia.language.strata_statements import Movement
from endemia.model.definition import Model
from endemia.model.formula_parser import FormulaReader, as_start, parser_of
from endemia.model.spelling import SUBSCRIPTS, plainly
from endemia.model.statements import Clock, Definition, Extent, Flow, Observation, Parameter, Prior
from endemia.model.strata import NAME
from endemia.model.validation import require_modest

_GROUP_EXAMPLE = "group g = children, adults; group patch = 1 to 20; or group age = 16 bands from 0 to 80, 80+"
_OBSERVE_EXAMPLE = 'observe cases ~ poisson(infections), interval 1 week, zero "-"'
# The first word of a statement, its rule in the grammar, and an example for error messages.
_WORDS = {
    "param": ("parameters", "param beta = 0.5, p = 0 in [0, 1]"),
    "state": ("definitions", "state S = 999, I = 1"),
    "let": ("definitions", "let N = S + I + R"),
    "next": ("definitions", "next I = S * (1 - exp(-beta * I))"),
    "history": ("definitions", "history I = 10 * exp(0.2 * t)"),
    "at": ("event", "at 30: S -> V : 500"),
    "every": ("event", "every 2 years from 0.5: S -> V : p * S"),
    "when": ("event", "when I > 100: set beta = 0.1"),
    "period": ("valued", "period 1 year"),
    "time": ("listing", "time days"),
    "start": ("valued", "start 1950, or start 1978-01-22"),
    "population": ("valued", "population 1e6"),
    "infected": ("listing", "infected E, I"),
    "new": ("new_infections", "new infections cases"),
    "cases": ("listing", "cases infections, traced"),
    "hosts": ("listing", "hosts S_human, S_bird"),
    "vectors": ("listing", "vectors S_mosquito"),
    "signed": ("listing", "signed growth"),
    "volume": ("per_state", "volume S, I, R : 10"),
    "observe": ("observe", "observe cases ~ normal(I)"),
    "prior": ("prior", "prior beta ~ lognormal(1.5, 0.5)"),
    "data": ("file", 'data "cases.csv"'),
    "estimate": ("listing", "estimate beta, gamma"),
    "ageing": ("ageing", "ageing age, or ageing S, I in age"),
    "aging": ("ageing", "aging age, or aging S, I in age"),
    "move": ("movement", "move S, I between patch : per capita m[from, to]"),
    "age": ("ages", "age 0 to 100, or age 0 to inf"),
    "space": ("space", "space x 0 to 400"),
    "clock": ("clock", "clock tau since entering I up to 30 days"),
    "diffusion": ("per_state", "diffusion S, I : D"),
    "mortality": ("mortality", 'mortality weibull(4, 80), or mortality life_table("life.csv", "females")'),
}
# Statements that are known by their shape, whatever their first word.
_OUTSIDE_BRACKETS = rf"(?:{SUBSCRIPTS}|[^:='\"\[])*?"
_REACTION = rf"(?={_OUTSIDE_BRACKETS}(->|→){_OUTSIDE_BRACKETS}:){_OUTSIDE_BRACKETS}([+*]|\b\d)"
_SHAPES = (
    (_REACTION, "reaction", "S + I -> 2 I + cases : beta * S * I / N"),
    (rf"({NAME}\s*(,\s*{NAME}\s*)*)?(->|→)", "flow", "S -> I : beta * S * I / N"),
    (rf"{NAME}\s*'", "equation", "I' = beta * S * I / N - gamma * I"),
    (rf"d{NAME}\s*/\s*dt\b", "leibniz", "dI/dt = beta * S * I / N - gamma * I"),
    (r"at\s+age\s+[\w(.]", "gate", "at age 1: S -> V : p * S"),
    (r"start\s+from\s+equilibrium\b", "steady", "start from equilibrium, or start from equilibrium with p = 0"),
)


@cache
def _parser() -> Lark:
    grammar = resources.files("endemia.language").joinpath("statements.lark").read_text("utf-8")
    rules = sorted({rule for rule, _ in _WORDS.values()} | {rule for _, rule, _ in _SHAPES})
    return parser_of(grammar, rules)


def parse(text: str) -> Model:
    """The model that some text in the model language describes.

    Args:
        text: Statements, one on each line, as in a `.epi` file. Tables that it names are found from the working
            directory.

    Returns:
        Model: Validated, with its strata written out and its equations paired into flows. A fault raises `InputError`,
        which names the line, the cause and the mend.

    Example:
        >>> endemia.parse("state S = 999, I = 1 \\n S -> I : 0.5 * S * I / 1000").values
        {'S': 999.0, 'I': 1.0}
    """
    return parse_file(text, "<text>", Path())


def parse_file(text: str, file: str, folder: Path) -> Model:
    require_within(len(text), limits.MODEL_BYTES, f"characters in {file}", "Keep tables in files, and use groups.")
    text = unicodedata.normalize("NFC", text).removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    draft = Draft()
    draft.settings.update(description=description(text), folder=folder)
    for statement in statements(text):
        _StatementReader(draft, file, statement).add()
        require_modest(len(draft.states), len(draft.flows), 0)
        require_within(len(draft.groups), limits.GROUPS, "groups", "Declare only those that the model uses.")
    return draft.finish()


@v_args(inline=True)
class _StatementReader(FormulaReader):
    def __init__(self, draft: Draft, file: str, statement: Statement) -> None:
        super().__init__(file, statement.lines, statement.first_line)
        self._draft, self._statement = draft, statement
        code = statement.code
        self._whole = self.place(1, len(code) - len(code.lstrip()) + 1, len(code.split("\n")[0].strip()))

    def add(self) -> None:
        code = self._statement.code
        plain = plainly(code).strip()
        word = re.split(r"\W", plain)[0] or plain[0]
        shapes = ((rule, example) for shape, rule, example in _SHAPES if re.match(shape, plain))
        if TITLE.match(code):
            self._draft.set("title", code.strip().removeprefix("model").strip(), self._whole)
        elif dated := re.fullmatch(r"start\s+(\d+-\d+-\d+|\d{4}-\d\d)", plain):
            self._draft.set("start", self.date(dated[1]), self._whole)
        elif form := next(shapes, _WORDS.get(word)):
            self.read(_parser(), code, *form)
        elif word == "group":
            self._group(plain)
        else:
            hint = "A line is a flow (S -> I : RATE), or starts with a word like param."
            hint = suggest(word, ["model", "group", *_WORDS], hint)
            if re.match(rf"{NAME}\s*=", plain):
                hint = f"Say what {word} is: start the line with param, state or let."
            raise InputError("E103", f"unknown statement '{word}'", hint, self.place(1, self._whole.column, len(word)))

    def _group(self, line: str) -> None:
        if not (found := re.fullmatch(r"group\s+([^\W\d]\w*)\s*=(.*)", line, re.DOTALL)):
            hint = f"Write it like: {_GROUP_EXAMPLE}"
            raise InputError("E101", "this group has no name or no members", hint, self._whole)
        self._draft.groups.append(read_group(found[1], found[2], self._statement.note, self._whole))

    def ageing(self, _: Token, names: list[Name], group: Token | None) -> None:
        chosen = [(self.name(group), tuple(names))] if group else [(name, ()) for name in names]
        self._draft.movements += [Movement(*choice, **self._about()) for choice in chosen]

    def movement(self, _: Token, names: list[Name] | None, group: Token, __: Token, rate: Expr) -> None:
        self._draft.movements.append(Movement(self.name(group), tuple(names or ()), rate, **self._about()))

    def ages(self, word: Token, low: Expr, high: Expr) -> None:
        self._draft.add_to_continuum("extent", Extent("age", "age", low, high, **self._about(word)), self._whole)

    def space(self, _: Token, name: Token, low: Expr, high: Expr) -> None:
        self._draft.add_to_continuum("extent", Extent("space", str(name), low, high, **self._about(name)), self._whole)

    def clock(self, _: Token, name: Token, state: Token, longest: Expr) -> None:
        self._draft.add_to_continuum("clocks", (Clock(str(name), str(state), longest, **self._about(name)),))

    def mortality(self, word: Token, law: Expr) -> None:
        self._draft.add_mortality(law, **self._about(word))

    def steady(self, _: Token, __: Token, *before: Definition) -> None:
        self._draft.add_to_continuum("starts_steady", True, self._whole)
        self._draft.add_to_continuum("before", before)

    def gate(self, _: Token, __: Token, age: Expr, moves: list[Flow]) -> None:
        self._draft.add_events("at age", age, None, moves, self._statement.note, self._whole)

    def date(self, text: str) -> Expr | datetime.date:
        with errors_placed(self._whole):
            return as_start(str(text))

    def _about(self, token: Token | None = None) -> dict[str, Any]:
        """The note and the span of a part: that of a token, or of the whole statement."""
        return {"note": self._statement.note, "span": self._whole if token is None else self.span(token)}

    def names(self, *tokens: Token) -> list[Name]:
        return [self.name(token) for token in tokens]

    def parameter(self, name: Token, formula: Expr, _: Token | None, low: Expr | None, high: Expr | None) -> Parameter:
        bounds = None if low is None or high is None else (low, high)
        return Parameter(str(name), formula, bounds, **self._about(name))

    def definition(self, name: Token, formula: Expr) -> Definition:
        return Definition(str(name), formula, **self._about(name))

    def parameters(self, _: Token, *parameters: Parameter) -> None:
        self._draft.parameters += parameters

    def definitions(self, word: Token, *definitions: Definition) -> None:
        draft = self._draft
        kinds = {"state": draft.states, "let": draft.lets, "next": draft.updates, "history": draft.histories}
        kinds[word] += definitions

    def move(
        self, sources: list[Name] | None, target: Token | None, kind: Token | None, rate: Expr, name: Token | None
    ) -> list[Flow]:
        is_sojourn = kind == "after"
        flow = Flow(None, None, rate, bool(kind) and not is_sojourn, name and str(name), is_sojourn, **self._about())
        return self._draft.between(sources or [], self.name(target) if target else None, flow)

    def flow(self, flows: list[Flow]) -> None:
        self._draft.flows += flows

    def portion(self, term: Expr) -> tuple[Name, Expr]:
        match term:
            case Name():
                return term, Number(1)
            case Operation("*", (count, Name() as state)):
                return state, count
        hint = "Write each as a state, with how many in front: 2 I + n * V"
        raise InputError("E101", "this is not a reactant or a product", hint, term.span)

    def counted(self, count: Token, state: Token) -> tuple[Name, Expr]:
        return self.name(state), self.number(count)

    def side(self, *parts: Any) -> list[tuple[Name, Expr]]:
        return list(parts[::2])

    def reaction(self, reactants: Any, products: Any, per_capita: Token | None, rate: Expr, name: Token | None) -> None:
        whole = Flow(None, None, rate, bool(per_capita), name and str(name), **self._about())
        self._draft.add_reaction(reactants or [], products or [], whole)

    def per_state(self, word: Token, states: list[Name], formula: Expr) -> None:
        parts = tuple(Definition(one.name, formula, note=self._statement.note, span=one.span) for one in states)
        if word == "volume":
            self._draft.volumes += parts
        else:
            self._draft.add_to_continuum("diffusion", parts)

    def settings(self, word: Token, *definitions: Definition) -> list[Definition]:
        if word != "set":
            hint = "An event moves people, as in S -> V : 100, or sets a value, as in set beta = 0.1"
            raise InputError("E101", f"unexpected '{word}'", hint, self.span(word))
        return list(definitions)

    def event(self, word: Token, trigger: Moment, first: Moment | None, actions: list[Flow | Definition]) -> None:
        self._draft.add_events(str(word), trigger, first, actions, self._statement.note, self._whole)

    def equation(self, state: Token, formula: Expr) -> None:
        self._draft.equations.append(self.definition(state, formula))

    def leibniz(self, differential: Token, _: Token, __: Token, formula: Expr) -> None:
        self._draft.equations.append(Definition(differential[1:], formula, **self._about(differential)))

    def valued(self, word: Token, formula: Expr) -> None:
        self._draft.set(str(word), formula, self._whole)

    def listing(self, word: Token, names: list[Name]) -> None:
        if word == "time":
            for unit in names:
                self._draft.set_time_unit(unit)
        else:
            self._draft.lists[str(word)] += names

    def new_infections(self, _: Token, second: Token, names: list[Name]) -> None:
        if second != "infections":
            raise InputError("E101", f"unexpected '{second}'", "Write: new infections NAME", self.span(second))
        self._draft.lists["new_infections"] += names

    def observe(self, _: Token, measured: Expr, distribution: Token, *rest: Any) -> None:
        *args, words = rest
        reading = self._settings(words, OF_A_SERIES, _OBSERVE_EXAMPLE)[0]
        about = self._about(distribution)
        self._draft.observations.append(Observation(measured, str(distribution), tuple(args), reading, **about))

    def prior(self, _: Token, name: Token, distribution: Token, *args: Expr) -> None:
        self._draft.priors.append(Prior(str(name), str(distribution), args, **self._about(name)))

    def file(self, _: Token, name: Token | None, words: Token | None) -> None:
        self._draft.set("data", name and name[1:-1], self._whole)
        reading, where = self._settings(words, ("where", *OF_A_TABLE), DATA_EXAMPLE)
        self._draft.settings.update(reading=reading, where=where)

    def any_file(self, word: Token, words: Token) -> None:
        self.file(word, None, words)

    def _settings(self, words: Token | None, allowed: tuple[str, ...], example: str) -> tuple[Settings, Settings]:
        return read_settings(str(words), allowed, example, self.span(words)) if words else ((), ())
