"""How the network answers the batteries near a plan: derivatives of the AC power flow, by finite differences."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.studies.scheduling.problem import Problem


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


def loss_near(problem: Problem, power_kw: Floats) -> Quadratic:
    return _near(problem, power_kw, lambda cases_kw: problem.feeder().flows(problem.steps, cases_kw).loss_kw)


def uncurtailed_import_near(problem: Problem, power_kw: Floats) -> Quadratic:
    return _near(problem, power_kw, lambda cases_kw: problem.feeder().import_kw(problem.steps, cases_kw, False))


def with_planes_at(planes: Planes, problem: Problem, power_kw: Floats) -> Planes:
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


def _near(problem: Problem, power_kw: Floats, values_kw: Callable[[Floats], Floats]) -> Quadratic:
    count, nudge_kw = len(power_kw), _nudge_kw(problem)
    pairs, unit = list(itertools.combinations(range(count), 2)), np.eye(count)
    moves = np.array([np.zeros(count), *unit, *-unit, *(unit[a] + unit[b] for a, b in pairs)])
    values = values_kw(power_kw + nudge_kw * moves[:, :, None]) / problem.base_kw
    return _fitted(values, pairs, count, nudge_kw / problem.base_kw)


def with_cuts_at(cuts: Cuts | None, problem: Problem, power_kw: Floats, broken: Bools) -> Cuts | None:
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


def _nudge_kw(problem: Problem) -> float:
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
