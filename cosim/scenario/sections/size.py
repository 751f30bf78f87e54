"""The `size` section: what to vary, what to minimise, and how to search."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from cosim.spec import Duration, Spec, known

FULL_YEAR = "full"


class Range(Spec):
    """Numbers from `min` to `max`, both included."""

    min: float = Field(description="The lowest value.")
    max: float = Field(description="The highest value.")
    step: float | None = Field(None, gt=0, description="The distance between values. Left out, any value is tried.")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g}). Swap them")
        return self


class Follower(Spec):
    """A value in fixed proportion to another, such as the power of a two-hour battery."""

    follows: str = Field(description="Another path under `vary`.")
    times: float = Field(1.0, description="Multiplies its value.")


def _values(given: Any) -> Any:
    """Decide whether a range, a follower or a list is meant, so that an issue is reported for that form alone."""
    if isinstance(given, dict):
        return (Follower if "follows" in given else Range).model_validate(given)
    if isinstance(given, Range | Follower):
        return given
    values = given.tolist() if hasattr(given, "tolist") else given  # an array, or the index of a table of buses
    if isinstance(values, list | tuple | range) and len(values):
        return tuple(value.item() if isinstance(value, np.generic) else value for value in values)
    raise ValueError("give a list of at least one value, or a range such as {min: 0, max: 3000, step: 500}")


_Keys = str | Annotated[tuple[str, ...], Field(min_length=1, max_length=2)]


class SizeSpec(Spec):
    """A search for the best values of some entries of the scenario. Its `expect` rules are the constraints."""

    vary: dict[str, Annotated[Range | Follower | tuple[Any, ...], BeforeValidator(_values)]] = Field(
        min_length=1, description="Dotted paths of the scenario, each with a range or a list of values."
    )
    for_each: tuple[str, ...] = Field(
        (), description="Paths under `vary` whose values each get a search and a best of their own."
    )
    minimize: _Keys | None = Field(
        None, description="A summary key, or two for their trade-off front. Default: `total_cost`."
    )
    maximize: _Keys | None = Field(None, description="A summary key to maximise, instead of `minimize` or after it.")
    search: Literal["auto", "grid", "differential_evolution", "particle_swarm", "mhcdepso", "linear_program"] = Field(
        "auto",
        description="`auto` tries every point of a small space, and evolves a population in a large one. "
        "`linear_program` chooses the sizes of batteries and plants together with their dispatch.",
    )
    evaluations: int | None = Field(
        None, ge=1, le=1_000_000, description="The most candidates that a search runs. Default: 200 a varied path."
    )
    seed: int = Field(0, ge=0, description="Seeds the search.")
    model: str = Field(FULL_YEAR, description="The model of the year: `full`, or the name of an entry of `reduce`.")
    rerun: int = Field(5, ge=1, description="How many of a reduced model's best are run again on the full year.")
    baseline: dict[str, Any] | None = Field(
        None, description="Overrides that give the case to compare with. Default: the varied batteries at size zero."
    )
    variants: bool | tuple[str, ...] = Field(
        False, description="The variants in which the expectations must hold too: `true` for all, or their names."
    )
    show: tuple[str, ...] = Field((), description="More summary keys to print beside the objective.")
    time_limit: Duration | None = Field(None, description="Stop searching after this long. `--resume` goes on.")

    @property
    def objectives(self) -> tuple[tuple[str, float], ...]:
        """Each summary key, with the sign that makes less of it better."""
        signed = [
            (key, sign)
            for keys, sign in ((self.minimize, 1.0), (self.maximize, -1.0))
            for key in ((keys,) if isinstance(keys, str) else keys or ())
        ]
        return tuple(signed) or (("total_cost", 1.0),)

    @field_validator("vary")
    @classmethod
    def _varies_the_system(cls, vary: dict[str, Any]) -> dict[str, Any]:
        for path in vary:
            if path.split(".")[0] in ("size", "reduce", "variants", "n_minus_1", "extends"):
                raise ValueError(f"{path} is part of the study, not of the system. Vary a value that a run uses")
        return vary

    @model_validator(mode="after")
    def _one_or_two_objectives(self) -> Self:
        keys = [key for key, _ in self.objectives]
        if len(keys) > 2 or len(set(keys)) < len(keys):
            raise ValueError(f"the objectives are {', '.join(keys)}. Give one, or two different ones")
        return self

    @model_validator(mode="after")
    def _paths_are_varied(self) -> Self:
        free = {path: values for path, values in self.vary.items() if not isinstance(values, Follower)}
        for path in self.for_each:
            values = free[known(path, free, "varied path")]
            if isinstance(values, Range) and values.step is None:
                raise ValueError(f"for_each needs separate values of {path}. Give its range a step")
        for follower in self.vary.values():
            if isinstance(follower, Follower):
                values = free[known(follower.follows, free, "varied path")]
                if isinstance(values, tuple) and not all(isinstance(value, int | float) for value in values):
                    raise ValueError(f"{follower.follows} has values that are not numbers. Follow another path")
        return self
