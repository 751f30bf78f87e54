"""A pandapower net's buses, branches, injections and settings, as the arrays of `model`.

Branch ratings, by pandapower's definition of `loading_percent`.
"""

import copy
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Floats
from cosim.network.model import BASE_KW, MAX_NAME_LENGTH, Branches, Buses, Injections, Net, Settings, Texts
from cosim.network.pandapower import adapter
from cosim.network.pandapower.adapter import BRANCH_KINDS, PassiveNetwork
from cosim.network.pandapower.support import BUS_COLUMNS, branch_table, in_service, listed, numbers, positions

# Converted cases mark "no limit" with 9,900 MVA, 99,999 MVA or 99,999 kA. No single circuit is built for as much.
_PLACEHOLDER_MVA = 9000.0
_PLACEHOLDER_KA = 99.0
_PER_UNIT_KV = 1.0  # stands for no voltage in a case that is all per unit, whose currents in kA mean nothing
_PLACEHOLDER_TRAFO_MVA = 99.999  # 99,999 kVA, from the time when pandapower counted in kVA


def rated(net: Net, kind: str) -> Bools:
    return np.asarray(np.isfinite(rated_ka(net, kind)).any(axis=(1, 2)))


def port_ratings(net: Net, wiring: PassiveNetwork) -> Floats:
    """[two-port, 2]: loading in percent for 1 p.u. of current at each end."""
    limit_ka = np.concatenate([rated_ka(net, kind) for kind in BRANCH_KINDS])[wiring.branch, wiring.winding]
    with np.errstate(all="ignore"):
        base_ka = _ka(BASE_KW / 1000, wiring.vn_kv[wiring.ends])
        return np.asarray(np.nan_to_num(100 * base_ka / limit_ka))


def rated_ka(net: Net, kind: str) -> Floats:
    """[element, winding, end]: the current at full loading, or NaN."""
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


_INJECTION_KINDS = ("load", "sgen", "gen", "storage", "motor", "ward", "asymmetric_load", "asymmetric_sgen")
_TAPPED_KINDS = ("trafo", "trafo3w")


def buses(net: Net) -> Buses:
    lowest, highest = numbers(net.bus, "min_vm_pu"), numbers(net.bus, "max_vm_pu")
    x, y = np.array([_point(geo) for geo in net.bus.get("geo", [None] * len(net.bus))]).T
    return Buses(
        id=net.bus.index.to_numpy(dtype=np.int64, copy=True),
        name=_names(net.bus),
        vn_kv=numbers(net.bus, "vn_kv").copy(),
        in_service=net.bus.in_service.to_numpy(dtype=bool, copy=True),
        vm_min_pu=np.where(lowest > 0, lowest, np.nan),  # pandapower fills limits that nobody stated with 0 and 2
        vm_max_pu=np.where(highest < 2, highest, np.nan),
        x=x,
        y=y,
    )


def branches(net: Net) -> Branches:
    parts = []
    for kind in adapter.BRANCH_KINDS:
        table = branch_table(net, kind)
        columns = ("bus", "element") if kind == "switch" else BUS_COLUMNS[kind]
        ends = [positions(net.bus, table[column]) for column in columns] + [np.full(len(table), -1)]
        parts.append((*_identity(kind, table), *ends[:3], rated(net, kind)))
    return Branches(*map(np.concatenate, zip(*parts, strict=True)))


def injections(net: Net) -> Injections:
    parts = []
    for kind in _INJECTION_KINDS:
        table = in_service(net[kind])
        table = table[table.bus.isin(in_service(net.bus).index)]
        if kind == "gen":
            table = table[~table.slack.astype(bool)]  # a slack's power is a result
        p_mw, q_mvar = _draw(kind, table)
        parts.append((*_identity(kind, table), positions(net.bus, table.bus), 1000 * p_mw, 1000 * q_mvar))
    return Injections(*map(np.concatenate, zip(*parts, strict=True)))


def settings(net: Net, working_taps: dict[str, Bools]) -> Settings:
    rows: list[tuple[str, float, float, float]] = [("grid.in_service", 1, 0, 1)]
    for kind in ("line", "trafo", "trafo3w", "impedance", "ext_grid", "gen"):
        table = net[kind]
        if kind == "gen":  # one that is out of service has no injection to switch on
            table = table[table.in_service.astype(bool) | table.slack.astype(bool)]
        rows += [(f"{kind}.{id_}.in_service", on, 0, 1) for id_, on in table.in_service.items()]
    rows += [(f"switch.{id_}.closed", closed, 0, 1) for id_, closed in net.switch.closed.items()]
    for kind in _TAPPED_KINDS:
        table = net[kind][working_taps[kind]]
        position = numbers(table, "tap_pos")
        position = np.where(np.isnan(position), numbers(table, "tap_neutral"), position)
        rows += _stepped(kind, "tap_pos", table, position, numbers(table, "tap_min"), numbers(table, "tap_max"))
    shunts = in_service(net.shunt)
    rows += _stepped(
        "shunt", "step", shunts, numbers(shunts, "step"), np.zeros(len(shunts)), numbers(shunts, "max_step")
    )
    name, *values = zip(*rows, strict=True)
    return Settings(np.array(name), *np.array(values, dtype=float))


def working_taps(unpacked: Net) -> dict[str, Bools]:
    """Which tap changers act. pandapower ignores one for many reasons, so each is tried at two positions."""
    net = copy.copy(unpacked)
    admittances = []
    for column, offset in (("tap_min", 0), ("tap_max", 1)) if len(net.trafo) + len(net.trafo3w) else ():
        for kind in _TAPPED_KINDS:
            limit = numbers(net[kind], column)
            position = np.where(np.isnan(limit), numbers(net[kind], "tap_neutral") + offset, limit)
            net[kind] = net[kind].assign(tap_pos=position)
        wiring = adapter.wiring(net)
        admittances.append(wiring.y)
    moved = wiring.branch[(abs(admittances[0] - admittances[1]) > 0).any(axis=1)] if admittances else np.zeros(0)
    works = np.isin(len(net.line) + np.arange(len(net.trafo) + len(net.trafo3w)), moved)
    return {"trafo": works[: len(net.trafo)], "trafo3w": works[len(net.trafo) :]}


def tap_notes(net: Net, working_taps: dict[str, Bools]) -> Iterator[str]:
    for kind in _TAPPED_KINDS:
        off_neutral = abs(numbers(net[kind], "tap_pos") - numbers(net[kind], "tap_neutral")) > 0
        if len(ids := net[kind].index[off_neutral & ~working_taps[kind]]):
            yield (
                f"{listed(kind, ids)}: tap_pos has no effect, as in pandapower. "
                "It needs a tap_changer_type, a tap_side and a step size."
            )


def _stepped(
    kind: str, column: str, table: pd.DataFrame, value: Floats, lowest: Floats, highest: Floats
) -> list[tuple[str, float, float, float]]:
    """The range always holds the present value, and is that alone where the network states none."""
    names = [f"{kind}.{id_}.{column}" for id_ in table.index]
    bounds = np.array([value, lowest, highest])
    return list(zip(names, value, np.fmin.reduce(bounds), np.fmax.reduce(bounds), strict=True))


def _draw(kind: str, table: pd.DataFrame) -> tuple[Floats, Floats]:
    if kind == "ward":
        return numbers(table, "ps_mw"), numbers(table, "qs_mvar")
    scale = numbers(table, "scaling") * (-1 if kind.endswith("gen") else 1)
    if kind == "motor":
        p_mw = numbers(table, "pn_mech_mw") * numbers(table, "loading_percent") / numbers(table, "efficiency_percent")
        return p_mw * scale, abs(p_mw * scale) * np.tan(np.arccos(numbers(table, "cos_phi")))
    phases = ("_a", "_b", "_c") if kind.startswith("asymmetric") else ("",)
    p_mw = scale * sum(numbers(table, f"p{phase}_mw") for phase in phases)
    q_mvar = scale * sum(numbers(table, f"q{phase}_mvar") for phase in phases)
    return p_mw, np.zeros(len(table)) if kind == "gen" else q_mvar


def _identity(kind: str, table: pd.DataFrame) -> tuple[Any, ...]:
    return np.full(len(table), kind), table.index.to_numpy(dtype=np.int64), _names(table)


def _names(table: pd.DataFrame) -> Texts:
    names = table["name"] if "name" in table else [None] * len(table)
    return np.array([_name(name) for name in names], dtype=np.str_)


def _name(value: object) -> str:
    if isinstance(value, float) and value.is_integer():  # whole numbers in a column with gaps
        return str(int(value))
    return "" if pd.isna(value) is True else str(value)[:MAX_NAME_LENGTH].encode(errors="replace").decode()


def _point(geo: Any) -> tuple[float, float]:
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (TypeError, ValueError, KeyError):
        return np.nan, np.nan
