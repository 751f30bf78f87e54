"""PVSystem and Storage, and their controls, against OpenDSS's yearly mode."""

import numpy as np
import pytest
from dss_feeders import FOUR_WIRES, SERVICE, by_opendss, feeder_scenario, write_feeder

import cosim
from cosim.network.sources import open_network

pytestmark = pytest.mark.usefixtures("quick_engine")

CURVES = """
new loadshape.sun npts=12 mult=[0 0.05 0.15 0.3 0.6 0.95 1.1 0.9 0.5 0.15 0.08 0]
new loadshape.plan npts=12 mult=[-0.5 -1 0 0.4 1 0.3 0 0 -0.2 0.6 0 -0.7]
new tshape.heat npts=6 temp=[10 20 45 60 40 15]
new xycurve.derating npts=3 xarray=[0 25 50] yarray=[1.1 1 0.88]
new xycurve.efficiency npts=4 xarray=[0.1 0.2 0.4 1] yarray=[0.86 0.9 0.93 0.97]
new xycurve.vv npts=6 xarray=[0.5 0.95 0.99 1.0 1.04 1.5] yarray=[1 1 0 0 -1 -1]
new xycurve.vw npts=3 xarray=[0.9 1.0 1.04] yarray=[1 1 0.3]
"""
PV = "new pvsystem.x bus1=end kv=12.47 pmpp=1500 kva=1400 yearly=sun "
STORAGE = "new storage.x bus1=end kv=12.47 kwrated=300 kva=300 kwhrated=4000 %stored=60 "
UNITS = {
    "pv": PV,
    "pv with curves": PV + "effcurve=efficiency p-tcurve=derating tyearly=heat irradiance=0.9 %pmpp=85",
    "pv that cuts in late": PV + "%cutin=25 %cutout=10",
    "pv at a power factor": PV + "pf=-0.9",
    "pv with watts first": PV + "pf=0.9 wattpriority=yes",
    "pv with its power factor first": PV + "pf=0.9 pfpriority=yes kvarmax=500",
    "pv with kvar": PV + "kvar=-500 kvarmaxabs=400",
    "pv with kvar by day": PV + "kvar=500 varfollowinverter=yes %pminnovars=25 %pminkvarmax=70",
    "pv with kvar from a batch": PV + "pf=0.9\nbatchedit pvsystem.^X kvar=200",
    "pv in delta": PV + "conn=delta",
    "pv above its voltage limit": PV + "vmaxpu=1.0 pf=0.98",
    "pv across 240 V": SERVICE + "new pvsystem.x bus1=house.1.2 phases=1 kv=0.24 pmpp=9 kva=9 yearly=sun",
    "pv to a neutral": FOUR_WIRES + "new pvsystem.x bus1=shop.3.4 phases=1 kv=0.277 pmpp=9 kva=9 yearly=sun",
    "idle storage": STORAGE,
    "charging storage": STORAGE + "state=charging %charge=30",
    "storage with kvar": STORAGE + "kw=100 kvar=80",
    "storage that follows a shape": STORAGE + "dispmode=follow yearly=plan %idlingkw=3",
    "storage with triggers": STORAGE + "yearly=sun dischargetrigger=0.8 chargetrigger=0.1 timechargetrig=-1 %charge=70",
}
TIGHT = "varchangetolerance=1e-7 activepchangetolerance=1e-7 voltagechangetolerance=1e-8"
TIGHT += " deltaq_factor=0.3 deltap_factor=0.3"
VOLT_VAR = "vvc_curve1=vv refreactivepower=varmax " + TIGHT
CONTROLS = {
    "volt-var": PV + f"kvarmax=600 kvarmaxabs=500\nnew invcontrol.c mode=voltvar {VOLT_VAR}",
    "volt-var of what is left": PV + f"kva=1700\nnew invcontrol.c vvc_curve1=vv mode=voltvar {TIGHT}",
    "the same with volt-watt": PV + f"\nnew invcontrol.c vvc_curve1=vv combimode=vv_vw voltwatt_curve=vw {TIGHT}",
    "volt-watt": PV + f"\nnew invcontrol.c mode=voltwatt voltwatt_curve=vw {TIGHT}",
    "both": PV + f"kv=12.4 kvarmax=600\nnew invcontrol.c combimode=vv_vw voltwatt_curve=vw {VOLT_VAR}",
}


def compared(tmp_path, lines, name):
    """Our results, OpenDSS's, and the kVA that we have the element draw."""
    path = write_feeder(tmp_path, CURVES, lines)
    results = cosim.run(feeder_scenario(path, hours=12, record=["node.vm_pu", f"{name}.*"]))
    kva = results.values(f"{name}.p_kw") + 1j * results.values(f"{name}.q_kvar")
    return results, by_opendss(path, yearly_steps=12), kva


@pytest.mark.parametrize("case", UNITS)
def test_a_unit_gives_what_it_gives_in_opendss(case, tmp_path):
    name = "pvsystem.x" if case.startswith("pv") else "storage.x"
    results, expected, kva = compared(tmp_path, UNITS[case], name)
    idling_kw = results.values("storage.x.idling.p_kw") if name == "storage.x" else 0
    assert kva + idling_kw == pytest.approx(expected.kva[name], abs=1e-3)
    assert abs(results["node.vm_pu"][expected.nodes].to_numpy() - expected.vm_pu).max() < 1e-6
    assert results.summary["import_kwh"] == pytest.approx(expected.import_kw.clip(0).sum(), rel=1e-6)
    if name == "storage.x":
        assert results.values("storage.x.stored_kwh")[-1] == pytest.approx(expected.stored_kwh[name], abs=1e-3)


@pytest.mark.parametrize("case", CONTROLS)
def test_an_invcontrol_becomes_our_controllers(case, tmp_path):
    """Both programs stop their control loops at a tolerance, which is 0.1% of the rating here."""
    _, expected, kva = compared(tmp_path, CONTROLS[case], "pvsystem.x")
    uncontrolled = by_opendss(write_feeder(tmp_path, CURVES, PV), yearly_steps=12).kva["pvsystem.x"]
    assert abs(kva - uncontrolled).max() > 50
    assert kva == pytest.approx(expected.kva["pvsystem.x"], abs=1.4)


def test_a_storage_controller_holds_its_targets(tmp_path):
    control = (
        "new storagecontroller.c element=line.head monphase=avg modecharge=peakshavelow kwtarget=1500 kwtargetlow=900"
    )
    lines = f"{STORAGE}\n{control} %kwband=0 %kwbandlow=0\nedit load.mid yearly=sun"
    results = cosim.run(feeder_scenario(write_feeder(tmp_path, CURVES, lines), hours=12, record=["line.head.p_kw"]))
    unshaved = by_opendss(
        write_feeder(tmp_path, CURVES, STORAGE, "edit load.mid yearly=sun"), yearly_steps=12
    ).import_kw
    assert unshaved.max() > 1700
    # To within the change in the losses.
    assert results.values("line.head.p_kw") == pytest.approx(
        np.maximum(unshaved.clip(900, 1500), unshaved - 303), abs=12
    )


@pytest.mark.parametrize(
    ("lines", "told"),
    [
        (PV + "kvarmax=600\nnew invcontrol.c mode=voltvar vvc_curve1=vv", "kvar limit. Add volt_var"),
        (PV + "\nnew invcontrol.c mode=dynamicreaccurr", "no controller has its mode"),
        (STORAGE + "\nnew storagecontroller.c element=line.head", "modecharge=time. Add peak_shaving"),
    ],
)
def test_a_control_that_means_something_else_is_named_with_the_controller_to_use(lines, told, tmp_path):
    network = open_network(file=write_feeder(tmp_path, CURVES, lines))
    (note,) = network.notes
    assert "c: it does NOT act" in note
    assert told in note
    assert not network.native.section("controllers")
