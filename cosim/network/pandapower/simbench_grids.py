"""SimBench's grids and their year of profiles: by code, or from a net that the simbench package has made."""

import copy
import functools
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.arrays import Ints
from cosim.errors import InputError, InputIssue, suggest
from cosim.network.model import Injections, Net, Profiles, listed
from cosim.network.pandapower.adapter import guarded
from cosim.network.pandapower.tables import numbers

_ZONE = "Europe/Berlin"
_STAMP = "%d.%m.%Y %H:%M"
_PROFILE_FILES = "*Profile.csv"
# The tables that hold each kind's profiles, and their columns' endings for P and for Q. Without one, Q is constant.
_SOURCES = {
    "load": (("load",), ("_pload", "_qload")),
    "sgen": (("renewables", "powerplants"), ("",)),
    "gen": (("renewables", "powerplants"), ("",)),
    "storage": (("storage",), ("",)),
}
_FILES = {"load": "Load", "renewables": "RES", "powerplants": "PowerPlant", "storage": "Storage"}
_OWN_COLUMNS = {"autoTap", "voltLvl"}  # of the transformers; they mark a net as SimBench's


@functools.lru_cache(maxsize=1)  # a study opens one grid with many edits
def build(code: str) -> Net:
    """A SimBench grid without its profiles. Never write into it.

    simbench would load every profile of the whole collection, several times over. So it is given a folder without them,
    and `profiles_of` reads only the columns that the grid uses.
    """
    import simbench

    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        raise InputError(InputIssue(f"SimBench has no grid '{code}'", suggest(code, codes)))
    with tempfile.TemporaryDirectory() as folder, guarded(f"build the SimBench grid '{code}'"):
        shutil.copytree(_data_folder(code), folder, ignore=shutil.ignore_patterns(_PROFILE_FILES), dirs_exist_ok=True)
        return simbench.get_simbench_net(code, input_path=folder)


def with_working_taps(net: Net) -> tuple[Net, tuple[str, ...]]:
    """simbench names no type of tap changer, so pandapower ignores them all. SimBench means them to act."""
    if not set(net.trafo) >= _OWN_COLUMNS:
        return net, ()
    net, types = copy.copy(net), net.trafo.reindex(columns=["tap_changer_type"]).tap_changer_type.astype(object)
    net.trafo = net.trafo.assign(tap_changer_type=types.mask(types.isna(), "Ratio"))
    ids = net.trafo.index[types.isna() & (abs(numbers(net.trafo, "tap_pos") - numbers(net.trafo, "tap_neutral")) > 0)]
    text = "the tap is off neutral and acts, as SimBench means it to. pandapower ignores it without a tap_changer_type."
    return net, (f"{listed('trafo', ids)}: {text}",) if len(ids) else ()


def profiles_of(net: Net, injections: Injections, code: str | None) -> Profiles | None:
    """The profiles that the elements name: from the package's files for a `code`, else from the net's own tables."""
    own = net.get("profiles")
    tables = {k: t for k, t in own.items() if isinstance(t, pd.DataFrame) and len(t)} if isinstance(own, dict) else {}
    if not (code or tables):
        return None
    shapes: list[pd.Series] = []
    shape_of = np.full((2, len(injections.id)), -1, dtype=np.int64)  # for P and for Q
    for kind, (sources, endings) in _SOURCES.items():
        rows = np.flatnonzero(injections.kind == kind)
        names = net[kind].reindex(columns=["profile"]).profile.loc[injections.id[rows]]
        rows, names = rows[names.notna()], names.dropna().astype(str)
        if len(rows):
            wanted = tuple(sorted({name + ending for name in names for ending in endings}))
            found = [tables[source] for source in sources if source in tables]
            table = _read_columns(code, sources, wanted) if code else _columns(kind, found, wanted)
            for power, ending in enumerate(endings):
                shape_of[power, rows] = len(shapes) + table.columns.get_indexer(names + ending)
            shapes += [column.rename(f"{kind}.{name}") for name, column in table.items()]
    if not shapes:
        return None
    remedy = "Reinstall simbench" if code else "Give all tables of net.profiles the same even times, and no empty cell"
    try:
        times_s, values = _times_s(shapes[0].index), np.array([shape.to_numpy(np.float64) for shape in shapes])
    except (ValueError, TypeError) as error:
        raise InputError(InputIssue(f"SimBench's profiles cannot be read: {str(error)[:100]}", remedy)) from None
    steps_s, are_aligned = np.unique(np.diff(times_s)), all(shape.index.equals(shapes[0].index) for shape in shapes)
    if len(steps_s) != 1 or steps_s[0] <= 0 or not (are_aligned and np.isfinite(values).all()):
        raise InputError(InputIssue("SimBench's profiles have gaps", remedy))
    labels = np.array([shape.name for shape in shapes])
    return Profiles(int(times_s[0]), int(steps_s[0]), labels, values, shape_of[0], shape_of[1])


def _columns(kind: str, tables: list[pd.DataFrame], names: tuple[str, ...]) -> pd.DataFrame:
    timed = [table.set_index("time") for table in tables if "time" in table]
    found = {name: table[name] for table in timed for name in names if name in table}
    if missing := [name for name in names if name not in found]:
        problem = f"A {kind} follows the profile '{missing[0]}', which net.profiles lacks"
        raise InputError(InputIssue(problem, "Add it there, or empty that element's profile to keep it constant"))
    with guarded("join the tables of net.profiles"):
        return pd.concat(found, axis=1)


def _data_folder(code: str) -> Path:
    import simbench

    _, parameters = simbench.get_simbench_code_and_parameters(code)
    return Path(simbench.complete_data_path(scenario=parameters[5]))


@functools.lru_cache(maxsize=len(_SOURCES))
def _read_columns(code: str, sources: tuple[str, ...], names: tuple[str, ...]) -> pd.DataFrame:
    parts = []
    with guarded(f"read the profiles of the SimBench grid '{code}'"):
        for path in (_data_folder(code) / f"{_FILES[source]}Profile.csv" for source in sources):
            if present := pd.read_csv(path, sep=";", nrows=0).columns.intersection(list(names)).tolist():
                parts.append(pd.read_csv(path, sep=";", usecols=["time", *present], index_col="time"))
        return pd.concat(parts, axis=1)[list(names)]


def _times_s(stamps: pd.Index) -> Ints:
    """The stamps are German local time: an hour is missing in spring and repeated in autumn."""
    times = pd.to_datetime(stamps, format=_STAMP)
    return np.asarray((times if times.tz else times.tz_localize(_ZONE, ambiguous="infer")).as_unit("s").asi8)
