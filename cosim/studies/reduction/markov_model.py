"""Markov states as a model of the year, and the sizing of Hong and Wu on them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.engine import registry, roles
from cosim.engine.device import Controller
from cosim.errors import Fault, InputError
from cosim.results.results import Results
from cosim.scenario.expansion import expanded
from cosim.scenario.reduce import Markov
from cosim.scenario.schedule import Planning
from cosim.scenario.schema import Scenario
from cosim.scenario.size import Range
from cosim.simulation import Simulation
from cosim.studies.billing import demand_charge_per_kw
from cosim.studies.reduction.drivers import Drivers, named, steps_ahead
from cosim.studies.reduction.energy_balance import balanced_powers
from cosim.studies.reduction.interior_point import Solution, optimise
from cosim.studies.reduction.reduced_model import (
    ReducedModel,
    Trace,
    broken_limits,
    costed,
    demand_cost,
    lost_with_events,
    unsolved,
)
from cosim.studies.reduction.states import MOST_STATES, States, find_states
from cosim.studies.reduction.storage_problem import Ranges, storage_problem
from cosim.studies.year_model import Outcome, Parameters, Trials

_CHRONOLOGICAL = (
    *("soc_final", "refused_kwh", "cycle_wear", "capacity_left"),
    *("daily_peak_shaved_kw", "daily_peak_shaved_percent"),
)
_TIMING_OF_GENERATORS = {
    "min_up_h": 0.0,
    "min_down_h": 0.0,
    "ramp_up_kw_per_h": math.inf,
    "ramp_down_kw_per_h": math.inf,
}
_BOUNDLESS = {
    "energy_kwh": 1e15,
    "soc_initial": 0.5,
    "soc_min": 0.0,
    "soc_max": 1.0,
    "charge_stages": [],
    "ageing": None,
}
_REPLAYED = ("total_cost", "loss_kwh", "vm_min_pu", "vm_max_pu", "voltage_violation_hours", "overload_hours")
_MOST_LEVELS_TRIED = 24
_SMALLEST_SIZE = 0.1  # in kW or kWh: sizes are rounded up to it


class MarkovModel(ReducedModel):
    unit = "states"

    def __init__(self, entry: Markov, drivers: Drivers, field: str) -> None:
        self._entry, self._drivers, self._field = entry, drivers, field
        self.states = find_states(entry, drivers, field)
        self.steps = self.size = self.states.count
        self._blank = pd.Series(0.0, drivers.timeline.index())  # makes room for an input, which the sample fills
        self.notes = _notes(entry, drivers, self.states)

    def describe(self) -> dict[str, Any]:
        return {"states": self.states.describe()}

    def sizes(self) -> Sequence[int]:
        """The levels of the input that has most. The others keep their proportion."""
        return [n for n in range(1, _MOST_LEVELS_TRIED + 1) if math.prod(self._counts(n).values()) <= MOST_STATES]

    def resized(self, size: int) -> "MarkovModel":
        return MarkovModel(self._entry.model_copy(update={"states": self._counts(size)}), self._drivers, self._field)

    def trace(self, scenario: Scenario, signals: Sequence[str]) -> Trace:
        whole = expanded(scenario)
        stores = _working_stores(whole)
        if self._entry.dispatch == "optimal" and stores:
            solution = self._optimised(whole, {})
            return self._with_powers(whole, dict(zip(stores, solution.p_kw, strict=True)), signals)
        powers_kw = {}
        if stores:
            wished_kw = np.array(list(self._wishes(whole).values()))
            specs: list[Any] = [whole.components[name] for name in stores]
            powers_kw = dict(zip(stores, balanced_powers(self.states, specs, wished_kw), strict=True))
        return self._with_powers(whole, powers_kw, signals)

    def _counts(self, most: int) -> dict[str, int]:
        counts = {key: clusters.count for key, clusters in self.states.levels.items()}
        return {key: max(round(count * most / max(counts.values())), 1) for key, count in counts.items()}

    def _simulation(self, scenario: Scenario, record: Sequence[str], known: Mapping[str, Floats]) -> Simulation:
        sample = self.states.sample(known)
        return Simulation(_timeless(scenario), record=record, threads=1, inputs=self._drivers.inputs, sample=sample)

    def _wishes(self, whole: Scenario) -> dict[str, Floats]:
        """What the rules ask of each battery in each state when it is half full, within its power."""
        stores: dict[str, Any] = {name: whole.components[name] for name in _working_stores(whole)}
        tolerant = whole.network.model_copy(update={"on_failure": "continue"})
        record = [f"{name}.request_kw" for name in stores]
        simulation = self._simulation(whole.model_copy(update={"network": tolerant}), record, {})
        for _ in range(self.steps):
            for name, store in stores.items():
                simulation[f"{name}.soc"] = (store.soc_min + store.soc_max) / 2
            simulation.step()
        asked = simulation.results().values
        return {
            name: np.clip(asked(f"{name}.request_kw"), -store.most_discharge_kw, store.stage_limits()[0][1])
            for name, store in stores.items()
        }

    def _optimised(self, whole: Scenario, ranges: Ranges) -> Solution:
        """Other devices keep what their rules give them while storage is idle."""
        stores = _working_stores(whole)
        others = [n for n, d in whole.components.items() if d.injects and d.role != roles.STORAGE]
        idle = dict.fromkeys(stores, np.zeros(self.steps))
        values = self._imposing(whole, idle, [f"{name}.{key}" for name in others for key in ("p_kw", "q_kvar")]).values
        device_kva = {name: values(f"{name}.p_kw") + 1j * values(f"{name}.q_kvar") for name in sorted(others)}
        drivers = Drivers(whole, self._drivers.inputs)
        return optimise(storage_problem(drivers, self.states, device_kva, self._wishes(whole), ranges))

    def _imposing(self, whole: Scenario, powers_kw: Mapping[str, Floats], record: Sequence[str]) -> Results:
        """The energy balance is kept elsewhere, so here no battery is ever full or empty."""
        boundless = {name: whole.components[name].model_copy(update=_BOUNDLESS) for name in powers_kw}
        scenario = whole.model_copy(update={"components": whole.components | boundless})
        scheduled, inputs = _scheduled(scenario, dict.fromkeys(powers_kw, self._blank))
        return self._simulation(scheduled, record, {inputs[name]: kw for name, kw in powers_kw.items()}).run()

    def _with_powers(self, whole: Scenario, powers_kw: Mapping[str, Floats], signals: Sequence[str]) -> Trace:
        generators = named(whole, roles.GENERATOR)
        record = [*signals, "network.import_kw", *(f"{name}.running" for name in generators)]
        results = self._imposing(whole, powers_kw, record)
        if failure := unsolved(results.summary):
            return Trace(failure)
        summary, states = dict(results.summary), self.states
        for name in powers_kw:
            store: Any = whole.components[name]
            from_cells_kwh = summary[f"{name}.discharged_kwh"] / store.discharge_efficiency
            summary[f"{name}.full_cycles"] = from_cells_kwh / store.energy_kwh
        if generators:
            summary |= _starts(whole, states, {name: results.values(f"{name}.running") for name in generators})
        if demand_charge_per_kw(whole):
            cost = demand_cost(whole, states.timeline, results.values("network.import_kw")[states.of_step])
            summary |= {key: cost for key in summary if key.rpartition(".")[2] == "demand_cost"}
        absent = [*_CHRONOLOGICAL, *lost_with_events(whole)]
        if whole.economics.upgrade_cost_per_kw and whole.economics.upgrade_peak != "run":
            absent += ["peak_shaved_kw", "deferral_benefit", "total_cost"]
        outcome = Outcome(costed(whole, summary, absent))
        if self._entry.dispatch == "optimal" and (broken := broken_limits(summary)):
            reason = f"No dispatch keeps the limits in every state: {', '.join(broken)}."
            outcome = replace(outcome, reason=reason, violation=sum(summary[key] for key in broken) / summary["hours"])
        return Trace(
            outcome, {s: results.values(s) for s in signals}, states.chain.probabilities * states.timeline.steps
        )


class SizingMarkovModel(MarkovModel):
    """For a study that varies only the power and energy of batteries, at least total cost."""

    def search(self, trials: Trials) -> None:
        spec = trials.scenario.size
        fixed = {path: trials.baseline[path] for path in (spec.for_each if spec else ())}
        varied = _varied_sizes(trials.scenario) or {}
        largest = expanded(trials.scenario.override(fixed | {path: limits.max for path, limits in varied.items()}))
        design, stores = dict(fixed), _working_stores(largest)
        sizes = {}
        if stores:
            solution = self._optimised(largest, {_size_of(path): (r.min, r.max) for path, r in varied.items()})
            # An interior point never quite reaches a bound, so a mere trace of a battery is none.
            built = np.minimum(solution.power_kw, solution.energy_kwh) > _SMALLEST_SIZE / 2
            sizes = {(n, key): v for key in _SIZES for n, v in zip(stores, getattr(solution, key) * built, strict=True)}
        design |= {path: _rounded_up(sizes.get(_size_of(path), 0.0), limits) for path, limits in varied.items()}
        self._record(trials, dict(sorted(design.items())))

    def _record(self, trials: Trials, design: Parameters) -> None:
        """With the figures of a chronological run in which each battery is asked for the power of each step's state."""
        whole = expanded(trials.scenario.override(design))
        stores = _working_stores(whole)
        powers_kw = dict(zip(stores, self._optimised(whole, {}).p_kw, strict=True)) if stores else {}
        outcome = self._with_powers(whole, powers_kw, ()).outcome
        plans = {name: pd.Series(kw[self.states.of_step], self._blank.index) for name, kw in powers_kw.items()}
        scheduled, _ = _scheduled(whole, plans)
        replay = Simulation(scheduled, record=[], threads=1, inputs=self._drivers.inputs).run().summary
        figures = {f"replay_{key}": replay[key] for key in _REPLAYED if key in replay}
        figures["replay_refused_kwh"] = sum(replay[f"{name}.refused_kwh"] for name in stores)
        trials.record(design, replace(outcome, summary={**outcome.summary, **({} if unsolved(replay) else figures)}))


_SIZES = ("power_kw", "energy_kwh")


def markov_model(entry: Markov, drivers: Drivers, field: str) -> MarkovModel:
    _refuse_islands(drivers, field)
    can_size = entry.dispatch == "optimal" and _varied_sizes(drivers.scenario)
    return (SizingMarkovModel if can_size else MarkovModel)(entry, drivers, field)


def _refuse_islands(drivers: Drivers, field: str) -> None:
    """A battery that carries an island gives what is needed, and in a state it would never run out."""
    devices = drivers.scenario.components
    island_of_bus = drivers.inputs.network.topology().island_of_bus
    for name in named(drivers.scenario, roles.STORAGE):
        is_tied = getattr(devices[drivers.grid], "connected", True) and island_of_bus[drivers.bus_of(name)] == 0
        if getattr(devices[name], "grid_forming", False) and not is_tied:
            problem = f"states cannot tell when {name}, which carries an island, runs out"
            raise InputError(Fault(problem, "Use typical_days", field=f"{field}.method"))


def _varied_sizes(scenario: Scenario) -> dict[str, Range] | None:
    """The ranges of a study that one optimisation can answer."""
    spec = scenario.size
    if not spec or spec.objectives != (("total_cost", 1.0),):
        return None
    stores = named(expanded(scenario), roles.STORAGE)
    paths = {f"components.{name}.{key}" for name in stores for key in _SIZES}
    free = {path: values for path, values in spec.vary.items() if path not in spec.for_each}
    ranges = {path: values for path, values in free.items() if path in paths and isinstance(values, Range)}
    return ranges if len(ranges) == len(free) else None


def _size_of(path: str) -> tuple[str, str]:
    name, _, key = path.removeprefix("components.").rpartition(".")
    return name, key


def _rounded_up(size: float, limits: Range) -> float:
    step = limits.step or _SMALLEST_SIZE
    steps = max(math.ceil((size - limits.min - _SMALLEST_SIZE / 100) / step), 0)
    return min(round(limits.min + steps * step, 9), limits.max)


def _working_stores(whole: Scenario) -> list[str]:
    stores = named(whole, roles.STORAGE)
    return [name for name in stores if all(getattr(whole.components[name], key) for key in _SIZES)]


def _timeless(whole: Scenario) -> Scenario:
    """States have no order, so nothing may depend on the step before."""
    generators = {
        n: whole.components[n].model_copy(update=_TIMING_OF_GENERATORS) for n in named(whole, roles.GENERATOR)
    }
    rules = {name: rule.model_copy(update={"period": None}) for name, rule in whole.controllers.items()}
    changes = {"components": whole.components | generators, "controllers": rules, "events": [], "expect": []}
    return whole.model_copy(update=changes)


def _scheduled(whole: Scenario, powers_kw: Mapping[str, pd.Series]) -> tuple[Scenario, dict[str, str]]:
    """With a last rule for each battery that overrules the others; and the name of each such rule's input."""
    last = max((rule.priority or 0 for rule in whole.controllers.values()), default=0) + 1
    rules = {name: rule.model_copy(update={"priority": rule.priority or 0}) for name, rule in whole.controllers.items()}
    for name, p_kw in powers_kw.items():
        entry = {"type": "schedule", "target": name, "priority": last, "p_kw": p_kw}
        rules[f"{name}.by_state"] = registry.build(entry, Controller)
    scenario = whole.model_copy(update={"controllers": rules, "expect": []})
    return scenario, {name: f"{name}.by_state.p_kw" for name in powers_kw}


def _starts(whole: Scenario, states: States, running: Mapping[str, Floats]) -> dict[str, float]:
    """From how often the chain moves between states in which a generator rests and ones in which it runs."""
    figures = {"start_cost": 0.0}
    for name, runs in running.items():
        starts = float(runs @ states.chain.moves_per_h @ (1 - runs) * states.hours.sum())
        cost = starts * sum(getattr(whole.components[name], key, 0.0) for key in ("start_cost", "stop_cost"))
        figures |= {f"{name}.starts": starts, f"{name}.start_cost": cost, "start_cost": figures["start_cost"] + cost}
    return figures


def _notes(entry: Markov, drivers: Drivers, states: States) -> list[str]:
    asked = entry.states if isinstance(entry.states, dict) else dict.fromkeys(states.levels, entry.states)
    notes, whole, varying = [], drivers.scenario, drivers.varying
    for key, clusters in states.levels.items():
        if asked[key] == "auto":
            notes.append(f"{key} has {clusters.count} levels.")
        elif clusters.count != asked[key]:
            notes.append(f"The values of {key} fall into only {clusters.count} of {asked[key]} levels.")
    stores = [whole.components[name] for name in named(whole, roles.STORAGE)]
    if any(getattr(store, key, None) for store in stores for key in ("charge_stages", "self_discharge_per_day")):
        notes.append("States leave out the charging stages after the first, and self-discharge.")
    clock_driven = (name for name in whole.controllers if any(fed.startswith(f"{name}.") for fed in varying))
    if names := ", ".join(sorted(clock_driven)):
        notes.append(f"States have no time of day, so a rule's plan or window is its mean in each state: {names}.")
    planning = (name for name, rule in whole.controllers.items() if isinstance(rule, Planning) or steps_ahead(rule))
    if names := ", ".join(sorted(planning)):
        notes.append(
            f"States have no future, so a rule that looks ahead may leave its battery idle: {names}. Use days."
        )
    if whole.events:
        notes.append("States leave out the events.")
    return notes
