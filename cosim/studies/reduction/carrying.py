"""Runs weighted days so that the weights neither make nor lose stored energy.

A day's weight multiplies what a store gains or loses in that day, although over the run a store can gain no more than
it holds. What exceeds that is drift. Where drift matters there are two remedies:

- A store that takes many days to forget its initial charge starts again from the charge at which it ended.
- The weights, if they are free, are calibrated once more, so that the stores' daily gains and losses cancel.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.engine.roles import Storage
from cosim.engine.sample import Sample
from cosim.results.results import Results
from cosim.simulation import InnerSimulation
from cosim.studies.reduction.days import Days

HARMLESS_DRIFT = 0.03  # as a share of the energy that passes through storage
_MOST_RESTARTS = 5
_SAME_SOC = 0.01
_LEAST_SHARE = 0.1  # of the system's energy: a store far smaller must not bend the weights of all else


class Pass(NamedTuple):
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


def carry_storage(
    prepare: Callable[[Sample], InnerSimulation], days: Days, sample: Sample, stores: Mapping[str, Storage]
) -> Pass:
    simulation = prepare(sample)
    done = _run(simulation, sample, stores, {name: store.soc_initial for name, store in stores.items()}, 1)
    while done.drifts and done.passes <= _MOST_RESTARTS and any(_remembers(done, *item) for item in stores.items()):
        ends = {name: float(done.results.values(f"{name}.soc")[-1]) for name in stores}
        done = _run(simulation, sample, stores, ends, done.passes + 1)
    if done.drifts and days.reweigh:
        counted, lengths = sample.weights > 0, days.diary.lengths[days.numbers]
        daily_kwh = np.add.reduceat(done.gains_kwh.sum(axis=0)[counted], lengths.cumsum() - lengths)
        summary = done.results.summary
        size_kwh = max(done.throughput_kwh, _LEAST_SHARE * max(summary["demand_kwh"], summary["generation_kwh"]))
        weights = np.zeros(len(counted))
        weights[counted] = np.repeat(days.reweigh(daily_kwh[None] / size_kwh), lengths)
        sample = replace(sample, weights=weights)
        done = _run(prepare(sample), sample, stores, done.start, done.passes + 1)
    return done


def _run(
    simulation: InnerSimulation, sample: Sample, stores: Mapping[str, Storage], start: Mapping[str, float], number: int
) -> Pass:
    simulation.reset()
    for name, soc in start.items():
        simulation[f"{name}.soc"] = soc
    simulation.step(simulation.steps)
    results, gains_kwh, drift_kwh = simulation.results(), np.zeros((len(stores), simulation.steps)), 0.0
    for row, (name, store) in enumerate(stores.items()):
        soc_path = results.values(f"{name}.soc")
        gains = np.diff(soc_path, prepend=start[name])
        reached = store.soc_initial + gains @ sample.weights
        excess = max(reached - store.soc_max, min(store.soc_min, soc_path.min()) - reached, 0.0)
        gains_kwh[row] = gains * store.energy_kwh
        drift_kwh += float(excess) * store.energy_kwh
    return Pass(results, sample, start, gains_kwh, drift_kwh, number)


def _remembers(done: Pass, name: str, store: Storage) -> bool:
    """Whether its start still shows in the counted days. Filling up or running empty wipes it out."""
    soc = done.results.values(f"{name}.soc")
    warming = soc[: int((done.sample.weights > 0).argmax())]
    has_forgotten = (warming >= store.soc_max - 1e-9).any() or np.diff(warming <= store.soc_min + 1e-9).any()
    return not has_forgotten and abs(soc[-1] - done.start[name]) > _SAME_SOC
