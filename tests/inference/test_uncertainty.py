import pickle
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from helpers import CLOSED_SIR, model

import endemia

SCHOOL = endemia.load("boarding-school")
RATE = "param rate = 1; state x = 0; -> x : rate as cases; observe n ~ poisson(cases); estimate rate"
FEW = pd.DataFrame({"t": range(1, 9), "n": [0, 2, 1, 0, 3, 1, 0, 2]})
SIRS = model(CLOSED_SIR + "; param w = 0.01; R -> S : w * R; observe n ~ poisson(cases); estimate beta, gamma, w")


def counts(subject, times, seed=0):
    expected = endemia.simulate(subject, [0, *times])["cases"][1:]
    return pd.DataFrame({"t": times, "n": np.random.default_rng(seed).poisson(expected)})


def test_a_profile_ends_where_the_likelihood_ratio_says():
    def excess(rate):
        return 8 * (rate - 9 / 8) - 9 * np.log(rate * 8 / 9) - scipy.stats.chi2.ppf(0.95, 1) / 2

    wanted = [scipy.optimize.brentq(excess, *ends) for ends in ((0.1, 9 / 8), (9 / 8, 5))]
    assert endemia.fit(model(RATE), FEW, intervals="profile").parameters["rate"].interval == pytest.approx(
        wanted, rel=1e-4
    )


def test_the_profile_of_r0_does_not_depend_on_the_parameters_chosen():
    text = endemia.to_text(SCHOOL).replace("param beta = 1", "param ratio = 3, beta = ratio * gamma")
    direct = endemia.fit(endemia.parse(text), estimate=["ratio", "gamma"], intervals="profile").parameters["ratio"]
    fit = endemia.fit(SCHOOL, intervals="profile")
    assert fit.r0.interval == pytest.approx(direct.interval, rel=1e-4)
    assert fit.critical_coverage.interval == pytest.approx(1 - 1 / np.array(direct.interval), rel=1e-4)
    band = fit.rt([0, 5])
    assert (band.low[0], band.high[0]) == pytest.approx(np.multiply(direct.interval, 762 / 763), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["wald", "profile", "bootstrap"])
def test_intervals_reach_the_equilibrium_and_its_period(method):
    fit = endemia.fit(SIRS, counts(SIRS, np.arange(5, 400, 5)), intervals=method)
    (point,), (truth,) = endemia.equilibria(fit.model).endemic, endemia.equilibria(SIRS).endemic
    assert {name: part.estimate for name, part in fit.equilibrium.items()} == pytest.approx(point.state, rel=1e-9)
    assert fit.period.estimate == pytest.approx(point.period, rel=1e-9)
    assert fit.equilibrium["S"].interval == pytest.approx(1000 / np.array(fit.r0.interval[::-1]), rel=0.03)
    for part, value in ((fit.period, truth.period), (fit.equilibrium["I"], truth.state["I"]), (fit.r0, 5)):
        assert 0.6 * value < part.interval[0] < value < part.interval[1] < 1.4 * value
        assert part.interval_method == method


def test_running_totals_are_fitted_by_their_increases_and_cover_the_truth():
    text = (
        "param a = 4, r = 0.05; state x = 0; -> x : a * exp(r * t) as cases; estimate a, r; observe n ~ "
        "{}(total(cases))"
    )
    subjects = {kind: model(text.format(kind)) for kind in ("poisson", "normal")}
    means = np.diff(50 * np.exp(0.1 * np.arange(31)))
    covered = Counter()
    for seed in range(100):
        data = pd.DataFrame({"t": range(1, 31), "n": np.random.default_rng(seed).poisson(means).cumsum()})
        for kind, subject in subjects.items():
            part = endemia.fit(subject, data, starts=1).parameters["r"]
            covered[kind] += part.interval[0] < 0.1 < part.interval[1]
        covered["textbook"] += abs(part.estimate - 0.1) < 2.05 * part.standard_error
    assert covered["poisson"] >= 90
    assert covered["normal"] >= 80 > 45 > covered["textbook"]


def test_a_gap_in_a_running_total_loses_no_cases():
    subject = model(RATE.replace("poisson(cases)", "poisson(total(cases))"))
    fit = endemia.fit(subject, pd.DataFrame({"t": range(1, 7), "n": [900, 904, None, 915, 921, 925]}))
    assert fit.parameters["rate"].estimate == pytest.approx(5, rel=1e-5)
    assert fit.forecast([9])[0].value == pytest.approx([5], rel=1e-5)


def test_residual_checks_catch_a_wrong_observation_model():
    subject, random = model(RATE), np.random.default_rng(0)
    columns = {
        "times as much as poisson": random.negative_binomial(2, 0.1, 60),
        "streaks": random.poisson(20 + 6 * np.sin(np.arange(60) / 6)),
    }
    for words, values in columns.items():
        assert words in " ".join(endemia.fit(subject, pd.DataFrame({"t": range(1, 61), "n": values})).warnings)
    assert not endemia.fit(subject, pd.DataFrame({"t": range(1, 61), "n": random.poisson(20, 60)})).warnings


def test_held_out_rows_are_not_fitted_and_test_the_forecast():
    data = pd.DataFrame({"t": range(1, 15), "n": [10] * 8 + [10, 11, 30, 30, 30, 30]})
    fit = endemia.fit(model(RATE), data, hold_out=6)
    (check,) = fit.validation
    assert (fit.parameters["rate"].estimate, check.count, check.covered) == (pytest.approx(10, rel=1e-5), 6, 2)
    assert check.mean_error == pytest.approx(81 / 6, rel=1e-4)
    assert "do not trust this model's forecasts" in fit.warnings[-1]


def test_aic_prefers_the_model_that_made_the_data():
    data = counts(SIRS, np.arange(5, 400, 5))
    right, wrong = endemia.fit(SIRS, data), endemia.fit(SIRS.with_values(w=0.001), data, estimate=["beta", "gamma"])
    ranks = wrong.versus({"waning": right}).ranks
    assert (ranks[0].name, ranks[1].difference) == ("waning", pytest.approx(wrong.aic - right.aic))
    with pytest.raises(endemia.InputError, match="different values"):
        right.versus({"other": endemia.fit(SIRS, data[:-1])})


def test_the_starts_and_the_bootstrap_do_not_depend_on_who_does_the_work():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        fits = [
            endemia.fit(SCHOOL, intervals="bootstrap", draws=120, **how)
            for how in ({"workers": 1}, {"workers": 3}, {"executor": pool})
        ]
    assert fits[0].parameters == fits[1].parameters == fits[2].parameters
    assert fits[0].to_dict()["search"] == fits[2].to_dict()["search"]


def test_the_bootstrap_of_a_standard_deviation_is_not_biased_twice():
    subject = model("param a = 1, b = 1, sd = 1; state x = 0; observe y ~ normal(a + b * t, sd); estimate a, b, sd")
    data = pd.DataFrame({"t": range(30), "y": np.random.default_rng(0).normal(20 + np.arange(30), 2)})
    part = endemia.fit(subject, data, intervals="bootstrap", draws=4000).parameters["sd"]
    assert part.interval == pytest.approx(part.estimate * np.sqrt(30 / scipy.stats.chi2.ppf([0.975, 0.025], 28)), 0.03)


def test_an_error_can_come_back_from_a_dask_worker():
    pickling = pytest.importorskip("tblib.pickling_support")
    with pytest.raises(endemia.InputError) as caught:
        model("state S = 1 +* 2")
    rebuild, arguments = pickle.loads(pickle.dumps(pickling.pickle_exception(caught.value.with_traceback(None))))
    assert str(rebuild(*arguments)) == str(caught.value)


def test_an_r0_that_may_be_above_one_may_need_vaccination():
    subject = model(CLOSED_SIR + "; observe n ~ poisson(cases); estimate beta").with_values(I=20)
    fit = endemia.fit(subject, pd.DataFrame({"t": range(1, 9), "n": [2, 1, 2, 3, 1, 2, 1, 2]}))
    assert fit.r0.estimate < 1 < fit.r0.interval[1]
    assert fit.critical_coverage.interval == pytest.approx((0, 1 - 1 / fit.r0.interval[1]))


@pytest.mark.parametrize("most", [np.inf, 60])
@pytest.mark.parametrize(("mean", "is_limited"), [(3, False), (3000, True)])
def test_a_size_has_an_upper_limit_only_if_the_counts_are_not_poisson(mean, is_limited, most):
    subject = model(RATE.replace("poisson(cases)", "negbin(cases, size)") + ", size; param size = 10")
    values = np.random.default_rng(0).negative_binomial(40, 40 / (40 + mean), 8)
    fit = endemia.fit(subject, FEW.assign(n=values), bounds={"size": (0, most)})
    assert fit.parameters["size"].identifiable == is_limited
    assert ("no upper limit" in " ".join(fit.warnings)) == (not is_limited and most == np.inf)


@pytest.mark.slow
def test_the_posterior_is_the_conjugate_one():
    fit = endemia.fit(model(RATE + "; prior rate ~ gamma(3, 2)"), FEW, bayes=True)
    exact, part = scipy.stats.gamma(12, scale=0.1), fit.parameters["rate"]
    assert (*part.interval, part.estimate) == pytest.approx(exact.ppf([0.025, 0.975, 0.5]), rel=0.03)
    record = fit.to_dict()["parameters"]["rate"]
    assert (record["r_hat"] < 1.01, record["effective_sample_size"] > 400, fit.warnings) == (True, True, ())
    assert fit.posterior.posterior["rate"].dims == ("chain", "draw")


def test_a_short_run_of_the_sampler_is_not_trusted():
    fit = endemia.fit(SCHOOL, bayes=True, draws=40, bounds={"beta": (0, 5), "gamma": (0, 2)})
    assert "has not converged" in fit.warnings[0]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "needs a prior"),
        ("prior rate ~ normal(1, -1)", "out of range"),
        ("prior rate ~ normal(rate, 1)", "depends on"),
    ],
)
def test_a_prior_that_cannot_be_used_is_refused(line, words):
    with pytest.raises(endemia.InputError, match=words):
        endemia.fit(model(f"{RATE}; {line}"), FEW, bayes=True)


def test_a_saved_fit_works_from_another_folder(command):
    Path("out").mkdir()
    Path("s.csv").write_text("t,v\n0,1\n20,1\n")
    Path("m.epi").write_text(
        endemia.to_text(SCHOOL).replace("beta * S", 'series("s.csv", "v") * beta * S') + "prior beta ~ gamma(2, 1)"
    )
    record = command(
        "fit", "m.epi", "--save", "out/f.epi", "--bounds", "beta=1:3", "--versus", "boarding-school", "--json"
    ).json
    analysis = command("analyse", "out/f.epi", "--json").json
    assert (analysis["fit"], analysis["r0"]["value"]) == (None, pytest.approx(record["r0"]["value"]))
    assert [rank["difference"] for rank in record["ranking"]] == pytest.approx([0, 0], abs=1e-6)
    assert "in [1, 3]" in Path("out/f.epi").read_text("utf-8")
    assert len(endemia.load("out/f.epi").priors) == 1
    assert command("fit", "m.epi", "--save", "m.epi").status == 2


@pytest.mark.parametrize("start", ["0", "2020-01-01"])
def test_the_end_of_a_fit_goes_on_as_the_fitted_model_does(start):
    subject = model(
        CLOSED_SIR.replace("beta * S", "beta * (1 + sin(t) / 2) * S") + f"; time days; start {start};"
        "every 4: S -> R : S / 50; at 3: set gamma = 0.2; at 15: S -> I : 9"
    )
    fit = endemia.fit(subject, counts(subject, range(1, 11)), estimate=["beta"], observe={"n": "cases"})
    later = endemia.parse(endemia.to_text(fit.end))
    found = endemia.simulate(later, [25 if start == "0" else 15]).states
    np.testing.assert_allclose(found, endemia.simulate(fit.model, [25]).states, rtol=1e-9)


def test_forecasts_carry_dates():
    data = FEW.assign(t=pd.date_range("2024-01-07", periods=8, freq="7D"))
    fit = endemia.fit(model("time weeks;" + RATE), data, forecast="2024-03-10")
    assert fit.to_dict()["forecasts"][0]["dates"] == ["2024-03-03", "2024-03-10"]
    assert fit.plot().lines[0].get_xdata().dtype.kind == "M"
