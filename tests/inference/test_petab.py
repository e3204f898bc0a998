import pickle

import libsbml
import numpy as np
import pandas as pd
import pytest
from helpers import model, public
from sbml_files import by_roadrunner
from scipy import optimize, stats

import endemia

KEYS = ["observableId", "simulationConditionId", "time"]
INDEX = """format_version: 1
parameter_file: p.tsv
problems:
- {sbml_files: [m.xml], condition_files: [c.tsv], observable_files: [o.tsv], measurement_files: [d.tsv]}
"""
TIMES = np.arange(1.0, 9)
# Synthetic: decay at two rates, from 10 and from 20, of which the second is seen at half its size.
SEEN = np.array([10 * np.exp(-0.3 * TIMES), 10 * np.exp(-0.1 * TIMES)]) * np.random.default_rng(1).lognormal(
    0, 0.1, (2, 8)
)


def published(folder):
    return endemia.petab(
        next(path for path in (public("sbml/petab") / folder).glob("*.yaml") if "_test_" not in path.name)
    )


def written(folder, scale="lin", noise="normal", prior=",", change=("", "")):
    endemia.convert(model("param k = 1; state X = 1; X -> : per capita k"), folder / "m.xml")
    rows = [
        f"y,{condition},{time},{value!r},{share},sd"
        for condition, share, values in zip("ab", (1, 0.5), SEEN.tolist(), strict=True)
        for time, value in zip(TIMES, values, strict=True)
    ]
    tables = {
        "p": [
            "parameterId,parameterScale,lowerBound,upperBound,nominalValue,estimate,objectivePriorType,"
            "objectivePriorParameters",
            f"ka,log10,0.001,10,1,1,{prior}",
            *("kb,lin,0,10,0.5,1,,", "x0,log,1,100,5,1,,", "sd,log10,0.001,10,2,1,,"),
        ],
        "c": ["conditionId,k,X", "a,ka,x0", "b,kb,20"],
        "o": [
            "observableId,observableFormula,noiseFormula,observableTransformation,noiseDistribution",
            f"y,observableParameter1_y * X,noiseParameter1_y,{scale},{noise}",
        ],
        "d": ["observableId,simulationConditionId,time,measurement,observableParameters,noiseParameters", *rows],
    }
    for name, lines in tables.items():
        (folder / f"{name}.tsv").write_text("\n".join(lines).replace(*change).replace(",", "\t"))
    (folder / "problem.yaml").write_text(INDEX.replace(*change))
    return folder / "problem.yaml"


def by_hand(values, scale="lin", noise="normal"):
    ka, kb, x0, sd = values
    expected = np.array([x0 * np.exp(-ka * TIMES), 10 * np.exp(-kb * TIMES)])
    law = stats.norm if noise == "normal" else stats.laplace
    if scale == "lin":
        return law.logpdf(SEEN, expected, sd).sum()
    return (
        law.logpdf(np.log(SEEN), np.log(expected), sd * (np.log(10) if scale == "log10" else 1)) - np.log(SEEN)
    ).sum()


@pytest.mark.parametrize("folder", ["Bertozzi_PNAS2020", "Giordano_Nature2020", "Rahman_MBS2016", "Zhao_QuantBiol2020"])
def test_the_published_simulation_tables_are_reproduced(folder):
    found = published(folder).nominal().to_pandas()
    table = pd.read_csv(next((public("sbml/petab") / folder).glob("sim*.tsv")), sep="\t").set_index(KEYS)["simulation"]
    np.testing.assert_allclose(found["simulation"], table[pd.MultiIndex.from_frame(found[KEYS])], rtol=1e-6)


@pytest.mark.parametrize("folder", ["Okuonghae_ChaosSolitonsFractals2020", "Oliveira_NatCommun2021"])
def test_problems_without_a_table_run_as_in_roadrunner(folder):
    problem = published(folder)
    tables, found = problem.tables, problem.nominal().to_pandas()
    document = libsbml.readSBML(str(tables.sbml))
    for name, value in (problem.values | tables.conditions.iloc[0].drop("conditionName").to_dict()).items():
        if part := document.getModel().getParameter(name):
            part.setValue(float(value))
    for name, rows in found.groupby("observableId"):
        formula = tables.observables.loc[name, "observableFormula"]
        (expected,) = by_roadrunner(libsbml.writeSBMLToString(document), [formula], rows["time"].to_numpy())
        np.testing.assert_allclose(rows["simulation"], expected, rtol=1e-6)


@pytest.mark.parametrize(("scale", "noise"), [("lin", "normal"), ("log10", "normal"), ("log", "laplace")])
def test_the_likelihood_and_its_gradient(scale, noise, tmp_path):
    problem, values = endemia.petab(written(tmp_path, scale, noise)), np.array([1, 0.5, 5, 2.0])
    assert problem.nominal().log_likelihood == pytest.approx(by_hand(values, scale, noise), rel=1e-9)
    likelihood = problem._likelihood(list(problem.values), np.tile([0, np.inf], (4, 1)))
    slopes = optimize.approx_fprime(values, by_hand, 1e-7, scale, noise)
    point = likelihood.transform.points(values)
    gradient = likelihood.derivatives(point[None])[1][0] / likelihood.transform.jacobian(point)
    assert gradient == pytest.approx(-slopes, rel=1e-5)


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        (",", lambda k: 0),
        ("normal,0.2;0.01", stats.norm(0.2, 0.01).logpdf),
        ("logNormal,-2;0.1", stats.lognorm(0.1, scale=np.exp(-2)).logpdf),
        ("logLaplace,-1.3;0.5", stats.loglaplace(2, scale=np.exp(-1.3)).logpdf),
        ("parameterScaleNormal,-1;0.05", lambda k: stats.norm(-1, 0.05).logpdf(np.log10(k))),
    ],
)
def test_a_fit_finds_the_optimum_of_the_closed_form(prior, density, tmp_path):
    found = endemia.petab(written(tmp_path, prior=prior)).fit()
    values = [part.estimate for part in found.parameters.values()]
    best = optimize.minimize(
        lambda x: -by_hand(x) - density(x[0]),
        [0.2, 0.1, 10, 1],
        method="Nelder-Mead",
        tol=1e-9,
        options={"maxfev": 5000},
    )
    assert values == pytest.approx(best.x, rel=1e-4)
    assert found.log_likelihood == pytest.approx(by_hand(values))


def test_standard_errors_are_those_of_least_squares(tmp_path):
    found = pickle.loads(pickle.dumps(endemia.petab(written(tmp_path)).fit(starts=1)))

    def curves(_, ka, kb, x0):
        return np.concatenate([x0 * np.exp(-ka * TIMES), 10 * np.exp(-kb * TIMES)])

    _, covariance = optimize.curve_fit(curves, None, SEEN.ravel(), [0.3, 0.1, 10])
    errors = [found.parameters[name].standard_error for name in ("ka", "kb", "x0")]
    assert errors == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)


def test_the_command(command, tmp_path):
    path = written(tmp_path)
    files = "--out", "s.tsv", "--save", "f.epi", "--plot", "f.png"
    found = command(
        "fit", path, "--estimate", "ka,sd", "--set", "x0=10", "--intervals", "profile", "--json", *files
    ).json
    assert list(found["parameters"]) == ["ka", "sd"]
    rate = found["parameters"]["ka"]["estimate"]
    expected = 10 * np.exp(-rate * TIMES)
    assert pd.read_csv("s.tsv", sep="\t")["simulation"][:8].tolist() == pytest.approx(expected)
    assert endemia.simulate(endemia.load("f-a.epi"), TIMES)["X"] == pytest.approx(expected)
    assert command("fit", path, "--nominal", "--json").json["log_likelihood"] == pytest.approx(by_hand([1, 0.5, 5, 2]))
    for args in (("--bayes",), ("--nominal", "--starts", "3"), ("d.tsv",)):
        assert "E013" in command("fit", path, *args).err
    assert "E013" in command("fit", "ols", "--nominal").err


@pytest.mark.parametrize(
    ("old", "new", "code", "words"),
    [
        ("format_version: 1", "format_version: 3", "E326", "version 3"),
        ("format_version: 1", "format_version: 2", "E325", "list of problems"),
        ("observableParameters", "preequilibrationConditionId", "E325", "refers to '1'"),
        ("* X", "* X * (X > 1 || X > 2 && X > 3)", "E325", "two ways"),
        ("m.xml", "'file:///m.xml'", "E325", "not a path relative"),
        ("p.tsv", "!!python/name:len", "E325", "not plain YAML"),
        ("y,a,8.0", "y,z,8.0", "E325", "'z'"),
        ("y,a,8.0", "y,a,late", "E325", "line 9"),
        ("* X", "* Y", "E325", "'Y'"),
        ("* X", "* open(X)", "E321", "open"),
        ("b,kb", "b,kc", "E325", "'kc'"),
        ("conditionId,k", "conditionId,q", "E325", "'q'"),
        ("kb,lin", "ka,lin", "E325", "unique"),
        ("noiseFormula", "noise", "E325", "noiseFormula"),
    ],
)
def test_a_problem_that_cannot_be_fitted_is_refused_by_name(old, new, code, words, tmp_path):
    with pytest.raises(endemia.InputError) as caught:
        endemia.petab(written(tmp_path, change=(old, new)))
    assert (caught.value.code, words in caught.value.message) == (code, True)
