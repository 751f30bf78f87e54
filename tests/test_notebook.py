"""What a notebook's user gets: tables, short views and charts from any result, and arrays as series."""

import pickle

import dss_feeders
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import cosim

HOURS = {"start": "2023-07-03", "duration": "3h"}
TABLES = ["line.p_kw", "line.q_kvar", "line.loss_kw", "line.current_a", "trafo.p_kw", "trafo.loss_kw"]
SITE = {
    "time": {"start": "2023-01-02", "duration": "4d"},
    "series": {"demand": {"builtin": "ieee-rts", "scale": 100}},
    "components": {
        "grid": {"type": "grid", "price_per_kwh": 0.2, "demand_charge_per_kw": 15},
        "shop": {"type": "load", "p_kw": "demand"},
        "bess": {"type": "battery", "power_kw": 20, "energy_kwh": 40},
    },
    "controllers": {"shave": {"type": "peak_shaving", "target": "bess", "limit_kw": 75}},
    "variants": {"large": {"components.bess.energy_kwh": 80}},
    "size": {"vary": {"components.bess.energy_kwh": [20, 40, 60]}},
    "reduce": {"days": {"method": "typical_days", "days": 2}},
}


def test_tables_of_flows_and_angles_agree_with_pandapower(tmp_path):
    net = pn.create_cigre_network_mv()
    events = [{"at": "2023-07-03 02:00", "outage": "line.4"}]
    scenario = {"time": HOURS, "network": {"net": net}, "events": events, "record": [*TABLES, "bus.va_degree"]}
    results = cosim.run(scenario, tmp_path / "run.h5")
    for step in (0, 2):
        net.line.loc[4, "in_service"] = step == 0
        pp.runpp(net, numba=False, calculate_voltage_angles=True, tolerance_mva=1e-10)
        lines, trafos = net.res_line.fillna(0) * 1000, net.res_trafo * 1000
        theirs = [lines.p_from_mw, lines.q_from_mvar, lines.pl_mw, lines.i_ka, trafos.p_hv_mw, trafos.pl_mw]
        for name, expected in zip([*TABLES, "bus.va_degree"], [*theirs, net.res_bus.va_degree], strict=True):
            np.testing.assert_allclose(results[name].iloc[step], expected, atol=2e-3, err_msg=name)
    assert np.isnan(results["bus.6.va_degree"].iloc[2])


def test_tables_of_an_unbalanced_feeder_agree_with_opendss(tmp_path):
    path = dss_feeders.write_feeder(tmp_path)
    results = cosim.run(dss_feeders.feeder_scenario(path, record=[*TABLES[:4], "node.va_degree"]))
    dss = dss_feeders.open_in_opendss(path, "set tolerance=1e-10", "solve")
    for name in results["line.p_kw"]:
        dss.Circuit.SetActiveElement(f"line.{name}")
        element = dss.CktElement
        expected = [*element.TotalPowers()[:2], element.Losses()[0] / 1000, max(element.CurrentsMagAng()[::2])]
        assert [results[table][name].iloc[0] for table in TABLES[:4]] == pytest.approx(expected, rel=1e-5)
    angles = np.angle(np.array(dss.Circuit.AllBusVolts()).view(complex), deg=True)
    np.testing.assert_allclose(results["node.va_degree"][dss.Circuit.AllNodeNames()].iloc[0], angles, atol=1e-5)


def test_signals_side_by_side():
    results = cosim.run({"time": HOURS, "network": {"case": "case33bw"}, "components": {}})
    assert "line.p_kw" not in results.signals
    table = results[["network.loss_kw", "bus.17.vm_pu"]]
    assert table.iloc[0].tolist() == pytest.approx([202.68, 0.9131], rel=1e-4)  # Baran and Wu
    assert list(results.to_dataframe("bus.3?.*")) == ["bus.30.vm_pu", "bus.31.vm_pu", "bus.32.vm_pu"]
    assert results.to_dataframe("bus.vm_pu").shape == (3, 33)
    with pytest.raises(KeyError, match="roof"):
        results.to_dataframe("roof.*")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "rows"), [("run", 96), ("compare", 2), ("schedule", 96), ("size", 3), ("validate", None)]
)
def test_each_result_has_a_table_charts_and_short_views(study, rows, tmp_path):
    options = {"workers": 1} if study in ("size", "validate") else {}
    result = pickle.loads(pickle.dumps(getattr(cosim, study)(SITE, **options)))
    assert len(result.to_dataframe()) == rows or (not rows and ("days", "total_cost") in result.to_dataframe().index)
    assert all(figure.data for figure in result.figures().values()) and result.figures()
    assert len(repr(result)) < 200 and "<strong>" in result._repr_html_() and len(result._repr_html_()) < 5000
    assert cosim.report(result, tmp_path / "page.html").exists()


@pytest.mark.parametrize(
    "entry",
    [
        lambda x: ({}, x),
        lambda x: ({}, {"series": x / 2, "scale": 2}),
        lambda x: ({"s": x}, "s"),
        lambda x: ({"s": {"data": x}}, "s"),
    ],
)
def test_an_array_has_a_value_for_each_step(entry):
    values = np.arange(8760) % 11  # as long as a year, but this run begins in July
    series, p_kw = entry(values)
    time = {"start": "2023-07-01", "duration": "8760h"}
    results = cosim.run({"time": time, "series": series, "components": {"shop": {"type": "load", "p_kw": p_kw}}})
    np.testing.assert_array_equal(results["shop.p_kw"], values)
