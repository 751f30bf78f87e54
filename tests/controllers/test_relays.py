"""Regulators and capacitor controls take the same positions as OpenDSS's, at long steps and at short ones."""

import numpy as np
import pytest
from dss_feeders import REGULATORS, SWITCHED_CAPACITOR, by_opendss, feeder_scenario, open_in_opendss, write_feeder
from networks import feeder

import cosim

HOURS = np.arange(168)
WEEK = (1.0 + 0.8 * np.sin((HOURS - 10) * np.pi / 12) + 0.15 * np.random.default_rng(0).standard_normal(168)).tolist()
# Slow swings, so that delays run out, and noise, so that some are called off.
SECONDS = np.arange(1500)
MINUTES = (1.0 + 0.8 * np.sin(SECONDS / 70) + 0.08 * np.random.default_rng(1).standard_normal(1500)).tolist()

PLANT = "new generator.plant bus1=end kv=12.47 kw=1700 pf=1 vminpu=0.7 vmaxpu=1.3\n"
GANGED = """
edit line.trunk bus1=regulated
new transformer.ltc buses=[head regulated] kvs=[12.47 12.47] kvas=[5000 5000] xhl=3 conns=[{} {}]
new regcontrol.ltc transformer=ltc winding=2 vreg=123 band=1.5 r=2 x=4 {}
"""
DELTA = """
new transformer.mill buses=[end mill] kvs=[12.47 4.16] kvas=[2000 2000] xhl=5 conns=[{}]
new load.mill bus1=mill conn=delta kv=4.16 kw=500 kvar=200
new load.kiln bus1=mill.1.2 phases=1 conn=delta kv=4.16 kw=200 kvar=50
new regcontrol.mill transformer=mill winding=2 vreg=120 band=2 ptratio=34.7 ctprim=100 r=1 x=2 {}
"""
SECOND_IN_LINE = """
edit line.lateral bus1=boosted.2
new transformer.far phases=1 buses=[mid.2 boosted.2] kvs=[7.2 7.2] kvas=[500 500] xhl=0.1 taps=[1 1.01]
new regcontrol.far transformer=far winding=2 vreg=124 band=1.2 ptratio=60 ctprim=50 r=2 delay={}
"""


def regulators(keys):
    return REGULATORS + "".join(f"edit regcontrol.reg{k} {keys.format(k=k)}\n" for k in (1, 2, 3))


def bank(keys, own="kvar=600"):
    control = "new capcontrol.bank capacitor=bank element=line.trunk ptratio=60"
    return f"new capacitor.bank bus1=end kv=12.47 {own}\n{control} {keys}\n"


CASES = {
    "compensator": REGULATORS,
    "impedance compensator": regulators("ldc_z=5"),
    "remote bus": regulators("bus=end.{k} remoteptratio=60.5"),
    "limit": regulators("vreg=120 band=8 r=1 x=1 vlimit=120.5"),
    "limit with a remote bus": regulators("bus=end.{k} vreg=116 band=14 vlimit=120.5"),
    "one tap at a time": regulators("maxtapchange=1") + SECOND_IN_LINE.format(15),
    "at the end of the range": regulators("vreg=131 inversetime=yes") + SECOND_IN_LINE.format(12),
    "in line, with a capacitor": REGULATORS + SECOND_IN_LINE.format(45) + SWITCHED_CAPACITOR,
    "highest phase": GANGED.format("wye", "wye", "ptphase=max"),
    "delta": DELTA.format("wye delta", "ptphase=2"),
    "delta on both sides": DELTA.format("delta delta", "ptphase=3"),
    "tap on the other winding": GANGED.format("delta", "wye", "ptphase=min tapwinding=1"),
    "reversing": PLANT + regulators("reversible=yes revvreg=122 revband=3.5 revr=1 revx=1 revthreshold=30"),
    "reversing to neutral": PLANT + regulators("reversible=yes revneutral=yes revdelay=20"),
    "cogeneration": PLANT + regulators("cogen=yes revvreg=119 revr=2 revx=1 revthreshold=50"),
    "voltage": bank("type=voltage element=line.tail terminal=2 onsetting=118 offsetting=122.5 ptphase=avg"),
    "delta bank": bank(
        "type=voltage element=capacitor.bank ptratio=104 onsetting=118.5 offsetting=122", "conn=delta kvar=450"
    ),
    "current": bank("type=current ctratio=10 onsetting=11 offsetting=7 ctphase=max delayoff=30 deadtime=200"),
    "current at the far end": bank("type=current element=line.tail terminal=2 ctratio=1 onsetting=80 offsetting=40"),
    "current of a transformer": DELTA.format("delta delta", "maxtapchange=0")
    + bank("type=current element=transformer.mill terminal=2 ctratio=1 onsetting=45 offsetting=20"),
    "kvar in steps": bank("type=kvar onsetting=250 offsetting=-150", "kvar=900 numsteps=3"),
    "power factor": bank("type=pf onsetting=0.97 offsetting=-0.98 pctminkvar=70"),
    "power factor in steps": bank("type=pf", "kvar=[300 450] numsteps=2"),
    "time": bank("type=time onsetting=7.5 offsetting=20.5"),
    "overnight": bank("type=time onsetting=21.5 offsetting=0.1"),
    "override": bank("type=kvar onsetting=2000 offsetting=-300 voltoverride=yes vmin=120.5 vmax=123.5 ptphase=min"),
}


def both(path, factors, step, controlmode, **sections):
    """Our results, and OpenDSS's. Its clock shows the end of a step, so it starts one step before midnight."""
    seconds = int(step[:-1])
    commands = [f"set mode=yearly number=1 stepsize={step} controlmode={controlmode} hour=23 sec={3600 - seconds}"]
    theirs = by_opendss(path, factors, commands)
    signals = {f"trafo.{name}.tap_pos": taps for name, taps in theirs.taps.items()}
    signals |= {f"capacitor.{name}.step": steps for name, steps in theirs.steps.items()}
    time = {"step": step, "duration": f"{seconds * len(factors)}s"}
    scenario = feeder_scenario(path, factors, time=time, record=[*signals, "node.vm_pu"], **sections)
    return cosim.run(scenario), theirs, signals


def assert_as_opendss(path, factors, step, controlmode):
    ours, theirs, signals = both(path, factors, step, controlmode)
    for name, positions in signals.items():
        np.testing.assert_array_equal(np.rint(ours.values(name)), positions, name)
    assert any(len(set(positions)) > 1 for positions in signals.values())
    np.testing.assert_allclose(ours["node.vm_pu"][theirs.nodes], theirs.vm_pu, rtol=0, atol=1e-6)
    assert ours.summary["loss_kwh"] * 3600 / int(step[:-1]) == pytest.approx(theirs.loss_kw.sum(), rel=1e-5)
    assert "hunting" not in [note.code for note in ours.notes]


QUICK = ("in line, with a capacitor", "kvar in steps")


@pytest.mark.parametrize("case", [pytest.param(case, marks=[pytest.mark.slow] * (case not in QUICK)) for case in CASES])
def test_the_same_positions_as_opendss(case, tmp_path):
    path = write_feeder(tmp_path, CASES[case])
    assert_as_opendss(path, WEEK, "3600s", "static")
    if case != "time":
        assert_as_opendss(path, MINUTES, "1s", "time")
        assert_as_opendss(path, MINUTES[::5], "5s", "time")


TAPS = [f"trafo.reg{k}.tap_pos" for k in (1, 2, 3)]
DAYS = WEEK[:48]


def test_a_users_controllers_replace_the_native_ones_and_act_alike(tmp_path):
    on_a_bank = "type=kvar onsetting=450 offsetting=-300"
    theirs = by_opendss(write_feeder(tmp_path, REGULATORS, bank(on_a_bank)), DAYS)
    other = write_feeder(tmp_path, regulators("vreg=110"), "new capacitor.bank bus1=end kv=12.47 kvar=600")
    keys = {"setpoint_v": 122, "band_v": 2, "r_v": 3, "x_v": 6}
    switch = {"mode": "kvar", "element": "Line.Trunk", "on_setting": 450, "off_setting": -300}
    controllers = {
        "mine": {"type": "regulator", "target": ["trafo.reg1", "trafo.REG2", "trafo.reg3"], **keys},
        "steps": {"type": "capacitor_control", "target": "capacitor.bank", **switch},
    }
    results = cosim.run(feeder_scenario(other, DAYS, controllers=controllers, record=[*TAPS, "capacitor.bank.step"]))
    assert results.values(TAPS[1]).tolist() == theirs.taps["reg2"]
    assert results.values("capacitor.bank.step").tolist() == theirs.steps["bank"]
    assert results.summary["mine.trafo.reg1.operations"] == abs(np.diff(theirs.taps["reg1"], prepend=0)).sum()
    assert "regcontrol.reg1.operations" not in results.summary


@pytest.mark.slow
def test_with_volt_var_and_a_battery_opendss_takes_the_same_taps_for_the_same_powers(tmp_path):
    path = write_feeder(tmp_path, REGULATORS)
    sun = np.maximum(np.sin((HOURS[:48] - 6) * np.pi / 12), 0).tolist()
    components = {
        "roof": {"type": "pv", "bus": "end", "rated_kw": 900, "profile": "sun"},
        "bess": {"type": "battery", "bus": "end", "power_kw": 300, "energy_kwh": 900},
    }
    controllers = {
        "vars": {"type": "volt_var", "target": "roof", "curve": [[0.97, -0.3], [1.07, 0.3]]},
        "shaver": {"type": "peak_shaving", "target": "bess", "limit_kw": 2000},
    }
    record = [*TAPS, "roof.*", "roof.vm_pu", "bess.*", "regcontrol.reg1.control_v", "node.vm_pu"]
    sections = {"series": {"sun": {"values": sun}}, "components": components, "controllers": controllers}
    results = cosim.run(feeder_scenario(path, DAYS, record=record, **sections))
    assert abs(results.values("bess.p_kw")).max() > 100 and results.summary["regcontrol.reg1.operations"] > 10
    on_curve = np.interp(results.values("roof.vm_pu"), [0.97, 1.07], [-270, 270])
    np.testing.assert_allclose(results.values("roof.q_kvar"), on_curve, atol=1e-3)
    # From our taps and powers, OpenDSS's controls find nothing more to do.
    engine = open_in_opendss(path, "new load.ours bus1=end kv=12.47 status=fixed vminpu=0.5 vmaxpu=1.5")
    for hour, factor in enumerate(DAYS):
        kw, kvar = (sum(results.values(f"{name}.{key}")[hour] for name in components) for key in ("p_kw", "q_kvar"))
        taps = [round(results.values(name)[hour]) for name in TAPS]
        engine.Text.Commands([f"regcontrol.reg{k}.tapnum={tap}" for k, tap in enumerate(taps, start=1)])
        engine.Text.Commands([f"edit load.ours kw={kw} kvar={kvar}", f"set loadmult={factor}", "solve"])
        assert [control.TapNumber() for control in engine.RegControls] == taps
        ours = results["node.vm_pu"][engine.Circuit.AllNodeNames()].iloc[hour]
        np.testing.assert_allclose(ours, engine.Circuit.AllBusMagPu(), rtol=0, atol=1e-6)


def test_relays_rest_in_an_outage_and_follow_events(tmp_path):
    path = write_feeder(tmp_path, REGULATORS, SWITCHED_CAPACITOR)
    events = [
        {"at": "2023-01-01 02:00", "duration": "2h", "open": "line.head"},
        {"at": "2023-01-01 03:00", "set": {TAPS[0]: -9}},
        {"at": "2023-01-01 05:00", "set": {"regcontrol.reg2.setpoint_v": 118}},
    ]
    record = [*TAPS, "capacitor.bank.step", "regcontrol.reg2.control_v"]
    results = cosim.run(feeder_scenario(path, [0.4] * 6, events=events, record=record), verify=6)
    first, second = results.values(TAPS[0]), results.values(TAPS[1])
    assert (first[2], first[3], second[3]) == (first[1], -9, second[1]) and first[4] > -3
    assert len(set(results.values("capacitor.bank.step")[:4])) == 1
    assert results.values("regcontrol.reg2.control_v")[[4, 5]] == pytest.approx([122, 118], abs=1)
    assert results.summary["verify_vm_error_pu"] < 1e-6


def test_a_resumed_run_keeps_the_timers(tmp_path, monkeypatch):
    monkeypatch.setattr("cosim.engine.system._NUMBERS_IN_A_CHUNK", 1)
    monkeypatch.setattr("cosim.simulation.session.CHECKPOINT_EVERY_S", 0)
    path = write_feeder(tmp_path, REGULATORS, SWITCHED_CAPACITOR)
    scenario = feeder_scenario(path, MINUTES, time={"step": "1s", "duration": "1500s"}, record=[*TAPS, "node.vm_pu"])
    unbroken = cosim.run(scenario)

    def interrupt(bar, done):
        if done < len(MINUTES):
            raise KeyboardInterrupt

    monkeypatch.setattr("cosim.progress.Progress.reach", interrupt)
    for _ in range(len(MINUTES) // 256):
        with pytest.raises(KeyboardInterrupt):
            cosim.run(scenario, tmp_path / "out.h5", resume=True)
    resumed = cosim.run(scenario, tmp_path / "out.h5", resume=True)
    assert resumed.summary == unbroken.summary
    assert resumed["node.vm_pu"].equals(unbroken["node.vm_pu"])


def test_hunting_ends_with_a_note(tmp_path):
    script, relay = bank("type=kvar onsetting=100 offsetting=50", "kvar=1200"), "capcontrol.bank"
    results = cosim.run(feeder_scenario(write_feeder(tmp_path, script), [1.0, 0.05, 1.0]))
    assert results.summary[f"{relay}.hunting_hours"] == 2
    assert [note.place for note in results.notes if note.code == "hunting"] == [f"controllers.{relay}"]


def test_the_simple_relays_work_on_a_feeder_too(tmp_path):
    path = write_feeder(tmp_path, GANGED.format("wye", "wye", ""), "new capacitor.bank bus1=end kv=12.47 states=[0]")
    controllers = {
        "taps": {"type": "tap_changer", "target": "trafo.ltc", "setpoint_pu": 0.97, "band_pu": 0.01},
        "steps": {"type": "switched_capacitor", "target": "capacitor.bank", "bus": "end", "on_below_pu": 0.98},
    }
    record = ["bus.regulated.vm_pu", "capacitor.bank.step"]
    results = cosim.run(feeder_scenario(path, [1.0], controllers=controllers, record=record), verify=1)
    assert results.values(record[0]) == pytest.approx(0.97, abs=0.005) and results.values(record[1]) == 1
    assert results.summary["verify_vm_error_pu"] < 1e-6


REGULATOR = {"type": "regulator", "target": "trafo.reg1"}
CONTROL = {"type": "capacitor_control", "target": "capacitor.bank", "mode": "kvar", "on_setting": 9, "off_setting": 0}


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (REGULATOR | {"target": "line.head"}, "no transformer that it can regulate"),
        (REGULATOR | {"winding": 3}, "has no winding 3"),
        (REGULATOR | {"pt_phase": 2}, "no phase 2"),
        (REGULATOR | {"bus": "lateral", "bus_phases": [1]}, "Bus lateral has no node 1"),
        (REGULATOR | {"period": "2h"}, "delay_s"),
        (CONTROL, "needs a flow"),
        (CONTROL | {"element": "line.trunc"}, "line.trunk"),
        (CONTROL | {"element": "line.trunk", "target": "capacitor.other"}, "is no capacitor"),
        (CONTROL | {"element": "line.trunk", "mode": "power_factor"}, "from -1 to 1"),
    ],
)
def test_what_cannot_work_is_refused(entry, message, tmp_path_factory):
    path = write_feeder(tmp_path_factory.getbasetemp(), REGULATORS, SWITCHED_CAPACITOR)
    with pytest.raises(cosim.InputError, match=message):
        cosim.run(feeder_scenario(path, controllers={"mine": entry}))


def test_a_key_without_effect_gets_a_note(tmp_path_factory):
    path = write_feeder(tmp_path_factory.getbasetemp(), REGULATORS, SWITCHED_CAPACITOR)
    results = cosim.run(feeder_scenario(path, controllers={"mine": REGULATOR | {"reverse_band_v": 1}}))
    assert [note.place for note in results.notes if note.code == "idle_input"] == ["controllers.mine.reverse_band_v"]


def test_what_is_not_supported_is_refused_by_name(tmp_path):
    lines = bank("type=kvar element=load.mid"), "new capacitor.other bus1=mid kv=12.47 kvar=100"
    lines += ("new loadshape.on npts=2 mult=[0 1]\nnew capcontrol.other capacitor=other type=follow controlsignal=on",)
    with pytest.raises(cosim.InputError, match=r"(?s)capcontrol.bank: it cannot measure load.mid.*other: type=Follow"):
        cosim.run(feeder_scenario(write_feeder(tmp_path, *lines)))
    balanced = {"time": {"start": "2023-01-02", "duration": "1h"}, "network": {"net": feeder()}}
    with pytest.raises(cosim.InputError, match="Use tap_changer"):
        cosim.run(balanced | {"controllers": {"mine": REGULATOR | {"target": "trafo.0"}}})
