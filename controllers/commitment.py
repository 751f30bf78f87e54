"""Day-ahead unit commitment."""

from collections.abc import Mapping
from typing import Self, cast

import numpy as np
from pydantic import PrivateAttr, model_validator

from cosim.arrays import Floats
from cosim.device import Component, Controller, Setup, roles
from cosim.device.fields import reads_each, signal, state, writes_each
from cosim.device.roles import Totals
from cosim.engine.setup import EngineSetup
from cosim.jit import Clock


class DayAheadCommitment(Controller):
    """Each midnight it plans all generators, batteries and curtailment on its forecast, and then follows the plan.

    It starts from the state that the devices are really in, on the terms of the scenario's `commitment` section.
    """

    plans_ahead = True

    _generators: list[str] = PrivateAttr([])
    _batteries: list[str] = PrivateAttr([])
    _sources: list[str] = PrivateAttr([])
    _loads: list[str] = PrivateAttr([])
    _planned: dict[int, dict[str, Floats]] = PrivateAttr({})

    on_h = reads_each("{_generators}.on_h")
    last_kw = reads_each("{_generators}.last_kw")
    generator_online = reads_each("{_generators}.online")
    soc = reads_each("{_batteries}.soc")
    capacity_share = reads_each("{_batteries}.capacity_share")
    battery_online = reads_each("{_batteries}.online")
    generator_kw = writes_each("{_generators}.request_kw")
    generator_on = writes_each("{_generators}.request_on")
    battery_kw = writes_each("{_batteries}.request_kw")
    source_limit_kw = writes_each("{_sources}.limit_kw")
    load_limit_kw = writes_each("{_loads}.limit_kw")
    planned_cost = signal("The operating cost that the plan expects of the day; 0 but in the day's first step.")
    reserve_cost = signal("Of the reserve held in the step.")
    open_cost = state()  # the gaps that the time limit has left

    @model_validator(mode="after")
    def _drives_everything(self) -> Self:
        if idle := self.model_fields_set & {"target", "period"}:
            raise ValueError(f"commitment drives all devices in every step. Remove {min(idle)}")
        return self

    def among(self, components: Mapping[str, Component], controllers: Mapping[str, Controller]) -> Self:
        def named(role: str) -> list[str]:
            return sorted(name for name, device in components.items() if device.role == role and device.in_service)

        rule = self.model_copy()
        rule._generators, rule._batteries = named(roles.GENERATOR), named(roles.STORAGE)
        rule._sources, rule._loads = named(roles.SOURCE), named(roles.LOAD)
        return rule

    def following(self, planned: dict[int, dict[str, Floats]]) -> Self:
        """A rule that replays plans which were made beforehand, each under the step at which its day begins."""
        rule = self.model_copy()
        rule._planned = planned
        return rule

    def prepare(self, setup: Setup) -> None:
        from cosim.studies.commitment.rolling import Operator

        self.operator = Operator.of(cast(EngineSetup, setup), self.forecast)
        self.day_start, self.today = 0, dict[str, Floats]()

    def control(self, clock: Clock) -> None:
        if clock.step in self.operator.days:
            units = np.column_stack([self.on_h, self.last_kw, self.generator_online])
            stores = np.column_stack([self.soc, self.capacity_share, self.battery_online])
            self.today = self._planned.get(clock.step) or self.operator.plan(clock.step, units, stores)
            self.day_start = clock.step
        now = {key: values[..., clock.step - self.day_start] for key, values in self.today.items()}
        self.generator_kw, self.generator_on = now["generator_kw"], now["generator_on"]
        self.battery_kw = now["battery_kw"]
        self.source_limit_kw = np.minimum(self.source_limit_kw, now["source_limit_kw"])
        self.load_limit_kw = np.minimum(self.load_limit_kw, now["load_limit_kw"])
        self.planned_cost, self.reserve_cost = float(now["planned_cost"]), float(now["reserve_cost"])
        self.open_cost += float(now["open_cost"])

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        totals.count("planned_cost", signals["planned_cost"], shared=True)
        totals.count("reserve_cost", signals["reserve_cost"], shared=True)

    def summarise(self, totals: Totals) -> None:
        from cosim.studies.commitment.system import omissions

        for note in omissions(self.operator.system, self.open_cost, totals.figures):
            totals.note(note.code, note.text, note.remedy, place=note.place)

    def _replaced_requests(self) -> tuple[str, ...]:
        return ("request_kw",)
