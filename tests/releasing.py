"""The public interface as lines of text, and stored models as numbers. Run it to record what is new."""

import dataclasses
import inspect
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import typer

import endemia
from endemia.cli.app import app
from endemia.model.system import system_of

RELEASED = Path(__file__).parent / "released"
MODELS = RELEASED / "models"
# A word that starts with @ is a file among the stored models.
COMMANDS = [
    "analyse @measles.epi",
    "analyse @boarding-school.epi --stochastic --runs 5 --seed 1",
    "analyse @school.epi",
    "analyse @seasonal.epi",
    "analyse @age-sir-type1.epi",
    "analyse @foxes.epi --until 3",
    "simulate @sir.epi --until 2",
    "simulate @boarding-school.epi --until 2 --stochastic --runs 5 --seed 1",
    "fit @outbreak.epi --hold-out 2 --forecast 16 --versus @boarding-school.epi",
    "fit @leishmaniasis-1.epi --estimate beta,I0,p --starts 1",
    "bifurcate @siqr.epi --vary xi=0.05:0.2",
    "bifurcate @macroparasite.epi --vary R=0:5 --vary k=0.1:2",
    "threshold @backward-bifurcation.epi --vary phi=0:1",
    "compare @measles.epi --scenario half:p=0.5 --until 5",
    "policy @measles.epi --vary p --outcome cases --points 3",
    "profile @age-sir-type1.epi",
    "sweep @sir.epi --vary beta=0.3,0.5",
    "sweep @sir.epi --vary beta=0.3,0.5 --out sets.csv",
    "sensitivity @sir.epi --vary beta=0.3:1 --vary gamma=0.1:0.2 --samples 16",
    "sensitivity @sir.epi --vary beta=0.3:1 --vary gamma=0.1:0.2 --samples 16 --method prcc",
    "demography @life.csv",
    "contacts @mixing.csv",
    "serology @survey.csv --life-table @life.csv --contacts @mixing.csv",
    "convert @sir.epi sir.xml",
    "latex @sir.epi",
    "models",
    "models sir",
]


def words_of(line):
    return [str(MODELS / word[1:]) if word[0] == "@" else word for word in [*line.split(), "--json"]]


def keys_in(record, path=""):
    if isinstance(record, list):
        return {key for item in record for key in keys_in(item, f"{path}[]")}
    if isinstance(record, dict) and record:
        return {key for name, item in record.items() for key in {f"{path}.{name}", *keys_in(item, f"{path}.{name}")}}
    return set()


def json_lines(line, record):
    return {f"json {line} | {key}" for key in keys_in(record)}


def flag_lines():
    found = set()
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [part for part in command.params if part.param_type_name == "argument"]
        found |= {f"flag {name} argument {at + 1}" for at in range(len(arguments))}
        found |= {f"flag {name} {flag}" for part in command.params if part not in arguments for flag in part.opts}
        found.add(f"flag {name} requires {sum(part.required for part in command.params)}")
    return found


def _call_lines(name, function):
    parts = [part for part in inspect.signature(function).parameters.values() if part.name != "self"]
    named = [part for part in parts if part.kind not in (part.VAR_POSITIONAL, part.VAR_KEYWORD)]
    places = {part.name: "keyword" if part.kind == part.KEYWORD_ONLY else at + 1 for at, part in enumerate(named)}
    required = sum(part.default is part.empty for part in named)
    return {f"python {name} requires {required}", *(f"python {name}({key}) {at}" for key, at in places.items())}


def _member_lines(name, kind):
    fields = [part.name for part in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return {f"python {name}.{member}" for member in [*dir(kind), *fields] if not member.startswith("_")}


def _results():
    school, measles = endemia.load(MODELS / "boarding-school.epi"), endemia.load(MODELS / "measles.epi")
    fit, points = endemia.fit(school, starts=1), endemia.equilibria(measles)
    return {
        "analyse()": endemia.analyse(measles),
        "r0()": endemia.r0(measles),
        "equilibria()": points,
        "equilibria()[]": points[0],
        "simulate()": endemia.simulate(measles, [1]),
        "ensemble()": endemia.ensemble(school, [1], 2, seed=1),
        "fit()": fit,
        "fit().parameters[]": fit.parameters["beta"],
        "bifurcate()": endemia.bifurcate(measles, {"p": (0, 1)}),
        "threshold()": endemia.threshold(measles, "p"),
        "compare()": endemia.compare(measles, {"half": {"p": 0.5}}, 1),
        "policy()": endemia.policy(measles, "p", "cases", 3),
        "sweep()": endemia.sweep(school, {"beta": [1, 2]}, [1]),
        "life_table()": endemia.life_table(MODELS / "life.csv"),
        "contacts()": endemia.contacts(MODELS / "mixing.csv"),
        "serology()": endemia.serology(MODELS / "survey.csv"),
        "for_scipy()": endemia.for_scipy(measles),
    }


def python_lines():
    found = set()
    for name in endemia.__all__:
        found.add(f"python {name}")
        if inspect.isfunction(value := getattr(endemia, name)):
            found |= _call_lines(name, value)
    for name, method in vars(endemia.Builder).items():
        if inspect.isfunction(method) and (name == "__init__" or not name.startswith("_")):
            found |= _call_lines(f"Builder.{name}", method)
    members = {line for name, result in _results().items() for line in _member_lines(name, type(result))}
    members |= _member_lines("Model", endemia.Model)
    # What the manual does not name is the code's own business.
    manual = "".join(page.read_text("utf-8") for page in (RELEASED.parent.parent / "docs").glob("*.md"))
    return (
        found,
        members,
        {line for line in members if any(f"{mark}{line.rpartition('.')[2]}" in manual for mark in "`.")},
    )


def stored_run(file):
    subject = endemia.load(file)
    start = system_of(subject.at_a_point if subject.continuum else subject).start_time
    run = endemia.simulate(subject, [start + 1], 1e-2 if subject.continuum else 1e-10)
    return {"values": dict(subject.values), "outputs": {name: float(run[name][0]) for name in run.names}}


def stored_files():
    return sorted(file for file in MODELS.iterdir() if file.suffix in (".epi", ".xml"))


def record():
    listing, numbers = RELEASED / "interface.txt", RELEASED / "runs.json"
    names, _, documented = python_lines()
    lines = {*(listing.read_text("utf-8").splitlines() if listing.exists() else ()), *names, *documented, *flag_lines()}
    with tempfile.TemporaryDirectory() as folder:
        for line in COMMANDS:
            command = [sys.executable, "-m", "endemia", *words_of(line)]
            lines |= json_lines(line, json.loads(subprocess.check_output(command, cwd=folder)))
    listing.write_text("".join(f"{line}\n" for line in sorted(lines)), "utf-8")
    runs = json.loads(numbers.read_text("utf-8")) if numbers.exists() else {}
    runs |= {file.name: stored_run(file) for file in stored_files() if file.name not in runs}
    rows = (f"{json.dumps(name)}: {json.dumps(run)}" for name, run in runs.items())
    numbers.write_text("{\n" + ",\n".join(rows) + "\n}\n", "utf-8")


if __name__ == "__main__":
    record()
