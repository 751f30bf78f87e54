"""The cash flow of a design: against arithmetic, against SAM, and against simulating every year."""

import json

import h5py
import numpy as np
import pytest
from sizing_cases import ENERGY, POWER, arbitrage, arbitrage_data

import cosim
from cosim.economics.appraisal import internal_rate
from cosim.economics.cash_flows import present_value_factor, yearly_costs
from cosim.economics.costs import Costs, EconomicsSpec
from cosim.economics.lifetime import level_cost_of_owning, level_factor
from cosim.studies.year_model import FullYear

INVESTMENT, SAVING = 365 * 1300, 365 * 240  # of the arbitrage case's battery, which lasts 10 years
FADING = {"components.bess.ageing": {"calendar_life_years": 10, "end_of_life_capacity": 0.6}}
ROOF = "components.roof.rated_kw"


def study(changes, output=None, **options):
    return cosim.size(arbitrage({"size.vary": {ENERGY: [1200]}} | changes), output, workers=1, **options)


def roof(costs=(), **keys):
    """A plant that gives 50 kW all day in place of the battery. That saves 87,600 a year, and costs 400,000."""
    plant = {"type": "pv", "rated_kw": 100, "profile": 0.5, "costs": {"capital_per_kw": 4000, **dict(costs)}, **keys}
    return {"components.bess": None, "controllers": None, "components.roof": plant, "size.vary": {ROOF: [100]}}


@pytest.fixture
def runs(monkeypatch):
    seen, evaluate = [], FullYear.evaluate
    monkeypatch.setattr(FullYear, "evaluate", lambda self, scenario: seen.append(scenario) or evaluate(self, scenario))
    return seen


def test_every_figure_follows_from_the_table():
    best = study({"economics": {"interest_rate": 0.08, "inflation_rate": 0.02}}).best
    flow, figures, growth = best.cash_flow, best.appraisal, 1.08 / 1.02
    assert flow["net"].tolist() == pytest.approx([-INVESTMENT, *[SAVING] * 10])
    assert figures["npv"] == pytest.approx(sum(flow["net"] / growth ** flow.index.to_numpy()))
    assert sum(flow["net"] * (1.02 / (1 + figures["irr"])) ** flow.index.to_numpy()) == pytest.approx(0, abs=1e-3)
    level = INVESTMENT / sum(growth**-year for year in range(1, 11)) + 365 * 240
    assert figures["levelised_cost_per_kwh"] == pytest.approx(level / 876_000)
    assert figures["baseline_levelised_cost_per_kwh"] == pytest.approx(0.2)


@pytest.mark.parametrize("horizon", [3, 7.5, 12.5, 25, 31.25])
@pytest.mark.parametrize("wear", [{"ageing": {"calendar_life_years": 4.3}}, {"costs.replacement_at_years": [5, 9.5]}])
def test_with_years_alike_the_npv_is_that_of_total_cost(horizon, wear, runs):
    changes = {f"components.bess.{key}": value for key, value in (wear | {"costs.life_years": 12.5}).items()}
    result = study(changes | {"economics": {"interest_rate": 0.07, "horizon_years": horizon}})
    saving = 365 * (result.baseline.objective - result.best.objective)
    assert result.best.appraisal["npv"] == pytest.approx(saving * present_value_factor(0.07, horizon))
    assert (len(runs), result.objectives[0][0]) == (2, "total_cost")


def test_the_paybacks_count_buying_again():
    best = study({"economics": {"interest_rate": 0.05, "horizon_years": 20}}).best
    assert best.cash_flow["replacement"][10] == -INVESTMENT
    balance = np.cumsum([(SAVING * (y > 0) - INVESTMENT * (y in (0, 10))) / 1.05**y for y in range(21)])
    assert balance[11] < 0 < balance[12]
    assert 11 < best.appraisal["discounted_payback_years"] < 12
    assert best.appraisal["payback_years"] == pytest.approx(2 * INVESTMENT / SAVING)


def test_a_short_horizon_does_not_shorten_the_payback():
    figures = study({"economics.horizon_years": 3}).best.appraisal
    assert figures["payback_years"] == figures["discounted_payback_years"] == pytest.approx(INVESTMENT / SAVING)


def test_fade_lowers_each_years_saving_until_the_cells_are_replaced(runs):
    cells = {"components.bess.ageing.calendar_life_years": 5, "components.bess.costs.replacement_per_kwh": 100}
    flow = study(FADING | cells).cash_flow
    assert flow["electricity"][1:].tolist() == pytest.approx(
        [SAVING * s for s in (0.96, 0.88, 0.8, 0.72, 0.64)] * 2, 1e-3
    )
    assert flow["replacement"][flow["replacement"] != 0].to_dict() == {5: -120_000}
    assert len(runs) == 1 + 4


def test_a_battery_that_an_event_resizes_fades_too():
    smaller = {"events": [{"at": "2023-01-01 01:00", "set": {"bess.energy_kwh": 600}}]}
    assert study(FADING | smaller).cash_flow["electricity"][10] == pytest.approx(SAVING / 2 * 0.62, rel=1e-3)


def test_a_battery_in_a_microgrid_fades_as_one_outside():
    data = arbitrage_data()
    battery = data["components"].pop("bess") | {"ageing": FADING["components.bess.ageing"]}
    data["components"]["site"] = {"type": "microgrid", "battery": battery, "rules": data.pop("controllers")["dispatch"]}
    data["size"]["vary"] = {"components.site.battery.energy_kwh": [1200]}
    assert cosim.size(data, workers=1).best.appraisal["npv"] == pytest.approx(8 * SAVING - INVESTMENT, rel=1e-3)


def test_the_ranking_counts_fade():
    """At 0.17 a day for each kWh, a cycle that earns 0.2 pays with new cells, but not with 80% of them."""
    dear = {"components.bess.costs.capital_per_kwh": 0.17 * 3650, "size.vary": {ENERGY: [0, 1200]}}
    assert study(dear).best.parameters == {ENERGY: 1200}
    result = study(dear | FADING)
    assert result.best.parameters == {ENERGY: 0}
    loser = result.runners_up[0]
    assert loser.appraisal["npv"] == pytest.approx(3650 * (result.baseline.objective - loser.objective))
    assert loser.summary["total_cost"] == pytest.approx(240 + 0.17 * 1200 + 10)


def test_the_cash_flow_of_a_plant_is_that_of_sam():
    from PySAM import Cashloan, Utilityrate5

    prices = {"om_per_kw_year": 20, "incentive_share": 0.2, "salvage_share": 0.1, "incentive_per_kwh_delivered": 0.01}
    terms = {"economics": {"interest_rate": 0.06, "electricity_escalation_rate": 0.02}}
    best = study(roof(prices, degradation_per_year=0.01) | terms).best
    sam = Cashloan.default("PVWattsCommercial")
    bill, periods = Utilityrate5.from_existing(sam, "PVWattsCommercial"), [[1] * 12 + [2] * 12] * 12
    untaxed = {"federal_tax_rate": [0], "state_tax_rate": [0], "itc_fed_percent": [0], "property_tax_rate": 0}
    given = {"analysis_period": 20, "inflation_rate": 0, "real_discount_rate": 6, "debt_fraction": 0}
    given |= {"total_installed_cost": 400_000, "system_capacity": 100, "om_capacity": [20], "salvage_percentage": 10}
    given |= {"ibi_fed_percent": 20, "pbi_fed_amount": [0.01], "pbi_fed_term": 10, "insurance_rate": 0}
    for key, value in (untaxed | given | {"degradation": [1], "gen": [50] * 8760}).items():
        sam.value(key, value)
    tariff = {"ur_ec_tou_mat": [[1, 1, 1e38, 0, 0.1, 0], [2, 1, 1e38, 0, 0.3, 0]], "rate_escalation": [2]}
    tariff |= {"ur_ec_sched_weekday": periods, "ur_ec_sched_weekend": periods, "ur_dc_enable": 0}
    for key, value in (tariff | {"load": [100] * 8760, "degradation": [1], "inflation_rate": 0}).items():
        bill.value(key, value)
    bill.execute()
    sam.execute()
    assert best.cash_flow["net"].tolist() == pytest.approx(sam.Outputs.cf_after_tax_cash_flow, rel=1e-6)
    assert best.appraisal["npv"] == pytest.approx(sam.Outputs.npv, rel=1e-6)
    assert best.appraisal["payback_years"] == pytest.approx(sam.Outputs.payback, rel=1e-6)


def test_a_few_years_give_what_all_years_give(runs):
    plant = {"type": "pv", "rated_kw": 500, "weather": "sky", "degradation_per_year": 0.01}
    site = {
        "time.duration": "365d",
        "series.sky": {"builtin": "tmy3-greensboro"},
        "components.roof": plant | {"costs": {"capital_per_kw": 600, "life_years": 25}},
        "components.bess.ageing": {"cycle_life": 2500, "end_of_life_capacity": 0.7},
        "components.bess.costs.capital_per_kwh": 100,
        "controllers.dispatch": {"type": "self_consumption", "target": "bess"},
        "economics": {"interest_rate": 0.06, "load_growth_rate": 0.02},
        "size.vary": {ENERGY: [500], ROOF: [500]},
        "size.baseline": {ENERGY: 0, POWER: 0, ROOF: 0},
    }
    few = study(site).cash_flow
    assert len(runs) == 3 + 8
    every = study(site | {"economics.simulated_years": 26}).cash_flow
    assert few["electricity"].tolist() == pytest.approx(every["electricity"].tolist(), rel=0.01)
    assert every["baseline_cost"][25] == pytest.approx(365 * 480 * 1.02**24)


@pytest.mark.slow
def test_conditions_that_change_together_are_interpolated_along_their_line():
    """These cells outlast the horizon, so load, output and capacity all move steadily."""
    sizes = {"size.vary": {"components.solar.rated_kw": [150]}, ENERGY: 1200, POWER: 300}
    scenario = cosim.load("off-grid", overrides=sizes)
    few, every = (
        cosim.size(s, workers=1).best for s in (scenario, scenario.override({"economics.simulated_years": 21}))
    )
    assert few.cash_flow["design_cost"].tolist() == pytest.approx(every.cash_flow["design_cost"].tolist(), rel=0.01)


def test_expectations_bind_in_later_years():
    growing = {"economics.load_growth_rate": 0.02, "expect": [{"summary": "peak_import_kw", "at_most": 70}]}
    result = study(roof() | growing | {"size.vary": {ROOF: [100, 160]}})  # the load reaches 145.7 kW
    assert result.best.parameters == {ROOF: 160}
    assert result.candidates[0].reason.startswith("In year ")


def test_the_networks_own_loads_grow():
    feeder = {"network.case": "case33bw", "components.plant": None, "components.roof.bus": 5}
    flow = study(roof() | feeder | {"economics.load_growth_rate": 0.01, "time.step": "12h"}).cash_flow
    assert flow["served_kwh"][20] == pytest.approx(3715 * 8760 * 1.01**19)


def test_a_generator_is_bought_again_by_its_running_hours():
    unit = {"type": "generator", "p_max_kw": 100, "grid_forming": True, "fuel_l_per_kwh": 0.25, "fuel_price_per_l": 1}
    unit["costs"] = {"capital_per_kw": 500, "life_years": 10, "life_running_hours": 4 * 8760}
    alone = {"components.grid.connected": False, "components.bess": None, "controllers": None, "components.unit": unit}
    terms = {"economics.fuel_escalation_rate": 0.03, "economics.unserved_cost_per_kwh": 1}
    rating = "components.unit.p_max_kw"
    best = study(alone | terms | {"size.vary": {rating: [100]}, "size.baseline": {rating: 0}}).best
    flow = best.cash_flow
    assert (best.summary["unit.life_years"], best.summary["capital_cost"]) == pytest.approx((4, 50_000 / 4 / 365))
    assert flow["replacement"][flow["replacement"] != 0].to_dict() == {4: -50_000, 8: -50_000}
    assert (flow["salvage"][10], flow["fuel"][10]) == pytest.approx((25_000, -219_000 * 1.03**9))


def test_load_that_is_shed_only_in_later_years_is_named():
    unit = {"type": "generator", "p_max_kw": 100, "grid_forming": True, "costs": {"capital_per_kw": 500}}
    alone = {"components.grid.connected": False, "components.bess": None, "controllers": None, "components.unit": unit}
    result = study(alone | {"economics.load_growth_rate": 0.02, "size.vary": {"components.unit.p_max_kw": [100]}})
    assert "unpriced_lost_load" in [note.code for note in result.notes]


def test_the_runners_up_share_the_horizon_of_the_best():
    both = {"components.roof": roof({"life_years": 25})["components.roof"] | {"rated_kw": 0}}
    result = study(both | {"size.vary": {ENERGY: [600, 1200], ROOF: [0, 100]}})
    assert {c.appraisal["horizon_years"] for c in (result.best, *result.runners_up)} == {25}
    assert any(c.parameters[ROOF] == 0 for c in result.runners_up)


def test_the_cash_flow_is_in_the_json_and_the_file_and_survives_resuming(tmp_path, runs):
    result = study(FADING, tmp_path / "s.h5")
    net = result.cash_flow["net"].tolist()
    assert [row["net"] for row in json.loads(json.dumps(result.to_dict()))["best"]["cash_flow"]] == net
    with h5py.File(tmp_path / "s.h5") as file:
        assert file["cash_flow/net"][()].tolist() == net
    runs.clear()
    assert (study(FADING, tmp_path / "s.h5", resume=True).to_dict(), runs) == (result.to_dict(), [])


def test_fade_counts_on_a_reduced_model_and_in_regret():
    days = FADING | {"time.duration": "4d", "reduce.one": {"method": "typical_days", "days": 1}}
    best = study(days | {"size.model": "one"}).best
    assert [best.objective, best.full_year.objective] == pytest.approx([4 * (480 - 0.8 * 240 + 130)] * 2, rel=1e-3)
    assert cosim.validate(arbitrage(days | {"size.vary": {ENERGY: [1200]}}), workers=1).objective == "lifetime_cost"


def test_the_factors_for_an_optimiser():
    costs, terms = Costs(capital_per_kw=9, om_per_kw_year=1, life_years=12.5), EconomicsSpec()
    assert level_cost_of_owning(costs, terms, 20, 3, 0) == pytest.approx(sum(yearly_costs(costs, terms, 3, 0).values()))
    assert level_factor(terms, 20, 0.03) == pytest.approx(present_value_factor(0.05, 20, 0.03) / 12.46221)


def test_of_two_internal_rates_the_one_that_agrees_with_the_npv_is_given():
    net = np.array([-100.0, 230, -132])  # 10% and 20%
    assert internal_rate(net, 0.12) == pytest.approx(0.2)
    assert internal_rate(net, 0.05) is None


@pytest.mark.parametrize("horizon", [2, 10, 20])
def test_the_salvage_does_not_repay_what_a_grant_paid(horizon):
    """A plant that gives nothing costs its owner 60% of 400,000, spread over 20 years without interest."""
    changes = roof({"incentive_share": 0.4}, profile=0) | {"economics.horizon_years": horizon}
    assert study(changes).best.appraisal["npv"] == pytest.approx(-240_000 * horizon / 20)


def ratcheted(earlier_peak_kw):
    """A year of days at 100 kW, with 200 kW on one day in July. Each month pays for at least 80% of the last peak."""
    charge = {"rate_per_kw": 10, "ratchet": {"share": 0.8, "earlier_peak_kw": earlier_peak_kw}}
    battery = {"type": "battery", "power_kw": 0, "energy_kwh": 0, "charge_efficiency": 1, "discharge_efficiency": 1}
    return {
        "time": {"start": "2023-01-01", "duration": "365d", "step": "1d"},
        "series": {"demand": {"values": [100 + 100 * (day == 195) for day in range(365)]}},
        "economics": {"interest_rate": 0},
        "components": {
            "grid": {"type": "grid", "demand_charges": [charge]},
            "site": {"type": "load", "p_kw": "demand"},
            "bess": battery | {"soc_min": 0, "soc_initial": 1, "costs": {"capital_per_kw": 700, "life_years": 10}},
        },
        "size": {"search": "linear_program", "vary": {POWER: {"min": 0, "max": 50}, ENERGY: [5000]}},
    }


@pytest.mark.parametrize("earlier_peak_kw", [None, 200])
def test_later_years_ratchet_on_the_designs_own_peaks(earlier_peak_kw):
    """A kW off the peak costs 70 a year. It saves 10 x (1 + 5 x 0.8) at first, and then 10 x (1 + 11 x 0.8)."""
    scenario = ratcheted(earlier_peak_kw)
    result = cosim.size(scenario, workers=1)
    assert result.best.parameters[POWER] == 50
    assert result.baseline.summary["ratchet_carryover_cost"] == pytest.approx(0 if earlier_peak_kw else 6 * 600)
    assert result.cash_flow["electricity"][2:].tolist() == pytest.approx([50 * 98] * 9)
    if earlier_peak_kw:  # it holds the billed demand at 160 kW until November, so only July and December gain
        assert result.cash_flow["electricity"][1] == pytest.approx(2 * 40 * 10)
