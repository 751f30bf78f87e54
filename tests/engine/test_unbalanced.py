"""Runs on an unbalanced feeder: components on phases, names, load shapes, outages and islands."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import after_each_chunk, battery
from random_mixes import UNBALANCED, random_mix, small_feeder

import cosim
from cosim.cli import main

FACTORS = [1.0, 0.4, 1.6]


def village(components=(), file=UNBALANCED, **sections):
    return {
        "time": {"start": "2023-01-02", "duration": "3h", "step": "1h"},
        "network": {"file": str(file), "load_profile": "factor"},
        "series": {"factor": {"values": FACTORS}},
        "components": dict(components),
        **sections,
    }


def changed(folder, *lines):
    """The village's script, with more lines."""
    (path := folder / "changed.dss").write_text("\n".join([Path(UNBALANCED).read_text(), *lines, ""]))
    return path


def by_opendss(path):
    """The node voltages, and the power that the source gives, at each of FACTORS."""
    import opendssdirect

    dss, voltages, import_kw = opendssdirect.NewContext(), [], []
    dss.Commands(Path(path).read_text() + "\nset tolerance=1e-10 maxiterations=200")
    for factor in FACTORS:
        dss.Solution.LoadMult(factor)
        dss.Solution.Solve()
        voltages.append(dss.Circuit.AllBusMagPu())
        import_kw.append(-dss.Circuit.TotalPower()[0])
    return pd.DataFrame(voltages, columns=dss.Circuit.AllNodeNames()), import_kw


def second_hour(**event):
    return {"at": "2023-01-02 01:00", "duration": "1h", **event}


def assert_balanced(results):
    """At each step, and in the summary."""
    devices = [name.removesuffix(".p_kw") for name in results.signals if name.endswith(".p_kw")]
    drawn_kw = sum(results[f"{name}.p_kw"] for name in devices if name not in ("grid", "village"))
    drawn_kw += sum(results[f"network.{key}_kw"] for key in ("own_load", "loss", "shunt"))
    np.testing.assert_allclose(results["network.import_kw"], drawn_kw - results["network.own_generation_kw"], atol=1e-3)
    supplied = sum(results.summary.get(f"{key}_kwh", 0) for key in ("import", "generation", "discharged", "unserved"))
    used = sum(results.summary.get(f"{key}_kwh", 0) for key in ("demand", "export", "charged", "loss", "shunt"))
    assert supplied == pytest.approx(used, rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "as_script"),
    [
        ({"bus": 3}, "bus1=3 kv=0.4"),
        ({"bus": "3", "phases": "c"}, "phases=1 bus1=3.3 kv=0.23"),
        ({"bus": "FARM", "impedance_share": 1}, f"phases=1 bus1=farm.2 kv={0.4 / 3**0.5} model=2"),
        ({"bus": 3, "phases": ["a", 3], "connection": "delta"}, "phases=1 bus1=3.1.3 conn=delta kv=0.4"),
        (
            {"bus": 3, "connection": "delta", "impedance_share": 0.3, "current_share": 0.5},
            "bus1=3 conn=delta kv=0.4 model=8 zipv=[0.3 0.5 0.2 0.3 0.5 0.2 0]",
        ),
    ],
)
def test_a_load_component_equals_the_same_load_in_opendss(tmp_path, keys, as_script):
    path = changed(tmp_path, f"new load.x {as_script} kw=20 kvar=7 vminpu=0.6 vmaxpu=1.4")
    voltages, import_kw = by_opendss(path)
    results = cosim.run(village({"x": {"type": "load", "p_kw": 20, "q_kvar": 7, "profile": "factor", **keys}}))
    np.testing.assert_allclose(results["node.vm_pu"][voltages.columns], voltages, atol=1e-6)
    np.testing.assert_allclose(results["grid.import_kw"], import_kw, atol=1e-3)
    assert_balanced(results)


def test_an_impedance_on_a_balanced_network_counts_with_what_it_takes():
    heater = {"type": "load", "bus": 3, "p_kw": 90, "q_kvar": 30, "impedance_share": 1}
    scenario = village({"heater": heater}) | {"network": {"net": small_feeder(), "load_profile": "factor"}}
    results = cosim.run(scenario, verify=3)
    square = results["bus.3.vm_pu"] ** 2
    np.testing.assert_allclose(results["heater.p_kw"], 90 * square, atol=1e-5)
    np.testing.assert_allclose(results["heater.q_kvar"], 30 * square, atol=1e-5)
    assert results.summary["heater.demand_kwh"] == pytest.approx(90 * square.sum())
    assert results.summary["unserved_kwh"] == 0
    assert results.summary["verify_vm_error_pu"] < 1e-6
    assert_balanced(results)


@pytest.mark.parametrize("seed", [0, 3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 14))])
def test_power_balances_with_volt_var_outages_and_islands(seed):
    always = ["volt_var", "grid_outage", "line_outage", "grid_forming", "second_load"]
    results = cosim.run(random_mix(seed, "unbalanced", always=always), verify=6)
    assert_balanced(results)
    assert results.summary["verify_vm_error_pu"] < 1e-6
    assert "island_by_sum" in [note.code for note in results.notes]


def test_voltages_by_node_bus_and_component():
    roof = {"type": "pv", "bus": 3, "phases": [3], "rated_kw": 30, "profile": 1}
    record = ["*", "roof.vm_pu", "Node.Farm.B.vm_pu", "Bus.3.unbalance_percent"]
    record += [f"node.3.{phase}.v_{part}" for phase in "abc" for part in ("real", "imag")]
    results = cosim.run(village({"roof": roof}, record=record))
    nodes = results["node.vm_pu"]
    np.testing.assert_allclose(results["bus.vm_pu"]["3"], nodes[["3.1", "3.2", "3.3"]].mean(axis=1))
    np.testing.assert_allclose(results["roof.vm_pu"], nodes["3.3"])
    np.testing.assert_allclose(results["NODE.farm.b.vm_pu"], nodes["farm.2"])
    np.testing.assert_allclose(results["node.FARM.2.vm_pu"], nodes["farm.2"])
    a, b, c = (results.values(f"node.3.{p}.v_real") + 1j * results.values(f"node.3.{p}.v_imag") for p in "abc")
    turn = np.exp(2j * np.pi / 3)
    unbalance = 100 * abs(a + turn**2 * b + turn * c) / abs(a + turn * b + turn**2 * c)
    np.testing.assert_allclose(results["bus.3.unbalance_percent"], unbalance)
    assert results["bus.unbalance_percent"]["farm"].isna().all()
    assert results.summary["unbalance_max_percent"] == pytest.approx(unbalance.max())
    assert results.summary["vm_max_pu"] == results.elements("bus").loc["3", "vm_max_pu"] == nodes["3.3"].max()
    assert results.elements("line").loc["lane", "to_bus"] == "farm"


def test_volt_var_follows_the_voltage_of_its_own_phase():
    roof = {"type": "pv", "bus": 3, "phases": "c", "rated_kw": 40, "rated_kva": 50, "profile": 1}
    results = cosim.run(village({"roof": roof}, controllers={"support": {"type": "volt_var", "target": "roof"}}))
    assert (results["node.3.3.vm_pu"] > results["bus.3.vm_pu"] + 0.01).all()
    share = np.interp(results["node.3.3.vm_pu"], [1.02, 1.08], [0, 0.44])
    np.testing.assert_allclose(results["roof.q_kvar"], 50 * share, atol=1e-3)


def test_what_goes_by_the_rated_power_of_loads_is_noted():
    rule = {"type": "self_consumption", "target": "bess"}
    results = cosim.run(village({"bess": battery(bus=1, energy_kwh=500)}, controllers={"rule": rule}))
    np.testing.assert_allclose(results["bess.p_kw"], -26 * np.array(FACTORS))
    assert [(note.code, note.place) for note in results.notes] == [("rated_voltage", "controllers")]


def test_a_neutral_is_no_extreme_and_a_component_returns_its_current_through_it(tmp_path):
    four_wires = "new line.shed phases=2 bus1=3.1.0 bus2=shed.1.4 rmatrix=[0.1 | 0 0.1] xmatrix=[0.02 | 0 0.02]"
    lines = (f"{four_wires} cmatrix=[0 | 0 0]", "calcvoltagebases")
    kiln = {"type": "load", "bus": "shed", "p_kw": 9, "profile": "factor"}
    expect = [{"signal": "node.vm_pu", "at_least": 0.9}]
    results = cosim.run(village({"kiln": kiln}, changed(tmp_path, *lines), expect=expect))
    load = "new load.kiln phases=1 bus1=shed.1.4 kv=0.23 kw=9 kvar=0 vminpu=0.6"
    voltages, _ = by_opendss(changed(tmp_path, *lines, load))
    np.testing.assert_allclose(results["node.vm_pu"][voltages.columns], voltages, atol=1e-6)
    assert results.summary["vm_min_pu"] == pytest.approx(voltages["shed.1"].min(), abs=1e-6)
    assert results.summary["voltage_violation_hours"] == 0


def test_a_battery_on_a_lateral_carries_it():
    bess = battery(bus="farm", grid_forming=True, soc_initial=1)
    results = cosim.run(village({"bess": bess}, events=[second_hour(open="Line.LANE")]), verify=3)
    np.testing.assert_allclose(results["bess.p_kw"], [0, -6 * FACTORS[1], 0], atol=1e-4)
    assert results["node.farm.2.vm_pu"].iloc[1] == pytest.approx(1)
    assert results.summary["unserved_kwh"] == pytest.approx(0, abs=1e-6)
    assert results.summary["verify_vm_error_pu"] < 1e-6


def test_the_loss_of_one_phase_trips_a_component_and_leaves_a_load_its_other_phases(tmp_path):
    fuses = [
        f"new line.fuse{k} phases=1 bus1=3.{k} bus2=hall.{k} rmatrix=[0.01] xmatrix=[0] cmatrix=[0]" for k in "123"
    ]
    path = changed(tmp_path, *fuses, "new load.hall bus1=hall kv=0.4 kw=30 kvar=0", "calcvoltagebases")
    loads = {"motor": {"p_kw": 5}, "lamp": {"p_kw": 1, "phases": [1]}}
    components = {name: {"type": "load", "bus": "hall", **keys} for name, keys in loads.items()}
    results = cosim.run(village(components, path, events=[second_hour(outage="line.fuse2")]))
    assert results["motor.p_kw"].tolist() == [5, 0, 5]
    assert results["lamp.p_kw"].tolist() == [1, 1, 1]
    assert results.summary["unserved_kwh"] == pytest.approx(5 + 10 * FACTORS[1])
    assert_balanced(results)


def test_a_controller_relieves_a_line_that_it_names():
    rule = {"type": "peak_shaving", "target": "bess", "branch": "line.Lane", "limit_kw": 5}
    scenario = village({"bess": battery(bus="farm")}, controllers={"rule": rule}, record=["line.lane.p_kw"])
    assert cosim.run(scenario)["line.lane.p_kw"].max() == pytest.approx(5, abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "sections", "message"),
    [
        ({"bus": "farm", "phases": [1]}, {}, r"bess.phases.*Bus farm has no phase 1\. It has phase 2"),
        ({"bus": "farm", "connection": "delta"}, {}, "takes two or three phases"),
        ({"bus": "frm"}, {}, "No bus is named 'frm'.*farm"),
        ({"bus": 3.2}, {}, "its phase under phases"),
        ({"bus": "3.1.2"}, {}, r"Write bus: 3 and phases: \[1, 2\]"),
        ({"bus": 3, "phases": "d"}, {}, "'d' is not a phase"),
        ({"bus": 3, "phases": [1, "a"]}, {}, "twice"),
        ({"bus": 3, "phases": [1], "grid_forming": True}, {}, "must be on all phases"),
        ({"bus": "farm", "grid_forming": True}, {"events": [second_hour(outage="grid")]}, "only some phases of bus"),
        ({"bus": 3}, {"record": ["node.farm.1.vm_pu"]}, "has no node 1"),
        ({"bus": 3}, {"record": ["bus.farm.unbalance_percent"]}, "three phases"),
        ({"bus": 3, "phases": [1]}, {"network": {}}, "A balanced network has no phases"),
    ],
)
def test_what_cannot_be_placed_is_refused(keys, sections, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.run(village({"bess": battery(**keys)}) | sections)


def test_a_wye_device_on_three_wires_is_refused(tmp_path):
    three_wires = "new transformer.own buses=[3 shop] conns=[delta delta] kvs=[0.4 0.4] kvas=[100 100] xhl=4"
    path = changed(tmp_path, three_wires, "calcvoltagebases")
    with pytest.raises(cosim.InputError, match=r"saw.connection.*three wires.*connection: delta"):
        cosim.run(village({"saw": {"type": "load", "bus": "shop", "p_kw": 10, "phases": [1]}}, path))


def test_a_component_may_use_the_words_phases_and_connection_for_itself():
    class Motor(cosim.Component):
        phases: int = 3
        connection = cosim.signal()

        def dispatch(self, clock):
            self.p_kw = self.connection = self.phases

    results = cosim.run({"time": village()["time"], "components": {"node": Motor(phases=2)}, "record": ["node.vm_pu"]})
    assert results.summary["import_kwh"] == 6
    assert results["node.vm_pu"].tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("shapes", "time", "factors"),
    [
        ("daily=day", {"start": "2023-03-05 09:00", "duration": "18h", "step": "6h"}, [2.5, 3.5, 2.5]),
        ("daily=day yearly=year", {"start": "2023-01-03", "duration": "2d", "step": "1d"}, [0.7, 0.5]),
        ("yearly=year", {"start": "2023-12-31", "duration": "2d", "step": "1d"}, [0.6, 0.5]),  # day 364 = 121 x 3 + 1
        ("daily=day", {"start": "2023-03-26 05:00", "duration": "2h", "timezone": "Europe/Berlin"}, [1, 2]),
    ],
)
def test_loads_follow_their_own_shapes_unless_there_is_a_profile(tmp_path, shapes, time, factors):
    path = changed(
        tmp_path,
        "new loadshape.day npts=4 interval=6 mult=[1 2 3 4]",
        "new loadshape.year npts=3 interval=24 mult=[0.5 0.6 0.7]",
        f"edit load.barn {shapes}",
        "disable load.mill",
        "disable load.inn",
    )
    own = cosim.run({"time": time, "network": {"file": str(path)}})
    np.testing.assert_allclose(own["network.demand_kw"], 6 * np.array(factors), atol=1e-6)
    replaced = cosim.run({"time": time, "network": {"file": str(path), "load_profile": 0.5}})
    np.testing.assert_allclose(replaced["network.demand_kw"], 3, atol=1e-6)


REGULATOR = "new regcontrol.own transformer=0 winding=2 vreg=114 band=2 ptratio=2"  # 0.987 p.u.


def test_a_controller_of_the_users_replaces_the_native_one(tmp_path):
    scenario = village(file=changed(tmp_path, REGULATOR), record=["*", "trafo.0.tap_pos"])
    assert "regcontrol.own.operations" in cosim.run(scenario).summary
    rule = {"type": "tap_changer", "target": "Transformer.0", "setpoint_pu": 1.04, "band_pu": 0.02}
    results = cosim.run(scenario | {"controllers": {"mine": rule}}, verify=3)
    assert "regcontrol.own.operations" not in results.summary
    assert results["bus.1.vm_pu"].between(1.03, 1.05).all()
    assert results.summary["verify_vm_error_pu"] < 1e-6


def test_native_pv_takes_a_controller_and_an_outage(tmp_path):
    path = changed(tmp_path, "new pvsystem.Roof phases=1 bus1=3.3 kv=0.23 pmpp=40 kva=50")
    rules = {"support": {"type": "volt_var", "target": "PVSystem.Roof"}}
    results = cosim.run(village(file=path, controllers=rules, events=[second_hour(outage="line.1")]), verify=3)
    assert results["pvsystem.roof.p_kw"].tolist() == pytest.approx([-40, 0, -40])
    assert results["pvsystem.roof.q_kvar"].iloc[0] > 1
    assert results.summary["verify_vm_error_pu"] < 1e-6
    assert_balanced(results)


def test_compare_native_and_fixed_controls(tmp_path):
    scenario = village({"kiln": {"type": "load", "bus": 3, "p_kw": 100, "q_kvar": 300}}, changed(tmp_path, REGULATOR))
    changes = {"network.controls": "fixed"}
    native, fixed = (cosim.run(cosim.load(scenario, own)).summary for own in ({}, changes))
    assert native["vm_min_pu"] > fixed["vm_min_pu"] + 0.01  # the tap answers the kiln
    compared = cosim.compare(scenario | {"variants": {"held": changes}})
    assert [summary["vm_min_pu"] for summary in compared.summaries.values()] == [
        native["vm_min_pu"],
        fixed["vm_min_pu"],
    ]


def test_a_resumed_run_equals_an_unbroken_one(tmp_path, monkeypatch):
    monkeypatch.setattr("cosim.engine.system._NUMBERS_IN_A_CHUNK", 1)
    monkeypatch.setattr("cosim.simulation.session.CHECKPOINT_EVERY_S", 0)
    mix = random_mix(1, "unbalanced", always=["volt_var", "grid_outage", "grid_forming"], step="15min", hours=144)
    mix["network"]["file"] = str(changed(tmp_path, f"{REGULATOR} ctprim=300 r=3 x=3"))
    whole = cosim.run(mix)

    def interrupt(done):
        raise KeyboardInterrupt

    with after_each_chunk(interrupt), pytest.raises(KeyboardInterrupt):
        cosim.run(mix, tmp_path / "run.h5")
    with after_each_chunk((reached := []).append):
        resumed = cosim.run(mix, tmp_path / "run.h5", resume=True)
    assert reached == [512, 576]
    assert whole["regcontrol.own.operations"].iloc[256:].any()
    assert resumed.summary == whole.summary
    for name in whole.signals:
        np.testing.assert_array_equal(resumed.values(name), whole.values(name), name)
    pd.testing.assert_frame_equal(resumed.elements("node"), whole.elements("node"), check_dtype=False)


def test_large_tables_are_left_out_unless_they_are_asked_for(monkeypatch):
    monkeypatch.setattr("cosim.results.layout._MOST_BYTES_UNASKED", 8 * 3 * 13)  # the 13 nodes
    results, whole = cosim.run(village()), cosim.run(village(record=["*"]))
    assert set(whole.signals) - set(results.signals) == {
        *("bus.vm_pu", "bus.unbalance_percent", "line.loading_percent", "trafo.loading_percent")
    }
    assert [note.code for note in results.notes] == ["tables_left_out"]
    assert not whole.notes
    assert results.summary == whole.summary


def test_the_commands_speak_of_nodes_by_name(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("s.yaml").write_text(
        f"time: {{start: 2023-01-02, duration: 2h}}\nnetwork: {{file: '{UNBALANCED}', vm_min_pu: 1.0}}\n"
        "components: {pump: {type: load, bus: Farm, p_kw: 15}}"
    )
    main(["check", "s.yaml"])
    main(["run", "s.yaml", "--output", "s.h5", "--verify", "1"])
    main(["export", "s.h5", "--table", "node.vm_pu", "--output", "nodes.csv"])
    said = " ".join(capsys.readouterr().out.split())
    for text in ("5 by name", "4 with 3, 1 with 1", "node farm.2", "OpenDSS solved 1 step"):
        assert text in said
    assert pd.read_csv("nodes.csv")["node.farm.2.vm_pu"].max() < 1
