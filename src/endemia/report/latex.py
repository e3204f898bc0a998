"""Models and results as LaTeX, which needs only the package amsmath."""

import math
import re
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

import numpy as np

from endemia.analysis.reproduction_number import ReproductionNumber
from endemia.errors import InputError
from endemia.extras import pd
from endemia.model.definition import Model
from endemia.prose import listed, number
from endemia.report.analysis import Analysis
from endemia.report.dynamics import assurance
from endemia.report.equations import derivation, equilibrium_formulas, excerpt
from endemia.report.findings import is_of_an_operator
from endemia.report.typesetting import Typeset, latex_text, numeral, symbol
from endemia.results import Result
from endemia.systems.equilibrium import Equilibria
from endemia.systems.trajectory import output_names

_MOST_COLUMNS = 8
_DOCUMENT = (
    "\\documentclass{article}\n\\usepackage{amsmath}\n\\usepackage[margin=2cm]{geometry}\n\\allowdisplaybreaks\n"
    "\\setlength{\\parindent}{0pt}\n\\setlength{\\parskip}{1ex}\n\\begin{document}\n\n%s\n\\end{document}\n"
)


def to_latex(subject: Model | Result, *, rows: int = 40, document: bool = False) -> str:
    """A model or a result as LaTeX.

    Args:
        subject: A model gives its equations (ODEs, a map, or PDEs with their boundary conditions) and tables of its
            values. R0 gives its formula with F and V, and an `Analysis` its model, any fit, R0 and the equilibria. Any
            other result gives its table. A result's warnings come last.
        rows: The most equations in a list, and the most rows in a table. The text says what is left out.
        document: Whether to add a preamble, so that it compiles by itself.

    Returns:
        str: LaTeX that needs only the package amsmath. The model's titles, comments and labels are escaped.

    Example:
        >>> text = endemia.to_latex(endemia.load("sir"), document=True)
        >>> text.splitlines()[0]
        '\\\\documentclass{article}'
    """
    if not isinstance(rows, Integral) or rows < 1:
        raise InputError("E011", f"rows = {rows} is out of range", "Give a whole number of at least 1.")
    if isinstance(subject, Model):
        blocks = _model(subject, rows)
    elif isinstance(subject, Result):
        blocks = _result(subject, rows) + [latex_text(f"Warning: {warning}") for warning in subject.warnings]
    else:
        message = f"a {type(subject).__name__} cannot be written as LaTeX"
        raise InputError("E022", message, "Give a model, such as endemia.load('sir'), or a result.")
    body = "\n\n".join(filter(None, blocks)) + "\n"
    return _DOCUMENT % body if document else body


def _model(model: Model, rows: int) -> list[str]:
    shown = excerpt(model, rows)
    tables = []
    for heading, values in shown.values.items():
        cells = [[f"${value.symbol.latex}$", f"${value.value.latex}$", latex_text(value.note)] for value in values]
        tables.append(_tabular([heading, "Value", "Meaning"], cells, r"llp{0.5\linewidth}"))
    return [
        _heading(model.title),
        latex_text(model.description),
        _aligned(shown.equations),
        *(rf"\[ {sojourn.latex} \]" for sojourn in shown.sojourn_flows),
        *(rf"\texttt{{{latex_text(event)}}}" for event in shown.events),
        *tables,
        latex_text(" ".join(shown.remarks)),
    ]


def _result(result: Result, rows: int) -> list[str]:
    if isinstance(result, Analysis):
        parts = {"Fit": result.fit, "Reproduction number": result.r0, "Equilibria": result.equilibria}
        blocks = _model(result.model, rows)
        for name, part in parts.items():
            blocks += [] if part is None else [_heading(name), *_result(part, rows)]
        return blocks
    if isinstance(result, ReproductionNumber):
        return _reproduction_number(result, rows)
    model = getattr(result, "model", None)
    names = {*model.parameter_names, *output_names(model), "t"} if isinstance(model, Model) else set()
    if not isinstance(result, Equilibria):
        return _table(result.to_pandas(), names, rows)
    blocks = [latex_text(f"This list is {assurance(result)}.")]
    if len(result):
        blocks += _table(result.to_pandas().rename(index=lambda at: at + 1).T, names, rows)
    for at, point in enumerate(result, 1):
        if point.kind == "endemic" and len(point.state) <= rows and (lines := equilibrium_formulas(point)):
            blocks += [f"At equilibrium {at},\n{_aligned(lines)}"]
    return blocks


def _reproduction_number(r0: ReproductionNumber, rows: int) -> list[str]:
    if r0.status != "finite":
        return [f"$R_0$ is {r0.status}: {latex_text(r0.reason)}."]
    steps = derivation(r0)
    blocks = [_aligned(steps["result"])]
    if steps["state"] and len(steps["state"]) <= rows:
        phase = "at phase 0 of the disease-free cycle" if r0.cycle_length else "at the disease-free state"
        phase += ", in all," * is_of_an_operator(r0)
        blocks += [f"The states that are not empty {phase} are\n{_aligned(steps['state'])}"]
    if steps["matrices"]:
        order = listed(f"${symbol(name).latex}$" for name in r0.infected)
        blocks += [f"With the infected states in the order {order},\n{_aligned(steps['matrices'])}"]
    return blocks + [latex_text(assumption) for assumption in r0.assumptions]


def _heading(text: str) -> str:
    return text and rf"\subsection*{{{latex_text(text)}}}"


def _aligned(lines: Sequence[Typeset]) -> str:
    body = " \\\\\n".join("  " + re.sub(" ([=:]) ", r" &\1 ", line.latex, count=1) for line in lines)
    return body and f"\\begin{{align*}}\n{body}\n\\end{{align*}}"


def _tabular(header: Sequence[str], rows: Iterable[Sequence[str]], columns: str) -> str:
    first, *others = ("  " + " & ".join(cells) + r" \\" for cells in (header, *rows))
    opening = rf"{{\renewcommand{{\arraystretch}}{{1.3}}\begin{{tabular}}{{{columns}}}"
    return "\n".join([opening, r"  \hline", first, r"  \hline", *others, r"  \hline", r"\end{tabular}}"])


def _table(frame: "pd.DataFrame", names: set[str], rows: int) -> list[str]:
    """`names` are the model's, and are set as mathematics."""
    if frame.empty:
        return ["The table is empty."]
    if frame.shape[1] > max(_MOST_COLUMNS, len(frame)) and len(frame) <= _MOST_COLUMNS:
        frame = frame.astype(object).T
    part = frame.iloc[:rows, :_MOST_COLUMNS]
    has_labels = not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None
    labels = [label if isinstance(label, tuple) else (label,) for label in part.index]
    # Times and grid values keep more digits than results, or 1950.25 and 1950.5 would both read 1950.
    lines = [
        [_cell(label, names, 10) for label in row_labels] * has_labels + [_cell(value, names, 6) for value in values]
        for row_labels, values in zip(labels, part.itertuples(index=False, name=None), strict=True)
    ]
    corner = [_cell(name or "", names, 10) for name in frame.index.names] * has_labels
    header = corner + [_cell(name, names, 10) for name in part.columns]
    counts = zip(("rows", "columns"), part.shape, frame.shape, strict=True)
    cut = [f"{shown:,} of {count:,} {kind}" for kind, shown, count in counts if shown < count]
    table = _tabular(header, lines, "l" * len(corner) + "r" * part.shape[1])
    return [table, f"Only the first {listed(cut)} are shown." * bool(cut)]


def _cell(value: object, names: set[str], digits: int) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or value is pd.NA or value is pd.NaT or (isinstance(value, Real) and math.isnan(value)):
        return "--"
    if isinstance(value, Real):
        if math.isinf(value):
            return r"$\infty$" if float(value) > 0 else r"$-\infty$"
        return f"${numeral(number(float(value), digits)).latex}$"
    if isinstance(value, tuple | list):
        return ", ".join(_cell(item, names, digits) for item in value)
    return f"${symbol(value).latex}$" if isinstance(value, str) and value in names else latex_text(str(value))
