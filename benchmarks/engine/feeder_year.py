"""The bundled `feeder-year`, with all its signals recorded, against pandapower, which is given its devices' powers."""

from collections.abc import Iterator

from cases import VOLTAGE_TOLERANCE_PU
from peers import pandapower_series
from peers.problem import replay
from table import Difference, Row, race

from cosim.simulation import InnerSimulation

# A fortnight in a row, since each step starts from the one before.
PART = slice(4000, 4336)


def measure() -> Iterator[Row]:
    simulation = InnerSimulation("feeder-year")
    results = simulation.run()
    part = pandapower_series.fastest(replay(simulation, results).at(PART))
    peer = part.scaled(len(part.vm_pu), simulation.steps)
    voltage = Difference.largest(results.values("bus.vm_pu")[PART], part.vm_pu, VOLTAGE_TOLERANCE_PU, "p.u.")
    yield race("`feeder-year`", simulation.run, peer, 1000, voltage)
