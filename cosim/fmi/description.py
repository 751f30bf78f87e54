"""What an FMU's file says of itself: its variables and abilities. Reading it runs none of its code."""

import functools
import io
import math
import re
import zipfile
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue, suggest

REALS = ("Real", "Float32", "Float64")
_EXPONENTS = ("kg", "m", "s", "A", "K", "mol", "cd", "rad")
_EXPORT = "Export the model as a co-simulation FMU of FMI 2 or 3"


@dataclass(frozen=True)
class Variable:
    name: str
    reference: int
    type: str  # as in the name of FMI's functions, such as Real, Float64 or Int32
    causality: str
    start: str | None
    meaning: str
    unit: str
    base_unit: tuple[dict[str, int], float, float] | None  # the exponents of SI units, the factor and the offset
    bounds: tuple[float, float]
    size: int | None  # the number of values in an array
    is_clocked: bool
    takes_a_start: bool  # it can be set before the FMU is initialised
    takes_steps: bool  # it can be set between steps

    def typed(self, value: float | str) -> Any:
        """A value as FMI takes it for this variable. Raises ValueError if it is of another kind or out of range."""
        if isinstance(value, str) != (self.type == "String"):
            raise ValueError(f"{self.name} takes {'text' if self.type == 'String' else 'a number'}, not {value!r}")
        if isinstance(value, str) or self.type in REALS:
            return value
        low, high = _range_of(self.type)
        if not low <= value <= high or value % 1:
            wanted = "true or false" if self.type == "Boolean" else f"a whole number from {low} to {high}"
            raise ValueError(f"{self.name} takes {wanted}, not {value:g}")
        return int(value)


def _range_of(type_name: str) -> tuple[int, int]:
    if type_name == "Boolean":
        return 0, 1
    bits = int(re.sub(r"\D", "", type_name) or 32)
    return (0, 2**bits - 1) if type_name.startswith("U") else (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


@dataclass(frozen=True, eq=False)
class Description:
    name: str  # of the file
    version: int  # of FMI
    tool: str
    token: str  # its GUID
    identifier: str  # names its binary
    platforms: tuple[str, ...]  # those that it has a binary for
    saves_state: bool
    varies_step: bool
    is_one_per_process: bool
    variables: dict[str, Variable]
    content: bytes = field(repr=False)  # the file as it was read, so that what runs is what was checked

    def variable(self, name: str, *causalities: str) -> Variable:
        """The variable of this name. For a misspelt one, those of the given causalities are suggested."""
        if name not in self.variables:
            known = [variable.name for variable in self.variables.values() if variable.causality in causalities]
            raise InputError(InputIssue(f"{self.name} has no variable '{name}'", suggest(name, known)))
        return self.variables[name]

    def check_binary(self) -> None:
        fmpy = _fmpy()
        if (needed := fmpy.platform if self.version == 2 else fmpy.platform_tuple) not in self.platforms:
            others = f"only for {', '.join(self.platforms)}" if self.platforms else "nor for any other"
            problem = f"{self.name} has no binary for this platform, {needed}, {others}"
            raise InputError(InputIssue(problem, "Ask its maker for one, or compile its sources with `fmpy compile`"))


def describe(file: str, inputs: Inputs | None = None) -> Description:
    """With `inputs`, the file is read only once."""
    _fmpy()
    path = Path(file)
    try:
        return _described(inputs.file(file) if inputs else path.read_bytes(), path.name)
    except OSError as error:
        nearby = [other.name for other in path.parent.glob("*.fmu")]
        remedy = suggest(path.name, nearby) if nearby and not path.exists() else "Check the path"
        raise InputError(InputIssue(f"{file} cannot be read: {error.strerror}", remedy)) from None


def _fmpy() -> Any:
    try:
        import fmpy
    except ImportError:
        raise InputError(InputIssue("An FMU needs the extra `fmi`", "Run: pip install 'grid-cosim[fmi]'")) from None
    return fmpy


@functools.lru_cache(maxsize=8)
def _described(content: bytes, name: str) -> Description:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            files = list(map(PurePosixPath, archive.namelist()))
        # Many FMUs that run well depart from the schema in some detail.
        model = _fmpy().read_model_description(io.BytesIO(content), validate=False)
        units = {unit.name: unit.baseUnit for unit in model.unitDefinitions}
        version = int(model.fmiVersion[0])
        variables = {v.name: _variable(v, units, version) for v in model.modelVariables}
    except Exception as error:  # FMPy raises plain exceptions
        raise InputError(InputIssue(f"{name} cannot be read as an FMU: {error}", _EXPORT)) from None
    if version == 1 or not (abilities := model.coSimulation):
        raise InputError(InputIssue(f"{name} is {'of FMI 1' if version == 1 else 'not for co-simulation'}", _EXPORT))
    binaries = (path for path in files if path.parts[:1] == ("binaries",) and path.stem == abilities.modelIdentifier)
    return Description(
        name=name,
        version=version,
        tool=model.generationTool or "",
        token=model.guid,
        identifier=abilities.modelIdentifier,
        platforms=tuple(sorted({path.parent.name for path in binaries if path.suffix in (".so", ".dll", ".dylib")})),
        saves_state=bool(abilities.canGetAndSetFMUstate and abilities.canSerializeFMUstate),
        varies_step=bool(abilities.canHandleVariableCommunicationStepSize),
        is_one_per_process=bool(abilities.canBeInstantiatedOnlyOncePerProcess),
        variables=variables,
        content=content,
    )


def _variable(given: Any, units: dict[str, Any], version: int) -> Variable:
    def stated(key: str) -> Any:
        return getattr(given, key) or getattr(given.declaredType, key, None)

    base = units.get(stated("unit"))
    is_parameter = given.causality == "parameter"
    has_start = given.variability != "constant" and given.initial in ("exact", "approx")
    return Variable(
        name=given.name,
        reference=given.valueReference,
        type=("Integer" if version == 2 else "Int64") if given.type == "Enumeration" else given.type,
        causality=given.causality,
        start=given.start,
        meaning=given.description or "",
        unit=stated("unit") or "",
        base_unit=base and ({k: getattr(base, k) for k in _EXPONENTS if getattr(base, k)}, base.factor, base.offset),
        bounds=(float(stated("min") or -math.inf), float(stated("max") or math.inf)),
        size=math.prod(given.shape) if given.shape else None,
        is_clocked=given.type == "Clock" or bool(given.clocks),
        takes_a_start=given.causality == "input" or (has_start and given.causality != "structuralParameter"),
        takes_steps=given.causality == "input" or (is_parameter and given.variability == "tunable"),
    )
