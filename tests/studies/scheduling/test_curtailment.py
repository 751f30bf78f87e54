"""A plan stores what an export limit or volt-watt would curtail."""

import numpy as np
import pytest
from cosim.controllers.export_limit import ExportLimit
from random_mixes import EVENTS, GENERATOR_RULES, STORAGE_RULES, random_mix
from schedule_cases import least_by_dynamic_programming, site

import cosim
from cosim.engine.inputs import Inputs
from cosim.scenario.schema import expanded
from cosim.scenario.sections.schedule import Planning
from cosim.studies.scheduling.planner import Planner

CAP = {"type": "export_limit", "target": "solar"}
BATTERY = {"power_kw": 50, "soc_initial": 0}
# Two hours of 100 kW behind a limit of 60: 120 kWh are sold at once, and 80 x 0.95 x 0.95 later, at 0.1.
EARNED = 0.1 * (120 + 80 * 0.95**2)


def capped(grid=None, **rule):
    scenario = site([-100, -100, 0, 0], 0.1, 0.1, grid, **BATTERY)
    scenario["time"]["start"] = "2023-06-05 12:00"
    return scenario | {"controllers": {"cap": CAP | rule}}


def on_feeder(rules, pv_kw=3000):
    """PV and a battery at the far end of the 33-bus feeder, where export earns what import costs."""
    return {
        "time": {"start": "2023-06-05 12:00", "duration": "4h", "step": "1h"},
        "network": {"case": "case33bw", "load_scale": 0.3},
        "series": {"sun": {"values": [1, 0.8, 0, 0]}},
        "components": {
            "grid": {"type": "grid", "price_per_kwh": 0.1, "export_price_per_kwh": 0.1},
            "solar": {"type": "pv", "bus": 17, "rated_kw": pv_kw, "profile": "sun"},
            "bess": {"type": "battery", "bus": 17, "power_kw": 600, "energy_kwh": 1200, "soc_initial": 0},
        },
        "controllers": {rule["type"]: {"target": "solar"} | rule for rule in rules},
    }


def with_rule(scenario, **rule):
    return scenario | {"controllers": scenario["controllers"] | {"rule": {"target": "bess"} | rule}}


@pytest.mark.parametrize("scenario", [capped({"export_limit_kw": 60}), capped(limit_kw=60)], ids=["grid", "rule"])
def test_it_stores_what_the_limit_would_curtail(scenario):
    result = cosim.schedule(scenario)
    assert (result.objective, result.feasible, result.notes) == ("total_cost", True, [])
    assert result.summary["energy_cost"] == pytest.approx(-EARNED, abs=1e-4)
    assert cosim.run(with_rule(scenario, type="day_ahead")).summary["energy_cost"] == pytest.approx(-EARNED, abs=1e-4)
    committed = cosim.schedule(scenario | {"commitment": {}}).summary
    assert (committed["planned_cost"], committed["energy_cost"]) == pytest.approx((-EARNED, -EARNED), abs=1e-4)


@pytest.mark.parametrize("optimiser", ["genetic", "particle_swarm"])
def test_the_papers_optimisers_store_it_too(optimiser):
    options = {"optimiser": optimiser, "population": 40, "iterations": 40}
    summary = cosim.schedule(capped(limit_kw=60) | {"schedule": options}).summary
    assert summary["energy_cost"] == pytest.approx(-EARNED, abs=0.05)


def test_it_stores_no_more_than_it_can_sell_within_a_rules_limit():
    summary = cosim.schedule(capped(limit_kw=20)).summary
    assert (summary["energy_cost"], summary["peak_export_kw"]) == pytest.approx((-0.1 * 80, 20), abs=1e-3)


def test_where_all_is_curtailed_it_charges_hard_in_few_steps():
    """Another plant exports 40 kW past the limit of 20. One hour gives up 20 kWh of that, to sell 40 kWh later."""
    scenario = capped(limit_kw=20)
    scenario["components"]["other"] = {"type": "pv", "rated_kw": 400, "profile": "sun"}
    result = cosim.schedule(scenario)
    assert result.summary["energy_cost"] == pytest.approx(-0.1 * (40 + 20 + 40), abs=1e-3)
    assert [note.code for note in result.notes] == ["local_optimum", "limit_not_held"]


def test_a_rule_that_was_made_in_python_is_foreseen_too():
    scenario = capped() | {"controllers": {"cap": ExportLimit(target="solar", limit_kw=60)}}
    assert cosim.schedule(scenario).summary["energy_cost"] == pytest.approx(-EARNED, abs=1e-4)


def test_what_another_rule_holds_back_is_not_counted_on():
    scenario = capped(limit_kw=60, priority=1)
    scenario["controllers"]["order"] = {"type": "schedule", "target": "solar", "limit_kw": 70, "priority": 0}
    assert cosim.schedule(scenario).summary["energy_cost"] == pytest.approx(-0.1 * (120 + 20 * 0.95**2), abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_no_trajectory_on_a_fine_grid_costs_less(seed):
    """With prices below zero, at which the plan would gain by curtailing more than the rule does."""
    random = np.random.default_rng(seed)
    load, price = random.uniform(-60, 30, 8), random.uniform(-0.2 if seed % 2 else 0.05, 0.4, 8)
    export_price = [0 * price, price, 0 * price + 0.2][seed % 3]
    scenario = site(load, price, export_price, {"export_limit_kw": 15}) | {"controllers": {"cap": CAP}}

    def cost_of(step, power_kw):
        drawn_kw = np.maximum(load[step] + power_kw, -15)
        cost = drawn_kw * np.where(drawn_kw < 0, export_price[step], price[step])
        return np.where(max(load[step], 0) + power_kw < -15, np.nan, cost)

    least = least_by_dynamic_programming(cost_of, 8, scenario["components"]["bess"])
    found = cosim.schedule(scenario | {"schedule": {"objective": "cost"}}).summary["energy_cost"]
    assert least - 8 * 0.25 * 0.4 <= found <= least + 1e-3


@pytest.mark.parametrize(
    "rules",
    [
        [{"type": "volt_watt"}],
        [{"type": "volt_watt", "curve": [[1.03, 1], [1.06, 0]]}, {"type": "volt_var"}],
        [{"type": "export_limit", "branch": "line.16", "limit_kw": 1500}],
    ],
    ids=["volt-watt", "with volt-var", "branch"],
)
def test_on_a_feeder_it_earns_at_least_what_a_fixed_schedule_earns(rules):
    scenario = on_feeder(rules) | {"schedule": {"keep_limits": False}}
    scenario["series"]["fixed"] = {"values": [600, 600, -541.5, -541.5]}
    result = cosim.schedule(with_rule(scenario, type="schedule", p_kw="fixed"))
    assert result.summary["energy_cost"] <= result.own_rules.summary["energy_cost"] + 0.01
    assert result.summary["curtailed_kwh"] < result.baseline.summary["curtailed_kwh"] - 500
    assert not result.notes


def test_a_commitment_says_that_it_does_not_see_volt_watt():
    notes = cosim.schedule(on_feeder([{"type": "volt_watt"}]) | {"commitment": {}}).notes
    assert "curtailment_not_planned" in [note.code for note in notes]


@pytest.mark.parametrize("seed", [1, 15])
def test_the_planner_foresees_the_import_that_the_simulator_finds(seed):
    others = (*STORAGE_RULES, *GENERATOR_RULES, *EVENTS, "tap_changer", "switched_capacitor", "microgrid")
    mix = random_mix(seed, True, others, ["export_limit", "volt_watt"], "1h", 24)
    mix["series"]["fixed"] = {"values": np.random.default_rng(seed).uniform(-40, 40, 24)}
    scenario = cosim.load(with_rule(mix, type="schedule", p_kw="fixed"))
    results, planner = cosim.run(scenario), Planner(expanded(scenario), Inputs(scenario), ["bess"], Planning())
    assert results.summary["curtailed_kwh"] > 100
    expected_kw = planner.expected_import_kw(results.values("bess.p_kw")[None])
    assert expected_kw == pytest.approx(results.values("grid.import_kw"), abs=1e-3)
