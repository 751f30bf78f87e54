import math

import builders
import numpy as np
import pytest
from commitment_cases import generator, island, model_of, outcome_of

import cosim
from cosim.errors import DeviceError, InputError
from cosim.studies.commitment.solver import InfeasibleError
from cosim.studies.schedule import schedule
from cosim.studies.sizing import size

MARKET = {
    "type": "grid",
    "price_per_kwh": "price",
    "export_price_per_kwh": 1.5,
    "import_limit_kw": 30,
    "export_limit_kw": 20,
}
PRICE = {"price": {"values": [0.5, 1, 3, 5], "step": "1h", "repeat": True}}
LEAKY = {"type": "battery", "power_kw": 20, "energy_kwh": 40, "self_discharge_per_day": 0.3, "rated_at": "cells"}
CASES = {
    "alone": {},
    "a battery holds the voltage": {"components": {"bess": LEAKY | {"grid_forming": True}}},
    "market": {"components": {"grid": MARKET}, "series": PRICE},
    "half hours and a leaky battery": {"step": "30min", "components": {"bess": LEAKY}},
    "lost load": {"demand": [60, 300, 90], "economics": {"unserved_cost_per_kwh": 9}},
    "curtailment": {"demand": [25, 25, 25, 100], "commitment": {"reserve": {"down": {"power_kw": 3}}}},
    "past midnight": {"hours": 9, "start": "2023-01-02 20:00", "commitment": {"look_ahead": "2h"}},
    "free initial charge": {"commitment": {"soc_initial": "free", "start_at_minimum": True}},
}


@pytest.mark.parametrize("case", CASES)
def test_the_simulator_replays_a_plan_to_the_same_cost(case):
    scenario = island(**CASES[case])
    planned, result = outcome_of(scenario, method="day_by_day").summary, schedule(scenario)
    for key in ("total_cost", "fuel_cost", "start_cost", "reserve_cost", "unserved_kwh", "curtailed_kwh", "import_kwh"):
        assert result.summary[key] == pytest.approx(planned[key], abs=1e-5), key
    for name in ("base", "middle", "peak", "bess"):
        assert result.replay.values(f"{name}.p_kw") == pytest.approx(result.plan[f"{name}.request_kw"], abs=1e-4)
    if exercised := {"lost load": "unserved_kwh", "curtailment": "curtailed_kwh", "market": "import_kwh"}.get(case):
        assert planned[exercised] > 1


def test_a_schedule_stands_beside_the_commitment_without_storage():
    bare = outcome_of(island().override({"components.bess": None}), method="day_by_day")
    assert schedule(island()).baseline.summary["total_cost"] == pytest.approx(bare.summary["total_cost"])


def test_the_rolling_controller_carries_minimum_times_and_charge_over_midnight():
    """The unit starts at 23:00 for the peak and must stay on for three hours. The battery waits for the dear hour."""
    scenario = builders.scenario(
        6,
        start="2023-01-02 21:00",
        values={"demand": [0, 0, 40, 0, 20, 0], "price": [1, 2, 2, 2, 9, 2]},
        components={
            "grid": {"type": "grid", "price_per_kwh": "price", "import_limit_kw": 10},
            "town": {"type": "load", "p_kw": "demand"},
            "unit": generator(p_min_kw=5, p_max_kw=40, cost_per_kwh=1.5, cost_per_h=20, min_up_h=3),
        },
        controllers={"operator": {"type": "commitment"}},
        commitment={"look_ahead": "0h"},
    )
    assert cosim.run(scenario)["unit.running"].tolist() == [0, 0, 1, 1, 1, 0]
    trader = {"components.unit": None, "components.town.p_kw": 0, "components.grid.export_price_per_kwh": "price"}
    trader["components.bess"] = builders.battery(power_kw=10, energy_kwh=10, soc_initial=0)
    trader["series.price.values"] = [1, 2, 2, 2.5, 9, 2]
    seeing = cosim.run(scenario.override(trader | {"commitment.look_ahead": "3h"}))
    assert seeing["bess.soc"].tolist() == pytest.approx([1, 1, 1, 1, 0, 0])
    assert seeing.summary["energy_cost"] == pytest.approx(10 - 90)


def test_the_controller_on_a_perfect_forecast_is_the_day_by_day_model():
    scenario = island(**CASES["past midnight"])
    summary = cosim.run(scenario).summary
    assert summary["total_cost"] == pytest.approx(outcome_of(scenario, method="day_by_day").summary["total_cost"])
    assert summary["planned_cost"] == pytest.approx(summary["operating_cost"])


def test_a_poor_forecast_costs_more_than_a_perfect_one():
    scenario = island(components={"grid": {"type": "grid", "price_per_kwh": 10}}, commitment={})
    noisy = scenario.override({"controllers.operator.forecast": {"kind": "noise", "error": 0.3}})
    assert cosim.run(noisy).summary["total_cost"] > cosim.run(scenario).summary["total_cost"] + 1


def test_a_unit_that_is_out_at_midnight_is_not_counted_on():
    events = [{"at": "2023-01-02 23:00", "duration": "9h", "outage": "middle"}]
    results = cosim.run(island(6, start="2023-01-02 22:00", events=events, commitment={}))
    assert results.summary["unserved_kwh"] == pytest.approx(0, abs=1e-6)
    assert results.summary["peak.generation_kwh"] > 0


def test_a_networks_own_loads_are_planned_for():
    unit = generator(bus=0, p_max_kw=5000, cost_per_kwh=1)
    components = {"grid": {"type": "grid", "price_per_kwh": 2}, "unit": unit}
    result = schedule(builders.scenario(2, network=builders.FEEDER, components=components, commitment={}))
    assert result.plan["unit.request_kw"].tolist() == pytest.approx([-3715] * 2)
    assert result.summary["import_kwh"] == pytest.approx(2 * 202.677, abs=0.01)


def test_an_infeasible_day_names_the_time():
    scenario = island(demand=[60, 60, 60, 60, 260], commitment={})
    message = "at 2023-01-02 04:00 UTC supply falls 2 kW short"
    with pytest.raises(InfeasibleError, match=message):
        outcome_of(scenario, method="day_by_day")
    with pytest.raises(DeviceError, match=message):
        cosim.run(scenario)


def firm_share_of_equation_12(risk):
    return 15 / 9 * abs(math.log(1 + math.exp(-((20 / 15) ** 2)) - risk)) ** 0.5 - 3 / 9


def microgrid(risk, **changes):
    fast = {"time.duration": "4h", "components.solar": None, "series.site": None, "commitment.risk": risk}
    return outcome_of(cosim.load("chance-microgrid", overrides=fast | changes), method="day_by_day").summary


@pytest.mark.parametrize(("risk", "share"), [(0.3, 0.29116), (0.4, 0.52082), (0.5, 0.72333)])
def test_the_firm_share_is_equation_12_and_the_promise_is_kept(risk, share):
    summary = microgrid(risk)
    assert summary["firm_share"] == pytest.approx(share, abs=1e-5)
    assert summary["firm_share"] == pytest.approx(firm_share_of_equation_12(risk), abs=1e-5)
    assert summary["shortfall_frequency"] == pytest.approx(risk, abs=4 * math.sqrt(0.25 / 80_000))


def test_the_firm_share_stays_between_none_and_all():
    """There is no output with probability 0.20822, and the rated output with 0.35828."""
    assert [microgrid(risk)["firm_share"] for risk in (0.2082, 0.6418)] == [0, 1]
    assert microgrid(0.2083)["firm_share"] > 0
    assert microgrid(0.6417)["firm_share"] < 1


def test_total_benefit_is_the_loads_market_value_less_all_costs():
    summary = microgrid(0.3, **{"components.load": {"type": "load", "p_kw": 1000}})
    assert summary["total_benefit"] == pytest.approx(1000 * (0.11 + 0.10 + 0.11 + 0.09) - summary["total_cost"])


def test_reserve_for_forecast_errors_adds_up_as_in_equation_25():
    components = {
        "town": {"type": "load", "p_kw": 500},
        "farm": {"type": "wind", "rated_kw": 200, "profile": 0.25},
        "solar": {"type": "pv", "rated_kw": 100, "profile": 0.5},
        "unit": generator(p_max_kw=1000, reserve_cost_per_kwh=1),
        "grid": {"type": "grid", "connected": False},
    }
    up = {
        "largest_unit_share": 0.5,
        "wind_rating_share": 0.13,
        "pv_output_share": 0.1,
        "load_share": 0.03,
        "power_kw": 7,
    }
    terms = {"reserve": {"up": up, "unit_covers_itself": True}}
    summary = outcome_of(builders.scenario(components=components, commitment=terms), method="day_by_day").summary
    assert summary["reserve_cost"] == pytest.approx(0.5 * 400 + 0.13 * 200 + 0.1 * 50 + 0.03 * 500 + 7)


def test_average_use_proposes_the_mean_of_what_the_days_rent():
    """The days shift 10 and 30 kWh to their dear hour, through a lossless battery that costs next to nothing."""
    scenario = builders.scenario(
        4,
        start="2023-01-02 22:00",
        values={"demand": [0, 10, 0, 30], "price": [1, 5, 1, 5]},
        components={
            "grid": {"type": "grid", "price_per_kwh": "price"},
            "town": {"type": "load", "p_kw": "demand"},
            "bess": builders.battery(soc_max=0.5, costs={"capital_per_kw": 10, "capital_per_kwh": 10}),
        },
        commitment={"soc_initial": "free"},
        reduce={"history": {"method": "day_by_day", "carry_state": False, "average_use": True}},
        size={"model": "history", "vary": {f"components.bess.{key}": [0, 100] for key in ("energy_kwh", "power_kw")}},
    )
    best = size(scenario, workers=1).best
    assert best.parameters == pytest.approx({"components.bess.power_kw": 20, "components.bess.energy_kwh": 40})
    assert best.outcome.summary["energy_cost"] == pytest.approx(10 + 20 + 5 * 10)
    thirds = size(scenario.override({"series.demand.values": [0, 10 / 3, 0, 30]}), workers=1).best
    assert thirds.parameters == {"components.bess.power_kw": 16.67, "components.bess.energy_kwh": 33.33}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"components.bess.charge_stages": builders.STAGES}, "cannot plan charging stages"),
        ({"components.middle.cold_start_cost": 1}, "below start_cost"),
        ({"commitment.risk": 0.3}, "no series is uncertain"),
        (
            {"commitment.risk": 0.3, "uncertainty.demand": {"distribution": "normal", "mean": 1, "deviation": 1}},
            "covers wind",
        ),
        ({"commitment.risk": 0.3, "uncertainty.wnd": {"distribution": "normal"}}, "Did you mean 'wind'"),
        ({"commitment.time_limit": "0s"}, "Allow 1s"),
        ({"commitment.reserve.up.load_share": 5}, "load_share"),
        ({"events": [{"at": "2023-01-02 01:00", "duration": "1h", "outage": "peak"}]}, "does not see events"),
    ],
)
def test_what_cannot_be_planned_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        model_of(island().override(changes), method="day_by_day")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"components.base.grid_forming": False}, "grid_forming: true"),
        ({"controllers.other": builders.schedule("bess", 1)}, "each write bess.request_kw"),
        ({"controllers.operator.target": "bess"}, "Remove target"),
    ],
)
def test_a_controller_that_could_not_work_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        cosim.Simulation(island().override(changes))


def test_a_day_of_the_ten_units_replays_as_planned():
    result = schedule(cosim.load("ten-unit"))
    assert result.summary["operating_cost"] == pytest.approx(result.summary["planned_cost"], rel=1e-9)
    assert np.abs(result.replay.values("bess.refused_kw")).max() < 1e-3
    assert result.summary["unserved_kwh"] < 1e-3


def test_a_free_initial_charge_is_paid_back_by_the_end_of_the_run():
    """The first plan can begin full, sell at 23:00 and refill at 00:00. The next must not forget to refill."""
    scenario = builders.scenario(
        3,
        start="2023-01-02 23:00",
        values={"price": [5, 1, 1]},
        components={
            "grid": {"type": "grid", "price_per_kwh": "price", "export_price_per_kwh": "price"},
            "bess": builders.battery(power_kw=10, energy_kwh=10),
        },
        commitment={"soc_initial": "free", "look_ahead": "1h"},
    )
    assert outcome_of(scenario, method="day_by_day").summary["total_cost"] == pytest.approx(10 * (1 - 5))


def test_costs_that_depend_on_the_order_of_steps_are_those_of_the_replay():
    bess = builders.battery(power_kw=10, energy_kwh=10, soc_initial=0)
    bess |= {"costs": {"capital_per_kwh": 100, "om_per_kw_hour": 0.01}, "ageing": {"cycle_life": 1000}}
    scenario = builders.scenario(
        4,
        values={"demand": [20, 20, 50, 20], "price": [1, 2, 5, 2]},
        components={
            "grid": {"type": "grid", "price_per_kwh": "price"},
            "town": {"type": "load", "p_kw": "demand"},
            "bess": bess,
        },
        commitment={},
        economics={"upgrade_cost_per_kw": 1000},
    )
    planned = outcome_of(scenario, method="day_by_day").summary
    assert (planned["variable_om_cost"], planned["peak_shaved_kw"]) == pytest.approx((2 * 10 * 0.01, 10))
    assert planned["total_cost"] == pytest.approx(schedule(scenario).summary["total_cost"])


def at_risk(sources, **uncertainty):
    """An hour at a risk of 0.25. The wind is uniform from 0 to 1, and turns out to be 0.9."""
    return builders.scenario(
        1,
        values={"wind": [0.9], "sun": [0]},
        uncertainty={"wind": {"distribution": "beta", "alpha": 1, "beta": 1}, **uncertainty},
        components={"grid": {"type": "grid", "price_per_kwh": 1}, "town": {"type": "load", "p_kw": 500}, **sources},
        commitment={"risk": 0.25},
    )


FARM = {"type": "wind", "rated_kw": 100, "profile": "wind"}


def test_a_source_on_a_scaled_series_is_as_uncertain_as_the_series():
    scenario = at_risk({"farm": FARM, "inland": FARM | {"profile": {"series": "wind", "scale": 0.5}}})
    assert outcome_of(scenario, method="day_by_day").summary["import_kwh"] == pytest.approx(500 - 0.25 * 150, abs=1e-3)


@pytest.mark.parametrize("deviation", [0, 0.01])
def test_the_firm_power_comes_from_whichever_source_has_it(deviation):
    solar = {"type": "pv", "rated_kw": 100, "profile": "sun"}
    sun = {"distribution": "normal", "mean": 10 * deviation, "deviation": deviation}
    scenario = at_risk({"farm": FARM, "solar": solar}, sun=sun)
    planned, firm_kw = outcome_of(scenario, method="day_by_day").summary, 25 + 100 * sun["mean"]
    assert planned["solar.generation_kwh"] == pytest.approx(firm_kw * sun["mean"] / (0.5 + sun["mean"]), abs=0.1)
    # With two series the quantile is sampled: its standard error is 0.012 kW here.
    assert schedule(scenario).summary["import_kwh"] == pytest.approx(500 - firm_kw, abs=4 * 0.012)


@pytest.mark.parametrize("storage", ["power", "energy"])
def test_reserve_from_an_empty_battery_is_noted(storage):
    reserve = {"up": {"power_kw": 3}, "storage": storage}
    windy = {"wind": {"distribution": "beta", "alpha": 2, "beta": 3}}
    scenario = island(commitment={"reserve": reserve}, uncertainty=windy)
    for notes in (schedule(scenario).notes, model_of(scenario, method="point_estimate").notes):
        assert ("empty_reserve" in [note.code for note in notes]) == (storage == "power")
