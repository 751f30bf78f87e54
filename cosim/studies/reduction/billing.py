"""The bill of a reduced model. What depends on a whole month is no weighted sum of steps."""

from collections.abc import Mapping

import numpy as np

from cosim.arrays import Floats
from cosim.economics.tariff import Tariff
from cosim.notes import Note
from cosim.scenario.schema import Scenario
from cosim.studies.reduction.drivers import Drivers


def with_bill(
    summary: Mapping[str, float], drivers: Drivers, import_kw: Floats, peak_kw: Floats | None = None
) -> dict[str, float]:
    """The summary with the bill of whole months, from an estimate of the import in every step of the run."""
    whole, grid = drivers.scenario, drivers.grid
    tariff = Tariff.of(whole.components.values())
    connected = bool(getattr(whole.components[grid], "connected", True) or np.any(import_kw))
    bill = tariff.bill(drivers.inputs.timeline, drivers.price, import_kw, connected, peak_kw)
    figures = bill.figures()
    # The weighted steps know the cost at the steps' own prices best. But netting may cancel most of that cost, so
    # there the two estimates are not mixed, unless events may have changed the prices.
    if not tariff.rates.nets or whole.events:
        more = summary["energy_cost"] - bill.step_cost
        figures |= {key: figures[key] + more for key in ("energy_cost", "bill_cost")}
    return {**summary, **figures, **{f"{grid}.{key}": cost for key, cost in figures.items()}}


def notes_on_tariff(whole: Scenario, finds_peaks: bool = False) -> list[Note]:
    """`finds_peaks` says that the model knows the day of each month's peak."""
    tariff, texts = Tariff.of(whole.components.values()), []
    if tariff.prices_months:
        texts.append("Tiers, net metering and minimum charges are billed on an estimate of each month's import")
    if tariff.charges_demand and not finds_peaks:
        texts.append("Demand charges are billed on an estimate of each month's peak, which may fall on a day not run")
    return [
        Note("tariff_approximated", text, "See how far that holds with `cosim validate`", "reduce") for text in texts
    ]
