"""Curtail PV and wind to keep export within a limit."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, Self, cast

import pandas as pd
from pydantic import Field, PrivateAttr

from cosim.engine import roles
from cosim.engine.clock import Clock
from cosim.engine.device import Component, Controller
from cosim.engine.fields import Varying, reads, state, writes
from cosim.engine.jit import compiled
from cosim.engine.setup import Setup
from cosim.errors import Fault, InputError
from cosim.spec import Scaled

from ._directions import flow_direction, meter_of
from ._targets import check_targets, listed

_ROUNDING_KW = 1e-6


class ExportLimit(Controller):
    """Curtails its targets, each by the same share, just enough to hold export at a limit. Storage acts first."""

    settles = True
    per_target = True

    limit_kw: Varying = Field(math.inf, description="The most that may be exported. By default, the grid's own limit.")
    branch: str | None = Field(None, description="Such as line.3 or trafo.0, in place of the grid connection.")

    _fellows: list[str] = PrivateAttr([])  # the targets of all rules with this meter and limit

    metered_kw = reads("{meter}")
    grid_limit_kw = reads("grid.export_limit_kw")
    on_grid = reads("{target}.on_grid")
    inverter_kva = reads("{target}.inverter_kva")
    available_kw = reads("{target}.available_kw")
    generation_kw = reads("{target}.generation_kw")
    all_available_kw = reads("{plants}.available_kw")
    all_generation_kw = reads("{plants}.generation_kw")
    demand_kw, offered_kw = reads("network.demand_kw"), reads("network.available_kw")
    grid_side_kw = reads("network.net_load_kw")
    request_limit_kw = writes("{target}.limit_kw")
    direction = state(1.0)

    @property
    def meter(self) -> str:
        return meter_of(self.branch)

    @property
    def plants(self) -> list[str]:
        return listed(self.target) + self._fellows

    def among(self, components: Mapping[str, Component], controllers: Mapping[str, Controller]) -> Self:
        here = (other for other in controllers.values() if isinstance(other, ExportLimit) and other.meter == self.meter)
        alike = (other for other in here if _identity(other.limit_kw) == _identity(self.limit_kw))
        rule = self.model_copy()
        rule._fellows = [name for other in alike for name in listed(other.target)]
        return rule

    def prepare(self, setup: Setup) -> None:
        check_targets(setup, self.target, roles.SOURCE)
        limits = (getattr(device, "export_limit_kw", math.inf) for device in setup.scenario.components.values())
        if "limit_kw" not in self.model_fields_set and (self.branch or min(limits) == math.inf):
            remedy = "Give limit_kw" + ", or export_limit_kw on the grid" * (not self.branch)
            raise InputError(Fault("The rule has no limit to keep", remedy))
        if self.branch:
            self.direction = flow_direction(setup, self.branch, listed(self.target))

    @compiled
    def control(self, clock: Clock) -> None:
        limit_kw = self.limit_kw if self.limit_kw < math.inf else self.grid_limit_kw
        room_kw = limit_kw + self.direction * self.metered_kw
        allowed_kw = self.inverter_kva
        if self.on_grid and self.available_kw > 0 and not math.isnan(room_kw):
            share = self.generation_kw / self.available_kw
            # It rises to the mean share but does not fall to it, and so takes up what another rule holds back
            # elsewhere. While a part of the network is cut off, the mean may include plants that export nothing.
            if abs(self.demand_kw - self.offered_kw - self.grid_side_kw) < _ROUNDING_KW:
                share = max(share, self.all_generation_kw / self.all_available_kw)
            allowed_kw = min(max(self.available_kw * (share + room_kw / self.all_available_kw), 0.0), allowed_kw)
        self.request_limit_kw = min(self.request_limit_kw, allowed_kw)


def _identity(limit: Any) -> Hashable:
    """Equal for the same number, or the same series."""
    if isinstance(limit, Scaled):
        return _identity(limit.series), limit.scale, limit.unit_factor
    if isinstance(limit, pd.Series):
        return pd.util.hash_pandas_object(limit).to_numpy().tobytes(), limit.name, limit.attrs.get("unit")
    return cast(Hashable, limit)
