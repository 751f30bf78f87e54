"""The scenario: everything that defines a run and the studies around it."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, SerializeAsAny

from cosim.engine import registry
from cosim.engine.device import Component, Controller
from cosim.scenario.events import Event
from cosim.scenario.network import NetworkSpec
from cosim.scenario.series import SeriesSpec
from cosim.scenario.time import TimeSpec
from cosim.spec import Spec

ComponentEntry = Annotated[SerializeAsAny[Component], BeforeValidator(lambda entry: registry.build(entry, Component))]
ControllerEntry = Annotated[SerializeAsAny[Controller], BeforeValidator(lambda e: registry.build(e, Controller))]


class Scenario(Spec):
    """A grid, its devices and rules, and the time to run them for."""

    name: str = Field("scenario", description="Names the result file. By default, the scenario file's name.")
    description: str = Field("", description="What the scenario is for.")
    time: TimeSpec = Field(description="The run's start, duration and step.")
    network: NetworkSpec = Field(NetworkSpec(), description="The network. Leave it out for a single bus.")
    series: dict[str, SeriesSpec] = Field({}, description="Time series and weather, by name.")
    components: dict[str, ComponentEntry] = Field({}, description="Devices, by name.")
    controllers: dict[str, ControllerEntry] = Field({}, description="Rules, by name.")
    events: list[Event] = Field([], description="Outages, switching and changes of parameters.")
    record: list[str] = Field(["*"], description="The signals to keep, as names or patterns such as `bess.*`.")

    def override(self, changes: Mapping[str, Any]) -> "Scenario":
        """A copy with values replaced, by dotted path."""
        from cosim.scenario.overrides import override

        return override(self, changes)
