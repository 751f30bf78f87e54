"""A run's summary for the terminal."""

from collections.abc import Iterator, Mapping
from typing import Any

from cosim.cli.printing import formatted, print_alarm, print_heading, print_table, print_text

_FIGURES_IN_A_LINE = 3
# A figure that is zero in a sound run, and what it means when it is not.
_ALARMS = {
    "failed_steps": "{} steps could not be solved. Imports, losses, voltages and the cost of energy leave them out.",
    "unserved_kwh": "{} kWh of demand was not served.",
    "voltage_violation_hours": "A voltage was outside its limits for {} h.",
    "overload_hours": "A line or transformer was overloaded for {} h.",
    "import_violation_hours": "The import limit was exceeded for {} h.",
    "export_violation_hours": "The export limit was exceeded for {} h.",
    "filled_steps": "{} steps of input had no value and were filled.",
}


def print_summary(summary: Mapping[str, Any], title: str = "") -> None:
    """The figures of the whole system, then each device's, and last what went wrong."""
    from cosim.engine.fields import unit_of

    if title:
        print_heading(title)
    whole = [(key, formatted(value, key), unit_of(key)) for key, value in summary.items() if "." not in key]
    print_table(None, ((key, text, "" if unit == "1" else unit) for key, text, unit in whole), indent=2)
    if devices := list(_device_rows(summary)):
        print_text()
        print_table(None, devices, indent=2)
    if found := alarms(summary):
        print_text()
        for alarm in found:
            print_alarm(alarm)


def alarms(summary: Mapping[str, Any]) -> list[str]:
    return [
        text.format(formatted(summary[key], key)) for key, text in _ALARMS.items() if (summary.get(key) or 0) > 1e-6
    ]


def _device_rows(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    figures: dict[str, list[str]] = {}
    for key, value in summary.items():
        device, _, figure = key.rpartition(".")
        if device:
            figures.setdefault(device, []).append(f"{figure} {formatted(value, key)}")
    for device, texts in figures.items():
        for start in range(0, len(texts), _FIGURES_IN_A_LINE):
            yield "" if start else device, "   ".join(texts[start : start + _FIGURES_IN_A_LINE])
