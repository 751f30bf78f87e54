"""The `expect` section: rules on signals and on the summary."""

from pydantic import Field

from cosim.spec import Spec


class Expectation(Spec):
    """Something that must hold of a run."""

    signal: str | None = Field(None, description="The signal that it is about.")
    summary: str | None = Field(None, description="The summary key that it is about.")
    at_least: float | None = Field(None, description="The lowest allowed value.")
    at_most: float | None = Field(None, description="The highest allowed value.")

    def signals(self) -> list[str]:
        """What must be recorded to judge it."""
        return [self.signal] if self.signal else []
