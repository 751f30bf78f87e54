"""The runs of a hosting study: the base case, and the search at each bus."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats, Ints
from cosim.device.review import is_built_in
from cosim.engine.inputs import Inputs
from cosim.engine.system import System
from cosim.errors import DivergenceError, InputError, InputIssue, under
from cosim.network.model import bus_position
from cosim.notes import Note
from cosim.results import Results
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.hosting import HostingSpec
from cosim.scenario.structure import type_name
from cosim.simulation import InnerSimulation
from cosim.simulation.reuse import SpareSystem
from cosim.studies.hosting.limits import CONTROL_LOOP, LimitWatcher, NetworkLimits
from cosim.studies.hosting.plant import Bus, HostedPlant, check_place, with_hosted
from cosim.studies.hosting.result import MAX_KW, NOT_CONNECTED, BusCapacity
from cosim.studies.hosting.search import SMALLEST_KW, SizeSearch, SizeTrial
from cosim.timeline import Sample

_SHARES_BELOW = tuple(tenths / 10 for tenths in range(1, 10))
_FIRST_KW_PER_KV = 100.0
_MOST_KW_PER_KV = 100_000.0  # some 58 kA, which is beyond any bus bar
_WITHOUT_STATE = ("pv", "wind", "load", "grid")
_STRESS = {"import_kw": (1, -1), "vm_max_pu": (1,), "vm_min_pu": (-1,), "loading_max_percent": (1,)}
_MOST_PER_FRONT = 24
_WORSE = 1e-6  # an excess that grows by more than this, in its own unit, has become worse


class _WatchedRun(InnerSimulation):
    @property
    def system(self) -> System:
        return self._system

    def watched(self, limits: NetworkLimits, keeps_steps: bool = False) -> tuple[LimitWatcher, Results]:
        self._summary.watcher = watcher = LimitWatcher(limits, self._system, keeps_steps)
        return watcher, self.run()


class HostingTrials:
    """All that a worker needs to find a bus's capacity. The base case has the component at 0 kW.

    The answer at one bus does not depend on which others are asked for.
    """

    threads: int | None = None

    def __init__(self, scenario: Scenario, spec: HostingSpec, inputs: Inputs) -> None:
        self.spec, self.inputs, self._spare = spec, inputs, SpareSystem()
        quiet, name = with_hosted(scenario, spec.component)
        own = HostedPlant(quiet, name, inputs)
        self.plant = HostedPlant(quiet.override({"network.on_failure": "continue"}), name, inputs)
        self._config = quiet.components[name]
        stress = [f"network.{key}" for key in _STRESS]
        bus, simulation = self._base_case(own, stress)
        system = simulation.system
        self.limits = NetworkLimits.of(system, spec)
        watcher, results = simulation.watched(self.limits, keeps_steps=True)
        self.limits.exempt = watcher.broken
        for bits in watcher.broken.values() if spec.exempt == "elements" else ():
            solved = results.values("network.status") == 0
            bits |= np.bitwise_or.reduce(bits[:, solved], axis=1)[:, None]
        self.already_broken = [self.limits.row(row) for row in np.flatnonzero(watcher.whole_excess > 0).tolist()]
        self._base = _trial_of(*(simulation.watched(self.limits) if watcher.broken else (watcher, results)))
        self._is_live = np.isfinite(results.elements("bus")["vm_max_pu"].to_numpy())
        example = InnerSimulation(self.plant.scenario_at(bus, own.own_kw), record=[], inputs=inputs)
        self.notes = [*example.check(), *results.notes]
        power = self._power_by_step(bus)
        components, controllers = system.scenario.components.values(), system.scenario.controllers.values()
        are_built_in = all(map(is_built_in, controllers))
        # Taps and capacitors move in steps, so a smaller size may break a limit that a larger one keeps.
        self.may_jump = not (are_built_in and system.network.written.isdisjoint(system.network.settings.values()))
        self._sample: tuple[Sample, SizeTrial] | None = None  # the few steps that are likely to bind, and their base
        self._sample_proves = not controllers  # then each step stands alone, and a limit that it breaks is broken
        if are_built_in and all(type_name(device) in _WITHOUT_STATE for device in components):
            steps = _stressed_steps(power, {key: results.values(f"network.{key}") for key in _STRESS})
            sample = Sample(steps, np.ones(len(steps)))
            if 10 * len(steps) < system.steps and (base := self._try(bus, sample, 0.0)).holds:
                self._sample = sample, base

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"threads": 1}  # the workers have a core each

    def capacity_at(self, bus: Bus) -> tuple[BusCapacity, list[Note]]:
        """With the notes that the run at the capacity adds to those of the base case."""
        try:
            check_place(self.plant.name, self._config, bus, self.inputs)
            if not self._is_live[bus_position(self.inputs.network, bus)]:
                raise InputError(InputIssue(f"Bus {bus} is never energised", "Choose another"))
            return self._search(bus)
        except InputError as error:
            return BusCapacity(bus, math.nan, NOT_CONNECTED, reason=error.faults[0].problem), []

    def _search(self, bus: Bus) -> tuple[BusCapacity, list[Note]]:
        network = self.inputs.network
        vn_kv = float(np.nan_to_num(network.buses.vn_kv[bus_position(network, bus)])) or 1.0
        start_kw, most_kw = float(f"{_FIRST_KW_PER_KV * vn_kv:.2g}"), self.spec.max_kw or _MOST_KW_PER_KV * vn_kv
        search = SizeSearch(partial(self._try, bus, None), self._base, most_kw)
        if self._sample:
            sample, base = self._sample
            quick = SizeSearch(partial(self._try, bus, sample), base, most_kw)
            size_kw, broken_kw = quick.find(start_kw)
            if self._sample_proves and search.at(size_kw).holds:
                return self._answer(bus, quick, size_kw, broken_kw, search.at(size_kw))
            start_kw = max(size_kw, SMALLEST_KW)
        size_kw, broken_kw = search.find(start_kw)
        while self.may_jump and not all(search.at(size).holds for size in _sizes_below(size_kw)):
            size_kw, broken_kw = search.find(start_kw)
        return self._answer(bus, search, size_kw, broken_kw, search.at(size_kw))

    def _answer(
        self, bus: Bus, search: SizeSearch, size_kw: float, broken_kw: float, held: SizeTrial
    ) -> tuple[BusCapacity, list[Note]]:
        before = self._base.whole_excess
        more: dict[str, Any] = {"worsens": bool((held.whole_excess > before + _WORSE)[before > 0].any())}
        known = {note.code for note in self.notes}
        notes = [note for note in held.notes if note.code not in known]
        if broken_kw == math.inf and not self.spec.max_kw:
            return BusCapacity(bus, math.inf, None, **more), []
        more["curtailed_kwh"] = held.curtailed_kwh - self._base.curtailed_kwh
        if broken_kw == math.inf:
            return BusCapacity(bus, size_kw, MAX_KW, **more), notes
        broken = search.at(broken_kw)
        limit, element, step = CONTROL_LOOP, "network", broken.diverged_at
        if step is None:
            row = search.binding_row(size_kw, broken_kw)
            (limit, element), step = self.limits.row(row), int(broken.step[row])
        timeline = self.inputs.timeline
        time = pd.Timestamp(timeline.start_s + step * timeline.step_s, unit="s", tz="UTC").tz_convert(timeline.timezone)
        return BusCapacity(bus, size_kw, limit, element, time, **more), notes

    def _try(self, bus: Bus, sample: Sample | None, size_kw: float) -> SizeTrial:
        scenario = self.plant.scenario_at(bus, size_kw)
        simulation = _WatchedRun(
            scenario, record=[], threads=self.threads, inputs=self.inputs, sample=sample, spare=self._spare
        )
        simulation.leave_out_elements()
        try:
            return _trial_of(*simulation.watched(self.limits))
        except DivergenceError:
            step, unknown = simulation.system.loop.clock.step, np.full(len(self._base.excess), np.nan)
            return SizeTrial(unknown, unknown, self._base.step, diverged_at=int(sample.steps[step]) if sample else step)

    def _base_case(self, plant: HostedPlant, record: list[str]) -> tuple[Bus, _WatchedRun]:
        """At the component's own bus, or else at the first one that suits it and its controllers."""
        errors, topology = [], self.inputs.network.topology()
        is_held = np.isin(topology.node_of_bus, [*topology.slack_node, *topology.pv_node])
        # Where the voltage is held, a controller would get a note about a bus that the user did not choose.
        buses = sorted(every_bus(self.inputs), key=lambda bus: is_held[bus_position(self.inputs.network, bus)])
        for bus in ([] if self._config.bus is None else [self._config.bus]) + buses:
            try:
                with under(f"components.{plant.name}"):
                    check_place(self.plant.name, self._config, bus, self.inputs)
            except InputError as error:
                errors.append(error)
                continue
            try:
                return bus, _WatchedRun(plant.scenario_at(bus, 0.0), record=record, inputs=self.inputs)
            except InputError as error:
                if not error.faults[0].field.startswith("controllers."):
                    raise
                errors.insert(0, error)
        raise errors[0]

    def _power_by_step(self, bus: Bus) -> Floats:
        """What a very small one would draw or could give."""
        name = self.plant.name
        signal = f"{name}.{'demand_kw' if self.plant.is_load else 'available_kw'}"
        power = InnerSimulation(self.plant.scenario_at(bus, SMALLEST_KW), record=[signal], inputs=self.inputs).run()
        if not (values := np.nan_to_num(power.values(signal))).any():
            remedy = "Check its profile, its outages and in_service, and the time of the run"
            raise InputError(InputIssue(f"{name} has no power in any step", remedy, field="hosting.component"))
        return np.asarray(values, float)


def every_bus(inputs: Inputs) -> list[Bus]:
    buses = inputs.network.buses
    return list((buses.name if buses.by_name else buses.id)[buses.in_service].tolist())


def _trial_of(watcher: LimitWatcher, results: Results) -> SizeTrial:
    curtailed_kwh = float(results.summary["curtailed_kwh"])
    return SizeTrial(watcher.excess, watcher.whole_excess, watcher.step, curtailed_kwh, list(results.notes))


def _sizes_below(size_kw: float) -> Iterator[float]:
    return (size for share in _SHARES_BELOW if (size := float(f"{share * size_kw:.4g}")) >= SMALLEST_KW)


def _stressed_steps(power: Floats, network: dict[str, Any]) -> Ints:
    """The steps that are likely to bind: no other has both more power of the component and more stress."""
    chosen = []
    for key, signs in _STRESS.items():
        for sign in signs:
            stress = np.nan_to_num(sign * np.asarray(network[key], float), nan=-np.inf)
            order = np.lexsort((-stress, -power))
            highest = np.maximum.accumulate(stress[order])
            front = order[np.r_[True, highest[1:] > highest[:-1]]]
            chosen.append(front[np.linspace(0, len(front) - 1, _MOST_PER_FRONT).round().astype(int)])
    return np.unique(chosen)
