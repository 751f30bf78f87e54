import pandas as pd
import pytest
from scenario_files import write

import cosim
from cosim.simulation.checking import check
from cosim.simulation.likely_mistakes import SYSTEM_KEYS
from cosim.studies.hosting import checked_buses
from cosim.studies.sizing.checks import check_study

DAY = "time: {start: 2023-01-01, duration: 1d}\n"
SITE = f"""{DAY}\
series:
  meter: {{values: [100, 50], repeat: true}}
components:
  plant: {{type: load, p_kw: meter}}
  solar: {{type: pv, rated_kw: 80, profile: 0.5}}
  bess: {{type: battery, power_kw: 50, energy_kwh: 100}}
controllers:
  rule: {{type: schedule, target: bess, p_kw: 5}}
"""
FEEDER = {"network.case": "case33bw", **{f"components.{name}.bus": 5 for name in ("plant", "solar", "bess")}}
RISING = pd.Series(range(100, 148), pd.date_range("2023-01-01", periods=48, freq="h"), name="kWh", dtype=float)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("site.yaml", SITE)


def write_meter(header, values):
    rows = (f"2023-01-01 {index // 2:02d}:{index % 2 * 30:02d},{value}" for index, value in enumerate(values))
    write("meter.csv", "\n".join([f"Time,{header}", *rows]))


@pytest.mark.parametrize("source", ["site.yaml", "my-site", "feeder-year", "twenty-six-unit"])
def test_a_sound_scenario_has_no_issues_and_no_warnings(source):
    findings = check(source)
    assert (findings.faults, findings.warnings) == ([], [])


def test_issues_of_every_stage_come_at_once_and_none_that_only_follows():
    text = """\
        time: {start: 2023-01-01, duration: 2d}
        network: {case: case33bw, solvr: fast}
        series:
          meter:
            file: missing.csv
          other: {values: [1], repet: true}
          short: {values: [1, 2]}
        components:
          plant: {type: load, bus: 24, p_kw: meter, power_factor: 95}
          shop: {type: load, bus: 77, p_kw: other}
          mill: {type: load, bus: 7, p_kw: short}
          solar: {type: solar, bus: 17}
          bess: {type: battery, bus: 9, power_kw: 750, energy_kwh: 3000}
          spare: {type: battery, bus: 9, power_kw: -750, energy_kwh: 3000}
        controllers:
          first: {type: schedule, target: bes, p_kw: 4}
          second: {type: schedule, target: spare, p_kw: 4}
        events:
          - {at: 14:00, outage: grid}
          - {at: 2023-01-01 14:00, outage: solar}
          - {at: 2023-01-01 14:00, outage: line.99}
        expect:
          - {signal: bess.sco, at_least: 0}
        """
    issues = check(write("bad.yaml", text)).faults
    assert [issue.line for issue in issues] == [2, 5, 6, 7, 9, 10, 12, 14, 16, 19, 21, 23]
    assert all(issue.file == "bad.yaml" and issue.field and issue.remedy for issue in issues)
    assert issues[1].problem.startswith("missing.csv")


def test_files_are_looked_for_even_without_a_time():
    issues = check("site.yaml", {"time.step": 7, "series.meter.file": "missing.csv"}).faults
    assert {issue.field for issue in issues} == {"time.step", "series.meter.file"}


def test_a_series_is_shown_as_it_was_understood_even_if_its_gap_is_an_issue():
    write_meter("Energy (kWh)", [10, "", *[20] * 45, 30])
    findings = check("site.yaml", {"series.meter": {"file": "meter.csv"}})
    reading = findings.series["meter"]
    assert [reading[key] for key in ("unit", "step", "gaps")] == ["kW", "30min", 1]
    assert [reading[key] for key in ("minimum", "mean", "maximum")] == pytest.approx([20, 40, 60])
    assert [issue.field for issue in findings.faults] == ["series.meter"]


def test_the_network_is_shown_with_the_figures_of_baran_and_wu():
    network = check("site.yaml", FEEDER).network
    assert (network["buses"], network["elements"]) == (33, {"line": 37, "load": 32})
    assert (network["load_kw"], network["load_kvar"]) == pytest.approx((3715, 2300))


def test_variants_and_varied_paths_are_checked():
    text = """\
        extends: site.yaml
        variants:
          sound: {components.bess.energy_kwh: 50}
          misspelt:
            components.bess.power_kw: 5
            components.bess.enrgy_kwh: 50
        size:
          vary:
            components.bes.power_kw: [1, 2]
        """
    assert [issue.line for issue in check(write("study.yaml", text), check_size=check_study).faults] == [6, 9]


@pytest.mark.parametrize(
    ("changes", "field", "words"),
    [
        ({**FEEDER, "series.meter.unit": "MW", "series.meter.scale": 37.15}, "components.plant", "1,000 times"),
        ({"components.bess.power_mw": 50, "components.bess.energy_mwh": 100}, "components.bess", "out of scale"),
        ({"components.solar.rated_kw": 0.08}, "components.solar", "out of scale"),
        ({"components.bess.energy_mwh": 100}, "components.bess", "2,000 h"),
        (
            {"series.sun": {"values": [0.9] * 3 + [0] * 21}, "components.solar.profile": "sun"},
            "components.solar",
            "midnight",
        ),
        ({"components.solar.profile": 50}, "components.solar.profile", "normalize"),
        ({"series.meter": {"builtin": "ieee-rts"}}, "components.plant.p_kw", "per unit"),
        ({"series.meter.scale": -1}, "components.plant", "feeds in"),
        ({"components.grid.price_per_kwh": 85}, "components.grid", "price_per_mwh"),
        ({"components.plant.bus": 3}, "components.plant", "no network"),
        ({"controllers.rule": None}, "components.bess", "No rule"),
        ({"series.spare": {"values": [1]}}, "series.spare", "Nothing uses"),
        ({"series.meter": {"file": "meter.csv"}}, "series.meter", "no unit"),
        ({"events.0": {"at": "2024-01-01", "outage": "bess"}}, "events.0.at", "outside the run"),
        ({"expect.0": {"summary": "peak_import", "at_most": 1}}, "expect.0", "'peak_import_kw'"),
        ({"expect.0": {"summary": "import_kwh", "at_most": "demand_kw"}}, "expect.0", "'demand_kwh'"),
        ({"expect.0": {"summary": "bes.soc_final", "at_most": 1}}, "expect.0", "'bess'"),
        ({**FEEDER, "expect.0": {"summary": "overload_hours", "equals": 0}}, "expect.0", "No branch has a rating"),
        ({"size": {"vary": {"components.bess.power_kw": [1]}, "minimize": "total_costs"}}, "size.minimize", "_cost'?"),
        ({"series.meter": None, "components.plant.p_kw": RISING}, "components.plant.p_kw", "`readings`"),
    ],
)
def test_a_likely_mistake_is_a_warning(changes, field, words):
    write_meter("Load", [80] * 48)
    findings = check("site.yaml", changes)
    assert (findings.faults, [warning.field for warning in findings.warnings]) == ([], [field])
    assert words in str(findings.warnings[0])


def test_no_key_of_a_run_is_taken_for_a_misspelling():
    changes = {
        **FEEDER,
        "components.grid": {"type": "grid", "demand_charge_per_kw": 1, "import_limit_kw": 1, "export_limit_kw": 1},
        "components.diesel": {"type": "generator", "bus": 5, "p_max_kw": 10},
        "components.bess.technology": "lead-acid-usd-2018",
        "economics": {"unserved_cost_per_kwh": 5, "loss_growth_rate": 0.01, "upgrade_cost_per_kw": 100},
        "economics.horizon_years": 10,
    }
    summary = cosim.run(cosim.load("site.yaml", changes)).summary
    assert {"deferral_benefit", "fuel_cost"} <= {key for key in summary if "." not in key} <= set(SYSTEM_KEYS)


@pytest.mark.parametrize("field", ["components.plant.p_kw", "network.load_profile"])
def test_the_issue_of_a_series_with_no_name_lies_at_its_key(field):
    short = pd.Series(1.0, pd.date_range("2023-01-01", periods=12, freq="h"))
    (issue,) = check("site.yaml", {**FEEDER, field: short}).faults
    assert (issue.field, "`data`" in issue.remedy) == (field, True)


@pytest.mark.parametrize(
    ("name", "attrs", "key", "options", "factor"),
    [
        ("use", {"unit": "kWh"}, "p_kw", None, "2"),
        ("p_mw", {}, "p_kw", {}, "1000"),
        ("plant.p_kw", {}, "p_mw", None, "0.001"),
        ("p_mw", {}, "p_mw", None, None),
        ("use", {"unit": "kWh"}, "p_kw", {"unit": "kWh"}, None),
        ("use", {"unit": "kWh"}, "p_kw", {"unit": "kW"}, None),
    ],
)
def test_a_unit_that_arithmetic_may_have_outdated_is_a_warning(name, attrs, key, options, factor):
    meter = pd.Series(0.1, pd.date_range("2023-01-01", periods=48, freq="30min"), name=name)
    meter.attrs = attrs
    named = {} if options is None else {"meter": {"data": meter, **options}}
    plant = {"type": "load", key: "meter" if named else meter}
    findings = check({"time": {"start": "2023-01-01", "duration": "1d"}, "series": named, "components": {"a": plant}})
    factors = [warning.problem.rpartition("multiplied by ")[2] for warning in findings.warnings]
    assert (findings.faults, factors) == ([], [factor] if factor else [])


@pytest.mark.parametrize(
    ("hosting", "fields"),
    [
        ({"component": "roof", "buses": [17]}, []),
        ({"component": "rof"}, ["hosting.component"]),
        ({"component": "bess"}, ["hosting.component"]),
        ({"component": "roof", "buses": [17, 99]}, ["hosting.buses.1"]),
    ],
)
def test_the_hosting_section_is_checked(hosting, fields):
    components = {
        "roof": {"type": "pv", "each": [3, 4], "rated_kw": 8, "profile": 1},
        "bess": {"type": "battery", "bus": 3, "power_kw": 5, "energy_kwh": 5},
    }
    feeder = {"time": {"start": "2023-01-01", "duration": "1h"}, "network": {"case": "case33bw"}}
    findings = check(feeder | {"components": components, "hosting": hosting}, check_hosting=checked_buses)
    assert [issue.field for issue in findings.faults] == fields
