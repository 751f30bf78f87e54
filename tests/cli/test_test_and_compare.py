"""`cosim test` and `cosim compare`, as a user runs them."""

import io
import json
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest

import cosim
from cosim.cli import main

SITE = """
time: {start: 2023-01-02, duration: 3h}
series:
  demand: {values: [50, 130, 120]}
components:
  house: {type: load, p_kw: demand}
  bess: {type: battery, power_kw: 50, energy_kwh: 100, soc_initial: 1, discharge_efficiency: 1}
controllers:
  shave: {type: peak_shaving, target: bess, limit_kw: 100}
expect:
  - {signal: grid.import_kw, at_most: 100}
  - {signal: bess.p_kw, at_most: 0}
variants:
  weak: {components.bess.power_kw: 10}
  none: {components.bess: null, controllers.shave: null}
"""
COLLAPSING = """
time: {start: 2023-01-02, duration: 2h}
network: {case: case33bw, load_profile: demand, on_failure: continue}
series: {demand: {values: [1, 1]}}
components: {grid: {type: grid, price_per_kwh: 1}}
variants: {collapse: {series.demand.values: [1, 30]}}
"""
BROKEN_RULE = """
import cosim

class Backwards(cosim.Controller):
    limit_kw: float
    demand_kw = cosim.reads("network.demand_kw")
    request_kw = cosim.writes("{target}.request_kw")

    def control(self, clock):
        self.request_kw = max(self.demand_kw - self.limit_kw, 0)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("site.yaml").write_text(SITE)


def break_the_rule():
    Path("rules.py").write_text(BROKEN_RULE)
    text = SITE.replace("peak_shaving", '"rules.py:Backwards"').replace("soc_initial: 1", "soc_initial: 0.5")
    Path("broken.yaml").write_text(text)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["microgrid-rules", "voltage-control", "island"])
def test_the_bundled_scenarios_meet_their_expectations(name, capsys):
    assert main(["test", name, "--json"]) == 0
    (outcome,) = json.loads(capsys.readouterr().out)["scenarios"]
    assert len(outcome["expectations"]) > 4
    assert list(outcome["expectations"][0]) == ["rule", "holds", "reason", "warning", "time", "signal", "around"]
    assert not any(verdict["warning"] for verdict in outcome["expectations"])


@pytest.mark.parametrize("name", ["microgrid-rules", "island"])
def test_their_variants_meet_their_own(name):
    assert not any(cosim.compare(name).broken_expectations.values())


def test_a_broken_rule_fails_with_its_time_and_the_signals_around_it(capsys):
    break_the_rule()
    assert main(["test", "site.yaml"]) == 0
    assert main(["test", "broken.yaml"]) == 1
    out = capsys.readouterr().out
    assert "grid.import_kw is 160 at 2023-01-02 01:00 UTC" in out
    rows = [line.split() for line in out.splitlines()]
    assert ["grid.import_kw", "50", "160", "140"] in rows
    assert ["house.p_kw", "50", "130", "120"] in rows


def test_a_folder_is_run_to_its_end_and_reported_as_junit():
    break_the_rule()
    Path("deep").mkdir()
    Path("deep/bad.yml").write_text(SITE.replace("bess.p_kw", "bess.pkw"))
    Path("deep/compose.yaml").write_text("services: {}")
    assert main(["test", ".", "--junit", "out.xml"]) == 2
    root = ElementTree.parse("out.xml").getroot()
    assert [root.get(count) for count in ("tests", "failures", "errors")] == ["5", "2", "1"]
    assert "bad.yml, line 12" in root.find(".//error").get("message")


def test_a_rule_that_raises_gives_status_3_with_its_line(capsys):
    break_the_rule()
    Path("rules.py").write_text(BROKEN_RULE.replace("max(", "1 / 0 * max("))
    assert main(["test", "broken.yaml"]) == 3
    out = capsys.readouterr().out
    assert "shave failed at 2023-01-02 00:00" in out and "line 10" in out


def test_finding_nothing_to_test_is_not_a_pass():
    Path("empty").mkdir()
    assert main(["test", "empty"]) == 2
    assert main(["test", "absent.yaml"]) == 2


def test_variants_are_set_beside_their_base(capsys):
    assert main(["compare", "site.yaml", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert [summary["peak_import_kw"] for summary in result["cases"].values()] == pytest.approx([100, 120, 130])
    assert result["differences"]["weak"]["import_kwh"] == pytest.approx(30)
    assert result["differences_percent"]["none"]["peak_import_kw"] == pytest.approx(30)
    assert result["differences"]["none"]["bess.soc_final"] is None
    assert [len(reasons) for reasons in result["broken_expectations"].values()] == [0, 1, 2]


def test_the_table_and_the_csv_hold_the_chosen_keys(capsys):
    assert main(["compare", "site.yaml", "-k", "peak_import_kw"]) == 0
    assert capsys.readouterr().out.splitlines()[1].split()[1:] == ["100", "120", "+20", "+20.0", "130", "+30", "+30.0"]
    assert main(["compare", "site.yaml", "-k", "peak_*", "--csv", "-o", "table.csv"]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)
    assert printed.equals(pd.read_csv("table.csv", index_col=0))
    assert list(printed["weak change"]) == pytest.approx([20, 0])


def test_result_files_compare_with_scenarios_and_unlike_lengths_are_pointed_out(capsys):
    cosim.run(cosim.load("site.yaml", {"time.duration": "2h"}), "short.h5")
    assert main(["compare", "short.h5", "site.yaml", "short.h5", "--json", "-o", "all.h5"]) == 0
    out, err = capsys.readouterr()
    names = ["short", "site", "site: weak", "site: none", "short (2)"]
    assert list(json.loads(out)["cases"]) == names
    assert "different lengths of time" in err
    assert cosim.open_results("all.h5", run="site: weak").values("bess.p_kw") == pytest.approx([0, -10, -10])
    again = cosim.compare("all.h5")
    assert (list(again.summaries), again.broken_expectations) == (names, json.loads(out)["broken_expectations"])


def test_a_result_file_is_held_to_its_expectations():
    cosim.run(cosim.load("site.yaml", {"components.bess.power_kw": 10}), "weak.h5")
    broken = cosim.compare([cosim.run("site.yaml"), "weak.h5"]).broken_expectations
    assert not broken["site"]
    assert "grid.import_kw is 120" in broken["weak"][0]


def test_a_case_with_failed_steps_has_no_total_to_look_cheap_by(capsys):
    Path("heavy.yaml").write_text(COLLAPSING)
    assert main(["compare", "heavy.yaml", "-k", "total_cost", "-k", "failed_steps", "--json", "-o", "all.h5"]) == 0
    out, err = capsys.readouterr()
    result = json.loads(out)
    assert result["cases"]["heavy"]["total_cost"] == pytest.approx(2 * (3715 + 202.677), abs=0.01)
    assert result["cases"]["collapse"] == {"total_cost": None, "failed_steps": 1}
    assert result["differences"]["collapse"] == {"total_cost": None, "failed_steps": 1}
    assert "collapse: 1 step could not be solved" in err
    assert main(["compare", "all.h5", "-k", "total_cost"]) == 0
    assert capsys.readouterr().out.splitlines()[1].split() == ["total_cost", "7,835.35", "-", "-"]
    assert cosim.compare("all.h5").table().loc["total_cost"].isna().tolist() == [False, True, True, True]
    assert main(["export", "all.h5"]) == 0
    assert pd.read_csv("all.csv").total_cost.isna().tolist() == [False, True]


def test_only_a_variant_s_own_warnings_are_put_down_to_it():
    variants = {"idle": {"components.house.p_kw": 50}, "huge": {"components.bess.energy_kwh": 1e6}}
    (warning,) = cosim.compare(cosim.load("site.yaml", {"variants": variants})).warnings
    assert warning.startswith("In huge: components.bess")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["site.yaml", "--set", "variants=null"], "nothing to compare with"),
        (["site.yaml", "-k", "peak_imports"], "Did you mean 'peak_import_kw'"),
        (["site.yaml", "absent.h5"], "no such file"),
        (["typo.yaml"], "typo.yaml, line 14, variants.weak"),
        (["site.yaml", "old.h5", "-o", "old.h5"], "replace one of its own cases"),
    ],
)
def test_a_comparison_that_cannot_be_made_says_why(arguments, message, capsys):
    Path("typo.yaml").write_text(SITE.replace("bess.power_kw", "bess.powr_kw"))
    Path("old.h5").touch()
    assert main(["compare", *arguments]) == 2
    assert message in capsys.readouterr().err
