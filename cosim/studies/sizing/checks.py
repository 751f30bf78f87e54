"""Finds what is wrong with a study before it spends any time."""

from collections.abc import Iterator, Sequence
from typing import Any

from cosim.engine.inputs import Inputs
from cosim.errors import Fault, InputError
from cosim.notes import Note
from cosim.scenario.schema import Scenario
from cosim.scenario.size import Range, SizeSpec
from cosim.simulation import InnerSimulation
from cosim.studies.sizing.baseline import baseline_overrides
from cosim.studies.sizing.space import Axis, Space
from cosim.studies.year_model import Parameters


def check_study(scenario: Scenario, inputs: Inputs, spec: SizeSpec) -> None:
    """Refuses a value that is wrong whatever it is combined with, such as a bus that does not exist.

    Values that only clash with each other make an infeasible candidate instead.
    """
    space = Space.of(spec)
    faults = [fault for axis in space.axes for fault in _axis_faults(scenario, inputs, space, axis)]
    for path in space.followers if not faults else ():
        points = [{path: space.diagonal(share)[path]} for share in (1.0, 0.5, 0.0)]
        faults += _shared_faults(scenario, inputs, [*points, space.diagonal(0.5)], f"size.vary.{path}")
    faults += _shared_faults(scenario, inputs, [baseline_overrides(scenario, spec)], "size.baseline")
    if faults:
        InnerSimulation(scenario, record=[], threads=1, inputs=inputs)  # a fault of the scenario's own is told as that
        raise InputError(*dict.fromkeys(faults))


def notes_on_inputs(scenario: Scenario, inputs: Inputs) -> list[Note]:
    """Of a design in mid-range, since the scenario's own sizes may be placeholders. Faults are for `check_study`."""
    if scenario.size is None:
        return []
    try:
        design = scenario.override(Space.of(scenario.size).diagonal(0.5))
        return InnerSimulation(design, record=[], threads=1, inputs=inputs).check()
    except InputError:
        return []


def _axis_faults(scenario: Scenario, inputs: Inputs, space: Space, axis: Axis) -> Iterator[Fault]:
    ends: tuple[Any, ...] = (axis.at(0), axis.at(0.5), axis.at(1))
    for value in ends if isinstance(axis.values, Range) else axis.values:
        points = [{**others, axis.path: value} for others in ({}, *map(space.diagonal, (0.5, 0.0, 1.0)))]
        if faults := _shared_faults(scenario, inputs, points, f"size.vary.{axis.path}"):
            yield from faults
            return


def _shared_faults(scenario: Scenario, inputs: Inputs, points: Sequence[Parameters], field: str) -> list[Fault]:
    """The first point's faults, if none of the points can be set up."""
    errors = []
    for point in points:
        try:
            candidate = scenario.override(point)
            InnerSimulation(candidate, record=[], threads=1, inputs=inputs)
        except InputError as error:
            errors.append(error)
        else:
            return []
    values = ", ".join(str(value) for value in points[0].values())
    return [Fault(f"with {values}: {fault.problem}", fault.remedy, field=field) for fault in errors[0].faults]
