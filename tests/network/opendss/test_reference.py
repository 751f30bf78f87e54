"""OpenDSS as the reference solver of a run."""

import pickle

import numpy as np
import pytest
from dss_feeders import FOUR_WIRES, REGULATORS, SERVICE, SWITCHED_CAPACITOR, by_opendss, feeder_scenario, write_feeder

import cosim
from cosim.network.sources import open_network

TIE = "new line.tie bus1=head bus2=end linecode=overhead length=4\nopen line.tie 1"


@pytest.mark.slow
def test_the_reference_is_the_script_with_its_settings_changed_and_needs_no_file(tmp_path):
    path = write_feeder(tmp_path, REGULATORS, SWITCHED_CAPACITOR, TIE, "set controlmode=off maxcontroliter=1")
    commands = ["transformer.reg2.taps=[1 1.025]", "capacitor.bank.states=[0]", "close line.tie 1"]
    changed, unchanged = by_opendss(path, [0.5], commands), by_opendss(path, [0.5])
    network = pickle.loads(pickle.dumps(open_network(file=path)))
    path.unlink()
    own, terminals = network.injections, network.terminals
    nodes = [f"{network.buses.name[bus]}.{phase}" for bus, phase in zip(terminals.bus, terminals.phase, strict=True)]
    changes = (("trafo.reg2.tap_pos", 4), ("capacitor.bank.step", 0), ("line.tie.in_service", 1))
    for given, expected in ((changes, changed), (changes[:2], None), ((), unchanged)):
        solution = network.solve_by_reference(given, (), own.p_kw / 2, own.q_kvar / 2)
        if expected:
            assert solution.node_vm_pu == pytest.approx(
                expected.vm_pu[0, list(map(expected.nodes.index, nodes))], abs=1e-8
            )
            assert solution.loss_kw == pytest.approx(expected.loss_kw[0], rel=1e-6)
            assert solution.slack_p_kw == pytest.approx(expected.import_kw, rel=1e-6)


@pytest.mark.usefixtures("quick_engine")
def test_a_run_with_devices_switching_and_an_island_is_verified(tmp_path):
    own = "new pvsystem.x bus1=mid kv=12.47 pmpp=200 kva=220 pf=0.95\nnew storage.x bus1=mid kv=12.47\n"
    own += "new generator.g bus1=mid kv=12.47 kw=90 kvar=30 model=4\nedit load.mid model=6\nset loadmult=0.9 year=3"
    path = write_feeder(tmp_path, REGULATORS, SWITCHED_CAPACITOR, SERVICE, FOUR_WIRES, TIE, own)
    scenario = feeder_scenario(
        path,
        [0.4, 1.0, 1.3, 0.8, 0.6, 0.9, 0.5],
        components={
            "roof": {"type": "pv", "bus": "shop", "phases": [3], "rated_kw": 20, "profile": 0.8},
            "car": {"type": "load", "bus": "house", "connection": "delta", "p_kw": 7},
            "bess": {"type": "battery", "bus": "end", "power_kw": 3000, "energy_kwh": 20000, "grid_forming": True},
        },
        events=[
            {"at": "2023-01-01 02:00", "duration": "1h", "set": {"line.lateral.in_service": 0}},
            {"at": "2023-01-01 03:00", "duration": "1h", "set": {"line.tail.in_service": 0, "line.tie.in_service": 1}},
            {"at": "2023-01-01 04:00", "duration": "1h", "set": {"line.tail.in_service": 0}},
            {"at": "2023-01-01 05:00", "duration": "1h", "set": {"grid.in_service": 0}},
        ],
        record=["bess.p_kw"],
    )
    ours = cosim.run(scenario, verify=7)
    assert (ours.values("bess.p_kw")[4:6] < -100).all()
    assert ours.summary["verify_vm_error_pu"] < 1e-6
    assert ours.summary["verify_loss_error_kw"] < 1e-3


@pytest.mark.usefixtures("quick_engine")
def test_loadings_and_unbalance_agree_with_the_reference(tmp_path):
    path = write_feeder(tmp_path, SERVICE, FOUR_WIRES)
    network = open_network(file=path)
    theirs = network.solve_by_reference((), (), network.injections.p_kw, network.injections.q_kvar)
    ours = cosim.run(feeder_scenario(path, record=["line.loading_percent", "trafo.loading_percent"]))
    for kind, name, loading in zip(network.branches.kind, network.branches.name, theirs.loading_percent, strict=True):
        assert ours[f"{kind}.loading_percent"][name].iloc[0] == pytest.approx(loading, rel=1e-5)
    # The service's loads take 20.3 kVA of its 50.
    assert ours["trafo.loading_percent"]["service"].iloc[0] == pytest.approx(100 * 20.3 / 50, rel=0.03)
    assert ours.summary["unbalance_max_percent"] == pytest.approx(np.nanmax(theirs.unbalance_percent), rel=1e-5)
