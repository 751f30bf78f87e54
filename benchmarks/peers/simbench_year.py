"""A SimBench grid and its powers as the simbench package itself gives them."""

from typing import Any

import pandas as pd
import simbench

from .problem import PowerFlows


def power_flows(code: str, steps: Any = slice(None)) -> PowerFlows:
    net = simbench.get_simbench_net(code)
    net.profiles = {kind: table.iloc[steps] if len(table) else table for kind, table in net.profiles.items()}
    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)

    def by_bus(kind: str, column: str) -> pd.DataFrame:
        table = values[kind, column].reset_index(drop=True)
        return table.set_axis(net[kind].bus.loc[table.columns], axis=1)

    return PowerFlows.summed(net, [by_bus("load", "p_mw"), -by_bus("sgen", "p_mw")], [by_bus("load", "q_mvar")])
