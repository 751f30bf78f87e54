import json
import shlex
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
from scenario_files import write

import cosim
from cosim.cli import main
from cosim.cli.app import COMMANDS
from cosim.scenario.bundled import bundled
from cosim.scenario.structure import to_plain

SITE = """\
time: {start: 2023-01-01, duration: 1d}
components:
  grid: {type: grid, price_per_kwh: 0.5}
  plant: {type: load, p_kw: 100}
"""
RULES = """\
import os

import cosim


class Chatty(cosim.Controller):
    limit_kw: float = 0

    def control(self, clock):
        print("from Python")
        os.write(1, b"from elsewhere")


class Broken(cosim.Controller):
    limit_kw: float = 0

    def control(self, clock):
        return 1 / 0


class Interrupted(cosim.Controller):
    limit_kw: float = 0

    def control(self, clock):
        raise KeyboardInterrupt
"""


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    write("site.yaml", SITE)
    write("rules.py", RULES)
    return lambda line: (main(shlex.split(line)), *capfd.readouterr())


def test_run_prints_the_summary_and_writes_the_results(cli):
    status, out, _ = cli("run site.yaml --set components.plant.p_mw=1e0")
    rows = [line.split() for line in out.splitlines()]
    assert status == 0
    assert ["import_kwh", "24,000", "kWh"] in rows
    assert ["energy_cost", "12,000.00"] in rows
    assert "!!" not in out
    assert cosim.open_results("site.h5").summary["import_kwh"] == 24000


def test_json_has_standard_output_to_itself(cli):
    status, out, err = cli("run site.yaml --json -o day.h5 --set controllers.rule.type=rules.py:Chatty")
    assert (status, json.loads(out)["import_kwh"]) == (0, 2400)
    assert "from Python" in err
    assert "from elsewhere" in err
    assert Path("day.h5").exists()


def test_a_violation_is_flagged(cli):
    _, out, _ = cli("run site.yaml --set components.grid.import_limit_kw=50")
    assert "!! The import limit was exceeded for 24 h." in out


def test_failed_steps_stop_the_run_or_are_flagged(cli):
    line = "run site.yaml --set network.case=case33bw --set components.plant.bus=17 --set components.plant.p_mw=50"
    status, _, err = cli(line)
    assert (status, "no solution" in err, "Traceback" in err) == (3, True, False)
    assert "!! 24 steps could not be solved" in cli(f"{line} --set network.on_failure=continue")[1]
    assert "!! 24 steps could not be solved" in cli(f"{line} --set network.on_failure=continue --json")[2]


def test_the_last_setting_of_a_path_wins(cli):
    power, plant = "--set components.plant.p_kw", "--set 'components.plant={type: load, p_kw: 5}'"
    assert json.loads(cli(f"run site.yaml --json {power}=1 {plant} {power}=2")[1])["import_kwh"] == 48


@pytest.mark.parametrize("command", ["check site.yaml", "test site.yaml", "schema"])
def test_no_output_replaces_a_meter_file(cli, command):
    meter = write("meter.csv", "mine")
    assert (cli(f"{command} -o meter.csv")[0], meter.read_text()) == (2, "mine")


@pytest.mark.parametrize(
    ("command", "file"), [("check -o", "feeder.json"), ("compare -o", "meter.csv"), ("schedule --plan", "meter.csv")]
)
def test_no_output_replaces_an_input_with_the_same_ending(cli, command, file):
    path = write(file, "mine")
    write("site.yaml", f"{SITE}network: {{file: feeder.json}}\nvariants: {{new: {{series.m.file: meter.csv}}}}")
    status, _, err = cli(f"{command} {file} site.yaml")
    assert (status, "The scenario reads this file" in err, path.read_text()) == (2, True, "mine")


def test_a_misspelt_summary_key_is_told_before_the_run_and_costs_no_summary(cli):
    status, out, err = cli("run site.yaml --set 'expect.0={summary: import_kw, at_most: 1}'")
    assert (status, "2,400" in out, "will have no 'import_kw'" in err) == (2, True, True)


def test_a_report_of_a_file_in_no_folder_blames_the_file(cli):
    assert "There is no such file" in cli("report nowhere/site.h5")[2]


@pytest.mark.parametrize("command", ["run", "compare", "schedule", "validate"])
def test_a_likely_mistake_is_pointed_out_once(cli, command):
    sections = "variants: {more: {components.plant.p_kw: 110}}\nreduce: {day: {method: typical_days, days: 1}}"
    write("site.yaml", f"{SITE}  bess: {{type: battery, power_kw: 50, energy_kwh: 50}}\n{sections}")
    status, _, err = cli(f"{command} site.yaml --set components.grid.price_per_kwh=500")
    assert (status, err.count("components.grid")) == (0, 1)


def test_a_failed_expectation_gives_status_1(cli):
    write("strict.yaml", "extends: site.yaml\nexpect: [{summary: peak_import_kw, at_most: 50}]")
    status, out, err = cli("run strict.yaml --json")
    assert (status, json.loads(out)["peak_import_kw"]) == (1, 100)
    assert "0 of 1 expectations hold" in err


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ("--set components.plant.p_kv=1", 2, "--set, components.plant.p_kv"),
        ("--set network.case=case33bw", 2, "site.yaml, line 4, components.plant.bus"),
        ("--set nonsense", 2, "path=value"),
        ("-o site.yaml", 2, "End its name in .h5"),
        ("-o site.html --report", 2, "End its name in .h5"),
        ("-o nowhere/x.h5", 2, "no folder"),
        ("--verify -1", 2, "--verify"),
        ("--set controllers.rule.type=rules.py:Broken", 3, 'rules.py", line 18'),
        ("--set controllers.rule.type=rules.py:Interrupted", 130, "Interrupted"),
    ],
)
def test_a_failure_has_its_status_and_leaves_earlier_results(cli, options, status, words):
    earlier = write("site.h5", "earlier")
    found, out, err = cli(f"run site.yaml {options}")
    assert (found, out, earlier.read_text()) == (status, "", "earlier")
    assert words in err
    assert str(Path(cosim.__file__).parent) not in err
    assert err.count("return 1 / 0") == (status == 3)


def test_a_failure_under_json_is_one_object(cli):
    status, out, _ = cli("run site.yaml --json --set time.step=x")
    assert (status, [issue["field"] for issue in json.loads(out)["faults"]]) == (2, ["time.step"])


def test_check_runs_nothing_and_reports_in_each_form(cli):
    status, out, _ = cli("check site.yaml --set controllers.rule.type=rules.py:Broken")
    assert (status, out.splitlines()[-1], list(Path().glob("*.h5"))) == (0, "No input issues.", [])
    status, out, err = cli("check site.yaml --json -o found.json --set components.plant.p_kw=meter")
    assert (status, json.loads(out)["valid"], "no series 'meter'" in err) == (2, False, True)
    assert Path("found.json").read_text() == out


def test_the_template_is_checked_and_run_from_its_copy(cli):
    assert cli("init my-site")[0] == 0
    assert "minimum 67.8, mean 122.9, maximum 200" in cli("check my-site.yaml")[1]
    status, out, err = cli("run my-site.yaml --json")
    summary = json.loads(out)
    metered_kwh = sum(map(float, Path("my-site-meter.csv").read_text().splitlines()[1:]))
    assert (status, "Warning" in err, summary["demand_kwh"]) == (0, False, pytest.approx(metered_kwh))
    supplied = summary["import_kwh"] + summary["generation_kwh"] + summary["discharged_kwh"]
    assert supplied == pytest.approx(metered_kwh + summary["export_kwh"] + summary["charged_kwh"])
    assert summary["discharged_kwh"] > 0
    assert "write my-site.yaml" in cli("check my-site")[2]


@pytest.mark.parametrize("name", bundled())
def test_a_copy_is_the_same_scenario_with_files_of_its_own(cli, tmp_path, name):
    assert cli(f"init {name} -o study")[0] == 0
    copy, original = (json.dumps(to_plain(cosim.load(source))) for source in (f"study/{name}.yaml", name))
    assert copy == original.replace(str(bundled()[name].parent), str(tmp_path / "study"))
    assert all(Path(text).exists() for text in copy.split('"') if text.startswith(str(tmp_path)) and ".py:" not in text)


@pytest.mark.parametrize("taken", ["my-site.yaml", "my-site-meter.csv"])
def test_init_replaces_nothing(cli, taken):
    own = write(taken, "mine")
    assert (cli("init my-site")[0], own.read_text(), list(Path().glob("my-site*"))) == (2, "mine", [own])


def test_list_describes_all_that_can_be_named(cli):
    listed = json.loads(cli("list --json")[1])
    assert listed["scenarios"].keys() == bundled().keys()
    assert all(text for section in listed.values() for text in section.values())
    assert {"my-site", "battery", "schedule", "ieee-rts", "battery-usd-2019"} <= set(cli("list")[1].split())


def test_schema_goes_to_standard_output_or_a_file(cli):
    cli("schema -o saved.json")
    assert "extends" in json.loads(Path("saved.json").read_text())["properties"]
    assert cli("schema")[1] == Path("saved.json").read_text()


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_an_example(cli, name):
    status, out, _ = cli(f"{name} --help")
    assert (status, f"cosim {name}" in out.partition("Example")[2]) == (0, True)


def test_version(cli):
    assert cli("--version") == (0, f"cosim {version('grid-cosim')}\n", "")


def test_help_imports_nothing_heavy():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "cosim", "--help"], capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, "typer" in imported) == (0, True)
    assert not imported & {"numpy", "pandas", "pydantic", "numba", "h5py", "yaml"}
