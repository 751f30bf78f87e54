"""The voltage-active power mode of IEEE 1547-2018."""

import itertools
import math
from typing import ClassVar, Self

from pydantic import Field, model_validator

from cosim.device import Setup, roles
from cosim.device.fields import reads, writes
from cosim.jit import Clock, compiled

from ._checks import check_targets
from ._curves import Curve, CurveRule, share_at


class VoltWatt(CurveRule):
    """Curtails a PV plant or a turbine while its voltage is high."""

    curtailing_turn: ClassVar[int] = 1

    curve: Curve = Field(
        [[1.06, 1.0], [1.10, 0.0]],
        description="Points of [voltage in p.u., most output as a share of the rated power]. By default, that of "
        "IEEE 1547 for a plant that can go down to nothing.",
    )

    rated_kw = reads("{target}.rated_kw")
    limit_kw = writes("{target}.limit_kw")

    @model_validator(mode="after")
    def _opposes_the_voltage(self) -> Self:
        if any(left[1] < right[1] for left, right in itertools.pairwise(self.curve)) or self.curve[-1][1] < 0:
            raise ValueError("the shares must fall as the voltage rises, and end at 0 or above. Change the curve")
        return self

    def prepare(self, setup: Setup) -> None:
        check_targets(setup, self.target, roles.SOURCE)
        super().prepare(setup)

    @compiled
    def control(self, clock: Clock) -> None:
        share = 1.0 if math.isnan(self.vm_pu) else share_at(self.vm_pu, self.voltages, self.shares)
        # Never infinite, so that the engine can damp the way to a limit and back.
        most_kw = share * min(self.rated_kw, self.inverter_kva) if share < 1 else self.inverter_kva
        self.limit_kw = min(self.limit_kw, most_kw)
