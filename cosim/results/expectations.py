"""Judges the `expect` rules of a scenario against a run's results, or against a summary alone."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.errors import InputError, InputIssue, InputIssues, suggest
from cosim.formatting import unit_of
from cosim.results import Results
from cosim.results.layout import STATUS, labels_in, tables_in
from cosim.scenario.sections.expect import Condition, Expectation, ValueLimits
from cosim.scenario.sections.time import seconds_at
from cosim.timeline import calendar_of, time_label

# Well above what the power flow and the control loop leave, and well below what a meter shows.
_POWER_TOLERANCE, _TOLERANCE = 1e-3, 1e-6


@dataclass(frozen=True)
class Verdict:
    """How one expectation fared."""

    number: int  # its place under `expect`, from 0
    rule: str
    holds: bool
    reason: str  # one line that stands alone
    violation: float = 0.0  # above 0 if it is broken: the worst miss as a share of the limit, so rules can be added up
    step: int | None = None  # the first that breaks it
    time: str | None = None
    signal: str = ""  # the one that breaks it there; of a table, the element's
    warning: str = ""  # it holds, but less was checked than the rule suggests


def judge(expect: Iterable[Expectation], results: Results, among: Bools | None = None) -> list[Verdict]:
    """A verdict for each rule. `among` marks the steps on which signals are judged, if not all."""

    def verdict(rule: Expectation) -> Verdict:
        return _SignalRule(rule, results).verdict(among) if rule.summary is None else _of_summary(rule, results.summary)

    return _numbered(enumerate(expect), verdict)


def judge_summary(expect: Iterable[Expectation], summary: Mapping[str, float]) -> list[Verdict]:
    """A verdict for each rule on a summary key. Rules on signals get none."""
    rules = ((number, rule) for number, rule in enumerate(expect) if rule.summary is not None)
    return _numbered(rules, lambda rule: _of_summary(rule, summary))


def _numbered(rules: Iterable[tuple[int, Expectation]], verdict: Callable[[Expectation], Verdict]) -> list[Verdict]:
    verdicts = []
    with InputIssues() as issues:
        for number, rule in rules:
            with issues.at(f"expect.{number}"):
                verdicts.append(replace(verdict(rule), number=number))
    return verdicts


def stored_rules(results: Results) -> list[Expectation]:
    """The expectations of the scenario that was run. Their signals are always recorded."""
    return [Expectation.model_validate(entry) for entry in results.scenario.get("expect", ())]


def _of_summary(rule: Expectation, summary: Mapping[str, float]) -> Verdict:
    key = str(rule.summary)
    for name in (key, *rule.names()):
        if name not in summary:
            raise InputError(InputIssue(f"The summary has no '{name}'", suggest(name, summary), field="summary"))
    figures = {name: np.array([[summary[name]]], float) for name in (key, *rule.names())}
    found = ", ".join(f"{name} is {values[0, 0]:.7g}" for name, values in figures.items())
    miss = float(_miss(rule, figures[key], figures, _tolerance(rule, key))[0, 0])
    if math.isnan(miss):
        return _verdict(rule, f"{found}, which is no value", 1.0)
    failed = summary.get("failed_steps", 0)
    if failed and not (miss or rule.skip_missing or key in ("failed_steps", "steps")):
        return _verdict(rule, f"{found}, but {failed:g} steps failed and are not in it", 1.0)
    return _verdict(rule, found, miss)


def _verdict(rule: Expectation, finding: str, violation: float, **details: Any) -> Verdict:
    return Verdict(0, str(rule), not violation, f"{rule}: {finding}", violation, **details)


def _tolerance(limits: ValueLimits, name: str) -> float:
    if limits.tolerance is not None:
        return limits.tolerance
    return _POWER_TOLERANCE if unit_of(name) in ("kW", "kvar", "kWh") else _TOLERANCE


def _miss(limits: ValueLimits, values: Floats, others: Mapping[str, Floats], tolerance: float) -> Floats:
    """0 where the limits are kept, NaN where a value is missing, and else the miss as a share of the limit or of 1."""
    lower, upper = (limits.lower, limits.upper) if limits.equals is None else (limits.equals, limits.equals)
    miss, missing = np.zeros(values.shape), np.isnan(values)
    for limit, sign, is_strict in ((lower, -1, limits.above is not None), (upper, 1, limits.below is not None)):
        if limit is None:
            continue
        edge = others[limit] if isinstance(limit, str) else np.array(limit, float).reshape(-1, 1)
        with np.errstate(invalid="ignore"):  # inf - inf
            excess = sign * (values - edge)
            is_broken = excess >= -tolerance if is_strict else excess > tolerance
            if is_broken.any():
                size = abs(excess) / np.maximum(abs(edge), 1)
                miss = np.maximum(miss, np.where(np.isfinite(size), np.maximum(size, 1e-12), 1.0) * is_broken)
        if isinstance(limit, str):
            missing = missing | np.isnan(edge)
    return np.where(missing, np.nan, miss)


class _SignalRule:
    """Judges one expectation on a signal.

    Every signal is held as [step, element]; all but a table such as `bus.vm_pu` have one element.
    """

    def __init__(self, rule: Expectation, results: Results) -> None:
        self._rule, self._results, self._name = rule, results, str(rule.signal)
        self._times_s = results.store.read("time")
        self._failed = results.values(STATUS) != 0
        self._ids: Any = None
        self._notes: list[str] = []
        self._tolerance = _tolerance(rule, self._name)
        self._signals = {name: self._read(name) for name in rule.signals()}

    def verdict(self, among: Bools | None) -> Verdict:
        rule = self._rule
        counts, undecided = self._steps_that_count()
        steps = np.flatnonzero(counts if among is None else counts & among)
        if isinstance(rule.equals, list) and len(rule.equals) != len(steps):
            if not any(condition.signal for condition in rule.conditions):
                problem = f"There are {len(rule.equals)} values for {len(steps)} steps"
                raise InputError(
                    InputIssue(problem, "Give one for each step, or choose steps with `when`", field="equals")
                )
            return _verdict(rule, f"its condition holds in {len(steps)} steps, not {len(rule.equals)}", 1.0)
        signals = {name: values[steps] for name, values in self._signals.items()}
        miss = _miss(rule, signals[self._name], signals, self._tolerance)
        miss[(self._failed | undecided)[steps]] = np.nan
        missing = np.isnan(miss).any(axis=1)
        judged = int((~np.isnan(miss)).any(axis=1).sum())
        if missing.any() and not (rule.skip_missing and judged):
            first = int(steps[missing.argmax()])
            element = int(np.isnan(miss[missing.argmax()]).argmax())
            blank = (name for name, values in self._signals.items() if np.isnan(values[first]).any())
            name = next(blank, self._name)
            cause = f"{self._label(element) if name == self._name else name} has no value"
            cause = "the power flow failed" if self._failed[first] else cause
            finding = f"{cause} at {self._time(first)}; {missing.sum()} of {len(steps)} steps cannot be judged"
            unknown = self._broken(finding, float(missing.mean()), first, element)
            known = self._breach(steps, miss, judged)
            return known if known and int(known.step or 0) < first else unknown
        if not len(steps):
            self._notes.append("its condition never holds, so nothing was checked")
        breach = self._breach(steps, miss, judged) or self._too_many_changes(steps)
        excused = int((miss > 0).any(axis=1).sum())
        finding = f"holds in {judged - excused} of {judged} steps" if judged else "no step counts"
        return breach or _verdict(rule, finding, 0.0, warning="; ".join(self._notes))

    @cached_property
    def _timezone(self) -> str:
        return str(self._results.index.tz)

    def _read(self, name: str) -> Floats:
        values = np.asarray(self._results.values(name), float)
        if name not in tables_in(self._results.store):
            return values[:, None]
        if name != self._name or any(name in condition.names() for condition in self._rule.conditions):
            raise InputError(InputIssue(f"{name} is a table, and cannot be a limit or a condition", "Name one element"))
        kind = name.partition(".")[0]
        self._ids = labels_in(self._results.store, kind)
        if kind == "node":  # a neutral is near 0, and no limit on the voltage is meant for it
            is_phase = self._results.store.read("network/node/neutral") == 0
            self._ids, values = self._ids[is_phase], values[:, is_phase]
        absent = np.isnan(values).all(axis=0)
        if absent.any() and not absent.all():
            self._notes.append(f"{absent.sum()} of {len(absent)} elements never have a value, and were left out")
            self._ids, values = self._ids[~absent], values[:, ~absent]
        return values

    def _steps_that_count(self) -> tuple[Bools, Bools]:
        """The steps that no condition rules out, and the steps in which a condition cannot be decided."""
        counts, undecided = np.ones(len(self._times_s), bool), np.zeros(len(self._times_s), bool)
        for condition in self._rule.conditions:
            counts &= self._within(condition)
            if name := condition.signal:
                miss = _miss(condition, self._signals[name], self._signals, _tolerance(condition, name))[:, 0]
                counts &= ~(miss > 0)
                undecided |= np.isnan(miss)
        return counts, undecided

    def _within(self, condition: Condition) -> Bools:
        inside = np.ones(len(self._times_s), bool)
        if condition.hours or condition.weekdays or condition.months:
            inside = condition.holds(calendar_of(self._times_s, self._timezone))
        try:
            if condition.start:
                inside &= self._times_s >= seconds_at(condition.start, self._timezone)
            if condition.end:
                inside &= self._times_s < seconds_at(condition.end, self._timezone)
        except ValueError as error:
            raise InputError(InputIssue(str(error), field="when")) from None
        return inside

    def _breach(self, steps: Any, miss: Floats, judged: int) -> Verdict | None:
        broken, allowed = (miss > 0).any(axis=1), self._rule.allowed_share
        if broken.sum() <= allowed * judged + 1e-9:
            return None
        row = int(broken.argmax())
        step, element = int(steps[row]), int(np.nanargmax(miss[row]))
        finding = f"{self._label(element)} is {self._signals[self._name][step, element]:.7g}"
        if isinstance(self._rule.equals, list):
            finding += f", not {self._rule.equals[row]:.7g},"
        finding += "".join(f" and {name} is {self._signals[name][step, 0]:.7g}" for name in self._rule.names()[1:])
        finding += f" at {self._time(step)}; broken in {broken.sum()} of {judged} steps"
        return self._broken(
            finding, float(broken.sum() / judged - allowed if allowed else np.nanmax(miss)), step, element
        )

    def _too_many_changes(self, steps: Any) -> Verdict | None:
        rule, tolerance = self._rule, self._tolerance
        for verb, most in (("switches", rule.max_switchings), ("changes sign", rule.max_reversals)):
            if most is None:
                continue
            for element, values in enumerate(self._signals[self._name].T):
                present = ~np.isnan(values) & ~self._failed
                if verb == "changes sign":  # a rest between charging and discharging does not hide the change
                    present &= abs(values) > tolerance
                    changes = np.diff(np.sign(values[present])) != 0
                else:
                    changes = abs(np.diff(values[present])) > tolerance
                at = np.intersect1d(np.flatnonzero(present)[1:][changes], steps)
                if len(at) > most:
                    step = int(at[most])
                    finding = f"{self._label(element)} {verb} {len(at)} times, once too often at {self._time(step)}"
                    return self._broken(finding, (len(at) - most) / max(most, 1), step, element)
        return None

    def _broken(self, finding: str, violation: float, step: int, element: int) -> Verdict:
        where = {"step": step, "time": self._time(step), "signal": self._label(element)}
        return _verdict(self._rule, finding, violation, **where)

    def _label(self, element: int) -> str:
        return self._name if self._ids is None else self._name.replace(".", f".{self._ids[element]}.")

    def _time(self, step: int) -> str:
        return time_label(self._times_s[step], self._timezone)
