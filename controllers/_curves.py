"""Piecewise linear curves of the voltage, as inverters follow them."""

import itertools
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from cosim.arrays import Floats
from cosim.device import Controller, Setup
from cosim.device.fields import reads, table
from cosim.device.review import Review, input_check
from cosim.engine.inputs import inputs_of
from cosim.jit import compiled
from cosim.network.model import bus_position
from cosim.notes import Note

from ._checks import held_voltage

_MOST_POINTS = 10


def _checked(points: list[list[float]]) -> list[list[float]]:
    if any(left[0] >= right[0] for left, right in itertools.pairwise(points)):
        raise ValueError("the voltages must rise from point to point. Give a jump a small width, such as 0.001")
    if not all(0 < vm_pu < 2 and abs(share) <= 1 for vm_pu, share in points):
        raise ValueError("each point is [voltage in p.u., share of the rating]. Write 44% as 0.44")
    return points


_Point = Annotated[list[float], Field(min_length=2, max_length=2)]
Curve = Annotated[list[_Point], Field(min_length=2, max_length=_MOST_POINTS), AfterValidator(_checked)]


class CurveRule(Controller):
    """Has each of its inverters follow a curve of its own voltage."""

    settles = True
    per_target = True

    curve: Curve

    vm_pu = reads("{target}.vm_pu")
    inverter_kva = reads("{target}.inverter_kva")
    voltages, shares = table(_MOST_POINTS), table(_MOST_POINTS)

    def prepare(self, setup: Setup) -> None:
        filled = [*self.curve, *self.curve[-1:] * (_MOST_POINTS - len(self.curve))]
        self.voltages[:], self.shares[:] = np.transpose(filled)

    @input_check
    def _can_move_the_voltage(self, review: Review) -> Iterator[Note]:
        target = review.components.get(str(self.target))
        if not review.has_network and review.is_fixed("network"):
            yield review.powerless("With no network the voltage is always 1 p.u.", "Add a `network`, or remove it")
        elif target and target.bus is not None and review.is_fixed(f"components.{self.target}.bus"):
            yield from held_voltage(review, bus_position(inputs_of(review).network, target.bus))


@compiled
def share_at(vm_pu: float, voltages: Floats, shares: Floats) -> float:
    """A curve's value at a voltage. Beyond its ends the curve is level."""
    if vm_pu <= voltages[0]:
        return float(shares[0])
    for point in range(1, _MOST_POINTS):
        if vm_pu < voltages[point]:
            slope = (shares[point] - shares[point - 1]) / (voltages[point] - voltages[point - 1])
            return float(shares[point - 1] + slope * (vm_pu - voltages[point - 1]))
    return float(shares[_MOST_POINTS - 1])
