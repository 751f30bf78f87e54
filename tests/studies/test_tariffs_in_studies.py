"""Optimisers, reduced models, rules and rewards against the bill of the run."""

import numpy as np
import pytest
from builders import battery
from reduced_years import model_of
from tariff_cases import net_load_kw, random_rate, site

import cosim
from cosim.economics.bill_program import BillProgram
from cosim.economics.tariff import Tariff
from cosim.engine.inputs import Inputs
from cosim.studies.scheduling.conic import ConicProgram

LOOK_BACK = {"lookbackpercent": 0.9, "lookbackrange": 2}


def billing(seed, steps, step="1h", **more):
    rng = np.random.default_rng(seed)
    rate, import_kw = random_rate(rng) | LOOK_BACK | more, net_load_kw(rng)[3000 : 3000 + steps]
    results = cosim.run(scenario := cosim.load(site(import_kw, step, "2025-05-20", urdb=rate)))
    tariff, timeline = Tariff.of(scenario.components.values()), Inputs(scenario).timeline
    return tariff, timeline, lambda key: results.values(f"grid.{key}"), import_kw, results.summary["bill_cost"]


def least_cost(terms, import_kw, step_h):
    program = ConicProgram()
    imported = program.variables(len(import_kw))
    program.equal([(1.0, imported)], import_kw / 100)
    constant = BillProgram(program, imported, 100, 1000).add(terms, step_h)
    return 1000 * program.solve().value + constant


@pytest.mark.parametrize("seed", range(12))
def test_the_program_costs_the_bill_at_the_expected_import(seed):
    step, more = ("3h", {}) if seed % 3 else ("40min", {"demandwindow": 60})
    tariff, timeline, signal, import_kw, cost = billing(seed, 500, step, mincharge=500 * seed, **more)
    terms = tariff.terms(timeline, signal, import_kw)
    assert least_cost(terms, import_kw, timeline.step_h) == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_the_terms_price_a_small_change_as_the_bill_does(seed):
    tariff, timeline, signal, import_kw, cost = billing(seed, 500, "3h", mincharge=0, dgrules="Net Metering")
    terms, changed_kw = tariff.terms(timeline, signal, import_kw), import_kw + 1e-3 * (np.arange(500) % 7)
    exact = tariff.bill(timeline, signal, changed_kw).total - cost
    assert terms.cost(changed_kw, 3) - terms.cost(import_kw, 3) == pytest.approx(exact, rel=1e-3)


def test_a_horizon_sees_the_ratchet_from_the_months_before_and_on_those_after():
    charge = {"rate_per_kw": 10, "ratchet": {"share": 0.5}}
    scenario = cosim.load(site(np.zeros(90), "1d", demand_charges=[charge]))
    terms = Tariff.of(scenario.components.values()).terms(
        Inputs(scenario).timeline, lambda _: np.zeros(90), np.zeros(90)
    )
    february = terms.during(31, 32).with_peaks({0: 100, 2: 70})
    # February pays for 50 kW at least. March pays for its own 70 kW, or for half of February's peak.
    assert february.cost(np.array([[20.0], [60.0], [200.0]]), 24).tolist() == pytest.approx([1200, 1300, 3000])


@pytest.mark.parametrize("metering", ["net_billing", "net_metering"])
def test_the_rewards_of_an_episode_add_up_to_the_bill(metering):
    from cosim.environment import ScenarioEnv

    rng = np.random.default_rng(3)
    rate = random_rate(rng) | LOOK_BACK | {"demandwindow": 480}
    scenario = site(net_load_kw(rng)[4000:4250], "4h", "2025-05-25", urdb=rate, metering=metering)
    scenario["components"]["bess"] = battery()
    env = ScenarioEnv(scenario, ["bess.soc"], {"bess.request_kw": (-50, 50)})
    env.reset()
    env.step([5])
    env.reset()
    steps = [env.step(rng.uniform(-50, 50, 1)) for _ in range(250)]
    assert sum(step[1] for step in steps) == pytest.approx(-steps[-1][4]["summary"]["bill_cost"])


@pytest.mark.parametrize("method", ["typical_days", "markov"])
@pytest.mark.parametrize("metering", ["net_billing", "net_metering"])
def test_a_reduced_model_bills_whole_months(method, metering):
    day = np.where((np.arange(24) >= 10) & (np.arange(24) < 16), -60.0, 40.0)
    import_kw = np.concatenate([np.tile(day - 20, 31), np.tile(day + 30, 59)])
    tiers = [{"up_to_kwh": 9000, "price_per_kwh": 0.1}, {"price_per_kwh": 0.3}]
    charges = [{"rate_per_kw": 5, "hours": "16-20", "ratchet": {"share": 0.8, "earlier_peak_kw": 50}}]
    grid = {"tiers": tiers, "demand_charges": charges, "fixed_charge_per_month": 70, "minimum_charge_per_month": 2000}
    scenario = cosim.load(site(import_kw, metering=metering, **grid))
    model, whole = model_of(scenario, method=method), cosim.run(scenario).summary
    summary, keys = model.evaluate(scenario).summary, ("energy_cost", "demand_cost", "fixed_cost", "total_cost")
    assert [summary[key] for key in keys] == pytest.approx([whole[key] for key in keys])  # the days are of two kinds
    assert "tariff_approximated" in [note.code for note in model.notes]


def with_engine(import_kw, **grid):
    scenario = site(import_kw, price_per_kwh=0.1, **grid)
    scenario["components"]["engine"] = {"type": "generator", "p_max_kw": 200, "cost_per_kwh": 0.3}
    return scenario | {"controllers": {"plan": {"type": "commitment"}}}


def test_commitment_shaves_a_peak_only_as_far_as_the_month_pays_for():
    import_kw = np.full(96, 100.0)
    import_kw[[40, 41, 60]] = 150
    # A kW costs 4 over these four days. The engine gives it for 0.6 in the three hours, and for 19.2 in all.
    results = cosim.run(with_engine(import_kw, demand_charge_per_kw=31))
    assert [results.summary[key] for key in ("peak_import_kw", "fuel_cost")] == pytest.approx([100, 45])
    assert "tariff_approximated" in [note.code for note in results.notes]


def test_commitment_weighs_the_tier_that_the_month_ends_in():
    tiers = [{"up_to_kwh": 31, "price_per_kwh": 0.5}, {"price_per_kwh": 0.1}]
    scenario = with_engine(np.full(24, 100.0), tiers=tiers)
    del scenario["components"]["grid"]["price_per_kwh"]
    assert cosim.run(scenario).summary["total_cost"] == pytest.approx(0.5 + 239.9)


def test_a_rule_that_reads_the_price_is_told_that_it_sees_the_first_tier():
    scenario = site([10, 10], tiers=[{"up_to_kwh": 31, "price_per_kwh": 0.5}, {"price_per_kwh": 0.1}])
    scenario["components"]["bess"] = battery()
    rule = {"type": "arbitrage", "target": "bess", "charge_below_per_kwh": 0.2, "discharge_above_per_kwh": 0.4}
    notes = cosim.run(scenario | {"controllers": {"trade": rule}}).notes
    assert [note.place for note in notes if note.code == "tariff_approximated"] == ["controllers.trade"]
