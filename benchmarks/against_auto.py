"""Bifurcation diagrams beside AUTO-07p's. AUTO is given a starting point on each branch; Endemia finds its own."""

import shutil
import subprocess
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import sympy
from timing import best, once

import endemia
from endemia.ir.computer_algebra import to_sympy
from endemia.model.system import system_of
from endemia.structure.conservation import conservation_laws

LIBRARY = Path("/usr/lib/auto-07p/lib")
STAGES = ["E1", "E2", "E3", "I1", "I2", "I3", "R1", "R2", "R3", "S"]
TEN_STATES = "\n".join(
    [
        "param beta = 3\nstate S = 0.99, I1 = 0.01",
        *(f"state {name} = 0" for name in STAGES if name not in ("S", "I1")),
        "S -> E1 : beta * S * (I1 + I2 + I3)",
        *(f"{a} -> {b} : per capita {0.05 if a[0] == 'R' else 3}" for a, b in pairwise(STAGES)),
    ]
)
CASES = [
    ("backward-bifurcation", "beta", 2, 6),
    ("sirs-vaccination", "beta", 1, 5),
    ("macroparasite", "R", 1, 5),
    ("siqr", "xi", 0.0002, 0.2),
    ("ross-macdonald", "m", 0.05, 10),
    ("treatment", "f", 0.05, 0.95),
    ("ten states", "beta", 0.5, 20),
]
KINDS = {1: "transcritical", 2: "fold", 3: "hopf"}
PROGRAM = """
subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
integer ndim, icp(*), ijac
double precision u(ndim), par(*), f(ndim), dfdu(ndim, ndim), dfdp(ndim, *)
{equations}
end
subroutine stpnt(ndim, u, par, t)
integer ndim
double precision u(ndim), par(*), t
open(33, file='start')
read(33, *) par(1), u
close(33)
end
""" + "".join(f"subroutine {name}\nend\n" for name in ("bcnd", "icnd", "fopt", "pvls"))


def fortran(model: endemia.Model, name: str) -> tuple[str, list[str]]:
    """Without one state for each conserved total, which AUTO cannot have."""
    system, kept = system_of(model), conservation_laws(system_of(model))
    names, symbols = np.array(model.state_names), np.array([*map(sympy.Symbol, model.state_names)])
    rest = {
        symbols[at]: row @ system.start_state - row @ symbols + symbols[at]
        for row, at in zip(kept.totals, kept.pivots, strict=True)
    }
    known = {sympy.Symbol(key): sympy.Float(model.values[key], 17) for key in model.parameter_names} | {
        sympy.Symbol(name): sympy.Symbol("par(1)")
    }
    known |= {symbol: sympy.Symbol(f"u({at})") for at, symbol in enumerate(symbols[kept.independent], 1)}
    changes = np.array(to_sympy(system.derivatives))[kept.independent]
    lines = [
        f"f({at}) = " + sympy.fcode(change.xreplace(rest).xreplace(known), source_format="free", standard=95)
        for at, change in enumerate(changes, 1)
    ]
    return PROGRAM.format(equations="\n".join(lines)), names[kept.independent].tolist()


def by_auto(
    model: endemia.Model, name: str, low: float, high: float, folder: Path
) -> tuple[list[tuple[str, float]], float, float]:
    """Its points, the time to compile, and the time to run."""
    source, states = fortran(model, name)
    (folder / "model.f90").write_text(source)
    command = ["gfortran", "-O2", "-fopenmp", "model.f90", *map(str, LIBRARY.glob("*.[oa]")), "-o", "model"]
    compiling = once(lambda: subprocess.run(command, cwd=folder, check=True))
    found, seconds = [], 0.0
    for end, way in ((low, 1), (high, -1)):
        value = end + way * 1e-6 * (high - low)
        points = endemia.equilibria(model.with_values(**{name: value}))
        for point in points.endemic or points:
            step = (high - low) / 50
            (folder / "start").write_text(" ".join(map(repr, [value, *(point.state[state] for state in states)])))
            (folder / "fort.2").write_text(
                f"NDIM={len(states)}, IPS=1, IRS=0, ILP=1, ICP=[1], ISP=2, ISW=1, MXBF=0, NMX=2000, NPR=9999, "
                "JAC=0, IAD=3, "
                f"IID=0, ITMX=30, EPSL=1e-11, EPSU=1e-11, EPSS=1e-10, DS={way * step / 20}, DSMIN={step * 1e-7}, "
                f"DSMAX={step}, IADS=1, RL0={low}, RL1={high}\n"
            )
            seconds += best(lambda: subprocess.run([folder / "model"], cwd=folder, capture_output=True, check=True), 5)
            lines = (folder / "fort.8").read_text().splitlines()
            while lines:
                header = list(map(int, lines[0].split()))
                numbers, lines = (
                    np.array(" ".join(lines[1 : 1 + header[8]]).split(), dtype=float),
                    lines[1 + header[8] :],
                )
                if header[2] in KINDS and numbers[1 : 1 + len(states)].min() > -1e-7:
                    found.append((KINDS[header[2]], numbers[-header[11]]))
    return found, compiling, seconds


def main() -> None:
    if not LIBRARY.exists() or shutil.which("gfortran") is None:
        print("AUTO is left out: it needs Debian's auto-07p and gfortran.")
        return
    print("\nDiagrams of equilibria\n")
    print("| Model | Varies | Points | Largest relative difference | Endemia | AUTO, compiling | AUTO, running |")
    print("| --- " * 7 + "|")
    for title, name, low, high in CASES:
        model = endemia.parse(TEN_STATES) if title == "ten states" else endemia.load(title)

        def ours(model: endemia.Model = model, vary: dict = {name: (low, high)}) -> tuple:  # noqa: B006
            return endemia.bifurcate(model.with_values(), vary, cycles=False).points

        with tempfile.TemporaryDirectory() as folder:
            theirs, compiling, running = by_auto(model, name, low, high, Path(folder))
        points = [(point.kind, point.value) for point in ours()]
        # In both directions, so that a point which only one of the two finds shows as a large difference.
        difference = max(
            min((abs(value / other - 1) for same, other in second if same == kind), default=np.inf)
            for first, second in ((points, theirs), (theirs, points))
            for kind, value in first
        )
        kinds = ", ".join(kind.replace("hopf", "Hopf") for kind, _ in points)
        print(
            f"| {title} | {name} | {kinds} | {difference:.0e} | {best(ours, 3):.2f} s | {compiling:.2f} s | "
            f"{running:.3f} s |"
        )
