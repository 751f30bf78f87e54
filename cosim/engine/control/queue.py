"""The control queue: it lets regulators and capacitor controls act in the order of their delays.

These controllers, the relays, run only once the control loop has converged. Then comes a round:

1. Each relay samples the network, and says when its next action is due.
2. Those that are due first act, and the step is solved again.

The step ends with a round in which none is due. This is the order of OpenDSS's control iterations. Relays hunt if the
rounds return to a state that they have been in. The step then ends where it stands, and those relays flag it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Floats
from cosim.engine.control.wiring import Rule
from cosim.engine.network_signals import NetworkSignals
from cosim.engine.step_loop import Op
from cosim.jit import Clock, compiled
from cosim.network.model import Network
from cosim.network.powerflow.arrays import Probe

_MOST_ROUNDS = 1000
_FIELDS = ("position", "due_s", "served_s", "is_served", "hunting")


class _Job(NamedTuple):
    relays: Any
    states: Floats  # [round] one number that stands for all positions and due times
    numbers: Floats
    rounds: int
    is_idle: int


@compiled
def _serve(job: _Job, clock: Clock) -> None:
    """Choose the relays that act in this round: all that are overdue, or else those that are due first."""
    numbers, now_s = job.numbers, clock.step * round(3600 * clock.step_h)
    first_s, state = math.inf, 0.0
    for relay in job.relays:
        wait_s = numbers[relay.due_s] - now_s
        first_s = min(first_s, numbers[relay.due_s])
        state += relay.weight * (numbers[relay.position] + math.pi * (wait_s if wait_s < math.inf else -0.5))
    numbers[job.is_idle] = first_s == math.inf
    if numbers[job.is_idle]:
        return
    rounds, returns = int(numbers[job.rounds]), 0
    for earlier in range(rounds):
        returns += job.states[earlier] == state
    # One return can be chance, since an action may change a relay's mode and no position.
    hunts = returns > 1 or rounds == len(job.states)
    for relay in job.relays:
        is_due = numbers[relay.due_s] <= max(first_s, now_s)
        numbers[relay.is_served], numbers[relay.hunting] = is_due and not hunts, is_due and hunts
        numbers[relay.served_s] = max(first_s, now_s)
    if hunts:
        numbers[job.is_idle] = 1.0
    else:
        job.states[rounds], numbers[job.rounds], clock.passes = state, rounds + 1, 1


def is_relay(rule: Rule) -> bool:
    return hasattr(rule.instance.config, "_measures")


class ControlQueue:
    """The operations that run the relays. Each relay's `_measures` says what the solver must put into its `meter`."""

    def __init__(self, relays: list[Rule], network: Network, signals: NetworkSignals) -> None:
        self._relays, self._vector = relays, signals.vector
        for rule in relays:
            relay: Any = rule.instance.config
            for place, (quantity, position) in relay._measures(network).items():
                address = rule.instance["meter"] + place
                signals.probes.append(Probe(quantity, position, self._vector.row(address)))
                signals.computed.append(address)
                self._vector.read.add(address)
        self._rounds, self._is_idle = self._vector.allocate(), self._vector.allocate()

    def begin_step(self) -> Op:
        zero = self._vector.constant(0.0)
        links = [(zero, self._rounds)] if self._relays else []
        for rule in self._relays:
            links += [(zero, rule.instance["operations"]), (zero, rule.instance["hunting"])]
            links += [(setting, rule.instance["first_position"]) for setting in rule.written().values()]
        return Op(links=links)

    def round(self, dispatch: Op) -> list[Op]:
        """One round. It goes back to `dispatch` if any relay has acted."""
        if not self._relays:
            return []
        samples, actions, rows, end = [], [], [], Op()
        for number, rule in enumerate(self._relays):
            relay, (setting,) = rule.instance, rule.written().values()
            inputs = [(a, relay[key]) for key, found in (rule.reads | rule.writes).items() for a in found.values()]
            samples.append(Op(relay.hook("control"), inputs))
            done = [(relay["position"], setting), (self._vector.constant(0.0), relay["is_served"])]
            actions += [Op(relay.hook("control"), gate=relay["is_served"]), Op(links=done, gate=relay["is_served"])]
            rows.append((*(relay[key] for key in _FIELDS), math.exp(math.sin(number))))
        table = jit.listed([*((name, "i8") for name in _FIELDS), ("weight", "f8")], rows)
        job = _Job(table, np.zeros(_MOST_ROUNDS), self._vector.numbers, self._rounds, self._is_idle)
        return [*samples, Op(jit.bind(_serve, job)), Op(gate=self._is_idle, jump=end), *actions, Op(jump=dispatch), end]
