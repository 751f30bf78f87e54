"""The `reduce` section: models of the year."""

import datetime as dt
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from cosim.scenario.commitment import DayByDay
from cosim.scenario.tolerance import Toleranced
from cosim.scenario.uncertainty import MonteCarlo, PointEstimate

MOST_CLUSTERS = 100
_KEYS = (
    "A key is the name of a component or a series, a type of device such as `pv` or `load`, or `generation` for the "
    "network's own generators."
)


def _count(given: Any) -> Any:
    if given != "auto" and not (type(given) is int and 1 <= given <= MOST_CLUSTERS):
        raise ValueError(f"{given!r} is not a number of clusters. Give 1 to {MOST_CLUSTERS}, or auto")
    return given


def _counts(given: Any) -> Any:
    if given == {}:
        raise ValueError("nothing is named. Give a count, or a count for each input such as {solar: 4, demand: 10}")
    return {key: _count(count) for key, count in given.items()} if isinstance(given, dict) else _count(given)


def _day(given: Any) -> Any:
    """A date as its ISO text, and a number as its digits."""
    text = given.strftime("%Y-%m-%d") if isinstance(given, dt.date) else str(given)
    try:
        return str(int(text)) if text.isdecimal() else dt.date.fromisoformat(text).isoformat()
    except ValueError:
        raise ValueError(f"{given!r} is not a day. Give a date such as 2023-07-01, or a number from 0") from None


Count = int | Literal["auto"]
Counts = Annotated[Count | dict[str, Count], BeforeValidator(_counts)]


class _Days(Toleranced):
    warm_up_days: int = Field(
        1,
        ge=0,
        le=366,
        description="Days that are run, and not counted, before each day, to bring storage to its state.",
    )


class TypicalDays(_Days):
    """Real days, chosen from all inputs together, with the extreme days and each day type of the tariff."""

    method: Literal["typical_days"] = Field(description="Selects this model.")
    days: int = Field(12, ge=1, description="How many, the extreme days included.")
    extremes: bool = Field(True, description="Keeps the days of peak net load, peak export and extreme voltage.")


class CombinedDays(_Days):
    """The method of Li et al.: each input's daily shapes are clustered apart, and the likeliest combinations kept."""

    method: Literal["combined_days"] = Field(description="Selects this model.")
    days: int = Field(10, ge=1, le=2000, description="How many combinations are kept.")
    clusters: Counts = Field(
        4, description=f"The shapes of each type of device, or of each key. `auto` uses the validity index. {_KEYS}"
    )
    seed: int = Field(0, ge=0, description="Seeds the clustering.")


class GivenDays(_Days):
    """Days of your own choice."""

    method: Literal["given_days"] = Field(description="Selects this model.")
    weights: dict[Annotated[str, BeforeValidator(_day)], Annotated[float, Field(gt=0)]] = Field(
        min_length=1,
        description="Each day, as a date or a number from 0, and its weight. Weights are scaled to cover the run.",
    )


class Markov(Toleranced):
    """The states of Hong and Wu: levels of each input, with their probabilities, durations and frequencies."""

    method: Literal["markov"] = Field(description="Selects this model.")
    states: Counts = Field(
        4,
        description="The levels of each type of device, or of each key. `auto` adds levels until one has a "
        f"probability below 0.02. {_KEYS}",
    )
    joint: bool = Field(
        False, description="Counts combined states in the data, instead of taking inputs as independent."
    )
    dispatch: Literal["rules", "optimal"] = Field(
        "rules", description="Storage follows its rules, or is optimised over all states. `optimal` can also size it."
    )
    seed: int = Field(0, ge=0, description="Seeds the clustering.")


ReduceEntry = Annotated[
    TypicalDays | CombinedDays | GivenDays | Markov | DayByDay | PointEstimate | MonteCarlo,
    Field(discriminator="method"),
]
