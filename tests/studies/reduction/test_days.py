import cloudpickle
import numpy as np
import pytest
from reduced_years import BATTERY, SELF_CONSUMPTION, full, model_of, reduced, site

import cosim
from cosim.engine.inputs import Inputs
from cosim.studies.reduction.combined_days import likeliest
from cosim.studies.reduction.drivers import Drivers
from cosim.studies.reduction.stress import LinearNetwork

METHODS = [
    {"method": "typical_days", "days": 6},
    {"method": "combined_days", "clusters": 3, "days": 5},
    {"method": "given_days", "weights": {"2": 3, "9": 1}},
    {"method": "markov", "states": 3},
    {"method": "markov", "states": 3, "joint": True},
]
CALENDARS = [
    {},
    {"extra_h": 7},
    {"start": "2023-01-02 15:00"},
    {"start": "2023-03-20", "timezone": "Europe/Berlin"},
    {"start": "2023-10-20", "timezone": "Europe/Berlin", "extra_h": 5},
]
WEEKDAY_TARIFF = [{"hours": "8-20", "weekdays": ["mon", "tue", "wed", "thu", "fri"], "price_per_kwh": 0.5}]


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("entry", METHODS)
def test_weights_add_up_to_the_run(entry, calendar):
    scenario = site(14, {"components.pump": {"type": "load", "p_kw": 10}}, **calendar)
    summary, hours = reduced(scenario, **entry), scenario.time.timeline().steps
    assert summary["hours"] == pytest.approx(hours)
    assert summary["pump.demand_kwh"] == pytest.approx(10 * hours)


@pytest.mark.parametrize("days", [365, 1000])
def test_as_many_days_as_the_year_has_give_the_full_run(days):
    scenario = cosim.load("feeder-year", {"components.grid.demand_charge_per_kw": 30, "time.timezone": "Europe/Berlin"})
    assert reduced(scenario, method="typical_days", days=days) == pytest.approx(full(scenario), rel=1e-12)


def test_without_a_preview_days_are_chosen_without_regard_to_the_rules():
    idle = site(changes={"components.bess": BATTERY})
    entry = {"method": "typical_days", "days": 8, "preview": False}
    days = [model_of(scenario, **entry).describe() for scenario in (idle, site(changes=SELF_CONSUMPTION))]
    assert days[0] == days[1]


def test_the_extreme_days_are_kept_even_on_a_short_day():
    scenario = site(extra_h=20)
    scenario = scenario.override(
        {"components.spike": {"type": "load", "p_kw": "spike"}, "series.spike": {"values": [0] * 690 + [500, 0]}}
    )
    summary, truth = reduced(scenario, method="typical_days", days=5), full(scenario)
    assert summary["peak_import_kw"] == truth["peak_import_kw"] > 500
    assert summary["peak_export_kw"] == truth["peak_export_kw"] > 0
    assert summary["spike.demand_kwh"] == pytest.approx(500)


def test_each_day_type_of_the_tariff_keeps_its_share():
    days = model_of(site(changes={"components.grid.tariff": WEEKDAY_TARIFF}), method="typical_days", days=6).days
    assert days.weights[days.numbers % 7 >= 5].sum() == pytest.approx(8)
    assert days.weights.sum() == pytest.approx(28)
    assert days.weights.min() >= 1


def test_an_outage_counts_once():
    scenario = site(changes={"events": [{"at": "2023-01-11 18:00", "duration": "3h", "outage": "grid"}]})
    assert reduced(scenario, method="typical_days", days=6)["unserved_kwh"] == pytest.approx(
        full(scenario)["unserved_kwh"]
    )
    for entry in METHODS[1], METHODS[3]:
        assert "unserved_kwh" not in reduced(scenario, **entry)


def test_a_weight_scales_totals_and_never_the_state_of_charge():
    scenario = site(changes=SELF_CONSUMPTION)
    year = cosim.run(scenario)
    model = model_of(scenario, method="given_days", weights={"2023-01-12": 28}, warm_up_days=10)
    trace = model.trace(scenario, ["bess.soc"])
    assert trace.signals["bess.soc"] == pytest.approx(year.values("bess.soc")[240:264])
    assert trace.outcome.summary["discharged_kwh"] == pytest.approx(
        -28 * year.values("bess.p_kw")[240:264].clip(max=0).sum()
    )
    assert "bess.soc_final" not in trace.outcome.summary


def test_the_initial_charge_is_not_had_many_times():
    drain = {"type": "schedule", "target": "bess", "p_kw": -1}
    scenario = site(changes={"components.bess": BATTERY, "controllers.rule": drain})
    summary = reduced(scenario, method="given_days", weights={"0": 14, "9": 14})
    assert summary["discharged_kwh"] <= 0.5 * 160
    assert summary["storage_drift_kwh"] == 0


def test_drift_is_the_energy_that_weights_conjure():
    drain = {"type": "schedule", "target": "bess", "p_kw": -1}
    store = BATTERY | {"energy_kwh": 10_000, "soc_initial": 0.01, "discharge_efficiency": 1}
    scenario = site(changes={"components.bess": store, "controllers.rule": drain})
    summary = reduced(scenario, method="given_days", weights={"3": 28})
    assert summary["storage_drift_kwh"] == pytest.approx(28 * 24 - 100)


@pytest.mark.parametrize("entry", METHODS[:3])
@pytest.mark.parametrize("charging", ["0-6", "22-4"])
def test_the_last_days_cycle_wears_the_cells_like_any_other(entry, charging):
    rule = {"type": "time_of_use", "target": "bess", "charge": {"hours": charging}, "discharge": {"hours": "12-18"}}
    store = BATTERY | {"soc_initial": 0, "ageing": {"cycle_life": 1000, "cycle_depth": 1}}
    summary = reduced(site(changes={"components.bess": store, "controllers.rule": rule}), **entry)
    assert summary["bess.cycle_wear"] == pytest.approx(28 / 1000, rel=0.01)


def test_the_demand_charge_is_on_each_months_own_peak():
    scenario = site(70, {"components.grid.demand_charge_per_kw": 10})
    assert reduced(scenario, method="typical_days", days=3)["total_cost"] == pytest.approx(
        full(scenario)["total_cost"], rel=0.03
    )
    assert reduced(scenario, method="typical_days", days=3)["demand_cost"] == pytest.approx(
        full(scenario)["demand_cost"]
    )


def test_an_expectation_on_a_signal_is_judged():
    scenario = site(changes={"expect": [{"signal": "grid.import_kw", "at_most": 90}]})
    assert "grid.import_kw" in model_of(scenario, method="typical_days", days=4).evaluate(scenario).reason


@pytest.mark.parametrize("entry", METHODS)
def test_constant_series_and_dark_pv_are_exact(entry):
    scenario = site(
        14,
        {"series.demand.values": [50], "series.sun.values": [0]}
        | SELF_CONSUMPTION
        | {"components.bess": BATTERY | {"soc_initial": 0}},
    )
    model = cloudpickle.loads(cloudpickle.dumps(model_of(scenario, **entry)))
    assert model.evaluate(scenario).summary["energy_cost"] == pytest.approx(50 * 0.3 * 14 * 24)


@pytest.mark.parametrize("entry", [{"method": "typical_days", "days": 8}, {"method": "combined_days", "clusters": 5}])
def test_more_clusters_than_distinct_days(entry):
    scenario = site(21, {"series.demand.values": [10] * 24 + [30] * 48, "series.sun.values": [0]})
    model = model_of(scenario, **entry)
    assert sorted(model.days.weights) == pytest.approx([7, 14])
    assert model.evaluate(scenario).summary["import_kwh"] == pytest.approx(7 * 24 * 70)
    assert model.notes


def test_combined_days_take_inputs_as_independent():
    # The sun shines exactly on the days of high load, so nothing is exported. One combination in four does export.
    changes = {"series.demand.values": [0] * 24 + [150] * 24, "series.sun.values": [0] * 24 + [1] * 24}
    summary = reduced(site(20, changes), method="combined_days", clusters=2)
    assert summary["export_kwh"] == pytest.approx(150 * 24 * 20 / 4)


def test_li_et_als_table_3_is_the_likeliest_ten_renormalised():
    # The table's own ratios give PV's four shares, 0.669 for load 1 against load 2, and 0.53 for wind 4 against wind 1.
    pv, wind, load = np.array([0.1359, 0.1191, 0.1163, 0.1401]), np.array([1, 0.1, 0.1, 0.5297]), np.array([0.669, 1])
    combinations, products = likeliest([pv, wind, load], 10)
    printed = {(p, 0, 0): v for p, v in enumerate([0.0909, 0.0797, 0.0778, 0.0938])}
    printed |= {(p, 0, 1): v for p, v in enumerate(pv)} | {(0, 3, 1): 0.0720, (3, 3, 1): 0.0742}
    found = dict(zip(map(tuple, combinations.tolist()), products / products.sum(), strict=True))
    assert found == pytest.approx(printed, abs=1e-4)


def test_the_stress_estimate_is_the_power_flow_to_first_order():
    scenario = cosim.load(
        "size-battery",
        {"time.duration": "2d", "network.load_scale": 0.01, "components.solar.rated_kw": 10, "controllers": {}},
    )
    drivers, year = Drivers(scenario, Inputs(scenario)), cosim.run(scenario)
    injections = drivers.injections(drivers.series, drivers.device_kva, 48)
    stress = LinearNetwork(drivers.inputs.network.topology(), injections).stress(injections.shapes)
    assert stress.loss_kw == pytest.approx(year.values("network.loss_kw"), rel=2e-3)
    assert 1 - stress.vm_min_pu == pytest.approx(1 - year.values("network.vm_min_pu"), rel=2e-3)


@pytest.mark.parametrize(
    ("changes", "entry", "words"),
    [
        ({}, {"method": "given_days", "weights": {"2024-01-01": 1}}, "from 2023-01-02 to 2023-01-29"),
        ({}, {"method": "given_days", "weights": {"2023-01-02": 1, "0": 1}}, "both by date and by number"),
        ({}, {"method": "given_days", "weights": {"June": 1}}, "not a day"),
        ({}, {"method": "markov", "states": {"solr": 2}}, "solar"),
        ({}, {"method": "markov", "states": 0}, "not a number of clusters"),
        ({}, {"method": "markov", "states": {"sun": 50, "demand": 50}}, "combined states"),
        ({"time.step": "7h"}, {"method": "typical_days"}, "divides a day"),
        ({"time.duration": "10h"}, {"method": "combined_days"}, "no whole day"),
    ],
)
def test_bad_entries_are_explained(changes, entry, words):
    with pytest.raises(cosim.InputError, match=words):
        model_of(site(changes=changes), **entry)


@pytest.mark.parametrize(
    "rule",
    [
        {"type": "peak_shaving", "limit_kw": 85},
        {"type": "time_of_use", "charge": {"hours": "20-24"}, "discharge": {"hours": "6-12"}},
    ],
)
def test_the_demand_charge_is_that_of_the_days_on_which_storage_sets_it(rule):
    changes = {"components.bess": BATTERY, "controllers.rule": rule | {"target": "bess"}}
    scenario = site(90, changes | {"components.grid.demand_charge_per_kw": 10})
    cost = reduced(scenario, method="typical_days", days=4)["demand_cost"]
    assert cost == pytest.approx(full(scenario)["demand_cost"])


class BeforeADearHour(cosim.Controller):
    prices = cosim.forecast("grid.price_per_kwh", 2)
    request_kw = cosim.writes("{target}.request_kw")

    def control(self, clock):
        self.request_kw = 10.0 * (self.prices[1] > self.prices[0])


@pytest.mark.parametrize("entry", [*METHODS[:3], {"method": "given_days", "weights": {"26": 1, "27": 5}}])
def test_a_forecast_looks_past_the_end_of_a_day(entry):
    tariff = {"components.grid.tariff": [{"hours": "0-1", "price_per_kwh": 0.5}]}
    rule = {"components.bess": BATTERY | {"energy_kwh": 1e6}, "controllers.rule": BeforeADearHour(target="bess")}
    assert reduced(site(changes=tariff | rule), **entry)["charged_kwh"] == pytest.approx(28 * 10)


def planned_peak(changes):
    """Each day is 40 kW but for one hour of 100 kW, which a planned battery of 40 kW cuts to 60 kW."""
    plan = {
        "series.demand.values": [40] * 12 + [100] + [40] * 11,
        "components.solar": None,
        "components.bess": BATTERY | {"costs": {"capital_per_kw": 100, "life_years": 10}},
        "controllers.rule": {"type": "day_ahead", "target": "bess", "objective": "peak"},
    }
    return site(7, plan | changes)


@pytest.mark.parametrize("entry", [METHODS[1], {"method": "given_days", "weights": {"3": 1}}])
def test_a_warm_up_day_does_not_hide_the_shaved_peak(entry):
    summary = reduced(planned_peak({"economics.upgrade_cost_per_kw": 500}), **entry)
    assert summary["peak_shaved_kw"] == pytest.approx(40, abs=1e-3)


@pytest.mark.parametrize(
    ("rule", "holds"), [({"at_most": 61}, True), ({"at_most": 59}, False), ({"equals": [0] * 168}, True)]
)
def test_signals_are_judged_on_the_weighted_days_alone(rule, holds):
    scenario = planned_peak({"expect": [{"signal": "grid.import_kw", **rule}]})
    assert model_of(scenario, method="given_days", weights={"3": 1}).evaluate(scenario).feasible == holds


def test_a_given_part_of_a_day_that_stands_for_whole_ones_is_noted():
    notes = model_of(site(extra_h=5), method="given_days", weights={"3": 1, "28": 1}).notes
    assert notes[0] == "2023-01-30 has 5 of a day's 24 steps, yet stands for others. Give its weight to a whole day."


@pytest.mark.parametrize(
    "entry",
    [
        {"method": "typical_days", "days": 8},
        {"method": "combined_days", "clusters": 5, "days": 1},
        {"method": "combined_days", "clusters": "auto"},
        {"method": "given_days", "weights": {"3": 1, "21": 1}},
        {"method": "markov", "states": 5},
        {"method": "markov", "states": "auto"},
    ],
)
def test_every_note_of_a_reduced_model_has_a_code_and_a_remedy(entry):
    changes = {
        "series.demand.values": [10] * 24 + [30] * 48,
        "series.sun.values": [0],
        "expect": [{"signal": "grid.import_kw", "at_most": 100}],
    }
    notes = model_of(site(21, changes, extra_h=5), **entry).notes
    assert notes
    assert all(note.code in ("model_limit", "model_choice") and note.remedy for note in notes)
