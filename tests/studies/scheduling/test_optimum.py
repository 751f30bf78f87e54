"""The default scheduler against arithmetic, enumeration and dynamic programming; the papers' optimisers against it."""

import numpy as np
import pytest
from schedule_cases import STAGES, every_trajectory, feeder, least_by_dynamic_programming, power_between, site
from scipy import optimize

import cosim
from cosim.studies.schedule import schedule
from cosim.studies.scheduling.populations import LEVELS

pytestmark = pytest.mark.slow


def planned(scenario, **options):
    return schedule({**scenario, "schedule": options})


def test_arbitrage_buys_what_it_can_sell():
    result = planned(site([50, 50], price=[0.1, 0.3]))
    assert result.replay.values("bess.p_kw") == pytest.approx([25, -25 * 0.95**2], abs=1e-4)
    assert result.summary["energy_cost"] == pytest.approx(20 + 2.5 - 0.3 * 22.5625, abs=1e-5)


@pytest.mark.parametrize(("dear", "wear", "cycles"), [(0.110, 0, False), (0.112, 0, True), (0.3, 0.19, False)])
def test_it_cycles_only_if_the_spread_pays_for_losses_and_wear(dear, wear, cycles):
    summary = planned(site([50, 50], price=[0.1, dear]), wear_cost_per_kwh=wear).summary
    assert summary["charged_kwh"] == pytest.approx(25 * cycles, abs=1e-3)


@pytest.mark.parametrize("optimiser", ["convex", "particle_swarm"])
def test_each_battery_cycles_only_if_the_spread_pays_for_its_own_upkeep(optimiser):
    """A kWh delivered earns 0.3 - 0.1 / 0.95^2 = 0.189."""
    scenario = site([50, 50], price=[0.1, 0.3], costs={"om_per_kwh_delivered": 0.18})
    bess = scenario["components"]["bess"]
    scenario["components"] |= {"dear": bess | {"costs": {"om_per_kwh_delivered": 0.2}}, "a": bess | {"energy_kwh": 0}}
    summary = planned(scenario, optimiser=optimiser).summary
    assert (summary["bess.charged_kwh"], summary["dear.charged_kwh"]) == pytest.approx((25, 0), abs=0.01)
    assert summary["total_cost"] == pytest.approx(20 + 2.5 - (0.3 - 0.18) * 22.5625, abs=1e-3)


def test_the_least_peak_levels_the_load():
    # The level L gives 60 - L in one hour, and takes L - 40 in each of two.
    level = (60 + 80 * 0.95**2) / (1 + 2 * 0.95**2)
    assert planned(site([40, 60, 40])).summary["peak_import_kw"] == pytest.approx(level, abs=1e-4)


def test_a_demand_charge_outweighs_a_small_spread():
    scenario = site([40, 60], price=[0.3, 0.29], grid={"demand_charge_per_kw": 100})
    assert planned(scenario).summary["peak_import_kw"] == pytest.approx((60 + 40 * 0.95**2) / (1 + 0.95**2), abs=1e-4)


def test_a_peak_that_the_month_has_paid_for_is_not_shaved_again():
    load = np.full(48, 40.0)
    load[[12, 36]] = 100, 70
    result = planned(site(load, price=0.2, grid={"demand_charge_per_kw": 20}))
    assert result.summary["peak_import_kw"] == pytest.approx(75, abs=1e-4)
    assert result.summary["discharged_kwh"] == pytest.approx(25, abs=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_no_trajectory_on_a_fine_grid_costs_less(seed):
    """With stages, negative prices, and export that earns more than import costs: none of them convex."""
    random = np.random.default_rng(seed)
    load, price = random.uniform(-40, 60, 8), random.uniform(-0.1 if seed % 2 else 0.05, 0.4, 8)
    export_price = [0 * price, price, 0 * price + 0.2][seed % 3]
    scenario = site(load, price, export_price, charge_stages=STAGES, soc_initial=[0.3, 0.6, 0.8, 1.0][seed % 4])

    def cost_of(step, power_kw):
        return (load[step] + power_kw) * np.where(load[step] + power_kw < 0, export_price[step], price[step])

    least = least_by_dynamic_programming(cost_of, 8, scenario["components"]["bess"])
    # The grid's own coarseness: a quarter of a kWh in each step, at the highest price.
    assert least - 8 * 0.25 * 0.4 <= planned(scenario, objective="cost").summary["energy_cost"] <= least + 1e-6


def losses_kw(scenario, power_kw):
    """[case, step], by the simulator, with loads where the batteries were. `power_kw` is [battery, case, step]."""
    demand = np.tile(scenario["series"]["demand"]["values"], power_kw.shape[1])
    probing = feeder(demand, buses=())
    for (name, battery), own in zip(scenario["components"].items(), power_kw, strict=True):
        probing["series"] |= {f"{name}_in": {"values": own.ravel().clip(0)}}
        probing["series"] |= {f"{name}_out": {"values": (-own.ravel()).clip(0) / 1000}}
        probing["components"][f"{name}_in"] = {"type": "load", "bus": battery["bus"], "p_kw": f"{name}_in"}
        source = {"type": "pv", "bus": battery["bus"], "rated_kw": 1000, "profile": f"{name}_out"}
        probing["components"][f"{name}_out"] = source
    return (
        cosim.Simulation(probing, record=["network.loss_kw"])
        .run()
        .values("network.loss_kw")
        .reshape(power_kw.shape[1:])
    )


def test_two_staged_batteries_match_the_enumerated_least_loss():
    scenario = feeder([0.2, 0.3, 1.0], buses=(17, 32), charge_stages=STAGES, soc_initial=0.65)
    battery = scenario["components"]["b17"]
    fastest = 0.75 + 0.095 * (np.array([1, 2]) - 0.1 / 0.1425)  # after one hour and two, which no even grid holds
    trajectories, states = every_trajectory(3, battery, [*np.linspace(0.65, 0.95, 16), *fastest])
    pairs = np.indices((len(trajectories),) * 2).reshape(2, -1)
    totals = losses_kw(scenario, trajectories[pairs]).sum(axis=1)

    def loss_of(between):
        soc = np.pad(between.reshape(2, 2), ((0, 0), (1, 1)), constant_values=0.65)
        power_kw = power_between(soc[:, :-1], soc[:, 1:], battery)
        return np.inf if np.isnan(power_kw).any() else losses_kw(scenario, power_kw[:, None]).sum()

    result = planned(scenario)
    found = np.array([result.replay.values(f"b{bus}.soc")[:2] for bus in (17, 32)])
    assert result.summary["loss_kwh"] <= totals.min()
    assert found == pytest.approx(states[pairs[:, totals.argmin()], 1:3], abs=0.02)
    for move in 1e-3 * np.vstack([np.eye(4), -np.eye(4)]):
        assert loss_of(found.ravel() + move) >= result.summary["loss_kwh"] - 1e-5


def test_a_voltage_limit_is_met_with_nothing_to_spare():
    scenario = feeder([0.3, 0.3, 1.0], buses=(5,), power_kw=1500, energy_kwh=4000)
    free = planned(scenario).summary
    scenario["network"]["vm_min_pu"] = limit = free["vm_min_pu"] + 0.002
    result = planned(scenario)
    assert result.feasible
    assert result.summary["vm_min_pu"] == pytest.approx(limit, abs=2e-6)
    assert free["loss_kwh"] < result.summary["loss_kwh"] < result.baseline.summary["loss_kwh"]


def fuzzy_objectives(load, power_kw, soc):
    """Eqs. 28, 29 and 31 for the battery of `site`, without losses."""
    net = load + power_kw
    reserve = np.minimum(25, soc[..., :-1] * 100).sum(axis=-1)
    return np.array([net.var(axis=-1), (np.diff(net) ** 2).sum(axis=-1), 1 / reserve])


def test_the_fuzzy_plan_is_the_enumerated_max_min():
    load = np.array([90.0, 20, 75, 30])
    scenario = site(load, soc_initial=0.2, charge_efficiency=1, discharge_efficiency=1)
    power_kw, soc = every_trajectory(4, scenario["components"]["bess"], np.linspace(0, 0.7, 57))
    values = fuzzy_objectives(load, power_kw, soc)
    best, anchors = values.min(axis=1), values[:, values[:2].argmin(axis=1)]
    worst = np.maximum(anchors.max(axis=1), [load.var(), (np.diff(load) ** 2).sum(), 0])
    satisfaction = ((worst - values.T) / (worst - best)).min(axis=1)
    result = planned(scenario, objective="fuzzy")
    assert 0.3 < satisfaction.max() < 0.95
    assert result.summary["satisfaction"] == pytest.approx(satisfaction.max(), abs=0.02)
    assert result.summary["satisfaction_bound"] == pytest.approx(result.summary["satisfaction"], abs=1e-5)
    assert result.replay.values("bess.soc") == pytest.approx(soc[satisfaction.argmax(), 1:], abs=0.02)


def test_a_relaxation_that_wastes_energy_is_only_a_bound():
    # A full battery could lift the valley only by charging and discharging at once.
    scenario = site([0, 0, 0, 60, 60, 60], soc_initial=1, charge_efficiency=0.7, discharge_efficiency=0.7)
    result = planned(scenario, objective="fuzzy")
    assert result.summary["satisfaction"] < result.summary["satisfaction_bound"] - 0.1
    assert result.summary["bess.refused_kwh"] < 1e-4
    assert result.summary["bess.soc_final"] == pytest.approx(1)


def test_the_windows_forbid_each_direction():
    scenario = site([60, 10, 60, 10, 60, 10])
    windows = {"no_charge": {"hours": "1-2"}, "no_discharge": {"hours": "2-3"}}
    free, held = (planned(scenario, objective="fuzzy", **w).replay.values("bess.p_kw") for w in ({}, windows))
    assert free[1] > 1 and free[2] < -1
    assert held[1] <= 0 <= held[2]


def test_the_coding_is_table_one():
    c_rates = {0b00000: 0, 0b00001: -0.025, 0b01010: -0.25, 0b01011: -0.05, 0b01110: -0.025, 0b01111: 0}
    for string, c_rate in c_rates.items():
        assert 0.25 * LEVELS[[string, 0b10000 | string]] == pytest.approx([c_rate, -c_rate])


@pytest.mark.parametrize("optimiser", ["genetic", "particle_swarm"])
def test_the_papers_optimisers_find_a_small_optimum_and_repeat(optimiser):
    scenario = site([50] * 4, price=[0.1, 0.12, 0.4, 0.3])
    linear = optimize.linprog([0.1, 0.12, -0.4, -0.3], A_eq=[[0.95**2, 0.95**2, -1, -1]], b_eq=[0], bounds=(0, 25))
    first, again = (planned(scenario, optimiser=optimiser, population=40, iterations=60, seed=3) for _ in range(2))
    assert first.summary["energy_cost"] == pytest.approx(50 * 0.92 + linear.fun, abs=1e-4)
    assert first.plan.equals(again.plan)


@pytest.mark.parametrize("optimiser", ["genetic", "particle_swarm"])
@pytest.mark.parametrize("objective", ["loss", "peak", "fuzzy"])
def test_the_default_is_at_least_as_good_as_the_papers_optimisers(optimiser, objective):
    scenario = feeder([0.4, 0.3, 0.5, 0.9, 1.0, 0.6], buses=(17, 32), charge_stages=STAGES)
    default = planned(scenario, objective=objective)
    other = planned(scenario, objective=objective, optimiser=optimiser, population=30, iterations=40)
    sign, key = -1 if objective == "fuzzy" else 1, default.objective
    assert sign * default.summary[key] <= sign * other.summary[key] + 1e-6
    assert other.feasible
    assert other.summary["b17.soc_final"] == pytest.approx(0.5, abs=1e-6)
