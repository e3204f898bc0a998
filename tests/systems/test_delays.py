import math

import numpy as np
import pytest
from helpers import model
from scipy import stats
from scipy.optimize import brentq
from scipy.special import erfi, lambertw

import endemia
from endemia import InputError

SIRS = "param beta = 6, alpha = 3, omega = 1; state S = 0.99, I = 0.01"
SEIR = (
    "param beta = 30, gamma = 10, mu = 0.5, tau = 0.4; state S = 0.99, E = 0, I = 0.01, R = 0; -> S : mu;"
    "S -> E : beta * S * I; I -> R : per capita gamma; S, E, I, R -> : per capita mu;"
)


@pytest.mark.parametrize("rtol", [1e-6, 1e-9, 1e-12])
def test_a_linear_delay_equation_meets_its_tolerance(rtol):
    times = np.linspace(0, 12, 50)
    run = endemia.simulate(model("state x = 1; x' = 0.5 * delay(x, 1); history x = 1"), times, rtol)
    exact = [sum((0.5 * (t - k + 1)) ** k / math.factorial(k) for k in range(int(t) + 2)) for t in times]
    np.testing.assert_allclose(run["x"], exact, rtol=rtol)


def test_several_delays_follow_an_exact_exponential_for_long():
    rate = brentq(lambda z: 0.3 * math.exp(-z) + 0.4 * math.exp(-z * math.pi) - 0.6 - z, 0, 1, xtol=1e-16)
    text = f"state x = 1; x' = 0.3 * delay(x, 1) + 0.4 * delay(x, pi) - 0.6 * x; history x = exp({rate!r} * t)"
    run = endemia.simulate(model(text + "; let old = delay(x, 2)"), [1, 1000])
    np.testing.assert_allclose(run["x"], np.exp(rate * run.times), rtol=1e-8)
    np.testing.assert_allclose(run["old"], np.exp(rate * (run.times - 2)), rtol=1e-8)


def test_the_first_cases_recover_on_time():
    subject = model("state S = 990, I = 10, R = 0; S -> I : 0.5 * S * I / 1000; I -> R : after 4 as recoveries")
    run = endemia.simulate(subject, [3.999, 4, 300])
    assert run["R"][:2] == pytest.approx([0, 10])
    assert run["recoveries"][:2] == pytest.approx([0, 10])
    exact = brentq(lambda S: math.log(990 / S) - 2 * (1000 - S) / 1000, 1, 500)
    assert (run["S"][-1], round(exact, 2)) == (pytest.approx(exact, rel=1e-9), 199.80)
    assert 0 <= run["I"][-1] < 1e-20
    analysis = endemia.analyse(subject)
    assert (analysis.r0.value, analysis.outbreak.final_state["S"]) == pytest.approx((2, exact))
    assert analysis.r0.growth_rate == pytest.approx(0.5 + lambertw(-2 * math.exp(-2)).real / 4, rel=1e-10)


@pytest.mark.parametrize("shape", [1, 3, 20])
def test_an_erlang_stay_has_the_gamma_distribution(shape):
    times = np.linspace(0, 15, 16)
    run = endemia.simulate(
        model(f"state X = 1, Y = 0; X -> Y : after erlang({shape}, 5); X -> : per capita 0.1"), times
    )
    np.testing.assert_allclose(
        run["X"], stats.gamma.sf(times, shape, scale=5 / shape) * np.exp(-0.1 * times), rtol=1e-9
    )


def test_a_competing_exit_that_varies_thins_those_who_wait():
    subject = model("state X = 2, Y = 0; -> X : 1; X -> Y : after 3; X -> : per capita 0.1 * t; at 1: X -> : X / 2")
    run = endemia.simulate(subject, [3, 10])
    assert run["Y"][0] == pytest.approx(math.exp(-0.45), rel=1e-9)
    held = math.sqrt(5 * math.pi) * math.exp(-5) * (erfi(10 / math.sqrt(20)) - erfi(7 / math.sqrt(20)))
    assert run["X"][1] == pytest.approx(held, rel=1e-9)


def test_people_moved_into_a_stay_by_an_event_leave_together_and_go_on_to_the_next():
    subject = model("state S = 8, V = 0, W = 0; every 5: S -> V : S / 2; V -> W : after 2; W -> S : after 4")
    run = endemia.simulate(subject, [5, 7, 10, 11, 12])
    assert run.states.T.tolist() == [[4, 4, 0], [4, 0, 4], [2, 2, 4], [6, 2, 0], [6, 0, 2]]


@pytest.mark.parametrize(
    "rest",
    [
        ", R = 0; S -> I : beta * S * I; I -> R : alpha * I; R -> S : alpha * delay(I, omega)",
        ", R = 0; S' = -beta*S*I + alpha*delay(I, omega); I' = beta*S*I - alpha*I; R' = alpha*(I - delay(I, omega))",
        "; S' = -beta * S * I + delay(alpha * I, omega); I' = beta * S * I - alpha * I",
    ],
)
def test_the_spelling_of_a_fixed_stay_changes_nothing(rest):
    subject, declared = model(SIRS + rest), endemia.load("sirs-delay").with_values(beta=6, alpha=3)
    np.testing.assert_allclose(endemia.simulate(subject, [7.5])["I"], endemia.simulate(declared, [7.5])["I"], rtol=1e-8)
    (found,), (wanted,) = (endemia.equilibria(each).endemic for each in (subject, declared))
    assert found.state["I"] == pytest.approx(0.125)
    np.testing.assert_allclose(found.eigenvalues, wanted.eigenvalues, rtol=1e-9)


def test_a_history_that_disagrees_with_the_start_is_reported():
    flows = "; S -> I : beta * S * I; I -> R : alpha * I; history I = 0.01; R -> S : "
    assert (
        "its history leaves 0.03"
        in endemia.simulate(model(SIRS + ", R = 0.1" + flows + "alpha * delay(I, omega)"), [1]).warnings[0]
    )
    with pytest.raises(InputError, match="E231"):
        endemia.simulate(model(SIRS + ", R = 0" + flows + "after omega"), [1])
    steady = model(SIRS + ", R = 0.375" + flows.replace("0.01", "0.125") + "after omega").with_values(S=0.5, I=0.125)
    run = endemia.simulate(steady, [0.5, 5])
    assert not run.warnings
    np.testing.assert_allclose(run["R"], 0.375, rtol=1e-10)


@pytest.mark.parametrize(
    ("stay", "survival"),
    [
        ("E -> I : after tau", math.exp(-0.2)),
        ("E -> I : beta * exp(-mu * tau) * delay(S, tau) * delay(I, tau)", math.exp(-0.2)),
        ("E -> I : after erlang(4, tau)", 1.05**-4),
    ],
)
def test_r0_includes_survival_and_the_run_ends_at_the_equilibrium(stay, survival):
    subject = model(SEIR + stay)
    number, (point,) = endemia.r0(subject), endemia.equilibria(subject).endemic
    assert number.value == pytest.approx(30 * survival / 10.5, rel=1e-12)
    assert float(number.formula.subs(subject.values | {"mu": 1})) == pytest.approx(
        endemia.r0(subject.with_values(mu=1)).value
    )
    assert point.stable
    run = endemia.simulate(subject, [150])
    assert run.states[:, 0] == pytest.approx(list(point.state.values()), rel=1e-8)
    early = endemia.simulate(subject.with_values(S=1, I=1e-40), [25, 26])["I"]
    assert math.log(early[1] / early[0]) == pytest.approx(number.growth_rate, rel=1e-6)


def test_erlang_eigenvalues_are_those_of_the_stages_written_out():
    stages = "state F = 0; E -> F : per capita 2 / tau; F -> I : per capita 2 / tau; F -> : per capita mu"
    short, long = (
        endemia.equilibria(model(SEIR + rest)).endemic[0] for rest in ("E -> I : after erlang(2, tau)", stages)
    )
    np.testing.assert_allclose(short.eigenvalues, long.eigenvalues, rtol=1e-9)


def test_roots_predict_the_decay_of_a_run_when_the_competing_exit_varies():
    subject = model(
        "state S = 0.9, I = 0.1, R = 0; S -> I : 6 * S * I; I -> R : per capita 3; R -> S : after 2; R -> I : "
        "0.9 * R * I"
    )
    (point,) = endemia.equilibria(subject).endemic
    root = point.eigenvalues[0]
    first = 45 if root.real < -0.15 else 100
    gaps = (
        endemia.simulate(subject, first + np.array([0, 1, 2]) * 2 * math.pi / root.imag, 1e-13)["I"] - point.state["I"]
    )
    np.testing.assert_allclose(gaps[1:] / gaps[:-1], point.damping, rtol=1e-2)


@pytest.mark.parametrize(("rate", "lag"), [(1, 1), (1, 2), (40, 3)])
def test_the_delayed_logistic_has_lambert_roots(rate, lag):
    subject = model(f"state N = 0.5; N' = {rate} * N * (1 - delay(N, {lag}))")
    point = next(point for point in endemia.equilibria(subject) if point.state["N"])
    exact = [lambertw(-rate * lag, branch) / lag for branch in range(4)]
    np.testing.assert_allclose(point.eigenvalues[::2][:4], exact, rtol=1e-10)
    assert point.stable == (rate * lag < math.pi / 2)


def test_a_long_immune_period_with_a_fast_disease_solves_its_characteristic_equation():
    (point,) = endemia.equilibria(endemia.load("sirs-delay").with_values(beta=1100, alpha=73, omega=20)).endemic
    z, force = point.eigenvalues, 1100 * point.state["I"]
    np.testing.assert_allclose(z + force + 73 * force * (1 - np.exp(-20 * z)) / z, 0, atol=1e-8)
    assert point.stable is False


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (
            SEIR.replace("beta * S", "beta * (1 + cos(t) / 9) * S") + "E -> I : after tau",
            "periodic forcing.*fixed stay",
        ),
        ("state S = 9, I = 1; -> S : delay(S + I, 2); S -> I : S * I; S, I -> : per capita 1", "depend on its history"),
        ("state X = 1, Y = 0; X -> Y : after 1; X -> : after 2", "one stay in X.*another"),
        ("state X = 1; next X = delay(X, 2)", "'next'.*delay"),
    ],
)
def test_parts_that_clash_are_named(text, parts):
    with pytest.raises(InputError, match=f"E230.*{parts}"):
        endemia.analyse(model(text))


def test_a_flow_that_loses_its_value_is_named_beside_a_delay():
    with pytest.raises(endemia.ComputationError, match=r"'-> X' has no finite value at t = 3\b"):
        endemia.simulate(model("state X = 1; -> X : sqrt(3 - t) * delay(X, 1)"), [20])
