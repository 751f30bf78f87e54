"""The objective and the network's limits near one plan, as a convex program."""

from collections.abc import Sequence

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.studies.scheduling.conic import Solution, Terms
from cosim.studies.scheduling.corridor import Corridor
from cosim.studies.scheduling.formulation import Formulation
from cosim.studies.scheduling.problem import WORST_WEIGHT, Problem
from cosim.studies.scheduling.response import Cuts, Quadratic, loss_and_import

# Objectives are scaled to change by about 1 when the batteries run at their rating for a step.
_PENALTY = 1e3  # for breaking a limit
_RESTRAINT = 1e-4  # on charging: of equally good plans, the one that cycles least is taken
_MARGIN = 1e-4  # of an excess: tangents come up to a limit from the wrong side


class LocalModel(Formulation):
    """`import_prices` is the worth of import in each step in the last model; it weighs the curvature of the losses."""

    def __init__(self, problem: Problem, power_kw: Floats, cuts: Cuts | None, import_prices: Floats | None) -> None:
        super().__init__(problem)
        self._around = power_kw / self.base_kw
        self._balance: slice | None = None
        self._premium = np.zeros(len(problem.steps))  # by how much export earns more than import costs
        if problem.objective == "fuzzy":
            problem.memberships.maximise(self)
        elif problem.objective == "loss":
            self._minimise_loss(loss_and_import(problem, power_kw)[0])
        else:
            self._add_import(loss_and_import(problem, power_kw)[1], import_prices)
        if cuts and len(cuts.step):
            self._keep_to(cuts)

    def solve(self, corridors: Sequence[Corridor], sides: Ints, touching_kwh: Floats | None = None) -> Solution | None:
        """Where export earns more than import costs, `sides` says which price holds: 1 import, -1 export, 0 open."""
        program = self.bounded(corridors, touching_kwh)
        slope, constant = self._premium_lines(sides)
        if self._premium.any():
            program.cost(slope, self._import)
        solution = program.solve()
        return solution and solution._replace(value=solution.value + float(constant.sum()))

    def undercharged(self, solution: Solution, sides: Ints) -> Floats:
        """By how much each step's cost is below the true one."""
        if not self._premium.any():
            return self._premium
        slope, constant = self._premium_lines(sides)
        drawn = solution.x[self._import]
        return np.asarray(self._premium * np.minimum(drawn, 0) - slope * drawn - constant)

    def sides_of(self, solution: Solution) -> Ints:
        if not self._premium.any():
            return np.zeros(len(self._premium), np.int64)
        return np.where(solution.x[self._import] < 0, -1, 1) * (self._premium > 0)

    def import_prices(self, solution: Solution) -> Floats | None:
        return solution.duals[self._balance] if self._balance else None

    def _premium_lines(self, sides: Ints) -> tuple[Floats, Floats]:
        """The premium on export is concave in the import. Where the side is open, its chord stands in."""
        if not self._premium.any():
            return self._premium, self._premium
        lowest, highest = self._import_range
        share = (np.minimum(highest, 0) - np.minimum(lowest, 0)) / (highest - lowest)
        constant = np.where(sides == 0, np.minimum(lowest, 0) - share * lowest, 0.0)
        return self._premium * np.where(sides == 0, share, sides < 0), self._premium * constant

    def _minimise_loss(self, loss: Quadratic) -> None:
        scale = float(abs(loss.slope).max() + loss.curvature.max()) or 1.0
        self.program.cost(loss.slope / scale, self.power)
        self.program.cost(_RESTRAINT / 100, self.charge)
        self._add_curvature(loss.curvature / scale)

    def _add_curvature(self, curvature: Floats) -> None:
        self.program.square_cost(curvature, self.power[:, None], self.power[None])
        self.program.cost(-np.einsum("abt,bt->at", curvature, self._around), self.power)

    def _add_import(self, drawn: Quadratic, import_prices: Floats | None) -> None:
        steps = len(drawn.value)
        idle, swing = drawn.value - (drawn.slope * self._around).sum(axis=0), abs(drawn.slope).max(axis=0) + 1e-9
        self._import, self._import_range = self.program.variables(steps), (idle - swing, idle + swing)
        self._balance = self.program.equal([(drawn.slope, self.power), (-1.0, self._import)], -idle)
        if self.problem.objective == "peak":
            self._add_peaks(np.zeros(steps, np.int64), np.ones(1), np.zeros(1))
            self.program.cost(_RESTRAINT * min(24 / steps, 1), self.charge)
            guess, least = np.full(steps, 0.1 / steps), 0.01 / steps
        else:
            guess, least = self._minimise_cost(), 0.01
        self._add_curvature(drawn.curvature * np.maximum(guess if import_prices is None else import_prices, least))

    def _minimise_cost(self) -> Floats:
        """Returns the scaled price."""
        program, tariff, steps = self.program, self.problem.tariff, len(self._import)
        charge_per_kw = tariff.demand_charge_per_kw / self.problem.step_h
        dearest = np.abs([tariff.price_per_kwh, tariff.export_price_per_kwh]).max()
        scale = float(dearest + charge_per_kw.max() / min(steps, 24)) or 1.0
        price, export_price = tariff.price_per_kwh / scale, tariff.export_price_per_kwh / scale
        program.cost(price, self._import)
        self._premium = np.maximum(export_price - price, 0)
        lossy = np.flatnonzero((export_price < price) & (self._import_range[0] < 0))
        export = program.variables(len(lossy))
        program.cost((price - export_price)[lossy], export)
        program.at_most([(-1.0, export)], 0.0)
        program.at_most([(-1.0, export), (-1.0, self._import[lossy])], 0.0)
        discharge_cost = tariff.discharge_cost_per_kwh[:, None] / scale
        program.cost(_RESTRAINT / 10 + discharge_cost, self.charge)
        program.cost(-discharge_cost, self.power)
        if charge_per_kw.any():
            self._add_peaks(tariff.month, charge_per_kw / scale, tariff.paid_peak_kw / self.base_kw)
        return price

    def _add_peaks(self, period: Ints, cost: Floats, least: Floats) -> None:
        peaks = self.program.variables(len(cost))
        self.program.cost(cost, peaks)
        self.program.at_most([(1.0, self._import), (-1.0, peaks[period])], 0.0)
        self.program.at_most([(-1.0, peaks)], -least)

    def _keep_to(self, cuts: Cuts) -> None:
        """Softly, so that if the limits cannot be kept, the worst breach is least, and then the others."""
        sway = abs(cuts.slope).max(axis=1)
        scale = float(np.clip(sway.max(), 1e-6, 1))
        # A limit that is far out of reach pulls just as hard from nearer by, and leaves the solver its precision.
        constant = np.minimum(cuts.constant + _MARGIN, 1.1 * sway)
        steps = len(self.problem.steps)
        distinct, which = np.unique(cuts.limit * steps + cuts.step, return_inverse=True)
        broken, worst = self.program.variables(len(distinct)), self.program.variables(1)
        together = np.bincount(distinct % steps)[distinct % steps]
        self.program.cost(_PENALTY / np.minimum(together, 30), broken)
        self.program.cost(_PENALTY * WORST_WEIGHT, worst)
        self.program.at_most([(-1.0, broken)], 0.0)
        beyond = np.zeros(len(distinct))
        np.maximum.at(beyond, which, (cuts.constant + _MARGIN - constant) / scale)
        self.program.at_most([(1.0, broken), (-1.0, worst)], np.minimum(beyond.max() - beyond, 1e3))
        terms: Terms = [(cuts.slope.T / scale, self.power[:, cuts.step]), (-1.0, broken[which])]
        self.program.at_most(terms, -constant / scale)
