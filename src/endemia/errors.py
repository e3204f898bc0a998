"""The errors that users see. Each has a stable code, a place, a cause and a mend (docs/errors.md)."""

import difflib
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

_WIDEST = 200  # characters of a line that are shown


@dataclass(frozen=True)
class Span:
    """A stretch of one line of input. Lines and columns count from 1."""

    file: str
    line: int
    column: int
    width: int
    text: str

    def underlined(self) -> str:
        gutter = str(self.line)
        skipped = max(self.column - _WIDEST // 2, 0) if len(self.text) > _WIDEST else 0
        text, column = self.text[skipped : skipped + _WIDEST], self.column - skipped
        carets = " " * (column - 1) + "^" * max(1, min(self.width, len(text) - column + 1))
        return f"  {gutter} | {text}\n  {' ' * len(gutter)} | {carets}"


class EndemiaError(Exception):
    """The base of every error that Endemia raises on purpose."""

    def __init__(self, code: str, message: str, hint: str, span: Span | None = None) -> None:
        super().__init__(code, message, hint, span)
        self.code, self.message, self.hint, self.span = code, message, hint, span

    def __str__(self) -> str:
        if self.span is None:
            return f"{self.code} {self.message}\n  {self.hint}"
        place = f"{self.span.file}:{self.span.line}:{self.span.column}"
        return f"{place} {self.code} {self.message}\n{self.span.underlined()}\n  {self.hint}"

    @property
    def __context__(self) -> BaseException | None:
        """None after `raise ... from None`. Dask pickles an error with its context, and a parser's cannot be."""
        context: BaseException | None = vars(BaseException)["__context__"].__get__(self)
        return None if self.__suppress_context__ else context

    @__context__.setter
    def __context__(self, context: BaseException | None) -> None:
        vars(BaseException)["__context__"].__set__(self, context)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.args


class InputError(EndemiaError, ValueError):
    """A model, table or argument that cannot be used as given."""


class ComputationError(EndemiaError):
    """Valid input on which a computation failed."""


def clash(first: str, second: str, hint: str, span: Span | None = None) -> InputError:
    return InputError("E230", f"{first} cannot be combined with {second}", hint, span)


def suggest(word: str, known: Iterable[str], otherwise: str) -> str:
    """A hint that offers the nearest known word, if one is near."""
    by_folded = {name.casefold(): name for name in known}
    near = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return f"Did you mean '{by_folded[near[0]]}'?" if near else otherwise


@dataclass(frozen=True)
class Flag:
    name: str
    value: str | None = None

    def __str__(self) -> str:
        if self.value is None:
            return f"--{self.name}"
        is_bare = re.fullmatch(
            r"dmy|mdy|iso|cdc|July|(hour|day|week|month|year)s|FILE|COLUMN=VALUE|\.|[qml]x", self.value
        )
        return f"--{self.name} {self.value}" if is_bare else f'--{self.name} "{self.value}"'


class Hint(str):
    """Words and flags, as the command line spells them. Flags stay data, since a model or a second file has others."""

    parts: tuple[str | Flag, ...]

    def __new__(cls, *parts: str | Flag) -> "Hint":
        self = super().__new__(cls, "".join(map(str, parts)))
        self.parts = tuple(piece for part in parts for piece in (part.parts if isinstance(part, Hint) else [part]))
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.parts


@contextmanager
def flags_spelt(spell: Callable[[Flag], str | Flag | None], otherwise: str = "") -> Iterator[None]:
    """Errors with their flags spelt another way. Where `spell` has no way, the hint is `otherwise`."""

    def respelt(text: str) -> str | None:
        if not isinstance(text, Hint):
            return text
        parts = [spell(part) if isinstance(part, Flag) else part for part in text.parts]
        return None if None in parts else Hint(*filter(None, parts))

    try:
        yield
    except InputError as error:
        message, hint = respelt(error.message) or error.message, respelt(error.hint) or otherwise
        raise InputError(error.code, message, hint, error.span) from None


@contextmanager
def errors_placed(span: Span | None) -> Iterator[None]:
    """Errors that have no place of their own get this one."""
    try:
        yield
    except InputError as error:
        raise InputError(error.code, error.message, error.hint, error.span or span) from None


def require_within(count: int, limit: int, things: str, hint: str, span: Span | None = None) -> None:
    """Refuses what is too large, before any work is spent on it."""
    if count > limit:
        raise InputError("E105", f"there are {count:,} {things}, and the limit is {limit:,}", hint, span)
