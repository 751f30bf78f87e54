"""The here-and-now chance constraint of Khorramdel et al., "Optimal battery sizing in microgrids using probabilistic
unit commitment".

Supply falls short with a probability of at most the risk exactly if the plan counts on no more than that quantile of
the renewable power (eqs. 11 to 13). The quantile is taken through the sources' own curves. For one turbine with a
linear curve it is eq. 12, kept between 0 and 1.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.engine import roles
from cosim.engine.inputs import Inputs
from cosim.errors import Fault, InputError
from cosim.scenario.expansion import expanded
from cosim.scenario.schema import Scenario
from cosim.studies.commitment.conditions import Conditions, Turbine, devices, series_of
from cosim.studies.uncertainty.distributions import Hourly
from cosim.studies.uncertainty.series import distributions_of, hours_of

_STRATA = 2**19  # of equal probability: with one uncertain series, the risk is met to one part in so many
_DRAWS = 20_000  # for each hour of the day


@dataclass(frozen=True)
class _Source:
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
        """The promise is for their total, so what is planned of it is asked of those that have the power."""
        total_kw = sum(planned_kw[name] for name in self.firm_kw)
        shares = _shares({name: kw[steps] for name, kw in self.real_kw.items()})
        return {name: share * total_kw for name, share in shares.items()}

    def figures(self, counted_on_kw: Floats) -> dict[str, float]:
        """The promise, beside how often sampled weather gives less than a plan counts on."""
        lowest_kw = counted_on_kw - 1e-9 * self.rated_kw
        short = [np.searchsorted(drawn, kw) for drawn, kw in zip(self.drawn_kw, lowest_kw, strict=True)]
        return {
            "firm_share": float(np.mean(sum(self.firm_kw.values()))) / (self.rated_kw or 1),
            "shortfall_risk": self.risk,
            "shortfall_frequency": float(np.mean(short)) / _DRAWS,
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
        drawn = powers_kw(in_hour, {name: rng.random(_DRAWS) for name in in_hour})
        drawn_kw[hour] = np.sort(sum(drawn.values()))
        for name, share in _shares({name: kw.mean(keepdims=True) for name, kw in drawn.items()}).items():
            firm_kw[name][hours == hour] = share * quantiles_kw[alike]
    rated_kw = sum(source.device.rated_kw for source in sources.values())
    real_kw = {name: np.maximum(conditions.available_kw[name], 0) for name in sources}
    return FirmPower(risk, rated_kw, firm_kw, real_kw, [drawn_kw[hour] for hour in hours.tolist()])


def _shares(powers_kw: Mapping[str, Floats]) -> dict[str, Floats]:
    total_kw = np.sum(list(powers_kw.values()), axis=0)
    return {name: kw / np.where(total_kw > 0, total_kw, 1) for name, kw in powers_kw.items()}


def _uncertain_sources(scenario: Scenario, inputs: Inputs) -> dict[str, _Source]:
    sources = {}
    for name, device in devices(expanded(scenario), roles.SOURCE).items():
        on_speed = isinstance(device, Turbine) and getattr(device, "profile", None) is None
        series, scale = series_of(device, "wind_speed_m_s" if on_speed else "profile")
        if series is not None and series in scenario.uncertainty:
            sources[name] = _Source(device, series, scale, inputs.series.wind_height_m(series) if on_speed else None)
    if unused := sorted(scenario.uncertainty.keys() - {source.series for source in sources.values()}):
        problem = "commitment.risk covers wind and PV, and none has this series as its profile or wind_speed_m_s"
        remedy = "Name it there, or remove this entry and hold reserve instead"
        raise InputError(Fault(problem, remedy, field=f"uncertainty.{unused[0]}"))
    return sources
