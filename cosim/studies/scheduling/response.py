"""How the network answers the batteries near a plan: derivatives of the AC power flow, by finite differences."""

import itertools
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


def loss_and_import(problem: Problem, power_kw: Floats) -> tuple[Quadratic, Quadratic]:
    count, nudge_kw = len(power_kw), _nudge_kw(problem)
    pairs, unit = list(itertools.combinations(range(count), 2)), np.eye(count)
    moves = np.array([np.zeros(count), *unit, *-unit, *(unit[a] + unit[b] for a, b in pairs)])
    flows = problem.feeder().flows(problem.steps, power_kw + nudge_kw * moves[:, :, None])
    nudge = nudge_kw / problem.base_kw
    loss, drawn = (_fitted(kw / problem.base_kw, pairs, count, nudge) for kw in (flows.loss_kw, flows.import_kw))
    return loss, drawn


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
