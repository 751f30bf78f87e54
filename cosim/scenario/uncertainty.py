"""The `uncertainty` section, and the models of the year that take expectations over it."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from cosim.scenario.tolerance import Toleranced
from cosim.spec import Spec

HOURS = 24
PARAMETERS = {"weibull": ("scale", "shape"), "beta": ("alpha", "beta"), "normal": ("mean", "deviation")}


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
