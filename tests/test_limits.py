"""What is too large, too deep or broken gets a refusal that says so; what is merely big works."""

import zipfile

import numpy as np
import pytest
from helpers import model
from openpyxl import Workbook

import endemia
from endemia import limits

STATE = "state X = 1; "


def chain(count, formula):
    return "let a0 = X; " + "; ".join(f"let a{at + 1} = {formula.format(a=f'a{at}')}" for at in range(count))


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        (STATE + "# " + "x" * limits.MODEL_BYTES, "E105", "characters"),
        (STATE + "param a = " + "(1 + " * 5000 + "1" + ")" * 5000, "E104", "deep"),
        (STATE + "param a = " + "-" * 5000 + "1", "E104", "deep"),
        (STATE + chain(3000, "2 * {a}"), "E105", "nesting"),
        (STATE + "param a = 9^9^9^9", "E206", "not a finite number"),
        (STATE + "param a = 0 / 0", "E206", "not a finite number"),
        (STATE + "param a = 1e999", "E206", "too large"),
        ("; ".join(f"state X{at} = 1" for at in range(2001)), "E105", "2,001 states"),
        (STATE + "; ".join(f"group g{at} = a" for at in range(201)), "E105", "201 groups"),
        (STATE + "„" * 100_000, "E103", "unknown statement"),
        ("model" + " " * 100_000 + "->", "E101", "before it is complete"),
        ("group g = 1 to 999999999; state X[g] = 1", "E220", "at most 500"),
        ("group g = 1 to 500; state X[g, g, g] = 1", "E105", "125,000,000 states"),
        ("group g = 1 to 400; state X[g] = 1; move between g : per capita 1", "E105", "160,000 flows"),
        ("group g = 1 to 500; state X[g] = 1; let y[g] = sum(i in g, j in g: X[i] * X[j])", "E105", "operations"),
        ("group g = 1 to 500; state X[g] = 1; " + "at 1: set X = 0; " * 5, "E105", "2,500 events"),
    ],
    ids=lambda value: value[:30],
)
def test_a_model_past_a_limit_is_refused(text, code, words):
    with pytest.raises(endemia.InputError) as caught:
        model(text)
    assert (caught.value.code, words in str(caught.value), len(str(caught.value)) < 1000) == (code, True, True)


@pytest.mark.parametrize(
    ("text", "times", "words"),
    [
        (STATE + "every 1e-9: set X = 1", [10], "1,000,000"),
        ("group g = 1 to 500; state X[g] = 1", np.linspace(0, 1, 200_000), "100,000,000 numbers"),
        ("group g = 1 to 50; state X[g] = 1; X -> : after erlang(100, 1)", [1], "5,000 states"),
    ],
    ids=["events", "outputs", "stages"],
)
def test_a_run_past_a_limit_is_refused(text, times, words):
    with pytest.raises(endemia.InputError, match=words):
        endemia.simulate(model(text), times)


def test_too_many_rows_are_refused(command):
    done = command("simulate", "sir", "--until", "1e9", "--step", "1e-3")
    assert (done.status, "5,000,000 rows" in done.err) == (2, True)


def test_equations_with_names_that_double_are_paired():
    (flow,) = model(STATE + "state Y = 0; " + chain(60, "{a} * {a}") + "; X' = -a60; Y' = a60").flows
    assert flow.arrow == "X -> Y"


def test_a_long_sum_and_names_that_double_are_no_trouble():
    terms = " + ".join(["X"] * 3000) + " - X" * 2999
    subject = model(STATE + chain(80, "{a} * {a}") + f"; X -> : a80 * 0 + {terms}; at 1: X -> : a80")
    assert endemia.simulate(subject, [2])["X"] == pytest.approx([np.exp(-2)])
    assert endemia.parse(endemia.to_text(subject)) == subject


def test_tables_past_a_limit_are_refused(tmp_path):
    book = Workbook()
    book.active["A1"], book.active["XFD1000000"] = "t", 1
    book.save(tmp_path / "stray.xlsx")
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(limits.WORKBOOK_BYTES + 1))
    (tmp_path / "long.csv").write_bytes(b"1" * (limits.TABLE_BYTES + 1))
    for name, words in (("stray.xlsx", "XFD1000000"), ("packed.xlsx", "unpacks"), ("long.csv", "50 MB")):
        with pytest.raises(endemia.InputError, match=words):
            endemia.fit(endemia.load("boarding-school"), tmp_path / name)


@pytest.mark.parametrize(
    ("rate", "code", "when"),
    [("X^2", "E402", "t = 1"), ("sqrt(2 - t)", "E403", "t = 2"), ("1 / if(t < 3, 1, 0)", "E403", "t = 3")],
)
def test_a_failed_run_names_the_flow_and_the_time(rate, code, when):
    with pytest.raises(endemia.ComputationError) as caught:
        endemia.simulate(model(f"{STATE} -> X : {rate} as births"), [5])
    assert (caught.value.code, "births (-> X)" in caught.value.message, when in caught.value.message) == (
        code,
        True,
        True,
    )


def test_numbers_beyond_a_double_give_no_traceback(command, tmp_path):
    (tmp_path / "m.epi").write_text("state S = 1, I = 0.1\nS -> I : 1e300 * S * I\nI -> : per capita 1e-300")
    outcome = command("analyse", "m.epi")
    assert (outcome.status, outcome.err[:2]) == (1, "E4")
