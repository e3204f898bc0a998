import io
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import CLOSED_SIR, model
from scipy import stats
from scipy.special import lambertw

import endemia
from endemia import InputError, workers
from endemia.evaluation import evaluate
from endemia.kernels.jit import vector_width
from endemia.systems.integration.outbreak import outbreak

SIR = model(CLOSED_SIR)
TIMES = np.arange(0.0, 41, 4)
# x is linear in a, b and c at t = 1, so every index has a closed form.
LINEAR = model("param a = 1, b = 1, c = 1; state x = 0, y = 0; -> x : a + 2 * b; -> y : a * b")


def assert_each_set_is_its_own_run(subject, vary, times=TIMES):
    runs = endemia.sweep(subject, vary, times, rtol=1e-10)
    assert not runs.errors
    for at, values in enumerate(itertools.product(*vary.values())):
        run = endemia.simulate(subject.with_values(**dict(zip(vary, values, strict=True))), times)
        for name in run.names:
            np.testing.assert_allclose(runs[name][at], run[name], rtol=1e-7, atol=1e-12, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "vary"),
    [
        (CLOSED_SIR, {"beta": [0.2, 0.5, 0.9], "I": [1, 30]}),
        (CLOSED_SIR + "; param a = 0.3; every 7: S -> R : a * S as doses", {"a": [0, 0.5]}),
        (CLOSED_SIR + "; param a = 50; when I > a: set beta = 0.05", {"a": [20, 900]}),
        (CLOSED_SIR + "; param a = 9; R -> S : after a", {"a": [5, 11]}),
        (CLOSED_SIR + "; param k = 2, a = 9; R -> S : after erlang(k, a)", {"k": [1, 3]}),
        (CLOSED_SIR + "; param a = 9; S -> R : if(S > 0, a, 0)", {"a": [1, 90]}),
        ("param a = 1; state x = 1, y = 0; x -> y : a * x; y -> x : 2 * a * y; y -> : 0.1 * y", {"a": [1, 1e7]}),
        ("param a = 2; state x = 0.1; next x = a * x * (1 - x)", {"a": [1.5, 3.2]}),
    ],
    ids=["plain", "pulses", "when", "delay", "shape", "sliding", "stiff", "map"],
)
def test_every_kind_of_model(text, vary):
    assert_each_set_is_its_own_run(model(text), vary)


def test_a_name_of_a_group_moves_or_shows_all_its_members():
    subject = endemia.load("multigroup")
    assert_each_set_is_its_own_run(subject, {"r": [0.1, 0.3], "b[core,rest]": [0, 1]})
    runs = endemia.sweep(subject, {"r": [0.1, 0.3]}, TIMES, ["I", "max(sum(I))"])
    assert runs["I"].shape == (2, 2, len(TIMES))
    np.testing.assert_allclose(runs["max(sum(I))"], runs["I"].sum(axis=1).max(axis=1))


def test_continuous_age():
    runs = endemia.sweep(endemia.load("age-sir-type1"), {"beta": [1, 10]}, outputs=["r0"])
    np.testing.assert_allclose(runs["r0"], np.array([1, 10]) / 2 * (1 - 1 / 100), rtol=1e-6)


def test_a_start_that_varies():
    subject = model("param t0 = 0; start t0; state x = 1; x -> : x")
    np.testing.assert_allclose(endemia.sweep(subject, {"t0": [-1, 1]}, [0, 2])["x"], np.exp([[-1, -3], [0, -1]]), 1e-7)


@pytest.mark.parametrize("lanes", [1, 2, 8])
def test_other_vector_widths_give_the_same(lanes, monkeypatch):
    subject = model("param a = 1; state x = 1; -> x : a * x * cos(t); x -> : x * log(x)")
    values = np.linspace(0.1, 2, 11)
    monkeypatch.setenv("ENDEMIA_LANES", str(lanes))
    vector_width.cache_clear()
    try:
        found = endemia.sweep(subject, {"a": values}, TIMES, rtol=1e-11)["x"]
    finally:
        vector_width.cache_clear()
    exact = np.exp(values[:, None] * (np.cos(TIMES) + np.sin(TIMES) - np.exp(-TIMES)) / 2)
    np.testing.assert_allclose(found, exact, rtol=1e-10)


def test_an_outbreak_has_its_closed_forms():
    number = np.array([0, 0.5, 1, 1.01, 2, 20, 300])
    runs, start = endemia.sweep(SIR, {"beta": number / 10}, rtol=1e-10), 0.999
    left = -lambertw(-number[1:] * start * np.exp(-number[1:])).real / number[1:]
    high = number[3:]
    np.testing.assert_allclose(runs["r0"], number, rtol=1e-12)
    np.testing.assert_allclose(runs["final_size"], [0, *1000 * (start - left)], rtol=1e-8)
    np.testing.assert_allclose(runs["attack_rate"], [0, *(1 - left / start)], rtol=1e-8)
    np.testing.assert_allclose(runs["peak"], [1, 1, 1, *1000 * (1 - (1 + np.log(high * start)) / high)], rtol=1e-9)
    assert runs["peak_time"][4] == pytest.approx(outbreak(SIR.with_values(beta=0.2)).peak_time, rel=1e-7)


def test_a_second_wave_after_a_long_lockdown_is_the_peak():
    subject = model(CLOSED_SIR.replace(": beta *", ": if(5 < t < end, 0.08, beta) *") + "; param end = 50")
    runs = endemia.sweep(subject, {"end": [50, 3000]})
    for at, end in enumerate([50, 3000]):
        whole = outbreak(subject.with_values(end=end))
        found = [runs[name][at] for name in ("peak", "peak_time", "attack_rate")]
        assert found == pytest.approx([whole.peak, whole.peak_time, whole.attack_rate], rel=1e-6)
    early = endemia.sweep(subject, {"end": [50, 3000]}, [0, 20, 400], ["peak", "final_size", "total(cases)"])
    assert early["peak"] == pytest.approx([runs["peak"][0], endemia.simulate(subject, [5])["I"][0]], rel=1e-7)
    np.testing.assert_allclose(early["final_size"], early["total(cases)"], rtol=1e-7)


def test_the_endemic_state_has_its_closed_forms():
    births = "; param mu = 0.001, p = 0; -> S : (1 - p) * mu * N; -> R : p * mu * N; S, I, R -> : per capita mu"
    runs = endemia.sweep(model(CLOSED_SIR + births), {"beta": [0.05, 0.5, 2], "p": [0, 0.5, 1]})
    number = runs["beta"] * (1 - runs["p"]) / 0.101
    excess = np.maximum(number - 1, 0)
    turning = np.sqrt(np.where(excess > 0, 0.001 * 0.101 * excess - (0.001 * number / 2) ** 2, np.nan))
    np.testing.assert_allclose(runs["r0"], number, atol=1e-12)
    np.testing.assert_allclose(runs["prevalence"], 0.001 * excess / runs["beta"], rtol=1e-9)
    np.testing.assert_allclose(runs["period"], 2 * np.pi / turning, rtol=1e-8)
    assert not runs.errors


def test_a_forced_model_gives_the_mean_over_its_cycle():
    text = "param a = 0.1; state S = 0.9, I = 0.1; S -> I : 4 * (1 + a * cos(2 * pi * t)) * S * I; I -> S : I"
    runs = endemia.sweep(model(text), {"a": [0, 0.5]})
    late = endemia.simulate(model(text).with_values(a=0.5), np.linspace(30, 31, 100, endpoint=False))["I"]
    np.testing.assert_allclose(runs["prevalence"], [0.75, late.mean()], rtol=1e-6)
    np.testing.assert_allclose(runs["period"], [np.nan, 1])


def test_a_set_that_fails_is_marked_and_spoils_no_other():
    subject = model("param a = 1, b = 1 / a; state x = 1; -> x : a * x^2")
    runs = endemia.sweep(subject, {"a": [0.25, 1, np.nan, 0, 0.1]}, [0, 2])
    assert runs.failed.tolist() == [False, True, True, True, False]
    assert "grows without limit" in runs.errors[1] and "'b' is not a finite number" in runs.errors[3]
    assert np.isnan(runs["x"][runs.failed]).all() and "3 of 5 sets failed" in runs.warnings[-1]
    np.testing.assert_array_equal(runs["x"][[0, 4]], endemia.sweep(subject, {"a": [0.25, 0.1]}, [0, 2])["x"])


@pytest.mark.parametrize("design", ["lhs", "sobol"])
def test_sampled_designs_put_one_set_in_each_stratum(design):
    def drawn(seed):
        ranges = {"a": (2, 4), "b": (1e-3, 10, "log")}
        return endemia.sweep(LINEAR, ranges, [1], design=design, samples=64, seed=seed)

    runs = drawn(1)
    for shares in ((runs["a"] - 2) / 2, (np.log10(runs["b"]) + 3) / 4):
        assert sorted((64 * shares).astype(int)) == list(range(64))
    assert (runs["a"] == drawn(1)["a"]).all() and (runs["a"] != drawn(2)["a"]).all()


def test_a_table_of_sets(tmp_path):
    (file := tmp_path / "sets.csv").write_text(
        "Scenarios\nname;A;b\nlow;0,5;1\nhigh;2,5;3\nTotal;3;4\nSource: made up\n", "utf-16"
    )
    for table in (file, pd.DataFrame({"name": ["low", "high"], "a": [0.5, 2.5], "b": [1, 3]})):
        runs = endemia.sweep(LINEAR, table, [1], ["final(x)"])
        assert runs["final(x)"] == pytest.approx([2.5, 8.5])
        assert any("'name' is left out" in warning for warning in runs.warnings)
    file.write_text("a,b\n1,2\n3,\n")
    with pytest.raises(InputError, match=r"sets.csv:3.*missing"):
        endemia.sweep(LINEAR, file, [1])


def test_results_do_not_depend_on_the_workers():
    vary = {"beta": np.linspace(0, 1, 40), "gamma": np.linspace(0.1, 0.3, 30)}
    one, three = (endemia.sweep(SIR, vary, workers=count) for count in (1, 3))
    pd.testing.assert_frame_equal(one.to_pandas(), pickle.loads(pickle.dumps(three)).to_pandas(), check_exact=True)


def test_sets_that_need_python_can_go_to_processes(monkeypatch):
    monkeypatch.setattr(workers, "_WORTH_PROCESSES", 0)
    subject, vary = model(CLOSED_SIR + "; at 9: S -> R : S / 2"), {"beta": np.linspace(0.2, 1, 7)}
    here, there = (endemia.sweep(subject, vary, TIMES, workers=2, processes=choice) for choice in (False, True))
    np.testing.assert_array_equal(here["I"], there["I"])


@pytest.mark.parametrize("ending", ["csv", "parquet", "nc"])
@pytest.mark.parametrize("design", ["grid", "lhs"])
def test_each_file_holds_what_memory_does(ending, design, tmp_path):
    grid = {"beta": np.linspace(0.1, 1, 7), "gamma": np.linspace(0.1, 0.2, 11), "I": [np.nan, *range(1, 9)]}
    vary, options = (grid, {}) if design == "grid" else ({"I": (1, 9)}, {"design": design, "samples": 700})
    runs = endemia.sweep(SIR, vary, [0, 9], ["I", "r0"], **options)
    saved = endemia.sweep(SIR, vary, [0, 9], ["I", "r0"], out=tmp_path / f"runs.{ending}", **options)
    assert list(tmp_path.iterdir()) == [saved.path] and saved.failed == len(runs.errors)
    if ending == "nc":
        xr.testing.assert_equal(xr.load_dataset(saved.path), runs.to_xarray())
    else:
        pd.testing.assert_frame_equal(saved.to_pandas(), runs.to_pandas(), check_exact=True)
    assert {"I", "I_given"} <= set(saved.to_pandas().reset_index())


def test_an_interrupted_sweep_resumes_with_nothing_lost_or_repeated(tmp_path, monkeypatch):
    done, evaluated = [], evaluate.evaluated

    def counted(job, rows):
        if len(done) == 3:
            done.append(rows[:0])
            raise KeyboardInterrupt
        done.append(rows)
        return evaluated(job, rows)

    def run(name, subject=SIR):
        return endemia.sweep(subject, {"beta": np.linspace(0, 1, 2000)}, [9], workers=1, out=tmp_path / name)

    whole = run("whole.csv").path.read_bytes()
    monkeypatch.setattr(evaluate, "evaluated", counted)
    with pytest.raises(KeyboardInterrupt):
        run("cut.csv")
    (journal,) = tmp_path.glob("cut*")
    journal.write_bytes(journal.read_bytes()[:-10])  # as if the power had failed within the third record
    other = run("cut.csv", SIR.with_values(gamma=0.3))
    assert other.resumed == 0 and journal.name in other.warnings[-1]
    kept = 2 * len(done[0])
    del done[4:]
    again = run("cut.csv")
    assert (again.resumed, sum(map(len, done[4:]))) == (kept, 2000 - kept)
    assert again.path.read_bytes() == whole and not journal.exists()


def test_a_sweep_does_not_resume_after_its_life_table_has_changed(tmp_path, monkeypatch):
    def stop(job, rows):
        raise KeyboardInterrupt

    monkeypatch.setattr(evaluate, "evaluated", stop)
    lines = 'time years; age 0 to 9; mortality life_table("life.csv"); param b = 1; state S = 1; at age 0: -> S : b'
    (tmp_path / "a.epi").write_text(lines.replace("; ", "\n"))
    for risk in (0.1, 0.2):
        (tmp_path / "life.csv").write_text("age,qx\n" + "".join(f"{age},{risk}\n" for age in range(100)))
        with pytest.raises(KeyboardInterrupt):
            endemia.sweep(endemia.load(tmp_path / "a.epi"), {"b": [1, 2]}, outputs=["r0"], out=tmp_path / "a.csv")
    assert len(list(tmp_path.glob("*.unfinished"))) == 2


def test_sobol_indices_match_their_closed_forms():
    ranges = dict.fromkeys("abc", (0, 1))
    found = endemia.sensitivity(LINEAR, ranges, [1], ["final(x)", "final(y)"]).indices
    for label, first, total in (("final(x)", [0.2, 0.8, 0], [0.2, 0.8, 0]), ("final(y)", [3, 3, 0], [4, 4, 0])):
        scale = 7 if label == "final(y)" else 1
        np.testing.assert_allclose(found[label]["first_order"][:, 0], np.divide(first, scale), atol=0.01)
        np.testing.assert_allclose(found[label]["total"][:, 0], np.divide(total, scale), atol=0.01)


def test_prcc_matches_the_inverse_of_the_rank_correlations():
    found = endemia.sensitivity(LINEAR, dict.fromkeys("abc", (0, 1)), [1], ["final(y)"], method="prcc", samples=300)
    precision = np.linalg.inv(stats.spearmanr(np.column_stack([found.runs[k] for k in (*"abc", "final(y)")])).statistic)
    value, low, high = found.indices["final(y)"]["prcc"].T
    np.testing.assert_allclose(value, -precision[3, :3] / np.sqrt(precision[3, 3] * np.diag(precision)[:3]))
    assert low[2] < 0 < high[2] and low[0] > 0.8 and not found.warnings


def test_sensitivity_says_where_it_would_mislead():
    subject = model("param a = 1, b = 1; state x = 0, y = 1, z = 1; -> x : (a - 1)^2; -> y : b * y^2")
    with pytest.raises(endemia.ComputationError, match="give it no value"):
        endemia.sensitivity(subject, {"a": (0, 2), "b": (0, 1.1)}, [1], ["final(x)"], samples=16)
    found = endemia.sensitivity(subject, {"a": (0, 2), "b": (0, 0.5)}, [1], ["final(x)", "final(z)"], method="prcc")
    assert "can miss what matters" in found.warnings[0] and "does not change" in found.warnings[1]


def test_the_commands(command, tmp_path):
    shown = command("sweep", "sir", "--vary", "beta=0.1:0.5:5", "--vary", "gamma=0.1,1/(5 days)", "--plot", "map.png")
    table = pd.read_csv(io.StringIO(shown.out))
    assert table.beta[4] == 0.3 and table.r0.tolist() == pytest.approx((table.beta / table.gamma).tolist())
    paths = ["--until", 10, "--step", 5, "--output", "I", "--out", "runs.csv", "--plot", "runs.png", "--json"]
    assert command("sweep", "sir", "--vary", "beta=0.1:10:3:log", *paths).json["sets"] == 3
    assert pd.read_csv("runs.csv").beta.tolist() == [0.1] * 3 + [1] * 3 + [10] * 3
    ranges = ["--vary", "beta=0.3:1", "--vary", "I=0.001:0.01", "--samples", 64, "--output", "r0"]
    found = command("sensitivity", "sir", *ranges, "--plot", "bars.png", "--out", "bars.csv", "--json").json
    assert found["outputs"]["r0"]["beta"]["total"]["value"] == pytest.approx(1, abs=0.05)
    assert len(list(tmp_path.glob("*.png"))) == 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("sir", "either --vary or --table"),
        ("sir --vary beta=1:2", "LOW:HIGH:COUNT"),
        ("sir --vary beta=2:1:5", "lower end first"),
        ("sir --vary beta=0:1:5:log", "log scale"),
        ("sir --vary betta=1,2", "Did you mean 'beta'"),
        ("sir --vary beta=1,2 --vary beta=3", "twice"),
        ("sir --vary beta=1:2:5 --design lhs", "no count"),
        ("sir --vary beta --design lhs", "no declared range"),
        ("sir --vary beta=1,2 --samples 5", "not sampled"),
        ("sir --vary beta=1,2 --output I", "--until"),
        ("sir --vary beta=1,2 --output period", "uses up its susceptibles"),
        ("measles --vary beta=1,2 --output peak", "no end"),
        ("sir --vary beta=1,2 --out runs.txt", ".parquet"),
        ("sir --vary beta=1,2 --out nowhere/runs.csv", "cannot write"),
        ("sir --vary beta=1,2 --workers 0", "out of range"),
    ],
)
def test_what_is_refused(command, words, message, tmp_path):
    outcome = command("sweep", *words.split())
    assert outcome.status == 2 and message in outcome.err and not list(tmp_path.iterdir())
