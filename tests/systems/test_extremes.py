"""Rates of zero, rates that are far apart, and populations that die out: where rounding error passes for an answer."""

import math
import re

import numpy as np
import pytest
from helpers import FAULTS, fixture_model, model
from scipy.optimize import brentq

import endemia
from endemia.diagnostics import Code
from endemia.systems.integration.outbreak import outbreak
from endemia.systems.steady import equilibria

TWO_PATCHES = (FAULTS / "two_patches.epi").read_text()
# Of S = 999999 and I = 1, with R0 = 2 in a million.
FINAL_SIZE = brentq(lambda z: 1 - z - math.exp(-2e-6 * (999_999 * z + 1)), 0.5, 1)
SEIR = (
    "param k = 1, mu = 4e-5; state S = 999999, E = 0, I = 1, R = 0; let N = S + E + I + R; -> S : mu * N;"
    "S -> E : 0.4 * S * I / N; E -> I : per capita k; I -> R : per capita 0.2; S, E, I, R -> : per capita mu"
)
FATAL = "param b = 0.1; state S = 999, I = 1; let N = S + I; -> S : b * N; S -> I : S * I / N; I -> : per capita 0.5"


def fault(name, **values):
    return endemia.load(FAULTS / f"{name}.epi").with_values(**values)


def codes(result):
    return {warning.code for warning in result.warnings}


CLOSED = {
    "two patches": TWO_PATCHES,
    "five patches": TWO_PATCHES.replace("1 to 2", "1 to 5"),
    "fast movement": TWO_PATCHES.replace("0.0025", "1e9"),
    "not rational": TWO_PATCHES.replace("I / N", "(1 - exp(-I / N))"),
    "the recovered come and go": "state S = 999, I = 1, R = 0, Q = 0; S -> I : 4e-4 * S * I * exp(-I / 100);"
    "I -> R : 0.2 * I; R -> Q : 0.1 * R; Q -> R : 0.3 * Q",
    "as gains and losses": "state S = 999, I = 1, R = 5, Q = 0; S -> I : 4e-4 * S * I * exp(-I / 100);"
    "I -> R : 0.2 * I; R -> : 0.1 * R; -> Q : 0.1 * R; Q -> : 0.3 * Q; -> R : 0.3 * Q",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CLOSED)
def test_a_closed_epidemic_has_no_endemic_state(name):
    points = endemia.equilibria(model(CLOSED[name]))
    assert [(point.kind, point.is_isolated) for point in points] == [("disease-free", False)]
    assert len(points.conserved) == 1


def test_a_closed_epidemic_in_patches_is_proven_to_have_none_and_has_no_endemic_branch():
    assert endemia.equilibria(fault("two_patches")).complete
    diagram = endemia.bifurcate(fault("two_patches"), {"beta": (0.05, 1)})
    assert len(diagram.branches) == 1
    assert not diagram.warnings


@pytest.mark.parametrize("patches", [2, 4])
def test_movement_between_like_patches_leaves_the_formula_of_r0(patches):
    assert endemia.r0(model(TWO_PATCHES.replace("1 to 2", f"1 to {patches}"))).formula_text == "beta / gamma"


def test_unlike_patches_are_not_taken_together():
    unlike = model(TWO_PATCHES.replace("beta = 0.4", "beta[patch] = [0.4, 0.4]"))
    assert {"beta[1]", "beta[2]", "m"} <= {symbol.name for symbol in endemia.r0(unlike).formula.free_symbols}


@pytest.mark.slow
@pytest.mark.parametrize(("excess", "prevalences"), [(0, []), (5e-7, [5e-7])])
def test_the_search_tells_a_tiny_endemic_state_from_none(excess, prevalences):
    text = TWO_PATCHES.replace("I -> R", "I -> S").replace("1 to 2", "1 to 4")
    points = endemia.equilibria(model(text).with_values(beta=0.2 * (1 + excess)))
    assert [point.state["I[1]"] / point.state["S[1]"] for point in points.endemic] == pytest.approx(prevalences, 1e-3)


def test_a_search_that_misses_the_endemic_state_says_so(monkeypatch):
    monkeypatch.setattr(equilibria, "searched_equilibria", lambda *_: [])
    monkeypatch.setattr(equilibria, "_invaded", lambda *_: [])
    points = endemia.equilibria(model("state S = 99, I = 1; S -> I : S * (1 - exp(-I / 100)); I -> S : 0.5 * I"))
    assert not points.endemic
    assert codes(points) == {Code.EQUILIBRIA_UNDECIDED}


@pytest.mark.slow
@pytest.mark.parametrize("k", [1e10, 1e20])
def test_a_brief_stage_leaves_the_outbreak_of_the_model_without_it(k):
    found = outbreak(fault("fast_stage", k=k))
    assert found.peak == pytest.approx(1e6 - 5e5 * (1 + math.log(2 * 0.999999)), rel=1e-8)
    assert found.attack_rate == pytest.approx(FINAL_SIZE, rel=1e-8)


def test_a_fast_way_out_for_some_of_the_infected_does_not_end_the_outbreak():
    text = "state S = 999999, X = 1, I = 1, R = 0; S -> I : 4e-7 * S * (I + X); I -> R : 0.2 * I; X -> R : 1e12 * X"
    assert outbreak(model(text)).attack_rate == pytest.approx(FINAL_SIZE, rel=1e-8)


@pytest.mark.parametrize("k", [1e8, 1e13])
def test_a_brief_stage_hides_neither_r0_nor_the_damping_of_the_waves(k):
    subject, mu = model(SEIR).with_values(k=k), 4e-5
    number = 0.4 / (0.2 + mu)
    assert endemia.r0(subject).value == pytest.approx(number, rel=1e-9)
    free, endemic = points = endemia.equilibria(subject)
    assert (points.conserved, free.type, endemic.type) == (("S + E + I + R",), "saddle", "stable spiral")
    assert endemic.eigenvalues[0].real == pytest.approx(-mu * number / 2, rel=1e-6)


def test_no_set_of_a_sweep_sets_the_time_scale_of_another():
    found = endemia.sweep(fault("fast_stage"), {"k": [1e-4, 1, 1e5]}, outputs=["attack_rate"])
    assert found["attack_rate"] == pytest.approx([FINAL_SIZE] * 3, rel=1e-7)


def test_each_set_of_a_sweep_waits_for_its_own_introduction():
    text = "param T = 1; state S = 999999, I = 0, R = 0; S -> I : 4e-7 * S * I; I -> R : 0.2 * I; at T: -> I : 1"
    found = endemia.sweep(model(text), {"T": [1, 2, 1e5]}, outputs=["attack_rate"])
    assert found["attack_rate"] == pytest.approx([FINAL_SIZE] * 3, rel=1e-7)


def test_an_outbreak_that_is_not_over_has_no_size():
    text = "param b = 4e-7; state S = 999999, E = 0, I = 1, R = 0; S -> E : b * S * I; E -> I : 1e-7 * E;"
    found = endemia.analyse(model(text + "I -> R : 0.2 * I; at 30: set b = 3e-7"))
    assert found.outbreak.attack_rate is None
    assert found.to_dict()["outbreak"]["undecided"].startswith("it is not over")
    assert Code.OUTBREAK_UNDECIDED in codes(found)
    assert "peaks" not in found.summary()


@pytest.mark.parametrize("end", [30, 500])
def test_an_outbreak_is_undecided_only_if_its_table_ends_first(tmp_path, end):
    (tmp_path / "b.csv").write_text(f"t,b\n0,4e-7\n{end},4e-7\n")
    lines = "state S = 999999, I = 1, R = 0", 'S -> I : series("b.csv", "b") * S * I', "I -> R : 0.2 * I"
    (tmp_path / "m.epi").write_text("\n".join(lines))
    found = outbreak(endemia.load(tmp_path / "m.epi"))
    assert (found.undecided is None) == (end == 500)
    assert found.attack_rate == (pytest.approx(FINAL_SIZE, rel=1e-7) if end == 500 else None)


def test_each_population_without_births_has_its_own_attack_rate():
    found = outbreak(
        model(
            "state S = 999, I = 1, R = 0, U = 500, J = 0, Q = 0; hosts S, U;"
            "S -> I : 1e-3 * S * J; U -> J : 4e-4 * U * I; I -> R : 0.2 * I; J -> Q : 0.2 * J"
        )
    )
    left = found.final_state
    assert found.populations == pytest.approx({"S": 1 - left["S"] / 999, "U": 1 - left["U"] / 500})
    assert found.attack_rate == pytest.approx(1 - (left["S"] + left["U"]) / 1499)


def test_a_vector_that_is_born_as_larvae_has_no_attack_rate():
    found = outbreak(fault("wnv_wonham"))
    assert (found.infectious, found.attack_rate, found.populations) == (("IB",), pytest.approx(1), {})


@pytest.mark.parametrize("name", ["sir", "seir"])
def test_without_transmission_the_line_of_equilibria_is_still_one(name):
    points = endemia.equilibria(endemia.load(name).with_values(beta=0))
    assert [point.type for point in points] == ["line of equilibria"]
    assert not points.is_bistable


def test_those_immune_for_good_keep_their_total_where_it_sets_the_endemic_state():
    text = "param p = 0; state S = 69, I = 1, R = 30; S -> I : 0.01 * S * I; I -> S : 0.5 * I; I -> R : p * I"
    free, endemic = endemia.equilibria(model(text))
    assert list(free.state.values()) == pytest.approx([70, 0, 30])
    assert list(endemic.state.values()) == pytest.approx([50, 20, 30])


@pytest.mark.parametrize("beta", [0.005, 0.003])
def test_a_host_that_can_die_out_is_not_a_backward_bifurcation(beta):
    found = endemia.analyse(fault("allee_host", beta=beta))
    assert Code.BISTABLE in codes(found)
    assert [point.died_out for point in found.equilibria if point.died_out] == [("S", "I")]
    assert "R0 below 1" not in " ".join([*found.warnings, *found.findings])


def test_a_backward_bifurcation_still_is_one():
    found = endemia.analyse(endemia.load("backward-bifurcation"))
    assert "R0 below 1" in next(warning for warning in found.warnings if warning.code is Code.BISTABLE)


def test_imports_into_a_closed_population_have_one_account():
    found = endemia.analyse(fault("imports"))
    (point,) = found.equilibria
    assert point.is_exhausted
    assert found.outbreak.attack_rate == pytest.approx(1)
    assert "no disease-free" not in found.summary()


@pytest.mark.parametrize("until", [1000, 20_000])
def test_a_run_goes_on_as_the_hosts_of_a_vector_die_out(until):
    run = endemia.simulate(fault("wnv_wonham"), [500, 1000, until][: 2 + (until > 1000)])
    # The last birds are all infected, so they only die, and each bite on them infects at the full rate.
    assert run["IB"][1] / run["IB"][0] == pytest.approx(math.exp(-0.143 * 500), rel=1e-6, abs=0)
    assert run["SM"][-1] == pytest.approx(30 * 0.029 / (0.029 + 0.09 * 0.16))
    assert run["XB"][-1] == pytest.approx(1)


def test_underflow_does_not_rid_a_dying_population_of_its_infection():
    run = endemia.simulate(model(FATAL), [1000, 2000, 20_000])
    # The share infected settles at 0.8, so the population changes at the rate 0.1 - 0.5 * 0.8.
    assert run["I"][1] / run["N"][1] == pytest.approx(0.8)
    assert math.log(run["N"][1] / run["N"][0]) == pytest.approx(-300, rel=1e-7)
    assert run["N"][2] == 0
    assert Code.SMALL_VALUES_INEXACT in codes(run)


def test_nor_does_it_in_a_sweep_or_in_discrete_time():
    found = endemia.sweep(model(FATAL), {"b": [0.1, 0.15]}, outputs=["final(N)"], times=[0, 6000])
    assert found["final(N)"] == pytest.approx([0, 0], abs=1e-300)
    steps = model("state S = 999, I = 1; let c = 0.5 * S * I / (S + I); next S = 0.9 * S - c; next I = 0.8 * I + c")
    assert not endemia.simulate(steps, [20_000]).states.any()


def test_a_run_goes_on_through_many_events_with_nothing_flowing():
    idle = model("state S = 100, I = 0, V = 0; S -> I : 0.01 * S * I; I -> : I; every 1 from 1: S -> V : 0.01 * S")
    assert endemia.simulate(idle, [1000.5])["S"] == pytest.approx(100 * 0.99**1000)


def test_an_infection_that_an_event_ends_has_not_underflowed():
    run = endemia.simulate(fault("extinct"), [0, 2000, 4000, 6000])
    assert not run["I"][:, 1:].any()
    assert not run.warnings


def test_one_that_fades_past_the_range_of_floats_has():
    fading = model("state S = 99, I = 1; S -> I : 1e-3 * S * I; I -> S : I")
    assert Code.UNDERFLOW in codes(endemia.simulate(fading, [0, 5000]))


def test_a_table_that_a_delay_reads_is_described_in_its_own_times():
    with pytest.raises(endemia.InputError, match="covers day 0 to day 60, but is needed at day -12"):
        endemia.simulate(fault("dser0"), [0, 50])


def test_a_model_of_cells_and_virions_has_no_people():
    found = endemia.analyse(fixture_model("virus"))
    assert Code.BELOW_ONE_INDIVIDUAL in codes(found)
    assert not re.search("people|person", " ".join([repr(found), *found.findings]))


@pytest.mark.slow
def test_flows_that_cancel_beyond_the_tolerance_loosen_it_with_a_warning():
    run = endemia.simulate(fault("two_patches", m=1e9), [0, 40])
    mixed = model("state S = 2e4, I = 10, R = 0; S -> I : 0.4 * S * I / 20010; I -> R : 0.2 * I")
    assert np.sum(run["I"][:, 1]) == pytest.approx(endemia.simulate(mixed, [40])["I"][0], rel=1e-4)
    assert Code.TOLERANCE_LOOSENED in codes(run)
