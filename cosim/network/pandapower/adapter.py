"""The electrical model of a pandapower net: its admittances, ratings and voltage sources.

pandapower itself builds the admittances, so they are exactly those that `runpp` would use. This is the only file that
touches pandapower's internals.
"""

import contextlib
import copy
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import _init_runpp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.idx_brch import BR_R, BR_STATUS, BR_X, F_BUS, SHIFT, T_BUS
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_TYPE, GS, NONE
from pandapower.pypower.makeYbus import branch_vectors

from cosim.arrays import Complexes, Floats, Ints
from cosim.errors import CosimError, InputError, InputIssue
from cosim.network.energise import PassiveNetwork, VoltageSources, energise
from cosim.network.model import BASE_KW, Branches, Buses, Injections, Net, Topology
from cosim.network.pandapower.tables import branch_table, in_service, numbers, positions, stored_voltages

BRANCH_KINDS = ("line", "trafo", "trafo3w", "impedance", "xward", "switch")
IDEAL_GRID = {"s_sc_max_mva": 1e12, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}

# Converted cases mark "no limit" with 9,900 MVA, 99,999 MVA or 99,999 kA. No single circuit is built for as much.
_PLACEHOLDER_MVA = 9000.0
_PLACEHOLDER_KA = 99.0
_PER_UNIT_KV = 1.0  # stands for no voltage in a case that is all per unit, whose currents in kA mean nothing
_PLACEHOLDER_TRAFO_MVA = 99.999  # 99,999 kVA, from the time when pandapower counted in kVA


@contextlib.contextmanager
def guarded(action: str) -> Iterator[None]:
    """Silence pandapower's warnings in the block, and turn any exception that it raises into an InputError."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            yield
    except CosimError:
        raise
    except Exception as error:
        problem = f"pandapower cannot {action} ({type(error).__name__}: {str(error)[:200]})"
        raise InputError(InputIssue(problem, "Check that pandapower itself can open and solve this network")) from error
    finally:
        logger.setLevel(level)


def topology_of(
    net: Net, forming_units: tuple[int, ...], buses: Buses, branches: Branches, injections: Injections
) -> Topology:
    """The topology of an unpacked net whose settings have been applied."""
    passive = passive_network(net)
    slack_v, vm_pu = setpoints(net, passive)
    inner = passive.ends[branches.kind[passive.branch] == "xward", 1]
    vm_pu |= dict(zip(inner.tolist(), net.xward.vm_pu, strict=True))
    gen_id, q_limits = _reactive_limits(net, passive)
    q_limits[inner] = -np.inf, np.inf
    enforced = bool(net.user_pf_options.get("enforce_q_lims"))
    sources = VoltageSources(slack_v, vm_pu, gen_id, q_limits, stored_voltages(net), enforced)
    return energise(passive, sources, forming_units, buses, branches, injections)


def passive_network(net: Net) -> PassiveNetwork:
    """The branches and shunts of an unpacked net, as admittances."""
    passive, case = _case(net)
    points, rows = case["bus"], case["branch"].real
    point_of_bus = passive._pd2ppc_lookups["bus"][: len(net.bus)].astype(np.int64)
    ends = rows[:, [F_BUS, T_BUS]].astype(np.int64)
    branch, winding = _owners(passive)
    shift_degree, first_impedance = rows[:, SHIFT].copy(), len(net.line) + len(net.trafo) + 3 * len(net.trafo3w)
    shift_degree[first_impedance:][: len(net.impedance)] = np.nan_to_num(numbers(net.impedance, "shift_degree"))
    limit_ka = np.concatenate([rated_ka(net, kind) for kind in BRANCH_KINDS])[branch, winding]
    with np.errstate(all="ignore"):
        rating = np.nan_to_num(100 * _ka(BASE_KW / 1000, points[ends, BASE_KV]) / limit_ka)
    return PassiveNetwork(
        point_of_bus=np.where(net.bus.in_service, point_of_bus, -1),
        shunt_y=(points[:, GS] + 1j * points[:, BS]) * 1000 / BASE_KW,
        branch=branch,
        winding=winding,
        ends=ends,
        closed=(rows[:, BR_STATUS] > 0) & (points[ends, BUS_TYPE] != NONE).all(axis=1),
        y=_two_ports(rows) * net.sn_mva * 1000 / BASE_KW,
        rating=rating,
        shift_rad=np.radians(shift_degree),
    )


def zero_sequence_two_ports(net: Net) -> Complexes:
    """Like `PassiveNetwork.y`, for the zero sequence and on the power base of one phase."""
    net = copy.copy(net)
    net.trafo = net.trafo.assign(in_service=True)  # pandapower gives the others no admittance to earth
    rows = _case(net, 0)[1]["branch"].real
    return np.asarray(_two_ports(rows) * net.sn_mva * 1000 / BASE_KW)


def _case(net: Net, sequence: int | None = None) -> tuple[Net, dict[str, Any]]:
    """The net without its sources, and pandapower's matrices of it: those of `runpp`, or of one sequence."""
    passive = _without_sources(net)
    with guarded("build the network's admittances"):
        _init_runpp_options(
            passive,
            algorithm="nr",
            calculate_voltage_angles=True,
            init="flat",
            max_iteration="auto",
            tolerance_mva=1e-8,
            trafo_model="t",
            trafo_loading="current",
            enforce_p_lims=False,
            enforce_q_lims=False,
            check_connectivity=False,
            voltage_depend_loads=False,
            passed_parameters={},
            numba=False,
            lightsim2grid=False,
        )
        if sequence is not None:
            passive._options["mode"] = "pf_3ph"
        return passive, _pd2ppc(passive, sequence)[0]


def _without_sources(net: Net) -> Net:
    """The net without its sources. pandapower needs a slack, so it gets one on an extra, unconnected bus."""
    passive = copy.copy(net)
    spare = len(net.bus)
    passive.bus = pd.DataFrame({"vn_kv": [*net.bus.vn_kv, 1.0], "in_service": [*net.bus.in_service, True]})
    slack = {"bus": spare, "vm_pu": 1.0, "va_degree": 0.0, "slack_weight": 1.0, "in_service": True}
    passive.ext_grid = pd.DataFrame([slack | IDEAL_GRID])
    passive.gen = net.gen.iloc[:0]
    passive._pd2ppc_lookups = {}
    return passive


def _owners(net: Net) -> tuple[Ints, Ints]:
    """For each row of pandapower's branch matrix: its position in `Branches`, and its winding."""
    branches, windings, first = [], [], 0
    for kind in BRANCH_KINDS:
        rows = np.arange(len(net[kind]))
        if kind == "switch":
            has_impedance = np.asarray(net._impedance_bb_switches, dtype=bool)
            rows = np.flatnonzero(has_impedance[(net.switch.et == "b").to_numpy()])
        for winding in range(3 if kind == "trafo3w" else 1):
            branches.append(first + rows)
            windings.append(np.full(len(rows), winding))
        first += len(net[kind])
    return np.concatenate(branches), np.concatenate(windings)


def _two_ports(rows: Floats) -> Complexes:
    """The admittances ff, ft, tf and tt of each row of pandapower's branch matrix, even if it is switched off."""
    rows = rows.copy()
    rows[:, BR_STATUS] = 1
    usable = np.isfinite(rows[:, [BR_R, BR_X]]).all(axis=1) & (rows[:, [BR_R, BR_X]] != 0).any(axis=1)
    y = np.full((len(rows), 4), np.nan, dtype=np.complex128)
    with guarded("build the network's admittances"):
        tt, ff, ft, tf = branch_vectors(rows[usable], usable.sum())
    y[usable] = np.column_stack([ff, ft, tf, tt])
    return y


def rated_ka(net: Net, kind: str) -> Floats:
    """The current at which pandapower's `loading_percent` is 100, as [element, winding, end]; NaN if unrated."""
    table = branch_table(net, kind)
    limit_ka = np.full((len(table), 3, 2), np.nan)
    with np.errstate(all="ignore"):
        circuits = numbers(table, "parallel") * numbers(table, "df")
        if kind == "line":
            max_ka = numbers(table, "max_i_ka")
            vn_kv = numbers(net.bus, "vn_kv")[positions(net.bus, table.from_bus)]
            real = ((max_ka < _PLACEHOLDER_KA) | (vn_kv == _PER_UNIT_KV)) & (max_ka < _ka(_PLACEHOLDER_MVA, vn_kv))
            limit_ka[real, 0] = (max_ka * circuits)[real, None]
        elif kind == "trafo":
            for end, side in enumerate(("hv", "lv")):
                sn_mva = _real_mva(numbers(table, "sn_mva"))
                limit_ka[:, 0, end] = _ka(sn_mva, numbers(table, f"vn_{side}_kv")) * circuits
        elif kind == "trafo3w":
            for winding, side in enumerate(("hv", "mv", "lv")):
                sn_mva = _real_mva(numbers(table, f"sn_{side}_mva"))
                limit_ka[:, winding, min(winding, 1)] = _ka(sn_mva, numbers(table, f"vn_{side}_kv"))
        elif kind == "switch":  # without an impedance its buses are one node, and its current is unknown
            limit_ka[:, 0] = np.where(numbers(table, "z_ohm") > 0, numbers(table, "in_ka"), np.nan)[:, None]
    return np.where((limit_ka > 0) & np.isfinite(limit_ka), limit_ka, np.nan)


def _real_mva(rating_mva: Floats) -> Floats:
    return np.where(
        (rating_mva < _PLACEHOLDER_MVA) & (abs(rating_mva - _PLACEHOLDER_TRAFO_MVA) > 1e-6), rating_mva, np.nan
    )


def _ka(s_mva: Floats | float, vn_kv: Floats) -> Floats:
    return np.asarray(s_mva / (np.sqrt(3) * vn_kv))


def setpoints(net: Net, passive: PassiveNetwork) -> tuple[dict[int, complex], dict[int, float]]:
    """By point: the complex voltage of each slack, and the magnitude that each generator or slack holds."""
    grids, gens = in_service(net.ext_grid), in_service(net.gen)
    angles_on = bool(net.user_pf_options.get("calculate_voltage_angles", True))

    def agreed(at: list[int], values: list[float], quantity: str) -> dict[int, float]:
        by_point: dict[int, float] = {}
        for bus, value in zip(at, values, strict=True):
            point = int(passive.point_of_bus[bus])
            if point >= 0 and not np.isclose(by_point.setdefault(point, value), value):
                problem = f"The generators and external grids joined at bus {net.bus.user_id[bus]} differ in {quantity}"
                raise InputError(InputIssue(problem, "Give them one setpoint"))
        return by_point

    vm_pu = agreed([*grids.bus, *gens.bus], [*grids.vm_pu, *gens.vm_pu], "vm_pu")
    va_degree = {int(point): 0.0 for point in passive.point_of_bus[gens.bus[gens.slack]] if point >= 0}
    va_degree |= agreed(list(grids.bus), list(grids.va_degree * angles_on), "va_degree")
    return {point: vm_pu[point] * np.exp(1j * np.radians(va)) for point, va in va_degree.items()}, vm_pu


def _reactive_limits(net: Net, passive: PassiveNetwork) -> tuple[Ints, Floats]:
    """By point: the id of its first generator, and the sums of its generators' lower and upper limits."""
    gens, size = in_service(net.gen), len(passive.shunt_y) + 1
    point = passive.point_of_bus[gens.bus.to_numpy(dtype=np.int64)]
    ids, limits = np.zeros(size, np.int64), np.zeros((size, 2))
    ids[point[::-1]] = numbers(gens, "user_id")[::-1]
    lowest, highest = np.fmax(numbers(gens, "min_q_mvar"), -np.inf), np.fmin(numbers(gens, "max_q_mvar"), np.inf)
    np.add.at(limits, point, np.column_stack([lowest, highest]))
    return ids, limits * 1000 / BASE_KW
