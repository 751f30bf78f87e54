"""Branch ratings, by pandapower's definition of `loading_percent`."""

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.network.adapter import BRANCH_KINDS, Wiring
from cosim.network.model import BASE_KW, Net
from cosim.network.support import numbers
from cosim.network.tables import branch_table, positions

# Converted cases mark "no limit" with 9,900 MVA, 99,999 MVA or 99,999 kA. No single circuit is built for as much.
_PLACEHOLDER_MVA = 9000.0
_PLACEHOLDER_KA = 99.0
_PER_UNIT_KV = 1.0  # stands for no voltage in a case that is all per unit, whose currents in kA mean nothing
_PLACEHOLDER_TRAFO_MVA = 99.999  # 99,999 kVA, from the time when pandapower counted in kVA


def rated(net: Net, kind: str) -> Bools:
    return np.asarray(np.isfinite(rated_ka(net, kind)).any(axis=(1, 2)))


def port_ratings(net: Net, wiring: Wiring) -> Floats:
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
