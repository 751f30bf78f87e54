"""Sets up the optimisation over Markov states from a scenario."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.errors import Fault, InputError
from cosim.scenario.schema import Scenario
from cosim.studies.billing import billing_months, demand_charge_per_kw
from cosim.studies.economics import itemise
from cosim.studies.reduction.drivers import Drivers
from cosim.studies.reduction.optimal_dispatch import Problem, Site
from cosim.studies.reduction.state_flows import Limits
from cosim.studies.reduction.states import States
from cosim.studies.reduction.stress import at_nodes

Ranges = Mapping[tuple[str, str], tuple[float, float]]  # (battery, power_kw or energy_kwh) -> lowest and highest
PRICE_KEYS = ("price_per_kwh", "export_price_per_kwh")
_IDLE_KW = 1e-6
_MOST_VOLTAGES = 50_000


def storage_problem(
    drivers: Drivers,
    states: States,
    device_kva: Mapping[str, Complexes],
    wished_kw: Mapping[str, Floats],
    ranges: Ranges,
) -> Problem:
    """Where its rules charge or discharge a battery, it keeps to that direction. Elsewhere it is free."""
    whole, topology = drivers.scenario, drivers.inputs.network.topology()
    price, export_price = (states.values(f"{drivers.grid}.{key}", drivers.price(key)) for key in PRICE_KEYS)
    _check(drivers, price, export_price, len(topology.start_v))
    series = {
        name: states.values(name, values) for name, values in drivers.series.items() if name.startswith("network.")
    }
    draws = drivers.draws(series, device_kva, states.count)
    hours = float(states.hours.sum())
    sites = [
        _site(whole, name, int(topology.node_of_bus[drivers.bus_of(name)]), wished, ranges, hours)
        for name, wished in wished_kw.items()
    ]
    growth = itemise(whole, {"loss_cost": 1.0}, hours).get("loss_growth_cost", 0.0)
    peak_costs = []
    if charge := demand_charge_per_kw(whole):
        months, shares = billing_months(states.timeline)
        peak_costs = [(charge * s, np.unique(states.of_step[months == m]).tolist()) for m, s in enumerate(shares)]
    draws_kva = at_nodes(topology, draws.sizes_kva) @ draws.shapes
    # Losses that only lessen an export cost its price. Which states export is taken from before storage acts.
    loss_price = growth * np.where(draws_kva.real.sum(axis=0) < 0, export_price, price)
    return Problem(states, topology, draws_kva, sites, _limits(drivers), price, export_price, loss_price, peak_costs)


def _check(drivers: Drivers, price: Floats, export_price: Floats, nodes: int) -> None:
    remedy, field = "Give the Markov model dispatch: rules", f"components.{drivers.grid}"
    if not getattr(drivers.scenario.components[drivers.grid], "connected", True):
        raise InputError(Fault("optimal dispatch over Markov states needs the grid", remedy, field=field))
    if nodes * len(price) > _MOST_VOLTAGES:
        problem = f"{nodes:,} nodes in {len(price):,} states are more than {_MOST_VOLTAGES:,} voltages to optimise"
        raise InputError(Fault(problem, f"{remedy}, or fewer states", field="reduce"))
    if (export_price > price + 1e-12).any():
        raise InputError(Fault("export earns more than import costs in some state", remedy, field=field))


def _site(whole: Scenario, name: str, node: int, wished_kw: Floats, ranges: Ranges, hours: float) -> Site:
    store: Any = whole.components[name]

    def cost(power_kw: float, energy_kwh: float, delivered_kwh: float = 0.0) -> float:
        sized = store.model_copy(update={"power_kw": power_kw, "energy_kwh": energy_kwh})
        alone = whole.model_copy(update={"components": {name: sized}})
        return itemise(alone, {f"{name}.discharged_kwh": delivered_kwh}, hours)["total_cost"]

    unit = store.model_copy(update={"power_kw": 1.0, "charge_stages": []})
    unrated = store.model_copy(update={"power_kw": np.inf, "energy_kwh": 1.0})
    works = node >= 0 and store.in_service
    return Site(
        store,
        node,
        ranges.get((name, "power_kw"), (store.power_kw, store.power_kw)),
        ranges.get((name, "energy_kwh"), (store.energy_kwh, store.energy_kwh)),
        cost_per_kw=cost(2, 1) - cost(1, 1),
        cost_per_kwh=cost(1, 2) - cost(1, 1),
        cost_per_kwh_delivered=cost(1, 1, 1) - cost(1, 1),
        may_charge=(wished_kw > -_IDLE_KW) & works,
        may_discharge=(wished_kw < _IDLE_KW) & works,
        terminal_shares=(unit.stage_limits()[0][1], unit.most_discharge_kw),
        c_rate=unrated.stage_limits()[0][1],
    )


def _limits(drivers: Drivers) -> Limits:
    """The network's and the grid's, tightened by what the scenario expects of the summary."""
    whole, topology = drivers.scenario, drivers.inputs.network.topology()
    grid = whole.components[drivers.grid]

    def expected(key: str, *sides: str) -> list[float]:
        bounds = (getattr(rule, side) for rule in whole.expect if rule.summary == key for side in sides)
        return [float(bound) for bound in bounds if isinstance(bound, int | float)]

    def at_most(key: str, given: float) -> float:
        return min([given, *expected(key, "at_most", "below")])

    live, nodes = topology.node_of_bus >= 0, len(topology.start_v)
    lowest = np.full(nodes, max([0.0, *expected("vm_min_pu", "at_least", "above")]))
    highest = np.full(nodes, at_most("vm_max_pu", 2.0))
    np.maximum.at(lowest, topology.node_of_bus[live], drivers.vm_limits_pu[0][live])
    np.minimum.at(highest, topology.node_of_bus[live], drivers.vm_limits_pu[1][live])
    return Limits(
        lowest,
        highest,
        at_most("loading_max_percent", whole.network.loading_max_percent),
        at_most("peak_import_kw", getattr(grid, "import_limit_kw", np.inf)),
        at_most("peak_export_kw", getattr(grid, "export_limit_kw", np.inf)),
    )
