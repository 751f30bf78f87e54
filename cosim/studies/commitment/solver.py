"""Solve a commitment problem with HiGHS. One model serves many renewable profiles: only its bounds change."""

import math
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.errors import SolverError
from cosim.studies.commitment.branching import BranchAndCut
from cosim.studies.commitment.dispatch import DispatchProgram
from cosim.studies.commitment.formulation import CommitmentFormulation
from cosim.studies.commitment.problem import CommitmentProblem, Plan

_NOISE = 1e-6  # in the program's scale, where the largest power is between 1,000 and 10,000
_REPORTED_FAILURES = 6
_NONE = np.zeros(0, np.int64)  # of the columns
# The relaxation is so tight that these searches cost more than they find.
_UNUSED_HEURISTICS = ("feasibility_jump", "rins", "rens", "root_reduced_cost")


class InfeasibleError(SolverError):
    """No plan meets every requirement. The message says which fail, and when."""


@dataclass(frozen=True)
class Effort:
    """When the solver may stop."""

    gap: float = 1e-6  # relative, between a plan and the bound
    time_limit_s: float = math.inf


class _HighsModel:
    """One program in HiGHS, which keeps its basis from solve to solve."""

    def __init__(self, lp: Any) -> None:
        import highspy

        self.highs: Any = highspy.Highs()
        self.highs.setOptionValue("output_flag", False)
        self.highs.setOptionValue("mip_pscost_minreliable", 0)
        for name in _UNUSED_HEURISTICS:
            self.highs.setOptionValue(f"mip_heuristic_run_{name}", False)
        self.highs.passModel(lp)

    def bound(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self.highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def run(self, whole: Ints, effort: Effort, incumbent: Floats | None) -> tuple[float, float] | None:
        """The objective and its bound, or None if infeasible. The columns in `whole` must be integers."""
        highs = self.highs
        self._set_whole(whole, True)
        highs.setOptionValue("mip_rel_gap", effort.gap)
        highs.setOptionValue("time_limit", effort.time_limit_s if whole.size else math.inf)
        # Presolve helps to find a good plan. Given one, the proof takes about half as long without it.
        highs.setOptionValue("presolve", "choose" if incumbent is None else "off")
        if incumbent is not None and whole.size:
            highs.setSolution(len(incumbent), np.arange(len(incumbent), dtype=np.int32), incumbent)
        highs.run()
        status, info = highs.getModelStatus().name, highs.getInfo()
        self.solution = highs.getSolution()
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

    def _set_whole(self, columns: Ints, whole: bool) -> None:
        if columns.size:
            kinds = np.full(len(columns), whole, dtype=np.uint8)
            self.highs.changeColsIntegrality(len(columns), columns.astype(np.int32), kinds)


class Solver:
    def __init__(self, problem: CommitmentProblem) -> None:
        self.problem = problem
        self._formulation = CommitmentFormulation(problem)
        self._lp, self._scale, self._whole = self._formulation.program.assemble()
        self._lower, self._upper = np.array(self._lp.col_lower_), np.array(self._lp.col_upper_)
        self._on = self._formulation.on.ravel()
        self._full = _HighsModel(self._lp)
        self._branching = BranchAndCut(self._full.highs, self._formulation.on, problem)

    def turn_to(self, problem: CommitmentProblem) -> "Solver":
        """A solver for another problem: this one, if only the renewables differ."""
        fits = np.abs(problem.renewable_kw).max() <= self._formulation.most_renewable_kw
        if not (fits and problem.same_but_for_renewables(self.problem)):
            return Solver(problem)
        self.problem = problem
        columns = self._formulation.renewable
        available = problem.renewable_kw / self._scale[columns]
        self._lower[columns], self._upper[columns] = np.minimum(available, 0), available
        return self

    def solve(self, effort: Effort, start: Bools | None = None, free: Bools | None = None) -> Plan:
        """The cheapest plan. `start` is a commitment to improve on; with `free`, only those entries may change."""
        columns = self._formulation.renewable
        self._full.bound(columns, self._lower[columns], self._upper[columns])
        self._branching.turn_to(self.problem)
        lower, upper = self._lower[self._on], self._upper[self._on]
        if start is None:
            self._full.bound(self._on, lower, upper)
            found = self._optimise(self._full, self._whole, effort)
        else:
            if free is not None:
                lower, upper = (np.where(free.ravel(), limit, start.ravel()) for limit in (lower, upper))
            found = self._improve(start, lower, upper, effort)
        if found is None:
            raise InfeasibleError(Solver(self.problem)._explain(effort) if free is None else "no plan is this near")
        objective, bound = found
        plan = self.plan(objective, bound if free is None else -math.inf)
        # Within the solver's tolerance a unit can be a millionth on, which would unbalance a replay.
        fixed = plan.on.ravel().astype(float)
        self._full.bound(self._on, fixed, fixed)
        exact = self._optimise(self._full, _NONE, Effort())
        return self.plan(exact[0], min(plan.bound, exact[0])) if exact else plan

    def plan(self, objective: float, bound: float = -math.inf) -> Plan:
        """The plan that was last solved or priced."""
        return self._formulation.plan(self._values * self._scale, objective, bound)

    def price(self, on: Bools) -> float:
        """The cost of the best dispatch of a given commitment: infinite if it has none."""
        program, model, held = self._dispatch
        if (bounds := program.bounds(self._formulation.states(on), self._lower, self._upper)) is None:
            return math.inf
        changed = np.flatnonzero((bounds != held).any(axis=0))
        held[:] = bounds
        model.bound(changed, *held[:, changed].copy("C"))
        found = self._optimise(model, _NONE, Effort())
        return math.inf if found is None else found[0]

    def energy_prices(self) -> Floats:
        """After `price`: what one more kW of supply would save in each step."""
        if not self._solution.dual_valid:
            return np.zeros(self.problem.steps)
        columns, duals = self._formulation.renewable, self._solution.col_dual
        return np.asarray(-np.array([duals[column] for column in columns]) / self._scale[columns])

    @cached_property
    def _dispatch(self) -> tuple[DispatchProgram, _HighsModel, Floats]:
        """The smaller program that prices commitments, its model, and the bounds that the model holds."""
        program = DispatchProgram(self._lp, self._formulation.state_columns)
        model = _HighsModel(program.lp)
        model.highs.setOptionValue("simplex_scale_strategy", 0)
        return program, model, np.array([self._lp.col_lower_, self._lp.col_upper_])

    def _improve(self, start: Bools, lower: Floats, upper: Floats, effort: Effort) -> tuple[float, float] | None:
        """As `_optimise`, from a commitment and within bounds on the on variables. A short search is tried first."""
        cost, began = self.price(start), time.monotonic()
        incumbent = self._values if math.isfinite(cost) else None
        if optimum := self._branching.search(lower, upper, cost, effort.gap, effort.time_limit_s / 2):
            if (values := incumbent if optimum.values is None else optimum.values) is None:
                return None
            if not self._are_opposed(values):
                self._values = values
                return optimum.objective, optimum.bound
        self._full.bound(self._on, lower, upper)
        left_s = max(effort.time_limit_s - (time.monotonic() - began), effort.time_limit_s / 2)
        return self._optimise(self._full, self._whole, Effort(effort.gap, left_s), incumbent)

    def _optimise(
        self, model: _HighsModel, whole: Ints, effort: Effort, incumbent: Floats | None = None
    ) -> tuple[float, float] | None:
        """The objective and its bound, or None if infeasible. The columns in `whole` must be integers.

        Opposed flows, such as charge and discharge, rarely run together. Only then are their switches integers.
        """

        def run(whole: Ints) -> tuple[float, float] | None:
            found = model.run(whole, effort, incumbent)
            self._solution, self._values = model.solution, np.array(model.solution.col_value, dtype=float)
            return found

        found, opposed = run(whole), self._formulation.opposed
        if found is None or not self._are_opposed(self._values):
            return found
        if incumbent is not None:
            for pair in opposed:
                incumbent[pair.switch] = incumbent[pair.forward] > incumbent[pair.backward]
        return run(np.concatenate([whole, *(pair.switch for pair in opposed)]))

    def _are_opposed(self, values: Floats) -> bool:
        pairs = self._formulation.opposed
        return any(np.minimum(values[pair.forward], values[pair.backward]).max() > _NOISE for pair in pairs)

    def _explain(self, effort: Effort) -> str:
        """Say why the problem is infeasible: relax every requirement, the balance last, and list those that fail."""
        slacks = self._formulation.slacks
        cost = np.zeros(len(self._scale))
        for slack in slacks:
            cost[slack.columns] = slack.weight
            self._full.bound(slack.columns, np.zeros(self.problem.steps), np.full(self.problem.steps, np.inf))
        self._full.highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        if self._optimise(self._full, self._whole, Effort(1e-4, effort.time_limit_s)) is None:
            return "No commitment is possible: a unit cannot leave its initial state within its ramp limits."
        values = self._values
        failures = [
            f"at {self.problem.label(step)} " + slack.failure.format(f"{values[column] * self._scale[column]:,.6g}")
            for step in range(self.problem.steps)
            for slack in slacks
            if values[column := slack.columns[step]] > _NOISE
        ]
        more = len(failures) - _REPORTED_FAILURES
        listed = "; ".join(failures[:_REPORTED_FAILURES]) + (f"; and {more} more" if more > 0 else "")
        return f"No commitment meets every requirement. In the nearest plan, {listed}."
