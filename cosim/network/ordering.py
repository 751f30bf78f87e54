"""An order of elimination for an unbalanced feeder, in which most nodes without an injection come first.

Those nodes then take no part in the iteration: their voltages follow from the others' once, at its end. The nodes of
a bus stay together, so the search works on the graph of buses, each weighted by its number of nodes.
"""

import heapq
import itertools

import numpy as np

from cosim.arrays import Bools, Ints

_MOST_NEIGHBOURS_COUNTED = 12  # beyond this the fill is estimated, since counting it takes the square


def elimination_order(bus_of_node: Ints, row: Ints, column: Ints, is_loaded: Bools) -> Ints:
    """The nodes in order. `row` and `column` are the matrix's pattern; a node whose bus is -1 is left out."""
    nodes = np.flatnonzero(bus_of_node >= 0)
    count = int(bus_of_node.max(initial=-1)) + 1
    weight = np.bincount(bus_of_node[nodes], minlength=count).tolist()
    here, there = bus_of_node[row], bus_of_node[column]
    pairs = np.unique((here * count + there)[(here != there) & (here >= 0) & (there >= 0)])
    neighbours: list[set[int]] = [set() for _ in range(count)]
    for pair in pairs.tolist():
        neighbours[pair // count].add(pair % count)
    loaded = set(bus_of_node[is_loaded].tolist())
    early = _eliminate(neighbours, weight, set(range(count)) - loaded, only_if_smaller=True)
    late = _eliminate(neighbours, weight, set(range(count)) - set(early), only_if_smaller=False)
    rank = _subtrees_together(early + late, neighbours)
    rank[late] += count
    return nodes[np.argsort(rank[bus_of_node[nodes]], kind="stable")]


def _eliminate(neighbours: list[set[int]], weight: list[int], left: set[int], *, only_if_smaller: bool) -> list[int]:
    """Take out the bus that adds the fewest links, again and again. Each keeps the neighbours that it had by then."""

    def cost(bus: int) -> tuple[int, int, int]:
        around = neighbours[bus]
        degree = sum(weight[other] for other in around)
        if len(around) > _MOST_NEIGHBOURS_COUNTED:
            return degree**2 // 2, degree, bus
        pairs = itertools.combinations(around, 2)
        return sum(weight[a] * weight[b] for a, b in pairs if b not in neighbours[a]), degree, bus

    costs, order = {bus: cost(bus) for bus in left}, []
    waiting = sorted(costs.values())
    while waiting:
        fill, degree, bus = entry = heapq.heappop(waiting)
        if costs.get(bus) != entry or (only_if_smaller and fill > weight[bus] * (degree + weight[bus])):
            continue
        del costs[bus]
        order.append(bus)
        for other in neighbours[bus]:
            neighbours[other] |= neighbours[bus]
            neighbours[other] -= {bus, other}
        for other in neighbours[bus]:
            if other in costs:
                costs[other] = cost(other)
                heapq.heappush(waiting, costs[other])
    return order


def _subtrees_together(order: list[int], later: list[set[int]]) -> Ints:
    """Each bus's place in an order with the same factors, in which what a bus needs is still in the cache."""
    place, count = {bus: number for number, bus in enumerate(order)}, len(order)
    parent = [min(linked, key=place.__getitem__, default=count) for linked in later]
    size, rank, room_below = [1] * (count + 1), [0] * count, [count] * (count + 1)
    for bus in order:
        size[parent[bus]] += size[bus]
    for bus in reversed(order):
        rank[bus] = room_below[bus] = room_below[parent[bus]] - 1
        room_below[parent[bus]] -= size[bus]
    return np.array(rank, np.int64)
