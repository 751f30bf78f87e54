"""AC power flows of the base case with trial powers of the batteries, many at once.

Curtailment is solved with each power flow. Everything else stays as in the base case, taps and capacitor steps too.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Bools, Floats, Ints
from cosim.engine.inputs import Inputs
from cosim.engine.placement import Placement
from cosim.jit import Clock, lanes
from cosim.network.model import Changes
from cosim.network.multiphase import Legs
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
from cosim.studies.scheduling.base_case import BaseCase, BaseTopology
from cosim.studies.scheduling.curtailment import Curtailment, CurtailmentLoop

# The rows of the trace after the solver's own: the export that curtailment could still remove, then the injections.
_REMOVABLE, _FIRST_ROW = EXCHANGE + 2, EXCHANGE + 3
_NUMBERS_AT_ONCE, _FLOWS_KEPT = 2**16, 128
# An excess is in percent of the voltage, or in tenths of a rating, so that the kinds weigh about the same.
_PER_PU, _PER_PERCENT, _PER_RATING = 100.0, 0.1, 10.0


class Flows(NamedTuple):
    """Each is [case, step], and NaN where the power flow has no solution."""

    loss_kw: Floats
    import_kw: Floats
    excess: Floats  # the worst of each kind of limit, added up; 0 if all are kept


class Feeder:
    """The network as a planner sees it. Methods take the base case's `steps` [T], and powers [case, battery, T]."""

    def __init__(
        self, base: BaseCase, inputs: Inputs, spec: NetworkSpec, batteries: Placement, rating_kw: float
    ) -> None:
        self._base, self._inputs, self._batteries = base, inputs, batteries
        self._buses = buses = np.array(list(batteries.bus_of.values()), np.int64)
        self._most_percent, self._per_kw = spec.loading_max_percent, _PER_RATING / rating_kw
        self.is_linear = not spec.source()
        network = inputs.network
        self._rules, self.curtails = base.curtailment, base.curtailment is not None
        self._probes_from = _FIRST_ROW + len(base.table) + len(buses)
        probes, self._reading_rows = self._probes()
        # By how much the export at each meter would exceed its limit, if its plants gave nothing.
        self._meter_rows = self._probes_from + len(probes) + np.arange(len(self._rules.meters) if self._rules else 0)
        rows = self._probes_from + len(probes) + len(self._meter_rows)
        terminals = network.terminals
        sizes = (rows, len(network.buses.id), len(network.branches.id), len(terminals.bus) if terminals else 0)
        self._width = max(_NUMBERS_AT_ONCE // sum(sizes) // lanes.WIDTH, 4) * lanes.WIDTH
        trace, vm_pu, loading, node_vm_pu = (lanes.table(rows, self._width) for rows in sizes)
        low, high = spec.voltage_limits_pu(network.buses)
        self._buffers = ResultBuffers(trace, vm_pu, loading, 1, probes, low, high, network.branches.rated)
        # Voltage limits hold for some rows of a table: for each bus, or else for each phase node.
        self._vm_pu, self._limited, self.bus_of_voltage = vm_pu, np.arange(len(low)), np.arange(len(low))
        if terminals:
            self._buffers = replace(self._buffers, node_vm_pu=node_vm_pu)
            self._vm_pu, self._limited = node_vm_pu, np.flatnonzero(~terminals.is_neutral)
            self.bus_of_voltage = terminals.bus[self._limited]
        self._vm_min_pu, self._vm_max_pu = low[self.bus_of_voltage, None], high[self.bus_of_voltage, None]
        self._movable = replace(base.movable, chosen=base.movable.chosen.copy())
        self._flows: dict[Changes, FastFlow] = {}
        self._sensitivity = functools.lru_cache(128)(self._new_sensitivity)
        # Which rows of `excesses` are convex in the powers, so that a tangent taken anywhere stays a valid bound.
        convex = len(self._limited) + int(network.branches.rated.sum()) + 1
        self.is_convex: Bools = np.arange(convex + len(self._limited) + 1 + len(self._meter_rows)) < convex

    def flows(self, steps: Ints, power_kw: Floats) -> Flows:
        """If the base case has skies, the loss is the expected loss. The rest is at the mean irradiance."""
        rows = [LOSS, VOLTAGE_EXCESS, LOADING_MAX, EXCHANGE, _REMOVABLE, *self._meter_rows]
        outputs = self._outputs(self._base.table, steps, power_kw, rows)
        (loss, voltage, loading), exchange = outputs[:3], outputs[3:]
        if self._base.skies:
            uncertain = np.flatnonzero(np.max([weight[steps] for _, weight in self._base.skies], axis=0) < 1)
            at, there = steps[uncertain], power_kw[:, :, uncertain]
            losses = [w[at] * self._outputs(table, at, there, rows[:1])[0] for table, w in self._base.skies]
            loss[:, uncertain] = np.sum(losses, axis=0)
        excess = _PER_PU * voltage + _PER_PERCENT * np.fmax(loading - self._most_percent, 0)
        return Flows(loss, exchange[0], excess + np.maximum(self._exchange_excess(steps, exchange), 0).sum(axis=0))

    def import_kw(self, steps: Ints, power_kw: Floats, curtails: bool = True) -> Floats:
        """[case, T]: with curtailment, or as if there were none."""
        return np.asarray(self._outputs(self._base.table, steps, power_kw, [EXCHANGE], curtails)[0])

    def excesses(self, steps: Ints, power_kw: Floats) -> Floats:
        """[limit, case, T]: by how much each single limit is broken. Negative if it is kept, NaN if it has no value."""
        cases = len(power_kw)
        vm, loading, exchange = self.in_full(steps, power_kw, [EXCHANGE, _REMOVABLE, *self._meter_rows])
        drawn, *fed_in = self._exchange_excess(steps, exchange.reshape(len(exchange), cases, -1))
        low, high = _PER_PU * (self._vm_min_pu - vm), _PER_PU * (vm - self._vm_max_pu)
        kinds = [low, _PER_PERCENT * (loading - self._most_percent), drawn.ravel(), high, *map(np.ravel, fed_in)]
        return np.vstack(kinds).reshape(-1, cases, len(steps))

    def in_full(self, steps: Ints, power_kw: Floats, rows: list[int]) -> tuple[Floats, Floats, Floats]:
        """The voltages that have limits, the rated branches' loadings, and some rows of the trace: [row, case x T]."""
        buffers, heights = self._buffers, (len(self._limited), int(self._buffers.rated.sum()), len(rows))
        vm, loading, traced = (np.empty((height, len(power_kw) * len(steps))) for height in heights)
        for places in self._solving(self._base.table, steps, power_kw):
            vm[:, places] = self._vm_pu[self._limited, : len(places)]
            loading[:, places] = buffers.loading_percent[buffers.rated, : len(places)]
            traced[:, places] = buffers.trace[rows, : len(places)]
        return vm, loading, traced

    def _exchange_excess(self, steps: Ints, exchange: Floats) -> Floats:
        """The excess of import, of export, and at each meter. Export counts only where curtailment cannot remove it."""
        import_kw, removable_kw, *beyond_kw = exchange
        most_in, most_out = (self._base.grid[f"{way}_limit_kw"][steps] for way in ("import", "export"))
        metered = [kw - self._idle_overshoot_kw[meter, steps] for meter, kw in enumerate(beyond_kw)]
        return self._per_kw * np.maximum([import_kw - most_in, -import_kw - removable_kw - most_out, *metered], -1e30)

    @functools.cached_property
    def _idle_overshoot_kw(self) -> Floats:
        """[meter, step]: the export above a meter's limit that remains with idle batteries and its plants off.

        A plan must not add to it, but need not absorb it.
        """
        steps = np.arange(len(self._base.solved))
        idle_kw = np.zeros((1, len(self._buses), len(steps)))
        return np.fmax(self._outputs(self._base.table, steps, idle_kw, self._meter_rows.tolist())[:, 0], 0)

    def _outputs(self, table: Floats, steps: Ints, power_kw: Floats, rows: list[int], curtails: bool = True) -> Floats:
        """Some rows of the trace, as [row, case, T]."""
        outputs = np.empty((len(rows), len(power_kw) * len(steps)))
        for places in self._solving(table, steps, power_kw, curtails):
            outputs[:, places] = self._buffers.trace[rows, : len(places)]
        return outputs.reshape(len(rows), len(power_kw), len(steps))

    def _solving(self, table: Floats, steps: Ints, power_kw: Floats, curtails: bool = True) -> Iterator[Ints]:
        """Solves the cases in batches. After each, yields the batch's places in the flattened [case x T].

        The batch's results are in the first columns of the result buffers, until the next one is solved.
        """
        trace, end = self._buffers.trace, _FIRST_ROW + len(table)
        flat_steps = np.tile(steps, len(power_kw))
        flat_kw, topology_at = power_kw.swapaxes(0, 1).reshape(len(self._buses), -1), self._base.topology_at
        for number in np.unique(topology_at[steps]).tolist():
            own = np.flatnonzero(topology_at[flat_steps] == number)
            if self._rules:
                self._sensitivity(number)  # cached before the trace is filled, since finding it overwrites the trace
            for places in np.split(own, range(self._width, len(own), self._width)):
                trace[_FIRST_ROW:end, : len(places)] = table.take(flat_steps[places], axis=1)
                trace[end : self._probes_from, : len(places)] = flat_kw.take(places, axis=1)
                trace[_REMOVABLE] = 0.0
                if self._rules:
                    self._solve_with_rules(self._rules, number, flat_steps[places], curtails)
                else:
                    self._flow(number).solve(0, len(places))
                yield places

    def _solve_with_rules(self, rules: Curtailment, number: int, steps: Ints, curtails: bool) -> None:
        trace, (rows, signs) = self._buffers.trace[:, : len(steps)], self._plant_rows
        sensitivity, directions = self._sensitivity(number)
        loop = CurtailmentLoop(rules, steps, signs * trace[rows], curtails)
        outputs = loop.converge(lambda outputs: directions * self._readings(number, outputs), directions * sensitivity)
        exports_kw = (directions * trace[self._reading_rows])[len(rules.watched) :]
        generation_kw = outputs[: len(rules.plants)].clip(0)
        removable = np.zeros(generation_kw.shape, bool)
        for row, meter, export_kw in zip(self._meter_rows, rules.meters, exports_kw, strict=True):
            trace[row] = export_kw - generation_kw[meter.plants].sum(axis=0) - meter.limit_kw[steps]
            if meter.branch is None:
                removable[meter.plants] |= meter.limit_kw[steps] <= self._base.grid["export_limit_kw"][steps]
        trace[_REMOVABLE] = (generation_kw * removable).sum(axis=0)

    def _readings(self, number: int, outputs: Floats) -> Floats:
        """Solves the power flow with these outputs of the plants. See `CurtailmentLoop`."""
        trace, (rows, signs) = self._buffers.trace[:, : outputs.shape[1]], self._plant_rows
        trace[rows] = signs * outputs
        self._flow(number).solve(0, outputs.shape[1])
        return np.where(np.isnan(trace[EXCHANGE]), np.nan, trace[self._reading_rows])

    @functools.cached_property
    def _plant_rows(self) -> tuple[Ints, Floats]:
        """Where the trace has the outputs of a `CurtailmentLoop`, and with which sign."""
        plants = self._rules.plants if self._rules else []
        rows = [self._base.names.index(f"{name}.{key}") for key in ("p_kw", "q_kvar") for name in plants]
        return _FIRST_ROW + np.array(rows), np.repeat([[-1.0], [1.0]], len(plants), axis=0)

    def _probes(self) -> tuple[list[Probe], list[int]]:
        """The probes that the readings of a `CurtailmentLoop` need, and the row of each reading in the trace."""
        if not self._rules:
            return [], []
        voltage = "vm_pu" if self._inputs.network.terminals is None else "leg_vm_pu"
        places: list[tuple[str, int | None]] = [(voltage, self._rules.places[plant]) for plant in self._rules.watched]
        places += [("p_kw", meter.branch) for meter in self._rules.meters]
        probes, rows = list[Probe](), []
        for quantity, position in places:
            rows.append(EXCHANGE if position is None else self._probes_from + len(probes))
            if position is not None:
                probes.append(Probe(quantity, position, rows[-1]))
        return probes, rows

    def _new_sensitivity(self, number: int) -> tuple[Floats, Floats]:
        """For one topology: the derivative [reading, output] with the plants off, and a sign [reading, 1].

        The sign turns the flow at each meter into an export.
        """
        assert self._rules
        base, trace, count = self._base, self._buffers.trace, len(self._plant_rows[0])
        nudge_kw = 0.1 * self._rules.inverter_kva.max() + 1e-3
        step = np.argmax((base.topology_at == number) * (1 + base.solved))
        trace[_FIRST_ROW : self._probes_from] = np.append(base.table[:, step], np.zeros(len(self._buses)))[:, None]
        moves = np.array_split(nudge_kw * np.eye(count, count + 1, 1), count // self._width + 1, axis=1)
        readings = np.hstack([self._readings(number, outputs) for outputs in moves])
        sensitivity = np.nan_to_num(readings[:, 1:] - readings[:, :1]) / nudge_kw
        flows = zip(self._rules.meters, sensitivity[len(self._rules.watched) :, : count // 2], strict=True)
        directions = [1.0] * len(self._rules.watched) + [np.sign(row[meter.plants].sum()) for meter, row in flows]
        return sensitivity, np.array(directions)[:, None]

    def _flow(self, number: int) -> FastFlow:
        """The solver of one of the base case's topologies, with its taps and steps in place."""
        base = self._base.topologies[number]
        flow = self._flows.pop(base.changes) if base.changes in self._flows else self._new_flow(base)
        self._flows[base.changes] = flow
        if len(self._flows) > _FLOWS_KEPT:
            del self._flows[next(iter(self._flows))]
        if flow.adjust:
            self._movable.chosen[:] = base.positions
            flow.adjust.on(Clock())()
        return flow

    def _new_flow(self, base: BaseTopology) -> FastFlow:
        network, count, legs = self._inputs.network, len(self._buses), base.terms.legs
        # The batteries' injections are numbered on from the base case's, which has fewer components than rows.
        shift = len(self._base.table)
        rows, injections = shift + np.arange(count), shift + np.array(list(self._batteries.injection_of.values()))
        batteries = (self._buses, rows, np.ones(count), np.full(count, -1), injections)
        others: tuple[Any, ...] = base.terms[:5]
        columns: list[Any] = [np.concatenate(parts) for parts in zip(others, batteries, strict=True)]
        if own := [leg for each in self._batteries.legs_of.values() for leg in each]:
            added = Legs.of([leg._replace(injection=leg.injection + shift) for leg in own])
            legs = legs + added if legs else added
        terms = InjectionTerms(*columns)._replace(row=columns[1] + _FIRST_ROW, legs=legs)
        key = ("factors", base.changes, (), jit.enabled())
        factors = self._inputs.remember(key, lambda: factorise(base.topology))
        return FastFlow(base.topology, factors, terms, self._buffers, 1, self._movable, network)
