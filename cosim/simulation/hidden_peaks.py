"""Steps that are longer than the data's intervals, where that changes a bill or hides a flow beyond a limit.

The demand less the available generation is worked out twice, on the run's steps and on the data's. No controller acts,
and the power flow is solved only at the extremes, so the figures are estimates.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from cosim.arrays import Floats
from cosim.device import roles
from cosim.device.review import is_built_in
from cosim.economics.tariff import PRICE_KEYS, CostTerms, Tariff
from cosim.engine.inputs import Inputs
from cosim.engine.instances import Instance
from cosim.engine.setup import EngineSetup
from cosim.engine.state import StateVector
from cosim.errors import InputError
from cosim.notes import Note
from cosim.scenario.schema import Scenario
from cosim.series.record import duration_label
from cosim.simulation.likely_mistakes import figure
from cosim.simulation.review import Review
from cosim.timeline import Sample

_SHORTEST_BILLED_S = 900  # meters bill quarter hours, or longer intervals
_MATERIAL_SHARE = 0.05
_ROUNDING = 1e-3
_MATERIAL_VOLTAGE_PU = 0.002
_EXTREME_STEPS = 8  # at each end of the range of the net load

# Gives each signal at some steps of a scenario, with no controllers and no events.
Uncontrolled = Callable[[Scenario, Inputs, Sample], Callable[[str], Floats]]


def warnings(review: Review, uncontrolled: Uncontrolled) -> Iterator[Note]:
    step_s, data_s = review.timeline.step_s, max(review.inputs.finest_step_s(), _SHORTEST_BILLED_S)
    if data_s >= step_s or review.stands_alone:
        return
    tariff, limits = Tariff.of(review.scenario.components.values()), list(_limits(review))
    has_prices = any(review.values(key, review.grid).any() for key in PRICE_KEYS)
    if not (tariff.charges_demand or has_prices or limits or review.has_network):
        return
    fine_s = step_s // next(count for count in range(step_s // data_s, 0, -1) if step_s % count == 0)
    with contextlib.suppress(InputError):  # a device may refuse the shorter steps
        fine = _on_steps_of(review, fine_s)
        seen_kw, true_kw = _net_load_kw(review), _net_load_kw(fine)
        if seen_kw is None or true_kw is None:
            return
        found = [
            *_of_demand_charge(
                tariff.demand_cost(review.timeline, seen_kw), tariff.demand_cost(fine.timeline, true_kw)
            ),
            *_of_limits(limits, seen_kw, true_kw),
            *_of_energy_cost(_costs(seen_kw, review), _costs(true_kw, fine)),
        ]
        if review.has_network and np.ptp(true_kw) - np.ptp(seen_kw) > _MATERIAL_SHARE * abs(seen_kw).max():
            found += _of_network(
                review, _at_extremes(review, seen_kw, uncontrolled), _at_extremes(fine, true_kw, uncontrolled)
            )
        if found:
            seen, true = max(seen_kw.max(), 0), max(true_kw.max(), 0)
            peaks = f": import reaches {figure(true)} kW, not {figure(seen)}" * _is_material(seen, true)
            yield _note(step_s, fine_s, f"{peaks}, before losses and controllers. {' '.join(found)}")


def _note(step_s: int, fine_s: int, details: str) -> Note:
    step, interval = duration_label(step_s), duration_label(fine_s)
    text = f"Steps of {step} hide the peaks that the data has in {interval}{details}"
    return Note("hidden_peak", text, f"If the meter counts in {interval}, set step: {interval}", "time.step")


def _is_material(seen: float, true: float) -> bool:
    return bool(true > seen * (1 + _MATERIAL_SHARE) + _ROUNDING)


def _on_steps_of(review: Review, step_s: int) -> Review:
    inputs, vector = review.inputs.on_steps_of(step_s), StateVector()
    for name, device in review.components.items():
        if device.role in (roles.LOAD, roles.SOURCE, roles.GRID) and is_built_in(device):
            instance = Instance(name, device, vector)
            setup = EngineSetup(review.scenario, inputs, None, instance, vector, _no_forecast)
            for key in instance.varying:
                setup.feed(key, setup.values(key))
            instance.twin.prepare(setup)
    fed = {name: vector.feeds[address] for name, address in vector.names.items() if address in vector.feeds}
    time = review.scenario.time.model_copy(update={"step": f"{step_s}s"})
    return Review(review.scenario.model_copy(update={"time": time}), inputs, fed)


def _no_forecast(signal: str) -> Floats:
    raise InputError(f"A component cannot look ahead at {signal}")


def _net_load_kw(review: Review) -> Floats | None:
    net_kw = review.net_load_kw()
    return None if net_kw is None else np.broadcast_to(np.asarray(net_kw), review.timeline.steps)


def _of_demand_charge(seen: float, true: float) -> Iterator[str]:
    if _is_material(seen, true):
        yield f"The demand charge is then {figure(true)}, not {figure(seen)}."


def _limits(review: Review) -> Iterator[tuple[str, float, float]]:
    """Each limit on the exchange with the grid: its name, its size in kW, and 1 for import or -1 for export."""
    for name, device in (*review.components.items(), *review.scenario.controllers.items()):
        for key, direction in device._limits_at_grid().items():
            if (limit_kw := float(review.values(key, name).max())) < np.inf:
                yield f"{name}.{key}", limit_kw, direction


def _of_limits(limits: list[tuple[str, float, float]], seen_kw: Floats, true_kw: Floats) -> Iterator[str]:
    for name, limit_kw, direction in limits:
        seen, true = (max(float((direction * net_kw).max()), 0.0) for net_kw in (seen_kw, true_kw))
        if true > limit_kw and _is_material(seen, true):
            way, seen_over = "Import" if direction > 0 else "Export", figure(max(seen - limit_kw, 0))
            yield f"{way} then exceeds {name} by up to {figure(true - limit_kw)} kW, not {seen_over}."


def _at_extremes(review: Review, net_kw: Floats, uncontrolled: Uncontrolled) -> Callable[[str], float]:
    """Gives the highest value of a signal in the steps with the highest and the lowest net load."""
    order = np.argsort(net_kw)
    steps = np.union1d(order[:_EXTREME_STEPS], order[-_EXTREME_STEPS:])
    signal = uncontrolled(review.scenario, review.inputs, Sample(steps, np.ones(len(steps))))
    return lambda name: float(np.fmax.reduce(signal(name), initial=0.0))


def _of_network(review: Review, seen: Callable[[str], float], true: Callable[[str], float]) -> Iterator[str]:
    seen_pu, true_pu = (highest("network.voltage_excess_pu") for highest in (seen, true))
    if true_pu > seen_pu + _MATERIAL_VOLTAGE_PU:
        yield f"A voltage is then {true_pu:.3f} p.u. beyond its limit, not {seen_pu:.3f}."
    if review.inputs.network.branches.rated.any():
        seen_percent, true_percent = (highest("network.loading_max_percent") for highest in (seen, true))
        if true_percent > max(review.scenario.network.loading_max_percent, seen_percent * (1 + _MATERIAL_SHARE)):
            yield f"A branch is then loaded to {true_percent:.0f}%, not {seen_percent:.0f}%."


def _costs(net_kw: Floats, review: Review) -> Floats:
    """The cost of the energy in each step."""
    terms = CostTerms.of(lambda key: np.asarray(review.values(key, review.grid)))
    return terms.energy_cost_per_h(net_kw) * review.timeline.step_h


def _of_energy_cost(seen: Floats, true: Floats) -> Iterator[str]:
    """Within a step, import and export cancel, and all energy pays the mean price."""
    if abs(true.sum() - seen.sum()) > _MATERIAL_SHARE * np.abs(true).sum():
        yield f"Energy then costs {figure(true.sum())}, not {figure(seen.sum())}."
