"""The wear of a battery's cells. A wear of 1 is the end of their life."""

import math

import numpy as np

from cosim.scenario.economics import Ageing
from cosim.studies.economics.rainflow import Cycles


def cycle_wear(ageing: Ageing, cycles: Cycles) -> float:
    """Miner's sum over a power-law cycle life, N(depth) = cycle_life (cycle_depth / depth) ^ depth_exponent."""
    if ageing.cycle_life is None:
        return 0.0
    relative_depths = cycles.depths / ageing.cycle_depth
    return float(np.sum(cycles.counts * relative_depths**ageing.depth_exponent)) / ageing.cycle_life


def total_wear(ageing: Ageing, wear_of_cycles: float, years: float) -> float:
    return wear_of_cycles + years / (ageing.calendar_life_years or math.inf)


def cell_life_years(ageing: Ageing, wear_of_cycles: float, years: float) -> float:
    """How long the cells last if they go on as they did for `years`."""
    wear = total_wear(ageing, wear_of_cycles, years)
    return years / wear if wear else math.inf


def capacity_share(ageing: Ageing, wear: float) -> float:
    """Capacity falls in proportion to wear, and is new again when worn-out cells are replaced."""
    return 1 - (1 - ageing.end_of_life_capacity) * (wear % 1)
