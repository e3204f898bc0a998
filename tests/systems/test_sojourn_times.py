"""A sojourn time goes on through ageing and movement. All the numbers are synthetic."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, model
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm
from scipy.stats import gamma

import endemia
from endemia import limits
from endemia.diagnostics import Code
from endemia.errors import InputError
from endemia.model.system import system_of
from endemia.stochastic.branching_process import major_outbreak_probability

FIXED, ERLANG = "6", "erlang(3, 6)"
BOTH = pytest.mark.parametrize("stay", [FIXED, ERLANG])
TIMES = np.array([1.0, 4.5, 5.9, 6.1, 9.0, 13.0, 25.0])
PATCHES = "group p = a, b, c; param m[p, p] = [[0, 0.3, 0.1], [0.05, 0, 0.2], [0.4, 0, 0]], mu[p] = [0.02, 0.3, 0.1]"
MOVES = np.array([[0, 0.3, 0.1], [0.05, 0, 0.2], [0.4, 0, 0]])
DEATHS = np.array([0.02, 0.3, 0.1])
GENERATOR = MOVES.T - np.diag(MOVES.sum(axis=1) + DEATHS)


def waning(stay, more="move V between p : per capita m"):
    return model(
        f"{PATCHES}; state V[p] = [100, 20, 0], S[p] = 0; V -> S : after {stay} as waned; V -> : per capita mu; {more}"
    )


def still_there(stay, age):
    return 1.0 * (age < 6) if stay == FIXED else gamma.sf(age, 3, scale=2)


def test_ageing_does_not_restart_protection():
    text = (FAULTS / "stay-ageing.epi").read_text("utf-8")
    run = endemia.simulate(endemia.parse(text), [10, 20])
    assert run["protected"] == pytest.approx([423.19008, 61.968804], rel=1e-7)
    fixed = endemia.simulate(endemia.parse(text.replace("erlang(3, 10 years)", "10 years")), [9.9, 10.1, 20])
    assert fixed["protected"] == pytest.approx([1000, 0, 0], abs=1e-7)
    assert fixed["S"][:, 1] == pytest.approx(
        endemia.simulate(endemia.parse(text), [10.1])["S"][:, 0] / gamma.cdf(10.1, 3, scale=10 / 3), rel=1e-7
    )


@BOTH
def test_unlike_patches_follow_the_matrix_exponential(stay):
    run = endemia.simulate(waning(stay, "move V between p : per capita m; -> V[b] : 5 + t"), TIMES)
    for at, time in enumerate(TIMES):

        def entered(age, time=time):
            return still_there(stay, age) * expm(GENERATOR * age)[:, 1] * (5 + time - age)

        first = still_there(stay, time) * expm(GENERATOR * time) @ [100, 20, 0]
        later = quad_vec(entered, 0, min(time, 6) if stay == FIXED else time, epsrel=1e-11)[0]
        assert run["V"][:, at] == pytest.approx(first + later, rel=1e-8)


def propagator(generator, start, end, jumps=()):
    """By SciPy. Each jump is a time and a matrix."""
    found = np.eye(3)
    for stop, jump in [*((at, jump) for at, jump in jumps if start < at <= end), (end, np.eye(3))]:
        step = solve_ivp(
            lambda t, y: (generator(t) @ y.reshape(3, 3)).ravel(),
            (start, stop),
            found.ravel(),
            "DOP853",
            rtol=1e-11,
            atol=1e-14,
        )
        found, start = jump @ step.y[:, -1].reshape(3, 3), stop
    return found


@pytest.mark.slow
@BOTH
def test_seasons_and_events_during_a_stay(stay):
    subject = waning(
        stay,
        "move V between p : per capita m * 4 * (1 + sin(t)); -> V[b] : 5;"
        "at 3: V[a] -> V[c] : V[a]; at 8: V[b] -> : 0.25 * V[b]; at 9.5: -> V[a] : 40",
    )
    jumps = [(3, np.array([[0, 0, 0], [0, 1, 0], [1, 0, 1]])), (8, np.diag([1, 0.75, 1]))]

    def generator(time):
        return (GENERATOR + np.diag(DEATHS)) * 4 * (1 + np.sin(time)) - np.diag(DEATHS)

    def left(entry, time):
        return still_there(stay, time - entry) * propagator(generator, entry, time, jumps)

    run = endemia.simulate(subject, [5.0, 11.5])
    nodes, weights = np.polynomial.legendre.leggauss(24)
    for at, time in enumerate(run.times):
        edges = np.unique(np.clip([0, 3, 8, time - 6, time - 1, time], 0, time))
        expected = left(0, time) @ [100, 20, 0] + (left(9.5, time)[:, 0] * 40 if time > 9.5 else 0)
        for low, high in pairwise(edges):
            entries = low + (high - low) * (nodes + 1) / 2
            expected += 2.5 * (high - low) * weights @ np.array([left(entry, time)[:, 1] for entry in entries])
        assert run["V"][:, at] == pytest.approx(expected, rel=1e-7)


@BOTH
def test_an_event_that_swaps_strata_swaps_their_places_in_the_stay(stay):
    subject = model(
        f"group p = a, b; state V[p] = [100, 0], S[p] = 0; V -> S : after {stay};"
        "at 2: -> V[b] : 50; at 3: V[i in p] -> V[j in p] : V[i]"
    )
    run = endemia.simulate(subject, [7.0])
    assert run["V"][:, 0] == pytest.approx([50 * still_there(stay, 5), 100 * still_there(stay, 7)], abs=1e-7)


def test_an_erlang_mean_may_differ_and_the_stage_is_kept():
    subject = model(
        "group p = a, b; param d[p] = [2, 10]; state V[p] = [1, 0], S[p] = 0; V -> S : after erlang(2, d);"
        "V[a] -> V[b] : per capita 0.5"
    )
    by_hand = np.array([[-1.5, 0, 0, 0], [1, -1.5, 0, 0], [0.5, 0, -0.2, 0], [0, 0.5, 0.2, -0.2]])
    expected = expm(by_hand * 4)[:, 0].reshape(2, 2).sum(axis=1)
    assert endemia.simulate(subject, [4.0])["V"][:, 0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("stay", "named"), [("d", "different lengths"), ("erlang(d, 5)", "different shapes")])
def test_stays_with_no_common_clock_are_refused(stay, named):
    with pytest.raises(InputError, match=rf"between V\[a\] and V\[b\].*{named}") as error:
        model(
            f"group p = a, b; param d[p] = [2, 10]; state V[p] = 1, S[p] = 0;"
            f"V -> S : after {stay}; move between p : per capita 1"
        )
    assert error.value.code == "E230"


@BOTH
def test_a_steady_history_stays_steady(stay):
    held = quad_vec(
        lambda age: still_there(stay, age) * expm(GENERATOR * age)[:, 0], 0, 6 if stay == FIXED else 150, epsrel=1e-13
    )[0]
    subject = waning(stay, "move V between p : per capita m; state U = 7; -> V[a] : U; history U = 7").with_values(
        V=7 * held
    )
    run = endemia.simulate(subject, TIMES)
    assert run["V"] == pytest.approx(np.outer(7 * held, np.ones(len(TIMES))), rel=1e-8)
    assert not run.warnings


@pytest.mark.parametrize("stay", [FIXED, ERLANG, "erlang(2, 6)", "erlang(20, 6)"])
@pytest.mark.parametrize("speed", [1e-3, 1, 500])
def test_steady_exits_are_those_of_the_matrix_functions(stay, speed):
    subject = waning(stay).with_values(m=MOVES * speed)
    generator = (GENERATOR + np.diag(DEATHS)) * speed - np.diag(DEATHS)
    shape = system_of(subject).sojourn_times[0].stages
    through = (
        np.linalg.matrix_power(np.linalg.inv(np.eye(3) - generator * 6 / shape), shape)
        if shape
        else expm(6 * generator)
    )
    inflow = np.array([1.0, 0.0, 2.0])
    held = np.linalg.solve(generator, through @ inflow - inflow)
    assert system_of(subject).at(system_of(subject).rates[:3], np.r_[held, 0, 0, 0]) == pytest.approx(
        through @ inflow, rel=1e-8, abs=1e-12
    )


def seirs(stay, patches=True, season="1", leak="0"):
    """With like patches, their totals obey the model without any."""
    g, share = ("[p]", " / 3") if patches else ("", "")
    return model(
        ("group p = a, b, c; move between p : per capita if(from < to, 0.3, 0.05);" if patches else "")
        + f"param beta = 0.6, mu = 0.01; state S{g} = 990{share}, E{g} = 0, I{g} = 10{share}, R{g} = 0;"
        + f"let all = {'sum(I)' if patches else 'I'}; let force = beta * ({season}) * all / 1000;"
        f"S -> E : per capita force as cases; E -> I : after {stay}; I -> R : after {stay};"
        f"R -> S : after {stay.replace('6', '30')};"
        f"E, I, R -> S : per capita mu" + (f"; R -> E : per capita {leak} * force" if leak != "0" else "")
    )


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("leak", ["0", "0.1"])
def test_like_patches_change_no_total(stay, leak):
    times = np.linspace(5, 150, 12)
    split, whole = (
        endemia.simulate(seirs(stay, patches, "1 + 0.3 * cos(t / 5)", leak), times) for patches in (True, False)
    )
    for name in ("S", "E", "I", "R", "cases"):
        assert split[name].sum(axis=0) == pytest.approx(whole[name], rel=1e-7, abs=1e-6)


@BOTH
def test_like_patches_change_no_threshold(stay):
    split, whole = (endemia.r0(seirs(stay, patches)) for patches in (True, False))
    for key in ("value", "growth_rate", "herd_immunity", "effective_at_start"):
        assert getattr(split, key) == pytest.approx(getattr(whole, key), rel=1e-8)
    assert split.elasticities == pytest.approx(whole.elasticities, abs=1e-6)
    assert split.formula is None or split.formula.subs(split.model.values) == pytest.approx(whole.value)
    assert not split.warnings


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("leak", ["0", "0.1"])
def test_like_patches_change_no_equilibrium(stay, leak):
    split, whole = (endemia.equilibria(seirs(stay, patches, leak=leak)) for patches in (True, False))
    assert len(split) == len(whole) == 2
    for one, other in zip(split, whole, strict=True):
        assert np.reshape(list(one.state.values()), (4, 3)).sum(axis=1) == pytest.approx(
            list(other.state.values()), rel=1e-8
        )
        assert one.stable == other.stable
        assert one.eigenvalues[0] == pytest.approx(other.eigenvalues[0], rel=1e-6)


def test_passing_through_a_stratum_with_no_stay_is_warned_of():
    subject = model(
        "group p = a, b; state V[p] = 1, S[p] = 0; V[a] -> S[a] : after erlang(2, 5); move between p : per capita 1"
    )
    assert [warning.code for warning in endemia.simulate(subject, [1]).warnings] == [Code.SOJOURN_RESTARTS]


def test_a_stay_that_leads_to_the_next_stratum_begins_a_new_one():
    subject = model("group dose = 1 to 3; state V[dose] = [1, 0, 0]; V[i in dose] -> V[i + 1] : after 6")
    assert endemia.simulate(subject, [5, 7, 13])["V"] == pytest.approx(np.eye(3), abs=1e-12)


def by_hand(stay):
    """E -> I in unlike patches, and the next-generation matrix of that."""
    subject = model(
        f"{PATCHES}; param beta[p] = [0.5, 0.1, 0.9]; state S[p] = 1e6, E[p] = [1, 0, 0], I[p] = 0, R[p] = 0;"
        f"S -> E : per capita beta * I / 1e6; E -> I : after {stay}; I -> R : after {stay};"
        "E, I -> R : per capita mu; move E, I between p : per capita m"
    )

    def generations(growth):
        generator = GENERATOR - growth * np.eye(3)
        erlang = np.linalg.matrix_power(np.linalg.inv(np.eye(3) - 2 * generator), 3)
        through = expm(6 * generator) if stay == FIXED else erlang
        return np.diag([0.5, 0.1, 0.9]) @ np.linalg.solve(generator, through - np.eye(3)) @ through

    return subject, lambda growth: np.abs(np.linalg.eigvals(generations(growth))).max()


@BOTH
def test_r0_and_growth_in_unlike_patches(stay):
    subject, radius = by_hand(stay)
    found = endemia.r0(subject.with_values(E=0))
    assert found.value == pytest.approx(radius(0), rel=1e-10)
    assert found.herd_immunity == pytest.approx(max(1 - 1 / radius(0), 0), rel=1e-10)
    assert radius(found.growth_rate) == pytest.approx(1, rel=1e-8)
    assert found.infected == tuple(subject.elements("E", "I"))
    assert not found.warnings


@BOTH
def test_r0_with_ageing_is_that_without(stay):
    text = f"state S[age] = 100, E[age] = 0, I[age] = 0; S -> E : per capita 0.0005 * sum(I); E -> I : after {stay};"
    text += f"I -> S : after {stay}; time years; group age = 5 bands from 0 to 10, 10+; ageing age"
    assert endemia.r0(model(text)).value == pytest.approx(0.0005 * 600 * 6, rel=1e-10)


@pytest.mark.slow
def test_r0_with_seasons_is_unchanged_by_like_patches():
    split, whole = (endemia.r0(seirs(ERLANG, patches, "1 + 0.8 * cos(t / 5)")) for patches in (True, False))
    assert (split.value, split.growth_rate) == pytest.approx((whole.value, whole.growth_rate), rel=1e-8)


@BOTH
def test_a_sweep_follows_the_rates_of_movement(stay):
    subject = by_hand(stay)[0].with_values(E=0)
    values = [0.0, 0.3, 20.0]
    swept = endemia.sweep(subject, {"m[a,b]": values}, outputs=["R0"])
    expected = [endemia.r0(subject.with_values(**{"m[a,b]": value})).value for value in values]
    assert np.ravel(swept["R0"]) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("stay", ["d", "erlang(3, d)"])
def test_a_fit_finds_the_length_and_the_movement(stay):
    more = "param d = 6, k = 1; move V between p : per capita k * m; -> V[b] : 5; observe y ~ normal(S[c], 0.01)"
    times = np.arange(1, 12) + 0.3
    data = pd.DataFrame({"t": times, "y": endemia.simulate(waning(stay, more), times)["S[c]"]})
    found = endemia.fit(waning(stay, more).with_values(d=5.7, k=1.3), data, estimate=["d", "k"], starts=1)
    assert [found.model.values[name] for name in "dk"] == pytest.approx([6, 1], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "timing", ["I -> R : after erlang(3, 6)", "clock tau since entering I up to 30; I -> R : per capita 0.05 * tau"]
)
def test_clocks_and_stays_go_on_in_a_continuum(timing):
    def subject(g, more):
        age = "age 0 to 50; at age 0: -> S : 20 / size;" * ("erlang" in timing)
        return model(
            f"{more} {age} state S{g} = 1000 / size, I{g} = 10 / size, R{g} = 0; {timing};"
            f"let all = {'sum(I)' if g else 'I'};"
            f"S -> I : per capita {'integral(all) / 150000' if age else 'all / 3000'}"
        )

    split = subject("[p]", "group p = a, b; param size = 2; move between p : per capita if(from < to, 0.4, 0.1);")
    whole = subject("", "param size = 1;")
    assert endemia.r0(split).value == pytest.approx(endemia.r0(whole).value, rel=1e-6)
    found, expected = (endemia.simulate(one, [5, 12]) for one in (split, whole))
    assert found["R[a]"] + found["R[b]"] == pytest.approx(expected["R"], rel=1e-3)


def test_sbml_keeps_the_stage(tmp_path):
    subject = waning(ERLANG, "move V between p : per capita m; let left = sum(V)")
    endemia.convert(subject, tmp_path / "waning.xml")
    expected = endemia.simulate(subject, TIMES)["left"]
    assert endemia.simulate(endemia.load(tmp_path / "waning.xml"), TIMES)["left"] == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stay", "method", "size"), [(FIXED, "exact", 1), (ERLANG, "exact", 1), (ERLANG, "leap", 2000)]
)
def test_stochastic_means_are_the_deterministic_run(stay, method, size):
    subject = waning(
        stay,
        f"move V between p : per capita m * (1 + sin(t)); -> V[b] : 5 * {size}; at 1: -> V[c] : 60 * {size};"
        "at 2: V[a] -> V[c] : 0.5 * V[a]; at 4: V[i in p] -> V[j in p] : if(i + j == 4, 0.9, 0) * V[i]",
    ).with_values(V=np.array([100, 20, 0]) * size)
    times, count = [4.0, 6.5, 9.0], 600 if method == "exact" else 20
    runs, mean = endemia.ensemble(subject, times, count, seed=1, method=method), endemia.simulate(subject, times)
    for name in ("V", "S", "waned"):
        allowed = 4.5 * runs[name].std(axis=0) / np.sqrt(count) + (1e-9 if method == "exact" else 2e-3 * mean[name])
        assert (np.abs(runs[name].mean(axis=0) - mean[name]) <= allowed).all()


def test_an_event_of_nobody_moves_nobody_beside_a_seasonal_rate():
    subject = model("state A = 50, B = 0, C = 0; A -> B : per capita 0.1 * (1 + sin(t)); at 1: A -> C : 0")
    assert not endemia.ensemble(subject, [2], 5, seed=1)["C"].any()


def test_everyone_leaves_a_fixed_stay_on_time_in_a_stochastic_run():
    subject = waning(FIXED).with_values(mu=0)
    assert (endemia.ensemble(subject, [5.99, 6.01], 5, seed=1)["V"].sum(axis=1) == [120, 0]).all()


@pytest.mark.slow
@BOTH
def test_the_branching_process_is_unchanged_by_like_patches(stay):
    split = major_outbreak_probability(seirs(stay), np.eye(12)[3])[0]
    assert split == pytest.approx(major_outbreak_probability(seirs(stay, False), np.eye(4)[1])[0], rel=1e-9)


@pytest.mark.slow
@BOTH
def test_the_branching_process_agrees_with_runs_in_unlike_patches(stay):
    subject = by_hand(stay)[0].with_values(beta=[1.5, 0.1, 2])
    runs = endemia.ensemble(subject, [45], 1500, seed=2, method="exact")
    chance = runs.major_outbreak.branching_process
    assert 1 - runs.fade_out.probability == pytest.approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / 1500))


def reinfected(stay):
    """In unlike patches, with a hazard during the stay that depends on the state."""
    return model(
        "group p = a, b; param b[p] = [0.5, 0.9], d = 30; state S[p] = 500, I[p] = 5, R[p] = 0;"
        f"S -> I : per capita b * I / 500; I -> R : per capita 0.3; R -> S : after {stay};"
        "R -> I : per capita 0.1 * b * I / 500; move between p : per capita if(from < to, 0.05, 0.02)"
    )


@pytest.mark.slow
def test_the_roots_of_a_fixed_stay_are_the_limit_of_erlang_ones():
    fixed, *erlang = (
        endemia.equilibria(reinfected(stay))[-1].eigenvalues[0]
        for stay in ["d", *(f"erlang({k}, d)" for k in (16, 32, 64))]
    )
    assert fixed == pytest.approx(np.dot(erlang, [1, -6, 8]) / 3, abs=3e-5)


@pytest.mark.slow
def test_a_hopf_point_is_found_and_its_cycles_are_declined_by_name():
    subject = reinfected("d")
    diagram = endemia.bifurcate(subject, {"d": (30, 60)})
    (hopf,) = diagram.points
    assert endemia.equilibria(subject.with_values(d=hopf.value))[-1].eigenvalues[0].real == pytest.approx(0, abs=1e-8)
    assert Code.BRANCH_LOST in [warning.code for warning in diagram.warnings]


@pytest.mark.slow
def test_many_age_bands_add_no_root_to_a_leaky_vaccine():
    def subject(g, first, more):
        return model(
            f"time years; {more} state S{g} = 40, I{g} = 1, R{g} = 0, V{g} = 0;"
            f"let force = 0.1 * {'sum(I)' if g else 'I'};"
            f"-> S{first} : 10; -> V{first} : 10; S -> I : per capita force; V -> I : per capita 0.2 * force;"
            "I -> R : per capita 20; S, I, R, V -> : per capita 0.02; V -> S : after 10"
        )

    split = endemia.equilibria(subject("[age]", "[first]", "group age = 20 bands from 0 to 20, 20+; ageing age;"))[-1]
    whole = endemia.equilibria(subject("", "", ""))[-1]
    assert split.stable
    assert split.eigenvalues[:5] == pytest.approx(whole.eigenvalues[:5], rel=1e-6)


def test_fast_movement_that_sets_in_during_a_long_stay():
    subject = model(
        "group p = a, b; state V[p] = 0, S[p] = 0; -> V[a] : 1; V -> S : after 100;"
        "move V between p : per capita if(t > 70, from, 0)"
    )
    assert endemia.simulate(subject, [260])["S"][:, 0] == pytest.approx([160 * 2 / 3, 160 / 3], rel=1e-8)


def test_runs_need_no_steady_state(monkeypatch):
    monkeypatch.setattr(limits, "SOJOURN_OPERATIONS", 0)
    subject = seirs(FIXED, leak="0.1").with_values(S=330, I=3)
    assert endemia.simulate(subject, [3])["R"].sum() == 0
    assert endemia.ensemble(subject, [3], 2, seed=1).major_outbreak.branching_process > 0.5
    with pytest.raises(InputError, match="steady state of a stay during which people move"):
        endemia.r0(subject)


def test_a_history_with_no_value_is_an_error():
    subject = model("state U = 1, V = 5; -> V : U; V -> : after erlang(2, 3); history U = sqrt(5 + t)")
    with pytest.raises(endemia.ComputationError, match="history leaves in V"):
        endemia.simulate(subject, [1])
