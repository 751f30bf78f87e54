"""What a sizing study decides before it starts: its baseline, and whether its designs can be set up."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from cosim.device import Component, roles
from cosim.economics.costs import Asset
from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue
from cosim.notes import Note
from cosim.scenario.groups import group_of
from cosim.scenario.schema import Scenario, expanded
from cosim.scenario.sections.size import Range, SizeSpec
from cosim.simulation import InnerSimulation
from cosim.studies.sizing.space import Axis, Space
from cosim.studies.sizing.variants import check_variants
from cosim.studies.year_model import Parameters

_PRICE_KEYS = (".price", ".life_years", ".om_per_year")


def baseline_overrides(scenario: Scenario, spec: SizeSpec) -> Parameters:
    """The design that all others are compared with: `size.baseline`, or else one with some sizes set to 0.

    Those are the sizes of the varied batteries. If none is varied, of all batteries. If there are none, of the varied
    PV and wind plants. Varied changes to the network are left out of it, and count as varied batteries do.
    """
    if spec.baseline is not None:
        return spec.baseline
    varied = varied_components(scenario, spec)
    as_it_is: dict[str, Any] = dict.fromkeys(_varied_network_paths(spec))
    others = {} if as_it_is else scenario.components
    for devices, role in ((varied, roles.STORAGE), (others, roles.STORAGE), (varied, roles.SOURCE)):
        if chosen := sorted(name for name, device in devices.items() if device.role == role):
            return {f"components.{name}.{key}": 0 for name in chosen for key in _ratings(devices[name])} | as_it_is
    return as_it_is


def _varied_network_paths(spec: SizeSpec) -> list[str]:
    """The entries of `network.set`, or the whole of it, whose value is varied."""
    paths = (path for path in spec.vary if f"{path}.".startswith("network.set."))
    return [path.removesuffix(".value") for path in paths if not path.endswith(_PRICE_KEYS)]


def varied_changes(design: Scenario, spec: SizeSpec) -> list[str]:
    """The keys of a design's `network.set` that the study chose."""
    varied = set(_varied_network_paths(spec))
    return [
        key for key, change in design.network.set.items() if change and varied & {"network.set", f"network.set.{key}"}
    ]


def with_baseline(fixed: Parameters, baseline: Parameters) -> Parameters:
    """The values that are the same in a part of the study, but for those under an entry that the baseline removes."""
    removed = tuple(f"{path}." for path, value in baseline.items() if value is None)
    return {**{path: value for path, value in fixed.items() if not path.startswith(removed)}, **baseline}


def varied_components(scenario: Scenario, spec: SizeSpec) -> dict[str, Component]:
    """The components of which a value is varied, by name. A part of a composite is named NAME.PART."""
    devices = dict(scenario.components)
    for name, device in scenario.components.items():
        devices |= {f"{name}.{key}": part for key, part in vars(device).items() if isinstance(part, Component)}
    return {n: devices[n] for n in sorted(devices) if any(p.startswith(f"components.{n}.") for p in spec.vary)}


def sizes_of(scenario: Scenario) -> dict[str, float]:
    """The sizes of all that is built, by their paths. A group has the total of its members'."""
    components, sizes = expanded(scenario).components, defaultdict[str, float](float)
    for name, device in sorted(components.items()):
        if isinstance(device, Asset) and name.partition(".")[0] in scenario.components:
            for key, size in ((device.rating_key, device.priced_kw), ("energy_kwh", device.priced_kwh)):
                sizes[f"components.{group_of(components, name) or name}.{key}"] += size
    return {path: size for path, size in sizes.items() if size}


def _ratings(device: Component) -> Iterator[str]:
    sizes = ("energy_kwh", "power_kw") if device.role == roles.STORAGE else ("rated_kw",)
    yield from (key for key in sizes if hasattr(device, key))
    if "rated_kva" in device.model_fields_set:  # else its inverter would go on giving reactive power for nothing
        yield "rated_kva"


def check_study(scenario: Scenario, inputs: Inputs, spec: SizeSpec) -> None:
    """Refuses a value that is wrong whatever it is combined with, such as a bus that does not exist.

    Values that only clash with each other make an infeasible candidate instead.
    """
    space = Space.of(spec)
    issues = [issue for axis in space.axes for issue in _axis_issues(scenario, inputs, space, axis)]
    for path in space.followers if not issues else ():
        points = [{path: space.diagonal(share)[path]} for share in (1.0, 0.5, 0.0)]
        issues += _shared_issues(scenario, inputs, [*points, space.diagonal(0.5)], f"size.vary.{path}")
    issues += _shared_issues(scenario, inputs, [baseline_overrides(scenario, spec)], "size.baseline")
    if issues:
        InnerSimulation(scenario, record=[], threads=1, inputs=inputs)  # raises first if the scenario itself is wrong
        raise InputError(*dict.fromkeys(issues))
    for point in (space.diagonal(1.0), space.diagonal(0.5), {}) if spec.variants else ():
        if not _shared_issues(scenario, inputs, [point], ""):
            check_variants(scenario.override(point), inputs)
            return


def notes_on_inputs(scenario: Scenario, inputs: Inputs) -> list[Note]:
    """The warnings for a design in the middle of the ranges, since the scenario's own sizes may be placeholders.

    Input issues are left to `check_study`.
    """
    if scenario.size is None:
        return []
    try:
        design = scenario.override(Space.of(scenario.size).diagonal(0.5))
        is_planned = scenario.size.search == "linear_program"
        if is_planned and not design.schedule:
            design = design.override({"schedule": {}})  # with this section, an idle battery is no mistake
        return InnerSimulation(design, record=[], threads=1, inputs=inputs).check(for_schedule=is_planned)
    except InputError:
        return []


def _axis_issues(scenario: Scenario, inputs: Inputs, space: Space, axis: Axis) -> Iterator[InputIssue]:
    """The issues of the first value on an axis that fails alone, and with low, middle and high values of the others."""
    ends: tuple[Any, ...] = (axis.at(0), axis.at(0.5), axis.at(1))
    for value in ends if isinstance(axis.values, Range) else axis.values:
        points = [{**others, axis.path: value} for others in ({}, *map(space.diagonal, (0.5, 0.0, 1.0)))]
        if issues := _shared_issues(scenario, inputs, points, f"size.vary.{axis.path}"):
            yield from issues
            return


def _shared_issues(scenario: Scenario, inputs: Inputs, points: Sequence[Parameters], field: str) -> list[InputIssue]:
    """The first point's input issues, if none of the points can be set up. Otherwise none."""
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
    return [InputIssue(f"with {values}: {issue.problem}", issue.remedy, field=field) for issue in errors[0].faults]
