"""PEtab's pre-equilibration, steady-state measurements and format 2. All measurements are synthetic."""

import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import model, public
from sbml_files import event, initial, parameter, reaction, rule, sbml
from scipy import optimize, stats

import endemia
from endemia.inference.bayesian import Posterior, Prior
from endemia.inference.petab.likelihood import prior_of
from endemia.io.sbml.exporting import to_sbml

TIMES = np.array([0, 0.5, 1, 2, 4, 8])
SIS = (
    "param b = 2, g = 1, n = 100; state S = n - 1, I = 1, C = 0; S -> I + C : b * S * I / (S + I);I -> S : per capita g"
)
# In `sbml`, A starts at 5, B at 1, and k is 0.3.
SWAP = [parameter("j", 0.6), reaction("swap", {"A": 1}, {"B": 1}, "home * (k * A - j * B)")]
FIRST = """format_version: 1
parameter_file: parameter.tsv
problems:
- sbml_files: [m.xml]
  condition_files: [condition.tsv]
  observable_files: [observable.tsv]
  measurement_files: [measurement.tsv]
"""
HEADERS = {
    1: {
        "parameter": "parameterId,lowerBound,upperBound,nominalValue,estimate,parameterScale",
        "observable": "observableId,observableFormula,noiseFormula",
        "measurement": "observableId,preequilibrationConditionId,simulationConditionId,time,measurement",
    },
    2: {
        "parameter": "parameterId,lowerBound,upperBound,nominalValue,estimate,priorDistribution,priorParameters",
        "condition": "conditionId,targetId,targetValue",
        "experiment": "experimentId,time,conditionId",
        "observable": "observableId,observableFormula,noiseFormula,noiseDistribution,observablePlaceholders,"
        "noisePlaceholders",
        "measurement": "observableId,experimentId,time,measurement,observableParameters,noiseParameters",
        "mapping": "petabEntityId,modelEntityId",
    },
}


def written(folder, version, subject, change=("", ""), **tables):
    """In a table, a comma stands for a tab and a bar for a line end."""
    (folder / "m.xml").write_text(subject if subject.startswith("<") else to_sbml(model(subject)), "utf-8")
    for kind, rows in tables.items():
        lines = [HEADERS[version].get(kind), *(rows.split("|") if isinstance(rows, str) else rows)]
        (folder / f"{kind}.tsv").write_text("\n".join(filter(None, lines)).replace(*change).replace(",", "\t"))
    index = "format_version: 2.0.0\nmodel_files: {m: {location: m.xml, language: sbml}}\n"
    index += "".join(f"{kind}_files: [{kind}.tsv]\n" for kind in tables)
    (folder / "problem.yaml").write_text((FIRST if version == 1 else index).replace(*change))
    return folder / "problem.yaml"


def simulated(problem):
    return problem.nominal().to_pandas()["simulation"].to_numpy()


def of_a(folder, parts, experiment, condition, times=TIMES, observed="A", size=1, **more):
    tables = {"parameter": "p,0.01,10,0.9,true", "observable": f"y,{observed},1"} | more
    rows = [f"y,e,{time},1" for time in times]
    subject = sbml(*parts, size=size)
    return endemia.petab(
        written(folder, 2, subject, experiment=experiment, condition=condition, measurement=rows, **tables)
    )


def relaxed(start, total, k, j, times):
    """A, for A <-> B."""
    rest = total * j / (k + j)
    return rest + (start - rest) * np.exp(-(k + j) * np.asarray(times))


def logistic(before, after, g, n, times):
    """I in an SIS model that was endemic with another rate of contact."""
    start, rest = n * (1 - g / before), n * (1 - g / after)
    return rest / (1 + (rest / start - 1) * np.exp(-(after - g) * times))


def assert_gradient_agrees_with_differences(problem, **priors):
    names, values = list(problem.values), np.array(list(problem.values.values()))
    likelihood = problem._likelihood(names, np.tile([0, np.inf], (len(names), 1)))
    density = Posterior(likelihood, [priors.get(name, Prior("uniform", 0, np.inf)) for name in names])
    steps, point = np.diag(1e-5 * values), density.transform.points(values)
    differences = (density.costs(values + steps) - density.costs(values - steps)) / (2e-5 * values)
    (cost,), (gradient,), _ = density.derivatives(point[None])
    assert np.abs(differences).min() > 1e-3
    np.testing.assert_allclose(gradient / density.transform.jacobian(point), differences, rtol=2e-5)
    if not priors:
        constant = sum(
            math.log(2 if "laplace" in term.family else math.sqrt(2 * math.pi)) + math.log(y) * ("log" in term.family)
            for term in problem.terms
            for y in np.maximum(term.measured, 1e-300)
        )
        assert cost + constant == pytest.approx(-problem.nominal().log_likelihood, rel=1e-9)


def upgraded(path, folder):
    from petab.v2.petab1to2 import petab1to2

    folder.mkdir()
    with warnings.catch_warnings(action="ignore"):
        petab1to2(path, folder)
    return endemia.petab(folder / path.name)


SEEN = logistic(3, 1.5, 0.8, 120, np.append(TIMES, np.inf)) + np.random.default_rng(3).normal(0, 0.5, 7)


def endemic_problem(folder):
    return written(
        folder,
        1,
        SIS,
        parameter="before,1.1,10,2.5,1,log10|after,1.1,10,1.8,1,lin|n,50,500,100,1,log|g,0,1,0.8,0,lin",
        condition="conditionId,b|old,before|new,after",
        observable="y,I,0.5",
        measurement=[f"y,old,new,{time},{seen!r}" for time, seen in zip([*TIMES, "inf"], SEEN.tolist(), strict=True)],
    )


def test_a_run_starts_from_the_steady_state_of_its_pre_equilibration(tmp_path):
    problem = endemia.petab(endemic_problem(tmp_path))
    np.testing.assert_allclose(simulated(problem), logistic(2.5, 1.8, 0.8, 100, np.append(TIMES, np.inf)), rtol=1e-8)
    assert problem.model("new").values["I"] == pytest.approx(68)
    assert problem.nominal().warnings == ()
    assert_gradient_agrees_with_differences(problem)


def test_a_fit_through_a_pre_equilibration_is_that_of_the_closed_form(tmp_path):
    found = pickle.loads(pickle.dumps(endemia.petab(endemic_problem(tmp_path)).fit(starts=4)))
    best, covariance = optimize.curve_fit(
        lambda times, before, after, n: logistic(before, after, 0.8, n, times * np.append(np.ones(6), 1e3)),
        np.append(TIMES, 1),
        SEEN,
        [3, 1.5, 120],
        sigma=np.full(7, 0.5),
        absolute_sigma=True,
    )
    assert [part.estimate for part in found.parameters.values()] == pytest.approx(best, rel=1e-4)
    errors = [part.standard_error for part in found.parameters.values()]
    assert errors == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)
    assert (found.r0["new"].estimate, found.r0["new"].standard_error) == pytest.approx(
        (best[1] / 0.8, errors[1] / 0.8), rel=1e-3
    )
    (saved,) = found.save(tmp_path / "fitted.epi")
    np.testing.assert_allclose(endemia.simulate(endemia.load(saved), TIMES)["I"], found.to_pandas()["simulation"][:6])


def test_a_problem_means_the_same_once_petab_has_upgraded_it(tmp_path):
    path = endemic_problem(tmp_path)
    first, second = endemia.petab(path), upgraded(path, tmp_path / "second")
    assert second.tables.version == 2
    np.testing.assert_allclose(simulated(second), simulated(first), rtol=1e-12)
    assert second.fit(starts=1).log_likelihood == pytest.approx(first.fit(starts=1).log_likelihood, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Bertozzi_PNAS2020", "Oliveira_NatCommun2021", "Rahman_MBS2016", "Zhao_QuantBiol2020"]
)
def test_a_published_problem_means_the_same_once_upgraded(name, tmp_path):
    path = next(path for path in (public("sbml/petab") / name).glob("*.yaml") if "_test_" not in path.name)
    first, second = endemia.petab(path).nominal(), upgraded(path, tmp_path / "second").nominal()
    np.testing.assert_allclose(second.to_pandas()["simulation"], first.to_pandas()["simulation"], rtol=1e-9)
    assert second.log_likelihood == pytest.approx(first.log_likelihood, rel=1e-9)


def test_a_condition_of_format_1_can_start_some_states_anew(tmp_path):
    path = written(
        tmp_path,
        1,
        sbml(*SWAP),
        parameter="p,0.1,10,0.9,1,lin|q,0.1,10,2,1,lin",
        condition="conditionId,k,B|old,p,|new,0.2,q|other,0.1,",
        observable="y,A,1",
        measurement=[f"y,{first},new,{time},1" for first in ("old", "other", "") for time in TIMES],
    )
    problem = endemia.petab(path)
    expected = [relaxed(start, start + 2, 0.2, 0.6, TIMES) for start in (6 * 0.6 / 1.5, 6 * 0.6 / 0.7, 5)]
    np.testing.assert_allclose(simulated(problem), np.ravel(expected), rtol=1e-8)
    assert list(problem.conditions) == ["new after old", "new after other", "new"]
    assert_gradient_agrees_with_differences(problem)


def test_the_steady_state_of_an_outbreak_depends_on_its_path(tmp_path):
    path = written(
        tmp_path,
        2,
        "param b = 2; state S = 990, I = 10, R = 0; S -> I : b * S * I / 1000; I -> R : per capita 1",
        parameter="p,1,5,1.5,true",
        condition="first,b,p|second,b,9",
        experiment="e,-inf,first|e,0,second",
        observable="y,S,1",
        measurement="y,e,0,400|y,e,300,400",
    )
    left = optimize.brentq(lambda s: np.log(s / 990) + 1.5 * (1000 - s) / 1000, 1, 900)
    # Nobody is infected at that steady state, so no second outbreak follows.
    np.testing.assert_allclose(simulated(endemia.petab(path)), [left, left], rtol=1e-8)
    assert_gradient_agrees_with_differences(endemia.petab(path))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("state X = 0, Y = 1; -> X : 1e-7 * p; X -> : per capita 1e-7; Y -> : per capita 50", 2),
        ("state X = 1e-30, Y = 1; X -> Y : 0; -> X : p * X; X -> : X^2", 2),
        ("state X = 3; X -> : p * X^2", 0),
        (
            "state S = 0.1, X = 1e-4; -> S : 1 / 25000; S -> X : p * S * X; X -> : per capita 0.125;"
            "S -> : per capita 1 / 25000",
            (1 / 0.125 - 1 / 2) / 25000,
        ),
        ("state X = 1; -> X : if(t < 5000, 1, p); X -> : per capita 1", 2),
        ("param c = 1; state X = 1; -> X : c; X -> : per capita 1; at 5000: set c = p", 2),
    ],
    ids=["slow", "seed", "algebraic", "measles", "switch", "event"],
)
def test_a_run_that_only_seems_to_stand_still_goes_on(text, expected, tmp_path):
    tables = {"parameter": "p,1,5,2,true", "observable": "y,X,1", "measurement": "y,,inf,1"}
    found = simulated(endemia.petab(written(tmp_path, 2, f"param p = 1; {text}", **tables)))
    assert found == pytest.approx([expected], rel=1e-7, abs=0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("state X = 1, Y = 1; -> X : p * X; X -> Y : X * Y; Y -> : Y", "E405 .* is still changing"),
        ("state X = 1; -> X : p", "E405 .*X is still changing"),
        ("state X = 1; -> X : p * X", "E405 no steady state was found"),
        ("state X = 1; -> X : p + sin(t); X -> : X", "E326 .*never stop changing"),
    ],
    ids=["cycle", "drift", "growth", "seasons"],
)
def test_a_steady_state_that_never_comes_is_no_answer(text, words, tmp_path):
    tables = {"parameter": "p,1,5,2,true", "observable": "y,X,1", "measurement": "y,,inf,1"}
    with pytest.raises(endemia.EndemiaError, match=words):
        endemia.petab(written(tmp_path, 2, f"param p = 1; {text}", **tables)).nominal()


@pytest.mark.slow
def test_a_tally_must_be_set_anew_if_it_is_observed(tmp_path):
    tables = {"parameter": "b,1,5,2,true", "experiment": "e,-inf,|e,0,zero", "observable": "y,C,1"}
    tables |= {"measurement": "y,e,3,1", "condition": "zero,C,0"}
    assert simulated(endemia.petab(written(tmp_path, 2, SIS, **tables))) == pytest.approx([150])
    with pytest.raises(endemia.ComputationError, match=r"E405 .*pre-equilibration of 'e': C is still changing"):
        endemia.petab(written(tmp_path, 2, SIS, ("e,0,zero", "e,0,"), **tables)).nominal()


def test_periods_follow_one_another_and_set_their_values_at_once(tmp_path):
    problem = of_a(
        tmp_path,
        SWAP,
        "e,1,swap|e,-2,start|e,4,dose|e,4,faster|e,6,",
        "start,k,p|start,A,7 + time|swap,A,B|swap,B,A|dose,A,A + 2 * p|faster,k,k * time",
        times=[-2, 0, 1, 3, 4, 8],
    )
    second = 6 - relaxed(5, 6, 0.9, 0.6, 3)
    third = relaxed(second, 6, 0.9, 0.6, 3) + 1.8
    expected = [
        relaxed(5, 6, 0.9, 0.6, [0, 2]),
        relaxed(second, 6, 0.9, 0.6, [0, 2]),
        relaxed(third, 7.8, 3.6, 0.6, [0, 4]),
    ]
    np.testing.assert_allclose(simulated(problem), np.ravel(expected), rtol=1e-8)
    assert_gradient_agrees_with_differences(problem)


def test_a_period_can_use_what_the_pre_equilibration_came_to(tmp_path):
    parts = [*SWAP, parameter("total", 0), rule("total", "A + B")]
    problem = of_a(tmp_path, parts, "e,-inf,old|e,3,new", "old,k,p|new,A,total - A|new,j,j + k", times=TIMES + 3)
    np.testing.assert_allclose(simulated(problem), relaxed(3.6, 7.2, 0.9, 1.5, TIMES), rtol=1e-8)
    assert_gradient_agrees_with_differences(problem)


@pytest.mark.parametrize("experiment", ["e,-inf,|e,0,wider", "e,-50,|e,0,wider"])
def test_a_new_volume_keeps_the_amounts(experiment, tmp_path):
    problem = of_a(tmp_path, SWAP, experiment, "wider,home,10 * p", size=3)
    np.testing.assert_allclose(simulated(problem), 4 * 3 / 9, rtol=1e-8)
    assert_gradient_agrees_with_differences(problem)


def test_an_initial_assignment_is_worked_out_once_in_format_2(tmp_path):
    parts = [*SWAP, initial("j", "2 * k")]
    for experiment in ("e,-inf,old|e,0,new", "e,-50,old|e,0,new"):
        problem = of_a(tmp_path, parts, experiment, "old,k,p|new,k,0.2")
        np.testing.assert_allclose(simulated(problem), relaxed(4, 6, 0.2, 1.8, TIMES), rtol=1e-8)
        assert [warning.code for warning in problem.nominal().warnings if warning.code >= "W650"] == ["W656"]
    tables = {"parameter": "p,0.1,10,0.9,1,lin", "condition": "conditionId,k,A|old,p,|new,0.2,1", "observable": "y,A,1"}
    problem = endemia.petab(written(tmp_path, 1, sbml(*parts), measurement="y,old,new,2,1", **tables))
    assert simulated(problem) == pytest.approx([relaxed(1, 3, 0.2, 0.4, 2)])
    assert [warning.code for warning in problem.nominal().warnings] == ["W656"]


def test_the_time_stands_still_during_pre_equilibration(tmp_path):
    problem = of_a(tmp_path, [*SWAP, event("time >= 2", k="1.2")], "e,-inf,|e,0,", "unused,j,p")
    np.testing.assert_allclose(simulated(problem), [4, 4, 4, *relaxed(4, 6, 1.2, 0.6, [0, 2, 6])], rtol=1e-8)
    assert "W655" in [warning.code for warning in problem.nominal().warnings]


@pytest.mark.parametrize(("level", "value", "expected"), [(3, 9, 1), (4.5, 4.2, 1), (4.5, 9, 2)])
def test_a_trigger_remembers_the_pre_equilibration(level, value, expected, tmp_path):
    """A falls from 5 to 4, and is then set."""
    parts = [*SWAP, parameter("n", 0), event(f"A > {level}", was_true=False, n="n + 1")]
    assert simulated(of_a(tmp_path, parts, "e,-inf,|e,0,set", f"set,A,{value}", [0], "n")) == [expected]


def test_a_models_own_event_follows_a_period_at_the_same_time(tmp_path):
    parts = [*SWAP, parameter("n", 0), event("time >= 2", priority="5", n="10 * A")]
    assert simulated(of_a(tmp_path, parts, "e,0,|e,2,set", "set,A,p", [2], "n")) == pytest.approx([9])


def format_2(folder, change=("", ""), prior=","):
    local = '<localParameter id="rate" value="9"/>'
    seen = (3 * np.exp(-0.4 * TIMES) * np.random.default_rng(2).lognormal(0, 0.1, 6)).tolist()
    return written(
        folder,
        2,
        sbml(reaction("decay", {"A": 1}, {}, "rate * A", local)),
        change,
        parameter=f"speed,0.01,10,0.5,true,{prior}|scale,0,inf,0.8,True|sd,,,0.2,false",
        mapping="speed,decay.rate|amount,A|sd,",
        condition="c,amount,2 * sd + 4",
        experiment="e,0,c",
        observable="raw,amount,1|y,factor * raw + offset,noise * sign(y),log-normal,offset; factor,noise",
        measurement=[f"y,{'e' * (at % 2)},{TIMES[at]},{seen[at]!r},0;scale,sd" for at in range(6)],
    ), np.array(seen)


def by_hand(speed, scale, seen):
    return stats.lognorm.logpdf(seen, 0.2, scale=scale * np.array([5, 4.4] * 3) * np.exp(-speed * TIMES)).sum()


def test_mappings_placeholders_and_observables_of_observables(tmp_path):
    path, seen = format_2(tmp_path)
    problem = endemia.petab(path)
    assert problem.nominal().log_likelihood == pytest.approx(by_hand(0.5, 0.8, seen), rel=1e-9)
    assert list(problem.conditions) == ["default", "e"]
    assert_gradient_agrees_with_differences(problem)


PRIORS = {
    "cauchy,0.3;0.01": stats.cauchy(0.3, 0.01),
    "chisquare,30": stats.chi2(30),
    "exponential,0.01": stats.expon(scale=0.01),
    "gamma,50;0.005": stats.gamma(50, scale=0.005),
    "laplace,0.3;0.02": stats.laplace(0.3, 0.02),
    "log-laplace,-1.5;0.05": stats.loglaplace(20, scale=np.exp(-1.5)),
    "log-normal,-1;0.05": stats.lognorm(0.05, scale=np.exp(-1)),
    "log-uniform,0.1;2": stats.loguniform(0.1, 2),
    "normal,0.3;0.02": stats.norm(0.3, 0.02),
    "rayleigh,0.1": stats.rayleigh(scale=0.1),
    "uniform,0.45;2": stats.uniform(0.45, 1.55),
}


@pytest.mark.slow
@pytest.mark.parametrize("prior", PRIORS)
def test_a_fit_finds_the_mode_under_each_prior(prior, tmp_path):
    path, seen = format_2(tmp_path, prior=prior)
    problem = endemia.petab(path)

    def cost(x):
        return -by_hand(*x, seen) - PRIORS[prior].logpdf(x[0])

    values = [part.estimate for part in problem.fit(starts=1).parameters.values()]
    best = optimize.minimize(cost, [0.5, 0.8], method="Nelder-Mead", tol=1e-9)
    assert values == pytest.approx(best.x, rel=1e-4)
    assert_gradient_agrees_with_differences(problem, speed=prior_of("speed", problem.tables.parameters.loc["speed"], 2))


def test_the_command_fits_format_2(command, tmp_path):
    path, seen = format_2(tmp_path)
    found = command("fit", path, "--starts", "2", "--json", "--out", "s.tsv", "--plot", "f.png", "--save", "f.epi").json
    values = [part["estimate"] for part in found["parameters"].values()]
    assert found["log_likelihood"] == pytest.approx(by_hand(*values, seen))
    assert [row["experimentId"] for row in found["simulation"]] == ["default", "e"] * 3
    assert pd.read_csv("s.tsv", sep="\t")["experimentId"].isna().tolist() == [True, False] * 3
    assert endemia.load("f-e.epi").values["A"] == 4.4
    assert all(part["code"] for part in found["diagnostics"])


@pytest.mark.parametrize(
    ("old", "new", "code", "words"),
    [
        ("language: sbml", "language: pysb", "E326", "pysb"),
        ("sbml}}", "sbml}, n: {location: m.xml, language: sbml}}", "E326", "several models"),
        ("2.0.0", "2.0.0\nextensions: {sciml: {version: '1', required: true}}", "E326", "sciml"),
        ("experiment_files", "experiments_files", "E325", "experiments_files"),
        ("location: m.xml", "location: 'file:///m.xml'", "E325", "not a path relative"),
        ("decay.rate", "decay.k", "E325", "'decay.k'"),
        ("e,0,c", "e,0,d", "E325", "'d'"),
        ("e,0,c", "f,0,c", "E325", "'e', which is not in the experiment table"),
        ("e,0,c", "e,0,c\ne,0,c", "E325", "sets 'A' twice"),
        ("e,0,c", "e,1,c", "E325", "before time 1"),
        ("e,0,c", "e,soon,c", "E325", "'soon'"),
        ("c,amount", "c,sd", "E325", "both the parameter table"),
        ("c,amount", "c,Z", "E325", "'Z'"),
        ("2 * sd", "2 * B", "E325", "from 'B'"),
        ("2 * sd", "2 * Z", "E325", "'Z'"),
        ("0;scale", "scale", "E325", "2 observablePlaceholders"),
        ("raw,amount", "raw,y", "E325", "defined by itself"),
        ("log-normal", "poisson", "E325", "poisson"),
        ("noiseDistribution", "observableTransformation", "E325", "observableTransformation"),
        ("noiseDistribution", "noise distribution", "E325", "'noise distribution'"),
        ("True", "yes", "E325", "line 3"),
        ("true,,", "true,beta,1;2", "E326", "beta"),
        ("true,,", "true,gamma,1", "E325", "two numbers"),
    ],
)
def test_what_is_wrong_in_format_2_is_refused_by_name(old, new, code, words, tmp_path):
    with pytest.raises(endemia.InputError) as caught:
        endemia.petab(format_2(tmp_path, (old, new))[0]).fit(starts=1)
    assert (caught.value.code, words in caught.value.message) == (code, True), caught.value.message
