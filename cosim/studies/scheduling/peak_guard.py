"""Holds the peak of each demand charge against the real load, for plans that rest on an imperfect forecast.

One missed peak loses a month's saving, so the guard does not trust the forecast. It prepares for a high load, which it
takes from the last seven days and from the present step. For that load it finds the cheapest peaks that the batteries
can hold, which are the targets, and the energy that this takes, which is the reserve. Then, in rising order of rank:

1. the batteries follow the plan;
2. they hold the import at the plan's own peaks, which are the aim;
3. they keep the reserve;
4. they hold the targets, and charge only up to the ceiling: the peak that the load alone has reached.

Here "load" is the import with idle batteries.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.economics.bill_program import BillProgram
from cosim.economics.cost_terms import CostTerms
from cosim.studies.scheduling.planner import Memory, Planner
from cosim.studies.scheduling.problem import StorageFormulation
from cosim.studies.scheduling.storage import StorageModel, pooled

_DAYS_SEEN, _DAYS_AHEAD = 7, 2
_MARGIN = 0.1  # of the highest load: the reserve is for a load that is higher by this
# The time constants with which more demand, and less generation, than was expected fade away.
_DEMAND_FADING_H, _GENERATION_FADING_H = 12.0, 2.0
_LEAST_CHANGE = 0.02  # of the batteries' rating or capacity: less is no reason to decide again
_UNSETTLED_PASSES = 4  # of the control loop, in which other controllers may still move the load
_LEAST_WAIT_H = 0.25  # between two searches for targets
_ROUNDING_KW = 1e-3
_FRACTIONS = np.linspace(1, 0, 11)  # of a change, which are tried against the network's limits


class Reading(NamedTuple):
    """What a controller measures in one pass of the control loop. The arrays are by battery."""

    import_kw: float
    available_kw: float  # of all PV and wind
    power_kw: Floats
    soc: Floats
    capacity_share: Floats
    charge_limit_kw: Floats
    discharge_limit_kw: Floats
    on_grid: Floats


class PeakGuard:
    """Stands between a planner and its batteries. Like the planner, it keeps the run's state in a `Memory`."""

    def __init__(self, planner: Planner) -> None:
        self._planner, self._steps = planner, len(planner.weights)
        self._day = day = max(round(24 / planner.step_h), 1)
        self._available, self._starts = np.array(planner.available).T, set(planner.starts.tolist())
        self._interval_end = np.arange(self._steps)  # the last step of each step's demand interval
        for steps, shares in (term.intervals for term in planner.bill.demand if term.intervals):
            ends = np.broadcast_to(np.where(shares > 0, steps, 0).max(axis=0), steps.shape)
            self._interval_end[steps[shares > 0]] = ends[shares > 0]
        # The guard goes by the mean load of an interval, so its terms need none.
        whole = replace(planner.bill, demand=[term._replace(intervals=None) for term in planner.bill.demand])
        self._bill_from = functools.lru_cache(2)(lambda n: whole.during(n * day, (n + 1 + _DAYS_AHEAD) * day))

    def requests_kw(self, step: int, passes: int, memory: Memory, reading: Reading) -> Floats:
        """Each battery's request in one pass. Only the last pass of a step counts in later steps."""
        planner, state = self._planner, memory.get("guard") or memory.setdefault("guard", self._new_state())
        has_room = reading.charge_limit_kw + reading.discharge_limit_kw > 0
        is_free = self._available[step] & has_room & (reading.on_grid > 0)
        load_kw = reading.import_kw - float(reading.power_kw @ is_free)
        if step != state["step"]:
            self._close_step(state)
        state.update(step=step, import_kw=reading.import_kw, load_kw=load_kw, available_kw=reading.available_kw)
        if np.isnan(load_kw) or not is_free.any():
            return np.zeros(len(is_free))
        count, loads_kw, imports_kw = state["interval"]
        mean_kw = (loads_kw + load_kw) / (count + 1)
        store = pooled([planner.store(n, float(reading.capacity_share[n])) for n in np.flatnonzero(is_free).tolist()])
        moved_kw = abs(mean_kw - state.get("decided_for_kw", np.inf))
        if moved_kw == np.inf or (moved_kw > _LEAST_CHANGE * store.discharge_kw and passes < _UNSETTLED_PASSES):
            self._decide(step, memory, reading, store, is_free, mean_kw)
        most_kw = min(state["target_kw"], max(state["ceiling_kw"], mean_kw))
        if count and most_kw < np.inf:  # the rest of the interval makes up for its first steps
            most_kw += (count * most_kw - imports_kw) / (self._interval_end[step] + 1 - step)
        if planner.options.keep_limits:
            most_kw = min(most_kw, planner.base.grid["import_limit_kw"][step])
        planned_kw = np.clip(state["planned_kw"], -reading.discharge_limit_kw, reading.charge_limit_kw)
        total_kw = float(planned_kw @ is_free)
        wanted_kw = max(
            min(total_kw, state["aim_kw"] - mean_kw), state["least_kw"], min(state["lowest_import_kw"] - load_kw, 0.0)
        )
        if state["stores_surplus"] and load_kw < 0:
            wanted_kw = max(wanted_kw, -load_kw)
        is_at_ceiling = max(state["ceiling_kw"], mean_kw) < state["target_kw"] + _ROUNDING_KW
        state["forgone_kw"] = max(total_kw - max(most_kw - load_kw, 0.0), 0.0) * is_at_ceiling
        if not (change_kw := min(wanted_kw, most_kw - load_kw) - total_kw):
            return np.asarray(state["planned_kw"])
        ends_kw = -reading.discharge_limit_kw * planner.may_discharge[step]
        if change_kw > 0:
            ends_kw = reading.charge_limit_kw * planner.may_charge[step]
        shifted_kw = _shifted(planned_kw, change_kw, np.where(is_free, ends_kw, planned_kw))
        return self._within_limits(step, planned_kw, shifted_kw)

    def _new_state(self) -> dict[str, Any]:
        return {
            "step": -1,
            "seen_kw": np.full((2, _DAYS_SEEN, self._day), np.nan),  # demand and generation in the last days
            "interval": (0, 0.0, 0.0),  # its steps so far, and their sums of load and of import
            "paid_kw": {},  # this and the next three are by the number of a demand term
            "highest_load_kw": {},
            "targets_kw": {},
            "aims_kw": {},
            "searched": -self._day,  # the step in which the targets were found
            "forgone_kwh": 0.0,  # planned charging that the ceiling stopped
        }

    def _close_step(self, state: dict[str, Any]) -> None:
        """Enters the last step in the history and in the peaks so far."""
        if (step := state["step"]) < 0:
            return
        weight = float(self._planner.weights[step])
        state.pop("decided_for_kw", None)
        state.update(state.pop("found", {}))
        state["forgone_kwh"] += state.pop("forgone_kw", 0.0) * self._planner.step_h * weight
        count, loads_kw, imports_kw = state["interval"]
        count, loads_kw, imports_kw = count + 1, loads_kw + state["load_kw"], imports_kw + state["import_kw"]
        state["interval"] = (count, loads_kw, imports_kw) if step < self._interval_end[step] else (0, 0.0, 0.0)
        if state["interval"][0]:
            return
        for seen_kw, kw in zip(
            state["seen_kw"], (loads_kw / count + state["available_kw"], state["available_kw"]), strict=True
        ):
            seen_kw.put(np.arange(step + 1 - count, step + 1), kw, mode="wrap")
        billed_kw = imports_kw if weight else 0.0  # a warm-up is not billed
        for term in self._bill(step, step + 1).demand:
            for peaks_kw, sum_kw in ((state["paid_kw"], billed_kw), (state["highest_load_kw"], loads_kw)):
                peaks_kw[term.number] = float(np.fmax(peaks_kw.get(term.number, 0.0), sum_kw / count))

    def _bill(self, start: int, end: int) -> CostTerms:
        day, offset = divmod(start, self._day)
        return self._bill_from(day).during(offset, offset + end - start)

    def _decide(
        self, step: int, memory: Memory, reading: Reading, store: StorageModel, is_free: Bools, load_kw: float
    ) -> None:
        """Sets this step's limits on the import and on the batteries' power, and takes the plan's requests."""
        planner, state = self._planner, memory["guard"]
        span = slice(step, min(step + _DAYS_AHEAD * self._day, self._steps))
        high_kw = self._high_load_kw(span, state["seen_kw"], load_kw, reading.available_kw)
        bill = self._bill(span.start, span.stop).with_peaks(state["paid_kw"])
        ceiling_kw = _ceiling_kw(bill.with_peaks(state["highest_load_kw"]), high_kw)
        capacities_kwh = [planner.store(n, float(x)).capacity_kwh for n, x in enumerate(reading.capacity_share)]
        stored_kwh = float((reading.soc * capacities_kwh) @ is_free)
        lowest_kw = -store.discharge_kw * planner.may_discharge[span]
        highest_kw = np.minimum(store.charge_kw * planner.may_charge[span], ceiling_kw - high_kw)

        targets_kw, waited = state["targets_kw"], step - state["searched"]
        target_kw = _billed_kw(bill.with_peaks(targets_kw))
        needed_kwh = store.needed_kwh((target_kw - high_kw).clip(lowest_kw, highest_kw))[: self._day]
        short_kwh = max(needed_kwh[0] - stored_kwh, needed_kwh.max() - store.top_kwh)
        is_short = short_kwh > _LEAST_CHANGE * store.capacity_kwh and waited * planner.step_h >= _LEAST_WAIT_H
        state["found"] = {}
        if is_short or waited >= self._day or step in self._starts:
            targets_kw = self._targets_kw(span, bill, high_kw, ceiling_kw, reading)
            state["found"] = {"targets_kw": targets_kw, "searched": step}
            target_kw = _billed_kw(bill.with_peaks(targets_kw))
        spare_kw = target_kw - high_kw - _MARGIN * max(high_kw.max(), 0.0)
        reserve_kwh = store.needed_kwh(spare_kw.clip(lowest_kw, highest_kw)).clip(max=store.top_kwh)
        reserve = (reserve_kwh - store.floor_kwh) / (store.top_kwh - store.floor_kwh)
        memory["peaks_kw"], first = state["paid_kw"], memory.get("first")
        state["planned_kw"] = planner.requests_kw(step, memory, reading.soc, reading.capacity_share, reserve)
        if memory["first"] != first:
            state["aims_kw"] = memory["peaks_kw"]
        # A discharge that was to serve the load is not exported, unless export earns as much.
        is_for_export = memory["import_kw"][step - memory["first"]] < -_ROUNDING_KW
        may_export = is_for_export or bill.export_price_per_kwh[0] >= bill.price_per_kwh[0]
        state.update(
            decided_for_kw=load_kw,
            aim_kw=float(_billed_kw(bill.with_peaks(state["aims_kw"]))[0]) if planner.weights[step] else np.inf,
            target_kw=float(target_kw[0]),
            ceiling_kw=float(ceiling_kw[0]) if ceiling_kw[0] > load_kw else -np.inf,
            least_kw=store.power_between(stored_kwh, float(reserve_kwh[1])) if reserve[1] > 0 else -np.inf,
            lowest_import_kw=-np.inf if may_export else 0.0,
            stores_surplus=_storing_pays(bill, store, float(planner.wear_per_kwh.max())),
        )

    def _high_load_kw(self, span: slice, seen_kw: Floats, load_kw: float, available_kw: float) -> Floats:
        """The load to prepare for, from the present step on."""
        planner, steps = self._planner, np.arange(span.start, span.stop)
        demands_kw, generations_kw = seen_kw
        mean_kw = np.nansum(generations_kw, axis=0) / np.isfinite(generations_kw).sum(axis=0).clip(1)
        demand_kw = np.fmax.reduce(demands_kw)[steps % self._day]
        generation_kw = (np.fmin.reduce(generations_kw) + mean_kw)[steps % self._day] / 2
        hours = (steps - span.start) * planner.step_h
        # A demand above all that was seen is taken for a spike, unless it was as far above an hour ago.
        row, column = divmod((span.start - max(self._day // 24, 1)) % demands_kw.size, self._day)
        earlier_kw = demands_kw[row, column] - np.fmax.reduce(np.delete(demands_kw[:, column], row))
        lasting_kw = min(load_kw + available_kw - demand_kw[0], np.nan_to_num(earlier_kw))
        demand_kw += max(lasting_kw, 0.0) * np.exp(-hours / _DEMAND_FADING_H)
        if 0 <= available_kw < generation_kw[0]:
            generation_kw *= 1 - (1 - available_kw / generation_kw[0]) * np.exp(-hours / _GENERATION_FADING_H)
        high_kw: Floats = demand_kw - generation_kw
        if np.isnan(high_kw).any():  # on the first day
            high_kw = np.where(np.isnan(high_kw), planner.expected_load_kw(span), high_kw)
        if planner.forecast.kind == "noise":  # such a forecast knows of what the last days have not shown
            expected_kw = planner.expected_load_kw(span)
            band_kw = 2 * planner.forecast.error * abs(expected_kw).max()
            high_kw = high_kw.clip(expected_kw - band_kw, expected_kw + band_kw)
        high_kw[0] = load_kw
        return high_kw

    def _targets_kw(
        self, span: slice, bill: CostTerms, high_kw: Floats, ceiling_kw: Floats, reading: Reading
    ) -> dict[int, float]:
        """The peak of each demand term in the cheapest dispatch for the high load, by the term's number."""
        problem = self._planner.problem(span, reading.soc, reading.capacity_share, bill, ends_free=True)
        storage, capped = StorageFormulation(problem), np.isfinite(ceiling_kw)
        program, base_kw = storage.program, storage.base_kw
        imported = program.variables(len(high_kw))
        program.equal([(1.0, imported), (-1.0, storage.power)], high_kw / base_kw)
        program.at_most([(1.0, imported[capped])], ceiling_kw[capped] / base_kw)
        unit_cost = base_kw * (max((term.rate_per_kw for term in bill.demand), default=0.0) or 1.0)
        BillProgram(program, imported, base_kw, unit_cost).add(bill, problem.step_h)
        wear = problem.discharge_cost_per_kwh[:, None] * storage.base_kwh / unit_cost
        program.cost(wear, storage.charge)
        program.cost(-wear, storage.power)
        solution = storage.bounded(problem.batteries).solve()
        import_kw = high_kw if solution is None else solution.x[imported] * base_kw
        return {term.number: float(term.peak(import_kw)) for term in bill.demand}

    def _within_limits(self, step: int, planned_kw: Floats, wanted_kw: Floats) -> Floats:
        """The powers nearest to those wanted that break the network's limits no more than the plan does.

        To charge less than planned is always allowed.
        """
        planner = self._planner
        if not (planner.options.keep_limits and planner.scenario.network.source()):
            return wanted_kw
        allowed_kw = np.clip(wanted_kw, np.minimum(planned_kw, 0), planned_kw)
        allowed_kw = np.where(planned_kw > 0, allowed_kw, planned_kw)
        if (allowed_kw == wanted_kw).all():
            return wanted_kw
        cases_kw = allowed_kw + _FRACTIONS[:, None] * (wanted_kw - allowed_kw)
        excess = planner.excess(step, cases_kw)
        if (first := int(np.argmax(~(excess > excess[-1] + 1e-9)))) == 0:
            return wanted_kw
        # The answer must not jump as the request moves, or the control loop could not converge.
        held, broken = cases_kw[first], cases_kw[first - 1]
        for _ in range(8):
            cases_kw = held + _FRACTIONS[:, None] * (broken - held)
            first = max(int(np.argmax(~(planner.excess(step, cases_kw) > excess[-1] + 1e-9))), 1)
            held, broken = cases_kw[first], cases_kw[first - 1]
        return np.asarray(held)


def _storing_pays(bill: CostTerms, store: StorageModel, wear_per_kwh: float) -> bool:
    """Whether a surplus is worth more in the batteries than exported, at every price ahead."""
    earned, efficiency = bill.export_price_per_kwh, store.charge_efficiency * store.discharge_efficiency
    return bool(earned[0] <= earned.min() and earned[0] < efficiency * (bill.price_per_kwh.min() - wear_per_kwh))


def _billed_kw(bill: CostTerms) -> Floats:
    """In each step, the most import that raises no term's billed demand."""
    most_kw = np.full(len(bill.price_per_kwh), np.inf)
    billed_kw = bill.billed_kw(-most_kw)
    for term in bill.demand:
        most_kw[term.steps] = np.minimum(most_kw[term.steps], billed_kw[term.number])
    return most_kw


def _ceiling_kw(bill: CostTerms, load_kw: Floats) -> Floats:
    """In each step, the most import that leaves each term's peak at or below what the load has made it by then."""
    most_kw = np.full(len(load_kw), np.inf)
    for term in bill.demand:
        so_far_kw = np.maximum.accumulate(np.maximum(load_kw[term.steps], term.peak_kw))
        most_kw[term.steps] = np.minimum(most_kw[term.steps], so_far_kw)
    return most_kw


def _shifted(power_kw: Floats, change_kw: float, ends_kw: Floats) -> Floats:
    """Moves the total power by `change_kw`. Batteries that work against that stop first; then all move to `ends_kw`."""
    for goal_kw in (np.clip(0.0, np.minimum(power_kw, ends_kw), np.maximum(power_kw, ends_kw)), ends_kw):
        room_kw = goal_kw - power_kw
        if room_kw.sum() * change_kw > 0:
            moved_kw = room_kw * min(change_kw / room_kw.sum(), 1.0)
            power_kw, change_kw = power_kw + moved_kw, change_kw - float(moved_kw.sum())
    return power_kw
