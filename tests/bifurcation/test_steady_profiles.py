"""Bifurcation diagrams in continuous age, with clocks and in space, against ODE twins and closed forms."""

import math
import pickle

import numpy as np
import pytest
from helpers import model
from scipy.optimize import brentq

import endemia
from endemia import InputError
from endemia.diagnostics import Code

AGES = "time years; age 0 to inf; mortality type2(50); at age 0: -> S : 1; "
CLOCKED = "param b = 2; state S = 0.9, I = 0.1; clock tau since entering I up to 5; S -> I : b * S * I; I -> S : I"
PATCHY = "space x 0 to 10; diffusion I : 0.1; param p = 0 in [0, 1]; state S = 1, I = 0.01; I -> S : I; "


def codes(result):
    return {warning.code for warning in result.warnings}


def described(diagram):
    return [(point.kind, point.direction) for point in diagram.points], [point.value for point in diagram.points]


@pytest.mark.slow
def test_a_backward_bifurcation_with_constant_rates_is_that_of_the_ode():
    flows = "S -> I : f * S; V -> I : f * V / 5; I -> S : I; S -> V : S / 2; V -> S : V / 100; param b = 3; "
    aged = model(AGES + flows + "state S = 1, V = 0, I = 0; let f = b * integral(I) / 50")
    twin = model(flows + "state S = 49, V = 0, I = 1; -> S : 1; S, V, I -> : per capita 0.02; let f = b * I / 50")
    found, expected = (endemia.bifurcate(one, {"b": (2, 6)}) for one in (aged, twin))
    assert described(found) == (described(expected)[0], pytest.approx(described(expected)[1], rel=1e-8))
    assert described(found)[0] == [("fold", None), ("transcritical", "backward")] and not found.warnings
    assert found.points[0].state == pytest.approx(expected.points[0].state, rel=1e-4)
    endemic, fold = found.branches[1], found.points[0].state["I"]
    force = endemic.values * endemic.states["I"] / 50
    susceptible = (1 + endemic.states["I"]) / (force + 0.52 - 0.005 / (force / 5 + 0.03))
    np.testing.assert_allclose(endemic.states["S"], susceptible, rtol=1e-6)
    np.testing.assert_allclose(force * susceptible * (1 + 0.1 / (force / 5 + 0.03)), 1.02 * endemic.states["I"], 1e-6)
    assert all(
        stable in (None, level > fold) for level, stable in zip(endemic.states["I"], endemic.stable, strict=True)
    )
    assert endemic.stable.count(None) == 2


@pytest.mark.slow
def test_a_hopf_point_with_constant_rates_is_that_of_the_ode():
    flows = "param x = 10; I -> Q : 150 * I; Q -> R : x * Q; state S = 49, I = 1, Q = 0, R = 0; "
    aged = model(AGES + flows + "S -> I : 600 * S * integral(I) / integral(S + I + R)")
    twin = model(flows + "-> S : 1; S, I, Q, R -> : per capita 0.02; S -> I : 600 * S * I / (S + I + R)")
    found, expected = (endemia.bifurcate(one, {"x": (24, 32)}, cycles=False) for one in (aged, twin))
    (point,), (exact,), endemic = found.points, expected.points, found.branches[1]
    assert (point.kind, point.value, point.period) == ("hopf", pytest.approx(exact.value), pytest.approx(exact.period))
    assert all(stable in (None, x > point.value) for x, stable in zip(endemic.values, endemic.stable, strict=True))
    assert codes(found) == {Code.BRANCHES_LEFT_OUT} and "limit cycles" in found.warnings[0] and not found.cycles


@pytest.mark.slow
def test_type_one_survival_over_a_wide_range_of_lifespans():
    """The mesh moves with the parameter."""

    def offspring(force, span, beta=10, r=2):
        return beta / span * (-math.expm1(-force * span) / force + math.expm1(-r * span) / r) / (r - force)

    diagram = endemia.bifurcate(endemia.load("age-sir-type1"), {"L": (0.2, 20)})
    threshold = brentq(lambda span: 5 * (1 + math.expm1(-2 * span) / (2 * span)) - 1, 0.1, 1, xtol=1e-14)
    assert described(diagram) == ([("transcritical", "forward")], [pytest.approx(threshold, rel=1e-9)])
    free, endemic = diagram.branches
    np.testing.assert_allclose(free.states["X"], 1000 * free.values, rtol=1e-10)
    assert (endemic.ends, diagram.warnings) == (("joins", "edge"), ())
    for span, infectious in zip(endemic.values[1:], endemic.states["Y"][1:], strict=True):
        assert offspring(10 * infectious / (1000 * span), span) == pytest.approx(1, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("at age 0: -> S : 1; at age a: S -> R : 0.95 * S", (2, 30)),
        ("at age 0: -> S : integral(0.07 * (S + I + R), 15, 45); I -> : a * I", (1, 60)),
    ],
    ids=["the age at vaccination", "a growing population"],
)
def test_a_branch_holds_the_equilibria_and_starts_at_the_threshold(text, ends):
    subject = model(
        "age 0 to 60; param a = 2; state S = 1, I = 0, R = 0; I -> R : 12 * I; "
        f"S -> I : 60 * S * integral(I) / integral(S + I + R); {text}"
    )
    diagram = endemia.bifurcate(subject, {"a": ends})
    (point,), endemic = diagram.points, diagram.branches[1]
    assert endemia.r0(subject.with_values(a=point.value)).value == pytest.approx(1, rel=1e-8)
    at = len(endemic.values) // 2
    (there,) = endemia.equilibria(subject.with_values(a=endemic.values[at])).endemic
    assert {name: column[at] for name, column in endemic.states.items()} == pytest.approx(there.state, rel=1e-6)
    assert endemic.stable[at] is there.stable is True
    assert (Code.IN_PROPORTIONS in codes(diagram)) == bool(there.growth_rate)


@pytest.mark.slow
def test_a_given_force_of_infection():
    (branch,) = endemia.bifurcate(endemia.load("bernoulli-smallpox"), "p").branches
    rate = 1 / 8 + 1 / endemia.load("bernoulli-smallpox").values["L0"]
    assert (branch.kind, branch.ends) == ("endemic", ("edge", "edge"))
    np.testing.assert_allclose(branch.states["X"], (1 - branch.values) / rate, atol=1e-8)


@pytest.mark.slow
def test_a_clock_through_the_command(command, tmp_path):
    (tmp_path / "clocked.epi").write_text(CLOCKED.replace("; ", "\n"))
    found = command("bifurcate", "clocked.epi", "--vary", "b=0.5:3", "--json", "--plot", "d.png", "--against-r0").json
    assert [(point["value"], point["invader"]) for point in found["points"]] == [(pytest.approx(1), ["I"])]
    endemic = found["branches"][1]
    np.testing.assert_allclose(endemic["states"]["I"], 1 - 1 / np.array(endemic["values"]), atol=1e-6)
    assert (tmp_path / "d.png").exists()


@pytest.mark.slow
def test_a_report_has_a_diagram_that_pickles():
    diagram = pickle.loads(pickle.dumps(endemia.analyse(model(CLOCKED), until=5).diagram))
    assert "forward transcritical at b = 1 " in repr(diagram)


@pytest.mark.slow
def test_a_failed_search_for_branches_is_reported(monkeypatch):
    def fail(_):
        raise endemia.ComputationError("E250", "it was made to fail", "")

    monkeypatch.setattr("endemia.systems.families.profiles.branch", fail)
    diagram = endemia.bifurcate(model(CLOCKED), {"b": (2, 3)})
    assert [branch.kind for branch in diagram.branches] == ["disease-free"] and "made to fail" in diagram.warnings[0]


@pytest.mark.slow
def test_diffusion_breaks_an_even_state_where_turing_says():
    subject = model(
        "space x 0 to 200; diffusion S : D; diffusion I : 1; param D = 1; state S = 1, I = 1; -> S : 1; -> I : 0.1; "
        "S -> I : S * I^2; I -> : I; infected I"
    )
    diagram = endemia.bifurcate(subject, {"D": (1, 30)})
    # The Jacobian is [[-1.21, -2 / 1.1], [1.21, 0.9 / 1.1]], with the determinant 1.21.
    critical = brentq(lambda ratio: 0.9 / 1.1 * ratio - 1.21 - 2 * math.sqrt(1.21 * ratio), 2, 30)
    (branch,) = diagram.branches
    assert list(branch.stable) == (branch.values < critical).tolist() and Code.TURING_PATTERN in codes(diagram)


@pytest.mark.parametrize(
    ("text", "vary", "words"),
    [
        (CLOCKED, {"b": (1, 2), "S": (1, 2)}, "map of regimes cannot be made for a model with a clock"),
        (PATCHY + "S -> I : 2 * S * I * (1 - p * if(x > 5, 1, 0))", "p", "whose places differ"),
        (PATCHY + "S -> I : 2 * S * I * (1 - p)", {"S": (1, 2)}, "a parameter"),
    ],
)
def test_what_cannot_be_followed_is_refused_by_name(text, vary, words):
    with pytest.raises(InputError, match=words):
        endemia.bifurcate(model(text), vary)
