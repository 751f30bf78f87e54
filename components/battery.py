"""A battery with the charging stages of Teng et al. `cosim.device.charging` has their equations, and cites them."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Literal, Self

from pydantic import Field, model_validator

from cosim.arrays import Floats
from cosim.device import Component, Setup, roles
from cosim.device.charging import charge, decay_per_h, hours_until, stored_after
from cosim.device.fields import request, settable_signal, signal, state, table
from cosim.device.review import Review, input_check
from cosim.device.roles import Totals
from cosim.economics.costs import PricedStorage
from cosim.jit import Clock, compiled
from cosim.notes import Note
from cosim.spec import Spec

from ._inverter import active_room_kw, reactive_kvar

_MOST_STAGES = 12


class Stage(Spec):
    """Constant current, one step of the constant-voltage taper, or float."""

    until_soc: float = Field(gt=0, le=1, description="The state of charge at which the stage ends.")
    c_rate: float = Field(gt=0, description="The most charging power at the terminals, per kWh of `energy_kwh`.")


class Battery(Component, PricedStorage):
    """A battery, with optional CC-CV charging stages. A positive request charges it."""

    role = roles.STORAGE

    power_kw: float = Field(ge=0, description="The most charging and discharging power.")
    energy_kwh: float = Field(ge=0, description="Its capacity, from a state of charge of 0 to 1.")
    rated_at: Literal["terminals", "cells"] = Field("terminals", description="Where `power_kw` holds.")
    rated_kva: float = Field(
        math.inf, ge=0, description="Its inverter's rating. By default, the most that it can draw."
    )
    soc_initial: float = Field(0.5, ge=0, le=1, description="At the start. The default is moved into the window.")
    soc_min: float = Field(0.0, ge=0, le=1, description="It does not discharge below this.")
    soc_max: float = Field(1.0, ge=0, le=1, description="It does not charge above this.")
    charge_efficiency: float = Field(0.95, gt=0, le=1, description="From the terminals into the cells.")
    discharge_efficiency: float = Field(0.95, gt=0, le=1, description="From the cells to the terminals.")
    self_discharge_per_day: float = Field(0.0, ge=0, lt=1, description="The share of its charge lost in an idle day.")
    charge_stages: list[Stage] = Field([], max_length=_MOST_STAGES, description="Limits on charging, by rising charge.")
    grid_forming: bool = Field(False, description="It can carry an island.")

    request_kw = request("Power to draw: positive charges, negative discharges.")
    request_kvar = request("Reactive power to draw.")
    reactive_first = request("1 gives reactive power the first claim on the inverter's rating.")
    soc = settable_signal("State of charge at the end of the step.", 0, 1)
    stored_kwh = signal("Energy in the cells at the end of the step.")
    charge_limit_kw = signal("The most that it could draw, as a mean over the step.")
    discharge_limit_kw = signal("The most that it could give, as a mean over the step.")
    refused_kw = signal("The request less `p_kw`.")
    stage = signal("The last stage in which it charged during the step, from 1; 0 if it did not charge.")

    capacity_share = state(1.0)  # what ageing has left
    capacity_kwh = state()
    inverter_kva = state()
    decay_per_h = state()
    at_cells = state()  # `rated_at`, as a number
    until_soc, c_rate = table(_MOST_STAGES + 1), table(_MOST_STAGES + 1)
    dispatched_kw, dispatched_soc, dispatched_stage = state(), state(), state()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.soc_min > self.soc_max:
            raise ValueError("soc_min is above soc_max. Swap them")
        if "soc_initial" not in self.model_fields_set:
            vars(self)["soc_initial"] = min(max(self.soc_initial, self.soc_min), self.soc_max)
        elif not self.soc_min <= self.soc_initial <= self.soc_max:
            raise ValueError(f"soc_initial is outside the window. Give {self.soc_min:g} to {self.soc_max:g}")
        if self.rated_kva < self._terminal_kw:
            raise ValueError(
                f"rated_kva is below the {self._terminal_kw:g} kW that it can draw. Raise it, or leave it out"
            )
        ends = [stage.until_soc for stage in self.charge_stages]
        if any(low >= high for low, high in itertools.pairwise(ends)) or (ends and ends[-1] < self.soc_max):
            raise ValueError("until_soc must rise from stage to stage, and reach soc_max in the last")
        return self

    @property
    def _terminal_kw(self) -> float:
        return self.power_kw / (self.charge_efficiency if self.rated_at == "cells" else 1)

    @property
    def most_discharge_kw(self) -> float:
        return self.power_kw * (self.discharge_efficiency if self.rated_at == "cells" else 1)

    def stage_limits(self) -> list[tuple[float, float]]:
        rating_kw = self._terminal_kw
        limits = [(stage.until_soc, min(stage.c_rate * self.energy_kwh, rating_kw)) for stage in self.charge_stages]
        return [*limits[:-1], (1.0, limits[-1][1] if limits else rating_kw)]

    def faded(self, share: float) -> Self:
        # The stages' limits in kW do not fade.
        stages = [stage.model_copy(update={"c_rate": stage.c_rate / share}) for stage in self.charge_stages]
        return super().faded(share).model_copy(update={"charge_stages": stages})

    def labels(self) -> dict[str, list[str]]:
        count = len(self.charge_stages)
        stages = ["CC", *(f"CV {number}" for number in range(1, count - 1)), "float" if count > 2 else "CV"]
        return {"stage": ["not charging", *(stages if count > 1 else ["charging"])]}

    def prepare(self, setup: Setup) -> None:
        self.soc, self.stored_kwh = self.soc_initial, self.soc_initial * self.energy_kwh
        self.capacity_kwh = self.energy_kwh
        self.decay_per_h = decay_per_h(self.self_discharge_per_day)
        self.at_cells = self.rated_at == "cells"
        self.until_soc[:], self.c_rate[:] = 1.0, 1e30  # not infinite: `energy_kwh` may be 0
        for number, stage in enumerate(self.charge_stages):
            self.until_soc[number], self.c_rate[number:] = stage.until_soc, stage.c_rate

    @compiled
    def offer(self, clock: Clock) -> None:
        before_kwh, self.capacity_kwh = self.capacity_kwh, self.energy_kwh * self.capacity_share
        if 0 < self.capacity_kwh != before_kwh:  # the stored energy stays, as far as it fits
            self.soc = min(self.soc * before_kwh / self.capacity_kwh, max(self.soc, self.soc_max))
        self.inverter_kva = self.rated_kva if self.rated_kva < math.inf else _most_charge_kw(self)
        self.charge_limit_kw = _charge(self, math.inf, clock.step_h)[0] * self.online
        self.discharge_limit_kw = _discharge(self, math.inf, clock.step_h)[0] * self.online

    @compiled
    def dispatch(self, clock: Clock) -> None:
        size_kw = min(abs(self.request_kw), active_room_kw(self))
        if self.request_kw > 0:
            self.p_kw, self.dispatched_soc, self.dispatched_stage = _charge(self, size_kw, clock.step_h)
        else:
            given_kw, self.dispatched_soc = _discharge(self, size_kw, clock.step_h)
            self.p_kw, self.dispatched_stage = 0.0 - given_kw, 0.0
        self.dispatched_kw, self.q_kvar = self.p_kw, reactive_kvar(self)

    @compiled
    def commit(self, clock: Clock) -> None:
        if self.p_kw == self.dispatched_kw:
            self.soc, self.stage = self.dispatched_soc, self.dispatched_stage
        elif self.capacity_kwh > 0:
            _take_as_steady(self, clock.step_h)
        self.stored_kwh, self.refused_kw = self.soc * self.capacity_kwh, self.request_kw - self.p_kw

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        super().tally(signals, totals)
        totals.integrate("refused_kwh", abs(signals["refused_kw"]))

    def summarise(self, totals: Totals) -> None:
        from_cells_kwh = totals["discharged_kwh"] / self.discharge_efficiency
        totals.add("full_cycles", from_cells_kwh / self.energy_kwh if self.energy_kwh else 0.0)

    @input_check
    def _has_room(self, review: Review) -> Iterator[Note]:
        gives_kvar = 0 < self.rated_kva < math.inf
        sizes = {"power_kw is 0": self.power_kw, "energy_kwh is 0": self.energy_kwh}
        sizes["soc_min equals soc_max"] = self.soc_max - self.soc_min
        if (self.power_kw or self.energy_kwh) and not gives_kvar and review.is_fixed(""):
            for reason in (reason for reason, size in sizes.items() if not size):
                text = f"It can neither charge nor discharge, since {reason}"
                yield Note("idle_device", text, "Change that, or set both of its sizes to 0", review.place)


@compiled
def _most_charge_kw(battery: Battery) -> float:
    """At the terminals."""
    return battery.power_kw / battery.charge_efficiency if battery.at_cells else battery.power_kw


@compiled
def _charge(battery: Battery, request_kw: float, step_h: float) -> tuple[float, float, float]:
    """The mean power, the final state of charge, and the last stage used."""
    if battery.capacity_kwh <= 0:
        return 0.0, battery.soc, 0.0
    power_kw, per_kwh = min(request_kw, _most_charge_kw(battery)), battery.charge_efficiency / battery.capacity_kwh
    stages = (battery.until_soc, battery.c_rate, battery.energy_kwh)
    return charge(battery.soc, power_kw, step_h, per_kwh, battery.decay_per_h, battery.soc_max, stages)


@compiled
def _discharge(battery: Battery, request_kw: float, step_h: float) -> tuple[float, float]:
    """The mean power given, and the final state of charge. Self-discharge goes on below `soc_min`."""
    soc, decay, floor = battery.soc, battery.decay_per_h, battery.soc_min
    power_kw = min(
        request_kw, battery.power_kw * battery.discharge_efficiency if battery.at_cells else battery.power_kw
    )
    if battery.capacity_kwh <= 0:
        return 0.0, soc
    if soc <= floor or power_kw <= 0:
        return 0.0, stored_after(soc, 0.0, decay, step_h)
    inflow = -power_kw / (battery.discharge_efficiency * battery.capacity_kwh)  # eq. 2b
    hours = hours_until(floor, soc, inflow, decay)
    if hours > step_h:
        return power_kw, max(stored_after(soc, inflow, decay, step_h), floor)
    return power_kw * hours / step_h, stored_after(floor, 0.0, decay, step_h - hours)


@compiled
def _take_as_steady(battery: Battery, step_h: float) -> None:
    """Advance the state of charge at a constant `p_kw`, which an outage or an island has set after `dispatch`."""
    p_kw = battery.p_kw
    cells_kw = p_kw * battery.charge_efficiency if p_kw > 0 else p_kw / battery.discharge_efficiency
    soc = stored_after(battery.soc, cells_kw / battery.capacity_kwh, battery.decay_per_h, step_h)
    if p_kw < 0 and p_kw <= -battery.discharge_limit_kw * (1 - 1e-12):  # rounding must not leave a crumb or a debt
        soc = _discharge(battery, math.inf, step_h)[1]
    battery.soc, battery.stage = min(max(soc, 0.0), max(battery.soc_max, battery.soc)), 0.0
    if p_kw > 0:
        battery.stage = 1.0
        while battery.until_soc[int(battery.stage) - 1] < battery.soc:
            battery.stage += 1.0
