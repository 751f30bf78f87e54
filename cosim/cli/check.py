"""`cosim check`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import typer

from cosim.cli.options import (
    BAD_INPUT,
    AsJson,
    Output,
    Settings,
    Source,
    output_path,
    parse_settings,
    refuse_to_replace,
    warn_of_own_copy,
)
from cosim.reporting.terminal import (
    formatted,
    json_text,
    listed_issues,
    print_error,
    print_heading,
    print_json,
    print_table,
    print_text,
    print_warning,
)

if TYPE_CHECKING:
    from cosim.simulation.checking import Findings

_Rows = Iterator[tuple[str, str]]


def command(source: Source, output: Output = None, settings: Settings = None, as_json: AsJson = False) -> None:
    """Check a scenario without running it, and show how its files were read.

    It lists all faults at once, and warns of likely mistakes. With -o it also saves its findings as JSON.

    Example:
      cosim check my-site.yaml
    """
    from cosim.results.files import write_text
    from cosim.simulation.checking import check
    from cosim.studies.sizing.checks import check_study

    path = output and output_path(output, "check", ".json")
    warn_of_own_copy(source)
    findings = check(source, parse_settings(settings), "--set", check_study)
    if path:
        refuse_to_replace(path, findings.data)
        write_text(path, json_text(findings.to_dict()) + "\n")
    if as_json:
        print_json(findings.to_dict())
    else:
        _print_readings(findings)
    for warning in findings.warnings:
        print_warning(str(warning))
    if findings.faults:
        print_error(listed_issues(findings.faults))
        raise typer.Exit(BAD_INPUT)
    count = len(findings.warnings)
    print_text(f"No faults, and {count} warning{'s' * (count > 1)}." if count else "No faults.")


def _print_readings(findings: "Findings") -> None:
    parts = {f"Series {name}": _series(reading) for name, reading in findings.series.items()}
    if findings.network:
        parts = {"Network": _network(findings.network)} | parts
    if findings.time:
        parts = {"Time": _time(findings.time)} | parts
    for title, rows in parts.items():
        print_heading(title)
        print_table(None, ((label.ljust(8), text) for label, text in rows if text), indent=2)
        print_text()


def _time(time: dict[str, Any]) -> _Rows:
    from cosim.series.record import duration_label

    yield "span", f"{time['start']} to {time['end']}"
    yield "zone", time["timezone"]
    yield "step", f"{duration_label(time['step_s'])}, {time['steps']:,} steps"


def _network(network: dict[str, Any]) -> _Rows:
    from cosim.scenario.input_errors import shown_path

    voltages = ", ".join(f"{voltage:g}" for voltage in network["voltages_kv"])
    yield "source", shown_path(network["source"])
    yield "buses", "{:,} with ids {} to {}, at {} kV".format(network["buses"], *network["bus_ids"], voltages)
    yield "elements", ", ".join(f"{count:,} {kind}" for kind, count in network["elements"].items())
    yield "ratings", f"{network['rated_branches']:,} branches have one"
    yield "load", f"{formatted(network['load_kw'])} kW and {formatted(network['load_kvar'])} kvar, before profiles"
    yield "feed-in", f"{formatted(network['generation_kw'])} kW" if network["generation_kw"] else ""


def _series(reading: dict[str, Any]) -> _Rows:
    from cosim.scenario.input_errors import shown_path

    unit, stated, site = reading["unit"], reading["stated_unit"], reading["site"]
    filled = "" if reading["fill"] is None else f"; fill {reading['fill']} touches {reading['filled']:,} steps"
    yield "source", shown_path(reading["source"])
    yield "column", ", ".join(reading["columns"]) if site else reading["column"]
    yield "unit", f"{unit}, from {stated}" if stated and stated != unit else unit or "not stated"
    yield "site", "latitude {latitude:g}, longitude {longitude:g}".format(**site) if site else ""
    yield "step", f"{reading['step']}, {reading['intervals']:,} intervals"
    yield "zone", reading["zone"] or "the scenario's"
    yield "span", reading["span"]
    yield "gaps", f"{reading['gaps']:,}{filled}" if reading["gaps"] or filled else "none"
    figures = ", ".join(f"{key} {formatted(reading[key])}" for key in ("minimum", "mean", "maximum"))
    yield "values", f"{figures} ({reading['column']})" if site else figures
    yield "laid on", reading["rule"]
    yield from (("note", note) for note in reading["notes"])
