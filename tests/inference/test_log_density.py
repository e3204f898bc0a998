"""The shared log density, and the methods on a problem that they have never seen. Data are synthetic."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import model
from scipy import stats

import endemia
from endemia.diagnostics import Code
from endemia.inference.bayesian import Posterior, Prior, sample_posterior
from endemia.inference.density import ParameterTransform
from endemia.inference.families import (
    KNOWN_TRIALS,
    ObservationLikelihood,
    Observations,
    ObservationWorkspace,
    log_probability,
)
from endemia.inference.intervals import bootstrapped, profiled
from endemia.inference.maximum_likelihood import maximise
from endemia.workers import Workers

DESIGN = np.column_stack([np.ones(6), np.arange(6.0)])
MEASURED, NOISE = np.array([1.2, 2.9, 5.3, 6.6, 9.4, 10.8]), 0.5
COVARIANCE = NOISE**2 * np.linalg.inv(DESIGN.T @ DESIGN)
BEST, Z = np.linalg.lstsq(DESIGN, MEASURED)[0], stats.norm.ppf(0.975)


class LineWorkspace(ObservationWorkspace):
    def observe(self, values, step_limit):
        sensitivities = np.zeros((2, len(values), *DESIGN.shape))
        sensitivities[0], means = DESIGN, values @ DESIGN.T
        return [Observations("normal", MEASURED, means, np.full_like(means, NOISE), sensitivities)]


class Line(ObservationLikelihood):
    """Linear regression with known noise, for which everything has a closed form."""

    def __init__(self):
        limits = np.tile([-np.inf, np.inf], (2, 1))
        super().__init__(["a", "b"], ParameterTransform.around(np.ones(2), limits), len(MEASURED))

    def new_workspace(self, size, with_gradient):
        return LineWorkspace(np.zeros((size, 2)), with_gradient)


def test_maximum_likelihood_and_profiles_of_a_new_problem_match_the_closed_forms():
    best = pickle.loads(pickle.dumps(maximise(Line(), None)))
    assert best.values == pytest.approx(BEST, rel=1e-5) and best.covariance.matrix == pytest.approx(COVARIANCE)
    profile, weights = profiled(best, 1e-6), np.array([1.0, 9.0])
    assert profile.of_estimates().high == pytest.approx(BEST + Z * np.sqrt(np.diag(COVARIANCE)), rel=1e-5)
    found, half_width = (
        profile.ranges(lambda values: values @ weights[:, None]),
        Z * (weights @ COVARIANCE @ weights) ** 0.5,
    )
    assert [*found.low, *found.high] == pytest.approx(BEST @ weights + np.array([-1, 1]) * half_width, rel=1e-5)
    with pytest.raises(endemia.InputError, match="no bootstrap"):
        bootstrapped(best, 50, 0, Workers(1))


def conjugate():
    precision = np.linalg.inv(COVARIANCE) + np.eye(2) / 0.3**2
    mean = np.linalg.solve(precision, np.linalg.solve(COVARIANCE, BEST) + 1.5 / 0.3**2)
    return [Prior("normal", 1.5, 0.3)] * 2, mean, np.linalg.inv(precision)


def test_the_mode_and_curvature_of_a_conjugate_posterior():
    priors, mean, covariance = conjugate()
    best = maximise(Posterior(Line(), priors), 1)
    assert best.values == pytest.approx(mean, rel=1e-5) and best.covariance.matrix == pytest.approx(covariance)


@pytest.mark.slow
def test_mcmc_draws_from_a_conjugate_posterior():
    pytest.importorskip("emcee")
    priors, mean, covariance = conjugate()
    found = sample_posterior(maximise(Line(), 1), priors, 600, 0)
    assert found.values == pytest.approx(mean, abs=0.02) and found.covariance == pytest.approx(covariance, rel=0.15)


def test_a_samplers_gradient_is_that_of_its_density_on_the_transformed_scale():
    text = "param a = 2, k = 5; state x = 0; -> x : a as new; observe n ~ negbin(new, k); estimate a, k"
    likelihood = endemia.fit(model(text), pd.DataFrame({"t": [1, 2, 3, 4], "n": [1, 7, 2, 0]}), starts=1).likelihood
    density = Posterior(likelihood, [Prior("uniform", 1, 4), Prior("lognormal", 3, 0.7)])
    points, steps = density.transform.points(np.array([[1.5, 2.0], [5.0, 2.0]])), 1e-5 * np.eye(2)
    found, gradients = density.log_density_and_gradient(points)
    assert found == pytest.approx(density.log_density(points)) and found[1] == -np.inf
    differences = (density.log_density(points[0] + steps) - density.log_density(points[0] - steps)) / 2e-5
    assert gradients[0] == pytest.approx(differences, rel=1e-6)


@pytest.mark.parametrize(
    "prior",
    [Prior(family, 0.7, 0.4) for family in ("normal", "laplace", "cauchy", "lognormal", "loglaplace", "gamma")]
    + [Prior("beta", 2, 3.5), Prior("exponential", 3), Prior("rayleigh", 0.5), Prior("loguniform", 0.1, 2)],
    ids=lambda prior: prior.family,
)
def test_a_prior_is_scipys_up_to_a_constant(prior):
    x, density = np.array([0.2, 0.55, 0.9]), prior.distribution.logpdf
    cost, gradient, _, _ = prior.derivatives(x)
    assert np.ptp(cost + density(x)) < 1e-12
    assert gradient == pytest.approx((density(x - 1e-6) - density(x + 1e-6)) / 2e-6, rel=1e-6)


@pytest.mark.parametrize(
    ("family", "second", "exact"),
    [
        ("laplace", 0.4, stats.laplace(6, 0.4).logpdf),
        ("loglaplace", 0.4, stats.loglaplace(2.5, scale=6).logpdf),
        ("lognormal", 0.4, stats.lognorm(0.4, scale=6).logpdf),
        (KNOWN_TRIALS, 0.4, stats.binom(6, 0.4).logpmf),
    ],
)
def test_a_family_is_scipys(family, second, exact):
    measured = np.array([1.0, 4.0, 6.0])
    assert log_probability(family, measured, np.full(3, 6.0), np.full(3, second)) == pytest.approx(exact(measured))


@pytest.mark.slow
def test_a_derived_number_beside_a_bound_is_profiled_on_both_sides():
    fit = endemia.fit(endemia.load("weekly-sir"), intervals="profile", starts=1)
    assert fit.parameters["gamma"].at_bound and fit.r0.low < 0.995 * fit.r0.estimate


def test_a_derived_number_whose_search_runs_out_is_undecided(monkeypatch):
    def codes():
        return [
            one.code for one in endemia.fit(endemia.load("boarding-school"), intervals="profile", starts=1).warnings
        ]

    assert Code.PROFILE_UNDECIDED not in codes()
    monkeypatch.setattr("endemia.inference.intervals._MOST_STEPS", 1)
    monkeypatch.setattr("endemia.inference.intervals._RESTARTS", 0)
    assert Code.PROFILE_UNDECIDED in codes()
