"""Some weighted days as a model of the year. The scenario's own devices and controllers run through them.

A day's weight multiplies the energy that a battery gains or loses in that day, although over the run a battery can
gain no more than it holds. What exceeds that is called drift. Where drift matters there are two remedies:

- A battery whose initial charge still shows after the warm-up starts again from the charge at which it ended.
- The weights, if they are free, are calibrated once more, so that the daily gains and losses cancel.

Days that come from a preview need neither: each starts with the charge that it has in the year.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.device import is_fmu, roles
from cosim.device.roles import Storage
from cosim.economics.tariff import Tariff
from cosim.engine.inputs import Inputs
from cosim.notes import Note
from cosim.results import Results
from cosim.results.expectations import judge
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.expect import Expectation
from cosim.simulation import InnerSimulation
from cosim.simulation.native import with_native
from cosim.studies.reduction import ReducedModel, Trace, costed, lost_with_events, unsolved
from cosim.studies.reduction.billing import notes_on_tariff, with_bill
from cosim.studies.reduction.days import DayIndex, Margins, WeightedDays, estimated_import_kw, peak_days
from cosim.studies.reduction.drivers import Drivers, steps_ahead, stores_of
from cosim.studies.reduction.preview import Preview
from cosim.studies.year_model import Outcome
from cosim.timeline import Sample

HARMLESS_DRIFT = 0.03  # as a share of the energy that passes through storage
_MOST_RESTARTS = 5
_ROUGH_PEAK_DAYS = 2  # for each demand term
_SAME_SOC = 0.01
_LEAST_SHARE = 0.1  # of the system's energy: a store far smaller must not bend the weights of all else
_COUNTING = ("allowed_share", "max_switchings", "max_reversals")
_STATELESS = (roles.LOAD, roles.SOURCE, roles.GRID, roles.STORAGE)  # storage of size zero, that is


class _Pass(NamedTuple):
    """One run through the days."""

    results: Results
    sample: Sample
    start: Mapping[str, float]  # each store's state of charge
    gains_kwh: Floats  # [store, step]
    drift_kwh: float
    passes: int

    @property
    def throughput_kwh(self) -> float:
        return float((abs(self.gains_kwh) @ self.sample.weights).sum()) / 2

    @property
    def drifts(self) -> bool:
        return self.drift_kwh > HARMLESS_DRIFT * self.throughput_kwh


def _run_without_drift(
    prepare: Callable[[Sample], InnerSimulation], days: WeightedDays, sample: Sample, stores: Mapping[str, Storage]
) -> _Pass:
    """Run the days, and run them again with each remedy for as long as the stored energy drifts."""
    simulation = prepare(sample)
    done = _run(simulation, sample, stores, _initial(stores), 1, days.states or {})
    if days.states is not None:
        return done
    while (
        done.drifts and done.passes <= _MOST_RESTARTS and any(_depends_on_start(done, *item) for item in stores.items())
    ):
        ends = {name: float(done.results.values(f"{name}.soc")[-1]) for name in stores}
        done = _run(simulation, sample, stores, ends, done.passes + 1)
    if done.drifts and days.reweigh:
        counted, lengths = sample.weights > 0, days.day_index.lengths[days.numbers]
        daily_kwh = np.add.reduceat(done.gains_kwh.sum(axis=0)[counted], lengths.cumsum() - lengths)
        summary = done.results.summary
        size_kwh = max(done.throughput_kwh, _LEAST_SHARE * max(summary["demand_kwh"], summary["generation_kwh"]))
        weights = np.zeros(len(counted))
        weights[counted] = np.repeat(days.reweigh(daily_kwh[None] / size_kwh), lengths)
        sample = replace(sample, weights=weights)
        done = _run(prepare(sample), sample, stores, done.start, done.passes + 1)
    return done


def _run(
    simulation: InnerSimulation,
    sample: Sample,
    stores: Mapping[str, Storage],
    start: Mapping[str, float],
    number: int,
    previewed: Mapping[str, Floats] = {},
) -> _Pass:
    """After each jump in time, the signals in `previewed` take the values that they have there in the step before."""
    simulation.reset()
    for name, soc in start.items():
        simulation[f"{name}.soc"] = soc
    jumps = np.flatnonzero(np.diff(sample.steps, prepend=-1) != 1)
    taken = {name: np.append(simulation[name], values)[sample.steps[jumps]] for name, values in previewed.items()}
    for place, jump in enumerate(jumps.tolist() if taken else ()):
        simulation.step(jump - simulation.steps_done)
        for name, values in taken.items():
            if not np.isnan(value := values[place]):
                simulation[name] = np.clip(value, 0, 1) if name.removesuffix(".soc") in stores else value
    simulation.step(simulation.steps - simulation.steps_done)
    results, gains_kwh, drift_kwh = simulation.results(), np.zeros((len(stores), simulation.steps)), 0.0
    for row, (name, store) in enumerate(stores.items()):
        soc_path = results.values(f"{name}.soc")
        gains = np.diff(soc_path, prepend=start[name])
        if taken:
            gains[jumps] = soc_path[jumps] - taken[f"{name}.soc"]
        reached = store.soc_initial + gains @ sample.weights
        excess = max(reached - store.soc_max, min(store.soc_min, soc_path.min()) - reached, 0.0)
        gains_kwh[row] = gains * store.energy_kwh
        drift_kwh += float(excess) * store.energy_kwh
    return _Pass(results, sample, start, gains_kwh, drift_kwh, number)


def _depends_on_start(done: _Pass, name: str, store: Storage) -> bool:
    """Whether a battery's initial charge still shows in the counted days. Once full or empty, it does not."""
    soc = done.results.values(f"{name}.soc")
    warming = soc[: int((done.sample.weights > 0).argmax())]
    has_forgotten = (warming >= store.soc_max - 1e-9).any() or np.diff(warming <= store.soc_min + 1e-9).any()
    return not has_forgotten and abs(soc[-1] - done.start[name]) > _SAME_SOC


class DayModel(ReducedModel):
    unit = "days"

    def __init__(
        self,
        days: WeightedDays,
        warm_up_days: int,
        drivers: Drivers,
        choose: Callable[[int], WeightedDays] | None = None,
        preview: Preview | None = None,
    ) -> None:
        """`choose` gives another number of days. `preview` is of the one scenario that these days are for."""
        self._preview = preview
        self.days, self._warm_up_days, self._choose = days, warm_up_days, choose
        self._drivers, self._inputs = drivers, drivers.inputs
        self.size, self.steps, self.notes = (
            len(days.numbers),
            int(days.day_index.lengths[days.numbers].sum()),
            days.notes,
        )
        self._samples: dict[Margins, Sample] = {}  # kept, because planners remember by the sample
        self._is_whole_run = days.are_real and self.size == days.day_index.count and bool((days.weights == 1).all())
        if not self._is_whole_run:
            has_rules = bool(drivers.scenario.controllers)
            finds_peaks = not preview.is_rough if preview else days.are_real and not has_rules
            self.notes = [*self.notes, *notes_on_tariff(drivers.scenario, finds_peaks)]
            has_cars = any("arrivals" in device.declared for device in drivers.scenario.components.values())
            if has_cars and days.stands_for is None:  # typical days alone are chosen by the cars' power
                text = "The days are chosen without regard to the cars, so their energy and peaks are a chance sample"
                self.notes.append(Note("model_limit", text, "Take peaks from the full run"))
            if any(map(is_fmu, (*drivers.scenario.components.values(), *drivers.scenario.controllers.values()))):
                text = "An FMU's own time runs on from one chosen day to the next, so it does not know their dates"
                self.notes.append(Note("model_limit", text, "If it goes by its own time, use the full run"))

    def describe(self) -> dict[str, Any]:
        return {"days": self.days.describe()}

    def sizes(self) -> Sequence[int]:
        return range(1, self.days.day_index.count + 1) if self._choose else ()

    def resized(self, size: int) -> "DayModel":
        if not self._choose:
            return self
        return DayModel(self._choose(size), self._warm_up_days, self._drivers, self._choose)

    def trace(self, scenario: Scenario, signals: Sequence[str]) -> Trace:
        whole = with_native(scenario, self._inputs)
        stores = _stores(whole)
        record = [*signals, "network.import_kw", *(f"{name}.soc" for name in stores)]
        # Rules on the summary are judged by the study, and counts of steps mean nothing here.
        expect = [rule for rule in scenario.expect if rule.signal and not _counts_steps(rule)]
        run = scenario.model_copy(update={"expect": expect} | ({} if self.days.are_real else {"events": []}))

        def simulation(sample: Sample) -> InnerSimulation:
            return InnerSimulation(run, record=record, threads=1, inputs=self._inputs, sample=sample)

        if (margins := margins_of(whole, self.days.day_index, self._warm_up_days)) not in self._samples:
            self._samples[margins] = self.days.sample(margins)
        done = _run_without_drift(simulation, self.days, self._samples[margins], stores)
        results, weights = done.results, done.sample.weights
        summary = dict(results.summary) | {"steps": done.passes * len(weights)}
        if not (Tariff.of(whole.components.values()).prices_steps_alone or unsolved(summary)):
            summary = self._billed(whole, done, stores.values())
        if failure := unsolved(summary):
            return Trace(failure)
        if not self._is_whole_run:
            summary |= {"storage_drift_kwh": done.drift_kwh} if stores else {}
            # The state at the end of the last day is not that of the run.
            lost = () if self.days.are_real else lost_with_events(whole)
            summary = costed(whole, summary, ("soc_final", "capacity_left", *lost))
        else:
            summary = costed(whole, summary, ())
        broken = [verdict for verdict in judge(expect, results, weights > 0) if not verdict.holds]
        outcome = Outcome(summary, " ".join(v.reason for v in broken), sum(v.violation for v in broken))
        return Trace(outcome, {name: results.values(name)[weights > 0] for name in signals}, weights[weights > 0])

    def _billed(self, whole: Scenario, done: _Pass, stores: Collection[Storage]) -> dict[str, float]:
        """The summary with the bill of the whole run.

        A month's peak is no weighted sum, so the days that are likely to set it are run too.
        """
        summary, tariff = dict(done.results.summary), Tariff.of(whole.components.values())
        sampled_kw = done.results.values("network.import_kw")[done.sample.weights > 0]
        drivers, preview, day_index = self._drivers.serving(whole), self._preview, self.days.day_index
        likely_kw = preview.import_kw if preview else drivers.net_load_kw
        import_kw, peak_kw, steps = estimated_import_kw(self.days, likely_kw, sampled_kw), None, 0
        if self.days.are_real and tariff.charges_demand and not self._is_whole_run:
            if not preview:
                days = peak_days(day_index, tariff, [likely_kw, import_kw], stores)
            else:
                days = peak_days(day_index, tariff, [likely_kw], (), _ROUGH_PEAK_DAYS if preview.is_rough else 1)
            days = replace(days, states=self.days.states)
            seen, steps = solved_on(
                days, self._warm_up_days, whole, self._inputs, ["network.import_kw", "network.status"]
            )
            summary["failed_steps"] += int((seen["network.status"] > 0).sum())
            peak_kw = np.zeros(len(import_kw))
            peak_kw[np.concatenate(self.days.steps)] = sampled_kw
            peak_kw = np.where(np.isnan(seen["network.import_kw"]), peak_kw, seen["network.import_kw"])
        summary["steps"] = done.passes * len(done.sample.steps) + steps
        return with_bill(summary, drivers, import_kw, peak_kw)


def margins_of(whole: Scenario, day_index: DayIndex, warm_up_days: int) -> Margins:
    """The uncounted days that the scenario needs.

    Days before warm devices up, days after feed forecasts, and a last day closes the cells' last cycle.
    """
    stores = _stores(whole).values()
    devices = whole.components.values()
    has_state = whole.controllers or any(d.role not in _STATELESS or roles.is_flexible(d) for d in devices)
    ahead = math.ceil(max(map(steps_ahead, whole.controllers.values()), default=0) / day_index.steps_a_day)
    wears = any(getattr(store, "ageing", None) for store in stores)
    return Margins(warm_up_days if has_state or stores else 0, ahead, max(ahead, int(wears)))


def solved_on(
    days: WeightedDays, warm_up_days: int, whole: Scenario, inputs: Inputs, signals: Sequence[str]
) -> tuple[dict[str, Floats], int]:
    """Some signals in the steps of these days, with NaN in all others, and the number of steps that were run."""
    sample, stores = days.sample(margins_of(whole, days.day_index, warm_up_days)), _stores(whole)
    record = [*signals, *(f"{name}.soc" for name in stores)]
    bare = whole.model_copy(update={"expect": []})
    run = InnerSimulation(bare, record=record, threads=1, inputs=inputs, sample=sample)
    results = _run(run, sample, stores, _initial(stores), 1, days.states or {}).results
    seen, counted = {name: np.full(inputs.timeline.steps, np.nan) for name in signals}, sample.weights > 0
    for name, values in seen.items():
        values[sample.steps[counted]] = results.values(name)[counted]
    return seen, len(sample.steps)


def _initial(stores: Mapping[str, Storage]) -> dict[str, float]:
    return {name: store.soc_initial for name, store in stores.items()}


def _counts_steps(rule: Expectation) -> bool:
    return isinstance(rule.equals, list) or not rule.model_fields_set.isdisjoint(_COUNTING)


def _stores(whole: Scenario) -> dict[str, Storage]:
    return {name: store for name, store in stores_of(whole).items() if store.energy_kwh}
