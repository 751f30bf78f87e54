"""How far voltage-controlled generators are beyond their reactive limits, which the power flow does not enforce."""

from typing import Any

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.engine.jit import compiled, rows
from cosim.network.model import BASE_KW, Topology

# For each step: how many nodes are beyond their limits, and the worst one's excess, output and generator.
REACTIVE_ROWS = COUNT, EXCESS_KVAR, GIVEN_KVAR, GEN_ID = range(4)
_ROUNDING_SHARE, _ROUNDING_PU = 1e-3, 1e-5  # a case that was saved at a limit is not beyond it


def generator_table(topology: Topology, node: Ints) -> Any:
    """Those that have a limit. `node` is the caller's number for each voltage-controlled node."""
    kinds = [("node", "i8"), ("id", "i8"), ("lowest", "f8"), ("highest", "f8")]
    return rows(kinds, node, topology.pv_gen, *topology.pv_q_limits.T)[np.isfinite(topology.pv_q_limits).any(axis=1)]


@compiled
def measure_excess(generators: Any, q_given: Floats, reactive: Floats, column: int) -> None:
    """`q_given` is by node, in p.u."""
    reactive[COUNT, column] = reactive[EXCESS_KVAR, column] = 0.0
    for generator in generators:
        q = q_given[generator.node]
        excess = max(generator.lowest - q, q - generator.highest)
        if excess > _ROUNDING_SHARE * abs(q) + _ROUNDING_PU:
            reactive[COUNT, column] += 1
            if excess * BASE_KW > reactive[EXCESS_KVAR, column]:
                reactive[EXCESS_KVAR, column], reactive[GIVEN_KVAR, column] = excess * BASE_KW, q * BASE_KW
                reactive[GEN_ID, column] = generator.id
