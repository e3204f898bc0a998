import libsbml
import numpy as np
import pytest
from helpers import CLOSED_SIR, FAULTS, model, public
from sbml_files import (
    by_roadrunner,
    compartment,
    event,
    function,
    initial,
    math,
    parameter,
    reaction,
    rule,
    saved,
    sbml,
    species,
)

import endemia
from endemia.io.sbml.exporting import to_sbml

# The computed R0 that comes with each file, to the digits given.
R0 = {
    249: "16.98",
    294: None,
    708: "1.3469",
    715: "0.0884",
    716: None,
    726: "1.9698",
    851: None,
    949: "1.1267",
    955: "2.3782",
    956: "2.7000",
    957: "1.2428",
    958: "4.5808",
    963: "2.5000",
    964: "0.8954",
    972: None,
    974: "6.3588",
    978: "3.8350",
    991: "2.0162",
    1045: "1.5152",
}
TIMES = np.linspace(0, 9.7, 14)


def published(number):
    return next(public("sbml/biomodels").glob(f"BIOMD{number:010d}_*.xml"))


def assert_runs_as_roadrunner(subject, path, times):
    document = libsbml.readSBML(str(path))
    species = {
        part.getId(): part.getId() if part.getHasOnlySubstanceUnits() else f"[{part.getId()}]"
        for part in document.getModel().getListOfSpecies()
    }
    run, expected = endemia.simulate(subject, times), by_roadrunner(path, [*species.values()], times)
    for name, course in zip(species, expected, strict=True):
        found = run[name] if name in run.names else subject.values[name]
        np.testing.assert_allclose(found, course, rtol=1e-6, atol=1e-12 * np.abs(expected).max(), err_msg=name)


def assert_same_course(first, second, times):
    runs = [endemia.simulate(subject, times) for subject in (first, second)]
    for name in runs[0].names:
        np.testing.assert_allclose(runs[1][name], runs[0][name], rtol=1e-8, atol=1e-13, err_msg=name)


DECAY = reaction("decay", {"A": 1}, {"B": 1}, "home * k * A")


@pytest.mark.slow
@pytest.mark.parametrize("number", R0)
def test_a_published_model_runs_as_in_roadrunner_and_survives_a_round_trip(number, tmp_path):
    subject, times = endemia.load(path := published(number)), np.linspace(0, 200, 41)
    assert_runs_as_roadrunner(subject, path, times)
    endemia.convert(subject, tmp_path / "a.epi")
    endemia.convert(endemia.load(tmp_path / "a.epi"), tmp_path / "b.xml")
    back = endemia.load(tmp_path / "b.xml")
    assert_same_course(subject, back, times)
    if R0[number]:
        assert f"{endemia.r0(back).value:.{len(R0[number].partition('.')[2])}f}" == R0[number]
        assert endemia.r0(subject).value == pytest.approx(endemia.r0(back).value, rel=1e-10)


def test_published_r0_under_other_assumptions():
    assert endemia.r0(endemia.load(published(294)).with_values(p=0)).value == pytest.approx(17, abs=5e-3)
    malaria = endemia.load(published(949)).with_values(Baseline_dummy_variable=1)
    assert endemia.r0(malaria).value == pytest.approx(4.4402, abs=5e-5)
    quarantine = endemia.load(published(972))
    assert endemia.r0(quarantine).effective_at_start == pytest.approx(9.6959, abs=5e-5)
    assert endemia.r0(quarantine.with_values(theta=0)).effective_at_start == pytest.approx(6.4545, abs=5e-5)


def test_a_changed_value_reaches_the_event_that_restores_it(tmp_path):
    text = published(956).read_text("utf-8")
    document = libsbml.readSBMLFromString(text)
    for name, value in (changes := {"Trigger_Lockdown": 1, "Ro_CA": 3.5}).items():
        document.getModel().getParameter(name).setValue(value)
    changed = saved(tmp_path, libsbml.writeSBMLToString(document))
    assert_runs_as_roadrunner(endemia.load(published(956)).with_values(**changes), changed, np.linspace(0, 150, 20))


CASES = {
    "one volume": sbml(DECAY, reaction("in", {}, {"A": 2}, "0.4"), size=2.5),
    "two volumes": sbml(
        compartment("far", 7),
        species("C", 2, "far"),
        species("D", 1, "far", amount=True),
        reaction("go", {"A": 2}, {"C": 1, "D": 3}, "k * A"),
        size=2,
    ),
    "a growing volume": sbml(
        DECAY, rule("home", "0.1 * home", "rate"), species("F", 3, boundary=True), event("A < 2", B="4"), size=2
    ),
    "a resized volume": sbml(DECAY, event("time > 3", home="5")),
    "reversible, with a local parameter": sbml(
        reaction("r", {"A": 1}, {"B": 1}, "home * (k * A - 0.2 * B)", '<localParameter id="k" value="0.9"/>'), size=3
    ),
    "mass action and a reaction's rate": sbml(
        reaction("r", {"A": 1, "B": 1}, {"B": 2}, "k * A * B"), species("C", 0), rule("C", "r / 2", "rate")
    ),
    "first values": sbml(
        DECAY,
        parameter("t", 0),
        parameter("total", 0),
        rule("total", "A + k + time"),
        initial("t", "total"),
        event("time > 2", k="2 * k"),
        event("time > 4", k="t / 10"),
    ),
    "functions": sbml(
        function("f", "lambda(A, y, A * tanh(y) + log(2, 8) + root(3, 8) + ceil(y) + rem(-7, 3) + quotient(-7, 2))"),
        function("g", "lambda(x, piecewise(f(x, 0.4), xor(x > 3, x > 4), min(x, 2), 0 < x < 9))"),
        reaction("r", {"A": 1}, {"B": 1}, "k * A * g(A) / 9"),
    ),
    "a swap": sbml(DECAY, event("time >= 2", A="B", B="A")),
    "values from before": sbml(DECAY, event("B > 3", k="k / 2", A="A + k")),
    "priorities": sbml(
        DECAY, event("time > 2", priority="1", early=False, A="A + B"), event("time > 2", priority="2", B="7")
    ),
    "values from the trigger": sbml(
        DECAY, event("time > 2", priority="1", A="A + B"), event("time > 2", priority="2", B="7")
    ),
    "true at the start": sbml(DECAY, event("A > 4", was_true=False, B="2"), event("time >= 0", k="5")),
    "at and after an output": sbml(DECAY, event("time > 2", A="9"), event("time >= 4", B="0")),
    "just after the start": sbml(DECAY, event("k > 0 && time > 0", k="1")),
    "a delayed event": sbml(DECAY, event("time > 1", delay="2.5", k="1")),
}


@pytest.mark.parametrize("case", CASES)
def test_each_part_of_sbml_means_what_it_does_in_roadrunner(case, tmp_path):
    path = saved(tmp_path, CASES[case])
    assert_runs_as_roadrunner(endemia.load(path), path, np.arange(10.0))


def test_a_delay_looks_back_on_the_starting_value(tmp_path):
    subject = endemia.load(saved(tmp_path, sbml(rule("B", "delay(B, 1)", "rate"))))
    assert endemia.simulate(subject, [1, 2])["B"] == pytest.approx([2, 3.5])
    assert_same_course(subject, endemia.load(saved(tmp_path, to_sbml(subject))), TIMES)


def test_rate_of(tmp_path):
    subject = endemia.load(saved(tmp_path, sbml(DECAY, parameter("v", 0), rule("v", "rateOf(A)"), size=2)))
    assert endemia.simulate(subject, TIMES)["v"] == pytest.approx(-1.5 * np.exp(-0.3 * TIMES))


def test_a_run_stops_where_no_piece_applies(tmp_path):
    subject = endemia.load(saved(tmp_path, sbml(reaction("r", {"A": 1}, {}, "A * piecewise(k, time < 2)"))))
    assert endemia.simulate(subject, [1])["A"] == pytest.approx([5 * np.exp(-0.3)])
    with pytest.raises(endemia.ComputationError):
        endemia.simulate(subject, [3])


def remark(text):
    ours = f"<e:model xmlns:e='urn:endemia:model:1'><e:statement text='{text}'/></e:model>"
    return sbml(DECAY, inside=f"<annotation>{ours}</annotation>")


DOUBLING = [function(f"f{n}", f"lambda(x, f{n - 1}(x) + f{n - 1}(x))" if n else "lambda(x, x)") for n in range(40)]
SQUARING = [function(f"f{n}", f"lambda(x, f{n - 1}(x * x))" if n else "lambda(x, x)") for n in range(60)]
COMP = (
    '<listOfExternalModelDefinitions xmlns="http://www.sbml.org/sbml/level3/version1/comp/version1">'
    '<externalModelDefinition id="x" source="other.xml"/></listOfExternalModelDefinitions></sbml>'
)
LAUGHS = "".join(f'<!ENTITY e{n} "{f"&e{n - 1};" * 10 if n else "ha"}">' for n in range(10))
REFUSED = {
    "algebraic rule": ("E321", sbml(("Rules", f"<algebraicRule>{math('A + B - 6')}</algebraicRule>"))),
    "a constraint": ("E321", sbml(DECAY, ("Constraints", f"<constraint>{math('A > 0')}</constraint>"))),
    "arctan": ("E321", sbml(reaction("r", {"A": 1}, {}, "arctan(A)"))),
    "delay of the event": ("E321", sbml(DECAY, event("A < 1", delay="1", k="0"))),
    "priority": ("E321", sbml(DECAY, event("A < 1", priority="B", k="0"))),
    "exactly equal": ("E321", sbml(DECAY, event("A == 1", k="0"))),
    "package 'comp'": ("E321", sbml(DECAY).replace("</sbml>", COMP)),
    "DOCTYPE": ("E322", '<!DOCTYPE sbml [<!ENTITY x SYSTEM "other.xml">]>' + sbml(DECAY, inside="&x;")),
    "has a DOCTYPE": ("E322", f"<!DOCTYPE sbml [{LAUGHS}]>" + sbml(DECAY, inside="&e9;")),
    "nesting": ("E322", sbml(DECAY, inside="<annotation>" + "<a>" * 9999 + "</a>" * 9999 + "</annotation>")),
    "in one formula": ("E322", sbml(DECAY).replace("<times/>", "<times/>" + "<ci>k</ci>" * 50_000)),
    "written out": ("E322", sbml(*DOUBLING, reaction("r", {"A": 1}, {}, "f39(A)"))),
    "its formulas have": ("E322", sbml(*SQUARING, reaction("r", {"A": 1}, {}, "f59(A)"))),
    "defined by itself": ("E320", sbml(function("f", "lambda(x, f(x))"), reaction("r", {"A": 1}, {}, "f(A)"))),
    "depends on itself": ("E320", sbml(DECAY, rule("k", "2 * k"))),
    "'nobody'": ("E320", sbml(reaction("r", {"A": 1}, {}, "nobody"))),
    "well-formed": ("E320", sbml(DECAY)[:400]),
    "<html>": ("E320", "<html></html>"),
    "cannot hold 'data": ("E320", remark('data "other.xml"')),
    "cannot hold 'period": ("E320", remark('period series ("other.xml", "x")')),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_be_read_is_refused_by_name(words, tmp_path):
    code, text = REFUSED[words]
    (tmp_path / "other.xml").write_text(sbml(DECAY))
    with pytest.raises(endemia.InputError) as caught:
        endemia.load(saved(tmp_path, text))
    assert (caught.value.code, words in caught.value.message, "m.xml" in caught.value.message) == (code, True, True)


def test_names_and_notes_stay_text(tmp_path):
    text = sbml(DECAY).replace('id="m"', 'name="x&#10;state Z = 1"').replace('id="k"', 'id="k" name="(&#10;A -> : 9"')
    subject = endemia.load(saved(tmp_path, text))
    assert (subject.state_names, len(subject.flows)) == (("A", "B"), 1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_encoding_and_file_name(encoding, tmp_path):
    text = f'<?xml version="1.0" encoding="{encoding.removesuffix("-sig")}"?>\r\n' + sbml(DECAY)
    (tmp_path / "download").write_text(text.replace('id="m"', 'name="Ndaïrou"'), encoding)
    assert endemia.load(tmp_path / "download").title == "Ndaïrou"


OURS = {
    "pulses": CLOSED_SIR + "; state V = 0; every 2 from -0.5: S -> V : 0.1 * S as doses; every 3: I -> : I / 2",
    "switches": CLOSED_SIR + "; when I > 20: set beta = beta / 2, gamma = beta; let x = (I > 5) * mod(t - 3, 2.1)",
    "following": CLOSED_SIR + "; param a = 0.1, b = 2 * a; R -> S : per capita b; at 3: set a = 1; at -1: set a = 9",
    "units": CLOSED_SIR + "; time weeks; start 2020-01-06; R -> S : R / (9 days); at 2020-02-03: S -> I : 5",
    "stages": CLOSED_SIR + "; state W = 3; R -> W : R; W -> S : after erlang(3, 2) as waned; W -> : per capita 0.1",
}


@pytest.mark.parametrize("case", OURS)
def test_an_export_is_valid_runs_elsewhere_and_comes_back(case, tmp_path):
    subject = model(OURS[case])
    path = saved(tmp_path, to_sbml(subject))
    document = libsbml.readSBML(str(path))
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    run = endemia.simulate(subject, TIMES)
    shown = [name for name in run.names if name not in subject.flow_names]
    np.testing.assert_allclose([run[name] for name in shown], by_roadrunner(path, shown, TIMES), rtol=1e-6, atol=1e-9)
    assert_same_course(subject, endemia.load(path), TIMES)


def test_a_round_trip_keeps_what_sbml_has_no_words_for(tmp_path):
    subject = model(
        "model Flu <b>&; time years; start 1950.5; population 1e6; param β = 0.1234567890123456 in [0, 5], beta = 2; "
        "state S = 0.9, I = 0.1; S -> I : beta * β * S * I * (2 + cos(2 * pi * t)) as cases; I -> S : per capita 0.1; "
        "at 1952: set beta = 1; infected I; new infections cases; estimate β; prior β ~ lognormal(1, 2); "
        'observe "ill (n)" ~ poisson(β * cases)'
    )
    back = endemia.load(saved(tmp_path, to_sbml(subject)))
    assert back.values["beta_2"] == 0.1234567890123456
    lines = set(endemia.to_text(subject).replace("β", "beta_2").splitlines())
    assert {line[:6] for line in lines - {line.partition("  #")[0] for line in endemia.to_text(back).splitlines()}} == {
        "S -> I"
    }
    assert_same_course(subject, back, 1950.5 + TIMES)


@pytest.mark.parametrize("name", ["multigroup", "pulse-vaccination", "seasonal"])
def test_r0_survives_a_round_trip(name, tmp_path):
    subject = endemia.load(name)
    back = endemia.load(saved(tmp_path, to_sbml(subject)))
    assert endemia.r0(back).value == pytest.approx(endemia.r0(subject).value, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "words"), [("sirs-delay", "fixed stay"), ("tb-usa", "series"), ("two-patch-discrete", "discrete")]
)
def test_what_sbml_cannot_hold_is_refused_by_name(name, words, command, tmp_path):
    done = command("convert", name, "out.xml")
    assert (done.status, "E323" in done.err, words in done.err, list(tmp_path.iterdir())) == (2, True, True, [])


def test_a_delay_with_the_usual_history_is_refused():
    with pytest.raises(endemia.InputError, match="history of"):
        to_sbml(model(CLOSED_SIR.replace("S * I", "S * delay(I, 1)")))


def test_commands_take_sbml_and_the_infected_states(command):
    other = "; state T = 1, J = 0; T -> J : 0.3 * T * J; J -> : per capita gamma"
    endemia.convert(model(CLOSED_SIR + other), "two.epi")
    assert command("convert", "two.epi", "two.xml").status == 0
    for infected, expected in (("J", 3), ("I,J", 5)):
        assert command("convert", "two.xml", "one.epi", "--infected", infected).status == 0
        assert endemia.r0(endemia.load("one.epi")).value == pytest.approx(expected)
    assert "'Q' is not a state" in command("analyse", "two.xml", "--infected", "Q").err
    assert "replace an input" in command("convert", "two.xml", "two.xml").err


def test_continuous_age_is_refused():
    with pytest.raises(endemia.InputError, match="SBML cannot hold continuous age"):
        to_sbml(model("age 0 to 50; state S = 1, I = 0.1; S -> I : per capita 0.01 * integral(I)"))


def test_a_history_that_fills_the_stages_is_not_exported_as_a_fresh_start():
    text = "state S = 9, E = 5; S -> E : per capita 0.1; E -> : after erlang(3, 2); history S = 9, E = 5"
    with pytest.raises(endemia.InputError, match="part way through the stay in E"):
        to_sbml(model(text))


def test_an_initial_assignment_holds_before_the_start(tmp_path):
    subject, times = endemia.load(FAULTS / "delay-history.xml"), np.linspace(0, 5, 11)
    endemia.convert(subject, tmp_path / "again.xml")
    for version in (subject, endemia.parse(endemia.to_text(subject)), endemia.load(tmp_path / "again.xml")):
        np.testing.assert_allclose(endemia.simulate(version, times)["earlier"], np.exp(times - 2), rtol=1e-8)


def test_a_history_follows_rules_and_other_initial_assignments(tmp_path):
    parts = [parameter(name, 0) for name in ("p", "q", "y")] + [rule("p", "k * time"), initial("q", "2 * p")]
    parts += [initial("A", "5 + q"), initial("B", "A + 1"), rule("y", "delay(A + B, 3)"), DECAY]
    run = endemia.simulate(endemia.load(saved(tmp_path, sbml(*parts, size=4))), [0, 1, 2, 4])
    np.testing.assert_allclose(run["y"], [11 + 1.2 * (t - 3) for t in (0, 1, 2)] + [11])


def test_nothing_was_changing_before_the_start(tmp_path):
    parts = [parameter("y", 0), parameter("z", 0), rule("z", "rateOf(A)"), rule("y", "delay(z, 2)"), DECAY]
    run = endemia.simulate(endemia.load(saved(tmp_path, sbml(*parts))), [0, 1.9, 2.5, 5])
    np.testing.assert_allclose(run["y"], [0, 0, *-1.5 * np.exp(-0.3 * np.array([0.5, 3]))], rtol=1e-8)
    np.testing.assert_allclose(run["z"], -0.3 * run["A"])


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ([initial("k", "1 + time"), rule("y", "delay(k * A, 1)")], "a delay of 'k'"),
        ([initial("A", "1 + time"), initial("y", "delay(A, 1)")], "the initial assignment to 'y'"),
    ],
)
def test_a_past_that_cannot_be_written_is_refused_by_name(parts, words, tmp_path):
    with pytest.raises(endemia.InputError, match=f"E321 .*{words}"):
        endemia.load(saved(tmp_path, sbml(parameter("y", 0), *parts, DECAY)))


def test_layout_markup_is_passed_over():
    expected = 1000 / (1 + np.exp(5) / 99)
    assert endemia.simulate(endemia.load(FAULTS / "layout.xml"), [10])["S"] == pytest.approx([expected])


def with_package(name, required, inside="", attribute=""):
    space = f'xmlns:p="http://www.sbml.org/sbml/level3/version1/{name}/version1" p:required="{required}"'
    text = sbml(DECAY, inside=f"<notes><p xmlns='http://www.w3.org/1999/xhtml'>R &amp; β &lt; 1</p></notes>\n{inside}")
    return text.replace("<sbml ", f"<sbml {space} ").replace('<species id="A"', f'<species {attribute} id="A"')


@pytest.mark.parametrize(
    "text",
    [
        with_package("layout", "false", '<p:listOfLayouts><p:layout p:nonsense="1"/></p:listOfLayouts>'),
        with_package("fbc", "false", attribute='p:charge="2"'),
        with_package("distrib", "true", "<p:listOfUncertainties><p:uncertainty/></p:listOfUncertainties>"),
        with_package("comp", "true"),
        with_package("novel", "false", "<p:anything><species/></p:anything>"),
    ],
    ids=["layout", "fbc", "distrib", "unused", "unknown"],
)
def test_a_package_that_leaves_the_mathematics_alone_is_passed_over(text, tmp_path):
    subject = endemia.load(saved(tmp_path, text))
    assert subject.description == "R & β < 1"
    assert subject == endemia.load(saved(tmp_path, sbml(DECAY)))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (with_package("novel", "true", "<p:anything/>"), "<anything>, of the SBML package 'novel'"),
        (with_package("spatial", "false", attribute='p:isSpatial="true"'), "isSpatial, of the SBML package 'spatial'"),
        (with_package("layout", "false", "<p:a>\n\n</p:a>", 'nonsense="1"'), "at line 4"),
    ],
    ids=["required", "attribute", "line"],
)
def test_any_other_package_is_refused_by_name(text, words, tmp_path):
    with pytest.raises(endemia.InputError, match=words):
        endemia.load(saved(tmp_path, text))


def test_roles_survive_a_round_trip(tmp_path):
    text = (
        "state S = 99, E = 0, I = 1, M = 500, V = 0; S -> E : S * V / 900 as bites; E -> I : after erlang(2, 3);"
        "I -> S : per capita 0.1; M -> V : M * I / 400; V -> M : per capita 0.1; vectors M; cases bites; hosts "
    )
    for host, expected in (("S", "S"), ("E", "E_1")):
        endemia.convert(model(text + host), tmp_path / "m.xml")
        found = endemia.load(tmp_path / "m.xml")
        assert (found.hosts, found.vectors, found.cases) == ((expected,), ("M",), ("bites",))


def test_what_an_export_loses_has_codes(tmp_path):
    found = endemia.convert(model(CLOSED_SIR + '; start 1950; data "cases.csv"'), tmp_path / "m.xml")
    assert [warning.code for warning in found] == ["W650", "W651"]


def test_a_parameter_with_a_rate_rule_has_no_floor(tmp_path):
    subject, times = endemia.load(FAULTS / "signed-parameter.xml"), np.array([2.0, 10])
    growth = 0.3 - 0.1 * times
    expected = 10 * np.exp(10 * (np.exp(0.3) - np.exp(growth)) - times)
    endemia.convert(subject, tmp_path / "again.xml")
    for version in (subject, endemia.parse(endemia.to_text(subject)), endemia.load(tmp_path / "again.xml")):
        run = endemia.simulate(version, times)
        np.testing.assert_allclose([run["growth"], run["I"]], [growth, expected], rtol=1e-8)
    swept = endemia.sweep(subject, {"I": [10, 20]}, times=times, outputs=["growth"])
    np.testing.assert_allclose(swept["growth"], [growth, growth])
    with pytest.raises(endemia.InputError, match=r"E230 .*the signed state growth"):
        endemia.ensemble(subject, times)
    with pytest.raises(endemia.ComputationError, match="E401"):
        endemia.simulate(endemia.load(saved(tmp_path, sbml(rule("A", "-1", "rate")))), times)


def test_how_to_read_a_table_survives_but_not_its_file(tmp_path):
    text = '; data "a.csv" where "x=1", labels start; observe y ~ poisson(cases), zero "nil (none)"'
    endemia.convert(subject := model(CLOSED_SIR + text), tmp_path / "m.xml")
    found = endemia.load(tmp_path / "m.xml")
    assert (found.data, found.reading, found.observations) == (None, subject.reading, subject.observations)


def test_concentrations_and_reactions_can_be_rescaled_to_proportions():
    scaled = endemia.proportions(endemia.load(FAULTS / "volume.xml"))
    runs = endemia.ensemble(scaled, [1], 2, seed=1)
    assert runs.start.tolist() == [990, 10, 0]
    text = "state S = 90, I = 10, C = 0; -> S : 0.1 * (S + I); S -> I + C : S * I / (S + I); I -> : 0.2 * I"
    scaled = endemia.proportions(model(text))
    assert_same_course(scaled, endemia.parse(endemia.to_text(scaled)), TIMES)
