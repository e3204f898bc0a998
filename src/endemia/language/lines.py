"""Model text cut into statements, with their comments set aside."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from endemia.model.spelling import plainly

_CODE = re.compile(r'(?:"[^"]*"|[^#])*')
_TITLE = re.compile(r"\s*model(\s(?!\s*(->|→|,|'))|$)")


@dataclass(frozen=True)
class Statement:
    first_line: int
    lines: tuple[str, ...]  # as written
    code: str  # without comments, every character still in its column
    note: str

    @property
    def is_title(self) -> bool:
        return bool(_TITLE.match(self.code))


def split_comment(line: str) -> tuple[str, str]:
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
            code, note = split_comment(lines[at])
            codes.append(code)
            notes.append(note)
            bare = "" if _TITLE.match(codes[0]) else re.sub(r'"[^"]*"', "", plainly(code))
            depth += sum(map(bare.count, "([")) - sum(map(bare.count, ")]"))
            at += 1
        if depth > 0:
            # The bracket never closes, so the fault is on its own line and not in all that follow.
            codes, at = codes[:1], first + 1
        if codes[0].strip():
            yield Statement(first + 1, tuple(lines[first:at]), "\n".join(codes), " ".join(filter(None, notes)))


def description(text: str) -> str:
    """The first block of comment lines, if it comes before everything but the title and the unit of time."""
    block: list[str] = []
    for line in text.split("\n"):
        code, note = split_comment(line)
        if line.lstrip().startswith("#"):
            block.append(note)
        elif block or not re.match(r"\s*(model\b|time\b|$)", code):
            break
    return " ".join(filter(None, block))
