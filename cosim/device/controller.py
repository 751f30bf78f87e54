"""The base class of a controller."""

import string
from collections.abc import Iterator, Mapping
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from cosim.device.base import Device, signal_names
from cosim.device.component import Component
from cosim.device.fields import Kind
from cosim.errors import InputIssue
from cosim.jit import Clock
from cosim.spec import Duration, Spec


class Forecast(Spec):
    """How well a controller sees ahead."""

    kind: Literal["perfect", "persistence", "noise"] = Field(
        "perfect", description="The true values, those of the day before, or the true values with random errors."
    )
    error: float = Field(0.1, ge=0, description="For `noise`: the standard deviation, as a share of each value.")
    seed: int = Field(0, ge=0, description="For `noise`.")

    @model_validator(mode="after")
    def _errs_only_with_noise(self) -> Self:
        if "kind" not in self.model_fields_set and self.model_fields_set:
            raise ValueError(f"{min(self.model_fields_set)} has no effect on a perfect forecast. Add kind: noise")
        return self


class Controller(Device):
    """The base class of a controller, which reads signals and writes requests to components.

    A subclass declares its parameters as annotated class attributes, and its signals with `reads`, `writes`,
    `forecast`, `signal`, `state` and `random`. It has no ``__init__``, and does its work in `control`. A scenario names
    it as ``type: file.py:Class``, or holds an object of it. Parameters are given by keyword.

    Attributes
    ----------
    target : str or list of str, optional
        The device or devices that it drives. In a signal's path it is written ``{target}``.
    priority : int, optional
        Needed where controllers write one signal. The higher runs later, and may overrule the lower.
    period : str, optional
        How often it wakes, such as ``"15min"``. Its requests hold in between. By default it wakes at every step.
    forecast : dict, optional
        How well it sees ahead: a ``kind`` (``"perfect"``, ``"persistence"`` or ``"noise"``), and for noise an ``error``
        and a ``seed``.
    settles : bool
        Set it to True in the class to join the control loop: `control` then sees this step's power flow, and runs again
        until the requests converge.
    per_target : bool
        Set it to True in the class to get one controller for each of several targets. Otherwise several batteries are
        read and driven as one.

    Raises
    ------
    InputError
        When a subclass is defined that could not work, such as one with an ``__init__`` or with a `request`.

    Examples
    --------
    >>> import cosim, cosim.testing
    >>> class KeepCharged(cosim.Controller):
    ...     least_soc: float = 0.5
    ...     soc = cosim.reads("{target}.soc")
    ...     request_kw = cosim.writes("{target}.request_kw")
    ...
    ...     def control(self, clock):
    ...         self.request_kw = 5.0 if self.soc < self.least_soc else 0.0
    >>> cosim.testing.drive(KeepCharged(target="bess"), {"soc": [0.2, 0.8]})["request_kw"].tolist()
    [5.0, 0.0]
    """

    # True runs it after the network is solved, and again until its requests converge.
    settles: ClassVar[bool] = False
    # With several targets: True runs one copy for each, False drives them as one battery.
    per_target: ClassVar[bool] = False
    # True if it makes forecasts of its own, without declaring them.
    plans_ahead: ClassVar[bool] = False

    target: str | list[str] | None = Field(None, description="The device or devices that it drives.")
    priority: int | None = Field(
        None, description="Needed where rules write one signal: the higher runs later, and may overrule."
    )
    period: Duration | None = Field(
        None, description="How often it wakes; its requests hold in between. Whole days start at local midnight."
    )
    forecast: Forecast = Field(Forecast.model_construct(), description="How well it sees ahead.")

    @classmethod
    def _class_issues(cls) -> Iterator[InputIssue]:
        for key, field in cls.declared.items():
            if field.kind is Kind.REQUEST:
                yield InputIssue(
                    f"{cls.__name__}.{key} is a request, which only a component has", "Use writes or signal"
                )

    @model_validator(mode="after")
    def _can_forecast(self) -> Self:
        paths = [field.path for field in self.declared.values() if field.kind is Kind.FORECAST]
        if self.forecast.kind != "perfect" and not (paths or self.plans_ahead):
            raise ValueError("this rule does not look ahead, so a forecast has no effect. Remove it")
        for key in {key for path in paths for _, key, _, _ in string.Formatter().parse(path) if key}:
            names = getattr(self, key, None)
            if isinstance(names, list) and len(names) > 1 and not (key == "target" and self.per_target):
                raise ValueError(f"a forecast is of one signal, but {key} has several names. Give one")
        return self

    def among(self, components: Mapping[str, Component], controllers: Mapping[str, "Controller"]) -> Self:
        """A copy of this controller that knows the other entries of the scenario, if its signals depend on them."""
        return self

    def control(self, clock: Clock) -> None:
        """Read signals and write requests, all as attributes of ``self``. It returns nothing.

        It runs once in each step in which the controller is awake or, with `settles`, once in each pass of the control
        loop. Each pass starts from the signals and state that the step began with.

        Parameters
        ----------
        clock : Clock
            The present step: its number, length and time.
        """

    def _steady_requests(self) -> dict[str, str]:
        """The requests that it always sets to the same value, each with the field that holds that value."""
        return {}

    def _replaced_requests(self) -> tuple[str, ...]:
        """The requests that it sets at every step, whatever a controller of lower priority has asked."""
        return ()


def signals_of(name: str, controller: Controller, kind: Kind) -> set[str]:
    """The names of the signals that a controller reads, or writes."""
    paths = (field.path for field in controller.declared.values() if field.kind is kind)
    return {signal for path in paths for signal in signal_names(path, name, controller)}
