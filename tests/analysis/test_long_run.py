"""The long run after the last event, and totals over a window: the same in compare, sweep and policy."""

import datetime
import json
import struct
import zlib

import numpy as np
import pytest
from helpers import FAULTS, model
from scipy.integrate import trapezoid

import endemia
from endemia import InputError
from endemia.diagnostics import Code
from endemia.evaluation import journal

SIS = "time years; start 2000; param beta = 2, gamma = 1, k = 0; state S = 500, I = 500; I -> S : per capita gamma; "
SPREAD = "S -> I : beta * S * I / 1000 as cases; "
AGES = """time years; age 0 to inf; mortality type2(50); param beta = 12.12, k = 0; infected Y
state X = 990 * survival, Y = 10 * survival, Z = 0; at age 0: -> X : 1000; Y -> Z : per capita 2
X -> Y : per capita beta * {} * integral(Y) / integral(X + Y + Z) as cases
"""


def codes(result):
    return {warning.code for warning in result.warnings}


def both_ways(subject, until=2045, **values):
    """The number infectious in the long run, by compare and by sweep."""
    compared = endemia.compare(subject, {"other": values}, until)["other"]
    swept = endemia.sweep(subject, {name: [value] for name, value in values.items()}, outputs=["infectious"])
    return compared.infectious, swept["infectious"][0]


def test_an_intervention_decides_the_long_run_but_not_r0(command):
    found = command(
        "compare", FAULTS / "longrun.epi", "--scenario", "treat: treat_new=3", "--until", 2045, "--json"
    ).json
    baseline, treated = found["scenarios"]
    assert (baseline["infectious"], treated["infectious"], treated["r0"]) == pytest.approx((500, 0, 2))
    assert found["long_run"] == "reached" and Code.EVENTS_LEFT_OUT in [one["code"] for one in found["diagnostics"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lines", "infectious"),
    [
        (SPREAD + "at 2025: set gamma = 1 + k", 250),
        (SPREAD + "param treat = 0, out = 2 * treat; I -> S : per capita out; at 2025: set treat = k / 2", 250),
        (SPREAD + "at 2025: set gamma = 9; at 2030: set gamma = 1 + k", 250),
        (SPREAD + "at 2025: S -> : 400 * k", 300),
        (SPREAD + "at 2025: -> S : 400 * k", 700),
        (SPREAD + "at 2025: I -> S : per capita 2 * k", 0),
        (SPREAD + "when t > 2100: set gamma = 1 + k", 250),
        (SPREAD + "at 2010: set gamma = 0.1; when I > 900: set gamma = 1 + k", 250),
        (SPREAD + "state C = 0; -> C : I; when C > 1e6: set gamma = 1 + k", 250),
        (SPREAD + "when I > 900: set gamma = 1 + k", 500),
        (SPREAD + "I -> S : per capita if(t < 2025, 0, k)", 250),
        (SPREAD + "I -> S : per capita if(t > 2025 and t < 2030, 9, k)", 250),
        (SPREAD + "I -> S : per capita k * min(max(t - 2025, 0) / 10, 1)", 250),
        (SPREAD + "I -> S : per capita k * exp(t - 2025) / (1 + exp(t - 2025))", 250),
        (SPREAD + "I -> S : per capita k * (t - 2000) / (t - 1995)", 250),
        (SPREAD + "I -> S : per capita if(t < 2025, 1 + cos(2 * pi * t), k)", 250),
        (SPREAD + "param d = 0; I -> S : per capita k + exp(-d * (t - 2000)); at 2025: set d = 1", 250),
    ],
)
def test_every_kind_of_change_counts(lines, infectious):
    """An SIS model settles at I = N - 1000 gamma / beta."""
    assert both_ways(model(SIS + lines), k=0.5) == pytest.approx((infectious, infectious), rel=1e-7)


def test_a_series_keeps_its_last_value(tmp_path):
    (tmp_path / "care.csv").write_text("date,share\n2020-01-01,0\n2021-01-01,0.2\n2022-01-01,1\n")
    text = SIS.replace("2000", "2020-01-01") + SPREAD + 'I -> S : per capita k * series("care.csv", "share")'
    (tmp_path / "care.epi").write_text(text.replace("; ", "\n"))
    subject = endemia.load(tmp_path / "care.epi")
    assert both_ways(subject, 1.5, k=0.5) == pytest.approx((250, 250))
    found = endemia.compare(subject, {"care": {"k": 0.5}}, "2021-07-02", since=datetime.date(2021, 1, 1))
    assert found["baseline"].cases == pytest.approx(500 * 182 / 365.25) and Code.SERIES_HELD in codes(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lines", "span"),
    [
        (SPREAD + "every 1 from 2025.3: I -> S : per capita k", 10),
        (SPREAD + "I -> S : per capita if(t < 2025, 0, k + k * cos(2 * pi * t))", 10),
        (SPREAD + "when I > 400: set gamma = 2 + k; when I < 100: set gamma = 1; at 2001: set gamma = 3", None),
    ],
)
def test_a_cycle_that_begins_later_gives_the_mean_of_a_long_run(lines, span):
    subject = model(SIS + lines)
    span = span or 3 * endemia.compare(subject, {"on": {"k": 0.5}}, 2045)["on"].period
    times = np.linspace(2300, 2300 + span, 40_001)
    mean = trapezoid(endemia.simulate(subject.with_values(k=0.5), times)["I"], times) / span
    assert both_ways(subject, k=0.5) == pytest.approx((mean, mean), rel=2e-3)


@pytest.mark.parametrize("stay", ["erlang(3, 2)", "2"])
def test_with_a_sojourn_time(stay):
    lines = f"state R = 0; I -> R : per capita 0.1; R -> S : after {stay}; at 2025: set beta = 2 + k"
    exact = (1000 - 1100 / 2.5) / 1.2
    assert both_ways(model(SIS + SPREAD + lines), k=0.5) == pytest.approx((exact, exact))


def test_in_discrete_time():
    steps = "param b = 0.4, g = 0.2, k = 0; state S = 500, I = 500; next S = S - b * S * I / 1000 + g * I; "
    subject = model(steps + "next I = I + b * S * I / 1000 - g * I; at 20: set g = 0.2 + k")
    assert both_ways(subject, 40, k=0.1) == pytest.approx((250, 250))


def test_rates_that_never_settle_leave_it_undecided():
    subject = model(SIS + SPREAD + "I -> S : per capita k * (t - 2000)")
    found = endemia.compare(subject, {"drift": {"k": 0.01}}, 2045)
    assert found["baseline"].infectious == pytest.approx(500) and found["drift"].infectious is None
    assert "keep changing" in found.to_dict()["scenarios"][1]["undecided"] and "undecided" in found.summary()
    assert Code.LONG_RUN_UNDECIDED in codes(found)
    runs = endemia.sweep(subject, {"k": [0, 0.01]}, outputs=["prevalence"])
    assert runs["prevalence"][0] == pytest.approx(0.5) and "undecided" in runs.errors[1]
    with pytest.raises(endemia.ComputationError, match="undecided"):
        endemia.policy(subject, {"k": (0, 1)}, "I")


def test_at_the_threshold_itself_the_infection_dies_out():
    assert both_ways(model(SIS + SPREAD + "at 2025: set gamma = 1 + k"), k=1) == (0, 0)


def test_a_neutral_cycle_gives_its_mean():
    """Over a closed orbit of the Lotka-Volterra equations, the mean is the equilibrium."""
    found = endemia.compare(endemia.load("lotka-volterra"), {"same": {}}, 10)
    assert found["same"].infectious == pytest.approx(20, rel=1e-4) and Code.LONG_RUN_UNBOUNDED not in codes(found)


def test_an_event_can_turn_an_outbreak_into_an_endemic():
    lines = "param w = 0, k = 0; state S = 999, I = 1, R = 0; S -> I : S * I / 2000; I -> R : per capita 0.1; "
    subject = model(lines + "R -> S : per capita w; at 50: set w = k")
    assert both_ways(subject, 100, k=0.025) == pytest.approx((160, 160))


@pytest.mark.slow
def test_an_infection_can_die_out_while_its_hosts_cycle():
    subject = endemia.load(FAULTS / "ecoepi.epi").with_values(beta=1.15)
    found = endemia.compare(subject, {"same": {}}, 10)["same"]
    assert found.infectious == 0 and found.period == pytest.approx(endemia.r0(subject).cycle_length, rel=1e-3)


def test_in_strata():
    lines = "group sex = f, m; param g = 1, k = 0; state S[sex] = 400, I[sex] = 100; I[sex] -> S[sex] : per capita g; "
    subject = model(lines + "S[sex] -> I[sex] : 2 * S[sex] * sum(I) / 1000; at 5: set g = 1 + k")
    runs = endemia.sweep(subject, {"k": [0.5]}, outputs=["infectious", "infectious(I)", "infectious(I[f])"])
    assert [values[0] for values in runs.outputs.values()] == pytest.approx([250, 250, 125])


def test_policy_takes_the_values_after_the_last_event():
    found = endemia.policy(endemia.load(FAULTS / "longrun.epi"), {"treat_new": (0, 2)}, "I", 5)
    assert found.outcomes == pytest.approx([500, 250, 0, 0, 0], abs=1e-6) and not found.warnings


def test_each_sense_is_named_and_both_warn_of_bistability():
    subject = endemia.load("backward-bifurcation").with_values(I=1e-6)
    compared = endemia.compare(subject, {"same": {}}, 10)
    swept = endemia.sweep(subject, {"phi": [0.5, 0.1, 0.9]}, outputs=["prevalence"])
    assert compared["baseline"].prevalence == 0 and swept["prevalence"][[0, 2]] == pytest.approx([0.453, 0], abs=5e-4)
    assert (compared.to_dict()["long_run"], swept.to_dict()["long_run"]) == ("reached", "endemic")
    assert "reached from the start" in compared.summary() and "the endemic state" in swept.summary()
    assert Code.BISTABLE in codes(compared)
    assert [one[:14] for one in swept.warnings if one.code is Code.BISTABLE] == ["In 1 of 3 sets"]


def test_an_event_can_push_a_bistable_model_over_its_breakpoint():
    text = endemia.to_text(endemia.load("backward-bifurcation")) + "\nparam k = 0\nat 500: I -> V : per capita k"
    found = endemia.compare(endemia.parse(text), {"purge": {"k": 0.999}}, 10)
    assert found["baseline"].prevalence > 0.4 and found["purge"].prevalence == 0


def test_a_sweep_warns_of_two_stable_endemic_states():
    strains = "param b = 3; state S = 0.8, A = 0.1, B = 0.1; A, B -> S : per capita 1; infected A, B; "
    subject = model(strains + "S -> A : b * S * A * (1 + 2 * A); S -> B : b * S * B * (1 + 2 * B)")
    assert Code.BISTABLE in codes(endemia.sweep(subject, {"b": [2, 3, 4]}, outputs=["prevalence"]))


@pytest.mark.slow
@pytest.mark.parametrize(("births", "infectious"), [(0.03, np.inf), (0.005, 0)])
def test_a_population_that_grows_or_shrinks_has_a_prevalence(births, infectious):
    subject = endemia.load(FAULTS / "mseir.epi")
    number = 600 * 26 / ((26 + births) * (52 + births))
    # Hethcote's endemic shares: those born to mothers who are not susceptible pass through M.
    exact = births * (1 - 1 / number) * 2 / (2 + births) * number / 600
    found = endemia.compare(subject, {"other": {"b": births}}, 5)
    assert found["other"].prevalence == pytest.approx(exact, rel=1e-5) and found["other"].infectious == infectious
    assert Code.LONG_RUN_UNBOUNDED in codes(found)
    assert endemia.sweep(subject, {"b": [births]}, outputs=["prevalence"])["prevalence"] == pytest.approx(
        [exact], rel=1e-5
    )


def test_a_burn_in_stays_out_of_totals(command):
    subject, taken = endemia.load(FAULTS / "longrun.epi"), ["total(cases)", "max(cases)", "min(cases)", "mean(cases)"]
    runs = endemia.sweep(
        subject, {"treat_new": [0, 3]}, np.arange(2025, 2046), [*taken, "cases(I)", "mean(I)", "final_size"]
    )
    assert [runs[name][0] for name in (*taken, "mean(I)")] == pytest.approx([10_000, 500, 500, 500, 500])
    assert runs["cases(I)"] == pytest.approx(runs["total(cases)"]) and Code.COUNTED_FROM_START in codes(runs)
    window = "--from", 2025, "--until", 2045, "--json"
    found = command("compare", FAULTS / "longrun.epi", "--scenario", "treat_new=3", *window).json
    assert [one["cases"] for one in found["scenarios"]] == pytest.approx(runs["total(cases)"]) and found["from"] == 2025
    found = command(
        "sweep", FAULTS / "longrun.epi", "--vary", "treat_new=0,3", "--output", "total(cases)", *window
    ).json
    assert found["columns"]["total(cases)"] == pytest.approx(runs["total(cases)"])


def test_windows_add_up_with_events_on_their_ends():
    subject = model(SIS + SPREAD + "every 1 from 2000: -> S : k as doses")

    def total(*times):
        return endemia.sweep(subject, {"k": [1]}, times, ["total(doses)"])["total(doses)"][0]

    assert (total(2000, 2005), total(2005, 2010), total(2010)) == (6, 5, 11)


@pytest.mark.parametrize("since", [1999, 2045, 2050])
def test_a_window_must_lie_within_the_run(since):
    with pytest.raises(InputError, match="cannot count from"):
        endemia.compare(model(SIS + SPREAD), {"same": {}}, 2045, since=since)


@pytest.mark.slow
def test_in_continuous_age():
    subject = model(AGES.format("if(t < 5, 1, 1 - k)"))
    exact = 0.02 * (1 - 1 / 3) / 2.02  # R0 falls from 6 to 3
    whole, early, late = (
        endemia.compare(subject, {"half": {"k": 0.5}}, b, since=a) for a, b in ((0, 8), (0, 5), (5, 8))
    )
    assert whole["half"].prevalence == pytest.approx(exact) and whole["half"].r0 == pytest.approx(6)
    assert early["half"].cases + late["half"].cases == pytest.approx(whole["half"].cases, rel=1e-3)
    assert endemia.sweep(subject, {"k": [0.5]}, outputs=["prevalence"])["prevalence"] == pytest.approx([exact])
    assert endemia.policy(subject, {"k": (0, 0.5)}, "Y", 3).outcomes[-1] == pytest.approx(50_000 * exact)


def test_seasons_in_continuous_age_leave_it_undecided():
    runs = endemia.sweep(model(AGES.format("(1 + k * cos(2 * pi * t))")), {"k": [0.2]}, outputs=["prevalence"])
    assert "undecided" in runs.errors[0]


def test_a_removal_counts_in_a_model_with_a_clock():
    lines = "clock tau since entering I up to 5; S -> I : beta * S * weighted(I, 1) / 1000; at 2005: S -> : 400 * k"
    assert endemia.sweep(model(SIS + lines), {"k": [0.5]}, outputs=["infectious"])["infectious"] == pytest.approx(
        [300], 1e-3
    )


@pytest.mark.slow
def test_each_population_has_its_own_prevalence_and_cases(command):
    subject = endemia.load(FAULTS / "wnv_bowman.epi")
    names = ["infectious", "infectious(Bi)", "infectious(I)", "prevalence(Mi)", "cases(S)", "cases(Bu)", "cases"]
    runs = endemia.sweep(subject, {"b": [0.6, 0.7]}, [0, 100], names)
    assert [runs[name][0] for name in names[:4]] == pytest.approx([70.917, 70.917, 17.584, 1998.67 / 3500], rel=1e-4)
    assert runs["cases"] == pytest.approx(runs["cases(S)"] + runs["cases(Bu)"])
    found = endemia.compare(subject, {"bites": {"b": 0.6}}, 100)
    mosquitoes, birds, people = found["bites"].populations
    assert (mosquitoes.role, birds.infectious, people.infectious) == (
        "vector",
        *map(pytest.approx, (runs[name][0] for name in names[1:3])),
    )
    assert people.cases == pytest.approx(runs["cases(S)"][0], rel=1e-6) and "Vector: Mu and Mi" in found.summary()
    assert "E034" in command("sweep", "sis", "--vary", "beta=1,2", "--output", "attack_rate(I)").err


def test_cases_that_infect_nobody_are_counted(command):
    found = command("compare", FAULTS / "traced.epi", "--scenario", "q=0.5", "--until", 1000, "--json").json
    assert [one["cases"] for one in found["scenarios"]] == pytest.approx([7127, 3768], abs=1)


def as_first_released(path):
    """Release 0.1.0 kept only the errors beside the numbers."""
    data, records = path.read_bytes(), b""
    while data:
        length = struct.unpack_from("<Q", data)[0]
        record, data = data[12 : 12 + length], data[12 + length :]
        first, count, size = struct.unpack_from("<QQQ", record)
        errors = json.dumps(json.loads(record[24 : 24 + size])["errors"]).encode()
        record = struct.pack("<QQQ", first, count, len(errors)) + errors + record[24 + size :]
        records += struct.pack("<QI", len(record), zlib.crc32(record)) + record
    path.write_bytes(records)


@pytest.mark.parametrize(("first", "factor", "resumed"), [(2000, 1, 2), (2025, 1, 0), (2000, 2, 0)])
def test_a_journal_of_the_first_release_resumes_only_if_it_means_the_same(
    first, factor, resumed, tmp_path, monkeypatch
):
    def swept():
        subject, times = endemia.load(FAULTS / "longrun.epi"), np.arange(first, 2046)
        return endemia.sweep(subject, {"treat_new": [0, 1, 2, 3]}, times, ["total(cases)"], out=tmp_path / "sets.csv")

    def stop_half_way(self, done, pieces):
        kept = [next(pieces), next(pieces)]
        kept[1].values["total(cases)"] *= factor
        extend(self, done, kept)
        raise KeyboardInterrupt

    expected, extend = swept().to_pandas(), journal.Journal.extend
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(journal.Journal, "extend", stop_half_way)
        swept()
    as_first_released(*tmp_path.glob("*.unfinished"))
    again = swept()
    assert again.resumed == resumed and codes(again) == {Code.EARLIER_JOURNAL} and again.to_pandas().equals(expected)


@pytest.mark.slow
def test_a_population_in_continuous_age_that_grows_or_shrinks_has_no_steady_count():
    subject = model(
        "time years; age 0 to 60; param beta = 3, d = 0.5; state S = 100, I = 1; S, I -> : per capita 0.02; "
        "at age 0: -> S : integral(0.12 * (S + I), 15, 45); S -> I : beta * S * integral(I) / integral(S + I); "
        "I -> S : per capita 2; I -> : per capita d"
    )
    found = endemia.compare(subject, {"cure": {"d": 0}}, 1)
    assert (found["baseline"].infectious, found["cure"].infectious) == (0, np.inf)
    points = endemia.equilibria(subject)
    assert found["baseline"].prevalence == pytest.approx(points[-1].state["I"] / sum(points[-1].state.values()))
    assert Code.LONG_RUN_UNBOUNDED in codes(found) and Code.IN_PROPORTIONS in codes(points)
    assert np.isnan(endemia.sweep(subject, {"d": [0]}, outputs=["infectious"])["infectious"][0])
