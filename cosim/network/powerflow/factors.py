"""The LU factors of the admittance matrix, and the order in which its nodes are eliminated."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim import cache
from cosim.arrays import Complexes, Ints
from cosim.jit import rows
from cosim.network.model import Topology

_NODES_INTERLEAVED = 48  # as many as fit the processor's nearest cache, in lanes
_GROUNDING_PU = 1e12
_LINK = [("parent", "u8"), ("up", "c16"), ("down", "c16")]


@dataclass(frozen=True)
class Factors:
    """The admittance matrix of the free nodes, those that are not slacks, as Y = D L U.

    A node is linked to later ones, with -L as `up` and -U as `down`. On a radial grid that is its parent alone; `loops`
    holds the further links of a meshed one. A node's `offset` is U times the voltages at no load.

    A node whose voltage a generator holds is tied to ground. Newton's method, which then solves each step, uses the
    factors only to move its start with the taps, and that leaves such a node where it is.
    """

    place: Ints  # each node's place in the order of elimination; the slacks are last
    no_load_v: Complexes
    pivot: Complexes  # D
    nodes: Any
    loops: Any

    def copy(self) -> "Factors":
        return replace(self, pivot=self.pivot.copy(), nodes=self.nodes.copy(), loops=self.loops.copy())


def matrix_rows(topology: Topology) -> Ints:
    return np.repeat(np.arange(len(topology.y_start) - 1), np.diff(topology.y_start))


def later_links(row: Ints, column: Ints, free: int) -> list[list[int]]:
    """The later nodes that each free node is linked to when it is eliminated, from the matrix's pattern."""
    later: list[set[int]] = [set() for _ in range(free)]
    for node, other in zip(row.tolist(), column.tolist(), strict=True):
        if node < other < free:
            later[node].add(other)
    for linked in later:
        if linked:
            later[min(linked)] |= linked - {min(linked)}
    return [sorted(linked) for linked in later]


def factorise(topology: Topology) -> Factors:
    """The factors of a topology. They are cached on disk, so that a second run does not import scipy.sparse."""
    free = len(topology.start_v) - len(topology.slack_node)
    if free:
        given = (topology.y_start, topology.y_node, topology.y, topology.slack_node, topology.slack_v)
        key = cache.digest(cache.code_version(__file__), *given, topology.pv_node, topology.order)
        parts = cache.cached_arrays("factors", key, lambda: _decompose(topology))
    else:
        parts = dict.fromkeys(("order", "v", "pivot", "node", "later", "up", "down"), np.array([], np.int64))
    place = np.argsort(np.concatenate([parts["order"], topology.slack_node]))
    no_load_v = np.concatenate([parts["v"], topology.slack_v]).astype(complex)
    node, links = parts["node"], rows(_LINK, parts["later"], parts["up"], parts["down"])
    offset = no_load_v[:free].copy()
    np.subtract.at(offset, node, parts["down"] * no_load_v[parts["later"]])
    is_first = np.diff(node, prepend=-1) > 0
    loop_start = np.searchsorted(node[~is_first], np.arange(free + 1))
    kinds = [("first_loop", "u4"), ("end_loop", "u4"), ("offset", "c16"), *_LINK]
    nodes = rows(kinds, loop_start[:-1], loop_start[1:], offset, free, 0, 0)  # a root's link, to a slack, adds nothing
    for name, _ in _LINK:
        nodes[name][node[is_first]] = links[name][is_first]
    return Factors(place, no_load_v, parts["pivot"].astype(complex), nodes, links[~is_first])


def _decompose(topology: Topology) -> dict[str, NDArray[Any]]:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    nodes = len(topology.start_v)
    whole = sparse.csr_array((topology.y, topology.y_node, topology.y_start), shape=(nodes, nodes))
    is_ordered = len(topology.order) > 0
    free = topology.order if is_ordered else np.setdiff1d(np.arange(nodes), topology.slack_node)
    matrix = whole[free][:, free].tocsc()
    matrix.setdiag(matrix.diagonal() + _GROUNDING_PU * np.isin(free, topology.pv_node))
    # Pivots on the diagonal keep one order for rows and columns, which Newton's method shares. A tree gets no fill.
    ordering = "NATURAL" if is_ordered else "MMD_AT_PLUS_A"
    options = {"permc_spec": ordering, "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    try:
        lu = splu(matrix, **options)
        usable = np.array_equal(lu.perm_r, lu.perm_c)
    except RuntimeError:
        usable = False
    if not usable:  # a resonance: the current iteration gives NaN, and so hands each step to Newton's method
        lu = splu((abs(matrix) + sparse.diags_array(1 + abs(matrix).sum(axis=0))).tocsc().astype(complex), **options)
    place = np.full(nodes, nodes)
    place[free] = lu.perm_c
    links = later_links(place[matrix_rows(topology)], place[topology.y_node], len(free))
    sequence = lu.perm_c if is_ordered else _sequence([linked[0] if linked else -1 for linked in links])
    node, later = np.array([(k, j) for k in sequence.tolist() for j in links[k]], np.int64).reshape(-1, 2).T
    pivot, order, renumbered = lu.U.diagonal(), np.argsort(lu.perm_c)[sequence], np.argsort(sequence)
    lower, upper = (_entries(factor, node, later) for factor in (lu.L.T, lu.U))
    v = lu.solve(-(whole[free][:, topology.slack_node] @ topology.slack_v)) * (1.0 if usable else np.nan)
    return {
        "order": free[order],
        "v": v[order],
        "pivot": pivot[sequence],
        "node": renumbered[node],
        "later": renumbered[later],
        "up": -lower * pivot[node] / pivot[later],
        "down": -upper / pivot[node],
    }


def _entries(matrix: Any, row: Ints, column: Ints) -> Complexes:
    return np.asarray(matrix.tocsr()[row, column]).ravel() if len(row) else np.zeros(0, complex)


def _sequence(parents: list[int]) -> Ints:
    """Another order with each node before its parent, which has the same factors and is quicker to walk.

    Subtrees stay together, so that what a node needs is still in the cache. Within a short stretch, nodes that do not
    wait for each other come together, so that the processor overlaps them.
    """
    count = len(parents)
    size, height = [1] * count + [0], [0] * (count + 1)  # the last is for the roots' parent, -1
    for node, parent in enumerate(parents):
        size[parent] += size[node]
        height[parent] = max(height[parent], height[node] + 1)
    position, room_below = [0] * count, [0] * count + [count]
    for node in reversed(range(count)):
        position[node] = room_below[node] = room_below[parents[node]] - 1
        room_below[parents[node]] -= size[node]
    return np.lexsort((height[:count], np.array(position) // _NODES_INTERLEAVED))
