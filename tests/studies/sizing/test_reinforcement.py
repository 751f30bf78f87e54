"""Priced changes to the network, and sizing for variants, on two buses where arithmetic gives the answer."""

import json

import numpy as np
import pandapower as pp
import pytest

import cosim
from cosim.cli import main
from cosim.errors import InputError

pytestmark = pytest.mark.slow

PARALLEL, ENERGY = "network.set.line.0.parallel", "components.bess.energy_kwh"
SCRIPT = """
New Circuit.c basekv=10 bus1=0 mvasc3=1e7 mvasc1=1e7
New Line.0 bus1=0 bus2=1 r1=1e-4 x1=1e-4 r0=1e-4 x0=1e-4 c1=0 c0=0 length=1 normamps=5.7735
Set voltagebases=[10]
Calcvoltagebases
"""


@pytest.fixture(scope="module")
def networks(tmp_path_factory):
    """A line for 100 kW, with next to no loss."""
    folder, net = tmp_path_factory.mktemp("networks"), pp.create_empty_network()
    pp.create_buses(net, 2, 10)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 1e-4, 1e-4, 0, 0.0057735)
    pp.to_json(net, str(folder / "net.json"))
    (folder / "net.dss").write_text(SCRIPT)
    return {kind: {"file": str(folder / f"net.{kind}")} for kind in ("json", "dss")}


def study(network, per_kwh=1000, **more):
    """The peak is 140 kW for one hour."""
    circuits = [None, {"value": 2, "price": 20000}, {"value": 3, "price": 35000}]
    battery = {"type": "battery", "bus": 1, "power_kw": 60, "energy_kwh": 0, "soc_initial": 0}
    return {
        "time": {"start": "2024-01-01", "duration": "3h"},
        "network": network,
        "series": {"demand": {"values": [20, 20, 140], "repeat": True}},
        "components": {
            "town": {"type": "load", "bus": 1, "p_kw": "demand"},
            "bess": battery | {"costs": {"capital_per_kwh": per_kwh, "life_years": 10}},
        },
        "controllers": {"shave": {"type": "peak_shaving", "target": "bess", "branch": "line.0", "limit_kw": 99}},
        "expect": [{"summary": "overload_hours", "at_most": 0}],
        **more,
        "size": {"vary": {PARALLEL: circuits, ENERGY: [0, 60]}, **more.get("size", {})},
    }


def annuity(years):
    return 0.05 / (1 - 1.05**-years)


@pytest.mark.parametrize(("per_kwh", "investment", "life"), [(140, 8400, 10), (160, 20000, 40)])
def test_the_lower_annuity_wins(networks, per_kwh, investment, life):
    assert 60 * 140 * annuity(10) < 20000 * annuity(40) < 60 * 160 * annuity(10)
    result = cosim.size(study(networks["json"], per_kwh), workers=1)
    assert result.baseline.parameters[PARALLEL] is None
    assert result.best.objective == pytest.approx(investment * annuity(life) * 3 / 8760)
    assert (result.best.appraisal["investment"], result.best.appraisal["horizon_years"]) == (investment, life)
    assert result.best.appraisal["npv"] == pytest.approx(-investment)


def test_a_cable_is_bought_again_within_a_long_horizon(networks):
    economics = {"horizon_years": 80, "load_growth_rate": 0.001}
    best = cosim.size(study(networks["json"], economics=economics), workers=1).best
    assert best.cash_flow["replacement"][40] == -20000
    assert best.appraisal["npv"] == pytest.approx(-20000 * (1 + 1.05**-40))
    assert best.summary["lifetime_cost"] == pytest.approx(20000 * annuity(40) * 3 / 8760)


def test_a_change_without_a_price_gets_a_note(networks):
    result = cosim.size(study(networks["json"], size={"vary": {PARALLEL: [1, 2]}}), workers=1)
    assert "free_device" in [note.code for note in result.notes]


@pytest.mark.parametrize("kind", ["json", pytest.param("dss", marks=pytest.mark.slow)])
def test_n_minus_1_takes_out_one_circuit(networks, kind):
    result = cosim.size(study(networks[kind], n_minus_1=True, size={"variants": True}), workers=1)
    assert (result.best.parameters[PARALLEL]["value"], result.best.parameters[ENERGY]) == (3, 0)
    assert result.binding_variant.startswith("without line.0")
    assert result.best.summary["investment"] == 35000


def test_a_design_that_holds_by_losing_its_load_gets_a_note(networks):
    scenario = study(networks["json"], 1, n_minus_1="line.*", size={"variants": True})
    assert "variant_sheds_load" in [note.code for note in cosim.size(scenario, workers=1).notes]
    scenario["expect"].append({"summary": "unserved_kwh", "at_most": 0})
    result = cosim.size(scenario, workers=1)
    assert (result.best.parameters[PARALLEL]["value"], result.best.parameters[ENERGY]) == (2, 60)


def test_the_variant_that_binds_is_named_and_survives_a_resume(networks, tmp_path, capsys):
    variants = {name: {"series.demand.scale": scale} for name, scale in (("slow", 1.2), ("fast", 1.6))}
    (file := tmp_path / "s.yaml").write_text(json.dumps(study(networks["json"], variants=variants)))
    command = ["size", str(file), "-o", str(tmp_path / "s.h5"), "--workers", "1", "--json", "--set"]
    for wanted, circuits, binds in (("[slow]", 2, None), ("true", 3, "fast")):
        for more in ([], ["--resume"]):
            assert main([*command, f"size.variants={wanted}", *more]) == 0
            result = json.loads(capsys.readouterr().out)
            assert (result["best"]["parameters"][PARALLEL]["value"], result["binding_variant"]) == (circuits, binds)


def test_compare_runs_the_outages_also_of_a_variant(networks):
    variants = {"grown": {"series.demand.scale": 2, "n_minus_1": True}}
    scenario = study(networks["json"] | {"set": {"line.0.parallel": 2}}, variants=variants, n_minus_1=True)
    loading = {name: own["loading_max_percent"] for name, own in cosim.compare(scenario).summaries.items()}
    expected = {"scenario": 70, "grown": 140, "without line.0": 140, "grown without line.0": 280}
    assert loading == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({}, "has no variants"),
        ({"n_minus_1": "trafo.*"}, "names no line or transformer"),
        ({"n_minus_1": True, "expect": []}, "nothing is expected"),
        ({"variants": {"a": {"components.town.bus": 7}}}, "variants.a"),
    ],
)
def test_variants_that_cannot_hold_anything_are_refused(networks, more, message):
    with pytest.raises(InputError, match=message):
        cosim.size(study(networks["json"], size={"variants": True}, **more), workers=1)


@pytest.mark.parametrize("kind", ["json", pytest.param("dss", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("keys", "curtails", "battery_kw", "export_kw"),
    [
        ({}, False, [30, 40, -60, -10], [90, 120, 40, 50]),
        ({}, True, [30, 40, -60, -10], [90, 90, 40, 50]),
        ({"empty_below_kw": 0}, True, [30, 40, -20, 0], [90, 90, 0, 40]),
    ],
)
def test_a_reverse_flow_is_stored_and_then_curtailed(networks, kind, keys, curtails, battery_kw, export_kw):
    lossless = {"charge_efficiency": 1, "discharge_efficiency": 1, "soc_min": 0, "soc_max": 1, "soc_initial": 0}
    limit = {"branch": "line.0", "limit_kw": 90}
    cap = {"cap": {"type": "export_limit", "target": "roof", **limit}} if curtails else {}
    results = cosim.run(
        {
            "time": {"start": "2024-01-01", "duration": "4h"},
            "network": networks[kind],
            "series": {"sun": {"values": [0.7, 0.9, 0, 0.3], "repeat": True}},
            "components": {
                "town": {"type": "load", "bus": 1, "p_kw": 20},
                "roof": {"type": "pv", "bus": 1, "rated_kw": 200, "profile": "sun"},
                "bess": {"type": "battery", "bus": 1, "power_kw": 60, "energy_kwh": 70, **lossless},
            },
            "controllers": {"shave": {"type": "export_shaving", "target": "bess", **limit, **keys}, **cap},
        }
    )
    assert results.values("bess.p_kw") == pytest.approx(battery_kw, abs=1e-3)
    assert -results.values("grid.import_kw") == pytest.approx(export_kw, abs=1e-3)
    assert results.summary["shave.excess_kwh"] == pytest.approx(
        np.maximum(np.subtract(export_kw, 90), 0).sum(), abs=1e-3
    )
