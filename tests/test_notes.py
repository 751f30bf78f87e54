"""Each note reaches the user once, with its remedy, wherever the answer goes. Ordinary scenarios get none."""

import copy
import html
import json
import pickle
import re
from pathlib import Path

import pytest
import yaml

import cosim
from cosim.cli import main
from cosim.notes import BROKEN_LIMITS, Note
from cosim.scenario.bundled import bundled

ROOT = Path(__file__).parents[1]
RULE = {"type": "self_consumption", "target": "bess"}
COSTS = {"capital_per_kwh": 100, "life_years": 15}


def site(hours=24, price=0.2, **battery):
    """A load of 10 kW, and a battery that starts with 200 kWh."""
    return {
        "time": {"start": "2023-01-02", "duration": f"{hours}h"},
        "components": {
            "grid": {"type": "grid", "price_per_kwh": price},
            "site": {"type": "load", "p_kw": 10},
            "bess": {"type": "battery", "power_kw": 10, "energy_kwh": 400, **battery},
        },
    }


def cycling(days=2, rule=None, **battery):
    """A battery that starts empty, and earns from a cheap night."""
    scenario = site(24 * days, **{"energy_kwh": 40, "soc_initial": 0, "costs": COSTS} | battery)
    scenario["components"]["grid"]["tariff"] = [{"hours": "0-7", "price_per_kwh": 0.05}]
    by_clock = {"type": "time_of_use", "charge": {"hours": "0-7"}, "discharge": {"hours": "16-22"}}
    size = {"vary": {"components.bess.energy_kwh": [20, 40]}}
    return scenario | {"controllers": {"rule": {"target": "bess", **(rule or by_clock)}}, "size": size}


def codes(result):
    return [note.code for note in result.notes]


def saved(scenario, folder):
    (folder / "site.yaml").write_text(yaml.safe_dump(scenario))
    return str(folder / "site.yaml")


class Counting(cosim.Controller):
    """Finds something in every step."""

    seen = cosim.state()

    def control(self, clock):
        self.seen += 1

    def summarise(self, totals):
        totals.note("counted", f"It saw {self.seen:g} steps", "Look away")


def test_a_note_is_a_sentence_that_keeps_its_parts():
    note = Note("idle", "It is idle", "Drive it", "components.bess").about("large")
    assert note == "In large: components.bess: It is idle. Drive it."
    for other in (pickle.loads(pickle.dumps(note)), copy.deepcopy(note)):
        assert (other, vars(other)) == (note, vars(note))


def test_every_code_is_in_the_manual():
    found = set(BROKEN_LIMITS)
    for path in (path for folder in ("cosim", "components", "controllers") for path in (ROOT / folder).rglob("*.py")):
        found.update(re.findall(r'(?:\bNote|\.note)\(\s*"(\w+)",', path.read_text("utf-8")))
    assert "first_charge" in found
    assert found - set(re.findall(r"`(\w+)`", (ROOT / "docs/reference/notes.md").read_text("utf-8"))) == set()


WORK = {
    "run": cosim.run,
    "compare": cosim.compare,
    "schedule": cosim.schedule,
    "size": lambda source: cosim.size(source, workers=1),
    "validate": lambda source: cosim.validate(source, sizes=False),
}


@pytest.fixture
def odd_site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    extras = {
        "series": {"spare": {"values": [1], "repeat": True}},
        "variants": {"small": {"components.bess.energy_kwh": 20}},
        "reduce": {"one": {"method": "typical_days", "days": 1}},
    }
    return saved(cycling() | extras, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("command", WORK)
def test_a_note_appears_once_in_each_place(command, odd_site, caplog, capsys):
    (note,) = [note for note in WORK[command](odd_site).notes if note.place == "series.spare"]
    assert note.remedy
    assert caplog.messages.count(note) == 1

    options = {"size": ["--workers", "1"], "validate": ["--no-size"]}.get(command, [])
    main([command, odd_site, "-o", "out.h5", *options])
    assert "".join(capsys.readouterr()).count(note.remedy) == 1

    main([command, odd_site, "-o", "out.h5", "--json", *options])
    out, err = capsys.readouterr()
    printed = json.loads(out)
    assert printed["note_codes"][printed["notes"].index(note)] == note.code
    assert (out.count(note.remedy), err.count(note.remedy)) == (1, 1)

    main(["report", "out.h5"])
    assert html.unescape(Path("out.html").read_text("utf-8")).count(note) == 1


def test_cosim_test_gives_each_scenario_its_notes(odd_site, capsys):
    assert main(["test", odd_site, "--json", "--junit", "out.xml"]) == 0
    out, err = capsys.readouterr()
    (note,) = json.loads(out)["scenarios"][0]["notes"]
    assert "Nothing uses this series" in note
    assert err.count(note) == Path("out.xml").read_text().count(note) == 1


def test_a_broken_limit_is_a_note_with_a_remedy(tmp_path, caplog, capsys):
    scenario = site()
    scenario["components"] = {"grid": {"type": "grid", "import_limit_kw": 5}, "site": {"type": "load", "p_kw": 10}}
    (note,) = cosim.run(scenario).notes
    assert (note.code, note.text) == ("import_violation_hours", "The import limit was exceeded for 24 h")
    assert caplog.messages.count(note) == 1
    main(["run", saved(scenario, tmp_path), "-o", str(tmp_path / "out.h5"), "--report"])
    assert "".join(capsys.readouterr()).count(f"!! {note}") == 1
    assert (tmp_path / "out.html").read_text("utf-8").count(note.remedy) == 1


def test_a_finding_is_the_same_stepped_run_again_and_stored(tmp_path, caplog):
    scenario = cycling()
    scenario["controllers"]["eye"] = Counting()
    simulation, expected = cosim.Simulation(scenario), ["controllers.eye: It saw 48 steps. Look away."]
    simulation.step(48)
    assert simulation.results().notes == simulation.results().notes == expected
    assert caplog.messages.count(expected[0]) == 1
    simulation.run(tmp_path / "out.h5")
    (stored,) = cosim.open_results(tmp_path / "out.h5").notes
    assert ([stored], stored.code, stored.place) == (expected, "counted", "controllers.eye")


def test_a_sweep_gives_the_findings_of_its_best_design_once(tmp_path, caplog):
    scenario = cycling()
    scenario["controllers"]["eye"] = Counting()
    study = cosim.size(scenario, tmp_path / "out.h5", workers=1)
    assert codes(study).count("counted") == caplog.text.count("It saw 48 steps") == 1
    assert cosim.size(scenario, tmp_path / "out.h5", workers=1, resume=True).notes == study.notes


def test_a_saving_that_is_only_the_first_charge_is_named():
    """200 kWh x 0.95 reach the load, and save 190 x 0.2 = 38."""
    comparison = cosim.compare(site() | {"variants": {"used": {"controllers.rule": RULE}}})
    (note,) = [note for note in comparison.notes if note.code == "first_charge"]
    assert (note.case, note.place) == ("used", "components.bess")
    assert re.search("200 kWh below .* all of the saving of 38.00 ", note)
    assert any("first charge" in warning for warning in comparison.warnings)


@pytest.mark.parametrize("price", [0.2, 0])
@pytest.mark.parametrize("order", [1, -1])
def test_it_is_found_in_finished_runs_in_either_order_and_without_prices(price, order, tmp_path):
    cosim.run(site(price=price), tmp_path / "idle.h5")
    cosim.run(site(price=price) | {"controllers": {"rule": RULE}}, tmp_path / "used.h5")
    notes = cosim.compare([tmp_path / "idle.h5", tmp_path / "used.h5"][::order]).notes
    (note,) = [note for note in notes if note.code == "first_charge"]
    assert note.case == "used"
    assert ("38.00 in operating cost" if price else "190 kWh of import") in note


def test_a_plan_that_spends_the_first_charge_says_so():
    spending, keeping = (cosim.schedule(site() | {"schedule": options}) for options in ({"end_soc": 0}, {}))
    (note,) = spending.notes
    assert "all of the saving of 38.00 in operating cost against the baseline" in note
    assert keeping.notes == []


@pytest.mark.parametrize(
    ("change", "is_named"), [({"controllers.rule": RULE}, False), ({"components.bess": None}, True)]
)
def test_a_battery_may_be_idle_in_the_first_case_only_if_another_case_uses_it(change, is_named):
    assert ("idle_device" in codes(cosim.compare(site() | {"variants": {"other": change}}))) == is_named


def test_a_variant_that_removes_a_device_is_not_blamed_for_what_that_leaves_idle():
    scenario = cycling()
    del scenario["size"]
    scenario["components"]["grid"]["export_price_per_kwh"] = 0.01
    scenario["components"]["pv"] = {"type": "pv", "rated_kw": 20, "profile": 0.8}
    removal = {"components.pv": None, "components.bess": None, "controllers.rule": None}
    assert codes(cosim.run(cosim.load(scenario, removal))) == ["idle_input"]
    assert cosim.compare(scenario | {"variants": {"bare": removal}}).notes == []


def test_an_earned_saving_gets_no_note():
    """Two weeks of cycles earn about 70, and the first 20 kWh are worth 4."""
    assert (
        cosim.compare(cycling(14, soc_initial=0.5) | {"variants": {"none": {"components.bess.power_kw": 0}}}).notes
        == []
    )


@pytest.mark.parametrize(("hours", "price", "expected"), [(24, 0.2, ["first_charge"]), (24, 0, []), (240, 0.2, [])])
def test_a_run_names_a_first_charge_that_lowers_its_cost_by_much(hours, price, expected):
    assert codes(cosim.run(site(hours, price) | {"controllers": {"rule": RULE}})) == expected


@pytest.mark.parametrize(
    ("rule", "is_named"),
    [
        ({"type": "day_ahead"}, True),
        ({"type": "day_ahead", "forecast": {"kind": "noise", "error": 0}}, True),
        ({"type": "day_ahead", "forecast": {"kind": "noise"}}, False),
        ({"type": "day_ahead", "forecast": {"kind": "persistence"}}, False),
        (None, False),
    ],
)
def test_sizing_on_perfect_foresight_is_named(rule, is_named):
    assert codes(cosim.size(cycling(rule=rule), workers=1)).count("perfect_foresight") == is_named


@pytest.mark.parametrize("sizes", [True, False])
def test_regret_on_perfect_foresight_is_named(sizes):
    scenario = cycling(rule={"type": "day_ahead"}) | {"reduce": {"one": {"method": "typical_days", "days": 1}}}
    assert codes(cosim.validate(scenario, sizes=sizes, workers=1)).count("perfect_foresight") == sizes


@pytest.mark.parametrize(("days", "expected"), [(1, ["open_cycles"]), (30, [])])
def test_cycles_that_a_short_run_cuts_are_named(days, expected):
    ageing = {"cycle_life": 1000, "depth_exponent": 2}
    assert codes(cosim.run(cycling(days, ageing=ageing, soc_initial=0.5))) == expected


def test_technologies_that_cannot_be_compared_are_named():
    scenario, path = cycling(), "components.bess.technology"
    del scenario["components"]["bess"]["costs"], scenario["components"]["bess"]["soc_initial"]
    scenario["time"]["duration"] = "30d"
    scenario["size"] = {"vary": {path: ["lead-acid-cny-2018", "zinc-bromine-usd-2018"]}, "for_each": [path]}
    assert {"mixed_currencies", "unlike_horizons"} <= set(codes(cosim.size(scenario, workers=1)))


# The outage of `island` is there to shed load.
@pytest.mark.parametrize("name", sorted(set(bundled()) - {"bilevel-planning"}))  # whose plans take long
@pytest.mark.slow
def test_a_bundled_scenario_has_no_notes_but_those_that_it_is_meant_to_show(name):
    meant = {"island": ["idle_generator", "unserved_kwh"], "neighbourhood": ["overload_hours"]}
    meant |= {"ten-unit": ["empty_reserve"], "twenty-six-unit": ["empty_reserve"]}  # the paper's rule
    assert codes(cosim.run(name)) == meant.get(name, [])


def test_the_readmes_scenario_has_no_notes():
    text = re.search(r"```yaml\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    assert cosim.run(yaml.safe_load(text)).notes == []


def test_a_net_meter_that_exports_more_than_it_buys_sheds_nothing():
    scenario = cycling()
    scenario["components"]["roof"] = {"type": "load", "p_kw": -1000}
    scenario["size"] = {"vary": {"components.bess.energy_kwh": [10]}}
    study = cosim.size(scenario, workers=1)
    assert study.best.summary["demand_kwh"] < 0
    assert "unpriced_lost_load" not in codes(study)
