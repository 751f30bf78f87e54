"""A run's summary for the terminal."""

from collections.abc import Mapping
from typing import Any

from cosim.cli.printing import formatted, print_alarm, print_heading, print_table, print_text

# A figure that is zero in a sound run, and what it means when it is not.
_ALARMS = {
    "failed_steps": "{} steps could not be solved. The totals leave them out.",
    "unserved_kwh": "{} kWh of demand was not served.",
}


def print_summary(summary: Mapping[str, Any], title: str = "") -> None:
    """The figures of the whole system, then each device's, and last what went wrong."""
    from cosim.engine.fields import unit_of

    groups: dict[str, list[tuple[str, str, str]]] = {"": []}
    for key, value in summary.items():
        unit = unit_of(key)
        groups.setdefault(key.partition(".")[0] if "." in key else "", []).append(
            (key, formatted(value, key), "" if unit == "1" else unit)
        )
    if title:
        print_heading(title)
    rows = [row for group in groups.values() if group for row in (("", "", ""), *group)]
    print_table(None, rows[1:], indent=2)
    if found := alarms(summary):
        print_text()
        for alarm in found:
            print_alarm(alarm)


def alarms(summary: Mapping[str, Any]) -> list[str]:
    return [
        text.format(formatted(summary[key], key)) for key, text in _ALARMS.items() if (summary.get(key) or 0) > 1e-6
    ]
