"""The built-in models that are fitted, against independent values; and real measles data."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, HERE, public

import endemia

REFERENCE = json.loads((DATA / "reference-values.json").read_text("utf-8"))["models"]
YEARS = [1900, 1953, 1975, 1998]


def check(case, fit=None, **found):
    if fit is not None:
        found |= {"rss": fit.rss, "covariance": fit.covariance, "Rc": fit.r0 and fit.r0.estimate}
        for key in ("estimate", "standard_error"):
            found[key] = {name: getattr(part, key) for name, part in fit.parameters.items()}
        assert [name for name, part in fit.parameters.items() if part.at_bound] == case.get("at_bound", [])
    for name, expected in case["expected"].items():
        values, wanted = found[name], expected["value"]
        if isinstance(wanted, dict):
            values, wanted = [values[key] for key in wanted], list(wanted.values())
        np.testing.assert_allclose(values, wanted, expected["rtol"], expected["atol"], err_msg=name)


def built_in(name, case):
    subject = endemia.load(name)
    given = case["parameters"] | case.get("initial", {})
    return subject.with_values(
        **{key: value for key, value in given.items() if key in subject.values and np.isscalar(value)}
    )


def observing(subject, line):
    return endemia.parse(re.sub("observe .*", line, endemia.to_text(subject)))


def test_ols():
    fit = endemia.fit(endemia.load("ols"))
    check(REFERENCE["ols"][0], slope_and_intercept=[part.estimate for part in fit.parameters.values()])


@pytest.mark.parametrize("case", REFERENCE["weekly-sir"], ids=lambda case: case["name"])
def test_weekly_sir(case):
    subject, column = endemia.load("weekly-sir"), {case["name"]: "cases"}
    fit = endemia.fit(subject, observe=column)
    # A negative rate of recovery would overdraw R, so those who recover leave the model.
    leaving = endemia.parse(endemia.to_text(subject).replace("I -> R", "I ->"))
    free = endemia.fit(leaving, observe=column, bounds=dict.fromkeys(("beta", "gamma"), (-np.inf, np.inf)))
    check(case, fit, estimate_without_bounds=[part.estimate for part in free.parameters.values()])
    assert fit.parameters["gamma"].identifiable == (case["name"] == "noise_0")


@pytest.mark.slow
def test_tuberculosis():
    subject, (demography, plain, logged, constant) = endemia.load("tb-usa"), REFERENCE["tb-usa"]
    run = endemia.simulate(subject, demography["parameters"]["years"])
    check(demography, r=run["r"], b=run["b"])
    for case, line in ((plain, "normal"), (logged, "lognormal")):
        fit = endemia.fit(observing(subject, f"observe rate_per_100k ~ {line}(rate)"))
        check(case, fit, rate_in_1900_1953_1975_1998=endemia.simulate(fit.model, YEARS)["rate"])
    data = pd.read_csv(subject.path_of(subject.data))
    squares = [
        ((endemia.simulate(subject.with_values(f_i=f, f_f=f), data["year"])["rate"] - data["rate_per_100k"]) ** 2).sum()
        for f in np.arange(5, 90) / 100
    ]
    rates = endemia.simulate(built_in("tb-usa", constant), YEARS)["rate"]
    check(constant, rate_in_1900_1953_1975_1998=rates, smallest_rss_over_constant_f=min(squares))


def test_leishmaniasis_without_sand_flies():
    subject, (fixed, ridge, published) = endemia.load("leishmaniasis-1"), REFERENCE["leishmaniasis-1"]
    totals = pd.read_csv(subject.path_of(subject.data)).sum().iloc[1:] * subject.values["N"] / 1e4
    check(fixed, fit := endemia.fit(subject), reported_cases_and_deaths_in_2003=totals)
    assert "running total" in fit.warnings[0]
    check(published, endemia.fit(built_in("leishmaniasis-1", published), estimate=["I0"]))
    fits = [endemia.fit(subject.with_values(p=p)) for p in ridge["parameters"]["p"]]
    rows = [(v["p"], v["beta"], v["p"] * v["I0"], fit.rss) for fit in fits for v in [fit.model.values]]
    check(ridge, rows_of_p_beta_pI0_rss=rows)


@pytest.mark.parametrize(
    ("name", "known", "vague", "product"),
    [
        ("leishmaniasis-1", ["beta"], ["I0", "p"], "I0 * p"),
        ("leishmaniasis-2", [], ["lambda_h", "lambda_v", "I0", "p"], "lambda_h * lambda_v"),
    ],
)
def test_under_reporting_is_found_not_to_be_identifiable(name, known, vague, product):
    fit = endemia.fit(endemia.load(name), estimate=known + vague)
    assert [key for key, part in fit.parameters.items() if not part.identifiable] == vague
    assert product in [part.formula for part in fit.combinations]


@pytest.mark.slow
def test_leishmaniasis_with_sand_flies():
    *published, cases, both, ridge = REFERENCE["leishmaniasis-2"]
    for case in published:
        found = endemia.r0(built_in("leishmaniasis-2", case))
        check(case, Rc=found.value, growth_rate=found.growth_rate)
    subject = endemia.load("leishmaniasis-2")
    check(cases, endemia.fit(subject))
    deaths = r"\g<0>\nobserve total(deaths_per_10k) * N / 10000 ~ normal(total(deaths))"
    check(both, endemia.fit(observing(subject, deaths), estimate=["lambda_h", "I0", "delta2"]))
    ((key, expected),) = ridge["expected"].items()
    fits = [endemia.fit(subject.with_values(lambda_v=a, delta1=b, p=c)) for a, b, c, *_ in expected["value"]]
    rows = [
        [*map(fit.model.values.get, ("lambda_v", "delta1", "p", "lambda_h")), fit.r0.estimate, fit.rss] for fit in fits
    ]
    check(ridge, **{key: rows})


@pytest.mark.slow
def test_pneumococcal_in_three_steps():
    subject = endemia.load("pneumococcal")
    *sets, unbounded, bounded, numbers = REFERENCE["pneumococcal"]
    data = pd.read_csv(subject.path_of(subject.data))
    data["set_1_realigned"] = [None, *data["set_1"][:7], *data["set_1"][8:]]
    fits = [endemia.fit(subject, data, observe={case["name"]: "unvaccinated + vaccinated"}) for case in sets]
    for case, fit in zip(sets, fits, strict=True):
        check(case, fit)
    # The reference goes on from estimates that were rounded to six figures.
    rounded = subject.with_values(beta=1.4976, kappa0=0.00158966, kappa1=0.558493)
    for start, end in ((rounded, bounded["initial"]), (fits[0].model, fits[0].end.values)):
        run = endemia.simulate(start, [24])
        assert [run[name][0] for name in start.state_names] == pytest.approx([*map(end.get, start.state_names)], 1e-8)
    later = rounded.with_values(**bounded["initial"], phi=0.007984)
    columns = {"total_cases": "unvaccinated + vaccinated", "vaccinated_cases": "vaccinated"}
    for case, bounds in ((unbounded, {}), (bounded, {"eps": (0, 1), "delta": (0, 1)})):
        source = "built-in:pneumococcal_new_vaccine.csv"
        check(case, endemia.fit(later, source, estimate=["eps", "delta"], observe=columns, bounds=bounds))
    steady = built_in("pneumococcal", numbers)
    free = endemia.r0(steady).disease_free
    check(
        numbers,
        vaccinated_share=free["SV"] / sum(free.values()),
        R_vaccination=endemia.r0(steady).value,
        R_printed_formula_without_l=endemia.r0(steady.with_values(l=1)).value,
        R0_no_vaccination=endemia.r0(steady.with_values(phi=0, l=0.05)).value,
        critical_eps=endemia.threshold(steady, {"eps": (0, 1)}).value,
        R_periodic=endemia.r0(steady.with_values(kappa1=0.558493)).value,
    )


def real_model(name):
    """Its tables are named relative to the public data, which are not part of the project."""
    text = (HERE / "models" / f"{name}.template").read_text("utf-8")
    return endemia.parse(text.replace("FOLDER", public("surveillance").as_posix()))


def test_niamey_measles_has_an_r0_like_the_published_ones():
    fit = endemia.fit(real_model("niamey"), intervals="profile")
    # Bjornstad (2018): 1.694 and 1.833 from the early growth, and 1.893 from a chain binomial in one district.
    low, high = fit.r0.interval
    assert 1.5 < low < 1.694 < high < 2
    assert abs(fit.r0.estimate - 1.833) < 0.2
    assert fit.expected()[0].value.sum() == pytest.approx(10880, rel=0.15)


@pytest.mark.slow
def test_london_measles_has_a_two_year_cycle():
    fit = endemia.fit(real_model("london"))
    years = np.floor(fit.data.times + 0.3)  # from one September to the next
    for values in (fit.data.measured[0], fit.expected()[0].value):
        yearly = pd.Series(values).groupby(years).sum().loc[1951:1964]
        assert (yearly.to_numpy()[::2] > 2 * yearly.to_numpy()[1::2]).all()
    middle = endemia.simulate(fit.model, [1957])
    steady = re.sub(
        r'series\([^)]*"(\w+)"\)',
        lambda m: str(middle["N"][0] if m[1] == "pop" else middle["births"][0] * 14 / 365.25),
        endemia.to_text(fit.model),
    )
    assert endemia.equilibria(endemia.parse(steady)).attractor.periods == 2
