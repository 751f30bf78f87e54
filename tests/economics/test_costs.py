import numpy as np
import pytest
from sizing_cases import ENERGY, POWER, arbitrage

import cosim
from cosim.economics.cash_flows import itemise, yearly_costs
from cosim.economics.costs import GENERATION_TECHNOLOGIES, STORAGE_TECHNOLOGIES, Costs, EconomicsSpec
from cosim.economics.usage import Usage
from cosim.errors import InputError


def items_of(scenario, summary, hours):
    return itemise(scenario.components, scenario.economics, summary, hours)


def usage_of(scenario, step_h):
    return Usage(scenario.components, scenario.economics, step_h)


def preset(technology, power_kw, energy_kwh, **economics):
    battery = {"type": "battery", "technology": technology, "power_kw": power_kw, "energy_kwh": energy_kwh}
    return arbitrage({"components.bess": battery, "economics": economics})


@pytest.mark.parametrize(
    ("technology", "small", "large", "om"),
    [
        ("lead-acid", 1525.0, 6834.9, 68.23),
        ("sodium-sulfur", 782.7, 2938.9, 198.99),
        ("lithium-ion", 1673.4, 7577.0, 259.89),
    ],
)
def test_the_daily_costs_of_li_et_al(technology, small, large, om):
    items = items_of(preset(f"{technology}-cny-2018", 500, 500, interest_rate=0.08), {"bess.operating_hours": 24}, 24)
    assert items["capital_cost"] == pytest.approx(small, abs=0.05)
    assert items["fixed_om_cost"] + items["variable_om_cost"] == pytest.approx(om, abs=0.005)
    items = items_of(preset(f"{technology}-cny-2018", 1000, 3000, interest_rate=0.08), {}, 24)
    assert items["capital_cost"] == pytest.approx(large, abs=0.05)


@pytest.mark.parametrize(
    ("technology", "power_mw", "energy_mwh", "cost", "rounding"),
    [
        ("lead-acid", 20, 50, 3188.7, 0.05),
        ("sodium-sulfur", 20, 20, 1764.2, 0.05),
        ("superconducting", 10, 10, 1428.5, 0.05),
        ("lead-acid", 1, 0, 59.389, 5e-4),
        ("lead-acid", 0, 1, 40.017, 5e-4),
    ],
)
def test_the_daily_costs_of_xia_et_al(technology, power_mw, energy_mwh, cost, rounding):
    scenario = preset(f"{technology}-usd-2018", 1000 * power_mw, 1000 * energy_mwh, interest_rate=0.05)
    assert items_of(scenario, {}, 24)["total_cost"] == pytest.approx(cost, abs=rounding)


def test_a_years_cost_times_the_present_value_factor_is_the_objective_of_hong_and_wu():
    terms = {"interest_rate": 0.1, "inflation_rate": 0.05, "horizon_years": 20, "loss_growth_rate": 0.05}
    items = items_of(preset("battery-usd-2019", 100, 400, **terms), {"energy_cost": 900, "loss_cost": 900}, 8760)
    expected = (175 + 15 * 12.7177) * 100 + (305 + 23.774) * 400 + 19.5088 * 900
    assert items["total_cost"] * 12.7177 == pytest.approx(expected, rel=1e-5)


def test_given_keys_beat_a_preset_and_nothing_else_of_it_outlives_a_change_of_technology():
    own = {"components.bess.soc_max": 0.6, "components.bess.costs.capital_per_mwh": 1e6}
    scenario = preset("lead-acid-cny-2018", 1, 1).override(own)
    battery = scenario.override({"components.bess.technology": "sodium-sulfur-cny-2018"}).components["bess"]
    assert (battery.soc_min, battery.soc_max, battery.charge_efficiency) == (0.1, 0.6, 0.85)
    assert (battery.costs.capital_per_kw, battery.costs.capital_per_kwh, battery.costs.life_years) == (2745, 1000, 15)


def test_presets_are_valid_costs_and_an_unknown_one_is_refused():
    for technology in {**STORAGE_TECHNOLOGIES, **GENERATION_TECHNOLOGIES}.values():
        assert Costs(**technology.costs).capital_per_kw > 0
    with pytest.raises(InputError, match="Did you mean 'lead-acid-usd-2018'"):
        preset("lead-acid-usd", 1, 1)


def test_worn_cells_are_replaced_and_what_is_left_of_the_last_is_credited():
    costs, terms = Costs(capital_per_kwh=300, replacement_per_kwh=100, life_years=20), EconomicsSpec(interest_rate=0.1)
    present = 100 * (1.1**-8 + 1.1**-16 - 0.5 * 1.1**-20)
    annuity = sum(1.1**-year for year in range(1, 21))
    assert yearly_costs(costs, terms, 0, 1, cell_life=8)["replacement_cost"] == pytest.approx(present / annuity)
    assert yearly_costs(costs, terms, 0, 1, cell_life=20 - 1e-9)["replacement_cost"] == pytest.approx(0, abs=1e-8)


def test_every_item_of_a_run():
    costs = {"capital_per_kwh": 365, "capital_fixed": 3650, "om_per_kw_year": 36.5, "life_years": 10}
    costs |= {"om_per_kw_hour": 0.001, "om_per_kwh_delivered": 0.01}
    solar = {"type": "pv", "rated_kw": 10, "profile": 0.5, "costs": {"om_per_kwh_delivered": 0.02}}
    changes = {
        "components.bess.costs": costs,
        "components.solar": solar,
        ENERGY: 600,
        "components.grid.demand_charge_per_kw": 31,
    }
    summary = cosim.run(arbitrage(changes | {"economics.upgrade_cost_per_kw": 730})).summary
    expected = {
        "energy_cost": 95 * (12 * 0.1 + 12 * 0.3) + 600 * 0.1 - 570 * 0.3,  # 30 kWh are exported for nothing
        "demand_cost": 195,
        "capital_cost": 60 + 1,
        "fixed_om_cost": 10,
        "variable_om_cost": 0.001 * 100 * 12 + 0.01 * 600 + 0.02 * 120,
    }
    assert {key: summary[key] for key in expected} == pytest.approx(expected)
    assert summary["deferral_benefit"] == pytest.approx(-20)  # charging raises the peak by 100 kW
    assert summary["total_cost"] == pytest.approx(sum(expected.values()) + 20)


def test_a_battery_of_size_zero_costs_nothing():
    scenario = arbitrage({ENERGY: 0, POWER: 0, "components.bess.costs.capital_fixed": 1e6})
    assert cosim.run(scenario).summary["total_cost"] == pytest.approx(480)


def test_npv_is_the_discounted_savings_less_the_investment():
    scenario = arbitrage({"economics.interest_rate": 0.07})
    figures = cosim.size(scenario.override({"size.vary": {ENERGY: [1200]}}), workers=1).best.appraisal
    investment, saving = 365 * 1300, 365 * 240
    assert figures["npv"] == pytest.approx(sum(saving / 1.07**year for year in range(1, 11)) - investment)
    assert figures["payback_years"] == pytest.approx(investment / saving)
    assert 7 < figures["discounted_payback_years"] < 8  # the seven-year factor is 5.389, and 1300 / 240 = 5.417


def test_a_daily_cycle_sets_the_life_of_the_cells():
    ageing = {"cycle_life": 3650, "cycle_depth": 1, "calendar_life_years": 10}
    summary = cosim.run(arbitrage({"components.bess.ageing": ageing, "time.duration": "10d"})).summary
    assert summary["bess.cell_life_years"] == pytest.approx(5)
    assert summary["replacement_cost"] == pytest.approx(10 * 120)  # the cells once more in the ten years


def test_capacity_fades_over_the_years():
    ageing = {"calendar_life_years": 10, "end_of_life_capacity": 0.7}
    results = cosim.run(arbitrage({"components.bess.ageing": ageing, "time.duration": "1095d", "time.step": "12h"}))
    at_noon_kwh = results.values("bess.stored_kwh")[::2]
    assert at_noon_kwh[[0, 360, 1080]] == pytest.approx(1200 * (1 - 0.03 * np.array([0, 360, 1080]) / 365))
    assert results.summary["bess.capacity_left"] == pytest.approx(0.91)


def test_usage_is_the_same_in_pieces_and_after_a_checkpoint():
    changes = {"components.bess.ageing": {"cycle_life": 100, "depth_exponent": 2}, "economics.upgrade_cost_per_kw": 1}
    scenario, rng = arbitrage(changes | {"components.bess.costs.om_per_kw_hour": 1}), np.random.default_rng(0)
    values = {
        "bess.soc": rng.random(96),
        "bess.p_kw": rng.integers(-1, 2, 96) * 9.0,
        "grid.import_kw": rng.uniform(50, 99, 96),
        "bess.on_grid": np.ones(96),
    }
    days, whole, pieces = np.arange(96) // 24, usage_of(scenario, 1), usage_of(scenario, 1)
    whole.add(values, days)
    for part in (slice(0, 30), slice(30, 31), slice(31, 96)):
        state, pieces = pieces.state(), usage_of(scenario, 1)
        pieces.restore(state)
        pieces.add({name: signal[part] for name, signal in values.items()}, days[part])
    assert pieces.figures() == pytest.approx(whole.figures())
    with_kw = values["grid.import_kw"].reshape(4, 24).max(axis=1)
    without_kw = (values["grid.import_kw"] - values["bess.p_kw"]).reshape(4, 24).max(axis=1)
    assert whole.figures()["daily_peak_shaved_percent"] == pytest.approx(100 * np.mean(1 - with_kw / without_kw))
    assert whole.figures()["peak_shaved_kw"] == pytest.approx(without_kw.max() - with_kw.max())


def test_a_weight_scales_wear_and_hours():
    changes = {
        "components.bess.ageing": {"cycle_life": 100, "cycle_depth": 1},
        "components.bess.costs.om_per_kw_hour": 1,
    }
    usage = usage_of(arbitrage(changes), 12)
    usage.add(
        {"bess.soc": np.array([1.0, 0]), "bess.p_kw": np.array([100.0, -100])}, np.zeros(2, int), np.full(2, 30.0)
    )
    assert usage.figures() == pytest.approx({"bess.cycle_wear": 0.3, "bess.operating_hours": 720})


def test_carrying_an_island_defers_no_upgrade():
    changes = {
        "series.demand": {"values": [100, 100, 250] + [100] * 21},
        "components.plant.p_kw": "demand",
        "components.bess.power_kw": 300,
        "components.bess.soc_initial": 1,
        "components.bess.grid_forming": True,
        "controllers.dispatch": None,
        "events": [{"at": "2023-01-01 02:00", "duration": "1h", "outage": "grid"}],
        "economics.upgrade_cost_per_kw": 100,
    }
    summary = cosim.run(arbitrage(changes)).summary
    assert (summary["discharged_kwh"], summary["peak_shaved_kw"]) == pytest.approx((250, 0))


@pytest.mark.parametrize("key", ["capital_per_kwh", "om_per_kwh_year", "replacement_per_kwh"])
def test_a_price_per_kwh_of_capacity_is_refused_on_what_has_none(key):
    with pytest.raises(InputError, match=f"{key} is for a battery"):
        arbitrage({"components.solar": {"type": "pv", "rated_kw": 50, "profile": 0.5, "costs": {key: 900}}})


def test_ageing_takes_the_place_of_a_presets_overhaul():
    fixed = preset("battery-usd-2019", 100, 100)
    worn = fixed.override({"components.bess.ageing": {"calendar_life_years": 50}})
    assert items_of(fixed, {}, 24)["replacement_cost"] > 0
    assert items_of(worn, {}, 24)["replacement_cost"] == 0  # the cells outlast the battery
