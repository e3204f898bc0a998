"""The stretches of time over which flows are counted for each row of data."""

import numpy as np

from endemia.results import Array

# Months differ in length, and times such as 1944.019 are rounded: gaps this close to each other are the same gap.
SAME_GAP = 0.12


class Windows:
    """Each row's own reporting interval, so that neither a gap nor the time before the first row is counted in it."""

    def __init__(self, times: Array, interval: float, total_from: float, are_rows: bool) -> None:
        self.times = times
        opens = times - interval
        # A row's interval begins at the previous row if they are about one interval apart, whatever the rounding.
        follows = (np.abs(np.diff(times) - interval) <= SAME_GAP * interval) & are_rows
        opens[1:][follows] = times[:-1][follows]
        self.grid = np.unique(np.concatenate([times, opens, [total_from]]))
        self.ends, self._opens = np.searchsorted(self.grid, times), np.searchsorted(self.grid, opens)
        self._total_from = int(np.searchsorted(self.grid, total_from))

    def summed(self, counts: Array) -> tuple[Array, Array]:
        """From counts between grid times to counts in each row's interval, and running totals."""
        padded = np.hstack([counts, np.zeros((len(counts), 1))])
        bounds = np.column_stack([self._opens + 1, self.ends + 1]).ravel()
        in_rows = np.add.reduceat(padded, bounds, axis=1)[:, ::2] * (self.ends > self._opens)
        return in_rows, np.cumsum(counts * (np.arange(len(self.grid)) > self._total_from), axis=1)[:, self.ends]
