"""Sizing a battery on twelve typical days and on the full year, where a step is dear: the time, and the regret.

Both studies run in this process, and are timed by the processor's clock. The reduced one includes its choice of days
for each candidate, and its check of the best candidates on the full year. The regret is that of its own first choice.
"""

import logging
import sys
import time
from typing import Any

import cosim
from studies.other_feeders import cases, year

SEED = 7000
MOST_REGRET_PERCENT = 0.1  # of the total cost
_LIFE_YEARS, _SHARE_PAID = 15, 0.7


def years() -> dict[str, tuple[str, Any]]:
    """As `cases` gives them."""
    unbalanced = ("European LV, unbalanced", "IEEE 123, regulators")
    found = {name: case for name, case in cases().items() if name in unbalanced}
    return found | {"day_ahead": ("day_ahead", {})}


def _study(scenario: cosim.Scenario) -> cosim.Scenario:
    """The prices are such that a battery of four hours pays back a share of what it saves, so the choice is close."""
    power_kw = scenario.components["bess"].power_kw
    scenario = scenario.override({"components.bess.energy_kwh": 4 * power_kw, "components.bess.soc_initial": 0.0})
    idle, used = (cosim.run(one).summary["bill_cost"] for one in (scenario.override({"controllers": None}), scenario))
    per_kw = _SHARE_PAID * (idle - used) * _LIFE_YEARS / power_kw
    costs = {"capital_per_kw": per_kw / 2, "capital_per_kwh": per_kw / 8, "life_years": _LIFE_YEARS}
    vary = {
        "components.bess.energy_kwh": [round(power_kw * hours, 1) for hours in (2, 3, 4, 5, 6, 8)],
        "components.bess.power_kw": [round(power_kw * share, 1) for share in (0.5, 1, 1.5, 2)],
    }
    size = {"vary": vary, "minimize": "total_cost", "rerun": 1}
    days = {"method": "typical_days"}
    return scenario.override(
        {"components.bess.costs": costs, "economics.interest_rate": 0, "reduce.days": days, "size": size}
    )


def _sized(scenario: cosim.Scenario, model: str) -> tuple[Any, float]:
    start_s = time.process_time()
    return cosim.size(scenario.override({"size.model": model}), workers=1), time.process_time() - start_s


def main() -> int:
    logging.getLogger("cosim").setLevel(logging.ERROR)
    print(f"{'':28}{'full':>8}{'days':>8}{'ratio':>7}  regret: of the cost, of the battery's gain; rank of the pick")
    failed = False
    for name, case in years().items():
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        scenario = _study(year(SEED, *case))
        cosim.validate(scenario.override({"time.duration": "20d"}), sizes=False)  # loads and compiles
        (full, full_s), (reduced, reduced_s) = _sized(scenario, "full"), _sized(scenario, "days")
        costs = {tuple(one.parameters.values()): one.outcome.summary["total_cost"] for one in full.candidates}
        best, picked = min(costs.values()), costs[tuple(reduced.picked.parameters.values())]
        regret, gain = 100 * (picked - best) / abs(best), full.baseline.outcome.summary["total_cost"] - best
        rank = f"{sorted(costs.values()).index(picked) + 1} of {len(costs)}; best kWh, kW: {min(costs, key=costs.get)}"
        times = f"{full_s:7.1f}s{reduced_s:7.1f}s{full_s / reduced_s:7.1f}"
        print(f"{name:28}{times}  {regret:.4f}%, {100 * (picked - best) / (gain or 1):.1f}%; {rank}", flush=True)
        failed |= regret > MOST_REGRET_PERCENT or reduced_s >= full_s
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
