"""Calls that name a table, such as people("census.csv", "year=2020"). Their arguments stand for a reader's flags."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from endemia.errors import InputError
from endemia.model.expression import Call, Text

_FLAGS = {
    r'--(?:where|column) ("[^"]*")': r"\1",
    r'--sheet "([^"]*)"': r'"sheet=\1"',
    r'--decimal "?([.,])"?': r'"decimal=\1"',
    r"with --measure": 'as in "measure=qx"',
}


@dataclass(frozen=True)
class Arguments:
    names: list[str]  # the file, then any other file and column
    where: dict[str, str]
    sheet: str | None
    decimal: str | None
    measure: str | None


def arguments_of(call: Call) -> Arguments | None:
    """None unless all are quoted, and each choice has a value."""
    texts = [arg.text for arg in call.args if isinstance(arg, Text)]
    where = {key.strip(): value.strip() for key, sign, value in (text.partition("=") for text in texts[1:]) if sign}
    if not texts or len(texts) < len(call.args) or not all(where.values()):
        return None
    sheet, decimal = where.pop("sheet", None), where.pop("decimal", None)
    measure = where.pop("measure", None) if call.head in ("mortality", "life_table") else None
    return Arguments([texts[0], *(text for text in texts[1:] if "=" not in text)], where, sheet, decimal, measure)


@contextmanager
def placed(call: Call, example: str) -> Iterator[None]:
    """A reader's error, at the call and in its terms."""
    try:
        yield
    except InputError as error:
        hint = error.hint
        for flag, argument in _FLAGS.items():
            hint = re.sub(flag, argument, hint)
        hint = f"Write it like: {example}" if "--" in hint else hint
        raise InputError(error.code, error.message, hint, error.span or call.span) from None


def without_flags(warning: str) -> str:
    return re.sub(r" [^.]*--.*", "", warning)
