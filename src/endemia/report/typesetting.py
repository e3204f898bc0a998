"""Formulas as mathematics: MathML for the page, and LaTeX to copy and for figures."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from markupsafe import Markup, escape

from endemia.ir.expression import (
    ATOM,
    Call,
    Expr,
    Items,
    Labelled,
    Name,
    Number,
    Operation,
    Quantity,
    Summed,
    Text,
    binding,
    number_text,
    operand_bindings,
)
from endemia.model.statements import Flow
from endemia.model.strata import split_name

_LOWER = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega"
)
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_GREEK = {
    word: unicodedata.lookup(f"GREEK {case} LETTER {word.upper().replace('LAMBDA', 'LAMDA')}")
    for words, case in ((_LOWER, "SMALL"), (_UPPER, "CAPITAL"))
    for word in words.split()
}
_GREEK_WORDS = {letter: word for word, letter in _GREEK.items()}
_SUBSCRIPTED = re.compile(rf"({'|'.join(_GREEK)}|[^\W\d_])(?:_(\w+)|(\d\w*)|(?<![A-Z])([A-Z]\w*))")
_INDEXED = re.compile(r"([^\[]+)\[(.+)\]", re.DOTALL)
_SIGNS = {
    "-": ("-", "−"),
    "<=": (r"\leq ", "≤"),
    ">=": (r"\geq ", "≥"),
    "==": ("=", "="),
    "!=": (r"\neq ", "≠"),
    "*": (r"\cdot ", "·"),
    "∈": (r"\in ", "∈"),
    "→": (r"\to ", "→"),
}
# Flow diagrams are set by Matplotlib, so these are spellings that both it and LaTeX read.
_IN_MATHEMATICS = {
    **{mark: "\\" + mark for mark in "_$%{} "},
    **{letter: f"\\{word} " for letter, word in _GREEK_WORDS.items()},
    "\\": r"\backslash ",
    "^": r"{\wedge}",
    "~": r"{\sim}",
    "&": r"\text{\&}",
    "#": r"\text{\#}",
    "′": "{}'",
    "≤": r"{\leq}",
    "≥": r"{\geq}",
}
_IN_TEXT = {
    **{mark: "\\" + mark for mark in "_#$%{}&"},
    **{letter: f"$\\{word}$" for letter, word in _GREEK_WORDS.items()},
    **{mark: f"${mark}$" for mark in "<>|"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # at the start of a row they would belong to the \\ before it
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "−": "$-$",
    "′": "$'$",
    "`": r"\textasciigrave{}",
}
_PRODUCT = binding(Operation("*", ()))

# Calculus, as the heads of calls that no model can make.
APPLIED = "f(x)"  # of a function and its arguments
DERIVATIVE, PARTIAL = "d/dx", "∂/∂x"  # of a function and its variable, which comes twice in a second derivative
INTEGRAL = "∫"  # of an integrand, its variable and the two limits
LIMIT = "x±"  # of a place, and the side from which it is approached
DENSITY = "~"  # of a state, over its clock
INFINITY = Name("∞")


@dataclass(frozen=True)
class Typeset:
    latex: str
    mathml: str  # one element, with all text escaped

    def html(self, display: bool = False) -> Markup:
        return Markup('<math displaystyle="{}">{}</math>').format(str(display).lower(), Markup(self.mathml))


def latex_text(text: str) -> str:
    """A user's words on one line, with nothing that LaTeX would obey."""
    return "".join(_IN_TEXT.get(letter, letter) for letter in " ".join(text.split()) if letter.isprintable())


def _latex_letter(letter: str) -> str:
    if letter in _IN_MATHEMATICS:
        return _IN_MATHEMATICS[letter]
    if letter.isascii() and letter.isalnum():
        return letter
    if letter in "+<>|=":
        return f"{{{letter}}}"  # without an operator's space around it
    return rf"\text{{{letter}}}" if letter.isprintable() else r"\ "


def row(*parts: Typeset) -> Typeset:
    return Typeset("".join(part.latex for part in parts), f"<mrow>{''.join(part.mathml for part in parts)}</mrow>")


def sign(text: str) -> Typeset:
    latex, shown = _SIGNS.get(text, (text, text))
    return Typeset(f" {latex} " if text != "," else ", ", f"<mo>{escape(shown)}</mo>")


def _word(text: str) -> Typeset:
    latex = "".join(map(_latex_letter, text))
    return Typeset(rf"\mathrm{{{latex}}}", f'<mi mathvariant="normal">{escape(text)}</mi>')


_THIN = Typeset(r"\,", '<mspace width="0.14em"></mspace>')


def _joined(parts: Iterable[Typeset], joint: Typeset) -> Typeset:
    return row(*[piece for part in parts for piece in (joint, part)][1:])


def _pair(element: str, template: str, first: Typeset, second: Typeset) -> Typeset:
    return Typeset(template % (first.latex, second.latex), f"<{element}>{first.mathml}{second.mathml}</{element}>")


def fraction(above: Typeset, below: Typeset) -> Typeset:
    return _pair("mfrac", r"\frac{%s}{%s}", above, below)


def raised(base: Typeset, power: Typeset) -> Typeset:
    return _pair("msup", "{%s}^{%s}", base, power)


def _bracketed(inner: Typeset, left: str = "(", right: str = ")") -> Typeset:
    is_tall = any(part in inner.mathml for part in ("<mfrac>", "<mtable>", "∫"))
    opening, closing = (
        f'<mo stretchy="{str(is_tall).lower()}" lspace="0" rspace="0">{mark}</mo>' for mark in (left, right)
    )
    marks = [{"⌊": r"\lfloor ", "⌋": r"\rfloor "}.get(mark, mark) for mark in (left, right)]
    latex = rf"\left{marks[0]}{inner.latex}\right{marks[1]}" if is_tall else f"{marks[0]}{inner.latex}{marks[1]}"
    return Typeset(latex, f"<mrow>{opening}{inner.mathml}{closing}</mrow>")


def applied(function: Typeset, argument: Typeset) -> Typeset:
    return row(function, _bracketed(argument))


def symbol(name: str) -> Typeset:
    """`beta_h[old,young]` is a beta with three subscripts. Labels are words, so they stay upright."""
    if name.endswith("′"):
        base, primes = symbol(name.rstrip("′")), name.count("′")
        return Typeset(base.latex + "'" * primes, f"<msup>{base.mathml}<mo>{'′' * primes}</mo></msup>")
    indexed, indices = _INDEXED.fullmatch(name), []
    stem = indexed[1] if indexed else name
    if found := _SUBSCRIPTED.fullmatch(stem):
        stem, index = found[1], found[2] or found[3] or found[4]
        indices.append(_word(index) if len(index) > 1 or index.isdigit() else _letter(index))
    if indexed:
        indices += [_word(label) for label in split_name(name)[1]]
    if not indices:
        return _letter(stem)
    return _pair("msub", "%s_{%s}", _letter(stem), _joined(indices, sign(",")) if indices[1:] else indices[0])


def _letter(name: str) -> Typeset:
    if word := (name if name in _GREEK else _GREEK_WORDS.get(name)):
        return Typeset(f"\\{word} ", f"<mi>{_GREEK[word]}</mi>")
    if len(name) == 1 and name.isalpha():
        return Typeset(_latex_letter(name), f"<mi>{escape(name)}</mi>")
    return _word(name)


def numeral(text: str) -> Typeset:
    digits, _, exponent = text.replace(",", "").partition("e")
    if not exponent:
        return Typeset(digits, f"<mn>{escape(digits.replace('-', '−'))}</mn>")
    return row(numeral(digits), Typeset(r" \times ", "<mo>×</mo>"), raised(numeral("10"), numeral(str(int(exponent)))))


def matrix(rows: Sequence[Sequence[Typeset]]) -> Typeset:
    latex = r" \\ ".join(" & ".join(cell.latex for cell in cells) for cells in rows)
    mathml = "".join(f"<mtr>{''.join(f'<mtd>{cell.mathml}</mtd>' for cell in cells)}</mtr>" for cells in rows)
    # The page draws the brackets as borders: stretched glyphs need a mathematics font that many machines lack.
    return Typeset(rf"\begin{{bmatrix}} {latex} \end{{bmatrix}}", f'<mtable class="matrix">{mathml}</mtable>')


def equation(*sides: Typeset) -> Typeset:
    return _joined(sides, sign("="))


def typeset(expr: Expr, needed: int = 0) -> Typeset:
    is_fraction = isinstance(expr, Operation) and expr.head == "/"
    is_sum = isinstance(expr, Summed) or (isinstance(expr, Call) and expr.head == INTEGRAL)
    bare = _bare(expr)
    if (isinstance(expr, Quantity) and needed >= _PRODUCT) or (is_sum and needed >= ATOM):
        return _bracketed(bare)
    return _bracketed(bare) if binding(expr) < needed and not (is_fraction and needed < ATOM) else bare


def _bare(expr: Expr) -> Typeset:
    match expr:
        case Number(value):
            return numeral(number_text(value))
        case Name(INFINITY.name):
            return Typeset(r"\infty ", "<mi>∞</mi>")
        case Name(name):
            return symbol(name)
        case Text(text):
            return _word(text)
        case Items(_, values):
            return _bracketed(_joined(map(typeset, values), sign(",")), "[", "]")
        case Summed(ranges, (term,)):
            parts = (_joined(map(symbol, part.strip().split(" in ")), sign("∈")) for part in ranges.split(","))
            total = _pair("munder", "%s_{%s}", Typeset(r"\sum", "<mo>∑</mo>"), _joined(parts, sign(",")))
            return row(total, typeset(term, _PRODUCT))
        case Labelled(_, (term,)):
            return typeset(term, _PRODUCT)
        case Call("series", (_, Text(column), *_)):
            return applied(_word(re.sub(r"\W+", "_", column)), symbol("t"))
        case Call("delay", (Name() as delayed, lag)):
            return applied(typeset(delayed), typeset(Name("t") - lag))
        case Quantity(unit, (amount,)):
            return row(typeset(amount, ATOM), _THIN, _THIN, _word(unit))
        case Call(head, args) if head in (APPLIED, DERIVATIVE, PARTIAL, INTEGRAL, LIMIT, DENSITY):
            return _calculus(head, args)
        case Call("sqrt", (radicand,)):
            inner = typeset(radicand)
            return Typeset(rf"\sqrt{{{inner.latex}}}", f"<msqrt>{inner.mathml}</msqrt>")
        case Call("abs" | "floor" as function, (argument,)):
            return _bracketed(typeset(argument), *("||" if function == "abs" else "⌊⌋"))
        case Call(function, args):
            return applied(_word(function), _joined(map(typeset, args), sign(",")))
        case Operation("/", (above, below)):
            return fraction(typeset(above), typeset(below))
        case Operation("^", (base, power)):
            return raised(typeset(base, ATOM), typeset(power))
        case Operation("*", (left, right)):
            second = typeset(right, _PRODUCT + 2 * (binding(right) == _PRODUCT + 1))
            return row(typeset(left, _PRODUCT), sign("*") if re.match(r"\{?\d", second.latex) else _THIN, second)
        case Operation(operator, (operand,)):
            return row(sign("-") if operator == "neg" else row(_word("not"), _THIN), typeset(operand, _PRODUCT))
        case Operation(operator, (left, right)):
            joint = row(_THIN, _THIN, _word(operator), _THIN, _THIN) if operator.isalpha() else sign(operator)
            left_needs, right_needs = operand_bindings(expr)
            second = typeset(right, ATOM if binding(right) == _PRODUCT + 1 else right_needs)
            return row(typeset(left, left_needs), joint, second)
    raise AssertionError(expr)


def _calculus(head: str, args: Sequence[Expr]) -> Typeset:
    first, *others = map(typeset, args)
    if head == APPLIED:
        return applied(first, _joined(others, sign(",")))
    if head == DENSITY:
        return Typeset(rf"\tilde{{{first.latex}}}", f'<mover accent="true">{first.mathml}<mo>˜</mo></mover>')
    if head == LIMIT:
        side = "+" if args[1] == Text("+") else "−"
        return raised(typeset(args[0], ATOM), Typeset(side.replace("−", "-"), f"<mo>{side}</mo>"))
    if head == INTEGRAL:
        variable, low, high = others
        mathml = f"<msubsup><mo>∫</mo>{low.mathml}{high.mathml}</msubsup>"
        opening = Typeset(rf"\int_{{{low.latex}}}^{{{high.latex}}}", mathml)
        return row(opening, typeset(args[0], _PRODUCT), _THIN, symbol("d"), variable)
    d = Typeset(r"\partial ", "<mi>∂</mi>") if head == PARTIAL else symbol("d")
    if len(others) == 2:
        return fraction(row(raised(d, numeral("2")), first), row(d, raised(others[0], numeral("2"))))
    return fraction(row(d, first), row(d, others[0]))


def sojourn(flow: Flow) -> Typeset:
    """The sojourn time after which the flow moves people."""
    length = flow.rate if flow.shape is None else Call("Erlang", (flow.shape, flow.rate))
    return row(_word("after"), _THIN, _THIN, typeset(length))
