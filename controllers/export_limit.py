"""Curtail PV and wind to keep export within a limit."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from pydantic import Field, PrivateAttr

from cosim.arrays import Floats
from cosim.device import Component, Controller, Setup, roles, signal_names
from cosim.device.fields import Kind, Varying, reads, state, writes
from cosim.device.review import Review, input_check
from cosim.device.roles import Totals
from cosim.engine.control.wiring import in_turn
from cosim.errors import InputError, InputIssue
from cosim.formatting import quantity
from cosim.jit import Clock, compiled
from cosim.notes import Note
from cosim.spec import Scaled

from ._checks import check_targets, listed, total_of, without_grid, written
from ._directions import flow_direction, lies_between, meter_of
from .schedule import Schedule

_ROUNDING_KW = 1e-6
_LEAST_EXCESS_KW, _LEAST_EXCESS_SHARE = 1e-3, 1e-6  # well above the tolerance of the control loop


class ExportLimit(Controller):
    """Curtails its targets, each by the same share, just enough to hold export at a limit. Storage acts first."""

    settles = True
    per_target = True

    limit_kw: Varying = Field(math.inf, description="The most that may be exported. By default, the grid's own limit.")
    branch: str | None = Field(None, description="Such as line.3 or trafo.0, in place of the grid connection.")

    _fellows: list[str] = PrivateAttr([])  # the targets of all rules with this meter and limit
    _place: str = PrivateAttr("")  # in the scenario, where one entry stands for all its targets
    _inverter: str | None = PrivateAttr(None)  # the target, if reactive power can take room from its active power

    metered_kw = reads("{meter}")
    grid_limit_kw = reads("grid.export_limit_kw")
    on_grid = reads("{target}.on_grid")
    inverter_kva = reads("{target}.inverter_kva")
    available_kw = reads("{target}.available_kw")
    generation_kw = reads("{target}.generation_kw")
    all_available_kw = reads("{plants}.available_kw")
    all_generation_kw = reads("{plants}.generation_kw")
    demand_kw, offered_kw = reads("network.demand_kw"), reads("network.available_kw")
    grid_side_kw = reads("network.net_load_kw")
    q_kvar, reactive_first = reads("{_inverter}.q_kvar"), reads("{_inverter}.reactive_first")
    request_limit_kw = writes("{target}.limit_kw")
    direction = state(1.0)
    # Read by the controllers of storage: what the plant could give without this limit, how much of that it does not
    # give, and its part of the room that is left under the limit.
    curtailable_kw, held_back_kw, room_kw = state(), state(), state()

    @property
    def meter(self) -> str:
        return meter_of(self.branch)

    @property
    def plants(self) -> list[str]:
        return listed(self.target) + self._fellows

    @property
    def curtailing_turn(self) -> int:
        """Its place among the controllers that limit one plant: volt-watt, then a branch, then the grid connection."""
        return 2 if self.branch else 3

    def among(self, components: Mapping[str, Component], controllers: Mapping[str, Controller]) -> Self:
        here = (other for other in controllers.values() if isinstance(other, ExportLimit) and other.meter == self.meter)
        alike = (other for other in here if _identity(other.limit_kw) == _identity(self.limit_kw))
        rule = self.model_copy()
        rule._fellows = [name for other in alike for name in listed(other.target)]
        return rule

    def prepare(self, setup: Setup) -> None:
        check_targets(setup, self.target, roles.SOURCE)
        self._place = f"controllers.{setup.name}".removesuffix(f".{self.target}" if "." in setup.name else "")
        limits = (getattr(device, "export_limit_kw", math.inf) for device in setup.components.values())
        if "limit_kw" not in self.model_fields_set and (self.branch or min(limits) == math.inf):
            remedy = "Give limit_kw" + ", or export_limit_kw on the grid" * (not self.branch)
            raise InputError(InputIssue("The rule has no limit to keep", remedy))
        if self.branch:
            self.direction = flow_direction(setup, self.branch, listed(self.target))
        if "reactive_first" in getattr(setup.components.get(str(self.target)), "declared", ()):
            self._inverter = str(self.target)
        # While it sleeps its limit stands, and no battery can free any power. So these start each step at 0.
        for key in ("curtailable_kw", "held_back_kw", "room_kw") if self.period else ():
            setup.feed(key, np.broadcast_to(0.0, setup.timeline.steps))

    @compiled
    def control(self, clock: Clock) -> None:
        limit_kw = self.limit_kw if self.limit_kw < math.inf else self.grid_limit_kw
        room_kw = limit_kw + self.direction * self.metered_kw
        allowed_kw = self.inverter_kva
        self.curtailable_kw = self.held_back_kw = self.room_kw = 0.0
        if self.on_grid and self.available_kw > 0 and not math.isnan(room_kw):
            share = self.generation_kw / self.available_kw
            # Its share of the available power rises to the mean of all the plants, but does not fall to it. So it uses
            # the room that another controller leaves by holding a plant back. The mean is not used while a part of the
            # network is cut off, since it may then include plants that export nothing.
            if abs(self.demand_kw - self.offered_kw - self.grid_side_kw) < _ROUNDING_KW:
                share = max(share, self.all_generation_kw / self.all_available_kw)
            self.room_kw = room_kw * self.available_kw / self.all_available_kw
            allowed_kw = min(max(self.available_kw * share + self.room_kw, 0.0), allowed_kw)
            self.curtailable_kw = min(self.available_kw, max(self.request_limit_kw, 0.0))
            if self.reactive_first > 0:
                active_kw = math.sqrt(max(self.inverter_kva**2 - self.q_kvar**2, 0.0))
                self.curtailable_kw = min(self.curtailable_kw, active_kw)
            self.held_back_kw = self.curtailable_kw - self.generation_kw
        self.request_limit_kw = min(self.request_limit_kw, allowed_kw)

    def _tallied(self) -> tuple[str, ...]:
        return ("limit_kw",)

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        if self.target != min(self.plants):  # of the controllers that share a limit, one counts for all
            return
        export_kw, limit_kw = -self.direction * totals.signals[self.meter], signals["limit_kw"]
        is_over = export_kw > limit_kw + _LEAST_EXCESS_KW + _LEAST_EXCESS_SHARE * abs(limit_kw)
        is_over &= export_kw != 0  # a meter that is cut off does not break a negative limit
        if not self.branch:  # the grid reports its own limit
            is_over &= limit_kw < self.grid_limit_kw
        totals.integrate("_excess_hours", is_over)
        totals.highest("_excess_kw", np.where(is_over, export_kw - limit_kw, 0.0))

    def summarise(self, totals: Totals) -> None:
        if hours := totals.own().get("_excess_hours"):
            text = (
                f"Export through {self.branch or 'the grid connection'} was above its limit_kw for "
                f"{quantity(hours, 'hours')}, by up to {quantity(totals['_excess_kw'], 'excess_kw')}"
            )
            remedy = "Remove its period, or let" if self.period else "It curtails only its targets. Let"
            totals.note("limit_not_held", text, f"{remedy} the other devices give less then", place=self._place)

    def _limits_at_grid(self) -> dict[str, float]:
        return {} if self.branch else {"limit_kw": -1.0}

    @input_check
    def _can_hold(self, review: Review) -> Iterator[Note]:
        yield from without_grid(review)
        has_own_limit = "limit_kw" in self.model_fields_set and review.is_fixed("components", "limit_kw")
        if not has_own_limit or self.branch or review.stands_alone or (net_kw := review.net_load_kw()) is None:
            return
        sources = review.with_role(roles.SOURCE)
        driven = {signal.rpartition(".")[0] for signals in review.written.values() for signal in signals}
        rest_kw = sum((review.available_of(name) for name in sorted(driven & sources.keys())), net_kw)
        stored_kw = total_of(review, list(review.with_role(roles.STORAGE)), "power_kw")
        if (over_kw := float((-rest_kw - review.values("limit_kw")).max()) - stored_kw) > review.most_loss_kw(rest_kw):
            text = f"It cannot hold its limit: generation that it does not curtail exceeds that by {over_kw:,.1f} kW"
            yield review.powerless(text, "Add the other plants to its target")


def curtailers(controllers: Mapping[str, Controller]) -> dict[str, dict[str, Controller]]:
    """For each device: the controllers that can hold its power back, by a limit or by putting reactive power first."""
    found: dict[str, dict[str, Controller]] = defaultdict(dict)
    for name, controller in controllers.items():
        for path in _curtailing_paths(type(controller)):
            for signal in signal_names(path, name, controller):
                found[signal.rpartition(".")[0]][name] = controller
    return found


@functools.cache
def _curtailing_paths(cls: type[Controller]) -> list[str]:
    paths = (field.path for field in cls.declared.values() if field.kind is Kind.WRITES)
    return [path for path in paths if path.endswith((".limit_kw", ".reactive_first"))]


def relieved_limits(setup: Setup, batteries: list[str], branch: str | None) -> dict[str, str | None]:
    """By plant: the export limit whose curtailed power the batteries can take with no change of the flow at a meter.

    It is None where a controller that runs later may hold the plant back too, so that the limit's part is not known.
    """
    limits = {name: rule for name, rule in setup.controllers.items() if isinstance(rule, ExportLimit)}
    meters = {rule.branch for rule in limits.values()}
    behind = {meter for meter in meters if lies_between(setup, meter, batteries, branch)}
    relieved = {name for name, rule in limits.items() if rule.branch in behind}
    found: dict[str, str | None] = {}
    for plant, rules in curtailers(setup.controllers).items() if relieved else ():
        chain = {name: rule for name, rule in rules.items() if f"{plant}.limit_kw" in written(rule)}
        backwards = in_turn(chain)[::-1]
        heeded = list(itertools.takewhile(lambda name: not isinstance(setup.controllers[name], Schedule), backwards))
        if not relieved.isdisjoint(heeded):
            awake_together = {name for name in relieved if limits[name].period == chain[heeded[0]].period}
            found[plant] = [None, *itertools.takewhile(awake_together.__contains__, heeded)][-1]
    return found


def _identity(limit: Any) -> Hashable:
    """A key that is equal for two limits if they are the same number, or the same series."""
    if isinstance(limit, Scaled):
        return _identity(limit.series), limit.scale, limit.unit_factor
    if isinstance(limit, pd.Series):
        return pd.util.hash_pandas_object(limit).to_numpy().tobytes(), limit.name, limit.attrs.get("unit")
    return cast(Hashable, limit)
