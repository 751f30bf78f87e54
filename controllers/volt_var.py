"""The voltage-reactive power mode of IEEE 1547-2018."""

import itertools
import math
from typing import Literal, Self

from pydantic import Field, model_validator

from cosim.engine import roles
from cosim.engine.clock import Clock
from cosim.engine.fields import state, writes
from cosim.engine.jit import compiled
from cosim.engine.setup import Setup

from ._curves import Curve, CurveRule, share_at
from ._targets import check_targets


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

    request_kvar = writes("{target}.request_kvar")
    reactive_first = writes("{target}.reactive_first")
    prefers_reactive = state()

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
        self.prefers_reactive = self.prefer == "reactive"

    @compiled
    def control(self, clock: Clock) -> None:
        self.reactive_first = self.prefers_reactive
        if not math.isnan(self.vm_pu):
            self.request_kvar = self.inverter_kva * share_at(self.vm_pu, self.voltages, self.shares)
