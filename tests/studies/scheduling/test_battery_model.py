"""The planner's battery against the simulator's, and the lines that stand for its stages."""

import numpy as np
import pytest
from schedule_cases import STAGES, hours_to_charge, site

import cosim
from cosim.studies.scheduling.storage import EnergyBounds, StorageModel

BATTERIES = [
    {"charge_stages": STAGES, "soc_min": 0.05},
    {"charge_stages": STAGES, "self_discharge_per_day": 0.2, "soc_max": 0.9},
    {"rated_at": "cells", "charge_efficiency": 0.8, "discharge_efficiency": 0.9},
    {"charge_stages": [{"until_soc": 0.2, "c_rate": 0.05}, {"until_soc": 0.5, "c_rate": 1}, *STAGES[2:]]},
]


def bounds_of(battery, steps, start_kwh=50.0, end_kwh=None):
    store = StorageModel.of(cosim.load(site([0], **battery)).components["bess"], 1.0)
    return EnergyBounds.between(store, start_kwh, end_kwh, np.ones(steps, bool), np.ones(steps, bool))


@pytest.mark.parametrize("battery", BATTERIES)
@pytest.mark.parametrize("wants_energy", [False, True])
def test_any_trajectory_replays_exactly(battery, wants_energy):
    random = np.random.default_rng(1)
    wanted = random.uniform(20, 130, 96) if wants_energy else random.uniform(-30, 45, 96)
    trajectory = bounds_of(battery, 96, end_kwh=50.0).follow(wanted[None], wants_energy)
    scenario = site(np.zeros(96), **battery)
    scenario["series"]["plan"] = {"values": trajectory.request_kw[0].tolist()}
    scenario["controllers"] = {"follow": {"type": "schedule", "target": "bess", "p_kw": "plan"}}
    results = cosim.run(scenario)
    assert results.values("bess.p_kw") == pytest.approx(trajectory.power_kw[0], abs=1e-4)
    assert results.values("bess.stored_kwh") == pytest.approx(trajectory.stored_kwh[0, 1:], abs=1e-4)
    assert results.summary["bess.soc_final"] == pytest.approx(0.5, abs=1e-6)


def test_crossing_a_stage_asks_for_more_than_the_mean_power():
    # Half an hour at 20 kW takes 50.5 kWh to the stage's end at 60; the other half is capped at 15 kW.
    trajectory = bounds_of(BATTERIES[0], 1, 50.5).follow(np.array([[60 + 0.95 * 7.5]]), wants_energy=True)
    assert (trajectory.request_kw[0, 0], trajectory.power_kw[0, 0]) == pytest.approx((20, 17.5))


def test_the_energy_bounds_open_as_fast_as_the_stages_allow():
    battery = site([0], **BATTERIES[0])["components"]["bess"]
    high = bounds_of(BATTERIES[0], 6, 33.0).high_kwh / 100
    assert hours_to_charge(high, battery) - hours_to_charge(0.33, battery) == pytest.approx(
        [0, 1, 2, 3, 4, 5, 5.3474], abs=1e-4
    )


def test_an_end_state_out_of_reach_gives_way_to_the_nearest():
    bounds = bounds_of({}, 2, 10.0, 100.0)
    assert bounds.low_kwh == pytest.approx([10, 33.75, 57.5]) == bounds.high_kwh


@pytest.mark.parametrize("battery", [BATTERIES[0], BATTERIES[1], BATTERIES[3]])
def test_outer_lines_lie_above_the_reach_and_inner_ones_touch_it_from_below(battery):
    bounds = bounds_of(battery, 24)
    stored = np.linspace(bounds.low_kwh[-2], bounds.high_kwh[-2], 200)
    reach = np.interp(stored, *bounds.store.reach)

    def bound(lines):
        return np.min([slope * stored + intercept for slope, intercept in lines], axis=0)

    assert (bound(bounds.outer_lines()[-1]) >= reach - 1e-9).all()
    for place, lines in enumerate(bounds.inner_lines(stored)):
        assert (bound(lines) <= reach + 1e-9).all()
        assert bound(lines)[place] == pytest.approx(reach[place])
