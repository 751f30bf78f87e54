"""What a hosting study says. Its map is in `charts`."""

import datetime as dt
import decimal
import math
from collections import Counter
from collections.abc import Iterator

from cosim.formatting import ABSENT, counted, listed, number
from cosim.notes import from_json
from cosim.reporting.page import Alarm, Entry, Page, PageTable
from cosim.scenario.sections.network import DEFAULT_VM_MAX_PU, DEFAULT_VM_MIN_PU, NetworkSpec

LIMITS = {
    "vm_max_pu": "high voltage",
    "vm_min_pu": "low voltage",
    "loading_max_percent": "loading",
    "unbalance_max_percent": "unbalance",
    "import_limit_kw": "the import limit",
    "export_limit_kw": "the export limit",
    "unserved_kw": "unserved demand",
    "power_flow": "a failed power flow",
    "control_loop": "controllers that do not converge",
    "max_kw": "max_kw",
    "not_connected": "cannot be connected",
    None: "nothing",
}
_MOST_ROWS = 2000


def hosting_page(result: Entry, network: NetworkSpec, most_rows: int = _MOST_ROWS) -> Page:
    buses, name = result["buses"], result["component"]
    bound = sorted((bus for bus in buses if bus["element"]), key=lambda bus: bus["capacity_kw"])
    scope = f"{name} at {counted(len(buses), 'bus', 'buses')}"
    sections = {"Each bus": [_table(buses, most_rows)]}
    if not bound:
        answer = f"No size of {name} that was tried breaks a limit."
        return Page("Hosting capacity", answer, notes=from_json(result), sections=sections, scope=scope)
    least, most = (f"{capacity(bus)} kW at bus {bus['bus']}" for bus in (bound[0], bound[-1]))
    answer = f"The hosting capacity for {name} " + (f"runs from {least} to {most}." if bound[1:] else f"is {least}.")
    counts = Counter(bus["limit"] for bus in bound).most_common()
    causes = listed(f"{LIMITS[limit]} at {counted(count, 'bus', 'buses')}" for limit, count in counts)
    details = [
        f"It is set by {causes}.",
        _limits(network),
        "Each figure is for one connection alone. They cannot be added up.",
    ]
    alarms = list(_alarms(result))
    return Page("Hosting capacity", answer, details, alarms, from_json(result), sections=sections, scope=scope)


def _limits(network: NetworkSpec) -> str:
    lowest, highest = network.vm_min_pu or DEFAULT_VM_MIN_PU, network.vm_max_pu or DEFAULT_VM_MAX_PU
    text = f"The limits are {lowest:g} to {highest:g} p.u., and a loading of {network.loading_max_percent:g}%."
    unset = [key for key in ("vm_min_pu", "vm_max_pu") if not getattr(network, key)]
    return text + f" Where the network gives a bus its own {' or '.join(unset)}, that holds." * bool(unset)


def _alarms(result: Entry) -> Iterator[Alarm]:
    broken = {(one["limit"], one["element"]) for one in result["already_broken"]}
    if elements := [bus["element"] for bus in result["buses"] if (bus["limit"], bus["element"]) in broken]:
        where = f"{counted(len(elements), 'bus', 'buses')}, the capacity is set by {listed(dict.fromkeys(elements), 4)}"
        yield Alarm(f"At {where}, where a limit is broken already. Once that is mended, it may be far higher.")


def capacity(bus: Entry) -> str:
    """In kW, without the unit. It is rounded down, since more may break a limit."""
    if not math.isfinite(size_kw := bus["capacity_kw"]):
        return ABSENT if bus["limit"] else "unlimited"
    return number(float(decimal.Context(4, decimal.ROUND_DOWN).create_decimal(repr(size_kw))))


def when(bus: Entry) -> str:
    """On the local clock."""
    if not bus["time"]:
        return ABSENT
    return f"{dt.datetime.fromisoformat(bus['time']):%d %b %Y %H:%M:%S}".removeprefix("0").removesuffix(":00")


def _table(buses: list[Entry], most_rows: int) -> PageTable:
    caption = "With 2% more, this limit is broken at this element and time."
    if len(buses) > most_rows:
        caption += f" These are the {most_rows:,} lowest of {len(buses):,}. `cosim export` gives all."
        buses = sorted(buses, key=lambda bus: bus["capacity_kw"] if bus["element"] else math.inf)[:most_rows]
    curtails = any(bus["curtailed_kwh"] > 1e-3 for bus in buses)
    header = ["Bus", "Capacity (kW)", "Set by", "Element", "Time", *["Curtailed (kWh)"] * curtails]
    rows = [
        [str(bus["bus"]), capacity(bus), LIMITS[bus["limit"]], bus["element"] or ABSENT, when(bus)]
        + [number(bus["curtailed_kwh"])] * curtails
        for bus in buses
    ]
    return PageTable("", header, rows, caption)
