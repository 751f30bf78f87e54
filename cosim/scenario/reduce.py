"""The `reduce` section: models of the year."""

from typing import Annotated

from pydantic import Field

from cosim.scenario.commitment import DayByDay
from cosim.scenario.uncertainty import MonteCarlo, PointEstimate

ReduceEntry = Annotated[DayByDay | PointEstimate | MonteCarlo, Field(discriminator="method")]
