"""The voltage-reactive power mode of IEEE 1547-2018."""

import itertools
import math
from collections.abc import Iterator
from typing import Literal, Self

from pydantic import Field, model_validator

from cosim.device import Setup, roles
from cosim.device.fields import reads, scratch, writes
from cosim.device.review import Review, input_check, lowest
from cosim.jit import Clock, compiled
from cosim.notes import Note

from ._checks import check_targets, total_of
from ._curves import Curve, CurveRule, share_at


class VoltVar(CurveRule):
    """An inverter draws reactive power while its voltage is high, and supplies it while it is low."""

    curve: Curve = Field(
        [[0.92, -0.44], [0.98, 0.0], [1.02, 0.0], [1.08, 0.44]],
        description="Points of [voltage in p.u., reactive power drawn as a share of the kVA rating]. By default, "
        "category B of IEEE 1547.",
    )
    prefer: Literal["reactive", "active"] = Field(
        "reactive", description="Which power comes first at the kVA limit. The standard asks for reactive."
    )

    reference: Literal["rating", "available"] = Field(
        "rating",
        description="What the curve's shares are of: the kVA rating, or the kvar that the active power leaves of it. "
        "With `available`, no active power is curtailed.",
    )

    active_kw = reads("{_shared_with}.p_kw")
    request_kvar = writes("{target}.request_kvar")
    reactive_first = writes("{target}.reactive_first")
    prefers_reactive = scratch()

    @property
    def _reactive_comes_first(self) -> bool:
        return self.prefer == "reactive" and self.reference == "rating"

    @property
    def _shared_with(self) -> str | None:
        return str(self.target) if self.reference == "available" else None

    @model_validator(mode="after")
    def _opposes_the_voltage(self) -> Self:
        if any(left[1] > right[1] for left, right in itertools.pairwise(self.curve)):
            raise ValueError(
                "the curve falls, which would push a high voltage higher. Here drawing is positive, unlike in "
                "IEEE 1547: change the signs"
            )
        return self

    def prepare(self, setup: Setup) -> None:
        check_targets(setup, self.target, roles.SOURCE, roles.STORAGE)
        super().prepare(setup)
        self.prefers_reactive = self._reactive_comes_first

    @compiled
    def control(self, clock: Clock) -> None:
        self.reactive_first = self.prefers_reactive
        if not math.isnan(self.vm_pu):
            room_kvar = self.inverter_kva
            if not math.isnan(self.active_kw):
                room_kvar = math.sqrt(max(room_kvar**2 - self.active_kw**2, 0.0))
            self.request_kvar = room_kvar * share_at(self.vm_pu, self.voltages, self.shares)

    def _steady_requests(self) -> dict[str, str]:
        return {"reactive_first": "prefers_reactive"} if type(self).control is VoltVar.control else {}

    def _replaced_requests(self) -> tuple[str, ...]:
        return ("request_kvar",)

    @input_check
    def _has_reactive_room(self, review: Review) -> Iterator[Note]:
        name = str(self.target)
        if not self._reactive_comes_first and name in review.with_role(roles.SOURCE):
            rating_kva = total_of(review, name, "rated_kva")
            rating_kva = rating_kva if rating_kva < math.inf else total_of(review, name, "rated_kw")
            is_curtailed = any(f"{name}.limit_kw" in signals for signals in review.written.values())
            if 0 < rating_kva <= lowest(review.available_of(name)) and not is_curtailed:
                text = f"Active power takes all of the {rating_kva:g} kVA of {name} in every step, and leaves no kvar"
                yield review.powerless(text, "Raise its rated_kva, or set prefer: reactive with reference: rating")
