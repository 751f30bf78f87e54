"""What a validation found."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cosim.arrays import Floats
from cosim.scenario.tolerance import REGRET, allowed_error
from cosim.studies.year_model import Parameters

Tolerance = Mapping[str, float | str]
Interval = tuple[float, float]
_ROUNDING = 1e-9  # as a share of a figure, or of 1


@dataclass(frozen=True)
class Metric:
    """One summary key. `reduced` is None where the model cannot give it."""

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

    @property
    def is_within_doubt(self) -> bool:
        """Whether the reference's own interval holds the model's figure."""
        low, high = self.full_interval or (math.inf, -math.inf)
        return self.reduced is not None and low <= self.reduced <= high

    def to_dict(self) -> dict[str, Any]:
        keys = ("full", "reduced", "error", "error_percent")
        optional = {key: getattr(self, key) for key in ("tolerance", "passed", "interval", "full_interval")}
        return {key: getattr(self, key) for key in keys} | {k: v for k, v in optional.items() if v is not None}


@dataclass(frozen=True)
class Regret:
    """The design that a model picks, and how it does in the real year."""

    parameters: Parameters | None  # None if the model finds nothing feasible
    predicted: float | None = None  # its objective by the model
    objective: float | None = None  # and in the real year
    best_objective: float | None = None  # of the best feasible design known there
    amount: float | None = None  # how much worse it is than that. Negative only for a design that is infeasible
    feasible: bool = False  # it meets the scenario's expectations in the real year
    breaks: Sequence[str] = ()  # those that it does not meet, and the limits that it exceeds
    tolerance: float | str | None = None

    @property
    def percent(self) -> float | None:
        return _percent(self.amount, self.best_objective or 0.0)

    @property
    def passed(self) -> bool | None:
        if self.tolerance is None:
            return None
        if not self.feasible or self.amount is None:
            return False
        return self.amount <= allowed_error(self.tolerance, self.best_objective or 0.0)

    def to_dict(self) -> dict[str, Any]:
        judged = {} if self.tolerance is None else {"tolerance": self.tolerance, "passed": self.passed}
        return {
            "parameters": None if self.parameters is None else dict(self.parameters),
            "predicted_objective": self.predicted,
            "true_objective": self.objective,
            "regret": self.amount,
            "regret_percent": self.percent,
            "feasible": self.feasible,
            "breaks": list(self.breaks),
        } | judged


@dataclass(frozen=True)
class CurvePoint:
    size: int
    metrics: Mapping[str, Metric]

    @property
    def passed(self) -> bool:
        return all(metric.passed for metric in self.metrics.values())

    def to_dict(self) -> dict[str, Any]:
        errors = {key: {"error": m.error, "error_percent": m.error_percent} for key, m in self.metrics.items()}
        return {"size": self.size, "passed": self.passed, "metrics": errors}


@dataclass(frozen=True)
class Curve:
    """A method's errors against its number of days or states."""

    unit: str
    tolerance: Tolerance
    points: Sequence[CurvePoint]  # by rising size

    @property
    def smallest(self) -> int | None:
        return next((point.size for point in self.points if point.passed), None)

    @property
    def reliable_from(self) -> int | None:
        """A small model may pass by luck. From this size on, all that were tried pass."""
        last_failure = max((point.size for point in self.points if not point.passed), default=0)
        return next((point.size for point in self.points if point.size > last_failure), None)

    def to_dict(self) -> dict[str, Any]:
        return {
            "unit": self.unit,
            "tolerance": dict(self.tolerance),
            "size": self.smallest,
            "reliable_from": self.reliable_from,
            "curve": [point.to_dict() for point in self.points],
        }


@dataclass(frozen=True)
class ModelScore:
    method: str
    steps: int  # that are counted
    steps_run: int  # with warm-up
    seconds: float  # of one run
    build_seconds: float
    metrics: Mapping[str, Metric]
    reason: str = ""  # why it gives no figures
    notes: Sequence[str] = ()
    details: Mapping[str, Any] = field(default_factory=dict)  # its days or states
    durations: Mapping[str, Floats] = field(default_factory=dict)
    regret: Regret | None = None
    curve: Curve | None = None

    @property
    def verdicts(self) -> dict[str, bool]:
        judged = {key: metric.passed for key, metric in self.metrics.items()}
        judged[REGRET] = self.regret.passed if self.regret else None
        return {key: passed for key, passed in judged.items() if passed is not None}

    @property
    def failures(self) -> list[str]:
        return [key for key, passed in self.verdicts.items() if not passed]

    @property
    def passed(self) -> bool | None:
        """None if nothing was judged."""
        if self.reason or self.failures:
            return False
        return True if self.verdicts else None

    def to_dict(self) -> dict[str, Any]:
        keys = ("method", "steps", "steps_run", "seconds", "build_seconds", "passed", "failures")
        optional = {
            "reason": self.reason,
            "size": self.regret and self.regret.to_dict(),
            "smallest": self.curve and self.curve.to_dict(),
        }
        return {
            **{key: getattr(self, key) for key in keys},
            "metrics": {key: metric.to_dict() for key, metric in self.metrics.items()},
            **{key: value for key, value in optional.items() if value},
            "notes": list(self.notes),
            **self.details,
        }


@dataclass(frozen=True)
class Validation:
    """The outcome of `validate`."""

    reference_name: str
    reference: ModelScore  # its `regret` is the best design known
    models: Mapping[str, ModelScore]
    objective: str | None = None  # of the `size` section, if regret was measured
    notes: Sequence[str] = ()
    path: Path | None = None

    @property
    def passed(self) -> bool:
        return all(model.passed is not False for model in self.models.values())

    def to_dict(self) -> dict[str, Any]:
        own = self.reference
        reference: dict[str, Any] = {"name": self.reference_name, "steps": own.steps, "seconds": own.seconds}
        if own.regret:
            best = {"parameters": own.regret.parameters, "true_objective": own.regret.objective}
            reference["size"] = {"objective": self.objective} | best
        return {
            "passed": self.passed,
            "reference": reference,
            "models": {name: model.to_dict() for name, model in self.models.items()},
            "notes": list(self.notes),
        }


def _percent(error: float | None, true_value: float) -> float | None:
    """An error on a true value of zero is no share of it."""
    if error is None or (error and abs(true_value) < _ROUNDING):
        return None
    return 100 * error / abs(true_value) if error else 0.0
