"""Test a controller on its own: `drive` runs it through a table of inputs, with no network and no devices."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.device import Controller, forecasts, is_fmu, registry
from cosim.device.fields import SETTINGS, Kind
from cosim.engine import random_numbers
from cosim.engine.control.wiring import begins_a_period, check_period
from cosim.engine.inputs import Inputs
from cosim.engine.instances import Instance
from cosim.engine.setup import EngineSetup
from cosim.engine.state import StateVector
from cosim.engine.step_loop import Op, StepLoop
from cosim.errors import DeviceError, InputError, InputIssue, suggest
from cosim.notes import log
from cosim.scenario.loading import load
from cosim.scenario.schema import Scenario
from cosim.spec import seconds_of

__all__ = ["drive"]

Table: TypeAlias = pd.DataFrame | Mapping[str, Any] | Iterable[Mapping[str, float]]


def drive(
    controller: Controller | Mapping[str, Any],
    table: Table,
    *,
    step: str = "1h",
    start: str = "2023-01-02",
    timezone: str = "UTC",
) -> pd.DataFrame:
    """Run a controller through a table of inputs, one row a step.

    A controller that `settles` runs once a row too.

    Parameters
    ----------
    controller : Controller or dict
        The controller, or its entry as in a scenario. It needs no ``target``.
    table : dict of columns, list of rows, or pandas.DataFrame
        A column for all that the controller reads, named as its field (``soc``) or as the signal (``bess.soc``). One
        number stands for a whole column. A column for something that it writes is what controllers of lower priority
        have asked. A parameter may name a column as its series.
    step : str, default "1h"
        The time from one row to the next.
    start : str, default "2023-01-02"
        The time of the first row. The default is a Monday.
    timezone : str, default "UTC"
        The zone of `start`, and of the clock that the controller sees.

    Returns
    -------
    pandas.DataFrame
        A row for each step, indexed by time. It has a column for each request that the controller writes, and for each
        of its signals and states.

    Raises
    ------
    InputError
        If the table cannot be read, lacks a column, or has one that the controller does not use.
    SimulationError
        If the controller raises an exception, or sets a request to NaN.

    Examples
    --------
    >>> import cosim, cosim.testing
    >>> shaver = {"type": "demand_threshold", "threshold_kw": 100}
    >>> cosim.testing.drive(shaver, {"demand_kw": [80, 120], "rating_kw": 30})["request_kw"].tolist()
    [30.0, -30.0]
    """
    rule = registry.build(dict(controller) if isinstance(controller, Mapping) else controller, Controller)
    if rule.target is None:
        rule = rule.model_copy(update={"target": "target"})
    columns = _columns(table)
    steps = len(next(iter(columns.values())))
    time = {"start": start, "duration": f"{steps * _seconds(step)}s", "step": step, "timezone": timezone}
    named = {getattr(value, "series", value) for value in vars(rule).values() if _may_name_a_series(value)}
    if is_fmu(rule):
        named |= {link.signal for link in vars(rule)["inputs"].values() if "." not in link.signal}
    series = {name: {"values": values} for name, values in columns.items() if name in named}
    scenario = load({"time": time, "series": series})
    bench = _Bench(rule, scenario, columns, set(series))
    try:
        return bench.run()
    finally:
        bench._instance.free()


class _Bench:
    """One controller in a state vector of its own, where the columns stand in for the rest of a scenario."""

    def __init__(self, rule: Controller, scenario: Scenario, columns: dict[str, Floats], used: set[str]) -> None:
        self._columns, self._used, self._vector = columns, used, StateVector()
        self._instance = instance = Instance(type(rule).__name__, rule, self._vector)
        self._setup = setup = EngineSetup(scenario, Inputs(scenario), None, instance, self._vector, self._column)
        self._names: set[str] = set()
        if instance.layout.arrays:
            problem = (
                f"{instance.name}.{instance.layout.arrays[0]} has a number for each target, which a table cannot give"
            )
            raise InputError(InputIssue(problem, "Test the rule in a small scenario"))
        for key in instance.varying:
            setup.feed(key, setup.values(key))
        instance.twin.prepare(setup)
        log(random_numbers.unseeded_notes([instance]))
        self._inputs, self._calls = self._find_inputs(), []
        for key, field in instance.declared(Kind.FORECAST):
            for name in instance.signal_names(field.path):
                self._columns.setdefault(name, self._column(key, name, *self._readers_of(name)))
                self._used.add(name)
                self._calls.append(forecasts.fill_window(setup.outlook(name), getattr(instance.twin, key)))
        if unknown := sorted(columns.keys() - self._used):
            raise InputError(
                InputIssue(f"{instance.name} has no input '{unknown[0]}'", suggest(unknown[0], self._names))
            )

    def run(self) -> pd.DataFrame:
        instance, numbers, timeline = self._instance, self._vector.numbers, self._setup.timeline
        check_period(instance.config.period, timeline)
        wakes = begins_a_period(instance.config.period, timeline, timeline.times_s, timeline.calendar)
        awake = self._vector.allocate()

        ops = [
            Op(call, gate=awake)
            for call in (random_numbers.draw([instance], self._vector), *self._calls, instance.hook("control"))
        ]
        program = StepLoop(ops, numbers, timeline.steps, timeline)
        program.open_chunk(timeline.times_s, timeline.calendar)
        keys = [key for kind in (Kind.WRITES, Kind.SIGNAL, Kind.STATE) for key, _ in instance.declared(kind)]
        addresses, rows = [instance[key] for key in keys], []
        for step in range(timeline.steps):
            numbers[awake] = wakes[step]
            for address, values in (self._vector.feeds | (self._inputs if wakes[step] else {})).items():
                numbers[address] = values[step] if len(values) > step else numbers[address]
            program.run_until(step + 1)
            for key, field in instance.declared(Kind.WRITES):
                if math.isnan(numbers[instance[key]]) and instance.signal_names(field.path):
                    raise DeviceError(f"{instance.name} failed at {timeline.label(step)}: it set {key} to NaN")
            rows.append(numbers[addresses])
        return pd.DataFrame(rows, timeline.index(), keys)

    def _find_inputs(self) -> dict[int, Floats]:
        instance, inputs, missing = self._instance, {}, []
        for key, field in instance.declared(Kind.READS, Kind.WRITES):
            names = instance.slots(key)[key]
            given = self._find(key, *(names if len(names) == 1 else ()))
            if field.kind is Kind.READS and given is None:
                missing += [key] * bool(names)
            elif given is None:
                default = math.inf if field.path.endswith(".limit_kw") else 0.0
                given = np.full(self._setup.timeline.steps, default)
            if given is not None:
                # A setting stays where the rule put it, so one number for it is only its start.
                stays = field.kind is Kind.WRITES and field.path.endswith(SETTINGS) and (given == given[0]).all()
                inputs[instance[key]] = given[:1] if stays else given
        if missing:
            spare = self._columns.keys() - self._used
            remedy = f"Add {'them' if missing[1:] else 'it'}" + f", or rename {', '.join(sorted(spare))}" * bool(spare)
            raise InputError(InputIssue(f"The table has no column for {', '.join(missing)}", remedy))
        return inputs

    def _readers_of(self, signal: str) -> list[str]:
        instance = self._instance
        return [key for key, field in instance.declared(Kind.READS) if instance.signal_names(field.path) == [signal]]

    def _find(self, *names: str) -> Floats | None:
        self._names.update(names)
        found = next((name for name in names if name in self._columns), None)
        self._used.add(str(found))
        return self._columns[found] if found else None

    def _column(self, *names: str) -> Floats:
        if (values := self._find(*names)) is None:
            raise InputError(InputIssue(f"The table has no column for {names[0]}", "Add it"))
        return values


def _may_name_a_series(value: Any) -> bool:
    return isinstance(getattr(value, "series", value), str)


def _seconds(step: str) -> int:
    try:
        return seconds_of(step)
    except ValueError as error:
        raise InputError(InputIssue(str(error), field="step")) from None


def _columns(table: Table) -> dict[str, Floats]:
    remedy = "Give columns of numbers, all equally long, as in {'soc': [0.2, 0.5], 'price': 0.1}"
    try:
        if isinstance(table, Mapping):
            is_one_row = all(np.ndim(column) == 0 for column in table.values())
            frame = pd.DataFrame([dict(table)] if is_one_row else dict(table), dtype=float)
        else:
            frame = pd.DataFrame(table if isinstance(table, pd.DataFrame) else list(table), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(InputIssue(f"The table cannot be read: {error}", remedy)) from None
    if frame.empty:
        raise InputError(InputIssue("The table is empty", remedy))
    return {str(name): column.to_numpy(copy=True) for name, column in frame.items()}
