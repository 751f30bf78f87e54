"""The controllers that go by the net load of a site: its demand, less what PV and wind give."""

import math
from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np
from pydantic import Field, PrivateAttr

from cosim.arrays import Floats
from cosim.device import Component, Controller, Setup, roles
from cosim.device.fields import reads, scratch
from cosim.device.review import Review, is_built_in
from cosim.device.roles import Totals
from cosim.formatting import quantity
from cosim.jit import Clock, compiled
from cosim.notes import Note

from ._checks import listed
from .export_limit import ExportLimit, curtailers, relieved_limits

_ROUNDING_KW = 1e-3
_PATIENT_PASSES = 500  # half of the passes that the control loop allows


class SiteRule(Controller):
    """Goes by the net load: demand, less what PV and wind could give, plus what other controllers curtail of that.

    What an export limit curtails is not added if the batteries can take it instead: storage comes first. Demand and
    available power are known before the power flow, so it joins the control loop only if something else curtails.
    """

    loads: str | list[str] | None = Field(
        None, description="The loads that count. With neither this nor `sources`, all do."
    )
    sources: str | list[str] | None = Field(
        None, description="The PV and wind that count. With neither this nor `loads`, all do."
    )

    _is_curtailed: bool = PrivateAttr(False)
    _plants: list[str] = PrivateAttr([])  # those whose curtailment it counts
    _built_in_plants: list[str] = PrivateAttr([])
    _export_limits: list[str] = PrivateAttr([])  # those that curtail less when the batteries charge more
    _unforeseen: list[str] = PrivateAttr([])  # plants that are curtailed for a reason that it cannot know
    _flexible: list[str] = PrivateAttr([])  # the loads in its net load that controllers can shift

    on_grid = reads("{target}.on_grid")
    named_demand_kw = reads("{loads}.demand_kw")
    named_available_kw = reads("{sources}.available_kw")
    all_demand_kw = reads("{system}.demand_kw")
    all_available_kw = reads("{system}.available_kw")
    grid_side_kw = reads("{system}.net_load_kw")
    plants_available_kw, plants_generation_kw = reads("{_plants}.available_kw"), reads("{_plants}.generation_kw")
    off_grid_kw = reads("{_built_in_plants}.curtailed_off_grid_kw")
    held_back_kw = reads("{_export_limits}.held_back_kw")
    shift_kw = reads("{_flexible}.shift_kw")
    last_pass_kw = scratch()

    @property
    def system(self) -> str | None:
        return "network" if self.loads is None and self.sources is None else None

    @property
    def settles(self) -> bool:  # type: ignore[override]
        return self._is_curtailed

    @property
    def _batteries(self) -> list[str]:
        return listed(self.target)

    def among(self, components: Mapping[str, Component], controllers: Mapping[str, Controller]) -> Self:
        rule = self.model_copy()
        rule._is_curtailed = bool(self._curtailed(components, {n: c for n, c in controllers.items() if _is_known(c)}))
        return rule

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        counted = (name for name in setup.components if self.system or name in listed(self.loads))
        self._flexible = [name for name in counted if roles.is_flexible(setup.components[name])]
        curtailed = self._curtailed(setup.components, setup.controllers)
        limits = relieved_limits(setup, self._batteries or listed(self.target), None) if curtailed else {}
        # A controller of the user's may curtail for export. To count that would keep the batteries from taking it.
        self._unforeseen = [
            plant
            for plant, rules in curtailed.items()
            if limits.get(plant, "") is None or not all(map(_is_known, rules.values()))
        ]
        self._plants = [plant for plant in curtailed if plant not in self._unforeseen]
        self._built_in_plants = [p for p in self._plants if "curtailed_off_grid_kw" in setup.components[p].declared]
        self._export_limits = [limit for plant in self._plants if (limit := limits.get(plant))]

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        if self._unforeseen:
            seen = totals.signals
            lost_kw = sum(seen[f"{name}.available_kw"] - seen[f"{name}.generation_kw"] for name in self._unforeseen)
            charge_kw = sum(seen[f"{name}.p_kw"] for name in self._batteries)
            import_kw = seen["network.import_kw"] - seen["network.loss_kw"]
            bought_kw = np.minimum(np.minimum(import_kw, lost_kw), charge_kw)
            totals.integrate("_bought_kwh", np.where(bought_kw > _ROUNDING_KW, bought_kw, 0.0))

    def summarise(self, totals: Totals) -> None:
        if self._unforeseen and (bought_kwh := totals.own().get("_bought_kwh")):
            text = (
                f"It charged {quantity(bought_kwh, 'import_kwh')} from the grid while {', '.join(self._unforeseen)} "
                "was curtailed in a way that it cannot foresee. It counts what the plants could give"
            )
            totals.note("curtailment_bought", text, "Use peak_shaving with limit_kw: 0, which goes by the meter")

    def _curtailed(
        self, components: Mapping[str, Component], controllers: Mapping[str, Controller]
    ) -> dict[str, dict[str, Controller]]:
        """The plants in its net load that may be curtailed though the batteries have room, with their controllers."""
        return {
            plant: rules
            for plant, rules in sorted(curtailers(controllers).items())
            if plant in components and components[plant].role == roles.SOURCE
            if self.system or plant in listed(self.sources)
            if not all(isinstance(rule, ExportLimit) and not (rule.branch or rule.period) for rule in rules.values())
        }

    def _shared_net_load(self, review: Review) -> Iterator[Note]:
        """Warn if two controllers of one type each answer the whole net load. The second by name gets the warning."""
        for name, other in review.controllers.items():
            is_alike = name < review.name and isinstance(other, type(self)) and other.system and self.system
            if is_alike and review.written[name].isdisjoint(review.written[review.name]):
                text = f"It and {name} each answer the whole net load, so that is answered twice"
                remedy = "Give one controller a list of targets, or each its own `loads` and `sources`"
                yield Note("counted_twice", text, remedy, review.place)
                return


def _is_known(controller: Controller) -> bool:
    """Whether it is known why a controller curtails."""
    return is_built_in(controller) and not controller.plans_ahead


@compiled
def counts_named(rule: SiteRule) -> bool:
    """Whether only the devices under `loads` and `sources` count, and not the whole system."""
    return math.isnan(rule.grid_side_kw)


@compiled
def curtailed_kw(rule: SiteRule) -> float:
    """What controllers hold back of the plants, and would still hold back if the batteries charged more."""
    return or_zero(rule.plants_available_kw - rule.plants_generation_kw) - or_zero(rule.held_back_kw)


@compiled
def net_load_kw(rule: SiteRule, clock: Clock) -> float:
    """Of the named devices. With none named: of all on the grid, or of all that are cut off if the target is."""
    if counts_named(rule):
        net_kw, lost_kw = or_zero(rule.named_demand_kw) - or_zero(rule.named_available_kw), curtailed_kw(rule)
    elif rule.on_grid:
        net_kw, lost_kw = rule.grid_side_kw, curtailed_kw(rule) - or_zero(rule.off_grid_kw)
    else:
        net_kw, lost_kw = rule.all_demand_kw - rule.all_available_kw - rule.grid_side_kw, or_zero(rule.off_grid_kw)
    # A controller that jumps between two requests can make the curtailment jump too. The larger one then stands.
    rule.last_pass_kw = max(lost_kw, rule.last_pass_kw) if clock.passes > _PATIENT_PASSES else lost_kw
    if counts_named(rule) or rule.on_grid:  # the built-in controllers shift loads by the grid's price or its meter
        net_kw += or_zero(rule.shift_kw)
    return net_kw + rule.last_pass_kw


@compiled
def or_zero(value: float) -> float:
    """0 in place of NaN, which is what a path reads as if it names no signal."""
    return 0.0 if math.isnan(value) else value
