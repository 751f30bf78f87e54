"""What PV and wind share: an output that the weather offers, behind an inverter that can be curtailed."""

import math

from pydantic import Field

from cosim.engine import roles
from cosim.engine.clock import Clock
from cosim.engine.device import Component
from cosim.engine.fields import Varying, request, signal, state
from cosim.engine.jit import compiled
from cosim.scenario.economics import Priced

from ._inverter import active_room_kw, reactive_kvar


class Source(Component, Priced):
    role = roles.SOURCE

    rated_kw: float = Field(ge=0, description="Its rated power.")
    rated_kva: float = Field(math.inf, ge=0, description="Its inverter's rating. By default, `rated_kw`.")
    profile: Varying | None = Field(None, description="Its output per unit of `rated_kw`.")

    limit_kw = request("The most that it may generate.", default=math.inf)
    request_kvar = request("Reactive power to draw.")
    reactive_first = request("1 gives reactive power the first claim on the inverter's rating.")
    available_kw = signal("What it could generate.")
    generation_kw = signal("What it generates.")
    output_pu = state()  # fed by each kind of source
    inverter_kva = state()

    @compiled
    def offer(self, clock: Clock) -> None:
        self.inverter_kva = self.rated_kva if self.rated_kva < math.inf else self.rated_kw
        self.available_kw = min(self.rated_kw * self.output_pu, self.inverter_kva) * self.online

    @compiled
    def dispatch(self, clock: Clock) -> None:
        self.generation_kw = min(self.available_kw, max(self.limit_kw, 0.0), active_room_kw(self))
        self.p_kw = 0.0 - self.generation_kw
        self.q_kvar = reactive_kvar(self)

    @compiled
    def commit(self, clock: Clock) -> None:
        self.generation_kw = max(0.0, -self.p_kw)  # a meter's profile may dip below 0 at night: that is a draw
