import copy
import json

import numpy as np
import pytest
from tariff_cases import billed, by_day, net_load_kw, random_rate, site

import cosim
from cosim.reporting.checks import check_tables
from cosim.simulation.checking import check

AFTERNOONS = [[0] * 12 + [1] * 6 + [0] * 6] * 12
RATE = {
    "name": "Small shops",
    "energyratestructure": [[{"rate": 0.1, "sell": 0.05}], [{"rate": 0.25, "adj": 0.05, "sell": 0.05}]],
    "energyweekdayschedule": AFTERNOONS,
    "energyweekendschedule": [[0] * 24] * 12,
    "flatdemandstructure": [[{"rate": 10}]],
    "flatdemandmonths": [0] * 12,
    "fixedchargefirstmeter": 20,
    "fixedchargeunits": "$/month",
    "dgrules": "Net Billing Instantaneous",
}
JANUARY_KW = np.ones(744)
ENERGY = 744 * 0.1 + 23 * 6 * 0.2  # January 2025 has 23 weekdays
BULK = {
    "energyRateStrux": [{"energyRateTiers": tiers} for tiers in RATE["energyratestructure"]],
    "energyWeekdaySched": AFTERNOONS,
    "energyWeekendSched": RATE["energyweekendschedule"],
    "flatDemandStrux": [{"flatDemandTiers": [{"rate": "10", "max": None}]}],
    "fixedMonthlyCharge": 20,
}


def sam_bills(rate, import_kw, **settings):
    utility_rate = pytest.importorskip("PySAM.Utilityrate5")
    from PySAM.UtilityRateTools import URDBv8_to_ElectricityRates

    model = utility_rate.new()
    given = URDBv8_to_ElectricityRates(json.loads(json.dumps(rate)))
    model.ElectricityRates.assign(given | {"rate_escalation": [0], **settings})
    model.Lifetime.assign({"analysis_period": 1, "inflation_rate": 0, "system_use_lifetime_output": 0})
    model.SystemOutput.assign({"gen": np.maximum(-import_kw, 0).tolist(), "degradation": [0]})
    model.Load.load = np.maximum(import_kw, 0).tolist()
    model.execute()
    return model.Outputs.year1_monthly_utility_bill_w_sys


@pytest.mark.parametrize("seed", range(24))
def test_a_random_rate_is_billed_as_in_sam(seed):
    rng = np.random.default_rng(seed)
    rate, import_kw = random_rate(rng), net_load_kw(rng)
    ours = billed(import_kw, start="2018-01-01", urdb=rate).bill["total"]  # SAM's year begins on a Monday
    assert ours.tolist() == pytest.approx(sam_bills(rate, import_kw), rel=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_look_back_is_billed_as_in_sam(seed):
    rng = np.random.default_rng(seed)
    rate = {key: value for key, value in random_rate(rng).items() if not key.startswith("demand")}
    rate |= {"lookbackpercent": 0.95, "lookbackrange": int(rng.integers(1, 12))}
    import_kw = net_load_kw(rng)
    # PySAM's own reader leaves the month's own peak out of its billed demand.
    settings = {"ur_billing_demand_lookback_percentages": [[95, 1]] * 12, "ur_yearzero_usage_peaks": [0] * 12}
    ours = billed(import_kw, start="2018-01-01", urdb=rate).bill["total"]
    assert ours.tolist() == pytest.approx(sam_bills(rate, import_kw, **settings), rel=1e-9)


@pytest.mark.parametrize("peak_kw", [130, 300, 900])
def test_tiers_in_kwh_within_tiers_in_kwh_per_kw_are_billed_as_in_sam(peak_kw):
    limits = [(200, "kWh/kW"), (3000, "kWh"), (40_000, "kWh"), (1e38, "kWh"), (400, "kWh/kW"), (1e38, "kWh/kW")]
    tiers = [{"max": limit, "unit": unit, "rate": 0.3 - 0.04 * place} for place, (limit, unit) in enumerate(limits)]
    rate = RATE | {"energyratestructure": [tiers], "energyweekdayschedule": RATE["energyweekendschedule"]}
    import_kw = np.where(np.arange(8760) % 500, 100.0, peak_kw)
    ours = billed(import_kw, start="2018-01-01", urdb=rate).bill["total"]
    assert ours.tolist() == pytest.approx(sam_bills(rate, import_kw), rel=1e-9)


@pytest.mark.parametrize("content", [RATE, {"items": [RATE]}, [BULK]])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_each_form_of_a_file_is_read_from_beside_its_scenario(content, encoding, tmp_path):
    (tmp_path / "rate.json").write_text(json.dumps(content), encoding)
    scenario = {
        "time": {"start": "2025-01-01", "duration": "31d"},
        "components": {"grid": {"type": "grid", "urdb": "rate.json"}, "shop": {"type": "load", "p_kw": 1}},
    }
    (tmp_path / "shop.yaml").write_text(json.dumps(scenario))
    assert cosim.run(tmp_path / "shop.yaml").summary["bill_cost"] == pytest.approx(ENERGY + 10 + 20)


@pytest.mark.parametrize(
    ("keys", "cost"),
    [
        ({"price_per_kwh": 1}, 744 + 30),
        ({"demand_charge_per_kw": 3}, ENERGY + 23),
        ({"demand_charges": [], "fixed_charge_per_month": 0}, ENERGY),
    ],
)
def test_keys_in_the_scenario_win(keys, cost):
    assert billed(JANUARY_KW, urdb=RATE, **keys).summary["bill_cost"] == pytest.approx(cost)


def test_export_earns_the_files_rate_or_the_scenarios_and_a_silent_file_means_net_metering():
    silent = {key: value for key, value in RATE.items() if key != "dgrules"}
    cases = [{"urdb": RATE}, {"urdb": RATE, "export_price_per_kwh": 1}, {"urdb": silent, "export_price_per_kwh": 1}]
    earned = [-billed(-JANUARY_KW, **grid).summary["energy_cost"] for grid in cases]
    assert earned == pytest.approx([744 * 0.05, 744, 744])
    netted = billed(-JANUARY_KW, urdb=silent)
    assert netted.summary["energy_cost"] == pytest.approx(0, abs=1e-9)
    assert "tariff_assumed" in [note.code for note in netted.notes]


def test_a_ratchet_by_month_is_a_share_of_the_months_before():
    rate = RATE | {"demandratchetpercentage": [0, 0, 50] + [0] * 9}
    bill = billed(by_day((31, 100), (59, 10)), "1d", urdb=rate).bill
    assert bill["demand"].tolist() == pytest.approx([1000, 100, 500])


def test_a_tier_with_no_rate_is_free_and_says_so():
    results = billed(JANUARY_KW, urdb=RATE | {"energyratestructure": [[{"rate": None, "unit": "kWh"}], [{"rate": 1}]]})
    assert (results.summary["energy_cost"], [note.code for note in results.notes]) == (23 * 6, ["tariff_assumed"])


def test_what_is_not_applied_is_named():
    more = {
        "demandreactivepowercharge": 0.4,
        "coincidentratestructure": [[{"rate": 3}]],
        "fixedattrs": [{"Rent": "$5"}],
    }
    (note,) = billed(JANUARY_KW, urdb=RATE | more | {"fueladjustmentsmonthly": [0] * 12}).notes
    assert note.code == "charge_not_applied"
    assert [word in note.text for word in ("reactive", "system's peak", "Rent: $5", "fuel")] == [True] * 3 + [False]


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ({"items": [RATE, RATE]}, "2 rates"),
        ({"items": []}, "0 rates"),
        ({"name": "minimal"}, "detail=full"),
        (RATE | {"energyweekdayschedule": AFTERNOONS[1:]}, "12 rows of 24"),
        (RATE | {"flatdemandmonths": [1] * 12}, "names period 1, of 1"),
        (RATE | {"flatdemandstructure": [[{"rate": "ten"}]]}, r"flatdemandstructure\[0\]\[0\].rate"),
        (RATE | {"fixedchargeunits": "$/week"}, "fixedchargeunits"),
        ("absent.json", "cannot be read"),
    ],
)
def test_a_rate_that_cannot_be_read_is_refused(rate, message):
    with pytest.raises(cosim.InputError, match=f"grid.urdb.*{message}"):
        cosim.load(site([1], urdb=copy.deepcopy(rate)))


def test_check_shows_the_periods_by_month_and_hour():
    tables = {table.title: dict(table.rows) for table in check_tables(check(site([1], urdb=RATE)).to_dict())}
    assert tables["Tariff Small shops"]["energy 2"] == "a kWh: 0.3; export earns 0.05"
    assert tables["Energy periods, on weekdays"]["Jul"].split() == ["1"] * 12 + ["2"] * 6 + ["1"] * 6
    assert set(tables["Energy periods, at weekends"]["Jul"].split()) == {"1"}
