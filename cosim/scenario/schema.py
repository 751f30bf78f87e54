"""The scenario: everything that defines a run and the studies around it."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, SerializeAsAny

from cosim.device import Component, Controller, registry
from cosim.economics.costs import EconomicsSpec
from cosim.scenario.sections.expect import Expectation
from cosim.scenario.sections.network import NetworkSpec
from cosim.scenario.sections.schedule import ScheduleSpec
from cosim.scenario.sections.size import SizeSpec
from cosim.scenario.sections.time import Event, TimeSpec
from cosim.scenario.sections.year_models import Commitment, ReduceEntry, Uncertain
from cosim.series.spec import SeriesSpec
from cosim.spec import Spec

ComponentEntry = Annotated[SerializeAsAny[Component], BeforeValidator(lambda entry: registry.build(entry, Component))]
ControllerEntry = Annotated[SerializeAsAny[Controller], BeforeValidator(lambda e: registry.build(e, Controller))]


class Scenario(Spec):
    """A grid, its devices and rules, and the time to run them for. `cosim.load` makes and checks one."""

    name: str = Field("scenario", description="Names the result file. By default, the scenario file's name.")
    description: str = Field("", description="What the scenario is for.")
    time: TimeSpec = Field(description="The run's start, duration and step.")
    network: NetworkSpec = Field(
        NetworkSpec.model_construct(), description="The network. Leave it out for a single bus."
    )
    series: dict[str, SeriesSpec] = Field({}, description="Time series and weather, by name.")
    components: dict[str, ComponentEntry] = Field({}, description="Devices, by name.")
    controllers: dict[str, ControllerEntry] = Field({}, description="Rules, by name.")
    events: list[Event] = Field([], description="Outages, switching and changes of parameters.")
    record: list[str] = Field(["*"], description="The signals to keep, as names or patterns such as `bess.*`.")
    expect: list[Expectation] = Field([], description="What must hold of a run. For sizing, the constraints.")
    variants: dict[str, dict[str, Any]] = Field({}, description="What-if cases by name, each a set of overrides.")
    economics: EconomicsSpec = Field(
        EconomicsSpec.model_construct(), description="Interest, inflation and the price of lost load."
    )
    schedule: ScheduleSpec | None = Field(None, description="For `cosim schedule`: what dispatch is optimised for.")
    size: SizeSpec | None = Field(None, description="For `cosim size`: what is varied, and what is minimised.")
    reduce: dict[str, ReduceEntry] = Field({}, description="Models of the year, by name.")
    commitment: Commitment | None = Field(None, description="The terms of unit commitment.")
    uncertainty: dict[str, Uncertain] = Field({}, description="How series are distributed, by their names.")

    def __init__(self, /, **sections: Any) -> None:
        """The same as `cosim.load` of these sections."""
        from cosim.scenario.loading import load

        self.__setstate__(load(sections).__getstate__())

    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]  # or pydantic's checks would call it

    def override(self, changes: Mapping[str, Any]) -> "Scenario":
        """A copy with values replaced, by dotted path. None removes one."""
        from cosim.scenario.loading import override

        return override(self, changes)
