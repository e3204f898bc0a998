"""`endemia sweep` as a whole process, writing the summaries of an SIR outbreak on all cores."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from timing import markdown


def measured(count: int, out: Path) -> tuple[float, float]:
    """Seconds, and the most megabytes in memory."""
    varied = ["--vary", "beta=0.1:1:1000", "--vary", f"gamma=0.05:0.5:{count // 1000}"]
    began, most = time.perf_counter(), 0
    command = [sys.executable, "-m", "endemia", "sweep", "sir", *varied, "--out", str(out)]
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            most = max(most, process.memory_info().rss)
            time.sleep(0.02)
    assert process.returncode == 0
    return time.perf_counter() - began, most / 1e6


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for kind, ending in (("CSV", "csv"), ("Parquet", "parquet"), ("NetCDF", "nc")):
            (few, _), (many, memory) = (measured(count, Path(folder) / f"runs.{ending}") for count in (10**5, 10**6))
            rows.append([kind, f"{few:.1f} s", f"{many:.1f} s", f"{many / few:.1f}", f"{memory:.0f} MB"])
    markdown("A million sets", ["File", "100,000 sets", "1,000,000 sets", "Ratio", "Most memory"], *rows)
