"""pandapower in the place of our solver, or beside it as a check."""

import math
from typing import TYPE_CHECKING

import numpy as np

from cosim.arrays import Complexes
from cosim.engine.jit import Call
from cosim.network.model import BASE_KW, Changes, Network
from cosim.network.reactive_limits import generator_table, measure_excess
from cosim.network.solver_arrays import Draws, Sheets
from cosim.network.solver_job import EXCHANGE, LOSS, STATUS

if TYPE_CHECKING:
    from cosim.network.reference import Solution


def draws_by_bus(draws: Draws, sheets: Sheets, column: int) -> Complexes:
    values = sheets.trace[:, column]
    terms = draws.power_kva * values[draws.row] * np.where(draws.share_row >= 0, values[draws.share_row], 1.0)
    total = np.zeros(len(sheets.vm_pu), complex)
    np.add.at(total, draws.bus, terms)
    return total


class ReferenceFlow:
    def __init__(
        self,
        network: Network,
        changes: Changes,
        formers: tuple[int, ...],
        draws: Draws,
        sheets: Sheets,
    ) -> None:
        from cosim.network.reference import Reference

        self._reference, self._state, self._draws, self._sheets = Reference(network), (changes, formers), draws, sheets
        topology = network.topology(changes, formers)
        self._generators = generator_table(topology, topology.pv_node).view(np.recarray)
        self.in_step = Call(lambda clock: self.solve(clock.column, clock.column + 1)), None

    def solve(self, first: int, end: int) -> None:
        for column in range(first, end):
            self._write(self._solution(column), column)

    def head_start(self, first: int, end: int) -> int:
        return end

    def begin(self, first: int, ready: int, end: int) -> None:
        """It runs on one thread, so all waits for `solve`."""

    def retry(self, column: int) -> None:
        """pandapower has nothing more to try."""

    def forget(self) -> None:
        """Each step starts afresh."""

    def differences(self, column: int) -> tuple[float, float]:
        """How far a solved column is from pandapower: in voltage, in p.u., and in loss, in kW."""
        solution, ours = self._solution(column), self._sheets.vm_pu[:, column]
        if solution is None or (np.isnan(solution.vm_pu) != np.isnan(ours)).any():
            return math.inf, math.inf
        voltage = np.fmax.reduce(abs(solution.vm_pu - ours), initial=0.0)
        return float(voltage), abs(solution.loss_kw - float(self._sheets.trace[LOSS, column]))

    def _solution(self, column: int) -> "Solution | None":
        power = draws_by_bus(self._draws, self._sheets, column)
        return self._reference.solve(*self._state, power.real, power.imag) if np.isfinite(power).all() else None

    def _write(self, solution: "Solution | None", column: int) -> None:
        sheets, trace = self._sheets, self._sheets.trace[:, column]
        if solution is None:
            trace[: EXCHANGE + 2 * sheets.islands] = trace[[probe.row for probe in sheets.probes]] = np.nan
            sheets.vm_pu[:, column] = sheets.loading_percent[:, column] = np.nan
            trace[STATUS] = 1
            return
        vm = sheets.vm_pu[:, column] = solution.vm_pu
        sheets.loading_percent[:, column] = solution.loading_percent
        excess = np.fmax.reduce(np.maximum(sheets.vm_min_pu - vm, vm - sheets.vm_max_pu), initial=0.0)
        loading = np.fmax.reduce(solution.loading_percent, initial=np.nan)
        extremes = (np.fmin.reduce(vm), np.fmax.reduce(vm), excess, loading)
        trace[:EXCHANGE] = (0, solution.loss_kw, solution.shunt_kw, *extremes)
        measure_excess(self._generators, solution.generator_q_kvar / BASE_KW, sheets.reactive, column)
        exchange = np.column_stack([solution.slack_p_kw, solution.slack_q_kvar]).ravel()
        trace[EXCHANGE:][: 2 * sheets.islands] = np.pad(exchange, (0, 2 * sheets.islands - len(exchange)))
        for probe in sheets.probes:
            value = getattr(solution, probe.quantity)[probe.position]
            trace[probe.row] = np.nan_to_num(value) if probe.quantity in ("p_kw", "q_kvar") else value
