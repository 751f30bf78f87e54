"""The `hosting` section."""

from typing import Literal

from pydantic import Field

from cosim.spec import Spec


class HostingSpec(Spec):
    """What `cosim hosting` connects, and where."""

    component: str = Field(
        description="A PV plant, wind turbine or load of the scenario. It is moved to each bus in turn and resized, "
        "with its controllers."
    )
    buses: list[int | str] | None = Field(None, min_length=1, description="By id or name. By default every bus.")
    max_kw: float | None = Field(None, gt=0, lt=1e9, description="The largest size of interest.")
    unbalance_max_percent: float | None = Field(
        None, gt=0, description="On an unbalanced network: a further limit, on each bus's voltage unbalance."
    )
    exempt: Literal["steps", "elements"] = Field(
        "steps",
        description="Where an element breaks a limit even without the component: leave out only those steps, or that "
        "element's limit for the whole run.",
    )
