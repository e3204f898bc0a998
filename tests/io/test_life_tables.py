"""Life tables and fertility rates, as published and as mistyped."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, needs_data

import endemia
from endemia import InputError
from endemia.io.life_tables import read_life_table

TABLES = SHARED / "life-tables"
ONS, SSA = TABLES / "ons_uk_national_life_tables_1980_2019.xlsx", TABLES / "ssa_us_period_female_1900_2017.csv"
WHO = TABLES / "who_nigeria_abridged_2019.csv"


@pytest.fixture
def read(tmp_path):
    def run(text, *args, **options):
        (tmp_path / "a.csv").write_text(text, "utf-8")
        return read_life_table(tmp_path / "a.csv", *args, **options)

    return run


@needs_data
@pytest.mark.parametrize(
    ("file", "choice", "years"),
    [
        *((ONS, {"sheet": "2017-2019", "column": "Males", "measure": name}, 79.37) for name in ("qx", "mx", "lx")),
        (ONS, {"sheet": "1985-1987", "column": "female"}, 77.68),
        (SSA, {"where": {"Year": 1900}}, 48.96),
        (SSA, {"where": {"Year": 2017}, "column": "l(x)"}, 80.96),
        *((WHO, {"column": "Both sexes", "measure": name}, 62.6187) for name in ("qx", "mx", "lx")),
    ],
)
def test_published_tables_give_their_own_life_expectancy(file, choice, years):
    found = endemia.life_table(file, **choice)
    assert found.life_expectancy == pytest.approx(years, abs=0.05)
    assert found.published_life_expectancy == pytest.approx(years, abs=1e-4)
    assert not found.warnings


@needs_data
def test_halleys_table_is_read_as_survivors_and_its_late_start_is_flagged():
    found = endemia.life_table(TABLES / "halley_breslau_1693.csv")
    assert found.survival([1, 2, 84]) == pytest.approx([1, 0.855, 0.02])
    assert "starts at age 1" in found.warnings[0]


@needs_data
@pytest.mark.parametrize(
    ("args", "flag"),
    [
        ([ONS], '--sheet "2017-2019"'),
        ([ONS, "--sheet", "2017-2019"], '--column "Females"'),
        ([SSA], '--where "Year=2017"'),
        ([SSA, "--where", "Year=2017", "--column", "L(x)"], "--measure"),
        ([WHO], '--column "Female"'),
    ],
)
def test_an_ambiguous_table_names_the_flag_that_settles_it(command, args, flag):
    outcome = command("demography", *args)
    assert outcome.status == 2 and flag in outcome.err


@pytest.mark.parametrize("ages", [np.arange(111), np.array([0, 1, *range(5, 111, 5)])])
def test_qx_mx_and_lx_of_a_constant_hazard_agree(ages):
    widths = np.diff(ages, append=2 * ages[-1] - ages[-2])
    columns = {"qx": -np.expm1(-0.04 * widths), "mx": 0.04 + 0 * ages, "lx": 1e5 * np.exp(-0.04 * ages)}
    for name, values in columns.items():
        found = read_life_table(pd.DataFrame({"age": ages, name: values}))
        assert found.life_expectancy == pytest.approx(25, rel=1e-10)
        assert found.hazard([0, 7.5, 200]) == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("age,qx\n0,0.1\n1,0.5\n2,1\n", None),
        ("Title\n\nAge;q(x)\n(years);(a year)\n0;0,1\n1;0,5\n2;1\nSource: us\n", None),
        ("age,survivors\n2,450\n0,1000\n3,0\n1,900\n", None),
        ("age,qx_male,qx_female\n0,0.2,0.1\n1,0.6,0.5\n2,1,1\n", "Females"),
        ("Age,Men,,Women,\nx,qx,dx,qx,dx\n0,0.2,1,0.1,1\n1,0.6,1,0.5,1\n2,1,1,1,1\n", "women"),
        ("what,age,A,B\nlx,<1,10,10\nlx,1,9,5\nlx,2,4.5,1\nlx,3,0,0\nLx,<1,9,9\nLx,1,7,7\n", "A"),
    ],
)
def test_each_layout_reads_as_the_plain_table(read, text, column):
    found = read(text, column)
    assert found.survival([0, 1, 2, 3]) == pytest.approx([1, 0.9, 0.45, 0])
    assert (found.oldest, found.residual_life(2)) == (3, pytest.approx(0.5))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("age,qx\n0,0.1\n1,0.1\n3,0.1\n4,0.2\n", "comes straight after 1"),
        ("age,qx\n0-4,0.1\n10-14,0.1\n15+,1\n", "does not follow"),
        ("age,qx\n0,4.2\n1,0.3\n2,0.2\n", "per 1,000"),
        ("age,lx\n0,100\n1,90\n2,95\n", "never rise"),
        ("age,qx\n0,0.1\n1,\n2,0.2\n", "missing"),
        ("age,qx\n0,0.1\nl,0.1\n2,0.2\n", "is not an age"),
        ("age,rate\n0,0.1\n1,0.1\n2,0.2\n", "--measure"),
        ("age,lx\n0,100\n1,90\n2,90\n", "for ever"),
        ("age,sex,qx\n0,m,0.1\n1,m,0.2\n0,f,0.3\n1,f,0.4\n", '--where "sex=f"'),
    ],
)
def test_a_doubtful_table_is_refused(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_a_table_that_stops_early_or_disagrees_with_itself_is_flagged(read):
    assert "still alive" in read("age,qx\n0,0.01\n1,0.01\n2,0.01\n").warnings[0]
    assert "its rates give" in read("age,qx,ex\n0,0.5,9\n1,0.5,8\n2,0.5,7\n").warnings[0]
    assert "survivors differ" in read("age,qx,lx\n0,0.5,100\n1,0.5,90\n2,0.5,80\n").warnings[0]


def test_a_mortality_can_be_a_key_and_cross_processes(read):
    found = read("age,qx\n0,0.1\n1,0.5\n")
    copy = pickle.loads(pickle.dumps(found))
    assert {found: 1}[copy] == 1 and copy.notes == found.notes


def test_fertility_per_thousand_is_noticed():
    plain, scaled = (endemia.mortality(70, fertility={"20": 0.1 * k, "30": 0.15 * k}) for k in (1, 1000))
    assert plain.renewal.total_fertility == pytest.approx(2.5)
    assert scaled.growth_rate == pytest.approx(plain.growth_rate) and "per 1,000" in scaled.warnings[0]


def test_importing_the_package_loads_nothing_heavy(python):
    code = (
        "import sys, endemia.io.life_tables, endemia.io.contact_matrices, endemia.demography.survival;"
        "print({'scipy', 'pandas', 'matplotlib'} & set(sys.modules))"
    )
    assert python("-c", code).out == "set()\n"


def test_a_small_death_rate_per_thousand_is_not_taken_per_person(read):
    for name, rate in (("death rate per 1,000", 0.004), ("death rate (%)", 0.04)):
        assert read(f'age,"{name}"\n0,4\n1,3\n5,10\n').hazard(0.5) == pytest.approx(rate)
    with pytest.raises(InputError, match="not a death rate for one person"):
        read("age,1000mx\n0,4\n1,0.3\n5,0.2\n")
