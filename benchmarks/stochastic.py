"""A closed epidemic in 100,000 people, simulated exactly to its end."""

import numpy as np
from timing import Entry, best, once, peer, print_table

import endemia

MODEL = """
param beta = 2, gamma = 1, N = 100000
state S = 99900, I = 100, R = 0
S -> I : beta * S * I / N
I -> R : per capita gamma
"""
RUNS, END = 20, 100


def main() -> None:
    model = endemia.parse(MODEL)
    if not (rebop := peer("rebop")):
        return
    reactions = rebop.Gillespie()
    reactions.add_reaction(2 / 100_000, ["S", "I"], ["I", "I"])
    reactions.add_reaction(1, ["I"], ["R"])

    def ours() -> np.ndarray:
        return endemia.ensemble(model, [0, END], RUNS, seed=1, method="exact", workers=1)["R"][:, -1]

    def theirs() -> np.ndarray:
        runs = [reactions.run({"S": 99_900, "I": 100}, tmax=END, nb_steps=1, rng=seed) for seed in range(RUNS)]
        return np.array([run["R"].values[-1] for run in runs])

    setup = once(ours)
    entries = []
    for name, run in (("Endemia", ours), ("rebop", theirs)):
        seconds, size = best(run, 25) / RUNS, run().mean()
        pace = f"{(2 * size - 100) / seconds / 1e6:.0f} million events a second, mean final size {size:,.0f}"
        entries.append(Entry(f"{name}: {pace}", seconds, setup=setup if run is ours else None))
    print_table(f"E: an exact stochastic run, in an ensemble of {RUNS}", entries)
