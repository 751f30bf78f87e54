"""The `schedule` section."""

from cosim.spec import Spec


class ScheduleSpec(Spec):
    """How storage dispatch is optimised."""
