"""pandapower's time series, and its plain power flow as the reference."""

import numpy as np
import pandapower
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from timing import median_of, timer

from cosim.arrays import Floats

from .problem import PowerFlows, Solved


def fastest(flows: PowerFlows) -> Solved:
    """With numba, recycled matrices and voltages alone; by its own Newton solver and by lightsim2grid's."""
    return min((_time_series(flows, lightsim) for lightsim in (False, True)), key=lambda solved: solved.seconds)


def _time_series(flows: PowerFlows, lightsim: bool) -> Solved:
    net, steps = flows.loaded_net(), range(len(flows.p_mw))
    for column, table in (("p_mw", flows.p_mw), ("q_mvar", flows.q_mvar)):
        source = DFData(table.set_axis(net.load.index, axis=1))
        ConstControl(net, "load", column, net.load.index, list(net.load.index), source, recycle=True)
    pandapower.runpp(net, lightsim2grid=lightsim)  # numba compiles

    def solve() -> Floats:
        writer = OutputWriter(net, steps, output_path=None, log_variables=[("res_bus", "vm_pu")])
        run_timeseries(net, steps, verbose=False, numba=True, lightsim2grid=lightsim)
        return np.asarray(writer.output["res_bus.vm_pu"])

    setting = f"pandapower's time series, numba, recycling{', lightsim2grid' * lightsim}"
    return Solved(setting, *median_of(solve, 2), again=timer(solve))


def voltages_pu(flows: PowerFlows) -> Floats:
    """[step, bus], from one `runpp` for each step."""
    net, rows = flows.loaded_net(), []
    for p_mw, q_mvar in zip(flows.p_mw.to_numpy(), flows.q_mvar.to_numpy(), strict=True):
        net.load["p_mw"], net.load["q_mvar"] = p_mw, q_mvar
        pandapower.runpp(net, numba=False, lightsim2grid=False)
        rows.append(net.res_bus.vm_pu.to_numpy(copy=True))
    return np.array(rows)
