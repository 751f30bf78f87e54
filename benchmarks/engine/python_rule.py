"""A controller in plain Python that wakes at each step, against OpenDSS's own StorageController.

Both cycle a battery by the clock. It fills and empties in whole hours, because OpenDSS holds a power for a whole step
even if the battery is full before its end; so the answers can be compared at every step.
"""

from collections.abc import Iterator

from cases import VOLTAGES, year
from peers.opendss import Feeder
from peers.problem import replay
from table import Difference, Row, race

import cosim
from cosim.simulation import InnerSimulation

CHARGE_AT_H, DISCHARGE_AT_H, HOURS = 1, 17, 4
ENERGY_KWH, EFFICIENCY, POWER_KW = 2000, 0.95, 750
CHARGE_KW, DISCHARGE_KW = ENERGY_KWH / HOURS / EFFICIENCY, ENERGY_KWH / HOURS * EFFICIENCY
BATTERY = {"type": "battery", "bus": 5, "power_kw": POWER_KW, "energy_kwh": ENERGY_KWH, "soc_initial": 0}
WATCHED_BUS = 17
# OpenDSS is left at its own tolerance of 1e-4 p.u., which is in its favour.
VOLTAGE_TOLERANCE_PU, IMPORT_TOLERANCE_KW = 1e-4, 2


class DailyCycle(cosim.Controller):
    soc = cosim.reads("{target}.soc")
    request_kw = cosim.writes("{target}.request_kw")

    def control(self, clock: cosim.Clock) -> None:
        if clock.hour >= DISCHARGE_AT_H:
            self.request_kw = -DISCHARGE_KW if self.soc > 0 else 0.0
        else:
            self.request_kw = CHARGE_KW if clock.hour >= CHARGE_AT_H and self.soc < 1 else 0.0


class MeteredDailyCycle(DailyCycle):
    """Reading the power flow makes the engine solve each step before the next."""

    import_kw = cosim.reads("grid.import_kw")


def measure() -> Iterator[Row]:
    yield from _against_opendss("33-bus year, Python controller", year(), 10)
    without_battery = cosim.load(
        "feeder-year", overrides={"components.bess": None, "controllers.dispatch": None, "expect": []}
    )
    yield from _against_opendss("`feeder-year`, Python controller", without_battery, 5)


def _against_opendss(work: str, base: cosim.Scenario, target: float) -> Iterator[Row]:
    def scenario(rule: type[DailyCycle]) -> cosim.Scenario:
        return base.override({"components.bess": BATTERY, "controllers.dispatch": rule(target="bess")})

    everything = InnerSimulation(scenario(DailyCycle))
    feeder = Feeder(replay(everything, everything.run(), leaving_out=["bess"]), 1, WATCHED_BUS)
    # Its clock shows the end of a step. The rates are 0.1% high, lest its loose solution leave it a fifth hour.
    feeder.add_storage(
        everything.scenario.components["bess"],
        f"modedischarge=time timedischargetrigger={DISCHARGE_AT_H + 1} %ratekw={100.1 * DISCHARGE_KW / POWER_KW} "
        f"modecharge=time timechargetrigger={CHARGE_AT_H + 1} %ratecharge={100.1 * CHARGE_KW / POWER_KW}",
    )
    peer = feeder.year("StorageController by time")
    for rule, name, at_least in ((DailyCycle, work, target), (MeteredDailyCycle, "The same, reading the import", None)):
        run = cosim.Simulation(scenario(rule), record=[*VOLTAGES, "grid.import_kw"]).run
        results = run()
        vm_pu, import_kw = results.values("bus.vm_pu")[:, WATCHED_BUS], results.values("grid.import_kw")
        voltage = Difference.largest(vm_pu, peer.vm_pu, VOLTAGE_TOLERANCE_PU, "p.u.")
        power = Difference.largest(import_kw, peer.import_kw, IMPORT_TOLERANCE_KW, "kW")
        yield race(name, run, peer, at_least, voltage, power)
