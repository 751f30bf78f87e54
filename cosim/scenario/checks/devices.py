"""Runs the checks that each built-in device declares for its own keys."""

import functools
from collections.abc import Callable, Iterator

from cosim.engine.device import Device
from cosim.engine.review import Review, is_built_in
from cosim.notes import Note


def reviews_of(review: Review) -> Iterator[tuple[Device, Review]]:
    """Each component in service and each controller, with the review from its place."""
    for name, device in review.components.items():
        yield device, review.at(f"components.{name}", name)
    for name, rule in review.scenario.controllers.items():
        yield rule, at_controller(review, name)


def at_controller(review: Review, name: str) -> Review:
    """A composite's controller stands within the composite, and the copies for several targets share one place."""
    entry = name.partition(".")[0]
    return review.at(f"components.{name}" if entry in review.scenario.components else f"controllers.{entry}", name)


def own_warnings(device: Device, review: Review) -> Iterator[Note]:
    for check in _checks_of(type(device)) if is_built_in(device) else ():
        yield from check(device, review)


@functools.cache
def _checks_of(cls: type[Device]) -> list[Callable[[Device, Review], Iterator[Note]]]:
    members = {key: member for base in reversed(cls.__mro__) for key, member in vars(base).items()}
    return [member for member in members.values() if "is_input_check" in getattr(member, "__dict__", ())]
