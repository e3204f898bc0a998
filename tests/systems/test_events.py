import math

import numpy as np
import pytest
from helpers import CLOSED_SIR, model

import endemia
from endemia import ComputationError, InputError

DECAY = "param k = 0.1; state X = 100, Y = 0; X -> Y : per capita k"


@pytest.mark.parametrize("times", [[365], [0, 100, 365], np.arange(366), [203.5, 365]])
@pytest.mark.parametrize(
    "campaign",
    [
        "S -> V : per capita if(200 <= t < 207, 0.1, 0)",
        "param v = 0; S -> V : per capita v; at 200: set v = 0.1; at 207: set v = 0",
        "param v = 0; S -> V : per capita v; when t >= 200: set v = 0.1; when t >= 207: set v = 0",
    ],
)
def test_a_short_intervention_is_never_stepped_over(campaign, times):
    run = endemia.simulate(model(f"state S = 1000, V = 0; {campaign}"), times)
    assert run["V"][-1] == pytest.approx(1000 * -math.expm1(-0.7), rel=1e-10)


def test_school_terms_switch_exactly_for_many_years():
    subject = model("time days; state X = 0; let term = if(mod(t, 365) > 7 and mod(t, 365) < 100, 1, 0); -> X : term")
    assert endemia.simulate(subject, [36500])["X"][0] == pytest.approx(9300, rel=1e-11)


def test_doses_for_nobody_are_an_error_and_the_hint_mends_it():
    with pytest.raises(ComputationError, match=r"(?s)'S -> V' takes S below zero at t = 10\b.*if\(S > 0, doses, 0\)"):
        endemia.simulate(model("param doses = 10; state S = 100, V = 0; S -> V : doses"), [30])
    run = endemia.simulate(model("param doses = 10; state S = 100, V = 0; S -> V : if(S > 0, doses, 0)"), [30])
    assert (run["S"][0], run["V"][0]) == (0, pytest.approx(100))


@pytest.mark.parametrize("doses", ["if(S > 0, 10, 0)", "if(S <= 0, 0, 10)", "10 * (0 < S)"])
def test_a_switch_pushed_from_both_sides_slides_and_lets_go(doses):
    subject = model(f"state S = 100, V = 0; let given = {doses}; -> S : t / 5; S -> V : given as doses")
    run = endemia.simulate(subject, [20, 40, 50, 60])
    np.testing.assert_allclose(run["S"], [0, 0, 0, 10], atol=1e-9)
    np.testing.assert_allclose(run["V"], [140, 260, 350, 450], rtol=1e-10)
    np.testing.assert_allclose(run["given"], [4, 8, 10, 10], rtol=1e-9)
    assert run["doses"].sum() == pytest.approx(450)


def test_a_lockdown_holds_prevalence_at_its_threshold():
    subject = model(CLOSED_SIR.replace("beta * S", "if(I > 50, 0.05, beta) * S"))
    run = endemia.simulate(subject, np.linspace(0, 400, 401))
    assert run["I"].max() == pytest.approx(50, rel=1e-9)
    held = run["S"][np.isclose(run["I"], 50, rtol=1e-9)]
    np.testing.assert_allclose(np.diff(held), -5, rtol=1e-8)
    assert 200 < held[-1] <= 205


def test_two_slides_at_once():
    subject = model("state A = 5, B = 9; -> A : 1; -> B : 2; A -> : if(A > 0, 3, 0) as a; B -> : if(B > 0, 3, 0) as b")
    run = endemia.simulate(subject, [100])
    assert [run[name][0] for name in "ABab"] == pytest.approx([0, 0, 105, 209], abs=1e-9)


def test_output_at_an_event_follows_it_and_counts_it():
    run = endemia.simulate(model("state S = 64, V = 0; every 0.1: S -> V : S / 2 as shots"), [0, 0.1, 0.2, 0.3])
    assert run["S"].tolist() == [64, 32, 16, 8]
    assert run["shots"].tolist() == [0, 32, 16, 8]


def test_every_from_and_events_at_or_before_the_start():
    subject = model("state X = 0; every 2 from 0: -> X : 1; every 3 from -4: -> X : 10; at -1: -> X : 100")
    run = endemia.simulate(subject, [0, 1, 2, 5])
    assert run["X"].tolist() == [1, 1, 12, 23]
    assert "never acts" in run.warnings[0]


def test_simultaneous_events_act_in_file_order():
    lines = ["at 1: set X = X + 1", "when t >= 1: set X = X * 3", "every 1: set X = X - 2"]
    assert endemia.simulate(model("state X = 1;" + ";".join(lines)), [1])["X"][0] == 4
    assert endemia.simulate(model("state X = 1;" + ";".join(lines[::-1]).replace("- 2", "- 1")), [1])["X"][0] == 1


def test_when_fires_each_time_its_condition_becomes_true():
    run = endemia.simulate(model(DECAY + "; when X < 50: -> X : 50 as refills"), [100])
    assert run["refills"][0] == pytest.approx(50 * 14)
    assert run["X"][0] == pytest.approx(100 * math.exp(-0.1 * (100 - 14 * math.log(2) / 0.1)), rel=1e-8)


def test_a_condition_true_at_the_start_does_not_fire_and_says_so():
    run = endemia.simulate(model(DECAY + "; when X > 50: set k = 0"), [10])
    assert run["X"][0] == pytest.approx(100 / math.e)
    assert "already holds" in run.warnings[0]


def test_what_depends_on_a_set_parameter_follows_it():
    subject = model(CLOSED_SIR.replace("beta = 0.5", "c = 5, beta = c / 10") + "; at 10: set c = 1; let b = beta")
    run = endemia.simulate(subject, [5, 15])
    assert run["b"].tolist() == [0.5, 0.1]
    np.testing.assert_allclose(endemia.rt(run), [5, 1] * run["S"] / 1000)
    assert "leave out the events" in endemia.r0(subject).warnings[0]


def test_events_work_in_a_stiff_model():
    subject = model(
        "state X = 1, Y = 0, Z = 0; X -> Y : 1e7 * X; Y -> X : 1e7 * Y; Y -> Z : 0.2 * Y; every 10: -> X : 1"
    )
    run = endemia.simulate(subject, [25], rtol=1e-8)
    assert "LSODA" in run.methods
    assert run["X"][0] + run["Y"][0] == pytest.approx(sum(math.exp(-age / 10) for age in (25, 15, 5)), rel=1e-6)


@pytest.mark.parametrize(
    ("event", "error", "words"),
    [
        ("at 5: X -> Y : 500", ComputationError, "takes X below zero"),
        ("at 5: X -> Y : -1", ComputationError, "negative amount"),
        ("at 5: set k = 1 / (t - 5)", ComputationError, "no finite value"),
        ("when X < 50: set X = 50.0000000000001", ComputationError, "without end"),
        ("every 1e-9: X -> Y : 0", InputError, "more than 1,000,000 times"),
        ("every 0: X -> Y : 1", InputError, "must be positive"),
        ("at X: X -> Y : 1", InputError, "must be constant"),
        ("at 1: set kk = 1", InputError, "Did you mean 'k'"),
    ],
)
def test_events_that_cannot_be_done(event, error, words):
    with pytest.raises(error, match=words):
        endemia.simulate(model(f"{DECAY}; {event}"), [20])


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "b.csv").write_text("year,births\n0,10\n1,30\n1.5,\n3,0\n4,8\n")


@pytest.mark.usefixtures("table")
@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ('series("b.csv", "births")', 54),
        ('series("b.csv", "births", step)', 70),
        ('20 + slope(series("b.csv", "births"))', 78),
    ],
)
def test_a_series_is_integrated_exactly_and_is_an_error_outside_its_range(rate, total):
    subject = model(f"state X = 0; -> X : {rate}")
    assert endemia.simulate(subject, [4])["X"][0] == pytest.approx(total, rel=1e-13)
    assert endemia.parse(endemia.to_text(subject)) == subject
    with pytest.raises(InputError, match=r"covers t = 0 to t = 4, but is needed at t = 4\.5"):
        endemia.simulate(subject, [4.5])


@pytest.mark.usefixtures("table")
def test_a_model_with_a_series_is_analysed_at_its_start_and_run_to_the_end_of_the_table(tmp_path):
    text = 'state S = 99, I = 1; -> S : series("b.csv", "births"); S -> I : S * I / 10; S, I -> : per capita 0.1'
    analysis = endemia.analyse(model(text))
    assert (analysis.r0.value, analysis.run.times[-1]) == (pytest.approx(100), 4)
    assert "Rates change with time" in analysis.warnings[0]
    analysis.report(tmp_path / "report.html")


def test_a_fit_finds_the_strength_and_the_day_of_a_lockdown():
    import pandas as pd

    truth = model(CLOSED_SIR + "; param day = 12.3, low = 0.15; at day: set beta = low")
    times = np.arange(1.0, 40)
    data = pd.DataFrame({"t": times, "y": endemia.simulate(truth, times)["cases"]})
    fit = endemia.fit(truth.with_values(day=12.8, low=0.2), data, estimate=["day", "low"], observe={"y": "cases"})
    assert [part.estimate for part in fit.parameters.values()] == pytest.approx([12.3, 0.15], rel=1e-6)


def test_an_outbreak_seeded_and_cut_by_events():
    subject = model(CLOSED_SIR.replace("I = 1,", "I = 0,") + "; at 50: S -> I : 1; when I > 100: set beta = 0")
    outbreak = endemia.analyse(subject).outbreak
    assert outbreak.peak == pytest.approx(100, rel=1e-9)
    assert outbreak.peak_time > 50


@pytest.mark.parametrize(("level", "value"), [(0, 0), (100, 0.5), (600, 3)])
def test_vaccination_can_hold_the_disease_free_state_on_its_switch(level, value):
    subject = model(
        "state S = 990, I = 10, R = 0; let N = S + I + R; -> S : 0.01 * N; S, I, R -> : per capita 0.01;"
        f"S -> I : 5 * S * I / N; I -> R : per capita 0.99; S -> R : if(S > {level}, 50, 0)"
    )
    assert endemia.r0(subject).value == pytest.approx(value)
    free = endemia.equilibria(subject)[0]
    assert (free.state, free.stable) == (pytest.approx({"S": level, "I": 0, "R": 1000 - level}), value < 1)


def test_an_endemic_state_on_a_switch_is_found():
    subject = model("state S = 99, I = 1; S -> I : if(I > 10, 0.5, 2) * S * I / 100; I -> S : I")
    (point,) = endemia.equilibria(subject).endemic
    assert (point.state, point.stable) == (pytest.approx({"S": 90, "I": 10}), True)
