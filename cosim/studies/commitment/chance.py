"""The here-and-now chance constraint of Khorramdel et al., "Optimal battery sizing in microgrids using probabilistic
unit commitment".

Supply falls short with a probability of at most the risk exactly if the plan counts on no more than that quantile of
the renewable power (eqs. 11 to 13). The quantile is taken through the sources' own curves. For one turbine with a
linear curve it is eq. 12, kept between 0 and 1.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.engine import roles
from cosim.engine.inputs import Inputs
from cosim.errors import Fault, InputError
from cosim.scenario.schema import Scenario
from cosim.studies.commitment.conditions import Conditions, Turbine, devices, surroundings
from cosim.studies.uncertainty.distributions import Hourly
from cosim.studies.uncertainty.series import distributions_of, hours_of

_STRATA = 2**19  # of equal probability: with one uncertain series, the risk is met to one part in so many
_DRAWS = 20_000  # for each hour of the day


@dataclass(frozen=True)
class _Source:
    name: str
    device: Any
    series: str
    height_m: float | None

    def power_kw(self, values: Floats) -> Floats:
        device = self.device
        output = values if device.profile is not None else device.output_from(np.maximum(values, 0), self.height_m)
        limit_kw = device.rated_kw if np.isinf(device.rated_kva) else device.rated_kva
        return np.asarray(np.clip(device.rated_kw * output, 0, limit_kw))


@dataclass(frozen=True)
class FirmPower:
    risk: float
    shares: Mapping[str, float]  # of each uncertain source in their total rating
    rated_kw: float
    firm_kw: Mapping[int, float]  # by hour of the day
    drawn_kw: Mapping[int, Floats]  # independent of the strata, and sorted

    def applied(self, conditions: Conditions, hours: Ints) -> Conditions:
        firm_kw = np.array([self.firm_kw[hour] for hour in hours.tolist()])
        available = {**conditions.available_kw, **{name: share * firm_kw for name, share in self.shares.items()}}
        return replace(conditions, available_kw=available)

    def figures(self, hours: Ints, counted_on_kw: Floats) -> dict[str, float]:
        """The promise, beside how often sampled weather gives less than a plan counts on."""
        margin_kw = 1e-9 * self.rated_kw
        short = [np.searchsorted(self.drawn_kw[h], kw - margin_kw) for h, kw in zip(hours, counted_on_kw, strict=True)]
        return {
            "firm_share": float(np.mean([self.firm_kw[hour] for hour in hours])) / (self.rated_kw or 1),
            "shortfall_risk": self.risk,
            "shortfall_frequency": float(np.mean(short)) / _DRAWS,
        }


def firm_power(scenario: Scenario, inputs: Inputs, risk: float) -> FirmPower:
    distributions = distributions_of(scenario, inputs)
    sources = _uncertain_sources(scenario, inputs)
    rng = np.random.default_rng(0)
    strata = {name: rng.permutation(_STRATA) / _STRATA + 0.5 / _STRATA for name in distributions}

    def total_kw(in_hour: Mapping[str, Hourly], probabilities: Mapping[str, Floats]) -> Floats:
        values = {name: distribution.quantile(probabilities[name]) for name, distribution in in_hour.items()}
        return np.asarray(sum(source.power_kw(values[source.series]) for source in sources))

    firm_kw, drawn_kw, known = {}, {}, {}
    for hour in np.unique(hours_of(inputs.timeline)).tolist():
        in_hour = {name: distribution.at(hour) for name, distribution in distributions.items()}
        if (
            key := repr([(d.first.tolist(), d.second.tolist(), d.fixed.tolist()) for d in in_hour.values()])
        ) not in known:
            known[key] = float(np.quantile(total_kw(in_hour, strata), risk, method="lower"))
        firm_kw[hour] = known[key]
        drawn_kw[hour] = np.sort(total_kw(in_hour, {name: rng.random(_DRAWS) for name in in_hour}))
    rated_kw = sum(source.device.rated_kw for source in sources)
    shares = {source.name: source.device.rated_kw / (rated_kw or 1) for source in sources}
    return FirmPower(risk, shares, rated_kw, firm_kw, drawn_kw)


def _uncertain_sources(scenario: Scenario, inputs: Inputs) -> list[_Source]:
    sources = []
    for name, device in devices(surroundings(scenario), roles.SOURCE).items():
        speed = getattr(device, "wind_speed_m_s", None) if isinstance(device, Turbine) else None
        series = getattr(device, "profile", None) if speed is None else speed
        if isinstance(series, str) and series in scenario.uncertainty:
            height_m = None if speed is None else inputs.series.wind_speed(series)[1]
            sources.append(_Source(name, device, series, height_m))
    if unused := sorted(scenario.uncertainty.keys() - {source.series for source in sources}):
        problem = "commitment.risk covers wind and PV, and none has this series as its profile or wind_speed_m_s"
        remedy = "Name it there without a scale, or remove this entry and hold reserve instead"
        raise InputError(Fault(problem, remedy, field=f"uncertainty.{unused[0]}"))
    return sources
