"""`network.set` gives what the same edit gives in pandapower or in the script."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import cosim
from cosim.errors import InputError

pytestmark = pytest.mark.slow

TIME = {"start": "2024-01-01", "duration": "1h"}
CABLE, TRANSFORMER = "NAYY 4x150 SE", "0.63 MVA 10/0.4 kV"
SCRIPT = """
New Circuit.c basekv=11 bus1=a
New Linecode.thin nphases=3 r1=0.6 x1=0.1 r0=1.8 x0=0.3 units=km normamps=140
New Linecode.thick nphases=3 r1=0.2 x1=0.08 r0=0.6 x0=0.25 units=km normamps=270
New Linecode.single nphases=1 r1=0.2 x1=0.08 units=km
New Transformer.T1 buses=[a b] conns=[delta wye] kvs=[11 0.4] kvas=[{kva} {kva}] xhl=4
New Line.L1 bus1=b bus2=c linecode={code}
~ length=200 units=m {more}
New Load.one bus1=c.1 phases=1 kv=0.23 kw=15
New Load.three bus1=c kv=0.4 kw=40
Set voltagebases=[11 0.4]
Calcvoltagebases
"""


def run(network, changes=None):
    return cosim.run({"time": TIME, "network": {**network, "set": changes or {}}})


def feeder(folder, name="master", kva=100, code="thin", more=""):
    (folder / f"{name}.dss").write_text(SCRIPT.format(kva=kva, code=code, more=more))
    return {"file": str(folder / f"{name}.dss")}


@pytest.mark.parametrize("form", ["net", "json", "xlsx"])
def test_edits_equal_those_made_in_pandapower(form, tmp_path):
    net = pn.simple_four_bus_system()
    pp.create_std_type(net, {"r_ohm_per_km": 0.1, "x_ohm_per_km": 0.07, "c_nf_per_km": 300, "max_i_ka": 0.4}, "own")
    source = {"net": net} if form == "net" else {"file": str(tmp_path / f"net.{form}")}
    if form == "json":
        pp.to_json(net, source["file"])
    if form == "xlsx":
        with pd.ExcelWriter(source["file"], engine="openpyxl") as writer:
            for name, table in pp.io_utils.to_dict_of_dfs(net, include_empty_tables=False).items():
                table.to_excel(writer, sheet_name=name)
    changes = {"line.0.max_i_ka": 0.2, "line.0.std_type": CABLE, "line.line2.std_type": "own", "line.1.parallel": 2}
    results = run(source, changes | {"trafo.0.std_type": TRANSFORMER, "trafo.0.sn_mva": 0.8})

    pp.change_std_type(net, 0, CABLE)
    pp.change_std_type(net, 1, "own")
    pp.change_std_type(net, 0, TRANSFORMER, "trafo")
    net.line.loc[0, "max_i_ka"], net.line.loc[1, "parallel"], net.trafo.loc[0, "sn_mva"] = 0.2, 2, 0.8
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    assert results.values("bus.vm_pu")[0] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)
    for kind in ("line", "trafo"):
        expected = net[f"res_{kind}"].loading_percent.to_numpy()
        assert results.values(f"{kind}.loading_percent")[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "script"),
    [
        ({"line.l1.linecode": "Thick", "trafo.t1.kVA": 250}, {"code": "thick", "kva": 250}),
        (
            {"line.L1.max_i_ka": 0.2, "line.L1.std_type": "thick", "trafo.T1.sn_mva": 0.25},
            {"code": "thick", "kva": 250, "more": "normamps=200"},
        ),
        (
            {"line.l1.parallel": 2, "line.l1.linecode": "thick"},
            {"code": "thick", "more": "\nNew Line.L1_2 bus1=b bus2=c linecode=thick length=200 units=m"},
        ),
    ],
)
def test_edits_equal_those_made_in_the_script(changes, script, tmp_path):
    edited, written = run(feeder(tmp_path), changes), run(feeder(tmp_path, "written", **script))
    for signal in ("node.vm_pu", "line.loading_percent", "trafo.loading_percent"):
        np.testing.assert_allclose(edited.values(signal), written.values(signal), rtol=1e-9)


def test_two_transformers_in_parallel_act_as_one_of_twice_the_size(tmp_path):
    two, large = run(feeder(tmp_path), {"trafo.t1.parallel": 2}), run(feeder(tmp_path), {"trafo.t1.kva": 200})
    np.testing.assert_allclose(two.values("node.vm_pu"), large.values("node.vm_pu"), rtol=1e-7)
    assert two.values("trafo.loading_percent")[0] == pytest.approx([large.values("trafo.loading_percent")[0, 0]] * 2)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("line.9.parallel", 2, "no line '9'"),
        ("line.0.paralel", 2, "Did you mean 'parallel'"),
        ("line.0.parallel", 1.5, "whole number"),
        ("line.0.max_i_ka", 0, "positive"),
        ("line.0.std_type", "NAYY 4x150", CABLE),
        ("trafo.0.std_type", "0.63 MVA 20/0.4 kV", "20 kV where the bus has 10 kV"),
        ("load.0.p_mw", 1, "cannot be changed"),
    ],
)
def test_a_wrong_edit_is_refused_at_its_place(path, value, message):
    with pytest.raises(InputError, match=message) as error:
        run({"case": "simple_four_bus_system"}, {path: value})
    assert error.value.faults[0].field == f"network.set.{path}"


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("line.l1.linecode", "thick bus2=a", "no linecode"),
        ("line.l1.linecode", "single", "1 phases"),
        ("line.l1.normamps", "(file=secret.csv)", "positive number"),
        ("line.l2.normamps", 100, "no line 'l2'"),
    ],
)
def test_only_numbers_and_defined_names_reach_opendss(path, value, message, tmp_path):
    with pytest.raises(InputError, match=message) as error:
        run(feeder(tmp_path), {path: value})
    assert error.value.faults[0].field == f"network.set.{path}"


def test_overrides_reach_an_entry_and_its_price():
    path = "network.set.trafo.0.sn_mva"
    base = cosim.load({"time": TIME, "network": {"case": "simple_four_bus_system"}})
    assert not base.override({path: None}).network.set
    priced = base.override({path: 0.4}).override({f"{path}.price": 9000, f"{path}.life_years": 30})
    summary = cosim.run(priced.override({f"{path}.om_per_year": 876})).summary
    assert summary["investment"] == 9000
    assert summary["capital_cost"] == pytest.approx(9000 * 0.05 / (1 - 1.05**-30) / 8760)
    assert summary["total_cost"] == pytest.approx(summary["operating_cost"] + summary["capital_cost"] + 0.1)
    assert not priced.override({path: None}).network.set
