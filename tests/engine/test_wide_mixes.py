"""The invariants, across mixes of all kinds of device, rule, tariff and coupling. Each test takes a seed."""

import contextlib
import math
from pathlib import Path
from unittest import mock

import fmus
import mosaik
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from builders import after_each_chunk
from random_mixes import KINDS, STORAGE_RULES, WIDER, random_mix

import cosim

pytestmark = pytest.mark.slow

CHUNK_STEPS = 256
STARTS = ("2023-03-22", "2023-10-25", "2023-12-27")  # a month ends soon after each, and the clock or the year changes


def seeds(quick, slow):
    marked = (pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, quick + slow))
    return pytest.mark.parametrize("seed", [*range(quick), *marked])


@pytest.fixture(scope="module", autouse=True)
def _in_a_folder(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("feeders")):
        yield


def wide_mix(seed, **keys):
    """On one bus, a balanced network and an unbalanced one in turn. The first three have every wider kind."""
    mix = random_mix(seed, (False, True, "unbalanced")[seed % 3], always=WIDER * (seed < 3), wide=True, **keys)
    if net := mix.get("network", {}).pop("net", None):  # a network in a file is converted once, and not for each run
        file = mix["network"]["file"] = f"with {len(net.sgen)} plants.json"
        if not Path(file).exists():
            pp.to_json(net, file)
    return mix


def long_mix(seed):
    """Half-hourly in Berlin, through the end of a month. Its events keep their distance from the start."""
    mix, start = wide_mix(seed, step="30min", hours=300), pd.Timestamp(STARTS[seed // 3 % 3], tz="Europe/Berlin")
    for event in mix["events"]:
        event["at"] = str(start + (pd.Timestamp(event["at"]) - pd.Timestamp(mix["time"]["start"])))
    mix["time"] |= {"start": str(start.date()), "timezone": "Europe/Berlin"}
    return mix


def assert_same(one, other, exactly=False):
    for name in one.signals:
        if exactly:
            np.testing.assert_array_equal(other.values(name), one.values(name), err_msg=name)
        elif not name.endswith(".stage"):  # a charge of 1e-7 kW counts as one
            gap = 1e-6 if name.endswith("_pu") else 1e-3
            np.testing.assert_allclose(other.values(name), one.values(name), rtol=0, atol=gap, err_msg=name)
    totals = [key for key in one.summary if exactly or key.endswith(("_kwh", "_cost", "_pu"))]
    ours, theirs = ({key: results.summary[key] for key in totals} for results in (one, other))
    assert theirs == pytest.approx(ours, rel=1e-12 if exactly else 1e-6, abs=0 if exactly else 0.01, nan_ok=True)


def short_chunks():
    return mock.patch.multiple("cosim.engine.system", _NUMBERS_IN_A_CHUNK=1, _STEPS_TO_SHARE_OUT=CHUNK_STEPS)


@seeds(6, 12)
def test_energy_is_conserved(seed):
    """A component with no role, such as the kiln, is in none of the totals."""
    results = cosim.run(wide_mix(seed, without=["own_device"]))
    summary = results.summary
    supplied = sum(summary[f"{key}_kwh"] for key in ("import", "generation", "discharged", "unserved"))
    used = sum(summary.get(f"{key}_kwh", 0) for key in ("demand", "export", "charged", "loss", "shunt"))
    assert supplied == pytest.approx(used, rel=1e-6)


@seeds(1, 3)
def test_a_limit_that_a_controller_holds_does_not_count_as_broken(seed):
    mix = random_mix(seed, "unbalanced", without=KINDS, hours=480, step="1h")
    mix["components"]["grid"]["export_limit_kw"] = 0
    mix["controllers"] = {
        "cap": {"type": "export_limit", "target": "solar"},
        "vars": {"type": "volt_var", "target": "solar"},
    }
    summary = cosim.run(mix).summary
    assert summary["curtailed_kwh"] > 0 == summary["export_violation_hours"]
    hosting = {"component": "solar", "buses": [1], "max_kw": 300}
    assert cosim.hosting(mix | {"hosting": hosting}, workers=1).to_dataframe()["limit"].tolist() == ["max_kw"]


def in_tiers(quantity, limit, first, second):
    return first * np.minimum(quantity, limit) + second * np.maximum(quantity - limit, 0)


def charges_by_hand(mix, results):
    """Each month's charges, from the import alone. The energy is that under net billing."""
    grid, steps = mix["components"]["grid"], results["grid.import_kw"].to_frame("kw")
    steps["price"], steps["hour"] = mix["series"]["price"]["values"], steps.index.hour
    earlier_kw = 0
    for _, month in steps.groupby([steps.index.year, steps.index.month]):
        first = month.index[0].normalize().replace(day=1)
        share = len(month) * pd.Timedelta("30min") / (first + pd.DateOffset(months=1) - first)
        kwh = month.kw.clip(lower=0) / 2
        energy = (kwh * month.price).sum() + grid["export_price_per_kwh"] * month.kw.clip(upper=0).sum() / 2
        for period in grid.get("tariff", ()):
            (low, high), inside = period["tiers"], month.hour.between(8, 19)
            so_far = in_tiers(kwh.cumsum(), share * low["up_to_kwh"], low["price_per_kwh"], high["price_per_kwh"])
            energy += (np.diff(so_far, prepend=0) - kwh * month.price)[inside].sum()
        demand_kw = month.kw.resample(grid.get("demand_interval", "30min")).mean().clip(lower=0)
        demand = grid.get("demand_charge_per_kw", 0) * demand_kw.max()
        if "demand_charges" in grid:
            evening, ratcheted = grid["demand_charges"]
            (low, high), ratchet = evening["tiers"], ratcheted["ratchet"]
            evening_kw = demand_kw.between_time("16:00", "21:59").max()
            demand += in_tiers(evening_kw, low["up_to_kw"], low["rate_per_kw"], high["rate_per_kw"])
            floor_kw = ratchet["share"] * max(earlier_kw, ratchet["earlier_peak_kw"])
            demand += ratcheted["rate_per_kw"] * max(demand_kw.max(), floor_kw)
        earlier_kw = demand_kw.max()
        yield energy, share * demand, share * grid.get("fixed_charge_per_month", 0)


@seeds(6, 12)
def test_the_bill_is_the_sum_of_its_charges_and_those_follow_from_the_import(seed):
    mix = long_mix(seed)
    with short_chunks():
        results = cosim.run(mix)
    bill, summary = results.bill, results.summary
    energy, demand, fixed = zip(*charges_by_hand(mix, results), strict=True)
    assert bill["total"].tolist() == pytest.approx(bill.drop(columns="total").sum(axis=1).tolist())
    assert summary["bill_cost"] == pytest.approx(bill["total"].sum())
    assert summary["bill_cost"] == pytest.approx(
        sum(summary.get(f"{k}_cost", 0) for k in ("energy", "demand", "fixed"))
    )
    assert bill["demand"].tolist() == pytest.approx(demand)
    assert bill["fixed"].tolist() == pytest.approx(fixed)
    if "metering" not in mix["components"]["grid"]:
        assert bill["energy"].tolist() == pytest.approx(energy)


@seeds(3, 9)
def test_chunks_threads_and_single_steps_change_nothing(seed):
    scenario = cosim.load(long_mix(seed))
    whole = cosim.Simulation(scenario, threads=1).run()
    assert_same(whole, cosim.Simulation(scenario, threads=3).run(), exactly=True)
    with short_chunks():
        stepped = cosim.Simulation(scenario)
    while left := stepped.steps - stepped.steps_done:
        stepped.step(min(1 + stepped.steps_done % 37, left))
    assert_same(whole, stepped.results())


def resumed(mix, folder):
    """The results of a run, and of one that was interrupted after its first chunk."""

    def interrupt(done):
        raise KeyboardInterrupt

    with short_chunks(), mock.patch("cosim.simulation.session.CHECKPOINT_EVERY_S", 0):
        with after_each_chunk(interrupt), pytest.raises(KeyboardInterrupt):
            cosim.run(mix, folder / "parts.h5")
        reached = []
        with after_each_chunk(reached.append):
            parts = cosim.run(mix, folder / "parts.h5", resume=True)
        assert reached[0] == 2 * CHUNK_STEPS
        return cosim.run(mix, folder / "whole.h5"), parts


@seeds(1, 8)
def test_a_resumed_run_is_the_same_to_the_last_bit(seed, tmp_path):
    assert_same(*resumed(cosim.load(long_mix(seed + 1)), tmp_path), exactly=True)


SIZES = {
    "components.bess": "energy_kwh",
    "components.solar": "rated_kw",
    "components.cars": "power_kw",
    "components.heating": "thermal_mass_kwh_per_k",
    "components.kiln": "size_kw",
    "components.roof": "rated_kw",
    "components.home": "energy_kwh",
    "components.grid": "minimum_charge_per_month",
    "controllers.export_shaving": "limit_kw",
    "controllers.smart_charging": "limit_kw",
    "controllers.preheating": "margin",
    "controllers.regulator": "setpoint_v",
    "controllers.capacitor_control": "on_setting",
}


@seeds(3, 9)
def test_each_candidate_of_a_sweep_equals_its_single_run(seed):
    """Cars are left out of most mixes, since a system with cars is never used for the next candidate."""
    mix, given = wide_mix(seed, without=["cars"] * (seed % 3 > 0 or seed % 2)), {}
    for path, key in SIZES.items():
        section, name = path.split(".")
        if value := mix[section].get(name, {}).get(key):
            given[f"{path}.{key}"] = [value, 0.0 if key.endswith(("_kwh", "rated_kw")) else 0.98 * value]
    vary = {str(path): given[path] for path in np.random.default_rng(seed).permutation(list(given))[:2]}
    scenario = cosim.load(mix | {"size": {"vary": vary, "search": "grid", "minimize": "import_kwh"}})
    candidates = cosim.size(scenario, workers=1).candidates
    assert len(candidates) == 4
    for candidate in candidates:
        single = {
            k: v for k, v in cosim.run(scenario.override(candidate.parameters)).summary.items() if math.isfinite(v)
        }
        assert {key: candidate.summary[key] for key in single} == pytest.approx(single, rel=1e-9)


@pytest.fixture(scope="module")
def ems(tmp_path_factory):
    return fmus.build(tmp_path_factory.mktemp("fmus"), "ems2", fmus.EMS)


def under_the_others(mix, rule):
    return mix | {"controllers": mix["controllers"] | {"ems": rule}}


@seeds(3, 9)
def test_an_fmu_gives_what_its_logic_gives_in_python(seed, ems):
    mix, signal = wide_mix(seed, without=STORAGE_RULES[2:]), ("site.demand_kw", "solar.available_kw")[seed % 2]
    priority = (-1, 99)[seed // 3 % 2]
    own = cosim.run(under_the_others(mix, fmus.Ems(target="bess", signal=signal, priority=priority)))
    assert_same(own, cosim.run(under_the_others(mix, fmus.ems(ems, signal, priority=priority))))


@seeds(0, 3)
def test_a_run_with_an_fmu_resumes(seed, ems, tmp_path):
    mix = under_the_others(long_mix(seed + 1), fmus.ems(ems, "grid.import_kw", priority=-1))
    assert_same(*resumed(mix, tmp_path), exactly=True)


@seeds(3, 9)
def test_requests_through_mosaik_act_as_a_schedule_under_the_other_rules(seed):
    mix = wide_mix(seed, without=STORAGE_RULES[2:])
    step_s, simulators = pd.Timedelta(mix["time"]["step"]).seconds, {"cosim": {"python": "cosim.mosaik:Simulator"}}
    simulators["input"] = {"python": "mosaik.basic_simulators:InputSimulator"}
    plan_kw = np.random.default_rng(seed).uniform(-40, 40, len(mix["series"]["sun"]["values"]))
    with mosaik.World(simulators, skip_greetings=True, configure_logging=False) as world:
        simulator = world.start("cosim", scenario=mix)
        root = simulator.Scenario()
        plan = world.start("input", step_size=step_s).Function(function=lambda time: plan_kw[time // step_s])
        world.connect(plan, root.children_dict["bess"], ("value", "request_kw"))
        world.run(root.extra_info["until"], print_progress=False)
        results = simulator.results()
    mix["series"]["outside"] = {"values": plan_kw.tolist()}
    own = under_the_others(mix, {"type": "schedule", "target": "bess", "p_kw": "outside", "priority": -1})
    assert_same(cosim.run(own), results)
