"""One small feeder for each element and model, against OpenDSS itself."""

import numpy as np
import pytest
from dss_feeders import FOUR_WIRES, REGULATORS, SERVICE, by_opendss, feeder_scenario, write_feeder

import cosim
from cosim.network.sources import open_network

pytestmark = pytest.mark.usefixtures("quick_engine")

LOW_LOAD = "new load.low bus1=low kv=4.16 conn={} kw=300 kvar=100\nnew load.one bus1=low.1.2 phases=1 kv=4.16 kw=90\n"
STEP_DOWN = "new transformer.t buses=[end low] kvs=[12.47 4.16] kvas=[750 750] xhl=5 %loadloss=1 %imag=1 conns=[{}]\n"
GEOMETRY = """
new wiredata.wire gmrac=0.0244 diam=0.721 rac=0.306 runits=mi radunits=in gmrunits=ft normamps=530
new linegeometry.pole nconds=4 nphases={} reduce={}
~ cond=1 wire=wire x=-4 h=28 units=ft cond=2 wire=wire x=-1.5 h=28 units=ft
~ cond=3 wire=wire x=3 h=28 units=ft cond=4 wire=wire x=0 h=24 units=ft
"""
ELEMENTS = {
    "lines": "",
    "line by sequences": "new line.x bus1=end bus2=far r1=0.3 x1=0.4 r0=0.9 x0=1.4 c1=200 c0=150 length=4",
    "crossed phases": "new line.x bus1=end.3.1 bus2=far.1.2 phases=2 length=2\n"
    + "new load.x bus1=far.2 phases=1 kv=7.2 kw=99",
    "geometry": GEOMETRY.format(3, "yes") + "edit line.tail geometry=pole length=2 units=km",
    "explicit neutral": GEOMETRY.format(4, "no")
    + "new line.x bus1=end.1.2.3.0 bus2=far.1.2.3.4 geometry=pole length=1 units=km\n"
    + "new load.x bus1=far.1.4 phases=1 kv=7.2 kw=300",
    "four wires": FOUR_WIRES,
    "closed loop": "new line.tie bus1=head bus2=end switch=yes",
    "open switch": "new line.tie bus1=head bus2=end switch=yes\nopen line.tie 1",
    "disabled switch": "new line.tie bus1=head bus2=end switch=yes enabled=no",
    "cable open at one end": "new line.tie bus1=head bus2=end c1=300 c0=300 length=9\nopen line.tie 2",
    "one open conductor": "new line.tie bus1=head bus2=end linecode=overhead length=2\nopen line.tie 1 2",
    "dead lateral": "open line.lateral 1",
    "switch control": "new line.tie bus1=head bus2=end switch=yes\nnew swtcontrol.s switchedobj=line.tie action=open",
    "wye wye": STEP_DOWN.format("wye wye") + LOW_LOAD.format("wye"),
    "delta wye": STEP_DOWN.format("delta wye") + LOW_LOAD.format("wye"),
    "delta wye leading": STEP_DOWN.format("delta wye") + "~ leadlag=lead taps=[1.02 0.97]\n" + LOW_LOAD.format("wye"),
    "wye delta": STEP_DOWN.format("wye delta") + LOW_LOAD.format("delta"),
    "delta delta": STEP_DOWN.format("delta delta") + LOW_LOAD.format("delta"),
    "floating wye": STEP_DOWN.format("wye delta") + "~ wdg=1 bus=end.1.2.3.4\n" + LOW_LOAD.format("delta"),
    "open delta": "".join(
        f"new transformer.t{k} phases=1 buses=[end.{k} low.{k}.{k + 1}] kvs=[7.2 4.16] kvas=[500 500] xhl=3\n"
        for k in (1, 2)
    )
    + LOW_LOAD.format("delta"),
    "three windings": "new transformer.t windings=3 buses=[end low third] conns=[wye wye delta] kvs=[12.47 4.16 0.48]\n"
    + "new load.third bus1=third kv=0.48 conn=delta kw=80\n"
    + LOW_LOAD.format("wye"),
    "autotransformer": "new autotrans.t buses=[end low] conns=[series wye] kvs=[12.47 4.16] kvas=[900 900] xhx=4\n"
    + LOW_LOAD.format("wye"),
    "centre tap": SERVICE,
    "held regulators": REGULATORS + "transformer.reg2.taps=[1 1.033]\nset controlmode=off",
    "capacitors": "new capacitor.a bus1=end kv=12.47 kvar=600\nnew capacitor.b bus1=mid kv=12.47 kvar=300 conn=delta\n"
    + "new capacitor.c bus1=lateral.2 phases=1 kv=7.2 kvar=100",
    "capacitor steps": "new capacitor.a bus1=end kv=12.47 numsteps=3 kvar=[100 200 400] states=[1 1 0]",
    "ungrounded capacitor": "new capacitor.a bus1=end bus2=end.4.4.4 kv=12.47 kvar=600",
    "filter": "new capacitor.a bus1=end kv=12.47 kvar=600 r=2 xl=9",
    "series capacitor": "edit line.tail bus1=c\nnew capacitor.a bus1=mid bus2=c cuf=2500",
    "reactors": "edit line.tail bus1=r\nnew reactor.a bus1=mid bus2=r r=0.2 x=1.5\n"
    + "new reactor.b bus1=end kv=12.47 kvar=200 rp=90000",
    "second source": "new vsource.b bus1=end basekv=12.47 pu=1 angle=9 mvasc3=20 mvasc1=20",
    "source on one phase": "new vsource.b bus1=lateral.2 phases=1 basekv=7.2 angle=-110 r1=5 x1=20 r0=5 x0=20",
    "source with its own z2": "edit vsource.source z1=[0.2 0.8] z0=[0.3 1.1] z2=[0.5 0.5]",
    "negative sequence": "edit vsource.source sequence=negative",
    "floating load": "new load.x bus1=end.1.2.3.4 kv=12.47 kw=200 model=2",
    "load grounded by a reactor": "new load.x bus1=end.1.4 phases=1 kv=7.2 kw=200\n"
    + "new reactor.x bus1=end.4 phases=1 r=8 x=2",
    "load on two phases": "new load.x bus1=end.1.3 phases=2 kv=12.47 kw=200\n"
    + "new load.y bus1=end phases=2 conn=delta kv=12.47 kw=150",
    "load by kva and by kwh": "new load.x bus1=end kv=12.47 kva=200 pf=-0.9\n"
    + "new load.y bus1=end kv=12.47 kwh=30000 pf=0.9\n"
    + "new load.z bus1=end kv=12.47 xfkva=300 allocationfactor=0.4 pf=0.9",
    "fixed and exempt": "edit load.mid status=fixed\nedit load.end_a status=exempt",
    "growth": "new growthshape.g npts=2 year=[1 3] mult=[1.1 1.02]\nedit load.mid growth=g\nset %growth=3 year=5",
    "script's loadmult": "set loadmult=0.7",
}
# The rated voltages put one element above vmaxpu, one within the limits, one below vminpu and one below vlowpu.
for model in range(1, 9):
    extra = {4: "cvrwatts=0.7 cvrvars=2.6", 8: "zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0.3]"}.get(model, "")
    ELEMENTS[f"load model {model}"] = "".join(
        f"new load.{conn}{k} bus1=end conn={conn} kv={kv} kw=60 kvar=35 model={model} {extra}\n"
        for conn in ("wye", "delta")
        for k, kv in enumerate((11, 12.3, 15, 28))
    )
for model in (1, 2, 4, 5):
    ELEMENTS[f"generator model {model}"] = "set genmult=0.8\n" + "".join(
        f"new generator.g{k}{j} {place} kv={kv * scale} kw=70 kvar=20 model={model}\n"
        for j, (place, scale) in enumerate(
            [("bus1=end", 1), ("bus1=end conn=delta", 1), ("bus1=end.2 phases=1", 0.577)]
        )
        for k, kv in enumerate((10.5, 12.3, 15))
    )
ELEMENTS["generator model 7"] = "new generator.g bus1=end kv=12.47 kw=400 pf=0.95 model=7"


def assert_agrees(results, expected):
    assert abs(np.nan_to_num(results["node.vm_pu"][expected.nodes].to_numpy()) - expected.vm_pu).max() < 1e-6
    assert results.summary["loss_kwh"] == pytest.approx(expected.loss_kw.sum(), rel=1e-5)


@pytest.mark.parametrize("name", ELEMENTS)
def test_every_node_agrees_with_opendss(name, tmp_path):
    path, factors = write_feeder(tmp_path, ELEMENTS[name]), [1.0, 0.3, 1.6]
    assert_agrees(cosim.run(feeder_scenario(path, factors, record=["node.vm_pu"])), by_opendss(path, factors))


def test_a_feeder_at_50_hz_agrees_and_leaves_the_next_at_60(tmp_path):
    cable = "new line.x bus1=end bus2=far c1=300 c0=300 length=20"
    at_50 = write_feeder(tmp_path, cable, name="50.dss")
    at_50.write_text(at_50.read_text().replace("clear", "clear\nset defaultbasefrequency=50"))
    solved = [by_opendss(path) for path in (at_50, write_feeder(tmp_path, cable))]
    assert abs(solved[0].vm_pu - solved[1].vm_pu).max() > 1e-4
    for name, expected in zip(("50.dss", "master.dss"), solved, strict=True):
        assert_agrees(cosim.run(feeder_scenario(tmp_path / name, record=["node.vm_pu"])), expected)


DAY = np.round(0.6 + 0.4 * np.sin(np.arange(24) / 3), 3).tolist()
SHAPES = {
    "daily": f"new loadshape.s npts=24 interval=1 mult={DAY}\nedit load.mid daily=s",
    "yearly before daily": f"new loadshape.d npts=24 mult={DAY}\nnew loadshape.y npts=7 mult={DAY[:7]}\n"
    + "edit load.mid yearly=y daily=d",
    "qmult": f"new loadshape.s npts=24 mult={DAY} qmult={DAY[::-1]}\nedit load.mid yearly=s",
    "normalised": "new loadshape.s npts=3 mult=[10 40 25] action=normalize\nedit load.mid yearly=s",
    "hours of its own": "new loadshape.s npts=4 interval=0 hour=[0 6 15 24] mult=[0.3 0.5 1.1 0.3]\n"
    + "edit load.mid yearly=s",
    "actual kw": "new loadshape.s npts=3 mult=[100 400 250] useactual=yes\nedit load.mid yearly=s\n"
    + "edit load.lateral yearly=s\nset loadmult=0.8",
    "actual kw and kvar": "new loadshape.s npts=3 mult=[100 400 250] qmult=[50 90 -20] useactual=yes\n"
    + "edit load.mid yearly=s\nnew generator.g bus1=end kv=12.47 kw=400 kvar=50 yearly=s",
    "fixed": f"new loadshape.s npts=24 mult={DAY}\nbatchedit load..* yearly=s\nedit load.mid status=fixed\n"
    + "set loadmult=1.2",
    "generator": f"new loadshape.s npts=24 mult={DAY}\nnew generator.g bus1=end kv=12.47 kw=500 pf=0.9 yearly=s",
}


@pytest.mark.parametrize("name", SHAPES)
def test_shapes_are_followed_as_in_the_yearly_mode(name, tmp_path):
    path = write_feeder(tmp_path, SHAPES[name])
    assert_agrees(cosim.run(feeder_scenario(path, hours=30, record=["node.vm_pu"])), by_opendss(path, yearly_steps=30))


def test_a_load_profile_takes_the_place_of_the_shapes(tmp_path):
    path, factors = write_feeder(tmp_path, SHAPES["fixed"]), [0.5, 0.9]
    assert_agrees(cosim.run(feeder_scenario(path, factors, record=["node.vm_pu"])), by_opendss(path, factors))


def test_fixed_controls_hold_the_taps_of_the_solution_at_nominal_load(tmp_path):
    path, factors = write_feeder(tmp_path, REGULATORS), [0.2, 1.5]
    expected = by_opendss(path, factors, commands=["solve", "set controlmode=off"])
    assert any(taps[0] for taps in expected.taps.values())
    scenario = feeder_scenario(path, factors, network={"controls": "fixed"}, record=["node.vm_pu"])
    assert_agrees(cosim.run(scenario), expected)


@pytest.mark.slow
def test_a_balanced_feeder_gives_the_answer_of_its_pandapower_twin(tmp_path):
    import pandapower as pp

    (tmp_path / "twin.dss").write_text(
        """set defaultbasefrequency=50
        new circuit.twin basekv=20 pu=1.01 bus1=a r1=0 x1=1e-7 r0=0 x0=1e-7
        new line.l bus1=a bus2=b r1=0.16 x1=0.12 r0=0.5 x0=0.4 c1=270 c0=270 length=6 normamps=360
        new transformer.t buses=[b c] conns=[delta wye] kvs=[20 0.4] kvas=[630 630] xhl=4 %loadloss=3 ppm=0
        new load.b bus1=b kv=20 kw=2500 kvar=900 vminpu=0.6
        new load.c bus1=c kv=0.4 kw=400 kvar=120 vminpu=0.6
        set voltagebases=[20 0.4]"""
    )
    net = pp.create_empty_network()
    a, b, c = (pp.create_bus(net, kv) for kv in (20, 20, 0.4))
    pp.create_ext_grid(net, a, 1.01)
    pp.create_line_from_parameters(net, a, b, 6, 0.16, 0.12, 270, 0.36)
    pp.create_transformer_from_parameters(net, b, c, 0.63, 20, 0.4, 3, 5, 0, 0)
    pp.create_loads(net, [b, c], [2.5, 0.4], [0.9, 0.12])
    tables = ["bus.vm_pu", "line.loading_percent", "trafo.loading_percent"]
    scenario = feeder_scenario(tmp_path / "twin.dss", [1.0, 0.4], record=tables)
    ours, twin = cosim.run(scenario), cosim.run(scenario | {"network": {"net": net, "load_profile": "factor"}})
    for table in tables:
        assert ours[table].to_numpy() == pytest.approx(twin[table].to_numpy(), rel=1e-6)
    for key in ("import_kwh", "loss_kwh"):
        assert ours.summary[key] == pytest.approx(twin.summary[key], rel=1e-6)


def test_a_bus_behind_an_open_switch_or_added_late_gets_the_base_of_its_level(tmp_path):
    network = open_network(file=write_feeder(tmp_path, "open line.lateral 1", after=FOUR_WIRES))
    bases = dict(zip(network.buses.name, network.buses.vn_kv, strict=True))
    assert (bases["lateral"], bases["shop"]) == pytest.approx((12.47, 0.48))
    assert network.terminals.phase[network.terminals.is_neutral].tolist() == [4, 4]


@pytest.mark.parametrize(
    ("lines", "told"),
    [
        ("new line.x bus1=end bus2=far", "line x: the script gives no normamps"),
        (
            "new fuse.f monitoredobj=line.lateral ratedcurrent=99",
            "fuse f: it can blow in the script's own Solve, but not during",
        ),
        ("new load.mid kw=5", "element load.mid: defined twice"),
        ("edit load.mdi kw=5", "master.dss, line 17: There is no load.mdi"),
        ("open line.lateral 1", "bus lateral: one phase or all have no path"),
        ("edit load.mid duty=default", "load mid: a duty shape is not followed"),
        ("new transformer.t buses=[end low] kvs=[12.47 3.3]", "bus low: the voltage is far from its base"),
    ],
)
def test_what_changes_an_answer_is_told(lines, told, tmp_path):
    (note,) = open_network(file=write_feeder(tmp_path, lines)).notes
    assert note.startswith(told)


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("new isource.x bus1=end amps=5", "isource.x: this class"),
        ("new fault.x bus1=end.1", "fault.x: this class"),
        ("new indmach012.x bus1=end", "indmach012.x: this class"),
        ("new generator.x bus1=end model=3", "generator.x: it has model 3, which holds a voltage"),
        ("new generator.x bus1=end dispmode=price dispvalue=40", "generator.x: it is dispatched"),
        ("new load.x bus1=end model=4 cvrcurve=default", "load.x: it has a CVRcurve"),
        ("new load.x bus1=end pf=0", "load.x: its kvar is not a finite number"),
        ("new load.x bus1=end.1.2.3.4 rneut=5", "load.x: it has an Rneut"),
        ("new vsource.x bus1=end basekv=12.47 daily=default", "vsource.x: it follows a shape"),
        ("new vsource.x bus1=end basekv=12.47 frequency=50", "vsource.x: it has 50 Hz"),
        ("new pvsystem.x bus1=end model=2", "pvsystem.x: model=2"),
        ("new storage.x bus1=end dispmode=price chargetrigger=20", "storage.x: its triggers"),
    ],
)
def test_what_is_not_supported_is_refused_by_name_at_its_line(line, reason, tmp_path):
    path = write_feeder(tmp_path, line)
    with pytest.raises(cosim.InputError, match=reason) as caught:
        open_network(file=path)
    assert path.read_text().split("\n")[caught.value.faults[0].line - 1] == line
