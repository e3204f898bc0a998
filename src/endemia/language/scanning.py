"""Model text that is read without the grammar: statements and comments, a group's members, and a table's settings."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

from endemia import limits
from endemia.errors import InputError, Span, flags_spelt, suggest
from endemia.io.tables.settings import LENGTH, OF_A_TABLE, Given, Settings, length_in, settings_of
from endemia.model.spelling import plainly, split_at
from endemia.model.strata import Group, unquoted
from endemia.prose import listed

_CODE = re.compile(r'(?:"[^"]*"|[^#])*')
TITLE = re.compile(r"\s*model(\s(?!\s*(->|→|,|'))|$)")
_NUMBER = r"([0-9]{1,9}(?:\.[0-9]+)?)"
DATA_EXAMPLE = 'data "cases.csv" where "region=North", time "date", labels start'
_NAME = re.compile(r"[\s,]*([^\s,\"]+|\")\s*")
_VALUE = re.compile(r'"([^"\n]*)"|([^\s,"]+)')
_LENGTH = re.compile(rf"(?=[\d.]){LENGTH}(?![^\s,])|(?=[\d.])[^\s,]+")


@dataclass(frozen=True)
class Statement:
    first_line: int
    lines: tuple[str, ...]  # as written
    code: str  # without comments, every character still in its column
    note: str


def _split_comment(line: str) -> tuple[str, str]:
    found = _CODE.match(line)
    assert found is not None
    return found[0], line[found.end() :].lstrip("#").strip()


def statements(text: str) -> Iterator[Statement]:
    lines = text.split("\n")
    at = 0
    while at < len(lines):
        first, depth = at, 0
        codes: list[str] = []
        notes: list[str] = []
        while at < len(lines) and (at == first or depth > 0):
            code, note = _split_comment(lines[at])
            codes.append(code)
            notes.append(note)
            bare = "" if TITLE.match(codes[0]) else re.sub(r'"[^"]*"', "", plainly(code))
            depth += sum(map(bare.count, "([")) - sum(map(bare.count, ")]"))
            at += 1
        if depth > 0:
            # The bracket never closes, so the fault is on its own line and not in all that follow.
            codes, at = codes[:1], first + 1
        if plainly(codes[0]).strip():
            yield Statement(first + 1, tuple(lines[first:at]), "\n".join(codes), " ".join(filter(None, notes)))


def description(text: str) -> str:
    """The first block of comment lines, if it comes before everything but the title and the unit of time."""
    block: list[str] = []
    for line in text.split("\n"):
        code, note = _split_comment(line)
        if line.lstrip().startswith("#"):
            block.append(note)
        elif block or not re.match(r"\s*(model\b|time\b|$)", code):
            break
    return " ".join(filter(None, block))


def read_group(name: str, text: str, note: str = "", span: Span | None = None) -> Group:
    """From the text of its members."""
    labels: list[str] = []
    exact: dict[int, tuple[float, float]] = {}
    text = " ".join(text.split())
    following = None
    for item in (part.strip() for part in split_at(",", re.sub(r"^\((.*)\)$", r"\1", text))):
        if counted := re.fullmatch(r"([0-9]{1,9}) to ([0-9]{1,9})", item):
            if int(counted[1]) == following:
                hint = f"Write a band as {counted[1]}-{counted[2]}, or join the two ranges into one."
                raise InputError("E220", f"'{item}' could be one band or a member for each number", hint, span)
            following = int(counted[2]) + 1
            _require_count(int(counted[2]) - int(counted[1]) + 1, span)
            labels += map(str, range(int(counted[1]), int(counted[2]) + 1))
        elif even := re.fullmatch(rf"([0-9]{{1,9}}) bands? from {_NUMBER} to {_NUMBER}(?: years)?", item):
            count, low, high = int(even[1]), float(even[2]), float(even[3])
            _require_count(count * (high > low), span)
            for at in range(count):
                start, end = (low + (high - low) * k / count for k in (at, at + 1))
                exact[len(labels)] = start, end
                labels.append(f"{start:.4g}-{end:.4g}")
        else:
            labels.append(_label(item, span))
    group = Group(name, tuple(labels), text, note=note, span=span)
    if not exact:
        return group
    edges = list(group.ages(span))
    for at, (low, high) in exact.items():
        edges[at : at + 2] = low, high
    return replace(group, exact_edges=tuple(edges))


def _label(item: str, span: Span | None) -> str:
    """Outside quotes, a bracket that is not closed shows that a comma has cut a label in two."""
    if unquoted(item) == item and (re.search(r'["\[\]#]', item) or item.count("(") > item.count(")")):
        hint = (
            'Put a label that has a comma, a square bracket or # in quotes, and write a quote in it twice: "5"" tube"'
        )
        raise InputError("E220", f"{item!r} cannot be a label", hint, span)
    return unquoted(item)


def _require_count(count: int, span: Span | None) -> None:
    if not 0 < count <= limits.MEMBERS:
        hint = f"Write the lower end first, and ask for at most {limits.MEMBERS}."
        raise InputError("E220", f"a group cannot have {max(count, 0)} members", hint, span)


def read_settings(
    text: str, allowed: Collection[str], example: str, span: Span
) -> tuple[Settings, tuple[tuple[str, str], ...]]:
    """The words after `data` or `observe` that say how a table is read, and the column and value of each `where`.

    Each is a flag without its dashes. Commas between them are optional.
    """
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
