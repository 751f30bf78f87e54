"""The tables that the compiled solvers read, and the buffers to which they write their results."""

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.jit import compiled, lanes, listed, rows
from cosim.jit.lanes import Storage
from cosim.network.model import BASE_KW, Topology
from cosim.network.multiphase import Legs
from cosim.network.powerflow.factors import Factors, matrix_rows

TOLERANCE_PU = 1e-8  # a solve has converged when no voltage changes by more in an iteration
LONGEST_MOVE = 0.5  # the most that one Newton iteration changes an angle (rad) or a magnitude (as a share of it)
SHORTEST_STRIDE = 2.0**-10  # the smallest share of the change in load that a continuation adds at once

# The first rows of the trace. Then come P and Q of the slack of each island, from island 0, which is the grid.
OUTPUTS = ("status", "loss_kw", "shunt_kw", "vm_min_pu", "vm_max_pu", "voltage_excess_pu", "loading_max_percent")
STATUS, LOSS, SHUNT, VM_MIN, VM_MAX, VOLTAGE_EXCESS, LOADING_MAX, EXCHANGE = range(len(OUTPUTS) + 1)

# The rows of `ResultBuffers.reactive`: how many nodes are beyond their generators' reactive limits, and the worst
# node's excess, reactive power and generator.
REACTIVE_ROWS = COUNT, EXCESS_KVAR, GIVEN_KVAR, GEN_ID = range(4)
_ROUNDING_SHARE, _ROUNDING_PU = 1e-3, 1e-5  # a case that was saved at a limit is not beyond it

# What a probe finds, and the factor after which it takes the real part. For a voltage, 0 asks for the magnitude.
INTO_START, INTO_BOTH_ENDS, LARGEST_CURRENT = range(3)
FLOWS = {"p_kw": (INTO_START, BASE_KW), "q_kvar": (INTO_START, -1j * BASE_KW)}
FLOWS |= {"loss_kw": (INTO_BOTH_ENDS, BASE_KW), "current_pu": (LARGEST_CURRENT, 1)}
_PARTS = {"vm_pu": 0, "v_real": 1, "v_imag": -1j}


class InjectionTerms(NamedTuple):
    """The consumption at the buses, as a sum of terms. Each term is a row of the trace times a complex power.

    With `legs`, a term's power is shared among the legs of its `injection`. In a balanced network, one that has no legs
    is constant power at its bus.
    """

    bus: Ints
    row: Ints
    power_kva: Complexes
    share_row: Ints  # a second row that multiplies the term, or -1
    injection: Ints | None = None
    legs: Legs | None = None  # the network's own first, all of them and in their order; then the devices'
    meter_row: Ints | None = None  # [injection] this row and the next get the kW and kvar beyond the terms'; or -1


class Probe(NamedTuple):
    """Asks for a quantity of one bus or branch to be copied to a row of the trace.

    An unbalanced network also has `unbalance_percent` of a bus; `node_vm_pu`, `v_real` and `v_imag` of a terminal; and
    `i_real` and `i_imag`, the current into a conductor of `Primitives`. The last four are in p.u., and 0 where dead.
    With legs, `leg_vm_pu` of an injection is their mean voltage, in p.u. of the rated; NaN if one is dead.
    """

    quantity: str  # vm_pu, v_real or v_imag of a bus; loading_percent or one of `FLOWS` of a branch
    position: int
    row: int


def full_effort() -> Any:
    """The accuracy that is asked of a solve within a step. The control loop may lower it in its early passes.

    The iteration stops when the change in voltage is below `tolerance_pu`, or below `share` times its first change. It
    sets `was_rough` if it stopped short of `TOLERANCE_PU`.
    """
    return rows([("tolerance_pu", "f8"), ("share", "f8"), ("was_rough", "f8")], [TOLERANCE_PU], 0.0, 0)


@dataclass(frozen=True)
class ResultBuffers:
    """The inputs and results of one chunk of steps. Each table is [row, step]."""

    trace: Floats  # [signal, step]: the rows of OUTPUTS, the exchange with each slack, then the devices' signals
    vm_pu: Floats
    loading_percent: Floats
    islands: int  # how many there can be, the grid's included
    probes: list[Probe]
    vm_min_pu: Floats  # [bus]
    vm_max_pu: Floats
    rated: Bools  # [branch]
    effort: Any = field(default_factory=full_effort)  # of a solve within a step
    steady_rows: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # trace rows that are fixed in a step
    span_end: Ints = field(default_factory=lambda: np.zeros(1, np.int64))  # [1]: the column at which the loop pauses

    # Only for an unbalanced network. A table that is None is not written, which saves time.
    node_vm_pu: Floats | None = None  # [terminal, step]
    unbalance_percent: Floats | None = None  # [bus, step]; NaN without three live phases
    unbalance_row: int = -1  # the row of the trace for the largest unbalance

    def __post_init__(self) -> None:
        if self.rated.any():  # so a solver may leave out the branches that never have a loading
            self.loading_percent[~self.rated] = np.nan

    def tables(self) -> list[Floats]:
        """All that have a column for each step."""
        return [table for table in vars(self).values() if isinstance(table, np.ndarray) and table.ndim == 2]

    @functools.cached_property
    def reactive(self) -> Floats:
        """[REACTIVE_ROWS, step]. Only a power flow with voltage-controlled generators writes to it."""
        return np.zeros((len(REACTIVE_ROWS), self.trace.shape[1]))


class FlowJob(NamedTuple):
    """All that a compiled solver needs. Nodes are numbered in the order of elimination, with the slacks last."""

    steps: Any  # [1]: how many to solve, from the clock's column on
    gathered: Any  # [1]: the step whose injections are in `injection`, for a job of one lane
    effort: Any  # [1]: see `full_effort`
    has_ratings: int
    no_load_v: Complexes
    nodes: Any  # those that are not slacks; for these and `loops`, see `Factors`
    loops: Any
    inverse_pivot: Complexes  # [node + 1]; 0 at the slacks, and at ground, which is last
    primitive_y: Complexes  # of an unbalanced network: see `Primitives`
    terms: Any
    all_injections: Any  # for each node, its range of `terms`
    changing_injections: Any  # the same, for the nodes whose injection may change within a step
    buses: Any
    branches: Any
    ports: Any
    shunts: Any
    islands: Any  # for each island, its range of `slack_admittances`
    slack_admittances: Any  # the slacks' rows of the admittance matrix
    voltage_probes: Any
    flow_probes: Any
    loading_probes: Any
    v: Storage
    injection: Storage  # conj(S) over the node's pivot, which saves a product in each iteration; at a slack, S
    current: Storage
    trace: Floats
    vm_pu: Floats
    loading_percent: Floats


def build_job(topology: Topology, factors: Factors, injections: InjectionTerms, buffers: ResultBuffers) -> FlowJob:
    """Arrange a topology as the tables that the solvers walk through, with working arrays for one lane."""
    place = np.append(factors.place, -1)  # so that node -1, which is none, stays -1
    node_of_bus = place[topology.node_of_bus]
    has_shunt = np.flatnonzero(topology.shunt_g)
    island_of_node = np.full(len(factors.place), -1)
    island_of_node[topology.slack_node] = topology.slack_island
    y_row = matrix_rows(topology)
    at_slack = np.flatnonzero(island_of_node[y_row] >= 0)
    at_slack = at_slack[np.argsort(island_of_node[y_row[at_slack]], kind="stable")]
    entry_start = np.searchsorted(island_of_node[y_row[at_slack]], np.arange(buffers.islands + 1))
    port_start = np.searchsorted(topology.port_branch, np.arange(len(buffers.rated) + 1))
    has_ports = np.diff(port_start) > 0
    voltage_limits = buffers.vm_min_pu, buffers.vm_max_pu
    nothing = lanes.storage(0, 1)
    job = FlowJob(
        steps=np.ones(1, np.int64),
        gathered=np.full(1, -1),
        effort=buffers.effort,
        has_ratings=int(buffers.rated.any()),
        no_load_v=factors.no_load_v,
        nodes=factors.nodes,
        loops=factors.loops,
        inverse_pivot=np.append(1 / factors.pivot, np.zeros(len(topology.slack_node) + 1, complex)),
        primitive_y=np.zeros(0, complex),
        **_injection_tables(injections, node_of_bus[injections.bus], factors, buffers.steady_rows),
        buses=rows([("node", "i8"), ("vm_min_pu", "f8"), ("vm_max_pu", "f8")], node_of_bus, *voltage_limits),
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
        injection=nothing,
        current=nothing,
        trace=buffers.trace,
        vm_pu=buffers.vm_pu,
        loading_percent=buffers.loading_percent,
    )
    return with_own_lanes(job, 1)._replace(effort=buffers.effort)


def with_own_lanes(job: FlowJob, width: int) -> FlowJob:
    """A job with the same tables and new working arrays of `width` lanes. Each thread needs its own."""
    v, injection, current = (lanes.storage(len(job.no_load_v) + 1, width) for _ in range(3))
    v["real"] = np.nan
    job = job._replace(steps=np.ones(1, np.int64), gathered=np.full(1, -1), effort=full_effort())
    return job._replace(v=v, injection=injection, current=current)


def _injection_tables(injections: InjectionTerms, node: Ints, factors: Factors, steady_rows: Ints) -> dict[str, Any]:
    """The terms of the energised nodes, sorted by node, and each node's range of them."""
    live = np.flatnonzero(node >= 0)
    live = live[np.argsort(node[live], kind="stable")]
    node, power, share_row = node[live], injections.power_kva[live] / BASE_KW, injections.share_row[live]
    free = node < len(factors.pivot)
    power[free] = power[free].conj() / factors.pivot[node[free]]
    terms = rows([("row", "i4"), ("share_row", "i4"), ("power", "c16")], injections.row[live], share_row, power)
    start = np.searchsorted(node, np.arange(len(factors.place) + 1))
    kinds = [("node", "u4"), ("first_term", "u4"), ("end_term", "u4")]
    ranges = rows(kinds, np.arange(len(factors.place)), start[:-1], start[1:])
    steady = np.isin(injections.row[live], steady_rows, kind="table") & (share_row < 0)
    return {"terms": terms, "all_injections": ranges, "changing_injections": ranges[np.unique(node[~steady])]}


def _probe_tables(probes: list[Probe], node_of_bus: Ints, first_port: Ints) -> dict[str, Any]:
    voltages = [(p.row, node_of_bus[p.position], _PARTS[p.quantity]) for p in probes if p.quantity in _PARTS]
    flows = [(p.row, first_port[p.position], *FLOWS[p.quantity]) for p in probes if p.quantity in FLOWS]
    loadings = [(probe.row, probe.position) for probe in probes if probe.quantity == "loading_percent"]
    return {
        "voltage_probes": listed([("row", "i8"), ("node", "i8"), ("turn", "c16")], voltages),
        "flow_probes": listed([("row", "i8"), ("port", "i8"), ("kind", "i8"), ("turn", "c16")], flows),
        "loading_probes": listed([("row", "i8"), ("branch", "i8")], loadings),
    }


def generator_table(topology: Topology, node: Ints) -> Any:
    """The voltage-controlled nodes that have a reactive limit. `node` gives the caller's number for each."""
    kinds = [("node", "i8"), ("id", "i8"), ("lowest", "f8"), ("highest", "f8")]
    return rows(kinds, node, topology.pv_gen, *topology.pv_q_limits.T)[np.isfinite(topology.pv_q_limits).any(axis=1)]


@compiled
def measure_excess(generators: Any, q_given: Floats, reactive: Floats, column: int) -> None:
    """Record how far generators are beyond their reactive limits, where those are not enforced.

    `q_given` is the reactive power that the generators give at each node, in p.u.
    """
    reactive[COUNT, column] = reactive[EXCESS_KVAR, column] = 0.0
    for generator in generators:
        q = q_given[generator.node]
        excess = max(generator.lowest - q, q - generator.highest)
        if excess > _ROUNDING_SHARE * abs(q) + _ROUNDING_PU:
            reactive[COUNT, column] += 1
            if excess * BASE_KW > reactive[EXCESS_KVAR, column]:
                reactive[EXCESS_KVAR, column], reactive[GIVEN_KVAR, column] = excess * BASE_KW, q * BASE_KW
                reactive[GEN_ID, column] = generator.id
