"""The equations that are printed are the ones that are solved: the solver's answers are put into them."""

import operator
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from helpers import FAULTS, HERE, model, program
from matplotlib.backends.backend_agg import FigureCanvasAgg

import endemia
from endemia.ir.expression import Call, Name, Number, Operation, Quantity, Text
from endemia.model.continuum import constant_value, mortality_of
from endemia.report.equations import Equations
from endemia.report.notebook import flow_picture
from endemia.report.typesetting import APPLIED, DENSITY, DERIVATIVE, INTEGRAL, LIMIT, PARTIAL

OPERATIONS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "neg": operator.neg,
    "<": operator.lt,
    "<=": operator.le,
    "and": np.logical_and,
    "if": np.where,
    "exp": np.exp,
    "abs": np.abs,
}
IN_AGE = {
    "age-sir-type1": {},
    "age-sir-type2": {},
    "age-contact": {"p": 0.3},
    "rubella-age-shift": {"p": 0.4},
    "stable-population": {},
    "bernoulli-smallpox": {"p": 0.3, "e": 0.1},
    HERE / "released" / "models" / "childhood.epi": {"p": 0.5},
}
MIXING = """age 0 to 60; param a = 9; state S = 1, I = 0.01, R = 0; let N = S + I + R
let k = exp(-abs(age - own_age) / 20); let force = a * integral(k * I) / integral(N); at age 0: -> S : 10
at age 5: S -> R : per capita 0.2; at age 5: S -> R : 0.3 * S * S / N; at age 5: R -> : 0.1 * R
S -> I : force * S; I -> R : per capita 1"""
CLOCKED = """clock tau since entering I up to 60; state S = 990, I = 10, R = 0; let shed = tau * exp(-tau / 3)
S -> I : 0.3 * S * weighted(I, shed) / 1000; I -> R : per capita tau / 20; I -> S : 0.1 * I; R -> S : 0.05 * R"""


class Calculator:
    """Works out printed formulas by differences and quadrature. `curves` gives each unknown along one variable."""

    step = 1e-5

    def __init__(self, subject, variable, curves, end, rates=None):
        self.subject, self.variable, self.curves, self.end, self.rates = subject, variable, curves, end, rates or {}
        self.system = Equations(replace(subject, stratification=None))
        self.definitions = {_name(left): (left, right) for left, right in self.system.definitions()}

    def value(self, formula, at):
        match formula:
            case Number() | Quantity():
                return constant_value(self.subject, formula)
            case Name("∞"):
                return self.end
            case Name(name) if name in at or name in self.subject.parameter_names:
                return at[name] if name in at else self.subject.values[name]
            case Name() | Call("~") if (name := _name(formula)) in self.curves:
                return self.curves[name](at[self.variable])
            case Name(name):
                return self.value(self.definitions[name][1], at)
            case Call(head, (function, *args)) if head == APPLIED:
                return self.applied(function, [self.value(arg, at) for arg in args], at)
            case Call(head, (place, Text(side))) if head == LIMIT:
                return self.value(place, at) + float(f"{side}1e-10")
            case Call(head, (function, Name("t"))) if head in (PARTIAL, DERIVATIVE):
                return self.rates.get(_name(function), np.zeros_like)(at[self.variable])
            case Call(head, (function, Name(name), *again)) if head == PARTIAL:
                inner, step = Call(PARTIAL, (function, *again)) if again else function, self.step
                return (
                    self.value(inner, at | {name: at[name] + step}) - self.value(inner, at | {name: at[name] - step})
                ) / (2 * step)
            case Call(head, (integrand, Name(name), *ends)) if head == INTEGRAL:
                edges = np.linspace(*(self.value(end, at) for end in ends), 6001)
                edges = np.union1d(edges, np.linspace(edges[0], edges[1], 50))  # the newborn change fast
                nodes, weights = np.polynomial.legendre.leggauss(4)
                places = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
                return np.sum(self.value(integrand, at | {name: places}) * weights * np.diff(edges)[:, None] / 2)
            case Operation(head, args) | Call(head, args):
                return OPERATIONS[head](*(self.value(arg, at) for arg in args))

    def applied(self, function, args, at):
        if function == Name("mu"):
            return mortality_of(self.subject).hazard(np.asarray(args[0]))
        left = self.definitions.get(_name(function), [None])[0]
        names = [arg.name for arg in left.args[1:]] if isinstance(left, Call) else [self.variable]
        return self.value(function, at | dict(zip(names, args, strict=False)))

    def check(self, equations, places, tolerance):
        for sides in equations:
            if isinstance(sides[0], Call) and _name(sides[0]).startswith("m["):  # it names an amount that moves
                self.curves[_name(sides[0])] = lambda _, amount=sides[1]: self.value(amount, {"t": 0})
            for place in places:
                first, *others = (float(self.value(side, {self.variable: np.float64(place), "t": 0})) for side in sides)
                assert others == pytest.approx([first] * len(others), **tolerance), sides


def _name(formula):
    if isinstance(formula, Name):
        return formula.name
    return "~" * (formula.head == DENSITY) + _name(formula.args[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", [*IN_AGE, "mixing"], ids=lambda name: getattr(name, "stem", name))
def test_the_steady_profile_obeys_the_printed_equations(name):
    subject = endemia.load(name).with_values(**IN_AGE[name]) if name in IN_AGE else model(MIXING)
    profile = endemia.equilibria(subject)[-1].profile
    curves = {
        state: lambda a, state=state: profile.at(state, np.ravel(a)).reshape(np.shape(a))
        for state in subject.state_names
    }
    end = profile.mesh.edges[-1]
    calculator = Calculator(subject, "a" if name in IN_AGE else "age", curves, min(end, 3000))
    births = sum(curve(0.0) for curve in curves.values())
    tolerance = {"rel": 2e-5, "abs": 1e-7 * births}
    calculator.check(calculator.system.balances(), (0.6, 3.3, 12.1, 41.7), tolerance)
    calculator.check(calculator.system.boundary_conditions(), [0], tolerance)


@pytest.mark.slow
def test_a_travelling_wave_obeys_the_printed_equations():
    subject = endemia.load("reaction-diffusion").with_values(D=9)
    run = endemia.simulate(subject, [29.99, 30, 30.01], rtol=1e-4)
    before, now, after = map(run.profile, run.times)
    curves = {name: lambda x, name=name: now.at(name, x) for name in "SI"}
    rates = {name: lambda x, name=name: (after.at(name, x) - before.at(name, x)) / 0.02 for name in "SI"}
    calculator = Calculator(subject, "x", curves, 400, rates)
    calculator.step = now.mesh.widths[0]
    calculator.check(calculator.system.balances(), now.places[np.searchsorted(now.places, [40, 60, 75])], {"rel": 5e-3})


@pytest.mark.slow
def test_the_steady_state_with_a_clock_obeys_the_printed_equations():
    subject = model(CLOCKED)
    point = endemia.equilibria(subject)[-1]
    entering = point.state["I"] / np.trapezoid(np.exp(-0.1 * (tau := np.linspace(0, 60, 60001)) - tau**2 / 40), tau)
    curves = {name: lambda tau, name=name: point.state[name] for name in "SIR"}
    curves["~I"] = lambda tau: entering * np.exp(-0.1 * tau - tau**2 / 40)
    calculator = Calculator(subject, "tau", curves, 60)
    equations = [*calculator.system.balances(), *calculator.system.boundary_conditions()]
    calculator.check([*equations, calculator.system.definitions()[0]], (0.5, 7), {"rel": 1e-4, "abs": 1e-4 * entering})


def printed(subject):
    system = Equations(subject)
    return [line.latex.replace(" ", "").replace(r"\,", "") for line in system.lines() + system.boundary_lines()]


def test_births_and_moves_at_an_age_are_boundary_conditions():
    assert printed(endemia.load("bernoulli-smallpox"))[-2:] == ["X(0,t)=1-p", "Z(0,t)=p-ep"]
    lines = printed(model(MIXING))
    assert r"S(0,t)=10" in lines
    assert r"k(\mathrm{age},\mathrm{age}')" in "".join(lines)


def test_nobody_crosses_the_ends_of_a_line():
    assert printed(endemia.load("reaction-diffusion"))[1:] == [
        r"\frac{\partialI}{\partialt}=D\frac{{\partial}^{2}I}{\partial{x}^{2}}+\betaSI-\gammaI",
        *(rf"\frac{{\partial{name}}}{{\partialx}}(0,t)=\frac{{\partial{name}}}{{\partialx}}(400,t)=0" for name in "SI"),
    ]


def test_a_clock_goes_on_between_strata():
    lines = printed(
        model("""group g = a, b; clock tau since entering I up to 9; state S = 9, I[g] = 1
        S -> I[a] : S * weighted(I[b], tau); I[a] -> I[b] : 2 * I[a]; I[b] -> S : per capita tau""")
    )
    a, b = (rf"\tilde{{I_{{\mathrm{{{label}}}}}}}" for label in "ab")
    assert lines[2] == rf"\frac{{\partial{b}}}{{\partialt}}+\frac{{\partial{b}}}{{\partial\tau}}=2{a}-\tau{b}"
    assert lines[-1] == f"{b}(0,t)=0"


@pytest.mark.slow
def test_partial_differential_equations_compile(tmp_path):
    rubella = endemia.load(HERE / "released" / "models" / "rubella.epi")
    subjects = [rubella, model(MIXING), model(CLOCKED), *map(endemia.load, ("reaction-diffusion", "age-sir-type2"))]
    text = endemia.to_latex(endemia.load("age-contact"), document=True)
    text = text.replace(r"\end{document}", "\n".join([*map(endemia.to_latex, subjects), r"\end{document}"]))
    (tmp_path / "a.tex").write_text(text, "utf-8")
    words = [program("pdflatex"), "-halt-on-error", "a.tex"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout


def test_the_labels_of_a_flow_diagram_do_not_overlap():
    drawing = flow_picture(endemia.load(FAULTS / "wnv_bowman.epi")).drawing
    renderer = FigureCanvasAgg(drawing).get_renderer()
    boxes = [text.get_window_extent(renderer) for text in drawing.axes[0].texts if text.get_text()]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
