"""Some days as a model of the year: the scenario's own devices and rules run through them."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from cosim.engine import roles
from cosim.engine.roles import Storage
from cosim.engine.sample import Sample
from cosim.results.expectations import judge
from cosim.scenario.expansion import expanded
from cosim.scenario.expect import Expectation
from cosim.scenario.schema import Scenario
from cosim.simulation import InnerSimulation
from cosim.studies.billing import demand_charge_per_kw
from cosim.studies.reduction.carrying import Pass, carry_storage
from cosim.studies.reduction.days import Days, Margins
from cosim.studies.reduction.drivers import Drivers, steps_ahead, stores_of
from cosim.studies.reduction.peak_days import estimated_import_kw, peak_days
from cosim.studies.reduction.reduced_model import (
    ReducedModel,
    Trace,
    costed,
    demand_charged,
    lost_with_events,
    unsolved,
)
from cosim.studies.year_model import Outcome

_COUNTING = ("allowed_share", "max_switchings", "max_reversals")
_STATELESS = (roles.LOAD, roles.SOURCE, roles.GRID, roles.STORAGE)  # storage of size zero, that is


class DayModel(ReducedModel):
    unit = "days"

    def __init__(
        self, days: Days, warm_up_days: int, drivers: Drivers, choose: Callable[[int], Days] | None = None
    ) -> None:
        """`choose` gives another number of days."""
        self.days, self._warm_up_days, self._choose = days, warm_up_days, choose
        self._drivers, self._inputs = drivers, drivers.inputs
        self.size, self.steps, self.notes = len(days.numbers), int(days.diary.lengths[days.numbers].sum()), days.notes
        self._samples: dict[Margins, Sample] = {}  # kept, because planners remember by the sample
        self._is_whole_run = days.are_real and self.size == days.diary.count and bool((days.weights == 1).all())

    def describe(self) -> dict[str, Any]:
        return {"days": self.days.describe()}

    def sizes(self) -> Sequence[int]:
        return range(1, self.days.diary.count + 1) if self._choose else ()

    def resized(self, size: int) -> "DayModel":
        if not self._choose:
            return self
        return DayModel(self._choose(size), self._warm_up_days, self._drivers, self._choose)

    def trace(self, scenario: Scenario, signals: Sequence[str]) -> Trace:
        whole = expanded(scenario)
        stores = _stores(whole)
        record = [*signals, "network.import_kw", *(f"{name}.soc" for name in stores)]
        # Rules on the summary are judged by the study, and counts of steps mean nothing here.
        expect = [rule for rule in scenario.expect if rule.signal and not _counts_steps(rule)]
        run = scenario.model_copy(update={"expect": expect} | ({} if self.days.are_real else {"events": []}))

        def simulation(sample: Sample) -> InnerSimulation:
            return InnerSimulation(run, record=record, threads=1, inputs=self._inputs, sample=sample)

        if (margins := self._margins(whole)) not in self._samples:
            self._samples[margins] = self.days.sample(margins)
        done = carry_storage(simulation, self.days, self._samples[margins], stores)
        results, weights = done.results, done.sample.weights
        summary = dict(results.summary) | {"steps": done.passes * len(weights)}
        if demand_charge_per_kw(whole) and not (self._is_whole_run or unsolved(summary)):
            summary |= self._demand_charged(whole, done, simulation, stores.values())
        if failure := unsolved(summary):
            return Trace(failure)
        if not self._is_whole_run:
            summary |= {"storage_drift_kwh": done.drift_kwh} if stores else {}
            # The state at the end of the last day is not that of the run.
            lost = () if self.days.are_real else lost_with_events(whole)
            summary = costed(whole, summary, ("soc_final", "capacity_left", *lost))
        broken = [verdict for verdict in judge(expect, results, weights > 0) if not verdict.holds]
        outcome = Outcome(summary, " ".join(v.reason for v in broken), sum(v.violation for v in broken))
        return Trace(outcome, {name: results.values(name)[weights > 0] for name in signals}, weights[weights > 0])

    def _margins(self, whole: Scenario) -> Margins:
        """Days before for the state of devices, after for forecasts, and at the end to close the cells' last cycle."""
        stores = _stores(whole).values()
        has_state = whole.controllers or any(device.role not in _STATELESS for device in whole.components.values())
        ahead = math.ceil(max(map(steps_ahead, whole.controllers.values()), default=0) / self.days.diary.steps_a_day)
        wears = any(getattr(store, "ageing", None) for store in stores)
        return Margins(self._warm_up_days if has_state or stores else 0, ahead, max(ahead, int(wears)))

    def _demand_charged(
        self, whole: Scenario, done: Pass, prepare: Callable[[Sample], InnerSimulation], stores: Collection[Storage]
    ) -> dict[str, float]:
        """A month's peak is no weighted sum, so the days that are likely to set it are run too."""
        summary = dict(done.results.summary)
        sampled_kw = done.results.values("network.import_kw")[done.sample.weights > 0]
        net_load_kw = self._drivers.serving(whole).net_load_kw
        import_kw, steps = estimated_import_kw(self.days, net_load_kw, sampled_kw), 0
        if self.days.are_real:
            days = peak_days(self.days.diary, net_load_kw, import_kw, stores)
            sample = days.sample(self._margins(whole))
            results, billed, steps = prepare(sample).run(), sample.weights > 0, len(sample.steps)
            summary["failed_steps"] += results.summary["failed_steps"]
            import_kw = np.zeros(len(import_kw))
            import_kw[np.concatenate(self.days.steps)] = sampled_kw
            import_kw[sample.steps[billed]] = np.nan_to_num(results.values("network.import_kw")[billed])
        summary["steps"] = done.passes * len(done.sample.steps) + steps
        return demand_charged(whole, summary, self._inputs.timeline, import_kw)


def _counts_steps(rule: Expectation) -> bool:
    return isinstance(rule.equals, list) or not rule.model_fields_set.isdisjoint(_COUNTING)


def _stores(whole: Scenario) -> dict[str, Storage]:
    return {name: store for name, store in stores_of(whole).items() if store.energy_kwh}
