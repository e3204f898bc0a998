import json

import numpy as np
import pandas as pd
import pytest
from helpers import CLOSED_SIR, DATA, model

import endemia
from endemia.inference.predictor import Predictor
from endemia.inference.windows import Windows
from endemia.model.reading import read_formula

REFERENCE = json.loads((DATA / "reference-values.json").read_text("utf-8"))["models"]
SCHOOL = endemia.load("boarding-school")
SCHOOL_TEXT = (SCHOOL.folder / SCHOOL.data).read_text()


def assert_matches(fit, expected):
    found = {
        "estimate": [part.estimate for part in fit.parameters.values()],
        "standard_error": [part.standard_error for part in fit.parameters.values()],
        "rss": fit.rss,
        "covariance": fit.covariance,
    }
    for name, values in found.items():
        wanted = expected[name]["value"]
        wanted = list(wanted.values()) if isinstance(wanted, dict) else wanted
        np.testing.assert_allclose(values, wanted, expected[name]["rtol"], expected[name]["atol"], err_msg=name)


@pytest.mark.parametrize("case", REFERENCE["weekly-sir"], ids=lambda case: case["name"])
def test_counts_per_interval_within_bounds(case):
    subject = model(
        "param beta = 0.00202 in [0.0005, 0.01], gamma = 0.0022 in [0.0005, 0.01]; state S = 500, I = 1;"
        "S -> I : beta * S * I as cases; I -> : gamma * I; estimate beta, gamma"
    )
    fit = endemia.fit(subject, DATA / "weekly_sir_cases.csv", observe={case["name"]: "cases"})
    assert_matches(fit, case["expected"])
    assert [name for name, part in fit.parameters.items() if part.at_bound] == case.get("at_bound", [])
    assert fit.parameters["gamma"].identifiable == (case["name"] == "noise_0")


def test_running_totals_and_a_starting_value():
    subject = model(
        "param beta = 0.3, I0 = 10000, N = 86396255, mu = 0.00138, p = 0.24; state S = N - I0, I = I0; -> S : mu * N;"
        "S -> I : beta * S * I / N; I -> : p * 0.25 * I as reported; I -> : (1 - p) * 0.25 * I; S, I -> : per "
        "capita mu;"
        "observe total(cases_per_10k) * N / 10000 ~ normal(total(reported)); estimate beta, I0"
    )
    fit = endemia.fit(subject, DATA / "bihar_leishmaniasis_2003.csv")
    assert_matches(fit, REFERENCE["leishmaniasis-1"][0]["expected"])
    assert "running total" in fit.warnings[0]


def test_sensitivities_agree_with_differences():
    subject = model(CLOSED_SIR + "; param R0 = 4, k = 0.3; S -> R : min(k * I, 2) * S / N").with_values(
        beta="R0 * gamma", S="1000 - I"
    )
    predictor = Predictor(
        subject, ["R0", "gamma", "I", "k"], [read_formula(text) for text in ("k * cases", "I / N", "total(cases)")]
    )
    values, windows = np.array([4, 0.1, 2, 0.3]), Windows(np.array([7.0, 14, 28]), 7, 0, True)
    differences = [
        (predictor(values + step, windows)[0] - predictor(values - step, windows)[0]) / (2 * step.sum())
        for step in np.diag(values * 1e-5)
    ]
    assert predictor.is_exact
    np.testing.assert_allclose(predictor(values, windows)[1], np.stack(differences, axis=-1), rtol=1e-5)


def test_the_time_of_a_switch_can_be_estimated():
    subject = model(CLOSED_SIR.replace("beta * S", "if(t < day, beta, 0.05) * S") + "; param day = 12.3")
    data = endemia.simulate(subject, np.arange(1, 30)).to_pandas()
    fit = endemia.fit(subject.with_values(day=10.5, beta=0.45), data, estimate=["day", "beta"], observe={"I": "I"})
    assert [part.estimate for part in fit.parameters.values()] == pytest.approx([12.3, 0.5], rel=1e-6)


def test_each_count_has_its_own_interval_whatever_the_gaps_and_the_start():
    subject = model(
        "start -520; param rate = 80; state x = 0; -> x : rate as cases; observe n ~ normal(cases); estimate rate"
    )
    fit = endemia.fit(subject, pd.DataFrame({"week": [1, 2, 3, 4, 6, 7, 8], "n": [100, 100, 100, None, 100, 100, 100]}))
    np.testing.assert_allclose(fit.expected()[0].value, 100, rtol=1e-9)


def test_a_straight_line_has_the_textbook_intervals():
    import scipy.stats

    times, noise = np.arange(1.0, 13), np.random.default_rng(1).normal(size=12)
    subject = model("param slope = 1; state x = 1; -> x : slope")
    fit = endemia.fit(
        subject, pd.DataFrame({"t": times, "y": 20 + 3 * times + noise}), estimate=["slope", "x"], observe={"y": "x"}
    )
    line = scipy.stats.linregress(times, 20 + 3 * times + noise)
    reach = scipy.stats.t.ppf(0.975, 10) * line.stderr
    assert fit.parameters["slope"].interval == pytest.approx((line.slope - reach, line.slope + reach), rel=1e-8)
    assert fit.parameters["x"].standard_error == pytest.approx(line.intercept_stderr, rel=1e-8)


def test_lognormal_is_least_squares_on_logarithms():
    text = endemia.to_text(SCHOOL)
    fits = [
        endemia.fit(endemia.parse(text.replace("cases ~ normal(I)", line)), SCHOOL.folder / SCHOOL.data)
        for line in ("cases ~ lognormal(I)", "log(cases) ~ normal(log(I))")
    ]
    np.testing.assert_allclose(fits[0].covariance, fits[1].covariance, rtol=1e-6)


def test_intervals_carry_through_to_r0_and_rt():
    fit = endemia.fit(SCHOOL)
    band = fit.rt([0, 6, 14])
    assert (band.low[0], band.high[0]) == pytest.approx(np.multiply(fit.r0.interval, 762 / 763), rel=1e-6)
    assert (band.low < band.value).all()


def test_values_that_only_act_together_are_not_identifiable():
    subject = endemia.parse(endemia.to_text(SCHOOL).replace("beta * S", "c * beta * S") + "param c = 1")
    fit = endemia.fit(subject, SCHOOL.folder / SCHOOL.data, estimate=["beta", "c", "gamma"])
    assert [part.identifiable for part in fit.parameters.values()] == [False, False, True]
    assert (fit.parameters["c"].interval, fit.r0.estimate, fit.r0.identifiable) == (
        None,
        pytest.approx(3.777, abs=1e-3),
        True,
    )


def test_a_ridge_gives_no_confident_r0():
    cases = [45, 62, 121, 198, 291, 440, 571, 830, 1287, 1975, 2744, 4515]
    subject = model(CLOSED_SIR).with_values(S=1.4e9 - 45, I=45)
    fit = endemia.fit(
        subject, pd.DataFrame({"day": range(12), "n": cases}), estimate=["beta", "gamma"], observe={"n": "I"}
    )
    beta, gamma = fit.parameters.values()
    assert (beta.estimate - gamma.estimate, beta.identifiable, gamma.identifiable) == (
        pytest.approx(0.4173, abs=2e-4),
        False,
        False,
    )
    assert fit.r0 is None or fit.r0.interval is None
    assert "cumulative" in " ".join(fit.warnings)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(",", ";").upper().encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").replace("\n", "\n\n").encode(),
        lambda text: (text + "15,NA\n16,\n").encode(),
        lambda text: "\n".join(["day,cases", *reversed(text.split()[1:])]).encode(),
    ],
)
def test_a_table_gives_the_same_fit_however_it_was_saved(tmp_path, change):
    (tmp_path / "a.csv").write_bytes(change(SCHOOL_TEXT))
    assert endemia.fit(SCHOOL, tmp_path / "a.csv").rss == pytest.approx(4504.01515, rel=1e-8)


def test_dates_count_from_the_start_date():
    data = pd.read_csv(SCHOOL.folder / SCHOOL.data)
    data["day"] = pd.Timestamp("1978-01-21") + pd.to_timedelta(data["day"], "D")
    assert endemia.fit(SCHOOL.with_start("1978-01-21"), data).rss == pytest.approx(4504.01515, rel=1e-8)


@pytest.mark.parametrize(
    ("old", "new", "code", "words"),
    [
        ("5,228", "5,2z8", "E302", "a.csv:4:3"),
        ("5,228", "5,1,228", "E300", "3 cells"),
        ("5,228", "4,228", "E303", "twice"),
        ("5,228", ",228", "E303", "no time"),
        ("3,25", "-3,25", "E303", "before the model's start"),
        ("cases", "case", "E301", "Did you mean 'case'?"),
        ("day,cases", "cases,day", "E303", "--time"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(tmp_path, old, new, code, words):
    (tmp_path / "a.csv").write_text(SCHOOL_TEXT.replace(old, new))
    with pytest.raises(endemia.InputError) as caught:
        endemia.fit(SCHOOL, tmp_path / "a.csv")
    assert caught.value.code == code
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("name", "varied", "column", "times"),
    [
        ("sirs-delay", "omega", "cases", np.arange(1, 30) / 10),
        ("two-strain-discrete", "alpha1", "cases1", np.arange(1.0, 20)),
        ("pulse-vaccination", "p", "vaccinated", np.arange(1.0, 8)),
    ],
)
def test_delayed_discrete_and_pulsed_models_can_be_fitted(name, varied, column, times):
    truth = endemia.load(name)
    data = pd.DataFrame({"t": times, "y": endemia.simulate(truth, times)[column]})
    fit = endemia.fit(
        truth.with_values(**{varied: truth.values[varied] * 1.05}), data, estimate=[varied], observe={"y": column}
    )
    assert fit.parameters[varied].estimate == pytest.approx(truth.values[varied], rel=1e-7)
    assert fit.r0.estimate == pytest.approx(endemia.r0(truth).value, rel=1e-6)
    assert np.isfinite(fit.curves()[0].value).all()
