"""Networks that are opened by name: pandapower's cases, and SimBench's grids with their year of profiles."""

import inspect
import random
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandapower.networks
import pandas as pd
import simbench

from cosim.arrays import Ints
from cosim.errors import InputError, InputIssue, suggest
from cosim.network.model import Injections, Net, Profiles
from cosim.network.pandapower.adapter import guarded

_ZONE = "Europe/Berlin"
_STAMP = "%d.%m.%Y %H:%M"
_PROFILE_FILES = "*Profile.csv"
# The files that hold each kind's profiles, and their columns' endings for P and for Q. Without one, Q is constant.
_SOURCES = {
    "load": (("Load",), ("_pload", "_qload")),
    "sgen": (("RES", "PowerPlant"), ("",)),
    "gen": (("RES", "PowerPlant"), ("",)),
    "storage": (("Storage",), ("",)),
}


def build_case(name: str) -> Net:
    cases = _cases()
    if name not in cases:
        words = name.lower().replace("-", "_").replace(" ", "_").split("_")
        likely = [case for case in cases if all(word in case.lower() for word in words)]
        remedy = f"Did you mean '{likely[0]}'?" if len(likely) == 1 else suggest(name, likely or cases)
        raise InputError(InputIssue(f"pandapower has no case '{name}'", remedy))
    state = random.getstate()
    random.seed(0)  # the Kerber networks draw their cable types at random
    try:
        with guarded(f"build its case '{name}'"):
            return cases[name]()
    finally:
        random.setstate(state)


def _cases() -> dict[str, Callable[[], Net]]:
    """The public functions of pandapower's network modules that need no argument."""
    return {
        name: function
        for name, function in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks.") and not name.startswith("_")
        if all(map(_is_optional, inspect.signature(function).parameters.values()))
    }


def _is_optional(parameter: inspect.Parameter) -> bool:
    return parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD


def build_simbench(code: str) -> Net:
    """A SimBench grid without its profiles.

    simbench would load every profile of the whole collection, several times over. So it is given a folder without them,
    and `simbench_profiles` reads only the columns that the grid uses.
    """
    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        raise InputError(InputIssue(f"SimBench has no grid '{code}'", suggest(code, codes)))
    with tempfile.TemporaryDirectory() as folder, guarded(f"build the SimBench grid '{code}'"):
        shutil.copytree(_data_folder(code), folder, ignore=shutil.ignore_patterns(_PROFILE_FILES), dirs_exist_ok=True)
        net = simbench.get_simbench_net(code, input_path=folder)
    # simbench names no type of tap changer, so pandapower ignores them. Those at neutral can work at no cost.
    types = net.trafo.tap_changer_type.astype(object)
    net.trafo["tap_changer_type"] = types.mask(types.isna() & (net.trafo.tap_pos == net.trafo.tap_neutral), "Ratio")
    return net


def simbench_profiles(code: str, net: Net, injections: Injections) -> Profiles:
    shapes: list[pd.Series] = []
    shape_of = np.full((2, len(injections.id)), -1, dtype=np.int64)  # for P and for Q
    for kind, (files, endings) in _SOURCES.items():
        rows = np.flatnonzero(injections.kind == kind)
        names = net[kind].reindex(columns=["profile"]).profile.loc[injections.id[rows]]
        rows, names = rows[names.notna()], names.dropna()
        if len(rows):
            table = _read_columns(code, files, sorted({name + ending for name in names for ending in endings}))
            for power, ending in enumerate(endings):
                shape_of[power, rows] = len(shapes) + table.columns.get_indexer(names + ending)
            shapes += [column.rename(f"{kind}.{name}") for name, column in table.items()]
    times_s = _times_s(shapes[0].index)
    steps_s = np.unique(np.diff(times_s))
    if len(steps_s) != 1 or any(shape.hasnans or not shape.index.equals(shapes[0].index) for shape in shapes):
        raise InputError(InputIssue("SimBench's profiles have gaps", "Reinstall simbench"))
    labels, values = np.array([shape.name for shape in shapes]), np.array(shapes, dtype=np.float64)
    return Profiles(int(times_s[0]), int(steps_s[0]), labels, values, shape_of[0], shape_of[1])


def _data_folder(code: str) -> Path:
    _, parameters = simbench.get_simbench_code_and_parameters(code)
    return Path(simbench.complete_data_path(scenario=parameters[5]))


def _read_columns(code: str, files: tuple[str, ...], names: list[str]) -> pd.DataFrame:
    parts = []
    with guarded(f"read the profiles of the SimBench grid '{code}'"):
        for path in (_data_folder(code) / f"{file}Profile.csv" for file in files):
            if present := pd.read_csv(path, sep=";", nrows=0).columns.intersection(names).tolist():
                parts.append(pd.read_csv(path, sep=";", usecols=["time", *present], index_col="time"))
        return pd.concat(parts, axis=1)[names]


def _times_s(stamps: pd.Index) -> Ints:
    """The stamps are German local time: an hour is missing in spring and repeated in autumn."""
    return np.asarray(pd.to_datetime(stamps, format=_STAMP).tz_localize(_ZONE, ambiguous="infer").as_unit("s").asi8)
