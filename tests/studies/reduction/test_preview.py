"""Typical days that are chosen from a preview. Every expected value is that of the full run, or of a linear program."""

import cloudpickle
import numpy as np
import pytest
from reduced_years import BATTERY, full, model_of, reduced, site
from scipy.optimize import linprog

import cosim
from cosim.engine.inputs import Inputs
from cosim.simulation.native import with_native
from cosim.studies.reduction.drivers import Drivers
from cosim.studies.reduction.preview import preview_of

PRICE = 0.2 + 0.05 * np.convolve(np.random.default_rng(3).normal(size=24 * 72), np.ones(6) / 6**0.5, "same")
SPOT = {
    "series.price": {"values": PRICE},
    "components.grid.price_per_kwh": "price",
    "components.grid.export_price_per_kwh": "price",
}
TRADING = {"type": "arbitrage", "target": "bess", "charge_below_per_kwh": 0.15, "discharge_above_per_kwh": 0.25}
CHARGES = [
    {"rate_per_kw": 6, "ratchet": {"share": 0.95}},
    {"hours": "9-15", "weekdays": "weekdays", "tiers": [{"up_to_kw": 900, "rate_per_kw": 14}, {"rate_per_kw": 9}]},
]


class FollowsTheVoltage(cosim.Controller):
    vm_pu = cosim.reads("{target}.vm_pu")
    usual_pu = cosim.state(1.0)  # takes days to find its level
    request_kw = cosim.writes("{target}.request_kw")

    def control(self, clock):
        self.usual_pu += 0.01 * (self.vm_pu - self.usual_pu)
        self.request_kw = 4000 * (self.vm_pu - self.usual_pu)


class FollowsTheLoading(cosim.Controller):
    loading = cosim.reads("line.3.loading_percent")
    request_kw = cosim.writes("{target}.request_kw")

    def control(self, clock):
        self.request_kw = 100.0 if self.loading < 30 else -100.0


class RestsBetweenCharges(cosim.Controller):
    last_step = cosim.state(-9.0)
    request_kw = cosim.writes("{target}.request_kw")

    def control(self, clock):
        if clock.step >= self.last_step + 4:
            self.request_kw, self.last_step = 1.0, clock.step


def feeder(rule, changes=None, days=70):
    battery = {"type": "battery", "bus": 17, "power_kw": 500, "energy_kwh": 2500}
    network = {"case": "case33bw", "load_profile": {"series": "demand", "scale": 0.008}}
    solar = {"components.solar.bus": 32, "components.solar.rated_kw": 2500, "components.house": None}
    devices = {"network": network, "components.bess": battery, "controllers.rule": rule}
    return site(days, SPOT | solar | devices | (changes or {}))


def previewed(scenario):
    inputs = Inputs(scenario)
    return preview_of(with_native(scenario, inputs), Drivers(scenario, inputs), True)


def assert_within_tolerance(summary, truth):
    for key in ("loss_kwh", "energy_cost"):
        assert summary[key] == pytest.approx(truth[key], rel=0.01)
    for key in ("vm_min_pu", "vm_max_pu"):
        assert summary[key] == pytest.approx(truth[key], abs=0.002)


@pytest.mark.parametrize(
    "rule",
    [
        TRADING,
        {"type": "peak_shaving", "target": "bess", "branch": "line.9", "limit_kw": 250},
        FollowsTheVoltage(target="bess"),
    ],
    ids=["price", "branch", "voltage"],
)
def test_eight_days_have_the_extremes_and_totals_that_a_battery_causes(rule):
    scenario = feeder(rule)
    model, truth = model_of(scenario, method="typical_days", days=8), full(scenario)
    summary = model.evaluate(scenario).summary
    assert_within_tolerance(summary, truth)
    assert summary["discharged_kwh"] == pytest.approx(truth["discharged_kwh"], rel=0.05)
    assert not model.notes


def test_a_rule_on_the_meter_sees_the_losses_in_the_preview():
    scenario = feeder({"type": "peak_shaving", "target": "bess", "limit_kw": 2800}, days=14)
    preview, year = previewed(scenario), cosim.run(scenario)
    assert np.ptp(year.values("bess.soc")) > 0.1
    assert preview.states["bess.soc"] == pytest.approx(year.values("bess.soc"), abs=0.02)
    assert preview.import_kw == pytest.approx(year.values("network.import_kw"), abs=0.005 * 2800)


def test_each_day_starts_with_the_charge_that_it_has_in_the_year():
    scenario = feeder(TRADING, {"components.bess.energy_kwh": 50_000})  # it never forgets within a day
    model = model_of(scenario, method="typical_days", days=8, warm_up_days=0)
    soc = model.trace(scenario, ["bess.soc"]).signals["bess.soc"]
    assert soc == pytest.approx(cosim.run(scenario).values("bess.soc")[np.concatenate(model.days.steps)])


def test_the_number_of_a_step_is_not_carried_into_the_days():
    changes = {"components.bess": BATTERY | {"energy_kwh": 1e6}, "controllers.rule": RestsBetweenCharges(target="bess")}
    assert reduced(site(changes=changes), method="typical_days", days=4)["charged_kwh"] == pytest.approx(28 * 6)


def test_each_candidate_gets_its_own_days_whatever_came_before():
    base = feeder(TRADING, {"components.bess.power_kw": 0})
    model = model_of(base, method="typical_days", days=8)
    other = base.override({"components.bess.power_kw": 700, "components.bess.bus": 30, "network.load_scale": 1.1})
    first = cloudpickle.loads(cloudpickle.dumps(model)).evaluate(other).summary
    assert_within_tolerance(first, full(other))
    model.evaluate(base.override({"components.bess.power_kw": 300}))
    assert model.evaluate(other).summary == first


def test_the_networks_own_elements_keep_their_profiles_in_the_preview():
    changes = {
        "components.roof": {"type": "pv", "each": "load.*", "share": 0.1, "rated_kw": 50, "profile": "sun"},
        "components.copy": {"type": "load", "bus": 5, "p_kw": "load.23.p_kw"},
        "controllers.cap": {"type": "schedule", "target": "load.24", "limit_kw": 200},
    }
    scenario = feeder({"type": "self_consumption", "target": "bess", "loads": "load.6", "sources": "roof"}, changes, 7)
    preview, year = previewed(scenario), cosim.run(scenario)
    assert preview.states["bess.soc"] == pytest.approx(year.values("bess.soc"))
    assert preview.stress.loss_kw == pytest.approx(year.values("network.loss_kw"), rel=0.05)


def test_a_rule_that_the_preview_cannot_run_gets_a_note():
    rated = feeder(FollowsTheLoading(target="bess"), {"network.set": {"line.3.max_i_ka": 0.3}}, days=14)
    model = model_of(rated, method="typical_days", days=4)
    assert "without the controllers" in model.notes[0]


def test_the_rough_plan_earns_what_a_linear_program_does():
    battery = BATTERY | {"charge_efficiency": 0.9, "discharge_efficiency": 0.95}
    rule = {"type": "day_ahead", "target": "bess"}
    power_kw = previewed(site(3, SPOT | {"components.bess": battery, "controllers.rule": rule})).moved_kw["battery"]
    gained = np.kron([0.9, -1 / 0.95], np.tri(24))  # after each hour, by charge and discharge
    best = sum(
        linprog([*price, *-price], [*gained, *-gained], [80] * 48, gained[-1:], [0], (0, 40)).fun
        for price in PRICE[:72].reshape(3, 24)
    )
    assert power_kw @ PRICE[:72] == pytest.approx(best, rel=0.01)


def test_demand_charges_with_windows_tiers_and_a_ratchet_are_those_of_the_full_run():
    scenario = feeder(TRADING, {"components.grid.demand_charges": CHARGES})
    model, truth = model_of(scenario, method="typical_days", days=8), full(scenario)
    summary = model.evaluate(scenario).summary
    assert summary["demand_cost"] == pytest.approx(truth["demand_cost"], rel=1e-3)
    assert summary["bill_cost"] == pytest.approx(truth["bill_cost"], rel=5e-3)
    assert not model.notes


@pytest.mark.parametrize("entry", [{"method": "typical_days", "preview": False}, {"method": "combined_days"}])
def test_a_model_that_may_miss_a_months_peak_says_so(entry):
    rule = {"components.bess": BATTERY, "controllers.rule": TRADING, "components.grid.demand_charges": CHARGES}
    assert "tariff_approximated" in [note.code for note in model_of(site(28, SPOT | rule), **entry).notes]


@pytest.mark.slow
def test_typical_days_suit_a_battery_that_is_planned():
    scenario = feeder({"type": "day_ahead", "target": "bess", "keep_limits": False})
    assert_within_tolerance(reduced(scenario, method="typical_days", days=8), full(scenario))
