"""What a plan leaves out is said, and a solver that gives up is not taken for a proof."""

import dataclasses
from types import SimpleNamespace

import clarabel
import numpy as np
import pytest
import reduced_years
from commitment_cases import island, model_of
from schedule_cases import STAGES, site

import cosim
from cosim.errors import SolverError
from cosim.studies.commitment.solver import Solver
from cosim.studies.scheduling import conic

SPREAD = cosim.load(site([50, 50, 50], price=[0.1, 0.3, 0.2]))
SUNNY = cosim.load(site([-100, -100, 0, 0], 0.1, 0.1, {"export_limit_kw": 60}, power_kw=50, soc_initial=0))
CAP = {"type": "export_limit", "target": "solar"}
LATE = {"at": "2023-01-02 02:00", "duration": "1h"}
OF_ANY_PLAN = {
    "curtailment_not_valued": (SUNNY.override({"controllers.cap": CAP}), {"objective": "peak"}),
    "curtailment_not_planned": (SUNNY.override({"controllers.cap": CAP | {"period": "2h"}}), {"objective": "cost"}),
    "ratings_not_planned": (SPREAD.override({"events": [LATE | {"set": {"bess.power_kw": 5}}]}), {}),
    "wear_not_planned": (SPREAD.override({"components.bess.costs": {"om_per_kw_hour": 0.001}}), {}),
    "island_not_planned": (
        SPREAD.override({"components.bess.grid_forming": True, "events": [LATE | {"outage": "grid"}]}),
        {},
    ),
}


def codes(result):
    return [note.code for note in result.notes]


def with_day_ahead(scenario, options):
    return cosim.run(scenario.override({"controllers.plan": {"type": "day_ahead", "target": "bess", **options}}))


@pytest.mark.parametrize("code", OF_ANY_PLAN)
def test_the_command_and_the_controller_both_say_it_once(code):
    scenario, options = OF_ANY_PLAN[code]
    assert codes(cosim.schedule(scenario.override({"schedule": options}))).count(code) == 1
    assert codes(with_day_ahead(scenario, options)).count(code) == 1


def test_an_ordinary_plan_has_no_note():
    assert not cosim.schedule(SPREAD).notes
    assert not with_day_ahead(SPREAD, {}).notes


def test_a_saving_from_the_first_charge_is_named():
    assert codes(cosim.schedule(SPREAD.override({"schedule.end_soc": "free"}))) == ["first_charge"]


def test_a_rule_that_undoes_the_plan_is_named():
    shaving = {"type": "peak_shaving", "target": "other", "limit_kw": 50}
    changes = {"components.other": SPREAD.components["bess"], "controllers.shave": shaving, "schedule.target": "bess"}
    assert "plan_not_met" in codes(cosim.schedule(SPREAD.override(changes)))


def test_a_commitment_that_the_time_limit_ends_says_what_is_open(monkeypatch):
    solve = Solver.solve

    def cut_short(solver, effort):
        plan = solve(solver, effort)
        return dataclasses.replace(plan, bound=plan.objective - 3)

    scenario = SPREAD.override({"commitment": {"time_limit": "10s"}})
    assert not cosim.schedule(scenario).notes
    monkeypatch.setattr(Solver, "solve", cut_short)
    (note,) = cosim.schedule(scenario).notes
    assert note.code == "commitment_cut_short" and "3.00" in note
    assert note in cosim.run(scenario.override({"controllers.operator": {"type": "commitment"}})).notes


def test_a_commitment_names_the_upkeep_that_does_not_steer_it():
    scenario = SPREAD.override({"commitment": {}, "components.bess.costs": {"om_per_kwh_delivered": 0.5}})
    assert codes(cosim.schedule(scenario)) == ["wear_not_planned"]


def test_models_that_miss_curtailment_or_the_peak_day_say_so():
    scenario = reduced_years.site(10).override({"controllers.cap": CAP | {"limit_kw": 0}})
    for dispatch, count in (("optimal", 1), ("rules", 0)):
        notes = model_of(scenario, method="markov", states={"demand": 2}, dispatch=dispatch).notes
        assert sum("would curtail" in note for note in notes) == count
    uncertain = {"wind": {"distribution": "normal", "mean": 0.5, "deviation": 0.1}}
    for hours, count in ((48, 1), (2, 0)):
        assert len(model_of(island(hours, uncertainty=uncertain), method="point_estimate").notes) == count


def giving_up(monkeypatch, fails, status="MaxIterations"):
    """Clarabel ends with this status on each program whose number, from 0, `fails`."""
    real, solve, programs = clarabel.DefaultSolver, conic.ConicProgram.solve, []
    failing = SimpleNamespace(solve=lambda: SimpleNamespace(status=status))
    monkeypatch.setattr(conic.ConicProgram, "solve", lambda program: programs.append(1) or solve(program))
    monkeypatch.setattr(clarabel, "DefaultSolver", lambda *given: failing if fails(len(programs) - 1) else real(*given))
    return programs


@pytest.fixture(scope="module")
def not_convex():
    random = np.random.default_rng(5)
    return cosim.load(site(random.uniform(-40, 60, 4), random.uniform(-0.1, 0.4, 4), 0.2, charge_stages=STAGES))


def programs_before_branching(scenario):
    with pytest.MonkeyPatch.context() as patch:
        programs = giving_up(patch, lambda number: False)
        local = cosim.schedule(scenario.override({"schedule.subproblems": 0})).summary["energy_cost"]
    return len(programs), local


@pytest.mark.parametrize("status", ["MaxIterations", "NumericalError", "AlmostPrimalInfeasible"])
def test_a_node_on_which_the_solver_gives_up_is_still_searched(monkeypatch, not_convex, status):
    root, local = programs_before_branching(not_convex)
    best = cosim.schedule(not_convex).summary["energy_cost"]
    assert best < local - 0.01
    giving_up(monkeypatch, lambda number: number == root, status)
    result = cosim.schedule(not_convex)
    assert result.summary["energy_cost"] == pytest.approx(best, abs=1e-4)
    assert not result.notes


def test_a_search_that_the_solver_leaves_open_says_so(monkeypatch, not_convex):
    root, local = programs_before_branching(not_convex)
    giving_up(monkeypatch, lambda number: number >= root)
    result = cosim.schedule(not_convex)
    assert (result.summary["energy_cost"], codes(result)) == (pytest.approx(local), ["solver_gave_up"])


def test_without_any_plan_the_error_has_the_solvers_status(monkeypatch):
    giving_up(monkeypatch, lambda number: True)
    with pytest.raises(SolverError, match="gave up, with the status MaxIterations"):
        cosim.schedule(SPREAD)
