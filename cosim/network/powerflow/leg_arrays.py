"""The tables that the solver for legs reads, beside those of `arrays.py`.

Nodes are numbered in the order of elimination. One more node, the last, is ground.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Bools, Ints
from cosim.jit import lanes, listed, rows
from cosim.jit.lanes import Storage
from cosim.network.model import BASE_KW, Network, Topology
from cosim.network.multiphase import CONSTANT_POWER, Leg, Legs
from cosim.network.powerflow.arrays import FlowJob, InjectionTerms, ResultBuffers, build_job, with_own_lanes
from cosim.network.powerflow.factors import Factors
from cosim.network.powerflow.load_models import FIXED_MODELS, law_table
from cosim.network.powerflow.phase_results import PhaseTables, phase_tables

_TERM = [("row", "i4"), ("share_row", "i4"), ("power", "c16")]  # a row of -1 is 1
_RANGE = [("first", "u4"), ("end", "u4")]


class LegJob(NamedTuple):
    """A `FlowJob` whose injections are legs."""

    flow: FlowJob
    phases: PhaseTables  # empty for a balanced network
    is_balanced: int
    laws: Any  # see `load_models.py`
    legs: Any  # those that are energised, each with its range of `terms`
    terms: Any  # of each leg's admittance at its rated voltage
    all_legs: Any  # positions in `legs`
    changing_legs: Any  # those that may change within a step
    slack_legs: Any  # the ends of legs that lie at a slack
    iterated: Any  # the nodes that a leg's current reaches in the upward sweep, rising
    probed: Any  # the further nodes that each solve must find, falling
    remaining: Any  # all others, falling
    meters: Any  # each with its ranges of `chosen_legs` and of `meter_terms`
    meter_terms: Any
    leg_probes: Any  # each with its range of `chosen_legs`
    chosen_legs: Any
    admittance: Storage  # [leg] the sum of its terms
    drawn: Storage  # [leg] its current in the last round, kept only while the iteration is slow
    is_warm: int = 0  # 1 if `solve_legs_in_lanes` is to start from the voltages that it is given


def all_legs(injections: InjectionTerms) -> Legs:
    """The legs of a run, with one at constant power for each injection that has none."""
    assert injections.legs is not None and injections.injection is not None
    numbers, term = np.unique(injections.injection, return_index=True)
    bare = ~np.isin(numbers, injections.legs.injection)
    return injections.legs + Legs.of(list(map(Leg, numbers[bare].tolist(), injections.bus[term[bare]].tolist())))


def build_leg_job(
    topology: Topology,
    factors: Factors,
    injections: InjectionTerms,
    buffers: ResultBuffers,
    network: Network | None,
) -> LegJob:
    """Arrange a topology and its legs as tables, with working arrays for one lane."""
    is_balanced, ground = not len(topology.node_of_terminal), len(factors.place)
    no_terms = InjectionTerms(*(column[:0] for column in injections[:4]))  # type: ignore[arg-type]
    flow = build_job(topology, factors, no_terms, buffers if is_balanced else replace(buffers, probes=[]))
    phases, read = phase_tables(topology, factors, buffers, None if is_balanced else network)
    if network and network.primitives:
        flow = flow._replace(primitive_y=topology.primitive_y.copy())

    legs = all_legs(injections) if is_balanced else injections.legs
    assert legs is not None
    anchor = np.pad(topology.leg_y, (0, len(legs.start) - len(topology.leg_y)))
    is_fixed = np.isin(legs.model, FIXED_MODELS)
    legs += replace(legs[is_fixed], model=-legs.model[is_fixed])
    anchor = np.pad(anchor, (0, int(is_fixed.sum())))
    node = topology.node_of_bus if is_balanced else topology.node_of_terminal
    place = np.append(np.append(factors.place, -1)[node], ground)  # the last entry serves GROUND
    start, end = place[legs.start], place[legs.end]
    is_live = (start >= 0) & (end >= 0) & (start != end)
    cut_off = legs.injection[~is_live]
    live = np.flatnonzero(is_live)[np.argsort(start[is_live], kind="stable")]
    legs, start, end, anchor = legs[live], start[live], end[live], anchor[live]

    terms, leg_of_term = _leg_terms(legs, injections)
    term_start = np.searchsorted(leg_of_term, np.arange(len(live) + 1))
    steady = (np.isin(terms["row"], buffers.steady_rows) | (terms["row"] < 0)) & (terms["share_row"] < 0)
    laws, law = law_table(legs)
    kinds = [(name, "u4") for name in ("start", "end", "law", "first_term", "end_term")]
    table = rows(
        [*kinds, ("scale", "f8"), ("anchor", "c16")],
        *(start, end, law, term_start[:-1], term_start[1:], legs.base_pu**-2.0, anchor),
    )
    iterated = _with_later_nodes(flow, np.append(start, end))
    probed = _with_later_nodes(flow, np.append(read, flow.slack_admittances["other"])) | is_balanced
    return LegJob(
        flow=flow,
        phases=phases,
        is_balanced=int(is_balanced),
        laws=laws,
        legs=table,
        terms=terms,
        all_legs=np.arange(len(live), dtype=np.uint32),
        changing_legs=np.unique(leg_of_term[~steady]).astype(np.uint32),
        slack_legs=_slack_legs(topology, factors, start, end),
        iterated=np.flatnonzero(iterated).astype(np.uint32),
        probed=_falling(probed & ~iterated),
        remaining=_falling(~probed & ~iterated),
        **_meters_and_probes(legs, terms, leg_of_term, cut_off, injections, buffers),
        admittance=lanes.storage(len(live), 1),
        drawn=lanes.storage(len(live), 1),
    )


def with_lanes(job: LegJob, width: int) -> LegJob:
    """A job with the same tables and new working arrays, for another thread."""
    admittance, drawn = (lanes.storage(len(job.legs), width) for _ in range(2))
    return job._replace(flow=with_own_lanes(job.flow, width), admittance=admittance, drawn=drawn)


def _falling(chosen: Bools) -> Any:
    return np.flatnonzero(chosen)[::-1].astype(np.uint32)


def _with_later_nodes(flow: FlowJob, nodes: Ints) -> Bools:
    """[free node] True for these nodes, and for all on which their voltages depend in the downward sweep."""
    free = len(flow.nodes)
    parent, is_in = flow.nodes["parent"].tolist(), [False] * free + [True]
    for node in np.unique(nodes[(nodes >= 0) & (nodes < free)]).tolist():
        while not is_in[node]:
            is_in[node], node = True, parent[node]
    return np.array(is_in[:free], bool)


def _leg_terms(legs: Legs, injections: InjectionTerms) -> tuple[Any, Ints]:
    """Each leg's share of its injection's terms, as admittances, and the leg of each."""
    assert injections.injection is not None
    order = np.argsort(injections.injection, kind="stable")
    first, end = (np.searchsorted(injections.injection[order], legs.injection, side) for side in ("left", "right"))
    count = np.where(legs.model < 0, np.minimum(end - first, 1), end - first)
    leg = np.repeat(np.arange(len(count)), count)
    term = order[first[leg] + np.arange(len(leg)) - (np.cumsum(count) - count)[leg]]
    is_fixed = legs.model[leg] < 0
    power = np.where(is_fixed, 1j * legs.nominal_kva.imag[leg], injections.power_kva[term] * legs.share[leg])
    row = np.where(is_fixed, -1, injections.row[term])
    return rows(_TERM, row, injections.share_row[term], power.conj() / BASE_KW / legs.base_pu[leg] ** 2), leg


def _slack_legs(topology: Topology, factors: Factors, start: Ints, end: Ints) -> Any:
    island = np.full(len(factors.place) + 1, -1)
    island[factors.place[topology.slack_node]] = topology.slack_island
    found = [
        (leg, nodes[leg], island[nodes[leg]], sign)
        for nodes, sign in ((start, BASE_KW), (end, -BASE_KW))
        for leg in np.flatnonzero(island[nodes] >= 0)
    ]
    return listed([("leg", "u4"), ("node", "u4"), ("island", "i8"), ("sign_kw", "f8")], found)


def _meters_and_probes(
    legs: Legs, terms: Any, leg_of_term: Ints, cut_off: Ints, injections: InjectionTerms, buffers: ResultBuffers
) -> dict[str, Any]:
    """A meter is what its legs take, less their terms at the rated voltage. Those of one row are added up here."""
    chosen: list[int] = []
    meters, meter_terms, probes = [], list[tuple[int, int, complex]](), []
    if injections.meter_row is not None:
        varies = (legs.model != CONSTANT_POWER) | (legs.v_min_pu + legs.v_low_pu > 0) | (legs.v_max_pu < np.inf)
        meter = np.where(varies, injections.meter_row[legs.injection], -1)
        rated_kva = terms["power"].conj() * legs.base_pu[leg_of_term] ** 2 * BASE_KW
        for row in np.unique(injections.meter_row[injections.meter_row >= 0]).tolist():
            first = len(chosen), len(meter_terms)
            chosen += np.flatnonzero(meter == row).tolist()
            own, sums = (meter[leg_of_term] == row) & (terms["row"] >= 0), dict[tuple[int, int], complex]()
            for key, power in zip(terms[["row", "share_row"]][own].tolist(), rated_kva[own].tolist(), strict=True):
                sums[key] = sums.get(key, 0) + power
            meter_terms += [(*key, power) for key, power in sums.items()]
            meters.append((row, first[0], len(chosen), first[1], len(meter_terms)))
    for probe in buffers.probes:
        if probe.quantity == "leg_vm_pu":
            own = (legs.injection == probe.position) & (legs.model > 0) & (probe.position not in cut_off)
            probes.append((probe.row, len(chosen), len(chosen) + own.sum()))
            chosen += np.flatnonzero(own).tolist()
    return {
        "meters": listed([("row", "i8"), *_RANGE, ("first_term", "u4"), ("end_term", "u4")], meters),
        "meter_terms": listed(_TERM, meter_terms),
        "leg_probes": listed([("row", "i8"), *_RANGE], probes),
        "chosen_legs": np.array(chosen, np.uint32),
    }
