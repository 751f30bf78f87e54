"""`cosim schedule` under each kind of charge, against arithmetic. The battery has 25 kW and 100 kWh, and no losses."""

import numpy as np
import pytest
from schedule_cases import site

import cosim

LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1}


def planned(load_kw, grid, price=0.1, start="2023-01-02", **options):
    scenario = site(load_kw, price, grid=grid, **LOSSLESS, **options)
    scenario["time"]["start"] = start
    return cosim.schedule(scenario)


def test_the_energy_goes_to_the_window_in_which_it_saves_most():
    """A kW less takes 4 kWh in the first window, and 2 in the second, which gets its 25 kW. That leaves 50 kWh."""
    charges = [{"rate_per_kw": 12, "hours": "12-16"}, {"rate_per_kw": 10, "hours": "16-18"}]
    import_kw = planned(np.full(24, 40), {"demand_charges": charges}).replay.values("grid.import_kw")
    assert import_kw[12:18] == pytest.approx([40 - 50 / 4] * 4 + [40 - 25] * 2, abs=1e-3)


def test_a_spike_counts_as_the_mean_of_its_interval():
    load_kw = np.full(96, 40.0)
    load_kw[50] = 120  # the hour's mean is 60, and the day's is 40 + 20 / 24
    result = planned(load_kw, {"demand_charge_per_kw": 31, "demand_interval": "1h"}, step="15min")
    assert result.summary["demand_cost"] == pytest.approx(40 + 20 / 24, abs=1e-3)


def test_a_peak_that_a_ratchet_has_paid_for_is_not_shaved():
    load_kw = np.full(48, 20.0)
    load_kw[[12, 36]] = 125, 70
    grid = {"demand_charges": [{"rate_per_kw": 20, "ratchet": {"share": 0.6}}]}
    import_kw = planned(load_kw, grid, start="2023-01-31").replay.values("grid.import_kw")
    assert import_kw[[12, 36]] == pytest.approx([100, 0.6 * 100], abs=0.05)


@pytest.mark.parametrize(("metering", "stored_kwh"), [("net_billing", 20), ("net_metering", 0)])
def test_a_surplus_is_stored_only_if_export_earns_less(metering, stored_kwh):
    load_kw = np.full(24, 40.0)
    load_kw[12] = -20
    scenario = site(load_kw, 0.2, grid={"metering": metering}) | {"schedule": {"objective": "cost"}}
    assert cosim.schedule(scenario).summary["charged_kwh"] == pytest.approx(stored_kwh, abs=1e-3)


def test_it_says_what_it_approximates():
    tiers = [{"up_to_kwh": 500, "price_per_kwh": 0.2}, {"price_per_kwh": 0.1}]
    scenario = site(np.linspace(20, 60, 24), grid={"tiers": tiers, "demand_charge_per_kw": 20})
    del scenario["components"]["grid"]["price_per_kwh"]
    assert "tariff_approximated" in {note.code for note in cosim.schedule(scenario).notes}


@pytest.mark.parametrize(("minimum", "is_noted"), [(31 * 185, True), (31 * 120, False)])
def test_a_minimum_charge_that_only_the_plan_reaches_is_named(minimum, is_noted):
    """The day costs 192 with an idle battery, and 20 less for each 100 kWh that it moves."""
    result = planned(np.full(24, 40), {"minimum_charge_per_month": minimum}, np.repeat([0.1, 0.3], 12))
    assert ("tariff_approximated" in [note.code for note in result.notes]) == is_noted
