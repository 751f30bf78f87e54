"""In any mix of devices, rules and events, no device exceeds a rating, and power balances."""

import itertools

import numpy as np
import pandas as pd
import pytest
from random_mixes import random_mix

import cosim
from cosim.engine.inputs import Inputs
from cosim.scenario.structure import type_name
from cosim.simulation.native import with_native

SLACK = 1e-5  # in kW, kvar and kWh


def harsher(seed, network, wide):
    """Half of the mixes stand alone, with loads of a poor power factor, and generators with every limit."""
    mix = random_mix(seed, network, always=["grid_forming", "grid_outage"][: seed % 3], wide=wide)
    rng = np.random.default_rng(seed)
    components = mix["components"]
    if seed % 2:
        components["grid"]["connected"] = False
        components["bess"] |= {"grid_forming": True, "phases": None}
        components["site"] |= {"power_factor": rng.uniform(0.4, 1), "leading": rng.random() < 0.3}
        if "engine" in components:
            components["engine"] |= {"ramp_up_kw_per_h": rng.uniform(10, 80), "ramp_down_kw_per_h": rng.uniform(10, 80)}
    return cosim.load(mix)


class Trace:
    """One device's signals, and its parameters as events leave them, in each step."""

    def __init__(self, scenario, results, name):
        self.config, self._events, self._results, self._name = scenario.components[name], scenario.events, results, name
        self.is_own_element = name.startswith(("load.", "sgen.", "storage."))
        self.p, self.q = self["p_kw"], self["q_kvar"]
        self._times = results[f"{name}.p_kw"].index.tz_localize(None)
        self.step_h = results.summary["hours"] / len(self.p)
        self.is_dead = np.isnan(results.values(f"bus.{self.config.bus or 0}.vm_pu"))

    def __getitem__(self, key):
        return self._results.values(f"{self._name}.{key}")

    def parameter(self, key):
        values = np.full(len(self.p), getattr(self.config, key), float)
        for event in self._events:
            if value := (event.set or {}).get(f"{self._name}.{key}"):
                since = self._times - pd.Timestamp(event.at).tz_localize(None)
                values[(since >= pd.Timedelta(0)) & (since < pd.Timedelta(event.duration))] = value
        return values


def at_most(values, limits, what):
    assert np.max(values - limits) <= SLACK, f"{what}, in step {np.argmax(values - limits)}"


def check_storage(trace, notes):
    config, p, soc = trace.config, trace.p, trace["soc"]
    power_kw, energy_kwh, at_cells = (
        trace.parameter("power_kw"),
        trace.parameter("energy_kwh"),
        config.rated_at == "cells",
    )
    charge_kw = power_kw / config.charge_efficiency**at_cells
    at_most(p, charge_kw, "charging power")
    at_most(-p, power_kw * config.discharge_efficiency**at_cells, "discharging power")
    at_most(np.hypot(p, trace.q), charge_kw if np.isinf(config.rated_kva) else config.rated_kva, "kVA")
    at_most(soc, config.soc_max, "soc_max")
    at_most(np.where(p < -SLACK, config.soc_min, 0), soc + config.self_discharge_per_day * trace.step_h / 24, "soc_min")
    before_kwh = np.append(config.soc_initial * config.energy_kwh, trace["stored_kwh"][:-1])
    gain_kwh = np.where(p > 0, p * config.charge_efficiency, p / config.discharge_efficiency) * trace.step_h
    at_most(trace["stored_kwh"], before_kwh + gain_kwh, "stored energy")
    if config.charge_stages:
        ends, rates = np.array([(stage.until_soc, stage.c_rate) for stage in config.charge_stages]).T
        lowest_soc = np.minimum(before_kwh / energy_kwh * (1 - config.self_discharge_per_day), soc)
        at_most(p, rates[np.searchsorted(ends, lowest_soc - 1e-9)] * energy_kwh, "c-rate")


def check_generator(trace, notes):
    config, output, runs = trace.config, -trace.p, trace["running"] > 0
    at_most(np.maximum(output, abs(trace.q)), config.p_max_kw * runs, "p_max_kw")
    at_most(0, output, "it draws")
    before = np.append(0, output[:-1])
    at_most(output, np.maximum(before + config.ramp_up_kw_per_h * trace.step_h, config.p_min_kw), "ramp up")
    if "below_minimum_output" not in notes:
        at_most(config.p_min_kw * runs, output, "p_min_kw")
        fall_kw = config.ramp_down_kw_per_h * trace.step_h
        at_most((before - output) * ~trace.is_dead, np.where(runs, fall_kw, max(fall_kw, config.p_min_kw)), "ramp down")
    edges = np.flatnonzero(np.diff(runs, prepend=False))
    for start, end in itertools.pairwise(edges):
        least_h = config.min_up_h * ~trace.is_dead[end] if runs[start] else config.min_down_h
        at_most(least_h, (end - start) * trace.step_h, "minimum up or down time")


def check_source(trace, notes):
    config = trace.config
    at_most(np.hypot(trace.p, trace.q), config.rated_kw if np.isinf(config.rated_kva) else config.rated_kva, "kVA")
    at_most(abs(trace.p + trace["available_kw"] / 2), trace["available_kw"] / 2, "from 0 to what is available")


def check_load(trace, notes):
    at_most(abs(trace.p + trace["unserved_kw"] - trace["demand_kw"]), 0, "demand")
    at_most(0, trace.p, "it feeds in")
    if (kind := type_name(trace.config)) == "ev_charging":
        at_most(trace.p, trace.config.power_kw * trace["cars"], "the charging points")
    elif kind == "heat_pump":
        at_most(trace.p - trace["heater_kw"], trace.config.power_kw, "the compressor")
        at_most(trace["heater_kw"], trace.config.backup_kw, "the heater")
    if not trace.is_own_element:
        at_most(abs(abs(trace.q) - trace.p * np.tan(np.arccos(trace.config.power_factor))), 0, "power factor")


CHECKS = {"storage": check_storage, "generator": check_generator, "source": check_source, "load": check_load}


@pytest.mark.parametrize(
    ("seed", "network", "wide"),
    [
        *((seed, seed >= 24, False) for seed in range(30)),
        *((seed, (False, True, "unbalanced")[seed // 4 % 3], True) for seed in range(12)),
    ],
)
def test_no_device_exceeds_a_rating_and_power_balances(seed, network, wide):
    scenario = harsher(seed, network, wide)
    results, whole = cosim.run(scenario), with_native(scenario, Inputs(scenario))
    traces = [Trace(whole, results, name) for name, device in whole.components.items() if device.injects]
    for trace in (trace for trace in traces if trace.config.role):
        CHECKS[trace.config.role](trace, [note.code for note in results.notes])
    drawn_kw = sum(trace.p for trace in traces) + sum(
        results.values(f"network.{key}_kw") for key in ("own_load", "own_storage", "loss", "shunt")
    )
    drawn_kw -= results.values("network.own_generation_kw")
    np.testing.assert_allclose(results.values("grid.import_kw"), drawn_kw, atol=1e-4)
    if not network:
        np.testing.assert_allclose(results.values("grid.import_kvar"), sum(trace.q for trace in traces), atol=1e-4)
