"""The scenarios that several benchmarks share."""

from typing import Any

import cosim

VOLTAGES = ["bus.vm_pu"]
VOLTAGE_TOLERANCE_PU = 1e-6
LOSS_TOLERANCE = 1e-5
YEAR = {"start": "2023-01-01", "duration": "365d", "step": "1h"}


def year(overrides: dict[str, Any] | None = None) -> cosim.Scenario:
    """8,760 hours of the 33-bus feeder, with the IEEE RTS load and a PV plant at the end of each long branch."""
    plant = {"type": "pv", "rated_kw": 1000, "rated_kva": 1100, "weather": "site"}
    scenario = {
        "time": YEAR,
        "network": {"case": "case33bw", "load_profile": "demand"},
        "series": {"demand": {"builtin": "ieee-rts"}, "site": {"builtin": "tmy3-greensboro"}},
        "components": {"east": plant | {"bus": 17}, "west": plant | {"bus": 32}},
    }
    return cosim.load(scenario, overrides=overrides)


def simbench_year(code: str) -> dict[str, Any]:
    """All 35,136 quarter hours of a SimBench grid's own profiles."""
    time = {"start": "2016-01-01", "duration": "366d", "step": "15min", "timezone": "Europe/Berlin"}
    return {"time": time, "network": {"simbench": code}}
