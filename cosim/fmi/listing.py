"""What `cosim check` shows of an FMU."""

from collections.abc import Mapping
from typing import Any

from cosim.fmi.description import describe

_SHOWN = ("parameter", "input", "output")


def listing(file: str, *keys: Any) -> dict[str, Any]:
    """The FMU's facts and variables. `keys` are its entry's parameters, inputs and outputs, checked or not."""
    fmu = describe(file)
    given = {name: _text(value) for key in keys if isinstance(key, Mapping) for name, value in key.items()}
    variables = [
        {
            "name": variable.name,
            "causality": variable.causality,
            "type": variable.type + f"[{variable.size}]" * bool(variable.size),
            "unit": variable.unit,
            "start": variable.start,
            "given": given.get(variable.name),
            "description": variable.meaning,
        }
        for variable in fmu.variables.values()
        if variable.causality in _SHOWN or variable.name in given
    ]
    facts = {"fmi_version": fmu.version, "tool": fmu.tool, "platforms": fmu.platforms, "saves_state": fmu.saves_state}
    return {"file": file, **facts, "variables": variables}


def _text(value: Any) -> str:
    return str(value.get("signal", value) if isinstance(value, Mapping) else getattr(value, "signal", value))
