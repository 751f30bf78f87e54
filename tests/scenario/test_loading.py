import codecs
import json
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scenario_files import BASE, issue_of, issues_of, write, write_base

import cosim
from cosim.errors import InputError, InputIssue
from cosim.scenario.bundled import bundled
from cosim.scenario.loading import load, load_with_origins
from cosim.scenario.schema import Scenario
from cosim.scenario.structure import to_plain

DAY = {"start": "2023-01-01", "duration": "1d"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_base(tmp_path)
    return tmp_path


def child(text):
    return load(write("child.yaml", f"extends: base.yaml\n{text}\n"))


def edited(old, new):
    assert old in BASE
    return write("edited.yaml", BASE.replace(old, new))


@pytest.mark.parametrize(
    ("mark", "encoding", "line_end"),
    [(codecs.BOM_UTF8, "utf-8", "\r\n"), (b"", "utf-16", "\r\n"), (b"", "utf-16-be", "\n"), (b"", "cp1252", "\r")],
)
def test_encodings_and_line_ends_change_nothing(mark, encoding, line_end, caplog):
    text = f"{BASE}description: Größe\n"
    Path("saved.yaml").write_bytes(mark + text.replace("\n", line_end).encode(encoding))
    assert load("saved.yaml") == load("base.yaml", {"name": "saved", "description": "Größe"})
    assert ("not UTF-8" in caplog.text) == (encoding == "cp1252")


def test_paths_start_at_the_file_that_states_them(folder):
    write("study/child.yaml", "extends: ../base.yaml\nseries: {own: {file: own.csv}}")
    scenario = load("study/child.yaml")
    assert scenario.series["meter"].file == str(folder / "data" / "meter.csv")
    assert scenario.series["own"].file == str(folder / "study" / "own.csv")
    assert scenario.components["bess"].type == f"{folder / 'devices.py'}:Store"


def test_an_override_finds_its_file_in_the_working_directory_first(folder):
    base = write_base("study")
    write("study/x.csv", "1")
    assert load(base, {"series.meter.file": "x.csv"}).series["meter"].file == str(folder / "study" / "x.csv")
    write("x.csv", "1")
    assert load(base, {"series.meter.file": "x.csv"}).series["meter"].file == str(folder / "x.csv")


def test_a_windows_path_is_found_and_an_escaped_one_refused(folder):
    meter = write(folder / "data" / "meter.csv", "1")
    assert load(edited("data/meter", "data\\meter")).series["meter"].file == str(meter)
    assert "backslash" in issue_of(load, edited("data/meter.csv", '"data\\new.csv"')).remedy


def test_the_name_is_the_files_and_is_not_inherited():
    write("base.yaml", f"name: original\n{BASE}")
    assert (load("base").name, child("").name) == ("original", "child")


def test_mappings_merge_lists_replace_and_null_removes():
    scenario = child("components: {bess: {power_kw: 7, stages: [{until_soc: 0.9}]}, plant: null}\nnetwork: null")
    bess = scenario.components["bess"]
    assert (bess.power_kw, bess.energy_kwh, len(bess.stages)) == (7, 400, 1)
    assert (list(scenario.components), scenario.network.case) == (["bess"], None)


def test_a_key_in_mw_replaces_the_one_in_kw():
    assert child("components: {bess: {energy_mwh: 2}}").components["bess"].energy_kwh == 2000
    assert load("base.yaml", {"components.bess.energy_mwh": np.int64(2)}).components["bess"].energy_kwh == 2000
    assert "both" in issue_of(child, "components: {bess: {energy_mwh: 2, energy_kwh: 5}}").problem.lower()


@pytest.mark.parametrize("extra", ["", ", limit_kw: null"])
def test_a_new_type_keeps_the_keys_that_it_has_too(extra):
    rule = child(f"controllers: {{rule: {{type: 'devices.py:Plan', plan_kw: 5{extra}}}}}").controllers["rule"]
    assert (type(rule).__name__, rule.target, rule.plan_kw) == ("Plan", "bess", 5)


def test_a_new_source_replaces_the_old():
    scenario = child("series: {meter: {values: [1]}}\nnetwork: {file: net.json}")
    assert to_plain(scenario)["series"]["meter"] == {"values": [1]}
    assert (scenario.network.case, scenario.network.load_scale) == (None, 2)
    assert child("series: {meter: {file: other.csv}}").series["meter"].column == "Load"


def test_null_for_a_default_is_harmless_and_for_a_misspelling_an_issue():
    assert child("components: {bess: {soc_min: null}}").components["bess"].soc_min == 0
    assert issue_of(child, "components: {bes: null}").remedy == "Did you mean 'bess'?"
    assert issue_of(child, "components: {bess: {stags: null}}").remedy == "Did you mean 'stages'?"


def test_a_variant_that_removes_something_still_does_when_it_is_stated_again():
    write("base.yaml", f"{BASE}variants: {{lean: {{components.bess: null, time.step: 2h}}}}")
    variants = child("variants: {lean: {components.bess: null, time.step: null}}").variants
    assert variants == {"lean": {"components.bess": None}}


def test_a_blank_removes_nothing():
    assert list(child("components:\n#  bess: null").components) == ["plant", "bess"]
    found = issue_of(child, "components:\n  bess:")
    assert (found.line, found.problem) == (3, "'bess' has no value")
    assert issue_of(load, edited("power_kw: 100", "power_kw:")).line == 9


def test_a_circle_of_files_is_refused():
    write("a.yaml", "extends: b.yaml")
    write("b.yaml", "\nextends: ./a.yaml")
    found = issue_of(load, "a.yaml")
    assert (found.file, found.line) == ("b.yaml", 2)
    assert "a.yaml extends b.yaml extends a.yaml" in found.problem


def test_a_missing_file_suggests_the_nearest():
    assert issue_of(load, "bsae.yaml").remedy == "Did you mean 'base.yaml'?"
    found = issue_of(load, write("child.yaml", "\nextends: bsae.yaml"))
    assert (found.file, found.line, found.field) == ("child.yaml", 2, "extends")


def test_all_issues_come_at_once_each_from_its_own_file():
    write("base.yaml", BASE.replace("energy_kwh: 400", "energy_kwh: -1").replace("1d}", "1 day}"))
    text = """\
        extends: base.yaml
        components:
          bess:
            power_mw: -2
            soc_mni: 0.1
            soc_mni: 0.2
          line: {type: "devices.py:Stor"}
        events:
          - {at: 14:00, outage: grid}
        """
    found = issues_of(load, write("child.yaml", text), {"network.solver": "fats"})
    assert [(each.file, each.line, each.field) for each in found] == [
        ("base.yaml", 1, "time.duration"),
        ("base.yaml", 10, "components.bess.energy_kwh"),
        ("child.yaml", 4, "components.bess.power_mw"),
        ("child.yaml", 6, "components.bess.soc_mni"),
        ("child.yaml", 6, "components.bess.soc_mni"),
        ("child.yaml", 7, "components.line.type"),
        ("child.yaml", 7, "components.line"),
        ("child.yaml", 9, "events.0.at"),
        ("overrides", None, "network.solver"),
    ]
    assert all(each.remedy for each in found)


@pytest.mark.parametrize(
    ("old", "new", "field", "words"),
    [
        ("energy_kwh", "enrgy_kwh", "components.bess.enrgy_kwh", "Did you mean 'energy_kwh'?"),
        ("energy_kwh", "enrgy_mwh", "components.bess.enrgy_mwh", "Did you mean 'energy_mwh'?"),
        ("1d}", "1d, timezone: GMT+15}", "time.timezone", "such as Europe/Berlin or UTC+1"),
        ("power_kw: 100", "power_mw: '0,1'", "components.bess.power_mw", "a decimal point"),
        ("case: case33bw", "solver: FAST, case: case33bw", "network.solver", "Did you mean 'fast'?"),
        ("time:", "tme:", "tme", "Did you mean 'time'?"),
        ("{until_soc: 1}", "{until_soc: 1, limit: 3}", "components.bess.stages.1.limit", "'limit_kw'"),
        ("until_soc: 1}", "until_soc: 95}", "components.bess.stages.1.until_soc", "write 0.95"),
        ("power_kw: 100", "power_kw: 100 kW", "components.bess.power_kw", "number alone"),
        ("power_kw: 100", "power_mw: 0.1 MW", "components.bess.power_mw", "'0.1 MW' is not a number"),
        ("p_kw: meter", "p_kw: {series: meter, mega_key: p_mw}", "components.plant.p_kw.mega_key", "no key"),
        ("load_scale: 2", "vm_max_pu: 105", "network.vm_max_pu", "at most 2"),
        ("power_kw: 100", "power_kw: 1,5", "components.bess.power_kw", "decimal point"),
        ("power_kw: 100", "power_kw: true", "components.bess.power_kw", "true is not a number"),
        ("power_kw: 100", "power_kw: .nan", "components.bess.power_kw", "finite"),
        ("p_kw: meter", "p_kw: {series: meter, scal: 2}", "components.plant.p_kw.scal", "'scale'"),
        ("p_kw: meter", "p_kw: 1, bus: [1]", "components.plant.bus", "a whole number or text"),
        (", limit_kw: 50", "", "controllers.rule.limit_kw", "missing"),
        ("  rule:", "  bess:", "controllers.bess", "component too"),
        ("  plant:", "  a.b:", "components.a.b", "cannot be a name"),
        ("  plant:", "  a/b:", "components.a/b", "cannot be a name"),
        ("time:", "name: ../x\ntime:", "name", "result file"),
    ],
)
def test_one_mistake_gives_one_issue_on_its_line(old, new, field, words):
    found = issue_of(load, edited(old, new))
    assert (found.field, found.line) == (field, BASE[: BASE.index(old)].count("\n") + 1)
    assert words in str(found)


def test_a_later_issue_gets_its_file_and_line():
    write("child.yaml", "extends: base.yaml\ncomponents:\n  bess:\n    energy_mwh: 1")
    _, origins = load_with_origins("child.yaml")
    fields = ["components.bess.energy_kwh", "components.bess.power_kw", "events.0.at"]
    late = InputError(
        *(InputIssue("wrong", field=field) for field in fields), InputIssue("wrong", "", "meter.csv", 3, "series")
    )
    places = [(each.file, each.line) for each in origins.locate(late).faults]
    assert places == [("child.yaml", 4), ("base.yaml", 9), ("base.yaml", 17), ("meter.csv", 3)]


def test_a_mapping_may_hold_objects_and_is_left_as_it_was():
    bess = load("base.yaml").components["bess"]
    given = {"time": dict(DAY), "components": {"bess": bess}, "series": {"meter": pd.Series([1.0, 2.0])}}
    assert load(given).components["bess"] is bess
    changed = load(given, {"components.bess.power_kw": 1, "time.step": "15min"})
    assert (changed.components["bess"].power_kw, list(changed.series["meter"].data)) == (1, [1, 2])
    assert (given["time"], given["components"]["bess"]) == (DAY, bess)


def test_a_scenario_does_not_follow_later_changes_to_its_objects():
    import pandapower as pp

    net, meter = pp.create_empty_network(), pd.Series([1.0, 2.0])
    pp.create_load(net, pp.create_bus(net, 20), 1.0)
    scenario = load({"time": DAY, "network": net, "series": {"meter": meter}}).override({"network.load_kw": meter})
    net.load.loc[0, "p_mw"], meter[0] = 5.0, 5.0
    network = scenario.network
    assert (network.net.load.p_mw[0], network.load_kw[0], scenario.series["meter"].data[0]) == (1, 1, 1)


def test_calling_the_class_is_loading():
    sections = {"time": DAY, "components": {"plant": {"type": "load", "p_mw": 1}}}
    assert Scenario(**sections) == load(sections)
    assert (
        issue_of(lambda: Scenario(time=DAY, components={"bus": {"type": "load", "p_kw": 1}})).field == "components.bus"
    )
    assert issue_of(lambda: Scenario(time={"start": "2023-01-01"})).field == "time.duration"


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        ("components.plant.p_mw", 10**400, "too large"),
        ("components.plant.bus", -(10**5000), "too large"),
        ("components.plant.p_kw", np.True_, "not a number"),
        ("components.plant.p_kw", np.ones((24, 2)), "one number for each step"),
        ("components.plant.p_kw", [1, 2], "{values: [...]} under `series`"),
        ("network.profiles", pd.DataFrame({"load.0": [1]}), "{data: ...} under `series`"),
        ("series.meter", [1, 2], "{values: [...]}"),
        ("network", "case33bw", "{case: case33bw}"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_an_object_that_does_not_fit_is_told_where_it_goes(path, value, words):
    for found in issue_of(load, "base.yaml", {path: value}), issue_of(load("base.yaml").override, {path: value}):
        assert (found.field, words in str(found)) == (path, True)


def test_arrays_and_zones_of_pandas_serve_as_they_are():
    index = pd.date_range("2023-01-01", periods=2, tz="Europe/Berlin")
    vary = {"components.bess.bus": pd.Index([3, 4]), "components.bess.power_kw": list(np.arange(2))}
    scenario = load("base.yaml", {"time.timezone": index.tz, "size": {"vary": vary}})
    assert (scenario.time.timezone, json.dumps([*scenario.size.vary.values()])) == ("Europe/Berlin", "[[3, 4], [0, 1]]")


def test_plain_data_loads_to_the_same_scenario_from_anywhere(monkeypatch):
    scenarios = [child("components: {plant: {p_mw: meter}, bess: {technology: lead-acid-usd-2018}}")]
    scenarios += map(load, bundled())
    monkeypatch.chdir(write("elsewhere/x", "").parent)
    for scenario in scenarios:
        assert load(json.loads(json.dumps(to_plain(scenario), allow_nan=False))) == scenario


def test_objects_in_memory_are_told_apart_by_content():
    def placeholder(values, start="2023-01-01"):
        series = pd.Series(values, pd.date_range(start, periods=2, freq="h"))
        return to_plain(load({"time": DAY, "series": {"meter": series}}))["series"]["meter"]["data"]

    assert placeholder([1.0, 2.0]) == placeholder([1.0, 2.0])
    assert len({placeholder([1.0, 2.0]), placeholder([1.0, 3.0]), placeholder([1.0, 2.0], "2023-01-02")}) == 3


def test_a_pandapower_net_is_told_apart_by_content():
    import pandapower as pp

    def placeholder():
        scenario = load({"time": DAY, "network": net}, {"network.load_scale": 2})
        return to_plain(scenario)["network"]["net"]

    net = pp.create_empty_network()
    pp.create_load(net, pp.create_bus(net, 20), 1.0)
    first = placeholder()
    net.res_bus.loc[0, "vm_pu"] = 1.0
    assert placeholder() == first
    net.load.loc[0, "p_mw"] = 2.0
    assert placeholder() != first


def test_a_mangled_file_loads_or_is_refused_with_its_place():
    rng = random.Random(3)
    pieces = ["", "null", "[]", "{}", "[1]", "{a: 1}", "true", "-1", "1e999", "x", ":", "\n", "  ", "9" * 400, "''"]
    words = [(index, word) for index, word in enumerate(BASE.split(" ")) if word]
    for _ in range(400):
        text = BASE.split(" ")
        for index, word in rng.sample(words, 2):
            text[index] = rng.choice(pieces) + word[len(word.rstrip(",}\n")) :]
        try:
            load(write("mangled.yaml", " ".join(text)))
        except InputError as error:
            assert all(each.file == "mangled.yaml" and (each.line or each.field) for each in error.faults)


@pytest.mark.parametrize(
    ("start", "zone", "in_utc"),
    [
        ("2024/01/12", "UTC-7", "2024-01-12 07:00"),
        ("12 Jan 2024", "UTC+5:30", "2024-01-11 18:30"),
        ("13/01/2024 2:30 pm", "GMT+1", "2024-01-13 13:30"),
        ("12.01.2024", "UTC", "2024-01-12 00:00"),
    ],
)
def test_times_and_zones_as_people_write_them(start, zone, in_utc):
    time = load({"time": {"start": start, "duration": "1d", "timezone": zone}}).time
    assert time.timeline().start_s == pd.Timestamp(in_utc).timestamp()


@pytest.mark.parametrize("start", ["01/12/2024", "12 Jan 24", "12 Jan", "2024/02/30"])
def test_a_doubtful_date_is_refused(start):
    with pytest.raises(InputError, match=r"time\.start"):
        load({"time": {"start": start, "duration": "1d"}})


def test_a_quoted_number_is_a_number_unless_a_series_has_that_name():
    loads = {"a": {"type": "load", "p_mw": "1.5"}, "b": {"type": "load", "p_kw": "2023"}}
    scenario = {"time": {"start": "2024-01-01", "duration": "1h"}, "components": loads}
    assert cosim.run(scenario).summary["import_kwh"] == 3523
    assert cosim.run(scenario | {"series": {"2023": {"values": [7]}}}).summary["import_kwh"] == 1507


@pytest.mark.parametrize("key", ["import_price_per_kwh", "export_charge_per_kw", "import_limit_kvar"])
def test_a_key_with_another_meaning_is_not_suggested(key):
    with pytest.raises(InputError, match="Choose from") as caught:
        load({"time": {"start": "2024-01-01", "duration": "1h"}, "components": {"grid": {"type": "grid", key: 1}}})
    assert "Did you mean" not in str(caught.value)


@pytest.mark.parametrize(
    ("section", "remedy"),
    [
        ({"components": {"grid": {"type": "grid", "tariff": "rate.json"}}}, "goes under urdb"),
        ({"expect": [{"summary": "import_kwh", "max": 1}]}, "Did you mean 'at_most'"),
    ],
)
def test_a_likely_guess_at_a_key_leads_to_the_right_one(section, remedy):
    with pytest.raises(InputError, match=remedy):
        load({"time": {"start": "2023-01-02", "duration": "1h"}, **section})
