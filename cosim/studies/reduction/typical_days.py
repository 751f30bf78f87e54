"""The default typical days: real days, chosen from all inputs together, so that what coincides stays together.

1. The extreme days are kept.
2. Days are divided into types by the tariff and by events. No day stands for one of another type.
3. k-medoids picks the other days, by the daily shapes of all inputs.
4. Each of those may give way to another of its cluster, and the weights are calibrated as those of a survey are, until
   the weighted days reproduce the run's totals of demand, generation, cost and estimated loss.

It goes by a preview of the run, and never by the full power flow.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.economics.tariff import CostTerms
from cosim.notes import Note
from cosim.studies.reduction.days import DayIndex, WeightedDays
from cosim.studies.reduction.drivers import Drivers, stores_of, varies
from cosim.studies.reduction.preview import Preview
from cosim.studies.scheduling.rules import rules_moving_taps

_MOST_ROUNDS = 50
_POINTS_A_DAY = 24
# A total that misses by 1% costs as much as weights that are all 20% from their clusters' sizes.
_BALANCE = 400.0
_LESSER_TOTAL = 0.3  # single inputs, beside the system's totals
_LEAST_NET_SHARE = 0.1  # a total whose terms cancel is measured against this share of their sizes
_SWAP_ROUNDS = 4
_LEAST_OTHERS = 3  # days beside the extreme ones, or half if that is fewer
# The importance of some totals. Designs differ by little of the cost, so an error there that varies among them matters.
_COST, _LOSS, _MOVED = 40.0, 4.0, 8.0


class _Extreme(NamedTuple):
    reason: str
    signal: str
    sign: int  # -1 for a lowest value
    values: Floats  # as the preview has them


class TypicalDayChooser:
    """Analyses the inputs once, and chooses any number of typical days from them."""

    def __init__(self, drivers: Drivers, preview: Preview, field: str) -> None:
        self._drivers, self.preview, self._stress, self._field = drivers, preview, preview.stress, field
        self.day_index = DayIndex(drivers.timeline, field)
        self._bill = CostTerms.of(drivers.price)
        self._prices = [self._bill.price_per_kwh, self._bill.export_price_per_kwh]

    def choose(self, count: int, extremes: bool = True, seen: Mapping[str, Floats] = {}) -> WeightedDays:
        """`seen` has, by signal, the values of the steps that were solved, and NaN in all others."""
        day_index = self.day_index
        if count >= day_index.count:
            every = np.arange(day_index.count)
            return WeightedDays(day_index, every, np.ones(day_index.count), [""] * day_index.count, every)
        day_index.need_whole_days(self._field)
        reasons = self._extreme_days(max(count // 2, count - _LEAST_OTHERS) if extremes else 0, seen)
        if extremes and not self.preview.has_rules and stores_of(self._drivers.scenario):
            reasons = self._hard_days_for_storage(reasons, count // 3)
        types, notes = self._types(count - len(reasons))
        costs = _across_types(self._distances, types)
        chosen = _choose_medoids(self._distances, types, day_index.whole, list(reasons), count)
        chosen = self._balanced(chosen, len(reasons), costs, types)
        chosen.sort()
        owners = _assign(costs, day_index.whole, chosen)
        if len(chosen) < min(count, day_index.whole.sum()):
            text = f"It needs only {len(chosen)} of {count} days: every whole day of the run equals a chosen one"
            notes.append(Note("model_choice", text, "Lower days to that"))
        if extremes and rules_moving_taps(self._drivers.scenario):
            text = "The days are chosen with taps and capacitor steps held, so the run's extreme voltages may be missed"
            notes.append(Note("model_limit", text, "Check a design on the full year"))
        reweigh, listed = partial(self._calibrated, chosen, owners, types), [reasons.get(day, "") for day in chosen]
        weights = reweigh(np.zeros((0, len(chosen))))
        days = WeightedDays(day_index, np.array(chosen), weights, listed, owners, notes=[*notes, *self.preview.notes])
        return replace(days, states=self.preview.states) if self.preview.has_rules else replace(days, reweigh=reweigh)

    def likely_extremes(self, each: int) -> WeightedDays:
        """For each extreme, the days that are likeliest to have it."""
        daily = (np.maximum.reduceat(peak.sign * peak.values, self.day_index.starts) for peak in self._extremes)
        ranked = [np.argsort(-highest, kind="stable") for highest in daily]
        if events := self._drivers.events:  # the preview may not know what they do
            has_event = self.day_index.sums(np.sum([values != np.median(values) for values in events], axis=0)) > 0
            ranked += [days[has_event[days]] for days in ranked]
        numbers = np.array(sorted({day for days in ranked for day in days[:each].tolist()}), np.int64)
        days = WeightedDays(self.day_index, numbers, np.ones(len(numbers)), [""] * len(numbers))
        return replace(days, states=self.preview.states)

    @cached_property
    def _extremes(self) -> list[_Extreme]:
        import_kw, meter, stress = self.preview.import_kw, "network.import_kw", self._stress
        if not varies(import_kw):  # as with no grid
            import_kw, meter = self._drivers.net_load_kw, ""
        every = [
            _Extreme("peak net load", meter, 1, import_kw),
            _Extreme("lowest voltage", "network.vm_min_pu", -1, stress.vm_min_pu),
            _Extreme("highest voltage", "network.vm_max_pu", 1, stress.vm_max_pu),
            _Extreme("peak export" if import_kw.min() < 0 else "least net load", meter, -1, import_kw),
            _Extreme("highest loading", "network.loading_max_percent", 1, stress.loading_percent),
        ]
        return [extreme for extreme in every if varies(extreme.values)]

    def _extreme_days(self, most: int, seen: Mapping[str, Floats]) -> dict[int, str]:
        reasons: dict[int, list[str]] = {}
        for reason, signal, sign, values in self._extremes:
            known = seen[signal] if signal in seen and np.isfinite(seen[signal]).any() else values
            highest = np.fmax.reduceat(sign * known, self.day_index.starts)
            tied = np.flatnonzero(highest >= np.nanmax(highest) - 1e-9 * np.ptp(values)).tolist()
            day = max(tied, key=lambda day: (day in reasons, self.day_index.whole[day]))
            if day in reasons or len(reasons) < most:
                reasons.setdefault(day, []).append(reason)
        return {day: ", ".join(listed) for day, listed in reasons.items()}

    def _hard_days_for_storage(self, reasons: dict[int, str], most: int) -> dict[int, str]:
        """Add days to the extreme ones, until there are `most`.

        Storage runs out on the day that needs most energy, so that day comes first. Storage also moves the peak to
        other times of day, so then come the days closest to the run's highest net load at each time of day.
        """
        day_index, reasons = self.day_index, dict(reasons)
        net_kw = np.where(day_index.whole[:, None], day_index.shapes(self._drivers.net_load_kw), -np.inf)
        if len(reasons) < most and varies(self._drivers.net_load_kw):
            reasons.setdefault(int(net_kw.sum(axis=1).argmax()), "most net energy")
        while reasons and len(reasons) < most:
            reached_kw = net_kw[list(reasons)].max(axis=0)
            # Storage is least likely to make a peak of the hours whose load is lowest.
            nearness = (highest_kw := net_kw.max(axis=0)) - highest_kw.min()
            gaps_kw = highest_kw - np.maximum(net_kw, np.maximum(reached_kw, net_kw[day_index.whole].min()))
            if (day := int((gaps_kw @ nearness**2).argmin())) in reasons:
                break
            reasons[day] = "high net load at other hours"
        return reasons

    def _types(self, most: int) -> tuple[Ints, list[Note]]:
        """The type of each day, of at most `most` types. A day that is not whole takes that of the most similar."""
        whole, notes = self.day_index.whole, []
        types = np.zeros(int(whole.sum()), np.int64)
        for what, labels, needed in self._drivers.remember("types of day", (), self._labelings):
            finer = np.unique(types * len(labels) + labels, return_inverse=True)[1]
            if finer.max() < (most if needed else most // 2):
                types = finer
            elif needed and labels.max() < len(labels) // 4:  # more than that is a market's prices, not types of day
                text = f"There are too few days to keep apart the types of day that {what} make"
                notes.append(Note("model_limit", text, "Raise days"))
        return types[self._distances[:, whole].argmin(axis=1)], list(dict.fromkeys(notes))

    def _labelings(self) -> list[tuple[str, Ints, bool]]:
        """Ways to sort the whole days into types: by tariff, then by events, then by each input that varies."""

        def of(*inputs: Floats) -> Ints:
            shapes = np.hstack([self.day_index.shapes(values)[self.day_index.whole] for values in inputs])
            return _labels(shapes.round(9))

        found = [("the tariff's periods", of(*self._prices), True)]
        if self._drivers.events:
            exact = of(*self._drivers.events)
            found += [("events", (exact != np.bincount(exact).argmax()).astype(np.int64), True), ("", exact, False)]
        return found + [("", of(values), False) for values in self._drivers.varying.values()]

    @cached_property
    def _distances(self) -> Floats:
        """The squared distance between each two days.

        Power counts by its size in kW. Every other input counts too, for devices that a study may yet enlarge.
        """
        drivers, net_kw = self._drivers, self.preview.import_kw
        powers = [kw for kw in (net_kw, *drivers.kinds_kw.values(), *self.preview.moved_kw.values()) if varies(kw)]
        spread_kw = max((kw.std() for kw in powers), default=1.0)
        scaled = [kw / spread_kw for kw in powers]
        stress = self._stress
        for group in (self._prices, [stress.vm_min_pu, stress.vm_max_pu], self._inputs):
            moving = [values for values in group if varies(values)]
            scaled += [values / values.std() / np.sqrt(2 * len(moving)) for values in moving]
        features = [self._coarse(values - values.mean()) for values in scaled]
        return _squared_distances(np.hstack(features or [np.zeros((self.day_index.count, 1))]))

    @cached_property
    def _inputs(self) -> list[Floats]:
        """The distinct inputs that vary, with the trajectories of events."""
        every = [*self._drivers.varying.values(), *self._drivers.events]
        return self._drivers.remember("distinct inputs", (), lambda: list({x.tobytes(): x for x in every}.values()))

    def _coarse(self, values: Floats) -> Floats:
        shapes = self.day_index.shapes(values)
        edges = np.unique(np.linspace(0, shapes.shape[1], _POINTS_A_DAY, endpoint=False).astype(int))
        return np.asarray(np.add.reduceat(shapes, edges, axis=1) / np.diff(edges, append=shapes.shape[1]))

    @cached_property
    def _totals(self) -> Floats:
        """[quantity, day]: each day's share of the run's total, such as its losses, times that total's importance."""
        rows = [
            importance * self.day_index.sums(values) / size
            for values, importance in self._balanced_quantities()
            if (size := max(abs(values.sum()), _LEAST_NET_SHARE * abs(values).sum())) > 0
        ]
        return np.array(rows).reshape(len(rows), self.day_index.count)

    def _balanced_quantities(self) -> Iterator[tuple[Floats, float]]:
        loss_kw, net_kw = self._stress.loss_kw, self.preview.import_kw
        import_kw, export_kw = np.maximum(net_kw, 0), np.maximum(-net_kw, 0)
        yield self._bill.energy_cost_per_h(net_kw), _COST if self.preview.has_rules else 2.0
        yield from ((loss_kw, _LOSS), (import_kw, 2.0))
        for values in (*self._drivers.kinds_kw.values(), self._bill.price_per_kwh * loss_kw):
            yield values, 1.0
        # A rare surplus must not bend the weights of everything else.
        whole_kw, day_index = max(abs(net_kw).sum(), abs(self._drivers.net_load_kw).sum()) or 1.0, self.day_index
        surpluses = [export_kw, self._stress.surplus_kw]
        for moved_kw in self.preview.moved_kw.values():
            for values in (np.maximum(moved_kw, 0), np.maximum(-moved_kw, 0)):
                yield values, min(_MOVED * np.sqrt(values.sum() / whole_kw), 2.0)
        if not self.preview.has_rules and (stores := stores_of(self._drivers.scenario).values()):
            # What could be stored and used within each day, with any capacity and with the scenario's own.
            capacity_kwh = sum((store.soc_max - store.soc_min) * store.energy_kwh for store in stores)
            shiftable = np.minimum(day_index.sums(import_kw), day_index.sums(export_kw))
            for daily in (shiftable, np.minimum(shiftable, capacity_kwh / day_index.timeline.step_h)):
                surpluses.append((daily / day_index.lengths)[day_index.day_of_step])
        for values in surpluses:
            yield values, min(np.sqrt(values.sum() / whole_kw), 1.0)
        for values in self._inputs:
            yield values, _LESSER_TOTAL / np.sqrt(len(self._inputs))

    def _balanced(self, chosen: list[int], fixed: int, costs: Floats, types: Ints) -> list[int]:
        """Replaces a chosen day by another of its cluster, if the weights then need less change to meet the totals.

        With misses m and totals T, the least squares of `_calibrated` leave m' (I + T D T')^-1 m, where D has the
        freedom of each weight. One day is one column of T, so Sherman and Morrison's formula tries all days at once.
        """
        whole, chosen = self.day_index.whole, list(chosen)
        owners = _assign(costs, whole, chosen)
        sizes = self._sizes(chosen, owners)
        totals = np.vstack([np.sqrt(_BALANCE) * self._totals, np.unique(types)[:, None] == types])
        freedom = (sizes - 1).clip(0) * sizes.sum() * whole[chosen]
        targets = np.append(totals[: len(self._totals)].sum(axis=1), totals[len(self._totals) :, chosen] @ sizes)
        scatter = self._distances[np.array(chosen)[owners], np.arange(len(owners))].sum() or 1.0
        clusters = {}
        for place in range(fixed, len(chosen)):
            members = np.flatnonzero(owners == place)
            options = members[whole[members]]
            clusters[place] = options, self._distances[np.ix_(options, members)].sum(axis=1) / scatter
        for _ in range(_SWAP_ROUNDS):
            before = list(chosen)
            for place, (options, unlikeness) in clusters.items():
                others, tried = totals[:, chosen] * (np.arange(len(chosen)) != place), totals[:, options]
                inverse = np.linalg.inv(np.eye(len(totals)) + others * freedom @ others.T)
                miss, scaled = (others @ sizes - targets)[:, None] + sizes[place] * tried, inverse @ tried
                mended = freedom[place] * (scaled * miss).sum(0) ** 2 / (1 + freedom[place] * (scaled * tried).sum(0))
                chosen[place] = int(options[((inverse @ miss * miss).sum(0) - mended + unlikeness).argmin()])
            if chosen == before:
                break
        return chosen

    def _sizes(self, chosen: list[int], owners: Ints) -> Floats:
        return np.asarray(np.bincount(owners, self.day_index.lengths) / self.day_index.lengths[chosen])

    def _calibrated(self, chosen: list[int], owners: Ints, types: Ints, to_cancel: Floats) -> Floats:
        """The weights of the chosen days, by least squares.

        They stay near the clusters' sizes (by chi-square), bring the weighted totals near those of the run, and bring
        the weighted sum of each row of `to_cancel` near 0.
        Each is at least 1, since a real day stands for itself, and each type keeps exactly its hours.
        """
        from scipy.optimize import nnls

        sizes, totals, whole = self._sizes(chosen, owners), self._totals, self.day_index.whole[chosen]
        in_type = (np.unique(types[chosen])[:, None] == types[chosen]) & whole
        nearness, balance, exact = 1 / np.sqrt(sizes * sizes.sum()), np.sqrt(_BALANCE), 100.0
        terms = np.vstack([np.diag(nearness), balance * totals[:, chosen], exact * in_type, balance * to_cancel])
        targets = np.concatenate([nearness * sizes, balance * totals.sum(axis=1), exact * in_type @ sizes])
        targets = np.append(targets, np.zeros(len(to_cancel)))
        others = np.zeros(len(chosen))
        others[whole] = nnls(terms[:, whole], targets - terms.sum(axis=1), maxiter=100 * len(chosen))[0]
        for members in in_type:
            if others[members].any():
                others[members] *= (sizes[members] - 1).sum() / others[members].sum()
        return 1 + others


def _labels(rows: np.ndarray) -> Ints:
    """Equal rows get one number, from 0."""
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows + 0], np.int64)


def _squared_distances(features: Floats) -> Floats:
    """The squared distance between each two rows. A feature with NaN is left out, and the rest scaled up."""
    known, values = np.isfinite(features).astype(float), np.nan_to_num(features)
    one_sided = values**2 @ known.T
    shared = np.maximum(known @ known.T, 1) / features.shape[1]
    distances: Floats = np.maximum(one_sided + one_sided.T - 2 * values @ values.T, 0) / shared
    distances[distances < 1e-11 * one_sided.max(initial=0)] = 0  # rounding
    return distances


def _choose_medoids(distances: Floats, types: Ints, eligible: Bools, fixed: list[int], count: int) -> list[int]:
    """k-medoids in which the `fixed` points are medoids from the start, and a point is served within its own type.

    Returns the fixed points, then others up to `count`. There are fewer if each eligible point already equals one.
    """
    costs = _across_types(distances, types)
    chosen, candidates = list(fixed), np.flatnonzero(eligible)
    serving = [point for point in chosen if eligible[point]]
    nearest = costs[serving].min(axis=0, initial=2 * costs.max() + 1)
    while len(chosen) < count and nearest[eligible].any():
        chosen.append(int(candidates[np.minimum(costs[candidates], nearest).sum(axis=1).argmin()]))
        nearest = np.minimum(nearest, costs[chosen[-1]])
    for _ in range(_MOST_ROUNDS):
        before, owners = list(chosen), _assign(costs, eligible, chosen)
        for place in range(len(fixed), len(chosen)):
            members = np.flatnonzero(owners == place)
            options = members[eligible[members]]
            chosen[place] = int(options[costs[np.ix_(options, members)].sum(axis=1).argmin()])
        if chosen == before:
            break
    return chosen


def _across_types(distances: Floats, types: Ints) -> Floats:
    """Distances in which one point served by another type costs more than all others together."""
    return np.asarray(distances + (distances.max() + 1) * len(distances) * (types[:, None] != types))


def _assign(costs: Floats, eligible: Bools, chosen: list[int]) -> Ints:
    """For each point, the place in `chosen` of what serves it. A medoid that is not eligible serves itself alone."""
    owners = np.where(eligible[chosen, None], costs[chosen], np.inf).argmin(axis=0)
    owners[chosen] = np.arange(len(chosen))
    return np.asarray(owners, np.int64)
