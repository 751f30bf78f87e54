"""Two ways of saying or running the same thing give the same result, whatever the mix of devices and rules."""

import copy
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from networks import empty_net
from random_mixes import EVENTS, START, STORAGE_RULES, random_mix

import cosim
from cosim.spec import mega_spelling

on_one_bus = pytest.mark.parametrize("seed", range(2))
anywhere = pytest.mark.parametrize(("seed", "network"), [(1, False), (5, False), (3, True)])
POWER = re.compile(r"(?<!per)_(kw|kwh|kvar|kva)(_per_h)?$")
FLOWS = ("grid.import_kw", "network.unserved_kw", "solar.p_kw", "site.p_kw")


def assert_same(one, other, signals=None, times=1, tolerance_kw=1e-4):
    """The other's powers are `times` those of the one."""
    for name in signals or one.signals:
        ours, theirs = one.values(name), other.values(name) / (times if POWER.search(name) else 1)
        np.testing.assert_allclose(theirs, ours, rtol=0, atol=tolerance_kw, err_msg=name)
    for key in ("import_kwh", "export_kwh", "demand_kwh", "curtailed_kwh", "charged_kwh", "total_cost"):
        assert other.summary.get(key, 0) / times == pytest.approx(one.summary.get(key, 0), abs=50 * tolerance_kw), key


def assert_agree(one, other, *arguments, **keys):
    assert_same(cosim.run(one), cosim.run(other), *arguments, **keys)


def rewritten(entry, change):
    """With `change(key, number)` in place of each power and energy."""
    if isinstance(entry, list):
        return [rewritten(item, change) for item in entry]
    if type(entry) is not dict:
        return entry
    is_power = {key: POWER.search(key) and not isinstance(value, str) for key, value in entry.items()}
    return dict(change(key, v) if is_power[key] else (key, rewritten(v, change)) for key, v in entry.items())


def scaled(mix, times):
    """Impedances fall as the powers rise, so that the voltages stay."""
    other = rewritten(mix, lambda key, value: (key, value * times))
    if "plan" in mix["series"]:
        other["series"]["plan"]["scale"] = times
    if "network" in mix:
        net = other["network"]["net"] = copy.deepcopy(mix["network"]["net"])
        net.line[["r_ohm_per_km", "x_ohm_per_km"]] /= times
        for table, columns in (
            (net.line, ["c_nf_per_km", "max_i_ka"]),
            (net.trafo, ["sn_mva", "pfe_kw"]),
            (net.load, ["p_mw", "q_mvar"]),
            (net.shunt, ["q_mvar"]),
        ):
            table[columns] *= times
    return other


@anywhere
def test_energy_is_conserved(seed, network):
    summary = cosim.run(random_mix(seed, network)).summary
    supplied = sum(summary[f"{key}_kwh"] for key in ("import", "generation", "discharged", "unserved"))
    used = sum(summary.get(f"{key}_kwh", 0) for key in ("demand", "export", "charged", "loss", "shunt"))
    assert supplied == pytest.approx(used, rel=1e-6)


@anywhere
def test_the_way_of_running_changes_nothing(seed, network, tmp_path):
    mix = random_mix(seed, network)
    whole = cosim.Simulation(mix, threads=1).run()
    stepped = cosim.Simulation(mix, threads=3)
    while stepped.steps_done < stepped.steps:
        stepped.step(min(1 + stepped.steps_done % 5, stepped.steps - stepped.steps_done))
    assert_same(whole, stepped.results())
    assert_same(whole, cosim.Simulation(mix, threads=3).run(tmp_path / "run.h5"))
    assert cosim.Simulation(mix, record=[]).run().summary == pytest.approx(whole.summary, nan_ok=True)


@on_one_bus
def test_the_scenario_in_a_result_runs_again(seed):
    first = cosim.run(random_mix(seed))
    assert_same(first, cosim.run(first.scenario))


@anywhere
def test_keys_in_megawatts(seed, network):
    mix = random_mix(seed, network)
    assert_agree(mix, rewritten(mix, lambda key, value: (mega_spelling(key), value / 1000)))


@on_one_bus
def test_series_from_a_file_or_from_pandas(seed, tmp_path):
    mix = random_mix(seed)
    table = pd.DataFrame({name: series["values"] for name, series in mix["series"].items()})
    table.index = pd.date_range(START, periods=len(table), freq=mix["time"]["step"], name="time")
    table.to_csv(path := tmp_path / "series.csv")
    assert_agree(mix, mix | {"series": {name: {"file": str(path), "column": name} for name in table}})
    assert_agree(mix, mix | {"series": {name: {"data": table[name]} for name in table}})


@anywhere
def test_an_event_at_the_start_an_override_and_an_assignment(seed, network):
    mix = random_mix(seed, network, without=["set_event"])
    changes = {"site.p_kw": 33.0, "solar.rated_kw": 120.0, "bess.power_kw": 12.0, "bess.charge_efficiency": 0.9}
    overridden = cosim.run(cosim.load(mix, {f"components.{name}": value for name, value in changes.items()}))
    assert_same(overridden, cosim.run(mix | {"events": [*mix["events"], {"at": str(START), "set": changes}]}))
    simulation = cosim.Simulation(mix)
    for name, value in changes.items():
        simulation[name] = value
    simulation.step(simulation.steps)
    assert_same(overridden, simulation.results())


@anywhere
@pytest.mark.parametrize(("name", "key"), [("grid", "connected"), ("solar", "in_service"), ("bess", "in_service")])
def test_an_outage_that_never_ends(seed, network, name, key):
    mix = random_mix(seed, network, always=["grid_forming"])
    failed = mix | {"events": [*mix["events"], {"at": str(START), "outage": name}]}
    assert_agree(failed, cosim.load(mix, {f"components.{name}.{key}": False}), FLOWS)


@anywhere
def test_a_microgrid_and_its_parts(seed, network):
    mix = random_mix(seed, network, always=["microgrid"])
    apart = copy.deepcopy(mix)
    village = apart["components"].pop("village")
    place = {"bus": village["bus"]} if network else {}
    apart["components"] |= {f"village_{p}": {"type": p, **village[p], **place} for p in ("load", "pv", "battery")}
    own = {"target": "village_battery", "loads": "village_load", "sources": "village_pv"}
    apart["controllers"]["village_rules"] = {"type": "dess", **own, **village["rules"]}
    assert_agree(mix, apart, [*FLOWS, "bess.soc"])


@anywhere
@pytest.mark.parametrize("size", [{"power_kw": 0, "energy_kwh": 0}, {"power_kw": 0}, {"energy_kwh": 0}])
def test_a_battery_of_size_zero_is_none(seed, network, size):
    """A battery with power and no energy is still an inverter, which could form an island or give reactive power."""
    left_out = ["second_battery", "battery_kva", "device_outage", "set_event", "volt_var", "cycle_charging"]
    mix = random_mix(seed, network, without=left_out + ["grid_forming"] * ("power_kw" not in size))
    none = copy.deepcopy(mix)
    mix["components"]["bess"] |= size
    del none["components"]["bess"]
    none["controllers"] = {name: rule for name, rule in none["controllers"].items() if name not in STORAGE_RULES}
    if "load_following" in none["controllers"]:
        del none["controllers"]["load_following"]["storage"]
    assert_agree(none, mix, FLOWS)


@anywhere
def test_two_halves_of_a_battery_are_the_whole(seed, network):
    mix = random_mix(
        seed, network, without=["second_battery", "device_outage", "set_event", "volt_var", "grid_forming"]
    )
    halves = copy.deepcopy(mix)
    half = rewritten(mix["components"]["bess"], lambda key, value: (key, value / 2))
    halves["components"] |= {"bess": half, "twin": half}
    for rule in halves["controllers"].values():
        rule |= {key: ["bess", "twin"] for key in ("target", "storage") if rule.get(key) == ["bess"]}
    assert_agree(mix, halves, [*FLOWS, "bess.soc"])


@on_one_bus
def test_a_lossless_network_is_one_bus(seed):
    mix = random_mix(seed)
    net = empty_net()
    pp.create_ext_grid(net, pp.create_buses(net, 4, vn_kv=20)[0])
    pp.create_lines_from_parameters(net, [0, 1, 1], [1, 2, 3], 1, 0, 1e-3, 0, 1)
    spread = copy.deepcopy(mix) | {"network": {"net": net}}
    for number, device in enumerate(device for device in spread["components"].values() if device["type"] != "grid"):
        device["bus"] = 1 + number % 3
    assert_agree(mix, spread, [*FLOWS, "bess.soc"], tolerance_kw=1e-3)


@anywhere
@pytest.mark.parametrize("times", [1e-3, 1e3])
def test_scaling_all_powers_scales_all_energies(seed, network, times):
    """Controllers converge to a milliwatt, which is a watt on the first scale."""
    mix = random_mix(seed, network)
    assert_agree(mix, scaled(mix, times), [*FLOWS, "bess.soc"], times, tolerance_kw=1e-2)


@anywhere
def test_names_and_the_order_of_entries_change_nothing(seed, network):
    mix = random_mix(seed, network)
    backwards = {key: dict(reversed(mix[key].items())) for key in ("series", "components")}
    rules = reversed(mix["controllers"].values())
    assert_agree(mix, mix | backwards | {"controllers": {f"rule{n}": r for n, r in enumerate(rules)}}, FLOWS)


@on_one_bus
def test_the_order_of_two_limits_on_pv_changes_nothing(seed):
    mix = random_mix(seed, network=True, always=["export_limit", "volt_watt"])
    assert_agree(mix, cosim.load(mix, {"controllers.export_limit.priority": 99}), FLOWS, tolerance_kw=1e-3)


@on_one_bus
def test_shaving_to_zero_is_self_consumption(seed):
    mix = random_mix(seed, without=[*STORAGE_RULES, *EVENTS, "generator", "microgrid"])
    rules = ({"type": "self_consumption"}, {"type": "peak_shaving", "limit_kw": 0})
    assert_agree(*(cosim.load(mix, {"controllers.rule": rule | {"target": "bess"}}) for rule in rules), FLOWS)


@pytest.mark.slow
def test_compiled_and_plain_python(tmp_path):
    seeds = range(5)
    script = f"""
import cosim
from random_mixes import random_mix
for seed in {seeds}:
    cosim.run(random_mix(seed), f"{{seed}}.h5")
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": str(Path(__file__).parents[1] / "support")}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    for seed in seeds:
        assert_same(cosim.run(random_mix(seed)), cosim.open_results(tmp_path / f"{seed}.h5"))
