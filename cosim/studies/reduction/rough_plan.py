"""A quick stand-in for the plans of `day_ahead`, for all horizons of a run at once. It only serves to choose days.

In each step, the objective is taken as a convex, piecewise linear function of the energy that the battery gains. If
stored energy has a value, the battery then takes each piece that costs less than that value. So the energy after a step
is a rising function of the value, and one pass forwards and one backwards give the optimum.
"""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.device import Controller, roles
from cosim.device.forecasts import outlook
from cosim.economics.tariff import Tariff
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.schedule import Planning
from cosim.studies.reduction.drivers import Drivers
from cosim.studies.reduction.estimate import Estimate, NetworkEstimate
from cosim.studies.scheduling.planner import horizon_starts, om_per_kwh
from cosim.studies.scheduling.rules import batteries_of
from cosim.studies.scheduling.storage import StorageModel

_VALUES = 48  # of stored energy, in each horizon
_SHARES = np.linspace(0, 1, 4)  # of the rating, at which the objective has a corner
_PENALTY = 1e3  # on a kW beyond a limit, as a multiple of the objective's steepest slope


def rough_plans_kw(
    rule: Controller, whole: Scenario, drivers: Drivers, estimate: NetworkEstimate, others_kva: Mapping[str, Complexes]
) -> dict[str, Floats]:
    """The power of each of the rule's batteries. They are planned in turn, each around those before it."""
    plans_kw: dict[str, Floats] = {}
    for name in batteries_of(whole, rule.target):
        battery, steps = cast(roles.Storage, whole.components[name]), drivers.timeline.steps
        store, plans_kw[name] = StorageModel.of(battery, drivers.timeline.step_h), np.zeros(steps)
        if store.is_usable and whole.components[name].in_service:
            around = {**others_kva, **{other: power_kw.astype(complex) for other, power_kw in plans_kw.items()}}
            powers_kw = (-store.discharge_kw, 0.0, store.charge_kw)
            cases = [estimate.of(around | {name: np.full(steps, power_kw, complex)}) for power_kw in powers_kw]
            plans_kw[name] = _RoughPlan(rule, name, store, whole, drivers, cases).power_kw()
    return plans_kw


class _RoughPlan:
    """Of one battery. `cases` are the estimates with it at full discharge, idle, and at full charge."""

    def __init__(
        self,
        rule: Controller,
        name: str,
        store: StorageModel,
        whole: Scenario,
        drivers: Drivers,
        cases: Sequence[Estimate],
    ) -> None:
        self._options = options = cast(Planning, rule)
        self._store, self._whole, self._drivers, timeline = store, whole, drivers, drivers.timeline
        battery, steps = cast(roles.Storage, whole.components[name]), np.arange(timeline.steps)
        self._wear_per_kwh = options.wear_cost_per_kwh + om_per_kwh(battery)
        end = options.end_soc.get(name, "cyclic") if isinstance(options.end_soc, dict) else options.end_soc
        end_soc = {"cyclic": battery.soc_initial, "free": battery.soc_min}[end] if isinstance(end, str) else end
        self._end_kwh, self._starts = end_soc * store.capacity_kwh, horizon_starts(options.horizon, timeline, steps)
        lag = outlook("", np.zeros(0), rule.forecast, timeline.step_s).lag
        expected = np.where(steps >= lag, steps - lag, steps)
        self._import_kw = np.array([case.import_kw for case in cases])[:, expected]
        self._stress = np.array([case.stress for case in cases])[:, :, expected].transpose(1, 0, 2)
        self._least_kw, self._most_kw = (
            np.full(len(steps), rating_kw) * (drivers.inputs.share_of(window) == 0 if window else 1)
            for rating_kw, window in ((-store.discharge_kw, options.no_discharge), (store.charge_kw, options.no_charge))
        )

    def power_kw(self) -> Floats:
        options, drivers, store = self._options, self._drivers, self._store
        tariff = Tariff.of(self._whole.components.values())
        bill, objective = tariff.step_terms(drivers.price), options.objective
        if objective == "auto":
            pays = tariff.charges_demand or options.wear_cost_per_kwh or np.ptp(bill.marginal_price(self._import_kw[1]))
            objective = "cost" if pays and not options.expected_loss else "loss" if self._stress[0].any() else "peak"
        low_kw, high_kw = self._within_limits_kw()
        if objective == "cost" and tariff.charges_demand:
            high_kw = np.minimum(high_kw, self._reaching(self._import_kw, self._billed_peaks_kw(tariff)))
        corners_kw = self._corners_kw(low_kw, high_kw, self._reaching(self._import_kw, 0.0))
        import_kw = self._between(self._import_kw, corners_kw)
        if objective == "cost":
            cost = bill.energy_cost_per_h(import_kw) + self._wear_per_kwh * np.maximum(-corners_kw, 0)
        elif objective == "loss":
            cost = self._between(self._stress[0], corners_kw)
        else:
            cost = self._unevenness(import_kw)
        steepest = np.ptp(cost, axis=0).max() / store.discharge_kw or 1.0
        beyond_kw = np.maximum(corners_kw - high_kw, 0) + np.maximum(low_kw - corners_kw, 0)
        # Of plans that cost the same, it takes the most even one.
        cost += steepest * (_PENALTY * beyond_kw + 1e-4 * corners_kw**2 / store.discharge_kw)
        return self._optimum_kw(corners_kw, cost)

    def _unevenness(self, import_kw: Floats) -> Floats:
        """Any convex function of the import is least where the import is as level as it can be."""
        return np.asarray((import_kw - import_kw.min()) ** 2)

    def _billed_peaks_kw(self, tariff: Tariff) -> Floats:
        """In each step, the import that adds to no demand charge: the highest so far that the battery had to allow."""
        terms, free_kw = tariff.demand_terms(self._drivers.timeline), np.full(len(self._most_kw), np.inf)
        corners_kw = self._corners_kw()
        level_kw = self._optimum_kw(corners_kw, self._unevenness(self._between(self._import_kw, corners_kw)))
        import_kw = self._between(self._import_kw, level_kw)
        for term in terms:
            horizon = np.searchsorted(self._starts, term.steps, "right") - 1
            peaks_kw = np.full(len(self._starts), self._import_kw[0, term.steps].max())
            np.maximum.at(peaks_kw, horizon, import_kw[term.steps])
            if term.rate_per_kw:
                free_kw[term.steps] = np.minimum(free_kw[term.steps], np.maximum.accumulate(peaks_kw)[horizon])
        return free_kw

    def _within_limits_kw(self) -> tuple[Floats, Floats]:
        """The least and the most power that keep to the limits on voltage, loading, import and export."""
        low_kw, high_kw, drivers = self._least_kw, self._most_kw, self._drivers
        if not self._options.keep_limits:
            return low_kw, high_kw
        _, vm_min_pu, vm_max_pu, loading, _ = self._stress
        most, (lowest_pu, highest_pu) = self._whole.network.loading_max_percent, map(np.median, drivers.vm_limits_pu)
        # Quantities that rise with the power, each with its upper or its lower limit.
        high: list[tuple[Floats, Any]] = [
            (self._import_kw, drivers.price("import_limit_kw")),
            (-vm_min_pu, -lowest_pu),
            (np.where(loading[2] > loading[0], loading, 0.0), most),
        ]
        low: list[tuple[Floats, Any]] = [
            (self._import_kw, -drivers.price("export_limit_kw")),
            (-vm_max_pu, -highest_pu),
            (np.where(loading[2] < loading[0], -loading, 0.0), -most),
        ]
        for values, limit in high:
            high_kw = np.where(values[2] > limit, np.minimum(high_kw, self._reaching(values, limit)), high_kw)
        for values, limit in low:
            low_kw = np.where(values[0] < limit, np.maximum(low_kw, self._reaching(values, limit)), low_kw)
        return low_kw, high_kw

    def _corners_kw(self, *further_kw: Floats) -> Floats:
        """[corner, step], in rising order."""
        shares = [*(_SHARES[1:, None] * self._least_kw), *(_SHARES[:, None] * self._most_kw)]
        return np.sort(np.clip([*shares, *further_kw], self._least_kw, self._most_kw), axis=0)

    def _between(self, cases: Floats, power_kw: Floats) -> Floats:
        """A quantity at some powers, from the parabola through its three cases."""
        down_kw, up_kw = self._store.discharge_kw, self._store.charge_kw
        below, above = (cases[1] - cases[0]) / down_kw, (cases[2] - cases[1]) / up_kw
        return np.asarray(cases[1] + power_kw * (below + (above - below) * (power_kw + down_kw) / (down_kw + up_kw)))

    def _reaching(self, cases: Floats, level: Floats | float) -> Floats:
        """The power at which a quantity that rises with it has a level."""
        is_above = level > cases[1]
        rating_kw = np.where(is_above, self._store.charge_kw, -self._store.discharge_kw)
        change = np.where(is_above, cases[2], cases[0]) - cases[1]
        return np.asarray(rating_kw * np.minimum(abs(level - cases[1]) / np.maximum(abs(change), 1e-12), 1))

    def _optimum_kw(self, corners_kw: Floats, cost: Floats) -> Floats:
        store = self._store
        into, out_of = store.charge_efficiency * store.effective_h, store.effective_h / store.discharge_efficiency
        gains_kwh = np.minimum(corners_kw * into, corners_kw * out_of)
        gained_kwh = _best_gains_kwh(store, self._end_kwh, self._starts, gains_kwh, cost)
        return np.asarray(np.maximum(gained_kwh / into, gained_kwh / out_of))


def _best_gains_kwh(store: StorageModel, end_kwh: float, starts: Ints, gains_kwh: Floats, cost: Floats) -> Floats:
    """The energy to gain in each step, so that each horizon begins and ends at `end_kwh`, at least cost.

    `gains_kwh` and `cost` are [corner, step].
    """
    lengths = np.diff(starts, append=gains_kwh.shape[1])
    is_real: Bools = np.arange(lengths.max()) < lengths[:, None]  # [horizon, place]
    steps = np.where(is_real, starts[:, None] + np.arange(lengths.max()), 0)
    widths = np.diff(gains_kwh, axis=0)
    slopes = np.diff(cost, axis=0) / np.maximum(widths, 1e-9 * store.top_kwh)
    widths, slopes = widths.T[steps] * is_real[..., None], slopes.T[steps]  # [horizon, place, piece]
    # The values divide each horizon's pieces, from the cheapest up, into groups of equal width.
    flat, horizons = widths.reshape(len(starts), -1), np.arange(len(starts))
    order, before = np.argsort(slopes.reshape(flat.shape), axis=1), np.empty(flat.shape)
    np.put_along_axis(before, order, np.take_along_axis(flat, order, 1).cumsum(axis=1), 1)
    values = _VALUES + lengths.max() // 2
    group = ((before - flat / 2) / (flat.sum(axis=1, keepdims=True) + 1e-9) * values).astype(int).reshape(widths.shape)
    cells = (np.arange(steps.shape[1]) * len(starts) + horizons[:, None])[..., None] * (values + 1) + group + 1
    gains = np.bincount(cells.ravel(), widths.ravel(), steps.size * (values + 1)).reshape(-1, len(starts), values + 1)
    gains[..., 0] = (gains_kwh[0, steps] * is_real).T
    gains = gains.cumsum(axis=2)  # [place, horizon, value]
    reached, stored_kwh = np.empty_like(gains), np.full(gains.shape[1:], end_kwh)
    for place, gain in enumerate(gains):
        reached[place] = stored_kwh * store.kept + gain
        stored_kwh = reached[place].clip(store.floor_kwh, store.top_kwh)
    gained_kwh, after_kwh = np.empty(gains.shape[:2]), np.full(len(starts), end_kwh)
    for place in reversed(range(len(gains))):
        upper = (reached[place] < after_kwh[:, None]).sum(axis=1).clip(1, values)
        (low, high), (least, most) = (t[place, horizons, np.array([upper - 1, upper])] for t in (reached, gains))
        share = ((after_kwh - low) / np.maximum(high - low, 1e-12)).clip(0, 1)
        gained_kwh[place] = least + share * (most - least)
        after_kwh = (low + share * (high - low) - gained_kwh[place]) / store.kept
    return np.asarray(gained_kwh.T[is_real])
