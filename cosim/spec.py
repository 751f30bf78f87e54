"""The base of every section and entry of a scenario, and the value types that they share."""

import functools
import re
from collections.abc import Container, Mapping
from contextvars import ContextVar
from fractions import Fraction
from numbers import Real
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema, field_validator, model_validator

from cosim.errors import suggest

_MEGA = {"mw": "kw", "mwh": "kwh", "mvar": "kvar", "mva": "kva"}
_KILO = {kilo: mega for mega, kilo in _MEGA.items()}
NOT_A_KEY = "Set by cosim."
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}
_DURATION = re.compile(r"(\d{1,12}(?:\.\d{1,12})?) ?(s|min|h|d) ?", re.ASCII)
# The series of the scenario that is being checked. Text such as "2023" is a number unless one of them has that name.
SERIES_NAMES = ContextVar[Container[str] | None]("series_names", default=None)


class Spec(BaseModel):
    """Checked, immutable input. A key in kW, kWh, kvar or kVA may be spelled in MW, MWh, Mvar or MVA."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _convert_mega(cls, given: Any) -> Any:
        if type(given) is not dict:
            return given
        converted, keys = {}, cls.keys_to_fields()
        for key, value in given.items():
            if key not in keys and isinstance(key, str):
                name = kilo_spelling(key)[0]
                if name in keys:
                    if name in given:
                        raise ValueError(f"both {key} and {name} are given. Keep one")
                    key, value = name, _in_kilo(key, value)
            converted[key] = value
        return converted

    @classmethod
    def keys_to_fields(cls) -> Mapping[str, str]:
        """A key differs from its field's name only where a signal has taken that name."""
        return _keys_to_fields(cls)

    def _one_of(self, *names: str) -> str:
        """For validators: the one key among `names` that is set."""
        given = [name for name in names if getattr(self, name) is not None]
        if len(given) != 1:
            raise ValueError(f"give exactly one of {', '.join(names)}" + (f", not {' and '.join(given)}" * bool(given)))
        return given[0]


@functools.lru_cache(maxsize=256)
def _keys_to_fields(cls: type[Spec]) -> dict[str, str]:
    return {field.alias or name: name for name, field in cls.model_fields.items() if field.description != NOT_A_KEY}


class _Spelling(str):
    """The key in MW under which a series was given. Its own type keeps a user from writing this mark."""


class Scaled(Spec):
    """A series times a factor."""

    series: Any = Field(description="The name of a series.")
    scale: float = Field(1.0, description="Multiplies its values.")
    mega_key: str = Field("", description=NOT_A_KEY)  # the key that it stands under, if that is spelled in MW

    @field_validator("mega_key", mode="before")
    @classmethod
    def _not_from_a_user(cls, key: Any) -> Any:
        if not isinstance(key, _Spelling):
            raise ValueError("there is no key 'mega_key' here. Choose from: scale, series")
        return key

    @property
    def unit_factor(self) -> float:
        """Applies if the series states no unit."""
        return kilo_spelling(self.mega_key)[1]


@functools.lru_cache(maxsize=4096)
def kilo_spelling(key: str) -> tuple[str, float]:
    """`energy_mwh` gives (`energy_kwh`, 1000), `price_per_mwh` gives (`price_per_kwh`, 0.001)."""
    words, factor = key.split("_"), 1.0
    for place, word in enumerate(words):
        if base := _MEGA.get(word.removesuffix("2")):
            power = 2 if word.endswith("2") else 1
            words[place] = base + "2" * (power == 2)
            factor *= 1000.0 ** (-power if "per" in words[:place] else power)
    return "_".join(words), factor


def mega_spelling(key: str) -> str:
    return re.sub(r"(?<![^_])(kw|kwh|kvar|kva)(?=2?(?:_|$))", lambda unit: _KILO[unit[0]], key)


def unquoted(value: Any) -> Any:
    """A number for text such as "1.5", where a series' name could stand too."""
    is_number = isinstance(value, str) and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", value.strip())
    return float(value) if is_number and (names := SERIES_NAMES.get()) is not None and value not in names else value


def _in_kilo(mega_key: str, value: Any) -> Any:
    """A value given in MW or the like, in kW. A series is only marked, since it may state a unit of its own."""
    value = unquoted(value)
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, Real):
        factor = kilo_spelling(mega_key)[1]
        return value * factor if factor >= 1 else value / round(1 / factor)
    if isinstance(value, list | tuple):
        return [_in_kilo(mega_key, item) for item in value]
    return {**(value if isinstance(value, Mapping) else {"series": value}), "mega_key": _Spelling(mega_key)}


def split_duration(text: object) -> tuple[int, int]:
    """A duration such as `1d 12h` as whole days and seconds, kept apart because a calendar day's length varies."""
    remedy = "Write a number and a unit (s, min, h or d), such as 15min or 365d"
    if not isinstance(text, str) or not text.strip() or _DURATION.sub("", text.strip()):
        raise ValueError(f"{text!r} is not a duration. {remedy}")
    days, seconds = 0, Fraction(0)
    for number, unit in _DURATION.findall(text):
        amount = Fraction(number)
        whole_days = int(amount) if unit == "d" else 0
        days += whole_days
        seconds += (amount - whole_days) * _SECONDS[unit]
    if seconds.denominator != 1:
        raise ValueError(f"{text!r} is not a whole number of seconds")
    return days, int(seconds)


def seconds_of(duration: str) -> int:
    days, seconds = split_duration(duration)
    return days * _SECONDS["d"] + seconds


def _duration(value: Any) -> Any:
    if hasattr(value, "total_seconds"):
        value = f"{value.total_seconds():f}s"
    split_duration(value)
    return value


def known(name: str, names: Any, what: str) -> str:
    """For validators: `name`, if it is one of `names`."""
    if name not in names:
        raise ValueError(f"there is no {what} '{name}'. {suggest(name, names)}")
    return name


Duration = Annotated[str, BeforeValidator(_duration), WithJsonSchema({"type": "string", "format": "duration"})]


def _phases(given: Any) -> Any:
    """Numbers, from one phase or several. Letters may be written together, as in `ab`."""
    if isinstance(given, str) and given.isalpha():
        given = list(given)
    numbers = []
    for phase in given if isinstance(given, list | tuple) else [given]:
        text = str(phase).lower()
        number = int(text) if text.isascii() and text.isdigit() else {"a": 1, "b": 2, "c": 3}.get(text, 0)
        if not number:
            raise ValueError(f"{phase!r} is not a phase. Write a list such as [1, 3] or [a, c]")
        if number in numbers:
            raise ValueError(f"phase {phase} is there twice. Keep one")
        numbers.append(number)
    if not numbers:
        raise ValueError("the list is empty. Leave it out for all of the bus's phases")
    return numbers


_LIST_OF_PHASES = {"type": "array", "items": {"anyOf": [{"type": "integer"}, {"type": "string"}]}}
Phases = Annotated[list[int], BeforeValidator(_phases), WithJsonSchema(_LIST_OF_PHASES)]
