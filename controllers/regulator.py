"""The control of a step-voltage regulator. It behaves as OpenDSS's RegControl does."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import Field

from cosim.device import Setup
from cosim.device.fields import reads, signal, state, table, writes
from cosim.device.review import Review, input_check
from cosim.errors import InputError, InputIssue, InputIssues, suggest
from cosim.jit import Clock, compiled
from cosim.network.adjustable import Tap
from cosim.network.model import Network, bus_position, terminal_position
from cosim.notes import Note

from ._relay import (
    BUS_VOLTAGES,
    CURRENTS,
    HIGHEST,
    VOLTAGES,
    End,
    Measures,
    Relay,
    amperes_per_unit,
    base_v_of,
    end_of,
    feeder_of,
    idle_keys,
    magnitude,
    measured,
    measures_of,
    phase_code,
    power_kva,
    step_s,
    within_step,
)

_NOMINAL_V = 120.0
_SHARE_AT_ONCE = 0.7  # of the taps that it needs, when it does not count time
_MOST_WAITING = 6  # tap changes
_NO_PLACE = -1.0


class Regulator(Relay):
    """Moves the tap of a transformer in an unbalanced network, such as trafo.reg1, as OpenDSS's RegControl does."""

    setpoint_v: float = Field(_NOMINAL_V, gt=0, description="The middle of the band, behind the voltage transformer.")
    band_v: float = Field(3.0, gt=0, description="The band's whole width. It must be wider than one tap.")
    winding: int | None = Field(None, ge=1, description="The winding that it measures. By default, that with the tap.")
    pt_ratio: float | None = Field(
        None, gt=0, description="Of the voltage transformer. By default, the winding's rated voltage gives 120 V."
    )
    pt_phase: int | Literal["max", "min"] = Field(1, description="Which of the winding's phases it measures.")
    ct_primary_a: float = Field(300.0, gt=0, description="The current at which the compensator's drops apply.")
    r_v: float = Field(0.0, description="The line-drop compensator's resistive drop.")
    x_v: float = Field(0.0, description="Its reactive drop.")
    z_v: float = Field(0.0, ge=0, description="A drop that ignores the current's angle, in place of those two.")
    limit_v: float = Field(math.inf, gt=0, description="Above this at its own winding, it lowers the tap in any case.")
    bus: int | str | None = Field(None, description="A bus to watch instead, with no compensator and no reversing.")
    bus_phases: list[int] | None = Field(
        None,
        min_length=1,
        max_length=2,
        description="A node of that bus, or two to measure between. By default its first.",
    )
    bus_pt_ratio: float | None = Field(None, gt=0, description="At that bus. By default, pt_ratio.")
    delay_s: float = Field(15.0, ge=0, description="How long the voltage must be out of the band before the first tap.")
    tap_delay_s: float = Field(2.0, ge=0, description="From one tap to the next.")
    inverse_time: bool = Field(False, description="Shortens the delay, up to tenfold, the further the voltage is off.")
    max_taps_per_change: int = Field(16, ge=0, description="Before the network is solved again. 0 holds the tap.")
    reverse: Literal["ignore", "regulate", "cogeneration"] = Field(
        "ignore",
        description="In reverse flow: regulate its other side, or (cogeneration) this one, by the reverse settings.",
    )
    reverse_to_neutral: bool = Field(False, description="In either of those modes, go to the neutral tap instead.")
    reverse_threshold_kw: float = Field(100.0, description="The flow at which it reverses, and at which it turns back.")
    reverse_delay_s: float = Field(60.0, ge=0, description="How long that flow must last.")
    reverse_setpoint_v: float = Field(_NOMINAL_V, gt=0, description="In place of setpoint_v.")
    reverse_band_v: float = Field(3.0, gt=0, description="In place of band_v.")
    reverse_r_v: float = Field(0.0, description="In place of r_v.")
    reverse_x_v: float = Field(0.0, description="In place of x_v.")
    reverse_z_v: float = Field(0.0, ge=0, description="In place of z_v.")

    control_v = signal("The voltage that it compares with its band.")
    reversed = signal("1 while it is in its mode for reverse flow.")
    in_service = reads("{target}.in_service")
    tap_min, tap_max = reads("{target}.tap_min"), reads("{target}.tap_max")
    position = writes("{target}.tap_pos")

    # The transformer, and those parameters that are not numbers.
    phases, phase, delta, is_tapped = state(), state(), state(), state()
    rated_v, neutral_ratio, tap_step = state(), state(), state()
    turns, bus_turns, reverses, looks_back = state(), state(), state(), state()

    wanted_taps, is_armed = state(), state()
    taps_due_s = table(_MOST_WAITING)
    first_place = state(_NO_PLACE)  # that of the first tap of a series: the only one that can be called off
    reverse_due_s = state(math.inf)

    def prepare(self, setup: Setup) -> None:
        network = feeder_of(setup, "tap_changer")
        tap, side, end = self._winding(network)
        self.phases, self.delta, self.is_tapped = len(end.conductor) - 1, tap.delta[side], side == tap.side
        self.phase = phase_code(self.pt_phase, len(end.conductor) - 1, "pt_phase")
        self.rated_v, self.neutral_ratio, self.tap_step = tap.rated_v[side], tap.neutral, tap.step
        self.base_v, self.turns = end.base_v, self.pt_ratio or tap.rated_v[side] / _NOMINAL_V
        self.bus_turns = self.bus_pt_ratio or self.turns
        if self._bus_terminals(network):
            self.bus_base_v = base_v_of(network, bus_position(network, str(self.bus)))
        self.reverses, self.looks_back = self.reverse != "ignore" and self.bus is None, self.reverse == "regulate"
        self.taps_due_s[:] = math.inf

    def _measures(self, network: Network) -> Measures:
        return measures_of(self._winding(network)[2], self._bus_terminals(network), currents=self.bus is None)

    def _winding(self, network: Network) -> tuple[Tap, int, End]:
        target, adjustable = str(self.target).lower(), network.adjustable
        if not (tap := adjustable and adjustable.tap(f"{target}.tap_pos")):
            known = [name.removesuffix(".tap_pos") for name in adjustable.tap_setting.tolist()] if adjustable else []
            remedy = suggest(target, known) if known else "Use tap_changer"
            raise InputError(InputIssue(f"{target} is no transformer that it can regulate", remedy, field="target"))
        number = self.winding or tap.side + 1
        return tap, number - 1, end_of(network, target, number, "winding")

    def _bus_terminals(self, network: Network) -> list[int]:
        found: list[int] = []
        if self.bus is None or not network.terminals:
            return found
        with InputIssues() as issues, issues.at("bus"):
            first = network.terminals.phase[network.terminals.bus == bus_position(network, self.bus)][0]
            found += [terminal_position(network, f"{self.bus}.{phase}") for phase in self.bus_phases or [first]]
        return found

    @compiled
    def control(self, clock: Clock) -> None:
        now_s, counts_time = clock.step * step_s(clock), step_s(clock) < max(self.delay_s, self.tap_delay_s)
        if self.is_served:
            _act(self, now_s, counts_time)
            return
        _sample(self, now_s)
        due_s = self.reverse_due_s
        for place in range(_MOST_WAITING):
            due_s = min(due_s, self.taps_due_s[place])
        self.due_s = within_step(clock, due_s, counts_time)

    @input_check
    def _uses_its_keys(self, review: Review) -> Iterator[Note]:
        for_reverse = [key for key in type(self).model_fields if key.startswith("reverse_")]
        if self.bus is not None:
            keys = ["r_v", "x_v", "z_v", "reverse", *for_reverse]
            yield from idle_keys(self, review, keys, "it watches a bus", "Remove it, or the bus")
            return
        yield from idle_keys(self, review, ["bus_phases", "bus_pt_ratio"], "it watches no bus", "Give a bus")
        if self.reverse == "ignore":
            yield from idle_keys(self, review, for_reverse, "it ignores reverse flow", "Set reverse")
        elif not self.z_v:
            keys = ["reverse_z_v", *["reverse_r_v", "reverse_x_v"] * (not (self.r_v or self.x_v))]
            yield from idle_keys(self, review, keys, "it has no such compensator in forward flow", "Give it one")
        if self.z_v:
            keys = ["r_v", "x_v", "reverse_r_v", "reverse_x_v"]
            yield from idle_keys(self, review, keys, "z_v takes its place", "Remove one of them")


@compiled
def _sample(rule: Regulator, now_s: float) -> None:
    """Find how many taps it wants, and start or stop its timers."""
    phase = _chosen_phase(rule)
    own_v = _coil_v(rule, phase)
    rule.control_v = _control_v(rule, own_v, phase)
    if not (rule.in_service and magnitude(own_v) and rule.control_v and rule.max_taps_per_change):
        rule.reverse_due_s = math.inf  # with no voltage its motor cannot run
        _call_off(rule)
        return
    if rule.reverses:
        into_kw = power_kva(rule).real  # the winding that it measures gives power in forward flow
        turns = (-into_kw if rule.reversed else into_kw) > rule.reverse_threshold_kw
        rule.reverse_due_s = min(rule.reverse_due_s, now_s + rule.reverse_delay_s) if turns else math.inf
        if rule.reversed and rule.reverse_to_neutral:
            if not rule.is_armed:
                rule.wanted_taps = np.rint((1.0 - _ratio(rule)) / rule.tap_step)
                if rule.wanted_taps:
                    _wait(rule, now_s + rule.tap_delay_s)
            return
    error_v = (rule.reverse_setpoint_v if rule.reversed else rule.setpoint_v) - rule.control_v
    local_v = magnitude(_coil_v(rule, 0) if rule.bus_base_v else own_v)
    if local_v > rule.limit_v:
        error_v = rule.limit_v - local_v
    elif abs(error_v) <= (rule.reverse_band_v if rule.reversed else rule.band_v) / 2:
        _call_off(rule)
        return
    rule.wanted_taps = np.rint(error_v * rule.turns / rule.rated_v / rule.tap_step)
    if not rule.is_tapped or (rule.reversed and rule.looks_back):
        rule.wanted_taps = -rule.wanted_taps
    has_room = rule.position < rule.tap_max if rule.wanted_taps > 0 else rule.position > rule.tap_min
    if rule.wanted_taps and has_room and not rule.is_armed:
        haste = min(10.0, 2 * abs(rule.setpoint_v - rule.control_v) / rule.band_v) if rule.inverse_time else 1.0
        rule.first_place = _wait(rule, now_s + rule.delay_s / max(haste, 1e-6))


@compiled
def _act(rule: Regulator, now_s: float, counts_time: bool) -> None:
    if rule.reverse_due_s <= rule.served_s:
        rule.reversed, rule.reverse_due_s = 1.0 - rule.reversed, math.inf
    for place in range(_MOST_WAITING):
        if rule.taps_due_s[place] <= rule.served_s:
            rule.taps_due_s[place], rule.is_armed = math.inf, 0.0
            if place == rule.first_place:
                rule.first_place = _NO_PLACE
            wanted = abs(rule.wanted_taps)
            taps = 1.0 if counts_time else min(max(np.floor(_SHARE_AT_ONCE * wanted), 1.0), rule.max_taps_per_change)
            move = taps * np.sign(rule.wanted_taps)
            rule.position = min(max(rule.position + move, rule.tap_min), rule.tap_max)
            rule.wanted_taps = rule.wanted_taps - move if counts_time else 0.0
            if rule.wanted_taps:
                _wait(rule, now_s + rule.tap_delay_s)
    rule.operations = abs(rule.position - rule.first_position)


@compiled
def _wait(rule: Regulator, due_s: float) -> float:
    """Start a timer for a tap change. Returns its place."""
    rule.is_armed = 1.0
    for place in range(_MOST_WAITING):
        if rule.taps_due_s[place] == math.inf:
            rule.taps_due_s[place] = due_s
            return float(place)
    return _NO_PLACE


@compiled
def _call_off(rule: Regulator) -> None:
    if rule.is_armed and rule.first_place != _NO_PLACE:
        rule.taps_due_s[int(rule.first_place)], rule.first_place = math.inf, _NO_PLACE
    rule.wanted_taps = rule.is_armed = 0.0


@compiled
def _ratio(rule: Regulator) -> float:
    return rule.neutral_ratio + rule.position * rule.tap_step


@compiled
def _coil_v(rule: Regulator, phase: int) -> complex:
    """Across one coil of the winding, behind the voltage transformer."""
    other = int(rule.phases)  # the neutral
    if rule.delta:
        other = (phase + int(rule.delta)) % (3 if rule.phases > 1 else 2)
    return (measured(rule, VOLTAGES + phase) - measured(rule, VOLTAGES + other)) * (rule.base_v / rule.turns)


@compiled
def _chosen_phase(rule: Regulator) -> int:
    if rule.phase >= 0:
        return int(rule.phase)
    best, sign = 0, 1.0 if rule.phase == HIGHEST else -1.0
    for phase in range(1, int(rule.phases)):
        if sign * magnitude(_coil_v(rule, phase)) > sign * magnitude(_coil_v(rule, best)):
            best = phase
    return best


@compiled
def _control_v(rule: Regulator, own_v: complex, phase: int) -> float:
    """The voltage at the watched bus, or the winding's own less the compensator's drop."""
    if rule.bus_base_v:
        across = measured(rule, BUS_VOLTAGES) - measured(rule, BUS_VOLTAGES + 1)
        return magnitude(across) * rule.bus_base_v / rule.bus_turns
    given = measured(rule, CURRENTS + phase) * (-amperes_per_unit(rule) / rule.ct_primary_a)
    volts = magnitude(own_v)
    # As in OpenDSS, the forward settings say whether there is a compensator, and of which kind.
    if rule.z_v:
        volts = abs(volts - magnitude(given) * (rule.reverse_z_v if rule.reversed else rule.z_v))
    elif rule.r_v or rule.x_v:
        drop = complex(rule.reverse_r_v, rule.reverse_x_v) if rule.reversed else complex(rule.r_v, rule.x_v)
        volts = magnitude(own_v - drop * given)
    return volts / _ratio(rule) if rule.reversed and rule.looks_back else volts
