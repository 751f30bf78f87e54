"""What PV and wind share: an output that the weather offers, behind an inverter that can be curtailed."""

import math
from collections.abc import Iterator

from pydantic import Field

from cosim.device import Component, roles
from cosim.device.fields import Varying, request, signal, state
from cosim.device.review import Review, input_check
from cosim.economics.costs import Priced
from cosim.jit import Clock, compiled
from cosim.notes import Note

from ._inverter import active_room_kw, reactive_kvar

_MOST_CLIPPED, _MOST_CLIPPED_BY_DESIGN = 0.01, 0.5  # shares of the energy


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
    curtailed_off_grid_kw = state()  # what controllers hold back while it is in an island

    @compiled
    def offer(self, clock: Clock) -> None:
        self.inverter_kva = self.rated_kva if self.rated_kva < math.inf else self.rated_kw
        self.available_kw = min(self.rated_kw * self.output_pu, self.inverter_kva) * self.online

    @compiled
    def dispatch(self, clock: Clock) -> None:
        self.generation_kw = min(self.available_kw, max(self.limit_kw, 0.0), active_room_kw(self))
        self.p_kw = 0.0 - self.generation_kw
        self.curtailed_off_grid_kw = 0.0 if self.on_grid else self.available_kw - self.generation_kw
        self.q_kvar = reactive_kvar(self)

    @compiled
    def commit(self, clock: Clock) -> None:
        self.generation_kw = max(0.0, -self.p_kw)  # a meter's profile may dip below 0 at night: that is a draw

    @input_check
    def _clipping(self, review: Review) -> Iterator[Note]:
        """Warn if the inverter cuts off much of the energy, since `curtailed_kwh` does not show that."""
        offered_kw = self.rated_kw * float(review.values("output_pu").mean())
        if offered_kw <= 0 or not review.is_fixed("rated_kw", "rated_kva"):
            return
        lost = 1 - float(review.available_of(review.name).mean()) / offered_kw
        if self.rated_kva < math.inf and lost > _MOST_CLIPPED_BY_DESIGN:
            text = f"An inverter of {self.rated_kva:g} kVA cuts off {lost:.0%} of what {self.rated_kw:g} kW would give"
            yield review.overridden("rated_kw", text, "Check rated_kva and its unit")
        elif self.rated_kva == math.inf and self.profile is not None and lost > _MOST_CLIPPED:
            text = f"It exceeds 1, and output is held to rated_kw. That cuts off {lost:.0%} of the energy"
            yield review.overridden("profile", text, "Set normalize: true on its series, or give a larger rated_kva")
