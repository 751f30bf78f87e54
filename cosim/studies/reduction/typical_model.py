"""Typical days as a model of the year. Each variant of the scenario gets days of its own, from its own preview."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from cosim.arrays import Floats
from cosim.notes import Note
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.year_models import TypicalDays
from cosim.simulation.native import with_native
from cosim.studies.reduction import ReducedModel, Trace
from cosim.studies.reduction.day_model import DayModel, solved_on
from cosim.studies.reduction.days import DayIndex, WeightedDays
from cosim.studies.reduction.drivers import Drivers
from cosim.studies.reduction.preview import preview_of
from cosim.studies.reduction.typical_days import TypicalDayChooser

_TRIED_DAYS = 4  # for each extreme, if the preview is rough
_EXTREMES = [f"network.{name}" for name in ("import_kw", "vm_min_pu", "vm_max_pu", "loading_max_percent")]


class _Choice:
    """The days of one scenario, in any number."""

    def __init__(self, entry: TypicalDays, scenario: Scenario, drivers: Drivers, field: str) -> None:
        whole, self._entry = with_native(scenario, drivers.inputs), entry
        self._drivers = drivers = drivers.serving(whole)
        self._chooser = TypicalDayChooser(drivers, preview := preview_of(whole, drivers, entry.preview), field)
        self._seen, self.steps_tried = dict[str, Floats](), 0
        if preview.has_rules and preview.is_rough and entry.extremes:
            days = self._chooser.likely_extremes(_TRIED_DAYS)
            if len(days.numbers):
                self._seen, self.steps_tried = solved_on(days, entry.warm_up_days, whole, drivers.inputs, _EXTREMES)
        self._models: dict[int, DayModel] = {}

    def model(self, size: int) -> DayModel:
        if size not in self._models:
            days, preview = self._chooser.choose(size, self._entry.extremes, self._seen), self._chooser.preview
            own = preview if preview.has_rules else None
            self._models[size] = DayModel(days, self._entry.warm_up_days, self._drivers, preview=own)
        return self._models[size]


class TypicalDayModel(ReducedModel):
    """Its days, steps and notes are those of the base scenario.

    They are found when first needed, so that the time of an evaluation includes the choice, as a candidate's does.
    """

    unit = "days"

    def __init__(self, entry: TypicalDays, scenario: Scenario, drivers: Drivers, field: str) -> None:
        self._entry, self._scenario, self._drivers, self._field = entry, scenario, drivers, field
        self._day_index, self._count = DayIndex(drivers.timeline, field), entry.days
        if entry.days < self._day_index.count:
            self._day_index.need_whole_days(field)
        self._base: list[_Choice] = []  # shared with the other sizes

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_base": []}

    @property
    def days(self) -> WeightedDays:
        return self._own.days

    @property
    def size(self) -> int:  # type: ignore[override]
        return self._own.size

    @property
    def steps(self) -> int:  # type: ignore[override]
        return self._own.steps

    @property
    def notes(self) -> Sequence[Note]:  # type: ignore[override]
        return self._own.notes

    def describe(self) -> dict[str, Any]:
        return self._own.describe()

    def sizes(self) -> Sequence[int]:
        return range(1, self._day_index.count + 1)

    def resized(self, size: int) -> "TypicalDayModel":
        other = copy.copy(self)
        other._count, other._base = size, self._base
        return other

    def trace(self, scenario: Scenario, signals: Sequence[str]) -> Trace:
        choice = self._choice(scenario)
        trace = choice.model(self._count).trace(scenario, signals)
        if not (summary := trace.outcome.summary) or self._count >= self._day_index.count:
            return trace
        summary = {**summary, "steps": summary["steps"] + choice.steps_tried}
        return trace._replace(outcome=replace(trace.outcome, summary=summary))

    @property
    def _own(self) -> DayModel:
        return self._choice(self._scenario).model(self._count)

    def _choice(self, scenario: Scenario) -> _Choice:
        if self._entry.preview and scenario is not self._scenario:
            return _Choice(self._entry, scenario, self._drivers, self._field)
        if not self._base:
            self._base.append(_Choice(self._entry, self._scenario, self._drivers, self._field))
        return self._base[0]
