"""Storage beside export limits, against arithmetic."""

import re

import pytest
from builders import FEEDER, battery, run, schedule

import cosim

SUNNY = {"load": {"type": "load", "p_kw": 20}, "pv": {"type": "pv", "rated_kw": 100, "profile": "sun"}}
EMPTY = battery(energy_kwh=1000, soc_initial=0)


def cap(limit_kw, target="pv", **keys):
    return {"type": "export_limit", "target": target, "limit_kw": limit_kw, **keys}


def shave(limit_kw, target="bess", **keys):
    return {"type": "peak_shaving", "target": target, "limit_kw": limit_kw, **keys}


def at_site(controllers, **components):
    """The surplus is 40 and then 80 kW."""
    return run(2, values={"sun": [0.6, 1]}, components=SUNNY | {"bess": EMPTY} | components, controllers=controllers)


def close(values):
    return pytest.approx(values, abs=1e-4)


@pytest.mark.parametrize(
    ("export_kw", "import_kw", "flow_kw"),
    [(0, 0, 0), (0, 0.1, 0.1), (0, 0.001, 0.001), (10, -10, -10), (10, -5, -5), (-5, 5, 5), (10, -20, -10)],
)
def test_the_surplus_is_stored_at_any_limits(export_kw, import_kw, flow_kw):
    results = at_site({"cap": cap(export_kw), "store": shave(import_kw)})
    assert results.values("bess.p_kw") == close([40 + flow_kw, 80 + flow_kw])
    assert results.summary["curtailed_kwh"] == close(0)


def test_only_what_all_batteries_leave_is_curtailed():
    controllers = {"cap": cap(0), "a": shave(0), "b": shave(0, "second")}
    results = at_site(controllers, bess=EMPTY | {"power_kw": 30}, second=EMPTY | {"power_kw": 35})
    assert results.values("second.p_kw") == close([10, 35])
    assert results.values("pv.generation_kw") == close([60, 85])


@pytest.mark.parametrize("store", [shave(0), shave(500, fill_below_kw=0)])
@pytest.mark.parametrize("priority", [0, 2])
def test_what_another_rule_curtails_is_not_charged_from_the_grid(store, priority):
    held = {"type": "schedule", "target": "pv", "limit_kw": 70, "priority": priority}
    results = at_site({"cap": cap(0, priority=1), "held": held, "store": store})
    assert results.values("bess.p_kw") == close([40, 50])


def test_a_limit_over_a_lower_rule_lets_it_store_the_surplus():
    own = {"type": "self_consumption", "target": "bess", "priority": 1}
    assert at_site({"cap": cap(0), "own": own, "store": shave(0, priority=2)}).values("bess.p_kw") == close([40, 80])


def test_close_limits_on_two_plants_curtail_the_stricter_first():
    results = at_site({"cap": cap(0), "other": cap(0.001, "roof")}, roof={"type": "pv", "rated_kw": 15, "profile": 1})
    assert results.values("pv.generation_kw") == close([5, 5])


def test_a_branch_keeps_its_limit_though_more_charging_would_spare_its_plant():
    components = {
        "near": {"type": "pv", "bus": 21, "rated_kw": 200, "profile": 1},
        "far": {"type": "pv", "bus": 24, "rated_kw": 2000, "profile": 1},
        "bess": EMPTY | {"bus": 21, "power_kw": 1000},
    }
    controllers = {"cap": cap(0, ["near", "far"]), "store": shave(100, branch="line.17")}
    network = FEEDER | {"load_scale": 0.2}
    results = run(network=network, components=components, controllers=controllers, record=["*", "line.17.p_kw"])
    assert results.values("line.17.p_kw") == pytest.approx([100], abs=1e-3)
    assert results.values("grid.import_kw") == pytest.approx([0], abs=1e-3)


@pytest.mark.parametrize(
    "rules",
    [
        {"store": shave(0, ["bess", "cut"])},
        {"a": shave(0), "b": shave(0, "cut")},
        {"store": {"type": "self_consumption", "target": ["bess", "cut"]}},
    ],
)
def test_a_battery_in_an_island_takes_no_part_of_the_surplus(rules):
    components = {
        "pv": {"type": "pv", "bus": 1, "rated_kw": 1000, "profile": 1},
        "bess": EMPTY | {"bus": 1, "power_kw": 500},
        "cut": battery(bus=17, power_kw=500, energy_kwh=2000, grid_forming=True),
    }
    results = run(
        network=FEEDER | {"load_scale": 0.2},
        components=components,
        controllers=rules | {"cap": cap(0)},
        events=[{"at": "2023-01-02", "outage": "line.16"}],
    )
    assert results.summary["curtailed_kwh"] == close(0)
    assert results.values("cut.p_kw") == close([-18])  # bus 17 has 90 kW, and the feeder 3,715
    stored_kw = results.values("bess.p_kw") - results.values("grid.import_kw") + results.values("grid.loss_kw")
    assert stored_kw == pytest.approx([1000 - 0.2 * (3715 - 90)], abs=1e-3)
    assert -1e-3 < results.values("grid.import_kw")[0] <= results.values("grid.loss_kw")[0] + 1e-3


@pytest.mark.parametrize("rules", [{}, {"cap": cap(1500, priority=2)}])
def test_volt_watt_does_not_keep_a_battery_from_its_part(rules):
    """Of the 2,500 kW, 743 go to loads and 1,500 may be exported. The rest, less the losses, is the battery's."""
    components = {
        "pv": SUNNY["pv"] | {"bus": 17, "rated_kw": 2500, "profile": 1},
        "bess": EMPTY | {"bus": 17, "power_kw": 900},
    }
    watts = {"type": "volt_watt", "target": "pv", "priority": 1}
    controllers = rules | {"watts": watts, "store": shave(5000, fill_below_kw=-1500)}
    results = run(network=FEEDER | {"load_scale": 0.2}, components=components, controllers=controllers)
    assert results.summary["curtailed_kwh"] > 100
    assert results.values("bess.p_kw") + results.values("grid.loss_kw") == pytest.approx([257], abs=1e-3)


def notes_of(results, code):
    return [note for note in results.notes if note.code == code]


def test_a_limit_that_a_battery_breaks_is_noted_once():
    controllers = {"cap": cap(20, ["pv", "roof"]), "sell": schedule("bess", -60)}
    results = at_site(controllers, bess=battery(energy_kwh=1000), roof=SUNNY["pv"])
    (note,) = notes_of(results, "limit_not_held")
    assert note.place == "controllers.cap"
    assert re.search(r"for 2(\.0+)? h, by up to 20(\.0+)? kW", note.text)  # 60 kW, less the load and the limit
    assert "cap.pv.limit_kw" not in results.signals


@pytest.mark.parametrize(("discharge_kw", "count"), [(300, 0), (400, 1)])
def test_a_broken_limit_of_a_branch_is_noted(discharge_kw, count):
    components = {"pv": SUNNY["pv"] | {"bus": 17, "profile": 1}, "bess": battery(bus=17, power_kw=400, energy_kwh=900)}
    controllers = {"cap": cap(250, branch="line.16"), "sell": schedule("bess", -discharge_kw)}  # the bus draws 90 kW
    results = run(network=FEEDER, components=components, controllers=controllers)
    assert len(notes_of(results, "limit_not_held")) == count


def test_a_limit_is_judged_as_an_event_sets_it():
    sections = {
        "components": {"pv": SUNNY["pv"] | {"profile": 1}},
        "controllers": {"cap": cap(20)},
        "events": [{"at": "2023-01-02 01:00", "set": {"cap.limit_kw": 50}}],
    }
    results = run(3, **sections)
    assert results.values("grid.import_kw") == close([-20, -50, -50])
    assert not notes_of(results, "limit_not_held")


def test_a_limit_that_the_grid_has_too_is_reported_by_the_grid_alone():
    grid = {"type": "grid", "export_limit_kw": 20}
    results = at_site({"cap": cap(20), "sell": schedule("bess", -60)}, bess=battery(energy_kwh=1000), grid=grid)
    assert notes_of(results, "export_violation_hours")
    assert not notes_of(results, "limit_not_held")


@pytest.mark.parametrize(
    ("lower", "keys", "is_noted"),
    [
        ({"type": "self_consumption"}, {}, True),
        ({"type": "self_consumption"}, {"fill_below_kw": 120}, False),
        ({"type": "self_consumption"}, {"limit_kw": 0}, False),  # there is never room to charge
        ({"type": "time_of_use", "charge": {"hours": "0-1"}, "discharge": {"hours": "20-21"}}, {}, False),
    ],
)
def test_peak_shaving_says_when_the_lower_controller_never_charges(lower, keys, is_noted):
    results = run(
        48,
        values={"office": ([30] * 12 + [160] * 3 + [30] * 9) * 2},
        components={"load": {"type": "load", "p_kw": "office"}, "bess": battery(power_kw=50)},
        controllers={"lower": lower | {"target": "bess", "priority": 1}, "shave": shave(120, priority=2) | keys},
    )
    assert results.summary["shave.excess_kwh"] > 0
    noted = [note for note in notes_of(results, "idle_controller") if "fill_below_kw" in note.remedy]
    assert [note.text[:3] for note in noted] == ["240"] * is_noted  # twice 3 h of 40 kW


@pytest.mark.parametrize(("step", "period"), [("1h", "1h"), ("15min", "30min"), ("30min", "2h")])
def test_the_surplus_is_stored_under_a_limit_with_a_period(step, period):
    components = SUNNY | {"pv": SUNNY["pv"] | {"profile": 1}, "bess": EMPTY}
    results = run(2, step, components=components, controllers={"cap": cap(0, period=period), "store": shave(0)})
    assert results.summary["charged_kwh"] == close(160)
    assert results.summary["curtailed_kwh"] == close(0)


def test_what_a_sleeping_limit_holds_back_is_not_charged_from_the_grid():
    """In the first hour the battery takes 30 kW, so the plant is held at 50 kW for both hours."""
    sections = {
        "values": {"sun": [1, 1]},
        "components": SUNNY | {"bess": EMPTY | {"power_kw": 30}},
        "controllers": {"cap": cap(0, period="2h"), "store": shave(0)},
        "events": [{"at": "2023-01-02 01:00", "set": {"bess.power_kw": 100}}],
    }
    assert run(2, **sections).values("bess.p_kw") == close([30, 30])


OF_THE_NET_LOAD = [
    {"type": "self_consumption", "target": "bess"},
    {"type": "self_consumption", "target": "bess", "loads": "load", "sources": "pv"},
    {"type": "dess", "target": "bess"},
    {"type": "load_following", "target": "engine", "storage": "bess"},
    shave(0, loads="load", sources="pv"),
]


def held_at(limit_kw, **keys):
    return {"type": "schedule", "target": "pv", "limit_kw": limit_kw, **keys}


@pytest.mark.parametrize("store", OF_THE_NET_LOAD)
@pytest.mark.parametrize(
    ("rules", "stored_kw"),
    [
        ({"held": held_at(70)}, [40, 50]),
        ({"held": held_at(70, priority=0), "cap": cap(0, priority=1)}, [40, 50]),
        ({"held": held_at(70, priority=2), "cap": cap(0, priority=1)}, [40, 50]),
        ({"held": held_at(5)}, [-15, -15]),
        ({"cap": cap(0, period="2h")}, [40, 40]),  # it wakes at 60 kW, and holds the plant there
    ],
)
def test_the_net_load_counts_what_another_controller_curtails(store, rules, stored_kw):
    engine = {"type": "generator", "p_max_kw": 50}
    results = at_site(rules | {"store": store}, bess=battery(energy_kwh=1000), engine=engine)
    assert results.values("bess.p_kw") == close(stored_kw)
    assert results.values("grid.import_kw") == close([0, 0])


@pytest.mark.parametrize("kind", ["self_consumption", "dess"])
@pytest.mark.parametrize(
    ("rule", "battery_bus", "is_curtailed"),
    [
        ({"type": "volt_watt", "target": "pv"}, 1, True),
        ({"type": "volt_var", "target": "pv"}, 1, True),
        (cap(600, branch="line.16"), 1, True),
        (cap(600, branch="line.16"), 17, False),
    ],
)
def test_on_a_feeder_only_the_losses_are_bought(kind, rule, battery_bus, is_curtailed):
    components = {
        "pv": {"type": "pv", "bus": 17, "rated_kw": 3000, "profile": 1},
        "bess": battery(bus=battery_bus, power_kw=3000, energy_kwh=9000, soc_initial=0),
    }
    controllers = {"curtail": rule, "store": {"type": kind, "target": "bess"}}
    results = run(network=FEEDER | {"load_scale": 0.1}, components=components, controllers=controllers)
    assert (results.summary["curtailed_kwh"] > 1) == is_curtailed
    assert results.values("grid.import_kw") == pytest.approx(results.values("grid.loss_kw"), abs=1e-3)


def test_what_is_curtailed_in_an_island_does_not_count_on_the_grid():
    components = {
        "roof": {"type": "pv", "bus": 1, "rated_kw": 500, "profile": 1},
        "bess": battery(bus=1, power_kw=500, energy_kwh=9000),
        "pv": {"type": "pv", "bus": 17, "rated_kw": 100, "profile": 1},
        "cut": battery(bus=17, energy_kwh=2000, grid_forming=True),
    }
    results = run(
        network=FEEDER | {"load_scale": 0.1},
        components=components,
        controllers={"held": held_at(30), "store": OF_THE_NET_LOAD[0]},
        events=[{"at": "2023-01-02", "outage": "line.16"}],
    )
    assert results.values("bess.p_kw") == close([500 - 0.1 * (3715 - 90)])


def test_a_ramp_that_is_curtailed_away_is_not_smoothed():
    smooth = {"type": "ramp_smoothing", "target": "bess", "ramp_kw_per_h": 4, "recovery_h": 1e9}
    components = SUNNY | {"bess": battery(energy_kwh=1000)}
    controllers = {"held": held_at(70), "smooth": smooth}
    results = run(4, values={"sun": [0.6, 1, 1, 1]}, components=components, controllers=controllers)
    assert results.values("bess.p_kw") == close([0, 6, 2, 0])  # the plant rises by 10 kW, and the export by 4 an hour


class Halving(cosim.Controller):
    available_kw = cosim.reads("{target}.available_kw")
    limit_kw = cosim.writes("{target}.limit_kw")

    def control(self, clock):
        self.limit_kw = self.available_kw / 2


def test_what_a_controller_of_the_user_curtails_is_noted():
    results = at_site({"half": Halving(target="pv"), "store": OF_THE_NET_LOAD[0]})
    (note,) = notes_of(results, "curtailment_bought")
    assert re.search(r"charged 80(\.0+)? kWh", note.text)
