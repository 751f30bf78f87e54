"""What a plan is made for: demand, renewable power and prices, as the scenario's own components give them.

Under `commitment.risk`, uncertain sources offer only their firm power. That is the here-and-now chance constraint of
Khorramdel, Aghaei, Khorramdel and Siano, "Optimal Battery Sizing in Microgrids Using Probabilistic Unit Commitment",
IEEE Transactions on Industrial Informatics, accepted in 2015. DOI 10.1109/TII.2015.2509424.

Supply falls short with a probability of at most the risk exactly if the plan counts on no more than that quantile of
the renewable power (eqs. 11 to 13). The quantile is taken through the sources' own curves. For one turbine with a
linear curve it is eq. 12, kept between 0 and 1.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from cosim.arrays import Floats
from cosim.device import roles
from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue
from cosim.scenario.schema import Scenario, expanded
from cosim.scenario.structure import type_name
from cosim.simulation import InnerSimulation
from cosim.spec import Scaled
from cosim.studies.uncertainty import Hourly, distributions_of, hours_of

_STRATA = 2**19  # of equal probability: with one uncertain series, the risk is met to one part in so many
_SAMPLES = 20_000  # for each hour of the day


@runtime_checkable
class Turbine(Protocol):
    """A source that runs on wind. Any other source counts as PV."""

    rated_kw: float

    def output_from(self, speed_m_s: Floats, height_m: float | None) -> Floats: ...


@dataclass(frozen=True)
class Conditions:
    """The inputs of a plan, in each step."""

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


def _base_case(scenario: Scenario) -> Scenario:
    """The scenario without what a plan decides, and connected, so that every bus is energised."""
    whole = expanded(scenario)
    kept = {
        name: device.model_copy(update={"connected": True, "in_service": True}) if device.role == roles.GRID else device
        for name, device in whole.components.items()
        if device.role in (roles.GRID, roles.LOAD, roles.SOURCE)
    }
    network = whole.network.model_copy(update={"on_failure": "continue", "solver": "fast"})
    idle: dict[str, Any] = {"controllers": {}, "events": [], "expect": []}
    return whole.model_copy(update={"components": kept, "network": network, **idle})


def base_case_key(scenario: Scenario) -> str:
    """A key that is equal for variants that differ only in what a plan decides. It does not cover the series."""
    bare = _base_case(scenario)
    return repr((bare.components, bare.network, bare.uncertainty, _export_rules(scenario)))


def conditions_of(scenario: Scenario, inputs: Inputs) -> Conditions:
    """Run the loads, the sources and the grid by themselves, and read the conditions from their signals."""
    bare = _base_case(scenario)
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
    """The `export_limit` controllers that have a limit of their own at the grid connection."""
    rules: list[Any] = [r for r in expanded(scenario).controllers.values() if type_name(r) == "export_limit"]
    return [rule for rule in rules if rule.branch is None and not np.array_equal(rule.limit_kw, np.inf)]


def _export_limit_kw(rules: list[Any], inputs: Inputs, surplus_kw: Floats, available: Mapping[str, Floats]) -> Floats:
    """The most that can be exported in each step. `surplus_kw` is the export without any source.

    Power that the controllers cannot curtail is exported even above their limit.
    """
    limit_kw = np.min([inputs.values(rule.limit_kw, "kW") for rule in rules], axis=0)
    curtailed = {rule.target for rule in rules}
    beyond_reach_kw = surplus_kw + sum(kw for name, kw in available.items() if name not in curtailed)
    return np.asarray(np.maximum(limit_kw, beyond_reach_kw).clip(0))


@dataclass(frozen=True)
class _UncertainSource:
    """A PV or wind plant that follows an uncertain series."""

    device: Any
    series: str
    scale: float
    height_m: float | None

    def power_kw(self, values: Floats) -> Floats:
        device, values = self.device, self.scale * values
        output = values if device.profile is not None else device.output_from(np.maximum(values, 0), self.height_m)
        limit_kw = device.rated_kw if np.isinf(device.rated_kva) else device.rated_kva
        return np.asarray(np.clip(device.rated_kw * output, 0, limit_kw))


@dataclass(frozen=True)
class FirmPower:
    """What the uncertain sources can be counted on for together, in each step of a run."""

    risk: float
    rated_kw: float
    firm_kw: Mapping[str, Floats]  # by source, split as their expected outputs are
    real_kw: Mapping[str, Floats]  # what each has available in the run's own weather
    drawn_kw: Sequence[Floats]  # sorted samples of the total, independent of the strata

    def limits(self, planned_kw: Mapping[str, Floats], steps: slice) -> dict[str, Floats]:
        """Each source's limit. Only the total is firm, so the planned total is shared by the real availability."""
        total_kw = sum(planned_kw[name] for name in self.firm_kw)
        shares = _shares({name: kw[steps] for name, kw in self.real_kw.items()})
        return {name: share * total_kw for name, share in shares.items()}

    def figures(self, counted_on_kw: Floats) -> dict[str, float]:
        """The risk that was asked for, and how often sampled weather gives less than the plan counts on."""
        lowest_kw = counted_on_kw - 1e-9 * self.rated_kw
        short = [np.searchsorted(drawn, kw) for drawn, kw in zip(self.drawn_kw, lowest_kw, strict=True)]
        return {
            "firm_share": float(np.mean(sum(self.firm_kw.values()))) / (self.rated_kw or 1),
            "shortfall_risk": self.risk,
            "shortfall_frequency": float(np.mean(short)) / _SAMPLES,
        }


def firm_power(scenario: Scenario, inputs: Inputs, conditions: Conditions, risk: float) -> FirmPower:
    distributions, hours = distributions_of(scenario, inputs), hours_of(inputs.timeline)
    sources = _uncertain_sources(scenario, inputs)
    rng = np.random.default_rng(0)
    strata = {name: (rng.permutation(_STRATA) + 0.5) / _STRATA for name in distributions}

    def powers_kw(in_hour: Mapping[str, Hourly], probabilities: Mapping[str, Floats]) -> dict[str, Floats]:
        values = {name: distribution.quantile(probabilities[name]) for name, distribution in in_hour.items()}
        return {name: source.power_kw(values[source.series]) for name, source in sources.items()}

    firm_kw = {name: np.zeros(len(hours)) for name in sources}
    drawn_kw, quantiles_kw = {}, {}
    for hour in np.unique(hours).tolist():
        in_hour = {name: distribution.at(hour) for name, distribution in distributions.items()}
        alike = np.array([(d.first, d.second, d.fixed) for d in in_hour.values()]).tobytes()
        if alike not in quantiles_kw:
            quantiles_kw[alike] = np.quantile(sum(powers_kw(in_hour, strata).values()), risk, method="lower")
        drawn = powers_kw(in_hour, {name: rng.random(_SAMPLES) for name in in_hour})
        drawn_kw[hour] = np.sort(sum(drawn.values()))
        for name, share in _shares({name: kw.mean(keepdims=True) for name, kw in drawn.items()}).items():
            firm_kw[name][hours == hour] = share * quantiles_kw[alike]
    rated_kw = sum(source.device.rated_kw for source in sources.values())
    real_kw = {name: np.maximum(conditions.available_kw[name], 0) for name in sources}
    return FirmPower(risk, rated_kw, firm_kw, real_kw, [drawn_kw[hour] for hour in hours.tolist()])


def _shares(powers_kw: Mapping[str, Floats]) -> dict[str, Floats]:
    total_kw = np.sum(list(powers_kw.values()), axis=0)
    return {name: kw / np.where(total_kw > 0, total_kw, 1) for name, kw in powers_kw.items()}


def _uncertain_sources(scenario: Scenario, inputs: Inputs) -> dict[str, _UncertainSource]:
    sources = {}
    for name, device in devices(expanded(scenario), roles.SOURCE).items():
        on_speed = isinstance(device, Turbine) and getattr(device, "profile", None) is None
        series, scale = series_of(device, "wind_speed_m_s" if on_speed else "profile")
        if series is not None and series in scenario.uncertainty:
            sources[name] = _UncertainSource(
                device, series, scale, inputs.series.wind_height_m(series) if on_speed else None
            )
    if unused := sorted(scenario.uncertainty.keys() - {source.series for source in sources.values()}):
        problem = "commitment.risk covers wind and PV, and none has this series as its profile or wind_speed_m_s"
        remedy = "Name it there, or remove this entry and hold reserve instead"
        raise InputError(InputIssue(problem, remedy, field=f"uncertainty.{unused[0]}"))
    return sources
