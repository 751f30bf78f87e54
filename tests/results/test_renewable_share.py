import pytest
from builders import run, schedule

BATTERY = {"type": "battery", "power_kw": 100, "energy_kwh": 200, "soc_initial": 0, "discharge_efficiency": 1}


def share(sun_kw, battery_kw=None, rules=(), **battery):
    """Of a load of 100 kW."""
    components = {"site": {"type": "load", "p_kw": 100}, "pv": {"type": "pv", "rated_kw": 1000, "profile": "sun"}}
    values, controllers = {"sun": [kw / 1000 for kw in sun_kw]}, dict(rules)
    if battery_kw:
        components["bess"], values["plan"] = BATTERY | {"charge_efficiency": 0.8} | battery, battery_kw
        controllers["go"] = schedule("bess", "plan")
    return run(len(sun_kw), values=values, components=components, controllers=controllers).summary["renewable_share"]


def test_what_is_exported_or_curtailed_does_not_count():
    assert share([300, 0]) == pytest.approx(0.5)
    assert share([300, 0], rules={"cap": {"type": "export_limit", "target": "pv", "limit_kw": 0}}) == pytest.approx(0.5)


def test_storage_gives_back_what_it_took_less_its_losses():
    assert share([200, 0], [100, -100]) == pytest.approx(180 / 200)
    assert share([0, 0, 100], [100, -100, 0]) == pytest.approx(100 / 300)  # it was charged from the grid
    assert share([100, 0], [100, -100]) == pytest.approx((50 + 40) / 200)  # half and half


def test_the_first_charge_is_not_renewable():
    assert share([200, 0, 0], [100, -100, -100], soc_initial=0.5) == pytest.approx((100 + 80) / 300)


def test_it_is_absent_where_the_networks_own_generators_run():
    keys = {"components": {"pv": {"type": "pv", "bus": 1, "rated_kw": 10, "profile": 1}}}
    assert "renewable_share" not in run(1, network={"case": "case9"}, **keys).summary
    summary = run(1, network={"case": "case33bw"}, **keys).summary
    assert summary["renewable_share"] == pytest.approx(10 / (3715 + summary["loss_kwh"]))
