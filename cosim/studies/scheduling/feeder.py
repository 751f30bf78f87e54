"""AC power flows of what-if battery powers, many at once, with the curtailment that they lead to.

All else is held as it was seen.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Bools, Floats, Ints
from cosim.engine.inputs import Inputs
from cosim.jit import lanes
from cosim.network.powerflow import FastFlow
from cosim.network.powerflow.arrays import (
    EXCHANGE,
    LOADING_MAX,
    LOSS,
    VOLTAGE_EXCESS,
    InjectionTerms,
    Probe,
    ResultBuffers,
)
from cosim.network.powerflow.factors import factorise
from cosim.scenario.sections.network import NetworkSpec
from cosim.studies.scheduling.base_case import BaseCase
from cosim.studies.scheduling.curtailment import ControlLoop, Curtailment

# The rows of the trace after the solver's own: the export that curtailment could still remove, then the draws.
_REMOVABLE, _FIRST_ROW = EXCHANGE + 2, EXCHANGE + 3
_NUMBERS_AT_ONCE = 2**16
# An excess is in percent of the voltage, or in tenths of a rating, so that the kinds weigh about the same.
_PER_PU, _PER_PERCENT, _PER_RATING = 100.0, 0.1, 10.0


class Flows(NamedTuple):
    """NaN where the power flow has no solution."""

    loss_kw: Floats
    import_kw: Floats
    excess: Floats  # the worst of each kind of limit, added up; 0 if all are kept


class Feeder:
    """Its methods take steps [T] and the batteries' powers [case, battery, T]."""

    def __init__(
        self, seen: BaseCase, inputs: Inputs, spec: NetworkSpec, buses: Sequence[int], rating_kw: float
    ) -> None:
        self._seen, self._inputs, self._buses = seen, inputs, np.array(buses, np.int64)
        self._most_percent, self._per_kw = spec.loading_max_percent, _PER_RATING / rating_kw
        self.is_linear = not spec.source()
        network = inputs.network
        self._rules, self.curtails = seen.curtailment, seen.curtailment is not None
        self._end_of_draws = _FIRST_ROW + len(seen.table) + len(buses)
        probes, self._reading_rows = self._probes()
        # By how much the export at each meter would exceed its limit, if its plants gave nothing.
        self._meter_rows = self._end_of_draws + len(probes) + np.arange(len(self._rules.meters) if self._rules else 0)
        rows = self._end_of_draws + len(probes) + len(self._meter_rows)
        sizes = (rows, len(network.buses.id), len(network.branches.id))
        self._width = max(_NUMBERS_AT_ONCE // sum(sizes) // lanes.WIDTH, 4) * lanes.WIDTH
        trace, vm_pu, loading = (lanes.table(rows, self._width) for rows in sizes)
        low, high = spec.voltage_limits_pu(network.buses)
        self._buffers = ResultBuffers(trace, vm_pu, loading, 1, probes, low, high, network.branches.rated)
        self._flow = functools.lru_cache(128)(self._new_flow)
        self._sensitivity = functools.lru_cache(128)(self._new_sensitivity)
        # Which rows of `excesses` are convex in the powers, so that a tangent taken anywhere stays a valid bound.
        convex = sizes[1] + int(network.branches.rated.sum()) + 1
        self.is_convex: Bools = np.arange(convex + sizes[1] + 1 + len(self._meter_rows)) < convex

    def flows(self, steps: Ints, power_kw: Floats) -> Flows:
        """With skies, the loss is the expected one; the rest is at the mean output."""
        rows = [LOSS, VOLTAGE_EXCESS, LOADING_MAX, EXCHANGE, _REMOVABLE, *self._meter_rows]
        outputs = self._outputs(self._seen.table, steps, power_kw, rows)
        (loss, voltage, loading), exchange = outputs[:3], outputs[3:]
        if self._seen.skies:
            uncertain = np.flatnonzero(np.max([weight[steps] for _, weight in self._seen.skies], axis=0) < 1)
            at, there = steps[uncertain], power_kw[:, :, uncertain]
            losses = [w[at] * self._outputs(table, at, there, rows[:1])[0] for table, w in self._seen.skies]
            loss[:, uncertain] = np.sum(losses, axis=0)
        excess = _PER_PU * voltage + _PER_PERCENT * np.fmax(loading - self._most_percent, 0)
        return Flows(loss, exchange[0], excess + np.maximum(self._exchange_excess(steps, exchange), 0).sum(axis=0))

    def import_kw(self, steps: Ints, power_kw: Floats, curtails: bool = True) -> Floats:
        """[case, T]: with curtailment, or as if there were none."""
        return np.asarray(self._outputs(self._seen.table, steps, power_kw, [EXCHANGE], curtails)[0])

    def excesses(self, steps: Ints, power_kw: Floats) -> Floats:
        """[limit, case, T]: by how much each single limit is broken. Negative if it is kept, NaN if it has no value."""
        buffers, cases = self._buffers, len(power_kw)
        vm, loading, exchange = (np.empty((rows, cases * len(steps))) for rows in self._heights())
        for places in self._solving(self._seen.table, steps, power_kw):
            vm[:, places] = buffers.vm_pu[:, : len(places)]
            loading[:, places] = buffers.loading_percent[buffers.rated, : len(places)]
            exchange[:, places] = buffers.trace[[EXCHANGE, _REMOVABLE, *self._meter_rows], : len(places)]
        drawn, *fed_in = self._exchange_excess(steps, exchange.reshape(len(exchange), cases, -1))
        low, high = _PER_PU * (buffers.vm_min_pu[:, None] - vm), _PER_PU * (vm - buffers.vm_max_pu[:, None])
        kinds = [low, _PER_PERCENT * (loading - self._most_percent), drawn.ravel(), high, *map(np.ravel, fed_in)]
        return np.vstack(kinds).reshape(-1, cases, len(steps))

    def _heights(self) -> tuple[int, int, int]:
        return len(self._buffers.vm_pu), int(self._buffers.rated.sum()), 2 + len(self._meter_rows)

    def _exchange_excess(self, steps: Ints, exchange: Floats) -> Floats:
        """Of import, of export, and at each meter. Export counts only as far as curtailment cannot remove it."""
        import_kw, removable_kw, *beyond_kw = exchange
        most_in, most_out = (self._seen.grid[f"{way}_limit_kw"][steps] for way in ("import", "export"))
        metered = [kw - self._beyond_when_idle_kw[meter, steps] for meter, kw in enumerate(beyond_kw)]
        return self._per_kw * np.maximum([import_kw - most_in, -import_kw - removable_kw - most_out, *metered], -1e30)

    @functools.cached_property
    def _beyond_when_idle_kw(self) -> Floats:
        """[meter, step]. A plan must not add to the export beyond a rule's limit, but need not absorb others'."""
        steps = np.arange(len(self._seen.solved))
        idle_kw = np.zeros((1, len(self._buses), len(steps)))
        return np.fmax(self._outputs(self._seen.table, steps, idle_kw, self._meter_rows.tolist())[:, 0], 0)

    def _outputs(self, table: Floats, steps: Ints, power_kw: Floats, rows: list[int], curtails: bool = True) -> Floats:
        outputs = np.empty((len(rows), len(power_kw) * len(steps)))
        for places in self._solving(table, steps, power_kw, curtails):
            outputs[:, places] = self._buffers.trace[rows, : len(places)]
        return outputs.reshape(len(rows), len(power_kw), len(steps))

    def _solving(self, table: Floats, steps: Ints, power_kw: Floats, curtails: bool = True) -> Iterator[Ints]:
        """Yields the places in [case x T] whose results lie in the first columns of the sheets."""
        trace, end = self._buffers.trace, _FIRST_ROW + len(table)
        flat_steps = np.tile(steps, len(power_kw))
        flat_kw, circuit_at = power_kw.swapaxes(0, 1).reshape(len(self._buses), -1), self._seen.circuit_at
        for number in np.unique(circuit_at[steps]).tolist():
            own = np.flatnonzero(circuit_at[flat_steps] == number)
            if self._rules:
                self._sensitivity(number)  # it needs the trace to itself
            for places in np.split(own, range(self._width, len(own), self._width)):
                trace[_FIRST_ROW:end, : len(places)] = table.take(flat_steps[places], axis=1)
                trace[end : self._end_of_draws, : len(places)] = flat_kw.take(places, axis=1)
                trace[_REMOVABLE] = 0.0
                if self._rules:
                    self._solve_with_rules(self._rules, number, flat_steps[places], curtails)
                else:
                    self._flow(number).solve(0, len(places))
                yield places

    def _solve_with_rules(self, rules: Curtailment, circuit: int, steps: Ints, curtails: bool) -> None:
        trace, (rows, signs) = self._buffers.trace[:, : len(steps)], self._plant_rows
        sensitivity, directions = self._sensitivity(circuit)
        loop = ControlLoop(rules, steps, signs * trace[rows], curtails)
        outputs = loop.converge(lambda outputs: directions * self._readings(circuit, outputs), directions * sensitivity)
        exports_kw = (directions * trace[self._reading_rows])[len(rules.watched) :]
        generation_kw = outputs[: len(rules.plants)].clip(0)
        removable = np.zeros(generation_kw.shape, bool)
        for row, meter, export_kw in zip(self._meter_rows, rules.meters, exports_kw, strict=True):
            trace[row] = export_kw - generation_kw[meter.plants].sum(axis=0) - meter.limit_kw[steps]
            if meter.branch is None:
                removable[meter.plants] |= meter.limit_kw[steps] <= self._seen.grid["export_limit_kw"][steps]
        trace[_REMOVABLE] = (generation_kw * removable).sum(axis=0)

    def _readings(self, circuit: int, outputs: Floats) -> Floats:
        trace, (rows, signs) = self._buffers.trace[:, : outputs.shape[1]], self._plant_rows
        trace[rows] = signs * outputs
        self._flow(circuit).solve(0, outputs.shape[1])
        return np.where(np.isnan(trace[EXCHANGE]), np.nan, trace[self._reading_rows])

    @functools.cached_property
    def _plant_rows(self) -> tuple[Ints, Floats]:
        """Where the trace has the outputs of a `ControlLoop`, and with which sign."""
        plants = self._rules.plants if self._rules else []
        rows = [self._seen.names.index(f"{name}.{key}") for key in ("p_kw", "q_kvar") for name in plants]
        return _FIRST_ROW + np.array(rows), np.repeat([[-1.0], [1.0]], len(plants), axis=0)

    def _probes(self) -> tuple[list[Probe], list[int]]:
        """And the rows of the readings of a `ControlLoop`."""
        if not self._rules:
            return [], []
        places: list[tuple[str, int | None]] = [("vm_pu", self._rules.buses[plant]) for plant in self._rules.watched]
        places += [("p_kw", meter.branch) for meter in self._rules.meters]
        probes, rows = list[Probe](), []
        for quantity, position in places:
            rows.append(EXCHANGE if position is None else self._end_of_draws + len(probes))
            if position is not None:
                probes.append(Probe(quantity, position, rows[-1]))
        return probes, rows

    def _new_sensitivity(self, circuit: int) -> tuple[Floats, Floats]:
        """[reading, output], with the plants off; and [reading, 1] the signs that turn flows into exports."""
        assert self._rules
        seen, trace, count = self._seen, self._buffers.trace, len(self._plant_rows[0])
        nudge_kw = 0.1 * self._rules.inverter_kva.max() + 1e-3
        step = np.argmax((seen.circuit_at == circuit) * (1 + seen.solved))
        trace[_FIRST_ROW : self._end_of_draws] = np.append(seen.table[:, step], np.zeros(len(self._buses)))[:, None]
        moves = np.array_split(nudge_kw * np.eye(count, count + 1, 1), count // self._width + 1, axis=1)
        readings = np.hstack([self._readings(circuit, outputs) for outputs in moves])
        sensitivity = np.nan_to_num(readings[:, 1:] - readings[:, :1]) / nudge_kw
        flows = zip(self._rules.meters, sensitivity[len(self._rules.watched) :, : count // 2], strict=True)
        directions = [1.0] * len(self._rules.watched) + [np.sign(row[meter.plants].sum()) for meter, row in flows]
        return sensitivity, np.array(directions)[:, None]

    def _new_flow(self, number: int) -> FastFlow:
        circuit, count = self._seen.circuits[number], len(self._buses)
        batteries = (self._buses, len(self._seen.table) + np.arange(count), np.ones(count), np.full(count, -1))
        draws = InjectionTerms._make(map(np.concatenate, zip(circuit.draws, batteries, strict=True)))
        key = ("factors", circuit.changes, (), jit.enabled())
        factors = self._inputs.remember(key, lambda: factorise(circuit.topology))
        return FastFlow(circuit.topology, factors, draws._replace(row=draws.row + _FIRST_ROW), self._buffers, 1)
