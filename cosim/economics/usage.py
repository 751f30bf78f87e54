"""What the costs need to know of a run's chronology: hours of operation, wear, and the peak that storage shaves."""

from collections.abc import Iterator, Mapping

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.economics.ageing import Rainflow, capacity_share, cycle_wear, total_wear
from cosim.economics.cash_flows import YEAR_H, priced_devices
from cosim.economics.costs import Ageing, Devices, EconomicsSpec, PricedStorage
from cosim.notes import Note

# Below this share of its rating a device is at rest: optimisers leave traces of this size.
_IDLE_SHARE = 1e-4
_NOTABLE_OPEN_WEAR = 0.25  # of all the wear of cycling


class Usage:
    """Gathers figures from a run's signals piece by piece, so that memory does not grow with the steps."""

    def __init__(self, devices: Devices, economics: EconomicsSpec, step_h: float) -> None:
        priced = priced_devices(devices)
        self._step_h = step_h
        self._idle_kw = {n: _IDLE_SHARE * d.priced_kw for n, (d, costs) in priced.items() if costs.om_per_kw_hour}
        self._hours = np.zeros(1 + len(self._idle_kw))  # of the run, then of each device's operation
        self._cells = {
            name: _Cells(device.ageing, float(vars(device)["soc_initial"]))
            for name, device in sorted(devices.items())
            if isinstance(device, PricedStorage) and device.ageing
        }
        stores = [name for name, (device, _) in priced.items() if isinstance(device, PricedStorage)]
        self._peaks = _Peaks(stores) if economics.upgrade_cost_per_kw else None

    @property
    def signals(self) -> tuple[str, ...]:
        names = [f"{name}.p_kw" for name in self._idle_kw] + [f"{name}.soc" for name in self._cells]
        return tuple(dict.fromkeys(names + (self._peaks.signals if self._peaks else [])))

    @property
    def fades(self) -> bool:
        return any(cells.ageing.end_of_life_capacity < 1 for cells in self._cells.values())

    def add(self, values: Mapping[str, Floats], days: Ints, weights: Floats | None = None) -> None:
        """The next steps, with the calendar day of each, and how many steps of the year each stands for."""
        if not len(days):
            return
        weights = np.ones(len(days)) if weights is None else weights
        self._hours[0] += weights.sum() * self._step_h
        for place, (name, idle_kw) in enumerate(self._idle_kw.items(), start=1):
            self._hours[place] += weights[np.abs(values[f"{name}.p_kw"]) > idle_kw].sum() * self._step_h
        for name, cells in self._cells.items():
            cells.add(values[f"{name}.soc"], weights)
        if self._peaks:
            self._peaks.add(values, days, weights)

    def capacity_shares(self) -> dict[str, float]:
        """The share of its `energy_kwh` that each fading battery has left."""
        years = float(self._hours[0]) / YEAR_H
        return {
            name: capacity_share(cells.ageing, total_wear(cells.ageing, cells.wear(), years))
            for name, cells in self._cells.items()
            if cells.ageing.end_of_life_capacity < 1
        }

    def figures(self) -> dict[str, float]:
        figures = {f"{n}.operating_hours": float(h) for n, h in zip(self._idle_kw, self._hours[1:], strict=True)}
        figures |= {f"{name}.cycle_wear": cells.wear() for name, cells in self._cells.items()}
        figures |= {f"{name}.capacity_left": share for name, share in self.capacity_shares().items()}
        return figures | (self._peaks.figures() if self._peaks else {})

    def notes(self, summary: Mapping[str, float]) -> Iterator[Note]:
        """Warn of much wear from unfinished cycles. If wear grows faster than depth, a cut cycle counts too little."""
        for name, cells in self._cells.items():
            if cells.ageing.depth_exponent > 1 and summary.get(f"{name}.replacement_cost"):
                wear = summary[f"{name}.cycle_wear"]
                if (open_wear := wear - cells.closed_wear) > _NOTABLE_OPEN_WEAR * wear:
                    text = (
                        f"{open_wear / wear:.0%} of the wear is from cycles that the run leaves unfinished, "
                        "so the cells' life may be overstated and their replacements too cheap"
                    )
                    yield Note("open_cycles", text, "Run for some weeks or more", f"components.{name}")

    def state(self) -> dict[str, Floats]:
        state = {"hours": self._hours.copy()} | ({"peaks": self._peaks.by_day} if self._peaks else {})
        for name, cells in self._cells.items():
            state |= {f"{name}.open": cells.counter.open_points, f"{name}.wear": np.array([cells.closed_wear])}
        return state

    def restore(self, state: Mapping[str, Floats]) -> None:
        self._hours = np.array(state["hours"])
        if self._peaks:
            self._peaks.by_day = np.array(state["peaks"])
        for name, cells in self._cells.items():
            cells.counter.open_points = np.array(state[f"{name}.open"])
            cells.closed_wear = float(state[f"{name}.wear"][0])


class _Cells:
    """Counts the wear of one battery's cells from its state of charge."""

    def __init__(self, ageing: Ageing, soc_initial: float) -> None:
        self.ageing, self.counter, self.closed_wear = ageing, Rainflow(), 0.0
        self._soc_initial = soc_initial

    def add(self, soc: Floats, weights: Floats) -> None:
        if not len(self.counter.open_points):
            self.counter.open_points = np.array([[self._soc_initial, weights[0]]])
        self.closed_wear += cycle_wear(self.ageing, self.counter.add(soc, weights))

    def wear(self) -> float:
        return self.closed_wear + cycle_wear(self.ageing, self.counter.half_cycles())


class _Peaks:
    """Each day's peak import, with and without the priced batteries' power, for the deferral in `cash_flows`.

    These are eqs. 20, 21 and 40 of Li et al., who are cited there.
    """

    def __init__(self, stores: list[str]) -> None:
        self._stores = stores
        self.signals = ["grid.import_kw", *(f"{name}.{key}" for name in stores for key in ("p_kw", "on_grid"))]
        self.by_day: Floats = np.empty((0, 4))  # day, weight, peak with, peak without

    def add(self, values: Mapping[str, Floats], days: Ints, weights: Floats) -> None:
        import_kw = values["grid.import_kw"]
        # What a battery gives to an island does not relieve the grid connection.
        storage_kw = (values[f"{name}.p_kw"] * values[f"{name}.on_grid"] for name in self._stores)
        steps = np.column_stack([days, weights, import_kw, import_kw - sum(storage_kw)])
        rows = np.concatenate([self.by_day[-1:], steps])  # the last day may go on in this piece
        starts = np.flatnonzero(np.diff(rows[:, 0], prepend=np.inf))
        self.by_day = np.concatenate([self.by_day[:-1], np.fmax.reduceat(rows, starts)])

    def figures(self) -> dict[str, float]:
        # A warm-up day has no weight, and is no more part of these peaks than of `peak_import_kw`.
        solved = self.by_day[np.isfinite(self.by_day).all(axis=1) & (self.by_day[:, 1] > 0)]
        if not len(solved):
            return {}
        weights, with_kw, without_kw = solved[:, 1], np.maximum(solved[:, 2], 0), np.maximum(solved[:, 3], 0)
        shaved_kw = without_kw - with_kw
        shares = np.divide(shaved_kw, without_kw, out=np.zeros_like(shaved_kw), where=without_kw > 0)
        return {
            "peak_shaved_kw": float(without_kw.max() - with_kw.max()),
            "daily_peak_shaved_kw": float(np.average(shaved_kw, weights=weights)),
            "daily_peak_shaved_percent": 100 * float(np.average(shares, weights=weights)),
        }
