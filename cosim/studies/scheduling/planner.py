"""Plans batteries through a run: each horizon at its start, from the state that the batteries then have."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.cache import digest
from cosim.device import Forecast, roles
from cosim.device.forecasts import Outlook, outlook
from cosim.economics.cost_terms import CostTerms
from cosim.economics.costs import Asset
from cosim.economics.tariff import Tariff
from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue, suggest
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.schedule import Planning
from cosim.series.windows import Window
from cosim.spec import seconds_of, split_duration
from cosim.studies.scheduling import convex, populations
from cosim.studies.scheduling.base_case import BaseCase, idle_base_case, placement_of
from cosim.studies.scheduling.feeder import Feeder
from cosim.studies.scheduling.problem import UNSOLVED, HorizonProblem
from cosim.studies.scheduling.storage import EnergyBounds, StorageModel, Trajectory
from cosim.timeline import HOUR_S, Sample, Timeline

_STEPS_KEPT = 500_000  # in all cached plans together
_STRAYED_SOC, _STRAYED_SOC_IF_GUARDED = 1e-3, 0.15  # a guard moves the batteries off the plan every day
_CURTAILED_KW = 1e-3
_Planned = tuple[Trajectory, dict[str, float], dict[str, float]]  # with figures for the summary, and flags for notes
Memory = dict[str, Any]  # what is carried from step to step: plain data, so that a checkpoint can hold it


def horizon_starts(horizon: str, timeline: Timeline, steps: Ints) -> Ints:
    """The positions in `steps` at which a horizon starts.

    Horizons of whole days start at the first step's time of day, by the local clock. A gap in `steps` starts one too.
    """
    days, seconds = split_duration(horizon)
    if seconds_of(horizon) % timeline.step_s:
        raise InputError(
            InputIssue(f"A horizon of {horizon} is not a whole number of steps", "Change either", field="horizon")
        )
    if seconds:
        period = (steps - steps[0]) * timeline.step_s // seconds_of(horizon)
    else:
        day, hour = timeline.calendar.day, timeline.calendar.hour
        turned = np.maximum.accumulate(day - (hour < hour[steps[0]]))  # the clock's going back starts no day
        period = (turned[steps] - turned[steps[0]]) // days
    return np.flatnonzero(np.append(True, (np.diff(period) != 0) | (np.diff(steps) != 1)))


class Planner:
    """Makes the plans for some batteries of an expanded scenario.

    By default the base case is a run with those batteries idle. The planner keeps no state of the run: that is in a
    `Memory`, which its caller holds.
    """

    def __init__(
        self,
        scenario: Scenario,
        inputs: Inputs,
        batteries: Sequence[str],
        options: Planning,
        *,
        sample: Sample | None = None,
        forecast: Forecast | None = None,
        base: BaseCase | None = None,
    ) -> None:
        self.batteries, self.options, self.scenario, self._inputs = list(batteries), options, scenario, inputs
        self._configs = [cast(roles.Storage, scenario.components[name]) for name in batteries]
        timeline, forecast = inputs.timeline, forecast or Forecast.model_validate({})
        self.timeline = timeline
        self._steps = np.arange(timeline.steps) if sample is None else np.asarray(sample.steps)
        self._sample, self.forecast = None if sample is None else self._steps, forecast
        self.weights = np.ones(timeline.steps) if sample is None else sample.weights
        self.starts = horizon_starts(options.horizon, timeline, self._steps)
        self.end_soc = self._end_socs()
        self._foresees = forecast.kind == "perfect"
        known = scenario if self._foresees else scenario.model_copy(update={"events": []})
        self.base = _with_forecast_errors(
            base or idle_base_case(known, inputs, sample, batteries, options.expected_loss), forecast
        )
        # A forecast of the steps' own numbers tells which step of the base case is expected in each step ahead.
        lag = outlook("", np.zeros(0), forecast, timeline.step_s).lag
        self._known = Outlook(np.arange(len(self._steps), dtype=np.float64), lag)
        self._net_load_kw = self.base.net_load_kw()
        placement = placement_of(scenario, inputs, batteries)
        self.available = [
            self.base.available(name, placement) & (name in self.base.online or scenario.components[name].in_service)
            for name in batteries
        ]
        self.may_charge, self.may_discharge = map(self._outside, (options.no_charge, options.no_discharge))
        self.bill = self._cost_terms()
        self.objective = self._objective()
        self.store = functools.lru_cache(64)(lambda n, share: StorageModel.of(self._configs[n], timeline.step_h, share))
        self._used = [number for number in range(len(batteries)) if self.store(number, 1.0).is_usable]
        self.wear_per_kwh = np.array([om_per_kwh(self._configs[n]) for n in self._used]) + options.wear_cost_per_kwh
        self._feeder = functools.cache(self._new_feeder)
        self.step_h, self.capacity_kwh = timeline.step_h, sum(config.energy_kwh for config in self._configs)

    def requests_kw(
        self, step: int, memory: Memory, soc: Floats, capacity_share: Floats, reserve: Floats | None = None
    ) -> Floats:
        """Each battery's request in this step. It plans when a horizon starts, or a battery is off its plan.

        A guard gives a `reserve`: the least share of each battery's window of charge, from the start of this step on.
        """
        begins, tolerance = step >= memory.get("end", 0), _STRAYED_SOC if reserve is None else _STRAYED_SOC_IF_GUARDED
        if begins or self._has_strayed(step, soc, memory["soc"][:, step - memory["first"]], tolerance):
            self._plan_from(step, begins, memory, soc, capacity_share, reserve)
        requests: Floats = memory["request_kw"][:, step - memory["first"]]
        return requests

    def expected_load_kw(self, span: slice) -> Floats:
        """The forecast, at the start of `span`, of the import with idle batteries and no losses."""
        return self._net_load_kw[self._expected_steps(span)]

    def excess(self, step: int, power_kw: Floats) -> Floats:
        """By how much each case of powers [case, battery] breaks the limits in one step."""
        excess = self._feeder().flows(np.array([step]), power_kw[:, self._used, None]).excess[:, 0]
        return np.nan_to_num(excess, nan=UNSOLVED)

    def _expected_steps(self, span: slice) -> Ints:
        return self._known.ahead(span.start, span.stop - span.start).astype(np.int64)

    def expected_import_kw(self, power_kw: Floats) -> Floats:
        """The import in each step of the run, for the powers [battery, step]. NaN where no battery is planned."""
        planned, expected_kw = np.array(self.available)[self._used], np.full(len(self._steps), np.nan)
        if len(steps := np.flatnonzero(planned.any(axis=0))):
            expected_kw[steps] = self._feeder().import_kw(steps, (power_kw[self._used] * planned)[None, :, steps])[0]
        return expected_kw

    @staticmethod
    def figures(memory: Memory) -> dict[str, float]:
        """The plans' own figures for the summary, such as `satisfaction`, as means over the horizons so far."""
        return {name: total / weight for name, (total, weight) in memory.get("sums", {}).items() if weight}

    def _plan_from(
        self, step: int, begins: bool, memory: Memory, soc: Floats, capacity_share: Floats, reserve: Floats | None
    ) -> None:
        """Plans from `step` to the end of its horizon. Only a plan that `begins` a horizon counts in the figures."""
        later = self.starts[np.searchsorted(self.starts, step, "right") :]
        end = int(later[0]) if len(later) else len(self._steps)
        request_kw, planned_soc = np.zeros((len(soc), end - step)), np.zeros((len(soc), end - step + 1))
        if self._used:
            span, weight = slice(step, end), float(self.weights[step:end].sum())
            # Prices are known a day ahead, whatever the forecast.
            bill = self.bill.during(step, end).with_peaks(memory.get("peaks_kw", {}))
            problem = self.problem(span, soc, capacity_share, bill, reserve)
            plan, figures, flags = self._plan(problem, weight)
            request_kw[self._used] = plan.request_kw[0]
            planned_soc[self._used] = plan.stored_kwh[0] / [[b.store.capacity_kwh] for b in problem.batteries]
            self._remember_peaks(memory, problem, plan, span)
            memory["import_kw"] = problem.net_load_kw + plan.power_kw[0].sum(axis=0)
            _add_figures(memory, figures, weight if begins else 0.0)
            unstored_kwh = float(self._unstored_kw(problem, plan) @ self.weights[span]) * self.step_h * begins
            counts = memory.setdefault("counts", {})
            for name, count in (flags | {"unstored_kwh": unstored_kwh}).items():
                counts[name] = counts.get(name, 0.0) + count
        memory.update(first=step, end=end, request_kw=request_kw, soc=planned_soc)

    def _unstored_kw(self, problem: HorizonProblem, plan: Trajectory) -> Floats:
        """An estimate of the curtailed power for which the batteries still have the rating and the room."""
        left_kw = self.base.curtailed_kw[problem.steps] - plan.power_kw[0].sum(axis=0)
        spare_kw = np.zeros(len(left_kw))
        for battery, power_kw, stored_kwh in zip(problem.batteries, plan.power_kw[0], plan.stored_kwh[0], strict=True):
            room_kwh = battery.store.top_kwh - stored_kwh[1:]
            spare_kw += np.minimum(battery.charge_kw - power_kw, room_kwh / self.step_h)
        return np.where(self.base.curtailed_kw[problem.steps] > _CURTAILED_KW, np.minimum(left_kw, spare_kw).clip(0), 0)

    def _has_strayed(self, step: int, soc: Floats, planned_soc: Floats, tolerance: float) -> bool:
        """Whether a battery is off its plan, as after an outage, an island, or a request of another controller."""
        return any(abs(soc[n] - planned_soc[n]) > tolerance and self.available[n][step] for n in self._used)

    def problem(
        self,
        span: slice,
        soc: Floats,
        capacity_share: Floats,
        bill: CostTerms,
        reserve: Floats | None = None,
        ends_free: bool = False,
    ) -> HorizonProblem:
        """The problem of planning the steps in `span`, on the forecast that is known at its start."""
        steps = self._expected_steps(span)
        bounds = []
        for number in self._used:
            name, free = self.batteries[number], self.available[number][steps]
            store, end_soc = self.store(number, float(capacity_share[number])), self.end_soc[name]
            start_kwh = float(soc[number]) * store.capacity_kwh
            end_kwh = None if end_soc is None or ends_free else end_soc * store.capacity_kwh
            ways = free & self.may_charge[span], free & self.may_discharge[span]
            bounds.append(EnergyBounds.between(store, start_kwh, end_kwh, *ways, reserve))
        net_load_kw, keep_limits, wear = self._net_load_kw[steps], self.options.keep_limits, self.wear_per_kwh
        return HorizonProblem(self.objective, tuple(bounds), net_load_kw, bill, wear, keep_limits, steps, self._feeder)

    def _remember_peaks(self, memory: Memory, problem: HorizonProblem, plan: Trajectory, span: slice) -> None:
        """Remember the planned peak of each demand term. A ratchet may look back at it in a later month."""
        if self.objective == "cost" and problem.bill.demand:
            import_kw = self._feeder().flows(problem.steps, plan.power_kw).import_kw[0]
            billed_kw = np.where(self.weights[span] > 0, import_kw, np.nan)  # a warm-up is not billed
            peaks_kw = {term.number: float(term.peak(billed_kw)) for term in problem.bill.demand}
            memory["peaks_kw"] = memory.get("peaks_kw", {}) | peaks_kw

    def _plan(self, problem: HorizonProblem, weight: float) -> _Planned:
        """Solves a horizon. A plan that needs no power flow is cached, since it holds at any bus."""
        if not weight and None not in self.end_soc.values():  # a warm-up with a fixed end state has no effect
            return problem.idle(), {}, {}
        if problem.needs_flows:
            return self._solve(problem)
        options, plans = self.options, self.base.plans
        arrays = [problem.net_load_kw]
        arrays += [x for b in problem.batteries for x in (b.low_kwh, b.high_kwh, b.charge_kw, b.discharge_kw)]
        effort = (options.optimiser, options.subproblems, options.population, options.iterations, options.seed)
        key = (digest(*arrays), *(battery.store for battery in problem.batteries), *effort)
        if key not in plans:
            if plans and len(plans) * len(problem.steps) > _STEPS_KEPT:
                del plans[next(iter(plans))]
            plans[key] = self._solve(problem)
        return cast(_Planned, plans[key])

    def _solve(self, problem: HorizonProblem) -> _Planned:
        options, figures, flags = self.options, {}, {}
        if options.optimiser == "convex":
            plan, bound, gave_up, is_local = convex.optimise(problem, options.subproblems or 0)
            flags = {"gave_up": float(gave_up), "is_local": float(is_local)}
        else:
            search, size = populations.SEARCHES[options.optimiser]
            plan = search(problem, np.random.default_rng(options.seed), options.population or size, options.iterations)
        if problem.keep_limits and self.scenario.network.source():
            flags["breaks_limits"] = float(problem.score(plan)[1].any())
        if self.objective == "fuzzy":
            figures["satisfaction"] = float(problem.memberships.satisfaction(plan)[0])
            if options.optimiser == "convex":
                figures["satisfaction_bound"] = max(-bound, figures["satisfaction"])
        return plan, figures, flags

    def _cost_terms(self) -> CostTerms:
        """The terms of the bill over all steps of the run, or of its sample."""
        timeline = self._inputs.timeline
        expected_kw = np.resize(self._net_load_kw, timeline.steps)  # a sample stands for the other steps too
        expected_kw[self._steps] = self._net_load_kw
        tariff = Tariff.of(self.scenario.components.values())
        bill = tariff.terms(timeline, self.base.grid.__getitem__, expected_kw, self._sample)
        if not self._foresees:
            return bill
        # No plan can bring a peak below that of the net load less all the batteries' power, so none need try.
        least_kw = self._net_load_kw - sum(config.most_discharge_kw for config in self._configs)
        return bill.with_peaks({term.number: float(term.peak(least_kw)) for term in bill.demand})

    def _objective(self) -> str:
        """For `auto`: cost if a price varies or a peak is billed; else loss, or peak if there is no network."""
        options, has_network = self.options, bool(self.scenario.network.source())
        chosen = "loss" if options.expected_loss else "cost" if options.wear_cost_per_kwh else options.objective
        if chosen == "loss" and not has_network:
            raise InputError(
                InputIssue("A single bus has no losses", "Add a network, or plan for cost or peak", field="objective")
            )
        if chosen != "auto":
            return chosen
        at_margin = np.where(self.base.curtailed_kw > _CURTAILED_KW, 0.0, self.bill.marginal_price(self._net_load_kw))
        if np.ptp(at_margin) > 1e-12 or self.bill.demand:
            return "cost"
        return "loss" if has_network else "peak"

    def _end_socs(self) -> dict[str, float | None]:
        """The state of charge that each battery must have at the end of a horizon. None leaves it free."""
        given, ends = self.options.end_soc, {}
        for name in given if isinstance(given, dict) else ():
            if name not in self.batteries:
                raise InputError(
                    InputIssue(f"'{name}' is not a planned battery", suggest(name, self.batteries), field="end_soc")
                )
        for name, battery in zip(self.batteries, self._configs, strict=True):
            end = given.get(name, "cyclic") if isinstance(given, dict) else given
            ends[name] = soc = {"cyclic": battery.soc_initial, "free": None}[end] if isinstance(end, str) else end
            if soc is not None and not battery.soc_min <= soc <= battery.soc_max:
                remedy = f"Give {battery.soc_min:g} to {battery.soc_max:g}"
                raise InputError(InputIssue(f"{soc:g} is outside the window of {name}", remedy, field="end_soc"))
        return ends

    def _outside(self, window: Window | None) -> Bools:
        """The steps that lie wholly outside a window of time."""
        if window is None:
            return np.ones(len(self._steps), bool)
        return np.asarray(self._inputs.share_of(window)[self._steps] == 0)

    def _new_feeder(self) -> Feeder:
        rating_kw = sum(self._configs[number].most_discharge_kw for number in self._used)
        batteries = placement_of(self.scenario, self._inputs, (self.batteries[number] for number in self._used))
        return Feeder(self.base, self._inputs, self.scenario.network, batteries, rating_kw)


def om_per_kwh(battery: roles.Storage) -> float:
    return battery.costs.om_per_kwh_delivered if isinstance(battery, Asset) and battery.costs else 0.0


def _add_figures(memory: Memory, figures: dict[str, float], weight: float) -> None:
    sums = memory.setdefault("sums", {})
    for name, value in figures.items():
        total, weights = sums.get(name, (0.0, 0.0))
        sums[name] = (total + weight * value, weights + weight)


def _with_forecast_errors(base: BaseCase, forecast: Forecast) -> BaseCase:
    """With the errors of a noisy forecast: one series for each profile and each device, the same for its P and Q."""
    if forecast.kind != "noise":
        return base
    ones = np.ones(base.table.shape[1])
    sources = [name.removesuffix(".p_kw").removesuffix(".q_kvar") for name in base.names]
    errors = np.array([outlook(source, ones, forecast, HOUR_S).values for source in sources])
    return replace(base, table=base.table * errors, skies=[(table * errors, weight) for table, weight in base.skies])
