"""Spelling: text from a PDF or a word processor made plain, numbers that only look like arithmetic, and new names."""

import re
import unicodedata
from collections.abc import Container

_SIGNS = {
    "-": "−–—‐‑‒﹣－",
    "*": "×·⋅∗∙•⨯＊",
    "/": "÷∕⁄",
    "'": "′’‘ʹ´",
    '"': "“”„",
    "→": "⟶➔➝➞⇒⟹",
    "~": "∼˜",
    "^": "ˆ",
    " ": "\t\u00a0\u00ad\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u200b\u202f\u205f\u2060\u3000\ufeff",
}
# Equations are set in mathematical italics, and a keyboard's micro sign is not the Greek mu.
_LETTERS = [*map(chr, range(0x1D400, 0x1D800)), *map(chr, range(0xFF01, 0xFF5F)), *"µℎϵϕ"]
_PLAIN = {ord(letter): plain for letter in _LETTERS if len(plain := unicodedata.normalize("NFKC", letter)) == 1}
_PLAIN |= {ord(sign): plain for plain, signs in _SIGNS.items() for sign in signs}
_QUOTED = re.compile(r'["“„]([^"“”„\n]*)["”“]|[^"“„]+|.', re.DOTALL)
SUBSCRIPTS = r'\[(?:"[^"\n]*"|[^\[\]"])*\]'  # a label in quotes may hold anything, and a quote is written twice
_YEAR, _DAY = r"(?:1[89]|20)\d\d", r"(?:[0-2]?\d|3[01])"
SLASHED_DATE = rf"{_YEAR}/{_DAY}/{_DAY}|{_DAY}/{_DAY}/{_YEAR}"
_DATE_HINT = "A date can follow only start, at or from, as 2020-03-15. For arithmetic, put spaces around the signs."
# Each would be read as a formula, and give another number without a word.
_DOUBTS = (
    (
        re.compile(r"(?<![\w.])(?P<it>\d+·(?!10\s*(?:\^|\*\*))\d+)(?![\d.])"),
        "could be a decimal or a product",
        "Write a decimal with a point, as in 2.5, and a product with *.",
    ),
    (
        re.compile(r"\d\s*[×·⋅]\s*(?P<it>10[-−–]\d+)"),
        "looks like a power of ten that has lost its superscript",
        "Write a power with ^, as in 10^-3, and a subtraction with spaces.",
    ),
    (
        re.compile(r"(?<![\w.,])(?P<it>\d{1,3},0\d+)"),
        "could be one number or two",
        "Write numbers with a decimal point and no thousands separators: 0.5, 60000.",
    ),
    (re.compile(rf"[=<>≤≥]\s*(?P<it>{_YEAR}-(?:0\d|1[0-2])-[0-3]\d)(?![\w.])"), "looks like a date", _DATE_HINT),
    (re.compile(rf"(?P<it>(?<![\w.]){_YEAR}-[01]\d-[0-3]\d)\s*[<≤>≥]"), "looks like a date", _DATE_HINT),
    (
        re.compile(
            rf"(?:\b(?:start|at|from)\s|\bt\s*[<>≤≥]=?)\s*(?P<it>{SLASHED_DATE}|{_DAY}-{_DAY}-{_YEAR})(?![\w.])"
        ),
        "looks like a date",
        _DATE_HINT,
    ),
)


def plainly(text: str) -> str:
    """One character for one, so that columns still match the line as the user sees it. What is in quotes stays."""
    if text.isascii() and "\t" not in text:
        return text
    return _QUOTED.sub(lambda found: found[0].translate(_PLAIN) if found[1] is None else f'"{found[1]}"', text)


def split_at(mark: str, text: str, most: int = 0) -> list[str]:
    """At a pattern, wherever it is outside quotes and subscripts. With `most`, only that many times."""
    hidden = re.sub(rf'"[^"]*"|(?<=\w)\s*{SUBSCRIPTS}', lambda found: "_" * len(found[0]), text)
    cuts = [edge for found in list(re.finditer(mark, hidden))[: most or None] for edge in found.span()]
    return [text[start:end] for start, end in zip([0, *cuts[1::2]], [*cuts[::2], None], strict=True)]


def doubtful(line: str) -> tuple[int, str, str, str] | None:
    """The position, the text, the doubt and the mend of a number that would be misread. Quotes and subscripts pass."""
    bare = re.sub(rf'["“„][^"“”]*["”“]|(?<=\w){SUBSCRIPTS}', lambda found: "_" * len(found[0]), line)
    for pattern, doubt, hint in _DOUBTS:
        if found := pattern.search(bare):
            return found.start("it"), found["it"], doubt, hint
    return None


def unused_name(name: str, *taken: Container[str]) -> str:
    """With as many underscores after it as it needs."""
    while any(name in names for names in taken):
        name += "_"
    return name
