"""What the benchmarks share."""

import importlib
import os
import platform
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

# Processor time leaves out other programs' load, but counts every thread, so it suits only a busy machine.
IS_CPU_TIME = os.environ.get("BENCHMARK_CLOCK") == "cpu"
clock = time.process_time if IS_CPU_TIME else time.perf_counter


@dataclass(frozen=True)
class Entry:
    name: str
    seconds: float
    error: float | None = None
    setup: float | None = None


def once(work: Callable[[], object]) -> float:
    began = clock()
    work()
    return clock() - began


def best(work: Callable[[], object], repeats: int = 15) -> float:
    return min(once(work) for _ in range(repeats))


def processor() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    return next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.processor())


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def markdown(title: str, *rows: list[object]) -> None:
    """The first row is the header."""
    print(f"\n### {title}\n")
    for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]):
        print(f"| {' | '.join(map(str, row))} |".replace("|  |", "| |").replace("|  |", "| |"))


def print_table(title: str, entries: list[Entry]) -> None:
    """The first entry is Endemia's."""
    rows = [
        [
            entry.name,
            "" if entry.setup is None else f"{entry.setup:.2f} s",
            duration(entry.seconds),
            "" if entry.error is None else f"{entry.error:.0e}",
            f"{entry.seconds / entries[0].seconds:.3g}",
        ]
        for entry in entries
    ]
    markdown(title, ["", "Set-up", "Time", "Error", "Time over Endemia's"], *rows)


def peer(module: str) -> ModuleType | None:
    try:
        return importlib.import_module(module)
    except ImportError:
        print(f"\n{module} is left out: it is not installed.")
        return None
