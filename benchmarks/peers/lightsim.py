"""lightsim2grid's batch solvers: the time series on one thread, and the injection sweep on all."""

import functools
import itertools
import warnings
from typing import Any

import numpy as np
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.injectionSweep import InjectionSweepCPP
from lightsim2grid.network import init_from_pandapower
from lightsim2grid.timeSerie import TimeSeriesCPP
from timing import median_of, timer

from cosim.jit.threads import usable_cores

from .problem import PowerFlows, Solved

_ALGORITHMS = ("NRSing_KLU", "FDPF_XB_KLU", "FDPF_BX_KLU")


def fastest(flows: PowerFlows) -> Solved:
    with warnings.catch_warnings(action="ignore"):  # of defaults that it fills in
        grid = init_from_pandapower(flows.loaded_net())
    settings = itertools.product(_ALGORITHMS, sorted({1, usable_cores()}))
    return min((_solve(grid, flows, *setting) for setting in settings), key=lambda solved: solved.seconds)


def _solve(grid: Any, flows: PowerFlows, algorithm: str, threads: int) -> Solved:
    grid.change_algorithm(getattr(AlgorithmType, algorithm))  # the decoupled methods need it on both
    batch = (InjectionSweepCPP if threads > 1 else TimeSeriesCPP)(grid)
    batch.nb_thread = threads
    batch.change_algorithm(getattr(AlgorithmType, algorithm))
    p_mw, q_mvar = (np.ascontiguousarray(table) for table in (flows.p_mw, flows.q_mvar))
    steps, buses = len(p_mw), len(flows.net.bus)
    slack_mw, no_sgens, flat = np.zeros((steps, 1)), np.zeros((steps, 0)), np.ones(grid.total_bus(), complex)
    solve = functools.partial(batch.compute_Vs, slack_mw, no_sgens, p_mw, q_mvar, flat, 100, 1e-8)
    seconds, _ = median_of(solve, at_least_s=0.5)
    if batch.nb_converged() != steps:
        raise RuntimeError(f"lightsim2grid's {algorithm} solved {batch.nb_converged()} of {steps} steps")
    kind = f"injection sweep, {threads} threads" if threads > 1 else "time series"
    return Solved(
        f"lightsim2grid's {kind}, {algorithm}", seconds, abs(batch.get_voltages()[:, :buses]), again=timer(solve)
    )
