"""The rules that go by the net load of a site."""

import math
from collections.abc import Iterator

from pydantic import Field

from cosim.device import Controller
from cosim.device.fields import reads
from cosim.device.review import Review
from cosim.jit import compiled
from cosim.notes import Note


class SiteRule(Controller):
    """Demand and available generation are known before the power flow, so it need not settle."""

    loads: str | list[str] | None = Field(
        None, description="The loads that count. With neither this nor `sources`, all do."
    )
    sources: str | list[str] | None = Field(
        None, description="The PV and wind that count. With neither this nor `loads`, all do."
    )

    on_grid = reads("{target}.on_grid")
    named_demand_kw = reads("{loads}.demand_kw")
    named_available_kw = reads("{sources}.available_kw")
    all_demand_kw = reads("{system}.demand_kw")
    all_available_kw = reads("{system}.available_kw")
    grid_side_kw = reads("{system}.net_load_kw")

    @property
    def system(self) -> str | None:
        return "network" if self.loads is None and self.sources is None else None

    def _shared_net_load(self, review: Review) -> Iterator[Note]:
        """Two controllers of one type do not know of each other. The second of them gets the warning."""
        for name, other in review.controllers.items():
            is_alike = name < review.name and isinstance(other, type(self)) and other.system and self.system
            if is_alike and review.written[name].isdisjoint(review.written[review.name]):
                text = f"It and {name} each answer the whole net load, so that is answered twice"
                remedy = "Give one controller a list of targets, or each its own `loads` and `sources`"
                yield Note("counted_twice", text, remedy, review.place)
                return


@compiled
def counts_named(rule: SiteRule) -> bool:
    return math.isnan(rule.grid_side_kw)


@compiled
def net_load_kw(rule: SiteRule) -> float:
    """Demand less available generation: of the named devices, or else of all on the grid, or all that is cut off."""
    if counts_named(rule):
        return or_zero(rule.named_demand_kw) - or_zero(rule.named_available_kw)
    return rule.grid_side_kw if rule.on_grid else rule.all_demand_kw - rule.all_available_kw - rule.grid_side_kw


@compiled
def or_zero(value: float) -> float:
    """A path that names nothing reads as NaN."""
    return 0.0 if math.isnan(value) else value
