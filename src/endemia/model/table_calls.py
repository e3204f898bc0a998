"""Calls that name a table, such as people("census.csv", "year=2020"). Their arguments stand for a reader's flags."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from endemia.diagnostics import Diagnostic
from endemia.errors import Flag, Hint, InputError, flags_spelt
from endemia.ir.expression import Call, Text


@dataclass(frozen=True)
class Arguments:
    names: list[str]  # the file, then any other file and column
    where: dict[str, str]
    sheet: str | None
    decimal: str | None
    measure: str | None
    encoding: str | None

    @property
    def reading(self) -> dict[str, Any]:
        """The keywords that every reader takes."""
        return {"where": self.where, "sheet": self.sheet, "decimal": self.decimal, "encoding": self.encoding}


def arguments_of(call: Call) -> Arguments | None:
    """None unless all are quoted, and each choice has a value."""
    texts = [arg.text for arg in call.args if isinstance(arg, Text)]
    where = {key.strip(): value.strip() for key, sign, value in (text.partition("=") for text in texts[1:]) if sign}
    if not texts or len(texts) < len(call.args) or not all(where.values()):
        return None
    sheet, decimal, encoding = (where.pop(name, None) for name in ("sheet", "decimal", "encoding"))
    measure = where.pop("measure", None) if call.head in ("mortality", "life_table") else None
    return Arguments(
        [texts[0], *(text for text in texts[1:] if "=" not in text)], where, sheet, decimal, measure, encoding
    )


@contextmanager
def placed(call: Call, example: str) -> Iterator[None]:
    """A reader's error, at the call and in its terms."""
    try:
        with flags_spelt(_as_argument, f"Write it like: {example}"):
            yield
    except InputError as error:
        raise InputError(error.code, error.message, error.hint, error.span or call.span) from None


def _as_argument(flag: Flag) -> str | None:
    if flag.value is not None and flag.name in ("where", "column"):
        return f'"{flag.value}"'
    if flag.name in ("time", "time-unit", "dates", "weeks", "season-start", "sheet", "decimal", "measure"):
        return f'"{flag.name}={flag.value or "..."}"'
    return None


def with_arguments(warning: Diagnostic, subject: str) -> Diagnostic:
    """A reader's warning, about one call and in its terms."""
    parts = warning.remedy.parts if isinstance(warning.remedy, Hint) else ()
    remedy = "".join((_as_argument(part) or "") if isinstance(part, Flag) else part for part in parts)
    return Diagnostic(warning.code, f"{subject}: {warning.finding} {remedy}".strip())


def without_flags(warning: Diagnostic) -> Diagnostic:
    return Diagnostic(warning.code, warning.finding)
