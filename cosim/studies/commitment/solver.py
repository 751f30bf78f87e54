"""Solve a commitment problem with HiGHS. One model serves many renewable profiles: only its bounds change."""

import math
import time
from functools import cached_property

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.errors import SolverError
from cosim.studies.commitment.branching import BranchAndCut
from cosim.studies.commitment.dispatch import DispatchModel
from cosim.studies.commitment.formulation import CommitmentFormulation
from cosim.studies.commitment.highs_model import Effort, HighsModel
from cosim.studies.commitment.problem import CommitmentProblem, Plan

_NOISE = 1e-6  # in the program's scale, where the largest power is between 1,000 and 10,000
_REPORTED_FAILURES = 6
_NONE = np.zeros(0, np.int64)  # of the columns


class InfeasibleError(SolverError):
    """No plan meets every requirement. The message says which fail, and when."""


class Solver:
    def __init__(self, problem: CommitmentProblem) -> None:
        self.problem = problem
        self._formulation = CommitmentFormulation(problem)
        self._lp, self._scale, self._whole = self._formulation.program.assemble()
        self._lower, self._upper = np.array(self._lp.col_lower_), np.array(self._lp.col_upper_)
        self._on = self._formulation.on.ravel()
        self._full = self._last = HighsModel(self._lp)
        self._values: Floats = np.zeros(0)  # of the last solution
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
        if not self._dispatch.fix(self._formulation.states(on), self._lower, self._upper):
            return math.inf
        found = self._optimise(self._dispatch, _NONE, Effort())
        return math.inf if found is None else found[0]

    def energy_prices(self) -> Floats:
        """After `price`: what one more kW of supply would save in each step."""
        columns = self._formulation.renewable
        return np.asarray(-self._last.reduced_costs(columns) / self._scale[columns])

    @cached_property
    def _dispatch(self) -> DispatchModel:
        formulation = self._formulation
        slacks = np.concatenate([slack.columns for slack in formulation.slacks])
        return DispatchModel(self._lp, formulation.state_columns, slacks, formulation.renewable)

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
        self, model: HighsModel, whole: Ints, effort: Effort, incumbent: Floats | None = None
    ) -> tuple[float, float] | None:
        """The objective and its bound, or None if infeasible. The columns in `whole` must be integers.

        Opposed flows, such as charge and discharge, rarely run together. Only then are their switches integers.
        """

        def run(whole: Ints) -> tuple[float, float] | None:
            if found := model.run(whole, effort, incumbent):
                self._last, self._values = model, model.values()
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
