"""The network of a scenario that has none: one bus, held at 1 p.u."""

import numpy as np

from cosim.network.model import Branches, Buses, Changes, Injections, Profiles, Settings, Topology

_TEXT, _INT, _FLOAT = np.array([], np.str_), np.array([], np.int64), np.array([])
_ZERO, _ONE, _UNKNOWN = np.zeros(1, np.int64), np.ones(1), np.full(1, np.nan)


class SingleBus:
    buses = Buses(_ZERO, np.array([""]), _UNKNOWN, _ONE > 0, _UNKNOWN, _UNKNOWN, _UNKNOWN, _UNKNOWN)
    branches = Branches(_TEXT, _INT, _TEXT, _INT, _INT, _INT, _INT > 0)
    injections = Injections(_TEXT, _INT, _TEXT, _INT, _FLOAT, _FLOAT)
    settings = Settings(np.array(["grid.in_service"]), _ONE, 0 * _ONE, _ONE)
    profiles: Profiles | None = None
    storage_kwh = 0.0
    digest = "single bus"
    notes: tuple[str, ...] = ()

    def topology(self, changes: Changes = (), formers: tuple[int, ...] = ()) -> Topology:
        island = 0 if dict(changes).get("grid.in_service", 1) else 1 if formers else -1
        nodes = int(island >= 0)
        node, v = np.zeros(nodes, np.int64), np.ones(nodes, complex)
        return Topology(
            node_of_bus=np.array([nodes - 1]),
            island_of_bus=np.array([island]),
            y_start=np.arange(nodes + 1),
            y_node=node,
            y=0 * v,
            shunt_g=np.zeros(nodes),
            slack_node=node,
            slack_v=v,
            slack_island=node + island,
            pv_node=_INT,
            pv_vm=_FLOAT,
            pv_gen=_INT,
            pv_q_limits=np.empty((0, 2)),
            unloaded_v=v,
            start_v=v,
            port_branch=_INT,
            port_from=_INT,
            port_to=_INT,
            port_y=np.empty((0, 4), complex),
            port_rating=np.empty((0, 2)),
        )
