import math
import pickle

import numpy as np
import pytest
from helpers import CLOSED_SIR, by_scipy, fixture_model, model, sampled
from hypothesis import given
from hypothesis import strategies as st

import endemia

TROUGH = (
    "time days; param mu = 1 / 25550; state S = 99, I = 1, R = 0; let N = S + I + R; -> S : mu * N;"
    "S -> I : 0.5 * S * I / N as cases; I -> R : per capita 0.1; S, I, R -> : per capita mu"
)
FAST = "; state u = 1, v = 0; u -> v : per capita 1e7; v -> u : per capita 2e7"


@pytest.mark.parametrize("stiff_part", sampled(["", FAST]))
def test_a_deep_trough_comes_back(stiff_part):
    run = endemia.simulate(model(TROUGH + stiff_part), np.arange(15001))
    assert ("LSODA" in run.methods) == bool(stiff_part)
    assert (run["I"] > 0).all()
    assert (run["cases"][1:] > 0).all()
    assert (np.log10(run["I"].min()), run["I"].argmin()) == (
        pytest.approx(-110.72, abs=0.005),
        pytest.approx(5562, abs=1),
    )
    assert (run["I"][6000:].max(), 6000 + run["I"][6000:].argmax()) == (
        pytest.approx(4.525, abs=1e-3),
        pytest.approx(11529, abs=1),
    )
    assert run["cases"][5562] == pytest.approx(0.1 * run["I"][5562], rel=1e-3)


@pytest.mark.parametrize("times", [np.arange(15001), [15000]])
def test_a_trough_below_one_person_is_warned_of(times):
    (warning,) = endemia.simulate(model(TROUGH), times).warnings
    assert "I is below one individual from day 60." in warning


def test_a_model_in_fractions_has_no_person_to_be_below():
    assert not endemia.simulate(model(TROUGH).with_values(S=0.99, I=0.01), [15000]).warnings


def test_a_trough_too_deep_for_floats_is_warned_of():
    run = endemia.simulate(model(TROUGH).with_values(mu=2e-6, S=0.99, I=0.01), [1e5])
    assert "too small for floating-point" in run.warnings[0]


@given(st.lists(st.floats(0.01, 150), min_size=1, max_size=30).map(sorted))
def test_cases_in_an_interval_are_the_fall_in_susceptibles(times):
    run = endemia.simulate(model(CLOSED_SIR), times)
    np.testing.assert_allclose(run["cases"], -np.diff(run["S"], prepend=999), atol=1e-8)
    np.testing.assert_allclose(run["N"], 1000, rtol=1e-13)


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8, 1e-10, 1e-12])
def test_the_error_keeps_to_the_tolerance(rtol):
    times = np.linspace(0, 60, 61)
    exact = 0.6 / (1 + 599 * np.exp(-0.3 * times))
    assert np.abs(endemia.simulate(endemia.load("sis"), times, rtol)["I"] / exact - 1).max() < rtol


@pytest.mark.parametrize("name", ["cholera", "dengue", "covid", "media", "virus", "reinfection"])
def test_the_kernel_agrees_with_scipy(name):
    subject, times = fixture_model(name), np.linspace(0, 60, 7)
    np.testing.assert_allclose(endemia.simulate(subject, times).states, by_scipy(subject, times, atol=1e-20), rtol=1e-8)


def test_a_long_chain_that_starts_empty():
    states = ", ".join(f"x{k} = {int(k == 0)}" for k in range(41))
    chain = model(f"state {states}; " + "; ".join(f"x{k} -> x{k + 1} : per capita 1" for k in range(40)))
    exact = [math.exp(-10) * 10**k / math.factorial(k) for k in range(40)]
    np.testing.assert_allclose(endemia.simulate(chain, [10]).states[:40, 0], exact, rtol=1e-8)


@pytest.mark.slow
def test_robertsons_stiff_problem():
    subject = model(
        "state a = 1, b = 0, c = 0; a -> b : 0.04 * a as made; b -> a : 1e4 * b * c as lost; b -> c : 3e7 * b^2"
    )
    run = endemia.simulate(subject, [40, 4e5])
    assert run.methods == ("Taylor series", "LSODA")
    np.testing.assert_allclose(run.states, by_scipy(subject, [40, 4e5], "Radau", 1e-10, 1e-18), rtol=1e-7)
    np.testing.assert_allclose(run["made"] - run["lost"], -np.diff(run["a"], prepend=1), rtol=1e-6)


@pytest.mark.parametrize("stiff_part", ["", FAST])
@pytest.mark.parametrize(
    "window",
    ["if(t >= 200 and t < 207, 0.1, 0)", "0.1 * ((t - 200) * (207 - t) > 0)", "if(abs(t - 203.5) < 3.5, 0.1, 0)"],
)
@pytest.mark.parametrize("times", [[365], np.arange(366)])
def test_a_short_intervention_is_never_stepped_over(window, times, stiff_part):
    run = endemia.simulate(model(f"state S = 1000, V = 0; S -> V : per capita {window}{stiff_part}"), times)
    assert run["V"][-1] == pytest.approx(1000 * (1 - math.exp(-0.7)), rel=1e-9)


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("exp(-(t - 700)^2)", math.sqrt(math.pi)),
        ("1 / (1 + exp(-5 * (t - 900)))", 100),
        ("mod(t, 7) < 2", 286),
        ("max(0, sin(2 * pi * t))", 1000 / math.pi),
        ("sqrt(t)", 2 / 3 * 1000**1.5),
    ],
)
def test_awkward_forcing_is_integrated_exactly(rate, total):
    assert endemia.simulate(model(f"state x = 0; -> x : {rate}"), [1000])["x"][0] == pytest.approx(total, rel=1e-8)


def test_a_power_with_no_series_at_the_start():
    subject = model("state S = 1, E = 0.01, I = 0; S -> E : 2 * S * I^0.9; E -> I : E; I -> : I")
    np.testing.assert_allclose(endemia.simulate(subject, [10]).states, by_scipy(subject, [10], atol=1e-18), rtol=1e-7)


def test_a_root_that_empties_its_state_does_not_bounce():
    run = endemia.simulate(model("state x = 1; x -> : 2 * sqrt(x)"), [0.5, 3])
    np.testing.assert_allclose(run["x"], [0.25, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        (
            "time days; state S = 100, V = 0; S -> V : 8 as doses",
            "E401",
            ["doses (S -> V)", "day 12.5", "if(S > 0, 8, 0)"],
        ),
        ("state S = 100, V = 0; S -> V : 8" + FAST, "E401", ["S -> V", "t = 12.5"]),
        ("state x = 1; -> x : x^2", "E402", ["-> x", "t = 1"]),
        ("state S = 0, I = 0; S -> I : S * I / (S + I)", "E403", ["S -> I", "t = 0"]),
        ("state x = 1; -> x : sqrt(3 - t)", "E403", ["-> x", "t = 3"]),
    ],
)
def test_a_failure_names_the_flow_and_the_time(text, code, words):
    with pytest.raises(endemia.ComputationError) as caught:
        endemia.simulate(model(text), [20])
    assert caught.value.code == code
    assert all(word in str(caught.value) for word in words), caught.value


def test_a_guarded_flow_leaves_its_source_at_zero():
    run = endemia.simulate(model("state S = 100, V = 0; S -> V : if(S > 0, 8, 0)"), [10, 20])
    assert run["S"].tolist() == [pytest.approx(20), 0]
    assert run["V"][1] == pytest.approx(100, rel=1e-13)


@pytest.mark.parametrize("times", [[], [2, 1], [-1, 2], [[1, 2]], [math.nan], "soon"])
def test_bad_output_times_are_refused(times):
    with pytest.raises(endemia.InputError, match="E010"):
        endemia.simulate(endemia.load("sir"), times)


def test_output_times_do_not_move_the_start():
    subject = endemia.load("demography").with_start(1950)
    assert endemia.simulate(subject, [2000])["N"][0] == pytest.approx(1000 * math.exp(0.0175 * 50), rel=1e-10)


def test_results_pickle_tabulate_plot_and_print():
    analysis = endemia.analyse(endemia.load("boarding-school"))
    for result in (analysis, analysis.run, analysis.r0, analysis.equilibria, analysis.fit):
        copy = pickle.loads(pickle.dumps(result))
        assert repr(copy) == repr(result)
        assert len(copy.to_pandas()) > 0
        assert copy.plot().has_data()
        assert "<table" in copy._repr_html_()


def test_an_output_that_loses_its_value_is_named_with_the_time():
    run = endemia.simulate(model("state X = 1; X -> : X; let q = 1 / (t - 5); let fine = X"), range(9))
    assert len(run.warnings) == 1
    assert "q (first at t = 5)." in run.warnings[0]
