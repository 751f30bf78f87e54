"""A planner's model of the controllers that curtail PV and wind: what the plants give, for any power of the batteries.

`export_limit` and `volt_watt` are modelled. So is `volt_var` beside them, because it changes the voltages that they
read.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.device import roles
from cosim.engine.inputs import Inputs
from cosim.network.model import branch_position, key_of
from cosim.results import Results
from cosim.scenario.schema import Scenario
from cosim.scenario.structure import type_name

_CURTAILING = ("export_limit", "volt_watt")
_TOLERANCE, _NOISE = 1e-9, 1e-6  # in p.u. of voltage, and in shares
_NUDGE = 1e-7  # the step of a finite difference
_MOST_ITERATIONS = 200
_SHORTEST_STRIDE = 1 / 256


class Meter(NamedTuple):
    """A place with an export limit. To keep it, all its plants are curtailed by the same share."""

    branch: int | None  # its position; None for the grid connection
    limit_kw: Floats  # [step]
    plants: Bools  # [plant]


class InverterCurve(NamedTuple):
    """The volt-watt or volt-var curve of one plant."""

    plant: int
    points: Floats  # [voltage or share, point]
    reactive_first: bool  # whether active power gives way when the inverter is at its rating
    of_available: bool  # whether its shares are of the kvar that the active power leaves, not of the rating


@dataclass(frozen=True)
class Curtailment:
    """The modelled controllers and their plants. The arrays of ratings are [plant, step]."""

    plants: list[str]
    places: list[int]  # where each one's voltage is read: its bus or, on an unbalanced network, its injection
    inverter_kva: Floats
    rated_kw: Floats
    meters: list[Meter]
    volt_watt: list[InverterCurve]
    volt_var: list[InverterCurve]

    @classmethod
    def of(cls, rules: dict[str, Any], places: list[int], run: Results, inputs: Inputs) -> "Curtailment":
        """From a run that recorded `signals_of(rules)`."""
        plants = plants_of(rules)
        meters: dict[tuple[int | None, bytes], Meter] = {}
        curves: dict[str, list[InverterCurve]] = {"volt_watt": [], "volt_var": []}
        for name, rule in rules.items():
            plant = plants.index(rule.target)
            if (kind := type_name(rule)) in curves:
                of_available = kind == "volt_var" and rule.reference == "available"
                reactive_first = kind == "volt_var" and rule.prefer == "reactive" and not of_available
                curves[kind].append(InverterCurve(plant, np.transpose(rule.curve), reactive_first, of_available))
                continue
            kind, _, label = (rule.branch or "").partition(".")
            branch = branch_position(inputs.network, kind, key_of(inputs.network, label)) if rule.branch else None
            own_kw = run.values(f"{name}.limit_kw")
            limit_kw = np.where(own_kw < math.inf, own_kw, run.values("grid.export_limit_kw"))
            meter = Meter(branch, limit_kw, np.zeros(len(plants), bool))
            meters.setdefault((branch, limit_kw.tobytes()), meter).plants[plant] = True
        kva, kw = (np.array([run.values(f"{name}.{key}") for name in plants]) for key in ("inverter_kva", "rated_kw"))
        return cls(plants, places, kva, np.minimum(kw, kva), list(meters.values()), **curves)

    @property
    def watched(self) -> list[int]:
        """The plants whose voltage is read."""
        return sorted({curve.plant for curve in self.volt_watt + self.volt_var})


def modelled_rules(whole: Scenario) -> dict[str, Any]:
    """The controllers of an expanded scenario that are modelled, by name. Empty unless one of them curtails.

    A controller with a `period` acts with a delay, and is not modelled.
    """
    sources = [name for name, device in whole.components.items() if device.role == roles.SOURCE]
    rules = {
        name: rule
        for name, rule in sorted(whole.controllers.items())
        if rule.target in sources and rule.period is None and type_name(rule) in (*_CURTAILING, "volt_var")
    }
    return rules if any(type_name(rule) in _CURTAILING for rule in rules.values()) else {}


def plants_of(rules: dict[str, Any]) -> list[str]:
    return sorted({rule.target for rule in rules.values()})


def signals_of(rules: dict[str, Any]) -> list[str]:
    """The signals that a run must record for `Curtailment.of` and for the base case."""
    keys = ("available_kw", "on_grid", "inverter_kva", "rated_kw")
    limits = [f"{name}.limit_kw" for name, rule in rules.items() if type_name(rule) == "export_limit"]
    return [*limits, *(f"{plant}.{key}" for plant in plants_of(rules) for key in keys)]


class CurtailmentLoop:
    """Solves the controllers together with the power flow, for many cases at once.

    The last axis of each array is the case. The rows of the three kinds of array are:

    - unknowns: the watched voltages, then the share of its plants' power that each meter allows;
    - outputs: each plant's generation, then each plant's reactive power;
    - readings: the watched voltages, then each meter's export, from a power flow with those outputs.

    At the solution, the readings call for the same unknowns that led to them.
    """

    def __init__(self, rules: Curtailment, steps: Ints, uncurtailed: Floats, curtails: bool) -> None:
        self._rules, self._uncurtailed, self._curtails = rules, uncurtailed, curtails
        self._count, self._place = len(rules.plants), {plant: n for n, plant in enumerate(rules.watched)}
        self._kva, self._rated_kw = rules.inverter_kva[:, steps], rules.rated_kw[:, steps]
        self._limits_kw = [meter.limit_kw[steps] for meter in rules.meters]
        self._offered_kw = uncurtailed[: self._count].clip(0)

    def converge(self, measure: Callable[[Floats], Floats], sensitivity: Floats) -> Floats:
        """The outputs at the solution, by Newton's method. The last call of `measure` is with these outputs.

        `measure` gives the readings for some outputs, and `sensitivity` [reading, output] is its derivative. The curves
        have corners, so a step that raises the error is halved.
        """
        voltages, cases = len(self._place), self._kva.shape[1]
        trial = np.ones((len(sensitivity), cases))
        known, step = trial.copy(), np.zeros_like(trial)
        least, stride = np.full(cases, np.inf), np.ones(cases)
        for iteration in range(_MOST_ITERATIONS):
            outputs = self._outputs(trial)
            readings = measure(outputs)
            wanted = self._wanted(outputs, readings)
            error = np.where(np.isnan(readings).any(axis=0), np.inf, abs(wanted - trial).max(axis=0))
            is_hopeless = np.isinf(error) & np.isinf(least)
            is_done = (error < _TOLERANCE) | ((error < _NOISE) & (error >= least)) | (is_hopeless & (iteration > 0))
            if is_done.all():
                break
            taken = ~is_done & np.isfinite(error) & ((error < least) | (stride < _SHORTEST_STRIDE))
            newton = self._newton_step(trial, outputs, readings, sensitivity)
            known, step = np.where(taken | is_done, trial, known), np.where(taken, newton, step * ~is_done)
            least, stride = np.where(taken | is_done, error, least), np.where(taken, 1.0, stride / 2)
            # Where full output has no power flow, the search starts again from no output.
            known[:voltages, is_hopeless], known[voltages:, is_hopeless] = 1.2, 0.0
            step[voltages:] = (known + step)[voltages:].clip(0, 1) - known[voltages:]
            trial = known + stride * step
        return outputs

    def _newton_step(self, unknowns: Floats, outputs: Floats, readings: Floats, sensitivity: Floats) -> Floats:
        readings, unit = np.nan_to_num(readings), np.eye(len(unknowns))
        wanted, slopes = self._wanted(outputs, readings), []
        for row in unit:
            nudged = self._outputs(unknowns - _NUDGE * row[:, None])
            slopes.append((wanted - self._wanted(nudged, readings + sensitivity @ (nudged - outputs))) / _NUDGE)
        jacobian = (1 + _TOLERANCE) * unit - np.transpose(slopes)
        return np.asarray(np.linalg.solve(jacobian, (wanted - unknowns).T[:, :, None])[:, :, 0].T)

    def _outputs(self, unknowns: Floats) -> Floats:
        """What the plants give at these voltages and shares."""
        rules, outputs = self._rules, self._uncurtailed.copy()
        generation_kw, q_kvar = outputs[: self._count], outputs[self._count :]
        if self._curtails:
            for meter, share in zip(rules.meters, unknowns[len(self._place) :], strict=True):
                own = meter.plants
                generation_kw[own] = np.minimum(generation_kw[own], share * self._offered_kw[own])
            for plant, points, *_ in rules.volt_watt:
                share = np.interp(unknowns[self._place[plant]], *points)
                most_kw = np.where(share < 1, share * self._rated_kw[plant], np.inf)
                generation_kw[plant] = np.minimum(generation_kw[plant], most_kw)
        for plant, points, reactive_first, of_available in rules.volt_var:
            kva = self._kva[plant]
            q_kvar[plant] = kva * np.interp(unknowns[self._place[plant]], *points)
            if reactive_first:
                generation_kw[plant] = np.minimum(generation_kw[plant], np.sqrt(kva**2 - q_kvar[plant] ** 2))
            else:
                room_kvar = np.sqrt((kva**2 - generation_kw[plant] ** 2).clip(0))
                scaled = q_kvar[plant] * room_kvar / np.maximum(kva, 1e-12)
                q_kvar[plant] = scaled if of_available else q_kvar[plant].clip(-room_kvar, room_kvar)
        return outputs

    def _wanted(self, outputs: Floats, readings: Floats) -> Floats:
        """The unknowns that the readings call for: their voltages, and shares that keep each export limit."""
        wanted = readings.copy()
        for row, (meter, limit_kw) in enumerate(
            zip(self._rules.meters, self._limits_kw, strict=True), len(self._place)
        ):
            offered_kw = self._offered_kw[meter.plants] + 1e-12
            highest = (outputs[: self._count][meter.plants] / offered_kw).max(axis=0)
            share = (highest + (limit_kw - readings[row]) / offered_kw.sum(axis=0)).clip(0, 1)
            wanted[row] = np.where(self._offered_kw[meter.plants].any(axis=0) & self._curtails, share, 1.0)
        return wanted
