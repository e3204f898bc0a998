"""Reachability and strong components of directed graphs, given as boolean matrices with edges[i, j] from i to j.

A small graph does without scipy.sparse.csgraph. Every command meets some, and importing it would add 0.2 s to each.
"""

import numpy as np

from endemia.results import Array, Mask

_FEW = 40  # vertices


def distances(edges: Mask) -> Array:
    """The fewest edges from i to j: zero on the diagonal, infinite where there is no path."""
    if len(edges) > _FEW:
        from scipy.sparse.csgraph import shortest_path

        return np.asarray(shortest_path(np.ascontiguousarray(edges, dtype=float), "D", unweighted=True))
    found = np.where(edges, 1.0, np.inf)
    np.fill_diagonal(found, 0)
    for via in range(len(edges)):
        found = np.minimum(found, found[:, via, None] + found[via])
    return found


def reaches(edges: Mask) -> Mask:
    """The transitive closure, by Warshall's method on rows that are packed into bits."""
    rows = np.packbits(edges | np.eye(len(edges), dtype=bool), axis=1)
    for via in range(len(edges)):
        rows[(rows[:, via // 8] & (128 >> via % 8)).nonzero()] |= rows[via]
    return np.unpackbits(rows, axis=1, count=len(edges)).view(bool)


def reached(edges: Mask, origins: Mask) -> Mask:
    """The origins, and all that a path leads to from any of them."""
    found = newest = np.array(origins, dtype=bool)
    while (newest := edges[newest].any(axis=0) & ~found).any():
        found = found | newest
    return found


def strong_components(edges: Mask) -> list[tuple[int, ...]]:
    """The sets of vertices that all reach each other, in order of their first vertex."""
    if len(edges) > _FEW:
        from scipy.sparse import csgraph, csr_array

        labels = csgraph.connected_components(csr_array(edges), connection="strong")[1]
    else:
        labels = ((paths := reaches(edges)) & paths.T).argmax(axis=1) if len(edges) else np.empty(0)
    members: dict[int, list[int]] = {}
    for vertex, label in enumerate(labels.tolist()):
        members.setdefault(label, []).append(vertex)
    return list(map(tuple, members.values()))
