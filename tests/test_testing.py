"""Driving one controller through a table."""

import math

import pandas as pd
import pytest
from builders import battery, run

import cosim
from cosim.testing import drive


class Cheapest(cosim.Controller):
    """Charges when no price in sight is lower."""

    power_kw: cosim.Varying = 10.0
    soc = cosim.reads("{target}.soc")
    prices = cosim.forecast("grid.price_per_kwh", 3)
    request_kw = cosim.writes("{target}.request_kw")
    charges = cosim.signal()

    @cosim.compiled
    def control(self, clock):
        if self.prices[0] <= self.prices.min():
            self.request_kw = self.power_kw / self.soc
            self.charges += 1


class Raise(cosim.Controller):
    vm_pu = cosim.reads("bus.1.vm_pu")
    tap_pos = cosim.writes("trafo.0.tap_pos")

    def control(self, clock):
        self.tap_pos += self.vm_pu < 1


PRICES = [3, 2, 4, 5, 6]


def test_the_table_gives_what_a_run_gives():
    components = {"grid": {"type": "grid", "price_per_kwh": "price"}, "bess": battery()}
    rule = Cheapest(target="bess", period="2h", power_kw="size")
    values = {"price": PRICES, "size": [1, 2, 3, 4, 5]}
    results = run(5, values=values, components=components, controllers={"rule": rule})
    before = [0.5, *results.values("bess.soc")[:-1]]
    out = drive(rule, {"bess.soc": before, "grid.price_per_kwh": PRICES, "size": values["size"]})
    assert list(out["request_kw"]) == list(results.values("bess.request_kw"))
    assert list(out["request_kw"][:4]) == [0, 0, 6, 6]


@pytest.mark.parametrize(
    "table",
    [
        {"soc": 0.5, "prices": PRICES, "request_kw": -1},
        pd.DataFrame({"soc": 0.5, "prices": PRICES, "request_kw": -1}),
        [{"soc": 0.5, "prices": price, "request_kw": -1} for price in PRICES],
    ],
)
def test_state_carries_on_and_a_lower_rules_request_passes_through(table):
    out = drive(Cheapest(), table)
    assert list(out["request_kw"]) == [-1, 20, 20, 20, 20]
    assert list(out["charges"]) == [0, 1, 2, 3, 4]


def test_a_built_in_rule_is_driven_by_its_entry():
    table = {"vm_pu": [0.9, 0.95, 1.0, 1.05, math.nan], "inverter_kva": 100}
    assert list(drive({"type": "volt_var"}, table)["request_kvar"]) == pytest.approx([-44, -22, 0, 22, 0])


def test_the_clock_is_local():
    rule = {"type": "time_of_use", "charge": {"hours": "23-24"}, "discharge": {"hours": "0-1"}}
    out = drive(rule, {"rating_kw": [5] * 4}, start="2023-06-01 22:30", step="30min", timezone="Asia/Tokyo")
    assert list(out["request_kw"]) == [0, 5, 5, -5]


def test_a_setting_stays_where_it_was_put():
    assert list(drive(Raise(), {"vm_pu": [0.9, 1, 0.9], "tap_pos": 2})["tap_pos"]) == [3, 3, 4]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"sco": 1, "prices": [1]}, "no column for soc.*rename.*sco"),
        ({"soc": 1, "prices": [1], "request_kwh": 0}, "Did you mean 'request_kw'"),
        ({"soc": [1, 1], "prices": [1]}, "equally long"),
        ({"soc": ["full"], "prices": [1]}, "columns of numbers"),
        ({}, "empty"),
    ],
)
def test_a_wrong_table_is_refused(table, message):
    with pytest.raises(cosim.InputError, match=message):
        drive(Cheapest(), table)


@pytest.mark.parametrize(("soc", "message"), [(0, "ZeroDivisionError"), (math.nan, "set request_kw to NaN")])
def test_a_failure_names_the_rule_and_the_time(soc, message):
    with pytest.raises(cosim.SimulationError, match=f"Cheapest failed at 2023-01-02 01:00.*{message}"):
        drive(Cheapest(), {"soc": [1, soc], "prices": 1})
