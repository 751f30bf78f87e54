"""Hold a flow under a limit with a battery."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Self, cast

import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from cosim.arrays import Floats
from cosim.device import Component, Controller, Setup
from cosim.device.fields import Varying, reads, signal, state
from cosim.device.review import Review, input_check, lowest
from cosim.device.roles import Totals
from cosim.engine.inputs import inputs_of
from cosim.engine.setup import EngineSetup
from cosim.errors import InputError, InputIssue
from cosim.formatting import quantity
from cosim.jit import Clock, compiled
from cosim.notes import Note

from ._checks import listed, on_other_feeders, total_of, without_grid, written
from ._directions import flow_direction, lies_between, meter_of
from ._site import SiteRule, counts_named, curtailed_kw, net_load_kw, or_zero
from ._storage import LimitedStorageRule, within_reach
from .export_limit import ExportLimit, relieved_limits
from .volt_watt import VoltWatt

_ROUNDING_KW = 1e-3
_LONGEST_WAIT_H = 24  # for a controller of lower priority to charge the battery
_EMPTY_SHARE = 0.5  # a battery that can give less than this share of its rating is limited by its energy


class PeakShaving(SiteRule, LimitedStorageRule):
    """Discharges a battery to hold the import, a branch's flow or some loads at a limit, and recharges below it."""

    limit_kw: Varying = Field(
        math.inf,
        description="The most that may flow, losses and the battery's own charging included. By default the lowest "
        "that the battery can hold in each month, which it finds with perfect foresight.",
    )
    fill_below_kw: Varying = Field(
        -math.inf,
        description="It charges to lift the flow to this. By default that is `limit_kw`, so it recharges as soon as it "
        "can; but over a rule of lower priority, it leaves charging to that rule.",
    )
    branch: str | None = Field(None, description="Such as line.3 or trafo.0, in place of the grid connection.")

    # The other rules at the same meter, and those of their batteries that yield to this one.
    _other_rules: list[str] = PrivateAttr([])
    _later_batteries: list[str] = PrivateAttr([])

    _found_kw: tuple[float, ...] = PrivateAttr(())  # the lowest and the highest of the limits that it found
    _failure: InputError | None = PrivateAttr(None)  # why it found none

    metered_kw = reads("{meter}")
    battery_kw = reads("{target}.p_kw")
    later_kw = reads("{_later_batteries}.p_kw")
    curtailable_kw = reads("{_export_limits}.curtailable_kw")
    export_room_kw = reads("{_export_limits}.room_kw")
    excess_kw = signal("What still flows above the limit.")
    direction, fills_to_limit = state(1.0), state()
    others_limit_kw = state(math.inf)
    charged_step, had_room = state(-math.inf), state()  # the last step with a charge; 1 if it could have charged since
    unfilled_kw = state()  # the excess, in a step in which the battery is empty because nothing has charged it

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.branch and not self.system:
            raise ValueError("it watches either a branch or some loads. Keep one")
        if self.period:
            raise ValueError("it holds its limit at every step. Remove period")
        limits = (self.fill_below_kw, self.limit_kw)
        if all(isinstance(limit, float) for limit in limits) and self.fill_below_kw > self.limit_kw:
            raise ValueError("fill_below_kw is above limit_kw. Lower it")
        return self

    @property
    def meter(self) -> str | None:
        return meter_of(self.branch) if self.system else None

    @property
    def _finds_its_limit(self) -> bool:
        return "limit_kw" not in self.model_fields_set

    @property
    def settles(self) -> bool:  # type: ignore[override]
        return self.meter is not None or self._is_curtailed

    def among(self, components: Mapping[str, Component], controllers: Mapping[str, Controller]) -> Self:
        """Find the others of its type at its meter. They take turns, or any split of power would converge."""
        if self.meter is None:
            return super().among(components, controllers)
        in_turn = sorted(controllers.items(), key=lambda item: (item[1].priority or 0, item[0]))
        rule, own, is_later = self.model_copy(), set(listed(self.target)), False
        rule._other_rules, rule._later_batteries = [], []
        for name, other in in_turn:
            if other is self:
                is_later = True
            elif isinstance(other, PeakShaving) and other.meter == self.meter and own.isdisjoint(listed(other.target)):
                rule._other_rules.append(name)
                rule._later_batteries += listed(other.target) if is_later else []
        return rule

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        rules: Mapping[str, Any] = setup.controllers
        self.fills_to_limit = "fill_below_kw" not in self.model_fields_set and not has_lower_rule(self, rules)
        if self.branch:
            self.direction = flow_direction(setup, self.branch, listed(self.target))
        if self.meter:
            limits = relieved_limits(setup, listed(self.target), self.branch)
            self._export_limits = [name for name in limits.values() if name]
            self._built_in_plants, self._unforeseen = [], []  # the meter shows all that is curtailed
            curtailing = (rule for rule in rules.values() if isinstance(rule, (ExportLimit, VoltWatt)))
            plants = sorted({name for rule in curtailing for name in listed(rule.target)})
            self._plants = [name for name in plants if lies_between(setup, self.branch, [name], None)]
        if self._finds_its_limit:
            self._find_limits(cast(EngineSetup, setup))
        if self._other_rules:
            limits_kw = [inputs_of(setup).values(rules[name].limit_kw, "kW") for name in self._other_rules]
            setup.feed("others_limit_kw", np.min(limits_kw, 0))

    def _find_limits(self, setup: EngineSetup) -> None:
        from cosim.studies.scheduling.monthly_limits import monthly_limits_kw

        if self._other_rules:
            problem = f"It cannot find its own limit, since {self._other_rules[0]} shaves the same flow"
            raise InputError(
                InputIssue(problem, "Give each a limit_kw, or one of them all the batteries as its target")
            )
        flow = {f"{name}.demand_kw": 1.0 for name in listed(self.loads)}
        flow |= {f"{name}.available_kw": -1.0 for name in listed(self.sources)}
        try:
            limits_kw = monthly_limits_kw(
                setup.scenario, setup.inputs, listed(self.target), {self.meter: self.direction} if self.meter else flow
            )
        except InputError as error:  # it runs the rest of the scenario, whose issues the engine reports at their places
            self._failure = error
        else:
            setup.feed("limit_kw", limits_kw)
            self._found_kw = float(limits_kw.min()), float(limits_kw.max())

    @compiled
    def control(self, clock: Clock) -> None:
        is_named = counts_named(self)
        flow_kw = self.direction * self.metered_kw
        without_kw = net_load_kw(self, clock) if is_named else flow_kw - self.battery_kw - or_zero(self.later_kw)
        if self.on_grid and not math.isnan(without_kw):
            # It goes by the flow with nothing curtailed. Else any split between storing and curtailing would do.
            without_kw -= 0.0 if is_named else or_zero(self.held_back_kw)
            # A flow below this is out of reach: to aim for it would only have more curtailed.
            least_kw = flow_kw - self.export_room_kw if self.curtailable_kw > 0 and not is_named else -math.inf
            limit_kw = max(self.limit_kw, least_kw)
            fill_kw = limit_kw if self.fills_to_limit and self.fill_below_kw == -math.inf else self.fill_below_kw
            # What is curtailed for other reasons may stay so. It makes up for that out of export, but buys nothing.
            if not is_named:
                fill_kw = min(fill_kw + max(curtailed_kw(self), 0.0), max(fill_kw, 0.0))
            wanted_kw = max(self.request_kw, min(fill_kw, max(self.others_limit_kw, least_kw)) - without_kw)
            wanted_kw = min(wanted_kw, limit_kw - without_kw)
            if wanted_kw != self.request_kw:
                self.request_kw = within_reach(self, wanted_kw)
        if is_named:
            flow_kw = without_kw - self.discharge_limit_kw
        self.excess_kw = flow_kw - self.limit_kw if flow_kw > self.limit_kw + _ROUNDING_KW else 0.0
        if not self.fills_to_limit and self.fill_below_kw == -math.inf:
            _watch_the_charging(self, clock, without_kw)

    def _tallied(self) -> tuple[str, ...]:
        return ("unfilled_kw",)

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        super().tally(signals, totals)
        totals.integrate("excess_kwh", signals["excess_kw"])
        totals.integrate("excess_hours", signals["excess_kw"] > 0)
        totals.integrate("_unfilled_kwh", signals["unfilled_kw"])

    def summarise(self, totals: Totals) -> None:
        super().summarise(totals)
        if self._failure:
            raise self._failure
        if self._found_kw:
            limits = " to ".join(dict.fromkeys(quantity(kw, "limit_kw") for kw in self._found_kw))
            text = (
                f"It chose each month's limit ({limits}) knowing that month's flow in advance, which a real controller "
                "does not"
            )
            totals.note("perfect_foresight", text, "Give limit_kw, or use day_ahead with forecast: {kind: persistence}")
        if unfilled_kwh := totals.own().get("_unfilled_kwh"):
            text = (
                f"{quantity(unfilled_kwh, 'excess_kwh')} got above its limit while the battery was empty. It leaves "
                "charging to the controller of lower priority, which did not charge"
            )
            totals.note("idle_controller", text, "Give fill_below_kw, up to which it then charges the battery itself")

    def _limits_at_grid(self) -> dict[str, float]:
        return {"limit_kw": 1.0} if self.system and not (self.branch or self._finds_its_limit) else {}

    @input_check
    def _can_relieve(self, review: Review) -> Iterator[Note]:
        yield from without_grid(review)
        if apart := on_other_feeders(review, listed(self.target), listed(self.loads)):
            text = f"{', '.join(apart)} is on another feeder than the loads that it watches, and cannot relieve theirs"
            yield review.powerless(text, "Move the battery, or watch a branch or the grid")

    @input_check
    def _limit_comes(self, review: Review) -> Iterator[Note]:
        if (review.values("fill_below_kw") > review.values("limit_kw")).any():
            yield review.overridden("fill_below_kw", "In some steps it is above limit_kw, and cut to that", "Lower it")
        is_alone = len(review.controllers) == 1 and review.keeps_its_supply and self._limits_at_grid()
        is_fixed = review.is_fixed("", "components", "network", "series") and total_of(review, self.target, "power_kw")
        if not (is_alone and is_fixed) or (net_kw := review.net_load_kw()) is None or lowest(net_kw) < 0:
            return
        if not (net_kw + review.most_loss_kw(net_kw) > review.values("limit_kw")).any():
            text = f"It never discharges, since the net load stays below its limit, at {net_kw.max():,.0f} kW at most"
            yield review.powerless(text, "Lower limit_kw, or check its unit")


@compiled
def _watch_the_charging(rule: PeakShaving, clock: Clock, without_kw: float) -> None:
    """Set `unfilled_kw`, for a controller that leaves charging to another. `without_kw` is the flow with no battery."""
    if rule.battery_kw > _ROUNDING_KW:
        rule.charged_step, rule.had_room = clock.step, 0.0
    elif rule.on_grid and rule.charge_limit_kw > 0 and without_kw < rule.limit_kw - _ROUNDING_KW:
        rule.had_room = 1.0
    has_waited = rule.had_room > 0 and (clock.step - rule.charged_step) * clock.step_h >= _LONGEST_WAIT_H
    is_empty = rule.on_grid > 0 and rule.discharge_limit_kw < _EMPTY_SHARE * rule.rating_kw
    rule.unfilled_kw = rule.excess_kw if has_waited and is_empty else 0.0


def has_lower_rule(rule: Controller, rules: Mapping[str, Controller]) -> bool:
    """Whether a rule of lower priority asks one of the same devices for power."""
    if rule.priority is None:
        return False
    lower = (other for other in rules.values() if other.priority is not None and other.priority < rule.priority)
    return any(_requests(other) & _requests(rule) for other in lower)


def _requests(rule: Controller) -> set[str]:
    return {name for name in written(rule) if name.endswith(".request_kw")}
