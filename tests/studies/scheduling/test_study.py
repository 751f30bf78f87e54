"""`cosim schedule` as a whole: its defaults, limits, files and refusals."""

import json

import h5py
import numpy as np
import pandapower as pp
import pytest
import yaml
from schedule_cases import STAGES, feeder, site
from scipy import stats

import cosim
from cosim.cli import main
from cosim.engine.inputs import Inputs
from cosim.errors import InputError
from cosim.progress import Progress
from cosim.simulation import InnerSimulation
from cosim.studies.schedule import dispatches, schedule
from cosim.studies.scheduling.base_case import beta_quadrature

pytestmark = pytest.mark.slow

DAY = 40 + 25 * np.sin(np.arange(24) / 24 * 2 * np.pi)
PRICES = np.repeat([0.1, 0.3, 0.15, 0.4], 6)


def command(capsys, folder, scenario, *flags):
    (folder / "case.yaml").write_text(yaml.safe_dump(scenario))
    status = main(["schedule", str(folder / "case.yaml"), "-o", str(folder / "out.h5"), *flags])
    return status, capsys.readouterr()


def short_line(load_mw, **battery):
    """A cable of 100 A at 10 kV, or 1.73 MVA, with a load and a battery at its end."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 10.0)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 2.0, 0.5, 0.3, 0.0, 0.1)
    load_kw = 1000 * np.array(load_mw)
    scenario = site(load_kw * (load_kw > 0), **{"power_kw": 1000, "energy_kwh": 4000, **battery})
    scenario["series"]["sun"] = {"values": (-load_kw).clip(0) / 4000}
    scenario["components"]["solar"]["rated_kw"] = 4000
    for name in ("house", "solar", "bess"):
        scenario["components"][name]["bus"] = 1
    return scenario | {"network": {"net": net}}


@pytest.mark.parametrize(
    ("scenario", "objective"),
    [
        (site(DAY, PRICES), "total_cost"),
        (site(DAY, 0.2), "peak_import_kw"),
        (site(DAY - 30, 0.2), "total_cost"),
        (feeder(DAY / 70), "loss_kwh"),
    ],
)
def test_without_a_section_it_chooses_an_objective_that_storage_can_serve(scenario, objective):
    result = schedule(scenario)
    assert result.objective == objective
    assert result.summary[objective] < 0.99 * result.baseline.summary[objective]
    assert result.baseline.summary["charged_kwh"] == 0
    assert result.own_rules is None


def test_the_plan_replaces_rules_and_what_refers_to_them_but_spares_other_batteries():
    scenario = site(DAY, PRICES)
    scenario["components"]["spare"] = scenario["components"]["bess"]
    windows = {"charge": {"hours": "6-12"}, "discharge": {"hours": "12-18"}}
    scenario["controllers"] = {
        "both": {"type": "time_of_use", "target": ["bess", "spare"], **windows, "priority": 1},
        "own": {"type": "schedule", "target": "bess", "p_kw": 1, "priority": 0},
    }
    scenario["events"] = [{"at": "2023-01-02 03:00", "set": {"own.p_kw": 2}}]
    scenario["expect"] = [{"signal": "own.p_kw", "at_least": 5}]
    result = schedule(scenario | {"schedule": {"target": "bess"}})
    assert result.feasible
    assert list(result.plan) == ["bess.request_kw"]
    assert result.summary["spare.charged_kwh"] == pytest.approx(50 / 0.95)
    assert result.own_rules.summary == cosim.run(scenario).summary
    assert result.summary["energy_cost"] < result.baseline.summary["energy_cost"]


def test_a_microgrids_battery_is_planned_if_there_is_no_other():
    scenario = site(DAY, PRICES)
    alone = schedule(scenario).summary["energy_cost"]
    battery = scenario["components"].pop("bess")
    scenario["components"]["homes"] = {"type": "microgrid", "battery": battery}
    result = schedule(scenario)
    assert list(result.plan) == ["homes.battery.request_kw"]
    assert result.summary["energy_cost"] == pytest.approx(alone)
    assert cosim.run(result.replay.scenario).summary == result.summary


@pytest.mark.parametrize(("end_soc", "final"), [("cyclic", 0.5), ("free", 0), (0.8, 0.8), ({"bess": 0.2}, 0.2)])
def test_each_day_ends_in_the_end_state(end_soc, final):
    scenario = site(np.tile(DAY, 2), np.tile(PRICES, 2), charge_stages=STAGES, self_discharge_per_day=0.05)
    result = schedule(scenario | {"schedule": {"end_soc": end_soc}})
    assert result.replay.values("bess.soc")[[23, 47]] == pytest.approx(final, abs=1e-5)


def test_days_follow_the_clock_from_the_start():
    scenario = site(np.tile(DAY, 2)[:47], np.tile(PRICES, 2)[:47])
    scenario["time"] = {"start": "2023-03-25 12:00", "duration": "2d", "step": "1h", "timezone": "Europe/Berlin"}
    soc = schedule(scenario).replay["bess.soc"]
    assert soc[soc.index.hour == 11].to_numpy() == pytest.approx([0.5, 0.5], abs=1e-6)


def test_a_longer_horizon_carries_energy_from_day_to_day():
    scenario = site(np.full(48, 30), np.repeat([0.1, 0.3], 24))
    assert schedule(scenario).summary["charged_kwh"] == pytest.approx(0, abs=1e-3)
    assert schedule(scenario | {"schedule": {"horizon": "2d"}}).summary["charged_kwh"] == pytest.approx(50 / 0.95)


def test_shorter_steps_reach_the_same_cost():
    hourly = schedule(site(np.full(24, 40), PRICES)).summary["energy_cost"]
    quarters = schedule(site(np.full(96, 40), PRICES.repeat(4), step="15min")).summary["energy_cost"]
    assert quarters == pytest.approx(hourly)


@pytest.mark.parametrize("outage", ["bess", "grid"])
def test_it_plans_around_an_outage(outage):
    scenario = site([50] * 4, price=[0.1, 0.2, 0.9, 0.4])
    scenario["events"] = [{"at": "2023-01-02 02:00", "duration": "1h", "outage": outage}]
    power_kw = schedule(scenario).replay.values("bess.p_kw")
    assert power_kw == pytest.approx([25, 25 / 0.95**2 - 25, 0, -25], abs=1e-4)


def test_it_plans_on_the_network_as_events_switch_it():
    scenario = feeder([0.5, 0.5], buses=(17,))
    assert schedule(scenario).summary["charged_kwh"] == pytest.approx(0, abs=1e-2)
    # With the tie from bus 17 to bus 32 closed in the second hour, an equal load no longer means equal losses.
    scenario["events"] = [{"at": "2023-01-02 01:00", "close": "line.35"}, {"at": "2023-01-02 01:00", "open": "line.28"}]
    result = schedule(scenario)
    assert result.replay.values("b17.p_kw")[1] < -50
    assert result.summary["loss_kwh"] < result.baseline.summary["loss_kwh"] - 1


def test_a_battery_of_no_size_changes_nothing():
    result = schedule(site(DAY, PRICES, energy_kwh=0))
    assert result.summary["energy_cost"] == pytest.approx(DAY @ PRICES)


def test_arbitrage_stops_at_the_current_limit():
    scenario = short_line([1.2, 1.2, 1.2])
    scenario["series"]["price"] = {"values": [0.1, 0.4, 0.3]}
    assert schedule(scenario | {"schedule": {"keep_limits": False}}).summary["loading_max_percent"] > 125
    result = schedule(scenario)
    assert result.feasible
    assert 99.99 < result.summary["loading_max_percent"] <= 100


def test_a_surplus_is_stored_to_keep_the_upper_voltage_limit():
    scenario = short_line([-1.6, 0.3, 0.3])
    scenario["network"]["vm_max_pu"] = 1.01
    scenario["series"] |= {"price": {"values": [0.4, 0.1, 0.1]}, "export": {"values": [0.4, 0.1, 0.1]}}
    result = schedule(scenario)
    assert result.baseline.summary["vm_max_pu"] > 1.015
    assert 1.01 - 1e-5 < result.summary["vm_max_pu"] <= 1.01


def test_import_and_export_limits_hold():
    scenario = site(
        [30, 30, 0, 0], [0.1, 0.1, 0.4, 0.4], [0.1, 0.1, 0.4, 0.4], {"import_limit_kw": 40, "export_limit_kw": 7}
    )
    summary = schedule(scenario).summary
    assert summary["peak_export_kw"] == pytest.approx(7, abs=1e-3)
    assert summary["peak_import_kw"] <= 40
    assert summary["export_violation_hours"] == 0


def test_a_plan_stops_short_of_voltage_collapse():
    scenario = feeder([0.5, 0.5], power_kw=20_000, energy_kwh=80_000)
    scenario["components"]["grid"] = {"type": "grid", "price_per_kwh": "price"}
    scenario["series"]["price"] = {"values": [0.01, 1.0]}
    result = schedule(scenario)
    assert result.feasible
    assert result.summary["vm_min_pu"] == pytest.approx(0.9, abs=1e-5)


def test_a_limit_out_of_reach_gives_status_one_and_the_nearest_plan(capsys, tmp_path):
    status, printed = command(capsys, tmp_path, site([30, 90, 30], 0.2, grid={"import_limit_kw": 50}), "--json")
    result = json.loads(printed.out)
    assert (status, result["feasible"]) == (1, False)
    assert result["peak_import_kw"] == pytest.approx(65, abs=1e-3)
    assert "Import is over its limit for 1 h, at 65.0 kW" in result["unmet"]
    assert printed.err.count("!! ") == printed.err.count("!! The import limit was exceeded for 1 h.") == 1


def test_a_voltage_out_of_reach_is_named(capsys, tmp_path):
    status, printed = command(capsys, tmp_path, feeder([0.5, 1.0]), "--set", "network.vm_min_pu=0.95")
    assert status == 1
    assert "A voltage was outside its limits" in printed.out + printed.err


def test_an_end_state_out_of_reach_is_named():
    result = schedule(site([30, 30], soc_initial=0.1) | {"schedule": {"end_soc": 1}})
    assert not result.feasible
    assert "ends at 0.575" in result.unmet[0]


def test_each_unmet_requirement_has_a_code():
    scenario = site([30, 30], soc_initial=0.1) | {"schedule": {"end_soc": 1}}
    scenario["components"]["grid"]["import_limit_kw"] = 10
    printed = schedule(scenario | {"expect": [{"summary": "import_kwh", "at_most": 1}]}).to_dict()
    assert printed["unmet_codes"] == ["import_violation_hours", "end_state_missed", "broken_expectation"]
    assert [text.split()[0] for text in printed["unmet"]] == ["Import", "bess", "Expected"]
    assert printed["unmet"][1].endswith("ends at 0.575")


def test_the_file_holds_the_replay_the_baseline_and_the_plan(capsys, tmp_path):
    status, printed = command(capsys, tmp_path, site(DAY, PRICES), "--json")
    result, replay = json.loads(printed.out), cosim.open_results(tmp_path / "out.h5")
    assert status == 0
    assert {key: result[key] for key in replay.summary} == replay.summary
    assert cosim.open_results(tmp_path / "out.h5", run="baseline").summary == result["baseline"]
    assert result["baseline"]["energy_cost"] == pytest.approx(DAY @ PRICES)
    with h5py.File(tmp_path / "out.h5") as file:
        assert file.attrs["kind"] == "schedule"
        assert np.array_equal(file["plan/bess.request_kw"], replay.values("bess.request_kw"))


@pytest.mark.parametrize("timezone", ["UTC", "Europe/Berlin"])
def test_a_saved_plan_replays_to_the_same_numbers(capsys, tmp_path, timezone):
    scenario = site(np.tile(DAY, 2), np.tile(PRICES, 2), charge_stages=STAGES)
    scenario["time"] |= {"start": "2023-10-28 12:00", "timezone": timezone}
    status, printed = command(capsys, tmp_path, scenario, "--plan", str(tmp_path / "plan.csv"))
    assert status == 0
    assert "baseline (idle)" in printed.out
    scenario["series"]["plan"] = {"file": str(tmp_path / "plan.csv"), "column": "bess.request_kw"}
    scenario["controllers"] = {"follow": {"type": "schedule", "target": "bess", "p_kw": "plan"}}
    assert cosim.run(scenario).summary == pytest.approx(cosim.open_results(tmp_path / "out.h5").summary, rel=1e-12)


@pytest.mark.parametrize(
    ("changes", "field", "words"),
    [
        ({"components.bess": None}, "schedule", "no battery"),
        ({"schedule.target": "bes"}, "schedule.target", "bess"),
        ({"schedule.objective": "loss"}, "schedule.objective", "no losses"),
        ({"schedule.horizon": "90min"}, "schedule.horizon", "whole number of steps"),
        ({"schedule.end_soc": {"other": 0.5}}, "schedule.end_soc", "not a planned battery"),
        ({"schedule.end_soc": "full"}, "schedule.end_soc", "not an end state"),
        ({"schedule.end_soc": 0.95, "components.bess.soc_max": 0.9}, "schedule.end_soc", "outside the window"),
        ({"schedule.expected_loss": True}, "schedule.expected_loss", "irradiance"),
        ({"schedule.objective": "peak", "schedule.wear_cost_per_kwh": 1}, "schedule", "only with objective: cost"),
        ({"components.grid.connected": False}, "components.grid", "stands alone"),
        ({"components.house.p_kw": "lode"}, "components.house.p_kw", "load"),
    ],
)
def test_bad_input_is_named(changes, field, words):
    with pytest.raises(InputError) as caught:
        schedule(cosim.load(site(DAY, PRICES), overrides=changes))
    assert caught.value.faults[0].field == field
    assert words in str(caught.value)


@pytest.mark.parametrize("season", ["summer", "winter"])
def test_the_four_cases_fall_in_the_papers_order(season):
    scenario = cosim.load("loss-schedule")
    names = [f"{season}-no-pv", "winter" if season == "winter" else None, f"{season}-pv", f"{season}-optimal"]
    cases = [scenario.override(scenario.variants.get(name, {})) for name in names]
    no_pv, fixed, pv, optimal = (cosim.run(case).summary["loss_kwh"] for case in cases)
    assert min(no_pv, fixed) > pv > optimal
    assert schedule(cases[1]).summary["loss_kwh"] == pytest.approx(optimal, rel=1e-12)


@pytest.mark.parametrize(("mean", "deviation"), [(0.525, 0.212), (0.007, 0.021), (0.9, 1e-3)])
def test_the_quadrature_is_exact_to_the_seventh_moment(mean, deviation):
    points, weights = beta_quadrature(np.array([mean]), np.array([deviation]))
    total = mean * (1 - mean) / deviation**2 - 1
    moments = np.cumprod([1, *((mean * total + k) / (total + k) for k in range(7))])
    assert [(weights * points**k).sum() for k in range(8)] == pytest.approx(moments, rel=1e-9)


def test_the_expected_loss_is_the_mean_over_the_irradiance():
    noon = cosim.load("loss-schedule", {"time.start": "2023-06-06 12:00", "time.duration": "1h", "controllers": {}})
    summary = schedule(noon.override({"schedule.expected_loss": True})).summary
    total = 0.663 * 0.337 / 0.162**2 - 1
    sun = stats.beta(0.663 * total, 0.337 * total).ppf((np.arange(2000) + 0.5) / 2000)
    demand = InnerSimulation(noon).series["network.load_profile"][0]
    series = {"sun": {"values": sun}, "sun_deviation": {"values": 0 * sun}, "demand": {"values": 0 * sun + demand}}
    sampled = cosim.run(noon.override({"time.duration": "2000h", "series": series})).summary["loss_kwh"] / 2000
    assert summary["expected_loss_kwh"] == pytest.approx(sampled, abs=2e-3)
    assert summary["expected_loss_kwh"] > summary["loss_kwh"] + 1


def test_a_battery_that_carried_an_island_is_planned_anew():
    scenario = site([20] * 6, price=[0.2, 0.2, 0.2, 0.205, 0.2, 0.21], grid_forming=True)
    scenario["events"] = [{"at": "2023-01-02 00:00", "duration": "1h", "outage": "grid"}]
    result = schedule(scenario)
    assert result.summary["unserved_kwh"] == 0
    assert result.summary["charged_kwh"] == pytest.approx(20 / 0.95**2, abs=1e-3)
    assert result.summary["bess.soc_final"] == pytest.approx(0.5)


@pytest.mark.parametrize("objective", ["cost", "peak", "fuzzy"])
def test_a_horizon_of_one_step_leaves_the_battery_idle(objective):
    result = schedule(site([20, 60], price=[0.1, 0.3]) | {"schedule": {"horizon": "1h", "objective": objective}})
    assert result.summary["charged_kwh"] == result.summary["discharged_kwh"] == 0


def test_it_plans_again_when_other_rules_react_to_the_plan():
    # The other battery shaves whatever the first one adds above 45 kW, which a plan against the idle run cannot know.
    scenario = cosim.load(site([30, 30, 40, 40], price=[0.1, 0.1, 0.4, 0.4]) | {"schedule": {"target": "bess"}})
    shaving = {"type": "peak_shaving", "target": "other", "limit_kw": 45}
    scenario = scenario.override({"components.other": scenario.components["bess"], "controllers.shave": shaving})
    passes = list(dispatches(scenario, Inputs(scenario), Progress(False)))
    assert len(passes) > 1
    assert schedule(scenario).summary["total_cost"] == min(cosim.run(p.scenario).summary["total_cost"] for p in passes)


def test_a_note_says_when_a_run_beside_the_plan_does_better():
    scenario = site([20] * 4, price=[0.2, 0.2, 0.2, 0.21])
    assert not schedule(scenario).notes
    assert "Idle batteries give a lower total_cost" in schedule(scenario | {"schedule": {"end_soc": 0.9}}).notes[0]
    spending = scenario | {"controllers": {"rule": {"type": "self_consumption", "target": "bess"}}}
    assert "own rules give a lower total_cost" in schedule(spending).notes[0]


def test_a_note_says_when_the_totals_of_a_run_beside_the_plan_leave_steps_out():
    collapsing = {"rule": {"type": "schedule", "target": "b17", "p_kw": 20_000}}
    scenario = feeder([0.5, 0.5], power_kw=20_000, energy_kwh=1e6) | {"controllers": collapsing}
    result = schedule(scenario | {"network": scenario["network"] | {"on_failure": "continue"}})
    assert np.isnan(result.own_rules.summary["loss_kwh"])
    assert [note[:18] for note in result.notes] == ["2 steps of the run"]


def test_a_misspelt_key_under_expect_is_warned_of_before_any_planning(monkeypatch, caplog):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("cosim.studies.scheduling.planner.Planner.__init__", interrupt)
    rules = [{"signal": "bess.soc", "at_most": 1}, {"summary": "bes.charged_kwh", "at_most": 100}]
    with pytest.raises(KeyboardInterrupt):
        schedule(site(DAY, PRICES) | {"expect": rules})
    assert [(record.msg.code, record.msg.place) for record in caplog.records] == [("absent_summary_key", "expect.1")]
