"""Ways of writing a feeder that utilities' models use, each through some hours against OpenDSS's yearly mode."""

import numpy as np
import pytest
from dss_feeders import REGULATORS, SERVICE, by_opendss, feeder_scenario, write_feeder

import cosim

pytestmark = pytest.mark.usefixtures("quick_engine")

SHAPE = "new loadshape.year npts=4 mult=[2 10 7 1] action=normalize\nbatchedit load..* yearly=year"
OPEN_DELTA = """
new transformer.a phases=1 buses=[end.1 mill.1.2] kvs=[7.2 4.16] kvas=[2000 2000] xhl=6
new transformer.b like=a buses=[end.2 mill.2.3]
new load.mill bus1=mill conn=delta kv=4.16 kw=500
"""
IDIOMS = {  # the elements, and what follows the voltage bases
    "loads allocated from a meter": (
        "new load.a bus1=end.2 phases=1 kv=7.2 xfkva=300 pf=0.98\n"
        "new energymeter.m element=line.head term=1 option=R action=C peakcurrent=(130,120,70)",
        "load.a.allocationfactor=0.7\nsolve\nallocateloads",
    ),
    "names with brackets, and values by position": (
        SERVICE + "new line.l(r:a-b) house.1.2 shed.1.2 phases=2 length=0.05\nnew load.c 1 shed.1.0 .120 kva=3 pf=.95",
        "setkvbase bus=shed kvln=0.125",
    ),
    "a substation's changer on its high side": (
        "edit vsource.source bus1=hv basekv=69\n"
        "new transformer.sub buses=(hv source.1.2.3.4) conns=(delta wye) kvs=(69 13.2) kvas=(9000 9000) xhl=9\n"
        "~ wdg=2 rneut=0 xneut=0.5\n"
        "new regcontrol.sub transformer=sub winding=2 tapwinding=1 vreg=121 band=1.5 ptratio=60 ctprim=200 r=5",
        "solve mode=snap",
    ),
    "regulators that are set by hand": (
        REGULATORS,
        "regcontrol.reg1.tapnum=5\ntransformer.reg2.taps=[1 1.03125]\nregcontrol.reg2.maxtapchange=0",
    ),
    "open wye to open delta": (OPEN_DELTA, ""),
}


@pytest.mark.parametrize("idiom", IDIOMS)
def test_every_node_agrees(idiom, tmp_path):
    elements, after = IDIOMS[idiom]
    path = write_feeder(tmp_path, elements, SHAPE, after=after)
    results, expected = cosim.run(feeder_scenario(path, hours=4)), by_opendss(path, yearly_steps=4)
    assert abs(results["node.vm_pu"][expected.nodes].to_numpy() - expected.vm_pu).max() < 1e-6
    assert ("voltage_to_ground" in [note.code for note in results.notes]) == (elements == OPEN_DELTA)


@pytest.mark.parametrize(
    "place", ["bus1=end kv=12.47", "bus1=end kv=12.47 conn=delta", "bus1=house.1.2 phases=1 kv=0.24"]
)
@pytest.mark.parametrize("vminpu", [0.9, 1.0])
def test_storage_is_noted_where_it_differs_from_opendss(place, vminpu, tmp_path):
    path = write_feeder(tmp_path, SERVICE, f"new storage.x {place} kwrated=20 %stored=30 state=charging {vminpu=}")
    results = cosim.run(feeder_scenario(path))
    differs = not np.isclose(by_opendss(path).kva["storage.x"][0].real, 20, atol=1e-3)
    assert differs == (vminpu == 1) == ("storage_voltage" in [note.code for note in results.notes])


def test_a_control_mode_that_is_not_followed_is_named(tmp_path):
    results = cosim.run(feeder_scenario(write_feeder(tmp_path, REGULATORS, after="set controlmode=time")))
    assert any("ControlMode=time is not followed" in str(note) for note in results.notes)
