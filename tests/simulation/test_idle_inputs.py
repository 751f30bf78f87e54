"""Each warning before a run, with a scenario that earns it and the nearest one that does not."""

import functools

import pandapower as pp
import pandas as pd
import pytest
from networks import empty_net

import cosim
from cosim.simulation import InnerSimulation

pytestmark = pytest.mark.slow

SITE = {
    "time": {"start": "2023-01-02", "duration": "1d"},
    "series": {"shape": {"values": [1, 0.5], "repeat": True}},
    "components": {
        "grid": {"type": "grid", "price_per_kwh": 0.2},
        "plant": {"type": "load", "p_kw": 100, "profile": "shape"},
        "solar": {"type": "pv", "rated_kw": 80, "profile": 0.5},
        "bess": {"type": "battery", "power_kw": 50, "energy_kwh": 100},
    },
    "controllers": {"rule": {"type": "self_consumption", "target": "bess"}},
}
GRID, PLANT, SOLAR, BESS = (f"components.{name}" for name in SITE["components"])
RULE, OTHER = "controllers.rule", "controllers.other"
NO_BATTERY = {BESS: None, RULE: None}
OUTAGE = {"at": "2023-01-02 06:00", "duration": "2h", "outage": "grid"}
TIMED = {"type": "time_of_use", "target": "bess", "charge": {"hours": "0-6"}, "discharge": {"hours": "16-20"}}
TRADE = {"type": "arbitrage", "target": "bess", "charge_below_per_kwh": 0.5, "discharge_above_per_kwh": 1}
TWIN = {"components.twin": SITE["components"]["bess"]}
SKY = {"series.sky": {"builtin": "tmy3-greensboro"}}
TURBINE = {**SKY, "components.turbine": {"type": "wind", "rated_kw": 100, "weather": "sky"}}
DIESEL = {
    "components.diesel": {"type": "generator", "p_max_kw": 100, "grid_forming": True},
    RULE: {"type": "cycle_charging", "target": "diesel", "storage": "bess"},
}


@functools.cache
def feeders(scaling=1.0):
    """A weak 110 kV line to bus 1, a transformer to bus 2, and from there the feeders 3-4 and 5."""
    net = empty_net()
    pp.create_buses(net, 6, [110, 110, 20, 20, 20, 20])
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 30, "149-AL1/24-ST1A 110.0")
    pp.create_transformer(net, 1, 2, "63 MVA 110/20 kV")
    pp.create_lines(net, [2, 3, 2], [3, 4, 5], 8.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_loads(net, [4, 5], 0.3, scaling=[1, scaling])
    pp.create_sgen(net, 4, 0.1, scaling=scaling)
    pp.create_shunt(net, 4, -0.3, max_step=2)
    return net


def on_network(**keys):
    return {"network": {"net": feeders(), **keys}, **{f"{place}.bus": 4 for place in (PLANT, SOLAR, BESS)}}


def notes_of(*changes):
    return InnerSimulation(functools.reduce(cosim.Scenario.override, changes, cosim.load(SITE)), threads=1).check()


def period(price=0.3, **window):
    return {"price_per_kwh": price, **window}


def table(unit, *columns):
    frame = pd.DataFrame(0.5, pd.date_range("2023-01-02", periods=24, freq="h", tz="UTC"), columns)
    return {"series.table": {"data": frame, "unit": unit}, "network.profiles": "table"}


# Each is: a sound scenario, the change that spoils it, and the code and the place of the one warning.
NET = on_network()
# ruff: noqa: E501
# fmt: off
CASES = [
    (on_network(generation_profile="shape"), {"network.net": feeders(0)}, "idle_input network.generation_profile"),
    (on_network(load_profile=0.5), {"network.load_scale": 0}, "idle_input network.load_profile"),
    (on_network(load_kw=600), {"network.load_kw": 6000}, "overridden_input network.load_kw"),
    (on_network(load_kw=600), {"network.load_kw": 0.6}, "overridden_input network.load_kw"),
    ({**on_network(load_kw="meter", generation_profile=0), "series.meter": {"values": [500], "repeat": True}},
     {f"{PLANT}.p_kw": "meter"}, "counted_twice network.load_kw"),
    ({**on_network(net=feeders(0)), **table("kW", "load.1")}, {"series.table.unit": "pu"}, "idle_input network.profiles"),
    ({**NET, **table("kW", "load.1", "sgen.0")}, {"network.load_profile": "shape"}, "overridden_input network.load_profile"),
    ({**NET, **table("kW", "load.1", "sgen.0")}, table("kW", "load.1"), "steady_generator network"),
    (on_network(vm_min_pu=0.95), {"network.net": None, **{f"{p}.bus": None for p in (PLANT, SOLAR, BESS)}}, "idle_input network.vm_min_pu"),
    (on_network(loading_max_percent=80), {"network.case": "case33bw"}, "idle_input network.loading_max_percent"),

    ({"series.shape": {"values": [1] * 96, "step": "15min"}}, {"series.shape.step": None}, "idle_input series.shape.values"),
    ({"series.shape.values": [1] * 24}, {"time.step": "15min"}, "overridden_input series.shape.values"),
    ({**TURBINE, "components.turbine.hub_height_m": 40}, {"components.turbine.hub_height_m": None}, "wind_height components.turbine"),
    ({**SKY, f"{SOLAR}.profile": None, f"{SOLAR}.weather": "sky", f"{SOLAR}.azimuth_deg": 90}, {f"{SOLAR}.tilt_deg": 0}, f"idle_input {SOLAR}.azimuth_deg"),

    ({f"{SOLAR}.profile": 1}, {f"{SOLAR}.profile": 1.5}, f"overridden_input {SOLAR}.profile"),
    ({f"{SOLAR}.rated_kva": 60}, {f"{SOLAR}.rated_kva": 0.06}, f"overridden_input {SOLAR}.rated_kw"),
    ({}, {f"{PLANT}.p_kw": 0}, f"idle_input {PLANT}.profile"),
    ({f"{PLANT}.leading": True, f"{PLANT}.power_factor": 0.9}, {f"{PLANT}.power_factor": None}, f"idle_input {PLANT}.leading"),
    ({f"{PLANT}.priority": 1, "events": [OUTAGE], f"{BESS}.grid_forming": True}, {f"{BESS}.grid_forming": False}, f"idle_input {PLANT}.priority"),
    ({f"{BESS}.power_kw": 0, f"{BESS}.energy_kwh": 0}, {f"{BESS}.energy_kwh": 100}, f"idle_device {BESS}"),
    ({f"{BESS}.soc_min": 0.5}, {f"{BESS}.soc_max": 0.5}, f"idle_device {BESS}"),
    ({RULE: None, f"{BESS}.grid_forming": True, "events": [OUTAGE]}, {"events": []}, f"idle_device {BESS}"),
    ({**TWIN, RULE: None, "schedule": {}}, {"schedule.target": "twin"}, f"idle_device {BESS}"),
    (DIESEL, {"components.diesel.reserve_kw": 10}, "idle_input components.diesel.reserve_kw"),

    ({f"{GRID}.tariff": [period(months=[1]), period(months=[7])]}, {f"{GRID}.tariff.0": None}, f"idle_input {GRID}.tariff"),
    ({f"{GRID}.tariff": [period(weekdays="weekdays")]}, {f"{GRID}.tariff.1": period(weekdays="weekend")}, f"overridden_input {GRID}.price_per_kwh"),
    ({**NO_BATTERY, f"{GRID}.export_price_per_kwh": 0.1}, {SOLAR: None}, f"idle_input {GRID}.export_price_per_kwh"),
    ({**NO_BATTERY, SOLAR: None, f"{GRID}.export_price_per_kwh": 0.1, "variants": {"sunny": {SOLAR: SITE["components"]["solar"]}}},
     {"variants": {}}, f"idle_input {GRID}.export_price_per_kwh"),
    ({f"{BESS}.grid_forming": True}, {f"{GRID}.connected": False}, f"idle_input {GRID}"),

    ({"events": [OUTAGE]}, {"events.1": {**OUTAGE, "duration": "1h"}}, "idle_event events.1"),
    ({"events": [{"at": "2023-01-02 06:00", "set": {"bess.power_kw": 40}}]}, {"events.0.set": {"bess.power_kw": 50}}, "idle_event events.0"),
    ({**NET, "events": [{"at": "2023-01-02 06:00", "open": "line.3"}]}, {"events.0": {"at": "2023-01-02 06:00", "close": "line.3"}}, "idle_event events.0"),
    ({"events": [{"outage": "grid", "failures_per_year": 5000, "repair_time": "2h"}]}, {"events.0.failures_per_year": 1e-6}, "idle_event events.0"),
    ({**NO_BATTERY, "events": [{**OUTAGE, "outage": "solar"}]}, {f"{SOLAR}.in_service": False}, "idle_event events.0"),
    ({"events": [OUTAGE]}, {"events.0.seed": 3}, "idle_input events.0.seed"),

    ({f"{BESS}.ageing": {"cycle_life": 3000}, f"{BESS}.costs": {"capital_per_kwh": 300}}, {f"{BESS}.costs": None}, f"idle_input {BESS}.ageing"),
    ({f"{BESS}.ageing": {"cycle_life": 3000}, f"{BESS}.costs": {"capital_per_kwh": 300}}, {f"{BESS}.costs.replacement_at_years": [10]}, f"overridden_input {BESS}.ageing"),
    ({f"{BESS}.ageing": {"calendar_life_years": 10, "end_of_life_capacity": 0.8}}, {f"{BESS}.ageing.cycle_depth": 1}, f"idle_input {BESS}.ageing.cycle_depth"),
    ({f"{SOLAR}.costs": {"replacement_per_kw": 90, "replacement_at_years": [10]}}, {f"{SOLAR}.costs.replacement_at_years": None}, f"idle_input {SOLAR}.costs.replacement_per_kw"),
    ({f"{SOLAR}.costs": {"replacement_per_kw": 90, "replacement_at_years": [10]}}, {f"{SOLAR}.costs.life_years": 10}, f"idle_input {SOLAR}.costs.replacement_at_years"),
    ({f"{SOLAR}.costs": {"capital_per_kw": 900, "life_years": 25}}, {f"{SOLAR}.costs.capital_per_kw": None}, f"idle_input {SOLAR}.costs.life_years"),
    ({**NO_BATTERY, f"{SOLAR}.costs": {"capital_per_kw": 900}}, {f"{SOLAR}.in_service": False}, f"idle_device {SOLAR}"),
    ({"events": [{"at": "2023-01-02 06:00", "set": {"bess.power_mw": 0.04}}]}, {f"{BESS}.costs": {"capital_per_kw": 9}}, f"overridden_input {BESS}.costs"),
    ({**TWIN, f"{RULE}.target": ["bess", "twin"], f"{BESS}.technology": "lead-acid-usd-2018", "components.twin.technology": "battery-usd-2019"},
     {"components.twin.technology": "lead-acid-cny-2018"}, "mixed_currencies components"),
    ({f"{BESS}.costs": {"capital_per_kw": 9}, "economics.interest_rate": 0.08}, {f"{BESS}.costs": None}, "idle_input economics.interest_rate"),
    ({f"{BESS}.costs": {"capital_per_kw": 9}, "economics.upgrade_cost_per_kw": 8}, {f"{BESS}.costs": None}, "idle_input economics.upgrade_cost_per_kw"),

    ({f"{RULE}.priority": 1, OTHER: {**TIMED, "priority": 2}}, {f"{RULE}.priority": 3}, f"idle_controller {OTHER}"),
    ({f"{RULE}.period": "12h"}, {f"{RULE}.period": "1d"}, f"idle_controller {RULE}"),
    ({}, {f"{BESS}.in_service": False}, f"idle_controller {RULE}"),
    ({f"{BESS}.soc_initial": 0}, {SOLAR: None}, f"idle_controller {RULE}"),
    ({**TWIN, f"{RULE}.loads": "plant", OTHER: {"type": "self_consumption", "target": "twin"}}, {f"{RULE}.loads": None}, f"counted_twice {RULE}"),
    ({f"{RULE}.reserve_soc": 0.9}, {f"{BESS}.soc_max": 0.8}, f"overridden_input {RULE}.reserve_soc"),
    ({**DIESEL, f"{BESS}.soc_max": 0.7}, {f"{RULE}.stop_soc": 0.8}, f"overridden_input {RULE}.stop_soc"),
    ({f"{RULE}.reserve_soc": 0.2, f"{BESS}.soc_min": 0.2}, {f"{BESS}.soc_min": 0.3}, f"overridden_input {RULE}.reserve_soc"),
    ({f"{RULE}.type": "dess", f"{RULE}.preset_soc": 0.2, f"{RULE}.hysteresis_soc": 0.1}, {f"{RULE}.preset_soc": 0}, f"idle_input {RULE}.hysteresis_soc"),
    ({f"{RULE}.type": "dess", f"{RULE}.contract_price_per_kwh": 0.2}, {f"{GRID}.price_per_kwh": 0.3}, f"idle_input {RULE}.contract_price_per_kwh"),
    ({RULE: {"type": "peak_shaving", "target": "bess", "limit_kw": 1, "fill_below_kw": "shape"}}, {f"{RULE}.limit_kw": 0.9}, f"overridden_input {RULE}.fill_below_kw"),
    ({RULE: TIMED}, {f"{RULE}.charge.weekdays": "weekend"}, f"idle_input {RULE}.charge"),
    ({RULE: {**TIMED, "period": "4h"}}, {f"{RULE}.period": "12h"}, f"idle_input {RULE}.discharge"),
    ({RULE: TIMED}, {"time.step": "1d"}, f"step_too_long {RULE}"),
    ({RULE: {**TIMED, "charge_kw": 50}}, {f"{RULE}.charge_kw": 60}, f"overridden_input {RULE}.charge_kw"),
    ({RULE: {"type": "schedule", "target": "bess", "p_kw": -50}}, {f"{RULE}.p_kw": -500}, f"overridden_input {RULE}.p_kw"),
    ({RULE: TRADE, f"{GRID}.price_per_kwh": "shape"}, {f"{RULE}.charge_below_per_kwh": 0.4}, f"idle_controller {RULE}"),
    ({RULE: TRADE, f"{GRID}.price_per_kwh": "shape"}, {PLANT: None}, f"idle_controller {RULE}"),
    ({RULE: {"type": "demand_threshold", "target": "bess", "threshold_kw": 99}}, {f"{RULE}.threshold_kw": 100}, f"idle_controller {RULE}"),
    ({RULE: {"type": "peak_shaving", "target": "bess", "limit_kw": 59}}, {f"{RULE}.limit_kw": 61}, f"idle_controller {RULE}"),
    ({RULE: {"type": "peak_shaving", "target": "bess", "limit_kw": 59}, GRID: {"type": "grid"}}, {f"{GRID}.connected": False}, f"idle_controller {RULE}"),
    ({BESS: None, "components.roof": {"type": "pv", "rated_kw": 60, "profile": 1}, RULE: {"type": "export_limit", "target": ["solar", "roof"], "limit_kw": 0}},
     {f"{RULE}.target": "solar"}, f"idle_controller {RULE}"),
    ({"schedule": {"optimiser": "genetic", "population": 10}}, {"schedule.optimiser": "convex"}, "idle_input schedule.population"),
    ({"schedule": {"no_charge": {"months": [1]}}}, {"schedule.no_charge.months": [7]}, "idle_input schedule.no_charge"),
    ({}, {f"{RULE}.forecast": {"kind": "perfect", "error": 0.2}}, f"idle_input {RULE}.forecast.error"),

    ({**NET, RULE: {"type": "demand_threshold", "target": "bess", "threshold_kw": 9, "signal": "line.2.p_kw"}}, {f"{BESS}.bus": 3}, f"idle_controller {RULE}"),
    ({**NET, f"{BESS}.bus": 3, RULE: {"type": "peak_shaving", "target": "bess", "limit_kw": 70, "loads": "plant"}}, {f"{BESS}.bus": 5}, f"idle_controller {RULE}"),
    ({**NET, OTHER: {"type": "volt_var", "target": "solar"}}, {f"{SOLAR}.bus": 0}, f"idle_controller {OTHER}"),
    ({}, {OTHER: {"type": "volt_var", "target": ["solar", "bess"]}}, f"idle_controller {OTHER}"),
    ({}, {OTHER: {"type": "volt_watt", "target": "solar"}}, f"idle_controller {OTHER}"),
    ({**NET, OTHER: {"type": "volt_var", "target": "solar", "prefer": "active"}}, {f"{SOLAR}.profile": 1}, f"idle_controller {OTHER}"),
    ({**NET, OTHER: {"type": "tap_changer", "target": "trafo.0", "bus": 4}}, {f"{OTHER}.bus": 1}, f"idle_controller {OTHER}"),
    ({**NET, OTHER: {"type": "tap_changer", "target": "trafo.0", "delay": "23h"}}, {f"{OTHER}.delay": "1d"}, f"idle_controller {OTHER}"),
]
# fmt: on


@pytest.mark.parametrize(("sound", "change", "warning"), CASES, ids=[case[2] for case in CASES])
def test_a_warning_comes_with_its_cause_and_only_then(sound, change, warning):
    assert notes_of(sound) == []
    notes = notes_of(sound, change)
    assert [f"{note.code} {note.place}" for note in notes] == [warning]
    assert notes[0].remedy


def test_a_class_of_the_user_may_give_a_key_another_meaning():
    class Clever(type(cosim.load(SITE).components["plant"])):
        pass

    assert notes_of({PLANT: Clever(p_kw=100, profile="shape", leading=True)}) == []


def test_the_series_of_a_long_run_are_checked_too():
    rule = {"type": "peak_shaving", "target": "bess", "limit_kw": 61}
    (note,) = notes_of({"time.duration": "2d", "time.step": "1s", RULE: rule})
    assert "60 kW at most" in note


QUARTERS = [100.0] * 40 + [300.0] + [100.0] * 55  # the hour with the peak has a mean of 150 kW
METER = {
    "time.duration": "31d",
    "time.start": "2023-01-01",
    "series.shape": {"values": QUARTERS, "step": "15min", "repeat": True},
    PLANT: {"type": "load", "p_kw": "shape"},
    SOLAR: None,
    **NO_BATTERY,
}
ON_FEEDER = {"network.net": feeders(0), f"{PLANT}.bus": 5, "series.shape.scale": 10}
CHARGED = {f"{GRID}.demand_charge_per_kw": 20}
AS_SERIES = pd.Series(QUARTERS * 31, pd.date_range("2023-01-01", periods=96 * 31, freq="15min", tz="UTC"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (CHARGED, "demand charge is then 6,000.00, not 3,000.00"),
        ({**CHARGED, "time.step": "30min"}, "6,000.00, not 4,000.00"),
        ({**CHARGED, "series.shape": None, f"{PLANT}.p_kw": AS_SERIES}, "6,000.00, not 3,000.00"),
        ({**CHARGED, SOLAR: {"type": "pv", "rated_kw": 100, "profile": 0.5}}, "5,000.00, not 2,000.00"),
        ({**CHARGED, PLANT: None, "network": {"net": feeders(0), "load_kw": "shape"}}, "6,000.00, not 3,000.00"),
        ({f"{GRID}.import_limit_kw": 200}, "grid.import_limit_kw by up to 100 kW, not 0"),
        # 3 MW at 20 kV are 87 A, of the cable's 252 A; its charging current adds little.
        ({**ON_FEEDER, "network.loading_max_percent": 30}, "loaded to 35%"),
        ({**ON_FEEDER, "network.vm_min_pu": 0.995}, "p.u. beyond its limit"),
        # The peak's hour draws 37.5 kWh and feeds in as much, for nothing: 31 x 37.5 x 0.2.
        ({SOLAR: {"type": "pv", "rated_kw": 150, "profile": 1}}, "Energy then costs 232.50, not 0"),
    ],
)
def test_a_step_that_hides_a_peak_is_named_with_the_difference(changes, words):
    (note,) = notes_of(METER, changes)
    assert (note.code, words in note) == ("hidden_peak", True), note


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {f"{GRID}.import_limit_kw": 300},
        ON_FEEDER,
        {**CHARGED, "time.step": "15min"},
        {**CHARGED, "series.shape.values": [100, 104]},
        {**CHARGED, "series.shape": {"values": [50, 250, 150], "step": "5min", "repeat": True}},
    ],
)
def test_a_peak_that_is_seen_or_small_or_not_billed_gets_no_warning(changes):
    assert notes_of(METER, changes) == []


def test_a_hidden_peak_names_the_highest_import_only_if_that_differs():
    """January's peak lasts an hour. February's lasts a quarter of one: 20 x (300 + 290), not 20 x (300 + 147.5)."""
    values = [300] * 4 + [100] * (96 * 40 - 4) + [290] + [100] * (96 * 19 - 1)
    (note,) = notes_of(METER, CHARGED, {"time.duration": "59d", "series.shape.values": values})
    assert ("11,800.00, not 8,950.00" in note, "import reaches" in note) == (True, False)
    assert "import reaches 300 kW, not 150" in notes_of(METER, CHARGED)[0]


def run_of(*changes, command=cosim.run):
    result = command(functools.reduce(cosim.Scenario.override, changes, cosim.load(SITE)))
    return result, [note for note in result.notes if note.code == "hidden_peak"]


# The highest peak lasts an hour, and a battery removes it. That at 08:00 lasts a quarter of one, with a mean of 147.5.
TWO_PEAKS = {
    **{key: value for key, value in METER.items() if key not in NO_BATTERY},
    "series.shape": {
        "values": [100] * 32 + [290] + [100] * 31 + [300] * 4 + [100] * 28,
        "step": "15min",
        "repeat": True,
    },
    BESS: {"type": "battery", "power_kw": 150, "energy_kwh": 200, "soc_initial": 0},
    RULE: {**TIMED, "charge": {"hours": "0-5"}, "discharge": {"hours": "16-17"}, "charge_kw": 40},
}
SHAVING = {RULE: {"type": "peak_shaving", "target": "bess", "limit_kw": 160}}


@pytest.mark.parametrize(
    ("changes", "command", "words"),
    [
        (CHARGED, cosim.run, "demand charge is then 5,800.00, not 3,000.00"),
        (CHARGED, cosim.schedule, "demand charge is then"),
        ({f"{GRID}.import_limit_kw": 280}, cosim.run, "by up to 10 kW, not 0"),
    ],
)
def test_a_peak_that_is_the_highest_only_once_a_battery_acts_is_named(changes, command, words):
    (note,) = run_of(TWO_PEAKS, changes, command=command)[1]
    assert words in note


def test_a_hidden_peak_that_the_controller_would_shave_too_gets_no_warning():
    hourly, notes = run_of(TWO_PEAKS, CHARGED, SHAVING)
    fine, _ = run_of(TWO_PEAKS, CHARGED, SHAVING, {"time.step": "15min"})
    assert (hourly.summary["demand_cost"], fine.summary["demand_cost"], notes) == (*[pytest.approx(3200)] * 2, [])


# 400 kW for a quarter of an hour are 50 kWh more than 200 kW can give.
ISLAND = {
    "series.shape": {"values": [100] * 28 + [400] + [100] * 67, "step": "15min"},
    PLANT: {"type": "load", "p_kw": "shape"},
    BESS: {"type": "battery", "power_kw": 200, "energy_kwh": 9000, "soc_initial": 1, "grid_forming": True},
    **dict.fromkeys((GRID, SOLAR, RULE)),
}
ALONE = {f"{GRID}.connected": False}
GENSET = {"components.diesel": {"type": "generator", "p_max_kw": 100, "grid_forming": True}}


@pytest.mark.parametrize(
    ("changes", "shed_kwh"),
    [
        ({"events": [OUTAGE]}, 50),
        (ALONE, 50),
        ({**ALONE, **GENSET}, 25),
        ({**ALONE, SOLAR: {"type": "pv", "rated_kw": 40, "profile": 1}}, 40),
        ({**ALONE, f"{BESS}.power_kw": 400}, 0),
        ({"events": [{**OUTAGE, "duration": "1h"}]}, 0),
    ],
)
def test_a_step_that_hides_a_peak_which_an_island_cannot_carry_is_named(changes, shed_kwh):
    fine, _ = run_of(ISLAND, changes, {"time.step": "15min"})
    assert fine.summary["unserved_kwh"] == pytest.approx(shed_kwh, abs=1e-3)
    notes = run_of(ISLAND, changes)[1]
    assert [f": {shed_kwh} kWh are then not served, not 0." in note for note in notes] == [True] * bool(shed_kwh)


@pytest.mark.parametrize(("powers_kw", "is_named"), [([200, 400, 600], True), ([100, 400, 600], False)])
def test_a_sizing_study_names_the_hidden_peak_of_its_best_design(powers_kw, is_named):
    study = {
        f"{BESS}.costs": {"capital_per_kw": 100},
        "size": {"vary": {f"{BESS}.power_kw": powers_kw}, "minimize": "investment"},
        "expect": [{"summary": "unserved_kwh", "at_most": 0}],
    }
    notes = run_of(ISLAND, ALONE, study, command=functools.partial(cosim.size, workers=1))[1]
    assert ["50 kWh are then not served" in note for note in notes] == [True] * is_named


def test_the_schedule_section_is_idle_beside_a_day_ahead_controller_but_not_in_a_schedule():
    planned = {RULE: {"type": "day_ahead", "target": "bess"}, "schedule": {"wear_cost_per_kwh": 1, "horizon": "1d"}}
    (note,) = notes_of(planned)
    assert (note.code, note.place) == ("idle_input", "schedule.wear_cost_per_kwh")
    assert notes_of(planned, {f"{RULE}.wear_cost_per_kwh": 1}) == []
    assert notes_of(planned, TWIN, {"schedule.target": "twin"}) == []
    assert note not in run_of(planned, command=cosim.schedule)[0].notes
    study = {"size": {"vary": {f"{BESS}.energy_kwh": [100]}}}
    assert note in run_of(planned, study, command=functools.partial(cosim.size, workers=1))[0].notes


SELLS = {f"{GRID}.export_price_per_kwh": 0.05}
FARM = {**NO_BATTERY, f"{PLANT}.p_kw": 15, f"{SOLAR}.rated_kw": 5000}


@pytest.mark.parametrize(
    ("correct", "mistake"),
    [
        ({**FARM, **SELLS}, {f"{SOLAR}.rated_kw": 5_000_000}),
        ({**FARM, f"{PLANT}.p_kw": 2, f"{GRID}.export_limit_kw": 2000}, {f"{GRID}.export_limit_kw": 2}),
        ({**FARM, SOLAR: {"type": "wind", "rated_kw": 12_000, "profile": 0.4}}, {f"{PLANT}.p_kw": 0.015}),
        (
            {**SELLS, f"{PLANT}.p_kw": 20, f"{BESS}.power_kw": 10_000, f"{BESS}.energy_kwh": 20_000},
            {f"{PLANT}.p_kw": 0.5},
        ),
        ({**NO_BATTERY, f"{PLANT}.p_kw": 8000, f"{SOLAR}.rated_kw": 30}, {f"{PLANT}.p_kw": 8_000_000}),
        ({**NO_BATTERY, **SELLS, f"{PLANT}.p_kw": 3, f"{SOLAR}.rated_kw": 10}, {f"{SOLAR}.rated_kw": 10_000}),
        ({**NO_BATTERY, f"{PLANT}.p_kw": 3, f"{SOLAR}.rated_kw": 10}, {f"{PLANT}.p_kw": 3000}),
        ({f"{GRID}.price_per_kwh": 31}, {f"{SOLAR}.costs": {"capital_per_kw": 900}}),
        ({f"{GRID}.price_per_kwh": 150, f"{SOLAR}.costs": {"capital_per_kw": 1_500_000}}, {f"{SOLAR}.costs": None}),
    ],
)
def test_plants_factories_and_other_currencies_are_in_scale_and_their_mistakes_are_not(correct, mistake):
    assert notes_of(correct) == []
    assert "unlikely_size" in [note.code for note in notes_of(correct, mistake)]


def test_a_standby_battery_is_told_to_get_an_outage():
    (note,) = notes_of({RULE: None, f"{BESS}.grid_forming": True})
    assert (note.code, "add an outage" in note.remedy) == ("idle_device", True)


def test_self_consumption_with_no_source_is_named_in_a_long_run_and_in_a_sizing_study():
    year = {"time.duration": "365d", "size": {"vary": {f"{BESS}.energy_kwh": [100, 200]}}}
    assert [note.code for note in notes_of(year, {SOLAR: None})] == ["idle_controller"]
    assert notes_of(year) == notes_of({SOLAR: None}) == []
    assert notes_of(year, {SOLAR: None, "variants": {"sunny": {SOLAR: SITE["components"]["solar"]}}}) == []


@pytest.mark.parametrize(
    ("unit", "changes", "is_mixed"),
    [
        ("EUR/MWh", {"economics.currency": "€"}, False),
        ("EUR/MWh", {"economics.currency": "USD"}, True),
        ("c€/kWh", {f"{BESS}.technology": "lead-acid-usd-2018"}, True),
        ("$/MWh", {f"{BESS}.technology": "lead-acid-usd-2018"}, False),
        ("ct/kWh", {"economics.currency": "USD"}, False),
        ("EUR/MWh", {"economics.currency": "USD", "series.spot.scale": 1.1}, False),
        ("SEK/MWh", {"series.sold": {"values": [5], "repeat": True, "unit": "GBp/kWh"}, f"{GRID}.export_price_per_kwh": "sold"}, True),
    ],
)  # fmt: skip
def test_prices_in_several_currencies_are_named(unit, changes, is_mixed):
    spot = {"series.spot": {"values": [30], "repeat": True, "unit": unit}, f"{GRID}.price_per_kwh": "spot"}
    assert [note.code for note in notes_of(spot, changes)] == ["mixed_currencies"] * is_mixed


@pytest.mark.parametrize(
    ("saturday", "year", "fitting"),
    [(50, 2023, None), (92, 2023, None), (50, 2018, 2017), (25, 2022, 2017), (92, 2025, 2023)],
)
def test_a_list_that_begins_on_a_sunday_fits_only_years_that_do(saturday, year, fitting):
    """2017 and 2023 begin on a Sunday."""
    week = [30, 90, 90, 90, 90, 90, saturday]
    office = {
        "time": {"start": f"{year}-01-01", "duration": "60d"},
        f"{PLANT}.profile": "office",
        "series.shape": None,
        "series.office": {
            "data": pd.Series([week[hour // 24 % 7] / 100 for hour in range(8760)]),
        },
    }
    notes = notes_of(office, {f"{GRID}.tariff": [period(weekdays="weekdays")]})
    assert [f"such as {fitting}." in note.remedy for note in notes] == [True] * bool(fitting)
    assert notes_of(office) == []


@pytest.mark.parametrize(("power", "scale"), [({"series": "sold", "scale": -1}, 1), ("sold", -1)])
def test_a_meters_export_is_a_negative_load_only_beside_its_import(power, scale):
    sold = {
        "series.sold": {"values": [90], "repeat": True, "scale": scale},
        "components.roof": {"type": "load", "p_kw": power},
    }
    assert notes_of(sold) == []
    assert [note.code for note in notes_of(sold, {PLANT: None, "series.shape": None})] == ["negative_load"]
