"""The signals of the network's own elements that are named and not controlled, such as `load.3.demand_kw`.

Their power stays among the network's own terms, so to name one changes no result.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Floats, Ints
from cosim.device import Component
from cosim.engine import state
from cosim.engine.instances import Instance
from cosim.engine.own_power import OwnTerms
from cosim.engine.placement import Placement
from cosim.engine.state import StateVector
from cosim.jit import Call, Clock, compiled

_SIGNS = {"p_kw": 1.0, "demand_kw": 1.0, "available_kw": -1.0, "generation_kw": -1.0}  # of power that is drawn
_ADDRESSES = ("asked", "share", "p_kw", "q_kvar", "unserved_kw", "generation_kw")


class _Job(NamedTuple):
    elements: Any
    numbers: Floats


@compiled
def _serve(job: _Job, clock: Clock) -> None:
    numbers = job.numbers
    for element in job.elements:
        served, asked_kw = element.live * numbers[element.share], numbers[element.asked]
        numbers[element.p_kw] = 0.0 + asked_kw * served
        numbers[element.q_kvar] = 0.0 + numbers[element.asked + 1] * served
        numbers[element.unserved_kw] = max(asked_kw - asked_kw * served, 0.0)
        numbers[element.generation_kw] = max(0.0, 0.0 - asked_kw * served)


class Watching:
    """`measure` makes an address for a result of the solver."""

    def __init__(
        self, watched: list[Instance[Component]], placement: Placement, vector: StateVector, measure: Callable[[], int]
    ) -> None:
        self.element_of = {instance: placement.injection_of[instance.name] for instance in watched}
        self._vector, self._asked = vector, {instance: vector.allocate(length=2) for instance in watched}
        self._unused = vector.allocate()
        # What each takes beyond its power at rated voltage, in kW and in kvar.
        self.deviation = {i: (measure(), measure()) for i in watched if placement.depends_on_voltage(i.name)}

    def stopped(self) -> tuple[int, ...]:
        """The elements that are switched off now."""
        numbers = self._vector.numbers
        return tuple(k for i, k in self.element_of.items() if numbers[i["outage"]] or not numbers[i["in_service"]])

    def calls(self, own: OwnTerms, shape: Ints, live: Floats, share: Ints) -> tuple[state.Sums, Call | None]:
        """The sums for their offers, and the call that gives them their power once the islands are balanced.

        For each term: `shape` is its shape's address, `live` its energised part, and `share` the address of the part
        of that which its island serves.
        """
        offers, rows, stopped = state.Sums(), [], self.stopped()
        for instance, element in self.element_of.items():
            terms = range(*np.searchsorted(own.element, [element, element + 1]))
            terms = terms[: 0 if element in stopped else None]
            asked, fields = self._asked[instance], instance.layout.offsets
            for address, sizes in ((asked, own.power_kva.real), (asked + 1, own.power_kva.imag)):
                offers[address] = [(int(shape[term]), float(sizes[term])) for term in terms]
            live_part = float(live[terms[0]]) if terms else 0.0
            for key, factor in (("demand_kw", 1.0), ("available_kw", -live_part)):
                offers |= {instance[key]: [(asked, factor)]} if key in fields else {}
            outputs = (instance[key] if key in fields else self._unused for key in _ADDRESSES[2:])
            rows.append((asked, int(share[terms[0]]) if terms else asked, *outputs, live_part))
        columns = [*((name, "i8") for name in _ADDRESSES), ("live", "f8")]
        return offers, jit.bind(_serve, _Job(jit.listed(columns, rows), self._vector.numbers)) if rows else None

    def corrections(self) -> Iterator[tuple[int, int, float]]:
        """For the elements that depend on the voltage: a signal's address, that of a deviation, and its sign there."""
        for instance, (kw, kvar) in self.deviation.items():
            yield instance["q_kvar"], kvar, 1.0
            yield from ((instance[key], kw, sign) for key, sign in _SIGNS.items() if key in instance.layout.offsets)
