"""Hold a flow under a limit with a battery."""

import math
from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from cosim.arrays import Floats
from cosim.engine import roles
from cosim.engine.clock import Clock
from cosim.engine.fields import Varying, reads, signal, state, writes
from cosim.engine.jit import compiled
from cosim.engine.setup import Setup
from cosim.engine.totals import Totals

from ._directions import flow_direction
from ._requests import SiteRule, has_lower_rule, listed, net_load_kw, or_zero, within_reach
from ._targets import check_targets
from .export_limit import ExportLimit

_ROUNDING_KW = 1e-3


class PeakShaving(SiteRule):
    """Discharges a battery to hold the import, a branch's flow or some loads at a limit, and recharges below it."""

    limit_kw: Varying = Field(description="The most that may flow, losses and the battery's own charging included.")
    fill_below_kw: Varying = Field(
        -math.inf,
        description="It charges to lift the flow to this. By default that is `limit_kw`, so it recharges as soon as it "
        "can; but over a rule of lower priority, it leaves charging to that rule.",
    )
    branch: str | None = Field(None, description="Such as line.3 or trafo.0, in place of the grid connection.")

    metered_kw = reads("{meter}")
    battery_kw = reads("{target}.p_kw")
    rating_kw = reads("{target}.power_kw")
    charge_limit_kw = reads("{target}.charge_limit_kw")
    discharge_limit_kw = reads("{target}.discharge_limit_kw")
    request_kw = writes("{target}.request_kw")
    # Found in `prepare`: the devices of other rules at the same meter, which yield to this one.
    later_kw, curtailable_kw, uncurtailed_kw = reads(""), reads(""), reads("")
    excess_kw = signal("What still flows above the limit.")
    direction, fills_to_limit = state(1.0), state()
    others_limit_kw = state(math.inf)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.branch and (self.loads or self.sources):
            raise ValueError("it watches either a branch or some loads. Keep one")
        if self.period:
            raise ValueError("it holds its limit at every step. Remove period")
        limits = (self.fill_below_kw, self.limit_kw)
        if all(isinstance(limit, float) for limit in limits) and self.fill_below_kw > self.limit_kw:
            raise ValueError("fill_below_kw is above limit_kw. Lower it")
        return self

    @property
    def meter(self) -> str | None:
        return None if self.loads or self.sources else f"{self.branch}.p_kw" if self.branch else "grid.import_kw"

    @property
    def settles(self) -> bool:  # type: ignore[override]
        return self.meter is not None

    def prepare(self, setup: Setup) -> None:
        check_targets(setup, self.target, roles.STORAGE)
        is_default = "fill_below_kw" not in self.model_fields_set
        self.fills_to_limit = is_default and not has_lower_rule(self, setup.scenario.controllers)
        if self.branch:
            self.direction = flow_direction(setup, self.branch, listed(self.target))
        if self.meter:
            self._share_meter(setup)

    def _share_meter(self, setup: Setup) -> None:
        """Rules at one meter could trade any power among themselves. So they take turns, and curtailing is last."""
        rules = sorted(setup.scenario.controllers.items(), key=lambda item: (item[1].priority or 0, item[0]))
        here = {name: rule for name, rule in rules if getattr(rule, "meter", None) == self.meter}
        own, names = set(listed(self.target)), list(here)
        if setup.name not in here:
            return
        others = {n: r for n, r in here.items() if isinstance(r, PeakShaving) and own.isdisjoint(listed(r.target))}
        later = (rule for name, rule in others.items() if names.index(name) > names.index(setup.name))
        setup.connect("later_kw", {f"{name}.p_kw" for rule in later for name in listed(rule.target)})
        if others:
            setup.feed("others_limit_kw", np.min([setup.inputs.values(r.limit_kw, "kW") for r in others.values()], 0))
        plants = {name for rule in here.values() if isinstance(rule, ExportLimit) for name in listed(rule.target)}
        setup.connect("curtailable_kw", {f"{name}.available_kw" for name in plants})
        setup.connect("uncurtailed_kw", {f"{name}.generation_kw" for name in plants})

    @compiled
    def control(self, clock: Clock) -> None:
        is_named = not (math.isnan(self.named_demand_kw) and math.isnan(self.named_available_kw))
        flow_kw = self.direction * self.metered_kw
        without_kw = net_load_kw(self) if is_named else flow_kw - self.battery_kw - or_zero(self.later_kw)
        if self.on_grid and not math.isnan(without_kw):
            fill_kw = self.limit_kw if self.fills_to_limit and self.fill_below_kw == -math.inf else self.fill_below_kw
            fill_kw += or_zero(self.curtailable_kw - self.uncurtailed_kw)
            wanted_kw = max(self.request_kw, min(fill_kw, self.others_limit_kw) - without_kw)
            wanted_kw = min(wanted_kw, self.limit_kw - without_kw)
            if wanted_kw != self.request_kw:
                self.request_kw = within_reach(self, wanted_kw)
        if is_named:
            flow_kw = without_kw - self.discharge_limit_kw
        self.excess_kw = flow_kw - self.limit_kw if flow_kw > self.limit_kw + _ROUNDING_KW else 0.0

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        totals.integrate("excess_kwh", signals["excess_kw"])
        totals.integrate("excess_hours", signals["excess_kw"] > 0)
