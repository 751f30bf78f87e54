"""Optimal dispatch of storage."""

from cosim.studies.scheduling.result import Schedule
from cosim.studies.scheduling.study import schedule

__all__ = ["Schedule", "schedule"]
