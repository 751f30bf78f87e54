from pathlib import Path

import numpy as np
import pytest
from builders import FEEDER, after_each_chunk, battery, run, scenario
from charging import HABITS, cars, random_rows

import cosim

RANDOM = {"type": "ev_charging", "power_kw": 7, "random_sessions": HABITS}


@pytest.mark.parametrize("step_s", [20, 900, 3600, 21600])
def test_left_alone_a_car_charges_from_its_arrival_to_the_second(step_s):
    rows = [*random_rows(1, 30, 12), (1.25, 1.75, 20), (3, 3, 2), (-1, 5, 25), (11, 20, 30)]
    results = run(12, f"{step_s}s", components={"cars": cars(rows)})
    arrival, departure, kwh = np.array(rows).T[:, :, None]
    edges_h = np.arange(0, 12 * 3600 + 1, step_s) / 3600
    so_far_kwh = np.minimum(10 * (np.clip(edges_h, arrival, departure) - arrival), kwh).sum(axis=0)
    assert results.values("cars.p_kw") == pytest.approx(np.diff(so_far_kwh) * 3600 / step_s, abs=1e-8)
    summary = results.summary
    assert (summary["cars.sessions"], summary["unserved_kwh"]) == (33, 0)
    assert [summary["cars.undelivered_kwh"], summary["cars.pending_kwh"]] == pytest.approx([15 + 2, 20])
    assert "stay_too_short" in [note.code for note in results.notes]


def test_an_outage_leaves_unserved_only_what_cannot_be_made_up():
    outage = [{"at": "2023-01-02 01:00", "duration": "4h", "outage": "grid"}]
    results = run(8, components={"cars": cars([(0, 8, 30), (0, 6, 35)])}, events=outage)
    assert results.values("cars.p_kw").tolist() == [20, 0, 0, 0, 0, 20, 10, 0]
    assert results.values("network.unserved_kw").tolist() == [0, 0, 0, 5, 10, 0, 0, 0]
    keys = ("demand_kwh", "unserved_kwh", "cars.delivered_kwh", "cars.undelivered_kwh")
    assert [results.summary[key] for key in keys] == [65, 15, 50, 15]


def test_an_island_gives_what_it_has_to_the_most_urgent_car():
    components = {
        "cars": cars([(0, 4, 10), (0, 2, 20)], priority=-1),
        "house": {"type": "load", "p_kw": 2},
        "bess": battery(power_kw=12, soc_initial=1, grid_forming=True),
        "grid": {"type": "grid", "connected": False},
    }
    results = run(4, components=components)
    assert results.values("cars.p_kw") == pytest.approx([10, 10, 10, 0])
    assert [results.summary[key] for key in ("demand_kwh", "unserved_kwh")] == pytest.approx([38, 0], abs=1e-6)


def test_random_sessions_have_their_stated_distributions():
    habits = HABITS | {"cars": 100, "probability": 0.5}
    habits |= {"stay_h": {"mean": 5, "deviation": 1}, "arrival_hour": {"mean": 12, "deviation": 2}}
    given = RANDOM | {"power_kw": 100, "random_sessions": habits}
    results = run(100 * 24, start="2023-02-01", timezone="Europe/Oslo", components={"cars": given})
    arrivals = results["cars.arrivals"]
    count, hour = arrivals.sum(), arrivals.index.hour + 0.5
    assert count == pytest.approx(5000, abs=4 * 50)  # four standard errors, here and below
    assert np.average(hour, weights=arrivals) == pytest.approx(12, abs=4 * 2 / 70)
    assert np.average((hour - 12) ** 2, weights=arrivals) == pytest.approx(4 + 1 / 12, abs=4 * 5.7 / 70)
    assert results.summary["cars.delivered_kwh"] / count == pytest.approx(14, abs=4 * 8 / 70)
    assert results.values("cars.cars").sum() / count == pytest.approx(5, abs=4 / 70)


def test_a_part_of_a_run_has_the_same_cars_and_each_name_and_seed_its_own():
    whole = run(96, components={"a": RANDOM, "b": RANDOM})
    part = run(30, "15min", start="2023-01-03 20:00", components={"a": RANDOM, "b": RANDOM | {"seed": 1}})
    hourly = {name: part.values(f"{name}.p_kw").reshape(-1, 4).mean(axis=1) for name in "ab"}
    assert hourly["a"] == pytest.approx(whole.values("a.p_kw")[44:74])
    assert hourly["b"] != pytest.approx(whole.values("b.p_kw")[44:74])
    assert whole.summary["a.delivered_kwh"] != whole.summary["b.delivered_kwh"]


def test_cars_on_one_phase_act_as_a_load_there():
    network = {"file": str(Path(__file__).parents[1] / "support" / "village.dss")}
    place = {"bus": 3, "phases": [3], "power_factor": 0.95}
    with_cars = run(2, network=network, components={"x": cars([(0, 2, 15)], **place)})
    load = {"type": "load", "p_kw": "kw", **place}
    with_load = run(2, network=network, components={"x": load}, values={"kw": [10, 5]})
    assert with_cars.values("node.vm_pu") == pytest.approx(with_load.values("node.vm_pu"), abs=1e-9)


def test_a_run_resumes_with_the_cars_that_were_waiting(tmp_path, monkeypatch):
    monkeypatch.setattr("cosim.engine.system._NUMBERS_IN_A_CHUNK", 1)
    monkeypatch.setattr("cosim.simulation.session.CHECKPOINT_EVERY_S", 0)
    rule = {"type": "smart_charging", "target": "cars", "limit_kw": 4}
    study = scenario(600, components={"cars": RANDOM}, controllers={"rule": rule})

    def interrupt(done):
        if done >= 512:
            raise KeyboardInterrupt

    with after_each_chunk(interrupt), pytest.raises(KeyboardInterrupt):
        cosim.run(study, tmp_path / "out.h5")
    seen = []
    with after_each_chunk(seen.append):
        resumed = cosim.run(study, tmp_path / "out.h5", resume=True)
    assert min(seen) > 256
    assert resumed.summary == cosim.run(study).summary


def test_each_member_of_a_group_has_its_own_cars_and_one_controller_holds_them_all():
    rule = {"type": "smart_charging", "target": "cars", "limit_kw": 25, "loads": []}
    results = run(48, network=FEEDER, components={"cars": RANDOM | {"each": [5, 6]}}, controllers={"rule": rule})
    assert results.values("cars.5.cars") != pytest.approx(results.values("cars.6.cars"))
    assert results.values("cars.p_kw").max() == pytest.approx(25)


def test_reduced_models_say_what_they_cannot_know_of_cars():
    components = {"cars": RANDOM, "house": {"type": "load", "p_kw": "kw"}}
    sections = {"components": components, "values": {"kw": np.random.default_rng(0).random(240)}}
    entries = {"few": {"method": "typical_days", "days": 3}, "given": {"method": "given_days", "weights": {"4": 1}}}
    models = cosim.validate(scenario(240, reduce=entries, **sections)).models
    assert "without regard to the cars" in str(models["given"].notes)
    assert models["few"].metrics["peak_import_kw"].error == pytest.approx(0, abs=1e-6)
    with pytest.raises(cosim.InputError, match="no order in time"):
        cosim.validate(scenario(240, reduce={"few": {"method": "markov", "states": {"house": 3}}}, **sections))
