"""The optimisers as a controller that rolls through a run."""

import numpy as np
import pytest
from builders import after_each_chunk
from schedule_cases import STAGES, feeder, site

import cosim
from cosim.engine.inputs import Inputs
from cosim.errors import InputError
from cosim.simulation import InnerSimulation
from cosim.studies.schedule import schedule
from cosim.studies.scheduling import conic
from cosim.timeline import Sample

HOURS = np.arange(24)
DAYS = np.concatenate([40 + 25 * np.sin((HOURS + shift) / 24 * 2 * np.pi) for shift in (0, 0, 9)])


def controlled(scenario, target="bess", **options):
    return cosim.load(scenario | {"controllers": {"plan": {"type": "day_ahead", "target": target, **options}}})


def test_with_a_perfect_forecast_it_does_what_the_command_plans():
    scenario = controlled(
        feeder(DAYS / 70, (32, 17), charge_stages=STAGES), ["b32", "b17"], objective="peak", subproblems=0
    )
    result, results = schedule(scenario), cosim.run(scenario)
    assert result.objective == "peak_import_kw"
    for name in ("b17", "b32"):
        assert np.array_equal(results.values(f"{name}.request_kw"), result.plan[f"{name}.request_kw"])


def test_persistence_plans_for_the_day_before():
    power_kw = cosim.run(controlled(site(DAYS), forecast={"kind": "persistence"})).values("bess.p_kw").reshape(3, 24)
    perfect_kw = cosim.run(controlled(site(DAYS))).values("bess.p_kw").reshape(3, 24)
    assert power_kw[2] == pytest.approx(perfect_kw[1], abs=1e-3)
    assert abs(power_kw[2] - perfect_kw[2]).max() > 10


def test_a_noisy_forecast_costs_something_and_repeats():
    forecasts = [{"kind": "perfect"}, {"kind": "noise", "error": 0.2}, {"kind": "noise", "error": 0.2}]
    perfect, noisy, again = (cosim.run(controlled(site(DAYS), forecast=f)).summary["peak_import_kw"] for f in forecasts)
    assert perfect + 1 < noisy == again


def test_after_an_unforeseen_outage_it_returns_to_its_end_state():
    scenario = site(DAYS) | {"events": [{"at": "2023-01-02 14:00", "duration": "10h", "outage": "bess"}]}
    soc = cosim.run(controlled(scenario, forecast={"kind": "persistence"})).values("bess.soc")
    assert soc[23] < 0.2
    assert soc[47] == pytest.approx(0.5, abs=1e-6)


def test_sampled_days_are_planned_as_in_the_whole_run():
    scenario = controlled(site(DAYS), objective="fuzzy")
    steps = np.concatenate([48 + HOURS, 48 + HOURS, HOURS])
    sampled = InnerSimulation(scenario, sample=Sample(steps, np.ones(72))).run()
    assert sampled.values("bess.p_kw") == pytest.approx(cosim.run(scenario).values("bess.p_kw")[steps], abs=0.02)


def test_it_plans_for_a_samples_own_inputs():
    sample = Sample(HOURS, np.full(24, 3.0), lambda name, values: values.reshape(3, 24).mean(axis=0))
    sampled = InnerSimulation(controlled(site(DAYS)), sample=sample).run().summary
    mean_day = cosim.run(controlled(site(DAYS.reshape(3, 24).mean(axis=0)))).summary
    assert sampled["peak_import_kw"] == pytest.approx(mean_day["peak_import_kw"])


def test_a_fuzzy_plan_without_limits_is_solved_once_for_all_buses(monkeypatch):
    scenario = controlled(feeder(DAYS / 70), "b17", objective="fuzzy", keep_limits=False)
    inputs, solve, solved = Inputs(scenario), conic.ConicProgram.solve, []
    monkeypatch.setattr(conic.ConicProgram, "solve", lambda program: solved.append(1) or solve(program))

    def summary(changes, inputs=inputs):
        solved.clear()
        return InnerSimulation(scenario.override(changes), inputs=inputs).run().summary

    first = summary({})
    assert summary({"components.b17.bus": 3})["plan.satisfaction"] == first["plan.satisfaction"]
    assert not solved
    for changes in (
        {"components.b17.energy_kwh": 900},
        {"network.load_scale": 0.5},
        {"components.b17.in_service": False},
    ):
        assert summary(changes) == summary(changes, inputs=None) != first


def test_it_sees_what_other_rules_do():
    scenario = site(np.full(24, 40))
    scenario["components"]["other"] = scenario["components"]["bess"]
    windows = {"charge": {"hours": "3-4"}, "discharge": {"hours": "20-21"}}
    scenario = controlled(scenario).override(
        {"controllers.clock": {"type": "time_of_use", "target": "other", **windows}}
    )
    assert cosim.run(scenario).values("bess.p_kw")[3] < -24


def test_an_interrupted_run_resumes_to_the_same_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr("cosim.engine.system._NUMBERS_IN_A_CHUNK", 1)  # so that the first chunk ends within a day
    scenario = controlled(site(np.tile(DAYS, 4), 0.2, grid={"demand_charge_per_kw": 20}))

    def interrupt(done):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), after_each_chunk(interrupt):
        cosim.run(scenario, tmp_path / "run.h5")
    assert cosim.run(scenario, tmp_path / "run.h5", resume=True).summary == cosim.run(scenario).summary


@pytest.mark.parametrize(
    ("options", "words"),
    [({"target": None}, "no target"), ({"target": "house"}, "no battery"), ({"period": "1d"}, "horizon")],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(InputError, match=words):
        cosim.run(controlled(site(DAYS), **options))


def test_another_devices_input_issue_is_reported_once_and_at_its_own_place():
    with pytest.raises(InputError) as caught:
        cosim.run(controlled(site(DAYS)).override({"components.house.p_kw": "lode"}))
    assert [issue.field for issue in caught.value.faults] == ["components.house.p_kw"]


def test_the_peak_of_a_warm_up_day_is_not_taken_as_paid_for():
    load_kw = np.full(48, 40.0)
    load_kw[[12, 36]] = 100
    scenario = controlled(site(load_kw, 0.2, grid={"demand_charge_per_kw": 20}))
    second_day = Sample(np.arange(48), np.repeat([0.0, 2.0], 24))
    assert InnerSimulation(scenario, sample=second_day).run().summary["peak_import_kw"] == pytest.approx(75, abs=1e-4)
