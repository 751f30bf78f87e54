"""Limit how fast a site's power changes."""

import math
from collections.abc import Iterator

from pydantic import Field

from cosim.device import Setup
from cosim.device.fields import reads, state
from cosim.device.review import Review, input_check
from cosim.jit import Clock, compiled
from cosim.notes import Note

from ._checks import outside_window, without_grid
from ._site import SiteRule, net_load_kw
from ._storage import CRUMB_KW, LimitedStorageRule, within_reach


class RampSmoothing(SiteRule, LimitedStorageRule):
    """A battery takes up what the net load changes beyond a rate, and returns to a resting charge within that rate."""

    ramp_kw_per_h: float = Field(ge=0, description="The fastest change, up or down. 10 kW a minute is 600.")
    resting_soc: float = Field(0.5, ge=0, le=1, description="What it returns to when no other rule asks for power.")
    recovery_h: float = Field(2.0, gt=0, description="The time constant of that return.")

    soc = reads("{target}.soc")
    capacity_kwh = reads("{target}.capacity_kwh")
    battery_kw = reads("{target}.p_kw")  # of the step before; in the control loop, of this step
    last_net_kw, last_battery_kw, last_step = state(math.nan), state(), state()
    is_in_loop = state()

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        self.is_in_loop = self.settles

    @compiled
    def control(self, clock: Clock) -> None:
        net_kw = net_load_kw(self, clock)
        if self.on_grid and not math.isnan(self.last_net_kw):
            elapsed_h = (clock.step - self.last_step) * clock.step_h
            before_kw = self.last_battery_kw if self.is_in_loop else self.battery_kw
            level_kw = self.last_net_kw + before_kw - net_kw  # this request would change nothing
            recovery_kw = (self.resting_soc - self.soc) * self.capacity_kwh / max(self.recovery_h, elapsed_h)
            wanted_kw = self.request_kw if abs(self.request_kw) > CRUMB_KW else recovery_kw
            most_kw = self.ramp_kw_per_h * elapsed_h
            self.request_kw = within_reach(self, min(max(wanted_kw, level_kw - most_kw), level_kw + most_kw))
        self.last_net_kw, self.last_step = net_kw if self.on_grid else math.nan, clock.step
        self.last_battery_kw = self.battery_kw

    @input_check
    def _has_work(self, review: Review) -> Iterator[Note]:
        yield from without_grid(review)
        yield from outside_window(review, self.target, "resting_soc")
        yield from self._shared_net_load(review)
