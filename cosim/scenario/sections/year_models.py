"""The sections that say how a year is modelled: `reduce`, `commitment` and `uncertainty`."""

import datetime as dt
import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from cosim.spec import Duration, Spec, seconds_of

REGRET = "regret"
HOURS = 24
PARAMETERS = {"weibull": ("scale", "shape"), "beta": ("alpha", "beta"), "normal": ("mean", "deviation")}
_MOST_CLUSTERS = 100
_KEYS = (
    "A key is the name of a component or a series, a type of device such as `pv` or `load`, or `generation` for the "
    "network's own generators."
)
_PERCENT = re.compile(r"(\d{1,9}(\.\d{1,12})?|\.\d{1,12}) ?%", re.ASCII)


def _bound(given: Any) -> Any:
    is_amount = isinstance(given, int | float) and not isinstance(given, bool) and 0 <= given < math.inf
    if not (is_amount or (isinstance(given, str) and _PERCENT.fullmatch(given))):
        raise ValueError(f"{given!r} is not a tolerance. Give a share such as 1%, or an amount in the figure's unit")
    return given


def _by_key(given: Any) -> Any:
    if not isinstance(given, dict):
        raise ValueError("a tolerance names its figures. Write, for example, {loss_kwh: 1%, vm_min_pu: 0.002}")
    return given


Bound = Annotated[float | str, BeforeValidator(_bound)]


def allowed_error(bound: float | str, true_value: float) -> float:
    """The error that a tolerance such as 1% allows, in the unit of the figure."""
    return abs(true_value) * float(bound.rstrip("% ")) / 100 if isinstance(bound, str) else bound


class Toleranced(Spec):
    """The base of every entry of `reduce`."""

    tolerance: Annotated[dict[str, Bound], BeforeValidator(_by_key)] = Field(
        {},
        description="For `cosim validate`: the largest error of each summary key, or of `regret`. "
        "`1%` is a share of the true value, and a number is an amount in the figure's unit.",
    )


class ReserveRequirement(Spec):
    """The reserve to hold in each step: the sum of these terms."""

    power_kw: float = Field(default=0.0, ge=0, description="A fixed power.")
    load_share: float = Field(default=0.0, ge=0, le=1, description="Of the step's load.")
    wind_rating_share: float = Field(default=0.0, ge=0, le=1, description="Of the installed wind power.")
    pv_output_share: float = Field(default=0.0, ge=0, le=1, description="Of the step's available PV power.")
    largest_unit_share: float = Field(default=0.0, ge=0, le=1, description="Of the largest output of any generator.")


class Reserve(Spec):
    """Power held back by generators and batteries. The grid tie and curtailed renewables give none."""

    up: ReserveRequirement | None = Field(
        default=None, description="What running units and batteries must be able to add."
    )
    down: ReserveRequirement | None = Field(default=None, description="What they must be able to take away.")
    ten_minute: ReserveRequirement | None = Field(
        default=None, description="As `up`; stopped `quick_start` units count too."
    )
    storage: Literal["energy", "power"] = Field(
        default="energy",
        description="`energy`: a battery gives what it could keep up for a step. `power`: its rating, even if empty.",
    )
    unit_covers_itself: bool = Field(
        default=False, description="Counts a unit's own reserve towards its loss, although it would trip with it."
    )

    @model_validator(mode="after")
    def _no_unit_is_lost_downwards(self) -> Self:
        if self.down and self.down.largest_unit_share:
            raise ValueError("losing a unit calls for upward reserve. Move largest_unit_share to up or ten_minute")
        return self


class Commitment(Spec):
    """Decide which generators run, with the batteries and the grid tie, at least cost on one bus."""

    reserve: Reserve = Field(default=Reserve(), description="The reserves to hold.")
    risk: float | None = Field(
        default=None,
        gt=0,
        lt=1,
        description="Count only on the renewable power that fails to come with this probability. Needs `uncertainty`.",
    )
    soc_initial: Literal["given", "free"] = Field(
        default="given", description="`free` lets the plan choose the charge that the batteries begin and end with."
    )
    start_at_minimum: bool = Field(
        default=False, description="Holds a unit at `p_min_kw` in its first and last step on."
    )
    look_ahead: Duration = Field(
        default="6h", description="How far into the next day a plan looks, if the run goes on."
    )
    segments: int = Field(default=4, ge=1, le=100, description="The chords that stand for a quadratic fuel curve.")
    gap: float = Field(
        default=1e-6, ge=0, lt=1, description="The relative distance from its bound at which a solve ends."
    )
    time_limit: Duration = Field(default="60s", description="For one solve. Its best plan and bound are then used.")

    @field_validator("time_limit")
    @classmethod
    def _allows_a_solve(cls, limit: str) -> str:
        if not seconds_of(limit):
            raise ValueError("a solve takes time. Allow 1s or more")
        return limit


class DayByDay(Toleranced):
    """Commit each day of the run in turn, knowing its series."""

    method: Literal["day_by_day"] = Field(description="Selects this model.")
    carry_state: bool = Field(
        default=True,
        description="Each day begins as the last one ended. False plans each alone, from the initial state.",
    )
    average_use: bool = Field(
        default=False,
        description="Instead of searching, let each day rent the battery that suits it, and propose the mean.",
    )


def _for_each_hour(given: Any) -> Any:
    if not isinstance(given, list | tuple):
        return (given,)
    if len(given) not in (1, HOURS):
        raise ValueError(f"there are {len(given)} values. Give one number, or one for each of the {HOURS} hours")
    return given


_hourly = BeforeValidator(_for_each_hour, json_schema_input_type=float | tuple[float, ...])
_Positive = Annotated[tuple[Annotated[float, Field(gt=0)], ...], _hourly]
_Shape = Annotated[tuple[Annotated[float, Field(ge=0.1, le=1000)], ...], _hourly]
_NotNegative = Annotated[tuple[Annotated[float, Field(ge=0)], ...], _hourly]
_Any = Annotated[tuple[float, ...], _hourly]


class Uncertain(Spec):
    """The distribution of a series in each hour of the day. A parameter is one number or 24, from local midnight.

    Without parameters, they are fitted to the series' own values over the run. Hours are independent.
    """

    distribution: Literal["weibull", "beta", "normal"] = Field(description="The family.")
    scale: _Positive | None = Field(None, description="Weibull: the scale, in the unit of the series.")
    shape: _Shape | None = Field(None, description="Weibull: the shape.")
    alpha: _Positive | None = Field(None, description="Beta: the first shape.")
    beta: _Positive | None = Field(None, description="Beta: the second shape.")
    maximum: float = Field(1.0, gt=0, description="Beta: the value that 1 stands for.")
    mean: _Any | None = Field(None, description="Normal: the mean.")
    deviation: _NotNegative | None = Field(None, description="Normal: the standard deviation.")
    clip: tuple[float, float] | None = Field(
        None, description="Lowest and highest value of a point or a draw. Clipping changes the moments."
    )

    @model_validator(mode="after")
    def _parameters_suit_the_family(self) -> Self:
        own = PARAMETERS[self.distribution]
        given = tuple(name for names in PARAMETERS.values() for name in names if getattr(self, name) is not None)
        if given not in ((), own):
            raise ValueError(
                f"a {self.distribution} distribution takes {' and '.join(own)}, but has {', '.join(given)}. "
                "Give just those two, or none to fit them to the series"
            )
        if self.maximum != 1 and self.distribution != "beta":
            raise ValueError("only a beta distribution has a maximum. To limit another, use clip")
        if self.clip and self.clip[0] >= self.clip[1]:
            raise ValueError("clip's lowest value is not below its highest. Write [lowest, highest]")
        return self


class PointEstimate(Toleranced):
    """Expected values from 2m + 1 profiles of the m uncertain hours."""

    method: Literal["point_estimate"] = Field(description="Selects this model.")


class MonteCarlo(Toleranced):
    """Expected values from random profiles. Every candidate meets the same ones."""

    method: Literal["monte_carlo"] = Field(description="Selects this model.")
    samples: int = Field(100, ge=2, le=100_000, description="The number of profiles.")
    seed: int = Field(0, ge=0, description="Seeds them.")


def _count(given: Any) -> Any:
    if given != "auto" and not (type(given) is int and 1 <= given <= _MOST_CLUSTERS):
        raise ValueError(f"{given!r} is not a number of clusters. Give 1 to {_MOST_CLUSTERS}, or auto")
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
    preview: bool = Field(
        True,
        description="Runs the controllers through the year without the network, so that the days suit each design. "
        "False chooses once, from the inputs alone: quicker if a controller of your own is slow, but less accurate.",
    )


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
