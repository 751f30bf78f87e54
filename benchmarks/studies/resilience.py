"""A year's 8,760 outages at the bundled backup-site, and with a generator that carries each for all of its 14 days.

Every 500th outage is checked against a single run that has it as an event.
"""

import logging
from collections.abc import Iterator
from functools import partial

import pandas as pd
from table import Difference, Row, duration
from timing import median_of

import cosim

_TARGET_S, _EVERY = 10, 500
_CASES = {
    "8,760 outages of `backup-site`": {},
    "The same, each survived for 14 days": {"components.diesel.p_max_kw": 80, "resilience.fuel_stock_l.diesel": 1e6},
}


def measure() -> Iterator[Row]:
    logging.getLogger("cosim").setLevel(logging.ERROR)
    for work, changes in _CASES.items():
        scenario = cosim.load("backup-site", overrides=changes)
        seconds, result = median_of(partial(cosim.resilience, scenario))
        longest = int(result.max_duration_hours)
        hours = result.survival_hours.iloc[:-longest:_EVERY]
        single = [_single_run(scenario, start, _EVERY * number, longest) for number, start in enumerate(hours.index)]
        difference = Difference.largest(hours, single, 0, "h from single runs")
        yield Row(work, duration(seconds), "", None, f"< {_TARGET_S} s", seconds < _TARGET_S, (difference,))


def _single_run(scenario: cosim.Scenario, start: pd.Timestamp, step: int, longest: int) -> int:
    simulation = cosim.Simulation(scenario.override({"events": [{"at": start.isoformat(), "outage": "grid"}]}))
    simulation.step(step)
    assert scenario.resilience
    simulation["clinic.demand_share"] = scenario.resilience.critical_share
    simulation["diesel.fuel_stock_l"] = scenario.resilience.fuel_stock_l["diesel"]
    for hours in range(longest):
        simulation.step()
        if simulation["clinic.unserved_kw"] > 1e-4:
            return hours
    return longest
