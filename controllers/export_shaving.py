"""Hold a reverse flow under a limit with a battery."""

import math
from collections.abc import Iterator, Mapping
from typing import Self

from pydantic import Field, PrivateAttr, model_validator

from cosim.arrays import Floats
from cosim.device import Setup
from cosim.device.fields import Varying, reads, signal, state
from cosim.device.review import Review, input_check
from cosim.device.roles import Totals
from cosim.errors import InputError, InputIssue
from cosim.jit import Clock, compiled
from cosim.notes import Note

from ._checks import listed, without_grid
from ._directions import flow_direction, meter_of
from ._site import or_zero
from ._storage import LimitedStorageRule, within_reach
from .export_limit import relieved_limits
from .peak_shaving import has_lower_rule

_ROUNDING_KW = 1e-3


class ExportShaving(LimitedStorageRule):
    """Charges a battery to hold the export, or a branch's reverse flow, at a limit, and empties it below that."""

    settles = True

    limit_kw: Varying = Field(description="The most that may flow towards the grid.")
    empty_below_kw: Varying = Field(
        -math.inf,
        description="It discharges to lift the export to this; with 0, only to cover demand. By default that is "
        "`limit_kw`, so it makes room as soon as it can; but over a rule of lower priority, that rule does so.",
    )
    branch: str | None = Field(None, description="Such as line.3 or trafo.0, in place of the grid connection.")

    _export_limits: list[str] = PrivateAttr([])  # those that curtail less when the batteries charge more

    metered_kw = reads("{meter}")
    on_grid, battery_kw = reads("{target}.on_grid"), reads("{target}.p_kw")
    held_back_kw = reads("{_export_limits}.held_back_kw")
    curtailable_kw = reads("{_export_limits}.curtailable_kw")
    export_room_kw = reads("{_export_limits}.room_kw")
    excess_kw = signal("What still flows above the limit.")
    direction, empties_to_limit = state(1.0), state()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.period:
            raise ValueError("it holds its limit at every step. Remove period")
        if isinstance(self.limit_kw, float) and self.limit_kw < 0:
            raise ValueError("limit_kw counts export as positive. Remove the minus sign")
        limits = (self.empty_below_kw, self.limit_kw)
        if all(isinstance(limit, float) for limit in limits) and self.empty_below_kw > self.limit_kw:
            raise ValueError("empty_below_kw is above limit_kw. Lower it")
        return self

    @property
    def meter(self) -> str:
        return meter_of(self.branch)

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        for name, other in setup.controllers.items():
            if name < setup.name and isinstance(other, ExportShaving) and other.meter == self.meter:
                problem = f"{name} shaves the same flow"
                raise InputError(InputIssue(problem, "Give one of them all the batteries as its target"))
        is_given = "empty_below_kw" in self.model_fields_set
        self.empties_to_limit = not (is_given or has_lower_rule(self, setup.controllers))
        if self.branch:
            self.direction = flow_direction(setup, self.branch, listed(self.target))
        limits = relieved_limits(setup, listed(self.target), self.branch)
        self._export_limits = [name for name in limits.values() if name]

    @compiled
    def control(self, clock: Clock) -> None:
        export_kw = 0.0 - self.direction * self.metered_kw
        if self.on_grid and not math.isnan(export_kw):
            # It goes by the flow with nothing curtailed for export, so that storing comes first.
            without_kw = export_kw + self.battery_kw + or_zero(self.held_back_kw)
            aim_kw = self.limit_kw if self.empties_to_limit else self.empty_below_kw
            if self.curtailable_kw > 0:  # to discharge beyond this would only have more curtailed
                aim_kw = min(aim_kw, export_kw + self.export_room_kw)
            wanted_kw = max(min(self.request_kw, without_kw - aim_kw), without_kw - self.limit_kw)
            if wanted_kw != self.request_kw:
                self.request_kw = within_reach(self, wanted_kw)
        self.excess_kw = export_kw - self.limit_kw if export_kw > self.limit_kw + _ROUNDING_KW else 0.0

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        totals.integrate("excess_kwh", signals["excess_kw"])
        totals.integrate("excess_hours", signals["excess_kw"] > 0)

    def _limits_at_grid(self) -> dict[str, float]:
        return {} if self.branch else {"limit_kw": -1.0}

    @input_check
    def _can_relieve(self, review: Review) -> Iterator[Note]:
        yield from without_grid(review)
