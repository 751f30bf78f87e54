"""A run's summary and verdicts for the terminal."""

from collections.abc import Iterator, Mapping, Sequence

from cosim.cli.printing import formatted, print_alarm, print_heading, print_table, print_text, print_warning
from cosim.engine.fields import unit_of
from cosim.results.expectations import Verdict

_FIGURES_IN_A_LINE = 3


def print_summary(summary: Mapping[str, float], title: str) -> None:
    """The figures of the whole system, then each device's."""
    print_heading(title)
    whole = [(key, formatted(value, key), unit_of(key)) for key, value in summary.items() if "." not in key]
    print_table(None, ((key, text, "" if unit == "1" else unit) for key, text, unit in whole), indent=2)
    if devices := list(_device_rows(summary)):
        print_text()
        print_table(None, devices, indent=2)


def print_verdicts(verdicts: Sequence[Verdict]) -> None:
    for verdict in verdicts:
        if not verdict.holds:
            print_alarm(f"Expected {verdict.reason}")
        elif verdict.warning:
            print_warning(f"{verdict.rule}: {verdict.warning}")
    if verdicts:
        print_text(f"{sum(verdict.holds for verdict in verdicts)} of {len(verdicts)} expectations hold.")


def _device_rows(summary: Mapping[str, float]) -> Iterator[tuple[str, str]]:
    figures: dict[str, list[str]] = {}
    for key, value in summary.items():
        device, _, figure = key.rpartition(".")
        if device:
            figures.setdefault(device, []).append(f"{figure} {formatted(value, key)}")
    for device, texts in figures.items():
        for start in range(0, len(texts), _FIGURES_IN_A_LINE):
            yield "" if start else device, "   ".join(texts[start : start + _FIGURES_IN_A_LINE])
