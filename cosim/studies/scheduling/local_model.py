"""The objective and the network's limits near one plan, as a convex program.

How the network answers the batteries near a plan: derivatives of the AC power flow, by finite differences.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.economics.tariff import DemandTerm
from cosim.studies.scheduling.conic import ConicProgram, ConicSolution, Terms
from cosim.studies.scheduling.energy_bounds import EnergyBounds
from cosim.studies.scheduling.problem import WORST_WEIGHT, HorizonProblem, StorageFormulation


class Quadratic(NamedTuple):
    """A power near a plan, all in units of the batteries' total rating."""

    value: Floats  # [step]
    slope: Floats  # [battery, step]
    curvature: Floats  # [battery, battery, step]; never negative


class Cuts(NamedTuple):
    """Tangents to limits: each says that constant + slope . power is at most 0."""

    limit: Ints
    step: Ints
    constant: Floats
    slope: Floats  # [cut, battery]


class Planes(NamedTuple):
    """Tangents to the import where plants are curtailed: each says that it is at least constant + slope . power.

    Charging there replaces curtailment, and not export. The import is the highest of these and its uncurtailed value.
    """

    step: Ints
    constant: Floats
    slope: Floats  # [plane, battery]

    @classmethod
    def none(cls, batteries: int) -> "Planes":
        return cls(np.zeros(0, np.int64), np.zeros(0), np.zeros((0, batteries)))

    def at(self, power: Floats) -> Floats:
        """[..., plane], from powers [..., battery, step]."""
        return np.asarray(self.constant + (self.slope.T * power[..., self.step]).sum(axis=-2))


def loss_near(problem: HorizonProblem, power_kw: Floats) -> Quadratic:
    return _near(problem, power_kw, lambda cases_kw: problem.feeder().flows(problem.steps, cases_kw).loss_kw)


def uncurtailed_import_near(problem: HorizonProblem, power_kw: Floats) -> Quadratic:
    return _near(problem, power_kw, lambda cases_kw: problem.feeder().import_kw(problem.steps, cases_kw, False))


def with_planes_at(planes: Planes, problem: HorizonProblem, power_kw: Floats) -> Planes:
    """Mends the planes where they miss the import of a plan. If they miss nothing, they are returned as they are.

    Once a plant is wholly curtailed the import is not convex, so a plane from elsewhere may be too high. It is dropped.
    """
    feeder, count, nudge_kw = problem.feeder(), len(power_kw), _nudge_kw(problem) / 100
    cases_kw = power_kw + nudge_kw * np.vstack([np.zeros(count), np.eye(count)])[:, :, None]
    power, tolerance = cases_kw / problem.base_kw, 0.05 * nudge_kw / problem.base_kw
    drawn = feeder.import_kw(problem.steps, cases_kw) / problem.base_kw
    holds = ~(planes.at(power) > drawn[:, planes.step] + tolerance).any(axis=0)
    kept = Planes._make(column[holds] for column in planes)
    modelled = feeder.import_kw(problem.steps, cases_kw[:1], False)[0] / problem.base_kw
    np.fmax.at(modelled, kept.step, kept.at(power[0]))
    steps = np.flatnonzero(np.isfinite(drawn).all(axis=0) & (drawn[0] > modelled + tolerance))
    if holds.all() and not len(steps):
        return planes
    slope = (drawn[1:] - drawn[0])[:, steps] * problem.base_kw / nudge_kw
    new = Planes(steps, drawn[0, steps] - (slope * power[0][:, steps]).sum(axis=0), slope.T)
    return Planes._make(map(np.concatenate, zip(kept, new, strict=True)))


def _near(problem: HorizonProblem, power_kw: Floats, values_kw: Callable[[Floats], Floats]) -> Quadratic:
    count, nudge_kw = len(power_kw), _nudge_kw(problem)
    pairs, unit = list(itertools.combinations(range(count), 2)), np.eye(count)
    moves = np.array([np.zeros(count), *unit, *-unit, *(unit[a] + unit[b] for a, b in pairs)])
    values = values_kw(power_kw + nudge_kw * moves[:, :, None]) / problem.base_kw
    return _fitted(values, pairs, count, nudge_kw / problem.base_kw)


def with_cuts_at(cuts: Cuts | None, problem: HorizonProblem, power_kw: Floats, broken: Bools) -> Cuts | None:
    """Adds a tangent for each limit that the plan breaks, in the steps marked `broken`.

    A tangent to a concave limit is too strict elsewhere, so it is taken again at this plan.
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


def _nudge_kw(problem: HorizonProblem) -> float:
    """Large enough that the power flow's tolerance does not show, even for a small battery on a large network."""
    return max(0.02 * problem.base_kw, 0.01 * float(abs(problem.net_load_kw).max()))


def _fitted(values: Floats, pairs: list[tuple[int, int]], count: int, nudge: float) -> Quadratic:
    """A step with no solution gets no slope."""
    middle, up, down = values[0], values[1 : 1 + count], values[1 + count : 1 + 2 * count]
    curvature = np.empty((count, count, len(middle)))
    curvature[range(count), range(count)] = up + down - 2 * middle
    for (a, b), both in zip(pairs, values[1 + 2 * count :], strict=True):
        curvature[a, b] = curvature[b, a] = both - up[a] - up[b] + middle
    sizes, axes = np.linalg.eigh(np.nan_to_num(curvature.T) / nudge**2)
    curvature = np.einsum("tak,tk,tbk->abt", axes, np.where(sizes > 1e-9, sizes, 0), axes)
    slope = np.where(np.isnan(up), middle - down, np.where(np.isnan(down), up - middle, (up - down) / 2)) / nudge
    return Quadratic(np.nan_to_num(middle), np.nan_to_num(slope), curvature)


# Objectives are scaled to change by about 1 when the batteries run at their rating for a step.
_PENALTY = 1e3  # for breaking a limit
_RESTRAINT = 1e-4  # on charging: of equally good plans, the one that cycles least is taken
_MARGIN = 1e-4  # of an excess: tangents come up to a limit from the wrong side

# Which piece of a step's import holds. Otherwise it is the number of a plane.
OPEN, _UNCURTAILED = -2, -1


class LocalModel(StorageFormulation):
    """`import_prices` is the worth of import in each step in the last model; it weighs the curvature of the losses."""

    def __init__(
        self, problem: HorizonProblem, power_kw: Floats, cuts: Cuts | None, planes: Planes, import_prices: Floats | None
    ) -> None:
        super().__init__(problem)
        self._around = power_kw / self.base_kw
        self._balance: slice | None = None
        self._premium = np.zeros(len(problem.steps))  # by how much export earns more than import costs
        self._planes = planes
        self._paid_to_curtail = np.zeros(len(problem.steps), bool)  # by a price below zero
        if problem.objective == "fuzzy":
            problem.memberships.maximise(self)
        elif problem.objective == "loss":
            self._minimise_loss(loss_near(problem, power_kw))
        else:
            self._add_import(uncurtailed_import_near(problem, power_kw), import_prices)
        if cuts and len(cuts.step):
            self._keep_to(cuts)

    def solve(
        self, all_energy_bounds: Sequence[EnergyBounds], sides: Ints, pieces: Ints, touching_kwh: Floats | None = None
    ) -> ConicSolution | None:
        """Where export earns more than import costs, `sides` says which price holds: 1 import, -1 export, 0 open.

        Where it would pay to curtail more than the rules do, `pieces` says which piece of the import holds.
        """
        program = self.bounded(all_energy_bounds, touching_kwh)
        if self._paid_to_curtail.any():
            self._hold_to(program, pieces)
        slope, constant = self._premium_lines(sides)
        if self._premium.any():
            program.cost(slope, self._import)
        solution, offset = program.solve(), float(constant.sum())
        return solution and solution._replace(value=solution.value + offset, bound=solution.bound + offset)

    def overcurtailed(self, solution: ConicSolution) -> Floats:
        """By how much each step's curtailment is above that of the rules, where that pays."""
        return self._highest_pieces(solution)[1]

    def pieces_of(self, solution: ConicSolution) -> Ints:
        return self._highest_pieces(solution)[0]

    def pieces_in(self, step: int) -> list[int]:
        return [_UNCURTAILED, *np.flatnonzero(self._planes.step == step).tolist()]

    def undercharged(self, solution: ConicSolution, sides: Ints) -> Floats:
        """By how much each step's cost is below the true one."""
        if not self._premium.any():
            return self._premium
        slope, constant = self._premium_lines(sides)
        drawn = solution.x[self._import]
        return np.asarray(self._premium * np.minimum(drawn, 0) - slope * drawn - constant)

    def sides_of(self, solution: ConicSolution) -> Ints:
        if not self._premium.any():
            return np.zeros(len(self._premium), np.int64)
        return np.where(solution.x[self._import] < 0, -1, 1) * (self._premium > 0)

    def import_prices(self, solution: ConicSolution) -> Floats | None:
        return solution.duals[self._balance] if self._balance else None

    def _highest_pieces(self, solution: ConicSolution) -> tuple[Ints, Floats]:
        """In each step, the piece that holds at these powers, and how far the import is above it."""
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
        program.at_most([(1.0, self._curtailed[pieces == _UNCURTAILED])], 0.0)
        step, constant, slope = Planes._make(column[pieces[pieces >= 0]] for column in self._planes)
        program.at_most([(1.0, self._import[step]), (-slope.T, self.power[:, step])], constant)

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
        balance: Terms = [(drawn.slope, self.power), (-1.0, self._import)]
        if len(self._planes.step):
            self._add_curtailment(idle, drawn.slope)
            balance.append((1.0, self._curtailed))
        self._balance = self.program.equal(balance, -idle)
        if self.problem.objective == "peak":
            self._add_peaks([DemandTerm(0, np.arange(steps), 1.0)], 1.0)
            self.program.cost(_RESTRAINT * min(24 / steps, 1), self.charge)
            guess, least = np.full(steps, 0.1 / steps), 0.01 / steps
        else:
            guess, least = self._minimise_cost(), 0.01
        self._add_curvature(drawn.curvature * np.maximum(guess if import_prices is None else import_prices, least))

    def _add_curtailment(self, idle: Floats, slope: Floats) -> None:
        """It lifts the import from its uncurtailed value, idle + slope . power, to the highest plane."""
        program, planes, step = self.program, self._planes, self._planes.step
        self._curtailed = program.variables(len(idle))
        has_plane = np.isin(np.arange(len(idle)), step)
        program.equal([(1.0, self._curtailed[~has_plane])], 0.0)
        program.at_most([(-1.0, self._curtailed[has_plane])], 0.0)
        program.at_most([(planes.slope.T, self.power[:, step]), (-1.0, self._import[step])], -planes.constant)
        np.maximum.at(self._import_range[1], step, planes.constant + abs(planes.slope).max(axis=1))
        # From above, a chord bounds it: between the most that it can be at full discharge and at full charge.
        ends = np.zeros((2, len(idle)))
        rise = planes.slope - slope.T[step]
        spread = np.ptp(rise, axis=1) / 2
        for end, total_power in zip(ends, (-1, 1), strict=True):
            np.maximum.at(end, step, planes.constant - idle[step] + total_power * (rise.min(axis=1) + spread) + spread)
        low, high = ends[:, has_plane]
        chord: Terms = [(1.0, self._curtailed[has_plane]), ((low - high) / 2, self.power[:, has_plane])]
        program.at_most(chord, (low + high) / 2 + _MARGIN)

    def _minimise_cost(self) -> Floats:
        """Returns the scaled price."""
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
        if bill.demand:
            self._add_peaks(bill.demand, step_h * scale)
        return price

    def _add_peaks(self, terms: Sequence[DemandTerm], scale: float) -> None:
        """A variable for each term's peak, which costs the term's rate over `scale`."""
        peaks = self.program.variables(len(terms))
        self.program.cost(np.array([term.rate_per_kw for term in terms]) / scale, peaks)
        for term, peak in zip(terms, peaks[:, None], strict=True):
            self.program.at_most([(1.0, self._import[term.steps]), (-1.0, peak)], 0.0)
        self.program.at_most([(-1.0, peaks)], -np.array([term.peak_kw for term in terms]) / self.base_kw)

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
