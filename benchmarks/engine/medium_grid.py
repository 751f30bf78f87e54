"""The year of SimBench's rural medium-voltage grid, of 97 buses, against power-grid-model."""

from collections.abc import Iterator

from cases import LOSS_TOLERANCE, VOLTAGE_TOLERANCE_PU, VOLTAGES, simbench_year
from peers.grid_model import GridModel
from peers.simbench_year import power_flows
from table import Difference, Row, race

import cosim

CODE = "1-MV-rural--0-sw"


def measure() -> Iterator[Row]:
    run = cosim.Simulation(simbench_year(CODE), record=VOLTAGES).run
    results = run()
    model = GridModel(power_flows(CODE))
    peer = model.fastest()
    voltage = Difference.largest(results.values("bus.vm_pu"), peer.vm_pu, VOLTAGE_TOLERANCE_PU, "p.u.")
    loss_kw = results.summary["loss_kwh"] / results.summary["hours"]
    loss = Difference.relative(loss_kw, model.mean_loss_kw(), LOSS_TOLERANCE, "the loss")
    yield race(f"SimBench {CODE}, 35,136 steps", run, peer, 20, voltage, loss)
