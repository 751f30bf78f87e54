"""What the compiled solvers work on, and where they put their results."""

from typing import Any, NamedTuple

from cosim.arrays import Complexes, Floats
from cosim.engine.lanes import Storage

TOLERANCE_PU = 1e-8
LONGEST_MOVE = 0.5  # of a Newton iteration, in radians or as a share of the magnitude: a poor start must not fly off
SHORTEST_STRIDE = 2.0**-10  # of a continuation, as a share of its whole way

# The first rows of the trace. Then come P and Q of the slack of each island, from island 0, which is the grid.
OUTPUTS = ("status", "loss_kw", "shunt_kw", "vm_min_pu", "vm_max_pu", "voltage_excess_pu", "loading_max_percent")
STATUS, LOSS, SHUNT, VM_MIN, VM_MAX, VOLTAGE_EXCESS, LOADING_MAX, EXCHANGE = range(len(OUTPUTS) + 1)


class Job(NamedTuple):
    """Nodes are in the order of elimination, with the slacks last. `solver_arrays` describes the tables."""

    steps: Any  # [1]: how many to solve, from the clock's column on
    gathered: Any  # [1]: the step whose steady draws one lane holds
    effort: Any  # [1]: see `solver_arrays.full_effort`
    has_ratings: int
    no_load_v: Complexes
    nodes: Any  # those that are not slacks
    loops: Any
    terms: Any
    all_draws: Any
    moving_draws: Any  # those that may change within a step
    buses: Any
    branches: Any
    ports: Any
    shunts: Any
    islands: Any
    slack_admittances: Any
    voltage_probes: Any
    flow_probes: Any
    loading_probes: Any
    v: Storage
    draw: Storage  # conj(S) over the node's pivot, which saves a product in each iteration; at a slack, S
    current: Storage
    trace: Floats
    vm_pu: Floats
    loading_percent: Floats
