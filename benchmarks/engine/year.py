"""A year of the 33-bus feeder against the batch solvers."""

from collections.abc import Iterator

from cases import LOSS_TOLERANCE, VOLTAGE_TOLERANCE_PU, VOLTAGES, year
from peers import lightsim
from peers.grid_model import GridModel
from peers.problem import replay
from table import Difference, Row, race

import cosim
from cosim.simulation import InnerSimulation


def measure() -> Iterator[Row]:
    run = cosim.Simulation(year(), record=VOLTAGES).run
    results = run()
    everything = InnerSimulation(year())
    flows, vm_pu = replay(everything, everything.run()), results.values("bus.vm_pu")

    model = GridModel(flows)
    peer = model.fastest()
    voltage = Difference.largest(vm_pu, peer.vm_pu, VOLTAGE_TOLERANCE_PU, "p.u.")
    loss_kw = results.summary["loss_kwh"] / results.summary["hours"]
    loss = Difference.relative(loss_kw, model.mean_loss_kw(), LOSS_TOLERANCE, "the loss")
    yield race("33-bus year", run, peer, 30, voltage, loss)

    peer = lightsim.fastest(flows)
    yield race("33-bus year", run, peer, None, Difference.largest(vm_pu, peer.vm_pu, VOLTAGE_TOLERANCE_PU, "p.u."))
