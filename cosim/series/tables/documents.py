"""Green Button XML and JSON, which are trees and not tables. Each list of readings in them becomes a `Table`."""

import json
from collections.abc import Container, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from cosim.series.tables.stamps import kind_of
from cosim.series.tables.table import TEXT, Report, Table, distinct

_AGAIN = "Download it again, or export the data as CSV"
_DEEPEST = 12
_Records = list[dict[str, Any]]
# Codes of the Energy Services Provider Interface (NAESB REQ.21), which Green Button files follow.
_DIRECTIONS = {"1": "Delivered", "19": "Received", "4": "Net"}
_UNITS = {"72": "Wh", "38": "W", "73": "varh", "63": "var", "71": "VAh", "61": "VA", "169": "therm", "119": "ft3"}
_FAILED_CHECKS = "10"  # a reading's quality: "questionable"


def green_button(text: str, report: Report) -> list[Table]:
    """One table for each meter reading, such as the energy delivered and the energy received."""
    if "<!doctype" in (lower := text.lower()) or "<!entity" in lower:  # so no entity is expanded, and nothing fetched
        raise report.error("this is a web page, or XML with a DOCTYPE, and not Green Button data", _AGAIN)
    try:
        root = ElementTree.fromstring(text.lstrip())
    except (ElementTree.ParseError, ValueError) as error:
        raise report.error(f"the XML is damaged ({error})", _AGAIN) from None
    entries = [
        (entry, [(link.get("rel"), link.get("href", "")) for link in entry.iterfind("{*}link")])
        for entry in root.findall("{*}entry") or [root]
    ]
    kinds = [(dict(links).get("self"), kind) for e, links in entries for kind in e.findall(".//{*}ReadingType")[:1]]
    related = {dict(links).get("self"): {href for rel, href in links if rel == "related"} for _, links in entries}
    channels: dict[str, list[ElementTree.Element]] = {}
    for entry, links in entries:
        if readings := entry.findall(".//{*}IntervalReading"):
            place = dict(links).get("self") or dict(links).get("up", "")
            channels.setdefault(place.rpartition("/IntervalBlock")[0], []).extend(readings)
    if not channels:
        raise report.error("this is a web page or XML with no Green Button readings", _AGAIN)
    report.check_size(1, len(channels) * len(kinds))
    found = []
    for meter, readings in channels.items():
        linked = related.get(meter, ())
        own = [kind for href, kind in kinds if meter and href and (href in linked or href.startswith(f"{meter}/"))]
        own = own or [kind for _, kind in kinds]  # a file with one type needs no links
        if len(own) != 1:
            raise report.error("the readings are not linked to one ReadingType, which gives their unit", _AGAIN)
        found.append(_channel(own[0], readings, report))
    names = distinct([table.names[-1] for table in found])
    return [replace(table, names=["start", "end", name]) for table, name in zip(found, names, strict=True)]


def _channel(kind: ElementTree.Element, readings: list[ElementTree.Element], report: Report) -> Table:
    facts, rows = _fields(kind), [_fields(reading) for reading in readings]
    try:
        start_s = np.array([int(row["start"]) for row in rows], "datetime64[s]")
        end_s = start_s + np.array([int(row.get("duration") or facts["intervalLength"]) for row in rows], np.int64)
        values = np.array([float(row.get("value") or "nan") for row in rows])
        values *= 10.0 ** int(facts.get("powerOfTenMultiplier") or 0)
    except (KeyError, ValueError, OverflowError, TypeError):
        raise report.error("a reading has no proper start, duration, value or multiplier", _AGAIN) from None
    if doubtful := sum(row.get("quality") == _FAILED_CHECKS for row in rows):
        report.warnings.append(f"Readings that the utility marks as questionable, and that were kept: {doubtful}.")
    if (lengths_s := (end_s - start_s).astype(np.int64)).max() >= 2 * np.median(lengths_s):
        report.warnings.append(f"Some readings last {lengths_s.max()} s, but each was put into one shorter step.")
    unit = _UNITS.get(facts.get("uom", ""), f"uom{facts.get('uom', '')}")
    name = _DIRECTIONS.get(facts.get("flowDirection", ""), "Value") + " gas" * (facts.get("commodity") in ("7", "8"))
    stamps = [pa.array(np.datetime_as_string(times, timezone="UTC").tolist(), TEXT) for times in (start_s, end_s)]
    columns = [*stamps, pa.array(values, from_pandas=True)]
    return Table(["start", "end", f"{name} [{unit}]"], columns, np.arange(1, len(rows) + 1))


def _fields(element: ElementTree.Element) -> dict[str, str]:
    """The text of each element within this one, by its name without the namespace."""
    return {part.tag.rpartition("}")[2]: (part.text or "").strip() for part in islice(element.iter(), 60)}


def json_tables(text: str, report: Report) -> list[Table]:
    """The tables in a JSON document, or in one with an object on each line. Its other facts become the preamble."""
    try:
        # Numbers stay text. The exponent marks their point as a decimal mark, as in a workbook's cells.
        decoder = json.JSONDecoder(parse_float=lambda x: x + "e0" * ("e" not in x.lower()), parse_int=str)
        document, end = decoder.raw_decode(text := text.strip())
        document = decoder.decode(f"[{','.join(filter(None, text.splitlines()))}]") if end < len(text) else document
    except (ValueError, RecursionError) as error:
        raise report.error(f"the JSON is damaged ({error})", _AGAIN) from None
    facts: list[str] = []
    lists: dict[tuple[str, ...], _Records] = {}
    for path, records in _lists_in(document, (), {}, facts):
        lists.setdefault(path, []).extend(records)
    tables, preamble = [], "\n".join(facts[:500])
    for records in lists.values():
        names = list(dict.fromkeys(name for record in records for name in record))
        report.check_size(len(records), len(names))
        if len(records) * len(names) > 100_000 + 20 * sum(map(len, records)):
            raise report.error("the records in the JSON have few fields in common", _AGAIN)
        columns = [pa.array([_text(record.get(name)) for record in records], TEXT) for name in names]
        if names:
            tables.append(Table([*map(_text, names)], columns, np.arange(1, len(records) + 1), preamble))
    if not tables:
        raise report.error("the JSON holds no list of values", _AGAIN)
    return tables


def _lists_in(
    node: Any, path: tuple[str, ...], labels: dict[str, Any], facts: list[str]
) -> Iterator[tuple[tuple[str, ...], _Records]]:
    """Each list of records under a node. `labels` are the fields of the records around it, such as a meter's name."""
    if len(path) > _DEEPEST or not node or not isinstance(node, list | dict):
        facts.append(f"{' '.join(path[-2:])}\t{_text(node)}"[:300])
    elif isinstance(node, dict):
        records, used = _records_in(node)
        if records:
            yield path, [labels | record for record in records]
        for name in (name for name in node if name not in used):
            yield from _lists_in(node[name], (*path, name), labels, facts)
    elif all(isinstance(item, list) and item and isinstance(item[0], dict) for item in node):  # a list for each sensor
        yield from _lists_in([record for item in node for record in item], (*path, ""), labels, facts)
    elif not all(isinstance(item, dict) for item in node):  # values, or rows of them
        facts.append("\t".join([*path[-1:], *map(_text, node[:3])]))
        rows = ({str(n): x for n, x in enumerate(item if isinstance(item, list) else [item], 1)} for item in node)
        yield path, [labels | row for row in rows]
    elif any(map(_is_series, node[0].values())):  # such as meters, each with its readings
        for item in node:
            own = {name: part for name, part in item.items() if not isinstance(part, list | dict)}
            yield from _lists_in({k: v for k, v in item.items() if k not in own}, (*path, ""), labels | own, facts)
    else:
        yield path, [labels | _flat(item) for item in node]


def _records_in(node: dict[str, Any]) -> tuple[_Records, Container[str]]:
    """The records of an object whose fields are columns, keyed by stamps or as lists. Also those fields' names."""
    is_one_column = _is_keyed_by_stamps(node)
    columns = {"value": node} if is_one_column else {k: part for k, part in node.items() if _is_keyed_by_stamps(part)}
    by_stamp: dict[str, dict[str, Any]] = {}
    for name, column in columns.items():
        for stamp, value in column.items():
            by_stamp.setdefault(stamp, {"time": stamp})[name] = value
    if by_stamp:
        return [*map(_flat, by_stamp.values())], node if is_one_column else columns
    lists = {name: part for name, part in node.items() if _is_series(part) and not isinstance(part[0], list | dict)}
    if len(lists) > 1 and len({len(part) for part in lists.values()}) == 1:
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)], lists
    return [], ()


def _is_series(node: Any) -> bool:
    return isinstance(node, list) and len(node) > 1


def _is_keyed_by_stamps(node: Any) -> bool:
    return isinstance(node, dict) and len(node) > 1 and all(kind_of(key) or key[7:].isdigit() for key in node)


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    inner = {f"{k} {name}": x for k, part in record.items() if isinstance(part, dict) for name, x in part.items()}
    return {name: part for name, part in (record | inner).items() if not isinstance(part, list | dict)}


def _text(value: Any) -> str:
    text = "" if value is None or isinstance(value, list | dict) else str(value).strip()
    return text.encode(errors="replace").decode()  # JSON can hold half of a character
