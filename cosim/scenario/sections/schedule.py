"""The `schedule` section, and the keys that it shares with the `day_ahead` controller."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from cosim.series.windows import Window
from cosim.spec import Duration, Spec, seconds_of

_Soc = Annotated[float, Field(ge=0, le=1)]


class Planning(Spec):
    """What a plan is to achieve, and how it is found."""

    objective: Literal["auto", "loss", "cost", "peak", "fuzzy"] = Field(
        "auto",
        description="Least network loss, energy and demand cost, or peak import; or the fuzzy max-min of variance, "
        "volatility and reserve. `auto` is cost if the prices reward storage, else loss, or peak without a network.",
    )
    optimiser: Literal["convex", "genetic", "particle_swarm"] = Field(
        "convex", description="Convex steps around the AC solution, a genetic algorithm, or a chaotic particle swarm."
    )
    horizon: Duration = Field("1d", description="The length of one plan. Plans follow each other from the run's start.")
    end_soc: Literal["cyclic", "free"] | _Soc | dict[str, _Soc] = Field(
        "cyclic", description="At the end of each plan: `soc_initial` again, anything, a number, or numbers by battery."
    )
    no_charge: Window | None = Field(None, description="When the batteries must not charge.")
    no_discharge: Window | None = Field(None, description="When they must not discharge.")
    keep_limits: bool = Field(True, description="Keep to the limits on voltage, loading, import and export.")
    wear_cost_per_kwh: float = Field(
        0.0, ge=0, description="For `cost`: what a discharged kWh must earn, beyond its `om_per_kwh_delivered`."
    )
    expected_loss: bool = Field(
        False, description="For `loss`: the mean over Beta-distributed irradiance, not the loss at the mean output."
    )
    subproblems: int | None = Field(
        None,
        ge=0,
        description="For `convex`: the most that branch and bound solves in search of a better local optimum. "
        "By default 200 in `cosim schedule` if steps times batteries are at most 400, and else 0.",
    )
    population: int | None = Field(
        None, ge=4, le=10_000, description="By default 200 (`genetic`) or 30 (`particle_swarm`)."
    )
    iterations: int = Field(300, ge=1, description="For `genetic` and `particle_swarm`.")
    seed: int = Field(0, ge=0, description="For `genetic` and `particle_swarm`.")

    @field_validator("end_soc", mode="wrap")
    @classmethod
    def _one_complaint(cls, given: Any, validate: Any) -> Any:
        try:
            return validate(given)
        except ValueError:
            raise ValueError(
                f"{given!r} is not an end state. Give cyclic, free, a number from 0 to 1, or such numbers by battery"
            ) from None

    @model_validator(mode="after")
    def _keys_have_an_effect(self) -> Self:
        if not seconds_of(self.horizon):
            raise ValueError("the horizon is empty. Give a duration such as 1d")
        for key, objective in (("wear_cost_per_kwh", "cost"), ("expected_loss", "loss")):
            if getattr(self, key) and self.objective not in ("auto", objective):
                raise ValueError(f"{key} has an effect only with objective: {objective}. Remove it")
        if self.wear_cost_per_kwh and self.expected_loss:
            raise ValueError("wear_cost_per_kwh and expected_loss belong to different objectives. Keep one")
        return self


class ScheduleSpec(Planning):
    """How `cosim schedule` dispatches storage."""

    target: str | list[str] | None = Field(
        None, description="The batteries. By default all outside microgrids, or if there are none, those within."
    )
