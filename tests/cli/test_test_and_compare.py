"""`cosim test` and `cosim compare`, as a user runs them."""

import io
import json
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest

import cosim
from cosim.cli import main
from cosim.results.comparison import compare, open_cases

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


@pytest.mark.parametrize("name", ["microgrid-rules", "voltage-control", "island"])
def test_the_bundled_scenarios_meet_their_expectations(name, capsys):
    assert main(["test", name, "--json"]) == 0
    (outcome,) = json.loads(capsys.readouterr().out)["scenarios"]
    assert len(outcome["expectations"]) > 4
    assert not any(verdict["warning"] for verdict in outcome["expectations"])


@pytest.mark.parametrize("name", ["microgrid-rules", "island"])
def test_their_variants_meet_their_own(name):
    assert not any(compare([name]).broken.values())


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
    assert open_cases("all.h5")["site: weak"].values("bess.p_kw") == pytest.approx([0, -10, -10])
    assert list(compare(["all.h5"]).summaries) == names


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
