"""The `commitment` section, and the model of the year that commits day by day."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from cosim.scenario.tolerance import Toleranced
from cosim.spec import Duration, Spec, seconds_of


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
