"""Groups in the language, against the same models written out and against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, model, needs_data
from scipy.linalg import expm
from scipy.optimize import brentq

import endemia
from endemia.errors import InputError
from endemia.language.writer import to_text
from endemia.structure.cautions import cautions

MIXING = """group g = children, adults; param C[g, g] = {C}; param N[g] = [250, 750], gamma = 0.2, scale = eigenvalue(C)
state S[g] = N - I, I[g] = 1e-9 * N, R[g] = 0
let force[i in g] = 2 * gamma / scale * sum(j in g: C[i, j] * I[j] / N[j])
S -> I : per capita force as cases; I -> R : per capita gamma""".replace("\n", ";")
TWO = model(MIXING.format(C="[[8, 6], [2, 7]]"))


def test_a_reciprocal_matrix_passes_and_its_transpose_is_caught():
    right, wrong = endemia.analyse(TWO), endemia.analyse(model(MIXING.format(C="[[8, 2], [6, 7]]")))
    assert (right.r0.value, wrong.r0.value) == pytest.approx((2, 2))
    assert list(right.outbreak.attack_rates.values()) == pytest.approx([0.8684, 0.7013], abs=5e-5)
    assert list(wrong.outbreak.attack_rates.values()) == pytest.approx([0.7555, 0.8516], abs=5e-5)
    assert not right.warnings
    assert "looks transposed" in wrong.warnings[0]


@pytest.mark.parametrize(
    ("old", "new"), [("C[i, j]", "C[j, i]"), ("C[i, j] * I[j] / N[j])", "C[j, i] * p[j]); let p[g] = I / N")]
)
def test_a_matrix_that_is_used_the_wrong_way_round_is_caught(old, new):
    assert "looks transposed" in endemia.r0(model(MIXING.format(C="[[8, 6], [2, 7]]").replace(old, new))).warnings[0]


def test_each_groups_share_of_r0_is_its_elasticity():
    text = MIXING.format(C="[[8, 6], [2, 7]]").replace("capita force", "capita s * force") + "; param s[g] = 1"
    result = endemia.r0(model(text))
    K = np.array([[8, 6 / 3], [2 * 3, 7]]) * 2 / 11
    parts = result.contributions["g"]
    assert [part.share for part in parts.values()] == pytest.approx([result.elasticities[f"s[{k}]"] for k in parts])
    assert [part.secondary_cases for part in parts.values()] == pytest.approx(K.sum(axis=0))
    assert K @ (cases := [part.cases for part in parts.values()]) == pytest.approx(2 * np.array(cases))


def test_a_definition_without_a_subscript_takes_the_groups_of_its_formula():
    lines = "; let share = I / people, all = sum(people); let people = S + I + R; param half = N / 2"
    subject = model(MIXING.format(C="[[8, 6], [2, 7]]") + lines)
    run = endemia.simulate(subject.with_values(half=1), [50])
    assert [run[name][0] for name in ("people[children]", "people[adults]", "all")] == pytest.approx([250, 750, 1000])
    assert run["share[adults]"] == pytest.approx(run["I[adults]"] / 750)
    assert subject.values["half[adults]"] == 375


def test_no_output_replaces_a_table_that_the_model_reads(command, tmp_path):
    (tmp_path / "sizes.csv").write_text(sizes := "g,size\na,1\nb,2\n")
    (tmp_path / "m.epi").write_text('group g = a, b\nstate X[g] = file("sizes.csv", "size")\nX -> : per capita 1')
    assert "would replace an input" in command("simulate", "m.epi", "--until", 1, "--out", "sizes.csv").err
    assert "E012" in command("simulate", "m.epi", "--until", 1, "--out", "run.xlsx").err
    assert (tmp_path / "sizes.csv").read_text() == sizes


def test_outputs_come_by_element_or_as_arrays():
    run = endemia.simulate(TWO, [0, 50, 100])
    assert run.names[:2] == ("S[children]", "S[adults]")
    np.testing.assert_array_equal(run["cases"], [run["cases[children]"], run["cases[adults]"]])
    assert run.to_xarray()["I"].sel(g="adults").values.tolist() == run["I[adults]"].tolist()


def test_values_are_set_for_one_member_or_for_all():
    assert TWO.with_values(N=[1, 3], **{"N[adults]": 5}).values["S[adults]"] == pytest.approx(5)
    assert TWO.with_values(C=np.eye(2) * 3).values["scale"] == 3
    assert TWO.with_values(**{"C[adults, g]": "[0, 1]", "I": "N / 10"}).values["I[children]"] == 25


@pytest.mark.parametrize("subject", [TWO, TWO.with_values(N=[1, 3]), endemia.proportions(TWO)])
def test_text_and_pickles_give_the_same_model(subject):
    assert endemia.parse(endemia.to_text(subject)) == subject == pickle.loads(pickle.dumps(subject))


def test_the_builder_makes_the_same_model():
    b = endemia.Builder()
    b.group("patch", ["a", "b"])
    X = b.state("X[patch]", [1, 2])
    b.flow(X, None, b.param("mu[patch]", np.array([0.5, 0.25])), per_capita=True)
    b.move("patch", 3)
    text = "group patch = a, b; state X[patch] = [1, 2]; param mu[patch] = [0.5, 0.25]; X -> : per capita mu"
    assert b.build() == model(text + "; move between patch : per capita 3")


def test_ageing_and_movement_act_on_their_own_groups():
    subject = model(
        "time days; group age = 0-4, 5-14, 15+; group patch = 1 to 3; state X[age, patch] = 0, X[first, 1] = 1;"
        "ageing age; move between patch : per capita if(to == from + 1, 0.001, 0)"
    )
    older = expm(2000 / 365.25 * np.array([[-1 / 5, 0, 0], [1 / 5, -1 / 10, 0], [0, 1 / 10, 0]]))[:, 0]
    onward = expm(2 * np.array([[-1, 0, 0], [1, -1, 0], [0, 1, 0]]))[:, 0]
    np.testing.assert_allclose(endemia.simulate(subject, [2000])["X"][..., 0], np.outer(older, onward), rtol=1e-9)


def test_bands_let_some_leave_early_where_real_ages_would_not():
    run = endemia.simulate(model("time years; group age = 0-4, 5-9; state X[age] = [1, 0]; ageing age"), [5])
    assert run["X"][:, 0] == pytest.approx([np.exp(-1), np.exp(-1)])


def test_strains_share_their_susceptibles():
    subject = model(
        "group strain = a, b, c; param beta[strain] = [2, 3, 2.5]; state S = 0.97, I[strain] = 0.01;"
        "S -> I : beta * S * I; I -> S : per capita 1"
    )
    (winner,) = (point for point in endemia.equilibria(subject) if point.stable)
    assert list(winner.state.values()) == pytest.approx([1 / 3, 0, 2 / 3, 0])


def test_equations_and_a_line_for_one_member():
    subject = model(
        "group k = 1 to 3; state X[k] = if(k == 1, 1, 0); X[i in k]' = X[i - 1] - X; X[first]' = -X;"
        "let mean = sum(i in k: i * X)"
    )
    assert endemia.simulate(subject, [1])["X"][:, 0] == pytest.approx(np.exp(-1) * np.array([1, 1, 1 / 2]))
    assert endemia.parse(endemia.to_text(subject)) == subject


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        ("at 1: X[i in k] -> X[i + 1] : X[i]", [0, 1, 5]),
        ("at 1: X -> V : 3 * X / sum(X)", [0.5, 1, 1.5]),
        ("at 1: set X = sum(X) - X", [5, 4, 3]),
        ("when t > k - 0.5: X -> V : X", [0, 0, 3]),
    ],
)
def test_an_event_acts_on_all_members_at_once(event, expected):
    subject = model(f"group k = 1 to 3; state X[k] = k, V = 0; {event}")
    assert endemia.simulate(subject, [2])["X"][:, 0] == pytest.approx(expected)


def test_stochastic_runs_keep_each_group_whole():
    runs = endemia.ensemble(TWO.with_values(I=5), [20], runs=20, seed=1)
    assert (sum(runs[f"{name}[children]"] for name in "SIR") == 250).all()


def test_a_threshold_in_one_element():
    found = endemia.threshold(
        endemia.load("multigroup").with_values(**{"b[rest,rest]": 0.1}), {"b[core, core]": (0, 1)}
    )
    exact = brentq(lambda b: np.linalg.eigvals(np.array([[b, 0.1], [0.05, 0.1]]) / [0.25, 0.2]).real.max() - 1, 0, 1)
    assert found.value == pytest.approx(exact)


def test_tables_are_matched_by_label_and_regrouped(tmp_path):
    files = {
        "mixing.csv": "age,15+,0-4,5-14\n15+,5,0.125,0.5\n0-4,1,3,2\n5-14,2,1,4\n",
        "people.csv": "age,population\n0-4,100\n5-14,200\n15+,800\n",
        "risk.csv": "age,risk\n15+,0.3\n0-14,0.1\n",
        "life.csv": "age,mx\n0-4,0.02\n5-14,0.02\n15-49,0.05\n50+,0.05\n",
        "model.epi": 'time years\ngroup age = 0-14, 15+\nparam C[age, age] = file("mixing.csv", "people.csv")\n'
        'param risk[age] = file("risk.csv"), mu[age] = mortality("life.csv")\nstate N[age] = people("people.csv")\n',
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    values = list(endemia.load(tmp_path / "model.epi").values.values())
    assert values == pytest.approx([5, 5 / 3, 0.625, 5, 0.1, 0.3, 0.02, 0.05, 300, 800])


def test_balancing_makes_a_matrix_reciprocal():
    values = model(MIXING.format(C="balanced([[8, 3], [2, 7]], N)")).values
    assert values["C[children,adults]"] * 250 == pytest.approx(values["C[adults,children]"] * 750) == (750 + 1500) / 2


@needs_data
def test_the_published_polymod_attack_rates():
    file = (SHARED / "contacts" / "polymod_uk_3_groups_scaled.csv").as_posix()
    subject = model(
        f'group age = 0-19, 20-39, 40+; param C[age, age] = file("{file}"), N[age] = people("{file}");'
        "param s[age] = [1, 0.5, 0.5]; state S[age] = N - I, I[age] = 1e-12 * N, R[age] = 0;"
        "S[i in age] -> I : per capita 1.5 * s * sum(j in age: C[i, j] * I[j] / N[j]); I -> R : per capita 1"
    )
    rates = list(endemia.analyse(subject).outbreak.attack_rates.values())
    assert rates == pytest.approx([0.32849966, 0.10532481, 0.06995193], abs=1e-6)


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("state X = 1; X -> : S", "E221", "sum(S)"),
        ("let x = S[child]", "E221", "Did you mean 'children'"),
        ("let x[i in g] = sum(j in g: S)", "E221", "not clear"),
        ("let x = S[children, adults]", "E221", "S[g]"),
        ("let x[i in g] = S[i + 1]", "E221", "does not exist for adults"),
        ("let x[S in g] = 1", "E202", "index"),
        ("param x[g] = [1, 2, 3]", "E222", "3 values"),
        ("param x = [1, 2]", "E222", "no group"),
        ("param x[h] = 1", "E221", "not a group"),
        ("state S[adults] = 1, S[adults] = 2", "E202", "also declared"),
        ("time years; ageing g", "E220", "not age bands"),
        ("group h = a, a", "E220", "twice"),
        ("group h = 1 to 400; param x[h, h] = 1", "E105", "160,000 elements"),
        ("S -> Q : 1", "E201", "'Q' is not a state"),
    ],
)
def test_mistakes_are_named(line, code, words):
    with pytest.raises(InputError) as caught:
        model(f"group g = children, adults; state S[g] = 1; {line}")
    assert (caught.value.code, words in str(caught.value), caught.value.span is not None) == (code, True, True)


def test_labelled_values_from_pandas_go_by_their_labels():
    order = ["adults", "children"]
    people, matrix = pd.Series([750, 250], order), pd.DataFrame([[7, 2], [6, 8]], order, order)
    assert TWO.with_values(N=people, C=matrix).values == TWO.values
    builder = endemia.Builder()
    builder.group("g", order[::-1])
    builder.state("S[g]", people)
    assert builder.build().values == {"S[children]": 250, "S[adults]": 750}


def test_a_new_value_for_the_first_member_can_be_saved():
    changed = model("group g = a, b; state I[g] = 0, I[first] = 1").with_values(I=[4, 5])
    assert endemia.parse(to_text(changed)).values == {"I[a]": 4, "I[b]": 5}


def test_ageing_takes_no_name_from_the_user():
    subject = model("time years; group band = 0-4, 5+; state S[band] = 1; ageing band")
    assert endemia.simulate(endemia.parse(to_text(subject)), [0, 5])["S[0-4]"][-1] == pytest.approx(np.exp(-1))


def test_bands_are_not_silently_taken_for_numbers():
    with pytest.raises(InputError, match="Write a band as 5-14"):
        model("group age = 0 to 4, 5 to 14, 15+; state S[age] = 1")
    bands = "group age = 0-4, 5-64, 65-99; state S[age] = 1; param "
    for line in ("p[age] = if(age >= 65, 1, 0)", "p[a in age] = if(a >= 65, 1, 0)", "p[age] = exp(-age / 20)"):
        assert "not an age in years" in cautions(model(bands + line))[0]
    assert not cautions(model(bands + "p[a in age] = if(a > 1, midpoint(age), 0)"))


def test_a_model_can_settle_what_its_tables_leave_open(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "people.csv").write_text("population;place\n7.000;b\n13.000;a\n")
    with pytest.raises(InputError, match='"decimal=,"'):
        model('group g = a, b; state S[g] = people("people.csv")')
    assert model('group g = a, b; state S[g] = people("people.csv", "decimal=,")').values["S[a]"] == 13000
    (tmp_path / "life.csv").write_text("age,year,deaths\n0-49,1,0.01\n50+,1,0.1\n0-49,2,0.02\n50+,2,0.1\n")
    rates = 'time years; group age = 0-49, 50+; state S = 1; param mu[age] = mortality("life.csv", "measure=mx"{})'
    with pytest.raises(InputError, match='as in: "year=2"'):
        model(rates.format(""))
    with pytest.raises(InputError, match="cannot be used like this"):
        model(rates.format(', "year="'))
    assert model(rates.format(', "year=2"')).values["mu[0-49]"] == pytest.approx(0.02)
