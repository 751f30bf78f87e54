"""A load: constant, measured, or a size times a profile."""

import math
from collections.abc import Iterator
from typing import Self

from pydantic import Field, model_validator

from cosim.device import Component, roles
from cosim.device.fields import Varying, request, signal, state
from cosim.device.review import Review, input_check
from cosim.jit import Clock, compiled
from cosim.notes import Note


class Load(Component):
    """Draws a power. By default that does not depend on the voltage."""

    role = roles.LOAD

    nominal_kw: Varying = Field(alias="p_kw", description="Its demand, before `profile`.")
    nominal_kvar: Varying = Field(0.0, alias="q_kvar", description="Its reactive demand, in place of a power factor.")
    profile: Varying = Field(1.0, description="Per unit; multiplies both.")
    power_factor: float = Field(1.0, gt=0, le=1, description="Lagging, unless `leading` is true.")
    leading: bool = Field(False, description="It supplies reactive power.")
    impedance_share: float = Field(
        0.0, ge=0, le=1, description="The share of its P and Q that goes with the square of the voltage in p.u."
    )
    current_share: float = Field(
        0.0, ge=0, le=1, description="The share that goes with the voltage. What both leave is constant power."
    )
    priority: int = Field(0, description="An island sheds the lowest first. The network's own loads have 0.")

    limit_kw = request("The most that it may draw. The rest is unserved.", default=math.inf)
    demand_kw = signal("What it asks for.")
    unserved_kw = signal("What it asked for and did not get.")

    demand_share = state(1.0)  # an outage of `cosim resilience` lowers it to the critical share

    @model_validator(mode="after")
    def _check(self) -> Self:
        if {"nominal_kvar", "power_factor"} <= self.model_fields_set:
            raise ValueError("both q_kvar and power_factor are given. Keep one")
        if self.impedance_share + self.current_share > 1 + 1e-9:
            raise ValueError("impedance_share and current_share add up to more than 1. Lower one")
        return self

    def _voltage_shares(self) -> tuple[float, float]:
        return self.impedance_share, self.current_share

    @compiled
    def offer(self, clock: Clock) -> None:
        self.demand_kw = self.nominal_kw * self.profile * self.demand_share if self.in_service else 0.0

    @compiled
    def dispatch(self, clock: Clock) -> None:
        self.p_kw = min(self.demand_kw, max(self.limit_kw, 0.0))
        served = self.p_kw / self.demand_kw if self.p_kw != self.demand_kw else 1.0
        self.q_kvar = self.nominal_kvar * self.profile * self.demand_share * served
        if self.power_factor < 1:
            self.q_kvar += self.p_kw * math.sqrt(1 / self.power_factor**2 - 1) * (-1 if self.leading else 1)

    @compiled
    def commit(self, clock: Clock) -> None:
        self.unserved_kw = max(self.demand_kw - self.p_kw, 0.0)

    @input_check
    def _idle_keys(self, review: Review) -> Iterator[Note]:
        has_size = review.values("nominal_kw").any() or review.values("nominal_kvar").any()
        if "profile" in self.model_fields_set and not has_size and review.is_fixed("p_kw", "q_kvar"):
            yield review.idle("profile", "it multiplies a p_kw of 0", "Give the load its size as p_kw")
        if self.leading and self.power_factor == 1 and review.is_fixed("power_factor"):
            yield review.idle("leading", "it needs a power_factor below 1", "Give one, or a negative q_kvar")
        for key in ("impedance_share", "current_share"):
            if getattr(self, key) and not review.has_network and review.is_fixed("network"):
                yield review.idle(key, "with no network the voltage is always 1 p.u.", "Add a `network`, or remove it")
        can_shed = review.has_commitment or any(vars(d).get("grid_forming") for d in review.components.values())
        if self.priority and not (can_shed or review.keeps_its_supply) and review.is_fixed("components"):
            yield review.idle("priority", "nothing can carry an island", "Make a battery or generator grid_forming")
