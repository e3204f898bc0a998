"""What cannot be worked out from a fit is said to be undecided. The tables are synthetic."""

import numpy as np
import pandas as pd
import pytest
from helpers import model

import endemia
from endemia import ComputationError
from endemia.diagnostics import Code
from endemia.inference import estimates

# The rate has no value beyond 2.1, where the data would still allow it.
EDGE = "param a = 1.5; state C = 0; -> C : a + 1e-9 * sqrt(2.1 - a) as new; observe n ~ poisson(new); estimate a"
COUNTS = pd.DataFrame({"t": [1, 2, 3, 4], "n": [1, 3, 2, 2]})


def codes(warnings):
    return [warning.code for warning in warnings]


def test_a_profile_that_runs_into_failures_has_not_found_that_there_is_no_limit():
    fit = endemia.fit(model(EDGE), COUNTS, intervals="profile", starts=1)
    (warning,) = (one for one in fit.warnings if one.code is Code.PROFILE_UNDECIDED)
    assert "the upper limit of a" in warning
    whole = endemia.fit(model(EDGE.replace("2.1", "21")), COUNTS, intervals="profile", starts=1)
    assert Code.PROFILE_UNDECIDED not in codes(whole.warnings)


@pytest.mark.parametrize("family", ["poisson(new)", "negbin(new, 5)", "binomial(10, new / 10)"])
def test_a_run_that_fails_has_no_likelihood(family):
    likelihood = endemia.fit(model(EDGE.replace("poisson(new)", family)), COUNTS, starts=1).likelihood
    assert np.isfinite(likelihood.costs(np.array([[0.0], [2], [3]]))).tolist() == [True, True, False]


@pytest.mark.slow
def test_a_posterior_that_is_cut_off_by_failures_says_so():
    pytest.importorskip("emcee")
    fit = endemia.fit(model(EDGE + "; prior a ~ uniform(0, 9)"), COUNTS, bayes=True, draws=100)
    assert Code.PROPOSALS_FAILED in codes(fit.warnings)


@pytest.mark.parametrize(
    ("step", "key"), [("thresholds", "r0"), ("endemic_state", "period"), ("effective_number", "rt")]
)
def test_a_fit_outlives_a_failure_in_what_follows_from_it(monkeypatch, step, key):
    def fail(*_):
        raise ComputationError("E404", "the run got stuck", "Try again.")

    monkeypatch.setattr(estimates, step, fail)
    found = endemia.fit(endemia.load("boarding-school"), starts=1).to_dict()
    assert (found[key] or {}).get("value") is None
    (warning,) = (one for one in found["diagnostics"] if one["code"] == Code.CONSEQUENCE_UNDECIDED)
    assert "undecided, because the run got stuck" in warning["message"]
