"""Some steps of a timeline standing for all of it, as a reduced model of the year needs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats, Ints


@dataclass(frozen=True)
class Sample:
    """The steps run one after the other, each with its own calendar, inputs and events; state carries over."""

    steps: Ints  # of the timeline, in any order, and perhaps repeated
    weights: Floats  # how many steps of the timeline each stands for; 0 keeps a step out of the summary
    # (a name of `Simulation.series`, its values on the timeline) -> values for the sample. By default those at `steps`.
    reduce: Callable[[str, Floats], Floats] | None = None

    def of(self, name: str, values: Floats) -> Floats:
        values = np.asarray(values)
        return self.reduce(name, values) if self.reduce else values[self.steps]
