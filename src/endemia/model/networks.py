"""Reachability in directed graphs, given as boolean matrices with edges[i, j] from i to j."""

from functools import lru_cache

import numpy as np

from endemia.results import Array, Mask

_FEW = 40  # vertices


def distances(edges: Mask) -> Array:
    """The fewest edges from i to j: zero on the diagonal, infinite where there is no path."""
    if len(edges) > _FEW:
        return _many_distances(np.ascontiguousarray(edges, dtype=bool).tobytes(), len(edges)).copy()
    found = np.where(edges, 1.0, np.inf)
    np.fill_diagonal(found, 0)
    for via in range(len(edges)):
        found = np.minimum(found, found[:, via, None] + found[via])
    return found


@lru_cache(maxsize=16)
def _many_distances(edges: bytes, size: int) -> Array:
    """A search by breadth from every vertex at once, with each set of origins packed into bits."""
    into = np.frombuffer(edges, dtype=bool).reshape(size, size).T | np.eye(size, dtype=bool)
    targets, sources = np.nonzero(into)
    firsts = np.searchsorted(targets, np.arange(size))
    known = np.packbits(np.eye(size, 64 * -(-size // 64), dtype=bool), axis=1).view(np.uint64)
    found = np.zeros((size, size), dtype=np.int16)
    while True:
        is_known = np.unpackbits(known.view(np.uint8), axis=1, count=size).view(bool)
        found += ~is_known
        if np.array_equal(wider := np.bitwise_or.reduceat(known[sources], firsts), known):
            return np.where(is_known, found, np.inf).T
        known = wider


def reaches(edges: Mask) -> Mask:
    return np.isfinite(distances(edges))


def reached(edges: Mask, origins: Mask) -> Mask:
    """The origins, and all that a path leads to from any of them."""
    found = newest = np.array(origins, dtype=bool)
    while (newest := edges[newest].any(axis=0) & ~found).any():
        found = found | newest
    return found


def cycles(edges: Mask) -> list[tuple[int, ...]]:
    """The sets of vertices that all reach each other, in order of their first vertex."""
    paths = reaches(edges)
    both = paths & paths.T
    return [tuple(np.flatnonzero(row).tolist()) for at, row in enumerate(both) if not row[:at].any()]
