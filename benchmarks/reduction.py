"""Twelve default typical days against tsam's, each scored by its outcome, and the time of `cosim validate`.

tsam clusters the scenario's distinct input series. "Extremes" appends its extreme periods for the highest and lowest
net load, within the same count of twelve. Its days are run in the same engine, each after one uncounted copy of
itself. The last case has no target: a battery that wind fills over several days is hard for any twelve days.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import tsam

import cosim
from cosim.engine.inputs import Inputs
from cosim.studies.reduction.day_model import DayModel
from cosim.studies.reduction.days import Days, Diary
from cosim.studies.reduction.drivers import Drivers
from cosim.studies.year_model import build_model

DAYS = 12
TARGETS = {"loss_percent": 1.0, "energy_cost_percent": 1.0, "vm_min_pu": 0.002, "vm_max_pu": 0.002}
VALIDATE_LIMIT_S = 30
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
TARGETED_CASES = ("feeder_year", "simbench")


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
    limits = {f"{case}.cosim.{key}": limit for case in TARGETED_CASES for key, limit in TARGETS.items()}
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
    reduced = {name: model.evaluate(scenario).summary for name, model in models.items()}
    return {
        name: {
            "loss_percent": 100 * (summary["loss_kwh"] / full["loss_kwh"] - 1),
            "energy_cost_percent": 100 * (summary["energy_cost"] / full["energy_cost"] - 1),
            "vm_min_pu": summary["vm_min_pu"] - full["vm_min_pu"],
            "vm_max_pu": summary["vm_max_pu"] - full["vm_max_pu"],
        }
        for name, summary in reduced.items()
    }


def _tsam(drivers: Drivers, method: Literal["kmeans", "hierarchical"], extremes: bool) -> Days:
    diary, columns = Diary(drivers.timeline, ""), dict[bytes, str]()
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
    if weights.sum() != diary.count:
        raise AssertionError(f"tsam's weights add up to {weights.sum()}")
    return Days(diary, np.arange(DAYS), weights, [""] * DAYS, made=made)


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
        loss, cost, low, high = (figures[f"{row}.{key}"] for key in TARGETS)
        print(f"{row:45}{loss:+8.2f}{cost:+8.2f}{low:+9.4f}{high:+9.4f}")
    print(f"cosim validate reduced-models: {figures['validate_s']:.1f} s (limit {VALIDATE_LIMIT_S} s)")
    if missed := misses(figures):
        print(f"Missed: {', '.join(missed)}")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
