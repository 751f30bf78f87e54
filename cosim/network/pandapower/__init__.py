"""A pandapower net into the arrays from which a `StoredNetwork` is made."""

from collections.abc import Callable, Iterator

import numpy as np
import pandapower

from cosim import cache
from cosim.errors import InputError, InputIssue
from cosim.network.model import Buses, Injections, Net, Profiles, Topology
from cosim.network.pandapower import adapter, description, support
from cosim.network.pandapower import support as tables
from cosim.network.pandapower.energise import energise
from cosim.network.stored import Arrays, flatten


def convert(net: Net, notes: tuple[str, ...] = (), profiles: Callable[[Injections], Profiles] | None = None) -> Arrays:
    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(InputIssue(f"A {type(net).__name__} is not a pandapower network", "Pass a pandapowerNet"))
    with adapter.guarded("make sense of the network's tables"):
        support.check(net)
        packed = tables.pack(net)
        buses, branches, injections = description.buses(net), description.branches(net), description.injections(net)
        plain = tables.unpack(packed)
        topology = energise(plain, (), buses, branches, injections)
        taps = description.working_taps(plain)
        settings = description.settings(net, taps)
        notes += (*support.notes(net), *description.tap_notes(net, taps), *_supply_notes(buses, topology))
    arrays: Arrays = {"packed": np.frombuffer(packed, dtype=np.uint8)}
    arrays["storage_kwh"] = np.array(1000 * np.nansum(support.numbers(support.in_service(net.storage), "max_e_mwh")))
    arrays |= flatten("buses", buses) | flatten("branches", branches)
    arrays |= flatten("injections", injections) | flatten("settings", settings)
    if profiles:
        arrays |= flatten("profiles", profiles(injections))
    elif "profile" in net.load:
        notes += ("The loads' profile column is not used. A SimBench grid brings its profiles when opened by code.",)
    arrays |= {"digest": np.array(cache.digest(*arrays.values())), "notes": np.array(notes, dtype=np.str_)}
    return arrays | flatten("topology", topology)


def _supply_notes(buses: Buses, topology: Topology) -> Iterator[str]:
    if not len(topology.slack_node):
        yield "No ext_grid or slack generator is in service, so only a grid-forming device can energise the network."
    elif len(ids := buses.id[buses.in_service & (topology.node_of_bus < 0)]):
        yield f"{support.listed('bus', ids)}: no path to a slack bus, so not energised."
