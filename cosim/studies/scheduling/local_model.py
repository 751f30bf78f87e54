"""A convex model of the objective and of the network's limits, valid near one plan.

Its slopes and curvatures are finite differences of the AC power flow. Power is in units of the batteries' total rating.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.economics.bill_program import BillProgram
from cosim.economics.cost_terms import CostTerms, DemandTerm
from cosim.studies.scheduling.conic import ConicProgram, ConicSolution, Terms
from cosim.studies.scheduling.problem import WORST_WEIGHT, HorizonProblem, StorageFormulation
from cosim.studies.scheduling.storage import EnergyBounds

# Objectives are scaled to change by about 1 when the batteries run at their rating for a step.
_PENALTY = 1e3  # for breaking a limit
_RESTRAINT = 1e-4  # a small cost of charging: of equally good plans, the one that cycles least is taken
_MARGIN = 1e-4  # kept from each limit, since tangents approach it from the side on which it is broken
# Which piece of a step's import holds: none chosen yet, or the uncurtailed import. From 0 up, it is a plane's number.
OPEN, _UNCURTAILED = -2, -1


class Quadratic(NamedTuple):
    """The loss or the import in each step, as a quadratic function of the batteries' powers near a plan."""

    value: Floats  # [step]
    slope: Floats  # [battery, step]
    curvature: Floats  # [battery, battery, step]; never negative


class Cuts(NamedTuple):
    """Linearised limits of the network. Each row says that constant + slope . power[:, step] <= 0."""

    limit: Ints
    step: Ints
    constant: Floats
    slope: Floats  # [cut, battery]


class Planes(NamedTuple):
    """Tangents to the import in steps with curtailment. Each row says that import >= constant + slope . power[:, step].

    In such a step charging lowers the curtailment, and the import hardly changes. So the import is piecewise: it is the
    highest of these planes and of its value without curtailment.
    """

    step: Ints
    constant: Floats
    slope: Floats  # [plane, battery]

    @classmethod
    def none(cls, batteries: int) -> "Planes":
        return cls(np.zeros(0, np.int64), np.zeros(0), np.zeros((0, batteries)))

    def at(self, power: Floats) -> Floats:
        """The value of each plane [..., plane], at powers [..., battery, step]."""
        return np.asarray(self.constant + (self.slope.T * power[..., self.step]).sum(axis=-2))


def with_planes_at(planes: Planes, problem: HorizonProblem, power_kw: Floats) -> Planes:
    """Adds planes in the steps where a plan's true import is above them. Returns the same object if nothing changes.

    Once a plant is wholly curtailed the import is not convex, so a plane from another plan may be too high. It is
    dropped.
    """
    feeder, count, nudge_kw = problem.feeder(), len(power_kw), _nudge_kw(problem) / 100
    cases_kw = power_kw + nudge_kw * np.vstack([np.zeros(count), np.eye(count)])[:, :, None]
    power, tolerance = cases_kw / problem.base_kw, 0.05 * nudge_kw / problem.base_kw
    imported = feeder.import_kw(problem.steps, cases_kw) / problem.base_kw
    holds = ~(planes.at(power) > imported[:, planes.step] + tolerance).any(axis=0)
    kept = Planes._make(column[holds] for column in planes)
    modelled = feeder.import_kw(problem.steps, cases_kw[:1], False)[0] / problem.base_kw
    np.fmax.at(modelled, kept.step, kept.at(power[0]))
    steps = np.flatnonzero(np.isfinite(imported).all(axis=0) & (imported[0] > modelled + tolerance))
    if holds.all() and not len(steps):
        return planes
    slope = (imported[1:] - imported[0])[:, steps] * problem.base_kw / nudge_kw
    new = Planes(steps, imported[0, steps] - (slope * power[0][:, steps]).sum(axis=0), slope.T)
    return Planes._make(map(np.concatenate, zip(kept, new, strict=True)))


def with_cuts_at(cuts: Cuts | None, problem: HorizonProblem, power_kw: Floats, broken: Bools) -> Cuts | None:
    """Adds a tangent for each limit that the plan breaks, in the steps marked `broken`.

    A tangent to a concave limit is too strict away from its own plan, so each of those is replaced by one at this plan.
    """
    feeder, count = problem.feeder(), len(power_kw)
    again = np.zeros((len(feeder.is_convex), len(broken)), bool)
    if cuts:
        stays = feeder.is_convex[cuts.limit]
        again[cuts.limit[~stays], cuts.step[~stays]] = True
        cuts = Cuts._make(column[stays] for column in cuts)
    steps = np.flatnonzero(broken | again.any(axis=0))
    if not len(steps):
        return cuts
    nudge_kw = _nudge_kw(problem) / 10
    moves = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])[:, :, None]
    excess = feeder.excesses(problem.steps[steps], power_kw[:, steps] + nudge_kw * moves)
    limit, place = np.nonzero(((excess[:, 0] > 0) | again[:, steps]) & np.isfinite(excess).all(axis=1))
    near, step = excess[limit, :, place], steps[place]
    slope = (near[:, 1 : 1 + count] - near[:, 1 + count :]) / (2 * nudge_kw)
    new = Cuts(limit, step, near[:, 0] - (slope * power_kw[:, step].T).sum(axis=1), slope * problem.base_kw)
    return Cuts._make(map(np.concatenate, zip(cuts, new, strict=True))) if cuts else new


class LocalModel(StorageFormulation):
    """The convex program around the plan `power_kw` [battery, step].

    The import has a curvature, which comes from the losses. It is moved from the constraints to the objective, where
    its weight is `import_prices`: the marginal cost of import in each step, from the duals of the previous model.
    """

    def __init__(
        self, problem: HorizonProblem, power_kw: Floats, cuts: Cuts | None, planes: Planes, import_prices: Floats | None
    ) -> None:
        super().__init__(problem)
        self._around = power_kw / self.base_kw
        self._balance: slice | None = None
        self._premium = np.zeros(len(problem.steps))  # by how much export earns more than import costs
        self._planes = planes
        self._paid_to_curtail = np.zeros(len(problem.steps), bool)  # where a price below zero rewards curtailment
        if problem.objective == "fuzzy":
            problem.memberships.maximise(self)
        elif problem.objective == "loss":
            self._minimise_loss(_near(problem, power_kw, lambda kw: problem.feeder().flows(problem.steps, kw).loss_kw))
        else:
            uncurtailed = _near(problem, power_kw, lambda kw: problem.feeder().import_kw(problem.steps, kw, False))
            self._add_import(uncurtailed, import_prices)
        if cuts and len(cuts.step):
            self._keep_to(cuts)

    def solve(
        self, batteries: Sequence[EnergyBounds], sides: Ints, pieces: Ints, touching_kwh: Floats | None = None
    ) -> ConicSolution | None:
        """Solves the model within the batteries' bounds. None if it is infeasible.

        `sides` [step] matters where export earns more than import costs: 1 takes the import price, -1 the export price,
        and 0 relaxes the choice. `pieces` [step] matters where curtailment is rewarded: it names the piece of the
        import that must hold, or is OPEN. For `touching_kwh`, see `bounded`.
        """
        program = self.bounded(batteries, touching_kwh)
        if self._paid_to_curtail.any():
            self._hold_to(program, pieces)
        slope, constant = self._premium_lines(sides)
        if self._premium.any():
            program.cost(slope, self._import)
        solution, offset = program.solve(), float(constant.sum())
        return solution and solution._replace(value=solution.value + offset, bound=solution.bound + offset)

    def overcurtailed(self, solution: ConicSolution) -> Floats:
        """[step]: by how much a solution curtails more than the controllers would, where that is rewarded."""
        return self._highest_pieces(solution)[1]

    def pieces_of(self, solution: ConicSolution) -> Ints:
        """[step]: the piece of the import that holds at a solution's powers."""
        return self._highest_pieces(solution)[0]

    def pieces_in(self, step: int) -> list[int]:
        return [_UNCURTAILED, *np.flatnonzero(self._planes.step == step).tolist()]

    def underpriced(self, solution: ConicSolution, sides: Ints) -> Floats:
        """[step]: by how much the relaxed cost of a solution is below its true cost."""
        if not self._premium.any():
            return self._premium
        slope, constant = self._premium_lines(sides)
        imported = solution.x[self._import]
        return np.asarray(self._premium * np.minimum(imported, 0) - slope * imported - constant)

    def sides_of(self, solution: ConicSolution) -> Ints:
        """[step]: 1 where a solution imports, -1 where it exports, and 0 where export has no premium."""
        if not self._premium.any():
            return np.zeros(len(self._premium), np.int64)
        return np.where(solution.x[self._import] < 0, -1, 1) * (self._premium > 0)

    def import_prices(self, solution: ConicSolution) -> Floats | None:
        return solution.duals[self._balance] if self._balance else None

    def _highest_pieces(self, solution: ConicSolution) -> tuple[Ints, Floats]:
        """In each step, the highest piece at a solution's powers, and how far its import is above that."""
        pieces, above = np.full(len(self._premium), OPEN), np.zeros(len(self._premium))
        if not self._paid_to_curtail.any():
            return pieces, above
        gaps = solution.x[self._import[self._planes.step]] - self._planes.at(solution.x[self.power])
        for step in np.flatnonzero(self._paid_to_curtail).tolist():
            own = self.pieces_in(step)
            distances = [solution.x[self._curtailed[step]], *gaps[own[1:]]]
            pieces[step], above[step] = own[np.argmin(distances)], min(distances)
        return pieces, above

    def _hold_to(self, program: ConicProgram, pieces: Ints) -> None:
        """Makes the import equal to the chosen piece, in each step that has one."""
        program.at_most([(1.0, self._curtailed[pieces == _UNCURTAILED])], 0.0)
        step, constant, slope = Planes._make(column[pieces[pieces >= 0]] for column in self._planes)
        program.at_most([(1.0, self._import[step]), (-slope.T, self.power[:, step])], constant)

    def _premium_lines(self, sides: Ints) -> tuple[Floats, Floats]:
        """The slope and constant of a line for premium x min(import, 0), in each step.

        That term is concave. Where the side is chosen it is a line already; elsewhere it is relaxed to its chord over
        the range of the import.
        """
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

    def _add_import(self, imported: Quadratic, import_prices: Floats | None) -> None:
        """Adds a variable for the import in each step, and the peak or the cost as the objective."""
        steps = len(imported.value)
        idle, swing = (
            imported.value - (imported.slope * self._around).sum(axis=0),
            abs(imported.slope).max(axis=0) + 1e-9,
        )
        self._import, self._import_range = self.program.variables(steps), (idle - swing, idle + swing)
        balance: Terms = [(imported.slope, self.power), (-1.0, self._import)]
        if len(self._planes.step):
            self._add_curtailment(idle, imported.slope)
            balance.append((1.0, self._curtailed))
        self._balance = self.program.equal(balance, -idle)
        if self.problem.objective == "peak":
            self._add_peaks(replace(self.problem.bill, demand=[DemandTerm(0, np.arange(steps), 1.0)], linked=()), 1.0)
            self.program.cost(_RESTRAINT * min(24 / steps, 1), self.charge)
            guess, least = np.full(steps, 0.1 / steps), 0.01 / steps
        else:
            guess, least = self._minimise_cost(), 0.01
        self._add_curvature(imported.curvature * np.maximum(guess if import_prices is None else import_prices, least))

    def _add_curtailment(self, idle: Floats, slope: Floats) -> None:
        """Adds a variable for curtailment, which raises the import from idle + slope . power to the highest plane."""
        program, planes, step = self.program, self._planes, self._planes.step
        self._curtailed = program.variables(len(idle))
        has_plane = np.isin(np.arange(len(idle)), step)
        program.equal([(1.0, self._curtailed[~has_plane])], 0.0)
        program.at_most([(-1.0, self._curtailed[has_plane])], 0.0)
        program.at_most([(planes.slope.T, self.power[:, step]), (-1.0, self._import[step])], -planes.constant)
        np.maximum.at(self._import_range[1], step, planes.constant + abs(planes.slope).max(axis=1))
        # Curtailment is at most the straight line between its highest values at full discharge and at full charge.
        ends = np.zeros((2, len(idle)))
        rise = planes.slope - slope.T[step]
        spread = np.ptp(rise, axis=1) / 2
        for end, total_power in zip(ends, (-1, 1), strict=True):
            np.maximum.at(end, step, planes.constant - idle[step] + total_power * (rise.min(axis=1) + spread) + spread)
        low, high = ends[:, has_plane]
        chord: Terms = [(1.0, self._curtailed[has_plane]), ((low - high) / 2, self.power[:, has_plane])]
        program.at_most(chord, (low + high) / 2 + _MARGIN)

    def _minimise_cost(self) -> Floats:
        """Adds the bill and the cost of discharging to the objective. Returns the scaled import price of each step."""
        program, bill, steps, step_h = self.program, self.problem.bill, len(self._import), self.problem.step_h
        dearest = np.abs([bill.price_per_kwh, bill.export_price_per_kwh]).max()
        dearest_peak = max((term.rate_per_kw for term in bill.demand), default=0.0) / step_h
        scale = float(dearest + dearest_peak / min(steps, 24)) or 1.0
        price, export_price = bill.price_per_kwh / scale, bill.export_price_per_kwh / scale
        program.cost(price, self._import)
        self._premium = np.maximum(export_price - price, 0)
        self._paid_to_curtail = (np.minimum(price, export_price) < 0) & np.isin(np.arange(steps), self._planes.step)
        lossy = np.flatnonzero((export_price < price) & (self._import_range[0] < 0))
        export = program.variables(len(lossy))
        program.cost((price - export_price)[lossy], export)
        program.at_most([(-1.0, export)], 0.0)
        program.at_most([(-1.0, export), (-1.0, self._import[lossy])], 0.0)
        discharge_cost = self.problem.discharge_cost_per_kwh[:, None] / scale
        program.cost(_RESTRAINT / 10 + discharge_cost, self.charge)
        program.cost(-discharge_cost, self.power)
        self._add_peaks(bill, step_h * scale)
        return price

    def _add_peaks(self, bill: CostTerms, scale: float) -> None:
        """Adds the demand charges, with their rates divided by `scale`."""
        BillProgram(self.program, self._import, self.base_kw, self.base_kw * scale).add_demand(bill)

    def _keep_to(self, cuts: Cuts) -> None:
        """Adds the limits as penalties. If they cannot be kept, the worst excess is minimised first."""
        steepest = abs(cuts.slope).max(axis=1)
        scale = float(np.clip(steepest.max(), 1e-6, 1))
        # A limit far out of reach is moved to just out of reach. The optimum is the same, and the numbers stay small.
        constant = np.minimum(cuts.constant + _MARGIN, 1.1 * steepest)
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


def _near(problem: HorizonProblem, power_kw: Floats, values_kw: Callable[[Floats], Floats]) -> Quadratic:
    """Fits a quadratic to a function of the powers [case, battery, step], around one plan."""
    count, nudge_kw = len(power_kw), _nudge_kw(problem)
    pairs, unit = list(itertools.combinations(range(count), 2)), np.eye(count)
    moves = np.array([np.zeros(count), *unit, *-unit, *(unit[a] + unit[b] for a, b in pairs)])
    values = values_kw(power_kw + nudge_kw * moves[:, :, None]) / problem.base_kw
    return _fitted(values, pairs, count, nudge_kw / problem.base_kw)


def _nudge_kw(problem: HorizonProblem) -> float:
    """The step of a finite difference. It is well above the power flow's tolerance, even for a small battery."""
    return max(0.02 * problem.base_kw, 0.01 * float(abs(problem.net_load_kw).max()))


def _fitted(values: Floats, pairs: list[tuple[int, int]], count: int, nudge: float) -> Quadratic:
    """`values` are at the plan, up and down for each battery, and up for each pair. NaN gives no slope."""
    middle, up, down = values[0], values[1 : 1 + count], values[1 + count : 1 + 2 * count]
    curvature = np.empty((count, count, len(middle)))
    curvature[range(count), range(count)] = up + down - 2 * middle
    for (a, b), both in zip(pairs, values[1 + 2 * count :], strict=True):
        curvature[a, b] = curvature[b, a] = both - up[a] - up[b] + middle
    sizes, axes = np.linalg.eigh(np.nan_to_num(curvature.T) / nudge**2)
    curvature = np.einsum("tak,tk,tbk->abt", axes, np.where(sizes > 1e-9, sizes, 0), axes)
    slope = np.where(np.isnan(up), middle - down, np.where(np.isnan(down), up - middle, (up - down) / 2)) / nudge
    return Quadratic(np.nan_to_num(middle), np.nan_to_num(slope), curvature)
