"""Columns that change what a table by age means: frequencies, weights, equivocal results, edges and units.

All the tables are synthetic.
"""

import math

import numpy as np
import pytest

import endemia
from endemia.diagnostics import Code
from endemia.errors import InputError
from endemia.inference.serology.survey import read_survey
from endemia.io.life_tables import read_life_table
from endemia.io.populations import read_fertility, read_populations

BANDS = [(1, 4, 21), (5, 9, 45), (10, 19, 63)]  # positive, of 100
SURVEY = [[low, high + 1, 100, positive] for low, high, positive in BANDS]
PEOPLE = [(age, result) for age in (2, 5, 9) for result in (0, 1, 1)]


@pytest.fixture
def saved(tmp_path):
    def save(header, rows):
        (path := tmp_path / "a.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
        return path

    return save


def rows_of(found):
    return np.column_stack([found.lower, found.upper, found.tested, found.positive]).tolist()


def codes(result):
    return [warning.code for warning in result.warnings]


def frequencies(yes="positive", no="negative"):
    return [(f"{low}-{high}", *pair) for low, high, count in BANDS for pair in ((yes, count), (no, 100 - count))]


@pytest.mark.parametrize("results", [("positive", "negative"), (1, 0)])
@pytest.mark.parametrize("name", ["count", "Freq", "number", "n", "total", "No. of people"])
def test_a_frequency_table_is_known(saved, name, results):
    found = read_survey(saved(f"age,result,{name}", frequencies(*results)))
    assert (rows_of(found), codes(found)) == (SURVEY, [])


def test_a_frequency_table_with_row_numbers_shares_and_equivocal_results(saved):
    rows = [(at + 1, *row, row[2] / 107) for at, row in enumerate([*frequencies(), ("1-4", "equivocal", 7)])]
    found = read_survey(saved(",age,result,Freq,share", rows))
    assert (rows_of(found), codes(found)) == (SURVEY, [Code.NO_RESULT])
    assert "7 people" in found.warnings[0]


def test_whole_numbers_beside_single_people_are_questioned(saved, command):
    path = saved("age,result,antal", frequencies())
    assert codes(read_survey(path)) == [Code.COLUMN_IGNORED]
    assert codes(read_survey(path, count="1")) == []
    assert rows_of(read_survey(path, count="antal")) == SURVEY
    assert command("serology", path, "--count", "antal", "--json").json["rows"]["tested"] == [100] * 3


def test_what_describes_a_person_is_not_questioned(saved):
    rows = [(at + 1, 7 * at, 2001 + at % 2, 1 + at % 2, at / 7, *row) for at, row in enumerate(PEOPLE)]
    found = read_survey(saved("number,SampleID,survey,sex,level,age,result", rows))
    assert (found.tested.tolist(), codes(found)) == ([3, 3, 3], [])


def test_weights_are_questioned_and_give_the_weighted_prevalence(saved):
    path = saved("age,result,svy_weight", [(age, result, 0.5 if result else 2) for age, result in PEOPLE])
    assert (codes(read_survey(path)), codes(read_survey(path, weights="1"))) == ([Code.COLUMN_IGNORED], [])
    found = read_survey(path, weights="svy_weight")
    assert found.tested == pytest.approx([3**2 / 4.5] * 3) and found.positive / found.tested == pytest.approx(1 / 3)
    with pytest.raises(InputError, match="not a weight"):
        read_survey(saved("age,result,w", [(*row, 0) for row in PEOPLE]), weights="w")


def test_a_weighted_fit_recovers_the_force_from_a_biased_sample(saved):
    shares = {age: -math.expm1(-0.08 * age) for age in (2, 5, 9, 20)}
    rows = [(age, result, 50, share if result else 1 - share) for age, share in shares.items() for result in (0, 1)]
    fit = endemia.serology(saved("age,result,count,weight", rows), weights="weight")
    assert fit.force_of_infection == pytest.approx(0.08, rel=1e-6)


def test_vaccination_is_questioned_until_rows_are_chosen(saved):
    path = saved("age,result,vaccinated", [(*row, answer) for row in PEOPLE for answer in ("yes", "no")])
    assert codes(read_survey(path)) == [Code.COLUMN_IGNORED]
    assert codes(read_survey(path, where={"vaccinated": "no"})) == []


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("equivocal,negative,total", lambda positive: (25, 100 - positive, 125)),
        ("negative,total", lambda positive: (100 - positive, 125)),
        ("indeterminate,tested", lambda positive: (25, 125)),
        ("borderline,invalid,n", lambda positive: (20, 5, 125)),
        ("equivocal (%),n", lambda positive: (20, 125)),
        ("% negative,n", lambda positive: ((100 - positive) / 1.25, 125)),
        ("equivocal,negative", lambda positive: (25, 100 - positive)),
    ],
)
def test_those_neither_positive_nor_negative_are_left_out(saved, header, cells):
    found = read_survey(saved(f"age,positive,{header}", [(f"{a}-{b}", n, *cells(n)) for a, b, n in BANDS]))
    assert (rows_of(found), codes(found)) == (SURVEY, [Code.NO_RESULT])


@pytest.mark.parametrize(
    ("header", "total", "choices"),
    [("x,negative", 108, {"tested": "total"}), ("x,negative", 90, {}), ("tvivl,susceptible", 108, {})],
)
def test_a_total_that_is_kept_against_its_parts_is_questioned(saved, header, total, choices):
    path = saved(f"age,positive,{header},total", [(f"{a}-{b}", n, 8, 100 - n, total) for a, b, n in BANDS])
    found = read_survey(path, **choices)
    assert (found.tested.tolist(), codes(found)) == ([total] * 3, [Code.COUNTS_DISAGREE])


@pytest.mark.parametrize("names", ["age_lo,age_hi", "age1,age2", "age_l,age_u", "age,bis", "age,age_upper"])
@pytest.mark.parametrize("step", [0, 1])
def test_edges_are_known_by_their_values_in_every_reader(saved, names, step):
    found = read_survey(saved(f"{names},n,pos", [(a, b + step, 100, n) for a, b, n in BANDS]))
    assert (rows_of(found), codes(found)) == (SURVEY, [])
    people = read_populations(saved(f"{names},people", [(0, 4 + step, 7), (5, 14 + step, 9), (15, 74 + step, 30)]))
    assert (people.edges, people.numbers) == ((0, 5, 15, 75), (7, 9, 30))
    births = read_fertility(saved(f"{names},f", [(15, 19 + step, 0.1), (20, 24 + step, 0.2), (25, 44 + step, 0.05)]))
    assert births.edges == (15, 20, 25, 45)
    life = read_life_table(
        saved(f"{names},qx", [(0, 39 + step, 0.1), (40, 59 + step, 0.2), (60, 69 + step, 0.5), (70, "", 1)])
    )
    assert life.survival([40, 60, 70]) == pytest.approx([0.9, 0.72, 0.36])


def test_edges_in_the_other_order_or_as_a_width(saved):
    assert rows_of(read_survey(saved("age_b,age_a,n,pos", [(b, a, 100, n) for a, b, n in BANDS]))) == SURVEY
    assert rows_of(read_survey(saved("age,width,n,pos", [(a, b + 1 - a, 100, n) for a, b, n in BANDS]))) == SURVEY
    people = read_populations(saved("age_hi,age_lo,people", [(4, 0, 7), (14, 5, 9), (999, 15, 30)]))
    assert people.edges == (0, 5, 15, math.inf)


def test_edges_show_a_missing_row(saved):
    with pytest.raises(InputError, match="does not follow"):
        read_populations(saved("age_lo,age_hi,people", [(0, 4, 7), (10, 14, 9), (15, 74, 30)]))


def test_edges_in_doubt_are_questioned(saved):
    path = saved("age1,age2,n,pos", [(1, 4, 9, 2), (10, 14, 9, 5), (30, 39, 9, 8)])
    assert codes(read_survey(path)) == [Code.COLUMN_IGNORED]
    found = read_survey(path, age="age1,age2")
    assert (found.upper.tolist(), codes(found)) == ([5, 15, 40], [])


@pytest.mark.parametrize(("name", "ahead"), [("row", 1), ("", 1), ("age_mid", 0.5), ("x2", 0)])
def test_other_numbers_near_the_ages_are_not_edges(saved, name, ahead):
    found = read_survey(saved(f"age,{name},n,pos", [(age, age + ahead, 20, age + 1) for age in range(1, 6)]))
    assert (found.upper.tolist(), codes(found)) == ([1, 2, 3, 4, 5], [])


@pytest.mark.parametrize(("name", "unit"), [("UNIT_MULT", 3), ("unit", "Thousands")])
def test_a_column_of_units_scales_the_people(saved, name, unit):
    found = read_populations(saved(f"age,value,{name}", [("0-14", 7, unit), ("15+", 30, unit)]))
    assert (found.numbers, codes(found)) == ((7000, 30000), [Code.SCALED_COLUMN])


def test_weights_beside_people_are_questioned(saved):
    found = read_populations(saved("age,n,weight", [("0-14", 7, 1.5), ("15+", 30, 0.9)]))
    assert codes(found) == [Code.COLUMN_IGNORED]


@pytest.fixture(scope="module")
def law():
    return endemia.mortality("gompertz-makeham", a=5e-5, b=0.09, c=0.001)


def life_rows(law, years, *others):
    """At every fifth age, with the qx of so many years."""
    ages = np.arange(0, 111, 5)
    alive = law.survival(ages)
    qx = 1 - law.survival(ages + years) / alive
    found = {"lx": 1e5 * alive, "dx": 1e5 * alive * qx, "mx": -np.log1p(-qx) / years, "n": np.full(len(ages), years)}
    return zip(ages, qx, *(law.residual_life(ages) if one == "ex" else found[one] for one in others), strict=True)


@pytest.mark.parametrize("name", ["Probability of dying within one year", "1qx", "Annual qx"])
def test_one_year_qx_is_known_by_its_heading(saved, law, name):
    found = read_life_table(path := saved(f"age,{name}", life_rows(law, 1)))
    assert found.life_expectancy == pytest.approx(law.life_expectancy, abs=0.05)
    assert codes(found) == [Code.ONE_YEAR_QX]
    assert read_life_table(path, measure="nqx").life_expectancy > 90


@pytest.mark.parametrize("other", ["lx", "mx", "dx", "ex", "n"])
@pytest.mark.parametrize("years", [1, 5])
def test_another_column_tells_how_many_years_a_qx_is_for(saved, law, other, years):
    found = read_life_table(saved(f"age,qx,{other}", life_rows(law, years, other)))
    assert found.life_expectancy == pytest.approx(law.life_expectancy, abs=0.25)
    assert codes(found) == [Code.ONE_YEAR_QX] * (years == 1)


@pytest.mark.parametrize("level", [5e-5, 1e-4])
def test_a_life_too_long_is_questioned(saved, level):
    """The second shows only in its death rates in old age."""
    law = endemia.mortality("gompertz-makeham", a=level, b=0.09, c=100 * level)
    path = saved("age,qx", life_rows(law, 1))
    assert Code.LIFE_TABLE_IMPLAUSIBLE in codes(read_life_table(path))
    found = read_life_table(path, measure="1qx")
    assert (found.life_expectancy, codes(found)) == (pytest.approx(law.life_expectancy, abs=0.1), [])


def test_qx_that_disagrees_with_mx_is_questioned(saved, law):
    rows = [(age, qx, 1.5 * mx) for age, qx, mx in life_rows(law, 5, "mx")]
    assert codes(read_life_table(saved("age,qx,mx", rows))) == [Code.LIFE_TABLE_INCONSISTENT]


def test_an_age_inside_a_band_is_not_one_of_its_edges(saved):
    middles = read_survey(saved("age,age_lo,age_hi,n,pos", [((a + b + 1) / 2, a, b, 100, n) for a, b, n in BANDS]))
    assert (rows_of(middles), codes(middles)) == (SURVEY, [])
    rows = [(age, a, b, at, age % 2) for at, (a, b, _) in enumerate(BANDS) for age in (a + 1, a + 2)]
    exact = read_survey(saved("age,age_lo,age_hi,age_group,result", rows))
    assert (exact.upper.tolist(), codes(exact)) == ([2, 3, 6, 7, 11, 12], [])


def test_edges_label_the_rows_of_a_contact_matrix(saved):
    rows = [(0, 4, 3, 2, 1), (5, 14, 1, 6, 2), (15, 99, 1, 2, 5)]
    found = endemia.contacts(saved("age_lo,age_hi,0-4,5-14,15+", rows))
    assert (found.edges, found.matrix.tolist()) == ((0, 5, 15, math.inf), [list(row[2:]) for row in rows])


@pytest.mark.parametrize(
    ("header", "rows", "choices"),
    [
        ("age,result,", frequencies(), {}),
        ("age,result,count", frequencies(1, 0), {"tested": "count"}),
        ("age,result,n", [(1, 0, 9), (2, 1, 4), (5, 1, 6)], {}),
    ],
)
def test_what_may_be_a_frequency_table_is_questioned(saved, header, rows, choices):
    assert Code.COLUMN_IGNORED in codes(read_survey(saved(header, rows), **choices))
