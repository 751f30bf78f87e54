"""Sizing a battery on twelve typical days and on the full year, where a step is dear: the time, and the regret.

Both studies run in this process, and are timed by the processor's clock. The reduced one includes its choice of days
for each candidate, and its check of the best candidates on the full year. The regret is that of its own first choice.
"""

import logging
import sys
import time
from typing import Any

import cosim
from studies.other_feeders import DEMAND_CHARGES, cases, year

SEED = 7000
MOST_REGRET_PERCENT = 0.1  # of the total cost
# Per kW and per kWh of the battery. They are set so that neither the smallest nor the largest one is plainly the best.
_CAPITAL = {"arbitrage": (150, 100), "day_ahead": (300, 200), "day_ahead, demand charges": (900, 250)}


def studies() -> dict[str, cosim.Scenario]:
    others = cases()
    unbalanced = ("European LV, unbalanced", "IEEE 123, regulators", "IEEE 8500, taps held")
    years = {name: year(SEED, *others[name]) for name in unbalanced if name in others}
    years["day_ahead"] = year(SEED, "day_ahead", {})
    years["day_ahead, demand charges"] = year(SEED, "day_ahead", DEMAND_CHARGES)
    return {
        name: scenario.override(_study(scenario, *_CAPITAL.get(name, _CAPITAL["arbitrage"])))
        for name, scenario in years.items()
    }


def _study(scenario: cosim.Scenario, per_kw: float, per_kwh: float) -> dict[str, Any]:
    power_kw = scenario.components["bess"].power_kw
    vary = {
        "components.bess.power_kw": [round(power_kw * share, 1) for share in (0.5, 1, 1.5, 2)],
        "components.bess.energy_kwh": [round(power_kw * hours, 1) for hours in (2, 3, 4, 6, 8, 10)],
    }
    return {
        "components.bess.costs": {"capital_per_kw": per_kw, "capital_per_kwh": per_kwh, "life_years": 15},
        "components.bess.soc_initial": 0.0,
        "economics.interest_rate": 0.06,
        "reduce.days": {"method": "typical_days"},
        "size": {"vary": vary, "minimize": "total_cost", "rerun": 1},
    }


def _sized(scenario: cosim.Scenario, model: str) -> tuple[Any, float]:
    start_s = time.process_time()
    return cosim.size(scenario.override({"size.model": model}), workers=1), time.process_time() - start_s


def main() -> int:
    logging.getLogger("cosim").setLevel(logging.ERROR)
    print(f"{'':28}{'full':>8}{'days':>8}{'ratio':>7}  regret: of the cost, of the battery's gain; rank of the pick")
    failed = False
    for name, scenario in studies().items():
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        cosim.validate(scenario.override({"time.duration": "20d"}), sizes=False)  # loads and compiles
        (full, full_s), (reduced, reduced_s) = _sized(scenario, "full"), _sized(scenario, "days")
        costs = {tuple(one.parameters.values()): one.outcome.summary["total_cost"] for one in full.candidates}
        best, picked = min(costs.values()), costs[tuple(reduced.picked.parameters.values())]
        regret, gain = 100 * (picked - best) / abs(best), full.baseline.outcome.summary["total_cost"] - best
        rank = f"{sorted(costs.values()).index(picked) + 1} of {len(costs)}; best kW, kWh: {min(costs, key=costs.get)}"
        times = f"{full_s:7.1f}s{reduced_s:7.1f}s{full_s / reduced_s:7.1f}"
        print(f"{name:28}{times}  {regret:.4f}%, {100 * (picked - best) / (gain or 1):.1f}%; {rank}", flush=True)
        failed |= regret > MOST_REGRET_PERCENT or reduced_s >= full_s
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
