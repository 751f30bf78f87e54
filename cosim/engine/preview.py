"""Writes the injections that are expected in the next steps to the trace, so that those steps can be solved ahead.

The built-in components are taken through the steps with no controller and no network, and then the state vector and
the clock are put back. Requests keep their values, and any other component keeps its power. A wrong guess costs only
time: see `cosim.network.powerflow.blocks`.
"""

from typing import Any, NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Floats, Ints
from cosim.device.review import is_built_in
from cosim.engine import random_numbers, state
from cosim.engine.instances import Instance
from cosim.engine.state import StateVector
from cosim.engine.step_loop import Link, Op
from cosim.jit import Clock, compiled, lanes


class _Job(NamedTuple):
    numbers: Floats
    saved: Floats
    taken: Ints  # [1]: how many steps the clock is ahead
    goes_on: int


@compiled
def _next_step(job: _Job, clock: Clock) -> None:
    """Move the clock on by a step. Its calendar stays as it is."""
    if not job.taken[0]:
        for address in range(len(job.saved)):
            job.saved[address] = job.numbers[address]
    job.taken[0] += 1
    job.numbers[job.goes_on] = job.taken[0] < lanes.WIDTH - 1
    _move(clock, 1)


@compiled
def _go_back(job: _Job, clock: Clock) -> None:
    for address in range(len(job.saved)):
        job.numbers[address] = job.saved[address]
    _move(clock, -job.taken[0])
    job.taken[0] = 0


@compiled
def _move(clock: Clock, steps: int) -> None:
    clock.step, clock.column = clock.step + steps, clock.column + steps
    clock.time_s += steps * round(3600 * clock.step_h)


def preview(
    components: list[Instance[Any]], keep_rated: list[Link], injected: list[int], vector: StateVector, trace: Floats
) -> list[Op]:
    """The operations, which begin after a step's dispatch. `injected` are the addresses that the power flow draws."""
    goes_on = vector.allocate()
    job = _Job(vector.numbers, np.zeros(vector.used), np.zeros(1, np.int64), goes_on)
    chosen = [instance for instance in components if _is_safe(instance)]
    hooks = {name: [Op(i.hook(name)) for i in chosen] for name in ("commit", "offer", "dispatch")}
    next_step = Op(jit.bind(_next_step, job))
    return [
        next_step,
        *hooks["commit"],
        Op(state.from_feeds(vector, trace)),
        Op(random_numbers.draw(chosen, vector)),
        *hooks["offer"],
        *hooks["dispatch"],
        Op(state.to_trace(injected, vector, trace), keep_rated),
        Op(gate=goes_on, jump=next_step),
        Op(jit.bind(_go_back, job)),
    ]


def _is_safe(instance: Instance[Any]) -> bool:
    """Whether all its state is in the state vector, and it raises no error in a state that the run may never reach."""
    return is_built_in(instance.config) and not (instance.runs_in_python or instance.kernels)
