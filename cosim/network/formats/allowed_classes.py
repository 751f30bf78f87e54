"""The Python classes that a pandapower file may name. None of them is ever imported or called."""

import json
import re
from typing import Any

from cosim.errors import Fault, InputError
from cosim.network.limits import MAX_NESTING

_ALLOWED = re.compile(
    r"""
      pandapower\.auxiliary:pandapowerNet
    | pandapower\.(control|timeseries|protection)(\.[a-zA-Z]\w*)*:[A-Z]\w*
    | pandas(\.core\.(frame|series|indexes\.(base|numeric|range)))?:(DataFrame|Series|(Int64|Float64|Range)?Index)
    | numpy:(array|bool_?|u?int(8|16|32|64|c)|longlong|float(16|32|64)|complex(64|128))
    | builtins:(tuple|set|frozenset|complex)
    | geopandas(\.geodataframe)?:GeoDataFrame
    | shapely(\.geometry(\.[a-z]+)?)?:(Multi)?(Point|LineString|Polygon)
    | networkx:MultiGraph
    """,
    re.VERBOSE | re.ASCII,
)


def check_classes(value: Any, depth: int = 0) -> None:
    """Refuse any other class, also in JSON that is held in a string, as pandapower holds its tables."""
    if depth > MAX_NESTING:
        raise InputError(Fault(f"The file is nested more than {MAX_NESTING} deep", "Save it again with pandapower"))
    if isinstance(value, dict):
        if "_module" in value or "_class" in value:
            _check_name(f"{value.get('_module')}:{value.get('_class')}")
        for item in value.values():
            check_classes(item, depth + 1)
    elif isinstance(value, list):
        for item in value:
            if isinstance(item, dict | list | str):
                check_classes(item, depth + 1)
    elif isinstance(value, str) and ("_module" in value or "_class" in value or "\\" in value):
        try:
            inner = json.loads(value)
        except ValueError:
            return
        check_classes(inner, depth + 1)


def _check_name(name: str) -> None:
    if not _ALLOWED.fullmatch(name):
        problem = f"The file names the Python object {name.replace(':', '.')[:100]!r}, which is not on the allow-list"
        raise InputError(Fault(problem, "Remove it from the net, such as a controller of your own, and save again"))
