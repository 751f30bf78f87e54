"""What can leave a controller of any type without effect: its targets, its period, or another controller."""

from collections.abc import Iterator

import numpy as np

from cosim.engine.device import Controller
from cosim.engine.periods import begins_a_period
from cosim.engine.review import Review, is_built_in
from cosim.notes import Note
from cosim.scenario.checks.devices import at_controller
from cosim.scenario.schedule import Planning
from cosim.timeline import calendar_of

_FOR_POPULATIONS = {"population", "iterations", "seed"}


def warnings(review: Review) -> Iterator[Note]:
    for name, rule in review.scenario.controllers.items():
        here = at_controller(review, name)
        yield from _of_targets(here)
        yield from _of_priority(rule, here)
        yield from _of_period(rule, here)
        if rule.forecast.kind != "noise" and here.is_fixed("forecast"):
            for key in sorted(rule.forecast.model_fields_set - {"kind"}):
                yield here.idle(f"forecast.{key}", f"the forecast's kind is {rule.forecast.kind}", "Set kind: noise")
        if isinstance(rule, Planning):
            yield from _of_planning(rule, here)
    if review.scenario.schedule:
        yield from _of_planning(review.scenario.schedule, review.at("schedule"))


def _of_targets(review: Review) -> Iterator[Note]:
    driven = sorted({signal.rpartition(".")[0] for signal in review.written[review.name]})
    out = review.scenario.components.keys() - review.components.keys()
    is_moot = driven and out.issuperset(driven) and review.place.startswith("controllers.")
    if is_moot and review.is_fixed(*(f"components.{name}.in_service" for name in driven)):
        text = f"It has no effect on {', '.join(driven)}, which is out of service"
        yield review.powerless(text, "Set in_service: true there, or remove the controller")


def _of_priority(rule: Controller, review: Review) -> Iterator[Note]:
    if rule.priority is None or not is_built_in(rule):
        return
    rules, own = review.scenario.controllers, review.written[review.name]
    for name, other in rules.items():
        is_higher = other.priority is not None and other.priority > rule.priority
        replaced = other._replaced_requests() if is_higher and is_built_in(other) else ()
        if lost := [signal for signal in own & review.written[name] if signal.rpartition(".")[2] in replaced]:
            text = f"What it asks of {', '.join(sorted(lost))} never counts: {name} replaces it at every step"
            yield review.powerless(text, f"Give it a higher priority than {name}, or remove one of them")
            return


def _of_period(rule: Controller, review: Review) -> Iterator[Note]:
    timeline = review.timeline
    if rule.period and is_built_in(rule) and timeline.steps > 1:
        ends_s = np.array([timeline.start_s, timeline.end_s - timeline.step_s])
        if not begins_a_period(rule.period, timeline, ends_s, calendar_of(ends_s, timeline.timezone))[1]:
            text = f"With a period of {rule.period} it wakes only in the first step, and holds that request to the end"
            yield review.powerless(text, "Shorten its period, or remove that")


def _of_planning(planning: Planning, review: Review) -> Iterator[Note]:
    if review.is_fixed("optimiser"):
        idle = _FOR_POPULATIONS if planning.optimiser == "convex" else {"subproblems"}
        for key in sorted(planning.model_fields_set & idle):
            yield review.idle(key, f"the optimiser is {planning.optimiser}", "Choose another, or remove this")
    for key in ("no_charge", "no_discharge"):
        if (window := getattr(planning, key)) and not review.inputs.share_of(window).any():
            yield review.idle(key, "no step of the run lies within it", "Check its hours, weekdays and months")
