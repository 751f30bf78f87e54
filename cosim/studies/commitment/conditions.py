"""What a plan is made for: demand, renewable power and prices, as the scenario's own components give them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from cosim.arrays import Floats
from cosim.engine import roles
from cosim.engine.inputs import Inputs
from cosim.scenario.expansion import expanded
from cosim.scenario.plain import type_name
from cosim.scenario.schema import Scenario
from cosim.simulation import InnerSimulation
from cosim.spec import Scaled


@runtime_checkable
class Turbine(Protocol):
    """A source that runs on wind. Any other source counts as PV."""

    rated_kw: float

    def output_from(self, speed_m_s: Floats, height_m: float | None) -> Floats: ...


@dataclass(frozen=True)
class Conditions:
    demand_kw: Floats
    uncurtailable_kw: Floats  # from the network's own generators
    price_per_kwh: Floats
    export_price_per_kwh: Floats
    export_limit_kw: Floats | None  # of the `export_limit` rules at the grid connection
    available_kw: Mapping[str, Floats]  # by source
    load_kw: Mapping[str, Floats]  # the part of the demand that each load component has

    def mapped(self, change: Callable[[str, Floats], Floats]) -> "Conditions":
        """With each array changed by a function of its name and values."""
        arrays: dict[str, Any] = {k: change(k, v) for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        available = {name: change(f"{name}.available_kw", values) for name, values in self.available_kw.items()}
        loads = {name: change(f"{name}.demand_kw", values) for name, values in self.load_kw.items()}
        return replace(self, available_kw=available, load_kw=loads, **arrays)

    def during(self, start: int, end: int) -> "Conditions":
        return self.mapped(lambda _, values: values[start:end])


def devices(scenario: Scenario, role: str) -> dict[str, Any]:
    """The components of an expanded scenario that have a role and are in service."""
    return {name: c for name, c in sorted(scenario.components.items()) if c.role == role and c.in_service}


def series_of(device: Any, key: str) -> tuple[str | None, float]:
    """The name of the series that a parameter follows, if it has one, and its scale."""
    given = getattr(device, key, None)
    series, scale = (given.series, given.scale) if isinstance(given, Scaled) else (given, 1.0)
    return series if isinstance(series, str) else None, scale


def surroundings(scenario: Scenario) -> Scenario:
    """The scenario without what a plan decides, and connected, so that every bus is live."""
    whole = expanded(scenario)
    kept = {
        name: device.model_copy(update={"connected": True, "in_service": True}) if device.role == roles.GRID else device
        for name, device in whole.components.items()
        if device.role in (roles.GRID, roles.LOAD, roles.SOURCE)
    }
    network = whole.network.model_copy(update={"on_failure": "continue", "solver": "fast"})
    idle: dict[str, Any] = {"controllers": {}, "events": [], "expect": []}
    return whole.model_copy(update={"components": kept, "network": network, **idle})


def surroundings_key(scenario: Scenario) -> str:
    """Equal for variants that differ only in what a plan decides. The inputs are not part of it."""
    bare = surroundings(scenario)
    return repr((bare.components, bare.network, bare.uncertainty, _export_rules(scenario)))


def conditions_of(scenario: Scenario, inputs: Inputs) -> Conditions:
    bare = surroundings(scenario)
    sources = {name: f"{name}.available_kw" for name in devices(bare, roles.SOURCE)}
    loads = {name: f"{name}.demand_kw" for name in devices(bare, roles.LOAD)}
    grid = next(name for name, device in bare.components.items() if device.role == roles.GRID)
    totals = ["network.demand_kw", "network.own_generation_kw", f"{grid}.price_per_kwh", f"{grid}.export_price_per_kwh"]
    record = [*totals, *sources.values(), *loads.values()]
    results = InnerSimulation(bare, record=record, threads=1, inputs=inputs).run()
    values = {signal: np.array(results.values(signal), dtype=float) for signal in record}
    demand, own, price, export_price = (values[signal] for signal in totals)
    available, load = ({name: values[signal] for name, signal in group.items()} for group in (sources, loads))
    rules = _export_rules(scenario)
    limit_kw = _export_limit_kw(rules, inputs, own - demand, available) if rules else None
    return Conditions(demand, own, price, export_price, limit_kw, available, load)


def _export_rules(scenario: Scenario) -> list[Any]:
    """Those with a limit of their own at the grid connection."""
    rules: list[Any] = [r for r in expanded(scenario).controllers.values() if type_name(r) == "export_limit"]
    return [rule for rule in rules if rule.branch is None and not np.array_equal(rule.limit_kw, np.inf)]


def _export_limit_kw(rules: list[Any], inputs: Inputs, surplus_kw: Floats, available: Mapping[str, Floats]) -> Floats:
    """`surplus_kw` is the export without any source. What the rules cannot curtail goes out, even above their limit."""
    limit_kw = np.min([inputs.values(rule.limit_kw, "kW") for rule in rules], axis=0)
    curtailed = {rule.target for rule in rules}
    beyond_reach_kw = surplus_kw + sum(kw for name, kw in available.items() if name not in curtailed)
    return np.asarray(np.maximum(limit_kw, beyond_reach_kw).clip(0))
