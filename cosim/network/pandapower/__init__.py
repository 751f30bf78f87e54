"""Networks from pandapower. `convert` turns a net into the arrays of a `StoredNetwork`.

cases.py      the networks that come with pandapower; simbench_grids.py has SimBench's, and their profiles
edits.py      `network.set`
files.py      pandapower's JSON and Excel files
checks.py     what is refused, and what gets a note
tables.py     reading a net's tables, and storing them as JSON
adapter.py    admittances, ratings and voltage sources
stepped.py    admittances at each tap and step
loads.py      the phases of loads, and how they depend on the voltage
unbalanced.py the model by phase; zero_sequence.py checks the data for it
reference.py  `runpp` as the reference solver; reference_legs.py adds `runpp_3ph` and voltage-dependent loads
"""

import copy
import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from cosim import cache
from cosim.arrays import Bools, Floats
from cosim.errors import InputError, InputIssue
from cosim.network.model import (
    MAX_NAME_LENGTH,
    Branches,
    Buses,
    Edits,
    Injections,
    Net,
    Profiles,
    Settings,
    Texts,
    Topology,
    listed,
)
from cosim.network.pandapower import adapter, checks, loads, simbench_grids, tables, unbalanced, zero_sequence
from cosim.network.pandapower.edits import edited
from cosim.network.pandapower.stepped import adjustable_of
from cosim.network.pandapower.tables import BUS_COLUMNS, branch_table, in_service, numbers, positions
from cosim.network.stored import Arrays, flatten

_INJECTION_KINDS = ("load", "sgen", "gen", "storage", "motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen")
_TAPPED_KINDS = ("trafo", "trafo3w")


def convert(
    net: Net,
    notes: tuple[str, ...] = (),
    profiles: Callable[[Net, Injections], Profiles | None] | None = None,
    edits: Edits = (),
    /,
    **options: bool,
) -> Arrays:
    """Check a net and describe it as named arrays.

    `notes` are the reader's, and `profiles` makes its time series. `options` replace the net's own power flow options,
    but for `unbalanced`.
    """
    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(InputIssue(f"A {type(net).__name__} is not a pandapower network", "Pass a pandapowerNet"))
    with adapter.guarded("make sense of the network's tables"):
        by_phase = options.pop("unbalanced", False)
        net = tables.with_options(net, options)
        net, of_edits = edited(net, edits, by_phase)
        checks.check(net)
        net, of_taps = simbench_grids.with_working_taps(net)
        notes += of_edits + of_taps
        packed = tables.pack(net)
        buses, branches, injections = _buses(net), _branches(net), _injections(net)
        unpacked = tables.unpack(packed)
        parts: dict[str, Any] = {}
        if by_phase:
            parts["legs"] = legs = loads.phase_legs(net, injections)
            topology = unbalanced.topology_of(unpacked, (), legs)
            zero_sequence.check_earthing(unpacked, injections, legs)
            parts |= {
                "terminals": unbalanced.terminals_of(len(net.bus)),
                "primitives": unbalanced.primitives_of(unpacked),
            }
        else:
            topology = adapter.topology_of(unpacked, (), buses, branches, injections)
            parts["legs"] = loads.balanced_legs(net, injections)
            notes += tuple(loads.notes(net, injections, topology.node_of_bus))
        taps = _working_taps(unpacked)
        settings = _settings(net, taps)
        adjustable = adjustable_of(unpacked, settings, by_phase)
        notes += (*checks.notes(net, by_phase), *_tap_notes(net, taps), *_supply_notes(buses, topology))
    arrays: Arrays = {"packed": np.frombuffer(packed, dtype=np.uint8)}
    arrays["storage_kwh"] = np.array(1000 * np.nansum(numbers(in_service(net.storage), "max_e_mwh")))
    circuits = [numbers(branch_table(net, kind), "parallel") for kind in adapter.BRANCH_KINDS]
    arrays["circuits"] = np.nan_to_num(np.concatenate(circuits), nan=1.0)
    arrays |= flatten("buses", buses) | flatten("branches", branches)
    arrays |= flatten("injections", injections) | flatten("settings", settings) | flatten("adjustable", adjustable)
    for name, part in parts.items():
        arrays |= flatten(name, part) if part else {}
    if own := profiles and profiles(net, injections):
        arrays |= flatten("profiles", own)
    elif "profile" in net.load:
        why = "the net has no SimBench profiles, which a JSON file keeps" if profiles else "the scenario drives them"
        notes += (f"The loads' profile column is not used, since {why}.",)
    arrays |= {"digest": np.array(cache.digest(*arrays.values())), "notes": np.array(notes, dtype=np.str_)}
    return arrays | flatten("topology", topology)


def _buses(net: Net) -> Buses:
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


def _branches(net: Net) -> Branches:
    parts = []
    for kind in adapter.BRANCH_KINDS:
        table = branch_table(net, kind)
        columns = ("bus", "element") if kind == "switch" else BUS_COLUMNS[kind] * (2 if kind == "xward" else 1)
        ends = [positions(net.bus, table[column]) for column in columns] + [np.full(len(table), -1)]
        rated = np.isfinite(adapter.rated_ka(net, kind)).any(axis=(1, 2))
        parts.append((*_identity(kind, table), *ends[:3], rated))
    return Branches(*map(np.concatenate, zip(*parts, strict=True)))


def _injections(net: Net) -> Injections:
    parts = []
    for kind in _INJECTION_KINDS:
        table = in_service(net[kind])
        table = table[table.bus.isin(in_service(net.bus).index)]
        if kind == "gen":
            table = table[~table.slack.astype(bool)]  # a slack's power is a result
        if kind == "sgen" and tables.power_flow_options(net).get("enforce_q_lims"):
            at_least = np.fmax(numbers(table, "q_mvar"), numbers(table, "min_q_mvar"))
            table = table.assign(q_mvar=np.fmin(at_least, numbers(table, "max_q_mvar")))
        p_mw, q_mvar = _consumption(kind, table)
        sizes = (p_mw, q_mvar, *(numbers(table, column) for column in ("sn_mva", "max_e_mwh", "min_e_mwh")))
        place, soc = positions(net.bus, table.bus), numbers(table, "soc_percent") / 100
        parts.append((*_identity(kind, table), place, *(1000 * size for size in sizes), soc))
    return Injections(*map(np.concatenate, zip(*parts, strict=True)))


def _settings(net: Net, working_taps: dict[str, Bools]) -> Settings:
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
    steps = numbers(shunts, "step"), np.zeros(len(shunts)), numbers(shunts, "max_step")
    rows += _stepped("shunt", "step", shunts, *steps)
    name, *values = zip(*rows, strict=True)
    return Settings(np.array(name), *np.array(values, dtype=float))


def _working_taps(unpacked: Net) -> dict[str, Bools]:
    """Which tap changers have an effect. pandapower ignores one for many reasons, so each is tried twice."""
    net = copy.copy(unpacked)
    admittances = []
    for column, offset in (("tap_min", 0), ("tap_max", 1)) if len(net.trafo) + len(net.trafo3w) else ():
        for kind in _TAPPED_KINDS:
            limit = numbers(net[kind], column)
            position = np.where(np.isnan(limit), numbers(net[kind], "tap_neutral") + offset, limit)
            net[kind] = net[kind].assign(tap_pos=position)
        passive = adapter.passive_network(net)
        admittances.append(passive.y)
    moved = passive.branch[(abs(admittances[0] - admittances[1]) > 0).any(axis=1)] if admittances else np.zeros(0)
    works = np.isin(len(net.line) + np.arange(len(net.trafo) + len(net.trafo3w)), moved)
    return {"trafo": works[: len(net.trafo)], "trafo3w": works[len(net.trafo) :]}


def _tap_notes(net: Net, working_taps: dict[str, Bools]) -> Iterator[str]:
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
    """Rows for `Settings`. The range always includes the present value, even if the network states no range."""
    names = [f"{kind}.{id_}.{column}" for id_ in table.index]
    bounds = np.array([value, lowest, highest])
    return list(zip(names, value, np.fmin.reduce(bounds), np.fmax.reduce(bounds), strict=True))


def _consumption(kind: str, table: pd.DataFrame) -> tuple[Floats, Floats]:
    """P in MW and Q in Mvar of each element, with its scaling applied. Generation is negative."""
    if kind.endswith("ward"):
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


def _supply_notes(buses: Buses, topology: Topology) -> Iterator[str]:
    if not len(topology.slack_node):
        yield "No ext_grid or slack generator is in service, so only a grid-forming device can energise the network."
    elif len(ids := buses.id[buses.in_service & (topology.node_of_bus < 0)]):
        yield f"{listed('bus', ids)}: no path to a slack bus, so not energised."
