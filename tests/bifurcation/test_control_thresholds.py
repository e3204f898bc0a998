import math

import numpy as np
import pytest
from helpers import fixture_model, model

import endemia
from endemia.ir.computer_algebra import value_of


@pytest.mark.parametrize(
    ("name", "varied", "span", "safe", "exact"),
    [
        (
            "measles",
            "p",
            None,
            "above",
            lambda v: 1 - (v["gamma"] + v["mu"]) * (v["sigma"] + v["mu"]) / v["beta"] / v["sigma"],
        ),
        (
            "treatment",
            "f",
            (0, 1),
            "above",
            lambda v: (v["beta"] / v["r"] - 1) / (v["beta"] / v["r"] - v["beta"] / v["rT"]),
        ),
        ("ross-macdonald", "a", (0, 1), "below", lambda v: math.sqrt(v["r"] * v["g"] / (v["m"] * v["b"] * v["c"]))),
        ("sirs-delay", "N", (0.1, 3), "below", lambda v: v["alpha"] / v["beta"]),
        ("sir", "gamma", (0.01, 100), "above", lambda v: v["beta"]),
    ],
)
def test_thresholds_and_their_formulas(name, varied, span, safe, exact):
    subject = endemia.load(name)
    found = endemia.threshold(subject, {varied: span})
    assert (found.value, found.elimination, found.safe) == (
        pytest.approx(exact(subject.values), rel=1e-10),
        found.value,
        safe,
    )
    others = {key: value * (1 + 0.01 * at) for at, (key, value) in enumerate(subject.values.items())}
    assert value_of(found.formula, others) == pytest.approx(exact(others))


def test_what_follows_the_varied_value_follows_it_in_the_formula_too():
    subject = model(
        "param c = 10, q = 0.05, b = c * q, g = 0.1; state S = 99, I = 1; S -> I : b * S * I / (S + I); I -> S : g * I"
    )
    found = endemia.threshold(subject, {"c": (0, 10)})
    assert (found.value, found.formula_text) == (pytest.approx(2), "g / q")


def test_the_length_of_a_stay_has_a_formula():
    subject = model(
        "param b = 3, mu = 0.5, tau = 1; state S = 0.9, E = 0, I = 0.1; -> S : mu; S -> E : b * S * I; E -> I : "
        "after tau;"
        "S, E, I -> : per capita mu"
    )
    found = endemia.threshold(subject, {"tau": (0, 10)})
    assert (found.value, found.formula_text) == (pytest.approx(2 * math.log(6)), "log(b / mu) / mu")


def test_elimination_lies_beyond_the_threshold_of_a_backward_bifurcation():
    subject = endemia.load("backward-bifurcation").with_values(beta=4.5)
    found = endemia.threshold(subject, {"c": (0.5, 3)})
    assert found.value < found.elimination
    counts = [
        len(endemia.equilibria(subject.with_values(c=found.elimination * (1 + side))).endemic) for side in (-1e-8, 1e-8)
    ]
    assert counts == [2, 0]
    short = endemia.threshold(subject, {"c": (0.5, 1.2)})
    assert (short.value, short.elimination) == (pytest.approx(found.value), None)
    assert "nothing in the range eliminates" in short.conclusion


def test_worms_have_an_elimination_value_and_a_breakpoint_but_no_crossing():
    found = endemia.threshold(endemia.load("macroparasite"), {"R": (0, 5)})
    assert (found.value, found.elimination, found.breakpoint["M"]) == (
        None,
        pytest.approx(1.62230503388),
        pytest.approx(0.352727835),
    )


def test_nothing_in_the_range_is_enough(command):
    found = command("threshold", "treatment", "--vary", "f=0:1", "--set", "rT=0.2", "--json").json
    assert (found["value"], found["elimination"], found["r0_at_ends"]) == (None, None, pytest.approx([3, 1.5]))
    assert found["conclusion"].startswith("No value of f from 0 to 1 is enough")
    imported = endemia.threshold(fixture_model("imports"), {fixture_model("imports").parameter_names[0]: (0.01, 0.02)})
    assert "endemic state all through" in imported.conclusion


def test_a_window_of_safety_has_two_crossings():
    subject = model("param a = 2.9; state S = 0.9, I = 0.1; S -> I : (0.75 + (a - 2)^2) * S * I; I -> S : I")
    found = endemia.threshold(subject, {"a": (0, 3)})
    assert (found.crossings, found.value, found.elimination, found.safe) == (
        pytest.approx((1.5, 2.5)),
        pytest.approx(2.5),
        pytest.approx(2.5),
        "below",
    )


def test_the_threshold_of_a_fixed_number_of_doses():
    subject = model(
        "param doses = 0; state S = 990, I = 10, R = 0; -> S : 10; S, I, R -> : per capita 0.01; S -> I : S * I / 200;"
        "I -> R : per capita 0.99; S -> R : if(S > 0, doses, 0)"
    )
    assert endemia.threshold(subject, {"doses": (0, 50)}).value == pytest.approx(8, rel=1e-8)


@pytest.mark.slow
def test_a_threshold_curve_for_a_constant_model():
    curve = endemia.threshold(endemia.load("backward-bifurcation"), {"beta": (0.5, 9), "phi": (0.1, 1)}).curve
    np.testing.assert_allclose(curve.value, 1.01 * (0.03 + curve.at) / (0.03 + 0.2 * curve.at), rtol=1e-9)
    assert (curve.elimination < curve.value).all()


@pytest.mark.parametrize("season", ["", " * (1 + cos(t) / 2)"])
def test_protecting_the_share_that_a_type_number_gives_brings_r0_to_1(season):
    text = (
        f"param x = 0; state SA = 0.9, IA = 0.1, SH = 1, IH = 0; SA -> IA : (1 - x) * SA * (1.5 * IA + IH){season};"
        "SH -> IH : SH * (IA + 0.5 * IH); IA -> SA : IA; IH -> SH : IH"
    )
    animals, people = endemia.r0(model(text)).type_numbers
    assert endemia.r0(model(text).with_values(x=animals.coverage)).value == pytest.approx(1, rel=1e-9)
    assert (animals.host, people.value, people.coverage) == (("IA",), math.inf, None)


def test_superinfection_counts_towards_invasion():
    subject = model(
        "state S = 0.8, A = 0.1, B = 0.1; S -> A : 4 * S * A; S -> B : 2 * S * B; A -> B : A * B; A, B -> S : "
        "per capita 1"
    )
    found = {name: value for point in endemia.equilibria(subject) for name, value in point.invasion_numbers.items()}
    assert found == pytest.approx({"B": 2 * 0.25 + 0.75, "A": 4 * 0.5 / 1.5})


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("backward-bifurcation", "bistable"),
        ("macroparasite", "bistable"),
        ("siqr", "oscillating"),
        ("sirs-delay", "oscillating"),
        ("measles", None),
    ],
)
def test_analyse_warns_of_bistability_and_oscillation(name, words):
    warnings = endemia.analyse(endemia.load(name)).warnings
    assert any(words in warning for warning in warnings) if words else not warnings


@pytest.mark.slow
def test_analyse_gives_bounded_thresholds_and_its_report_a_diagram(command, tmp_path):
    (found,) = command("analyse", "measles", "--json", "--report", "r.html").json["thresholds"]
    assert (found["parameter"], found["value"]) == ("p", pytest.approx(0.93355714))
    assert "forward transcritical at beta = 73.08" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.slow
def test_what_is_unasked_gives_way_when_it_takes_too_long(monkeypatch, tmp_path, capsys):
    for module in ("diagram", "thresholds"):
        monkeypatch.setattr(f"endemia.bifurcation.{module}.UNASKED", -1)
    analysis = endemia.analyse(endemia.load("measles"))
    assert "threshold of p is undecided, because it takes more work" in analysis.summary()
    analysis.report(tmp_path / "r.html")
    assert "The diagram is undecided, because it takes more work" in (tmp_path / "r.html").read_text("utf-8")
    monkeypatch.setattr("endemia.progress._PATIENCE", -1)
    endemia.bifurcate(endemia.load("sis"), {"beta": (0, 1)})
    assert capsys.readouterr().err.startswith("Branch 1, at beta")
