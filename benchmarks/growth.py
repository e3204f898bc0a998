"""Time and memory at a usual size and at ten times that, each as a whole command in a new process."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

# The peak is read in the process itself, where the system keeps it.
MEASURED = """
import sys, time, endemia.cli
try:
    endemia.cli.main()
except SystemExit as stop:
    assert not stop.code
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.process_time(), int(peak.split()[1]) / 1024, file=sys.stderr)
"""
SIRS = "state S = 990, I = 10, R = 0\nS -> I : S * I / 2000\nI -> R : per capita 0.1\nR -> S : per capita 0.01\n"


def stages(count: int) -> str:
    lines = [
        f"state I{at} = 1\nI{at} -> {f'I{at + 1}' if at + 1 < count else 'S'} : per capita {count / 5}"
        for at in range(count)
    ]
    return "\n".join(
        ["state S = 1000", *lines, f"S -> I0 : S * ({' + '.join(f'I{at}' for at in range(count))}) / 2000"]
    )


def bands(count: int) -> str:
    text = Path(__file__).with_name("age_groups.epi").read_text("utf-8")
    return text.replace("85 bands", f"{count} bands").replace("0.08 *", "0 *")


def table(count: int) -> dict[str, str]:
    rows = "".join(f"{region},{day},{10 + day % 7}\n" for region in range(count // 100) for day in range(1, 101))
    return {"m.epi": SIRS + "param k = 1\nobserve ill ~ normal(k * I)\nestimate k", "d.csv": "region,t,ill\n" + rows}


JOBS: dict[str, tuple[int, Callable[[int], tuple[dict[str, str], str]]]] = {
    "`analyse`: states": (10, lambda n: ({"m.epi": stages(n)}, "analyse m.epi")),
    "`analyse`: age bands": (9, lambda n: ({"m.epi": bands(n)}, "analyse m.epi")),
    "`simulate`: states": (100, lambda n: ({"m.epi": stages(n)}, "simulate m.epi --until 100 --out o.csv")),
    "`simulate`: rows": (100_000, lambda n: ({"m.epi": SIRS}, f"simulate m.epi --until {n} --step 1 --out o.csv")),
    "`simulate`: events": (
        5_000,
        lambda n: ({"m.epi": SIRS + "every 1: S -> R : 0.001 * S"}, f"simulate m.epi --until {n} --out o.csv"),
    ),
    "`fit`: rows of the table": (100_000, lambda n: (table(n), "fit m.epi d.csv --time t --where region=1")),
}


def measured(files: dict[str, str], words: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            (Path(folder) / name).write_text(text, "utf-8")
        command = [sys.executable, "-c", MEASURED, *words.split()]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    seconds, megabytes = map(float, done.stderr.split()[-2:])
    return f"{seconds:.1f} s, {megabytes:.0f} MB"


def main() -> None:
    if sys.platform != "linux":
        print("Growth with size is left out: it reads the peak memory from Linux.")
        return
    print(
        "\n| What grows | Usual size | Processor time and memory | At ten times the size |\n| --- | --- | --- | --- |"
    )
    for name, (size, job) in JOBS.items():
        print(f"| {name} | {size:,} | {measured(*job(size))} | {measured(*job(10 * size))} |", flush=True)


if __name__ == "__main__":
    main()
