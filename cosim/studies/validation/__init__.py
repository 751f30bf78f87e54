"""Scores each model of the year by its outcome, against the run that it stands for."""

from cosim.studies.validation.result import Metric, ModelScore, Pick, Smallest, Validation
from cosim.studies.validation.study import validate

__all__ = ["Metric", "ModelScore", "Pick", "Smallest", "Validation", "validate"]
