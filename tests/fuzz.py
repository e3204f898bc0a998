"""Feeds the readers damaged files, guided by coverage: python tests/fuzz.py models|tables SECONDS

Nothing but an EndemiaError may come out. Each input that breaks this in a new place is kept in fuzz-findings/.
"""

import contextlib
import random
import re
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["endemia"]):
    import endemia
    from endemia.inference.serology.survey import read_survey
    from endemia.io.contact_matrices import contacts
    from endemia.io.life_tables import life_table
    from endemia.io.model_files import load
    from endemia.io.tables.reading import read_table
    from endemia.io.tables.timeline import timeline

ROOT = Path(__file__).parent.parent
LIBRARY = ROOT / "src/endemia/library"
FINDINGS = Path("fuzz-findings")
MORE_TABLES = [
    "Cases\n\ndate;region;cases\n03.04.2020;N;1.234,5\n13.04.2020;N;NA\nTotal;;9\n",
    "year\tweek\tcases\n2020\t52\t4\n2020\t53\t-99\n2021\t1\t1,200\n",
    "week,cases\n2020-W05,1\n2020-W06,2\n",
    "date,cases\n4 March 2020,1\n2020-03-05T10:00,2\n",
    "age,qx,lx,ex\n0,0.01,100000,70\n1-4,0.002,99000,69.7\n5-64,0.2,98802,66\n65+,1,79042,12\n",
]
ODD_WORDS = ["0", "-1", "1e308", "1e-320", "inf", "nan", "9^9^9", "²", "٣", "−", "''", '""', "9999-12-31", "0001-01-01"]
seen = set()


def examples(kind):
    pages = "".join(page.read_text("utf-8") for page in sorted((ROOT / "docs").glob("*.md")))
    files = [*LIBRARY.glob(f"*.{kind}"), *(ROOT / "tests/models").glob(f"*.{kind}")]
    texts = [file.read_text("utf-8") for file in files] + re.findall(f"```{kind}\n(.*?)```", pages, re.S)
    return [re.sub(r"\s*#.*", "", text).strip() for text in texts]


def read_model(path):
    subject = load(path)
    assert endemia.parse(endemia.to_text(subject, Path.cwd())).state_names == subject.state_names


def read_every_way(path):
    def series():
        table, columns = read_table(path, ["cases"], where={"region": "N"} if b"region" in path.read_bytes() else None)
        timeline(table, columns)
        table.numbers(len(table.header) - 1)

    for read in (series, lambda: life_table(path), lambda: contacts(path), lambda: read_survey(path)):
        with contextlib.suppress(endemia.EndemiaError):
            read()


def mutator(texts):
    """Mostly by words and lines, since few inputs that are changed by bytes get past the grammar."""
    split = re.compile(r"[\w.]+|->|\W").findall
    words, lines = sorted({*split("".join(texts))}), "\n".join(texts).split("\n")

    def mutate(data, most, seed):
        chance = random.Random(seed)
        if (way := chance.random()) < 0.2:
            return atheris.Mutate(data, most)
        text = data.decode(errors="replace")
        parts, others = (text.splitlines(True), [f"{line}\n" for line in lines]) if way < 0.5 else (split(text), words)
        at = chance.randrange(len(parts) + 1)
        new = chance.choice([parts or others, others, ODD_WORDS if way >= 0.5 else others])
        parts[at : at + chance.choice([0, 1, 1, 1, 3])] = chance.choices(new, k=chance.choice([0, 1, 1, 1, 2]))
        return "".join(parts).encode()[:most]

    return mutate


def main(target, seconds):
    kind, read = {"models": ("epi", read_model), "tables": ("csv", read_every_way)}[target]
    texts, folder = examples(kind) + MORE_TABLES * (kind == "csv"), Path(tempfile.mkdtemp())
    (corpus := folder / "corpus").mkdir()
    for at, text in enumerate(texts):
        (corpus / str(at)).write_text(text + "\n", "utf-8")
    warnings.simplefilter("error", RuntimeWarning)

    def attempt(data):
        (path := folder / f"input.{kind}").write_bytes(data)
        try:
            read(path)
        except endemia.EndemiaError as error:
            str(error)
        except Exception as error:
            place = [
                frame for frame in traceback.extract_tb(error.__traceback__) if str(ROOT / "src") in frame.filename
            ]
            name = f"{type(error).__name__}-{Path(place[-1].filename).stem}-{place[-1].lineno}" if place else "assert"
            if name not in seen:
                seen.add(name)
                FINDINGS.mkdir(exist_ok=True)
                (FINDINGS / f"{name}.{kind}").write_bytes(data)
                print(f"FINDING {name}: {error}", file=sys.stderr)

    flags = [f"-max_total_time={seconds}", "-max_len=2500", "-timeout=20", "-print_final_stats=1", "-verbosity=0"]
    atheris.Setup([sys.argv[0], *flags, str(corpus)], attempt, custom_mutator=mutator(texts))
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
