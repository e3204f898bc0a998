"""The words after a `data` or an `observe` line that say how its table is read. Each is a flag without its dashes."""

import re
from collections.abc import Collection, Mapping

from endemia.errors import InputError, Span, flags_spelt, suggest
from endemia.io.tables.settings import LENGTH, OF_A_TABLE, Given, Settings, length_in, settings_of
from endemia.prose import listed

DATA_EXAMPLE = 'data "cases.csv" where "region=North", time "date", labels start'
OBSERVE_EXAMPLE = 'observe cases ~ poisson(infections), interval 1 week, zero "-"'
_NAME = re.compile(r"[\s,]*([^\s,\"]+|\")\s*")
_VALUE = re.compile(r'"([^"\n]*)"|([^\s,"]+)')
_LENGTH = re.compile(rf"(?=[\d.]){LENGTH}(?![^\s,])|(?=[\d.])[^\s,]+")


def read_settings(
    text: str, allowed: Collection[str], example: str, span: Span
) -> tuple[Settings, tuple[tuple[str, str], ...]]:
    """The settings, and the column and value of each `where`. Commas between them are optional."""
    found, where, at = dict[str, str](), [], 0
    hint = f"Write it like: {example}"
    while word := _NAME.match(text, at):
        name = word[1].replace("-", "_")
        if name not in allowed:
            spelt = [one.replace("_", "-") for one in allowed]
            other = suggest(word[1], spelt, f"What can follow is {listed(spelt, 'or')}. {hint}")
            if name in (*OF_A_TABLE, "where"):
                other = f"It is about the whole table, so put it on the data line: {DATA_EXAMPLE}"
            raise InputError("E101", f"unexpected '{word[1]}'", other, span)
        length = _LENGTH.match(text, word.end()) if name == "interval" else None
        if not (value := length or _VALUE.match(text, word.end())):
            raise InputError("E101", f"'{word[1]}' needs a value", hint, span)
        given, at = value[0].strip() if length else value[1] or value[2] or "", value.end()
        if name == "where":
            column, _, wanted = map(str.strip, given.partition("="))
            if not (column and wanted):
                raise InputError("E101", "'where' needs a column and a value", hint, span)
            where.append((column, wanted))
        elif name in found:
            raise InputError("E202", f"'{word[1]}' is given twice", "Keep one of the two.", span)
        else:
            found[name] = given
    return model_settings(found, span), tuple(where)


def model_settings(given: Mapping[str, Given], span: Span | None = None) -> Settings:
    """Checked, and such as a model's text can hold."""
    try:
        with flags_spelt(lambda flag: str(flag).removeprefix("--")):
            found = settings_of(given)
    except InputError as error:
        raise InputError("E101", error.message, error.hint, span) from None
    for name, value in found:
        if re.search(r'["“”„\n]', value):
            raise InputError("E101", f"the {name} cannot hold quotes or a line end", "Rename it in the table.", span)
    return found


def settings_text(settings: Settings) -> list[str]:
    def spelt(name: str, value: str) -> str:
        is_word = name not in ("sheet", "time", "zero") and re.fullmatch(r"[a-z][-\w]*", value)
        is_length = name == "interval" and length_in(value) and value.lower() == value
        return value if is_word or is_length else f'"{value}"'

    return [f"{name.replace('_', '-')} {spelt(name, value)}" for name, value in settings]
