import math

import numpy as np
import pytest
from helpers import model
from scipy import stats
from scipy.linalg import expm
from scipy.optimize import brentq

import endemia
from endemia import ComputationError, InputError

# The first call compiles the loop, which one test process should do for all.
pytestmark = pytest.mark.xdist_group("stochastic")

SIR = "param beta = 2, N = 1000; state S = N - 1, I = 1, R = 0; S -> I : beta * S * I / N as cases; I -> R : "


def runs(text, times, count=3000, **options):
    return endemia.ensemble(model(text), times, count, seed=1, **{"method": "exact", "workers": 1} | options)


def assert_follows(sample, distribution):
    """By the chi-squared test, on ten bins of about equal probability."""
    edges = np.unique(distribution.ppf(np.linspace(0.1, 0.9, 9)))
    expected = np.diff([0, *distribution.cdf(edges), 1]) * len(sample)
    seen = np.bincount(np.searchsorted(edges, sample), minlength=len(expected))
    assert seen[expected == 0].sum() == 0
    assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 1e-3


def test_sis_follows_its_master_equation():
    generator = np.diag([2 * i * (12 - i) / 12 for i in range(12)], 1) + np.diag(np.arange(1.0, 13), -1)
    probabilities = expm(1.5 * (generator - np.diag(generator.sum(axis=1))))[2]
    sample = runs("state S = 10, I = 2; S -> I : 2 * S * I / 12; I -> S : I", [1.5])
    assert_follows(sample["I"][:, 0], stats.rv_discrete(values=(range(13), probabilities)))
    faded = stats.binomtest(int((sample["I"] == 0).sum()), sample.runs)
    assert sample.fade_out.probability == faded.statistic
    assert sample.fade_out.interval == pytest.approx(faded.proportion_ci(method="wilson"))


def test_the_time_of_fade_out_is_the_longest_of_the_infectious_periods():
    times = runs("state I = 5; infected I; I -> : I", [40]).fade_out_times
    assert stats.kstest(times, lambda t: (1 - np.exp(-t)) ** 5).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "leap"])
def test_competing_exits(method):
    one = runs("state I = 1, R = 0, D = 0; I -> R : I; I -> D : I", [1], 6000, method=method)
    shares = [one[name].mean() for name in "IRD"]
    assert shares == pytest.approx([0.1353, 0.4323, 0.4323], abs=0.015)
    assert set(np.unique(one.individuals)) == {0, 1}


def test_tau_leaping_gives_the_binomial_law_and_is_right_in_the_mean():
    many = runs("state I = 1000000, R = 0, D = 0; I -> R : I; I -> D : I", [1, 30], 400, method="leap")
    assert many["R"][:, 0].mean() == pytest.approx(1e6 * (1 - math.exp(-2)) / 2, rel=2e-4)
    assert many["R"][:, 0].std() == pytest.approx(495, rel=0.1)
    assert many.individuals.min() == 0
    assert (many["R"] + many["D"] + many["I"] == 1e6).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "leap"])
@pytest.mark.parametrize(
    ("hazard", "integral"),
    [
        ("if(200 <= t < 207, 0.1, 0)", 0.7),
        ("0.001 * (1 + sin(t))", 0.001 * (366 - math.cos(365))),
        ("exp(-(t - 300)^2)", math.sqrt(math.pi)),
        ("if(mod(t, 30) < 1, 0.1, 0) / (1 + floor(t / 360))", 1.25),
        ("v; param v = 0; when t > 100 and V < 1: set v = 0.01; at 150: set v = 0", 0.5),
    ],
)
def test_rates_that_vary_in_time_give_the_binomial_law(hazard, integral, method):
    size = 30 if method == "exact" else 20_000
    sample = runs(f"state S = {size}, V = 0; S -> V : per capita {hazard}", [365], 600, method=method)
    assert_follows(sample["S"][:, 0], stats.binom(size, math.exp(-integral)))


def test_a_series_gives_a_poisson_count(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "b.csv").write_text("t,b\n0,0\n1,0\n1.01,900\n1.02,0\n500,0\n")
    assert_follows(runs('state X = 0; -> X : series("b.csv", "b")', [500], 1000)["X"][:, 0], stats.poisson(9))


def test_a_share_is_a_binomial_draw_and_an_amount_is_exact():
    sample = runs(
        "state S = 50, V = 0; at 0.3: S -> V : 10; every 0.1 from 0.1 * 3: S -> V : 0.3 * S as shots", [0.2, 0.3]
    )
    assert not sample["V"][:, 0].any()
    assert_follows(sample["shots"][:, 1], stats.binom(40, 0.3))


@pytest.mark.parametrize("method", ["exact", "leap"])
def test_when_fires_at_the_threshold(method):
    sample = runs("param b = 1; state X = 100; -> X : b * X; when X >= 50000: set b = 0", [50], 20, method=method)
    assert (sample["X"] == 50_000).all()


@pytest.mark.parametrize(("sojourn", "survival"), [("2", 0.0), ("erlang(3, 2)", stats.gamma.sf(2.5, 3, scale=2 / 3))])
def test_stays_with_a_competing_exit(sojourn, survival):
    sample = runs(
        f"state X = 40, Y = 0; X -> Y : after {sojourn} as done; X -> : X / 4; at 1: X -> : X / 2", [1.99, 2.5]
    )
    assert np.array_equal(sample["done"].sum(axis=1), sample["Y"][:, 1])
    if survival:
        assert_follows(sample["X"][:, 1], stats.binom(40, survival * math.exp(-2.5 / 4) / 2))
    else:
        assert not sample["Y"][:, 0].any()
        assert_follows(sample["Y"][:, 1], stats.binom(40, math.exp(-0.5) / 2))


@pytest.mark.slow
def test_a_queue_with_a_fixed_stay_holds_a_poisson_number():
    sample = runs("state X = 0; -> X : 900; X -> : after 2; X -> : X / 2", [6], 300)
    assert_follows(sample["X"][:, 0], stats.poisson(1800 * (1 - math.exp(-1))))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sojourn", "probability"),
    [
        ("per capita 1", 0.5),
        ("after 1", brentq(lambda p: 1 - math.exp(-2 * p) - p, 0.1, 1)),
        ("after erlang(2, 1)", brentq(lambda p: 1 - (1 + p) ** -2 - p, 0.1, 1)),
    ],
)
def test_the_branching_process_and_the_runs_agree(sojourn, probability):
    major = runs(SIR + sojourn, [100], 1500).major_outbreak
    assert major.branching_process == pytest.approx(probability, abs=1e-3)
    assert major.probability == pytest.approx(probability, abs=0.035)


def test_branching_with_a_vector_and_below_the_threshold():
    vector = (
        "state S = 1000, I = 1, U = 1000, W = 0; S -> I : 4 * S * W / 1000; U -> W : 2 * U * I / 1000; I -> S : I; W "
        "-> U : W"
    )
    assert runs(vector, [0], 1).major_outbreak.branching_process == pytest.approx(1 - 5 / 12)
    assert runs(SIR + "2.1 * I", [0], 1).major_outbreak.branching_process == 0
    assert runs(SIR + "I * (1 + cos(t))", [0], 1).major_outbreak.branching_process is None


def test_tau_leaping_matches_exact_runs_of_an_epidemic():
    text = SIR.replace("N = 1000", "N = 30000").replace("N - 1, I = 1", "N - 30, I = 30") + "I"
    exact, leaped = (runs(text, [6, 60], 400, method=method) for method in ("exact", "leap"))
    for column in (0, 1):
        assert stats.ks_2samp(exact["R"][:, column], leaped["R"][:, column]).pvalue > 1e-3
    assert stats.ks_2samp(exact.fade_out_times, leaped.fade_out_times).pvalue > 1e-3


@pytest.mark.parametrize("method", ["exact", "leap"])
def test_a_seed_gives_the_same_runs_on_any_number_of_threads(method):
    first, second = (
        runs(SIR.replace("1000", "20000") + "I", [5, 50], n, method=method, workers=w) for n, w in ((20, 1), (30, 3))
    )
    assert np.array_equal(first.individuals, second.individuals[:20])
    assert len(np.unique(first["R"][:, 1])) > 5


def test_output_times_do_not_change_an_exact_run():
    few, many = (runs(SIR + "I", times, 20) for times in ([50], np.linspace(0, 50, 333)))
    assert np.array_equal(few["R"][:, -1], many["R"][:, -1])
    assert np.array_equal(many["cases"].sum(axis=1), 999 - many["S"][:, -1])


def test_a_model_in_fractions_needs_its_population():
    text = "state S = 0.99, I = 0.01; S' = -2 * S * I + I; I' = 2 * S * I - I; let N = S + I"
    with pytest.raises(InputError, match=r"(?s)E234.*population 100000"):
        runs(text, [1])
    sample = runs(text + "; population 1e12", [3], 5, method="auto")
    assert sample.method == "leap"
    np.testing.assert_allclose(sample["I"], endemia.simulate(model(text), [3])["I"][0], rtol=3e-4)
    np.testing.assert_allclose(sample.to_xarray()["N"], 1)


@pytest.mark.parametrize(
    ("text", "error", "words"),
    [
        ("state S = 5; S -> : 3", ComputationError, r"if\(S > 0, 3, 0\)"),
        ("state S = 5; -> S : 1 - t", ComputationError, "negative rate"),
        ("state S = 5; -> S : 1 / (S - 5)", ComputationError, "no finite value"),
        ("state S = 5; at 1: S -> : 6", ComputationError, "takes S below zero"),
        ("state S = 5; next S = S / 2", InputError, "E230.*'next'"),
        ("state S = 5; -> S : delay(S, 1)", InputError, "E230.*delay"),
        ("state S = 5; when S < t: -> S : 1", InputError, "E230.*with the time"),
    ],
)
def test_what_cannot_be_run(text, error, words):
    with pytest.raises(error, match=words):
        runs(text, [100], 2)


@pytest.mark.slow
def test_the_commands(command, tmp_path):
    arguments = ("simulate", "measles", "--until", "2", "--step", "1", "--stochastic", "--runs", "3", "--seed", "5")
    first = command(*arguments, "--plot", "runs.png")
    assert first.out.splitlines()[:2] == ["run,t,S,E,I,R,N,cases", "1,0,60000,0,100,939900,1000000,0"]
    assert first.out == command(*arguments, "--workers", "1").out
    assert "seed 5" in first.err
    assert set(command(*arguments, "--json").json) >= {"quantiles", "fade_out", "major_outbreak", "warnings"}
    assert command("simulate", "measles", "--until", "2", "--runs", "3").status == 2
    record = command("analyse", "boarding-school", "--stochastic", "--report", "r.html", "--json").json
    assert record["stochastic"]["major_outbreak"]["branching_process"] == pytest.approx(1 - 763 / 762 / 3.777, abs=1e-3)
    assert 'id="chance"' in (tmp_path / "r.html").read_text("utf-8")


def test_a_blow_up_names_the_flow_and_the_time():
    subject = model("state X = 100, Y = 5; Y -> : Y; -> X : X^2 as boom")
    with pytest.raises(endemia.ComputationError, match=r"'boom \(-> X\)' makes too many .* by t = 0\.0"):
        endemia.ensemble(subject, [1], runs=1, seed=1)


def test_runs_with_groups_are_taken_and_drawn_by_name():
    subject = model("group g = 1 to 13; state S[g] = g, I[g] = 1; S -> I : per capita 1")
    runs = endemia.ensemble(subject, [0, 1], runs=3, seed=1)
    assert runs["S"].shape == (3, 13, 2)
    assert (runs["S"][:, 4] == runs["S[5]"]).all()
    assert [ax.get_title("left") for ax in runs.figure().axes] == ["sum(S)", "sum(I)"]
