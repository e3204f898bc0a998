"""The parser of formulas, from text or from Python's values. The parser of statements builds on its grammar."""

import datetime
import math
import re
import sys
from collections.abc import Sequence
from functools import cache, reduce
from importlib import resources
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from lark import Lark, Token, Tree, UnexpectedInput, UnexpectedToken, v_args
from lark.exceptions import VisitError
from lark.visitors import Transformer_NonRecursive

from endemia import limits
from endemia.errors import InputError, Span
from endemia.ir.expression import (
    Call,
    Expr,
    Items,
    Labelled,
    Name,
    Number,
    Operation,
    Quantity,
    Summed,
    Text,
    apply,
    as_expr,
    balanced_sum,
)
from endemia.model.spelling import SLASHED_DATE, doubtful, plainly
from endemia.model.strata import tidy_name

Formula: TypeAlias = Expr | float | str
_OPERATORS = {"**": "^", "≤": "<=", "≥": ">=", "≠": "!="}
_LONGEST_CHAIN, _STRETCH = 100, 50  # terms of a sum that are added one by one; and in each part of a longer sum


def read_formula(text: str, origin: str = "<formula>") -> Expr:
    tree = FormulaReader(origin, text.split("\n")).read(_parser(), text, "whole", "1 / (5 days)")
    formula: Expr = tree.children[0]
    return formula


def as_formula(value: object, origin: str = "<formula>") -> Expr:
    if isinstance(value, Expr):
        return value
    if isinstance(value, str):
        return read_formula(value, origin)
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        items = value if isinstance(value, list | tuple) else np.asarray(value).tolist()
        return Items("", tuple(as_formula(item, origin) for item in items))
    if isinstance(value, Real) and math.isfinite(value):
        return as_expr(float(value))
    raise InputError("E206", f"{origin} cannot be {value!r}", "Give one finite number, or a formula as text.")


def as_bound(value: Formula) -> Expr:
    if isinstance(value, float) and math.isinf(value):
        return Name("inf") if value > 0 else -Name("inf")
    return as_formula(value)


def as_start(value: Formula | datetime.date, origin: str = "the start") -> Expr | datetime.date:
    if isinstance(value, datetime.datetime):
        if value != value or value.time() != datetime.time():
            raise InputError("E210", f"{value} is not a whole day", "Give a date without a time of day.")
        return value.date()
    text = plainly(value).strip() if isinstance(value, str) else ""
    if re.fullmatch(r"\d+-\d+-\d+|\d{4}-\d\d", text):
        try:
            return datetime.datetime.strptime(text, "%Y-%m-%d").date()
        except ValueError:
            raise InputError("E210", f"{value} is not a date", "Write year-month-day: 1978-01-22.") from None
    if re.fullmatch(SLASHED_DATE, text):
        raise InputError("E210", f"{value} would be read as a division", "Write year-month-day: 1978-01-22.")
    return value if isinstance(value, datetime.date) else as_formula(value, origin)


@v_args(inline=True)
class FormulaReader(Transformer_NonRecursive[Token, Any]):
    """Reads one stretch of input: `lines`, of which the first is line `first_line` of `file`."""

    def __init__(self, file: str, lines: Sequence[str], first_line: int = 1) -> None:
        super().__init__(visit_tokens=False)
        self._file, self._lines, self._first_line = file, [line.replace("\t", " ") for line in lines], first_line

    def read(self, parser: Lark, text: str, start: str, example: str) -> Any:
        try:
            tree = parser.parse(plainly(text), start=start)
        except UnexpectedInput as error:
            raise self._syntax_error(error, example) from None
        for row, line in enumerate(text.split("\n"), 1):
            if found := doubtful(line):
                at, word, doubt, hint = found
                raise InputError("E101", f"'{word}' {doubt}", hint, self.place(row, at + 1, len(word)))
        pending = [(tree, 1)]
        while pending:
            branch, depth = pending.pop()
            if depth > limits.FORMULA_DEPTH:
                message = f"this formula is more than {limits.FORMULA_DEPTH} operations deep"
                raise InputError("E104", message, "Give parts of it names with 'let'.", self.place(1, 1))
            parts = [child for child in branch.children if isinstance(child, Tree)]
            for at, part in enumerate(parts):
                # In a sum, the earlier terms lie deeper.
                levels = len(parts) - at if len(parts) <= _LONGEST_CHAIN else _STRETCH + len(parts).bit_length()
                pending.append((part, depth + (levels if branch.data == "added" else 1)))
        try:
            return self.transform(tree)
        except VisitError as error:
            raise error.orig_exc from None

    def place(self, line: int, column: int, width: int = 1) -> Span:
        return Span(self._file, self._first_line + line - 1, column, width, self._lines[line - 1])

    def span(self, token: Token) -> Span:
        return self.place(token.line or 1, token.column or 1, len(token))

    def _syntax_error(self, error: UnexpectedInput, example: str) -> InputError:
        hint = f"Write it like: {example}"
        if isinstance(error, UnexpectedToken) and error.token.type == "$END":
            end = self.place(error.token.end_line or 1, error.token.end_column or 1)
            for token, bracket in (("RPAR", ")"), ("RSQB", "]")):
                if token in (error.accepts or ()):
                    return InputError("E102", "a bracket is never closed", f"Add the missing '{bracket}'.", end)
            return InputError("E101", "this stops before it is complete", hint, end)
        line = self._lines[error.line - 1]
        before, rest = line[: error.column - 1], line[error.column - 1 :]
        word = re.findall(r"[\w.]+|->|.?", rest)[0]
        if re.fullmatch(r"(hour|day|week|month|year)s?", word):
            hint = "A unit follows a number or a bracket: 8 days, or (latent) days."
        elif (re.search(r"\d,$", before) and word[:1].isdigit()) or re.match(r",\d", rest):
            hint = "Write numbers with a decimal point and no thousands separators: 0.5, 60000."
        elif re.match(r"[\w(]", rest) and re.search(r"[:=~].*[\w)]\s*$", before):
            hint = f"If this is a product, write '*' before '{word}'."
        return InputError("E101", f"unexpected '{word}'", hint, self.place(error.line, error.column, len(word)))

    def number(self, token: Token) -> Expr:
        if math.isinf(float(token)):
            raise InputError("E206", "this number is too large", "Numbers must be below 1e308.", self.span(token))
        return Number(float(token), span=self.span(token))

    def name(self, token: Token) -> Name:
        return Name(str(token), span=self.span(token))

    def text(self, token: Token) -> Text:
        return Text(token[1:-1], span=self.span(token))

    def call(self, function: Token, *args: Expr) -> Expr:
        if function == "series":  # linear and step are not the user's names
            args = (*args[:2], *(Text(arg.name, span=arg.span) if isinstance(arg, Name) else arg for arg in args[2:]))
        return Call(str(function), args, span=self.span(function))

    def binder(self, index: Token, group: Token) -> str:
        return f"{index} in {group}"

    def summed(self, function: Token, *parts: Any) -> Expr:
        if function != "sum":
            hint = "Only a sum runs over a group: sum(j in g: C[i, j] * I[j])"
            raise InputError("E203", f"{function}() cannot take an index", hint, self.span(function))
        return Summed(", ".join(parts[:-1]), (parts[-1],), span=self.span(function))

    def items(self, bracket: Token, *values: Expr) -> Expr:
        return Items("", values, span=self.span(bracket))

    def quantity(self, amount: Expr, unit: Token) -> Expr:
        return Quantity(unit.removesuffix("s") + "s", (amount,), span=self.span(unit))

    def labelled(self, term: Expr, name: Token) -> Expr:
        return Labelled(str(name), (term,), span=self.span(name))

    def binary(self, left: Expr, operator: Token, right: Expr) -> Expr:
        return Operation(_OPERATORS.get(operator, str(operator)), (left, right), span=self.span(operator))

    def added(self, *chain: Any) -> Expr:
        """A long sum is taken in stretches, so that its depth stays small."""
        stretches, step = [], 2 * (_STRETCH if len(chain) > 2 * _LONGEST_CHAIN else _LONGEST_CHAIN)
        for first in range(0, len(chain), step):
            total = self.unary(chain[first - 1], chain[first]) if first else chain[0]
            for at in range(first + 1, min(first + step - 1, len(chain)), 2):
                total = self.binary(total, chain[at], chain[at + 1])
            stretches.append(total)
        return balanced_sum(stretches)

    def unary(self, sign: Token, operand: Expr) -> Expr:
        return operand if sign == "+" else Operation("neg" if sign == "-" else "not", (operand,), span=self.span(sign))

    def compared(self, *chain: Any) -> Expr:
        """`a < t < b` means what it does on paper."""
        links = [self.binary(*chain[at : at + 3]) for at in range(0, len(chain) - 1, 2)]
        return reduce(lambda left, right: apply("and", left, right), links)


def parser_of(statements: str, start: list[str]) -> Lark:
    def tidied(name: Token) -> Token:
        return name.update(value=tidy_name(str(name))) if "[" in name else name

    grammar = resources.files("endemia.model").joinpath("formula.lark").read_text("utf-8")
    # Building the tables takes 0.2 s. They are a pickle, so they go beside the bytecode and not in a shared folder.
    cached = getattr(sys.modules[__name__].__spec__, "cached", None)
    store = str(Path(cached).with_suffix(f".{start[0]}.lark")) if cached and not sys.dont_write_bytecode else False
    return Lark(grammar + statements, parser="lalr", start=start, lexer_callbacks={"NAME": tidied}, cache=store)


@cache
def _parser() -> Lark:
    return parser_of("\nwhole: formula", ["whole"])
