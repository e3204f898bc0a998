"""Text as it comes out of a PDF or a word processor, made plain."""

import re
import unicodedata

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
_QUOTED = re.compile(r'["“„]([^"“”\n]*)["”“]|[^"“„]+|.', re.DOTALL)


def plainly(text: str) -> str:
    """One character for one, so that columns still match the line as the user sees it. What is in quotes stays."""
    if text.isascii() and "\t" not in text:
        return text
    return _QUOTED.sub(lambda found: found[0].translate(_PLAIN) if found[1] is None else f'"{found[1]}"', text)
