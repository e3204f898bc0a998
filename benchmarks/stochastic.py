"""A closed epidemic in 100,000 people, simulated exactly to its end."""

import numpy as np
import rebop
from timing import Entry, best, once, print_table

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
    peer = rebop.Gillespie()
    peer.add_reaction(2 / 100_000, ["S", "I"], ["I", "I"])
    peer.add_reaction(1, ["I"], ["R"])

    def ours() -> np.ndarray:
        return endemia.ensemble(model, [0, END], RUNS, seed=1, method="exact", workers=1)["R"][:, -1]

    def theirs() -> np.ndarray:
        runs = [peer.run({"S": 99_900, "I": 100}, tmax=END, nb_steps=1, rng=seed) for seed in range(RUNS)]
        return np.array([run["R"].values[-1] for run in runs])

    setup = once(ours)
    entries = [Entry("Endemia", best(ours) / RUNS, setup=setup), Entry("rebop", best(theirs) / RUNS)]
    print_table("One exact stochastic run", entries)
    for entry, sizes in zip(entries, (ours(), theirs()), strict=True):
        events = 2 * sizes.mean() - 100
        print(
            f"{entry.name}: mean final size {sizes.mean():.0f}, {events / entry.seconds / 1e6:.0f} million events "
            "a second"
        )
