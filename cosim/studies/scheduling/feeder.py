"""AC power flows of what-if battery powers, many at once, with all else held as it was seen."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.engine import jit, lanes
from cosim.engine.inputs import Inputs
from cosim.network.factors import factorise
from cosim.network.flow import FastFlow
from cosim.network.solver_arrays import Draws, Sheets
from cosim.network.solver_job import EXCHANGE, LOADING_MAX, LOSS, VOLTAGE_EXCESS
from cosim.scenario.network import NetworkSpec
from cosim.studies.scheduling.surroundings import Surroundings

_FIRST_ROW = EXCHANGE + 2  # of the trace, after the solver's own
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
        self, seen: Surroundings, inputs: Inputs, spec: NetworkSpec, buses: Sequence[int], rating_kw: float
    ) -> None:
        self._seen, self._inputs, self._buses = seen, inputs, np.array(buses, np.int64)
        self._most_percent, self._per_kw = spec.loading_max_percent, _PER_RATING / rating_kw
        self.is_linear = not spec.source()
        network = inputs.network
        sizes = (_FIRST_ROW + len(seen.table) + len(buses), len(network.buses.id), len(network.branches.id))
        self._width = max(_NUMBERS_AT_ONCE // sum(sizes) // lanes.WIDTH, 4) * lanes.WIDTH
        trace, vm_pu, loading = (lanes.table(rows, self._width) for rows in sizes)
        low, high = spec.voltage_limits_pu(network.buses)
        self._sheets = Sheets(trace, vm_pu, loading, 1, [], low, high, network.branches.rated)
        self._flow = functools.lru_cache(128)(self._new_flow)
        # Which rows of `excesses` are convex in the powers, so that a tangent taken anywhere stays a valid bound.
        convex = sizes[1] + int(network.branches.rated.sum()) + 1
        self.is_convex: Bools = np.arange(convex + sizes[1] + 1) < convex

    def flows(self, steps: Ints, power_kw: Floats) -> Flows:
        """With skies, the loss is the expected one; the rest is at the mean output."""
        rows = [LOSS, EXCHANGE, VOLTAGE_EXCESS, LOADING_MAX]
        loss, import_kw, voltage, loading = self._outputs(self._seen.table, steps, power_kw, rows)
        if self._seen.skies:
            uncertain = np.flatnonzero(np.max([weight[steps] for _, weight in self._seen.skies], axis=0) < 1)
            at, there = steps[uncertain], power_kw[:, :, uncertain]
            losses = [w[at] * self._outputs(table, at, there, rows[:1])[0] for table, w in self._seen.skies]
            loss[:, uncertain] = np.sum(losses, axis=0)
        excess = _PER_PU * voltage + _PER_PERCENT * np.fmax(loading - self._most_percent, 0)
        return Flows(loss, import_kw, excess + np.maximum(self._exchange_excess(steps, import_kw), 0).sum(axis=0))

    def excesses(self, steps: Ints, power_kw: Floats) -> Floats:
        """[limit, case, T]: by how much each single limit is broken. Negative if it is kept, NaN if it has no value."""
        sheets, cases = self._sheets, len(power_kw)
        vm, loading, exchange = (np.empty((rows, cases * len(steps))) for rows in self._heights())
        for places in self._solving(self._seen.table, steps, power_kw):
            vm[:, places] = sheets.vm_pu[:, : len(places)]
            loading[:, places] = sheets.loading_percent[sheets.rated, : len(places)]
            exchange[:, places] = sheets.trace[EXCHANGE, : len(places)]
        drawn, fed_in = self._exchange_excess(steps, exchange.reshape(cases, -1))
        low, high = _PER_PU * (sheets.vm_min_pu[:, None] - vm), _PER_PU * (vm - sheets.vm_max_pu[:, None])
        kinds = [low, _PER_PERCENT * (loading - self._most_percent), drawn.ravel(), high, fed_in.ravel()]
        return np.vstack(kinds).reshape(-1, cases, len(steps))

    def _heights(self) -> tuple[int, int, int]:
        return len(self._sheets.vm_pu), int(self._sheets.rated.sum()), 1

    def _exchange_excess(self, steps: Ints, import_kw: Floats) -> Floats:
        most_in, most_out = (self._seen.grid[f"{way}_limit_kw"][steps] for way in ("import", "export"))
        return self._per_kw * np.maximum([import_kw - most_in, -import_kw - most_out], -1e30)

    def _outputs(self, table: Floats, steps: Ints, power_kw: Floats, rows: list[int]) -> Floats:
        outputs = np.empty((len(rows), len(power_kw) * len(steps)))
        for places in self._solving(table, steps, power_kw):
            outputs[:, places] = self._sheets.trace[rows, : len(places)]
        return outputs.reshape(len(rows), len(power_kw), len(steps))

    def _solving(self, table: Floats, steps: Ints, power_kw: Floats) -> Iterator[Ints]:
        """Yields the places in [case x T] whose results lie in the first columns of the sheets."""
        trace, end = self._sheets.trace, _FIRST_ROW + len(table)
        flat_steps = np.tile(steps, len(power_kw))
        flat_kw, circuit_at = power_kw.swapaxes(0, 1).reshape(len(self._buses), -1), self._seen.circuit_at
        for number in np.unique(circuit_at[steps]).tolist():
            own = np.flatnonzero(circuit_at[flat_steps] == number)
            for places in np.split(own, range(self._width, len(own), self._width)):
                trace[_FIRST_ROW:end, : len(places)] = table.take(flat_steps[places], axis=1)
                trace[end:, : len(places)] = flat_kw.take(places, axis=1)
                self._flow(number).solve(0, len(places))
                yield places

    def _new_flow(self, number: int) -> FastFlow:
        circuit, count = self._seen.circuits[number], len(self._buses)
        batteries = (self._buses, len(self._seen.table) + np.arange(count), np.ones(count), np.full(count, -1))
        draws = Draws._make(map(np.concatenate, zip(circuit.draws, batteries, strict=True)))
        key = ("factors", circuit.changes, (), jit.enabled())
        factors = self._inputs.remember(key, lambda: factorise(circuit.topology))
        return FastFlow(circuit.topology, factors, draws._replace(row=draws.row + _FIRST_ROW), self._sheets, 1)
