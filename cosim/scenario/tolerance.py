"""How far a model of the year may be from the run that it stands for."""

import math
import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from cosim.spec import Spec

REGRET = "regret"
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
    """In the unit of the figure."""
    return abs(true_value) * float(bound.rstrip("% ")) / 100 if isinstance(bound, str) else bound


class Toleranced(Spec):
    """The base of every entry of `reduce`."""

    tolerance: Annotated[dict[str, Bound], BeforeValidator(_by_key)] = Field(
        {},
        description="For `cosim validate`: the largest error of each summary key, or of `regret`. "
        "`1%` is a share of the true value, and a number is an amount in the figure's unit.",
    )
