"""Turns a topology into the tables that the solvers walk through."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim import cache
from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.engine import lanes
from cosim.engine.jit import rows
from cosim.network.model import BASE_KW, Topology
from cosim.network.solver import FULL, TOLERANCE_PU, Job


class Draws(NamedTuple):
    """The power drawn from the buses, as a sum of terms: a row of the trace times a complex power."""

    bus: Ints
    row: Ints
    power_kva: Complexes
    share_row: Ints  # a second row that multiplies the term, or -1


class Probe(NamedTuple):
    """One bus's or branch's quantity, copied to a row of the trace."""

    quantity: str  # vm_pu of a bus; loading_percent, p_kw or q_kvar of a branch
    position: int
    row: int


@dataclass(frozen=True)
class Sheets:
    """One chunk of steps: each table is [row, step]."""

    trace: Floats
    vm_pu: Floats
    loading_percent: Floats
    islands: int  # how many there can be, the grid's included
    probes: list[Probe]
    vm_min_pu: Floats  # [bus]
    vm_max_pu: Floats
    rated: Bools  # [branch]
    tolerance_pu: Floats = field(default_factory=lambda: np.array([TOLERANCE_PU]))  # of a solve within a step


@dataclass(frozen=True)
class Factors:
    """The admittance matrix of the free nodes as Y = D L U, with L and U as one list of row operations."""

    place: Ints  # each node's place in the order of elimination
    free: int
    no_load_v: Complexes
    inverse_pivot: Complexes
    eliminations: Any


def matrix_rows(topology: Topology) -> Ints:
    return np.repeat(np.arange(len(topology.y_start) - 1), np.diff(topology.y_start))


def factorise(topology: Topology) -> Factors:
    nodes, free = len(topology.start_v), len(topology.start_v) - len(topology.slack_node)
    if free:
        version = cache.code_version(__file__)
        key = cache.digest(
            version, topology.y_start, topology.y_node, topology.y, topology.slack_node, topology.slack_v
        )
        parts = cache.cached_arrays("factors", key, lambda: _decompose(topology))
    else:
        nothing = np.array([], np.int64)
        parts = dict.fromkeys(("order", "row", "column", "factor", "v", "inverse_pivot"), nothing)
    place = np.empty(nodes, np.int64)
    place[np.concatenate([parts["order"], topology.slack_node])] = np.arange(nodes)
    kinds = [("row", "i8"), ("column", "i8"), ("factor", "c16")]
    eliminations = rows(kinds, parts["row"], parts["column"], parts["factor"])
    no_load_v = np.concatenate([parts["v"], topology.slack_v]).astype(complex)
    return Factors(place, free, no_load_v, parts["inverse_pivot"].astype(complex), eliminations)


def _decompose(topology: Topology) -> dict[str, NDArray[Any]]:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    nodes = len(topology.start_v)
    whole = sparse.csr_array((topology.y, topology.y_node, topology.y_start), shape=(nodes, nodes))
    free = np.setdiff1d(np.arange(nodes), topology.slack_node)
    matrix = whole[free][:, free].tocsc()
    # Pivots on the diagonal keep one order for rows and columns, which Newton's method shares. A tree gets no fill.
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    try:
        lu = splu(matrix, **options)
        usable = np.array_equal(lu.perm_r, lu.perm_c)
    except RuntimeError:
        usable = False
    if not usable:  # a resonance: the current iteration gives NaN, and so hands each step to Newton's method
        lu = splu((abs(matrix) + sparse.diags_array(1 + abs(matrix).sum(axis=0))).tocsc().astype(complex), **options)
    order, pivot = np.argsort(lu.perm_c), lu.U.diagonal()
    lower, upper = sparse.tril(lu.L, -1).tocoo(), sparse.triu(lu.U, 1).tocoo()
    forward = _by_depth(lower.row, lower.col, lower.data * pivot[lower.col] / pivot[lower.row], lower.col)
    backward = _by_depth(upper.row, upper.col, upper.data / pivot[upper.row], -upper.col)
    row, column, factor = (np.concatenate(pair) for pair in zip(forward, backward, strict=True))
    v = lu.solve(-(whole[free][:, topology.slack_node] @ topology.slack_v))[order] * (1.0 if usable else np.nan)
    return {"order": free[order], "row": row, "column": column, "factor": factor, "v": v, "inverse_pivot": 1 / pivot}


def _by_depth(row: Ints, column: Ints, factor: Complexes, sequence: Ints) -> tuple[Ints, Ints, Complexes]:
    """Row operations that do not wait for each other are put together, so that the processor overlaps them."""
    depth: dict[int, int] = {}
    for k in np.argsort(sequence, kind="stable").tolist():
        depth[row[k]] = max(depth.get(row[k], 0), depth.get(column[k], 0) + 1)
    order = np.argsort([depth.get(source, 0) for source in column], kind="stable")
    return row[order], column[order], factor[order]


def build_job(topology: Topology, factors: Factors, draws: Draws, sheets: Sheets) -> Job:
    """For one lane."""
    place = np.append(factors.place, -1)  # so that node -1, which is none, stays -1
    node_of_bus = place[topology.node_of_bus]
    live = np.flatnonzero(node_of_bus[draws.bus] >= 0)
    live = live[np.argsort(node_of_bus[draws.bus[live]], kind="stable")]
    has_shunt = np.flatnonzero(topology.shunt_g)
    island_of_node = np.full(len(factors.place), -1)
    island_of_node[topology.slack_node] = topology.slack_island
    y_row = matrix_rows(topology)
    at_slack = island_of_node[y_row] >= 0
    port_start = np.searchsorted(topology.port_branch, np.arange(len(sheets.rated) + 1))
    has_ports = np.diff(port_start) > 0
    nothing = lanes.storage(0, 1)
    job = Job(
        steps=np.ones(1, np.int64),
        tolerance_pu=sheets.tolerance_pu,
        extent=FULL,
        has_ratings=int(sheets.rated.any()),
        free=factors.free,
        no_load_v=factors.no_load_v,
        inverse_pivot=factors.inverse_pivot,
        eliminations=factors.eliminations,
        terms=rows(
            [("node", "i8"), ("row", "i8"), ("share_row", "i8"), ("power", "c16")],
            *(column[live] for column in (node_of_bus[draws.bus], draws.row, draws.share_row)),
            draws.power_kva[live] / BASE_KW,
        ),
        buses=rows(
            [("node", "i8"), ("vm_min_pu", "f8"), ("vm_max_pu", "f8")], node_of_bus, sheets.vm_min_pu, sheets.vm_max_pu
        ),
        branches=rows(
            [("first_port", "i8"), ("end_port", "i8"), ("has_loading", "i8")],
            *(port_start[:-1], port_start[1:], sheets.rated & has_ports),
        ),
        ports=rows(
            [("start", "i8"), ("end", "i8"), ("start_rating2", "f8"), ("end_rating2", "f8")]
            + [(f"y_{ends}", "c16") for ends in ("ff", "ft", "tf", "tt")],
            *(place[topology.port_from], place[topology.port_to], *topology.port_rating.T**2, *topology.port_y.T),
        ),
        shunts=rows([("node", "i8"), ("conductance", "f8")], place[has_shunt], topology.shunt_g[has_shunt]),
        slacks=rows([("node", "i8"), ("island", "i8")], place[topology.slack_node], topology.slack_island),
        slack_admittances=rows(
            [("island", "i8"), ("node", "i8"), ("other", "i8"), ("y", "c16")],
            *(column[at_slack] for column in (island_of_node[y_row], place[y_row], place[topology.y_node], topology.y)),
        ),
        probes=_probe_table(sheets.probes, np.where(has_ports, port_start[:-1], -1)),
        v=nothing,
        draw=nothing,
        work=nothing,
        exchange=lanes.storage(sheets.islands, 1),
        trace=sheets.trace,
        vm_pu=sheets.vm_pu,
        loading_percent=sheets.loading_percent,
    )
    return with_own_lanes(job, 1)._replace(tolerance_pu=sheets.tolerance_pu)


def with_own_lanes(job: Job, width: int) -> Job:
    """A job that shares the tables but not the working space, as each thread needs."""
    v, draw, work = (lanes.storage(len(job.no_load_v) + 1, width) for _ in range(3))
    v["real"] = np.nan
    exchange = lanes.storage(len(job.exchange), width)
    job = job._replace(steps=np.ones(1, np.int64), tolerance_pu=np.array([TOLERANCE_PU]))
    return job._replace(v=v, draw=draw, work=work, exchange=exchange)


def _probe_table(probes: list[Probe], first_port: Ints) -> Any:
    return rows(
        [("row", "i8"), ("bus", "i8"), ("branch", "i8"), ("port", "i8"), ("turn", "c16")],
        [probe.row for probe in probes],
        [probe.position if probe.quantity == "vm_pu" else -1 for probe in probes],
        [probe.position if probe.quantity == "loading_percent" else -1 for probe in probes],
        [first_port[probe.position] if probe.quantity in ("p_kw", "q_kvar") else -1 for probe in probes],
        [BASE_KW * (-1j if probe.quantity == "q_kvar" else 1) for probe in probes],
    )
