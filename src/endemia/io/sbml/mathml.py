"""libSBML's formulas to ours, with the file's own functions written out."""

import math
from collections.abc import Mapping
from itertools import islice
from typing import Any

from endemia.io.sbml.documents import libsbml
from endemia.io.sbml.functions import applied, call, repeats_arguments
from endemia.io.sbml.refusals import invalid, too_large, unsupported
from endemia.ir.expression import Call, Expr, Name, Number, as_expr, rewrite, substitute, walk

TIME, START, PI = Name("#time"), Name("#start"), Name("#pi")  # no id can be spelt so
_MOST_PARTS = 400_000


class MathReader:
    def __init__(self, model: Any) -> None:
        lib = self._lib = libsbml()
        self._functions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self._model, self._parts = model, 0
        self._bodies: dict[str, Expr | None] = {}  # None while it is being read
        self.slopes: dict[str, str] = {}  # a name for the rate of change of each id that is in a rateOf
        self._constants = {
            lib.AST_NAME_TIME: TIME,
            lib.AST_CONSTANT_PI: PI,
            lib.AST_CONSTANT_E: Number(math.e),
            lib.AST_CONSTANT_TRUE: Number(1),
            lib.AST_CONSTANT_FALSE: Number(0),
            lib.AST_NAME_AVOGADRO: Number(6.02214179e23),
        }
        # The text inside a csymbol is the writer's own choice, so only the type says what it is.
        self._by_type = {
            lib.AST_POWER: "power",
            lib.AST_FUNCTION_POWER: "power",
            lib.AST_FUNCTION_DELAY: "delay",
        }

    def read(self, owner: Any, place: str, local: Mapping[str, Expr] | None = None) -> Expr:
        """The formula of a rule, a kinetic law or the like. `local` stands in for some of its names."""
        if owner is None or not owner.isSetMath():
            raise invalid(f"{place} has no formula")
        formula = substitute(self.counted(self._visit(owner.getMath(), place)), dict(local or {}))
        return rewrite(formula, lambda part: self._slope(part, place))

    def counted(self, formula: Expr) -> Expr:
        """Functions of functions can double a formula at each level."""
        self._parts += sum(1 for _ in islice(walk(formula), _MOST_PARTS + 1))
        if self._parts > _MOST_PARTS:
            raise too_large(f"written out, its formulas have more than {_MOST_PARTS:,} parts")
        return formula

    def _visit(self, node: Any, place: str) -> Expr:
        kind = node.getType()
        if kind in self._constants:
            return self._constants[kind]
        if kind == self._lib.AST_NAME:
            return Name(node.getName())
        if node.isNumber():
            return self._number(node, place)
        args = [self._visit(operand, place) for operand in self._operands(node)]
        if kind == self._lib.AST_FUNCTION_RATE_OF:
            return call("rateOf", *args)
        if kind == self._lib.AST_FUNCTION:
            return self.counted(self._written_out(node.getName(), args, place))
        found = applied(str(self._by_type.get(kind) or node.getName() or node.getOperatorName()), args, place)
        return self.counted(found) if repeats_arguments(node.getName()) else found

    def _number(self, node: Any, place: str) -> Expr:
        # libSBML would multiply by a power of ten, and turn 5.5e-5 into 5.5000000000000007e-5.
        is_split = node.getType() == self._lib.AST_REAL_E and "e" not in repr(node.getMantissa())
        is_split = is_split and math.isfinite(node.getMantissa())
        value = float(f"{node.getMantissa()!r}e{node.getExponent()}") if is_split else node.getValue()
        if not math.isfinite(value):
            raise unsupported(f"the number {value}, in {place}", "Give a finite number.")
        return as_expr(value)

    def _operands(self, node: Any) -> list[Any]:
        """libSBML nests a long sum or product to the left."""
        later: list[Any] = []
        is_chain = (kind := node.getType()) in (self._lib.AST_PLUS, self._lib.AST_TIMES)
        while True:
            children = [node.getChild(at) for at in range(node.getNumChildren())]
            if not (is_chain and children and children[0].getType() == kind):
                return children + later[::-1]
            node = children[0]
            later += children[:0:-1]

    def _slope(self, part: Expr, place: str) -> Expr | None:
        match part:
            case Call("rateOf", (Name(symbol),)):
                name = f"{symbol}_slope"
                while self._model.getElementBySId(name) is not None:
                    name += "_"
                return Name(self.slopes.setdefault(symbol, name))
            case Call("rateOf"):
                raise invalid(f"rateOf takes one id, in {place}")
        return None

    def _written_out(self, name: str, args: list[Expr], place: str) -> Expr:
        function = self._functions.get(name)
        if function is None or function.getBody() is None:
            raise invalid(f"{place} uses the function '{name}', which is not defined")
        names = [function.getArgument(at).getName() for at in range(function.getNumArguments())]
        if len(names) != len(args):
            raise invalid(f"{place} gives the function '{name}' {len(args)} arguments, and it takes {len(names)}")
        # COPASI and others mark a derivative or a random draw only in an annotation, over a body that is a dummy.
        annotation = function.getAnnotationString()
        if "sbml.org/annotations/symbols" in annotation and "/Derivative" in annotation:
            return call("rateOf", *args)
        if "sbml.org/annotations/distribution" in annotation:
            raise unsupported(f"the random function '{name}', in {place}", "Put a fixed value in its place.")
        if name not in self._bodies:
            self._bodies[name] = None
            self._bodies[name] = self.counted(self._visit(function.getBody(), f"the function '{name}'"))
        if (body := self._bodies[name]) is None:
            raise invalid(f"the function '{name}' is defined by itself")
        return substitute(body, dict(zip(names, args, strict=True)))
