"""Open a network from wherever the user has it. What has been opened once comes from the cache, without pandapower."""

import contextlib
import functools
import importlib.metadata
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from cosim import cache
from cosim.errors import InputError, InputIssue
from cosim.network.model import MAX_FILE_BYTES, Edits
from cosim.network.stored import Arrays, StoredNetwork, code_version

_SUFFIXES = (".json", ".xlsx", ".m", ".mat", ".dss")


def open_network(
    *,
    case: str | None = None,
    file: str | Path | None = None,
    simbench: str | None = None,
    net: Any = None,
    fixed_controls: bool = False,
    edits: Edits = (),
    without_profiles: bool = False,
    **options: bool,
) -> StoredNetwork:
    """Open one of: a pandapower case by name, a file, a SimBench code, a pandapower net.

    `options` are keys of the `network` section that change the model, such as `enforce_q_lims`. `fixed_controls`
    is for an OpenDSS script: its taps and capacitors are then those of the solution at nominal load. `edits` change
    its elements. `without_profiles` leaves out the SimBench profiles that a pandapower net or file holds.
    """
    if sum(source is not None for source in (case, file, simbench, net)) != 1:
        raise InputError(InputIssue("A network needs exactly one source", "Give one of case, file, simbench and net"))
    if file is not None and Path(file).suffix.lower() == ".dss":
        from cosim.network.opendss import open_feeder

        if options.get("enforce_q_lims") or not options.get("unbalanced", True):
            problem = "An OpenDSS feeder is always unbalanced, and has no generator that holds a voltage"
            raise InputError(InputIssue(problem, "Remove network.unbalanced and network.enforce_q_lims"))
        with _in_file(Path(file)):
            for key in (key for key, value in options.items() if value != (key == "unbalanced")):
                raise InputError(InputIssue(f"`{key}` has no effect on an OpenDSS feeder", "Remove it"))
            return open_feeder(Path(file), _contents(Path(file)), fixed_controls, edits)
    how = _Conversion(edits, without_profiles, options)
    if case is not None:
        arrays = cache.cached_arrays("network", _key("case", case, how), lambda: _case(case, how))
    elif simbench is not None:
        key = _key(_simbench_version(), simbench, how)
        arrays = cache.cached_arrays("network", key, lambda: _simbench(simbench, how))
    elif file is not None:
        arrays = _file(Path(file), how)
    else:
        arrays = how.convert(net)
    return StoredNetwork.from_arrays(arrays)


class _Conversion(NamedTuple):
    """All that shapes the model of a pandapower net, besides the net."""

    edits: Edits
    without_profiles: bool
    options: dict[str, bool]

    def convert(self, net: Any, notes: tuple[str, ...] = (), code: str | None = None) -> Arrays:
        """`code` is that of a SimBench grid, whose profiles are then read from the package."""
        from cosim.network.pandapower import convert, simbench_grids

        profiles = None if self.without_profiles else functools.partial(simbench_grids.profiles_of, code=code)
        return convert(net, notes, profiles, self.edits, **self.options)


def _key(*parts: object) -> str:
    return cache.digest(code_version(), *parts)


def _case(name: str, how: _Conversion) -> Arrays:
    from cosim.network.pandapower import cases

    return how.convert(cases.build_case(name))


def _simbench_version() -> str:
    try:
        return f"simbench {importlib.metadata.version('simbench')}"
    except importlib.metadata.PackageNotFoundError:
        raise InputError(InputIssue("SimBench is not installed", "Run: pip install 'grid-cosim[simbench]'")) from None


def _simbench(code: str, how: _Conversion) -> Arrays:
    from cosim.network.pandapower import simbench_grids

    return how.convert(simbench_grids.build(code), code=code)


def _file(path: Path, how: _Conversion) -> Arrays:
    with _in_file(path):
        data, suffix = _contents(path), path.suffix.lower()
        return cache.cached_arrays("network", _key(suffix, data, how), lambda: _parse(suffix, data, how))


@contextlib.contextmanager
def _in_file(path: Path) -> Iterator[None]:
    """Issues raised in the block belong to this file, unless they name another or a key of the scenario."""
    try:
        yield
    except InputError as error:
        placed = (issue if issue.field else replace(issue, file=issue.file or str(path)) for issue in error.faults)
        raise InputError(*placed) from None


def _contents(path: Path) -> bytes:
    if path.suffix.lower() in (".p", ".pkl", ".pickle"):
        problem = "A pickle can run code, so it is never opened"
        raise InputError(InputIssue(problem, "Save the net with pandapower.to_json"))
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(InputIssue("This kind of network file is not known", f"Use one of {', '.join(_SUFFIXES)}"))
    try:
        if not path.is_file():
            raise InputError(InputIssue("There is no such file", "A path is relative to the scenario file"))
        if path.stat().st_size > MAX_FILE_BYTES:
            problem = f"The file is over {MAX_FILE_BYTES // 2**20} MB"
            raise InputError(InputIssue(problem, "Save it without its results"))
        return path.read_bytes()
    except OSError as error:
        raise InputError(InputIssue(f"The file cannot be read: {error.strerror}", "Check its permissions")) from None


def _parse(suffix: str, data: bytes, how: _Conversion) -> Arrays:
    from cosim.network import matpower
    from cosim.network.matpower import binary, script
    from cosim.network.pandapower import files
    from cosim.series.tables.decode import decode

    if suffix == ".json":
        return how.convert(*files.read_json(decode(data)))
    if suffix == ".xlsx":
        return how.convert(*files.read_excel(data))
    case = script.read(decode(data)) if suffix == ".m" else binary.read(data)
    return how.convert(*matpower.to_net(case))
