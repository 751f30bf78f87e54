"""A run as a report reads it: whatever was recorded, one signal or one row of a table at a time."""

import json
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim import formatting
from cosim.arrays import Bools, Floats
from cosim.device import roles
from cosim.reporting.feeder import FeederShape
from cosim.results import Results
from cosim.results.breaches import LOADING_SLACK_PERCENT, UNSERVED_SLACK_KW, VOLTAGE_SLACK_PU
from cosim.results.layout import STATUS, TABLES
from cosim.series.record import duration_label


class Run:
    def __init__(self, results: Results) -> None:
        self.results, self.summary, self.scenario = results, results.summary, results.scenario
        self.attributes = results.store.attributes()
        self.steps, self.step_s = len(results.index), int(self.attributes["step_s"])
        self.timezone = str(self.attributes["timezone"])
        self.devices: dict[str, dict[str, Any]] = json.loads(self.attributes["devices"])
        self._read: dict[str, Floats] = {}

    def signal(self, name: str) -> Floats | None:
        """None if it was not recorded. The grid's own name for the import serves too."""
        paths = self.results.store.paths
        found = next((n for n in (name, name.replace("network.", "grid.", 1)) if n in paths and n not in TABLES), None)
        if found is not None and found not in self._read:
            self._read[found] = np.asarray(self.results.values(found), np.float64)
        return None if found is None else self._read[found]

    def signals_of(self, role: str, field: str) -> dict[str, Floats]:
        """By device, for those that have it."""
        found = {name: self.signal(f"{name}.{field}") for name in self.named(role)}
        return {name: values for name, values in found.items() if values is not None}

    def total_of(self, role: str, field: str) -> Floats | None:
        """None unless it was recorded for every device of the role."""
        found = self.signals_of(role, field)
        return sum(found.values(), np.zeros(self.steps)) if len(found) == len(self.named(role)) else None

    def by_throughput(self) -> list[str]:
        """The batteries, the busiest first. A battery's place here gives it its colour."""
        return sorted(self.named(roles.STORAGE), key=lambda name: -self.summary.get(f"{name}.discharged_kwh", 0))

    def named(self, role: str) -> list[str]:
        return [name for name, device in self.devices.items() if device["role"] == role]

    def row(self, table: str, step: int) -> Floats | None:
        store = self.results.store
        return store.read(store.paths[table], step) if table in store.paths else None

    @cached_property
    def failed(self) -> Bools:
        return np.asarray(self.results.values(STATUS) != 0)

    @cached_property
    def feeder(self) -> FeederShape | None:
        """None for a single bus."""
        store = self.results.store
        return FeederShape.of(
            {path: store.read(path) for path in store.fixed if path.startswith("network/")}, self.scenario
        )

    @cached_property
    def edges(self) -> NDArray[np.datetime64]:
        """On the local clock: the start of each step, and the end of the last."""
        index = self.results.index
        index = index.append(index[-1:] + np.timedelta64(self.step_s, "s"))
        return np.asarray(index.tz_localize(None).to_numpy("datetime64[s]"))

    @property
    def loading_limit_percent(self) -> float:
        return float(self.scenario.get("network", {}).get("loading_max_percent", 100))

    @property
    def period(self) -> str:
        steps = f"{formatting.counted(self.steps, 'step')} of {duration_label(self.step_s)}"
        return f"{self.when(0)} to {self.when(self.steps)} ({self.timezone}), {steps}"

    def when(self, step: int) -> str:
        stamp = self.edges[step].item()
        return f"{stamp.day} {stamp:%b %Y %H:%M}" + (f":{stamp:%S}" if stamp.second else "")

    def violations(self) -> dict[str, Bools]:
        """By the summary key that counts them: the steps that break a limit, if the signal was recorded."""
        bounds = {
            "unserved_kwh": ("unserved_kw", UNSERVED_SLACK_KW),
            "voltage_violation_hours": ("voltage_excess_pu", VOLTAGE_SLACK_PU),
            "overload_hours": ("loading_max_percent", self.loading_limit_percent + LOADING_SLACK_PERCENT),
        }
        found = {key: (self.signal(f"network.{name}"), bound) for key, (name, bound) in bounds.items()}
        steps = {key: values > bound for key, (values, bound) in found.items() if values is not None}
        if "voltage_violation_hours" in steps:  # as in the summary, a step with no solution is a collapse
            steps["voltage_violation_hours"] |= self.failed
        return steps | {"failed_steps": self.failed}

    def moments(self) -> dict[str, int]:
        """The steps that a reader looks for, the most pressing first."""
        found = {"the first failed step": int(self.failed.argmax())} if self.failed.any() else {}
        for name, key, sign, floor in (
            ("most unserved demand", "unserved_kw", 1, UNSERVED_SLACK_KW),
            ("the worst voltage", "voltage_excess_pu", 1, VOLTAGE_SLACK_PU),
            ("the worst overload", "loading_max_percent", 1, self.loading_limit_percent + LOADING_SLACK_PERCENT),
            ("peak import", "import_kw", 1, UNSERVED_SLACK_KW),
            ("peak export", "import_kw", -1, UNSERVED_SLACK_KW),
        ):
            values = self.signal(f"network.{key}")
            if values is not None and (sign * values > floor).any():
                found[name] = int(np.nanargmax(sign * values))
        return found
