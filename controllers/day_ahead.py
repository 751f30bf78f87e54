"""Plan each day on a forecast, with the optimisers of `cosim schedule`."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self, cast

from pydantic import model_validator

from cosim.arrays import Floats
from cosim.device import Controller, Setup
from cosim.device.fields import reads_each, writes_each
from cosim.device.roles import Totals
from cosim.engine.setup import EngineSetup
from cosim.errors import InputError, InputIssue
from cosim.jit import Clock
from cosim.notes import Note
from cosim.scenario.sections.schedule import Planning


class DayAhead(Controller, Planning):
    """Plans its batteries together at the start of each horizon, from their present state, and follows the plan."""

    plans_ahead = True

    soc = reads_each("{target}.soc")
    capacity_share = reads_each("{target}.capacity_share")
    request_kw = writes_each("{target}.request_kw")

    @model_validator(mode="after")
    def _wakes_at_every_step(self) -> Self:
        if self.period is not None:
            raise ValueError("it acts at every step. Give the length of a plan as horizon, not as period")
        return self

    def prepare(self, setup: Setup) -> None:
        from cosim.studies.scheduling.omissions import omissions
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

        # A function, unlike the planner itself, is taken as a constant when a run is checkpointed.
        self.ask: Callable[[int], Floats] = lambda step: planner().requests_kw(
            step, self.memory, self.soc, self.capacity_share
        )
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
        self.request_kw = self.ask(clock.step)

    def summarise(self, totals: Totals) -> None:
        from cosim.studies.scheduling.planner import Planner

        for key, value in Planner.figures(self.memory).items():
            totals.add(key, value)
        for note in self.omitted(totals.figures):
            totals.note(note.code, note.text, note.remedy, place=note.place)

    def _replaced_requests(self) -> tuple[str, ...]:
        return ("request_kw",)
