from collections import Counter

import pytest
import xarray
from sizing_cases import BEST, ENERGY, POWER, arbitrage, arbitrage_data, daily_cost

import cosim
from cosim.engine.inputs import Inputs
from cosim.errors import InputError
from cosim.results import study_file
from cosim.studies.sizing import size, size_with
from cosim.studies.sizing.space import key_of
from cosim.studies.year_model import FullYear, Outcome, YearModel

BUS, DIESEL = "components.bess.bus", "components.diesel.p_max_kw"


def sized(changes=None, *output, **options):
    scenario = arbitrage(changes)
    return size_with(scenario, Inputs(scenario), *output, **{"workers": 1, **options})


def ratings(scenario):
    return {ENERGY: scenario.components["bess"].energy_kwh, POWER: scenario.components["bess"].power_kw}


@pytest.fixture
def runs(monkeypatch):
    """The designs that are simulated. Ctrl-C comes in place of the run whose number is `runs.interrupt_at`."""

    class Runs(list):
        interrupt_at = None

    made, evaluate = Runs(), FullYear.evaluate

    def counted(self, scenario):
        if len(made) == made.interrupt_at:
            made.interrupt_at = None
            raise KeyboardInterrupt
        made.append(key_of(ratings(scenario)))
        return evaluate(self, scenario)

    monkeypatch.setattr(FullYear, "evaluate", counted)
    return made


def test_it_loads_its_scenario_as_the_other_studies_do():
    assert cosim.size(arbitrage_data(), workers=1).best.parameters == BEST


def test_the_grid_agrees_with_arithmetic():
    result = sized()
    assert [c.objective for c in result.candidates] == pytest.approx(
        [daily_cost(c.parameters) for c in result.candidates]
    )
    assert (len(result.candidates), result.best.parameters, result.on_bounds) == (12, BEST, {})
    assert [c.objective for c in result.runners_up[:2]] == pytest.approx([375, 425])
    assert (result.baseline.parameters, result.baseline.objective) == ({ENERGY: 0, POWER: 0}, pytest.approx(480))
    assert result.best.appraisal["npv"] == pytest.approx(110 * 3650)


@pytest.mark.parametrize("search", ["grid", "differential_evolution", "particle_swarm", "mhcdepso"])
def test_each_search_finds_the_best_and_runs_nothing_twice(search, runs):
    vary = {ENERGY: {"min": 0, "max": 1800, "step": 300}, POWER: {"min": 0, "max": 200, "step": 50}}
    assert sized({"size": {"vary": vary, "search": search, "evaluations": 30}}).best.parameters == BEST
    assert max(Counter(runs).values()) == 1


def test_a_best_on_a_bound_is_reported_in_the_spelling_that_was_varied():
    result = sized({"size.vary": {"components.bess.energy_mwh": {"min": 0, "max": 0.6, "step": 0.3}}})
    assert result.on_bounds == {"components.bess.energy_mwh": "max"}
    assert result.best.objective == pytest.approx(daily_cost({ENERGY: 600, POWER: 100}))


@pytest.mark.parametrize("rule", [{"summary": "peak_import_kw"}, {"signal": "grid.import_kw"}])
def test_expectations_are_constraints(rule):
    result = sized({"expect": [{**rule, "at_most": 160}]})
    assert result.best.parameters == {ENERGY: 600, POWER: 50}
    refused = [c for c in result.candidates if not c.feasible]
    assert len(refused) == 6
    assert all("import_kw" in c.reason and c.outcome.violation > 0 for c in refused)


@pytest.mark.parametrize("on_failure", ["stop", "continue"])
def test_a_failed_step_makes_a_candidate_infeasible(on_failure):
    network = {"network": {"case": "case33bw", "on_failure": on_failure}, "components.plant.bus": 1, BUS: 17}
    result = sized(network | {ENERGY: 1e6, "size.vary": {POWER: [100, 50_000]}})
    assert [c.feasible for c in result.candidates] == [True, False]
    assert "2023-01-01 00:00" in result.candidates[1].reason
    assert result.candidates[1].objective is None


def test_a_candidate_equals_a_run_of_its_own_whatever_is_varied():
    vary = {BUS: [5, 17], "series.demand.values": [[0.5], [0.7]], "components.bess.technology": ["battery-usd-2019"]}
    changes = {"network": {"case": "case33bw", "load_profile": "demand"}, "components.plant.bus": 1, BUS: 3}
    scenario = arbitrage(changes | {"series.demand": {"values": [1], "repeat": True}, "size.vary": vary})
    result = size(scenario, workers=1)
    assert len({c.objective for c in result.candidates}) == 4
    for candidate in result.candidates:
        assert candidate.summary == cosim.run(scenario.override(candidate.parameters)).summary


@pytest.mark.slow
def test_one_worker_and_two_agree():
    changes = {"size.search": "mhcdepso", "size.evaluations": 40, "size.vary": {ENERGY: {"min": 0, "max": 2000}}}
    assert sized(changes, workers=2).to_dict() == sized(changes).to_dict()


def test_the_front_of_cost_and_peak():
    front = sized({"size.minimize": ["total_cost", "peak_import_kw"]}).front
    assert [c.scores for c in front] == [pytest.approx(point) for point in [(370, 200), (425, 150), (485, 100)]]


def test_maximize():
    result = sized({"size.maximize": "bess.charged_kwh"})
    assert (result.best.parameters, result.best.objective) == ({ENERGY: 1800, POWER: 150}, pytest.approx(1800))


def test_each_case_has_its_own_best_and_baseline():
    price = "components.grid.price_per_kwh"
    vary = {price: [0.15, 0.3], ENERGY: [0, 1200], POWER: {"follows": ENERGY, "times": 0.125}}
    cheap, dear = sized({"size": {"vary": vary, "for_each": [price]}}).best_for_each
    assert (cheap.parameters[ENERGY], cheap.baseline.objective) == (0, pytest.approx(300))
    assert (dear.parameters[POWER], dear.objective, dear.baseline.objective) == pytest.approx((150, 375, 480))


def test_without_batteries_the_baseline_lacks_the_varied_source():
    solar = {"type": "pv", "rated_kw": 50, "profile": 0.5, "costs": {"capital_per_kw": 3650, "life_years": 10}}
    changes = {"components.bess": None, "controllers.dispatch": None, "components.solar": solar}
    result = sized(changes | {"size.vary": {"components.solar.rated_kw": [100, 200, 300]}})
    assert (result.best.objective, result.baseline.objective) == pytest.approx((200, 480))


def test_the_baseline_keeps_no_inverter_to_hold_the_voltage():
    feeder = {"network": {"case": "case33bw"}, "components.plant": None}
    inverter = {BUS: 17, "components.bess.rated_kva": 600, "controllers.vars": {"type": "volt_var", "target": "bess"}}
    baseline = sized(feeder | inverter | {"size.vary": {ENERGY: [600]}}).baseline
    assert baseline.summary["loss_kwh"] == pytest.approx(24 * 202.677, rel=1e-5)  # the bare feeder's


def test_a_battery_in_a_microgrid_is_appraised_against_none_over_its_life():
    data = arbitrage_data()
    rules = data.pop("controllers")["dispatch"]
    data["components"]["site"] = {"type": "microgrid", "battery": data["components"].pop("bess"), "rules": rules}
    data["size"]["vary"] = {"components.site.battery.energy_kwh": [600, 1200]}
    result = size(cosim.load(data), workers=1)
    assert (result.baseline.objective, result.best.appraisal["npv"]) == pytest.approx((480, 110 * 3650))


def test_the_charge_that_a_battery_starts_with_earns_no_npv():
    result = sized({"components.bess.soc_initial": 0.5, "size.vary": {ENERGY: [1200]}})
    assert not result.best.appraisal
    assert "end as it starts" in {note.code: note.remedy for note in result.notes}["no_appraisal"]
    assert all(note.remedy for note in result.notes)
    assert "npv" in sized({"components.bess.soc_initial": 0.5, "time.duration": "7d"}).best.appraisal


def test_the_charge_that_a_battery_starts_with_never_chooses_the_best():
    """At 0.25 a day for each kWh, a cycle that earns 0.2 does not pay. A free charge, which earns 0.3, would."""
    dear = {"components.bess.costs.capital_per_kwh": 912.5, "size.vary": {ENERGY: [0, 1200]}}
    assert sized(dear).best.parameters == {ENERGY: 0}
    full = dear | {"components.bess.soc_initial": 1}
    with pytest.raises(InputError, match=r"bess\.soc_initial.*using up 1,200 kWh more"):
        sized(full)
    assert sized(full | {"time.duration": "7d"}).best.parameters == {ENERGY: 0}


def test_a_charge_that_every_feasible_design_needs_is_no_reason_to_refuse():
    changes = {"components.bess.soc_initial": 1, "size.vary": {ENERGY: [0, 1200, 1800]}}
    result = sized(changes | {"expect": [{"summary": "import_kwh", "at_most": 1200}]})
    assert result.best.parameters == {ENERGY: 1200}
    assert any("1,200 kWh emptier" in note for note in result.notes)


def stand_alone(**diesel):
    """100 kW all day from a diesel, whose fuel costs 0.3 a kWh."""
    diesel |= {"type": "generator", "p_max_kw": 100, "cost_per_kwh": 0.3, "grid_forming": True}
    alone = {"components.grid.connected": False, "components.bess": None, "controllers.dispatch": None}
    return alone | {"components.diesel": diesel, "size.vary": {DIESEL: [40, 100, 160]}}


def test_lost_load_never_chooses_the_best_for_want_of_a_price():
    with pytest.raises(InputError, match=r"unserved_cost_per_kwh.*p_max_kw 40\) serves 1,440 kWh less"):
        sized(stand_alone())
    priced = sized(stand_alone() | {"economics.unserved_cost_per_kwh": 0.2})
    assert priced.best.appraisal["yearly_saving"] == pytest.approx(60 * 8760 * (0.3 - 0.2))
    allowed = sized(stand_alone() | {"expect": [{"summary": "unserved_kwh", "at_most": 2000}]})
    assert (allowed.best.parameters, allowed.best.appraisal) == ({DIESEL: 40}, {})
    assert "serves 1,440 kWh less" in " ".join(allowed.notes)


def test_a_baseline_does_not_win_by_serving_less():
    result = sized(stand_alone() | {"size.vary": {DIESEL: [100]}, "size.baseline": {DIESEL: 40}})
    assert result.baseline.objective < result.best.objective
    assert not result.baseline_wins


def test_a_generator_is_sized_against_its_investment():
    changes = stand_alone(costs={"capital_per_kw": 3650, "life_years": 10}) | {"economics.unserved_cost_per_kwh": 1}
    costs = [40 + 0.3 * 960 + 1440, 100 + 0.3 * 2400, 160 + 0.3 * 2400]
    assert [candidate.objective for candidate in sized(changes).candidates] == pytest.approx(costs)
    with pytest.raises(InputError, match="cost_per_kwh"):
        sized(stand_alone(costs={"om_per_kwh_delivered": 0.01}))


def test_the_runners_up_have_one_battery_without_energy_at_most():
    result = sized({"size.vary": {ENERGY: [0, 1200], POWER: [50, 100, 150, 200]}})
    assert [c.parameters for c in result.runners_up if not c.parameters[ENERGY]] == [{ENERGY: 0, POWER: 50}]


def test_notes_warn_of_what_would_mislead():
    assert any("any size of it is free" in note for note in sized({"components.bess.costs": None}).notes)
    limited = sized({"components.grid.import_limit_kw": 150})
    assert any("import_violation_hours of 12" in note for note in limited.notes)
    dear = sized({"components.bess.costs.capital_per_kwh": 5000})
    assert any("baseline has a better total_cost" in note for note in dear.notes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"size": None}, "no size section"),
        ({"size.vary": {"components.bess.energy_kw": [1]}}, "energy_kwh"),
        ({"size.vary": {"components.bes.energy_kwh": [1]}}, "bess"),
        ({"size.vary": {ENERGY: {"min": -5, "max": 5, "step": 5}}}, "-5"),
        ({"size.vary": {"components.bess.technology": ["battery-usd-2019", "lead"]}}, "technology 'lead'"),
        ({"size.minimize": "total_costs"}, "Did you mean 'total_cost'"),
        ({"size.maximize": "npv"}, "Minimise total_cost"),
        ({"size.model": "days"}, "no model 'days'"),
        ({"size.baseline": {"components.bess.size": 0}}, "size.baseline"),
        ({"expect": [{"summary": "peak_imports_kw", "at_most": 1}]}, "Did you mean 'peak_import_kw'"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_file(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        sized(changes, tmp_path / "study.h5")
    assert not list(tmp_path.iterdir())


def test_values_that_only_clash_with_each_other_are_infeasible():
    vary = {"components.bess.soc_min": [0, 0.5], "components.bess.soc_initial": [0, 0.5]}
    result = sized({"size": {"vary": vary, "minimize": "peak_import_kw"}})
    assert [c.feasible for c in result.candidates] == [True, False, True, True]


class Optimist(YearModel):
    """Believes that all of a battery's energy is cycled, whatever its power."""

    def evaluate(self, scenario):
        design = ratings(scenario)
        return Outcome({"total_cost": 480 - 0.2 * min(design[ENERGY], 1200) + 0.1 * sum(design.values())})


def test_the_full_year_overrules_a_reduced_model():
    result = sized({"size.rerun": 2}, model=Optimist())
    assert (result.picked.parameters, result.best.parameters) == ({ENERGY: 1200, POWER: 50}, BEST)
    assert (result.picked.objective, result.picked.full_year.objective) == pytest.approx((365, 485))
    assert sum(c.full_year is not None for c in result.candidates) == 2


def test_a_design_that_fails_the_full_year_is_not_the_best():
    result = sized({"size.rerun": 1, "expect": [{"summary": "peak_import_kw", "at_most": 120}]}, model=Optimist())
    assert (result.picked.full_year.feasible, result.best.parameters[ENERGY]) == (False, 0)
    assert any("fails on the full year" in note for note in result.notes)
    assert sized({"expect": [{"summary": "peak_import_kw", "at_most": 1}]}, model=Optimist()).best is None


class Screener(YearModel):
    reduced = False
    screened = 0

    def evaluate(self, scenario):
        cost = daily_cost(ratings(scenario))
        return Outcome({"total_cost": cost}, intervals={"total_cost": (cost - 3, cost + 3)})

    def estimate(self, point):
        self.screened += 1
        return daily_cost(point) - 100

    def search(self, trials):
        fresh = [point for point in trials.grid() if trials.known(point) is None]
        for index, cost in trials.map(Screener.estimate, fresh, "Screening"):
            trials.record(fresh[index], Outcome({"total_cost": cost}, screened=True, memo=[index]))
        trials.evaluate([point for point in trials.grid() if daily_cost(point) < 430])


def test_a_model_may_screen_the_grid_itself_and_resume(tmp_path):
    result = sized(None, tmp_path / "study.h5", model=Screener())
    assert result.best.parameters == BEST  # though a screened estimate is lower
    assert [c.parameters for c in result.ties] == [{ENERGY: 1200, POWER: 150}]
    again = sized(None, tmp_path / "study.h5", model=(model := Screener()), resume=True)
    assert (again.candidates, model.screened) == (result.candidates, 0)


def test_an_interrupted_search_resumes_to_the_same_answer(tmp_path, runs):
    changes, output = {"size.evaluations": 25, "size.vary": {ENERGY: {"min": 0, "max": 2000}}}, tmp_path / "study.h5"
    unbroken = sized(changes, output).to_dict()
    earlier, all_runs = output.read_bytes(), runs[:]
    runs.clear()
    runs.interrupt_at = 15
    with pytest.raises(KeyboardInterrupt):
        sized(changes, output)
    assert output.read_bytes() == earlier
    with pytest.raises(InputError, match="changed"):
        sized(changes | {"components.plant.p_kw": 99}, output, resume=True)
    assert sized(changes, output, resume=True).to_dict() == unbroken
    assert runs == all_runs
    assert [path.name for path in tmp_path.iterdir()] == ["study.h5"]


def test_a_time_limit_leaves_a_study_that_is_not_complete(tmp_path):
    result = sized({"size.time_limit": "0s"}, tmp_path / "study.h5")
    with study_file.reading(result.path) as file:
        assert (result.complete, file.attrs["complete"], result.path.name) == (False, 0, "study.partial.h5")
    assert sized(None, tmp_path / "study.h5", resume=True).best.parameters == BEST


def test_xarray_reads_the_file(tmp_path):
    sized(None, tmp_path / "study.h5")
    with xarray.open_datatree(tmp_path / "study.h5", engine="h5netcdf") as tree:
        assert (tree.attrs["kind"], tree.attrs["complete"]) == ("size", 1)
        best = int(tree["candidates/objective"].argmin("candidate"))
        assert tree["candidates/parameters"][ENERGY].sel(candidate=best) == 1200
        assert tree["candidates/summary/import_kwh"].attrs["units"] == "kWh"
