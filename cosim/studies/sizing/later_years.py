"""The later years of a design, in which its batteries have faded, its PV has degraded and its loads have grown.

These three numbers are a year's condition. The years whose conditions lie farthest apart are simulated, and a cubic
spline through them gives the others. A battery that is replaced returns to a condition that is already known.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.device import Component, roles
from cosim.economics.cash_flows import YEAR_H, priced_devices
from cosim.economics.costs import Degrading, Devices, EconomicsSpec, PricedStorage
from cosim.economics.lifetime import Ledger, Operation, mean_wear, operation_of, replacement_ages
from cosim.economics.tariff import Tariff
from cosim.errors import InputError, SimulationError
from cosim.formatting import is_money
from cosim.scenario.schema import Scenario, expanded, owned
from cosim.scenario.sections.size import Range, SizeSpec
from cosim.scenario.structure import texts_in
from cosim.spec import Scaled
from cosim.studies.sizing.checks import baseline_overrides, varied_changes, varied_components
from cosim.studies.sizing.space import Space
from cosim.studies.year_model import Outcome

LIFETIME_COST = "lifetime_cost"
_MOMENTS = (np.arange(48) + 0.5) / 48  # within a year, over which a battery's capacity is averaged
_LEAST_CAPACITY = 0.01
# For load, PV output and battery capacity: the runs that each adds, and how closely they should lie along it.
_RUNS, _CURVATURE = np.array([2, 2, 3]), np.array([1.0, 0.3, 1.0])
_LEAST_SPAN = 1e-4  # of a load, an output or a capacity: a change by less needs no run
_SAME_PLACE = 0.002  # of the span of the conditions
_LEAST_EXTENT = 0.05  # of the widest direction among the simulated conditions
_OF_AGEING = ("capacity_left", "life_years", "cycle_wear")


def effects_on_operation(devices: Devices, economics: EconomicsSpec) -> list[str]:
    """What makes later years run differently from the first, in words."""
    found = {
        "capacity fade": any(map(_fades, devices.values())),
        "PV degradation": any(map(_degrades, devices.values())),
        "load growth": economics.load_growth_rate,
    }
    return [name for name, applies in found.items() if applies]


def _differs_from_total_cost(scenario: Scenario) -> bool:
    economics, devices = scenario.economics, expanded(scenario).components
    rises = economics.electricity_escalation_rate or economics.fuel_escalation_rate
    prices = (costs for _, costs in priced_devices(devices).values())
    earns = any(costs.incentive_share or costs.incentive_per_kwh_delivered or costs.salvage_share for costs in prices)
    ratchets = Tariff.of(devices.values()).rates.ratchets_next_year(scenario.time.timeline())
    return bool(rises or earns or ratchets or effects_on_operation(devices, economics))


def common_horizon(scenario: Scenario, spec: SizeSpec) -> float | None:
    """The years over which all designs are compared. None if `total_cost` says all, whatever the horizon.

    By default it is the longest life of what is varied, or else of all that is priced.
    """
    designs = list(_some_designs(scenario, spec))
    if not (any(map(_differs_from_total_cost, designs)) or LIFETIME_COST in (*dict(spec.objectives), *spec.show)):
        return None
    if scenario.economics.horizon_years:
        return scenario.economics.horizon_years
    varied = [priced for design in designs for priced in priced_devices(varied_components(design, spec)).values()]
    for design in designs:
        changes = priced_devices(design.network.reinforcements())
        varied += [changes[path] for path in varied_changes(design, spec) if path in changes]
    every = (priced for design in designs for priced in priced_devices(owned(expanded(design))).values())
    return max((costs.life_years for _, costs in varied or every), default=1.0)


def ranking_by_lifetime(spec: SizeSpec) -> SizeSpec:
    """The study with `lifetime_cost` in place of the objective `total_cost`."""
    keys = [key for key, sign in spec.objectives if sign > 0]
    if "total_cost" not in keys or LIFETIME_COST in dict(spec.objectives):
        return spec
    return spec.model_copy(update={"minimize": tuple(LIFETIME_COST if key == "total_cost" else key for key in keys)})


def _some_designs(scenario: Scenario, spec: SizeSpec) -> Iterator[Scenario]:
    """The baseline, the ends of the space, and each value that may change a life or bring an effect."""
    space = Space.of(spec)
    points = [baseline_overrides(scenario, spec), space.diagonal(0.0), space.diagonal(0.5), space.diagonal(1.0)]
    for axis in space.axes:
        if not (isinstance(axis.values, Range) or axis.path.endswith(("_kw", "_kwh", ".bus"))):
            points += [{**points[2], axis.path: value} for value in axis.values]
    for point in points:
        with contextlib.suppress(InputError):
            yield scenario.override(point)


def over_lifetime(
    scenario: Scenario, first: Outcome, horizon_years: float, evaluate: Callable[[Scenario], Outcome]
) -> Outcome:
    """The first year's outcome with `lifetime_cost` and the operation. A later year can make it infeasible."""
    if "total_cost" not in first.summary:
        return first
    whole, timeline = expanded(scenario), scenario.time.timeline()
    hours = timeline.steps * timeline.step_h
    known = [operation_of(whole.components, first.summary, hours)]
    operation: Operation = {key: [value] for key, value in known[0].items()}
    years = _Years(whole, operation, horizon_years)
    places = [years.of_the_run(hours)]
    for year in (chosen := years.to_simulate(places[0])):
        later = years.scenario_in(year)
        try:
            outcome = evaluate(later)
        except SimulationError as error:
            outcome = Outcome(reason=str(error))
        if first.feasible and not outcome.feasible:
            first = replace(first, reason=f"In year {year + 1}: {outcome.reason}", violation=outcome.violation)
        if "total_cost" not in outcome.summary:
            return first
        known.append(operation_of(later.components, outcome.summary, hours))
        places.append(years.conditions[year])
    if len(known) > 1:
        # Faded cells cycle deeper and may wear out sooner, which moves the conditions.
        operation = _interpolated(np.array(places), known, years.conditions)
        wear = {key: values for key, values in operation.items() if key.endswith(".wear")}
        operation = _interpolated(np.array(places), known, _Years(whole, wear, horizon_years).conditions) | wear
    cost = Ledger.of(owned(whole), whole.economics, operation, horizon_years).level_cost * hours / YEAR_H
    tables = {**first.tables, "operation": operation, "simulated": {"year": [1, *(year + 1 for year in chosen)]}}
    return replace(first, summary={**first.summary, LIFETIME_COST: cost}, tables=tables)


class _Years:
    """The state of a design in each year of the horizon. Years count from 0."""

    def __init__(self, whole: Scenario, wear: Operation, horizon_years: float) -> None:
        self._whole, self._wear = whole, wear
        self._years = np.arange(float(math.ceil(horizon_years - 1e-9)))
        self._stores: dict[str, Any] = {
            n: d for n, d in whole.components.items() if _fades(d) and vars(d)["energy_kwh"]
        }
        self._plants: dict[str, Any] = {
            n: d for n, d in whole.components.items() if _degrades(d) and vars(d)["rated_kw"]
        }
        self._load = (1 + whole.economics.load_growth_rate) ** self._years
        self._capacity = {name: self._capacity_at(name, self._years[:, None] + _MOMENTS) for name in self._stores}
        self._age = {name: self._age_of(plant) for name, plant in self._plants.items()}
        output = {n: (1 - p.degradation_per_year) ** (self._age[n] - p.age_years) for n, p in self._plants.items()}
        columns = self._load, _mean(output, self._plants, "rated_kw"), _mean(self._capacity, self._stores, "energy_kwh")
        self.conditions: Floats = np.column_stack(np.broadcast_arrays(*columns))

    def of_the_run(self, hours: float) -> Floats:
        """The condition in the scenario's own run, during which only batteries age."""
        capacity = {name: self._capacity_at(name, _MOMENTS * hours / YEAR_H, as_run=True) for name in self._stores}
        return np.array([1.0, 1.0, _mean(capacity, self._stores, "energy_kwh")])

    def to_simulate(self, known: Floats) -> list[int]:
        """Each next year is the one whose condition is farthest from all that are known."""
        scales = _scales(np.vstack([known, self.conditions]))
        count = (self._whole.economics.simulated_years or 1 + _RUNS[scales > 0].sum()) - 1
        scales = scales * _CURVATURE
        chosen: list[int] = []
        gaps = np.linalg.norm((self.conditions - known) * scales, axis=1)
        while len(chosen) < count and gaps.max() > _SAME_PLACE:
            chosen.append(int(gaps.argmax()))
            from_new = (self.conditions - self.conditions[chosen[-1]]) * scales
            gaps = np.minimum(gaps, np.linalg.norm(from_new, axis=1))
        return sorted(chosen)

    def scenario_in(self, year: int) -> Scenario:
        whole, factor = self._whole, float(self._load[year])
        devices = {name: _grown(device, factor) for name, device in whole.components.items()}
        devices |= {name: store.faded(float(self._capacity[name][year])) for name, store in self._stores.items()}
        devices |= {n: p.model_copy(update={"age_years": float(self._age[n][year])}) for n, p in self._plants.items()}
        # What is expected of money and of ageing is meant for the first year.
        rules = [r for r in whole.expect if not (is_money(r.summary or "") or (r.summary or "").endswith(_OF_AGEING))]
        changes: dict[str, Any] = {"components": devices, "expect": rules}
        # An event that sets one of these must not undo the fade or the growth.
        times = {f"{n}.energy_{unit}": float(own[year]) for n, own in self._capacity.items() for unit in ("kwh", "mwh")}
        times |= {f"{name}.profile": factor for name, device in devices.items() if _grows_by_its_profile(device)}
        changes["events"] = [
            e.model_copy(update={"set": {key: v * times.get(key, 1) for key, v in e.set.items()}}) if e.set else e
            for e in whole.events
        ]
        if factor != 1 and whole.network.source():
            changes["network"] = whole.network.model_copy(update={"load_scale": whole.network.load_scale * factor})
        return whole.model_copy(update=changes)

    def _age_of(self, plant: Any) -> Floats:
        life = plant.costs.life_years if plant.costs else math.inf
        return np.where(self._years < life, plant.age_years + self._years, self._years % life)

    def _capacity_at(self, name: str, times: Floats, as_run: bool = False) -> Floats:
        """The mean share of its capacity that a battery has, over the last axis of these times in years."""
        store, pace = self._stores[name], mean_wear(self._wear, name)
        wear = times * pace % 1
        if (costs := store.costs) and pace and not as_run:
            age = times % costs.life_years
            renews_cells = not costs.replacement_at_years or costs.replacement_per_kwh != 0
            renewed = np.append(0.0, replacement_ages(costs, 1 / pace) if renews_cells else [])
            wear = (age - renewed[np.searchsorted(renewed, age, "right") - 1]) * pace
        return np.asarray(np.maximum(1 - (1 - store.ageing.end_of_life_capacity) * wear, _LEAST_CAPACITY).mean(axis=-1))


def _mean(shares: Mapping[str, Floats], devices: Mapping[str, Any], size: str) -> Any:
    weights = [getattr(devices[name], size) for name in shares]
    return np.average(list(shares.values()), axis=0, weights=weights) if shares else 1.0


def _fades(device: Component) -> bool:
    return isinstance(device, PricedStorage) and device.ageing is not None and device.ageing.end_of_life_capacity < 1


def _degrades(device: Component) -> bool:
    return isinstance(device, Degrading) and device.degradation_per_year > 0


def can_grow(device: Component) -> bool:
    return device.role == roles.LOAD and {"nominal_kw", "profile"} <= vars(device).keys()


def _grows_by_its_profile(device: Component) -> bool:
    """A load that follows one of the network's own, such as `load.3`, has grown with that one already."""
    names = texts_in([vars(device).get(key) for key in ("nominal_kw", "profile")])
    of_network = (name for name in names if name.lower().startswith(("load.", "motor.", "asymmetric_load.")))
    return can_grow(device) and all(name.endswith(("_pload", "_qload")) for name in of_network)  # SimBench's shapes


def _grown(device: Component, factor: float) -> Component:
    if factor == 1 or not _grows_by_its_profile(device):
        return device
    profile = vars(device)["profile"]
    if isinstance(profile, int | float):
        return device.model_copy(update={"profile": profile * factor})
    scaled = profile if isinstance(profile, Scaled) else Scaled.model_validate({"series": profile})
    return device.model_copy(update={"profile": scaled.model_copy(update={"scale": scaled.scale * factor})})


def _scales(conditions: Floats) -> Floats:
    """What makes each part of these conditions span 1. It is 0 for a part that hardly changes."""
    spans = np.ptp(conditions, axis=0)
    return np.asarray((spans > _LEAST_SPAN) / np.maximum(spans, _LEAST_SPAN))


def _interpolated(places: Floats, known: list[dict[str, float]], wanted: Floats) -> dict[str, list[float]]:
    """Cubic radial basis functions with a linear part. Along one direction that is the natural cubic spline."""
    keys = list(dict.fromkeys(key for figures in known for key in figures))
    values = np.array([[figures.get(key, 0.0) for key in keys] for figures in known])
    centre, scales = places.mean(axis=0), _scales(places)
    # Conditions that change together cannot be told apart, and a slope fitted between them would be noise.
    _, extents, directions = np.linalg.svd((places - centre) * scales, full_matrices=False)
    axes = directions[extents > _LEAST_EXTENT * extents[0]] * scales
    places, wanted = (places - centre) @ axes.T, (wanted - centre) @ axes.T

    def basis(points: Floats) -> Floats:
        return np.column_stack([np.linalg.norm(points[:, None] - places, axis=2) ** 3, np.ones(len(points)), points])

    rows, linear = basis(places), 1 + len(axes)
    matrix = np.vstack([rows, np.pad(rows[:, -linear:].T, ((0, 0), (0, linear)))])
    weights = np.linalg.lstsq(matrix, np.pad(values - values[0], ((0, linear), (0, 0))), rcond=1e-10)[0]
    found = values[0] + basis(wanted) @ weights
    found = np.where((values >= 0).all(axis=0) & (found < 0) & [key != "electricity" for key in keys], 0.0, found)
    return dict(zip(keys, found.T.tolist(), strict=True))
