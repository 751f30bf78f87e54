import random

import builders
import pytest
from scenario_files import issue_of, issues_of, write_base

import cosim
from cosim.errors import InputError
from cosim.scenario.draft import override
from cosim.scenario.loading import load, parse_override
from cosim.scenario.structure import to_plain
from cosim.spec import seconds_of


@pytest.fixture
def base(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return load(write_base(tmp_path))


def test_what_is_untouched_stays_the_same_object(base):
    before = to_plain(base)
    changed = override(base, {"components.bess.energy_mwh": 2})
    assert changed.components["bess"].energy_kwh == 2000
    assert list(changed.components) == ["plant", "bess"]
    assert changed.components["plant"] is base.components["plant"]
    assert all(getattr(changed, name) is getattr(base, name) for name in ("time", "network", "series", "events"))
    assert to_plain(base) == before


def test_list_items_are_changed_removed_and_added(base):
    changed = override(base, {"components.bess.stages.0": None, "events.0.duration": "3h"})
    assert ([stage.until_soc for stage in changed.components["bess"].stages], changed.events[0].duration) == ([1], "3h")
    assert override(base, {"events.1": {"at": "2023-01-01", "outage": "bess"}}).events[1].outage == "bess"


def test_an_index_means_the_item_that_it_meant_before_the_changes(base):
    stages = "components.bess.stages"
    four = override(base, {f"{stages}.3": {"until_soc": 0.3}, f"{stages}.2": {"until_soc": 0.2}})
    changed = override(four, {f"{stages}.0": None, f"{stages}.1": None, f"{stages}.2.limit_kw": 7})
    assert [(stage.until_soc, stage.limit_kw) for stage in changed.components["bess"].stages] == [(0.2, 7), (0.3, 0)]


def test_none_removes_an_entry_or_a_section_and_restores_a_default(base):
    changed = override(base, {"controllers.rule": None, "events": None, "network.load_scale": None, "time.step": None})
    assert (changed.controllers, changed.events, changed.network.load_scale) == ({}, [], 1)
    assert "events" not in to_plain(changed)


def test_a_key_that_differs_from_its_field_is_kept_and_changed(base):
    assert override(base, {"components.plant.bus": 3}).components["plant"].demand == "meter"
    assert override(base, {"components.plant.p_mw": 0.5}).components["plant"].demand == 500


def test_the_scale_of_a_series_stays_in_the_unit_of_its_key():
    plant = {"type": "load", "p_mw": {"series": "shape", "scale": 0.5}}
    site = builders.scenario(values={"shape": [1]}, components={"plant": plant})
    assert to_plain(site)["components"]["plant"] == plant
    assert cosim.run(site.override({"components.plant.p_mw.scale": 0.25})).summary["import_kwh"] == 250
    assert cosim.run(site.override({"components.plant.power_factor": 0.9})).summary["import_kwh"] == 500
    assert "held as p_mw" in issue_of(site.override, {"components.plant.p_kw.scale": 250}).problem


def test_one_value_cannot_be_set_in_two_units(base):
    changes = {"components.bess.energy_kwh": 5, "components.bess.energy_mwh": 5}
    assert issue_of(override, base, changes).remedy == "Keep one"


@pytest.mark.parametrize("changes", [[], ["time.step=2h"], "time.step=2h"])
def test_changes_must_be_a_mapping(base, changes):
    assert issue_of(base.override, changes) == issue_of(load, "base.yaml", changes)


def test_a_preset_leaves_nothing_behind(base):
    lead = override(base, {"components.bess.technology": "lead-acid-usd-2018", "components.bess.costs.life_years": 3})
    bess = override(lead, {"components.bess.technology": "zinc-bromine-usd-2018"}).components["bess"]
    assert (bess.charge_efficiency, bess.costs.capital_per_kwh, bess.costs.life_years) == (0.85, 400, 3)
    bess = override(lead, {"components.bess.technology": None}).components["bess"]
    assert (bess.charge_efficiency, bess.costs.capital_per_kwh, bess.costs.life_years) == (1, 0, 3)


def test_a_device_is_changed_without_its_file(base, tmp_path):
    (tmp_path / "devices.py").unlink()
    assert override(base, {"components.bess.power_kw": 1}).components["bess"].power_kw == 1


def test_the_order_of_changes_does_not_matter(base):
    changes = [("series.meter.repeat", True), ("series.meter.values", [1]), ("controllers.rule.plan_kw", 1)]
    changes += [("controllers.rule.type", "devices.py:Plan"), ("network.solver", "pandapower"), ("network", {})]
    changed = override(base, dict(changes))
    assert changed == override(base, dict(reversed(changes)))
    assert (changed.series["meter"].repeat, changed.network.solver) == (True, "pandapower")


def test_keys_that_are_paths_themselves_can_be_reached(base):
    event = {"at": "2023-01-01", "set": {"bess.power_kw": 1}}
    changed = override(override(base, {"events.0": event}), {"events.0.set.bess.power_kw": 2, "events.0.set.a.b": 3})
    assert changed.events[0].set == {"bess.power_kw": 2, "a.b": 3}


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        ("components.bes.power_kw", 1, "Did you mean 'bess'?"),
        ("components.bess.powr_kw", 1, "Did you mean 'power_kw'?"),
        ("components.bess.powr_kw", None, "Did you mean 'power_kw'?"),
        ("component.bess.power_kw", 1, "Did you mean 'components'?"),
        ("bess.power_kw", 1, "components.bess"),
        ("components.bes", None, "Did you mean 'bess'?"),
        ("series.metr.unit", "kW", "Did you mean 'meter'?"),
        ("components.bess.power_kw", -1, "at least 0"),
        ("components.bess.power_kw", True, "not a number"),
        ("components.bess.power_kw.x", 1, "one value"),
        ("events.5.at", 1, "no item"),
        ("controllers.bess", {"type": "devices.py:Cap", "limit_kw": 1}, "component too"),
        ("time", None, "missing"),
        ("a..b", 1, "dotted path"),
    ],
)
def test_a_bad_change_is_one_issue_with_its_remedy(base, path, value, words):
    assert words in str(issue_of(override, base, {path: value}))
    assert words in str(issue_of(load, "base.yaml", {path: value}))


def test_all_bad_changes_are_reported(base):
    changes = {"components.bess.power_kw": -1, "components.plant.bus": [], "time.step": "x"}
    assert {found.field for found in issues_of(override, base, changes)} == set(changes)


@pytest.mark.parametrize(
    ("text", "value"),
    [("1e3", 1000.0), ("23:00", "23:00"), ("no", "no"), ("null", None), ("[1, 2]", [1, 2]), ("{a: b}", {"a": "b"})],
)
def test_a_setting_is_read_as_in_a_file(text, value):
    assert parse_override(f"a.b = {text}") == ("a.b", value)


@pytest.mark.parametrize("text", ["Meter #2", "a=b", "C:\\data\\new.csv", "*", "note: this"])
def test_a_lone_text_needs_no_quotes(text):
    assert parse_override(f"a={text}") == ("a", text)


@pytest.mark.parametrize("text", ["a.b", "a.b=", "=1", "a=[1", "a={b: }"])
def test_a_broken_setting_is_refused(text):
    assert issue_of(parse_override, text).file == "--set"


def paths_of(value, prefix=""):
    items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    return [path for key, item in items for path in (f"{prefix}{key}", *paths_of(item, f"{prefix}{key}."))]


def outcome(function, *arguments):
    try:
        return function(*arguments)
    except InputError:
        return "refused"


def test_changing_a_scenario_agrees_with_loading_it_changed(base):
    rng = random.Random(4)
    plain = to_plain(base)
    paths = paths_of(plain)
    numbers = [0, 1, 0.5, -1, 10**400, float("nan")]
    values = [None, None, *numbers, True, "", "x", "2h", [], [1], {}, {"a": 1}, {1: 2}, b"x"]
    outcomes = []
    for _ in range(1500):
        endings = ["", "", "", "", ".0", ".x", ".file", ".type"]
        changes = {rng.choice(paths) + rng.choice(endings): rng.choice(values) for _ in range(rng.randint(1, 2))}
        outcomes.append(outcome(override, base, changes))
        assert outcomes[-1] == outcome(load, plain, changes), changes
    assert 100 < outcomes.count("refused") < 1450


def test_a_duration_is_the_sum_of_its_parts_or_is_refused(base):
    rng = random.Random(5)
    for _ in range(300):
        days, hours, minutes = rng.randrange(400), rng.randrange(50), rng.randrange(1, 200)
        text = rng.choice(["", " "]).join([f"{days}d", f"{hours}h", f"{minutes}min"])
        steps = override(base, {"time.duration": text, "time.step": "60s"}).time.timeline().steps
        assert steps == days * 1440 + hours * 60 + minutes
        noise = "".join(rng.choices([*"019.-e ,:", "d", "h", "min", "s", "m", "9" * 12, "\u0663"], k=rng.randrange(6)))
        changed = outcome(override, base, {"time.duration": noise, "time.step": "1s"})
        assert changed == "refused" or changed.time.timeline().steps == seconds_of(noise) > 0


def test_a_composites_part_is_changed_and_its_keys_are_known():
    feeder = load("feeder-year")
    homes = override(feeder, {"components.homes.battery.power_kw": 1}).components["homes"]
    assert (homes.battery.power_kw, homes.battery.energy_kwh) == (1, 280)
    assert homes.pv is feeder.components["homes"].pv
    for change in (override, lambda _, changes: load("feeder-year", changes)):
        assert "'power_kw'" in issue_of(change, feeder, {"components.homes.battery.powr_kw": 1}).remedy


def test_the_implied_grid_can_be_changed(base):
    assert override(base, {"components.grid.price_per_mwh": 50}).components["grid"].price_per_kwh == 0.05


def test_a_device_made_in_python_keeps_its_class(base):
    store = type(base.components["bess"])(power_kw=1, energy_kwh=2)
    homes = {"type": "microgrid", "pv": store}
    changes = {"components.bess.power_kw": 5, "components.homes.pv.power_kw": 6}
    changed = load({"time": base.time, "components": {"bess": store, "homes": homes}}, changes).components
    assert [(type(one), one.power_kw) for one in (changed["bess"], changed["homes"].pv)] == [
        (type(store), 5),
        (type(store), 6),
    ]
