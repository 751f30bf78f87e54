"""Forming units keep to their kVA, no more is given up for that than needed, and the notes say why load was shed."""

import numpy as np
import pandapower as pp
import pytest
from builders import FEEDER, battery, run, schedule
from networks import case33bw, feeder, runpp

import cosim

ALONE = {"grid": {"type": "grid", "connected": False}}
LINE_OUT = [{"at": "2023-01-02", "outage": "line.0"}]


def forming_unit(**keys):
    return battery(**{"energy_kwh": 10_000, "grid_forming": True} | keys)


def engine(p_max_kw, **keys):
    return {"type": "generator", "p_max_kw": p_max_kw, "grid_forming": True, **keys}


def load(p_kw, q_kvar=0, **keys):
    return {"type": "load", "p_kw": p_kw, "q_kvar": q_kvar, **keys}


def solar(rated_kw, **keys):
    return {"type": "pv", "rated_kw": rated_kw, "profile": 1, **keys}


def drawn(results, name):
    return complex(results[f"{name}.p_kw"].iloc[0], results[f"{name}.q_kvar"].iloc[0])


def codes(results):
    return [note.code for note in results.notes if note.code != "unserved_kwh"]


CASES = {
    "the default rating is the power": (
        {"a": forming_unit(), "site": load(160, 120)},
        {"a": -80 - 60j, "site": 80 + 60j},
    ),
    "a larger rating": ({"a": forming_unit(rated_kva=125), "site": load(160, 120)}, {"a": -100 - 75j}),
    "a leading load": ({"a": forming_unit(), "site": load(160, -120)}, {"a": -80 + 60j}),
    "the lowest priority goes first": (
        {"a": forming_unit(), "clinic": load(30, 60, priority=1), "homes": load(100)},
        {"clinic": 30 + 60j, "homes": 50},
    ),
    "charging leaves room": (
        {"a": forming_unit(), "site": load(50, 60), "pv": solar(500)},
        {"a": 80 - 60j, "site": 50 + 60j, "pv": -130},
    ),
    "a load that is no part of the trouble stays": (
        {"a": forming_unit(), "motor": load(100, 200, priority=1), "heater": load(100), "pv": solar(500)},
        {"a": -100j, "motor": 50 + 100j, "heater": 100},
    ),
    "two batteries": (
        {"a": forming_unit(), "b": forming_unit(power_kw=50), "site": load(160, 120)},
        {"a": -80 - 60j, "b": -40 - 30j},
    ),
    "an empty battery gives the reactive power": (
        {"a": forming_unit(), "b": forming_unit(power_kw=80, soc_initial=0), "site": load(100, 75)},
        {"a": -100, "b": -75j},
    ),
    "a generator starts before load is shed": (
        {"a": forming_unit(), "g": engine(50, p_min_kw=20), "site": load(100, 60)},
        {"site": 100 + 60j, "g": -20, "a": -80 - 60j},
    ),
    "a generator starts for reactive power alone": (
        {"a": forming_unit(), "g": engine(50, p_min_kw=20), "site": load(100, 150), "pv": solar(500)},
        {"site": 100 + 150j, "g": -20 - 50j},
    ),
    "a generator at rest gives none": (
        {"a": forming_unit(), "g": engine(500), "site": load(40, 30)},
        {"a": -40 - 30j, "g": 0},
    ),
    "a generator alone": ({"g": engine(100), "site": load(100, 200)}, {"g": -50 - 100j}),
    "reactive power alone gives way first": (
        {"a": forming_unit(), "site": load(80), "reactor": load(0, 200)},
        {"site": 80, "reactor": 60j},
    ),
}


@pytest.mark.parametrize(("components", "expected"), CASES.values(), ids=CASES)
def test_on_one_bus(components, expected):
    results = run(components=ALONE | components)
    assert {name: drawn(results, name) for name in expected} == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("stores", [{"a": 0}, {"a": 0.5, "b": 0}, {"a": 0, "b": 0.5}])
def test_no_load_is_shed_and_no_battery_drained_to_charge_an_empty_one(stores):
    components = ALONE | {name: forming_unit(soc_initial=soc) for name, soc in stores.items()}
    components |= {"site": load(9), "pv": solar(17)}
    results = run(components=components, controllers={"fill": schedule(list(stores), 60)})
    assert [results.summary[f"{key}_kwh"] for key in ("unserved", "charged", "discharged")] == pytest.approx([0, 8, 0])


def test_a_rules_reactive_request_takes_no_unit_beyond_its_rating():
    components = ALONE | {"a": forming_unit(), "b": forming_unit(power_kw=50), "c": battery(), "site": load(150)}
    results = run(
        components=components, controllers={"ask": schedule("b", 0, q_kvar=50), "too": schedule("c", 0, q_kvar=9)}
    )
    assert [drawn(results, name) for name in "abc"] == pytest.approx([-100, -50, 0], abs=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_the_load_served_is_the_most_that_the_ratings_allow(seed):
    """A point lies in a sum of convex sets if, in every direction, it reaches no further than they do together."""
    rng = np.random.default_rng(seed)
    p_kw, q_kvar, sun_kw, engine_kw = rng.uniform(200, 500), rng.uniform(-500, 500), *rng.uniform(1, 300, 2) * [1, 0.3]
    components = ALONE | {"site": load(p_kw, q_kvar), "pv": solar(sun_kw), "g": engine(engine_kw)}
    angle = np.linspace(0, np.pi / 2, 20_001)
    cos, sin = np.cos(angle), np.sin(angle)
    reach = sun_kw * cos + engine_kw * (cos + sin)
    for name in "ab":
        power_kw, stored_kwh, oversize = rng.uniform(20, 100), rng.uniform(0, 150), rng.uniform(1, 1.3)
        kva = power_kw * oversize
        components[name] = forming_unit(power_kw=power_kw, rated_kva=kva, soc_initial=stored_kwh / 10_000)
        given_kw = np.minimum(kva * cos, min(power_kw, stored_kwh))
        reach += given_kw * cos + np.sqrt(kva**2 - given_kw**2) * sin
    share = min((reach / (p_kw * cos + abs(q_kvar) * sin)).min(), 1)
    assert run(components=components)["site.p_kw"].item() == pytest.approx(share * p_kw, rel=1e-6)


def test_a_users_own_storage_keeps_to_its_rating():
    class Store(cosim.Component):
        role = "storage"
        power_kw = energy_kwh = most_discharge_kw = 100
        soc_initial = soc_max = charge_efficiency = discharge_efficiency = 1
        soc_min = self_discharge_per_day = 0
        grid_forming = True
        request_kw, soc, stored_kwh = cosim.request(), cosim.signal(initial=1), cosim.signal()
        capacity_kwh, capacity_share = cosim.state(100), cosim.state(1)
        charge_limit_kw, discharge_limit_kw = cosim.state(), cosim.state(100)

        def stage_limits(self):
            return [(1, self.power_kw)]

        def dispatch(self, clock):
            self.p_kw = self.q_kvar = 0

    class Larger(Store):
        rated_kva = 110

    for store, kva in ((Store(), 100), (Larger(), 110)):
        assert drawn(run(components=ALONE | {"a": store, "site": load(160, 120)}), "a") == pytest.approx(
            kva * (-0.8 - 0.6j)
        )


def test_on_a_feeder_the_rating_covers_the_losses_too():
    store = forming_unit(bus=29, power_kw=650, rated_kva=650)
    results = run(network=FEEDER, components={"a": store}, events=[{"at": "2023-01-02", "outage": "line.28"}])
    net = case33bw()
    net.line.loc[28, "in_service"] = False
    pp.create_ext_grid(net, 29)
    net.load.loc[net.load.bus >= 29, "scaling"] = 1 - results.summary["unserved_kwh"] / 620
    given = 1000 * complex(*runpp(net).res_ext_grid.loc[1, ["p_mw", "q_mvar"]])
    assert (abs(given), -drawn(results, "a")) == pytest.approx((650, given), abs=1e-3)
    assert codes(results).count("shed_for_reactive_power") == 1


@pytest.mark.parametrize(("capacitor_kvar", "is_dark"), [(75, False), (110, True)])
def test_a_capacitive_island_sheds_load_or_blacks_out(capacitor_kvar, is_dark):
    net = feeder()
    pp.create_shunt(net, 2, q_mvar=-capacitor_kvar / 1000)
    results = run(network={"net": net}, components={"a": forming_unit(bus=2)}, events=LINE_OUT)
    assert abs(drawn(results, "a")) == pytest.approx(0 if is_dark else 100)
    assert drawn(results, "a").imag > 0 or is_dark
    assert (results.summary["unserved_kwh"] == pytest.approx(100)) is is_dark
    assert "shed_for_reactive_power" in codes(results)


def test_generators_that_do_not_form_the_grid_fall_to_their_minimum_before_any_goes_below():
    components = ALONE | {"a": forming_unit(soc_initial=1), "site": load("demand")}
    components |= {name: engine(100, p_min_kw=40, grid_forming=False) for name in "gh"}
    rules = {"g_on": schedule("g", -40), "h_on": schedule("h", -100)}
    results = run(2, values={"demand": [90, 60]}, components=components, controllers=rules)
    assert [results[f"{name}.generation_kw"].tolist() for name in "gh"] == [[40, 30], [50, 30]]
    assert [note.text[:7] for note in results.notes if note.code == "below_minimum_output"] == ["For 1 h"] * 2


def test_a_generator_that_could_have_spared_the_battery_is_named_and_the_remedy_works(monkeypatch):
    """The battery alone lasts 256 h, to the end of a chunk. Beside the generator it would last 640 h."""
    monkeypatch.setattr("cosim.engine.system._NUMBERS_IN_A_CHUNK", 1)
    components = ALONE | {"a": forming_unit(energy_kwh=25_600, soc_initial=1), "g": engine(60), "site": load(100)}
    (note,) = (note for note in run(300, components=components).notes if note.code != "unserved_kwh")
    assert (note.code, note.place) == ("idle_generator", "components.a")
    assert "1,760 kWh" in note
    rule = {"type": "load_following", "target": "g", "storage": "a", "reserve_soc": 1}
    assert run(300, components=components, controllers={"rule": rule}).notes == []
    assert codes(run(700, components=components, controllers={"rule": rule})) == []
    assert codes(run(300, components=components | {"g": engine(100)})) == []


def test_a_generator_is_not_blamed_for_an_earlier_outage_or_for_a_lack_of_power():
    components = {"a": forming_unit(energy_kwh=100, soc_initial=1), "g": engine(60), "site": load("demand")}
    events = [{"at": f"2023-01-02 0{hour}:00", "duration": "1h", "outage": "grid"} for hour in (0, 2)]
    results = run(3, values={"demand": [50, 0, 200]}, components=components, events=events)
    assert (results.summary["unserved_kwh"], codes(results)) == (pytest.approx(90), [])


def test_other_limits_that_cost_load_are_named():
    idle = {"a": forming_unit(), "g": engine(60, grid_forming=False), "site": load(130)}
    assert "30 kWh" in next(note for note in run(components=ALONE | idle).notes if note.code == "idle_in_island")
    village = {"village": {"type": "microgrid", "load": {"p_kw": 50}, "battery": forming_unit()}}
    assert "microgrid_has_no_switch" in codes(run(components=ALONE | village | {"town": load(500)}))
    assert codes(run(components=ALONE | village)) == []
    for repair_time, expected in (("10min", ["outage_shorter_than_step"]), ("1h", [])):
        events = [{"outage": "grid", "failures_per_year": 800, "repair_time": repair_time}]
        assert codes(run(100, components={"site": load(1)}, events=events)) == expected
