"""The check before a run: warnings on input that is allowed, and yet cannot do what its author meant."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from cosim.engine.events import rounding_notes
from cosim.engine.random_numbers import unseeded_notes
from cosim.engine.review import Review
from cosim.notes import Note, merged
from cosim.scenario.checks import controllers, costs, events, hidden_peaks, network, series
from cosim.scenario.checks.devices import own_warnings, reviews_of
from cosim.scenario.checks.likely_mistakes import likely_mistakes

if TYPE_CHECKING:
    from cosim.engine.plant import Plant


def input_warnings(plant: "Plant", uncontrolled: hidden_peaks.Uncontrolled) -> list[Note]:
    """Of a system that is prepared and has not run. Where a likely mistake explains a place, no more is said of it."""
    review = Review(plant.scenario, plant.inputs, plant.series())
    mistakes = list(likely_mistakes(review))
    explained = {note.place for note in mistakes if note.place != "network"}
    others = (*_idle_inputs(review, plant), *hidden_peaks.warnings(review, uncontrolled))
    return merged(mistakes, (note for note in others if note.place not in explained))


def _idle_inputs(review: Review, plant: "Plant") -> Iterator[Note]:
    yield from network.warnings(review.at("network"))
    yield from series.warnings(review)
    for device, at_device in reviews_of(review):
        yield from own_warnings(device, at_device)
    yield from controllers.warnings(review)
    yield from costs.warnings(review)
    yield from events.warnings(review, plant.targets)
    yield from rounding_notes(review.scenario.events, review.timeline)
    yield from unseeded_notes(plant.devices.values())
