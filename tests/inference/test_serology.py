"""Surveys that are not read from the published folder are synthetic."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, SHARED, needs_data
from scipy import integrate, optimize, stats

import endemia
from endemia.inference.serology.catalytic import Catalytic, CatalyticLikelihood, Farrington, Piecewise, Polynomial
from endemia.inference.serology.survey import Survey, read_survey

FOLDER = SHARED / "serology"
AGES = np.array([0.3, 0.7, 1.5, 2.5, 4, 6, 9, 12, 16, 22, 30, 45, 60])


def survey(shares, tested=1e6, lower=AGES, upper=AGES, random=None):
    counts = np.full(len(lower), tested)
    positive = counts * shares if random is None else random.binomial(int(tested), shares).astype(float)
    return Survey("synthetic", np.asarray(lower, float), np.asarray(upper, float), counts, positive)


@pytest.fixture
def read(tmp_path):
    def run(text, **options):
        (tmp_path / "a.csv").write_text(text, "utf-8")
        return read_survey(tmp_path / "a.csv", **options)

    return run


def rows(found):
    return np.column_stack([found.lower, found.upper, found.tested, found.positive]).tolist()


@needs_data
@pytest.mark.parametrize(
    ("name", "people"),
    [
        ("rubella_uk_1986_1987", 4230),
        ("mumps_uk_1986_1987", 8179),
        ("hepatitis_a_bulgaria_1964", 850),
        ("hepatitis_a_belgium_1993_1994", 3161),
        ("vzv_belgium_1999_2000", 1672),
        ("chagas_colombia_2012", 747),
        ("chikungunya_brazil_2015", 446),
        ("measles_new_haven_black1959", 308),
        ("parvovirus_b19_belgium_2001_2003", 3080),
    ],
)
def test_published_surveys_read_untouched(name, people):
    assert read_survey(FOLDER / f"{name}.csv", completed_years="parvo" in name).tested.sum() == people


@needs_data
def test_the_published_constant_forces(command):
    record = command("serology", FOLDER / "hepatitis_a_bulgaria_1964.csv", "--json").json
    assert record["force_of_infection"] == pytest.approx(0.0505004, abs=5e-8)
    assert record["parameters"]["force"]["standard_error"] == pytest.approx(0.002457, abs=5e-7)
    assert (round(record["deviance"], 3), record["degrees_of_freedom"], round(record["aic"], 2)) == (97.275, 82, 219.19)
    assert record["r0"] is None
    measles = endemia.serology(FOLDER / "measles_new_haven_black1959.csv", age="mid", where={"mid": (2, 40)})
    assert (round(measles.force_of_infection, 6), round(measles.mean_age_at_infection)) == (0.165333, 6)


@needs_data
@pytest.mark.parametrize(
    ("name", "shape", "values", "tolerance"),
    [
        ("hepatitis_a_bulgaria_1964", {"degree": 1}, [0.0442615740, 0.0001888796], 1e-4),
        ("hepatitis_a_bulgaria_1964", {"degree": 2}, [5.325918e-2, -5.065095e-4, 1.018736e-5], 1e-3),
        ("rubella_uk_1986_1987", {"shape": "farrington"}, [0.07034904, 0.20243950, 0.03665599], 1e-2),
    ],
)
def test_the_published_curves_are_matched_or_bettered(name, shape, values, tolerance):
    fit = endemia.serology(FOLDER / f"{name}.csv", **shape)
    assert fit.values == pytest.approx(values, rel=tolerance)
    assert fit.goodness.deviance <= CatalyticLikelihood(fit.model, fit.survey).deviance(np.array(values))


@needs_data
def test_an_epidemic_is_not_passed_off_as_a_steady_force():
    file = FOLDER / "chikungunya_brazil_2015.csv"
    assert "does not fit" in endemia.serology(file).warnings[0]
    falling = endemia.serology(file, degree=2, lifespan=75)
    assert "negative" in falling.warnings[0] and falling.r0 is None


def test_a_band_is_averaged_over_where_its_midpoint_would_mislead():
    lower, upper = np.array([0, 10, 30]), np.array([10, 30, 70])
    shares = 1 - (np.exp(-0.15 * lower) - np.exp(-0.15 * upper)) / (0.15 * (upper - lower))
    assert endemia.serology(survey(shares, 1e3, lower, upper)).force_of_infection == pytest.approx(0.15, rel=1e-7)
    middle = (lower + upper) / 2
    assert endemia.serology(survey(shares, 1e3, middle, middle)).force_of_infection < 0.135


@pytest.mark.parametrize(
    ("shape", "values"),
    [
        (Piecewise((5.0, 15.0)), [0.1, 2.0, 0.0]),
        (Polynomial(2, 40.0), [0.05, 0.004, -5e-5]),
        (Farrington(), [0.07, 0.2, 0.04]),
        (Farrington(), [0.002, 1e-9, 0.04]),
    ],
)
@pytest.mark.parametrize(("maternal", "reversion"), [(0, 0), (0.4, 0), (0, 0.05), (0.02, 0.3)])
def test_prevalence_solves_the_differential_equations(shape, values, maternal, reversion):
    values = np.array(values)

    def changes(age, state):
        M, S = state
        fading = M / maternal if maternal else 0
        return [-fading, fading + reversion * (1 - M - S) - shape.force(values, np.array(age)) * S]

    start = [1, 0] if maternal else [0, 1]
    twin = integrate.solve_ivp(changes, (0, 60), start, "LSODA", AGES, rtol=1e-11, atol=1e-13).y[1]
    assert Catalytic(shape, maternal, reversion).susceptible(values, AGES) == pytest.approx(twin, abs=1e-8)


def test_maternal_antibodies_and_waning_are_recovered_through_an_imperfect_test():
    truth = 1 - Catalytic(Piecewise(), 0.5, 0.02).susceptible(np.array([0.2]), AGES)
    seen = survey(0.9 * truth + 0.03 * (1 - truth))
    fit = endemia.serology(seen, maternal="fit", seroreversion="fit", sensitivity=0.9, specificity=0.97)
    assert fit.values == pytest.approx([0.2, 0.5, 0.02], rel=1e-6)
    assert fit.prevalence(AGES) == pytest.approx(truth) and fit.mean_age_at_infection == pytest.approx(5.5)
    assert pickle.loads(pickle.dumps(fit)).force([3, 90]) == pytest.approx(0.2)


def test_r0_and_mean_age_match_the_closed_forms():
    seen = survey(-np.expm1(-0.1 * AGES), 100)
    fixed = endemia.serology(seen, lifespan=50)
    assert (fixed.r0, fixed.mean_age_at_infection) == pytest.approx((5 / -math.expm1(-5), 10 - 50 / math.expm1(5)))
    growing = endemia.serology(seen, life_table=stats.expon(scale=50), growth=0.02)
    assert (growing.r0, growing.critical_coverage) == pytest.approx((3.5, 1 - 1 / 3.5))
    assert growing.r0_interval == pytest.approx(1 + np.array(growing.force_of_infection_interval) / 0.04)


def test_r0_from_contacts_is_that_of_the_model_which_made_the_survey():
    reference = json.loads((DATA / "reference-values.json").read_text("utf-8"))
    case = reference["models"]["age-contact"][0]
    edges, forces = case["parameters"]["edges"], np.array(case["expected"]["lambda_by_band"]["value"])
    matrix = endemia.contacts(np.array(case["parameters"]["beta"]) * np.diff(edges) / 75, ages=edges)
    shares = -np.expm1(-Piecewise((5.0, 20.0)).cumulative(forces, AGES))
    fit = endemia.serology(survey(shares), breaks=[5, 20], lifespan=75, contacts=matrix)
    # The reference lets people age during their two weeks of infection.
    assert fit.r0 == pytest.approx(case["expected"]["R0"]["value"], rel=0.015)
    assert fit.transmission == pytest.approx(1 / 26, rel=0.015)


@pytest.mark.parametrize(("mixing", "power"), [("uniform", -1), ("susceptibility", 0), ("proportionate", 1)])
def test_each_assumption_about_mixing_equals_its_contact_matrix(mixing, power):
    forces, widths = np.array([0.1, 0.25, 0.05]), np.array([5, 10, 55])
    seen = survey(-np.expm1(-Piecewise((5.0, 15.0)).cumulative(forces, AGES)))
    matrix = endemia.contacts(np.outer(forces, forces**power * widths), ages=[0, 5, 15])
    by_name, by_matrix = (
        endemia.serology(seen, breaks=[5, 15], lifespan=70, **how) for how in ({"mixing": mixing}, {"contacts": matrix})
    )
    assert by_name.r0 == pytest.approx(by_matrix.r0, rel=1e-6)


@pytest.mark.slow
def test_intervals_cover_the_truth_and_a_true_shape_is_seldom_rejected():
    random, shares = np.random.default_rng(4), -np.expm1(-0.1 * AGES)
    fits = [endemia.serology(survey(shares, 30, random=random)) for _ in range(200)]
    covered = sum(low < 0.1 < high for low, high in (fit.force_of_infection_interval for fit in fits))
    assert stats.binomtest(covered, 200, 0.95).pvalue > 0.01
    assert stats.binomtest(sum(fit.goodness.p_value < 0.05 for fit in fits), 200, 0.05).pvalue > 0.01


def test_the_interval_of_a_derived_quantity_matches_a_walk_round_the_likelihood_region():
    shares = -np.expm1(-Piecewise((10.0,)).cumulative(np.array([0.2, 0.004]), AGES))
    fit = endemia.serology(survey(shares, 40), breaks=[10], lifespan=75)
    likelihood, limit = CatalyticLikelihood(fit.model, fit.survey), stats.chi2.ppf(0.95, 1)
    assert fit.forces[1].interval[0] == 0

    def edge(angle):
        def along(step):
            return np.maximum(fit.values + step * np.array([math.cos(angle), math.sin(angle)]), [1e-3, 0])

        return along(optimize.brentq(lambda step: likelihood.deviance(along(step)) - limit, 0, 50))

    points = [edge(angle) for angle in np.linspace(0, 2 * math.pi, 150)[:-1]]
    for quantity, interval in [
        (fit.community.mean_age, fit.mean_age_at_infection_interval),
        (fit.community.r0("uniform"), fit.r0_interval),
    ]:
        values = list(map(quantity, points))
        assert interval == pytest.approx((min(values), max(values)), rel=2e-3)


def test_a_force_that_the_survey_cannot_bound_is_flagged(command):
    Path("a.csv").write_text("age,pos,tot\n2,5,20\n4,11,20\n20,20,20\n30,20,20\n", "utf-8")
    record = command("serology", "a.csv", "--breaks", 10, "--json").json
    assert record["force_of_infection_interval"][1][1] is None and "no upper limit" in str(record["warnings"])


@pytest.mark.parametrize(
    "text",
    [
        "age,pos,tot\n1-4,1,3\n5-9,2,2\n",
        "Survey\n\nAge group;No. tested;Positive;% positive\n[5,10);2;2;100\n[1,5);3;1;33,3\nTotal;5;3;60\n",
        "age_min,age_max,positive,negative\n1,4,1,2\n5,9,2,0\n",
        "age_min,age_max,pos,n\n1,5,1,3\n5,10,2,2\n",
        "age (months),pos,n\n12-59,1,3\n60-119,2,2\n",
        "id,age,result\n1,1-4,neg\n2,5-9,Positive\n3,1-4,pos\n4,1-4,0\n5,5-9,TRUE\n",
        "age,serostatus\n1-4,-\n5-9,+\n1-4,+\n1-4,-\n5-9,+\n",
    ],
)
def test_each_layout_reads_as_the_plain_survey(read, text):
    found = read(text)
    assert rows(found) == [[1, 5, 3, 1], [5, 10, 2, 2]] and not found.warnings


def test_single_ages_open_bands_and_what_is_left_out(read):
    text = "age,result\n0,1\n3,0\n3,1\n,1\n7,equivocal\n60+,1\n"
    found = read(text)
    assert rows(found) == [[3, 3, 2, 1], [60, 80, 1, 1]]
    assert [w.split(":")[0] for w in found.warnings[:2]] == [
        f"Left out, as having no {w}" for w in ("age", "clear result")
    ]
    assert "age 0" in found.warnings[2]
    assert rows(read(text, completed_years=True, oldest=90)) == [[0, 1, 1, 1], [3, 4, 2, 1], [60, 90, 1, 1]]


def test_counts_that_may_be_counted_twice_are_flagged(read):
    assert '--where "sex=f"' in read("sex,age,pos,n\nm,2,1,4\nm,5,3,5\nf,2,2,6\nf,5,4,7\n").warnings[0]
    assert "overlap" in read("age,pos,n\n0-4,1,4\n5-9,3,5\n0-9,4,9\n").warnings[0]
    summed = read("year,age,pos,n\n2015,1,1,4\n2015,2,3,5\n2015,3,3,5\nTotal,6,7,14\n")
    assert summed.tested.sum() == 14


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        ("age,pos,n\n1,5,3\n2,1,3\n", "", "more than the 3 tested"),
        ("age,pos,n\n1,0.5,3\n2,1,3\n", "", "not shares"),
        ("age,reactors,n\n1,20,50\n2,40,50\n", "", "--positive"),
        ("age,pos\n1,5\n2,7\n", "", "--tested"),
        ("age,pos,n\n<1,1,5\n2020-04-01,1,5\n10-14,2,5\n", "", "turned a band into a date"),
        ("age,pos,n\n1,0,5\n2,0,5\n", "", "nobody in a.csv is positive"),
        (None, "--shape farrington", "3 parameters"),
        (None, "--sensitivity 95", "such as 0.95"),
        (None, "--breaks 30", "below the survey's oldest"),
        (None, "--shape constant --degree 2", "--shape polynomial"),
        (None, "--growth 0.02", "--lifespan"),
        (None, "--lifespan -4", "lifespan = -4"),
        (None, "--maternal long", "cannot read"),
        (None, "--life-table life.csv", '--life-column "f"'),
        (None, "--report a.csv", "would replace an input"),
    ],
)
def test_bad_input_is_refused_with_its_mend(command, text, flags, words):
    Path("a.csv").write_text(text or "age,pos,n\n2,1,5\n9,3,5\n", "utf-8")
    Path("life.csv").write_text("age,qx m,qx f\n0,0.1,0.1\n1,0.5,0.5\n", "utf-8")
    outcome = command("serology", "a.csv", *flags.split())
    assert outcome.status == 2 and words in outcome.err


def test_the_report_stands_alone_and_keeps_text_as_text(command):
    pd.DataFrame({"<b>age": [2, 5, 9, 20], "pos": [9, 20, 31, 44], "n": 50}).to_csv("a.csv", index=False)
    flags = "--breaks 6 --life-table type2 --set lifespan=70 --report a.html --out b.csv --json"
    record = command("serology", "a.csv", *flags.split()).json
    page = Path("a.html").read_text("utf-8")
    assert f"{record['r0']:.3g}" in page and "&lt;b&gt;age" in page and "<b>age" not in page and "://" not in page
    assert record["critical_coverage_interval"] == pytest.approx([1 - 1 / r0 for r0 in record["r0_interval"]])
    assert pd.read_csv("b.csv")["fitted"].tolist() == pytest.approx(record["rows"]["fitted"])


def test_an_interval_whose_search_runs_out_is_undecided(monkeypatch):
    survey = pd.DataFrame({"age": [1, 3, 6, 10, 20], "pos": [5, 20, 45, 60, 85], "n": 100})
    assert "W563" not in [warning.code for warning in endemia.serology(survey, "polynomial").warnings]
    monkeypatch.setattr("endemia.inference.intervals._MOST_STEPS", 1)
    monkeypatch.setattr("endemia.inference.intervals._RESTARTS", 0)
    assert "W563" in [warning.code for warning in endemia.serology(survey, "polynomial").warnings]
