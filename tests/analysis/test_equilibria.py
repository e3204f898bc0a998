import math

import numpy as np
import pytest
import scipy.special
from helpers import CLOSED_SIR, changes, fixture_model, is_ordinary, model, sampled
from hypothesis import given
from hypothesis import strategies as st

import endemia
from endemia.diagnostics import Code
from endemia.io.model_files import built_in_names
from endemia.ir.computer_algebra import value_of
from endemia.model.system import system_of
from endemia.structure.conservation import conservation_laws
from endemia.systems.steady.equilibria import locate
from endemia.systems.steady.vector_field import VectorField


def test_the_zero_of_a_conserved_total_is_not_an_eigenvalue():
    points = endemia.equilibria(model(CLOSED_SIR + "; R -> S : per capita 0.01"))
    (point,) = points.endemic
    assert (points.conserved, points.complete) == (("S + I + R",), True)
    assert (point.state["S"], point.state["I"]) == pytest.approx((200, 800 / 11))
    assert (point.stable, point.type, point.period) == (True, "stable spiral", pytest.approx(106.78, abs=0.005))
    np.testing.assert_allclose(point.eigenvalues, [-0.023182 + 0.058844j, -0.023182 - 0.058844j], atol=1e-6)


@pytest.mark.parametrize(("deaths", "is_conserved"), [("0.02", True), ("0.0200001", False)])
def test_totals_come_from_the_equations_and_not_the_arrows(deaths, is_conserved):
    subject = model(f"{CLOSED_SIR}; -> S : 0.02 * N; S, I, R -> : per capita {deaths}")
    assert len(conservation_laws(system_of(subject)).totals) == is_conserved
    # A population that shrinks, however slowly, keeps only the total of its proportions.
    points = endemia.equilibria(subject)
    assert points.conserved == ("S + I + R",)
    assert (Code.IN_PROPORTIONS not in [warning.code for warning in points.warnings]) == is_conserved


@pytest.mark.parametrize(
    ("subject", "expected"),
    [
        (endemia.load("sir"), [("line of equilibria", False)]),
        (endemia.load("sir").with_values(beta=0.1), [("line of equilibria", None)]),
        (endemia.load("lotka-volterra"), [("saddle", False), ("centre", None)]),
        (endemia.load("sis").with_values(beta=0.2), [("degenerate point", None)]),
        (endemia.load("sis").with_values(beta=0.1), [("stable node", True)]),
        (endemia.load("siqr"), [("saddle", False), ("unstable spiral", False)]),
        (endemia.load("competing-strains"), [("unstable node", False), ("saddle", False), ("stable node", True)]),
        (
            endemia.load("competing-strains").with_values(beta2=1.125),
            [("unstable node", False), ("line of equilibria", None)],
        ),
    ],
)
def test_types(subject, expected):
    assert [(point.type, point.stable) for point in endemia.equilibria(subject)] == expected


def test_a_tally_does_not_hide_the_endemic_state():
    (point,) = endemia.equilibria(fixture_model("media")).endemic
    assert [name for name, value in point.state.items() if math.isnan(value)] == ["dead", "total"]
    assert (point.stable, len(point.eigenvalues)) == (True, 4)


def is_solvable(subject):
    return subject.continuum is None and is_ordinary(subject)


@pytest.mark.parametrize("name", sampled(name for name in built_in_names() if is_solvable(endemia.load(name))))
def test_the_search_and_the_algebra_agree_and_the_evidence_holds(name):
    subject = endemia.load(name)
    system, points = system_of(subject), endemia.equilibria(subject)
    searched, _ = locate(VectorField(system), conservation_laws(system), exactly=False)
    settling = ~conservation_laws(system).tallies  # a count that nothing depends on has no value at an equilibrium
    np.testing.assert_allclose(
        [state[settling] for state, _ in searched],
        [np.array([*point.state.values()])[settling] for point in points],
        rtol=1e-9,
    )
    for point in points:
        for key, formula in point.formulas.items():
            assert value_of(formula, subject.values) == pytest.approx(point.state[key], rel=1e-9)
        if point.routh_hurwitz and point.stable is not None:
            assert all(value > 0 for _, value in point.routh_hurwitz.conditions) == point.stable


rates = st.floats(-2, 1).map(lambda power: round(10**power, 4))


@pytest.mark.slow
@given(beta=rates, phi=rates, theta=rates, sigma=st.floats(0.01, 0.99).map(lambda x: round(x, 2)))
def test_the_endemic_states_are_the_positive_roots_of_the_known_quadratic(beta, phi, theta, sigma):
    subject = endemia.load("backward-bifurcation").with_values(beta=beta + 1.5, phi=phi, theta=theta / 10, sigma=sigma)
    b, m, g, r0 = beta + 1.5, 0.01 + theta / 10, 1.01, endemia.r0(subject).value
    roots = np.roots([sigma * b**2, b * (m + sigma * phi + sigma * g - sigma * b), g * (m + phi) * (1 - r0)])
    expected = sorted(root.real for root in roots if root.imag == 0 and root.real > 0)
    points, system = endemia.equilibria(subject), system_of(subject)
    assert [point.state["I"] for point in points.endemic] == pytest.approx(expected, rel=1e-7)
    assert [
        state[2] for state, _ in locate(VectorField(system), conservation_laws(system), exactly=False)[0][1:]
    ] == pytest.approx(expected, rel=1e-7)
    assert points[0].stable == (r0 < 1)
    for point in points:
        np.testing.assert_allclose(changes(subject, list(point.state.values())), 0, atol=1e-13)


def test_a_maternal_stage_adds_to_the_age_at_infection():
    subject = model(
        "param mu = 0.02; state M = 0, S = 0.1, I = 0.001, R = 0.9; -> M : mu; M -> S : 2 * M; S -> I : 400 * S * I;"
        "I -> R : 40 * I; M, S, I, R -> : per capita mu"
    )
    (point,) = endemia.equilibria(subject).endemic
    force = 400 * point.state["I"]
    assert (point.ages[0].ignoring_death, point.ages[0].of_the_infected) == pytest.approx(
        (1 / 2 + 1 / force, 1 / 2.02 + 1 / (force + 0.02))
    )


@pytest.mark.parametrize("r0", [0.7, 1.02, 2.0, 12.0])
def test_the_final_size_is_lamberts(r0):
    outbreak = endemia.analyse(endemia.load("sir").with_values(beta=0.2 * r0)).outbreak
    escaped = -scipy.special.lambertw(-r0 * 0.999 * math.exp(-r0)).real / r0
    assert (outbreak.final_state["S"], outbreak.attack_rate) == pytest.approx((escaped, 1 - escaped / 0.999), rel=1e-8)


def test_an_outbreak_that_waits_for_a_reopening_is_followed_to_its_end():
    subject = model(CLOSED_SIR.replace("beta * S", "if(t > 5 and t < 900, 0, beta) * S"))
    outbreak = endemia.analyse(subject).outbreak
    assert outbreak.peak_time > 900
    assert outbreak.final_state["S"] == pytest.approx(endemia.simulate(subject, [5000])["S"][0], rel=1e-8)


def test_an_endemic_model_has_no_outbreak_and_a_rumour_no_peak_time():
    assert endemia.analyse(endemia.load("measles")).outbreak is None
    assert endemia.analyse(endemia.load("si")).outbreak.peak_time is None


@pytest.mark.parametrize(
    ("subject", "non_negative", "bounded"),
    [
        (endemia.load("measles"), True, True),
        (endemia.load("ross-macdonald"), True, True),
        (endemia.load("population-control"), True, None),
        (model(CLOSED_SIR + "; S -> R : 5"), False, None),
    ],
)
def test_well_posedness(subject, non_negative, bounded):
    found = endemia.analyse(subject).well_posed
    assert (found.non_negative, found.bounded) == (non_negative, bounded)


@pytest.mark.parametrize(
    "subject", [*map(endemia.load, ["measles", "boarding-school", "sir-fatal", "si-fatal"]), fixture_model("cholera")]
)
def test_proportions_follow_the_same_course(subject):
    times = np.linspace(0, 8, 9)
    counts, shares = (
        endemia.simulate(subject, times),
        endemia.simulate(endemia.parse(endemia.to_text(endemia.proportions(subject))), times),
    )
    people = [at for at, name in enumerate(subject.state_names) if name != "w"]
    np.testing.assert_allclose(
        shares.states[people], counts.states[people] / counts.states[people].sum(axis=0), rtol=1e-8
    )


def test_a_growing_population_has_an_r0_in_proportions():
    growing = model(CLOSED_SIR + "; param b = 0.02; -> S : b * N; S, I, R -> : per capita 0.01")
    assert endemia.r0(endemia.proportions(growing)).formula_text == "beta / (b + gamma)"
