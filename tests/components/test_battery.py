import numpy as np
import pytest
from builders import STAGES, battery, run, schedule

import cosim

TENG = battery(
    power_kw=750, energy_kwh=3000, soc_initial=0.33, soc_min=0.05, charge_stages=STAGES, charge_efficiency=0.95
) | {"discharge_efficiency": 0.95}


def drive(entry, p_kw, hours, step="1h"):
    series = {"plan": {"values": list(np.atleast_1d(p_kw)), "step": "1h", "repeat": True}}
    return run(hours, step, series=series, components={"bess": entry}, controllers={"go": schedule("bess", "plan")})


def test_a_lossless_battery_gives_what_it_holds_and_reports_the_rest():
    results = drive(battery(soc_initial=1), -50, 3)
    assert results["bess.p_kw"].tolist() == [-50, -50, 0]
    assert results["bess.soc"].tolist() == [0.5, 0, 0]
    assert results["bess.refused_kw"].tolist() == [0, 0, -50]
    assert drive(battery(soc_initial=0), 50, 3)["bess.p_kw"].tolist() == [50, 50, 0]


def test_charging_through_the_stages_takes_the_recomputed_time():
    results = drive(TENG, 750, 6, "1s")
    assert (results["bess.p_kw"] > 0).sum() / 3600 == pytest.approx(5.3474, abs=3e-4)
    assert results["bess.stage"].drop_duplicates().tolist() == [1, 2, 3, 4, 0]
    assert results["bess.p_kw"].groupby(results["bess.stage"]).median().tolist() == [0, 750, 450, 300, 150]


def test_a_step_that_crosses_a_boundary_draws_the_mean():
    hours_in_cc = (0.60 - 0.33) / (0.25 * 0.95) - 1
    assert drive(TENG, 750, 2)["bess.p_kw"].iloc[1] == pytest.approx(750 * hours_in_cc + 450 * (1 - hours_in_cc))


@pytest.mark.parametrize("leak", [0, 0.2])
def test_the_step_length_does_not_change_the_state_of_charge(leak):
    plan = [400, 750, 750, 350, 750, 750, 750, 750, 0, -750, -600, -750, -750, -750, 100, -300]
    entry = TENG | {"self_discharge_per_day": leak}
    hourly = drive(entry, plan, len(plan))
    assert hourly["bess.soc"].max() == 1 and hourly["bess.soc"].min() <= 0.05
    for step, per_hour in (("15min", 4), ("1min", 60)):
        finer = drive(entry, plan, len(plan), step)
        np.testing.assert_allclose(finer.values("bess.soc")[per_hour - 1 :: per_hour], hourly["bess.soc"], atol=1e-12)
        np.testing.assert_allclose(finer["bess.p_kw"].resample("1h").mean(), hourly["bess.p_kw"], atol=1e-8)


def test_a_round_trip_loses_both_efficiencies():
    entry = battery(soc_initial=0, charge_efficiency=0.9, discharge_efficiency=0.8, energy_kwh=1000)
    summary = drive(entry, [100, -100], 2).summary
    assert summary["bess.discharged_kwh"] == pytest.approx(72)
    assert summary["bess.full_cycles"] == pytest.approx(0.09)


def test_self_discharge_takes_its_share_each_day_and_is_made_up_when_full():
    entry = battery(soc_initial=1, self_discharge_per_day=0.1)
    assert drive(entry, 0, 48)["bess.soc"].iloc[[23, 47]].tolist() == pytest.approx([0.9, 0.81])
    held = drive(entry, 50, 24)
    assert held["bess.soc"].tolist() == [1] * 24
    assert held.summary["bess.charged_kwh"] == pytest.approx(-100 * np.log(0.9))


@pytest.mark.parametrize("size", [{"energy_kwh": 0}, {"power_kw": 0}, {"power_kw": 0, "energy_kwh": 0}])
def test_zero_size_does_nothing(size):
    results = drive(battery(charge_stages=STAGES, **size), [50, -50], 2)
    assert results["bess.p_kw"].tolist() == [0, 0]
    assert results["bess.soc"].tolist() == [0.5, 0.5]


def test_a_rating_at_the_cells_moves_the_terminal_limits():
    entry = battery(energy_kwh=1000, rated_at="cells", charge_efficiency=0.8, discharge_efficiency=0.9)
    assert drive(entry, [500, -500], 2)["bess.p_kw"].tolist() == pytest.approx([125, -90])
    worn = [{"at": "2023-01-02 01:00", "set": {"bess.charge_efficiency": 0.5}}]
    results = run(2, components={"bess": entry}, controllers={"go": schedule("bess", 500)}, events=worn)
    assert results["bess.p_kw"].tolist() == pytest.approx([125, 200])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"soc_min": 0.8, "soc_max": 0.2}, "soc_min is above"),
        ({"soc_min": 0.4, "soc_initial": 0.2}, "outside the window"),
        ({"charge_stages": STAGES[:2]}, "reach soc_max"),
        ({"charge_stages": STAGES[::-1]}, "must rise"),
        ({"rated_at": "cells", "charge_efficiency": 0.8, "rated_kva": 110}, "below the 125 kW"),
        ({"charge_efficiency": 95}, "charge_efficiency"),
    ],
)
def test_impossible_parameters_are_refused(keys, message):
    with pytest.raises(cosim.InputError, match=message):
        drive(battery(**keys), 0, 1)
