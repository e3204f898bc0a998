import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from helpers import CLOSED_SIR, model

import endemia
from endemia.inference.sensitivities import Prediction, Predictor, Windows
from endemia.model.formula_parser import read_formula

SCHOOL = endemia.load("boarding-school")
SCHOOL_TEXT = (SCHOOL.path_of(SCHOOL.data)).read_text()


@pytest.mark.parametrize(
    ("subject", "names", "formulas", "times"),
    [
        (
            model(CLOSED_SIR + "; param R0 = 4, k = 0.3; S -> R : min(k * I, 2) * S / N").with_values(
                beta="R0 * gamma", S="1000 - I"
            ),
            ["R0", "gamma", "I", "k"],
            ["k * cases", "I / N", "total(cases)"],
            [7, 14, 28],
        ),
        (
            model(CLOSED_SIR + "; param p = 0.2, b = 0.3; every 5: S -> R : p * S; at 12: set beta = b"),
            ["p", "b", "beta"],
            ["cases"],
            [7, 14, 28],
        ),
        (model(CLOSED_SIR.replace("per capita gamma", "after erlang(3, 1 / gamma)")), ["gamma", "I"], ["I"], [7, 14]),
        (
            model(CLOSED_SIR.replace("S * I / N", "S * I / (N + k * delay(I, 3))") + "; param k = 2"),
            ["k", "beta"],
            ["cases"],
            [7, 14, 28],
        ),
        (endemia.load("two-strain-discrete"), ["alpha1", "mu"], ["cases1"], [7, 14]),
    ],
    ids=["plain", "events", "stages", "delay", "discrete"],
)
def test_sensitivities_agree_with_differences(subject, names, formulas, times):
    predictor = Predictor(subject, names, list(map(read_formula, formulas)))
    windows, values = (
        Windows(np.column_stack([np.subtract(times, 7), [-np.inf, *times[:-1]], times])[None]),
        np.array([subject.values[name] for name in names]),
    )

    def found(values, with_sensitivities):
        prediction = Prediction(predictor, windows, np.empty((len(times), 0)), len(values), with_sensitivities)
        prediction.values[:] = values
        prediction.run(len(values))
        return prediction.found

    steps = np.diag(values * 1e-4)
    differences = (found(values + steps, False) - found(values - steps, False))[:, 0] / (2e-4 * values[:, None, None])
    assert predictor.is_exact
    np.testing.assert_allclose(found(values[None], True)[0, ..., len(formulas) :], differences, rtol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("guess", [(1e-3, 50), (300, 1e-3), (0, 0), (40, 40)])
def test_the_optimum_is_found_without_a_good_guess(guess):
    fit = endemia.fit(SCHOOL.with_values(beta=guess[0], gamma=guess[1]))
    assert fit.rss == pytest.approx(4504.01515, rel=1e-8)


def test_a_poor_fit_gets_a_wider_search_and_a_warning():
    fit = endemia.fit(SCHOOL.with_values(beta=0.1), estimate=["gamma"], bounds={"gamma": (0.2, 1)})
    assert "flat line" in " ".join(fit.warnings)
    assert fit.to_dict()["search"]["starts"] >= 40


def test_a_name_stands_for_all_its_groups():
    truth = endemia.load("multigroup")
    run = endemia.simulate(truth, range(1, 40))
    data = pd.DataFrame({"t": run.times, "all": run["I[core]"] + run["I[rest]"]})
    fit = endemia.fit(
        truth.with_values(r=0.3), data, estimate=["r"], observe={"all": "sum(I)"}, bounds={"r": (0.1, 1)}, starts=1
    )
    assert {name: part.estimate for name, part in fit.parameters.items()} == pytest.approx(
        {"r[core]": 0.25, "r[rest]": 0.2}
    )


def test_many_starts_find_a_frequency_that_one_start_misses():
    subject = model("param w = 1 in [0.1, 10]; state x = 0; observe y ~ normal(sin(w * t)); estimate w")
    times = np.arange(1, 41) / 4
    data = pd.DataFrame({"t": times, "y": np.sin(6.3 * times) + np.random.default_rng(0).normal(0, 0.1, 40)})
    found = [endemia.fit(subject, data, starts=starts).parameters["w"].estimate for starts in (1, None)]
    assert found[0] < 3
    assert found[1] == pytest.approx(6.3, abs=0.02)


def test_two_optima_that_fit_alike_are_not_identifiable():
    subject = model("param a = 1, b = 0.2; state x = 100, y = 0, z = 0; x -> y : a * x; y -> z : b * y")
    data = endemia.simulate(subject, range(1, 20)).to_pandas() + np.random.default_rng(0).normal(0, 0.3, (19, 1))
    fit = endemia.fit(subject, data, estimate=["a", "b"], observe={"z": "z"})
    for part in fit.parameters.values():
        assert not part.identifiable
        assert part.interval[0] < 0.21 < 0.95 < part.interval[1]


@pytest.mark.slow
def test_a_stiff_model_is_fitted():
    subject = model(CLOSED_SIR.replace("S -> I", "state E = 0; E -> I : 1e5 * E; S -> E"))
    data = endemia.simulate(subject, range(1, 40, 4)).to_pandas()
    fit = endemia.fit(subject.with_values(beta=0.45), data, estimate=["beta"], observe={"I": "I"}, starts=1)
    assert fit.parameters["beta"].estimate == pytest.approx(0.5, rel=1e-6)


COUNTED = CLOSED_SIR + "; param share = 0.6 in [0, 1], spread = 2; estimate beta, share; "
LAWS = {
    "poisson(share * cases)": lambda run, v, _: scipy.stats.poisson(v[1] * run["cases"][1:]),
    "negbin(share * cases, spread); estimate spread": lambda run, v, _: scipy.stats.nbinom(
        v[2], v[2] / (v[2] + v[1] * run["cases"][1:])
    ),
    "binomial(tested, share * I / N)": lambda run, v, n: scipy.stats.binom(n, v[1] * run["I"][1:] / 1000),
    "normal(share * I, spread); estimate spread": lambda run, v, _: scipy.stats.norm(v[1] * run["I"][1:], v[2]),
    "normal(share * I, tested)": lambda run, v, n: scipy.stats.norm(v[1] * run["I"][1:], n),
    "lognormal(share * I, spread / 10); estimate spread": lambda run, v, _: scipy.stats.lognorm(
        v[2] / 10, scale=v[1] * run["I"][1:]
    ),
}


@pytest.mark.parametrize("line", LAWS)
def test_each_likelihood_agrees_with_scipy(line):
    subject, times, tested = model(COUNTED + "observe y ~ " + line), np.arange(0, 61, 2), np.arange(30) + 50

    def law(values):
        return LAWS[line](endemia.simulate(subject.with_values(beta=values[0]), times), values, tested)

    measured = law([0.5, 0.6, 2]).rvs(random_state=1)
    fit = endemia.fit(subject, pd.DataFrame({"t": times[1:], "y": measured, "tested": tested}))
    values, errors = np.array([(part.estimate, part.standard_error) for part in fit.parameters.values()]).T

    def height(shift):
        found = law(values + shift * errors)
        return (found.logpmf if hasattr(found.dist, "pmf") else found.logpdf)(measured).sum()

    steps = np.eye(len(values)) * 1e-3
    assert height(0) == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert [height(step) - height(-step) for step in steps] == pytest.approx([0] * len(steps), abs=1e-6)
    curvature = [[height(a + b) - height(a - b) - height(b - a) + height(-a - b) for a in steps] for b in steps]
    # Observed and expected information differ by chance.
    assert np.diag(np.linalg.inv(-np.array(curvature) / 4e-6)) == pytest.approx(1, abs=0.25)
    assert fit.aic == pytest.approx(2 * len(values) - 2 * height(0))


def test_series_of_different_kinds_are_fitted_together_with_gaps():
    subject = model("param a = 1, b = 1; state x = 0; observe n ~ poisson(a); observe y ~ normal(b); estimate a, b")
    fit = endemia.fit(subject, pd.DataFrame({"t": range(6), "n": [3, 5, None, 4, 8, 5], "y": [1, 2, 4, None, None, 5]}))
    assert [part.estimate for part in fit.parameters.values()] == pytest.approx([5, 3], rel=1e-5)
    expected = (
        scipy.stats.poisson(5).logpmf([3, 5, 4, 8, 5]).sum() + scipy.stats.norm(3, 2.5**0.5).logpdf([1, 2, 4, 5]).sum()
    )
    assert fit.log_likelihood == pytest.approx(expected)


@pytest.mark.parametrize(
    ("line", "values", "words"),
    [
        ("poisson(cases)", [1, -2, 3, 4], "cannot be negative"),
        ("poisson(total(cases))", [1, 5, 4, 9], "cannot fall"),
        ("binomial(n, I / N)", [1, 5, 11, 9], "more than the number of trials"),
        ("lognormal(I)", [1, 5, 0, 9], "must be positive"),
    ],
)
def test_values_that_a_distribution_cannot_have_are_refused_with_their_row(line, values, words):
    with pytest.raises(endemia.InputError, match=words) as caught:
        endemia.fit(model(COUNTED + "observe y ~ " + line), pd.DataFrame({"t": [1, 2, 3, 4], "y": values, "n": 10}))
    assert caught.value.span.line in (3, 4)


def test_a_changed_file_is_read_again_and_a_fit_pickles(tmp_path):
    (tmp_path / "a.csv").write_text(SCHOOL_TEXT)
    first = endemia.fit(SCHOOL, tmp_path / "a.csv")
    (tmp_path / "a.csv").write_text(SCHOOL_TEXT.replace("297", "397"))
    assert endemia.fit(SCHOOL, tmp_path / "a.csv").rss > 2 * first.rss
    assert pickle.loads(pickle.dumps(first)).to_dict() == first.to_dict()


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


@pytest.mark.parametrize(("method", "tolerance"), [("wald", 1e-8), ("profile", 1e-4), ("bootstrap", 0.06)])
def test_a_straight_line_has_the_textbook_intervals(method, tolerance):
    times, noise = np.arange(1.0, 13), np.random.default_rng(1).normal(size=12)
    subject = model("param slope = 1; state x = 1; -> x : slope")
    fit = endemia.fit(
        subject,
        pd.DataFrame({"t": times, "y": 20 + 3 * times + noise}),
        estimate=["slope", "x"],
        observe={"y": "x"},
        intervals=method,
        draws=4000 if method == "bootstrap" else None,
    )
    line = scipy.stats.linregress(times, 20 + 3 * times + noise)
    reach = scipy.stats.t.ppf(0.975, 10) * line.stderr
    assert np.subtract(fit.parameters["slope"].interval, line.slope) == pytest.approx((-reach, reach), rel=tolerance)
    if method == "wald":
        assert fit.parameters["x"].standard_error == pytest.approx(line.intercept_stderr, rel=1e-8)
    (ahead,), mean = fit.forecast([20]), line.intercept + 20 * line.slope
    scatter = line.stderr**2 * np.var(times) * 12
    variance = scatter / 12 + line.stderr**2 * (20 - 6.5) ** 2
    assert ahead.high[0] - mean == pytest.approx(reach / line.stderr * variance**0.5, rel=tolerance)
    assert ahead.prediction_high[0] - mean == pytest.approx(reach / line.stderr * (variance + scatter) ** 0.5, rel=0.08)


def test_lognormal_is_least_squares_on_logarithms():
    text = endemia.to_text(SCHOOL)
    fits = [
        endemia.fit(endemia.parse(text.replace("cases ~ normal(I)", line)), SCHOOL.path_of(SCHOOL.data))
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
    fit = endemia.fit(subject, SCHOOL.path_of(SCHOOL.data), estimate=["beta", "c", "gamma"])
    assert [part.identifiable for part in fit.parameters.values()] == [False, False, True]
    assert [(part.formula, part.estimate) for part in fit.combinations] == [
        ("beta * c", pytest.approx(1.66827, rel=1e-5))
    ]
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
    assert [(part.formula, part.estimate) for part in fit.combinations] == [
        ("beta - gamma", pytest.approx(0.4173, abs=2e-4))
    ]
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
    data = pd.read_csv(SCHOOL.path_of(SCHOOL.data))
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


LINE = "model Line; param a = 1, b = 2, c = 3; state x = 0; -> x : a; estimate a"
RISING = pd.DataFrame({"t": range(1, 11), "y": [1, 2, 3, 5, 5, 6, 8, 8, 7, 9], "n": 20, "empty": np.nan})


def test_searches_from_the_best_fit_do_not_count_as_starts_that_reached_it():
    fit = endemia.fit(model(LINE), RISING, observe={"y": "x"}, estimate=["a", "b", "c"])
    assert len(fit.intervals.optimum.searches.costs) > 8
    assert "8 of 8 starts" in fit.summary()


def test_a_fit_stays_in_the_ranking_if_another_has_its_name():
    fit, other = (endemia.fit(model(LINE), RISING, observe={"y": y}, starts=1) for y in ("x", "x + 5"))
    assert [rank.aic for rank in fit.versus({"Line": other}).ranks] == [fit.aic, other.aic]


@pytest.mark.parametrize(
    ("law", "words"), [("binomial(empty, x / 20)", "'empty' has no values"), ('normal(x, "sd")', "is not positive")]
)
def test_a_column_that_cannot_be_an_argument_is_refused(law, words):
    with pytest.raises(endemia.InputError, match=words):
        endemia.fit(model(f"{LINE}; observe y ~ normal(x); observe y ~ {law}"), RISING.assign(sd=range(10)))


@pytest.mark.parametrize(
    ("law", "rows", "held_out", "is_warned"),
    [("normal(x)", 8, 0, True), ("normal(x)", 10, 2, False), ("binomial(n, x / 20)", 8, 0, False)],
)
def test_what_may_be_cumulative(law, rows, held_out, is_warned):
    fit = endemia.fit(model(f"{LINE}; observe y ~ {law}"), RISING[:rows], hold_out=held_out, starts=1)
    assert any("may be cumulative" in warning for warning in fit.warnings) == is_warned


@pytest.mark.parametrize(("flags", "words"), [("--workers 0", "out of range"), ("--save-end end.epi", "a stay")])
def test_what_cannot_be_done_is_refused_before_the_search(command, tmp_path, monkeypatch, flags, words):
    monkeypatch.setattr("endemia.inference.timeseries.fitting.maximise", None)
    (tmp_path / "a.epi").write_text("param a = 1\nstate x = 0\n-> x : a\nx -> : after 20\nestimate a")
    RISING.to_csv(tmp_path / "a.csv", index=False)
    outcome = command("fit", "a.epi", "a.csv", "--observe", "y=x", *flags.split())
    assert outcome.status == 2 and words in outcome.err
