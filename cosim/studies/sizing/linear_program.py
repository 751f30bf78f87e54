"""`search: linear_program`: chooses the sizes of batteries and plants together with the dispatch of the whole run.

The figures of a design are never the program's own. They are those of the simulator, which replays the dispatch.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.device import Controller, registry, roles
from cosim.economics.cash_flows import YEAR_H, priced_devices, yearly_costs
from cosim.economics.lifetime import Ledger, level_cost_of_owning, level_factor
from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue
from cosim.formatting import listed, money
from cosim.notes import Note, as_records
from cosim.scenario.schema import Scenario, expanded
from cosim.scenario.sections.size import FULL_YEAR, Range, SizeSpec
from cosim.scenario.structure import type_name
from cosim.studies.scheduling import rules
from cosim.studies.scheduling.whole_run import FreeSize, SizeKey, WholeRunPlan, WholeRunProgram, Worth
from cosim.studies.sizing.evaluation import SpaceTrials, changes_inputs
from cosim.studies.sizing.later_years import LIFETIME_COST
from cosim.studies.sizing.result import Sizing, ranked
from cosim.studies.sizing.space import Axis, Space, in_words
from cosim.studies.sizing.strategies import budget_of, run_search
from cosim.studies.year_model import FullYear, Outcome, Parameters, YearModel

LINEAR_PROGRAM = "linear_program"
_SIZES = {roles.STORAGE: ("power_kw", "energy_kwh"), roles.SOURCE: ("rated_kw",)}
_PLANNED_EVALUATIONS_PER_AXIS = 15  # by default, in a search whose every candidate needs an optimal dispatch
_NOTABLE_SHARE = 1e-3  # of the bill
_DIGITS = 6


class PlannedYear(YearModel):
    """The full year, with the batteries' own controllers replaced by the dispatch of the linear program."""

    reduced = False

    def __init__(self, inputs: Inputs, by_day: bool) -> None:
        """With `by_day`, a `day_ahead` controller plans instead. It knows networks and charging stages."""
        self._inputs, self._by_day = inputs, by_day

    def evaluate(self, scenario: Scenario) -> Outcome:
        replay, plan = self.planned(scenario)
        outcome = FullYear(self._inputs).evaluate(replay)
        if plan is None or not outcome.summary:
            return outcome
        notes = [*plan.notes, *_departure(plan, outcome.summary["bill_cost"])]
        return replace(outcome, memo=[*(outcome.memo or ()), *as_records(notes)] or None)

    def planned(self, scenario: Scenario) -> tuple[Scenario, WholeRunPlan | None]:
        """The scenario whose controllers follow the dispatch, and the program's plan, if it made one."""
        whole = expanded(scenario)
        batteries = _batteries(whole)
        if not any(vars(whole.components[name])["energy_kwh"] for name in batteries):
            return rules.without_rules(scenario, batteries), None
        if self._by_day:
            idle = rules.without_rules(scenario, batteries)
            windows = {key: getattr(whole.schedule, key, None) for key in ("no_charge", "no_discharge")}
            entry = {"type": "day_ahead", "target": batteries, "objective": "cost", "priority": 1, **windows}
            rule = {rules.plan_name("daily", {*idle.controllers, *idle.components}): registry.build(entry, Controller)}
            return idle.model_copy(update={"controllers": idle.controllers | rule}), None
        program = WholeRunProgram(whole, self._inputs, batteries)
        plan = program.solve([], Worth(cost_per_kwh=_costs_per_kwh(whole, None)))
        return rules.replaying(scenario, batteries, program.requests_kw(plan)), plan


class ProgramSearch:
    """The search of one study. `model` scores its candidates."""

    def __init__(self, scenario: Scenario, inputs: Inputs, spec: SizeSpec) -> None:
        self._scenario, self._inputs, self._spec = scenario, inputs, spec
        spaces = Space.of(spec).split(spec.for_each)
        _check(scenario, spec, spaces[0])
        designs = [_middle_design(scenario, space) for space in spaces]
        self._beyond = list(dict.fromkeys(what for whole in designs for what in _beyond(whole, spaces[0])))
        self._own_rules = rules.rules_driving(scenario, _batteries(designs[0]))
        self._by_day = any(whole.network.source() or _has_stages(whole) for whole in designs)
        self._follows_own_rules = bool(self._beyond and self._own_rules)
        self.model = FullYear(inputs) if self._follows_own_rules else PlannedYear(inputs, self._by_day)
        self._starts: list[Parameters] = []  # of the ordinary searches

    def run(self, trials: SpaceTrials, horizon_years: float | None) -> None:
        space, spec = trials.space, self._spec
        points = [point for design in self._optima(space, horizon_years) for point in _nearest_points(space, design)]
        found = [candidate for candidate in trials.candidates(points) if candidate]
        if not found or (ranked(found) and not self._beyond):
            return
        start = (ranked(found) or found)[0].parameters
        self._starts.append(start)
        few = None if self._follows_own_rules else _PLANNED_EVALUATIONS_PER_AXIS * len(space.axes)
        budget = budget_of(space, spec.evaluations or few)
        search = "grid" if space.count <= budget else "differential_evolution"
        run_search(search, space, trials.candidates, budget, spec.seed, start=space.place_of(start))

    def concluded(self, result: Sizing) -> Sizing:
        """The result with the notes of this search, and with the scenario in which the best design follows its plan."""
        notes = list(self._notes_on_search())
        if not (result.best and result.scenario and isinstance(self.model, PlannedYear)):
            return replace(result, notes=[*notes, *result.notes])
        if result.best.summary.get("discharged_kwh"):
            notes.append(self._note_on_foresight(result.best.parameters))
        # The other notes on foresight speak of controllers that the plan has replaced.
        notes += [note for note in result.notes if note.code != "perfect_foresight"]
        return replace(result, notes=notes, scenario=self.model.planned(result.scenario)[0])

    def _optima(self, space: Space, horizon_years: float | None) -> Iterator[dict[str, float]]:
        """The program's sizes. A fixed price is not linear, so it is solved again without each device that has one."""
        whole = _middle_design(self._scenario, space)
        program, free = WholeRunProgram(whole, self._inputs, _batteries(whole)), {}
        years = self._inputs.timeline.steps * self._inputs.timeline.step_h / YEAR_H
        for axis in space.axes:
            if factors := _factors(whole, space, axis):
                cost = sum(times * _yearly_price(whole, key, horizon_years) for key, times in factors.items())
                free[axis.path] = FreeSize(*_ends(axis), cost * years, factors)
        fixed = [name for name, (_, costs) in priced_devices(whole.components).items() if costs.capital_fixed]
        devices = {path: {name for name, _ in size.factors} for path, size in free.items()}
        paths = [[path for path in free if name in devices[path]] for name in fixed]
        optional = [own for own in paths if own and not any(free[path].low for path in own)]
        for left_out in itertools.product(*(((), own) for own in optional)):
            zero = set(itertools.chain(*left_out))
            sizes = [size._replace(high=0.0) if path in zero else size for path, size in free.items()]
            yield dict(zip(free, program.solve(sizes, _worth(whole, horizon_years)).sizes, strict=True))

    def _notes_on_search(self) -> Iterator[Note]:
        if not self._starts:
            return
        text = (
            f"A linear program cannot hold {listed(self._beyond or ['an expectation that it breaks'])}. So "
            f"its design ({in_words(self._starts[0])}) only started an ordinary search"
        )
        if self._follows_own_rules:
            text += f", in which {listed(self._own_rules)} drove the batteries"
            yield Note("program_started_search", text, "To size for an optimal dispatch, remove those controllers")
        else:
            yield Note(
                "program_started_search", text, "Each candidate is planned, so few are tried. See size.evaluations"
            )

    def _note_on_foresight(self, best: Parameters) -> Note:
        timeline, known = self._inputs.timeline, "each day" if self._by_day else "the whole run"
        text = f"The sizes rest on perfect foresight: the dispatch knows {known} ahead, so the saving is an upper bound"
        text += f". It replaces {listed(self._own_rules)}" if self._own_rules else ""
        settings = {**best, "schedule.objective": "cost"}
        if not self._by_day:
            settings["schedule.horizon"] = f"{math.ceil(timeline.steps * timeline.step_h / 24)}d"
        command = " ".join(f"--set {path}={value}" for path, value in settings.items())
        remedy = f"Try day_ahead with a persistence forecast. To run this design, give `cosim schedule` {command}"
        return Note("perfect_foresight", text, remedy)


def _middle_design(scenario: Scenario, space: Space) -> Scenario:
    """Expanded. No size in it is 0 that could be more, so it shows what each plant gives per kW."""
    whole = expanded(scenario)
    values = [sum(_ends(axis)) / 2 if _size_key(whole, axis.path) else axis.at(0.5) for axis in space.axes]
    return expanded(scenario.override(space.point(values)))


def _check(scenario: Scenario, spec: SizeSpec, space: Space) -> None:
    """Refuses a study for which the program has not even a start."""
    whole, other = _middle_design(scenario, space), "or choose another search"
    grid = next(device for device in whole.components.values() if device.role == roles.GRID)
    refusals = [
        (
            spec.objectives not in ((("total_cost", 1),), ((LIFETIME_COST, 1),)),
            "minimises cost alone",
            "Minimise total_cost",
        ),
        (spec.model != FULL_YEAR, "runs on the full year", "Remove size.model"),
        (
            whole.commitment or not getattr(grid, "connected", True),
            "plans no generators and no system that stands alone",
            "Connect the grid and remove `commitment`",
        ),
        (
            any(map(changes_inputs, spec.vary)),
            "takes the time, the network and the series as given",
            "Do not vary those",
        ),
        (
            not any(_factors(whole, space, axis) for axis in space.axes),
            "finds power_kw and energy_kwh of batteries, and rated_kw of PV and wind",
            "Give one of them a range",
        ),
    ]
    if issues := [
        InputIssue(f"linear_program {what}", f"{remedy}, {other}", field="size.search")
        for applies, what, remedy in refusals
        if applies
    ]:
        raise InputError(*issues)


def _beyond(whole: Scenario, space: Space) -> Iterator[str]:
    """What bears on the best sizes and is not in the program, in words."""
    devices, batteries = whole.components, _batteries(whole)
    factors = {axis.path: _factors(whole, space, axis) for axis in space.axes}
    sized = {name for own in factors.values() for name, _ in own}
    prices = [costs for name, (_, costs) in priced_devices(devices).items() if name in (*sized, *batteries)]
    others = rules.without_rules(whole, batteries).controllers
    reacting = [name for name, rule in others.items() if type_name(rule) not in ("export_limit", "schedule")]
    plants = [name for name in sized if name not in batteries and "rated_kva" in devices[name].model_fields_set]
    followers = [p for p in space.followers if not (_size_key(whole, p) or p.endswith(".rated_kva"))]
    choices = [*(axis.path for axis in space.axes if axis.count > 1 and not factors[axis.path]), *followers]
    found = {
        "a network's losses and limits": whole.network.source(),
        "charging stages": _has_stages(whole),
        "ageing": any(getattr(devices[name], "ageing", None) for name in batteries),
        "load growth": whole.economics.load_growth_rate,
        "events": whole.events,
        "a deferred upgrade": whole.economics.upgrade_cost_per_kw,
        "om_per_kw_hour": any(costs.om_per_kw_hour for costs in prices),
        "an inverter of fixed size": any(f"components.{name}.rated_kva" not in space.followers for name in plants),
        f"the controller {listed(reacting or [''])}": reacting,
        f"the choice of {listed(choices or [''])}": choices,
    }
    return (what for what, applies in found.items() if applies)


def _batteries(whole: Scenario) -> list[str]:
    return sorted(name for name, device in whole.components.items() if device.role == roles.STORAGE)


def _has_stages(whole: Scenario) -> bool:
    return any(getattr(device, "charge_stages", None) for device in whole.components.values())


def _size_key(whole: Scenario, path: str) -> SizeKey | None:
    name, _, key = path.removeprefix("components.").rpartition(".")
    return (name, key) if name in whole.components and key in _SIZES.get(whole.components[name].role, ()) else None


def _factors(whole: Scenario, space: Space, axis: Axis) -> dict[SizeKey, float]:
    """The sizes that an axis sets, each with its factor. Empty if the axis is no size."""
    if not _size_key(whole, axis.path):
        return {}
    paths = {axis.path: 1.0} | {path: f.times for path, f in space.followers.items() if f.follows == axis.path}
    return {key: times for path, times in paths.items() if (key := _size_key(whole, path))}


def _ends(axis: Axis) -> tuple[float, float]:
    values: Sequence[Any] = (axis.values.min, axis.values.max) if isinstance(axis.values, Range) else axis.values
    return min(values), max(values)


def _nearest_points(space: Space, sizes: Mapping[str, float]) -> list[Parameters]:
    """The points of the space around the program's sizes: the values on either side, where they come in steps."""
    choices = []
    for axis in space.axes:
        if axis.path not in sizes:
            choices.append([axis.at(0.5)])
            continue
        low, high = _ends(axis)
        size = min(max(float(f"{round(sizes[axis.path], _DIGITS):.{_DIGITS}g}"), low), high) + 0.0
        choices.append(axis.around(size))
    return [space.point(values) for values in itertools.product(*choices)]


def _yearly_price(whole: Scenario, size: SizeKey, horizon_years: float | None) -> float:
    """What one more kW or kWh costs each year."""
    name, key = size
    if (costs := getattr(whole.components[name], "costs", None)) is None:
        return 0.0
    costs, amounts = costs.model_copy(update={"capital_fixed": 0.0}), (0.0, 1.0) if key == "energy_kwh" else (1.0, 0.0)
    if horizon_years:
        return level_cost_of_owning(costs, whole.economics, horizon_years, *amounts)
    return sum(yearly_costs(costs, whole.economics, *amounts).values())


def _costs_per_kwh(whole: Scenario, horizon_years: float | None) -> dict[str, float]:
    """What each device's delivered kWh costs, less its incentive as a level amount over the horizon."""
    found = {}
    for name, (_, costs) in priced_devices(whole.components).items():
        found[name] = costs.om_per_kwh_delivered
        if horizon_years:
            ledger = Ledger(whole.economics, horizon_years)
            share = np.average(ledger.years <= costs.incentive_years, weights=ledger.worth)
            found[name] -= costs.incentive_per_kwh_delivered * float(share)
    return found


def _worth(whole: Scenario, horizon_years: float | None) -> Worth:
    """One year stands for all. So what changes from year to year is replaced by a level amount of equal worth."""
    if not horizon_years:
        return Worth(cost_per_kwh=_costs_per_kwh(whole, None))
    rise = whole.economics.electricity_escalation_rate
    bill = level_factor(whole.economics, horizon_years, rise)
    rates = {name: getattr(device, "degradation_per_year", 0.0) for name, device in whole.components.items()}
    output = {
        n: level_factor(whole.economics, horizon_years, (1 + rise) * (1 - x) - 1) / bill for n, x in rates.items()
    }
    return Worth(bill, _costs_per_kwh(whole, horizon_years), output)


def _departure(plan: WholeRunPlan, bill: float) -> Iterator[Note]:
    if abs(bill - plan.bill) > _NOTABLE_SHARE * max(abs(bill), abs(plan.bill)) + 0.01:
        text = f"The linear program expects a bill of {money(plan.bill)}, and its replay has {money(bill)}"
        remedy = "The figures are the replay's. The usual causes are prices below zero, and ageing within the run"
        yield Note("plan_not_met", text, remedy)
