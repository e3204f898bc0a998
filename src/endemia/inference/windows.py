"""The stretches of time over which flows are counted for each row of data."""

import numpy as np

from endemia.results import Array

# Months differ in length, and times such as 1944.019 are rounded: gaps this close to each other are the same gap.
SAME_GAP = 0.12


class Windows:
    """Each row's own reporting interval, so that neither a gap nor the time before the first row is counted in it."""

    def __init__(self, times: Array, interval: float, total_from: float | None, are_rows: bool) -> None:
        """The times must be rising. Totals begin at `total_from`, or else at the model's start."""
        self.times = times
        opens = times - interval
        # A row's interval begins at the previous row if they are about one interval apart, whatever the rounding.
        follows = (np.abs(np.diff(times) - interval) <= SAME_GAP * interval) & are_rows
        opens[1:][follows] = times[:-1][follows]
        self.grid = np.unique(np.concatenate([times, opens, [] if total_from is None else [total_from]]))
        ends = np.searchsorted(self.grid, times)
        first = -1 if total_from is None else np.searchsorted(self.grid, total_from)
        totalled = np.maximum(np.append(first, ends[:-1]), first)
        self.rows = np.column_stack([times, np.searchsorted(self.grid, opens), totalled, ends])  # see `observer`
