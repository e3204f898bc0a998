"""What the benchmarks share."""

import platform
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Entry:
    name: str
    seconds: float
    error: float | None = None
    setup: float | None = None


def once(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def best(work: Callable[[], object], repeats: int = 15) -> float:
    return min(once(work) for _ in range(repeats))


def processor() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    return next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.processor())


def print_table(title: str, entries: list[Entry]) -> None:
    """The first entry is Endemia's."""
    print(f"\n{title}\n\n| | Set-up | One run | Error | Time over Endemia's |\n| --- | --- | --- | --- | --- |")
    for entry in entries:
        setup = "" if entry.setup is None else f"{entry.setup:.2f} s"
        error = "" if entry.error is None else f"{entry.error:.0e}"
        print(
            f"| {entry.name} | {setup} | {1e3 * entry.seconds:.3g} ms | {error} | "
            f"{entry.seconds / entries[0].seconds:.3g} |"
        )
