"""Moves taps and capacitor steps within a solver's own tables, by a partial refactorisation.

A move changes a few entries of the admittance matrix. In the factors, that reaches only the nodes that are eliminated
after those entries' own and are linked to them: the path from the element to the source. So the change is carried
along that path, by the same elimination that made the factors.

Each move starts again from the factors at the network's own positions. No rounding error builds up, and the result
depends on the positions alone.
"""

from typing import Any, NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Complexes, Floats, Ints
from cosim.jit import Clock, compiled
from cosim.jit.lanes import first, plus_product, spread
from cosim.network.model import Topology
from cosim.network.powerflow.arrays import FlowJob
from cosim.network.powerflow.factors import Factors
from cosim.network.powerflow.newton import Pattern
from cosim.network.powerflow.positions import Movable

_NODE = [(name, "u4") for name in ("node", "first_link", "end_link", "first_fill", "first_term", "end_term")]
_NODE += [(name, "c16") for name in ("pivot", "offset", "new_pivot", "inverse", "ratio", "own_inverse")]
_LINK = [("later", "u4"), ("loop", "i4")]
_LINK += [(name, "c16") for name in ("below", "up", "down", "new_below", "new_down", "more_down")]
_OWN_LINK = -1  # in place of a loop: the link that is stored with its node


class _Patch(NamedTuple):
    """Adds changes to the numbers of one of the solver's tables."""

    cells: Floats  # that table, as plain numbers
    sums: Any  # each has a cell, its value at the network's own positions, and the part of `change` to add


class AdjustJob(NamedTuple):
    chosen: Ints
    elements: Any
    tables: Complexes
    change: Complexes  # [entry] at the chosen positions
    change_parts: Floats  # the same: real, imaginary, real, ...
    entries: Any  # how they enter `work`
    path: Any
    links: Any
    fill: Any  # for each pair of a node's links: the place in `work` that it changes
    work: Complexes  # changes: for each node of the path its diagonal and its source current, then two for each link
    side_nodes: Any  # the links into the path from other nodes. Their `up` holds the pivot of the path's node
    side_loops: Any
    own_terms: Complexes  # the flow's hold their node's pivot
    branches: _Patch
    shunts: _Patch
    slacks: _Patch
    flow: FlowJob
    pivot: Complexes


class NewtonAdjustJob(NamedTuple):
    adjust: AdjustJob
    applied: Ints
    admittances: _Patch
    entries: Any
    own_start_v: Complexes
    start_v: Complexes


def with_room(job: FlowJob, movable: Movable, topology: Topology, factors: Factors) -> FlowJob:
    """The job with a row in `shunts` for each movable shunt, though it may consume nothing at its own position."""
    entries = movable.entries(topology)
    nodes = np.setdiff1d(factors.place[entries.row[(entries.row >= 0) & (entries.cell < 0)]], job.shunts["node"])
    kept = [*job.shunts.tolist(), *((node, 0.0) for node in nodes)]
    return job._replace(shunts=jit.listed([("node", "i8"), ("conductance", "f8")], kept))


def adjust_job(movable: Movable, topology: Topology, factors: Factors, flow: FlowJob) -> AdjustJob:
    """`factors` must be the flow's own copy, since moves overwrite it."""
    entries, free = movable.entries(topology), len(factors.pivot)
    row, column = (np.append(factors.place, -1)[nodes] for nodes in (entries.row, entries.column))
    in_matrix = (row >= 0) & (column >= 0)
    moving = np.flatnonzero(in_matrix & (row < free))
    path, links, fill, slot = _path(factors, flow, set(row[moving].tolist()))
    sums = [  # an entry in a slack's column changes the current that the sources drive
        (k, slot[row[k], row[k]] + 1, -factors.no_load_v[column[k]])
        if column[k] >= free
        else (k, slot[row[k], column[k]], 1)
        for k in moving
    ]
    sizes = np.array([table.y.shape for table in movable.tables])
    starts = (np.cumsum(counts) - counts for counts in (sizes.prod(axis=1), sizes[:, 1]))
    own_terms, change = flow.terms["power"].copy(), np.zeros(len(entries), complex)
    in_branch, in_shunt = np.flatnonzero(entries.cell >= 0), np.flatnonzero(in_matrix & (entries.cell < 0))
    port, part = np.divmod(entries.cell[in_branch], 4)
    if len(flow.primitive_y):
        branches = _patch(flow.primitive_y.view([("y", "c16")]), "y", entries.cell[in_branch], in_branch)
    else:
        branches = _patch(flow.ports, "y_ff", port, in_branch, part)
    shunt_at = {node: k for k, node in enumerate(flow.shunts["node"].tolist())}
    return AdjustJob(
        movable.chosen,
        jit.rows(
            [(name, "i8") for name in ("table", "entry", "count", "applied")], *starts, sizes[:, 1], _own(movable)
        ),
        jit.fixed(np.concatenate([table.y.ravel() for table in movable.tables])),
        change,
        change.view(float),
        jit.listed([("entry", "u4"), ("slot", "u4"), ("factor", "c16")], sums),
        path,
        links,
        fill,
        np.zeros(2 * len(path) + 2 * len(links), complex),
        _side_links(factors.nodes, np.arange(free), path),
        _side_links(factors.loops, np.arange(free).repeat(np.diff(factors.nodes["end_loop"], prepend=0)), path),
        own_terms,
        branches,
        _patch(flow.shunts, "conductance", [shunt_at[node] for node in row[in_shunt]], in_shunt),
        _matrix_patch(flow.slack_admittances, ("node", "other"), row, column),
        flow,
        factors.pivot,
    )


def newton_adjust_job(job: AdjustJob, movable: Movable, topology: Topology, factors: Factors, pattern: Pattern) -> Any:
    entries = movable.entries(topology)
    row, column = (np.append(factors.place, -1)[nodes] for nodes in (entries.row, entries.column))
    moving = np.flatnonzero(
        (row >= 0) & (column >= 0) & (row < len(factors.pivot)) & np.isfinite(factors.no_load_v).all()
    )
    table = jit.rows([(name, "i8") for name in ("entry", "row", "column")], moving, row[moving], column[moving])
    patch = _matrix_patch(pattern.admittances, ("row", "column"), row, column)
    return NewtonAdjustJob(job, _own(movable), patch, table, pattern.start_v.copy(), pattern.start_v)


def _own(movable: Movable) -> Ints:
    """For each table, a row that changes nothing."""
    return np.array([np.argmin(table.y.any(axis=1)) for table in movable.tables], np.int64)


def _path(factors: Factors, flow: FlowJob, starts: set[int]) -> tuple[Any, Any, Any, dict[tuple[int, int], int]]:
    """The nodes that a change at `starts` reaches, their links, the fill, and each matrix entry's place in `work`."""
    linked: dict[int, list[tuple[int, int, complex, complex]]] = {}
    while starts:
        node = factors.nodes[number := starts.pop()]
        stored = [(_OWN_LINK, node), *((k, factors.loops[k]) for k in range(node["first_loop"], node["end_loop"]))]
        linked[number] = [
            (int(s["parent"]), k, s["up"], s["down"]) for k, s in stored if s["parent"] < len(factors.pivot)
        ]
        starts |= {later for later, *_ in linked[number] if later not in linked}
    place = {number: k for k, number in enumerate(sorted(linked))}
    slot, links = {(number, number): 2 * k for number, k in place.items()}, list[tuple[Any, ...]]()
    for number in place:
        for later, loop, up, down in linked[number]:
            slot[later, number] = 2 * len(place) + 2 * len(links)
            slot[number, later] = slot[later, number] + 1
            links.append((place[later], loop, -up * factors.pivot[later], up, down, 0, 0, 0))
    path, fill, start = [], list[int](), 0
    for number in place:
        later_nodes, terms = [link[0] for link in linked[number]], flow.all_injections[number]
        own = factors.pivot[number], factors.nodes[number]["offset"]
        path.append(
            (
                number,
                start,
                start + len(later_nodes),
                len(fill),
                terms["first_term"],
                terms["end_term"],
                *own,
                0,
                0,
                0,
                flow.inverse_pivot[number],
            )
        )
        fill += [slot[row, column] for row in later_nodes for column in later_nodes]
        start += len(later_nodes)
    return jit.listed(_NODE, path), jit.listed(_LINK, links), np.array(fill, np.uint32), slot


def _side_links(links: Any, node: Ints, path: Any) -> Any:
    chosen = np.flatnonzero(np.isin(links["parent"], path["node"]) & ~np.isin(node, path["node"]))
    later = np.searchsorted(path["node"], links["parent"][chosen].astype(np.int64))
    return jit.rows([("link", "u4"), ("later", "u4"), ("up", "c16")], chosen, later, links["up"][chosen])


def _patch(table: Any, field: str, rows: Any, entries: Any, later: Any = 0) -> _Patch:
    """Adds each of the `entries` to a field of its row of a table, or to the complex number `later` places on."""
    kind, offset = table.dtype.fields[field][:2]
    cells, parts = np.asarray(table).view(np.float64), np.arange(kind.itemsize // 8)[:, None]
    cell = ((np.array(rows, np.int64) * table.itemsize + offset) // 8 + 2 * later + parts).ravel()
    part = (2 * np.array(entries, np.int64) + parts).ravel()
    return _Patch(cells, jit.rows([("cell", "u4"), ("part", "u4"), ("own", "f8")], cell, part, cells[cell]))


def _matrix_patch(table: Any, keys: tuple[str, str], row: Ints, column: Ints) -> _Patch:
    """For a table of some entries of the admittance matrix, whose fields `keys` are their row and column."""
    near = np.flatnonzero(np.isin(table[keys[0]], row))
    at = dict(zip(zip(*(table[key][near].tolist() for key in keys), strict=True), near, strict=True))
    found = {k: at[pair] for k, pair in enumerate(zip(row.tolist(), column.tolist(), strict=True)) if pair in at}
    return _patch(table, "y", list(found.values()), list(found))


@compiled
def adjust(job: AdjustJob, clock: Clock) -> None:
    """Bring the flow to the chosen positions, if it is not there."""
    has_moved = False
    for number in range(len(job.chosen)):
        element = job.elements[number]
        if element.applied != job.chosen[number]:
            element.applied, has_moved = job.chosen[number], True
            for k in range(element.count):
                job.change[element.entry + k] = job.tables[element.table + element.applied * element.count + k]
    if has_moved:
        _apply(job.branches, job.change_parts)
        _apply(job.shunts, job.change_parts)
        _apply(job.slacks, job.change_parts)
        _refactorise(job)
        _store(job)
        job.flow.gathered[0] = -1


@compiled
def _apply(patch: _Patch, change_parts: Floats) -> None:
    for one in patch.sums:
        patch.cells[one.cell] = one.own
    for one in patch.sums:
        patch.cells[one.cell] += change_parts[one.part]


@compiled
def _refactorise(job: AdjustJob) -> None:
    """Eliminate the path's nodes in turn. Each passes on to later ones the change in what it adds to their entries."""
    work, first_slot = job.work, 2 * len(job.path)
    like = job.flow.v  # one lane, since only arithmetic in lanes has fused multiply-adds
    for slot in range(len(work)):
        work[slot] = 0j
    for entry in job.entries:
        work[entry.slot] += job.change[entry.entry] * entry.factor
    for place in range(len(job.path)):
        node, growth = job.path[place], work[2 * place]
        node.new_pivot = node.pivot + growth
        node.inverse = node.new_pivot.conjugate() * (1.0 / (node.new_pivot.real**2 + node.new_pivot.imag**2))
        node.ratio = 1.0 - growth * node.inverse  # of the own pivot to the new one
        offset = job.flow.nodes[node.node].offset = (
            node.offset + (work[2 * place + 1] - node.offset * growth) * node.inverse
        )
        for number in range(node.first_link, node.end_link):
            link = job.links[number]
            link.new_below = link.below + work[first_slot + 2 * number]
            link.new_down = link.down - (work[first_slot + 2 * number + 1] + link.down * growth) * node.inverse
            link.more_down = link.new_down - link.down
        filled = node.first_fill
        for number in range(node.first_link, node.end_link):
            link = job.links[number]
            more, below = spread(work[first_slot + 2 * number], like), spread(link.below, like)
            work[2 * link.later + 1] -= first(plus_product(more * offset, below, offset - node.offset))
            for index in range(node.first_link, node.end_link):
                other = job.links[index]
                slot, filled = job.fill[filled], filled + 1
                total = plus_product(spread(work[slot], like), more, other.new_down)
                work[slot] = first(plus_product(total, below, other.more_down))


@compiled
def _store(job: AdjustJob) -> None:
    """Write the new factors into the flow's tables. What has not changed gets its own value back, to the last bit."""
    flow = job.flow
    for side in job.side_nodes:
        flow.nodes[side.link].up = side.up * job.path[side.later].ratio
    for side in job.side_loops:
        flow.loops[side.link].up = side.up * job.path[side.later].ratio
    for node in job.path:
        job.pivot[node.node], flow.inverse_pivot[node.node] = node.new_pivot, node.own_inverse * node.ratio
        for term in range(node.first_term, node.end_term):
            flow.terms[term].power = job.own_terms[term] * node.ratio
        for number in range(node.first_link, node.end_link):
            link = job.links[number]
            later = job.path[link.later]
            up = link.up * later.ratio - (link.new_below - link.below) * later.inverse
            if link.loop == _OWN_LINK:
                flow.nodes[node.node].up, flow.nodes[node.node].down = up, link.new_down
            else:
                flow.loops[link.loop].up, flow.loops[link.loop].down = up, link.new_down


@compiled
def adjust_for_newton(job: NewtonAdjustJob, clock: Clock) -> None:
    """The same for Newton's method. Its start moves too, so that each node keeps the current of the base case."""
    adjust(job.adjust, clock)
    has_moved = False
    for number in range(len(job.applied)):
        has_moved = has_moved or job.applied[number] != job.adjust.chosen[number]
        job.applied[number] = job.adjust.chosen[number]
    if not has_moved:
        return
    _apply(job.admittances, job.adjust.change_parts)
    nodes, loops, move = job.adjust.flow.nodes, job.adjust.flow.loops, job.start_v
    for index in range(len(move)):
        move[index] = 0j
    for entry in job.entries:
        move[entry.row] -= job.adjust.change[entry.entry] * job.own_start_v[entry.column] / job.adjust.pivot[entry.row]
    for index in range(len(nodes)):
        move[nodes[index].parent] += nodes[index].up * move[index]
        for loop in loops[nodes[index].first_loop : nodes[index].end_loop]:
            move[loop.parent] += loop.up * move[index]
    for index in range(len(nodes) - 1, -1, -1):
        move[index] += nodes[index].down * move[nodes[index].parent]
        for loop in loops[nodes[index].first_loop : nodes[index].end_loop]:
            move[index] += loop.down * move[loop.parent]
    for index in range(len(move)):
        move[index] += job.own_start_v[index]
