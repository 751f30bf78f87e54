"""An FMU in a run gives what its logic gives, advances once a step, and is freed."""

import pickle
import sys
import tempfile

import fmpy
import numpy as np
import pytest
from fmus import EMS, LOAD_KW, Ems, build, edited, ems, site, store

import cosim
import cosim.testing

ONE_RUN = ["load", "instantiate", *["step"] * 8, "terminate", "free"]


class Settling(cosim.Controller):
    """Needs several passes in each step."""

    settles = True
    import_kw = cosim.reads("grid.import_kw")
    request_kw = cosim.writes("{target}.request_kw")
    seen_kw = cosim.signal()

    def control(self, clock):
        self.seen_kw = self.import_kw
        self.request_kw = -0.5 * self.import_kw


def codes(results):
    return [note.code for note in results.notes if note.code.startswith("fmu_") and note.code != "fmu_unit_assumed"]


def test_it_gives_what_the_same_logic_gives_in_python(each_ems):
    ours = cosim.run(site(ems(each_ems, parameters={"gain": 2})))
    theirs = cosim.run(site(Ems(target="bess", gain=2)))
    assert ours.values("bess.p_kw")[:2].tolist() == [-10, -25]
    for signal in ("bess.p_kw", "bess.soc", "ems.mean"):
        assert ours.values(signal).tolist() == theirs.values(signal).tolist()
    assert not codes(ours)


def test_it_gives_what_fmpy_gives(each_ems):
    times = 3600.0 * np.arange(8)
    table = np.array(list(zip(times, LOAD_KW, strict=True)), [("time", float), ("load", float)])
    starts = {"gain": 1.5, "mode": "boost", "enabled": True, "fail_at": 99}
    peer = fmpy.simulate_fmu(
        each_ems, False, stop_time=8 * 3600, output_interval=3600, input=table, start_values=dict(starts)
    )
    ours = cosim.run(site(ems(each_ems, parameters=starts)))
    # FMPy files an output under the end of the step that computed it.
    assert ours.values("bess.request_kw").tolist() == peer["setpoint"][1:].tolist()
    assert ours.values("bess.request_kw")[0] == 7.5
    assert ours.values("ems.began").tolist() == times.tolist()


def test_booleans_series_and_signs(each_ems):
    inputs = {"load": {"signal": "demand", "scale": 2}, "enabled": "switch"}
    scenario = site(ems(each_ems, inputs=inputs, outputs={"setpoint": "bess.request_kw", "is_high": "is_high"}))
    scenario["series"]["switch"] = {"values": [1, 0], "repeat": True}
    scenario["controllers"]["ems"]["outputs"]["setpoint"] = {"signal": "bess.request_kw", "scale": -1}
    results = cosim.run(scenario)
    assert results.values("bess.request_kw")[:3].tolist() == [10, 0, 2.5]
    assert results.values("ems.is_high").tolist() == [1, 1, 1, 1, 1, 0, 1, 1]


def test_a_result_of_the_power_flow_is_the_last_steps_and_a_note_says_so(ems2):
    ours, theirs = (
        cosim.run(site(rule)) for rule in (ems(ems2, "grid.import_kw"), Ems(target="bess", signal="grid.import_kw"))
    )
    assert ours.values("ems.mean").tolist() == theirs.values("ems.mean").tolist()
    assert ours.values("ems.mean")[:2].tolist() == [0, 5]
    (note,) = (note for note in ours.notes if note.code == "fmu_delay")
    assert "grid.import_kw" in note


@pytest.mark.parametrize("signal", ["site.demand_kw", "loop.seen_kw", "other.request_kw"])
def test_it_advances_once_however_often_the_control_loop_repeats(ems2, signal, monkeypatch):
    monkeypatch.setattr("cosim.engine.system._NUMBERS_IN_A_CHUNK", 1)
    scenario = site(ems(ems2, signal), hours=300)
    scenario["components"]["other"] = scenario["components"]["bess"] | {"energy_kwh": 1e5}
    scenario["controllers"]["loop"] = Settling(target="other")
    results = cosim.run(scenario)
    assert results.values("ems.steps").tolist() == list(range(1, 301))
    mean = results.values("ems.mean")
    seen, values = 2 * mean - np.r_[0, mean[:-1]], results.values(signal)
    assert seen == pytest.approx(values if signal == "site.demand_kw" else np.r_[0, values[:-1]], abs=1e-4)
    assert results.values("bess.request_kw") == pytest.approx(mean - seen, abs=1e-4)
    assert codes(results) == ["fmu_delay"] * (signal != "site.demand_kw")


def test_it_overrules_a_controller_in_the_loop_and_still_advances_once(ems2):
    scenario = site(ems(ems2, priority=2))
    scenario["controllers"]["loop"] = Settling(target="bess", priority=1)
    results = cosim.run(scenario)
    assert results.values("ems.steps")[-1] == 8
    assert results.values("bess.p_kw") == pytest.approx(cosim.run(site(Ems(target="bess"))).values("bess.p_kw"))


def test_with_a_period_it_advances_to_its_next_waking(ems2):
    results = cosim.run(site(ems(ems2, period="3h")))
    assert results.values("ems.began").tolist() == [0] * 3 + [10800] * 3 + [21600] * 2
    assert (
        results.values("bess.p_kw").tolist()
        == cosim.run(site(Ems(target="bess", period="3h"))).values("bess.p_kw").tolist()
    )
    spring = {"start": "2023-03-25 18:00", "duration": "48h", "timezone": "Europe/Berlin"}
    lengths = cosim.run(site(ems(ems2, period="1d"), time=spring)).values("ems.length") / 3600
    assert lengths[[0, 6, 29]].tolist() == [6, 23, 24]


def test_two_instances_of_one_file_and_several_targets(each_ems):
    scenario = site(ems(each_ems))
    scenario["components"] |= dict.fromkeys("ab", scenario["components"]["bess"])
    second = ems(each_ems, target=["a", "b"], parameters={"gain": 3}, outputs={"setpoint": "{target}.request_kw"})
    scenario["controllers"]["second"] = second
    results = cosim.run(scenario)
    assert results.values("a.request_kw") == pytest.approx(1.5 * results.values("bess.request_kw"))


@pytest.mark.parametrize("version", [2, 3])
def test_two_versions_of_a_model_in_python_each_run_their_own_code(version, tmp_path):
    files = []
    for factor in (1, 2):
        (folder := tmp_path / str(factor)).mkdir()
        files.append(build(folder, "same", EMS.replace("= self.gain", f"= {factor} * self.gain"), version))
    paths = list(sys.path)
    assert [cosim.run(site(ems(file))).values("bess.p_kw")[0] for file in files] == [-5, -10]
    rules = {f"v{k}": ems(file, outputs={"setpoint": "wanted_kw"}) for k, file in enumerate(files)}
    both = cosim.run(site(None, controllers=rules))
    assert [both.values(f"{name}.wanted_kw")[0] for name in rules] == [-5, -10]
    assert sys.path == paths


def test_stepping_and_resetting(ems2):
    simulation, whole = cosim.Simulation(site(ems(ems2))), cosim.run(site(ems(ems2))).values("ems.mean")
    simulation.step(3)
    assert simulation["ems.mean"] == whole[2]
    with pytest.raises(cosim.InputError, match="fixed when the run starts"):
        simulation["ems.gain"] = 3
    simulation.reset()
    simulation.step()
    assert simulation["ems.steps"] == 1
    assert simulation.run().values("ems.mean").tolist() == whole.tolist()


def test_an_entry_survives_pickling_and_overrides(ems2, tmp_path):
    dotted = edited(ems2, tmp_path / "dotted.fmu", ('name="gain"', 'name="pid.k"'), ('name="load"', 'name="period"'))
    scenario = cosim.load(site(ems(dotted, parameters={"pid.k": 2}, inputs={"period": "site.demand_kw"})))
    assert pickle.loads(pickle.dumps(scenario)) == scenario
    changes = {"controllers.ems.parameters.pid.k": 4, "controllers.ems.outputs.mean": "average_kw"}
    results = cosim.run(scenario.override(changes))
    assert (results.values("bess.p_kw")[0], results.values("ems.average_kw")[0]) == (-20, 5)


def test_drive(each_ems):
    for signal, column in (("site.demand_kw", "load"), ("site.demand_kw",) * 2, ("demand",) * 2):
        assert cosim.testing.drive(ems(each_ems, signal), {column: [10, 30]})["setpoint"].tolist() == [-5, -12.5]


class Drain(cosim.Controller):
    soc = cosim.reads("bess.soc")
    request_kw = cosim.writes("bess.request_kw")

    def control(self, clock):
        self.request_kw = -40 * self.soc


def with_store(entry, rule=None, **sections):
    scenario = site(rule or Drain(), **sections)
    scenario["components"]["bess"] = entry
    return scenario


@pytest.mark.parametrize("name", ["store2", "store3"])
def test_a_component_follows_requests_from_its_initial_state(built, name):
    scenario = with_store(store(built[name]))
    scenario["components"]["other"] = {"type": "battery", "power_kw": 100, "energy_kwh": 1000, "soc_initial": 1}
    scenario["controllers"]["loop"] = Settling(target="other")
    results = cosim.run(scenario)
    assert results.values("bess.soc") == pytest.approx(0.5 * 0.6 ** np.arange(1, 9))
    assert results.values("bess.p_kw") == pytest.approx(-20 * 0.6 ** np.arange(8))
    total_kw = LOAD_KW + results.values("bess.p_kw") + results.values("other.p_kw")
    assert results.values("grid.import_kw") == pytest.approx(total_kw)
    assert not codes(results)


def test_a_component_cannot_follow_the_control_loop(built):
    with pytest.raises(cosim.InputError, match=r"cannot follow bess\.request_kw through the control loop"):
        cosim.Simulation(with_store(store(built["store2"]), Settling(target="bess")))


@pytest.mark.parametrize("lost", ["bess", "grid"])
def test_in_an_outage_a_component_is_told_or_a_note_says_what_it_missed(built, lost):
    events = [{"at": "2023-01-02 01:00", "duration": "1h", "outage": lost}]
    told = cosim.run(with_store(store(built["store2"]), events=events))
    assert told.values("bess.soc")[:3] == pytest.approx([0.3, 0.3, 0.18])
    assert not codes(told)
    deaf = store(built["store2"], inputs={"asked": "request_kw"}, parameters={"connected": True})
    results = cosim.run(with_store(deaf, events=events))
    assert results.values("bess.p_kw")[1] == 0
    (note,) = (note for note in results.notes if note.code == "fmu_cut_off")
    assert "12 kWh" in note


@pytest.mark.parametrize("comes_back", [True, False])
def test_what_a_component_did_out_of_service_is_noted_if_it_comes_back(built, comes_back):
    off = {"at": "2023-01-02 01:00", "set": {"bess.in_service": False}} | ({"duration": "1h"} if comes_back else {})
    deaf = store(built["store2"], inputs={"asked": "request_kw"}, parameters={"connected": True})
    assert codes(cosim.run(with_store(deaf, events=[off]))) == ["fmu_cut_off"] * comes_back


def test_in_an_island_a_component_counts_in_the_balance(built):
    scenario = with_store(store(built["store2"]), events=[{"at": "2023-01-02 01:00", "outage": "grid"}])
    scenario["components"]["former"] = {"type": "battery", "power_kw": 99, "energy_kwh": 999, "grid_forming": True}
    results = cosim.run(scenario)
    assert results.values("former.p_kw")[1:3] == pytest.approx([12 - 30, 7.2 - 20])
    assert results.values("bess.steps")[-1] == 8


def test_a_dead_bus_reads_as_zero(ems2):
    scenario = site(ems(ems2, "bus.17.vm_pu", parameters={"memory": 1}), network={"case": "case33bw"})
    scenario["components"] = {name: entry | {"bus": 2} for name, entry in scenario["components"].items()}
    scenario["events"] = [{"at": "2023-01-02 01:00", "duration": "1h", "outage": "line.16"}]
    results = cosim.run(scenario | {"record": ["*", "bus.17.vm_pu"]})
    assert results.values("ems.mean")[:4] == pytest.approx([1, *np.nan_to_num(results.values("bus.17.vm_pu")[:3])])
    assert results.values("ems.mean")[2] == 0
    assert codes(results) == ["fmu_delay"]


def test_each_run_loads_and_frees_it(counter, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    entry, calls = counter
    simulation = cosim.Simulation(site(entry))
    assert calls() == []
    for _ in range(2):
        assert simulation.run().values("bess.request_kw").tolist() == list(range(1, 9))
        assert calls() == ONE_RUN
    for end in (simulation.reset, simulation.__del__):
        simulation.reset()
        simulation.step()
        assert list(tmp_path.glob("cosim-fmu-*"))
        end()
        assert calls()[-2:] == ["terminate", "free"]
        assert not list(tmp_path.glob("cosim-fmu-*"))
    del simulation._system


@pytest.mark.parametrize(
    ("status", "what", "end"),
    [
        (2, "discarded the step", ["terminate", "free"]),
        (3, "returned 'error' from fmi2DoStep", ["free"]),
        (4, "returned 'fatal' from fmi2DoStep", []),  # the standard allows no further call
    ],
)
def test_a_failure_has_the_name_the_time_and_the_log(counter, status, what, end):
    entry, calls = counter
    simulation = cosim.Simulation(site(entry | {"parameters": {"status": status}}))
    with pytest.raises(cosim.SimulationError, match=f"^ems failed at 2023-01-02 02:00.*counter.fmu {what}") as error:
        simulation.run()
    assert str(error.value).endswith("Cell 7 is at 351.5 K")
    assert calls() == [*ONE_RUN[:5], *end]


def test_it_is_freed_when_another_device_fails(counter):
    class Broken(cosim.Controller):
        def control(self, clock):
            assert clock.step < 2

    entry, calls = counter
    simulation = cosim.Simulation(site(entry, controllers={"ems": entry, "other": Broken()}))
    with pytest.raises(cosim.SimulationError, match="other failed"):
        simulation.run()
    assert calls()[-2:] == ["terminate", "free"]


def test_a_warning_becomes_a_note(counter):
    (note,) = (n for n in cosim.run(site(counter[0] | {"parameters": {"status": 1}})).notes if n.code == "fmu_warning")
    assert "1 warning. The first was: Cell 7" in note


@pytest.mark.parametrize(
    ("name", "mode", "what"),
    [
        ("ems2", "shave", "discarded the step, and asked to end the simulation"),
        ("ems3", "shave", "discarded the step"),
        ("ems3", "end", "asked to end the simulation"),
    ],
)
def test_a_step_that_is_not_completed_stops_the_run(built, name, mode, what):
    with pytest.raises(cosim.SimulationError, match=f"(?s)ems failed at 2023-01-02 03:00.*{what}.*cells are too hot"):
        cosim.run(site(ems(built[name], parameters={"fail_at": 3, "mode": mode})))


def test_an_early_return_stops_the_run(built, monkeypatch):
    monkeypatch.setattr("fmpy.fmi3.FMU3Slave.doStep", lambda *_: (False, False, True, 60.0))  # PythonFMU never does
    with pytest.raises(cosim.SimulationError, match="did not finish its step"):
        cosim.run(site(ems(built["ems3"])))


def test_one_instance_in_a_process(counter):
    entry, _ = counter
    other = entry | {"outputs": {"count": "count_"}}
    with pytest.raises(cosim.InputError, match="allows one instance in a process, and ems is one already"):
        cosim.Simulation(site(entry, controllers={"ems": entry, "other": other}))
    first = cosim.Simulation(site(entry))
    first.step()
    with pytest.raises(cosim.SimulationError, match="another is running"):
        cosim.run(site(entry))
    first.step(7)
    assert cosim.run(site(entry)).values("bess.request_kw")[0] == 1
