from dataclasses import replace

import builders
import highspy
import numpy as np
import pytest
from commitment_cases import generator, island, model_of, outcome_of
from scipy import stats

import cosim
from cosim.economics.cash_flows import itemise
from cosim.engine.inputs import Inputs
from cosim.errors import InputError
from cosim.reporting.sizing import sizing_page
from cosim.reporting.terminal import print_page
from cosim.studies.commitment import expected_cost
from cosim.studies.commitment.formulation import CommitmentFormulation
from cosim.studies.commitment.solver import InfeasibleError
from cosim.studies.sizing import size
from cosim.studies.uncertainty import distributions_of, profiles_of
from cosim.studies.validation import validate

pytestmark = pytest.mark.slow

WINDY = {"wind": {"distribution": "weibull", "scale": 0.35, "shape": 1.6}}
SIZES = {"components.bess.power_kw": [0, 10, 20, 30], "components.bess.energy_kwh": [0, 20, 40, 60]}


def study(**sections):
    settings = {"uncertainty": WINDY, "reduce": {"points": {"method": "point_estimate"}}}
    return island(4, demand=[50, 90, 150, 140], size={"model": "points", "vary": SIZES}, **settings | sections)


def one_unit(hours=3, **sections):
    """It costs 0.01 (200 - 100 w)^2 an hour, for a wind w that is Beta(2, 3): mean 0.4, mean square 0.2."""
    components = {
        "grid": {"type": "grid", "connected": False},
        "town": {"type": "load", "p_kw": 200},
        "farm": {"type": "wind", "rated_kw": 100, "profile": "wind"},
        "unit": generator(p_min_kw=100, p_max_kw=200, cost_per_kw2_h=0.01, initial_on_h=1),
    }
    settings = {
        "uncertainty": {"wind": {"distribution": "beta", "alpha": 2, "beta": 3}},
        "values": {"wind": [0] * hours},
    }
    return builders.scenario(hours, components=components, commitment={"segments": 50}, **settings | sections)


HOURLY_COST = 400 - 400 * 0.4 + 100 * 0.2


def test_the_point_estimate_of_a_quadratic_cost_is_exact_but_for_the_chords():
    summary = outcome_of(one_unit(), method="point_estimate").summary
    assert 0 <= summary["total_cost"] - 3 * HOURLY_COST <= summary["fuel_curve_error"] + 1e-9
    assert summary["farm.generation_kwh"] == pytest.approx(3 * 40)


def test_monte_carlo_brackets_the_expectation_and_follows_its_seed():
    first, again, other = (outcome_of(one_unit(), method="monte_carlo", samples=30, seed=seed) for seed in (0, 0, 1))
    low, high = first.intervals["total_cost"]
    assert low < 3 * HOURLY_COST < high
    assert high - low == pytest.approx(2 * first.summary["sampling_error"])
    assert first.summary == again.summary != other.summary


def test_distributions_fitted_to_a_history_give_its_expected_cost():
    """A quadratic sees only the mean and the mean square, and the fit's variance is 5/4 of the five days' own."""
    history = np.random.default_rng(0).uniform(0.3, 0.6, (5, 24))
    scenario = one_unit(120, values={"wind": history.ravel()}, uncertainty={"wind": {"distribution": "normal"}})
    days = outcome_of(scenario, method="day_by_day").summary["total_cost"]
    assert days == pytest.approx((0.01 * (200 - 100 * history) ** 2).sum())
    points = outcome_of(scenario, method="point_estimate").summary
    assert points["total_cost"] == pytest.approx(
        days + 5 * 100 * history.var(axis=0).sum() / 4, abs=points["fuel_curve_error"]
    )


def test_points_outside_the_rating_count_in_full_unless_clipped():
    wide = {"distribution": "normal", "mean": 0.5, "deviation": 0.4}
    scenario = one_unit(1, uncertainty={"wind": wide}).override(
        {"components.unit.p_min_kw": 0, "components.unit.p_max_kw": 250}
    )
    for clip, mean_square in ((None, 0.25 + 0.16), ([0, 1], 0.25 + 0.25 / 3)):
        summary = outcome_of(
            scenario.override({"uncertainty.wind.clip": clip} if clip else {}), method="point_estimate"
        ).summary
        assert summary["total_cost"] == pytest.approx(200 + 100 * mean_square, abs=summary["fuel_curve_error"])


def test_the_interval_of_a_loose_solve_holds_the_tight_answer():
    tight = outcome_of(study().override({"commitment.gap": 0}), method="point_estimate")
    loose = outcome_of(study().override({"commitment.gap": 0.3}), method="point_estimate")
    low, high = loose.intervals["total_cost"]
    assert low <= tight.summary["total_cost"] <= high
    assert high - low > 1 > 1e-6 > tight.summary["solver_gap"]


def test_screening_finds_the_size_that_solving_everything_does(tmp_path, monkeypatch):
    everything = size(study().override({"size.search": "grid"}), workers=1)
    screened = size(study(), tmp_path / "study.h5", workers=1)
    assert screened.best.parameters == everything.best.parameters != screened.baseline.parameters
    assert screened.best.objective == pytest.approx(everything.best.objective)
    assert sum(candidate.outcome.screened for candidate in screened.candidates) >= 5
    count = sum(candidate.outcome.screened for candidate in screened.candidates)
    assert any(note.startswith(f"{count} of the 16 candidates were only screened") for note in screened.notes)
    assert not any("screened" in note for note in everything.notes)
    for estimate, exact in zip(screened.candidates, everything.candidates, strict=True):
        assert estimate.objective >= exact.objective - 1e-6

    monkeypatch.delattr(expected_cost.DayProblems, "solve")
    monkeypatch.delattr(expected_cost.DayProblems, "screen")
    assert size(study(), tmp_path / "study.h5", workers=1, resume=True).best.objective == screened.best.objective


def test_a_study_that_ends_after_screening_does_not_call_its_candidates_infeasible(capsys):
    result = size(study().override({"size.vary": {"components.bess.energy_kwh": [40, 60]}}), workers=1)
    estimates = [replace(c, outcome=replace(c.outcome, screened=True)) for c in result.candidates]
    result = replace(result, candidates=estimates, best=None, picked=None, runners_up=[], complete=False)
    print_page(sizing_page(result.to_dict(), study().size, (), study().economics))
    text = capsys.readouterr()
    assert "before a screened candidate was solved" in text.out + text.err
    assert "No feasible" not in text.out + text.err


def test_the_report_of_a_study_that_ran_out_of_time_does_not_call_it_infeasible(monkeypatch):
    monkeypatch.setattr(expected_cost._Screening, "_rivals", lambda self: [])
    scenario = study().override({"size.vary": {"components.bess.energy_kwh": [40, 60]}})
    result = size(scenario, workers=1)
    assert result.best is None
    answer = sizing_page(replace(result, complete=False).to_dict(), scenario.size, (), scenario.economics).answer
    assert answer == "The time limit ended the study before it had a best design."


def test_sizes_within_the_solvers_gaps_cannot_be_told_apart():
    scenario = study().override({"size.vary": {"components.bess.energy_kwh": [40, 40.01]}})
    assert len(size(scenario.override({"commitment.gap": 0.3}), workers=1).ties) == 1
    assert size(scenario.override({"commitment.gap": 0}), workers=1).ties == []


def test_a_sweep_over_life_changes_only_the_cost_of_building():
    life = "components.bess.costs.life_years"
    vary = {"components.bess.energy_kwh": [40], life: [10, 20]}
    short, long = size(study().override({"size.vary": vary, "size.for_each": [life]}), workers=1).best_for_each
    yearly = (5000 * 20 + 7000 * 40) * 0.05 * (1 / (1 - 1.05**-10) - 1 / (1 - 1.05**-20))
    assert short.objective - long.objective == pytest.approx(yearly * 4 / 8760)


def test_an_uncertain_load_works_and_an_infeasible_profile_is_named():
    load = {"demand": {"distribution": "normal", "mean": 150, "deviation": 10}}
    assert outcome_of(study(uncertainty=load), method="point_estimate").summary["demand_kwh"] == pytest.approx(600)
    with pytest.raises(InfeasibleError, match=r"Under profile 1 .* at 2023-01-02 00:00 UTC"):
        outcome_of(study(uncertainty=load).override({"uncertainty.demand.deviation": 80}), method="point_estimate")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"commitment.risk": 0.3}, "use method day_by_day"),
        ({"time.step": "2h"}, "1h or less"),
        ({"time.duration": "2d", "time.start": "2023-01-02 05:00"}, "no mean day"),
        ({"time.duration": "36h"}, "no mean day"),
    ],
)
def test_what_has_no_expected_cost_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        model_of(study().override(changes), method="point_estimate")


def test_expected_loss_and_voltage_of_a_feeder_match_quadrature():
    nodes, weights = np.polynomial.legendre.leggauss(12)
    levels, weights = (nodes + 1) / 2, weights / 2 * stats.beta.pdf((nodes + 1) / 2, 2, 3)

    def feeder(sun, **sections):
        solar = {"type": "pv", "bus": 17, "rated_kw": 2000, "profile": "sun"}
        return builders.scenario(
            len(sun), values={"sun": sun}, network=builders.FEEDER, components={"solar": solar}, **sections
        )

    exact = cosim.run(feeder(levels))
    loss_kw, vm_pu = weights @ exact.values("network.loss_kw"), weights @ exact.values("bus.vm_pu")
    scenario = feeder([0.4] * 2, uncertainty={"sun": {"distribution": "beta", "alpha": 2, "beta": 3}})
    points = outcome_of(scenario, method="point_estimate").summary
    assert points["loss_kwh"] == pytest.approx(2 * loss_kw, rel=1e-4)
    assert points["loss_kwh"] > 1.05 * cosim.run(scenario).summary["loss_kwh"]
    assert points["expected_vm_min_pu"] == pytest.approx(vm_pu.min(), abs=1e-5)
    assert "vm_min_pu" not in points
    low, high = outcome_of(scenario, method="monte_carlo", samples=25).intervals["loss_kwh"]
    assert low < 2 * loss_kw < high


def test_a_series_keeps_its_unit_when_it_is_drawn():
    series = {"meter": {"values": [1, 2], "unit": "MWh"}}
    scenario = builders.scenario(
        1, "30min", series=series, components={"plant": {"type": "load", "p_mw": "meter"}},
        uncertainty={"meter": {"distribution": "normal", "mean": 700, "deviation": 50}},
    )  # fmt: skip
    assert outcome_of(scenario, method="point_estimate").summary["demand_kwh"] == pytest.approx(700)


@pytest.mark.parametrize(("name", "centre", "magnitude"), [("ten-unit", -4.68, 10.4), ("twenty-six-unit", -7.97, 16.9)])
def test_the_bundled_systems_have_the_recomputed_weights(name, centre, magnitude):
    scenario = cosim.load(name)
    inputs = Inputs(scenario)
    weights = profiles_of(scenario.reduce["points"], scenario, inputs).weights
    assert (round(weights[0], 2), round(np.abs(weights).sum(), 1)) == (centre, magnitude)
    means = distributions_of(scenario, inputs)["wind"].moments().mean
    assert inputs.series.values("wind") == pytest.approx(means, abs=5e-5)


@pytest.mark.parametrize(
    ("technology", "power_mw", "energy_mwh", "daily_cost"),
    [("lead-acid", 20, 50, 3188.7), ("sodium-sulfur", 20, 20, 1764.2), ("superconducting", 10, 10, 1428.5)],
)
def test_daily_storage_costs_are_those_of_table_4(technology, power_mw, energy_mwh, daily_cost):
    design = {"technology": f"{technology}-usd-2018", "power_mw": power_mw, "energy_mwh": energy_mwh}
    scenario = cosim.load("ten-unit", overrides={f"components.bess.{key}": value for key, value in design.items()})
    assert itemise(scenario.components, scenario.economics, {}, 24)["total_cost"] == pytest.approx(daily_cost, abs=0.05)


def test_validation_sets_the_point_estimate_beside_the_history_and_the_draws():
    models = {
        "points": {"method": "point_estimate", "tolerance": {"total_cost": "10%"}},
        "history": {"method": "day_by_day"},
        "draws": {"method": "monte_carlo", "samples": 10},
    }
    scenario = one_unit(values={"wind": [0.4] * 3}, reduce=models)
    against_history = validate(scenario, reference="history").to_dict()["models"]
    assert against_history["points"]["metrics"]["total_cost"]["full"] == pytest.approx(3 * 0.01 * 160**2)
    assert against_history["points"]["metrics"]["total_cost"]["error_percent"] == pytest.approx(100 * 4 / 256, abs=0.01)
    assert validate(scenario).to_dict()["models"].keys() == {"points", "history"}


@pytest.mark.parametrize(
    "farm",
    [
        {"type": "wind", "rated_kw": 50, "profile": {"series": "wind", "scale": 2}},
        {"type": "microgrid", "load": {"p_kw": 0}, "wind": {"rated_kw": 100, "profile": "wind"}},
    ],
)
def test_points_count_in_full_on_a_scaled_series_and_within_a_microgrid(farm):
    scenario = one_unit(1, uncertainty={"wind": {"distribution": "normal", "mean": 0.5, "deviation": 0.4}})
    scenario = scenario.override({"components.farm": None, "components.unit.p_min_kw": 0})
    scenario = scenario.override({"components.farm": farm, "components.unit.p_max_kw": 250})
    summary = outcome_of(scenario, method="point_estimate").summary
    assert summary["unit.generation_kwh"] == pytest.approx(200 - 50)


def test_a_size_for_given_distributions_is_not_chosen_by_the_series_own_values():
    """The load averages 100 kW and the series says 0. Export is charged for, so only the load can make PV pay."""
    scenario = builders.scenario(
        1,
        values={"demand": [0]},
        uncertainty={"demand": {"distribution": "normal", "mean": 100, "deviation": 10}},
        components={
            "grid": {"type": "grid", "price_per_kwh": 1, "export_price_per_kwh": -1},
            "town": {"type": "load", "p_kw": "demand"},
            "solar": {"type": "pv", "rated_kw": 10, "profile": 1},
        },
        reduce={"points": {"method": "point_estimate"}},
        size={"model": "points", "vary": {"components.solar.rated_kw": [10, 50]}},
    )
    assert size(scenario, workers=1).best.parameters == {"components.solar.rated_kw": 50}


def test_no_operation_of_the_printed_26_units_is_expected_to_cost_as_little_as_table_8():
    """The relaxation is convex in the wind, so its cost at the mean is a lower bound on the expected cost."""
    scenario = cosim.load("twenty-six-unit", overrides={"commitment.segments": 20, "components.bess.power_mw": 0})
    problem = model_of(scenario, method="point_estimate").case(scenario).problem(0)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.passModel(CommitmentFormulation(problem).program.assemble()[0])
    highs.run()
    assert highs.getObjectiveValue() - problem.curve_error > 5_954_752 + 6000
