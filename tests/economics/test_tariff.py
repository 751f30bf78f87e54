import numpy as np
import pytest

import cosim
from cosim.device.roles import Totals
from cosim.economics.tariff import CostTerms, Tariff
from cosim.economics.tariff_keys import TariffKeys
from cosim.timeline import Timeline

# Two steps of 12 h in January and two in February: a 31st and a 28th of the charge.
TIMELINE = Timeline(int(np.datetime64("2025-01-31", "s").astype(int)), 12 * 3600, 4)
IMPORT_KW = np.array([10.0, 30.0, -5.0, 20.0])
PRICES = {"price_per_kwh": np.full(4, 0.2), "export_price_per_kwh": np.full(4, 0.1)}
TARIFF = Tariff(TariffKeys(demand_charge_per_kw=31 * 28))


def terms(sample=None):
    return CostTerms.of(PRICES.get, TARIFF.demand_terms(TIMELINE, sample))


def test_the_terms_of_an_optimiser_give_the_bill_of_the_run():
    scenario = {
        "time": {"start": "2025-01-31", "duration": "2d", "step": "12h"},
        "series": {"net": {"values": IMPORT_KW}},
        "components": {
            "grid": {"type": "grid", "price_per_kwh": 0.2, "export_price_per_kwh": 0.1, "demand_charge_per_kw": 868},
            "site": {"type": "load", "p_kw": "net"},
        },
    }
    summary, energy, demand = cosim.run(scenario).summary, 12 * (60 * 0.2 - 5 * 0.1), 28 * 30 + 31 * 20
    assert (summary["energy_cost"], summary["demand_cost"]) == pytest.approx((energy, demand))
    assert terms().cost(IMPORT_KW, 12) == pytest.approx(energy + demand)
    assert TARIFF.demand_cost(TIMELINE, IMPORT_KW) == pytest.approx(demand)


def test_a_horizon_pays_at_least_the_peak_so_far_and_nothing_for_a_month_of_export():
    horizon = terms().during(1, 3).with_peaks({0: 40.0})
    plans_kw = np.array([[30.0, -5.0], [50.0, 2.0]])
    expected = [12 * (6 - 0.5) + 28 * 40, 12 * (10 + 0.4) + 28 * 50 + 31 * 2]
    assert horizon.cost(plans_kw, 12) == pytest.approx(expected)
    assert [term.number for term in terms().during(2, 4).demand] == [1]


def test_the_terms_of_a_sample_keep_the_rates_of_the_whole_run():
    january, february = terms(np.array([3, 0, 3])).demand
    assert (january.steps.tolist(), february.steps.tolist()) == ([1], [0, 2])
    assert (january.rate_per_kw, february.rate_per_kw) == pytest.approx((28, 31))


def test_losses_have_a_price_where_a_controller_holds_the_import_at_zero_but_not_in_an_outage():
    totals = Totals(TIMELINE)
    totals.calendar = TIMELINE.calendar
    exchange = {"import_kw": np.array([1e-9, 0, -1e-9, 0]), "import_kvar": np.array([5.0, 5, 5, 0])}
    TARIFF.tally(PRICES | exchange | {"loss_kw": np.full(4, 2.0)}, totals, connected=True)
    assert totals["loss_cost"] == pytest.approx(3 * 12 * 2 * 0.1)
