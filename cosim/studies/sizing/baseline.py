"""The case that designs are compared with: the same system without the storage in question."""

from collections.abc import Iterator

from cosim.engine import roles
from cosim.engine.device import Component
from cosim.scenario.schema import Scenario
from cosim.scenario.size import SizeSpec
from cosim.studies.year_model import Parameters


def baseline_overrides(scenario: Scenario, spec: SizeSpec) -> Parameters:
    """Size zero for the batteries that are varied; failing those, for all; failing those, for varied PV and wind."""
    if spec.baseline is not None:
        return spec.baseline
    varied = varied_components(scenario, spec)
    for devices, role in ((varied, roles.STORAGE), (scenario.components, roles.STORAGE), (varied, roles.SOURCE)):
        if chosen := sorted(name for name, device in devices.items() if device.role == role):
            return {f"components.{name}.{key}": 0 for name in chosen for key in _ratings(devices[name])}
    return {}


def varied_components(scenario: Scenario, spec: SizeSpec) -> dict[str, Component]:
    """By name, with a composite's varied parts as NAME.PART."""
    devices = dict(scenario.components)
    for name, device in scenario.components.items():
        devices |= {f"{name}.{key}": part for key, part in vars(device).items() if isinstance(part, Component)}
    return {n: devices[n] for n in sorted(devices) if any(p.startswith(f"components.{n}.") for p in spec.vary)}


def _ratings(device: Component) -> Iterator[str]:
    sizes = ("energy_kwh", "power_kw") if device.role == roles.STORAGE else ("rated_kw",)
    yield from (key for key in sizes if hasattr(device, key))
    if "rated_kva" in device.model_fields_set:  # else its inverter would go on giving reactive power for nothing
        yield "rated_kva"
