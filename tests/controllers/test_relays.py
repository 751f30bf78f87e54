"""Regulators and capacitor controls take the same positions as OpenDSS's, at long steps and at short ones."""

import numpy as np
import pytest
from dss_feeders import REGULATORS, SWITCHED_CAPACITOR, by_opendss, feeder_scenario, write_feeder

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


QUICK = ("in line, with a capacitor", "reversing", "kvar in steps", "power factor")


@pytest.mark.parametrize("case", [pytest.param(case, marks=[pytest.mark.slow] * (case not in QUICK)) for case in CASES])
def test_the_same_positions_as_opendss(case, tmp_path):
    path = write_feeder(tmp_path, CASES[case])
    assert_as_opendss(path, WEEK, "3600s", "static")
    if case != "time":
        assert_as_opendss(path, MINUTES, "1s", "time")
        assert_as_opendss(path, MINUTES[::5], "5s", "time")
