"""Our names as SBML ids, and our formulas as MathML."""

import re
import unicodedata
from collections.abc import Iterable

from endemia.io.sbml.functions import ONE, RELATIONS, ZERO, call, over, times
from endemia.io.sbml.mathml import TIME
from endemia.io.sbml.refusals import not_in_sbml
from endemia.ir.expression import Call, Expr, Labelled, Name, Number, Operation, Quantity, apply, substitute
from endemia.model.system import System
from endemia.units import DAYS_IN

_TAGS = {"+": "plus", "-": "minus", "neg": "minus", "*": "times", "/": "divide", "^": "power", "log": "ln"}
_TAGS |= {"sqrt": "root"} | {sign: tag for tag, sign in RELATIONS.items()}
_TAGS |= {name: name for name in ("and", "or", "not", "abs", "exp", "sin", "cos", "floor", "min", "max")}
_LOGICAL = ("and", "or", "not")
_SYMBOL = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/{0}">{0}</csymbol>'


class Ids:
    """A name that is a valid id keeps its spelling. Others are respelt: β[a,b] becomes beta_a_b."""

    def __init__(self, names: Iterable[str]) -> None:
        names = list(names)
        self._taken = {"t", *(name for name in names if name == _respelt(name))}
        self.of = {name: name if name == _respelt(name) else self.fresh(name) for name in names}

    def fresh(self, name: str) -> str:
        own, count = _respelt(name), 1
        while own in self._taken:
            own = f"{_respelt(name)}_{(count := count + 1)}"
        self._taken.add(own)
        return own

    def renamed(self, formula: Expr) -> Expr:
        return substitute(formula, {name: Name(own) for name, own in self.of.items() if name != own})


def _respelt(name: str) -> str:
    def letter(sign: str) -> str:
        greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (?:FINAL )?(\w+)", unicodedata.name(sign, ""))
        if greek:
            word = greek[2].replace("LAMDA", "LAMBDA")
            return word.lower() if greek[1] == "SMALL" else word.title()
        return "" if unicodedata.combining(sign) else sign

    plain = "".join(map(letter, unicodedata.normalize("NFKD", name.removesuffix("]"))))
    own = re.sub(r"\W+", "_", plain, flags=re.ASCII)
    return own if re.match(r"[A-Za-z_]", own) else f"_{own}"


class MathWriter:
    """SBML's clock starts at zero, so `t` is its time plus `start`."""

    def __init__(self, system: System, ids: Ids, start: Expr) -> None:
        self._system, self._unit, self._ids, self._start = system, system.model.time_unit, ids, start

    def math(self, formula: Expr, is_condition: bool = False) -> str:
        body = self._truth(formula) if is_condition else self._number(formula)
        return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{body}</math>'

    def _truth(self, formula: Expr) -> str:
        match formula:
            case Operation(head, args) if _is_condition(formula):
                operands = map(self._truth if head in _LOGICAL else self._number, args)
                return f"<apply><{_TAGS[head]}/>{''.join(operands)}</apply>"
        return self._truth(apply("!=", formula, 0))

    def _number(self, formula: Expr) -> str:
        match formula:
            case _ if _is_condition(formula):
                return self._number(call("if", formula, ONE, ZERO))
            case Number(value):
                return _literal(value)
            case Name(name) if name in self._ids.of:
                return f"<ci>{self._ids.of[name]}</ci>"
            case Name("t"):
                return self._number(TIME if self._start == ZERO else TIME + self._start)
            case Name(name):
                return _SYMBOL.format("time") if formula == TIME else "<pi/>" if name == "pi" else f"<ci>{name}</ci>"
            case Labelled(_, (term,)):
                return self._number(term)
            case Quantity(unit, (amount,)):
                ratio = DAYS_IN[unit] / DAYS_IN[str(self._unit)]
                return self._number(over(times(amount, Number(ratio.numerator)), Number(ratio.denominator)))
            case Call("if", (condition, then, otherwise)):
                piece = f"<piece>{self._number(then)}{self._truth(condition)}</piece>"
                return f"<piecewise>{piece}<otherwise>{self._number(otherwise)}</otherwise></piecewise>"
            case Call("mod", (value, period)):  # MathML's rem differs below zero
                return self._number(value - period * call("floor", value / period))
            case Call("eigenvalue"):
                return _literal(self._system.value_of(formula))
            case Call("delay", args):
                return f"<apply>{_SYMBOL.format('delay')}{''.join(map(self._number, args))}</apply>"
            case Operation(head, args) | Call(head, args) if head in _TAGS:
                return f"<apply><{_TAGS[head]}/>{''.join(map(self._number, args))}</apply>"
        raise not_in_sbml(f"{getattr(formula, 'head', 'this formula')}()")


def _is_condition(formula: Expr) -> bool:
    return isinstance(formula, Operation) and formula.head in (*_LOGICAL, *RELATIONS.values())


def _literal(value: float) -> str:
    mantissa, _, exponent = repr(float(value)).partition("e")
    if exponent:
        return f'<cn type="e-notation">{mantissa}<sep/>{int(exponent)}</cn>'
    return f"<cn>{mantissa.removesuffix('.0')}</cn>"
