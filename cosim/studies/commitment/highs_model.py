"""One program in HiGHS, and when its solve may stop."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.errors import SolverError

# The relaxation is so tight that these searches cost more than they find.
_UNUSED_HEURISTICS = ("feasibility_jump", "rins", "rens", "root_reduced_cost")


@dataclass(frozen=True)
class Effort:
    """When the solver may stop."""

    gap: float = 1e-6  # relative, between a plan and the bound
    time_limit_s: float = math.inf


class HighsModel:
    """It keeps its basis from solve to solve."""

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

    def values(self) -> Floats:
        """Of all columns, after `run`."""
        values = self._solution.col_value
        return np.fromiter(values, float, len(values))

    def reduced_costs(self, columns: Ints) -> Floats:
        """After `run`. They are zero if it had integers."""
        duals = self._solution.col_dual
        return np.array([duals[column] if self._solution.dual_valid else 0.0 for column in columns.tolist()])

    def _set_whole(self, columns: Ints, whole: bool) -> None:
        if columns.size:
            kinds = np.full(len(columns), whole, dtype=np.uint8)
            self.highs.changeColsIntegrality(len(columns), columns.astype(np.int32), kinds)
