"""Formulas as text in the model language. Reading the text back gives the same formula."""

from endemia.ir.expression import (
    COMPARISONS,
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
)

_BINDING = {
    "or": 1,
    "and": 2,
    "not": 3,
    **dict.fromkeys(COMPARISONS, 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "neg": 7,
    "^": 8,
}
ATOM = 9


def binding(expr: Expr) -> int:
    """How tightly a formula holds together: it needs brackets inside anything that binds tighter."""
    return _BINDING[expr.head] if isinstance(expr, Operation) else ATOM


def operand_bindings(operation: Operation) -> tuple[int, int]:
    """The binding that the left and the right operand need to go without brackets."""
    own = binding(operation)
    if operation.head == "^":
        return ATOM, _BINDING["neg"]
    return own + (operation.head in COMPARISONS), own + 1


def number_text(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def formula_text(expr: Expr, needed: int = 0) -> str:
    text = _bare(expr)
    return f"({text})" if binding(expr) < needed else text


def _bare(expr: Expr) -> str:
    match expr:
        case Number(value):
            return number_text(value)
        case Name(name):
            return name
        case Text(text):
            return f'"{text}"'
        case Call("series", (file, column, *rest)):
            words = (
                arg.text if isinstance(arg, Text) and arg.text in ("linear", "step") else _bare(arg) for arg in rest
            )
            return f"series({', '.join([_bare(file), _bare(column), *words])})"
        case Call(function, args):
            return f"{function}({', '.join(map(formula_text, args))})"
        case Quantity(unit, (Number(value),)):
            return f"({number_text(value)} {unit})"
        case Quantity(unit, (amount,)):
            return f"({formula_text(amount)}) {unit}"
        case Items(_, values):
            return f"[{', '.join(map(formula_text, values))}]"
        case Summed(ranges, (term,)):
            return f"sum({ranges}: {formula_text(term)})"
        case Labelled(name, (term,)):
            return f"({formula_text(term)} as {name})"
        case Operation(operator, (operand,)):
            return ("-" if operator == "neg" else "not ") + formula_text(operand, binding(expr))
        case Operation(operator, (left, right)):
            left_needs, right_needs = operand_bindings(expr)
            joint = operator if operator == "^" else f" {operator} "
            return formula_text(left, left_needs) + joint + formula_text(right, right_needs)
    raise AssertionError(expr)
