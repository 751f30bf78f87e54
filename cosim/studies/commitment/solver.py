"""Solve a commitment problem with HiGHS. One model serves many renewable profiles: only its bounds change."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.errors import SolverError
from cosim.studies.commitment.formulation import CommitmentFormulation
from cosim.studies.commitment.problem import CommitmentProblem, Plan

_NOISE = 1e-6  # in the program's scale, where the largest power is between 1,000 and 10,000
_REPORTED_FAILURES = 6
# The relaxation is so tight that these searches cost more than they find.
_UNUSED_HEURISTICS = ("feasibility_jump", "rins", "rens", "root_reduced_cost")


class InfeasibleError(SolverError):
    """No plan meets every requirement. The message says which fail, and when."""


@dataclass(frozen=True)
class Effort:
    """When the solver may stop."""

    gap: float = 1e-6  # relative, between a plan and the bound
    time_limit_s: float = math.inf


class Solver:
    def __init__(self, problem: CommitmentProblem) -> None:
        import highspy

        self.problem = problem
        self._formulation = CommitmentFormulation(problem)
        lp, self._scale, self._whole = self._formulation.program.assemble()
        self._on = self._formulation.on.ravel()
        self._on_bounds = np.array(lp.col_lower_)[self._on], np.array(lp.col_upper_)[self._on]
        self._highs: Any = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("mip_pscost_minreliable", 0)
        for name in _UNUSED_HEURISTICS:
            self._highs.setOptionValue(f"mip_heuristic_run_{name}", False)
        self._highs.passModel(lp)

    def turn_to(self, problem: CommitmentProblem) -> "Solver":
        """A solver for another problem: this one, if only the renewables differ."""
        fits = np.abs(problem.renewable_kw).max() <= self._formulation.most_renewable_kw
        if not (fits and problem.same_but_for_renewables(self.problem)):
            return Solver(problem)
        self.problem = problem
        columns = self._formulation.renewable
        available = problem.renewable_kw / self._scale[columns]
        self._bound(columns, np.minimum(available, 0), available)
        return self

    def solve(self, effort: Effort, start: Bools | None = None, free: Bools | None = None) -> Plan:
        """The cheapest plan. `start` is a commitment to improve on; with `free`, only those entries may change."""
        incumbent = self._values() if start is not None and math.isfinite(self.price(start)) else None
        lower, upper = self._on_bounds
        if start is not None and free is not None:
            lower, upper = (np.where(free.ravel(), limit, start.ravel()) for limit in (lower, upper))
        self._bound(self._on, lower, upper)
        found = self._optimise(self._whole, effort, incumbent)
        if found is None:
            raise InfeasibleError(Solver(self.problem)._explain(effort) if free is None else "no plan is this near")
        objective, bound = found
        plan = self.plan(objective, bound if free is None else -math.inf)
        # Within the solver's tolerance a unit can be a millionth on, which would unbalance a replay.
        exact = self.price(plan.on)
        return self.plan(exact, min(plan.bound, exact)) if math.isfinite(exact) else plan

    def plan(self, objective: float, bound: float = -math.inf) -> Plan:
        """The plan that was last solved or priced."""
        return self._formulation.plan(self._values() * self._scale, objective, bound)

    def price(self, on: Bools) -> float:
        """The cost of the best dispatch of a given commitment: infinite if it has none."""
        fixed = on.ravel().astype(float)
        if np.any(fixed < self._on_bounds[0]) or np.any(fixed > self._on_bounds[1]):
            return math.inf
        self._bound(self._on, fixed, fixed)
        found = self._optimise(self._whole[:0], Effort(), None)
        return math.inf if found is None else found[0]

    def energy_prices(self) -> Floats:
        """After `price`: what one more kW of supply would save in each step."""
        if not self._solution.dual_valid:
            return np.zeros(self.problem.steps)
        columns = self._formulation.renewable
        return np.asarray(-np.array(self._solution.col_dual)[columns] / self._scale[columns])

    def _optimise(self, whole: Ints, effort: Effort, incumbent: Floats | None) -> tuple[float, float] | None:
        """The objective and its bound, or None if infeasible. The columns in `whole` must be integers.

        Opposed flows, such as charge and discharge, rarely run together. Only then are their switches integers.
        """
        found = self._run(whole, effort, incumbent)
        opposed = self._formulation.opposed
        if found is None or not opposed:
            return found
        values = self._values()
        if all(np.minimum(values[pair.forward], values[pair.backward]).max() <= _NOISE for pair in opposed):
            return found
        if incumbent is not None:
            for pair in opposed:
                incumbent[pair.switch] = incumbent[pair.forward] > incumbent[pair.backward]
        return self._run(np.concatenate([whole, *(pair.switch for pair in opposed)]), effort, incumbent)

    def _run(self, whole: Ints, effort: Effort, incumbent: Floats | None) -> tuple[float, float] | None:
        highs = self._highs
        self._set_whole(whole, True)
        highs.setOptionValue("mip_rel_gap", effort.gap)
        highs.setOptionValue("time_limit", effort.time_limit_s if whole.size else math.inf)
        # Presolve helps to find a good plan. Given one, the proof takes about half as long without it.
        highs.setOptionValue("presolve", "choose" if incumbent is None else "off")
        if incumbent is not None and whole.size:
            highs.setSolution(len(incumbent), np.arange(len(incumbent), dtype=np.int32), incumbent)
        highs.run()
        status, info = highs.getModelStatus().name, highs.getInfo()
        self._solution = highs.getSolution()
        objective = info.objective_function_value
        bound = min(info.mip_dual_bound, objective) if whole.size else objective
        has_plan = info.primal_solution_status == 2
        self._set_whole(whole, False)
        if status == "kOptimal" or (status == "kTimeLimit" and has_plan):
            return objective, bound
        if status in ("kInfeasible", "kUnboundedOrInfeasible"):  # every flow is bounded
            return None
        if status == "kTimeLimit":
            raise SolverError(f"No commitment was found in {effort.time_limit_s:g} s. Raise commitment.time_limit.")
        raise SolverError(f"HiGHS could not solve the commitment problem: it ended with status {status[1:]}.")

    def _explain(self, effort: Effort) -> str:
        """Say why the problem is infeasible: relax every requirement, the balance last, and list those that fail."""
        slacks = self._formulation.slacks
        cost = np.zeros(len(self._scale))
        for slack in slacks:
            cost[slack.columns] = slack.weight
            self._bound(slack.columns, np.zeros(self.problem.steps), np.full(self.problem.steps, np.inf))
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        if self._optimise(self._whole, Effort(1e-4, effort.time_limit_s), None) is None:
            return "No commitment is possible: a unit cannot leave its initial state within its ramp limits."
        values = self._values()
        failures = [
            f"at {self.problem.label(step)} " + slack.failure.format(f"{values[column] * self._scale[column]:,.6g}")
            for step in range(self.problem.steps)
            for slack in slacks
            if values[column := slack.columns[step]] > _NOISE
        ]
        more = len(failures) - _REPORTED_FAILURES
        listed = "; ".join(failures[:_REPORTED_FAILURES]) + (f"; and {more} more" if more > 0 else "")
        return f"No commitment meets every requirement. In the nearest plan, {listed}."

    def _values(self) -> Floats:
        return np.array(self._solution.col_value)

    def _bound(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def _set_whole(self, columns: Ints, whole: bool) -> None:
        if columns.size:
            kinds = np.full(len(columns), whole, dtype=np.uint8)
            self._highs.changeColsIntegrality(len(columns), columns.astype(np.int32), kinds)
