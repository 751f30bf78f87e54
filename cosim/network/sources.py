"""Open a network from wherever the user has it. What has been opened once comes from the cache, without pandapower."""

from pathlib import Path
from typing import Any

from cosim import cache
from cosim.errors import Fault, InputError
from cosim.network.stored import Arrays, StoredNetwork, code_version


def open_network(
    *, case: str | None = None, file: str | Path | None = None, simbench: str | None = None, net: Any = None
) -> StoredNetwork:
    """One of: a pandapower case by name, a pandapower or MATPOWER file, a SimBench code, or a pandapower net."""
    if sum(source is not None for source in (case, file, simbench, net)) != 1:
        raise InputError(Fault("A network needs exactly one source", "Give one of case, file, simbench and net"))
    if case is not None:
        arrays = cache.cached_arrays("network", cache.digest(code_version(), "case", case), lambda: _case(case))
    else:
        from cosim.network.conversion import convert

        arrays = convert(net)
    return StoredNetwork.from_arrays(arrays)


def _case(name: str) -> Arrays:
    import pandapower.networks

    from cosim.network.conversion import convert

    return convert(getattr(pandapower.networks, name)())
