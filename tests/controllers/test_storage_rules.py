"""Self-consumption, peak shaving, arbitrage and ramp smoothing, against arithmetic."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from builders import FEEDER, STAGES, battery, run, scenario

import cosim


def site(**more):
    return {"house": {"type": "load", "p_kw": "demand"}, "bess": battery(), **more}


def sunny(**more):
    return site(solar={"type": "pv", "rated_kw": 100, "profile": "sun"}, **more)


def rule(kind, target="bess", **keys):
    return {"type": kind, "target": target, **keys}


def exactly(values):
    return pytest.approx(values, abs=1e-4)


def test_a_surplus_charges_the_battery_in_the_same_step():
    values = {"demand": [10, 10, 10, 70, 70], "sun": [0.1, 0.4, 0.9, 0, 0]}
    results = run(5, values=values, components=sunny(), controllers={"own": rule("self_consumption")})
    assert results.values("bess.p_kw") == exactly([0, 30, 20, -70, -30])
    assert results.values("grid.import_kw") == exactly([0, 0, -60, 0, 40])


@pytest.mark.parametrize("kind", ["self_consumption", "dess"])
@pytest.mark.parametrize(("named", "p_kw"), [({"loads": "house", "sources": ["solar"]}, 30), ({"loads": "house"}, -10)])
def test_only_the_devices_that_a_rule_names_count(kind, named, p_kw):
    components = sunny(other={"type": "load", "p_kw": 500})
    own = rule(kind, **named)
    results = run(values={"demand": [10], "sun": [0.4]}, components=components, controllers={"own": own})
    assert results.values("bess.p_kw") == exactly([p_kw])


def test_self_consumption_keeps_its_reserve_for_an_outage():
    components = site(bess=battery(discharge_efficiency=0.8, grid_forming=True))
    results = run(
        3,
        values={"demand": [10, 10, 10]},
        components=components,
        controllers={"own": rule("self_consumption", reserve_soc=0.3)},
        events=[{"at": "2023-01-02 02:00", "outage": "grid"}],
    )
    assert results.values("bess.p_kw") == exactly([-10, -6, -10])  # 20 kWh above the reserve give 16


def test_a_surplus_is_stored_as_fast_as_each_stage_allows():
    components = sunny(bess=battery(soc_initial=0.5, charge_stages=STAGES))
    results = run(
        values={"demand": [0], "sun": [1]}, components=components, controllers={"a": rule("self_consumption")}
    )
    assert results.values("bess.p_kw") == exactly([25 * 0.4 + 15 * 0.6])


def test_one_rule_shares_its_request_among_batteries():
    components = site(bess=battery(power_kw=30), second=battery(power_kw=10), empty=battery(energy_kwh=0, power_kw=0))
    for entry in (rule("self_consumption"), rule("peak_shaving", limit_kw=0)):
        controllers = {"own": entry | {"target": ["bess", "second", "empty"]}}
        results = run(values={"demand": [20]}, components=components, controllers=controllers)
        assert [results.values(f"{name}.p_kw")[0] for name in ("bess", "second", "empty")] == exactly([-15, -5, 0])


def test_peak_shaving_holds_the_limit_and_recharges_under_it():
    controllers = {"shave": rule("peak_shaving", limit_kw=100)}
    results = run(6, values={"demand": [130, 130, 60, 20, 20, 150]}, components=site(), controllers=controllers)
    assert results.values("grid.import_kw") == exactly([100, 110, 100, 80, 20, 100])
    assert results.values("shave.excess_kw") == exactly([0, 10, 0, 0, 0, 0])
    assert (results.summary["shave.excess_kwh"], results.summary["shave.excess_hours"]) == exactly((10, 1))


def test_valley_filling_stops_at_its_own_level():
    controllers = {"shave": rule("peak_shaving", limit_kw=100, fill_below_kw=40)}
    results = run(3, values={"demand": [25, 70, 120]}, components=site(), controllers=controllers)
    assert results.values("grid.import_kw") == exactly([40, 70, 100])


def test_peak_shaving_of_a_named_load_ignores_the_others():
    controllers = {"shave": rule("peak_shaving", limit_kw=100, loads="house")}
    components = site(other={"type": "load", "p_kw": 500})
    results = run(2, values={"demand": [130, 90]}, components=components, controllers=controllers)
    assert results.values("bess.p_kw") == exactly([-30, 10])


def feeder(controllers, hours=3, events=(), **components):
    components = {"bess": battery(bus=17, power_kw=1000, energy_kwh=20000)} | components
    network = FEEDER | {"load_profile": "demand"}
    values = {"demand": [1.0, 0.9, 0.7][:hours]}
    return run(hours, values=values, network=network, components=components, controllers=controllers, events=events)


def test_the_limit_includes_the_losses_as_pandapower_finds_them():
    results = feeder({"shave": rule("peak_shaving", limit_kw=3200)})
    assert results.values("grid.import_kw") == pytest.approx([3200] * 3, abs=1e-3)
    net = pp.networks.case33bw()
    pp.create_load(net, 17, results.values("bess.p_kw")[0] / 1000)
    pp.runpp(net, numba=False)
    assert 1000 * net.res_ext_grid.p_mw.sum() == pytest.approx(3200, abs=0.01)


def test_with_its_defaults_it_holds_the_limit_through_a_year():
    sections = {
        "network": FEEDER | {"load_profile": "demand"},
        "series": {"demand": {"builtin": "ieee-rts"}},
        "components": {"bess": {"type": "battery", "bus": 5, "power_kw": 750, "energy_kwh": 6000}},
        "record": [],
    }
    summary = run(8760, controllers={"shave": rule("peak_shaving", limit_kw=3500)}, **sections).summary
    assert summary["peak_import_kw"] == pytest.approx(3500, abs=1e-3)
    assert summary["bess.discharged_kwh"] > 2 * 6000  # more than it could give without recharging


@pytest.mark.parametrize("ends", [(0, 1), (1, 0)])
def test_a_branch_is_relieved_whichever_way_it_is_drawn(ends):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, *ends, 1, 1e-3, 1e-3, 0, 1)
    components = {"house": {"type": "load", "bus": 1, "p_kw": 130}, "bess": battery(bus=1)}
    controllers = {"shave": rule("peak_shaving", limit_kw=100, branch="line.0")}
    results = run(network={"net": net}, components=components, controllers=controllers)
    assert results.values("bess.p_kw") == pytest.approx([-30], abs=1e-3)


def test_a_battery_that_is_not_behind_its_branch_is_refused():
    with pytest.raises(cosim.InputError, match=r"bess is not behind line\.24"):
        feeder({"shave": rule("peak_shaving", limit_kw=100, branch="line.24")})


@pytest.mark.parametrize("forms", [False, True])
def test_peak_shaving_leaves_a_battery_alone_that_is_cut_off(forms):
    bess = battery(bus=17, power_kw=1000, energy_kwh=20000, grid_forming=forms)
    events = [{"at": "2023-01-02 01:00", "duration": "1h", "outage": "line.16"}]
    results = feeder({"shave": rule("peak_shaving", limit_kw=3200)}, events=events, bess=bess)
    assert results.values("bess.p_kw")[1] == exactly(-0.9 * 90 * forms)  # bus 17 has 90 kW
    assert results.values("bess.request_kw")[1] == 0
    assert results.values("shave.excess_kw") == exactly([0, results.values("grid.import_kw")[1] - 3200, 0])
    assert results.values("grid.import_kw")[[0, 2]] == pytest.approx([3200, 3200], abs=1e-3)


@pytest.mark.parametrize("other_limit_kw", [100, 100.01, 120])
def test_two_shaving_rules_at_one_meter_take_turns_and_never_charge_from_each_other(other_limit_kw):
    controllers = {
        "a": rule("peak_shaving", limit_kw=100),
        "b": rule("peak_shaving", "second", limit_kw=other_limit_kw),
    }
    components = site(bess=battery(power_kw=30), second=battery())
    results = run(3, values={"demand": [60, 110, 160]}, components=components, controllers=controllers)
    assert results.values("bess.p_kw") == exactly([30, -10, -30])
    assert results.values("second.p_kw") == exactly([10, 0, other_limit_kw - 130])


def test_arbitrage_trades_at_its_thresholds_and_rests_between():
    trade = rule("arbitrage", charge_below_per_mwh=100, discharge_above_per_kwh=0.3, charge_kw=20)
    components = {"grid": {"type": "grid", "price_per_kwh": "price"}, "bess": battery()}
    results = run(4, values={"price": [0.1, 0.2, 0.3, 0.4]}, components=components, controllers={"trade": trade})
    assert results.values("bess.p_kw") == exactly([20, 0, -70, 0])


def test_peak_shaving_overrules_arbitrage_only_at_the_limit():
    controllers = {
        "trade": rule("arbitrage", charge_below_per_kwh=0.1, discharge_above_per_kwh=0.3, discharge_kw=5, priority=1),
        "shave": rule("peak_shaving", limit_kw=100, priority=2),
    }
    components = site(grid={"type": "grid", "price_per_kwh": "price"})
    values = {"price": [0.1, 0.2, 0.4, 0.4], "demand": [80, 50, 50, 120]}
    results = run(4, values=values, components=components, controllers=controllers)
    assert results.values("bess.p_kw") == exactly([20, 0, -5, -20])


def test_two_rules_on_one_battery_need_priorities():
    controllers = {"own": rule("self_consumption"), "shave": rule("peak_shaving", limit_kw=1)}
    with pytest.raises(cosim.InputError, match=r"own and shave each write bess\.request_kw"):
        run(values={"demand": [1]}, components=site(), controllers=controllers)


def test_ramp_smoothing_turns_a_jump_into_a_ramp():
    smooth = rule("ramp_smoothing", ramp_kw_per_h=120, recovery_h=1e9)
    values = {"demand": [0] * 12, "sun": [0.5] * 2 + [0.15] * 10}
    results = run(1, "5min", values=values, components=sunny(), controllers={"smooth": smooth})
    assert results.values("grid.import_kw")[:7] == exactly([-50, -50, -40, -30, -20, -15, -15])


@pytest.mark.parametrize("soc", [0, 1e-13])
def test_ramp_smoothing_takes_a_request_for_what_rounding_has_left_as_none(soc):
    sell = rule("arbitrage", charge_below_per_kwh=-2, discharge_above_per_kwh=-1, priority=0)
    smooth = rule("ramp_smoothing", ramp_kw_per_h=100, recovery_h=4, priority=1)
    components = site(grid={"type": "grid"}, bess=battery(soc_initial=soc))
    results = run(2, values={"demand": [20] * 2}, components=components, controllers={"sell": sell, "smooth": smooth})
    assert results.values("bess.p_kw")[1] == exactly(50 / 4)


def test_ramp_smoothing_returns_to_its_resting_charge_within_the_ramp():
    smooth = rule("ramp_smoothing", ramp_kw_per_h=5, recovery_h=4)
    components = site(bess=battery(soc_initial=0.1))
    results = run(48, values={"demand": [20] * 48}, components=components, controllers={"smooth": smooth})
    assert abs(np.diff(results.values("grid.import_kw"))).max() == exactly(5)
    assert results.values("bess.soc")[-1] == exactly(0.5)


@pytest.mark.parametrize(
    "entry",
    [
        rule("self_consumption", reserve_soc=0.2),
        rule("peak_shaving", limit_kw=10),
        rule("arbitrage", charge_below_per_kwh=0, discharge_above_per_kwh=1),
        rule("ramp_smoothing", ramp_kw_per_h=1),
    ],
    ids=lambda entry: entry["type"],
)
@pytest.mark.parametrize("size", [{"energy_kwh": 0}, {"power_kw": 0}])
def test_a_battery_of_no_size_changes_nothing(entry, size):
    results = run(3, values={"demand": [5, 50, 5]}, components=site(bess=battery(**size)), controllers={"a": entry})
    assert results.values("grid.import_kw") == exactly([5, 50, 5])


@pytest.mark.parametrize(
    "entry",
    [
        rule("self_consumption", reserve_soc=0.3),
        rule("peak_shaving", limit_kw=20),
        rule("arbitrage", charge_below_per_kwh=0.3, discharge_above_per_kwh=0.7, signal="solar.output_pu"),
        rule("time_of_use", charge={"hours": "22-6"}, discharge={"hours": "17-20"}),
        rule("demand_threshold", threshold_kw=40),
        rule("dess"),
    ],
    ids=lambda entry: entry["type"],
)
def test_hourly_inputs_give_the_same_charge_at_a_finer_step(entry):
    rng = np.random.default_rng(3)
    hourly = {"demand": rng.uniform(0, 80, 48), "sun": rng.uniform(0, 1, 48)}
    series = {name: {"values": values.tolist(), "step": "1h"} for name, values in hourly.items()}
    bess = battery(power_kw=40, soc_min=0.1, charge_stages=STAGES, charge_efficiency=0.9, discharge_efficiency=0.8)
    coarse, fine = (
        run(48, step, series=series, components=sunny(bess=bess), controllers={"a": entry}).values("bess.soc")
        for step in ("1h", "10min")
    )
    assert np.ptp(coarse) > 0.4
    assert fine[5::6] == pytest.approx(coarse, abs=1e-6)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (rule("peak_shaving", limit_kw=1, fill_below_kw=2), "above limit_kw"),
        (rule("peak_shaving", limit_kw=1, branch="line.0", loads="house"), "either a branch or"),
        (rule("peak_shaving", limit_kw=1, period="2h"), "Remove period"),
        (rule("self_consumption", forecast={"kind": "noise"}), "does not look ahead"),
        (rule("day_ahead", forecast={"error": 0.2}), "Add kind: noise"),
        (rule("arbitrage", charge_below_per_kwh=2, discharge_above_per_kwh=1), "Swap them"),
    ],
)
def test_contradictory_keys_are_refused(entry, message):
    with pytest.raises(cosim.InputError, match=message):
        scenario(controllers={"a": entry})
