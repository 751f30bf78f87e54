"""How long the critical loads stay supplied in an outage, for each step at which one may start."""

import datetime as dt
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.device import roles
from cosim.economics.usage import Usage
from cosim.engine.inputs import Inputs
from cosim.engine.own_power import LOADS, remaining_terms
from cosim.engine.system import System
from cosim.errors import InputError, InputIssue, InputIssues, suggest, under
from cosim.formatting import counted, listed, number
from cosim.network.powerflow.arrays import STATUS
from cosim.notes import Note
from cosim.progress import Progress
from cosim.results.breaches import LOADING_SLACK_PERCENT, UNSERVED_SLACK_KW, VOLTAGE_SLACK_PU
from cosim.results.summary import Summary
from cosim.scenario.groups import is_pattern, matches
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.resilience import SURVIVAL_KEYS, ResilienceSpec
from cosim.scenario.sections.time import Event
from cosim.simulation.branches import Branch
from cosim.simulation.session import Session
from cosim.spec import seconds_of
from cosim.timeline import Timeline

_YEAR_H = 8760


@dataclass(frozen=True)
class Survival:
    """For the outage from each step of `starts`, the `hours` before the first step with critical load unserved."""

    starts: Ints
    hours: Floats
    longest_h: float  # an outage is followed for this long
    assumptions: list[str]
    notes: list[Note]

    def figures(self) -> dict[str, float]:
        values = (self.hours.min(), self.hours.mean(), self.hours.max(), (self.hours == self.longest_h).mean())
        return dict(zip(SURVIVAL_KEYS, map(float, values), strict=True))


def survival(whole: Scenario, inputs: Inputs, uncontrolled: Callable[[str], Floats], progress: Progress) -> Survival:
    """Run normal operation, and branch off an outage before each step. `whole` is an expanded, checked scenario."""
    spec, timeline = whole.resilience or ResilienceSpec.model_validate({}), inputs.timeline
    with under("resilience"):
        longest = _steps_in(spec.max_duration, timeline, "max_duration")
        every = _steps_in(spec.start_every, timeline, "start_every") if spec.start_every else 1
    # As an event after the last step, the outage has no effect but to give the systems all that it switches.
    outage = Event.model_validate({"at": dt.datetime.fromtimestamp(timeline.end_s, dt.UTC), "outage": spec.outage})
    normal = whole.model_copy(update={"events": [*whole.events, outage], "expect": []})
    lenient = normal.model_copy(update={"network": normal.network.model_copy(update={"on_failure": "continue"})})
    traced = [(name, "economics") for name in Usage(whole.components, whole.economics, timeline.step_h).signals]
    try:
        trunk, system = (
            System(scenario, inputs, traced=traced, sample=None, threads=1, uncontrolled=uncontrolled)
            for scenario in (normal, lenient)
        )
    except InputError as error:  # the rest of the scenario has been checked
        raise InputError(*(InputIssue(i.problem, i.remedy, field="resilience.outage") for i in error.faults)) from None
    try:
        outages, session = _Outages(trunk, system, spec), Session(Summary(trunk), _NoSink())
        starts, lasted = np.arange(0, timeline.steps, every), []
        progress.begin("Outages", len(starts))
        for start in starts.tolist():
            session.advance(start)
            session.driver.wake()
            lasted.append(outages.steps_survived(start, longest))
            progress.advance()
        steps, longest_h = np.array(lasted), longest * timeline.step_h
        wrapped = int((starts + np.minimum(steps + 1, longest) > timeline.steps).sum())
        assumptions = [*outages.assumptions(), *_on_time(timeline, longest_h, wrapped, session.usage.fades)]
        notes = [*outages.notes(), *_on_wrapping(timeline, wrapped, len(starts))]
        return Survival(starts, steps * timeline.step_h, longest_h, assumptions, notes)
    finally:
        trunk.release()
        system.release()


class _NoSink:
    def write(self, first: int, times_s: Ints) -> None:
        pass

    def finish(self, *parts: Any) -> NoReturn:
        raise NotImplementedError


class _Outages:
    """Runs one outage after another in `system`, each from the present state of `trunk`."""

    def __init__(self, trunk: System, system: System, spec: ResilienceSpec) -> None:
        self._trunk, self._system, self._spec = trunk, system, spec
        self._loads = {i.name: i for i in system.components if i.config.role == roles.LOAD}
        self._generators = {i.name: i for i in system.components if i.config.role == roles.GENERATOR}
        self._has_own_loads = bool((remaining_terms(system.scenario, system.inputs).group == LOADS).any())
        writes = dict(system.targets.of(system.scenario.events[-1]))
        with InputIssues() as issues:
            for more in (self._load_writes, self._fuel_writes):
                with issues.at("resilience"):
                    writes |= more()
        names, rows = system.vector.names, system.vector.rows
        watched = [name for name in self._loads if self._share(name)] if spec.critical_loads else ["network"]
        self._unserved = [names[f"{name}.unserved_kw"] for name in watched]
        loading = system.scenario.network.loading_max_percent + LOADING_SLACK_PERCENT
        limits = {"voltage_excess_pu": VOLTAGE_SLACK_PU, "loading_max_percent": loading}
        has_network = bool(system.scenario.network.source())
        self._limits = [(rows[names[f"network.{key}"]], limit) for key, limit in limits.items() if has_network]
        self._branch = Branch(trunk, system, writes, self._loses_load)
        self._steps, self._fails, self._breaks_limits = 0, False, False  # of the present outage
        self._failed = self._beyond_limits = 0  # counts of outages

    def steps_survived(self, start: int, longest: int) -> int:
        self._steps, self._fails, self._breaks_limits = 0, False, False
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):  # NaN marks a step that failed
            self._branch.run(start, longest, self._take)
        self._failed += self._fails
        self._beyond_limits += self._breaks_limits
        return self._steps

    def _loses_load(self) -> bool:
        numbers = self._system.vector.numbers
        return bool(sum(numbers[address] for address in self._unserved) > UNSERVED_SLACK_KW)

    def _take(self, count: int) -> None:
        if self._fails:
            return
        trace = self._system.buffers.trace
        if trace[STATUS, :count].any():
            self._fails, count = True, int(trace[STATUS].nonzero()[0][0])
        self._steps += count
        self._breaks_limits |= any((trace[row, :count] > limit).any() for row, limit in self._limits)

    def _share(self, load: str) -> float:
        """The critical share of a load. Its own name counts before that of its group or its microgrid."""
        if not (named := self._spec.critical_loads):
            return self._spec.critical_share
        return next((named[key] for key in _keys_for(load, named)), 0.0)

    def _load_writes(self) -> dict[int, float]:
        spec, key = self._spec, "critical_loads" if self._spec.critical_loads else "critical_share"
        named = spec.critical_loads or {}

        def refuse(problem: str, remedy: str) -> NoReturn:
            raise InputError(InputIssue(problem, remedy, field=key))

        if named and "critical_share" in spec.model_fields_set:
            refuse("critical_share is given too", "Keep one, and give each critical load its own share")
        for name in sorted(named.keys() - {name for load in self._loads for name in _keys_for(load, named)}):
            refuse(f"There is no load '{name}' among the components", suggest(name, self._loads))
        if named and not any(map(self._share, self._loads)):
            refuse("Every share is 0, so nothing is critical", "Give a load a share above 0")
        if not self._loads and (spec.critical_share < 1 or not self._has_own_loads):
            key = "critical_share" if self._has_own_loads else ""
            refuse("No component is a load", "Add one. The network's own loads cannot be reduced in an outage")
        writes: dict[int, float] = {}
        for name, load in self._loads.items():
            share = self._share(name)
            if "demand_share" in load.layout.offsets:
                writes[load["demand_share"]] = share
            elif 0 < share < 1:
                refuse(f"{name} has no state `demand_share`, so it cannot be reduced", "Give it a share of 0 or 1")
            elif not share:
                writes[load["in_service"]] = 0.0
        return writes

    def _fuel_writes(self) -> dict[int, float]:
        writes: dict[int, float] = {}
        for name, litres in self._spec.fuel_stock_l.items():
            unit = self._generators.get(name)
            if not unit:
                problem = f"There is no generator '{name}'"
                raise InputError(InputIssue(problem, suggest(name, self._generators), field="fuel_stock_l"))
            if not getattr(unit.config, "_has_fuel_curve", False):
                remedy = "Give it fuel_l_per_kwh, such as 0.25 for a diesel"
                raise InputError(InputIssue(f"{name} burns no litres", remedy, field="fuel_stock_l"))
            writes |= {unit["fuel_stock_l"]: litres, unit["burnt_l"]: 0.0}
        return writes

    def _stock_l(self, name: str) -> float:
        return float(getattr(self._generators[name].config, "fuel_stock_l", math.inf))

    def assumptions(self) -> Iterator[str]:
        spec = self._spec
        yield f"The outage of {spec.outage} comes without warning, in the state that normal operation has at its start."
        if spec.critical_loads:
            shares = [f"{name} at {100 * share:g}%" for name, share in spec.critical_loads.items() if share]
            yield f"The critical loads are {listed(shares)}. Other load components are switched off."
        elif spec.critical_share < 1:
            yield f"Of each load component, {100 * spec.critical_share:g}% is critical. The rest is switched off."
        else:
            yield "All load is critical."
        for name, unit in self._generators.items():
            if name in spec.fuel_stock_l:
                fuel = f"starts each outage with {number(spec.fuel_stock_l[name])} L of fuel, and gets no more"
            elif self._stock_l(name) < math.inf:
                fuel = f"has what normal operation has left of its {number(self._stock_l(name))} L of fuel"
            else:
                fuel = "never runs out of fuel"
            if unit not in self._system.forming:
                turn = "It gives only what a controller asks"
            elif getattr(unit.config, "before_storage", False):
                turn = "It runs before storage"
            else:
                turn = "Unless a controller starts it, it waits until storage falls short"
            yield f"{name} {fuel}. {turn}."
        yield "Controllers keep their rules. Nothing else fails, but for the scenario's own events."

    def notes(self) -> Iterator[Note]:
        spec, numbers = self._spec, self._trunk.vector.numbers
        if not self._system.forming and spec.outage == "grid":
            text = "Nothing can carry an island, so all load is lost at once"
            yield Note("nothing_forms_a_grid", text, "Set grid_forming: true on a battery or a generator", "resilience")
        grid = next(i for i in self._trunk.components if i.config.role == roles.GRID)
        if spec.outage in ("grid", grid.name) and not getattr(grid.config, "connected", True):
            text = "The system stands alone, so an outage of the grid takes nothing away"
            yield Note("idle_input", text, "Name what fails, such as a generator", "resilience.outage")
        if self._has_own_loads and (spec.critical_loads or spec.critical_share < 1):
            text = "The network's own loads stay on in full, and draw on storage and fuel. "
            text += "Their loss ends no outage" if spec.critical_loads else "All of their demand counts as critical"
            remedy = "To switch them off or to reduce them, name them under critical_loads, as in `load.*: 0`"
            yield Note("own_loads_stay_on", text, remedy, "resilience")
        for name, unit in self._generators.items():
            is_finite = name not in spec.fuel_stock_l and self._stock_l(name) < math.inf
            if is_finite and (burnt_l := numbers[unit["burnt_l"]]):
                text = f"Normal operation burns {number(burnt_l)} L of its stock, so later outages have less fuel"
                yield Note("fuel_not_refilled", text, "If it is kept full, give resilience.fuel_stock_l", unit.place)
        if self._failed:
            text = f"In {counted(self._failed, 'outage')} a power flow had no solution, and the survival ends there"
            yield Note("outage_not_solved", text, "Run one as an event to see why", "resilience")
        if self._beyond_limits:
            text = (
                f"In {counted(self._beyond_limits, 'outage')} a limit on voltage or loading is broken in steps that "
                "count as survived"
            )
            yield Note("outage_breaks_limits", text, "Run one as an event to see where", "resilience")


def _keys_for(load: str, named: Collection[str]) -> list[str]:
    """Those of `named` that mean a load: its own name, then patterns, then the names of what it is a part of."""
    own, *wholes = (load.rsplit(".", cuts)[0] for cuts in range(load.count(".") + 1))
    patterns = [key for key in named if is_pattern(key) and matches(load, key)]
    return [key for key in (own, *patterns, *wholes) if key in named]


def _steps_in(duration: str, timeline: Timeline, key: str) -> int:
    steps, rest = divmod(seconds_of(duration), timeline.step_s)
    if rest:
        raise InputError(InputIssue(f"{duration} is not a whole number of steps", "Change it or the step", field=key))
    return steps


def _on_time(timeline: Timeline, longest_h: float, wrapped: int, fades: bool) -> Iterator[str]:
    yield (
        f"Survival counts the whole steps of {number(timeline.step_h)} h before the first in which critical load is "
        f"unserved, up to {number(longest_h)} h."
    )
    if wrapped:
        yield f"Past the run's end the series begin again. That concerns {counted(wrapped, 'outage')}."
    if fades:
        yield "A battery keeps the capacity that it has at the outage's start."


def _on_wrapping(timeline: Timeline, wrapped: int, outages: int) -> Iterator[Note]:
    years = timeline.steps * timeline.step_h / _YEAR_H
    if wrapped and abs(years - max(round(years), 1)) > 0.01:
        text = (
            f"{number(wrapped)} of {counted(outages, 'outage')} pass the run's end and go on with its first steps, "
            "although the run is not a whole year"
        )
        yield Note("outage_wraps", text, "Run a year, or shorten resilience.max_duration", "time.duration")
