import numpy as np
import pytest
from builders import FEEDER, battery, run
from charging import best_plan, cars, random_rows

import cosim


def smart(target="cars", **keys):
    return {"type": "smart_charging", "target": target, **keys}


def priced(**components):
    return components | {"grid": {"type": "grid", "price_per_kwh": "price"}}


@pytest.mark.parametrize("seed", range(4))
def test_cars_that_are_all_there_get_what_a_linear_program_gives_them(seed):
    rows = random_rows(seed, 12, 16)
    rows[:, 0], rows[:, 1] = 0, np.ceil(rows[:, 1])
    sites = {"a": cars(rows[:5]), "b": cars(rows[5:])}
    summary = run(16, components=sites, controllers={"rule": smart(["a", "b"], limit_kw=12)}).summary
    assert summary["import_kwh"] == pytest.approx(best_plan(rows, 16, 1, 12))
    assert summary["unserved_kwh"] == pytest.approx(rows[:, 2].sum() - summary["import_kwh"], abs=1e-6)
    assert summary["rule.limiting_hours"] > 1


@pytest.mark.parametrize("seed", range(3))
def test_a_limit_is_used_in_full_and_several_sites_act_as_one(seed):
    rows, load_kw = random_rows(seed, 24, 36), np.random.default_rng(seed).uniform(0, 12, 36)
    office = {"office": {"type": "load", "p_kw": "kw"}}
    one, two = (
        run(36, components=office | sites, controllers={"rule": smart(list(sites), **keys)}, values={"kw": load_kw})
        for sites, keys in (
            ({"cars": cars(rows)}, {"limit_kw": 20, "loads": "office"}),
            ({"a": cars(rows[:9]), "b": cars(rows[9:])}, {"limit_kw": 20}),
        )
    )
    import_kw = two.values("network.import_kw")
    assert import_kw == pytest.approx(one.values("network.import_kw"), abs=1e-4)
    assert import_kw[two.values("rule.held_back_kw") > 1e-3] == pytest.approx(20, abs=1e-4)
    assert import_kw.max() == pytest.approx(20, abs=1e-4)
    assert one.summary["cars.delivered_kwh"] <= best_plan(rows, 36, 1, 20 - load_kw) + 1e-6
    assert one.summary["cars.delivered_kwh"] + one.summary["cars.undelivered_kwh"] == pytest.approx(rows[:, 2].sum())
    assert two.values("network.demand_kw") - two.values("network.unserved_kw") == pytest.approx(import_kw)


@pytest.mark.parametrize("step", ["1h", "10min"])
def test_the_cheapest_times_cost_what_a_linear_program_finds(step):
    rows, price = random_rows(5, 20, 30), np.random.default_rng(0).integers(-2, 9, 30) / 10
    sections = {"series": {"price": {"values": price, "step": "1h"}}, "controllers": {"rule": smart(cheapest=True)}}
    summary = run(30, step, components=priced(cars=cars(rows)), **sections).summary
    assert summary["cars.delivered_kwh"] == pytest.approx(rows[:, 2].sum())
    assert summary["energy_cost"] == pytest.approx(10 * rows[:, 2].sum() - best_plan(rows, 30, 10 - price))


def test_cars_that_wait_for_a_low_price_and_meet_a_limit_are_reported():
    rule, components = smart(cheapest=True, limit_kw=15), priced(cars=cars([(0, 3, 10), (0, 3, 10)]))
    results = run(3, components=components, controllers={"rule": rule}, values={"price": [3, 2, 1]})
    assert results.values("cars.p_kw") == pytest.approx([0, 0, 15])
    assert results.summary["cars.undelivered_kwh"] == pytest.approx(5)
    assert [note.code for note in results.notes if note.code.startswith("cars")] == ["cars_left_short"]


def test_a_branch_is_held_with_its_losses_and_a_site_within_it():
    sites = {"a": cars([(0, 3, 500)], 300, bus=17), "b": cars([(0, 9, 600)], 300, bus=16)}
    rules = {
        "site": smart("a", limit_kw=200, loads=[], priority=1),
        "feeder": smart(["a", "b"], limit_kw=520, branch="line.14", priority=2),
    }
    results = run(4, network=FEEDER, components=sites, controllers=rules, record=["line.14.p_kw", "a.*", "feeder.*"])
    assert results.values("line.14.p_kw")[:3] == pytest.approx(520, abs=1e-3)
    assert results.values("a.p_kw")[:2] == pytest.approx(200, abs=1e-3)
    assert results.summary["feeder.excess_hours"] == 0


def test_a_limit_that_other_loads_break_is_reported_and_an_event_can_raise_it():
    components = {"cars": cars([(0, 4, 10)]), "office": {"type": "load", "p_kw": 8}}
    events = [{"at": "2023-01-02 02:00", "set": {"rule.limit_kw": 14}}]
    results = run(4, components=components, controllers={"rule": smart(limit_kw=5)}, events=events)
    assert results.values("cars.p_kw") == pytest.approx([0, 0, 6, 4])
    assert results.summary["rule.excess_hours"] == 2
    assert "limit_not_held" in [note.code for note in results.notes]


def test_a_shaving_battery_discharges_before_cars_are_held_back():
    components = {"cars": cars([(0, 6, 40)]), "bess": battery(energy_kwh=10, soc_initial=1)}
    rules = {"rule": smart(limit_kw=6), "shaver": {"type": "peak_shaving", "target": "bess", "limit_kw": 6}}
    results = run(6, components=components, controllers=rules)
    assert results.values("cars.p_kw") == pytest.approx([10, 10, 8, 6, 6, 0], abs=1e-4)
    assert results.values("network.import_kw") == pytest.approx(6, abs=1e-4)


def test_a_home_battery_sees_the_shifted_power():
    components = priced(cars=cars([(0, 3, 10)]), bess=battery())
    rules = {"rule": smart(cheapest=True), "home": {"type": "self_consumption", "target": "bess"}}
    results = run(3, components=components, controllers=rules, values={"price": [3, 1, 2]})
    assert results.values("bess.p_kw").tolist() == [0, -10, 0]


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"rule": smart()}, "Give limit_kw"),
        ({"rule": smart("bess", limit_kw=5)}, "charges no cars"),
        ({"one": smart(limit_kw=5), "two": smart("more", limit_kw=5)}, "hold the same flow"),
        ({"rule": smart(cheapest=True, forecast={"kind": "persistence"})}, "persistence"),
    ],
)
def test_what_cannot_work_is_refused(rules, message):
    with pytest.raises(cosim.InputError, match=message):
        run(components={"cars": cars([(0, 1, 1)]), "more": cars([(0, 1, 1)]), "bess": battery()}, controllers=rules)


@pytest.mark.slow
def test_each_remedy_of_the_neighbourhood_ends_its_overload_and_serves_all_cars():
    table = cosim.compare("neighbourhood").table()[["neighbourhood", "smart charging", "battery", "larger transformer"]]
    assert (table.loc["overload_hours"] > 0).tolist() == [True, False, False, False]
    assert table.loc["unserved_kwh"].tolist() == [0] * 4
    assert table.loc["cars.undelivered_kwh"].tolist() == pytest.approx([table.loc["cars.undelivered_kwh"].iloc[0]] * 4)
