import json

import pytest
import xarray
import yaml
from reduced_years import BATTERY, SELF_CONSUMPTION, full, site

import cosim
from cosim.cli import main
from cosim.reporting.terminal import print_page
from cosim.reporting.validation import validation_page
from cosim.results.study_file import read_json, read_table, reading
from cosim.scenario.structure import to_plain
from cosim.studies.sizing import size
from cosim.studies.validation import validate
from cosim.studies.validation.result import Metric, ModelScore, Validation

# Two days of 10 kW and one of 40 kW, in turn: 20 kW on average.
PATTERN = {"series.demand.values": [10] * 48 + [40] * 24, "components.solar": None}
LOW_DAY = {"method": "given_days", "weights": {"0": 1}}


def run_cli(tmp_path, capsys, scenario, *options):
    path = tmp_path / "study.yaml"
    path.write_text(yaml.safe_dump(to_plain(scenario)))
    status = main(["validate", str(path), "-o", str(tmp_path / "study.h5"), *options])
    return status, capsys.readouterr().out


def test_errors_are_signed_and_a_poor_model_fails(tmp_path, capsys):
    tolerance = {"import_kwh": "1%", "peak_import_kw": 0.5}
    models = {"poor": LOW_DAY | {"tolerance": tolerance}, "good": {"method": "typical_days", "tolerance": tolerance}}
    scenario = site(30, PATTERN | {"reduce": models})
    status, text = run_cli(tmp_path, capsys, scenario, "--json")
    poor, good = (json.loads(text)["models"][name] for name in models)
    assert (status, poor["passed"], poor["failures"], good["passed"]) == (1, False, list(tolerance), True)
    assert poor["steps"] == 24
    expected = {
        "full": 14400,
        "reduced": 7200,
        "error": -7200,
        "error_percent": -50,
        "tolerance": "1%",
        "passed": False,
    }
    assert poor["metrics"]["import_kwh"] == pytest.approx(expected)
    status, text = run_cli(tmp_path, capsys, scenario)
    assert "!! poor: import is off by" in text
    assert "!! poor: peak import is off by" in text
    assert "-50.0%" in text
    assert run_cli(tmp_path, capsys, scenario, "--set", "reduce.poor=null")[0] == 0


def test_the_bundled_default_meets_its_tolerance_and_markov_states_do_not():
    scenario = cosim.load("reduced-models")
    tolerance = scenario.reduce["twelve_days"].tolerance
    result = validate(scenario.override({"reduce.forty_states.tolerance": tolerance}), sizes=False)
    assert result.models["twelve_days"].passed
    assert all(result.models["twelve_days"].metrics[key].passed for key in tolerance.keys() - {"regret"})
    assert {"loss_kwh", "vm_min_pu"} <= set(result.models["forty_states"].failures)
    assert (result.models["twelve_days"].steps, result.models["forty_states"].steps) == (288, 40)
    assert "regret were not checked" in result.notes[0]


def test_an_absent_figure_is_null_and_fails_its_tolerance():
    entry = {"method": "markov", "tolerance": {"bess.soc_final": 1}}
    result = validate(site(changes=SELF_CONSUMPTION | {"reduce.states": entry}))
    metric = result.to_dict()["models"]["states"]["metrics"]["bess.soc_final"]
    assert (metric["reduced"], metric["error"], metric["error_percent"], result.passed) == (None, None, None, False)


def test_shares_of_zero_and_of_negative_figures():
    assert Metric(0, 0).error_percent == 0
    assert Metric(0, 3, "50%").error_percent is None
    assert Metric(0, 3, "50%").passed is False
    assert Metric(-200, -190).error_percent == pytest.approx(5)


@pytest.mark.parametrize(("value", "is_doubted"), [(104, True), (106, False)])
def test_an_error_within_the_references_own_interval_is_pointed_out(capsys, value, is_doubted):
    score = ModelScore("day_by_day", 1, 1, 0, 0, {"total_cost": Metric(100, value, 1, full_interval=(95, 105))})
    print_page(validation_page(Validation("sampled", score, {"days": score}).to_dict()))
    assert ("within that doubt" in capsys.readouterr().out) == is_doubted


def test_without_a_reduce_section_standard_models_are_tried(tmp_path, capsys):
    status, text = run_cli(tmp_path, capsys, site(), "--json")
    assert (status, sorted(json.loads(text)["models"])) == (0, ["combined_days", "markov", "typical_days"])
    result = validate(site(changes={"time.step": "7h"}))
    assert list(result.models) == ["markov"]
    assert "typical_days does not apply" in " ".join(result.notes)


def test_the_smallest_size_and_its_curve(tmp_path, capsys):
    tolerance = {"import_kwh": "1%", "peak_import_kw": "1%"}
    models = {method: {"method": method, "tolerance": tolerance} for method in ("typical_days", "markov")}
    scenario = site(6, PATTERN | {"reduce": models})
    result = validate(scenario, tmp_path / "curve.h5", smallest=True)
    for model in result.models.values():
        assert (model.smallest.size, model.smallest.reliable_from, model.smallest.curve[0].size) == (2, 2, 1)
    with reading(tmp_path / "curve.h5", "validate") as file:
        curve = read_table(file, "models/markov/curve")
    assert curve["peak_import_kw"] == pytest.approx([-50, 0])
    assert "first met at 2 days" in run_cli(tmp_path, capsys, scenario, "--smallest")[1]


def test_a_size_that_cannot_be_solved_is_a_failure_on_the_curve():
    # The feeder carries either load, which take turns, but not both, as independent states have it.
    loads = {f"components.{name}": {"type": "load", "bus": 17, "p_kw": name} for name in ("day", "night")}
    turns = {"series.day": {"values": [2000, 0], "repeat": True}, "series.night": {"values": [0, 2000], "repeat": True}}
    feeder = {"network.case": "case33bw", "components.house": None, "components.solar": None}
    entry = {"reduce.states": {"method": "markov", "states": {"day": 2, "night": 2}}}
    model = validate(site(1, loads | turns | feeder | entry), smallest=True).models["states"]
    assert model.reason
    assert [(point.size, point.passed) for point in model.smallest.curve] == [(1, True), (4, False)]


def sizing_study(changes=None):
    """A kWh of storage costs 0.15 a day, and saves 0.3 on each day that has a use for it: one day in three."""
    store = BATTERY | {"soc_initial": 0, "charge_efficiency": 1, "discharge_efficiency": 1}
    study = {
        "series.demand.values": ([0] * 12 + [10] * 12) * 3,
        "series.sun.values": [0] * 48 + [0.1] * 12 + [0] * 12,
        "components.grid.export_price_per_kwh": 0,
        "components.bess": store | {"costs": {"capital_per_kwh": 0.15 * 365, "life_years": 1}},
        "economics": {"interest_rate": 0},
        "controllers.rule": {"type": "self_consumption", "target": "bess"},
        "reduce.sunny": {"method": "given_days", "weights": {"2": 1}, "tolerance": {"regret": "1%"}},
        "reduce.fair": {"method": "typical_days", "days": 2, "tolerance": {"regret": 0}},
        "size": {"vary": {"components.bess.energy_kwh": [0, 60, 120, 180]}},
    }
    return site(9, study).override(changes or {})


def test_regret_is_the_extra_true_cost_of_the_pick(tmp_path, capsys):
    result = validate(sizing_study(), tmp_path / "regret.h5", workers=1)
    sunny, fair = (result.models[name].size for name in ("sunny", "fair"))
    assert (sunny.parameters, fair.parameters) == tuple({"components.bess.energy_kwh": kwh} for kwh in (120, 0))
    assert sunny.regret == pytest.approx(120 * (9 * 0.15 - 3 * 0.3))
    assert sunny.regret_percent == pytest.approx(100 * 54 / (9 * 120 * 0.3))
    assert (fair.regret, fair.passed, sunny.passed, result.passed) == (0, True, False, False)
    assert "54.00 (16.7%)" in run_cli(tmp_path, capsys, sizing_study(), "--workers", "1")[1]


def test_a_pick_that_breaks_a_limit_in_the_real_year():
    changes = {"expect": [{"summary": "import_kwh", "at_most": 100}], "components.grid.import_limit_kw": 5}
    sunny = validate(sizing_study(changes), workers=1).models["sunny"].size
    assert (sunny.feasible, sunny.passed, sunny.regret) == (False, False, None)
    assert "import_kwh" in sunny.breaks[0]
    assert sunny.breaks[1] == "import_violation_hours is 72."


def test_a_limit_that_the_best_design_known_breaks_is_told(tmp_path, capsys):
    """The best design has no storage, so the 10 kW of 12 hours on each of 9 days are all imported."""
    out = run_cli(tmp_path, capsys, sizing_study({"components.grid.import_limit_kw": 5}), "--workers", "1")[1]
    assert "The best design known breaks: import_violation_hours is 108." in out


def test_sizing_on_days_shows_both_figures():
    result = size(sizing_study().override({"size.model": "sunny"}), workers=1)
    assert result.picked.objective == pytest.approx(9 * 120 * 0.15)
    assert result.picked.full_year.objective == pytest.approx(9 * 120 * 0.15 + 6 * 120 * 0.3)
    assert result.best.parameters == {"components.bess.energy_kwh": 0}


def test_the_file_holds_errors_and_duration_curves(tmp_path):
    scenario = site(30, PATTERN | {"reduce": {"low": LOW_DAY}})
    result = validate(scenario, path := tmp_path / "study.h5")
    with reading(path, "validate") as file:
        assert read_json(file, "result") == result.to_dict()
        shares, curve = read_table(file, "durations")["share"], read_table(file, "durations/full")["import_kw"]
        assert set(read_table(file, "durations/low")["import_kw"]) == {10}
    assert (set(curve[shares < 1 / 3]), set(curve[shares > 1 / 3])) == ({40}, {10})
    with xarray.open_dataset(path, group="models/low", engine="h5netcdf") as table:
        assert table["full"].sel(metric="import_kwh") == full(scenario)["import_kwh"]


def test_another_entry_as_the_reference():
    result = validate(
        site(30, PATTERN | {"reduce": {"low": LOW_DAY, "days": {"method": "typical_days"}}}), reference="low"
    )
    assert result.models["days"].metrics["import_kwh"].error_percent == pytest.approx(100)


@pytest.mark.parametrize(
    ("tolerance", "words"),
    [
        ({"los_kwh": "1%"}, "loss_kwh"),
        ({"regret": 1}, "needs a size section"),
        (0.01, "names its figures"),
        ({"loss_kwh": -1}, "not a tolerance"),
    ],
)
def test_bad_tolerances_are_explained(tolerance, words):
    with pytest.raises(cosim.InputError, match=words):
        validate(site(3, {"reduce.days": {"method": "typical_days", "tolerance": tolerance}}))
