"""Steps that are longer than the data's intervals, where that changes a bill or hides a flow beyond a limit.

The net load, which is demand less available generation, is worked out on the run's steps and on the data's intervals.
Before the run the two are compared with no controller acting, and the power flow is solved only at the extremes. If
that shows nothing, their difference is added to the run's own flows. Either way the figures are estimates.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Self, cast

import numpy as np

from cosim.arrays import Floats
from cosim.device import roles
from cosim.device.review import is_built_in
from cosim.device.roles import Totals
from cosim.economics.tariff import PRICE_KEYS, CostTerms, Tariff
from cosim.engine.inputs import Inputs
from cosim.engine.instances import Instance
from cosim.engine.islanding import ISLANDED
from cosim.engine.setup import EngineSetup
from cosim.engine.state import StateVector
from cosim.engine.system import System
from cosim.errors import InputError
from cosim.formatting import money, number
from cosim.notes import Note
from cosim.scenario.schema import Scenario
from cosim.scenario.structure import type_name
from cosim.series.record import duration_label
from cosim.simulation.review import Review
from cosim.timeline import Sample

_SHORTEST_BILLED_S = 900  # meters bill quarter hours, or longer intervals
_FOLLOW_THE_LOAD = ("peak_shaving", "self_consumption", "dess")  # types of controller
_MATERIAL_SHARE = 0.05
_ROUNDING = 1e-3
_MATERIAL_VOLTAGE_PU = 0.002
_EXTREME_STEPS = 8  # at each end of the range of the net load

# Gives each signal at some steps of a scenario, with no controllers and no events.
Uncontrolled = Callable[[Scenario, Inputs, Sample], Callable[[str], Floats]]


class HiddenPeaks:
    """The net load of a prepared system on its own steps, and on the shorter intervals of its data."""

    def __init__(self, system: System, review: Review, fine: Review, seen_kw: Floats, true_kw: Floats) -> None:
        self._system, self._review, self._fine, self._seen_kw, self._true_kw = system, review, fine, seen_kw, true_kw
        self._tariff = Tariff.of(review.scenario.components.values())
        hides_demand = self._tariff.rates.interval_s < review.timeline.step_s
        self._demand = self._tariff.demand_terms(review.timeline) if hides_demand else []
        self._limits = list(review.limits_at_grid())
        self._may_be_an_island = bool(system.forming) and not review.keeps_its_supply
        self._ripple_kw = true_kw.reshape(len(seen_kw), -1) - seen_kw[:, None]  # [step, interval]
        # By battery, the import above which its controller would answer a peak within the step.
        self._answered_kw = {
            battery: float(review.values("limit_kw", name).max()) if rule._limits_at_grid() else 0.0
            for name, rule in review.controllers.items()
            for battery in review.with_role(roles.STORAGE)
            if type_name(rule) in _FOLLOW_THE_LOAD and f"{battery}.request_kw" in review.written[name]
        }

    @classmethod
    def of(cls, system: System) -> Self | None:
        """None if the data is no finer than the steps, if nothing depends on a peak, or if the net load is unknown."""
        step_s, data_s = system.inputs.timeline.step_s, max(system.inputs.finest_step_s(), _SHORTEST_BILLED_S)
        if data_s >= step_s:
            return None
        review = Review(system.scenario, system.inputs, system.series())
        has_prices = any(review.values(key, review.grid).any() for key in PRICE_KEYS)
        is_billed = has_prices or Tariff.of(review.scenario.components.values()).charges_demand
        may_be_an_island = system.forming and not review.keeps_its_supply
        if not (is_billed or any(review.limits_at_grid()) or review.has_network or may_be_an_island):
            return None
        fine_s = step_s // next(count for count in range(step_s // data_s, 0, -1) if step_s % count == 0)
        try:
            fine = _on_steps_of(review, fine_s)
            seen_kw, true_kw = _net_load_kw(review), _net_load_kw(fine)
        except InputError:  # a device may refuse the shorter steps
            return None
        return None if seen_kw is None or true_kw is None else cls(system, review, fine, seen_kw, true_kw)

    @property
    def depend_on_the_run(self) -> bool:
        """Whether `after_the_run` could find what `before_the_run` does not."""
        return self._may_be_an_island or bool(self._review.controllers and (self._demand or self._limits))

    def before_the_run(self, uncontrolled: Uncontrolled) -> Iterator[Note]:
        """The note that the net load alone calls for, if any."""
        if self._review.stands_alone:
            return
        review, fine, seen_kw, true_kw = self._review, self._fine, self._seen_kw, self._true_kw
        charges = self._tariff.demand_cost(review.timeline, seen_kw), self._tariff.demand_cost(fine.timeline, true_kw)
        peaks_kw = {way: (max((way * seen_kw).max(), 0.0), max((way * true_kw).max(), 0.0)) for way in (1.0, -1.0)}
        found = [
            *_of_demand_charge(*charges),
            *_of_limits(self._limits, peaks_kw),
            *_of_energy_cost(_costs(seen_kw, review), _costs(true_kw, fine)),
        ]
        if review.has_network and np.ptp(true_kw) - np.ptp(seen_kw) > _MATERIAL_SHARE * abs(seen_kw).max():
            with contextlib.suppress(InputError):
                found += _of_network(
                    review, _at_extremes(review, seen_kw, uncontrolled), _at_extremes(fine, true_kw, uncontrolled)
                )
        if found:
            seen, true = peaks_kw[1.0]
            peaks = f": import reaches {number(true)} kW, not {number(seen)}" * _is_material(seen, true)
            yield self._note(f"{peaks}, before losses and controllers", found)

    def tally(self, signals: Mapping[str, Floats], totals: Totals, steps: slice) -> None:
        """Add what each step hides to the flows of a chunk of the run."""
        ripple_kw, import_kw = self._ripple_kw[steps], signals["network.import_kw"]
        sources = self._review.with_role(roles.SOURCE)
        curtailed_kw = sum(signals[f"{name}.available_kw"] - signals[f"{name}.generation_kw"] for name in sources)
        is_islanded = sum(self._traced(flag + ISLANDED, steps) for flag in self._system.forming.values()) > 0
        is_away = (import_kw == 0) & (is_islanded | (signals["network.unserved_kw"] > 0))
        peak_kw = import_kw + ~is_away * np.maximum(ripple_kw.max(axis=1) - curtailed_kw, 0)
        for name, limit_kw in self._answered_kw.items():
            spare_kw = signals[f"{name}.discharge_limit_kw"] + signals[f"{name}.p_kw"]
            peak_kw -= np.clip(peak_kw - np.maximum(limit_kw, import_kw), 0, spare_kw.clip(0))
        totals.highest("_hidden_import_kw", peak_kw)
        totals.highest("_hidden_export_kw", -import_kw - ~is_away * ripple_kw.min(axis=1))
        if is_away.any():
            lacking_kw = signals["network.unserved_kw"] - curtailed_kw - self._spare_kw(signals, steps)
            shed_kw = np.maximum(lacking_kw[:, None] + ripple_kw, 0).mean(axis=1)
            hidden_kw = np.maximum(shed_kw - signals["network.unserved_kw"], 0)
            totals.integrate("_hidden_unserved_kwh", hidden_kw * (is_away & is_islanded))
        for term in self._demand:
            if len(own := term.steps[slice(*term.steps.searchsorted([steps.start, steps.stop]))]):
                totals.highest(f"_hidden_peak_{term.number}", peak_kw[own - steps.start])
                totals.highest(f"_seen_peak_{term.number}", import_kw[own - steps.start])

    def after_the_run(self, figures: Mapping[str, float]) -> Iterator[Note]:
        """`figures` are the run's totals, those of `tally` among them."""
        hidden, seen = (
            sum(float(t.charge(max(figures.get(f"_{kind}_peak_{t.number}", 0.0), 0.0))) for t in self._demand)
            for kind in ("hidden", "seen")
        )
        charge = figures.get("demand_cost", 0.0) + hidden - seen
        peaks_kw = {
            way: (figures.get(f"peak_{name}_kw", 0.0), figures.get(f"_hidden_{name}_kw", 0.0))
            for way, name in ((1.0, "import"), (-1.0, "export"))
        }
        is_curtailed = any(way < 0 and not name.startswith(f"{self._review.grid}.") for name, _, way in self._limits)
        # A controller would store or curtail the export that a step hides.
        limits = [limit for limit in self._limits if limit[2] > 0 or not (self._answered_kw or is_curtailed)]
        found = [*_of_demand_charge(figures.get("demand_cost", 0.0), charge), *_of_limits(limits, peaks_kw)]
        seen_kwh, hidden_kwh = figures["unserved_kwh"], figures.get("_hidden_unserved_kwh", 0.0)
        if _is_material(seen_kwh, true_kwh := seen_kwh + hidden_kwh):
            found.append(
                f"The grid-forming units cannot carry them: {number(true_kwh)} kWh are then not served, "
                f"not {number(round(seen_kwh, 3))}."
            )
        if found:
            yield self._note(", by an estimate from this run's own flows", found)

    def _spare_kw(self, signals: Mapping[str, Floats], steps: slice) -> Floats:
        """How much more the grid-forming units could give for a part of each step."""
        spare_kw = np.zeros(steps.stop - steps.start)
        for unit, flag in self._system.forming.items():
            is_storage = unit.config.role == roles.STORAGE
            most_kw = (
                cast(roles.Storage, unit.config).most_discharge_kw
                if is_storage
                else signals[f"{unit.name}.available_kw"]
            )
            spare_kw += self._traced(flag + ISLANDED, steps) * (most_kw + signals[f"{unit.name}.p_kw"])
        return spare_kw

    def _traced(self, address: int, steps: slice) -> Floats:
        return self._system.buffers.trace[self._system.vector.rows[address], : steps.stop - steps.start]

    def _note(self, method: str, found: list[str]) -> Note:
        step, interval = duration_label(self._review.timeline.step_s), duration_label(self._fine.timeline.step_s)
        text = f"Steps of {step} hide the peaks that the data has in {interval}{method}. {' '.join(found)}"
        remedy = f"If the meter counts in {interval}, set step: {interval}"
        if self._may_be_an_island:
            remedy = f"Set step: {interval}"
        return Note("hidden_peak", text, remedy, "time.step")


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
        yield f"The demand charge is then {money(true)}, not {money(seen)}."


def _of_limits(
    limits: Iterable[tuple[str, float, float]], peaks_kw: Mapping[float, tuple[float, float]]
) -> Iterator[str]:
    """`peaks_kw` has for each direction the highest flow on the run's steps, and that on the data's intervals."""
    for name, limit_kw, direction in limits:
        seen, true = peaks_kw[direction]
        if true > limit_kw and _is_material(seen, true):
            way, seen_over = "Import" if direction > 0 else "Export", number(max(seen - limit_kw, 0))
            yield f"{way} then exceeds {name} by up to {number(true - limit_kw)} kW, not {seen_over}."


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
    """A sentence if long steps change the energy cost: they net import against export, and average the price."""
    if abs(true.sum() - seen.sum()) > _MATERIAL_SHARE * np.abs(true).sum():
        yield f"Energy then costs {money(true.sum())}, not {money(seen.sum())}."
