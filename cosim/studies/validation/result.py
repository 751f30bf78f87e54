"""What a validation found. Attributes have the names of the keys in JSON."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cosim.arrays import Floats
from cosim.notes import Note, as_json
from cosim.scenario.sections.year_models import REGRET, allowed_error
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

    def to_dict(self) -> dict[str, Any]:
        keys = ("full", "reduced", "error", "error_percent")
        optional = {key: getattr(self, key) for key in ("tolerance", "passed", "interval", "full_interval")}
        return {key: getattr(self, key) for key in keys} | {k: v for k, v in optional.items() if v is not None}


@dataclass(frozen=True)
class Pick:
    """The design that a model picks, and how it does in the real year."""

    parameters: Parameters | None  # None if the model finds nothing feasible
    predicted_objective: float | None = None
    true_objective: float | None = None
    regret: float | None = None  # over the best feasible design known. Negative only for a design that is infeasible
    feasible: bool = False  # it meets the scenario's expectations in the real year
    breaks: Sequence[str] = ()  # those that it does not meet, and the limits that it exceeds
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
    """The fewest days or states with which a method meets a tolerance, and its errors against their number."""

    unit: str
    tolerance: Tolerance
    curve: Sequence[CurvePoint]  # by rising size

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
    method: str
    steps: int  # that are counted
    steps_run: int  # with warm-up
    seconds: float  # of one run
    build_seconds: float
    metrics: Mapping[str, Metric]
    reason: str = ""  # why it gives no figures
    notes: Sequence[Note] = ()
    days: Sequence[Mapping[str, Any]] = ()
    states: Sequence[Mapping[str, Any]] = ()
    durations: Mapping[str, Floats] = field(default_factory=dict)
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
class Validation:
    """The outcome of `validate`."""

    reference_name: str
    reference: ModelScore  # its `size` is the best design known
    models: Mapping[str, ModelScore]
    objective: str | None = None  # of the `size` section, if regret was measured
    notes: Sequence[Note] = ()
    path: Path | None = None

    @property
    def passed(self) -> bool:
        return all(model.passed is not False for model in self.models.values())

    def to_dict(self) -> dict[str, Any]:
        own = self.reference
        reference: dict[str, Any] = {"name": self.reference_name, "steps": own.steps, "seconds": own.seconds}
        if own.size:
            best = {"parameters": own.size.parameters, "true_objective": own.size.true_objective}
            reference["size"] = {"objective": self.objective} | best
        return {
            "passed": self.passed,
            "reference": reference,
            "models": {name: model.to_dict() for name, model in self.models.items()},
            **as_json(self.notes),
        }


def _percent(error: float | None, true_value: float) -> float | None:
    """An error on a true value of zero is no share of it."""
    if error is None or (error and abs(true_value) < _ROUNDING):
        return None
    return 100 * error / abs(true_value) if error else 0.0
