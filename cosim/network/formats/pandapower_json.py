"""pandapower's JSON, from 2.x and 3.x.

pandapower's own decoder imports the modules that a file names, and lets pandas open the paths in it. So the tables are
read here as plain JSON, and pandapower only brings them up to its current format.
"""

import json
from typing import Any

import pandas as pd

from cosim.errors import Fault, InputError
from cosim.network.formats.allowed_classes import check_classes
from cosim.network.formats.pandapower_net import SAVE_AGAIN, assemble, frame
from cosim.network.model import Net


def read(text: str) -> tuple[Net, tuple[str, ...]]:
    try:
        document = json.loads(text)
        check_classes(document)
        entries = {name: _entry(name, value) for name, value in _net_entries(document).items()}
    except json.JSONDecodeError as error:
        raise InputError(Fault(f"This is not valid JSON: {error.msg}", SAVE_AGAIN, line=error.lineno)) from None
    except RecursionError:
        raise InputError(Fault("The file is nested too deep", SAVE_AGAIN)) from None
    return assemble(entries)


def _net_entries(document: Any) -> dict[str, Any]:
    if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
        document = document.get("_object")
    if isinstance(document, str):  # the first releases of 2.x wrap the net in a string
        document = json.loads(document)
    if not isinstance(document, dict) or "bus" not in document:
        raise InputError(Fault("This JSON is not a pandapower network", "Save one with pandapower.to_json"))
    return document


def _entry(name: str, value: Any) -> Any:
    if isinstance(value, dict) and value.get("_class") == "DataFrame":
        return _table(name, value)
    return _plain(value)


def _table(name: str, entry: dict[str, Any]) -> pd.DataFrame | None:
    try:
        content = json.loads(entry["_object"]) if isinstance(entry["_object"], str) else entry["_object"]
        if entry.get("is_multiindex") or entry.get("is_multicolumn"):
            return None  # no electrical table has such labels
        if entry.get("orient", "split") == "split":
            columns, index, rows = content["columns"], content["index"], content["data"]
        else:
            columns, index = list(content), list(next(iter(content.values()), ()))
            rows = [[content[column][label] for column in columns] for label in index]
        if len(rows) != len(index) or any(len(row) != len(columns) for row in rows):
            raise ValueError
        return frame(columns, index, [[_plain(cell) for cell in row] for row in rows])
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(Fault(f"The {name} table is not a table written out in the file", SAVE_AGAIN)) from None


def _plain(value: Any) -> Any:
    """numpy's scalars become Python's, and every other object None."""
    if not isinstance(value, dict):
        return value
    if "_module" not in value:
        return {key: _plain(item) for key, item in value.items()}
    content = value.get("_object")
    if value["_module"] != "numpy" or not isinstance(content, bool | int | float | str):
        return None
    return content in (True, "true", "True") if value["_class"].startswith("bool") else content
