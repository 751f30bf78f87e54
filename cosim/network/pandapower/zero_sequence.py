"""What an unbalanced run needs of a pandapower net: zero-sequence data, and only elements that have such a model."""

import copy
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cosim.errors import InputError, InputIssue
from cosim.network.model import Injections, Net, listed
from cosim.network.multiphase import GROUND, Legs
from cosim.network.pandapower.tables import in_service, numbers

# The columns that must hold a number of 0 or more. Those with a "+" must be positive.
_COLUMNS = {
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vk0_percent", "vkr0_percent", "+mag0_percent", "mag0_rx", "si0_hv_partial"),
    "ext_grid": ("+s_sc_max_mva", "rx_max", "+x0x_max", "r0x0_max"),
}
_EARTHED, _UNEARTHED = ("dyn", "ynyn"), ("yy", "yd", "dy", "dd")
_OR_BALANCED = ", or run without network.unbalanced"
_REFUSED = {
    "gen": "Make it an sgen or, if it is a slack, an ext_grid",
    "xward": "Make it a ward",
    "trafo3w": "Make it two-winding transformers",
    "impedance": "Make it a line",
}


def check(unpacked: Net) -> None:
    """Raise one InputError that names each element in service that cannot be modelled by phase."""
    if issues := [*_element_issues(unpacked), *_missing_data(unpacked), *_trafo_issues(in_service(unpacked.trafo))]:
        raise InputError(*issues)


def check_earthing(unpacked: Net, injections: Injections, legs: Legs) -> None:
    """Refuse a load between phase and earth where no winding or grid takes its current back."""
    lines, trafos, size = in_service(unpacked.line), in_service(unpacked.trafo), len(unpacked.bus)
    group, couplers = _groups(trafos), unpacked.switch[unpacked.switch.et == "b"]
    if not group.isin(_UNEARTHED).any():
        return
    one, other = np.array([[*lines.from_bus, *couplers.bus], [*lines.to_bus, *couplers.element]], np.int64)
    zone = connected_components(sparse.coo_array((np.ones(len(one)), (one, other)), (size, size)), directed=False)[1]
    earthed = [
        *in_service(unpacked.ext_grid).bus,
        *trafos.lv_bus[group.isin(_EARTHED)],
        *trafos.hv_bus[group == "ynyn"],
    ]
    wye = np.unique(legs.injection[legs.end == GROUND])
    wye = wye[~np.isin(zone[injections.bus[wye]], zone[earthed])]
    if len(wye):
        kind = injections.kind[wye[0]]
        names = listed(kind, injections.id[wye[injections.kind[wye] == kind]])
        problem = f"{names}: connected in wye, but no transformer or ext_grid earths that part of the network"
        raise InputError(InputIssue(problem, "Set its type to delta, or correct the transformer's vector_group"))


def completed(unpacked: Net) -> Net:
    """A copy that pandapower's three-phase code takes. What `check` refuses is left out, or has numbers filled in."""
    net = copy.copy(unpacked)
    net.update({kind: net[kind].iloc[:0] for kind in _REFUSED}, switch=net.switch[net.switch.et != "t3"])
    for kind, columns in _COLUMNS.items():
        labels = [column.lstrip("+") for column in columns]
        net[kind] = net[kind].assign(**{label: np.nan_to_num(numbers(net[kind], label), nan=1.0) for label in labels})
    trafos, group = net.trafo, _groups(net.trafo)
    net.trafo = trafos.assign(
        vector_group=group.where(group.isin(_EARTHED), "dd"),
        vk0_percent=trafos.vk0_percent.where(trafos.vk0_percent != 0, trafos.vk_percent),
        vkr0_percent=trafos.vkr0_percent.where(trafos.vkr0_percent != 0, trafos.vkr_percent),
        si0_hv_partial=trafos.si0_hv_partial.clip(1e-9, 1 - 1e-9),  # pandapower divides by both parts
    )
    return net


def _groups(trafos: pd.DataFrame) -> pd.Series:
    """Each vector group in lower case and without its number; empty if there is none."""
    given = trafos.get("vector_group", pd.Series("", trafos.index))
    return given.astype(object).fillna("").astype(str).str.strip().str.lower().str.rstrip("0123456789")


def _named(kind: str, table: pd.DataFrame, chosen: object, problem: str, remedy: str) -> Iterator[InputIssue]:
    if len(table) and len(ids := table.user_id[chosen]):
        yield InputIssue(f"{listed(kind, ids)}: {problem}", remedy)


def _element_issues(net: Net) -> Iterator[InputIssue]:
    problem = "this kind of element is not supported in an unbalanced run"
    for kind, remedy in _REFUSED.items():
        yield from _named(kind, net[kind], net[kind].in_service, problem, remedy + _OR_BALANCED)
    has_impedance = (net.switch.et == "b") & net.switch.closed & (numbers(net.switch, "z_ohm") > 0)
    problem = "a switch with an impedance is not supported in an unbalanced run"
    yield from _named("switch", net.switch, has_impedance, problem, "Set its z_ohm to 0, or make it a line")


def _missing_data(net: Net) -> Iterator[InputIssue]:
    for kind, columns in _COLUMNS.items():
        table = in_service(net[kind])
        table = table[_groups(table).isin([*_EARTHED, ""])] if kind == "trafo" else table
        values = np.array([numbers(table, column.lstrip("+")) for column in columns])
        positive = np.array([column.startswith("+") for column in columns])[:, None]
        wrong = ~np.isfinite(values) | (values < 0) | (positive & (values == 0))
        labels = ", ".join(column.lstrip("+") for column, row in zip(columns, wrong, strict=True) if row.any())
        problem = f"an unbalanced run needs {labels}, and finds it empty or too low"
        yield from _named(kind, table, wrong.any(axis=0), problem, f"Fill it in{_OR_BALANCED}")
    lines = in_service(net.line)
    is_zero = (numbers(lines, "r0_ohm_per_km") == 0) & (numbers(lines, "x0_ohm_per_km") == 0)
    yield from _named(
        "line", lines, is_zero, "r0_ohm_per_km and x0_ohm_per_km are both 0", f"Fill them in{_OR_BALANCED}"
    )


def _trafo_issues(trafos: pd.DataFrame) -> Iterator[InputIssue]:
    group = _groups(trafos)
    known = "Dyn, YNyn, Yy, Yd, Dy or Dd"
    yield from _named("trafo", trafos, group == "", "an unbalanced run needs its vector_group", f"Set it to {known}")
    for name in sorted(set(group) - {"", *_EARTHED, *_UNEARTHED}):
        as_dyn = "Enter it as Dyn, with the zero-sequence impedance of its low-voltage side as vk0_percent"
        remedy = as_dyn if name in ("yzn", "dzn", "yyn") else f"Use {known}{_OR_BALANCED}"
        problem = f"the vector_group {trafos.vector_group[group == name].iloc[0]} is not supported"
        yield from _named("trafo", trafos, group == name, problem, remedy)
    if (group != "").any():
        hour = pd.to_numeric(trafos.vector_group.astype(str).str.extract(r"(\d+)\s*$")[0])
        differs = (30 * hour - trafos.shift_degree) % 360 > 0
        yield from _named("trafo", trafos, differs, "its vector_group and shift_degree disagree", "Correct one")
    is_earthed = group.isin(_EARTHED)
    vk0, vkr0 = numbers(trafos, "vk0_percent"), numbers(trafos, "vkr0_percent")
    wrong = is_earthed & (((vk0 > 0) & (vkr0 > vk0)) | (numbers(trafos, "si0_hv_partial") > 1))
    problem = "vkr0_percent is above vk0_percent, or si0_hv_partial is above 1"
    yield from _named("trafo", trafos, wrong, problem, "Correct it")
    has_impedance = is_earthed & np.nan_to_num([numbers(trafos, "xn_ohm"), numbers(trafos, "rn_ohm")]).any(axis=0)
    remedy = "Set xn_ohm and rn_ohm to 0, and add three times that impedance to vk0_percent and vkr0_percent"
    yield from _named("trafo", trafos, has_impedance, "an earthing impedance is not supported", remedy)
