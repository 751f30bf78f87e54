import numpy as np
import pytest
from builders import FEEDER, run

import cosim

SITE = {"type": "load", "p_kw": 10}


def with_grid(grid, hours, *arguments, site=SITE, **sections):
    return run(hours, *arguments, components={"utility": {"type": "grid", **grid}, "site": site}, **sections)


def test_import_and_export_have_their_own_prices():
    grid = {"price_per_mwh": "spot", "export_price_per_kwh": 0.05}
    values = {"net": [10, -20, 30], "spot": [100, 200, -300]}
    summary = with_grid(grid, 3, site=SITE | {"p_kw": "net"}, values=values).summary
    assert summary["energy_cost"] == pytest.approx(1 - 1 - 9)
    assert (summary["import_kwh"], summary["export_kwh"], summary["peak_export_kw"]) == (40, 20, 20)


def test_a_tariff_goes_by_local_hours_weekdays_and_seasons():
    tariff = [
        {"hours": "17-20", "weekdays": "weekdays", "months": [1, 2, 3], "price_per_kwh": 3},
        {"hours": "23:00-06:00", "price_per_kwh": 1},
    ]
    grid = {"price_per_kwh": 2, "tariff": tariff}
    price = with_grid(grid, 24 * 14, start="2023-03-24", timezone="Europe/Berlin")["utility.price_per_kwh"]
    local = price.index
    peak = (local.hour >= 17) & (local.hour < 20) & (local.weekday < 5) & (local.month == 3)
    assert price.tolist() == np.where(peak, 3, np.where((local.hour >= 23) | (local.hour < 6), 1, 2)).tolist()


@pytest.mark.parametrize("step", ["10min", "1h", "1d"])
def test_a_step_that_straddles_periods_pays_their_mean(step):
    grid = {"price_per_kwh": 1, "tariff": [{"hours": "07:30-09:10", "price_per_kwh": 4}]}
    assert with_grid(grid, 48, step).summary["energy_cost"] == pytest.approx(2 * 10 * (24 + 3 * 100 / 60))


def test_the_demand_charge_is_on_each_months_peak_and_a_part_pays_its_share():
    demand = np.full(24 * (31 + 14), 10.0)
    demand[[100, 200, 900]] = 50, 70, 40
    site = SITE | {"p_kw": "demand"}
    summary = with_grid(
        {"demand_charge_per_kw": 2}, len(demand), start="2023-01-01", site=site, values={"demand": demand}
    ).summary
    assert summary["demand_cost"] == summary["total_cost"] == pytest.approx(2 * 70 + 2 * 40 * 14 / 28)


@pytest.mark.parametrize("solar_kw", [0, 3800, 6000])
def test_the_cost_of_losses_is_what_they_add_to_the_bill(solar_kw):
    components = {
        "grid": {"type": "grid", "price_per_kwh": 1, "export_price_per_kwh": 0.1},
        "solar": {"type": "pv", "bus": 1, "rated_kw": solar_kw, "profile": 1},
    }
    summary = run(1, "15min", network=FEEDER, components=components).summary
    lossless_kw = 3715 - solar_kw  # the feeder's load
    lossless_cost = lossless_kw * (1 if lossless_kw > 0 else 0.1)
    assert summary["loss_cost"] == pytest.approx(summary["energy_cost"] - lossless_cost, abs=1e-3)


def test_broken_limits_are_counted():
    grid = {"import_limit_kw": 25, "export_limit_kw": 5}
    summary = with_grid(grid, 4, site=SITE | {"p_kw": "net"}, values={"net": [25, -20, 30, 45]}).summary
    assert (summary["import_violation_hours"], summary["import_violation_kwh"]) == (2, 25)
    assert (summary["export_violation_hours"], summary["export_violation_kwh"]) == (1, 15)


@pytest.mark.parametrize(
    ("tariff", "message"),
    [
        ([{"hours": "0-12", "price_per_kwh": 1}], "No period has a price for the step from 2023-01-02 12:00"),
        ([{"hours": "0-12", "price_per_kwh": 1}, {"hours": "11-24", "price_per_kwh": 2}], "overlap"),
        ([{"hours": "7-25", "price_per_kwh": 1}], "not a span of the day"),
        ([{"weekdays": "monday", "price_per_kwh": 1}], "'mon'"),
    ],
)
def test_a_tariff_with_holes_or_overlaps_is_refused(tariff, message):
    with pytest.raises(cosim.InputError, match=message):
        with_grid({"tariff": tariff}, 24)
