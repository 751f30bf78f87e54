"""Small bills, worked out by hand. 1 January 2025 is a Wednesday."""

import h5py
import numpy as np
import pytest
from builders import after_each_chunk
from tariff_cases import billed, by_day, net_load_kw, random_rate, site

import cosim

TWO_TIERS = [{"up_to_kwh": 1000, "price_per_kwh": 0.1}, {"price_per_kwh": 0.3}]


def codes(results):
    return [note.code for note in results.notes]


def test_the_bill_has_each_month_and_kind_and_is_all_in_the_total_cost():
    results = billed(
        by_day((31, 10), (14, 20)), "1d", price_per_kwh=0.1, demand_charge_per_kw=5, fixed_charge_per_month=30
    )
    assert results.bill.index.astype(str).tolist() == ["2025-01", "2025-02"]
    assert results.bill.to_dict("list") == {
        "energy": pytest.approx([744, 672]),
        "demand": pytest.approx([50, 50]),  # half of February
        "fixed": pytest.approx([30, 15]),
        "minimum": [0, 0],
        "total": pytest.approx([824, 737]),
    }
    assert [results.summary[key] for key in ("fixed_cost", "bill_cost", "total_cost")] == pytest.approx(
        [45, 1561, 1561]
    )


@pytest.mark.parametrize(
    ("limit", "kwh"),
    [("up_to_kwh", 100), ("up_to_kwh_per_day", 3100), ("up_to_kwh_per_kw", 2000), ("up_to_kwh_per_kw_day", 7680)],
)
def test_energy_tiers_in_each_unit(limit, kwh):
    tiers = [{limit: 100, "price_per_kwh": 0.1}, {"price_per_kwh": 0.3}]
    cost = billed(by_day((30, 10), (1, 20)), "1d", tiers=tiers).summary["energy_cost"]
    assert cost == pytest.approx(0.1 * kwh + 0.3 * (7680 - kwh))


def test_part_of_a_month_has_its_share_of_a_tier_and_each_month_starts_afresh():
    bill = billed(by_day((31, 2), (14, 2)), "1d", tiers=TWO_TIERS).bill
    assert bill["energy"].tolist() == pytest.approx([100 + 488 * 0.3, 50 + 172 * 0.3])


@pytest.mark.parametrize(("metering", "cost"), [("net_billing", 12 + 650 + 5500), ("net_metering", 3711.75)])
def test_periods_fill_tiers_in_the_order_of_time_or_under_net_metering_by_their_shares(metering, cost):
    def period(hours, price):
        return {"hours": hours, "tiers": [{"up_to_kwh": 18.5, "price_per_kwh": price}, {"price_per_kwh": 10 * price}]}

    import_kw = np.arange(744) < 24  # shared: 18.5 kWh at a mean of 50.5, and 5.5 kWh at 505
    results = billed(import_kw, tariff=[period("0-12", 1), period("12-24", 100)], metering=metering)
    assert results.summary["energy_cost"] == pytest.approx(cost)


def test_demand_charges_by_time_of_use_season_and_tier_add_up():
    import_kw = np.full(744, 10.0)
    import_kw[[17, 3 * 24 + 17, 24 + 3]] = 50, 80, 120  # Wednesday and Saturday evening, and a night
    charges = [
        {"rate_per_kw": 7, "hours": "16-21", "weekdays": "weekdays"},
        {"rate_per_kw": 100, "months": [7]},
        {"tiers": [{"up_to_kw": 100, "rate_per_kw": 3}, {"rate_per_kw": 2}]},
        {"rate_per_kw": 1, "hours": "8-9", "also": [{"weekdays": "sat"}]},
    ]
    assert billed(import_kw, demand_charges=charges).summary["demand_cost"] == pytest.approx(350 + 340 + 80)


@pytest.mark.parametrize("holiday", ["01-01", "2025-01-01"])
def test_a_holiday_is_a_sunday(holiday):
    weekdays = {"weekdays": "weekdays"}
    grid = {"price_per_kwh": 1, "tariff": [{"price_per_kwh": 2, **weekdays}], "holidays": [holiday]}
    summary = billed([30, 10], "1d", demand_charges=[{"rate_per_kw": 31, **weekdays}], **grid).summary
    assert (summary["energy_cost"], summary["demand_cost"]) == pytest.approx((24 * (30 + 20), 2 * 10))


@pytest.mark.parametrize(
    ("ratchet", "billed_kw"),
    [
        ({}, [100, 80, 80, 80]),
        ({"lookback_months": 2}, [100, 80, 80, 40]),
        ({"months": [1]}, [100, 50, 40, 40]),
        ({"lookback_months": 1, "earlier_peak_kw": 200}, [160, 80, 40, 10]),
    ],
)
def test_a_ratchet_looks_back_across_the_new_year(ratchet, billed_kw):
    charge = {"rate_per_kw": 1, "ratchet": {"share": 0.8, **ratchet}}
    kw, start = by_day((31, 100), (31, 50), (28, 10), (31, 10)), "2024-12-01"
    assert billed(kw, "1d", start, demand_charges=[charge]).bill["demand"].tolist() == pytest.approx(billed_kw)


def test_a_ratchet_says_what_the_months_before_the_run_would_add():
    charge = {"rate_per_kw": 1, "ratchet": {"share": 0.5}}
    (note,) = billed(by_day((31, 10), (334, 100)), "1d", demand_charges=[charge]).notes
    assert (note.code, "would add 40" in note.text) == ("ratchet_history", True)


@pytest.mark.parametrize(
    ("step", "start", "import_kw", "peak_kw"),
    [
        ("5min", "00:00", [0, 0, 90, 60, 0, 0], 30),
        ("5min", "00:05", [0, 90, 60, 30, 30], 45),  # the first interval has only two steps
        ("10min", "00:00", [0, 90, 30], 50),  # the second step is in both
        ("5min", "00:00", [0, 0, 0, 70], 70),
    ],
)
def test_demand_is_the_mean_of_an_interval_of_the_clock(step, start, import_kw, peak_kw):
    results = billed(import_kw, step, f"2025-01-01 {start}", demand_charge_per_kw=744, demand_interval="15min")
    assert results.summary["demand_cost"] == pytest.approx(peak_kw * results.summary["hours"])


def test_steps_longer_than_the_interval_are_noted():
    assert codes(billed([1, 2], demand_charge_per_kw=1, demand_interval="15min")) == ["demand_interval"]


def test_the_hour_that_comes_twice_is_two_intervals_and_the_month_is_whole():
    import_kw = np.zeros(4 * 745)
    import_kw[4 * (25 * 24 + 2) :][:4] = 100  # the first 02:00 to 03:00 of 26 October
    grid = {
        "demand_charges": [{"rate_per_kw": 1, "hours": "2-3"}],
        "demand_interval": "1h",
        "fixed_charge_per_month": 9,
    }
    bill = billed(import_kw, "15min", "2025-10-01", "Europe/Berlin", **grid).bill
    assert bill["total"].tolist() == pytest.approx([109])


def test_minimum_charges_top_up_a_month_and_a_year():
    grid = {"price_per_kwh": 1 / 24, "fixed_charge_per_month": 5, "minimum_charge_per_month": 20}
    results = billed(by_day((31, 10), (334, 0)), "1d", minimum_charge_per_year=600, **grid)
    assert results.bill["total"].tolist() == pytest.approx([315, *[20] * 10, 85])
    assert results.summary["fixed_cost"] == pytest.approx(600 - 310)


def test_net_metering_carries_kwh_on_and_pays_the_rest_at_the_true_up():
    import_kw = by_day((30, -10), (31, 5), (31, 2), (28, -1)) / 24  # from November
    grid = {"price_per_kwh": 1, "metering": "net_metering", "true_up_price_per_kwh": 0.1}
    in_december = billed(import_kw, "1d", "2024-11-01", true_up_month=12, **grid)
    assert in_december.bill["energy"].tolist() == pytest.approx([0, -14.5, 62, -2.8])
    after_a_year = billed(import_kw, "1d", "2024-11-01", **grid)
    assert after_a_year.bill["energy"].tolist() == pytest.approx([0, 0, 0, -11.1])
    assert "surplus_left" in codes(after_a_year)


def test_a_billing_year_runs_from_the_start_of_the_run():
    import_kw = by_day((335, 0), (30, -10), (31, 10)) / 24  # June has a surplus, and the next July cannot use it
    bill = billed(import_kw, "1d", "2025-07-01", price_per_kwh=1, metering="net_metering").bill
    assert bill["energy"].iloc[-2:].tolist() == pytest.approx([0, 310])


def test_net_metering_nets_each_period_by_itself_and_carries_a_surplus_into_the_next_season():
    day = np.where(np.isin(np.arange(24), [12, 13]), 1.0, 0.0)
    import_kw = np.concatenate([np.tile(1 - 3 * day, 31), np.tile(3 * day, 28)])
    periods = [{"hours": "12-14", "months": [month], "price_per_kwh": month + 1} for month in (1, 2)]
    bill = billed(import_kw, price_per_kwh=1, tariff=periods, metering="net_metering").bill
    assert bill["energy"].tolist() == pytest.approx([31 * 22, 3 * (28 * 6 - 31 * 4)])


def test_net_metering_follows_a_price_that_an_event_changes():
    events = [{"at": "2025-01-21", "set": {"grid.price_per_kwh": 0.2}}]
    grid = {"price_per_kwh": 0.1, "metering": "net_metering"}
    summary = billed(by_day((20, 10), (11, -5)), "1d", sections={"events": events}, **grid).summary
    assert summary["energy_cost"] == pytest.approx(4800 * 0.1 - 1320 * 0.2)


def test_the_fixed_charge_is_due_in_an_outage_but_not_without_a_connection():
    events = [{"at": "2025-01-21", "outage": "grid"}]
    grid = {"fixed_charge_per_month": 30, "price_per_kwh": 0.1}
    assert billed(by_day((31, 10)), "1d", sections={"events": events}, **grid).summary["bill_cost"] == pytest.approx(
        510
    )
    assert billed(by_day((31, 10)), "1d", connected=False, **grid).summary["bill_cost"] == 0


@pytest.mark.parametrize("metering", ["net_billing", "net_metering"])
def test_a_resumed_run_and_its_file_have_the_same_bill(metering, tmp_path, monkeypatch):
    rng = np.random.default_rng(3)
    rate = random_rate(rng) | {"lookbackpercent": 0.9, "lookbackrange": 3, "demandwindow": 45}
    scenario = site(net_load_kw(rng, 15_000), "7min", "2025-01-20 00:03", urdb=rate, metering=metering)
    monkeypatch.setattr("cosim.engine.system._NUMBERS_IN_A_CHUNK", 1)
    monkeypatch.setattr("cosim.simulation.session.CHECKPOINT_EVERY_S", 0)

    def interrupt(done):
        if done > 7000:
            raise KeyboardInterrupt

    with after_each_chunk(interrupt), pytest.raises(KeyboardInterrupt):
        cosim.run(scenario, output=tmp_path / "run.h5")
    assert (tmp_path / "run.h5.partial" / "checkpoint.npz").exists()
    cosim.run(scenario, output=tmp_path / "run.h5", resume=True)
    resumed = cosim.open_results(tmp_path / "run.h5").bill
    assert resumed.equals(cosim.run(scenario).bill)
    monkeypatch.undo()  # and in chunks of another length
    assert resumed.to_numpy() == pytest.approx(cosim.run(scenario).bill.to_numpy())


def test_a_file_from_before_bills_were_stored_gives_one_from_its_signals(tmp_path):
    results = billed(
        by_day((31, 10), (14, -2)), "1d", price_per_kwh=0.1, export_price_per_kwh=0.05, demand_charge_per_mw=5000
    )
    results.save(tmp_path / "old.h5")
    with h5py.File(tmp_path / "old.h5", "r+") as file:
        del file["bill"]
    assert cosim.open_results(tmp_path / "old.h5").bill["total"].tolist() == pytest.approx([794, -33.6])
    with h5py.File(tmp_path / "old.h5", "r+") as file:
        del file["network/import_kw"], file["components"]
    with pytest.raises(cosim.InputError, match="no bill by month"):
        _ = cosim.open_results(tmp_path / "old.h5").bill


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"tiers": TWO_TIERS[:1]}, "last tier has a limit"),
        ({"tiers": TWO_TIERS[::-1] + TWO_TIERS[1:]}, "never reached"),
        ({"tiers": TWO_TIERS[:1] + TWO_TIERS}, "not above"),
        ({"tiers": TWO_TIERS, "price_per_kwh": 1}, "Keep one"),
        ({"demand_charges": [{"hours": "1-2"}]}, "exactly one of rate_per_kw"),
        ({"demand_interval": "7min"}, "does not divide a day"),
        ({"holidays": ["25-12"]}, "not a date"),
        ({"tariff": [{"hours": "1-2", "also": [{"hours": "5-6"}], "price_per_kwh": 1}] * 2}, "overlap"),
    ],
)
def test_a_tariff_that_is_not_clear_is_refused(grid, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.load(site([1], **grid))
