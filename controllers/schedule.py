"""Follow a plan."""

import math
from typing import Self

from pydantic import Field, model_validator

from cosim.engine.clock import Clock
from cosim.engine.device import Controller
from cosim.engine.fields import Varying, writes
from cosim.engine.jit import compiled


class Schedule(Controller):
    """Asks its target for a number or a series."""

    p_kw: Varying = Field(0.0, description="Of a battery or generator: positive charges, negative gives power.")
    q_kvar: Varying = Field(0.0, description="Reactive power to draw.")
    limit_kw: Varying = Field(math.inf, description="The most that a PV plant or turbine may give, or a load draw.")

    request_kw = writes("{p_target}.request_kw")
    request_kvar = writes("{q_target}.request_kvar")
    request_limit_kw = writes("{limit_target}.limit_kw")

    @model_validator(mode="after")
    def _asks_for_something(self) -> Self:
        if not (self.p_target or self.q_target or self.limit_target):
            raise ValueError("give a target, and any of p_kw, q_kvar and limit_kw")
        return self

    @property
    def p_target(self) -> str | list[str] | None:
        return self.target if "p_kw" in self.model_fields_set else None

    @property
    def q_target(self) -> str | list[str] | None:
        return self.target if "q_kvar" in self.model_fields_set else None

    @property
    def limit_target(self) -> str | list[str] | None:
        return self.target if "limit_kw" in self.model_fields_set else None

    @compiled
    def control(self, clock: Clock) -> None:
        self.request_kw, self.request_kvar, self.request_limit_kw = self.p_kw, self.q_kvar, self.limit_kw
