"""A run's bill by month, from what its results hold."""

from typing import Any, Protocol

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.economics.bill import KINDS
from cosim.economics.tariff import Tariff
from cosim.economics.tariff_keys import TariffKeys
from cosim.errors import InputError, InputIssue
from cosim.results.layout import SignalStore
from cosim.spec import kilo_spelling
from cosim.timeline import Timeline


class _Stored(Protocol):
    summary: dict[str, float]
    store: SignalStore

    @property
    def scenario(self) -> dict[str, Any]: ...


def monthly_bill(results: _Stored) -> pd.DataFrame:
    store = results.store
    if "bill/month" in store.fixed:
        columns = {key: store.read(f"bill/{key}") for key in ("month", *KINDS)}
    else:
        columns = _from_signals(results)
    months = pd.DatetimeIndex(columns.pop("month").astype("datetime64[M]").astype("datetime64[s]")).to_period("M")
    bill = pd.DataFrame(columns, months.rename("month"))
    return bill.assign(total=bill.sum(axis=1))


def _from_signals(results: _Stored) -> dict[str, Any]:
    """For a file from before bills were stored, whose tariff had only prices and one demand charge.

    It is worked out again from what was recorded, and must agree with the file's summary.
    """
    attributes, times_s = results.store.attributes(), results.store.read("time")
    timeline = Timeline(int(times_s[0]), int(attributes["step_s"]), len(times_s), str(attributes["timezone"]))
    given = results.scenario.get("components", {}).get("grid", {})
    numbers = {kilo_spelling(k)[0]: v * kilo_spelling(k)[1] for k, v in given.items() if isinstance(v, int | float)}

    def signal(key: str) -> Floats:
        paths = (results.store.paths.get(f"{owner}.{key}") for owner in ("grid", "network"))
        recorded = (results.store.read(path) for path in paths if path)
        return next(recorded, np.full(timeline.steps, numbers.get(key, 0.0)))

    tariff = Tariff(TariffKeys.model_validate({"demand_charge_per_kw": numbers.get("demand_charge_per_kw", 0.0)}))
    table = tariff.bill(timeline, signal, signal("import_kw")).table()
    for kind in ("energy", "demand"):
        stated = results.summary.get(f"{kind}_cost", 0.0)
        if len(table["month"]) == 1:
            table[kind][0] = stated
        elif not np.isclose(table[kind].sum(), stated, rtol=1e-6, atol=1e-6):
            problem = "These results hold no bill by month, and too few of the grid's signals to work it out"
            raise InputError(InputIssue(problem, "Run the scenario again, or take the totals from the summary"))
    return table
