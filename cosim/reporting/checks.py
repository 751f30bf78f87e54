"""What `cosim check` and `cosim test` say: how the inputs were read, and how each expectation fared."""

import calendar
import dataclasses
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

from cosim.formatting import counted, listed, number
from cosim.notes import as_json
from cosim.reporting.page import Entry, PageTable
from cosim.reporting.terminal import table_lines
from cosim.results.files import replacing
from cosim.scenario.input_errors import shown_path
from cosim.series.record import duration_label

if TYPE_CHECKING:
    from cosim.studies.scenario_tests import Excerpt, ScenarioOutcome

_NETWORK_SOURCES = {"case": "pandapower's {}", "file": "the file {}", "simbench": "SimBench's {}", "net": "Python"}
_WEEK = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_DAY_GROUPS = {_WEEK: "every day", _WEEK[:5]: "on weekdays", _WEEK[5:]: "at weekends"}
_NOT_IN_XML = re.compile("[^\t\n\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_VERDICT_KEYS = ("rule", "holds", "reason", "warning", "time", "signal")


def check_tables(findings: Entry) -> Iterator[PageTable]:
    """A table for the time, one for the network, one for each series, and some for the tariff and for each FMU."""
    parts = {"Time": findings["time"] and _time(findings["time"])}
    parts["Network"] = findings["network"] and _network(findings["network"])
    parts |= {f"Series {name}": _series(own, shown_path(own["source"])) for name, own in findings["series"].items()}
    for title, fields in parts.items():
        if fields:
            yield PageTable(title, (), [(name.ljust(8), text) for name, text in fields.items() if text])
    if findings["tariff"]:
        yield from _tariff(findings["tariff"])
    for name, fmu in findings["fmus"].items():
        yield from _fmu(name, fmu)


def _fmu(name: str, fmu: Entry) -> Iterator[PageTable]:
    facts = {
        "source": f"{shown_path(fmu['file'])}, of FMI {fmu['fmi_version']}" + f", by {fmu['tool']}" * bool(fmu["tool"]),
        "binaries": ", ".join(fmu["platforms"]) or "none",
        "state": "can be saved" if fmu["saves_state"] else "cannot be saved, so a run cannot be resumed",
    }
    yield PageTable(f"FMU {name}", (), [(key.ljust(8), text) for key, text in facts.items()])
    columns = ("name", "causality", "type", "unit", "start", "given", "description")
    keys = [key for key in columns if key == "unit" or any(variable[key] for variable in fmu["variables"])]
    yield PageTable(f"Variables of {name}", keys, [[own[key] or "" for key in keys] for own in fmu["variables"]])


def inputs_tables(attributes: Mapping[str, Any]) -> Iterator[PageTable]:
    """The same for a report, from a result file's attributes. It names no folder, since a report is handed on."""
    readings = json.loads(attributes.get("readings", "{}"))
    if series := {name: _series(own, PurePath(own["source"]).name) for name, own in readings.items()}:
        header = [field for field in next(iter(series.values())) if any(own[field] for own in series.values())]
        rows = [[name, *(own[field] for field in header)] for name, own in series.items()]
        yield PageTable("How each series was read", ["series", *header], rows)
    network = json.loads(attributes["scenario"]).get("network", {})
    if key := next((key for key in _NETWORK_SOURCES if key in network), None):
        source = _NETWORK_SOURCES[key].format(PurePath(str(network[key])).name)
        yield PageTable("How the network was read", (), [[f"From {source}."]])


def _time(time: Entry) -> dict[str, str]:
    step = f"{duration_label(time['step_s'])}, {counted(time['steps'], 'step')}"
    return {"span": f"{time['start']} to {time['end']}", "zone": time["timezone"], "step": step}


def _network(network: Entry) -> dict[str, str]:
    voltages = ", ".join(f"{voltage:g}" for voltage in network["voltages_kv"])
    known_by = "by name" if network.get("by_name") else "with ids {} to {}".format(*network["bus_ids"])
    phases = [f"{count:,} with {number}" for number, count in network.get("buses_by_phases", {}).items()]
    native = [f"{count:,} {kind}" for kind, count in network.get("native_devices", {}).items()]
    native += [counted(network["load_shapes"], "load shape")] if network.get("load_shapes") else []
    return {
        "source": shown_path(network["source"]),
        "buses": f"{network['buses']:,} {known_by}, at {voltages} kV",
        "phases": f"of the buses, {', '.join(phases)}" if phases else "",
        "nodes": f"{network['nodes']:,}, with {counted(network['neutrals'], 'neutral')}" if phases else "",
        "its own": ", ".join(native),
        "elements": ", ".join(f"{count:,} {kind}" for kind, count in network["elements"].items()),
        "ratings": f"{network['rated_branches']:,} branches have one",
        "load": f"{number(network['load_kw'])} kW and {number(network['load_kvar'])} kvar, before profiles",
        "feed-in": f"{number(network['generation_kw'])} kW" if network["generation_kw"] else "",
    }


def _tariff(tariff: Entry) -> Iterator[PageTable]:
    fields = {f"energy {number}": f"a kWh: {text}" for number, text in tariff["energy"].items()}
    fields |= {f"demand {_letter(int(number))}": f"a kW: {text}" for number, text in tariff["demand"].items()}
    fields["interval"] = (tariff["demand_interval"] or "the step") * bool(tariff["demand"])
    for name, period in (("fixed", "month"), ("minimum", "month"), ("minimum", "year")):
        if amount := tariff[f"{name}_charge_per_{period}"]:
            fields[name] = ", ".join(filter(None, [fields.get(name), f"{amount:,.2f} a {period}"]))
    fields["holidays"], fields["metering"] = ", ".join(tariff["holidays"]), tariff["metering"].replace("_", " ")
    if tariff["metering"] == "net_metering":
        when = f"in {calendar.month_name[month]}" if (month := tariff["true_up_month"]) else "after each year"
        fields["metering"] += f"; a surplus earns {tariff['true_up_price_per_kwh']:g} a kWh {when}"
    fields["left out"] = "; ".join(tariff["not_applied"])
    yield PageTable(f"Tariff {tariff['name']}".strip(), (), [(k.ljust(8), text) for k, text in fields.items() if text])
    for own in tariff["schedules"]:
        days = _DAY_GROUPS.get(tuple(day[:3] for day in own["days"])) or listed(own["days"], 7)
        demand = [["".join(map(_letter, numbers)) or "." for numbers in hours] for hours in own["demand"]]
        for title, table, blank in (("Energy periods", own["energy"], 0), ("Demand charges", demand, ".")):
            if any(cell != blank for hours in table for cell in hours):
                width = max(2, *(len(str(cell)) for hours in table for cell in hours))
                lines = [" ".join(str(cell).rjust(width) for cell in row) for row in (range(24), *table)]
                yield PageTable(
                    f"{title}, {days}", (), list(zip(["hour", *calendar.month_abbr[1:]], lines, strict=True))
                )


def _letter(number: int) -> str:
    return chr(ord("A") + number - 1) if number <= 26 else f"({number})"


def _series(reading: Entry, source: str) -> dict[str, str]:
    """A field is empty where there is nothing to say."""
    named, stated, site = reading["unit"], reading["stated_unit"], reading["site"]
    filled = "" if reading["fill"] is None else f"; fill {reading['fill']} touches {counted(reading['filled'], 'step')}"
    figures = ", ".join(f"{key} {number(reading[key])}" for key in ("minimum", "mean", "maximum"))
    return {
        "source": source,
        "column": ", ".join(reading["columns"]) if site else reading["column"],
        "unit": f"{named}, from {stated}" if stated and stated != named else named or "not stated",
        "site": "latitude {latitude:g}, longitude {longitude:g}".format(**site) if site else "",
        "step": f"{reading['step']}, {counted(reading['intervals'], 'interval')}",
        "zone": reading["zone"] or "the scenario's",
        "span": reading["span"],
        "gaps": f"{reading['gaps']:,}{filled}" if reading["gaps"] or filled else "none",
        "values": f"{figures} ({reading['column']})" if site else figures,
        "laid on": reading["rule"],
        "note": " ".join(reading["notes"]),
    }


def excerpt_table(excerpt: "Excerpt") -> PageTable:
    """The signals around the first step that breaks an expectation. That step is marked with ">"."""
    times = [f"> {time}" if place == excerpt.failing else time for place, time in enumerate(excerpt.times)]
    rows = [[name, *(number(value, name) for value in values)] for name, values in excerpt.signals.items()]
    return PageTable("", ["", *times], rows)


def outcome_as_json(outcome: "ScenarioOutcome") -> dict[str, Any]:
    excerpts = {place: dataclasses.asdict(excerpt) for place, excerpt in outcome.excerpts.items()}
    return {
        "source": outcome.source,
        "passed": outcome.passed,
        "error": outcome.error and str(outcome.error),
        **as_json(outcome.notes),
        "expectations": [
            {key: getattr(verdict, key) for key in _VERDICT_KEYS} | {"around": excerpts.get(verdict.number)}
            for verdict in outcome.verdicts
        ],
    }


def write_junit(outcomes: Iterable["ScenarioOutcome"], path: Path) -> None:
    """JUnit XML, with a suite for each scenario, and a case for each expectation."""
    root = ElementTree.Element("testsuites", name="cosim")
    for outcome in outcomes:
        suite = _element(root, "testsuite", name=outcome.source, time=f"{outcome.seconds:.3f}")
        if not outcome.verdicts:
            case = _element(suite, "testcase", classname=outcome.source, name="it runs")
            if outcome.error:
                message = str(outcome.error)
                _element(case, "error", message, message=message.partition("\n")[0], type=type(outcome.error).__name__)
        for verdict in outcome.verdicts:
            case = _element(suite, "testcase", classname=outcome.source, name=verdict.rule)
            if not verdict.holds:
                excerpt = outcome.excerpts.get(verdict.number)
                lines = table_lines(excerpt_table(excerpt)) if excerpt else ()
                _element(case, "failure", "\n".join(lines), message=verdict.reason)
            elif verdict.warning:
                _element(case, "system-out", verdict.warning)
        if outcome.notes:
            _element(suite, "system-err", "\n".join(outcome.notes))
    for part in (root, *root):
        for count, tag in (("tests", "testcase"), ("failures", "failure"), ("errors", "error")):
            part.set(count, str(len(part.findall(f".//{tag}"))))
    ElementTree.indent(root)
    with replacing(path) as temporary:
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)


def _element(parent: ElementTree.Element, tag: str, text: str = "", /, **attributes: str) -> ElementTree.Element:
    element = ElementTree.SubElement(parent, tag, {key: _NOT_IN_XML.sub("?", v) for key, v in attributes.items()})
    element.text = _NOT_IN_XML.sub("?", text) or None
    return element
