"""The HDF5 file of a validation."""

import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path

import h5py

from cosim.engine.fields import unit_of
from cosim.engine.inputs import Inputs
from cosim.results.study_file import write_json, write_table, writing
from cosim.scenario.schema import Scenario
from cosim.studies.validation.result import ModelScore, Pick, Smallest, Validation
from cosim.studies.validation.traces import DURATION_SHARES


def save(result: Validation, path: Path, scenario: Scenario, inputs: Inputs) -> None:
    """A figure that is absent is NaN."""
    with writing(path, "validate", scenario, inputs) as file:
        write_json(file, "result", result.to_dict())
        for name, model in result.models.items():
            _write_model(file, f"models/{name}", model)
        every = {result.reference_name: result.reference, **result.models}
        if curves := {name: model.durations for name, model in every.items() if model.durations}:
            write_table(file, "durations", "share", {"share": DURATION_SHARES})
            for name, columns in curves.items():
                write_table(file, f"durations/{_group(name)}", "share", columns, {key: unit_of(key) for key in columns})
        if picks := {name: model.size for name, model in every.items() if model.size}:
            _write_regrets(file, picks)


def _write_model(file: h5py.File, group: str, model: ModelScore) -> None:
    keys = ("full", "reduced", "error", "error_percent")
    columns = {key: _numbers(getattr(metric, key) for metric in model.metrics.values()) for key in keys}
    write_table(file, group, "metric", {"metric": list(model.metrics), **columns}, {"error_percent": "%"})
    file[group].attrs.update(method=model.method, steps=model.steps, steps_run=model.steps_run, seconds=model.seconds)
    if model.smallest:
        _write_curve(file, f"{group}/curve", model.smallest)


def _write_curve(file: h5py.File, group: str, smallest: Smallest) -> None:
    errors = {key: _numbers(point.metrics[key].error_percent for point in smallest.curve) for key in smallest.tolerance}
    sizes, passed = [point.size for point in smallest.curve], [point.passed for point in smallest.curve]
    write_table(file, group, "size", {"size": sizes, "passed": passed, **errors}, dict.fromkeys(errors, "%"))
    file[group].attrs["unit"] = smallest.unit


def _write_regrets(file: h5py.File, picks: Mapping[str, Pick]) -> None:
    rows = [pick.to_dict() for pick in picks.values()]
    keys = ("predicted_objective", "true_objective", "regret", "regret_percent")
    columns = {
        "model": list(picks),
        "parameters": [json.dumps(row["parameters"], default=str) for row in rows],
        "feasible": [row["feasible"] for row in rows],
    }
    numbers = {key: _numbers(row[key] for row in rows) for key in keys}
    write_table(file, "regret", "model", {**columns, **numbers}, {"regret_percent": "%"})


def _numbers(values: Iterable[float | None]) -> list[float]:
    return [math.nan if value is None else value for value in values]


def _group(name: str) -> str:
    """Under /durations, `share` is the dimension. No model's name has a dot."""
    return "share." if name == "share" else name
