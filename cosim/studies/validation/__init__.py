"""Scores each model of the year by its outcome, against the run that it stands for."""

from cosim.studies.validation.result import Metric, ModelScore, Regret, Validation
from cosim.studies.validation.study import validate

__all__ = ["Metric", "ModelScore", "Regret", "Validation", "validate"]
