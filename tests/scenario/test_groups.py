"""A group gives what its members give when they are written out."""

import numpy as np
import pytest

import cosim
from cosim.scenario.schema import expanded
from cosim.studies.draws import likely_range
from tests.support.builders import FEEDER, battery, run, scenario
from tests.support.dss_feeders import feeder_scenario, write_feeder

SUN = {"sun": [0, 0.5, 1, 0.2]}
ROOF = {"type": "pv", "rated_kw": 80, "profile": "sun"}


def members(name="roof", **keys):
    whole = expanded(scenario(4, values=SUN, network=FEEDER, components={name: ROOF | keys}))
    return {known: device for known, device in whole.components.items() if known.startswith(f"{name}.")}


def system_figures(results):
    return {key: value for key, value in results.summary.items() if "." not in key}


def test_members_are_named_after_their_places():
    assert {name: device.bus for name, device in members(each=[17, "bus.5"]).items()} == {"roof.17": 17, "roof.5": 5}
    assert {name: device.bus for name, device in members(each="load.*").items()} == {
        f"roof.{k}": k + 1 for k in range(32)
    }
    assert set(members(each=["load.3", 3])) == {"roof.load_3", "roof.bus_3"}


def test_a_larger_share_keeps_the_earlier_members_and_a_seed_chooses_others():
    chosen = [set(members(each="load.*", share=share, seed=1)) for share in (0, 0.1, 0.4, 0.75, 1)]
    assert list(map(len, chosen)) == [0, 3, 13, 24, 32]
    assert chosen[1] < chosen[2] < chosen[3] < chosen[4]
    assert set(members(each="load.*", share=0.4, seed=2)) != chosen[2]


def test_sizes_follow_the_element():
    found = members(each="load.*", rated_kw=1.5, dc_ac_ratio=1.2, per_element_kw=["rated_kw"])
    assert (found["roof.23"].rated_kw, found["roof.23"].rated_kva) == pytest.approx((630, 525))  # its load is 420 kW


def test_a_group_gives_what_its_members_give():
    costs = {"capital_per_kw": 900, "capital_fixed": 500, "life_years": 20}
    roof, store, buses = ROOF | {"costs": costs}, battery(power_kw=30), [9, 17, 32]
    home = {"type": "load", "p_kw": 25}
    own = {"type": "self_consumption"}
    when = {"at": "2023-01-02 02:00", "duration": "1h"}
    grouped = run(
        4,
        values=SUN,
        network=FEEDER,
        components={"roof": roof | {"each": buses}, "bess": store | {"each": "roof"}, "home": home | {"each": "roof"}},
        controllers={
            "support": {"type": "volt_var", "target": "roof"},
            "own": own | {"target": "bess", "loads": "home.*", "sources": "roof"},
        },
        events=[when | {"outage": "roof"}, when | {"set": {"bess.power_kw": 10}}],
    )
    entries = {"roof": roof, "bess": store, "home": home}
    single = run(
        4,
        values=SUN,
        network=FEEDER,
        components={f"{name}_{bus}": entry | {"bus": bus} for name, entry in entries.items() for bus in buses},
        controllers={"support": {"type": "volt_var", "target": [f"roof_{bus}" for bus in buses]}}
        | {f"own_{b}": own | {"target": f"bess_{b}", "loads": f"home_{b}", "sources": f"roof_{b}"} for b in buses},
        events=[when | {"outage": f"roof_{b}"} for b in buses]
        + [when | {"set": {f"bess_{b}.power_kw": 10}} for b in buses],
    )
    assert system_figures(grouped) == system_figures(single)
    assert np.array_equal(grouped.values("bus.vm_pu"), single.values("bus.vm_pu"))
    assert grouped.values("bess.p_kw") == pytest.approx([-75, 45, -30, -27])
    assert grouped.values("bess.soc") == pytest.approx([0.25, 0.4, 0.3, 0.21])
    assert grouped.summary["roof.generation_kwh"] == pytest.approx(3 * 80 * 0.7)
    assert grouped.summary["roof.investment"] == 3 * (80 * 900 + 500)
    assert grouped.summary["roof.members"] == 3


def test_a_group_without_members_changes_nothing():
    empty = run(
        4,
        values=SUN,
        network=FEEDER,
        components={"roof": ROOF | {"each": "load.*", "share": 0}},
        controllers={"support": {"type": "volt_var", "target": "roof"}},
        events=[{"at": "2023-01-02 02:00", "outage": "roof"}],
        record=["roof.generation_kw"],
    )
    assert system_figures(empty) == system_figures(run(4, network=FEEDER))
    assert empty.summary["roof.generation_kwh"] == 0 and not empty.values("roof.generation_kw").any()


class Noisy(cosim.Component):
    seed: int = 0

    def prepare(self, setup):
        self.drawn_kw = np.random.default_rng(self.seed).uniform()

    def dispatch(self, clock):
        self.p_kw = self.drawn_kw


def test_each_member_has_its_own_random_numbers_and_keeps_them():
    def drawn(**keys):
        summary = run(network=FEEDER, components={"noise": Noisy(each="load.*", **keys)}).summary
        return {key: value for key, value in summary.items() if key.count(".") == 2 and "demand" in key}

    few, more = drawn(share=0.1, seed=4), drawn(share=0.2, seed=4)
    assert len(set(more.values())) == 6 and few.items() < more.items()


@pytest.mark.slow
def test_members_stand_on_the_phases_of_their_elements(tmp_path):
    extra = "new load.one bus1=end.2 phases=1 kv=2.4 kw=10\nnew load.two bus1=end.1.3 phases=1 conn=delta kv=4.16 kw=9"
    path = write_feeder(tmp_path, extra)
    roof = ROOF | {"profile": 1}
    grouped = cosim.run(feeder_scenario(path, components={"roof": roof | {"each": ["Load.One", "load.two"]}}))
    one, two = {"bus": "end", "phases": [2]}, {"bus": "end", "phases": [1, 3], "connection": "delta"}
    single = cosim.run(feeder_scenario(path, components={"one": roof | one, "two": roof | two}))
    assert np.array_equal(grouped.values("node.vm_pu"), single.values("node.vm_pu"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"each": "sgen.*"}, "nothing in service that 'sgen"),
        ({"each": "load.99"}, "nothing in service"),
        ({"each": [3, 3]}, "bus 3 twice"),
        ({"each": "roof"}, "stand at each other"),
        ({"each": [3], "bus": 3}, "Both bus and each"),
        ({"bus": 3, "share": 0.5}, "only in a group"),
        ({"each": [3], "per_element_kw": ["rated_kw"]}, "no power to follow"),
        ({"each": "load.*", "per_element_kw": ["rated"]}, "Did you mean 'rated_kw'"),
    ],
)
def test_a_wrong_group_is_refused(keys, message):
    with pytest.raises(cosim.InputError, match=message):
        members(**keys)


@pytest.mark.slow
def test_the_chance_of_breaking_a_limit_is_that_of_drawing_a_weak_bus(tmp_path):
    """Of the buses 1 and 17, only the far one cannot take 4 MW."""
    network = FEEDER | {"vm_min_pu": 0.8, "vm_max_pu": 1.1}
    roof = {"type": "pv", "each": [1, 17], "share": 0.5, "rated_kw": 4000, "profile": 1}
    variants = {"none": {"components.roof.share": 0}, "all": {"components.roof.share": 1}}
    study = scenario(network=network, components={"roof": roof}, variants=variants)
    table = cosim.compare(study, tmp_path / "draws.h5", seeds=30).to_dataframe()
    far = ["roof.17" in members(each=[1, 17], share=0.5, seed=1000 * draw) for draw in range(30)]
    assert table.loc["scenario", "breaks_a_limit"].tolist() == far and 8 <= sum(far) <= 22
    assert table.groupby("case").breaks_a_limit.mean()[["none", "all"]].tolist() == [0, 1]
    page = cosim.report(tmp_path / "draws.h5", tmp_path / "draws.html").read_text(encoding="utf-8")
    assert f"in {sum(far)} of 30 draws" in page and "roof.17." not in page
    with pytest.raises(cosim.InputError, match="No case has a group"):
        cosim.compare(scenario(network=network), seeds=5)


def test_the_interval_of_a_chance_is_wilsons():
    """The examples in Newcombe, "Two-sided confidence intervals for the single proportion", 1998."""
    assert likely_range(81, 263) == pytest.approx((0.2553, 0.3662), abs=5e-5)
    assert likely_range(0, 20) == pytest.approx((0, 0.1611), abs=5e-5)


def test_a_group_of_microgrids_has_parts_in_proportion_and_patterns_reach_them():
    house = {"type": "microgrid", "each": ["load.0", "load.23"], "pv": {"rated_kw": 0.5, "profile": "sun"}}
    cap = {"type": "schedule", "target": "house.*.pv", "limit_kw": 100}
    components = {"house": house | {"per_element_kw": ["pv.rated_kw"]}}
    results = run(4, values=SUN, network=FEEDER, components=components, controllers={"cap": cap})
    assert results.values("house.p_kw") == pytest.approx([0, -25 - 100, -50 - 100, -10 - 42])
    assert results.summary["house.pv_generation_kwh"] == pytest.approx(327)


@pytest.mark.slow
def test_a_schedule_plans_a_group_as_its_members_and_replaces_its_rule():
    def planned(components, target):
        components |= {"grid": {"type": "grid", "price_per_kwh": "price"}, "other": battery(bus=2)}
        rule = {"own": {"type": "self_consumption", "target": target}}
        prices = {"price": [0.1, 0.3, 0.1, 0.4]}
        return cosim.schedule(scenario(4, values=prices, network=FEEDER, components=components, controllers=rule))

    grouped = planned({"bess": battery(each=[9, 17])}, "bess")
    single = planned({"bess_9": battery(bus=9), "bess_17": battery(bus=17)}, ["bess_9", "bess_17"])
    assert grouped.summary["bess.discharged_kwh"] > 100
    for run_of in (lambda result: result.replay, lambda result: result.baseline, lambda result: result.own_rules):
        assert run_of(grouped).summary["total_cost"] == pytest.approx(run_of(single).summary["total_cost"])


@pytest.mark.slow
def test_cars_of_a_group_charge_at_their_own_times():
    spread = {"arrival_hour": (18, 2), "stay_h": (10, 2), "energy_kwh": (9, 3)}
    sessions = {key: {"mean": mean, "deviation": deviation} for key, (mean, deviation) in spread.items()}
    cars = {"type": "ev_charging", "each": [3, 4], "power_kw": 7.4, "random_sessions": sessions}
    results = run(72, network=FEEDER, components={"cars": cars})
    one, other = (results.values(f"cars.{bus}.p_kw") for bus in (3, 4))
    assert not np.allclose(one, other)
    assert results.summary["cars.delivered_kwh"] == pytest.approx(one.sum() + other.sum())
