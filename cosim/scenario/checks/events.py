"""Events that change nothing in the run."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

from cosim.engine.events import Targets, schedule
from cosim.engine.review import Review
from cosim.notes import Note
from cosim.scenario.events import Event
from cosim.scenario.time import seconds_after, seconds_at

_MOST_COMPARED = 20  # events on one target; the work grows with the square of their number


def warnings(review: Review, targets: Targets) -> Iterator[Note]:
    events, timeline = review.scenario.events, review.timeline
    on_target: dict[int, set[int]] = defaultdict(set)
    addresses = [[address for address, _ in targets.of(event)] for event in events]
    for number, own in enumerate(addresses):
        for address in own:
            on_target[address].add(number)

    def changes(numbers: set[int]) -> set[tuple[int, int, float]]:
        by_step = schedule([events[number] for number in sorted(numbers)], targets, timeline, None)
        return {(step, *change) for step, listed in by_step.items() if step < timeline.steps for change in listed}

    found, idle = [], set[int]()
    for number, event in reversed(list(enumerate(events))):  # of two equal events, the later is the idle one
        here = review.at(f"events.{number}")
        related = {other for address in addresses[number] for other in islice(on_target[address], _MOST_COMPARED + 1)}
        if event.at and "seed" in event.model_fields_set:
            found.append(here.idle("seed", "the event is not random", "Remove it"))
        if _is_outside(event, review):
            remedy = f"The run's steps are {timeline.label(0)} to {timeline.label(timeline.steps - 1)}"
            found.append(Note("idle_event", "The event lies outside the run", remedy, f"{here.place}.at"))
        elif _takes_out_what_is_out(event, review):
            text = f"{event.outage} is away through the whole run, so its outage changes nothing"
            found.append(Note("idle_event", text, "Remove the event", here.place))
        elif len(related) > _MOST_COMPARED or _is_switched_by_a_controller(event, review):
            continue
        elif changes(related - idle) == changes(related - idle - {number}):
            idle.add(number)
            found.append(Note("idle_event", *_why_idle(event), here.place))
    yield from reversed(found)


def _is_outside(event: Event, review: Review) -> bool:
    if not event.at:
        return False
    timeline = review.timeline
    start_s = seconds_at(event.at, timeline.timezone)
    end_s = seconds_after(start_s, event.duration, timeline.timezone) if event.duration else math.inf
    return start_s >= timeline.end_s or end_s <= timeline.start_s


def _takes_out_what_is_out(event: Event, review: Review) -> bool:
    if event.outage in ("grid", review.grid):
        return review.stands_alone
    is_out = event.outage in review.scenario.components.keys() - review.components.keys()
    return is_out and review.is_fixed(f"components.{event.outage}.in_service")


def _is_switched_by_a_controller(event: Event, review: Review) -> bool:
    """The event may then undo what the controller did."""
    names = event.set or [f"{event.outage or event.open or event.close}."]
    return any(signal.startswith(tuple(names)) for signals in review.written.values() for signal in signals)


def _why_idle(event: Event) -> tuple[str, str]:
    if not event.at:
        return "None of its random outages covers a step of this run", "Run longer, or give an outage with `at`"
    text = "The event changes nothing: its target is in that state already, or another event overrules it"
    return text, "Check its target and its time"
