"""Reachability in small directed graphs, given as boolean matrices with edges[i, j] from i to j."""

import numpy as np

from endemia.results import Array, Mask


def distances(edges: Mask) -> Array:
    """The fewest edges from i to j: zero on the diagonal, infinite where there is no path."""
    found = np.where(edges, 1.0, np.inf)
    np.fill_diagonal(found, 0)
    for via in range(len(edges)):
        found = np.minimum(found, found[:, via, None] + found[via])
    return found


def reaches(edges: Mask) -> Mask:
    return np.isfinite(distances(edges))


def reached(edges: Mask, origins: Mask) -> Mask:
    """The origins, and all that a path leads to from any of them."""
    return np.asarray(reaches(edges)[origins].any(axis=0))


def cycles(edges: Mask) -> list[tuple[int, ...]]:
    """The sets of vertices that all reach each other, in order of their first vertex."""
    paths = reaches(edges)
    return list(dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in paths & paths.T))
