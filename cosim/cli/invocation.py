"""What the running command leaves for its frame."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field

from cosim.errors import InputError


@dataclass
class Invocation:
    as_json: bool = False
    json_text: str | None = None
    locate: Callable[[InputError], InputError] | None = None
    said: set[str] = field(default_factory=set)  # the notes that have been printed


RUNNING: ContextVar[Invocation] = ContextVar("invocation")


def current() -> Invocation:
    return RUNNING.get(None) or Invocation()
