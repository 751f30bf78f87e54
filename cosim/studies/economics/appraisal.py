"""Whether a design pays, against a baseline run over the same period."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from cosim.scenario.expansion import expanded
from cosim.studies.economics.finance import payback_years, present_value_factor
from cosim.studies.economics.items import YEAR_H, priced_devices, real_rate

if TYPE_CHECKING:
    from cosim.scenario.schema import Scenario


def appraise(
    scenario: "Scenario", summary: Mapping[str, float], baseline: Mapping[str, float], hours: float
) -> dict[str, float | None]:
    """NPV and payback, as if the run's `hours` repeated through every year. A payback that never comes is None.

    `total_cost` holds each investment as equal payments over its life. So over that life the NPV is the discounted
    savings less the investment, and over another horizon a device is bought again or credited with what is left.
    """

    def yearly_excess(key: str) -> float:
        return (summary.get(key, 0.0) - baseline.get(key, 0.0)) * YEAR_H / hours

    rate = real_rate(scenario.economics)
    horizon_years = scenario.economics.horizon_years or _life_of_additions(scenario, summary, baseline)
    added = summary.get("investment", 0.0) - baseline.get("investment", 0.0)
    saving = yearly_excess("capital_cost") - yearly_excess("total_cost")
    return {
        "investment": added,
        "yearly_saving": saving,
        "npv": 0.0 - yearly_excess("total_cost") * present_value_factor(rate, horizon_years),
        "payback_years": payback_years(added, saving),
        "discounted_payback_years": payback_years(added, saving, rate),
        "horizon_years": horizon_years,
    }


def _life_of_additions(scenario: "Scenario", summary: Mapping[str, float], baseline: Mapping[str, float]) -> float:
    """The longest life of what the design buys beyond the baseline, or else of all that is priced, or else a year."""
    lives = {name: costs.life_years for name, (_, costs) in priced_devices(expanded(scenario)).items()}
    added = [n for n in lives if summary.get(f"{n}.investment") != baseline.get(f"{n}.investment")]
    return max((lives[name] for name in added or lives), default=1.0)
