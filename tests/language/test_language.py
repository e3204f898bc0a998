import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import CLOSED_SIR, HERE, SIR, changes, model
from hypothesis import given
from hypothesis import strategies as st

import endemia
from endemia.io.model_files import built_in_names
from endemia.ir.expression import Call, Name, Number, Operation, formula_text
from endemia.model.formula_parser import read_formula


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("1 - 2 - 3", -4),
        ("12 / 3 / 2", 2),
        ("1 / 2 weeks", 1 / 14),
        ("2^2 weeks", 2**14),
        ("(1 + 1) years", 730.5),
        ("1 month + 12 hours", 365.25 / 12 + 0.5),
        ("if(1 < 2 and not 3 <= 2, 5, 6)", 5),
        ("if(3 < 2 < 4 or 1 != 1, 5, 6)", 6),
        ("min(3, 1, 2) + max(3, 7) + abs(-2)", 10),
        ("mod(-1, 5) + floor(2.7)", 6),
        ("exp(log(3)) * sqrt(4) + sin(pi / 2) + cos(0)", 8),
        ("2 × 3 − 1 · 4", 2),
        (".5e1", 5),
        ("5·10^2 + 0.5·2 + 1/5/2000", 501.0001),
        ("2000 - 10 - 10", 1980),
    ],
)
def test_formulas(formula, value):
    assert model(f"time days; param x = {formula}; state S = 1").values["x"] == pytest.approx(value, rel=1e-14)


def test_ordinary_names_are_the_users_own():
    subject = model(
        "param lambda = 0.3, β = 0.2, gamma = 0.1, E = 2, pi = 1, days = 4, exp = 1, not_ = 0;"
        "state S = 1, I = 0.1, state = 0, model = 0, N = 0;"
        "S -> I : lambda * β * E * pi * days * exp * exp(not_) * S * I; I -> state : per capita gamma;"
        "state -> model : per capita 1; model -> N : per capita 1"
    )
    assert endemia.r0(subject).value == pytest.approx(0.3 * 0.2 * 2 * 4 * 1.1 / 0.1)


def test_lines_come_in_any_order_and_continue_inside_brackets():
    subject = endemia.parse(
        "S -> I : (beta * S  # who can catch it\n   * I)\nstate S = 1 - I, I = 0.1\n\tparam beta = 2 * a  # a "
        "(rate\nparam a = 3\n"
    )
    assert subject.values == {"beta": 6, "a": 3, "S": 0.9, "I": 0.1}
    assert subject.flows[0].note == "who can catch it"


def test_dependent_values_follow_a_change_and_setting_one_replaces_its_formula():
    subject = model("time days; param R = 2, gamma = 0.1, beta = R * gamma, N = 100; state S = N - I, I = 1")
    assert subject.with_values(gamma="1 / (2 weeks)", I=5).values == pytest.approx(
        {"R": 2, "gamma": 1 / 14, "beta": 1 / 7, "N": 100, "S": 95, "I": 5}
    )
    assert subject.with_values(beta=1).with_values(R=9).values["beta"] == 1
    assert subject.values["beta"] == 0.2


@pytest.mark.parametrize(
    ("line", "code", "word", "hint"),
    [
        ("S -> I : beta * S * I / N * gama", "E201", "gama", "Did you mean 'gamma'?"),
        ("S -> I : lambda * S", "E201", "lambda", "param lambda"),
        ("S -> i : beta * S", "E201", "i", "Did you mean 'I'?"),
        ("S -> I : beta S I", "E101", "S", "'*'"),
        ("S -> I : beta * (S * I", "E102", "", "')'"),
        ("S -> I : beta *", "E101", "", "S -> I :"),
        ("S -> I : beta(S + I)", "E203", "beta", "beta * (...)"),
        ("S -> I : ln(S)", "E203", "ln", "log()"),
        ("S -> I : min(S)", "E203", "min", "2 or more"),
        ("S -> I : __import__(S)", "E203", "__import__", "functions are"),
        ("parm a = 1", "E103", "parm", "'param'"),
        ("a = 1", "E103", "a", "param, state or let"),
        ("param a = 0,5", "E101", "5", "decimal point"),
        ("param a = 1 / (5 days)", "E204", "days", "time days"),
        ("time fortnights", "E201", "fortnights", "weeks"),
        ("param beta = 1", "E202", "beta", "Rename"),
        ("param t = 1", "E202", "t", "another name"),
        ("param a = 2 * a", "E205", "a", "number"),
        ("param a = 9^9^9^9", "E206", "a", "overflow"),
        ("param a = I", "E209", "I", "'let'"),
        ("param a = 1 in [2, 0]", "E211", "a", "lower bound first"),
        ("-> S : per capita 1", "E212", "-> S : per capita 1", "total rate"),
        ("S, I -> R : 1", "E212", "S, I -> R : 1", "per capita"),
        ("I' = -I", "E213", "I", "either"),
        ("S' = 2 * (I as x)", "E208", "x", "whole term"),
        ("infected J", "E201", "J", "choices"),
        ("observe y ~ normel(I)", "E201", "normel", "'normal'"),
        ("start 2020-13-01", "E210", "start 2020-13-01", "year-month-day"),
    ],
)
def test_an_error_underlines_the_word_and_offers_the_mend(line, code, word, hint):
    with pytest.raises(endemia.InputError) as caught:
        model(f"{SIR}; {line}")
    error, span = caught.value, caught.value.span
    assert (error.code, span.line, span.text[span.column - 1 :][: span.width]) == (code, 5, word)
    assert hint in error.hint
    assert str(pickle.loads(pickle.dumps(error))).startswith(f"<text>:5:{span.column} {code} ")


def arrows(subject):
    return sorted((flow.arrow, formula_text(flow.total_rate)) for flow in subject.flows)


def test_equations_are_paired_into_flows():
    subject = model(
        "param b = 1, s = 1, p = 0.3, g = 1, f = 0.9, mu = 0.1, xi = 5; state S = 1, E = 0, I = 0.1, A = 0, R = "
        "0, W = 0;"
        "S' = mu * (1 - S) - b * I * S; dE/dt = (S * I * b as cases) - (s + mu) * E; I' = p * s * E - g * I;"
        "A' = (1 - p) * s * E; R' = f * g * I; W' = xi * I"
    )
    assert arrows(subject) == [
        ("-> S", "mu"),
        ("-> W", "xi * I"),
        ("E ->", "mu * E"),
        ("E -> A", "(1 - p) * s * E"),
        ("E -> I", "p * s * E"),
        ("I ->", "(1 - f) * g * I"),
        ("I -> R", "f * g * I"),
        ("S ->", "mu * S"),
        ("S -> E", "S * I * b"),
    ]
    assert subject.flow_names == ("cases",)


def test_a_tally_does_not_steal_the_infection_term():
    subject = model("state S = 1, C = 0, I = 0.1; C' = 2 * S * I; S' = -2 * S * I; I' = I * (2 * S - 1)")
    assert [arrow for arrow, _ in arrows(subject)] == ["-> C", "I ->", "S -> I"]


def formulas(leaves, operators):
    def larger(parts):
        return st.builds(lambda op, u, v: Operation(op, (u, v)), st.sampled_from(operators), parts, parts) | parts.map(
            lambda part: -part
        )

    return st.recursive(st.sampled_from(leaves), larger, max_leaves=9)


@given(
    st.lists(formulas([*map(Name, "xyzab"), Number(1), Number(2)], "++--**"), min_size=3, max_size=3),
    formulas([*map(Name, "xya")], "+-*"),
)
def test_paired_flows_add_up_to_the_equations(sides, shared):
    sides = [sides[0] - shared, sides[1] + Name("a") * shared, sides[2] + shared / (Name("b") + Name("z"))]
    lines = "; ".join(f"{name}' = {formula_text(side)}" for name, side in zip("xyz", sides, strict=True))
    declared = "param a = 0.3, b = 1.7; state x = 0.7, y = 1.3, z = 0.4"
    direct = model(
        f"{declared}; "
        + "; ".join(f"-> {name} : {formula_text(side)}" for name, side in zip("xyz", sides, strict=True))
    )
    paired = model(f"{declared}; {lines}").with_values(a=0.8, b=0.1)
    np.testing.assert_allclose(
        changes(paired, [2, 3, 5]), changes(direct.with_values(a=0.8, b=0.1), [2, 3, 5]), 1e-10, 1e-10
    )


@given(formulas([Name("x"), Number(2.5), Number(1e-7), Call("exp", (Name("y"),))], [*"+-*/^<", "and", "or"]))
def test_a_printed_formula_reads_back_the_same(formula):
    assert read_formula(formula_text(formula)) == formula


@pytest.mark.parametrize(
    "source",
    [*built_in_names(), *sorted((HERE / "models").glob("*.epi"))],
    ids=lambda source: getattr(source, "stem", source),
)
def test_a_model_survives_text_and_pickling(source):
    subject = endemia.load(source)
    assert endemia.parse(endemia.to_text(subject)) == subject
    assert pickle.loads(pickle.dumps(subject)).values == subject.values


def test_a_model_built_in_python_is_the_model_written_as_text():
    build = endemia.Builder()
    beta, gamma = build.param("beta", 0.5), build.param("gamma", 0.1)
    S, I, R = build.state("S", 999), build.state("I", 1), build.state("R", 0)
    N = build.let("N", S + I + R)
    build.flow(I, R, gamma, per_capita=True)
    build.flow(S, I, beta * S * I / N, name="cases")
    assert build.build() == model(CLOSED_SIR)


def test_the_builder_takes_equations_functions_and_dates():
    build = endemia.Builder("Decay", time="days", start=datetime.date(2020, 1, 1))
    x = build.state("x", 1)
    build.equation(x, -x * build.call("if", build.t < 1, 2, 0))
    assert endemia.simulate(build.build(), [5])["x"] == pytest.approx(np.exp(-2), rel=1e-10)
    with pytest.raises(TypeError, match="truth"):
        min(x, 1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_as_windows_saves_them(tmp_path, encoding):
    text = "model Rougeole à Orléans\n" + endemia.to_text(model(CLOSED_SIR))
    (tmp_path / "a.epi").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert endemia.load(tmp_path / "a.epi") == endemia.parse(text)


def test_events_stays_and_maps_can_be_built_in_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "b.csv").write_text("t,b\n0,1\n9,2\n")
    build = endemia.Builder(period=2)
    k, X, Y = build.param("k", 1), build.state("X", 5), build.state("Y", 0)
    build.flow(None, X, k * build.series("b.csv", "b", "step"))
    build.stay(X, Y, 3, shape=2, name="done")
    build.event("every", 2, first=1, move=(Y, None, Y / 2))
    build.event("when", Y > 3, set={"k": 0})
    build.history(X, 1)
    text = (
        'period 2; param k = 1; state X = 5, Y = 0; -> X : k * series("b.csv", "b", step); history X = 1;'
        "X -> Y : after erlang(2, 3) as done; every 2 from 1: Y -> : Y / 2; when Y > 3: set k = 0"
    )
    assert build.build() == model(text) == endemia.parse(endemia.to_text(model(text)))
    steps = endemia.Builder()
    steps.next(x := steps.state("x", 1), x / 2)
    assert steps.build() == model("state x = 1; next x = x / 2")


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ("S' = a; X' = -k * S", [-6, -6]),
        ("S' = -a; X' = 0.5 * k * S", [6, 3]),
        ("S' = -(a + X); X' = k * S", [1, 6]),
        ("S' = a; X' = -a", [-6, 6]),
    ],
)
def test_a_name_that_hides_a_minus_sign_keeps_it(equations, expected):
    subject = model(f"param k = 2; state S = 3, X = 5; let a = -k * S; {equations}")
    assert changes(subject, [3, 5]).tolist() == expected


def test_infection_is_found_through_a_name_for_a_loss():
    text = "param b = 2; state S = 0.9, I = 0.1, R = 0; let dS = -b * S * I; S' = dS; I' = -dS - I; R' = I"
    assert endemia.r0(model(text)).value == pytest.approx(2)


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("param a = 2·5", "decimal or a product"),
        ("param a = 1.5×10−3", "power of ten"),
        ("param a = min(1,000, 5)", "one number or two"),
        ("param lockdown = 2020-03-23", "looks like a date"),
        ("X -> : if(t > 2020-03-23, 1, 0)", "looks like a date"),
        ("at 2020/03/23: set X = 2", "looks like a date"),
        ("every 7 from 23-03-2020: set X = 2", "looks like a date"),
        ("start 22/01/1978", "looks like a date"),
        ("start 1950-01", "is not a date"),
    ],
)
def test_what_only_looks_like_arithmetic_is_refused(line, fault):
    with pytest.raises(endemia.InputError, match=fault):
        model(f"time days; state X = 1; {line}")


def test_a_start_from_pandas_or_with_slashes():
    subject = model("time days; start 2020-01-01; state X = 1; at 2020-03-05: set X = 2")
    assert subject.with_start(pd.Timestamp("2020-03-01")) == subject.with_start("2020-03-01")
    for start in ("01/03/2020", pd.Timestamp("2020-03-01 12:00"), pd.NaT):
        with pytest.raises(endemia.InputError, match="E210"):
            subject.with_start(start)
