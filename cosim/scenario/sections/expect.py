"""The `expect` section: rules on signals and on the summary."""

import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from cosim.scenario.sections.time import Stamp
from cosim.series.windows import Window
from cosim.spec import Spec

_NOT_A_NAME = re.compile(r"[-+.]*(\d[\d.,]*[^.]*|nan|inf|infinity)?", re.IGNORECASE)
_LOWER, _UPPER = ("at_least", "above", "between"), ("at_most", "below", "between")
_COMPARISONS = ("at_least", "above", "at_most", "below", "between", "equals")


def _number_or_name(value: Any) -> Any:
    if isinstance(value, str) and _NOT_A_NAME.fullmatch(value):
        raise ValueError(f"'{value}' is neither a finite number nor a name. Write a number with no unit or quotes")
    return value


Limit = Annotated[float | str, AfterValidator(_number_or_name)]


class ValueLimits(Spec):
    """Limits on a value. Each is a number, or the name of another signal or summary key."""

    signal: str | None = Field(None, description="Such as `bess.soc`. `bus.vm_pu` means every bus.")
    at_least: Limit | None = Field(None, description="The lowest allowed value.")
    at_most: Limit | None = Field(None, description="The highest allowed value.")
    above: Limit | None = Field(None, description="It must exceed this by more than the tolerance.")
    below: Limit | None = Field(None, description="It must fall short of this by more than the tolerance.")
    between: list[Limit] | None = Field(
        None, min_length=2, max_length=2, description="The lowest and the highest allowed value."
    )
    equals: Limit | list[float | None] | None = Field(
        None, description="One value, or a list with one for each step that counts; null there accepts any."
    )
    tolerance: float | None = Field(
        None, ge=0, description="In the value's unit. By default 0.001 for kW, kvar and kWh, and 0.000001 otherwise."
    )

    @model_validator(mode="after")
    def _limits_can_be_met(self) -> Self:
        for side in (_LOWER, _UPPER):
            if len(given := [key for key in (*side, "equals") if getattr(self, key) is not None]) > 1:
                raise ValueError(f"{' and '.join(given)} do not go together. Keep one")
        low, high = self.lower, self.upper
        if isinstance(low, float) and isinstance(high, float) and low > high:
            raise ValueError(f"no value lies from {low:g} up to {high:g}. Swap them")
        if self.signal is not None and ("*" in self.signal or "?" in self.signal):
            raise ValueError(f"'{self.signal}' is a pattern. Name one signal, or a table such as bus.vm_pu")
        if isinstance(self.equals, list) and all(value is None for value in self.equals):
            raise ValueError("equals holds no number. Give one for each step")
        return self

    @property
    def lower(self) -> float | str | None:
        return self.between[0] if self.between else self.above if self.at_least is None else self.at_least

    @property
    def upper(self) -> float | str | None:
        return self.between[1] if self.between else self.below if self.at_most is None else self.at_most

    @property
    def compares(self) -> bool:
        return any(getattr(self, key) is not None for key in _COMPARISONS)

    def names(self) -> list[str]:
        """Its own signal, and those that it is compared with."""
        return [name for name in (self.signal, self.lower, self.upper, self.equals) if isinstance(name, str)]

    def limits_text(self) -> str:
        parts = []
        for key in _COMPARISONS:
            if (limit := getattr(self, key)) is not None:
                if key == "between":
                    parts.append(f"between {_text(limit[0])} and {_text(limit[1])}")
                else:
                    parts.append(f"{key.replace('_', ' ')} {_text(limit)}")
        return " and ".join(parts)


class Condition(Window, ValueLimits):
    """Chooses steps, by a signal's value and by the time at which they start."""

    start: Stamp | None = Field(None, description="Steps from this time on.")
    end: Stamp | None = Field(None, description="Steps before this time.")

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if self.compares != (self.signal is not None):
            raise ValueError(f"a signal and a limit go together. Give signal and one of {', '.join(_COMPARISONS)}")
        if not (self.signal or self.hours or self.weekdays or self.months or self.start or self.end):
            raise ValueError("the condition is empty. Give a signal and a limit, or times")
        if isinstance(self.equals, list):
            raise ValueError("a condition cannot equal a list. Give one value, or use between")
        return self

    def __str__(self) -> str:
        parts = [f"{self.signal} {self.limits_text()}"] if self.signal else []
        parts += [f"{key} {_text(values)}" for key in ("hours", "weekdays", "months") if (values := getattr(self, key))]
        parts += [f"{word} {at:%Y-%m-%d %H:%M}" for word, at in (("from", self.start), ("before", self.end)) if at]
        return " and ".join(parts)


class Expectation(ValueLimits):
    """Something that must hold of a run."""

    name: str = Field("", description="What reports call it. By default, the rule in words.")
    summary: str | None = Field(None, description="A summary key, in place of `signal`.")
    when: Condition | list[Condition] | None = Field(
        None, description="Only steps that meet this condition count, or all of a list of them."
    )
    allowed_share: float = Field(0.0, ge=0, lt=1, description="The share of the steps that count which may break it.")
    max_switchings: int | None = Field(
        None, ge=0, description="How often the signal may change from one step to the next."
    )
    max_reversals: int | None = Field(
        None, ge=0, description="How often the signal may change sign, as from charging to discharging."
    )
    skip_missing: bool = Field(
        False, description="Leave out steps that failed or have no value, as on a dead bus. Otherwise they break it."
    )

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        counts = self.max_switchings is not None or self.max_reversals is not None
        if self._one_of("signal", "summary") == "summary":
            if counts or self.when or self.allowed_share or isinstance(self.equals, list):
                raise ValueError("a summary key is one number, with no steps to choose or count. Name a signal instead")
        elif self.allowed_share and not self.compares:
            raise ValueError("allowed_share needs a limit. Add one, such as at_most")
        if not (self.compares or counts):
            raise ValueError(
                f"it expects nothing. Give one of {', '.join(_COMPARISONS)}, max_switchings, max_reversals"
            )
        return self

    @property
    def conditions(self) -> list[Condition]:
        return self.when if isinstance(self.when, list) else [self.when] if self.when else []

    def signals(self) -> list[str]:
        """What must be recorded to judge it."""
        if self.summary is not None:
            return []
        return list(dict.fromkeys(name for part in (self, *self.conditions) for name in part.names()))

    def __str__(self) -> str:
        counts = {"switches": self.max_switchings, "changes sign": self.max_reversals}
        parts = [self.limits_text(), *(f"{verb} at most {n} times" for verb, n in counts.items() if n is not None)]
        text = f"{self.signal or self.summary} {' and '.join(filter(None, parts))}"
        if self.allowed_share:
            text += f" in all but {100 * self.allowed_share:g}% of steps"
        return self.name or text + (f" when {' and '.join(map(str, self.conditions))}" if self.when else "")


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value[:8]))}{', ...' if len(value) > 8 else ''}]"
    return "any" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)
