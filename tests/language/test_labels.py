"""Members of groups whose labels hold commas, brackets, quotes or #. All the numbers are synthetic."""

import csv
import io
import json

import pytest
from helpers import FAULTS, model

import endemia
from endemia.errors import InputError
from endemia.model.strata import joined_name, split_name

LABELS = ["Bristol, City of", "[0, 5)", 'the 5" ward', "bed #2", "a=b: c -> d", "Côte d’Ivoire", "1 to 5", "x]"]


def built(label):
    builder = endemia.Builder()
    builder.group("area", [label, "Bath"])
    builder.group("sex", ["f", "m, other"])
    beta = builder.param("beta[area]", [0.4, 0.3])
    S, I = builder.state("S[area, sex]", 990), builder.state("I[area, sex]", 10)
    builder.state(joined_name("I", [label, "f"]), 7)
    builder.flow(S, I, beta * S * I / 1000, name="cases")
    builder.stay(I, S, 5, shape=2)
    builder.move("area", 0.1)
    return builder.build()


def test_a_comma_in_quotes_does_not_split_a_member():
    subject = endemia.load(FAULTS / "comma_member.epi")
    assert subject.groups == {"area": ("Bristol, City of", "Bath")}
    assert endemia.simulate(subject, [1])["people"] == pytest.approx([2000])


@pytest.mark.parametrize("label", LABELS)
def test_a_label_survives_text_values_and_outputs(label):
    subject, name = built(label), joined_name("I", [label, "f"])
    assert subject.groups["area"] == (label, "Bath")
    assert split_name(name) == ("I", (label, "f"))
    assert subject.values[name] == 7
    changed = subject.with_values(**{name: 3, joined_name("beta", [label]): 0.5})
    again = endemia.parse(endemia.to_text(changed))
    assert again.groups == subject.groups
    assert again.values == changed.values
    assert again.values[name] == 3
    assert again.formula(f"2 * {name}") == again.formula(f"2 * {name.replace(',f]', ', first]')}")


@pytest.mark.parametrize("label", LABELS[:5])
def test_a_label_can_stand_in_any_statement(label):
    one = joined_name("", [label])
    subject = model(
        f"group g = {one[1:-1]}, other  # a note; state S[g] = 100, I[g] = 0, I{one} = 1  # another;"
        f"S{one} -> I{one} : per capita 0.5 as cases; I -> S : per capita 0.1; at 1: I{one} -> I[other] : 1"
    )
    assert [flow.source for flow in (subject.flows[0], *subject.moves)] == [f"S{one}", f"I{one}"]
    assert subject.flow_names == (f"cases{one}",)


def test_quotes_that_a_shell_took_off_are_not_needed():
    subject = built("Bristol, City of").with_values(**{"S[Bristol, City of,m, other]": 1})
    assert subject.values['S["Bristol, City of","m, other"]'] == 1


@pytest.mark.parametrize(
    "members", ["Korea (Rep., South), Japan", '"Bristol" City, Bath', '"a" "b"', '"open, c', "[0,5), [5,10)"]
)
def test_a_label_that_needs_quotes_is_refused_without_them(members):
    with pytest.raises(InputError, match="in quotes"):
        model(f"group g = {members}; state S[g] = 1")


@pytest.mark.slow
@pytest.mark.parametrize("label", LABELS[:5])
def test_the_command_takes_and_writes_such_labels(label, command, tmp_path):
    (tmp_path / "model.epi").write_text(endemia.to_text(built(label)), "utf-8")
    beta, sick = joined_name("beta", [label]), joined_name("I", [label, "m, other"])
    rows = list(csv.DictReader(io.StringIO(command("simulate", "model.epi", "--until", 1, "--set", f"{sick}=4").out)))
    assert rows[0][sick] == "4"
    swept = command("sweep", "model.epi", "--vary", f"{beta}=0,0.2", "--until", 1, "--output", f"final({sick}),R0").out
    assert [float(row[beta]) for row in csv.DictReader(io.StringIO(swept))] == [0, 0.2]


@pytest.mark.slow
def test_analyses_and_exports_keep_such_labels(command, tmp_path):
    subject = built(label := '[a=b: 5" ward], #2')
    (tmp_path / "model.epi").write_text(endemia.to_text(subject), "utf-8")
    beta, other = joined_name("beta", [label]), "beta[Bath]"
    compared = json.loads(command("compare", "model.epi", "--scenario", f"none: {beta}=0, {other}=0", "--json").out)
    assert [scenario["r0"] for scenario in compared["scenarios"]][1] == 0
    assert command("threshold", "model.epi", "--vary", f"{beta}=0:1").status == 0
    assert list(endemia.r0(subject).contributions["area"]) == [label, "Bath"]
    assert command("analyse", "model.epi", "--report", "report.html").status == 0
    endemia.convert(subject, tmp_path / "model.xml")
    again = endemia.load(tmp_path / "model.xml")
    assert endemia.r0(again).value == pytest.approx(endemia.r0(subject).value)
