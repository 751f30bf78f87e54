"""The batteries in a conic program. Power is in units of their total rating, and energy in that times a step."""

from collections.abc import Sequence

import numpy as np

from cosim.arrays import Floats
from cosim.studies.scheduling.conic import Program, Solution
from cosim.studies.scheduling.corridor import Corridor
from cosim.studies.scheduling.problem import Problem


class Formulation:
    """An objective adds its own terms to `program`. The arrays of columns are [battery, step].

    Discharge is `charge - power`. Nothing here keeps a battery from charging and discharging at once.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.program = problem, Program()
        self.base_kw, self.base_kwh = problem.base_kw, problem.base_kw * problem.step_h
        shape = len(problem.corridors), len(problem.steps)
        self.power, self.charge = self.program.variables(*shape), self.program.variables(*shape)
        self.stored = self.program.variables(shape[0], shape[1] + 1)
        for number, corridor in enumerate(problem.corridors):
            store, power, charge, stored = corridor.store, self.power[number], self.charge[number], self.stored[number]
            into, out_of = store.charge_efficiency, 1 / store.discharge_efficiency
            share = store.effective_h / store.step_h
            flows = [(share * (out_of - into), charge), (-share * out_of, power)]
            self.program.equal([(1.0, stored[1:]), (-store.kept, stored[:-1]), *flows], 0.0)

    def bounded(self, corridors: Sequence[Corridor], touching_kwh: Floats | None = None) -> Program:
        """The program within corridors. The stages are relaxed, or else tightened but for one course of energies."""
        program = self.program.copy()
        for number, corridor in enumerate(corridors):
            self._bound_energy(program, number, corridor)
            self._bound_power(program, number, corridor)
            if len(corridor.store.stages) > 1:
                self._bound_charging(program, number, corridor, touching_kwh)
        return program

    def stored_kwh(self, solution: Solution) -> Floats:
        return solution.x[self.stored] * self.base_kwh

    def wasted(self, solution: Solution) -> Floats:
        """The energy that each step loses by charging and discharging at once."""
        charge = solution.x[self.charge]
        stores = [corridor.store for corridor in self.problem.corridors]
        loss = np.array([[1 / store.discharge_efficiency - store.charge_efficiency] for store in stores])
        return np.asarray(np.minimum(charge, charge - solution.x[self.power]) * loss)

    def overreach(self, solution: Solution) -> Floats:
        """The energy that each step gains beyond what the stages allow."""
        pairs = zip(self.problem.corridors, self.stored_kwh(solution), strict=True)
        return np.array([(kwh[1:] - np.interp(kwh[:-1], *c.store.reach)) / self.base_kwh for c, kwh in pairs])

    def _bound_energy(self, program: Program, number: int, corridor: Corridor) -> None:
        stored, low, high = self.stored[number], corridor.low_kwh / self.base_kwh, corridor.high_kwh / self.base_kwh
        free = high - low > 1e-9
        program.equal([(1.0, stored[~free])], low[~free])
        program.at_most([(1.0, stored[free])], high[free])
        program.at_most([(-1.0, stored[free])], -low[free])

    def _bound_power(self, program: Program, number: int, corridor: Corridor) -> None:
        power, charge, up, down = self.power[number], self.charge[number], corridor.may_charge, corridor.may_discharge
        per_charge, per_discharge = self.base_kw / corridor.store.charge_kw, self.base_kw / corridor.store.discharge_kw
        program.equal([(1.0, charge[~up])], 0.0)
        program.equal([(1.0, charge[~down]), (-1.0, power[~down])], 0.0)
        program.at_most([(-1.0, charge[up])], 0.0)
        program.at_most([(-1.0, charge[down]), (1.0, power[down])], 0.0)
        program.at_most([(per_charge + per_discharge, charge), (-per_discharge, power)], 1.0)

    def _bound_charging(self, program: Program, number: int, corridor: Corridor, touching_kwh: Floats | None) -> None:
        lines = corridor.outer_lines() if touching_kwh is None else corridor.inner_lines(touching_kwh[number])
        rows = [(step, *line) for step in np.flatnonzero(corridor.may_charge).tolist() for line in lines[step]]
        at, slope, intercept = np.array(rows).reshape(-1, 3).T
        steps, stored = at.astype(np.int64), self.stored[number]
        program.at_most([(1.0, stored[steps + 1]), (-slope, stored[steps])], intercept / self.base_kwh)
