"""Twelve default typical days against tsam's, each scored by its outcome, and the time of `cosim validate`.

tsam clusters the scenario's distinct input series. "Extremes" appends its extreme periods for the highest and lowest
net load, within the same count of twelve. Its days are run in the same engine, each after one uncounted copy of
itself. Then come seeded years that the method was not developed on. It was developed on seeds below 5,000.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import tsam

import cosim
from cosim.engine.inputs import Inputs
from cosim.studies.models import build_model
from cosim.studies.reduction.day_model import DayModel
from cosim.studies.reduction.days import DayIndex, WeightedDays
from cosim.studies.reduction.drivers import Drivers
from studies.other_feeders import cases, year
from studies.random_feeders import RULES, random_feeder

DAYS = 12
TARGETS = {"loss_percent": 1.0, "energy_cost_percent": 1.0, "vm_min_pu": 0.002, "vm_max_pu": 0.002}
VALIDATE_LIMIT_S = 30
FEEDERS_A_RULE = 20
FIRST_SEED = 5000
LEAST_PASSES = 95  # of the 100 years with a battery
YEARS_A_CASE, YEARS_IF_SLOW = 10, 3
UNSEEN_GRIDS = ("1-MV-urban--0-sw", "1-MV-comm--2-sw", "1-LV-semiurb4--2-sw")
_BILLED = ("demand_cost", "bill_cost")
_TARIFF = [{"hours": "8-20", "weekdays": ["mon", "tue", "wed", "thu", "fri"], "price_per_kwh": 0.32}]
_GRID = {"type": "grid", "price_per_kwh": 0.25, "export_price_per_kwh": 0.05, "tariff": _TARIFF}
_SIMBENCH = {
    "time": {"start": "2016-01-01", "duration": "365d", "step": "15min"},
    "network": {"simbench": "1-MV-rural--0-sw"},
    "components": {"grid": _GRID},
}
_WITH_BATTERY = {
    "components": {"grid": _GRID, "bess": {"type": "battery", "bus": 60, "power_kw": 2000, "energy_kwh": 6000}},
    "controllers": {"dispatch": {"type": "self_consumption", "target": "bess"}},
}
CASES: dict[str, Any] = {
    "feeder_year": "feeder-year",
    "simbench": _SIMBENCH,
    "simbench_battery": _SIMBENCH | _WITH_BATTERY,
}


def measure() -> dict[str, float]:
    """Signed errors as CASE.METHOD.FIGURE, and the wall time of a whole `cosim validate reduced-models`."""
    figures = {
        f"{case}.{method}.{key}": error
        for case, source in CASES.items()
        for method, errors in _errors(source).items()
        for key, error in errors.items()
    }
    _validate_s("--no-size")  # compiles, if this is the first run
    return figures | {"validate_s": _validate_s()}


def misses(figures: Mapping[str, float]) -> list[str]:
    limits = {f"{case}.cosim.{key}": limit for case in CASES for key, limit in TARGETS.items()}
    return [key for key, limit in (limits | {"validate_s": VALIDATE_LIMIT_S}).items() if abs(figures[key]) > limit]


def _errors(source: Any) -> dict[str, dict[str, float]]:
    scenario = cosim.load(source, {"reduce": {"ours": {"method": "typical_days", "days": DAYS}}})
    inputs = Inputs(scenario)
    drivers = Drivers(scenario, inputs)
    models = {"cosim": build_model("ours", scenario, inputs)}
    for method in ("kmeans", "hierarchical"):
        for extremes in (False, True):
            models[f"tsam_{method}" + "_extremes" * extremes] = DayModel(_tsam(drivers, method, extremes), 1, drivers)
    full = build_model("full", scenario, inputs).evaluate(scenario).summary
    return {name: _errors_of(model.evaluate(scenario).summary, full) for name, model in models.items()}


def _errors_of(reduced: Mapping[str, float], full: Mapping[str, float]) -> dict[str, float]:
    return {
        "loss_percent": 100 * (reduced["loss_kwh"] / full["loss_kwh"] - 1),
        "energy_cost_percent": 100 * (reduced["energy_cost"] - full["energy_cost"]) / abs(full["energy_cost"]),
        "vm_min_pu": reduced["vm_min_pu"] - full["vm_min_pu"],
        "vm_max_pu": reduced["vm_max_pu"] - full["vm_max_pu"],
        **{f"{key}_percent": 100 * (reduced[key] / full[key] - 1) for key in _BILLED if full.get("demand_cost")},
    }


def _our_errors(source: Any, *entries: Mapping[str, Any]) -> list[dict[str, float]]:
    """For each entry, which has the keys that differ from the default."""
    models = {f"days_{number}": {"method": "typical_days", **entry} for number, entry in enumerate(entries)}
    scenario = cosim.load(source, {"reduce": models})
    inputs = Inputs(scenario)
    full, *ours = (build_model(n, scenario, inputs).evaluate(scenario).summary for n in ("full", *models))
    return [_errors_of(summary, full) for summary in ours]


def _print_unseen_cases() -> int:
    """Returns how many of the random feeders with a battery pass with the default days."""
    for grid in UNSEEN_GRIDS:
        _print_row(grid, *_our_errors(_SIMBENCH | {"network": {"simbench": grid}}, {})[0].values())
    print("\nYears within all targets, then each figure's worst error")
    entries = {"12 days": {}, "6 days": {"days": 6}, "24 days": {"days": 24}, "no preview": {"preview": False}}
    passes = 0
    for number, rule in enumerate(RULES):
        seeds = FIRST_SEED + number * FEEDERS_A_RULE + np.arange(FEEDERS_A_RULE)
        by_feeder = [_our_errors(random_feeder(seed, rule), *entries.values()) for seed in seeds]
        for (name, entry), errors in zip(entries.items(), zip(*by_feeder, strict=True), strict=True):
            passed = _print_passes(f"{rule or 'no battery'}, {name}", errors)
            passes += passed if rule and not entry else 0
    for name, (rule, changes) in cases().items():
        seeds = FIRST_SEED + np.arange(YEARS_IF_SLOW if rule == "day_ahead" or "8500" in name else YEARS_A_CASE)
        _print_passes(name, [_our_errors(year(seed, rule, changes), {})[0] for seed in seeds])
    return passes


def _print_passes(name: str, errors: Sequence[Mapping[str, float]]) -> int:
    table = pd.DataFrame(errors)
    passes = int((table[list(TARGETS)].abs() <= pd.Series(TARGETS)).all(axis=1).sum())
    worst = (f"{key} {max(table[key], key=abs):+.4f}" for key in table)
    print(f"{name:36}{passes:2} of {len(table):2}", *worst, sep="  ", flush=True)
    return passes


def _print_row(name: str, loss: float, cost: float, low: float, high: float) -> None:
    print(f"{name:45}{loss:+8.2f}{cost:+8.2f}{low:+9.4f}{high:+9.4f}")


def _tsam(drivers: Drivers, method: Literal["kmeans", "hierarchical"], extremes: bool) -> WeightedDays:
    day_index, columns = DayIndex(drivers.timeline, ""), dict[bytes, str]()
    column_of = {name: columns.setdefault(values.tobytes(), name) for name, values in drivers.varying.items()}
    table = pd.DataFrame({name: drivers.varying[name] for name in columns.values()}, drivers.timeline.index())
    peaks = tsam.ExtremeConfig(max_value=["net_load"], min_value=["net_load"]) if extremes else None
    if extremes:
        table["net_load"] = drivers.net_load_kw
    for clusters in range(DAYS - 2 * extremes, DAYS + 1):  # an extreme day may be a cluster's centre already
        np.random.seed(0)  # tsam's k-means draws from the global generator
        found = tsam.aggregate(table, clusters, cluster=tsam.ClusterConfig(method), extremes=peaks)
        if len(found.cluster_counts) == DAYS:
            break
    shapes = found.cluster_representatives
    made = {name: shapes[column].to_numpy().reshape(DAYS, -1) for name, column in column_of.items()}
    weights = np.array([found.cluster_counts[cluster] for cluster in shapes.index.unique(0)], float)
    if weights.sum() != day_index.count:
        raise AssertionError(f"tsam's weights add up to {weights.sum()}")
    return WeightedDays(day_index, np.arange(DAYS), weights, [""] * DAYS, made=made)


def _validate_s(*options: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        command = [sys.executable, "-m", "cosim", "validate", "reduced-models", *options]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - start


def main() -> int:
    figures = measure()
    print(f"{'':45}{'loss %':>8}{'cost %':>8}{'vm min':>9}{'vm max':>9}")
    for row in dict.fromkeys(key.rpartition(".")[0] for key in figures if "." in key):
        _print_row(row, *(figures[f"{row}.{key}"] for key in TARGETS))
    passes = _print_unseen_cases()
    print(
        f"With a battery, {passes} of {(len(RULES) - 1) * FEEDERS_A_RULE} random feeders pass (target {LEAST_PASSES})"
    )
    print(f"cosim validate reduced-models: {figures['validate_s']:.1f} s (limit {VALIDATE_LIMIT_S} s)")
    if missed := misses(figures) + ["passes"] * (passes < LEAST_PASSES):
        print(f"Missed: {', '.join(missed)}")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
