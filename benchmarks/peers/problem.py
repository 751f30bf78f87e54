"""The power flows that a batch solver is given, and what it returns."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower.networks
import pandas as pd
from table import Timed

from cosim import Results
from cosim.arrays import Floats
from cosim.scenario.schema import expanded
from cosim.simulation import InnerSimulation


@dataclass(frozen=True)
class PowerFlows:
    """A network, and all that its buses draw. Summing each bus's elements beforehand saves the peer that work."""

    net: Any  # its own loads and generators are to be ignored
    p_mw: pd.DataFrame  # [step, id of a bus that draws]
    q_mvar: pd.DataFrame

    @classmethod
    def summed(cls, net: Any, p_mw: Iterable[pd.DataFrame], q_mvar: Iterable[pd.DataFrame]) -> "PowerFlows":
        """From tables with a column for each element, headed by its bus."""
        p, q = (pd.concat(list(parts), axis=1).T.groupby(level=0).sum(min_count=1).T for parts in (p_mw, q_mvar))
        return cls(net, p, q.reindex(columns=p.columns, fill_value=0.0))

    def at(self, steps: Any) -> "PowerFlows":
        p_mw, q_mvar = (table.iloc[steps].reset_index(drop=True) for table in (self.p_mw, self.q_mvar))
        return PowerFlows(self.net, p_mw, q_mvar)

    def loaded_net(self) -> Any:
        """A copy of the network with one load for each column, at the first step."""
        net = copy.deepcopy(self.net)
        net.load, net.sgen = net.load.iloc[:0], net.sgen.iloc[:0]
        first = {"p_mw": self.p_mw.iloc[0].to_numpy(), "q_mvar": self.q_mvar.iloc[0].to_numpy()}
        pandapower.create_loads(net, self.p_mw.columns, **first)
        return net


@dataclass(frozen=True)
class Solved(Timed):
    vm_pu: Floats  # [step, bus]


def replay(simulation: InnerSimulation, results: Results, leaving_out: Iterable[str] = ()) -> PowerFlows:
    """A run on one of pandapower's cases, with the powers that its devices settled on as given."""
    net = getattr(pandapower.networks, str(simulation.scenario.network.case))()
    profile, components = simulation.series["network.load_profile"], expanded(simulation.scenario).components
    buses = {name: device.bus for name, device in components.items() if device.injects and name not in leaving_out}

    def parts(column: str, signal: str) -> Iterable[pd.DataFrame]:
        yield pd.DataFrame(np.outer(profile, net.load[column]), columns=net.load.bus)
        for name, bus in buses.items():
            yield pd.DataFrame({bus: results.values(f"{name}.{signal}").astype(float) / 1000})

    return PowerFlows.summed(net, parts("p_mw", "p_kw"), parts("q_mvar", "q_kvar"))
