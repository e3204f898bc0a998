"""The errors that users see. Each has a stable code, a place, a cause and a mend (docs/errors.md)."""

import difflib
from collections.abc import Iterable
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
