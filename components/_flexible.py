"""What the loads share that can draw earlier or later: see `roles.is_flexible`."""

import math

from pydantic import Field

from cosim.device import Component, roles
from cosim.device.fields import request, signal, state
from cosim.jit import compiled


class FlexibleLoad(Component):
    role = roles.LOAD

    power_factor: float = Field(1.0, gt=0, le=1, description="Lagging.")
    priority: int = Field(0, description="An island sheds the lowest first. The network's own loads have 0.")

    shift_kw = request("How much more to draw than it would if left alone. Negative puts power off.")
    limit_kw = request("The most that it may draw. It catches up later, as far as it can.", default=math.inf)
    demand_kw = signal("Within the step, what it would draw if left alone. Recorded: `p_kw` plus `unserved_kw`.")
    unserved_kw = signal("What it did not get, and cannot make up for.")
    shifted_kw = state()


@compiled
def draw(load: FlexibleLoad, lowest_kw: float, highest_kw: float) -> None:
    load.p_kw = min(max(load.demand_kw + load.shift_kw, lowest_kw), highest_kw, max(load.limit_kw, 0.0))
    load.q_kvar = load.p_kw * math.sqrt(1 / load.power_factor**2 - 1)


@compiled
def correct_demand(load: FlexibleLoad, unserved_kw: float) -> None:
    load.shifted_kw = load.p_kw + unserved_kw - load.demand_kw
    load.unserved_kw, load.demand_kw = unserved_kw, load.p_kw + unserved_kw
