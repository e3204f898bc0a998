import io
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import sampled

import endemia
from endemia.io.model_files import built_in_names


@pytest.mark.parametrize("name", sampled(built_in_names()))
def test_every_built_in_model_gives_strict_json_with_the_promised_keys(command, name):
    found = command("analyse", name, "--json").json
    assert found.keys() >= {"r0", "equilibria", "outbreak", "fit", "warnings"}
    assert (found["r0"]["value"] is not None) == (found["r0"]["status"] == "finite")
    for point in found["equilibria"]:
        assert point.keys() >= {"kind", "state", "stable", "eigenvalues", "period"}
    if found["r0"]["formula"]:
        text = f"{command('models', name).out}\nparam by_formula = {found['r0']['formula']}"
        values = {key: found["model"]["values"][key] for key in endemia.load(name).parameter_names}
        assert endemia.parse(text).with_values(**values).values["by_formula"] == pytest.approx(found["r0"]["value"])


def test_the_summary_leads_with_the_fit_and_r0(command):
    shown = command("analyze", "boarding-school").out
    assert all(part in shown for part in ("1.6683 ± 0.0294", "0.4417 ± 0.0177", "R0 = beta / gamma = 3.777"))


def test_set_takes_formulas_with_units(command):
    found = command("analyse", "sir", "--set", "gamma=1/(1 week)", "--set", "beta = 3 * gamma", "--json").json
    assert (found["r0"]["value"], found["r0"]["growth_rate"]) == pytest.approx((3, 2 / 7))


def test_simulate_writes_every_output_at_full_precision(command):
    table = pd.read_csv(
        io.StringIO(command("simulate", "measles", "--until", "1.05", "--step", "0.1").out),
        converters={"t": float, "I": float},
    )
    assert list(table) == ["t", "S", "E", "I", "R", "N", "cases"]
    assert table["t"].tolist() == [*(np.arange(11) / 10), 1.05]
    assert table["I"].tolist() == endemia.simulate(endemia.load("measles"), table["t"])["I"].tolist()


def test_simulate_to_files(command):
    outcome = command("simulate", "sir", "--until", "10 weeks", "--step", "1", "--out", "a.csv", "--plot", "a.png")
    assert (outcome.status, outcome.out, len(pd.read_csv("a.csv"))) == (0, "", 71)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(path.name for path in Path().iterdir()) == ["a.csv", "a.png"]


def test_fit_from_flags_alone(command):
    data = pd.read_csv(endemia.load("boarding-school").folder / "boarding_school.csv")
    data.rename(columns={"cases": "in bed"})[["in bed", "day"]].to_csv("a.csv", index=False)
    flags = ["--observe", "in bed=I", "--time", "day", "--estimate", "beta,gamma", "--start", "1", "--json"]
    found = command("fit", "boarding-school", "a.csv", *flags).json
    assert found["parameters"]["beta"].keys() >= {
        "estimate",
        "standard_error",
        "interval",
        "identifiable",
        "interval_method",
    }
    assert (found["parameters"]["beta"]["estimate"], found["r0"]["value"]) == pytest.approx((1.967693, 4.187686))
    bounded = command("fit", "boarding-school", "a.csv", *flags, "--bounds", "beta=0:1.5")
    assert bounded.json["parameters"]["beta"]["estimate"] == 1.5
    assert "on its bound" in bounded.err


def test_a_data_line_is_relative_to_the_model_file(command):
    Path("work").mkdir()
    Path("work/mine.epi").write_text(command("models", "boarding-school").out, "utf-8")
    Path("work/boarding_school.csv").write_bytes((endemia.load("sir").folder / "boarding_school.csv").read_bytes())
    assert command("fit", "work/mine.epi", "--json").json["r0"]["value"] == pytest.approx(3.7772068)


@pytest.mark.parametrize(
    ("args", "status", "words"),
    [
        ("analyse measels", 2, "Did you mean 'measles'?"),
        ("analyse sir --set bet=1", 2, "Did you mean 'beta'?"),
        ("analyse sir --set beta", 2, "NAME=EXPR"),
        ("analyse sir --set beta=1/0 --json", 2, "not a finite number"),
        ("analyse sir --report missing/a.html", 2, "cannot write"),
        ("analyse sir --data missing.csv", 2, "nothing says"),
        ("simulate sir --until -1", 2, "not after"),
        ("simulate sir --until 1e9 --step 1e-9", 2, "at most"),
        ("simulate sir --until 5 --plot a.doc", 2, ".png"),
        ("simulate demography --until 1e6", 1, "grows without limit"),
        ("fit boarding-school missing.csv", 2, "cannot read"),
        ("fit boarding-school --bounds beta=1", 2, "two numbers"),
    ],
)
def test_bad_input_gets_a_message_and_a_status(command, args, status, words):
    outcome = command(*args.split())
    assert (outcome.status, outcome.out) == (status, "")
    assert words in outcome.err


def test_an_output_never_replaces_the_model(command):
    Path("a.epi").write_text(text := command("models", "sir").out)
    assert command("simulate", "a.epi", "--until", "5", "--out", "a.epi").status == 2
    assert Path("a.epi").read_text() == text


def test_help_imports_nothing_heavy(python):
    imported = python("-X", "importtime", "-m", "endemia", "--help")
    assert "simulate" in imported.out
    assert not any(name in imported.err for name in ("numpy", "sympy", "llvmlite", "rich.console"))


def test_no_command_lists_the_commands(command):
    shown = command().out
    assert shown == command("--help").out
    assert "simulate" in shown and "analyze" not in shown


@pytest.mark.slow
def test_a_console_without_utf8(python):
    outcome = python("-m", "endemia", "fit", "boarding-school", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (outcome.status, "1.6683" in outcome.out) == (0, True)
