"""One of the network's own generators, once a controller drives it or an event switches it."""

import math

from pydantic import Field

from cosim.device import Setup
from cosim.device.fields import Varying
from cosim.jit import Clock, compiled

from ._inverter import active_room_kw, reactive_kvar
from ._source import Source


class OwnGenerator(Source):
    """Left alone, it gives what it gave as a part of the network, even beyond its rating."""

    own_kw: Varying = Field(alias="p_kw", description="What it draws in the network: negative.")
    own_kvar: Varying = Field(alias="q_kvar", description="The reactive power that it draws there.")
    keeps_its_kvar: bool = Field(description="True if no controller sets its reactive power.")

    def prepare(self, setup: Setup) -> None:
        setup.feed("output_pu", setup.values("own_kw") / -self.rated_kw)

    @compiled
    def offer(self, clock: Clock) -> None:
        self.inverter_kva = max(self.rated_kva, math.sqrt(self.own_kw**2 + self.own_kvar**2))
        self.available_kw = (0.0 - self.own_kw) * self.online

    @compiled
    def dispatch(self, clock: Clock) -> None:
        self.generation_kw = min(self.available_kw, max(self.limit_kw, 0.0), active_room_kw(self))
        self.p_kw = 0.0 - self.generation_kw
        self.curtailed_off_grid_kw = 0.0 if self.on_grid else self.available_kw - self.generation_kw
        if not self.keeps_its_kvar:
            self.q_kvar = reactive_kvar(self)
        else:  # at its own power factor
            self.q_kvar = self.own_kvar * (self.generation_kw / self.available_kw if self.available_kw else 1.0)
