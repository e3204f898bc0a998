"""Each quantity against its closed form, and batches against one model at a time."""

import numpy as np
import pytest
from helpers import CLOSED_SIR, model

import endemia
from endemia.evaluation.evaluate import evaluate, local_evaluator
from endemia.evaluation.quantities import QUANTITIES, Definition
from endemia.evaluation.samples import OWN_VALUES, Samples
from endemia.evaluation.steady_states import ThresholdAnalysis

BIRTHS = "; param mu = 0.001; -> S : mu * N; S, I, R -> : per capita mu"
ENDEMIC = model(CLOSED_SIR + BIRTHS)
BETAS = np.array([0.05, 0.5, 2])
GRID = Samples(("beta",), (BETAS,))


def test_the_equilibrium_is_endemic_or_else_free_of_disease():
    found = evaluate(ENDEMIC, GRID, ["equilibrium(S)", "equilibrium(I)"])
    susceptible = 1000 * np.minimum(0.101 / BETAS, 1)
    np.testing.assert_allclose(found.table.T, [susceptible, 0.001 * (1000 - susceptible) / 0.101], rtol=1e-12)
    assert not found.errors and not found.doubts


@pytest.mark.slow
def test_quantities_that_need_the_whole_analysis():
    found = endemia.sweep(
        ENDEMIC, {"beta": BETAS[:2]}, outputs=["equilibrium(cases)", "age_at_infection", "infectious"]
    )
    np.testing.assert_allclose(found["equilibrium(cases)"], 0.101 * found["infectious"], rtol=1e-9)
    np.testing.assert_allclose(found["age_at_infection"], [np.nan, 1 / (0.001 * 0.5 / 0.101)], rtol=1e-9)


@pytest.mark.parametrize("event", ["", "; at 15: set gamma = 0.2"], ids=["lanes", "singly"])
def test_rt_is_r0_times_the_share_who_are_susceptible(event):
    times = np.array([0, 10, 20, 40])
    found = evaluate(model(CLOSED_SIR + event), GRID, ["rt", "S", "min(rt)"], times).values
    gamma = np.where(bool(event) & (times > 15), 0.2, 0.1)
    np.testing.assert_allclose(found["rt"], BETAS[:, None] / gamma * found["S"] / 1000, rtol=1e-7)
    np.testing.assert_array_equal(found["min(rt)"], found["rt"][:, -1])


def test_a_window_can_open_after_the_first_time():
    found = evaluate(model(CLOSED_SIR), GRID, ["total(cases)", "S"], [0, 5, 10, 30], since=5).values
    np.testing.assert_allclose(found["total(cases)"], found["S"][:, 1] - found["S"][:, -1], rtol=1e-6)


def test_a_new_quantity_is_one_entry(monkeypatch):
    monkeypatch.setitem(QUANTITIES, "escape", Definition(ThresholdAnalysis, lambda found, _: 1 / found.r0))
    for subject in (ENDEMIC, model(CLOSED_SIR + "; at 9: S -> R : 1")):
        found = endemia.sweep(subject, {"beta": BETAS}, outputs=["escape", "r0"])
        np.testing.assert_allclose(found["escape"] * found["r0"], 1)


def test_a_failure_is_recorded_unless_the_details_are_asked_for():
    subject = model("param a = 1; state x = 1; -> x : a * x^2")
    found = evaluate(subject, Samples(("a",), table=np.array([[0.25], [1]])), ["final(x)"], [2])
    assert found.values["final(x)"][0] == pytest.approx(2) and list(found.errors) == [1]
    with pytest.raises(endemia.ComputationError, match="grows without limit"):
        evaluate(subject, OWN_VALUES, ["final(x)"], [2], is_detailed=True)


def test_no_coverage_is_enough_where_infection_is_inherited():
    text = "param b = 2; state S = 1, I = 0.01; -> S : 1; S, I -> : per capita 1; S -> I : S * I as cases"
    subject = model(text + "; -> I : b * I as born; new infections cases, born")
    found = local_evaluator(subject, ["b"], ["r0", "herd_immunity"])(np.array([[0.25], [1.5]])).table
    np.testing.assert_allclose(found, [[1.25, 0.25], [2.5, np.inf]])
    assert np.isnan(endemia.sweep(subject, {"b": [1.5]}, outputs=["herd_immunity"])["herd_immunity"]).all()


@pytest.mark.parametrize(
    ("name", "label", "message"),
    [
        ("measles", "life_expectancy", "needs continuous age"),
        ("measles", "equilibrium(J)", "no output 'J'"),
        ("measles", "rt", "needs output times"),
        ("sir", "equilibrium(I)", "uses up its susceptibles"),
        ("reaction-diffusion", "max(rt)", "has no 'rt'"),
    ],
)
def test_a_quantity_that_the_model_cannot_have_is_refused(name, label, message):
    with pytest.raises(endemia.InputError, match=message):
        evaluate(endemia.load(name), OWN_VALUES, [label])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "varied"),
    [
        ("measles", "beta"),
        ("ross-macdonald", "a"),
        ("vertical-transmission", "beta"),
        ("backward-bifurcation", "beta"),
        ("competing-strains", "beta1"),
        ("sir-fatal-crowding", "mu"),
        ("two-patch-discrete", "alpha1"),
    ],
)
def test_many_sets_of_values_agree_with_one_at_a_time(name, varied):
    subject = endemia.load(name)
    values = subject.values[varied] * np.array([[0.05], [0.5], [0.9], [1.3]])
    labels = ["r0", "herd_immunity", *(f"equilibrium({state})" for state in subject.state_names), "period"]
    for (value,), found in zip(values, local_evaluator(subject, [varied], labels)(values).table, strict=True):
        one = subject.with_values(**{varied: value})
        whole, stable = endemia.r0(one), [point for point in endemia.equilibria(one).endemic if point.stable]
        coverage = np.inf if whole.herd_immunity is None else whole.herd_immunity
        assert found[:2] == pytest.approx([whole.value, coverage], abs=1e-9)
        state, period = (stable[0].state, stable[0].period) if stable else (whole.disease_free, None)
        np.testing.assert_allclose(found[2:], [*state.values(), period or np.nan], rtol=1e-7)
