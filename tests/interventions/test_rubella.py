import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, SHARED, model, needs_data

import endemia

EXPECTED = json.loads((DATA / "reference-values.json").read_text("utf-8"))["models"]["rubella-age-shift"][0]["expected"]
AGES = np.arange(1, 40) + 0.5
FLOWS = "let N = S + I + R; S -> I : per capita force as cases; I -> R : per capita 20; time years; "
CONTINUOUS = FLOWS + "age 0 to inf; mortality type2(50); state S = 0, I = 0, R = 0; at age 0: -> S : 1; "
BANDS = FLOWS + "group age = 0-4, 5-14, 15+; state S[age] = 10, I[age] = 0.1, R[age] = 0; "
LIVING = "ageing age; -> S[first] : 1; S, I, R -> : per capita 0.02; "


def survey(cumulative, tested=1e4, **options):
    """Synthetic, with no noise."""
    table = pd.DataFrame({"age": AGES, "tested": tested, "positive": np.round(tested * -np.expm1(-cumulative))})
    return endemia.serology(table, **options)


@pytest.mark.slow
def test_the_age_shift_matches_its_reference_values():
    subject = endemia.load("rubella-age-shift")
    found = endemia.policy(subject, {"p": (0, 0.9)}, "at_risk", points=10)
    ages = [endemia.equilibria(subject.with_values(p=p))[-1].mean_age_at_infection for p in (0, 0.3, 0.6, 0.8, 0.9)]
    values = {
        "mean_age_at_infection": ages,
        "risk_ratio": found.ratios[[0, 3, 6, 8, 9]],
        "worst_p_and_ratio": [found.worst, found.worst_ratio],
        "break_even_p": found.break_even,
    }
    for key, expected in EXPECTED.items():
        assert values[key] == pytest.approx(expected["value"], rel=expected["rtol"]), key
    assert found.harmful == ((0, found.break_even),)


def test_a_control_that_only_helps_has_no_harm_in_an_ordinary_model(command):
    found = command("policy", "measles", "--vary", "p", "--outcome", "cases", "--points", 5, "--json").json
    assert (found["harmful"], found["worst"], found["outcomes"][-1]) == ([], None, 0)
    assert np.diff(found["outcomes"][:4]) == pytest.approx(np.diff(found["outcomes"])[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "text",
    [CONTINUOUS + "let force = beta * integral(I) / 50", BANDS + LIVING + "let force = beta * sum(I) / 50"],
    ids=["continuous", "bands"],
)
def test_a_constant_force_calibrates_to_its_closed_form(text):
    fit = survey(0.1 * AGES)
    found = fit.calibrate(model(f"param beta = 1; {text}"), "beta")
    assert found.r0.value == pytest.approx(1 + 50 * fit.force_of_infection, rel=1e-5)
    assert found.r0.interval == pytest.approx([1 + 50 * end for end in fit.force_of_infection_interval], rel=1e-4)
    assert found.model.values["beta"] == pytest.approx(20.02 * found.r0.value)
    assert not found.warnings


@pytest.mark.slow
def test_several_parameters_are_recovered_and_wrong_mixing_is_noticed():
    subject = model(CONTINUOUS + "param young = 200, old = 80; let force = if(age < 10, young, old) * integral(I) / 50")
    forces = endemia.equilibria(subject)[-1].profile.at("force", [5, 20])
    fit = survey(forces[0] * np.minimum(AGES, 10) + forces[1] * (AGES - 10).clip(min=0), breaks=[10])
    found = fit.calibrate(subject.with_values(young=100, old=100), "young", "old")
    assert found.model.values == pytest.approx(subject.values, rel=1e-3)
    assert "does not fit" in fit.calibrate(subject.with_values(old="young"), "young").warnings[-1]


def test_a_closed_model_is_given_the_surveys_r0(command):
    rows = "".join(f"{age},200,{round(200 * (1 - math.exp(-age / 8)))}\n" for age in AGES)
    Path("survey.csv").write_text("age,tested,positive\n" + rows)
    Path("bands.epi").write_text((BANDS + "param beta = 1; let force = beta * sum(I)").replace("; ", "\n"))
    line = "serology survey.csv --model bands.epi --calibrate beta --json"
    assert "E248" in command(*line.split()).err
    record = command(*line.split(), "--lifespan", 70, "--save", "out.epi").json
    assert endemia.r0(endemia.load("out.epi")).value == pytest.approx(record["r0"])
    assert record["calibration"]["r0"]["interval"] == record["r0_interval"]


@pytest.mark.parametrize(("name", "parameter"), [("measles", "beta"), ("age-sir-type1", "B")])
def test_a_model_without_age_or_a_parameter_without_effect_is_refused(name, parameter):
    with pytest.raises(endemia.InputError, match="E248"):
        survey(0.1 * AGES).calibrate(endemia.load(name), parameter)


@pytest.mark.slow
@needs_data
def test_in_the_uk_partial_vaccination_does_harm():
    life = SHARED / "life-tables/ons_uk_national_life_tables_1980_2019.xlsx"
    contacts = SHARED / "contacts/polymod_uk_15_groups.csv"
    guide = (Path(__file__).parents[2] / "docs/rubella.md").read_text("utf-8").split("```epi")[1].split("```")[0]
    guide = guide.replace('"life.csv"', f'"{life.as_posix()}", "Females", "sheet=1985-1987"')
    table = endemia.life_table(life, "Females", sheet="1985-1987")
    fit = endemia.serology(
        SHARED / "serology/rubella_uk_1986_1987.csv", "farrington", maternal=0.5, life_table=table, contacts=contacts
    )
    calibrated = fit.calibrate(endemia.parse(guide.replace("mixing.csv", contacts.as_posix())), "q")
    found = endemia.policy(calibrated.model, {"p": (0, 0.7)}, "at_risk", points=4)
    # The survey's own formulas, which assume a brief infection, are a second route to R0 and to the baseline.
    assert fit.r0_interval[0] < calibrated.r0.value < fit.r0_interval[1]
    ages = np.linspace(16, 40, 2001)
    cases = np.trapezoid(fit.force(ages) * (1 - fit.prevalence(ages)) * table.survival(ages), ages)
    assert found.outcomes[0] == pytest.approx(1e5 * cases, rel=0.1)
    assert 1.05 < found.worst_ratio < 1.25
    assert 0 < found.worst < found.break_even < 1 - 1 / calibrated.r0.value


def test_policy_follows_the_strain_that_lasts_and_not_the_one_with_most_cases():
    subject = model(
        "param p = 0 in [0, 0.2]; state S = 0.9, I = 0.05, J = 0.05; -> S : 0.01 * (1 - p); S -> I : 0.2 * S * I; "
        "S -> J : 6 * S * J; I -> : per capita 0.06; J -> : per capita 1; S -> : per capita 0.01"
    )
    assert endemia.policy(subject, "p", "J", 3).outcomes == pytest.approx(0.01 * (np.array([1, 0.9, 0.8]) - 1 / 6))


def test_policy_sums_a_name_over_its_groups():
    subject = model(
        "group g = a, b; param beta[g] = [2, 4], p = 0 in [0, 0.2]; state S[g] = 0.9, I[g] = 0.1; -> S : 1 - p; "
        "S -> I : beta * S * I as cases; S, I -> : per capita 1"
    )
    assert endemia.policy(subject, "p", "cases", 3).outcomes == pytest.approx([1.25, 1.05, 0.85])


@pytest.mark.parametrize(("flows", "words"), [("I -> R : I", "uses up"), ("I -> S : I; -> R : I", "no steady value")])
def test_policy_refuses_an_outcome_that_has_no_steady_value(flows, words):
    subject = model(f"param beta = 2; state S = 0.9, I = 0.1, R = 0; S -> I : beta * S * I; {flows}")
    with pytest.raises(endemia.InputError, match=words):
        endemia.policy(subject, {"beta": (2, 3)}, "R", 3)


@pytest.mark.slow
def test_harm_that_starts_between_two_points_starts_at_the_threshold():
    subject = model("param beta = 2; state S = 0.9, I = 0.1; S -> I : beta * S * I; I -> S : I")
    assert endemia.policy(subject, {"beta": (0.5, 3)}, "I", 3).harmful[0] == pytest.approx((1, 3), abs=1e-4)
