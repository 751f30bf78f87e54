"""Plan each day on a forecast, with the optimisers of `cosim schedule`."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self, cast

from pydantic import PrivateAttr, model_validator

from cosim.arrays import Floats
from cosim.device import Component, Controller, Setup
from cosim.device.fields import reads, reads_each, writes_each
from cosim.device.roles import Totals
from cosim.economics.tariff import Tariff
from cosim.engine.setup import EngineSetup
from cosim.errors import InputError, InputIssue
from cosim.jit import Clock
from cosim.notes import Note
from cosim.scenario.sections.schedule import Planning


class DayAhead(Controller, Planning):
    """Plans its batteries together at the start of each horizon, from their present state, and follows the plan."""

    plans_ahead = True

    _meter: str | None = PrivateAttr(None)  # the network, if it guards the peaks

    metered_kw, available_kw = reads("{_meter}.import_kw"), reads("{_meter}.available_kw")
    battery_kw = reads_each("{_guarded}.p_kw")
    charge_limit_kw = reads_each("{_guarded}.charge_limit_kw")
    discharge_limit_kw = reads_each("{_guarded}.discharge_limit_kw")
    on_grid = reads_each("{_guarded}.on_grid")
    soc = reads_each("{target}.soc")
    capacity_share = reads_each("{target}.capacity_share")
    request_kw = writes_each("{target}.request_kw")

    @model_validator(mode="after")
    def _wakes_at_every_step(self) -> Self:
        if self.period is not None:
            raise ValueError("it acts at every step. Give the length of a plan as horizon, not as period")
        return self

    @property
    def _guarded(self) -> str | list[str] | None:
        return self.target if self._meter else None

    @property
    def settles(self) -> bool:  # type: ignore[override]
        return self._meter is not None

    def among(self, components: Mapping[str, Component], controllers: Mapping[str, Controller]) -> Self:
        """It goes by the meter too, if it plans for a demand charge on a forecast that may be wrong."""
        rule, is_for_cost = self.model_copy(), self.objective in ("auto", "cost") and not self.expected_loss
        if is_for_cost and self.forecast.kind != "perfect" and Tariff.of(components.values()).charges_demand:
            rule._meter = "network"
        return rule

    def prepare(self, setup: Setup) -> None:
        from cosim.studies.scheduling.omissions import omissions
        from cosim.studies.scheduling.peak_guard import PeakGuard, Reading
        from cosim.studies.scheduling.planner import Planner
        from cosim.studies.scheduling.rules import batteries_of

        if self.target is None:
            raise InputError(InputIssue("The rule has no target", "Name the batteries that it plans", field="target"))
        whole = cast(EngineSetup, setup)  # a plan needs the whole scenario
        batteries = batteries_of(whole.scenario, self.target)
        self.memory: dict[str, Any] = {}

        @functools.cache
        def planner() -> Planner:
            return Planner(whole.scenario, whole.inputs, batteries, self, sample=whole.sample, forecast=self.forecast)

        guard = functools.cache(lambda: PeakGuard(planner()))

        def ask(clock: Clock) -> Floats:
            if not self.settles:
                return planner().requests_kw(clock.step, self.memory, self.soc, self.capacity_share)
            limits = self.charge_limit_kw, self.discharge_limit_kw, self.on_grid
            reading = Reading(
                self.metered_kw, self.available_kw, self.battery_kw, self.soc, self.capacity_share, *limits
            )
            return guard().requests_kw(clock.step, clock.passes, self.memory, reading)

        # A function, unlike the planner itself, is taken as a constant when a run is checkpointed.
        self.ask = ask
        self.omitted: Callable[[Mapping[str, float]], Iterable[Note]] = lambda figures: omissions(
            planner(), self.memory, figures
        )
        try:
            planner()
        except InputError as error:
            # The planner runs the rest of the scenario, whose input issues the engine reports at their own places.
            if own := [issue for issue in error.faults if issue.field in Planning.model_fields.keys() | {"forecast"}]:
                raise InputError(*own) from None

    def control(self, clock: Clock) -> None:
        self.request_kw = self.ask(clock)

    def summarise(self, totals: Totals) -> None:
        from cosim.studies.scheduling.planner import Planner

        for key, value in Planner.figures(self.memory).items():
            totals.add(key, value)
        for note in self.omitted(totals.figures):
            totals.note(note.code, note.text, note.remedy, place=note.place)

    def _replaced_requests(self) -> tuple[str, ...]:
        return ("request_kw",)
