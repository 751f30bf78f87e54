"""Charging points for electric cars."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self, cast

import numpy as np
from pydantic import Field, model_validator

from cosim.arrays import Floats
from cosim.device import Setup
from cosim.device.cars import CAR, all_cars, cut_to, planned_kwh
from cosim.device.fields import signal, state
from cosim.device.review import Review, input_check
from cosim.device.roles import Totals
from cosim.engine.inputs import Inputs, inputs_of
from cosim.engine.setup import EngineSetup
from cosim.errors import InputError, InputIssue, under
from cosim.jit import Clock, compiled
from cosim.notes import Note
from cosim.series.sessions import RandomSessions, SessionRecords, Sessions
from cosim.timeline import DAY_S, HOUR_S, time_label

from ._flexible import FlexibleLoad, correct_demand, draw

_ROUNDING_KW = 1e-4  # well above the tolerance of the control loop
_NOTABLE_KWH = 1e-3
_QUIET_DAYS = 7  # of a run, before or after all records, that need no note


class EvCharging(FlexibleLoad):
    """Charging points for electric cars. Give one of `sessions` and `random_sessions`."""

    power_kw: float = Field(gt=0, description="Of each charging point. There is one for each car that comes.")
    sessions: SessionRecords | None = Field(None, description="Records of arrivals, departures and energies.")
    random_sessions: RandomSessions | None = Field(None, description="Distributions to draw them from.")
    seed: int = Field(0, ge=0, description="Chooses the random sessions, together with the component's name.")

    cars = signal("How many cars are plugged in, as a mean over the step.")
    arrivals = signal("How many cars arrive in the step.")
    pending_kwh = signal("What the cars that are plugged in have yet to get, at the end of the step.")
    unreachable_kwh = signal("What the cars that arrive in the step ask beyond what full power gives in their stay.")

    first_row, rows_reserved, rows_used = state(), state(), state()  # in `all_cars`
    next_session, next_step_s = state(), state(-math.inf)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self._one_of("sessions", "random_sessions")
        return self

    def prepare(self, setup: Setup) -> None:
        engine, timeline = cast(EngineSetup, setup), setup.timeline
        if setup.is_set_by_event("power_kw"):
            remedy = "Let a smart_charging controller follow a series as its limit_kw"
            raise InputError(InputIssue("An event cannot change the power of charging points", remedy))
        arrival_s, departure_s, energy_kwh = self._sessions(inputs_of(setup), setup.name)[0]
        departure_s = np.where(np.isnan(departure_s), arrival_s + energy_kwh / self.power_kw * HOUR_S, departure_s)
        # A row is taken from the step of an arrival to that of the departure.
        first, last = ((times_s - timeline.start_s) // timeline.step_s for times_s in (arrival_s, departure_s))
        most = int((np.arange(len(first)) + 1 - np.searchsorted(np.sort(last), first)).max(initial=0))
        self.rows_reserved, width = most, CAR.itemsize // 8
        self.first_row = row = -(-engine.vector.allocate(length=(most + 1) * width) // width)
        sessions = Sessions(*map(np.ascontiguousarray, (arrival_s, departure_s, energy_kwh)))
        job = _Job(engine.record, all_cars(engine.vector.numbers)[row : row + most], sessions, timeline.step_s)
        engine.bind("offer", _offer, job)
        engine.bind("commit", _commit, job)

    def _sessions(self, inputs: Inputs, name: str) -> tuple[Sessions, list[str]]:
        """All sessions, and what a user should know of them."""
        timeline, records, habits = inputs.timeline, self.sessions, self.random_sessions
        if habits:
            key = ("sessions", repr(habits), self.seed, name, timeline)
            return inputs.remember(key, lambda: habits.draw(self.seed, name, timeline)), []
        from cosim.series.session_records import read_sessions

        assert records
        with under("sessions"):
            key = ("sessions", repr(records), 0, records.digest(), timeline)
            sessions, remarks = inputs.remember(key, lambda: read_sessions(records, timeline.timezone))
            first_s, last_s = sessions.arrival_s[0], np.nanmax([*sessions.departure_s, sessions.arrival_s[-1]])
            span = "The records run from " + " to ".join(time_label(s, timeline.timezone) for s in (first_s, last_s))
            uncovered_days = max(first_s - timeline.start_s, timeline.end_s - last_s) / DAY_S
            if uncovered_days > _QUIET_DAYS and (first_s >= timeline.end_s or last_s < timeline.start_s):
                days = records.move_days + 7 * int((timeline.start_s - first_s) // (7 * DAY_S))
                remedy = f"Change time.start, or move them by whole weeks with `move_days: {days}`"
                raise InputError(InputIssue(f"{span}, which is outside the run", remedy))
        if uncovered_days > _QUIET_DAYS:
            remarks = [*remarks, f"{span}, so no car comes in the rest of the run."]
        return sessions, remarks

    @compiled
    def dispatch(self, clock: Clock) -> None:
        draw(self, 0.0, self.demand_kw)

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        super().tally(signals, totals)
        totals.count("sessions", signals["arrivals"])
        totals.integrate("delivered_kwh", signals["p_kw"])
        totals.count("undelivered_kwh", signals["unreachable_kwh"] + signals["unserved_kw"] * totals.step_h)
        totals.last("pending_kwh", signals["pending_kwh"])

    def summarise(self, totals: Totals) -> None:
        if totals["undelivered_kwh"] - totals["unserved_kwh"] > _NOTABLE_KWH:
            text = (
                f"Some cars ask for more than {self.power_kw:g} kW gives in their stay. The rest is in "
                "undelivered_kwh, but counts neither as demand nor as unserved"
            )
            totals.note("stay_too_short", text, "If the charging points are faster, raise power_kw")

    @input_check
    def _odd_records(self, review: Review) -> Iterator[Note]:
        if self.sessions and (remarks := self._sessions(inputs_of(review), review.name)[1]):
            text = " ".join(remarks).removesuffix(".")
            yield Note("charging_records", text, "Correct the records if that is wrong", f"{review.place}.sessions")


class _Job(NamedTuple):
    site: Any  # one row
    cars: Any
    sessions: Sessions
    step_s: int


@compiled
def _offer(job: _Job, clock: Clock) -> None:
    site, cars, start_s, end_s = job.site[0], job.cars, clock.time_s, clock.time_s + job.step_s
    if start_s != site.next_step_s or not site.in_service:  # the first step, or a jump between typical days
        site.rows_used = site.next_session = 0.0
    site.cars = site.arrivals = site.unreachable_kwh = site.demand_kw = 0.0
    if not site.in_service:
        site.next_step_s = -math.inf
        return
    used, number, site.next_step_s = int(site.rows_used), int(site.next_session), end_s
    arrival_s, departure_s, energy_kwh = job.sessions
    while number < len(arrival_s) and arrival_s[number] < end_s:
        need_kwh = min(energy_kwh[number], site.power_kw * (departure_s[number] - arrival_s[number]) / HOUR_S)
        if arrival_s[number] >= start_s:
            site.arrivals += 1
            site.unreachable_kwh += energy_kwh[number] - need_kwh
        else:  # it came earlier, and was left alone since
            need_kwh = max(need_kwh - site.power_kw * (start_s - arrival_s[number]) / HOUR_S, 0.0)
        if departure_s[number] > start_s:
            car, used = cars[used], used + 1
            car.arrival_s, car.departure_s = arrival_s[number], departure_s[number]
            car.power_kw, car.need_kwh = site.power_kw, need_kwh
        number += 1
    site.rows_used, site.next_session = used, number
    for car in cars[:used]:
        present_h = (min(car.departure_s, end_s) - max(car.arrival_s, start_s)) / HOUR_S
        car.most_kwh = car.planned_kwh = min(car.need_kwh, car.power_kw * present_h)
        car.slack_h = max(car.departure_s - end_s, 0.0) / HOUR_S - car.need_kwh / car.power_kw
        site.cars += present_h / clock.step_h
        site.demand_kw += car.most_kwh / clock.step_h


@compiled
def _commit(job: _Job, clock: Clock) -> None:
    site = job.site[0]
    cars, given_kwh, kept, lost_kwh = job.cars[: int(site.rows_used)], site.p_kw * clock.step_h, 0, 0.0
    if given_kwh > planned_kwh(cars) + _NOTABLE_KWH:  # a later controller has overruled the plan
        for car in cars:
            car.planned_kwh = car.most_kwh
    cut_to(cars, given_kwh)
    site.pending_kwh = 0.0
    for car in cars:
        left_s = max(car.departure_s - site.next_step_s, 0.0)
        need_kwh = car.need_kwh - car.planned_kwh
        car.need_kwh = min(need_kwh, car.power_kw * left_s / HOUR_S)
        lost_kwh += need_kwh - car.need_kwh
        site.pending_kwh += car.need_kwh
        if left_s > 0:
            cars[kept] = car
            kept += 1
    site.rows_used = kept
    correct_demand(site, lost_kwh / clock.step_h if lost_kwh > _ROUNDING_KW * clock.step_h else 0.0)
