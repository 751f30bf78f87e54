"""The result of a validation, and its HDF5 file. Attributes have the names of the keys in JSON."""

import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.engine.inputs import Inputs
from cosim.formatting import unit_of
from cosim.notebook import Reportable
from cosim.notes import Note, as_json
from cosim.results.study_file import write_json, write_table, writing
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.year_models import REGRET, allowed_error
from cosim.studies.year_model import Parameters

Tolerance = Mapping[str, float | str]
Interval = tuple[float, float]
DURATION_SHARES = np.linspace(0, 1, 501)  # of the time, at which the duration curves are given
_ROUNDING = 1e-9  # as a share of a figure, or of 1


@dataclass(frozen=True)
class Metric:
    """One summary key, as a model and the reference give it.

    Attributes
    ----------
    full, reduced : float
        The reference's value, and the model's. `reduced` is None if the model cannot give it.
    error, error_percent : float or None
        `reduced - full`, and that as a percentage of `full`.
    tolerance : float, str or None
        The allowed error, in the key's unit, or as text such as "1%".
    passed : bool or None
        None without a tolerance. An absent figure fails.
    interval, full_interval : tuple of float, or None
        Bounds on the model's value and on the reference's, if they give any.
    """

    full: float
    reduced: float | None
    tolerance: float | str | None = None
    interval: Interval | None = None
    full_interval: Interval | None = None

    @property
    def error(self) -> float | None:
        """Positive where the model says too much."""
        if self.reduced is None:
            return None
        difference = self.reduced - self.full
        return difference if abs(difference) > _ROUNDING * max(abs(self.full), 1) else 0.0

    @property
    def error_percent(self) -> float | None:
        return _percent(self.error, self.full)

    @property
    def passed(self) -> bool | None:
        """None without a tolerance. An absent figure fails."""
        if self.tolerance is None:
            return None
        return self.error is not None and abs(self.error) <= allowed_error(self.tolerance, self.full)

    def to_dict(self) -> dict[str, Any]:
        keys = ("full", "reduced", "error", "error_percent")
        optional = {key: getattr(self, key) for key in ("tolerance", "passed", "interval", "full_interval")}
        return {key: getattr(self, key) for key in keys} | {k: v for k, v in optional.items() if v is not None}


@dataclass(frozen=True)
class Pick:
    """The design that a model chooses, and how it does on the reference.

    Attributes
    ----------
    parameters : mapping or None
        The design. None if the model finds none that is feasible.
    predicted_objective, true_objective : float or None
        Its objective on the model, and on the reference.
    regret, regret_percent : float or None
        How much worse it is than the best feasible design known. Negative only if it is infeasible.
    feasible : bool
        Whether it meets the scenario's expectations on the reference.
    breaks : list of str
        The expectations that it does not meet, and the limits that it exceeds.
    tolerance : float, str or None
        The allowed regret.
    passed : bool or None
        None without a tolerance.
    """

    parameters: Parameters | None
    predicted_objective: float | None = None
    true_objective: float | None = None
    regret: float | None = None
    feasible: bool = False
    breaks: Sequence[str] = ()
    tolerance: float | str | None = None
    _best_objective: float = 0.0

    @property
    def regret_percent(self) -> float | None:
        return _percent(self.regret, self._best_objective)

    @property
    def passed(self) -> bool | None:
        if self.tolerance is None:
            return None
        if not self.feasible or self.regret is None:
            return False
        return self.regret <= allowed_error(self.tolerance, self._best_objective)

    def to_dict(self) -> dict[str, Any]:
        keys = ("predicted_objective", "true_objective", "regret", "regret_percent", "feasible")
        judged = {} if self.tolerance is None else {"tolerance": self.tolerance, "passed": self.passed}
        return {
            "parameters": None if self.parameters is None else dict(self.parameters),
            **{key: getattr(self, key) for key in keys},
            "breaks": list(self.breaks),
        } | judged


@dataclass(frozen=True)
class CurvePoint:
    """The errors of a method with a certain number of days or states."""

    size: int
    metrics: Mapping[str, Metric]

    @property
    def passed(self) -> bool:
        return all(metric.passed for metric in self.metrics.values())

    def to_dict(self) -> dict[str, Any]:
        errors = {key: {"error": m.error, "error_percent": m.error_percent} for key, m in self.metrics.items()}
        return {"size": self.size, "passed": self.passed, "metrics": errors}


@dataclass(frozen=True)
class Smallest:
    """The fewest days or states with which a method meets a tolerance.

    Attributes
    ----------
    unit : str
        What is counted.
    tolerance : mapping
        The allowed error, by summary key.
    size : int or None
        The smallest that passes.
    reliable_from : int or None
        The size from which all that were tried pass. A smaller one may pass by luck.
    curve : list of CurvePoint
        Each `size` that was tried, in rising order, with its `metrics` and whether it `passed`.
    """

    unit: str
    tolerance: Tolerance
    curve: Sequence[CurvePoint]

    @property
    def size(self) -> int | None:
        return next((point.size for point in self.curve if point.passed), None)

    @property
    def reliable_from(self) -> int | None:
        """A small model may pass by luck. From this size on, all that were tried pass."""
        last_failure = max((point.size for point in self.curve if not point.passed), default=0)
        return next((point.size for point in self.curve if point.size > last_failure), None)

    def to_dict(self) -> dict[str, Any]:
        return {
            "unit": self.unit,
            "tolerance": dict(self.tolerance),
            "size": self.size,
            "reliable_from": self.reliable_from,
            "curve": [point.to_dict() for point in self.curve],
        }


@dataclass(frozen=True)
class ModelScore:
    """How well one model of the year stands for the reference.

    Attributes
    ----------
    method : str
        The `method` of its entry under `reduce`.
    metrics : mapping of str to Metric
        Its errors, by summary key.
    passed : bool or None
        Whether it meets all its tolerances. None if it has none.
    failures : list of str
        The keys that miss their tolerance.
    reason : str
        Why it gives no figures, or else empty.
    steps, steps_run : int
        The steps that count, and all that were run, with warm-up.
    seconds, build_seconds : float
        The time of one run, and that of choosing the days or states.
    days, states : list of mapping
        Its typical days, or its Markov states.
    durations : mapping of str to numpy.ndarray
        Duration curves of the import, the loss and the voltage extremes, at 501 even shares of the time.
    size : Pick or None
        The design that it chooses, if regret was measured.
    smallest : Smallest or None
        Its errors against its size, if they were asked for.
    notes : list of str
        What a reader must know to trust the answer. Each also has `code`, `text`, `remedy` and `place`.
    """

    method: str
    steps: int
    steps_run: int
    seconds: float
    build_seconds: float
    metrics: Mapping[str, Metric]
    reason: str = ""
    notes: Sequence[Note] = ()
    days: Sequence[Mapping[str, Any]] = ()
    states: Sequence[Mapping[str, Any]] = ()
    durations: Mapping[str, Floats] = field(default_factory=dict, repr=False)
    size: Pick | None = None
    smallest: Smallest | None = None

    @property
    def _verdicts(self) -> dict[str, bool]:
        judged = {key: metric.passed for key, metric in self.metrics.items()}
        judged[REGRET] = self.size.passed if self.size else None
        return {key: passed for key, passed in judged.items() if passed is not None}

    @property
    def failures(self) -> list[str]:
        return [key for key, passed in self._verdicts.items() if not passed]

    @property
    def passed(self) -> bool | None:
        """None if nothing was judged."""
        if self.reason or self.failures:
            return False
        return True if self._verdicts else None

    def to_dict(self) -> dict[str, Any]:
        keys = ("method", "steps", "steps_run", "seconds", "build_seconds", "passed", "failures")
        optional = {
            "reason": self.reason,
            "size": self.size and self.size.to_dict(),
            "smallest": self.smallest and self.smallest.to_dict(),
            "days": list(self.days),
            "states": list(self.states),
        }
        return {
            **{key: getattr(self, key) for key in keys},
            "metrics": {key: metric.to_dict() for key, metric in self.metrics.items()},
            **{key: value for key, value in optional.items() if value},
            **as_json(self.notes),
        }


@dataclass(frozen=True)
class Validation(Reportable):
    """The result of `cosim.validate`.

    Attributes
    ----------
    models : mapping of str to ModelScore
        The score of each model, by its name.
    passed : bool
        False if any model misses a tolerance, or gives no figures.
    reference_name : str
        "full", or the entry of `reduce` that the others are compared with.
    reference : ModelScore
        The reference's own steps and time. Its `size` is the best design known.
    objective : str or None
        The objective of the `size` section, if regret was measured.
    notes : list of str
        What a reader must know to trust the answer. Each also has `code`, `text`, `remedy` and `place`.
    path : pathlib.Path or None
        The file that was written.
    """

    reference_name: str
    reference: ModelScore
    models: Mapping[str, ModelScore]
    objective: str | None = None
    notes: Sequence[Note] = ()
    path: Path | None = None
    _write: Callable[[Path], object] | None = field(default=None, repr=False, compare=False)  # its file, for a report

    def __repr__(self) -> str:
        failed = ", ".join(name for name, model in self.models.items() if model.passed is False)
        return f"<Validation of {len(self.models)} models: {f'{failed} failed' if failed else 'passed'}>"

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each model and summary key: the reference's value, the model's, its error and its verdict."""
        rows = {(name, key): m.to_dict() for name, model in self.models.items() for key, m in model.metrics.items()}
        return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows, names=["model", "key"]))

    @property
    def passed(self) -> bool:
        return all(model.passed is not False for model in self.models.values())

    def to_dict(self) -> dict[str, Any]:
        """What `cosim validate --json` prints."""
        own = self.reference
        reference: dict[str, Any] = {"name": self.reference_name, "steps": own.steps, "seconds": own.seconds}
        if own.size:
            best = {"parameters": own.size.parameters, "true_objective": own.size.true_objective}
            reference["size"] = {"objective": self.objective, **best, "breaks": own.size.breaks}
        return {
            "passed": self.passed,
            "reference": reference,
            "models": {name: model.to_dict() for name, model in self.models.items()},
            **as_json(self.notes),
        }


def _percent(error: float | None, true_value: float) -> float | None:
    """An error as a percentage of the true value. None if the true value is 0 and the error is not."""
    if error is None or (error and abs(true_value) < _ROUNDING):
        return None
    return 100 * error / abs(true_value) if error else 0.0


def write_validation(result: Validation, path: Path, scenario: Scenario, inputs: Inputs) -> None:
    """Writes the result file. A figure that is absent is NaN."""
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
    """The name of a model's group under /durations. There `share` is taken, and no model's name has a dot."""
    return "share." if name == "share" else name
