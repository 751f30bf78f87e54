import pytest
from builders import STAGES, battery, run

import cosim

# Half full, it can take 40 kW, the rating; and give (0.5 - 0.1) * 100 * 0.9 = 36 kW.
BATTERY = {"power_kw": 40, "energy_kwh": 100, "soc_min": 0.1, "soc_max": 0.9, "charge_efficiency": 0.8}
BATTERY |= {"discharge_efficiency": 0.9}


def microgrid(surplus_kw, soc, price=1.0, hours=1, **rules):
    parts = {
        "load": {"p_kw": 100},
        "pv": {"rated_kw": 200, "profile": (100 + surplus_kw) / 400},
        "wind": {"rated_kw": 200, "profile": (100 + surplus_kw) / 400},
        "battery": BATTERY | {"soc_initial": soc},
        "rules": {"contract_price_per_kwh": 0.4, "preset_soc": 0.4, **rules},
    }
    return run(
        hours, components={"grid": {"type": "grid", "price_per_kwh": price}, "mg": {"type": "microgrid", **parts}}
    )


@pytest.mark.parametrize(
    ("surplus_kw", "soc", "price", "rule", "battery_kw"),
    [
        (60, 0.5, 1.0, 1, 40),
        (60, 0.8, 1.0, 1, 10 / 0.8),
        (10, 0.5, 0.4, 2, 40),
        (10, 0.2, 1.0, 3, 20 / 0.8),
        (30, 0.2, 1.0, 3, 30),
        (10, 0.4, 1.0, 4, 10),
        (-50, 0.2, 1.0, 5, 20 / 0.8),
        (-5, 0.2, 1.0, 6, -5),
        (-50, 0.5, 1.0, 6, -36),
        (-50, 0.4 - 1e-8, 1.0, 6, -27),  # at the preset, as nearly as the control loop brings it there
    ],
)
def test_each_branch(surplus_kw, soc, price, rule, battery_kw):
    results = microgrid(surplus_kw, soc, price)
    assert results["mg.rule"].item() == rule
    assert results["mg.battery.p_kw"].item() == pytest.approx(battery_kw)
    assert results["mg.p_kw"].item() == pytest.approx(battery_kw - surplus_kw)  # eq. 12
    assert results["grid.import_kw"].item() == pytest.approx(battery_kw - surplus_kw)


def test_a_long_deficit_alternates_unless_there_is_hysteresis():
    assert microgrid(-50, 0.5, hours=5)["mg.rule"].tolist() == [6, 5, 6, 5, 6]
    held = microgrid(-50, 0.5, hours=5, hysteresis_soc=0.2)
    assert held["mg.rule"].tolist() == [6, 5, 7, 7, 7]
    assert held["mg.battery.soc"].iloc[-1] == pytest.approx(0.4)


def test_hysteresis_that_reaches_above_the_window_ends_when_the_battery_is_full():
    parts = {"load": {"p_kw": "net"}, "battery": battery(soc_initial=0, soc_max=0.9)}
    parts["rules"] = {"preset_soc": 0.8, "hysteresis_soc": 0.3}
    results = run(3, values={"net": [10, -50, 10]}, components={"mg": {"type": "microgrid", **parts}})
    assert results["mg.battery.p_kw"].tolist() == pytest.approx([80, 10, -10])


@pytest.mark.parametrize("step", ["1h", "10min"])
@pytest.mark.parametrize(("sun", "rule"), [(1, 1), (0, 2)])
def test_a_full_charge_is_as_fast_as_each_stage_allows(step, sun, rule):
    parts = {"pv": {"rated_kw": 100, "profile": sun}, "battery": battery(charge_stages=STAGES)}
    results = run(1, step, components={"mg": {"type": "microgrid", **parts, "rules": {"contract_price_per_kwh": 1}}})
    assert set(results["mg.rule"]) == {rule}
    assert results.summary["charged_kwh"] == pytest.approx(25 * 0.4 + 15 * 0.6)


@pytest.mark.parametrize("rules", [{}, {"type": "self_consumption"}, {"type": "peak_shaving", "limit_kw": 0}])
def test_a_microgrid_with_no_load_does_not_serve_that_of_others(rules):
    components = {"mg": {"type": "microgrid", "battery": BATTERY, "rules": rules}, "town": {"type": "load", "p_kw": 9}}
    assert run(components=components)["mg.p_kw"].item() == 0


def test_a_microgrid_needs_only_the_parts_that_it_has():
    parts = {"pv": {"rated_kw": 10, "profile": 1}, "battery": BATTERY}
    assert run(components={"mg": {"type": "microgrid", **parts}})["mg.battery.p_kw"].item() == 10
    assert run(components={"mg": {"type": "microgrid", "load": {"p_kw": 7}}})["mg.p_kw"].item() == 7


def test_an_input_issue_in_a_part_is_named():
    with pytest.raises(cosim.InputError, match=r"components\.mg\.battery\.energy_kw\b"):
        run(components={"mg": {"type": "microgrid", "battery": {"power_kw": 1, "energy_kw": 1}}})


def test_its_rules_cannot_be_pointed_at_other_loads():
    with pytest.raises(cosim.InputError, match=r"Remove rules\.loads"):
        run(components={"mg": {"type": "microgrid", "battery": BATTERY, "rules": {"loads": "town"}}})
