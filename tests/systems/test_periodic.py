import math

import numpy as np
import pytest
from helpers import model
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import endemia
from endemia import ComputationError, InputError

SIS = "param b = 3, g = 1; state S = 0.9, I = 0.1; I -> S : per capita g; S -> I : b * S * I * "


@pytest.mark.parametrize(
    ("season", "period", "mean"),
    [
        ("(1 + cos(2 * pi * t) / 2)", 1, 1),
        ("sin(t / 3 + 1)^2", 6 * math.pi, 0.5),
        ("if(mod(t, 7) < 5, 1, 0)", 7, 5 / 7),
        ("if(t - floor(t) < 0.001, 1000, 0)", 1, 1),
        ("(2 + cos(pi * t) + sin(2 * pi * t / 3))", 6, 2),
        ("(2 + cos(pi * floor(t)))", 2, 2),
        ("c; param c = 1; every 2 from 0.5: set c = 2; every 2: set c = 0", 2, 1.5),
        ("(1 + cos(2 * pi * t) / 2); period 2", 2, 1),
    ],
)
def test_with_one_infected_state_r0_is_the_mean_and_the_period_is_found(season, period, mean):
    number = endemia.r0(model(SIS + season))
    assert (number.value, number.cycle_length) == pytest.approx((3 * mean, period), rel=1e-9)
    assert (number.growth_rate, number.herd_immunity) == pytest.approx((3 * mean - 1, 1 - 1 / (3 * mean)), rel=1e-9)
    assert number.elasticities["b"] == 1
    assert not number.warnings


def test_a_trend_is_frozen_with_a_warning_and_the_season_is_kept():
    number = endemia.r0(model(SIS + "(1 + cos(t) / 2) * exp(-t / 50) * if(t > 30, 0.1, 1)"))
    assert (number.value, number.cycle_length) == pytest.approx((3, 2 * math.pi))
    assert "without repeating" in number.warnings[0]


def test_a_season_without_amplitude_is_an_ordinary_model():
    number = endemia.r0(endemia.load("seasonal").with_values(eps=0))
    assert (number.cycle_length, number.warnings) == (None, ())
    assert number.formula is not None


def test_a_table_repeats_if_a_period_is_declared(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.csv").write_text("t,c\n0,1\n1,3\n4,1\n")
    assert endemia.r0(model(SIS + 'series("c.csv", "c"); period 4')).value == pytest.approx(6, rel=1e-9)
    with pytest.raises(InputError, match="E232"):
        endemia.r0(model(SIS + 'series("c.csv", "c"); period 2'))


def test_periods_that_never_meet_are_refused():
    with pytest.raises(InputError, match="never repeat together"):
        endemia.r0(model(SIS + "(2 + cos(t) + cos(2 * pi * t))"))


def test_seasonal_vectors_against_a_plain_floquet_calculation():
    subject = model(
        "state S = 99, I = 1, U = 200, W = 0; S -> I : 0.3 * S * W / 100; I -> S : per capita 0.2;"
        "-> U : 60 * (1 + cos(2 * pi * t / 40)); U -> W : 0.3 * U * I / 100; U, W -> : per capita 0.3"
    )
    turn = 2 * math.pi / 40

    def growth(divisor, susceptible=1):
        def slope(t, x):
            mosquitoes = 200 + (60 * np.exp(1j * turn * t) / (0.3 + 1j * turn)).real
            return (
                np.array([[-0.2, 0.3 * susceptible / divisor], [0.003 * mosquitoes / divisor, -0.3]]) @ x.reshape(2, 2)
            ).ravel()

        end = solve_ivp(slope, (0, 40), [1, 0, 0, 1], "DOP853", rtol=1e-12, atol=1e-30).y[:, -1]
        return math.log(np.abs(np.linalg.eigvals(end.reshape(2, 2))).max())

    number = endemia.r0(subject)
    assert number.value == pytest.approx(brentq(growth, 1, 3, xtol=1e-13), rel=1e-9)
    assert number.value < 0.99 * math.sqrt(3)
    assert 1 - number.herd_immunity == pytest.approx(brentq(lambda s: growth(1, s), 0.1, 1), rel=1e-8)


def test_multipliers_obey_liouvilles_formula():
    subject = model(SIS + "(1 + cos(2 * pi * t) / 2)")
    (cycle,) = endemia.equilibria(subject).endemic
    on_it = endemia.simulate(subject.with_values(**cycle.state), np.linspace(0, 1, 201))
    assert on_it["I"][-1] == pytest.approx(cycle.state["I"], rel=1e-10)
    trace = 3 * (1 + np.cos(2 * np.pi * on_it.times) / 2) * (1 - 2 * on_it["I"]) - 1
    assert cycle.eigenvalues == pytest.approx([math.exp(trace[:-1].mean())], rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "name"),
    [
        ({"eps": 0.05}, "annual"),
        ({"eps": 0.2}, "biennial"),
        ({"eps": 0.28, "beta0": 1800}, "irregular"),
        ({"beta0": 50}, "disease-free"),
    ],
)
def test_the_attractor_is_named(values, name):
    record = endemia.analyse(endemia.load("seasonal").with_values(**values)).to_dict()
    assert record["attractor"]["name"] == name
    assert (name == "irregular") == ((record["attractor"]["lyapunov_exponent"] or 0) > 0.1)


def test_births_in_pulses_that_balance_deaths_keep_the_starting_size():
    subject = model(
        "state S = 90, I = 10; S -> I : S * I / 20; S, I -> : per capita 1; every 1: -> S : (exp(1) - 1) * (S + I)"
    )
    assert endemia.r0(subject).value == pytest.approx(5 * (1 - math.exp(-1)), rel=1e-9)
    assert [point.stable for point in endemia.equilibria(subject)] == [False, True]


def test_seasonal_imports_leave_no_disease_free_state():
    assert "arrives by 'S -> I'" in endemia.r0(model(SIS + "1; S -> I : max(0, -cos(t)) * S / 100")).reason


def test_a_forced_erlang_model_is_its_stages_written_out():
    text = endemia.to_text(endemia.load("seasonal"))
    short = endemia.parse(text.replace("per capita q", "after erlang(2, 1 / q)"))
    long = endemia.parse(
        text.replace("E -> I : per capita q", "state F = 0\nE -> F : 2 * q * E\nF -> : mu * F\nF -> I : 2 * q * F")
    )
    assert endemia.r0(short).value == pytest.approx(endemia.r0(long).value, rel=1e-10)
    assert endemia.equilibria(short).endemic[0].eigenvalues[:2] == pytest.approx(
        endemia.equilibria(long).endemic[0].eigenvalues[:2]
    )


@pytest.mark.parametrize(("rate", "periods"), [(2.8, 1), (3.2, 2), (3.5, 4), (3.835, 3), (3.9, None)])
def test_the_logistic_map(rate, periods):
    points = endemia.equilibria(model(f"state x = 0.3; next x = {rate} * x * (1 - x)"))
    assert points.attractor.periods == periods
    fixed = next(point for point in points if point.state["x"] and not point.cycle_length)
    assert (fixed.state["x"], *fixed.eigenvalues) == pytest.approx((1 - 1 / rate, 2 - rate))
    if periods == 2:
        assert next(point for point in points if point.stable).eigenvalues == pytest.approx([4 + 2 * rate - rate**2])
    if periods is None:
        assert points.attractor.lyapunov_exponent == pytest.approx(0.496, abs=0.04)


@pytest.mark.parametrize(
    ("lines", "value"),
    [
        ("next S = S - b*S*I + g*I; next I = I + b*S*I - g*I", 2.5),
        ("next S = S * exp(-b*I) + g*I; next I = S * (1 - exp(-b*I)) + (1 - g) * I", 2.5),
        ("let new = S * (1 - exp(-b*I)); next S = S - new; next I = new", 0.5),
        ("state E = 0; next S = S - b*S*I; next E = b*S*I + 0.6*E; next I = 0.3*E + (1 - g)*I", 2.5 * 0.75),
        ("next I = b * I * (1 - I) + (1 - g) * I", 2.5),
        ("next S = S - c*S*I + g*I; next I = I + c*S*I - g*I; let c = b * (1 + cos(pi * t) / 2)", None),
    ],
)
def test_the_discrete_r0(lines, value):
    value = value or brentq(lambda R: (0.8 + 0.75 / R) * (0.8 + 0.25 / R) - 1, 1, 5, xtol=1e-14)
    assert endemia.r0(model(f"param b = 0.5, g = 0.2; state S = 0.99, I = 0.01; {lines}")).value == pytest.approx(
        value, rel=1e-9
    )


def test_r0_on_a_disease_free_two_cycle_uses_the_product_of_multipliers():
    number = endemia.r0(endemia.load("two-strain-logistic"))
    sizes, d = np.array([71.2341432296, 111.584874946]), math.exp(-0.1)
    exact = brentq(lambda R: np.prod(d * math.exp(-0.3) + d * 0.01 * sizes / R) - 1, 1, 5)
    assert (number.value, number.cycle_length) == (pytest.approx(exact, rel=1e-9), 2)


def test_zero_over_zero_without_the_disease_breaks_neither_a_run_nor_the_formula():
    subject = endemia.load("two-strain-discrete")
    run = endemia.simulate(subject.with_values(I1=0, I2=0), [1, 500])
    assert run.states[:, 1].tolist() == [pytest.approx(10 / -math.expm1(-0.1)), 0, 0]
    assert endemia.simulate(subject.with_values(alpha1=1e-4, alpha2=1e-4), [5000])["I1"][0] < 1e-100
    assert float(endemia.r0(subject).formula.subs(subject.values)) == pytest.approx(2.88410982543)


def test_a_map_counts_its_named_terms_and_takes_events():
    subject = model("state S = 16, V = 0; next S = S - (S / 2 as shots); next V = V + S / 2; at 2: -> S : 4")
    run = endemia.simulate(subject, [0, 2, 3])
    assert (run["S"].tolist(), run["shots"].tolist()) == ([16, 8, 4], [0, 12, 4])
    with pytest.raises(InputError, match=r"no value at 0\.5"):
        endemia.simulate(subject, [0.5])
    with pytest.raises(ComputationError, match="'next x' is below zero at t = 2"):
        endemia.simulate(model("state x = 1.5; next x = x - 1"), [5])
