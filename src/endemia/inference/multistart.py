"""The search for the best values: from one start, or from many that are chosen by screening."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from endemia.inference.costing import LEAST_PATIENCE
from endemia.inference.space import Space
from endemia.inference.timeseries.likelihood import Objective
from endemia.kernels.descent import Head, Part, Rule, descent
from endemia.kernels.jit import address
from endemia.progress import Progress
from endemia.results import Array, Mask
from endemia.workers import Workers

SAME_COST = 0.01
_RIVAL_COST = 5  # more than any 95% interval allows
_PER_ROUND, _MOST_ROUNDS = 8, 8
_SCREENED = 128  # points for each start; a sixteenth of that if the model is slow to run


@dataclass(frozen=True)
class Ends:
    """Where some searches ended."""

    points: Array
    costs: Array
    is_settled: Mask
    is_fresh: Mask  # False if it set out from another's end, and so is no evidence for that

    @staticmethod
    def joined(parts: Iterable["Ends"]) -> "Ends":
        rows = [(part.points, part.costs, part.is_settled, part.is_fresh) for part in parts]
        return Ends(*map(np.concatenate, zip(*rows, strict=True)))

    @property
    def best(self) -> int:
        """The first of the best, so that on a ridge the estimates stay near the user's own guess."""
        return int(np.argmax(self.costs <= self.costs.min() + 1e-4))

    @property
    def starts(self) -> int:
        return int(self.is_fresh.sum())

    @property
    def agreeing(self) -> int:
        """The starts that reached the best. If only a search from one of their ends did, that one counts."""
        return max(int((self.costs[self.is_fresh] <= self.costs.min() + SAME_COST).sum()), 1)

    def as_followers(self) -> "Ends":
        return replace(self, is_fresh=np.zeros_like(self.is_fresh))

    def record(self) -> dict[str, int | bool]:
        return {"starts": self.starts, "agreeing": self.agreeing, "converged": bool(self.is_settled[self.best])}


@dataclass(frozen=True)
class Descent:
    """Local searches. It can be sent to another machine."""

    objective: Objective
    space: Space
    patience: int | None
    tolerance: float = 1e-10
    most_steps: int = 400

    def __call__(self, starts: Array, pinned: Mask | None = None, measured: Array | None = None) -> Ends:
        """From each row of points. What is `pinned` stays as it starts, and `measured` gives each its own data."""
        space, (count, size) = self.space, starts.shape
        records = np.zeros((count, len(Head) + size * (len(Part) + size)))
        records[:, Head.COST] = records[:, Head.LANDMARK] = np.inf
        records[:, Head.RADIUS] = 1
        parts = records[:, len(Head) :].reshape(count, -1, size)
        parts[:, Part.POINT] = parts[:, Part.TRIAL] = starts
        for part, ends in ((Part.LOW, space.low), (Part.HIGH, space.high)):
            parts[:, part] = ends if pinned is None else np.where(pinned, starts, ends)
        rules = np.concatenate([(count, self.tolerance, self.most_steps), space.scale, np.zeros(size * (size + 2))])
        scores = self.objective.scores(count, True)
        scores.which[:], scores.prediction.values[:] = range(count), space.scale * np.sinh(starts)
        arrays = [*map(address, (records, scores.which, scores.table, scores.prediction.values, rules))]
        step = partial(descent().call, *arrays, arrays[-1] + 8 * (len(Rule) + size), size)
        while count:
            scores.run(count, self.patience, measured)
            step(count)
            count = int(rules[Rule.GOING])
        is_settled = records[:, Head.IS_SETTLED] > 0
        return Ends(parts[:, Part.POINT], records[:, Head.COST], is_settled, np.ones_like(is_settled))

    def onward(self, points: Array, previous: Array, pinned: Mask, moves: Array) -> Ends:
        """Each pinned estimate is moved, and the rest are refitted. `previous` shows the way that the others go.

        A ridge may be straight in the values or in their logarithms, so both are tried for a first guess.
        """
        space = self.space
        targets = np.clip(points + moves[:, None] * pinned, space.low, space.high)
        guesses = [targets]
        for there, back in ((np.asarray, np.asarray), (space.values, space.points)):
            last, wanted = there(points) - there(previous), there(targets) - there(points)
            with np.errstate(all="ignore"):
                ratio = np.nan_to_num(wanted[pinned] / last[pinned], posinf=0, neginf=0)
            guess = back(there(points) + ratio[:, None] * last)
            guesses.append(np.where(pinned, targets, np.clip(guess, space.low, space.high)))
        costs = self.objective.costs(space.values(np.vstack(guesses)), self.patience).reshape(3, -1)
        return self(np.array(guesses)[costs.argmin(axis=0), range(len(points))], pinned)


def search(objective: Objective, space: Space, starts: int | None, seed: int, workers: Workers) -> Ends:
    """The first end is from the user's own guess. Unless `starts` is given, it goes on until it finds little new."""
    guess = space.points(space.start)
    if starts == 1:
        return Descent(objective, space, None)(guess[None])
    descend, random = Descent(objective, space, objective.patience_near(space.start)), np.random.default_rng(seed)
    is_quick = objective.predictor.is_on_lanes and descend.patience is not None
    count = (starts or (_PER_ROUND if is_quick else _PER_ROUND // 2)) - 1
    found: list[Ends] = []
    with Progress() as progress:
        for done in range(1 if starts else _MOST_ROUNDS if is_quick else 2):
            centres = [guess] if not found else [guess, (ends := Ends.joined(found)).points[ends.best]]
            screened = (count + 1) * _SCREENED // len(centres)
            clouds = [space.scattered(centre, screened, random) for centre in centres]
            if count >= _PER_ROUND:
                # With starts to spare, each lot is a shell, so that a plateau near the guess cannot win them all.
                clouds = [cloud[np.abs(cloud - guess).max(axis=1).argsort()[::-1]] for cloud in clouds]
            chosen = [_screened(descend, cloud, (count + 1) // len(centres), progress) for cloud in clouds]
            points = np.vstack(chosen if done else [guess, chosen[0][:count]])
            for ends in workers.each(descend, np.array_split(points, math.ceil(len(points) / 4))):
                found.append(ends)
                best = Ends.joined(found)
                progress(f"Fitting: {best.starts} starts so far, of which {best.agreeing} reached the best fit")
            if _is_enough(Ends.joined(found)):
                break
    if not starts:
        found += _mirrored(descend, Ends.joined(found), 8 if is_quick else 2)
    return Ends.joined(found)


def _mirrored(descend: Descent, ends: Ends, most: int) -> list[Ends]:
    """New optima that fit as well, from the best with two of its values exchanged.

    Stages in a row can often change places, such as the latent and the infectious. Screening seldom finds that twin,
    since it favours the places near the optimum that it already has.
    """
    space, best = descend.space, ends.points[ends.best]
    pairs = np.array([*combinations(range(len(best)), 2)], dtype=int).reshape(-1, 2)
    values, rows = np.tile(space.values(best), (len(pairs), 1)), np.arange(len(pairs))[:, None]
    values[rows, pairs] = values[rows, pairs[:, ::-1]]
    values = values[((values >= space.limits[:, 0]) & (values <= space.limits[:, 1])).all(axis=1)]
    if not len(values):
        return []
    likeliest = descend.objective.costs(values, descend.patience).argsort(kind="stable")[:most]
    found = replace(descend, most_steps=100)(np.clip(space.points(values[likeliest]), space.low, space.high))
    is_new = (found.costs < ends.costs.min() + _RIVAL_COST) & (np.abs(found.points - best).max(axis=1) > 0.01)
    # A short search that is still under way is finished before it counts.
    return [descend(found.points[is_new]).as_followers()] if is_new.any() else []


def _screened(descend: Descent, points: Array, count: int, progress: Progress) -> Array:
    """The best of each of `count` lots, which differ more than the best overall would."""
    objective, chosen = descend.objective, []
    for lot in np.array_split(points, count):
        progress("Fitting: screening places to start from")
        values, costs, few = descend.space.values(lot), np.full(len(lot), np.inf), len(lot) // 16
        if objective.predictor.is_on_lanes:
            # A bad guess can make a model stiff. The places where it is not are still quick to screen.
            costs = objective.costs(values, descend.patience or LEAST_PATIENCE)
        if not objective.predictor.is_on_lanes or descend.patience is None:
            costs[:few] = objective.costs(values[:few], descend.patience)
        chosen.append(lot[costs.argmin()])
    return np.array(chosen)


def _is_enough(ends: Ends) -> bool:
    """The share of optima that were found only once estimates the chance that the next start finds a new one."""
    costs = ends.costs[np.isfinite(ends.costs)]
    once = (np.abs(costs - costs[:, None]) <= SAME_COST).sum(axis=1) == 1
    return len(costs) > 0 and ends.agreeing >= 3 and once.sum() <= 0.2 * len(costs)
