"""The case that designs are compared with: the same system without the storage in question."""

from cosim.engine import roles
from cosim.scenario.schema import Scenario
from cosim.scenario.size import SizeSpec
from cosim.studies.year_model import Parameters


def baseline_overrides(scenario: Scenario, spec: SizeSpec) -> Parameters:
    """Size zero for the batteries that are varied; failing those, for all; failing those, for varied PV and wind."""
    if spec.baseline is not None:
        return spec.baseline
    varied = varied_components(scenario, spec)
    stores = [name for name, device in scenario.components.items() if device.role == roles.STORAGE]
    if chosen := [name for name in stores if name in varied] or stores:
        return {f"components.{name}.{key}": 0 for name in sorted(chosen) for key in ("energy_kwh", "power_kw")}
    sources = [name for name in varied if scenario.components[name].role == roles.SOURCE]
    return {f"components.{name}.rated_kw": 0 for name in sources if hasattr(scenario.components[name], "rated_kw")}


def varied_components(scenario: Scenario, spec: SizeSpec) -> list[str]:
    return sorted(name for name in scenario.components if any(p.startswith(f"components.{name}.") for p in spec.vary))
