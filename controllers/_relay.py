"""What regulators and capacitor controls share: a meter on one terminal, and their part in the control queue.

`cosim.engine.control.queue` calls a relay's `control` to let it sample, and again with `is_served` set to let it act.
Times are in seconds from the start of the run.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from cosim.arrays import Floats, Ints
from cosim.device import Controller, Setup
from cosim.device.fields import scratch, signal, state, table
from cosim.device.review import Review
from cosim.device.roles import Totals
from cosim.engine.inputs import inputs_of
from cosim.errors import InputError, InputIssue, suggest
from cosim.jit import Clock, compiled
from cosim.network.model import BASE_KW, Network
from cosim.network.multiphase import GROUND
from cosim.notes import Note

# The meter has complex numbers in p.u.: the voltage of each conductor, the current into each, and a bus's voltages.
MOST_CONDUCTORS = 6
VOLTAGES, CURRENTS, BUS_VOLTAGES = (k * MOST_CONDUCTORS for k in range(3))
HIGHEST, LOWEST, MEAN = -1, -2, -3  # in place of a phase's number
PHASE_CHOICES = {"max": HIGHEST, "min": LOWEST, "mean": MEAN}

Measures = dict[int, tuple[str, int]]  # for a place in the meter: the quantity and the position of a `Probe`


class End(NamedTuple):
    """The conductors at one terminal of an element."""

    conductor: Ints
    terminal: Ints
    base_v: float


class Relay(Controller):
    """Moves a tap or a step after a delay, in turn with the other relays."""

    per_target = True

    operations = signal("How many positions it moved in the step.")
    hunting = signal("1 if it moved to and fro without end in the step, and was stopped.")
    meter = table(2 * 3 * MOST_CONDUCTORS)
    base_v, bus_base_v = state(), state()
    first_position, is_served, served_s = scratch(), scratch(), scratch()
    due_s = scratch(math.inf)  # when its next action is due, if that may happen in this step

    @model_validator(mode="after")
    def _is_always_awake(self) -> Self:
        if self.period:
            raise ValueError("it watches the network at every step. Use delay_s in place of period")
        return self

    def _measures(self, network: Network) -> Measures:
        raise NotImplementedError

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        totals.count("operations", signals["operations"])
        totals.integrate("hunting_hours", signals["hunting"])

    def summarise(self, totals: Totals) -> None:
        if hours := totals["hunting_hours"]:
            text = (
                f"It moved {self.target} to and fro without end for {hours:,.4g} h, so the position then is arbitrary"
            )
            totals.note("hunting", text, "Make its band wider than the effect of one step")


def idle_keys(relay: Relay, review: Review, keys: list[str], reason: str, remedy: str) -> Iterator[Note]:
    """A warning for each of these keys that is not at its default."""
    for key in keys:
        if getattr(relay, key) != type(relay).model_fields[key].default:
            yield review.idle(key, reason, remedy)


def feeder_of(setup: Setup, instead: str) -> Network:
    network = inputs_of(setup).network
    if not network.primitives:
        raise InputError(InputIssue("It measures single phases, so it needs an unbalanced network", f"Use {instead}"))
    return network


def end_of(network: Network, element: str, number: int, field: str) -> End:
    """Terminal `number`, counted from 1, of an element such as `line.650632`. `field` is the key that chooses it."""
    primitives: Any = network.primitives
    terminals: Any = network.terminals
    names = [name.removesuffix(".in_service") for name in primitives.switch.tolist()]
    if not element or element.lower() not in names:
        remedy = suggest(element, filter(None, names))
        raise InputError(InputIssue(f"There is no line, transformer or shunt '{element}'", remedy, field="element"))
    first, end = primitives.start[names.index(element.lower()) :][:2]
    conductor = first + np.flatnonzero(primitives.side[first:end] == number - 1)
    terminal = primitives.terminal[conductor]
    if (terminal == GROUND).all():
        raise InputError(InputIssue(f"{element} has no {field} {number} to measure", "Count them from 1", field=field))
    if len(conductor) > MOST_CONDUCTORS:
        problem = f"{element} has over {MOST_CONDUCTORS} conductors"
        raise InputError(InputIssue(problem, "Measure another element", field="element"))
    return End(conductor, terminal, base_v_of(network, terminals.bus[terminal.max()]))


def base_v_of(network: Network, bus: int) -> float:
    return float(1000 * network.buses.vn_kv[bus] / math.sqrt(3))


def measures_of(end: End, bus_terminals: Sequence[int], *, currents: bool) -> Measures:
    """A grounded conductor is left out: it has no voltage, and so no power."""
    wanted = [(BUS_VOLTAGES + k, "v", terminal) for k, terminal in enumerate(bus_terminals)]
    for k in np.flatnonzero(end.terminal != GROUND).tolist():
        wanted += [(VOLTAGES + k, "v", end.terminal[k])] + [(CURRENTS + k, "i", end.conductor[k])] * currents
    parts = list(enumerate(("real", "imag")))
    return {2 * place + k: (f"{kind}_{part}", int(position)) for place, kind, position in wanted for k, part in parts}


def phase_code(choice: int | str, phases: int, field: str) -> int:
    """A phase's number counted from 0, or one of `PHASE_CHOICES`."""
    if isinstance(choice, str):
        return PHASE_CHOICES[choice]
    if not 1 <= choice <= phases:
        remedy = f"Give 1 to {phases}: it counts the element's own conductors"
        raise InputError(InputIssue(f"There is no phase {choice} to measure", remedy, field=field))
    return choice - 1


@compiled
def step_s(clock: Clock) -> float:
    return float(round(3600 * clock.step_h))


@compiled
def within_step(clock: Clock, due_s: float, counts_time: bool) -> float:
    """The time at which an action is due, if it happens in this step. Otherwise infinity.

    A relay that counts time acts at the start of a step. Any other acts in the step within which its delay ends.
    """
    return due_s if due_s <= (clock.step + (0 if counts_time else 1)) * step_s(clock) else math.inf


@compiled
def measured(relay: Relay, place: int) -> complex:
    return complex(relay.meter[2 * place], relay.meter[2 * place + 1])


@compiled
def magnitude(value: complex) -> float:
    return math.sqrt(value.real * value.real + value.imag * value.imag)


@compiled
def amperes_per_unit(relay: Relay) -> float:
    return 1000 * BASE_KW / relay.base_v


@compiled
def power_kva(relay: Relay) -> complex:
    """What flows into the terminal."""
    total = 0j
    for k in range(MOST_CONDUCTORS):
        total += measured(relay, VOLTAGES + k) * measured(relay, CURRENTS + k).conjugate()
    return total * BASE_KW
