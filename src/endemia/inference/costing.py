"""What a search needs of any likelihood: its costs at many sets of values, in memory that is reused."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from endemia.results import Array
from endemia.systems.integration.batch import Batch

# In steps. A set of values that takes far longer to run than a sensible one is not worth following.
LEAST_PATIENCE, _PATIENCE_FACTOR = 2000, 30


class _Scores(Protocol):
    table: Array
    prediction: Any  # its `values` are the sets to run

    def run(self, count: int, patience: int | None = None) -> None: ...


S = TypeVar("S", bound=_Scores)


class Costing(ABC, Generic[S]):
    def __init__(self, at_once: int) -> None:
        self._at_once, self._kept = at_once, threading.local()

    @abstractmethod
    def _new_scores(self, size: int, with_slopes: bool) -> S: ...

    def scores(self, size: int, with_slopes: bool) -> S:
        """Memory for that many sets of values, which is this thread's own and is kept for the next call."""
        kept, key = vars(self._kept), f"{size} {with_slopes}"
        if key not in kept:
            if len(kept) > 8:
                kept.clear()
            kept[key] = self._new_scores(size, with_slopes)
        scores: S = kept[key]
        return scores

    def costs(self, values: Array, patience: int | None = None) -> Array:
        """For each row of values. It is infinite where the model cannot be run."""
        scores, found = self.scores(min(len(values), self._at_once), False), np.empty(len(values))
        for first in range(0, len(values), self._at_once):
            part = values[first : first + self._at_once]
            scores.prediction.values[: len(part)] = part
            scores.run(len(part), patience)
            found[first : first + len(part)] = scores.table[: len(part), 0]
        return found


def patience_after(batches: Sequence[Batch]) -> int | None:
    """From runs at sensible values. None if those were stiff or rough, so that every run must be given every chance."""
    most = max((batch.most_steps for batch in batches), default=0)
    return None if any(batch.needed_help for batch in batches) else LEAST_PATIENCE + _PATIENCE_FACTOR * most
