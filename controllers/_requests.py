"""What the storage and generator rules share: the site that they serve, and the reach of a battery."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from cosim.engine.binding import signal_names
from cosim.engine.device import Controller
from cosim.engine.fields import Kind, reads
from cosim.engine.jit import compiled

Names = Annotated[list[str] | str, AfterValidator(lambda names: listed(names))]


class SiteRule(Controller):
    """A rule that goes by demand and available generation, which are known before the power flow."""

    loads: Names | None = Field(None, description="The loads that count. With neither this nor `sources`, all do.")
    sources: Names | None = Field(
        None, description="The PV and wind that count. With neither this nor `loads`, all do."
    )

    on_grid = reads("{target}.on_grid")
    named_demand_kw = reads("{loads}.demand_kw")
    named_available_kw = reads("{sources}.available_kw")
    all_demand_kw = reads("network.demand_kw")
    all_available_kw = reads("network.available_kw")
    grid_side_kw = reads("network.net_load_kw")


@compiled
def net_load_kw(rule: SiteRule) -> float:
    """Demand less available generation: of the named devices, or else of all on the target's side of any outage."""
    demand_kw, available_kw = rule.named_demand_kw, rule.named_available_kw
    if not (math.isnan(demand_kw) and math.isnan(available_kw)):
        return or_zero(demand_kw) - or_zero(available_kw)
    return rule.grid_side_kw if rule.on_grid else rule.all_demand_kw - rule.all_available_kw - rule.grid_side_kw


@compiled
def or_zero(value: float) -> float:
    """A path that names nothing reads as NaN."""
    return 0.0 if math.isnan(value) else value


@compiled
def within_reach(rule: Any, wanted_kw: float) -> float:
    """A request that a battery can take up. The rule reads its `rating_kw` and both of its limits.

    A charge is not cut to the limit, which is a mean over the step: it would then miss the faster of two stages.
    """
    most_kw = max(rule.rating_kw, rule.charge_limit_kw) if rule.charge_limit_kw > 0 else 0.0
    return float(min(max(wanted_kw, 0.0 - rule.discharge_limit_kw), most_kw))


def has_lower_rule(rule: Controller, rules: Mapping[str, Controller]) -> bool:
    """Whether a rule of lower priority asks one of the same devices for power."""
    priority = rule.priority
    lower = (o for o in rules.values() if priority is not None and o.priority is not None and o.priority < priority)
    return any(_driven(other) & _driven(rule) for other in lower)


def listed(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else names or []


def _driven(rule: Controller) -> set[str]:
    paths = (field.path for field in rule.declared.values() if field.kind is Kind.WRITES)
    return {name for path in paths for name in signal_names(path, "", rule) if name.endswith(".request_kw")}
