"""The 33-bus year with volt-var and peak shaving, against OpenDSS with its InvControl and StorageController.

The answers cannot be equal: OpenDSS stops within bands around its targets, and holds a battery's power for a whole
step even if it is empty or full before the end. So the mean differences are bounded, and the largest are reported.
"""

import math
from collections.abc import Iterator

import numpy as np
from cases import VOLTAGES, year
from peers.opendss import Feeder, Year
from peers.problem import replay
from table import Difference, Row, race

import cosim
from cosim.simulation import InnerSimulation

PLANTS = ["east", "west"]
LIMIT_KW, FILL_BELOW_KW = 2800, 2000
RULES = {
    "components.bess": {"type": "battery", "bus": 5, "power_kw": 750, "energy_kwh": 4000, "soc_min": 0.1},
    "controllers.vars": {"type": "volt_var", "target": PLANTS},
    "controllers.shave": {
        "type": "peak_shaving",
        "target": "bess",
        "limit_kw": LIMIT_KW,
        "fill_below_kw": FILL_BELOW_KW,
    },
}
WATCHED_BUS = 17
DAMPINGS = (-1, 0.6, 0.7, 0.8)  # InvControl's deltaQ_factor; at -1 it chooses
# Leaving out either rule on one side exceeds one of these.
MEAN_VOLTAGE_TOLERANCE_PU, MEAN_IMPORT_TOLERANCE_KW = 5e-4, 10


def measure() -> Iterator[Row]:
    run = cosim.Simulation(year(RULES), record=[*VOLTAGES, "grid.import_kw"]).run
    tried = {damping: _opendss(1, damping) for damping in DAMPINGS}
    best = min(tried, key=lambda damping: tried[damping].seconds)
    for peer, target in ((tried[best], 40), (_opendss(3, best), None)):
        yield race("33-bus year, volt-var and peak shaving", run, peer, target, *_differences(run(), peer))


def _opendss(phases: int, damping: float) -> Year:
    simulation = InnerSimulation(year(RULES))
    scenario = simulation.scenario
    feeder = Feeder(replay(simulation, simulation.run(), leaving_out=[*PLANTS, "bess"]), phases, WATCHED_BUS)
    for name in PLANTS:
        feeder.add_pv(name, scenario.components[name], simulation.series[f"{name}.output_pu"])
    feeder.add_volt_var(scenario.controllers["vars"].curve, f"deltaq_factor={damping}")
    control = f"modedischarge=peakshave kwtarget={LIMIT_KW} modecharge=peakshavelow kwtargetlow={FILL_BELOW_KW}"
    feeder.add_storage(scenario.components["bess"], control)
    return feeder.year(f"InvControl (deltaQ_factor {damping}) and StorageController")


def _differences(results: cosim.Results, peer: Year) -> Iterator[Difference]:
    voltage_pu = np.abs(results.values("bus.vm_pu")[:, WATCHED_BUS] - peer.vm_pu)
    import_kw = np.abs(results.values("grid.import_kw") - peer.import_kw)
    yield Difference(float(voltage_pu.mean()), MEAN_VOLTAGE_TOLERANCE_PU, "p.u. on average")
    yield Difference(float(voltage_pu.max()), math.inf, "at most")
    yield Difference(float(import_kw.mean()), MEAN_IMPORT_TOLERANCE_KW, "kW on average")
    yield Difference(float(import_kw.max()), math.inf, "at most")
