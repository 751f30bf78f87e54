"""Searches for the best sizes, sites and technologies, on any model of the year."""

from cosim.studies.sizing.result import Candidate, Sizing
from cosim.studies.sizing.study import size

__all__ = ["Candidate", "Sizing", "size"]
