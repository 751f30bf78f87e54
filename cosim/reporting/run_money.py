"""A stored run's bills and payments. What its file lacks is worked out again, and shown only if it fits the summary."""

import math
from collections.abc import Iterator

import numpy as np

from cosim.arrays import Floats
from cosim.device import Component, registry, roles
from cosim.economics.appraisal import CostedDesign
from cosim.economics.bill import KINDS
from cosim.economics.cash_flows import YEAR_H, investment, priced_devices
from cosim.economics.costs import EconomicsSpec, Owned
from cosim.economics.tariff import PRICE_KEYS, Tariff
from cosim.errors import InputError
from cosim.formatting import counted, listed
from cosim.reporting.money import Rows, bill_blocks, cash_flow_blocks
from cosim.reporting.page import Block
from cosim.reporting.stored import Run
from cosim.scenario.sections.network import NetworkSpec
from cosim.studies.sizing.later_years import effects_on_operation
from cosim.timeline import Timeline

_BUILT_IN = ("grid", "pv", "wind", "battery", "generator", "microgrid")  # a report never runs a user's code


def bill_of(run: Run) -> Rows:
    """Empty if there is no whole bill."""
    try:
        bill = run.results.bill
    except InputError:
        return []
    return [] if run.summary["failed_steps"] else [{"month": str(month), **row} for month, row in bill.iterrows()]


def money_blocks(run: Run) -> Iterator[Block]:
    devices, after = _devices(run), bill_of(run)
    before_is = "Before is the bill of the demand alone, with no generation and no storage."
    yield from bill_blocks(after, _bill_of_demand(run, devices, after), before_is)
    yield from _payments(run, devices)


def _devices(run: Run) -> dict[str, Component]:
    devices: dict[str, Component] = {}
    for name, entry in run.scenario.get("components", {}).items():
        parts = (part.get("type", "") for part in entry.values() if isinstance(part, dict))
        if entry.get("type") in _BUILT_IN and not any(":" in kind for kind in parts):
            try:
                device = registry.build(entry, Component)
            except (InputError, ValueError):
                continue
            # Members in proportion to their elements come out wrong here. They then do not fit the summary.
            for own in run.devices.get(name, {}).get("members", [name]):
                parts_of = {f"{own}.{k}": part for k, part in vars(device).items() if isinstance(part, Component)}
                devices |= {own: device} | parts_of
    return devices


def _bill_of_demand(run: Run, devices: dict[str, Component], after: Rows) -> Rows:
    """Only for a single bus that keeps its supply: a network's losses would need another run."""
    grid = next((name for name, device in devices.items() if device.role == roles.GRID), None)
    import_kw, demand_kw = run.signal("network.import_kw"), run.signal("network.demand_kw")
    if not (grid and after) or run.feeder or run.scenario.get("events") or import_kw is None or demand_kw is None:
        return []
    if any(own["injects"] and not own["role"] for own in run.devices.values()) or not run.summary["import_kwh"]:
        return []
    timeline = Timeline(int(run.results.store.read("time")[0]), run.step_s, run.steps, run.timezone)
    recorded = {key: run.signal(f"{grid}.{key}") for key in PRICE_KEYS}

    def price(key: str) -> Floats:
        return np.zeros(run.steps) if (values := recorded.get(key)) is None else values

    tariff = Tariff.of([devices[grid]])
    if not math.isclose(
        tariff.bill(timeline, price, import_kw).total, sum(row["total"] for row in after), rel_tol=1e-5
    ):
        return []
    table = tariff.bill(timeline, price, demand_kw).table()
    charges = [{kind: float(table[kind][place]) for kind in KINDS} for place in range(len(after))]
    rows = [{"month": row["month"], **own, "total": sum(own.values())} for row, own in zip(after, charges, strict=True)]
    return [] if np.allclose(import_kw, demand_kw) else rows


def _payments(run: Run, devices: dict[str, Component]) -> Iterator[Block]:
    changes = run.scenario.get("network", {}).get("set", {})
    owned: Owned = {**devices, **NetworkSpec.model_validate({"case": "any", "set": changes}).reinforcements()}
    summary, priced = run.summary, priced_devices(owned).values()
    invested = sum(investment(costs, device.priced_kw, device.priced_kwh) for device, costs in priced)
    is_whole = summary["hours"] >= YEAR_H - 24 and not summary["failed_steps"]
    if not (invested and is_whole and math.isclose(invested, summary.get("investment", 0.0))):
        return
    economics = EconomicsSpec.model_validate(run.scenario.get("economics", {}))
    years = economics.horizon_years or max(costs.life_years for _, costs in priced)
    ledger = CostedDesign(owned, economics, summary, summary["hours"]).ledger(years)
    columns = {"year": ledger.years} | {item: -paid for item, paid in ledger.items.items()} | {"net": -ledger.total}
    rows = [{key: values[row].item() for key, values in columns.items()} for row in ledger.years]
    caption = f"All that is paid over {counted(years, 'year')}, if each runs like this one."
    if left_out := effects_on_operation(devices, economics):
        caption += f" That leaves out {listed(left_out)}."
    yield from cash_flow_blocks(rows, f"{caption} `cosim size` simulates the later years, and gives the NPV.")
