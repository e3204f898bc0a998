"""Text however it was saved: any form of Unicode, or a code page that is given or guessed."""

import codecs
import re
import string
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from endemia import limits
from endemia.errors import InputError

_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}
_CENTRAL = ("áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "ąćęłńóśźż", "áéíóöőúüű", "ăâîşţ", "čćđšž", "äöüß")
_WESTERN = ("àâæçéèêëîïôœùûüÿ", "äöüßé", "áéíñóúü", "áàâãçéêíóôõú", "àçèéìíïòóùú", "åäæéöøšž")
# The letters beyond ASCII of each language that a code page serves. The likelier pages come first.
_ALPHABETS = {
    "cp1252": _WESTERN,
    "cp1250": _CENTRAL,
    "cp1254": ("âçğıîöşûüİ",),
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž", "äõöüšž"),
    "iso8859-2": _CENTRAL,
    "cp1251": ("абвгґдеёєжзиіїйклмнопрстуфхцчшщъыьэюяђјљњћџў",),
    "cp1253": ("αβγδεζηθικλμνξοπρσςτυφχψωάέήίόύώϊϋΐΰ",),
    "mac-roman": _WESTERN,
    "cp850": _WESTERN,
    "cp852": _CENTRAL,
}
_ENOUGH_LETTERS = 100
_WORD_BYTES = re.compile(rb"[A-Za-z\x80-\xff]+")
_BETWEEN_WORDS = re.compile(r"[\s‘’‚“”„«»–—…•·×°±µ§©®€‰¿¡]|(?<=\w)[¹²³ªº]$")


def read_text(path: Path) -> str:
    return decoded(path)[0]


def decoded(path: Path, code_page: str | None = None, expected: Iterable[str] = ()) -> tuple[str, str | None]:
    """The text, and the code page if one had to be guessed. Words that are `expected` in it help the guess.

    A file that is plainly Unicode is read as that, so that one choice of code page can serve several files.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(limits.TABLE_BYTES + 1)
    except OSError as error:
        raise InputError("E001", f"cannot read {path}: {error.strerror}", "Check the name and the folder.") from None
    if len(raw) > limits.TABLE_BYTES:
        message = f"{path} is larger than the limit of {limits.TABLE_BYTES // 10**6} MB"
        raise InputError("E105", message, "Keep only the rows and columns that are needed.")
    encoding = _unicode_form(raw)
    if code_page and raw.isascii() and b"\0" not in raw:
        encoding = None  # ISO-2022 is made of ASCII's bytes
    guess = None if encoding or code_page else _code_page(raw, expected)
    try:
        text = raw.decode(encoding or code_page or guess or "")
    except UnicodeError as error:
        if code_page and not encoding:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError("E002", f"{path}:{line} is not in {code_page}", "Name another encoding.") from None
        text = "\0"
    if "\0" in text:
        raise InputError("E002", f"{path} is not a text file", "Save it as plain text (for a table, as CSV) in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n"), guess


def _unicode_form(raw: bytes) -> str | None:
    for encoding, marks in _MARKS.items():
        if raw.startswith(marks):
            return encoding
    if raw[1::2].count(0) > len(raw) / 4:
        return "utf-16-le"
    if raw[::2].count(0) > len(raw) / 4:
        return "utf-16-be"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8-sig"


def _code_page(raw: bytes, expected: Iterable[str]) -> str:
    """The first in which the expected words are there, or else in which the words could be those of a language."""
    words = [word for word in dict.fromkeys(_WORD_BYTES.findall(raw)) if not word.isascii()]
    readings = {}
    for page in _ALPHABETS:
        with suppress(UnicodeDecodeError):
            readings[page] = b" ".join(words).decode(page)
    if wanted := {word for text in expected for word in re.findall(r"[^\W\d_]+", text.lower()) if not word.isascii()}:
        matching = {page: text for page, text in readings.items() if all(word in text.lower() for word in wanted)}
        readings = matching or readings
        if len(matching) == 1:
            return next(iter(matching))
    # Statistics need much text in another script. A table's few accents are too little for them.
    high, in_runs = (sum(map(len, re.findall(pattern, raw))) for pattern in (rb"[\x80-\xff]+", rb"[\x80-\xff]{3,}"))
    is_dense = high >= len(raw) / 20 and in_runs >= high / 2
    likely = [page for page, text in readings.items() if _is_language(text, page)]
    if likely and not (is_dense and high > _ENOUGH_LETTERS):
        return likely[0]
    if "cp1252" in readings and not is_dense and in_runs < high / 2:
        return "cp1252"
    import charset_normalizer

    guess = charset_normalizer.from_bytes(raw).best()
    return guess.encoding if guess else next(iter(readings), "cp1252")


def _is_language(text: str, page: str) -> bool:
    """In a Western page each word may have its own language, as in a list of countries."""
    words = [word for part in text.split(" ") for word in _BETWEEN_WORDS.split(part) if not word.isascii()]
    if page == "cp1252":
        words = [word for word in words if len(word) > 1]  # a sign such as £
    if not all(word.isalpha() and (word.isupper() or word[1:] == word[1:].lower()) for word in words):
        return False
    if page in ("cp1251", "cp1253"):
        if any(letter.isascii() for word in words for letter in word):
            return False
    elif any(re.search(r"[^a-zA-Z]{4}", word) for word in words):
        return False
    alphabets = [set(letters + letters.upper() + string.ascii_letters) for letters in _ALPHABETS[page]]
    parts = words if _ALPHABETS[page] is _WESTERN else ["".join(words)]
    return all(any(map(set(part).issubset, alphabets)) for part in parts)
