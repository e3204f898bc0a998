"""Hints that name a reader's flags. They keep the flags as data, since a model's call or a second file has others."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from endemia.errors import InputError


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
    """Words and flags, as the command line spells them."""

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
