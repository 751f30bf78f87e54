"""Time series from the files that people have: decode, find the table, numbers, time, regularise."""

from cosim.series.reading.options import ReadOptions
from cosim.series.reading.units import Unit, parse_unit

__all__ = ["ReadOptions", "Unit", "parse_unit"]
