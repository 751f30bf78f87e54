"""Follow a plan."""

import math
from collections.abc import Iterator
from typing import Self

from pydantic import Field, model_validator

from cosim.device import Controller
from cosim.device.fields import Varying, writes
from cosim.device.review import Review, input_check
from cosim.jit import Clock, compiled
from cosim.notes import Note

from ._checks import total_of

_ROOM_FOR_LOSSES = 1.25  # a battery that is rated at its cells draws more than its rating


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

    def _replaced_requests(self) -> tuple[str, ...]:
        return ("request_kw", "request_kvar", "limit_kw")

    @input_check
    def _within_rating(self, review: Review) -> Iterator[Note]:
        batteries_kw, generators_kw = (total_of(review, self.p_target, key) for key in ("power_kw", "p_max_kw"))
        rating_kw, asked_kw = batteries_kw + generators_kw, float(abs(review.values("p_kw")).max())
        if 0 < rating_kw * _ROOM_FOR_LOSSES < asked_kw:
            text = f"It asks for up to {asked_kw:g} kW, which is cut to the target's rating of {rating_kw:g} kW"
            yield review.overridden("p_kw", text, "Check its unit, or raise the rating")
