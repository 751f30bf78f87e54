import numpy as np
import pandapower as pp
import pytest
from reduced_years import BATTERY, model_of, reduced, site

import cosim
from cosim.errors import InputError
from cosim.studies.sizing import size

THRESHOLD = {"type": "demand_threshold", "target": "bess", "threshold_kw": 75}
RANGES = {f"components.bess.{key}": {"min": 0, "max": 5000} for key in ("power_kw", "energy_kwh")}


def two_levels(changes=None, **battery):
    """18 hours of 50 kW at 0.1, then 6 hours of 100 kW at 0.4: a day that a Markov chain holds without loss."""
    store = BATTERY | {"soc_initial": 0, "charge_efficiency": 0.8, "discharge_efficiency": 1} | battery
    levels = {
        "series.demand.values": [50] * 18 + [100] * 6,
        "series.price": {"values": [50] * 18 + [100] * 6, "repeat": True, "bands": {0: 0.1, 100: 0.4}},
        "components.solar": None,
        "components.grid": {"type": "grid", "price_per_kwh": "price"},
        "components.bess": store,
        "controllers.rule": THRESHOLD,
        "reduce.states": {"method": "markov", "states": {"demand": 2}, "dispatch": "optimal"},
    }
    return site(10, levels).override(changes or {})


@pytest.mark.parametrize("dispatch", ["rules", "optimal"])
@pytest.mark.parametrize(
    ("battery", "daily_kwh"),
    [
        ({"energy_kwh": 160}, 160),
        ({"power_kw": 10}, 60),
        ({"charge_stages": [{"until_soc": 1, "c_rate": 0.05}]}, 0.05 * 160 * 18 * 0.8),
    ],
)
def test_the_energy_balance_by_arithmetic(dispatch, battery, daily_kwh):
    summary = reduced(two_levels(**battery), method="markov", states={"demand": 2}, dispatch=dispatch)
    assert summary["discharged_kwh"] == pytest.approx(10 * daily_kwh, rel=1e-5)
    assert summary["charged_kwh"] == pytest.approx(10 * daily_kwh / 0.8, rel=1e-5)
    assert summary["energy_cost"] == pytest.approx(10 * (90 + 240 + daily_kwh * (0.1 / 0.8 - 0.4)), rel=1e-5)
    assert summary["bess.full_cycles"] == pytest.approx(10 * daily_kwh / 160, rel=1e-5)
    assert "bess.soc_final" not in summary


@pytest.mark.parametrize("energy_kwh", [20, 1e6])
def test_rules_conserve_expected_energy(energy_kwh):
    scenario = site(changes={"components.bess": BATTERY | {"energy_kwh": energy_kwh}, "controllers.rule": THRESHOLD})
    summary = reduced(scenario, method="markov", states={"solar": 3, "demand": 4})
    assert summary["discharged_kwh"] == pytest.approx(0.95**2 * summary["charged_kwh"])
    assert summary["discharged_kwh"] > 0


def test_joint_states_keep_the_coincidence_that_independence_loses():
    scenario = site(20, {"series.demand.values": [0, 150], "series.sun.values": [0, 1]})
    assert reduced(scenario, method="markov", states=2, joint=True)["export_kwh"] == pytest.approx(0, abs=1e-9)
    assert reduced(scenario, method="markov", states=2)["export_kwh"] == pytest.approx(150 * 480 / 4)


def test_a_key_may_name_a_component_a_series_or_a_type():
    keys = ({"solar": 3, "demand": 4}, {"sun": 3, "house": 4}, {"pv": 3, "load": 4})
    first, *others = (reduced(site(), method="markov", states=states) for states in keys)
    assert first["steps"] == 12
    assert others == [pytest.approx(first, rel=1e-4)] * 2


def test_a_type_is_still_meant_after_resizing_where_a_series_has_its_name():
    scenario = site(changes={"series.pv": {"values": [1], "repeat": True}})
    assert model_of(scenario, method="markov", states=4).resized(2).size == 2 * 2


def test_a_tariff_that_the_states_average_away_is_noted():
    tariff = {"components.grid.tariff": [{"hours": "0-3", "price_per_kwh": 0.1}], "components.bess": BATTERY}
    blurred, kept = (model_of(site(changes=tariff), method="markov", states={key: 2}) for key in ("solar", "grid"))
    assert "Give grid levels of its own" in blurred.notes[0]
    assert not kept.notes


def test_an_expectation_that_states_cannot_judge_is_noted():
    scenario = site(changes={"expect": [{"signal": "grid.import_kw", "at_most": 1}]})
    assert model_of(scenario, method="markov").notes == [
        "States judge no expectation on a signal. Use days, or expect it of the summary."
    ]


def test_starts_and_the_demand_charge_come_from_the_chain():
    engine = {"type": "generator", "p_max_kw": 30, "start_cost": 7, "min_up_h": 3}
    changes = {
        "components.bess": None,
        "components.engine": engine,
        "components.grid.demand_charge_per_kw": 31,
        "series.plan": {"values": [0] * 18 + [-30] * 6, "repeat": True},
        "controllers.rule": {"type": "schedule", "target": "engine", "p_kw": "plan"},
    }
    summary = reduced(two_levels(changes), method="markov", states={"demand": 2})
    assert summary["start_cost"] == pytest.approx(10 * 7)
    assert summary["demand_cost"] == pytest.approx(70 * 10)


def test_storage_that_pays_is_sized_to_carry_the_dear_hours():
    costs = {"capital_per_kw": 100, "capital_per_kwh": 100, "life_years": 10}
    result = size(two_levels({"size": {"vary": RANGES, "model": "states"}}, costs=costs), workers=1)
    assert list(result.best.parameters.values()) == pytest.approx([600, 100], abs=0.11)  # more would be given away
    assert result.search == "model"
    assert result.best.outcome.summary["replay_total_cost"] == pytest.approx(result.best.objective, rel=1e-3)


def test_an_import_limit_is_met_by_the_least_storage():
    costs = {"capital_per_kw": 1e4, "capital_per_kwh": 1e4, "life_years": 10}
    changes = {"size": {"vary": RANGES, "model": "states"}, "expect": [{"summary": "peak_import_kw", "at_most": 80}]}
    result = size(two_levels(changes, costs=costs), workers=1)
    assert list(result.picked.parameters.values()) == pytest.approx([120, 20], abs=0.11)
    assert result.best.full_year.outcome.summary["peak_import_kw"] == pytest.approx(80, abs=0.11)
    assert not result.baseline.feasible


@pytest.mark.parametrize("limit", [{"network.vm_min_pu": 0.992}, {"network.loading_max_percent": 40}])
def test_storage_is_just_enough_for_an_ac_limit_by_pandapower(limit):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, vn_kv=0.4)
    pp.create_ext_grid(net, 0)
    for bus in (0, 1):
        pp.create_line_from_parameters(net, bus, bus + 1, 0.04, 0.2, 0.08, 200, 0.3)
    costs = {"capital_per_kw": 1e4, "capital_per_kwh": 1e4, "life_years": 10}
    changes = {"network": {"net": net}, "components.house.bus": 2, "size": {"vary": RANGES, "model": "states"}}
    picked = size(two_levels(changes | limit, costs=costs, bus=2), workers=1).picked.parameters
    power_kw, keeps = picked["components.bess.power_kw"], []
    pp.create_load(net, 2, 0)
    for given_kw in (power_kw, power_kw - 0.2):
        net.load.p_mw = (100 - given_kw) / 1000
        pp.runpp(net, numba=False)
        keeps.append(
            net.res_bus.vm_pu.min() >= 0.992
            if "network.vm_min_pu" in limit
            else net.res_line.loading_percent.max() <= 40
        )
    assert keeps == [True, False]
    assert picked["components.bess.energy_kwh"] == pytest.approx(6 * power_kw, abs=0.7)


def test_a_voltage_limit_is_kept_however_dear_the_storage_and_stiff_the_network():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, vn_kv=20)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, r_ohm_per_km=0.4, x_ohm_per_km=1e-3, c_nf_per_km=0, max_i_ka=1)
    changes = {
        "network": {"net": net, "vm_min_pu": 0.996},
        "components.house.bus": 1,
        "series.demand.scale": 50,
        "controllers.rule.threshold_kw": 3750,
        "size": {"vary": {path: {"min": 0, "max": 20_000} for path in RANGES}, "model": "states"},
    }
    costs = {"capital_per_kw": 100, "capital_per_kwh": 1e4, "life_years": 10}
    power_kw = 5000 - 1000 * 0.996 * 0.004 * 20**2 / 0.4  # the line delivers V (1 - V) / R
    picked = size(two_levels(changes, costs=costs, bus=1), workers=1).picked
    assert list(picked.parameters.values()) == pytest.approx([6 * power_kw, power_kw], rel=1e-3)


@pytest.mark.parametrize(("export_price", "daily_kwh"), [(0, 0), (0.1, 6 * 37.5)])
def test_growing_losses_that_only_lessen_an_export_cost_its_price(export_price, daily_kwh):
    """Only losses can pay for the battery's upkeep here. They are least with the export level, at 62.5 kW."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_buses(net, 2, vn_kv=0.4)[0])
    pp.create_line_from_parameters(net, 0, 1, 1, r_ohm_per_km=0.05, x_ohm_per_km=1e-3, c_nf_per_km=0, max_i_ka=1)
    changes = {
        "network": {"net": net},
        "economics": {"loss_growth_rate": 0.2, "horizon_years": 20},
        "series.demand.scale": 0.01,
        "components.house": {"type": "pv", "bus": 1, "rated_kw": 100, "profile": "demand"},
        "components.grid": {"type": "grid", "price_per_kwh": 0.1, "export_price_per_kwh": export_price},
        "controllers.rule": None,
    }
    store = {"bus": 1, "energy_kwh": 1000, "charge_efficiency": 1, "costs": {"om_per_kwh_delivered": 1e-4}}
    summary = reduced(two_levels(changes, **store), method="markov", states={"demand": 2}, dispatch="optimal")
    assert summary["discharged_kwh"] == pytest.approx(10 * daily_kwh, rel=0.02, abs=0.1)


@pytest.mark.parametrize(("cheap", "dear", "daily_kwh"), [(-0.1, 0.4, 160), (0, 0, 0)])
def test_no_energy_is_burnt_by_charging_and_discharging_at_once(cheap, dear, daily_kwh):
    prices = {"series.price.bands": {0: cheap, 100: dear}, "components.grid.export_price_per_kwh": cheap}
    summary = reduced(two_levels(prices | {"controllers.rule": None}), method="markov", states=2, dispatch="optimal")
    assert summary["charged_kwh"] == pytest.approx(10 * daily_kwh / 0.8, abs=0.1)
    assert summary["discharged_kwh"] == pytest.approx(10 * daily_kwh, abs=0.1)


def test_a_limit_out_of_reach_is_infeasible():
    scenario = two_levels({"components.grid.import_limit_kw": 55})
    assert (
        "import_violation_hours"
        in model_of(scenario, method="markov", states=2, dispatch="optimal").evaluate(scenario).reason
    )


def test_one_state_can_move_no_energy():
    summary = reduced(two_levels(), method="markov", states=1, dispatch="optimal")
    assert summary["discharged_kwh"] == pytest.approx(0, abs=1e-3)


def test_hong_and_wus_system_needs_storage_only_for_a_voltage_limit():
    scenario = cosim.load("markov-sizing", {"reduce.forty_states.states": {"solar": 2, "demand": 6}})
    assert not any(size(scenario, workers=1).best.parameters.values())
    best = size(scenario.override(scenario.variants["voltage-limit"]), workers=1).best
    assert best.outcome.summary["vm_min_pu"] == pytest.approx(0.93, abs=1e-4)
    assert best.outcome.summary["voltage_violation_hours"] == 0
    assert best.parameters["components.bus16.power_kw"] > 0
    assert best.full_year.outcome.summary["voltage_violation_hours"] > 0  # the year's peak is above the highest state


def test_the_design_for_a_voltage_limit_is_that_of_ipopt():
    """IPOPT, through CasADi, solved the same program with the voltages as variables, to a tolerance of 1e-9."""
    design = size(cosim.load("markov-sizing", {"network.vm_min_pu": 0.93}), workers=1).picked.parameters
    built = {path.removeprefix("components."): value for path, value in design.items() if value}
    ipopt = {"bus16.power_kw": 74.9, "bus16.energy_kwh": 606.4, "bus31.power_kw": 55.6, "bus31.energy_kwh": 446}
    assert built == pytest.approx(ipopt, abs=0.11)


@pytest.mark.parametrize(("cheap", "is_noted"), [(-0.1, True), (0.1, False)])
def test_an_optimum_at_negative_prices_is_said_to_be_local(cheap, is_noted):
    scenario = two_levels({"series.price.bands": {0: cheap, 100: 0.4}})
    notes = model_of(scenario, method="markov", states=2, dispatch="optimal").notes
    assert any("may be a local one" in note for note in notes) == is_noted


def test_the_tariff_of_hong_and_wu_follows_the_load():
    year = cosim.run(cosim.load("markov-sizing", {"time.duration": "7d"}))
    expected = np.where(year.values("network.demand_kw") > 2200, 0.027, 0.018)
    assert np.array_equal(year.values("grid.price_per_kwh"), expected)


def test_a_battery_that_carries_an_island_is_refused():
    alone = {
        "components.grid": {"type": "grid", "connected": False},
        "components.bess": BATTERY | {"grid_forming": True},
    }
    with pytest.raises(InputError, match="bess, which carries an island"):
        model_of(site(changes=alone), method="markov")


def test_sizing_on_states_warns_of_a_rule_that_plans():
    study = {
        "controllers.rule": {"type": "day_ahead", "target": "bess"},
        "reduce.states.dispatch": "rules",
        "size": {"vary": {"components.bess.energy_kwh": [0, 100]}, "model": "states"},
    }
    assert any(
        "looks ahead may leave its battery idle: rule" in note for note in size(two_levels(study), workers=1).notes
    )
