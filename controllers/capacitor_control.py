"""The control of a capacitor bank. It behaves as OpenDSS's CapControl does."""

import math
from collections.abc import Iterator
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cosim.device import Setup
from cosim.device.fields import reads, signal, state, writes
from cosim.device.review import Review, input_check
from cosim.errors import InputError, InputIssue, InputIssues, suggest
from cosim.jit import Clock, compiled
from cosim.network.adjustable import Table
from cosim.network.model import BASE_KW, Network, bus_position
from cosim.notes import Note

from ._relay import (
    BUS_VOLTAGES,
    CURRENTS,
    HIGHEST,
    MEAN,
    MOST_CONDUCTORS,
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

_MODES = ("voltage", "current", "kvar", "power_factor", "time")
_VOLTAGE, _CURRENT, _KVAR, _POWER_FACTOR, _TIME = range(len(_MODES))
_NOMINAL_V = 120.0
_Phase = int | Literal["max", "min", "mean"]


class CapacitorControl(Relay):
    """Switches a capacitor's steps in an unbalanced network, such as capacitor.c1, like OpenDSS's CapControl."""

    mode: Literal["voltage", "current", "kvar", "power_factor", "time"] = Field(description="What it goes by.")
    on_setting: float = Field(
        description="It adds a step below this voltage (V) or power factor (negative leads), above this current (A) or "
        "reactive power (kvar), or from this hour of the day."
    )
    off_setting: float = Field(description="It drops a step on the other side of this.")
    element: str | None = Field(None, description="What it measures, such as line.l1. By default, the capacitor.")
    terminal: int = Field(1, ge=1, description="The end of that element. Power that flows into it is positive.")
    pt_ratio: float | None = Field(
        None, gt=0, description="Of the voltage transformer. By default, the nominal voltage gives 120 V."
    )
    ct_ratio: float = Field(1.0, gt=0, description="Of the current transformer.")
    pt_phase: _Phase = Field(1, description="The conductor whose voltage it measures; for a delta bank, to the next.")
    ct_phase: _Phase = Field(1, description="The conductor whose current it measures.")
    override_below_v: float = Field(0.0, ge=0, description="Below this voltage a bank that is off goes on in any mode.")
    override_above_v: float = Field(math.inf, gt=0, description="Above this it drops a step in any mode.")
    override_bus: int | str | None = Field(None, description="Where it measures for those two, if not at the element.")
    on_delay_s: float = Field(15.0, ge=0, description="Before it adds a step.")
    off_delay_s: float = Field(15.0, ge=0, description="Before it drops one.")
    dead_time_s: float = Field(300.0, ge=0, description="How long a bank of one step discharges before it may close.")
    bank_kvar: float | None = Field(None, gt=0, description="For power_factor. By default, at the nominal voltage.")
    min_bank_share: float = Field(0.5, ge=0, description="For power_factor: the share of that which must flow first.")

    reading = signal("What it compares with its settings.")
    step_max = reads("{target}.step_max")
    position = writes("{target}.step")

    # The bank and the element, and those parameters that are not numbers.
    kind, turns, voltage_phase, current_phase, size_kvar = state(), state(), state(), state(), state()
    phases, bank_phases, is_delta = state(), state(), state()

    wanted = state()  # 1 to add a step, -1 to drop one
    switch_due_s, opened_s = state(math.inf), state(-math.inf)

    @model_validator(mode="after")
    def _can_measure(self) -> Self:
        settings = (self.on_setting, self.off_setting)
        if self.mode == "power_factor" and max(map(abs, settings)) > 1:
            raise ValueError("a power factor lies from -1 to 1. Write a leading one as negative")
        if self.mode == "time" and not 0 <= min(settings) <= max(settings) <= 24:
            raise ValueError("on_setting and off_setting are hours of the day. Give 0 to 24")
        if self.mode not in ("voltage", "time") and not self.element:
            raise ValueError(f"the mode {self.mode} needs a flow to measure. Give an element, such as line.l1")
        return self

    def prepare(self, setup: Setup) -> None:
        network = feeder_of(setup, "switched_capacitor")
        primitives: Any = network.primitives
        bank, end = self._bank(network), self._end(network)
        side = primitives.side[primitives.start[bank.element] : primitives.start[bank.element + 1]]
        # A wye bank has a second terminal, its star point. A transformer's last conductor is its neutral.
        self.bank_phases, self.is_delta = int(np.count_nonzero(side == 0)), not side.any()
        self.phases = len(end.conductor) - str(self.element).lower().startswith("trafo.")
        self.kind, self.base_v = _MODES.index(self.mode), end.base_v
        self.voltage_phase = phase_code(self.pt_phase, len(end.conductor), "pt_phase")
        self.current_phase = phase_code(self.ct_phase, len(end.conductor), "ct_phase")
        across = math.sqrt(3) if self.is_delta and self.voltage_phase >= 0 else 1.0
        self.turns = self.pt_ratio or end.base_v * across / _NOMINAL_V
        v = np.exp(-2j * np.pi / 3 * np.arange(len(side))) * (side == 0)
        self.size_kvar = self.bank_kvar or BASE_KW * (v.conj() @ bank.y[-1].reshape(len(v), -1) @ v).imag
        if self._bus_terminals(network):
            self.bus_base_v = base_v_of(network, bus_position(network, str(self.override_bus)))

    def _measures(self, network: Network) -> Measures:
        currents = self.mode not in ("voltage", "time")
        return measures_of(self._end(network), self._bus_terminals(network), currents=currents)

    def _bank(self, network: Network) -> Table:
        target, adjustable = str(self.target).lower(), network.adjustable
        if not (bank := adjustable and adjustable.table(f"{target}.step", None, 0, (0, 0))):
            known = [name.removesuffix(".step") for name in network.settings.name.tolist() if name.endswith(".step")]
            raise InputError(InputIssue(f"{target} is no capacitor", suggest(target, known), field="target"))
        return bank

    def _end(self, network: Network) -> End:
        return end_of(network, self.element or str(self.target), self.terminal, "terminal")

    def _bus_terminals(self, network: Network) -> list[int]:
        if self.override_bus is None or not network.terminals or self.mode == "voltage":
            return []
        with InputIssues() as issues, issues.at("override_bus"):
            found = np.flatnonzero(network.terminals.bus == bus_position(network, self.override_bus))
            if isinstance(self.pt_phase, int):
                phase_code(self.pt_phase, len(found), "")
        return list(found[:MOST_CONDUCTORS])

    @compiled
    def control(self, clock: Clock) -> None:
        now_s = clock.step * step_s(clock)
        if self.is_served:
            if self.wanted < 0 and self.position == self.step_max == 1:
                self.opened_s = now_s
            self.position = min(max(self.position + self.wanted, 0.0), self.step_max)
            self.switch_due_s = math.inf
            self.operations = abs(self.position - self.first_position)
            return
        if self.opened_s + self.dead_time_s <= now_s:  # forgotten, so that two runs with other pasts can meet
            self.opened_s = -math.inf
        if _should_switch(self, clock.hour) and self.switch_due_s == math.inf:
            free_s = max(now_s, self.opened_s + self.dead_time_s)
            self.switch_due_s = free_s + self.on_delay_s if self.wanted > 0 else now_s + self.off_delay_s
        if not self.wanted:
            self.switch_due_s = math.inf
        self.due_s = within_step(clock, self.switch_due_s, step_s(clock) < max(self.on_delay_s, self.off_delay_s))

    @input_check
    def _uses_its_keys(self, review: Review) -> Iterator[Note]:
        keys = ["override_below_v", "override_above_v", "override_bus"] * (self.mode == "voltage")
        keys += ["bank_kvar", "min_bank_share"] * (self.mode != "power_factor")
        keys += ["ct_ratio", "ct_phase"] * (self.mode != "current")
        yield from idle_keys(self, review, keys, f"its mode is {self.mode}", "Remove it")


@compiled
def _should_switch(rule: CapacitorControl, hour: float) -> bool:
    """Sets `wanted`. True if it has a reason to switch now."""
    adds, drops = _reasons(rule, hour)
    volts = _volts(rule, BUS_VOLTAGES, rule.bus_base_v) if rule.bus_base_v else _volts(rule, VOLTAGES, rule.base_v)
    if not volts:  # with no voltage its switch cannot move
        rule.wanted = 0.0
        return False
    is_on, has_room, may_override = rule.position > 0, rule.position < rule.step_max, rule.kind != _VOLTAGE
    if may_override and (volts > rule.override_above_v if is_on else volts < rule.override_below_v):
        rule.wanted = -1.0 if is_on else 1.0
    elif is_on and drops:
        rule.wanted = -1.0
    elif has_room and adds:
        rule.wanted = 1.0
    else:
        if not (is_on and has_room and may_override):  # as in OpenDSS, a bank that is partly on lets its timer run
            rule.wanted = 0.0
        return False
    return True


@compiled
def _reasons(rule: CapacitorControl, hour: float) -> tuple[bool, bool]:
    """Sets `reading`. Returns whether that calls for one more step, and whether for one fewer."""
    on, off = rule.on_setting, rule.off_setting
    if rule.kind == _VOLTAGE:
        rule.reading = _volts(rule, VOLTAGES, rule.base_v)
        return rule.reading < on, rule.reading > off
    if rule.kind == _TIME:
        rule.reading = hour
        return (on <= hour < off, not on <= hour < off) if on < off else (on <= hour, off <= hour < on)
    if rule.kind == _CURRENT:
        rule.reading = _of_phases(rule, CURRENTS, rule.current_phase, rule.bank_phases)
        rule.reading *= amperes_per_unit(rule) / rule.ct_ratio
        return rule.reading > on, rule.reading < off
    power = power_kva(rule)
    if rule.kind == _KVAR:
        rule.reading = power.imag
        return power.imag > on, power.imag < off
    factor = abs(power.real) / magnitude(power) if magnitude(power) else 1.0
    rule.reading = -factor if power.imag < 0 else factor
    least_kvar = rule.size_kvar * (0.5 / rule.step_max if rule.position else rule.min_bank_share)
    return _rising(rule.reading) < _rising(on) and power.imag > least_kvar, _rising(rule.reading) > _rising(off)


@compiled
def _rising(power_factor: float) -> float:
    """On a scale that rises from lagging, through 1, to leading."""
    return 2 + power_factor if power_factor < 0 else power_factor


@compiled
def _volts(rule: CapacitorControl, first: int, base_v: float) -> float:
    """Behind the voltage transformer. `first` is where the voltages begin in the meter."""
    if rule.is_delta and rule.voltage_phase >= 0:
        phase = int(rule.voltage_phase)
        across = measured(rule, first + phase) - measured(rule, first + (phase + 1) % int(rule.bank_phases))
        return magnitude(across) * base_v / rule.turns
    return _of_phases(rule, first, rule.voltage_phase, rule.phases) * base_v / rule.turns


@compiled
def _of_phases(rule: CapacitorControl, first: int, choice: float, phases: float) -> float:
    """The magnitude of one phase in the meter, or the highest, lowest or mean of the first `phases`."""
    if choice >= 0:
        return magnitude(measured(rule, first + int(choice)))
    total, highest, lowest = 0.0, 0.0, math.inf
    for phase in range(int(phases)):
        size = magnitude(measured(rule, first + phase))
        total, highest, lowest = total + size, max(highest, size), min(lowest, size)
    return total / phases if choice == MEAN else highest if choice == HIGHEST else lowest
