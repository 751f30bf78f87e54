"""Each outage of the study equals a single run with that outage as an event, and small cases are worked by hand."""

import json
import threading

import numpy as np
import pandas as pd
import pytest
import yaml

import cosim
from cosim.cli import main

START = pd.Timestamp("2023-03-25", tz="Europe/Berlin")  # the clocks change in the second night
IDEAL = {"charge_efficiency": 1, "discharge_efficiency": 1, "grid_forming": True}
DIESEL = {"type": "generator", "p_max_kw": 10, "fuel_l_per_kwh": 0.25, "grid_forming": True}


def site(demand, resilience=None, diesel=None, **battery):
    """A battery of 30 kWh that is full and idle in normal operation."""
    bess = {"type": "battery", "power_kw": 20, "energy_kwh": 30, "soc_initial": 1, **IDEAL, **battery}
    parts = {"house": {"type": "load", "p_kw": "demand"}, "bess": bess}
    return {
        "time": {"start": "2023-01-31 22:00", "duration": f"{len(demand)}h"},
        "series": {"demand": {"values": demand, "repeat": True}},
        "components": parts | ({"diesel": DIESEL | diesel} if diesel is not None else {}),
        "resilience": resilience or {},
    }


def hours(scenario):
    return cosim.resilience(scenario).survival_hours.tolist()


def codes(result):
    return [note.code for note in result.notes]


def test_a_battery_lasts_as_worked_by_hand_and_the_series_begin_again():
    # 30 kWh serve 10+20, 20+5+5, 5+5+10, 5+10 and then 10+20 again.
    result = cosim.resilience(site([10, 20, 5, 5]))
    assert result.survival_hours.tolist() == [2, 3, 3, 2]
    assert result.to_dataframe()[["month", "hour"]].values.tolist() == [[1, 22], [1, 23], [2, 0], [2, 1]]
    printed = result.to_dict()
    assert printed["survival_hours"] == {"min": 2, "mean": 2.5, "max": 3}
    assert [tuple(row.values()) for row in printed["survived"][:3]] == [(1, 1), (2, 1), (4, 0)]
    assert printed["mean_by_month_and_hour"][1][:3] == [3, 2, None]
    assert codes(result) == ["outage_wraps"]
    assert "2.5 h on average" in result._repr_html_()


def test_an_outage_starts_from_the_state_of_normal_operation():
    scenario = site([10] * 5) | {"controllers": {"rule": {"type": "self_consumption", "target": "bess"}}}
    assert hours(scenario) == [3, 2, 1, 0, 0]


def test_only_the_critical_load_is_served():
    assert hours(site([10, 10], {"critical_share": 0.5})) == [6, 6]
    scenario = site([10, 10], {"critical_loads": {"house": 0.3}})
    scenario["components"]["sauna"] = {"type": "load", "p_kw": 50}
    assert hours(scenario) == [10, 10]


def test_the_name_of_a_microgrid_or_a_group_stands_for_its_loads():
    scenario = site([50, 50], {"critical_loads": {"farm": 0.5}})
    scenario["components"]["farm"] = {"type": "microgrid", "load": {"p_kw": 10}}
    assert hours(scenario) == [6, 6]


def test_fuel_runs_out():
    # 10 L give 40 kWh, after the battery's 30.
    assert hours(site([10, 10], {"fuel_stock_l": {"diesel": 10}}, {})) == [7, 7]
    scenario = site([10] * 3, diesel={"fuel_stock_l": 10})
    scenario["controllers"] = {"rule": {"type": "load_following", "target": "diesel"}}
    result = cosim.resilience(scenario)
    assert result.survival_hours.tolist() == [7, 6, 5]
    assert "fuel_not_refilled" in codes(result)


@pytest.mark.parametrize("rules", [{}, {"rule": {"type": "self_consumption", "target": "bess", "reserve_soc": 1}}])
def test_a_generator_that_runs_first_saves_the_battery_for_what_it_cannot_give(rules):
    # Storage first: 15 kW empty it in 2 h, and 10 kW of diesel are too few. Diesel first: it gives 5 kW for 6 h.
    for before_storage, expected in ((False, 2), (True, 6)):
        assert hours(site([15], diesel={"before_storage": before_storage}) | {"controllers": rules}) == [expected]


def test_the_longest_duration_caps_the_survival_and_says_so():
    result = cosim.resilience(site([10, 20, 5, 5], {"max_duration": "3h"}))
    assert result.summary["survived_share"] == 0.5
    assert "survival_capped" in codes(result)


def test_with_no_grid_forming_unit_nothing_survives():
    result = cosim.resilience(site([10, 10], grid_forming=False))
    assert result.summary["survival_max_hours"] == 0
    assert "nothing_forms_a_grid" in codes(result)


class Moody(cosim.Controller):
    """Its request depends on all that it has seen, and on a stream of random numbers."""

    demand_kw = cosim.reads("house.demand_kw")
    request_kw = cosim.writes("{target}.request_kw")

    def prepare(self, setup):
        self.seen, self.random = [], np.random.default_rng(1)

    def control(self, clock):
        self.seen.append(self.demand_kw)
        self.request_kw = self.random.uniform(-15, 15) + np.mean(self.seen) - self.demand_kw


def mix(seed):
    random = np.random.default_rng(seed)
    steps, step = 48, ["1h", "30min"][seed % 2]
    rules = [
        {"type": "self_consumption", "target": "bess", "reserve_soc": 0.3},
        {"type": "cycle_charging", "target": "diesel", "storage": "bess", "left_to_grid_kw": 12},
        Moody(target="bess"),
        Moody(target="bess", period="3h"),
        {"type": "peak_shaving", "target": "bess", "limit_kw": 14},
        {"type": "time_of_use", "target": "bess", "charge": {"hours": "0-7"}, "discharge": {"hours": "16-22"}},
    ]
    diesel = {
        "p_min_kw": 3,
        "min_up_h": 2,
        "min_down_h": 1,
        "fuel_l_per_kw_hour": 0.05,
        "before_storage": seed % 3 == 0,
    }
    at = [(START + pd.Timedelta(hours=int(hour))).isoformat() for hour in random.integers(1, 20, 3)]
    return {
        "time": {
            "start": "2023-03-25",
            "duration": f"{48 // (1 + seed % 2)}h",
            "step": step,
            "timezone": str(START.tz),
        },
        "series": {
            "demand": {"values": random.uniform(2, 20, steps).tolist(), "repeat": True},
            "sun": {"values": random.uniform(-0.5, 1, steps).clip(0).tolist(), "repeat": True},
        },
        "components": {
            "house": {"type": "load", "p_kw": "demand", "power_factor": 0.95},
            "roof": {"type": "pv", "rated_kw": 8, "profile": "sun"},
            "bess": {"type": "battery", "power_kw": 18, "energy_kwh": random.uniform(20, 45), "grid_forming": True},
            "diesel": DIESEL | diesel | {"fuel_stock_l": random.uniform(5, 15)},
        },
        "controllers": {"rule": rules[seed % len(rules)]},
        "events": [
            {"at": at[0], "duration": "2h", "outage": "grid"},
            {"at": at[1], "duration": "3h", "outage": "diesel"},
            {"at": at[2], "set": {"bess.power_kw": 16}},
        ],
        "resilience": {"max_duration": "20h", "critical_share": [1, 0.8, 0.6][seed // 2 % 3]},
    }


def single_run(scenario, start, number, signal="network.unserved_kw", laps=2):
    """The hours survived in a run that is `laps` times as long, with that one outage as an event."""
    spec, step_h = scenario["resilience"], pd.Timedelta(scenario["time"].get("step", "1h")) / pd.Timedelta("1h")
    event = {"at": start.isoformat(), "outage": spec.get("outage", "grid")}
    time = scenario["time"] | {"duration": f"{laps * int(scenario['time']['duration'][:-1])}h"}
    simulation = cosim.Simulation(scenario | {"time": time, "events": [*scenario.get("events", ()), event]})
    simulation.step(number)
    if "critical_share" in spec:
        simulation["house.demand_share"] = spec["critical_share"]
    longest = round(int(spec["max_duration"][:-1]) / step_h)
    for count in range(longest):
        simulation.step()
        if simulation[signal] > 1e-4:
            return count * step_h
    return longest * step_h


def assert_equals_single_runs(scenario, every=1, **options):
    result = cosim.resilience(scenario)
    found = result.survival_hours
    assert found.nunique() > 2
    expected = [single_run(scenario, found.index[n], n, **options) for n in range(0, len(found), every)]
    assert found.tolist()[::every] == expected
    return result


@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 12))])
def test_each_outage_equals_a_single_run(seed):
    assert_equals_single_runs(mix(seed), every=3 if seed < 6 else 1)


@pytest.mark.slow
def test_so_does_it_with_a_controller_that_plans():
    scenario = mix(0)
    scenario["components"]["grid"] = {"type": "grid", "price_per_kwh": "sun", "demand_charge_per_kw": 5}
    scenario["controllers"] = {"rule": {"type": "day_ahead", "target": "bess", "forecast": {"kind": "persistence"}}}
    found = cosim.resilience(scenario).survival_hours
    for number in range(0, 30, 3):  # its plans depend on where the run ends, so these runs are no longer
        assert found.iloc[number] == single_run(scenario, found.index[number], number, laps=1)


def test_so_does_it_across_chunks_and_with_a_battery_that_fades(monkeypatch):
    monkeypatch.setattr("cosim.engine.system._NUMBERS_IN_A_CHUNK", 1)  # chunks of 256 steps
    ageing = {"calendar_life_years": 1, "cycle_life": 5000, "end_of_life_capacity": 0.5}
    demand = np.random.default_rng(0).uniform(0, 0.5, 1000).tolist()
    scenario = site(demand, {"max_duration": "200h", "start_every": "245h"}, ageing=ageing)
    scenario["time"]["duration"] = "1000h"
    found = cosim.resilience(scenario).survival_hours
    assert found.tolist() == [single_run(scenario, start, 245 * n) for n, start in enumerate(found.index)]
    del scenario["components"]["bess"]["ageing"]
    assert (np.array(hours(scenario)) > found).tolist() == [False, False, False, True, True]  # it fades at 720 h


def feeder(**resilience):
    scenario = mix(0) | {"network": {"case": "case33bw", "load_profile": "sun"}, "events": []}
    parts = scenario["components"]
    scenario["components"] = {
        "house": parts["house"] | {"bus": 17, "priority": 1},
        "roof": parts["roof"] | {"bus": 16},
        "bess": parts["bess"] | {"bus": 15, "power_kw": 400, "energy_kwh": 1500},
    }
    scenario["controllers"] |= {"support": {"type": "volt_var", "target": "roof"}}
    return scenario | {"resilience": {"max_duration": "20h", **resilience}}


@pytest.mark.slow
def test_so_does_it_on_a_network():
    assert_equals_single_runs(feeder(outage="line.13"), every=2)
    result = assert_equals_single_runs(feeder(critical_loads=["house"]), every=2, signal="house.unserved_kw")
    assert "own_loads_stay_on" in codes(result)


def test_survival_is_a_constraint_or_an_objective_of_sizing():
    scenario = site([10, 20, 5, 5], costs={"capital_per_kwh": 100, "life_years": 10})
    vary = {"components.bess.energy_kwh": [20, 30, 40, 50]}
    # Any four hours take 40 kWh.
    constrained = scenario | {"size": {"vary": vary}, "expect": [{"summary": "survival_min_hours", "at_least": 4}]}
    assert cosim.size(constrained, workers=1).best.parameters == {"components.bess.energy_kwh": 40}
    assert cosim.run(constrained).summary["survival_min_hours"] == 2
    best = cosim.size(scenario | {"size": {"vary": vary, "maximize": "survival_mean_hours"}}, workers=1).best
    assert best.summary["survival_mean_hours"] == (5 + 4 + 6 + 5) / 4


@pytest.mark.parametrize(
    ("section", "said"),
    [
        ({"critical_loads": ["huose"]}, "resilience.critical_loads.*no load 'huose'.*house"),
        ({"critical_loads": ["house"], "critical_share": 0.5}, "Keep one"),
        ({"fuel_stock_l": {"bess": 5}}, "resilience.fuel_stock_l.*no generator 'bess'"),
        ({"max_duration": "90min"}, "resilience.max_duration.*whole number of steps"),
        ({"outage": "gird"}, "resilience.outage.*nothing named 'gird'"),
    ],
)
def test_a_wrong_section_is_refused(section, said):
    with pytest.raises(cosim.InputError, match=said):
        cosim.resilience(site([10], section))


class Locking(cosim.Controller):
    def prepare(self, setup):
        self.lock = threading.Lock()

    def control(self, clock):
        pass


def test_a_state_that_cannot_be_copied_is_refused():
    with pytest.raises(cosim.InputError, match=r"controllers\.rule.*self\.lock"):
        cosim.resilience(site([10]) | {"controllers": {"rule": Locking()}})


def test_the_command_prints_stores_reports_and_exports(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario = site([10, 20, 5, 5]) | {"expect": [{"summary": "survival_min_hours", "at_least": 3}]}
    (tmp_path / "site.yaml").write_text(yaml.safe_dump(scenario))
    assert main(["resilience", "site.yaml", "--json", "--report"]) == 1
    assert json.loads(capsys.readouterr().out)["survival_hours"] == {"min": 2, "mean": 2.5, "max": 3}
    assert "2.5 h on average" in (tmp_path / "site.html").read_text("utf-8")
    assert list(cosim.figures("site.h5")) == ["survived", "survival"]
    assert main(["export", "site.h5"]) == 0
    table = pd.read_csv("site.csv")
    assert (table["start"][0], table["survival_hours"].tolist()) == ("2023-01-31T22:00:00+00:00", [2, 3, 3, 2])
