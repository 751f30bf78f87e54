"""The bundled `feeder-year`, with all its signals recorded, against pandapower, which is given its devices' powers."""

from collections.abc import Iterator

from cases import VOLTAGE_TOLERANCE_PU
from peers import pandapower_series
from peers.problem import replay
from table import Difference, Row, Timed, speed
from timing import best_of

from cosim.simulation import InnerSimulation

# A fortnight in a row, since each step starts from the one before.
PART = slice(4000, 4336)


def measure() -> Iterator[Row]:
    simulation = InnerSimulation("feeder-year")
    seconds, results = best_of(simulation.run)
    part = pandapower_series.fastest(replay(simulation, results).at(PART))
    steps = len(part.vm_pu)
    peer = Timed(f"{part.setting}, from {steps} steps", part.seconds * simulation.steps / steps)
    voltage = Difference.largest(results.values("bus.vm_pu")[PART], part.vm_pu, VOLTAGE_TOLERANCE_PU, "p.u.")
    yield speed("`feeder-year`", seconds, peer, 1000, voltage)
