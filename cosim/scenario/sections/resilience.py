"""The `resilience` section: which outages are tried, and what must stay supplied in them."""

from typing import Annotated, Any

from pydantic import Field, field_validator

from cosim.scenario.sections.expect import Expectation
from cosim.scenario.sections.size import SizeSpec
from cosim.spec import Duration, Spec, seconds_of

# A run's summary has these keys if an expectation or the `size` section names one.
SURVIVAL_KEYS = ("survival_min_hours", "survival_mean_hours", "survival_max_hours", "survived_share")
_Share = Annotated[float, Field(ge=0, le=1)]


class ResilienceSpec(Spec):
    """The outages that `cosim resilience` tries."""

    outage: str = Field("grid", description="What fails, as in an event: `grid`, `line.5` or a component's name.")
    max_duration: Duration = Field("14d", description="How long an outage is followed. A day is 24 h here.")
    start_every: Duration | None = Field(None, description="The time between two starts. By default one step.")
    critical_share: _Share = Field(1.0, gt=0, description="The share of each load's demand that stays on in an outage.")
    critical_loads: dict[str, _Share] | None = Field(
        None,
        min_length=1,
        description="In its place: the loads that stay on, as a list or each with its share. Others are switched off.",
    )
    fuel_stock_l: dict[str, Annotated[float, Field(ge=0)]] = Field(
        {}, description="By generator, its fuel when an outage starts. By default, what is left of `fuel_stock_l`."
    )

    @field_validator("critical_loads", mode="before", json_schema_input_type=dict[str, _Share] | list[str] | str | None)
    @classmethod
    def _whole_loads(cls, given: Any) -> Any:
        names = [given] if isinstance(given, str) else given
        return dict.fromkeys(map(str, names), 1.0) if isinstance(names, list | tuple) else names

    @field_validator("max_duration", "start_every")
    @classmethod
    def _lasts(cls, duration: str | None) -> str | None:
        if duration and not seconds_of(duration):
            raise ValueError("it must be longer than 0s. Give a duration such as 1d")
        return duration


def is_on_survival(rule: Expectation) -> bool:
    return rule.summary is not None and any(name in SURVIVAL_KEYS for name in (rule.summary, *rule.names()))


def shows_survival(size: SizeSpec | None) -> bool:
    """Whether a sizing study has a figure of survival as an objective, or prints one."""
    return size is not None and any(key in SURVIVAL_KEYS for key in (*dict(size.objectives), *size.show))
