"""The one file that touches pandapower's internals: it has pandapower build the admittances that `runpp` would use."""

import contextlib
import copy
import logging
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandapower.auxiliary import _init_runpp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.idx_brch import BR_R, BR_STATUS, BR_X, F_BUS, SHIFT, T_BUS
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_TYPE, GS, NONE
from pandapower.pypower.makeYbus import branch_vectors

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.errors import CosimError, InputError, InputIssue
from cosim.network.model import BASE_KW, Net
from cosim.network.pandapower.support import numbers

BRANCH_KINDS = ("line", "trafo", "trafo3w", "impedance", "switch")


@dataclass(frozen=True)
class PassiveNetwork:
    """The passive network, energised or not. Its points are fused buses, star points and open ends of branches."""

    point_of_bus: Ints  # -1 for a bus out of service
    vn_kv: Floats  # [point]
    shunt_y: Complexes  # [point]

    # Two-ports. A trafo3w has one for each winding: 0 from the hv bus to its star point, then 1 to mv and 2 to lv.
    branch: Ints  # position in `Branches`
    winding: Ints
    ends: Ints  # [two-port, 2] points
    closed: Bools  # in service, and so are both ends
    y: Complexes  # [two-port, 4]; NaN where the element's data give no admittance
    shift_rad: Floats


@contextlib.contextmanager
def guarded(action: str) -> Iterator[None]:
    """Silence pandapower's advice, and report its failures, which are of every type, as bad input."""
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


def wiring(net: Net) -> PassiveNetwork:
    """For a net from `tables.unpack`."""
    passive = _passive(net)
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
        case, _ = _pd2ppc(passive)
    points, rows = case["bus"], case["branch"].real
    point_of_bus = passive._pd2ppc_lookups["bus"][: len(net.bus)].astype(np.int64)
    ends = rows[:, [F_BUS, T_BUS]].astype(np.int64)
    branch, winding = _owners(passive)
    shift_degree, first_impedance = rows[:, SHIFT].copy(), len(net.line) + len(net.trafo) + 3 * len(net.trafo3w)
    shift_degree[first_impedance:][: len(net.impedance)] = np.nan_to_num(numbers(net.impedance, "shift_degree"))
    return PassiveNetwork(
        point_of_bus=np.where(net.bus.in_service, point_of_bus, -1),
        vn_kv=points[:, BASE_KV],
        shunt_y=(points[:, GS] + 1j * points[:, BS]) * 1000 / BASE_KW,
        branch=branch,
        winding=winding,
        ends=ends,
        closed=(rows[:, BR_STATUS] > 0) & (points[ends, BUS_TYPE] != NONE).all(axis=1),
        y=_two_ports(rows) * net.sn_mva * 1000 / BASE_KW,
        shift_rad=np.radians(shift_degree),
    )


def _passive(net: Net) -> Net:
    """The net without its sources. pandapower insists on a slack, so it gets one on a bus of its own."""
    passive = copy.copy(net)
    spare = len(net.bus)
    passive.bus = pd.DataFrame({"vn_kv": [*net.bus.vn_kv, 1.0], "in_service": [*net.bus.in_service, True]})
    slack = {"bus": spare, "vm_pu": 1.0, "va_degree": 0.0, "slack_weight": 1.0, "in_service": True}
    passive.ext_grid = pd.DataFrame([slack])
    passive.gen = net.gen.iloc[:0]
    passive._pd2ppc_lookups = {}
    return passive


def _owners(net: Net) -> tuple[Ints, Ints]:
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
    rows = rows.copy()
    rows[:, BR_STATUS] = 1
    usable = np.isfinite(rows[:, [BR_R, BR_X]]).all(axis=1) & (rows[:, [BR_R, BR_X]] != 0).any(axis=1)
    y = np.full((len(rows), 4), np.nan, dtype=np.complex128)
    with guarded("build the network's admittances"):
        tt, ff, ft, tf = branch_vectors(rows[usable], usable.sum())
    y[usable] = np.column_stack([ff, ft, tf, tt])
    return y
