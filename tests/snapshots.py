"""What every command says about every built-in model, so that a restructuring can be held to it.

python tests/snapshots.py record FOLDER [PATTERN...]    with the old code on PYTHONPATH
python tests/snapshots.py check FOLDER [PATTERN...]     with the new

A pattern is a regular expression for command lines, such as '^threshold' or 'measles'.
"""

import contextlib
import difflib
import gzip
import html
import io
import json
import math
import multiprocessing
import os
import re
import shlex
import sys
import tempfile
import time
from pathlib import Path

import endemia
from endemia import progress
from endemia.cli import main as run_command

STORED = Path(__file__).parent / "released" / "models"
LIBRARY = Path(endemia.__file__).parent / "library"
RTOL, ATOL = 1e-7, 1e-10
# A word that starts with @ is a file among the stored models.
FITS = [
    "fit @outbreak.epi --hold-out 2 --forecast 16 --versus @boarding-school.epi",
    "fit @outbreak.epi --intervals profile",
    "fit @outbreak.epi --intervals bootstrap --draws 40",
    "fit @outbreak.epi --bayes --draws 400 --seed 1",
    "fit boarding-school --intervals profile",
    "fit leishmaniasis-1 --estimate beta,I0,p --starts 1",
    "analyse @outbreak.epi",
    "analyse boarding-school --stochastic --runs 5 --seed 1",
    "analyse sir-demography --proportions",
]
OTHERS = [
    "bifurcate siqr --vary xi=0.05:0.2",
    "bifurcate macroparasite --vary R=0:5 --vary k=0.1:2",
    "threshold backward-bifurcation --vary phi=0:1",
    "threshold measles --vary p --vary beta=100:600",
    "threshold pulse-vaccination --vary p",
    "threshold rubella-age-shift --vary p",
    "policy rubella-age-shift --vary p --outcome cases --points 5",
    "sensitivity sir --vary beta=0.3:1 --vary gamma=0.1:0.2 --samples 16 --method prcc",
    "demography @life.csv",
    "contacts @mixing.csv",
    "serology @survey.csv",
    "serology @survey.csv --life-table @life.csv --contacts @mixing.csv --report page.html",
    "models",
]


def lines_for(name, model):
    positive = [key for key, value in model.values.items() if value > 0]
    first, second = positive[0], positive[:2][-1]
    a, b = model.values[first], model.values[second]
    ranged, state = shlex.quote(f"{first}={a / 4:g}:{a * 1.2:g}"), shlex.quote(model.state_names[-1])
    start = model.start.value if hasattr(model.start, "value") else 0
    changed = shlex.quote(f"less: {first}={a * 0.8:g}")
    listed = shlex.quote(f"{first}={a * 0.5:g},{a * 0.9:g}")
    both = f"--vary {shlex.quote(f'{first}={a * 0.8:g}:{a:g}')} --vary {shlex.quote(f'{second}={b * 0.8:g}:{b:g}')}"
    return [
        f"analyse {name} --report page.html",
        f"simulate {name} --until {start + 3:g} --step 1",
        f"simulate {name} --until {start + 1:g} --step 1 --stochastic --runs 2 --seed 1 --workers 1",
        f"fit {name}",
        f"bifurcate {name} --vary {ranged}",
        f"threshold {name} --vary {ranged}",
        f"compare {name} --scenario {changed} --until {start + 3:g}",
        f"policy {name} --vary {ranged} --outcome {state} --points 3",
        f"profile {name}",
        f"sweep {name} --vary {listed}",
        f"sweep {name} --vary {listed} --until {start + 2:g} --step 1",
        f"sensitivity {name} {both} --samples 8 --output r0",
        f"convert {name} model.xml",
        f"latex {name}",
    ]


def groups():
    """Lines that share a process, and so their compiled kernels."""
    found = {"fits": FITS, "others": OTHERS}
    for file in sorted(LIBRARY.glob("*.epi")):
        found[file.stem] = lines_for(file.stem, endemia.load(file.stem))
    for name in ("campaigns", "childhood", "delayed", "foxes", "generations", "school", "shedding"):
        found[name] = lines_for(f"@{name}.epi", endemia.load(STORED / f"{name}.epi"))
    if data := os.environ.get("ENDEMIA_DATA"):
        problems = sorted(Path(data).glob("sbml/petab/*/*.yaml"))
        found["petab"] = [f"fit {file} --starts 1" for file in problems if re.search("Bertozzi|Rahman|Zhao", str(file))]
    return found


def _run(words):
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8") for _ in range(2))
    sys.argv, status = ["endemia", *words], 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            run_command()
        except SystemExit as stop:
            status = stop.code or 0
        except Exception as error:
            status = f"{type(error).__name__}: {error}"
    texts = [stream.flush() or stream.buffer.getvalue().decode().replace(str(STORED), "@") for stream in (out, err)]
    return status, *texts


def _page_text(page):
    page = re.sub(r"(?s)<(style|script|metadata)\b.*?</\1>", "", page)
    page = re.sub(r"(?s)<svg\b.*?</svg>|<img\b[^>]*>", "[figure]", page)
    lines = html.unescape(re.sub(r"<[^>]+>", " ", page)).splitlines()
    return "\n".join(" ".join(line.split()) for line in lines if line.strip())


def snapshot(line):
    words = [str(STORED / word[1:]) if word[0] == "@" else word for word in shlex.split(line)]
    began, has_page = time.process_time(), "--report" in words
    status, out, err = _run([*(words[:-2] if has_page else words), "--json"])
    found = {"status": status, "json": json.loads(out) if status == 0 else err}
    if status == 0:
        found["text"] = "".join(_run(words)[1:])
        if has_page:
            found["page"] = _page_text(Path("page.html").read_text("utf-8")) if Path("page.html").exists() else None
    return found, time.process_time() - began


def _rounded(text):
    text = re.sub(r"-?\d[.\d]*e-(1[1-9]|[2-9]\d|\d{3})\b", "0", text)
    return re.sub(r"\d+\.\d{9,}", lambda number: f"{float(number[0]):.6g}", text)


def differences(old, new, path=""):
    """Where `new` departs from `old`. It may have further keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            yield from differences(old[key], new[key], f"{path}.{key}") if key in new else [f"{path}.{key} is gone"]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for at, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{path}[{at}]")
    elif all(isinstance(x, int | float) and not isinstance(x, bool) for x in (old, new)):
        if not math.isclose(old, new, rel_tol=RTOL, abs_tol=ATOL):
            yield f"{path}: {old!r} -> {new!r}"
    elif isinstance(old, str) and isinstance(new, str):
        before, after = (_rounded(text).splitlines() for text in (old, new))
        changed = [row for row in difflib.unified_diff(before, after, n=0, lineterm="") if row[:2] not in "@@--++"]
        yield from (f"{path}: {row[:300]}" for row in changed)
    elif old != new:
        yield f"{path}: {str(old)[:150]} -> {str(new)[:150]}"


def _work(task):
    mode, file, lines = task
    kept = json.loads(gzip.decompress(file.read_bytes())) if file.exists() else {}
    report, failed, progress._PATIENCE = [], 0, math.inf  # whether progress is shown depends on the clock
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for line in lines:
            found, seconds = snapshot(line)
            if mode == "record":
                kept[line] = found
                report.append(f"{seconds:6.1f} s  {found['status']}  {line}")
            elif changes := list(differences(kept[line], found)):
                failed += 1
                report += [f"{line}: {len(changes)} differences", *(f"    {change}" for change in changes[:12])]
    if mode == "record":
        file.write_bytes(gzip.compress(json.dumps(kept).encode()))
    return report, len(lines), failed


def main(mode, folder, *patterns):
    Path(folder).mkdir(parents=True, exist_ok=True)
    tasks = [
        (mode, Path(folder).resolve() / f"{name}.json.gz", chosen)
        for name, lines in groups().items()
        if (chosen := [line for line in lines if not patterns or any(re.search(one, line) for one in patterns)])
    ]
    total = differing = 0
    # A process for each model, so that no answer depends on what ran before.
    with multiprocessing.Pool(int(os.environ.get("ENDEMIA_PROCESSES", 1)), maxtasksperchild=1) as pool:
        for report, count, failed in pool.imap_unordered(_work, tasks):
            total, differing = total + count, differing + failed
            print(*report, sep="\n", end="\n" * bool(report), flush=True)
    print(f"{total} commands, of which {differing} differ")
    sys.exit(bool(differing))


if __name__ == "__main__":
    main(*sys.argv[1:])
