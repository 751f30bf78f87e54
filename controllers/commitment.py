"""Day-ahead unit commitment."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import PrivateAttr, model_validator

from cosim.arrays import Floats
from cosim.engine import roles
from cosim.engine.clock import Clock
from cosim.engine.device import Component, Controller
from cosim.engine.fields import reads_each, signal, writes_each
from cosim.engine.setup import Setup
from cosim.engine.totals import Totals


class DayAheadCommitment(Controller):
    """Each midnight it plans all generators, batteries and curtailment on its forecast, and then follows the plan.

    It starts from the state that the devices are really in, on the terms of the scenario's `commitment` section.
    """

    plans_ahead = True

    _roles: dict[str, str] = PrivateAttr({})
    _planned: dict[int, dict[str, Floats]] = PrivateAttr({})

    on_h = reads_each("{generators}.on_h")
    last_kw = reads_each("{generators}.last_kw")
    generator_online = reads_each("{generators}.online")
    soc = reads_each("{batteries}.soc")
    capacity_share = reads_each("{batteries}.capacity_share")
    battery_online = reads_each("{batteries}.online")
    generator_kw = writes_each("{generators}.request_kw")
    generator_on = writes_each("{generators}.request_on")
    battery_kw = writes_each("{batteries}.request_kw")
    source_limit_kw = writes_each("{sources}.limit_kw")
    load_limit_kw = writes_each("{loads}.limit_kw")
    planned_cost = signal("The operating cost that the plan expects of the day; 0 but in the day's first step.")
    reserve_cost = signal("Of the reserve held in the step.")

    @model_validator(mode="after")
    def _drives_everything(self) -> Self:
        if idle := self.model_fields_set & {"target", "period"}:
            raise ValueError(f"commitment drives all devices in every step. Remove {min(idle)}")
        return self

    def among(self, components: Mapping[str, Component], controllers: Mapping[str, Controller] | None = None) -> Self:
        rule = self.model_copy()
        rule._roles = {name: device.role for name, device in sorted(components.items()) if device.in_service}
        return rule

    def following(self, planned: dict[int, dict[str, Floats]]) -> Self:
        """A rule that replays plans which were made beforehand, each under the step at which its day begins."""
        rule = self.model_copy()
        rule._planned = planned
        return rule

    def _named(self, role: str) -> list[str]:
        return [name for name, own in self._roles.items() if own == role]

    @property
    def generators(self) -> list[str]:
        return self._named(roles.GENERATOR)

    @property
    def batteries(self) -> list[str]:
        return self._named(roles.STORAGE)

    @property
    def sources(self) -> list[str]:
        return self._named(roles.SOURCE)

    @property
    def loads(self) -> list[str]:
        return self._named(roles.LOAD)

    def prepare(self, setup: Setup) -> None:
        from cosim.studies.commitment.rolling import Operator

        self.operator = Operator.of(setup, self.forecast)
        self.day_start, self.today = 0, dict[str, Floats]()

    def control(self, clock: Clock) -> None:
        if clock.step in self.operator.days:
            units = np.column_stack([self.on_h, self.last_kw, self.generator_online])
            stores = np.column_stack([self.soc, self.capacity_share, self.battery_online])
            self.today = self._planned.get(clock.step) or self.operator.plan(clock.step, units, stores)
            self.day_start = clock.step
        now = {key: values[..., clock.step - self.day_start] for key, values in self.today.items()}
        self.generator_kw, self.generator_on, self.battery_kw = (
            now["generator_kw"],
            now["generator_on"],
            now["battery_kw"],
        )
        self.source_limit_kw = np.minimum(self.source_limit_kw, now["source_limit_kw"])
        self.load_limit_kw = np.minimum(self.load_limit_kw, now["load_limit_kw"])
        self.planned_cost, self.reserve_cost = float(now["planned_cost"]), float(now["reserve_cost"])

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        totals.count("planned_cost", signals["planned_cost"], shared=True)
        totals.count("reserve_cost", signals["reserve_cost"], shared=True)
