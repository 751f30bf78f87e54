"""A year of the 33-bus feeder against the batch solvers."""

from collections.abc import Iterator

from cases import LOSS_TOLERANCE, VOLTAGE_TOLERANCE_PU, VOLTAGES, year
from peers import lightsim
from peers.grid_model import GridModel
from peers.problem import replay
from table import Difference, Row, speed
from timing import best_of

import cosim
from cosim.simulation import InnerSimulation


def measure() -> Iterator[Row]:
    seconds, results = best_of(cosim.Simulation(year(), record=VOLTAGES).run)
    everything = InnerSimulation(year())
    flows, vm_pu = replay(everything, everything.run()), results.values("bus.vm_pu")

    model = GridModel(flows)
    peer = model.fastest()
    voltage = Difference.largest(vm_pu, peer.vm_pu, VOLTAGE_TOLERANCE_PU, "p.u.")
    loss_kw = results.summary["loss_kwh"] / results.summary["hours"]
    loss = Difference.relative(loss_kw, model.mean_loss_kw(), LOSS_TOLERANCE, "the loss")
    yield speed("33-bus year", seconds, peer, 30, voltage, loss)

    peer = lightsim.fastest(flows)
    yield speed("33-bus year", seconds, peer, None, Difference.largest(vm_pu, peer.vm_pu, VOLTAGE_TOLERANCE_PU, "p.u."))
