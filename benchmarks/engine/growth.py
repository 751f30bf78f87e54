"""Time at ten times the steps, buses, devices and candidates, set-up included; and memory at ten times the steps.

Each larger problem is made of copies of the smaller, so that arithmetic says what its answer must be.
"""

import functools
import json
import os
import tempfile
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import pandapower
import pandapower.networks
from cases import LOSS_TOLERANCE, YEAR
from table import Difference, Ratio, Row, duration
from timing import COSIM, in_turns, timer, whole_process

import cosim
from cosim.studies.sizing import size

TIME_LIMIT = 13  # tenfold, and a margin for noise and processor caches
MEMORY_LIMIT = 1.2
DAILY = {
    "demand": {"values": [0.5, 0.4, 0.7, 0.8, 0.8, 0.9, 1.0, 0.7], "step": "3h", "repeat": True},
    "sun": {"values": [0, 0, 0.2, 0.8, 0.9, 0.4, 0, 0], "step": "3h", "repeat": True},
}


def measure() -> Iterator[Row]:
    yield _growth("steps", 36 * 1440, _loss_per_step)
    yield _growth("buses", 512, _loss_per_bus)
    yield _growth("devices", 96, _loss_of_devices)
    yield _growth("candidates", 40, _cost_of_largest)
    yield _memory()


def _growth(what: str, count: int, answer: Callable[[int], float]) -> Row:
    difference = Difference.relative(answer(10 * count), answer(count), LOSS_TOLERANCE, "the expected")
    small_s, large_s = in_turns(*(timer(functools.partial(answer, n)) for n in (count, 10 * count)), turns=5)
    work, theirs = f"{10 * count:,} {what}", f"{duration(*small_s)}: {count:,} {what}"
    ratio = Ratio.of(large_s, small_s)
    return Row(work, duration(*large_s), theirs, ratio, f"≤ {TIME_LIMIT}", ratio.median <= TIME_LIMIT, (difference,))


def _loss_per_step(steps: int) -> float:
    return _loss_kwh(_sites(1) | {"time": YEAR | {"duration": f"{steps}min", "step": "1min"}}) / steps


def _loss_of_devices(devices: int) -> float:
    return _loss_kwh(_sites(devices // 96))


def _loss_per_bus(buses: int) -> float:
    network = {"net": _feeders(buses // 32), "load_profile": "demand"}
    # An empty cache, so that converting the network is timed. The compiled code is loaded already.
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, COSIM_CACHE_DIR=folder):
        return _loss_kwh({"time": YEAR, "series": DAILY, "network": network}) / buses


def _cost_of_largest(candidates: int) -> float:
    path, largest_kwh = "components.bess.energy_kwh", 4000
    sizes = [largest_kwh * (number + 1) / candidates for number in range(candidates)]
    study = size(cosim.load("size-battery", overrides={"size.vary": {path: sizes}, "size.search": "grid"}), workers=1)
    return next(one.scores[0] for one in study.candidates if one.parameters[path] == largest_kwh)


def _loss_kwh(scenario: dict[str, Any]) -> float:
    return float(cosim.Simulation(scenario, record=[]).run().summary["loss_kwh"])


def _sites(copies: int) -> dict[str, Any]:
    """A load, a PV plant and a battery with its rule at each of 32 buses, each split into equal copies."""
    components, controllers = {}, {}
    cycle = {"type": "time_of_use", "charge": {"hours": "0-6"}, "discharge": {"hours": "17-23"}}
    for number in range(32 * copies):
        bus, kw = 1 + number % 32, 20 / copies
        components[f"load{number}"] = {"type": "load", "bus": bus, "p_kw": kw, "profile": "demand"}
        components[f"pv{number}"] = {"type": "pv", "bus": bus, "rated_kw": 3 * kw, "profile": "sun"}
        battery = {"type": "battery", "bus": bus, "power_kw": kw, "energy_kwh": 4 * kw, "soc_initial": 0}
        components[f"bess{number}"], controllers[f"rule{number}"] = battery, cycle | {"target": f"bess{number}"}
    network = {"case": "case33bw", "load_profile": "demand"}
    return {"time": YEAR, "series": DAILY, "network": network, "components": components, "controllers": controllers}


@functools.cache
def _feeders(copies: int) -> Any:
    """Copies of the 33-bus feeder that share its source."""
    one, net = pandapower.networks.case33bw(), pandapower.create_empty_network()
    pandapower.create_buses(net, 1 + 32 * copies, one.bus.vn_kv[0])
    pandapower.create_ext_grid(net, 0)
    lines = one.line[one.line.in_service]
    keys = ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka")
    for offset in range(0, 32 * copies, 32):
        ends = (bus.where(bus == 0, bus + offset).to_numpy() for bus in (lines.from_bus, lines.to_bus))
        pandapower.create_lines_from_parameters(net, *ends, **{key: lines[key].to_numpy() for key in keys})
        pandapower.create_loads(net, one.load.bus + offset, one.load.p_mw.to_numpy(), one.load.q_mvar.to_numpy())
    return net


def _memory() -> Row:
    peaks_mb = []
    with tempfile.TemporaryDirectory() as folder:
        for days in (1, 183, 1826):  # the first fills the cache
            changes = {"time.step": "1min", "time.duration": f"{days}d", "record": json.dumps(["bus.vm_pu", "bess.*"])}
            changes["expect"] = "[]"  # a rule on a signal is judged on the whole of it
            options = [f"--set={path}={value}" for path, value in changes.items()]
            peaks_mb.append(whole_process([COSIM, "run", "feeder-year", *options], folder).peak_mb)
    _, short_mb, long_mb = peaks_mb
    work, theirs = (
        "Peak memory, five years of `feeder-year` at one minute to a file",
        f"{short_mb:,.0f} MB: half a year",
    )
    is_flat = long_mb <= MEMORY_LIMIT * short_mb
    return Row(work, f"{long_mb:,.0f} MB", theirs, target=f"≤ {MEMORY_LIMIT} times as much", is_met=is_flat)
