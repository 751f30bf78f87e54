"""`day_ahead` on a forecast that is wrong, and `peak_shaving` that finds its own limit, under demand charges."""

import numpy as np
import pytest
from builders import after_each_chunk
from schedule_cases import STAGES, feeder, site

import cosim
from cosim.errors import InputError
from cosim.simulation import InnerSimulation
from cosim.timeline import Sample

HOURS = np.arange(24)
DEMAND = {"demand_charge_per_kw": 20}
WINDOWS = {"demand_charges": [{"rate_per_kw": 15, "hours": "12-18"}, {"rate_per_kw": 8, "ratchet": {"share": 0.8}}]}
PERSISTENCE = {"kind": "persistence"}


def office_kw(days, seed=0):
    """From a Monday: working days of different heights, and quiet weekends."""
    random = np.random.default_rng(seed)
    heights = [random.uniform(50, 70) if day % 7 < 5 else 10 for day in range(days)]
    return np.concatenate([30 + height * np.exp(-(((HOURS - 14) / 3.5) ** 2)) for height in heights])


def planned(scenario, forecast, target="bess", **options):
    rule = {"type": "day_ahead", "target": target, "forecast": forecast, **options}
    return scenario | {"controllers": {**scenario.get("controllers", {}), "plan": rule}}


def codes(results):
    return {note.code for note in results.notes}


@pytest.mark.parametrize("grid", [DEMAND, WINDOWS])
@pytest.mark.parametrize("forecast", [PERSISTENCE, {"kind": "noise", "error": 0.1}])
@pytest.mark.slow
def test_a_wrong_forecast_keeps_most_of_the_saving(grid, forecast):
    scenario = site(office_kw(10), 0.1, grid=grid)
    idle, perfect, wrong = (
        cosim.run(case).summary["operating_cost"]
        for case in (scenario, planned(scenario, {}), planned(scenario, forecast))
    )
    assert idle - wrong > 0.6 * (idle - perfect) > 0


@pytest.mark.parametrize("seed", range(3))
def test_charging_never_raises_a_months_peak(seed):
    random = np.random.default_rng(seed)
    load_kw = random.uniform(20, 60, 96) * np.repeat([2, 1.5, 1, 0.7], 24) - 90 * (random.random(96) < 0.1)
    scenario = site(load_kw, random.uniform(0, 2, 96), grid={"demand_charge_per_kw": 1}, charge_stages=STAGES)
    scenario["time"]["start"] = "2023-01-30"
    import_kw = cosim.run(planned(scenario, PERSISTENCE)).values("grid.import_kw")
    assert abs(import_kw - load_kw).max() > 10
    assert (import_kw.reshape(2, 48).max(axis=1) <= load_kw.reshape(2, 48).max(axis=1) + 1e-5).all()


def test_it_says_when_that_rule_stops_a_trade():
    scenario = site(np.full(72, 40), np.tile(np.repeat([0.05, 0.9], 12), 3), grid={"demand_charge_per_kw": 1})
    results = cosim.run(planned(scenario, PERSISTENCE))
    assert results.summary["peak_import_kw"] == pytest.approx(40)
    assert "charging_held_back" in codes(results)


def test_a_peak_that_comes_at_another_hour_is_shaved():
    load_kw = np.full(48, 40.0)
    load_kw[[10, 24 + 15]] = 60
    summary = cosim.run(planned(site(load_kw, 0.2, grid=DEMAND), PERSISTENCE)).summary
    assert summary["peak_import_kw"] < 42


def test_the_rest_of_a_demand_interval_makes_up_for_its_start():
    load_kw = np.full(192, 40.0)
    load_kw[[40, 96 + 60]] = 120  # for a quarter of an hour, far beyond the rating. The hour's mean is 60
    scenario = site(load_kw, 0.2, grid=DEMAND | {"demand_interval": "1h"}, step="15min")
    import_kw = cosim.run(planned(scenario, PERSISTENCE)).values("grid.import_kw")
    assert import_kw.reshape(-1, 4).mean(axis=1).max() < 45


def test_it_works_beside_an_export_limit():
    sun_kw = np.tile(150 * np.exp(-(((HOURS - 10) / 2) ** 2)), 4) * np.repeat([1, 0.9, 0.2, 1], 24)
    scenario = site(office_kw(4) - sun_kw, 0.2, grid=DEMAND | {"export_limit_kw": 5})
    scenario["controllers"] = {"cap": {"type": "export_limit", "target": "solar"}}
    idle, guarded = (cosim.run(case).summary for case in (scenario, planned(scenario, PERSISTENCE)))
    assert guarded["export_violation_hours"] == 0
    assert guarded["curtailed_kwh"] < idle["curtailed_kwh"]
    assert guarded["peak_import_kw"] < idle["peak_import_kw"] - 10


def test_on_a_feeder_two_batteries_shave_the_import_and_keep_the_voltage():
    scenario = feeder(office_kw(3) / 110, (17, 32))
    scenario["network"]["vm_min_pu"] = 0.915
    scenario["components"]["grid"] = {"type": "grid", "price_per_kwh": 0.1, **DEMAND}
    idle, guarded = (cosim.run(case).summary for case in (scenario, planned(scenario, PERSISTENCE, ["b17", "b32"])))
    assert guarded["peak_import_kw"] < idle["peak_import_kw"] - 400
    assert guarded["vm_min_pu"] >= 0.915 - 1e-6


def test_it_goes_on_after_an_outage():
    scenario = site(office_kw(3), 0.2, grid=DEMAND)
    scenario["events"] = [{"at": "2023-01-02 22:00", "duration": "5h", "outage": "grid"}]
    assert cosim.run(planned(scenario, PERSISTENCE)).summary["peak_import_kw"] < office_kw(3).max() - 10


def test_a_sampled_day_is_shaved_after_its_warm_up():
    sample = Sample(np.r_[48:72, 0:24], np.repeat([0.0, 3.0], 24))
    scenario = cosim.load(planned(site(office_kw(3), 0.2, grid=WINDOWS), PERSISTENCE))
    assert InnerSimulation(scenario, sample=sample).run().summary["peak_import_kw"] < office_kw(1).max() - 10


def test_it_resumes_to_the_same_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr("cosim.engine.system._NUMBERS_IN_A_CHUNK", 1)
    scenario = planned(site(office_kw(12), 0.2, grid=WINDOWS), PERSISTENCE)

    def interrupt(done):
        assert done < 12 * 24
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), after_each_chunk(interrupt):
        cosim.run(scenario, tmp_path / "run.h5")
    assert cosim.run(scenario, tmp_path / "run.h5", resume=True).summary == cosim.run(scenario).summary


def shaving(scenario, target="bess", **keys):
    return scenario | {"controllers": {"shave": {"type": "peak_shaving", "target": target, **keys}}}


@pytest.mark.parametrize("keys", [{}, {"loads": "house"}])
def test_peak_shaving_finds_each_months_limit(keys):
    load_kw = np.full(48, 20.0)
    load_kw[12:20], load_kw[40] = 60, 90  # January's peak takes all the energy, and February's all the power
    scenario = site(load_kw)
    scenario["time"]["start"] = "2023-01-31"
    results = cosim.run(shaving(scenario, **keys))
    peaks_kw = results.values("grid.import_kw").reshape(2, 24).max(axis=1)
    assert peaks_kw == pytest.approx([60 - 100 * 0.95 / 8, 90 - 25], abs=1e-3)
    assert results.summary["shave.excess_kwh"] == 0
    assert "perfect_foresight" in codes(results)


def test_peak_shaving_finds_a_limit_for_a_branch():
    scenario = feeder(office_kw(2) / 110, (5,))
    summary = cosim.run(shaving(scenario, "b5", branch="line.1")).summary
    assert summary["shave.excess_kwh"] == 0
    assert summary["peak_import_kw"] < cosim.run(scenario).summary["peak_import_kw"] - 450


def test_two_that_shave_one_flow_need_limits():
    scenario = shaving(site(office_kw(1)))
    scenario["components"]["other"] = scenario["components"]["bess"]
    scenario["controllers"]["second"] = {"type": "peak_shaving", "target": "other", "limit_kw": 70}
    with pytest.raises(InputError, match="second shaves the same flow"):
        cosim.run(scenario)


@pytest.mark.parametrize(("export_price", "is_stored"), [(0.0, True), (0.19, False)])
def test_a_surplus_that_was_not_forecast_is_stored_if_that_pays(export_price, is_stored):
    load_kw = np.full(48, 40.0)
    load_kw[[0, 24 + 12]] = 200, -10  # after that peak, no reserve is needed
    scenario = site(load_kw, 0.2, grid=DEMAND | {"export_price_per_kwh": export_price})
    summary = cosim.run(planned(scenario, PERSISTENCE)).summary
    assert (summary["export_kwh"] < 1e-3) == is_stored
