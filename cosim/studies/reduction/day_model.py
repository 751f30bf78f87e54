"""Some days as a model of the year: the scenario's own devices and rules run through them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.engine import roles
from cosim.engine.sample import Sample
from cosim.results.expectations import judge
from cosim.scenario.expansion import expanded
from cosim.scenario.schema import Scenario
from cosim.simulation import Simulation
from cosim.studies.billing import demand_charge_per_kw
from cosim.studies.reduction.carrying import carry_storage
from cosim.studies.reduction.days import Days
from cosim.studies.reduction.drivers import Drivers, named
from cosim.studies.reduction.reduced_model import (
    ReducedModel,
    Trace,
    costed,
    demand_cost,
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
        self._plain, self._warmed = days.sample(), days.sample(warm_up_days)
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
        stores = [name for name in named(whole, roles.STORAGE) if getattr(whole.components[name], "energy_kwh", 0)]
        has_state = stores or whole.controllers or any(d.role not in _STATELESS for d in whole.components.values())
        record = [*signals, "network.import_kw", *(f"{name}.soc" for name in stores)]
        # Rules on the summary are judged by the study, and counts of steps mean nothing here.
        expect = [rule for rule in scenario.expect if rule.signal and rule.model_fields_set.isdisjoint(_COUNTING)]
        run = scenario.model_copy(update={"expect": expect} | ({} if self.days.are_real else {"events": []}))

        def simulation(sample: Sample) -> Simulation:
            return Simulation(run, record=record, threads=1, inputs=self._inputs, sample=sample)

        specs: dict[str, Any] = {name: whole.components[name] for name in stores}
        done = carry_storage(simulation, self.days, self._warmed if has_state else self._plain, specs)
        results, weights = done.results, done.sample.weights
        if failure := unsolved(results.summary):
            return Trace(failure)
        summary = dict(results.summary)
        if not self._is_whole_run:
            summary |= {"steps": done.passes * len(weights)} | ({"storage_drift_kwh": done.drift_kwh} if stores else {})
            summary = self._corrected(whole, summary, results.values("network.import_kw")[weights > 0])
        broken = [verdict for verdict in judge(expect, results) if not verdict.holds]
        outcome = Outcome(summary, " ".join(v.reason for v in broken), sum(v.violation for v in broken))
        return Trace(outcome, {name: results.values(name)[weights > 0] for name in signals}, weights[weights > 0])

    def _corrected(self, whole: Scenario, summary: dict[str, float], import_kw: Floats) -> dict[str, float]:
        """A month's peak is no weighted sum, and the state at the end of the last day is not that of the run."""
        if demand_charge_per_kw(whole):
            cost = demand_cost(whole, self._inputs.timeline, self._import_kw(whole, import_kw))
            summary = summary | {key: cost for key in summary if key.rpartition(".")[2] == "demand_cost"}
        lost = () if self.days.are_real else lost_with_events(whole)
        return costed(whole, summary, ("soc_final", "capacity_left", *lost))

    def _import_kw(self, whole: Scenario, sampled_kw: Floats) -> Floats:
        """For every step of the run: its net load, plus what storage and losses add on the day most like its own."""
        days, diary = self.days, self.days.diary
        net_load_kw = self._drivers.serving(whole).net_load_kw
        net_kw = diary.shapes(net_load_kw)
        import_kw = np.full((self.size, diary.steps_a_day), np.nan)
        places = np.repeat(np.arange(self.size), diary.lengths[days.numbers])
        import_kw[places, diary.slot_of_step[self._plain.steps]] = sampled_kw
        alike_kw = net_kw[days.numbers]
        stands_for = days.stands_for
        if stands_for is None:
            stands_for = np.array([np.nansum((net_kw - day) ** 2, axis=1) for day in alike_kw]).argmin(axis=0)
        if not days.are_real:  # its inputs are not those of its date
            return np.asarray(np.nan_to_num(import_kw)[stands_for[diary.day_of_step], diary.slot_of_step])
        added_kw = np.nan_to_num(import_kw - alike_kw)
        return np.asarray(net_load_kw + added_kw[stands_for[diary.day_of_step], diary.slot_of_step])
