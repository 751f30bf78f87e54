"""SimBench's grids with their year of profiles."""

import numpy as np
import pandas as pd
import simbench

from cosim.arrays import Ints
from cosim.errors import Fault, InputError, suggest
from cosim.network.adapter import guarded
from cosim.network.model import Injections, Profiles
from cosim.network.tables import Net

_ZONE = "Europe/Berlin"
_STAMP = "%d.%m.%Y %H:%M"
# Where each kind's profile is found, and the endings of its columns for P and for Q. Without one, Q is constant.
_SOURCES = {
    "load": (("load",), "_pload", "_qload"),
    "sgen": (("renewables", "powerplants"), "", None),
    "gen": (("renewables", "powerplants"), "", None),
    "storage": (("storage",), "", None),
}


def build(code: str) -> Net:
    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        raise InputError(Fault(f"SimBench has no grid '{code}'", suggest(code, codes)))
    with guarded(f"build the SimBench grid '{code}'"):
        return simbench.get_simbench_net(code)


def profiles(net: Net, injections: Injections) -> Profiles:
    shapes: dict[tuple[str, str], int] = {}  # by table and column
    p_shape, q_shape = np.full((2, len(injections.id)), -1, dtype=np.int64)
    for kind, (tables, p_ending, q_ending) in _SOURCES.items():
        table_of = {column: table for table in tables for column in net.profiles[table]}
        rows = np.flatnonzero(injections.kind == kind)
        names = net[kind].reindex(columns=["profile"]).profile.loc[injections.id[rows]]
        for shape, ending in ((p_shape, p_ending), (q_shape, q_ending)):
            for row, name in zip(rows, names, strict=True):
                if isinstance(name, str) and ending is not None:
                    shape[row] = shapes.setdefault((table_of[name + ending], name + ending), len(shapes))
    times_s = _times_s(net.profiles["load"].time)
    step_s = int(times_s[1] - times_s[0])
    same_stamps = all(net.profiles[table].time.equals(net.profiles["load"].time) for table in {t for t, _ in shapes})
    if np.any(np.diff(times_s) != step_s) or not same_stamps:
        raise InputError(Fault("SimBench's profiles are not on one regular clock", "Reinstall simbench"))
    values = np.array([net.profiles[table][column] for table, column in shapes], dtype=np.float64)
    return Profiles(int(times_s[0]), step_s, np.array([column for _, column in shapes]), values, p_shape, q_shape)


def _times_s(stamps: pd.Series) -> Ints:
    """The stamps are German local time: an hour is missing in spring and repeated in autumn."""
    local = pd.DatetimeIndex(pd.to_datetime(stamps, format=_STAMP)).tz_localize(_ZONE, ambiguous="infer")
    return np.asarray(local.as_unit("s").asi8)
