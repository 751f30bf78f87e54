"""Markov states as a model of the year, and the sizing of batteries in one optimisation over the states.

The method is that of
Hong and Wu, "Markov Model-Based Energy Storage System Planning in Power Systems", IEEE Systems Journal, 2019.
DOI 10.1109/JSYST.2019.2900081.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.device import Controller, registry, roles
from cosim.device.roles import Storage
from cosim.economics.tariff import Tariff
from cosim.errors import InputError, InputIssue
from cosim.network.model import listed
from cosim.notes import Note
from cosim.results import Results
from cosim.results.breaches import broken_limits
from cosim.scenario.schema import Scenario, expanded
from cosim.scenario.sections.schedule import Planning
from cosim.scenario.sections.size import Range
from cosim.scenario.sections.year_models import Markov
from cosim.scenario.structure import type_name
from cosim.simulation import InnerSimulation
from cosim.simulation.native import with_native
from cosim.studies.reduction import ReducedModel, Trace, costed, lost_with_events, unsolved
from cosim.studies.reduction.billing import notes_on_tariff, with_bill
from cosim.studies.reduction.drivers import Clustered, Drivers, named, steps_ahead, stores_of
from cosim.studies.reduction.states import MOST_STATES, States, find_states
from cosim.studies.reduction.storage_problem import Ranges, StorageSolution, optimise, storage_problem
from cosim.studies.scheduling.base_case import observe, placement_of
from cosim.studies.scheduling.feeder import Feeder
from cosim.studies.scheduling.omissions import held_taps
from cosim.studies.scheduling.rules import rules_moving_taps
from cosim.studies.year_model import Outcome, Trials

_MOST_ITERATIONS, _TOLERANCE = 5000, 1e-7
# Figures that need the steps in their order.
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
_MOST_LEVELS_TRIED = 24
_LEAST_PRICE_VARIANCE = 0.75  # as a share: states that keep less get a note
_OVERRULING = "{}.by_state"  # the name of the rule that gives a battery its power
_REPLAYED = ("total_cost", "loss_kwh", "vm_min_pu", "vm_max_pu", "voltage_violation_hours", "overload_hours")
_SIZES = ("power_kw", "energy_kwh")
_SMALLEST_SIZE = 0.1  # in kW or kWh: sizes are rounded up to it
_NO_STEP_UP = 1.1e-3  # just above the margin that the program leaves to a limit on import or export


def _balanced_powers(states: States, stores: Sequence[Storage], requested_kw: Floats) -> Floats:
    """As much of each request [battery, state] as the expected stored energy allows, between empty and full.

    This is the paper's eq. 23, derived again. A visit to state s lasts d(s) and changes the stored energy by d(s) x(s),
    where x is the power into the cells. The energy expected on entering a state is the mean of that on leaving the
    states which lead to it:

        entering(s') = sum over s of origins(s', s) (entering(s) + d(s) x(s))

    Weighted by the states' frequencies, these equations add up to: sum of probability(s) x(s) = 0.
    """
    charging, discharging, capacity_kwh = np.array(
        [[s.charge_efficiency, s.discharge_efficiency, (s.soc_max - s.soc_min) * s.energy_kwh] for s in stores]
    ).T[..., None]
    visit_h, origins = states.visit_h, states.chain.origins.T
    requested_kwh = np.where(requested_kw > 0, requested_kw * charging, requested_kw / discharging) * visit_h
    entering = np.broadcast_to(capacity_kwh / 2, requested_kw.shape)
    for _ in range(_MOST_ITERATIONS):
        change_kwh = np.clip(requested_kwh, -entering, capacity_kwh - entering)
        gap = (entering + change_kwh) @ origins - entering
        if (abs(gap) <= _TOLERANCE * capacity_kwh).all():
            break
        entering = entering + 0.8 * gap  # a full step would swing for ever between two states that alternate
    inflow_kw, outflow_kw = np.maximum(change_kwh, 0) / visit_h, np.maximum(-change_kwh, 0) / visit_h
    # A very large store converges slowly. Trimming the larger side closes the balance exactly.
    means_kw = [flow @ states.chain.probabilities[:, None] for flow in (inflow_kw, outflow_kw)]
    shares = [np.minimum(*means_kw) / np.where(mean > 0, mean, 1) for mean in means_kw]
    return np.asarray(inflow_kw * shares[0] / charging - outflow_kw * shares[1] * discharging)


class MarkovModel(ReducedModel):
    unit = "states"

    def __init__(self, entry: Markov, clustered: Clustered, drivers: Drivers, field: str) -> None:
        _refuse_islands(drivers, field)
        if flexible := [name for name, device in drivers.scenario.components.items() if roles.is_flexible(device)]:
            problem = f"states have no order in time, which the demand of {flexible[0]} depends on"
            raise InputError(InputIssue(problem, "Use typical_days", field=f"{field}.method"))
        self._entry, self._clustered, self._drivers, self._field = entry, clustered, drivers, field
        self.states = find_states(entry, clustered, drivers, field)
        self.steps = self.size = self.states.count
        self._blank = pd.Series(0.0, drivers.timeline.index())  # makes room for an input, which the sample fills
        self.notes = [*_notes_on_levels(clustered, self.states), *_notes_on_omissions(drivers, self.states)]
        self.notes += notes_on_tariff(drivers.scenario)
        if entry.dispatch == "optimal":
            self.notes += _notes_on_curtailment(drivers.scenario)
            self.notes += held_taps(drivers.scenario)
            self.notes += _notes_on_the_optimum(drivers, self.states)
            self.notes += self.states.cost_terms(drivers).notes

    def describe(self) -> dict[str, Any]:
        return {"states": self.states.describe()}

    def sizes(self) -> Sequence[int]:
        """A size is the number of levels of the input that has most. The others keep their proportion to it."""
        return [n for n in range(1, _MOST_LEVELS_TRIED + 1) if math.prod(self._counts(n).values()) <= MOST_STATES]

    def resized(self, size: int) -> "MarkovModel":
        clustered = {key: (self._clustered[key][0], count) for key, count in self._counts(size).items()}
        return MarkovModel(self._entry, clustered, self._drivers, self._field)

    def trace(self, scenario: Scenario, signals: Sequence[str]) -> Trace:
        whole = self._whole(scenario)
        return self._with_powers(whole, self._dispatch(whole), signals)

    def _whole(self, scenario: Scenario) -> Scenario:
        return with_native(scenario, self._drivers.inputs)

    def _dispatch(self, whole: Scenario) -> dict[str, Floats]:
        """Each battery's power in each state."""
        if not (stores := _working_stores(whole)):
            return {}
        if self._entry.dispatch == "optimal":
            p_kw = self._optimised(whole, {}).p_kw
        else:
            p_kw = _balanced_powers(
                self.states, list(stores.values()), np.array(list(self._requests_kw(whole).values()))
            )
        return dict(zip(stores, p_kw, strict=True))

    def _counts(self, most: int) -> dict[str, int]:
        counts = {key: clusters.count for key, clusters in self.states.levels.items()}
        return {key: max(round(count * most / max(counts.values())), 1) for key, count in counts.items()}

    def _simulation(self, scenario: Scenario, record: Sequence[str], known: Mapping[str, Floats]) -> InnerSimulation:
        sample = self.states.sample(known)
        return InnerSimulation(
            _timeless(scenario), record=record, threads=1, inputs=self._drivers.inputs, sample=sample
        )

    def _requests_kw(self, whole: Scenario) -> dict[str, Floats]:
        """What the controllers ask of each battery in each state when it is half full, within its power."""
        stores = _working_stores(whole)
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

    def _optimised(self, whole: Scenario, ranges: Ranges) -> StorageSolution:
        """The optimal sizes and dispatch. Other devices keep the power that they have while storage is idle."""
        others = [n for n, d in whole.components.items() if d.injects and d.role != roles.STORAGE]
        idle = dict.fromkeys(_working_stores(whole), np.zeros(self.steps))
        values = self._imposing(whole, idle, [f"{name}.{key}" for name in others for key in ("p_kw", "q_kvar")]).values
        device_kva = {name: values(f"{name}.p_kw") + 1j * values(f"{name}.q_kvar") for name in sorted(others)}
        drivers = Drivers(whole, self._drivers.inputs)
        feeder = self._feeder(whole, idle)
        return optimise(storage_problem(drivers, self.states, device_kva, self._requests_kw(whole), ranges, feeder))

    def _feeder(self, whole: Scenario, idle: Mapping[str, Floats]) -> Feeder | None:
        """The states with idle batteries, unless the network is balanced and fixed, and its powers are constant."""
        inputs = self._drivers.inputs
        has_legs = placement_of(whole, inputs, whole.components).all_legs()
        if not (has_legs or inputs.network.topology().enforces_q_limits or rules_moving_taps(whole)):
            return None
        scenario, known = self._imposed(whole, idle)
        base = observe(_timeless(scenario), inputs, self.states.sample(known), list(idle), False, curtails=False)
        return Feeder(base, inputs, whole.network, placement_of(whole, inputs, idle), 1.0)

    def _imposing(self, whole: Scenario, powers_kw: Mapping[str, Floats], record: Sequence[str]) -> Results:
        """Run the states with given battery powers. Those already balance, so no battery is ever full or empty."""
        scenario, known = self._imposed(whole, powers_kw)
        return self._simulation(scenario, record, known).run()

    def _imposed(self, whole: Scenario, powers_kw: Mapping[str, Floats]) -> tuple[Scenario, dict[str, Floats]]:
        """The scenario for that, and the inputs that its sample must give."""
        boundless = {name: whole.components[name].model_copy(update=_BOUNDLESS) for name in powers_kw}
        scenario = whole.model_copy(update={"components": whole.components | boundless})
        known = {f"{_OVERRULING.format(name)}.p_kw": kw for name, kw in powers_kw.items()}
        return _scheduled(scenario, dict.fromkeys(powers_kw, self._blank)), known

    def _with_powers(self, whole: Scenario, powers_kw: Mapping[str, Floats], signals: Sequence[str]) -> Trace:
        generators = named(whole, roles.GENERATOR)
        record = [*signals, "network.import_kw", *(f"{name}.running" for name in generators)]
        results = self._imposing(whole, powers_kw, record)
        if failure := unsolved(results.summary):
            return Trace(failure)
        summary, states = dict(results.summary), self.states
        for name, store in _working_stores(whole).items():
            from_cells_kwh = summary[f"{name}.discharged_kwh"] / store.discharge_efficiency
            summary[f"{name}.full_cycles"] = from_cells_kwh / store.energy_kwh
        if generators:
            summary |= _starts(whole, states, {name: results.values(f"{name}.running") for name in generators})
        if not Tariff.of(whole.components.values()).prices_steps_alone:
            import_kw = results.values("network.import_kw")[states.of_step]
            summary = with_bill(summary, self._drivers.serving(whole), import_kw)
        absent = [*_CHRONOLOGICAL, *lost_with_events(whole)]
        if whole.economics.upgrade_cost_per_kw and whole.economics.upgrade_peak != "run":
            absent += ["peak_shaved_kw", "deferral_benefit", "total_cost"]
        outcome = Outcome(costed(whole, summary, absent))
        if self._entry.dispatch == "optimal" and (broken := broken_limits(summary)):
            reason = f"No dispatch keeps the limits in every state: {', '.join(broken)}."
            outcome = replace(outcome, reason=reason, violation=sum(summary[key] for key in broken) / summary["hours"])
        return Trace(outcome, {name: results.values(name) for name in signals}, states.weights)


def _working_stores(whole: Scenario) -> dict[str, Any]:
    return {name: store for name, store in stores_of(whole).items() if store.power_kw and store.energy_kwh}


def _scheduled(whole: Scenario, powers_kw: Mapping[str, pd.Series]) -> Scenario:
    """The scenario with a controller for each battery that sets its power, and overrules all others."""
    last = max((rule.priority or 0 for rule in whole.controllers.values()), default=0) + 1
    rules = {name: rule.model_copy(update={"priority": rule.priority or 0}) for name, rule in whole.controllers.items()}
    for name, p_kw in powers_kw.items():
        entry = {"type": "schedule", "target": name, "priority": last, "p_kw": p_kw}
        rules[_OVERRULING.format(name)] = registry.build(entry, Controller)
    return whole.model_copy(update={"controllers": rules, "expect": []})


def _refuse_islands(drivers: Drivers, field: str) -> None:
    """Refuse a battery that carries an island: it gives what is needed, and in a state would never run out."""
    devices = drivers.scenario.components
    island_of_bus = drivers.inputs.network.topology().island_of_bus
    for name in named(drivers.scenario, roles.STORAGE):
        is_tied = getattr(devices[drivers.grid], "connected", True) and island_of_bus[drivers.bus_of(name)] == 0
        if getattr(devices[name], "grid_forming", False) and not is_tied:
            problem = f"states cannot tell when {name}, which carries an island, runs out"
            raise InputError(InputIssue(problem, "Use typical_days", field=f"{field}.method"))


def _timeless(whole: Scenario) -> Scenario:
    """The scenario without all that depends on the step before, since states have no order."""
    generators = {
        n: whole.components[n].model_copy(update=_TIMING_OF_GENERATORS) for n in named(whole, roles.GENERATOR)
    }
    rules = {name: rule.model_copy(update={"period": None}) for name, rule in whole.controllers.items()}
    changes = {"components": whole.components | generators, "controllers": rules, "events": [], "expect": []}
    return whole.model_copy(update=changes)


def _starts(whole: Scenario, states: States, running: Mapping[str, Floats]) -> dict[str, float]:
    """The generators' starts and their cost, from how often the chain moves from a state off to a state on."""
    figures = {"start_cost": 0.0}
    for name, runs in running.items():
        starts = float(runs @ states.chain.moves_per_h @ (1 - runs) * states.hours.sum())
        cost = starts * sum(getattr(whole.components[name], key, 0.0) for key in ("start_cost", "stop_cost"))
        figures |= {f"{name}.starts": starts, f"{name}.start_cost": cost, "start_cost": figures["start_cost"] + cost}
    return figures


def _notes_on_levels(clustered: Clustered, states: States) -> Iterator[Note]:
    for key, (_, asked) in clustered.items():
        found = states.levels[key].count
        if asked == "auto":
            yield Note("model_choice", f"{key} has {found} levels", "For another number, give it under states")
        elif found != asked:
            text = f"The values of {key} fall into only {found} of {asked} levels"
            yield Note("model_choice", text, "Ask for no more than that under states")


def _notes_on_curtailment(whole: Scenario) -> Iterator[Note]:
    curtailing = (n for n, rule in whole.controllers.items() if type_name(rule) in ("export_limit", "volt_watt"))
    if names := ", ".join(sorted(curtailing)):
        text = f"Optimal dispatch over states does not store what {names} would curtail, so it undervalues storage"
        yield Note("curtailment_not_planned", text, "Use dispatch: rules, or days with a day_ahead rule")


def _notes_on_omissions(drivers: Drivers, states: States) -> Iterator[Note]:
    whole, stores = drivers.scenario, stores_of(drivers.scenario).values()
    if any(len(store.stage_limits()) > 1 or store.self_discharge_per_day for store in stores):
        yield Note(
            "model_limit", "States leave out the charging stages after the first, and self-discharge", "Use days"
        )
    clock_driven = (name for name in whole.controllers if any(fed.startswith(f"{name}.") for fed in drivers.varying))
    if names := ", ".join(sorted(clock_driven)):
        text = f"States have no time of day, so a rule's plan or window is its mean in each state: {names}"
        yield Note("model_limit", text, "Use days")
    planning = (name for name, rule in whole.controllers.items() if isinstance(rule, Planning) or steps_ahead(rule))
    if names := ", ".join(sorted(planning)):
        text = f"States have no future, so a rule that looks ahead may leave its battery idle: {names}"
        yield Note("model_limit", text, "Use days")
    if stores and (price := drivers.varying.get(name := f"{drivers.grid}.price_per_kwh")) is not None:
        kept = np.cov(states.values(name, price), aweights=states.chain.probabilities, ddof=0) / price.var()
        if kept < _LEAST_PRICE_VARIANCE:
            text = f"States keep {kept:.0%} of the price's variance, so storage has less to gain"
            yield Note("model_limit", text, f"Give {drivers.grid} levels of its own under states")
    if moving := rules_moving_taps(whole):
        text = f"States have no order, so the count of operations is not that of a run: {listed('controller', moving)}"
        yield Note("model_limit", text, "Use days")
    if whole.events:
        yield Note("model_limit", "States leave out the events", "Use typical_days")
    if any(rule.signal for rule in whole.expect):
        yield Note("model_limit", "States judge no expectation on a signal", "Use days, or expect it of the summary")


def _notes_on_the_optimum(drivers: Drivers, states: States) -> Iterator[Note]:
    bill = states.cost_terms(drivers)
    if stores_of(drivers.scenario) and min(bill.price_per_kwh.min(), bill.export_price_per_kwh.min()) < 0:
        text = "Negative prices reward losses, so the optimum over the states may be a local one"
        yield Note("model_limit", text, "Check it with a day_ahead rule on the full year")


class SizingMarkovModel(MarkovModel):
    """For a study that varies only the power and energy of batteries, at least total cost."""

    def search(self, trials: Trials) -> None:
        spec, varied = trials.scenario.size, varied_sizes(trials.scenario)
        fixed = {path: trials.baseline[path] for path in (spec.for_each if spec else ())}
        largest = self._whole(trials.scenario.override(fixed | {path: limits.max for path, limits in varied.items()}))
        sizes = {}
        if stores := _working_stores(largest):
            solution = self._optimised(largest, {_size_of(path): (r.min, r.max) for path, r in varied.items()})
            # An interior point never quite reaches a bound, so a mere trace of a battery is none.
            built = np.minimum(solution.power_kw, solution.energy_kwh) > _SMALLEST_SIZE / 2
            sizes = {(n, key): v for key in _SIZES for n, v in zip(stores, getattr(solution, key) * built, strict=True)}
        design = fixed | {path: _rounded_up(sizes.get(_size_of(path), 0.0), limits) for path, limits in varied.items()}
        trials.record(dict(sorted(design.items())), self._replayed(self._whole(trials.scenario.override(design))))

    def _replayed(self, whole: Scenario) -> Outcome:
        """The outcome, with figures of a chronological run in which each step requests its state's powers."""
        powers_kw = self._dispatch(whole)
        outcome = self._with_powers(whole, powers_kw, ()).outcome
        plans = {name: pd.Series(kw[self.states.of_step], self._blank.index) for name, kw in powers_kw.items()}
        replay = (
            InnerSimulation(_scheduled(whole, plans), record=[], threads=1, inputs=self._drivers.inputs).run().summary
        )
        if unsolved(replay):
            return outcome
        figures = {f"replay_{key}": replay[key] for key in _REPLAYED if key in replay}
        figures["replay_refused_kwh"] = sum(replay[f"{name}.refused_kwh"] for name in plans)
        return replace(outcome, summary={**outcome.summary, **figures})


def varied_sizes(scenario: Scenario) -> dict[str, Range]:
    """The ranges of battery sizes that the scenario's study varies. Empty if one optimisation cannot answer it."""
    spec = scenario.size
    if not spec or spec.objectives != (("total_cost", 1.0),):
        return {}
    paths = {f"components.{name}.{key}" for name in stores_of(expanded(scenario)) for key in _SIZES}
    free = {path: values for path, values in spec.vary.items() if path not in spec.for_each}
    ranges = {path: values for path, values in free.items() if path in paths and isinstance(values, Range)}
    return ranges if len(ranges) == len(free) else {}


def _size_of(path: str) -> tuple[str, str]:
    name, _, key = path.removeprefix("components.").rpartition(".")
    return name, key


def _rounded_up(size: float, limits: Range) -> float:
    step = limits.step or _SMALLEST_SIZE
    steps = max(math.ceil((size - limits.min - _NO_STEP_UP) / step), 0)
    return min(round(limits.min + steps * step, 9), limits.max)
