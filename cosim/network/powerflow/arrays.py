"""Turns a topology into the tables that the solvers walk through.

What the compiled solvers work on, and where they put their results.

How far voltage-controlled generators are beyond their reactive limits, which the power flow does not enforce.
"""

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.jit import compiled, lanes, listed, rows
from cosim.jit.lanes import Storage
from cosim.network.model import BASE_KW, Topology
from cosim.network.powerflow.factors import Factors, matrix_rows

# For each step: how many nodes are beyond their limits, and the worst one's excess, output and generator.
REACTIVE_ROWS = COUNT, EXCESS_KVAR, GIVEN_KVAR, GEN_ID = range(4)
_ROUNDING_SHARE, _ROUNDING_PU = 1e-3, 1e-5  # a case that was saved at a limit is not beyond it


def generator_table(topology: Topology, node: Ints) -> Any:
    """Those that have a limit. `node` is the caller's number for each voltage-controlled node."""
    kinds = [("node", "i8"), ("id", "i8"), ("lowest", "f8"), ("highest", "f8")]
    return rows(kinds, node, topology.pv_gen, *topology.pv_q_limits.T)[np.isfinite(topology.pv_q_limits).any(axis=1)]


@compiled
def measure_excess(generators: Any, q_given: Floats, reactive: Floats, column: int) -> None:
    """`q_given` is by node, in p.u."""
    reactive[COUNT, column] = reactive[EXCESS_KVAR, column] = 0.0
    for generator in generators:
        q = q_given[generator.node]
        excess = max(generator.lowest - q, q - generator.highest)
        if excess > _ROUNDING_SHARE * abs(q) + _ROUNDING_PU:
            reactive[COUNT, column] += 1
            if excess * BASE_KW > reactive[EXCESS_KVAR, column]:
                reactive[EXCESS_KVAR, column], reactive[GIVEN_KVAR, column] = excess * BASE_KW, q * BASE_KW
                reactive[GEN_ID, column] = generator.id


TOLERANCE_PU = 1e-8
LONGEST_MOVE = 0.5  # of a Newton iteration, in radians or as a share of the magnitude: a poor start must not fly off
SHORTEST_STRIDE = 2.0**-10  # of a continuation, as a share of its whole way

# The first rows of the trace. Then come P and Q of the slack of each island, from island 0, which is the grid.
OUTPUTS = ("status", "loss_kw", "shunt_kw", "vm_min_pu", "vm_max_pu", "voltage_excess_pu", "loading_max_percent")
STATUS, LOSS, SHUNT, VM_MIN, VM_MAX, VOLTAGE_EXCESS, LOADING_MAX, EXCHANGE = range(len(OUTPUTS) + 1)


class Job(NamedTuple):
    """Nodes are in the order of elimination, with the slacks last. `solver_arrays` describes the tables."""

    steps: Any  # [1]: how many to solve, from the clock's column on
    gathered: Any  # [1]: the step whose steady draws one lane holds
    effort: Any  # [1]: see `solver_arrays.full_effort`
    has_ratings: int
    no_load_v: Complexes
    nodes: Any  # those that are not slacks
    loops: Any
    terms: Any
    all_draws: Any
    moving_draws: Any  # those that may change within a step
    buses: Any
    branches: Any
    ports: Any
    shunts: Any
    islands: Any
    slack_admittances: Any
    voltage_probes: Any
    flow_probes: Any
    loading_probes: Any
    v: Storage
    draw: Storage  # conj(S) over the node's pivot, which saves a product in each iteration; at a slack, S
    current: Storage
    trace: Floats
    vm_pu: Floats
    loading_percent: Floats


class InjectionTerms(NamedTuple):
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


def full_effort() -> Any:
    """One lane may stop once its change is below a `share` of its first, and then says that it `was_rough`."""
    return rows([("tolerance_pu", "f8"), ("share", "f8"), ("was_rough", "i8")], [TOLERANCE_PU], 0.0, 0)


@dataclass(frozen=True)
class ResultBuffers:
    """One chunk of steps: each table is [row, step]."""

    trace: Floats
    vm_pu: Floats
    loading_percent: Floats
    islands: int  # how many there can be, the grid's included
    probes: list[Probe]
    vm_min_pu: Floats  # [bus]
    vm_max_pu: Floats
    rated: Bools  # [branch]
    effort: Any = field(default_factory=full_effort)  # of a solve within a step
    steady_rows: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # those that no pass of a step changes

    @functools.cached_property
    def reactive(self) -> Floats:
        """See `reactive_limits`. Only a power flow with voltage-controlled generators writes to it."""
        return np.zeros((len(REACTIVE_ROWS), self.trace.shape[1]))


def build_job(topology: Topology, factors: Factors, draws: InjectionTerms, buffers: ResultBuffers) -> Job:
    """For one lane."""
    place = np.append(factors.place, -1)  # so that node -1, which is none, stays -1
    node_of_bus = place[topology.node_of_bus]
    terms, all_draws, moving_draws = _draw_tables(draws, node_of_bus[draws.bus], factors, buffers.steady_rows)
    has_shunt = np.flatnonzero(topology.shunt_g)
    island_of_node = np.full(len(factors.place), -1)
    island_of_node[topology.slack_node] = topology.slack_island
    y_row = matrix_rows(topology)
    at_slack = np.flatnonzero(island_of_node[y_row] >= 0)
    at_slack = at_slack[np.argsort(island_of_node[y_row[at_slack]], kind="stable")]
    entry_start = np.searchsorted(island_of_node[y_row[at_slack]], np.arange(buffers.islands + 1))
    port_start = np.searchsorted(topology.port_branch, np.arange(len(buffers.rated) + 1))
    has_ports = np.diff(port_start) > 0
    nothing = lanes.storage(0, 1)
    job = Job(
        steps=np.ones(1, np.int64),
        gathered=np.full(1, -1),
        effort=buffers.effort,
        has_ratings=int(buffers.rated.any()),
        no_load_v=factors.no_load_v,
        nodes=factors.nodes,
        loops=factors.loops,
        terms=terms,
        all_draws=all_draws,
        moving_draws=moving_draws,
        buses=rows(
            [("node", "i8"), ("vm_min_pu", "f8"), ("vm_max_pu", "f8")],
            node_of_bus,
            buffers.vm_min_pu,
            buffers.vm_max_pu,
        ),
        branches=rows(
            [("first_port", "u4"), ("end_port", "u4"), ("has_loading", "u8")],
            *(port_start[:-1], port_start[1:], buffers.rated & has_ports),
        ),
        ports=rows(
            [("start", "i8"), ("end", "i8"), ("start_rating2", "f8"), ("end_rating2", "f8")]
            + [(f"y_{ends}", "c16") for ends in ("ff", "ft", "tf", "tt")],
            *(place[topology.port_from], place[topology.port_to], *topology.port_rating.T**2, *topology.port_y.T),
        ),
        shunts=rows([("node", "i8"), ("conductance", "f8")], place[has_shunt], topology.shunt_g[has_shunt]),
        islands=rows([("first_entry", "u4"), ("end_entry", "u4")], entry_start[:-1], entry_start[1:]),
        slack_admittances=rows(
            [("node", "i8"), ("other", "i8"), ("y", "c16")],
            *(place[y_row[at_slack]], place[topology.y_node[at_slack]], topology.y[at_slack]),
        ),
        **_probe_tables(buffers.probes, node_of_bus, np.where(has_ports, port_start[:-1], -1)),
        v=nothing,
        draw=nothing,
        current=nothing,
        trace=buffers.trace,
        vm_pu=buffers.vm_pu,
        loading_percent=buffers.loading_percent,
    )
    return with_own_lanes(job, 1)._replace(effort=buffers.effort)


def with_own_lanes(job: Job, width: int) -> Job:
    """A job that shares the tables but not the working space, as each thread needs."""
    v, draw, current = (lanes.storage(len(job.no_load_v) + 1, width) for _ in range(3))
    v["real"] = np.nan
    job = job._replace(steps=np.ones(1, np.int64), gathered=np.full(1, -1), effort=full_effort())
    return job._replace(v=v, draw=draw, current=current)


def _draw_tables(draws: InjectionTerms, node: Ints, factors: Factors, steady_rows: Ints) -> tuple[Any, Any, Any]:
    """The terms, each node's range of them, and the ranges of the nodes whose draw may change within a step."""
    live = np.flatnonzero(node >= 0)
    live = live[np.argsort(node[live], kind="stable")]
    node, power, share_row = node[live], draws.power_kva[live] / BASE_KW, draws.share_row[live]
    free = node < len(factors.pivot)
    power[free] = power[free].conj() / factors.pivot[node[free]]
    terms = rows([("row", "i4"), ("share_row", "i4"), ("power", "c16")], draws.row[live], share_row, power)
    start = np.searchsorted(node, np.arange(len(factors.place) + 1))
    kinds = [("node", "u4"), ("first_term", "u4"), ("end_term", "u4")]
    ranges = rows(kinds, np.arange(len(factors.place)), start[:-1], start[1:])
    steady = np.isin(draws.row[live], steady_rows, kind="table") & (share_row < 0)
    return terms, ranges, ranges[np.unique(node[~steady])]


def _probe_tables(probes: list[Probe], node_of_bus: Ints, first_port: Ints) -> dict[str, Any]:
    turns = {"p_kw": BASE_KW, "q_kvar": -1j * BASE_KW}
    voltages = [(probe.row, node_of_bus[probe.position]) for probe in probes if probe.quantity == "vm_pu"]
    flows = [(p.row, first_port[p.position], turns[p.quantity]) for p in probes if p.quantity in turns]
    loadings = [(probe.row, probe.position) for probe in probes if probe.quantity == "loading_percent"]
    return {
        "voltage_probes": listed([("row", "i8"), ("node", "i8")], voltages),
        "flow_probes": listed([("row", "i8"), ("port", "i8"), ("turn", "c16")], flows),
        "loading_probes": listed([("row", "i8"), ("branch", "i8")], loadings),
    }
