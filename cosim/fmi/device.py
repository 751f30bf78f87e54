"""What the controller and the component of type `fmu` share.

An entry's inputs and outputs become the fields of a class of its own. So the engine wires an FMU as any other device.
"""

import functools
import os
import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Self, SupportsIndex, cast

from pydantic import Field, WithJsonSchema, field_validator, model_validator

from cosim.device import Device, Setup, signal_names
from cosim.device.fields import Declared, Kind
from cosim.device.review import Review, input_check
from cosim.device.roles import Totals
from cosim.engine.inputs import Inputs, inputs_of
from cosim.engine.supply import OFFERS
from cosim.errors import InputError, InputIssue, InputIssues, suggest, under
from cosim.fmi.description import Description, describe
from cosim.fmi.measures import Measure, is_power_or_energy, named, of_signal
from cosim.fmi.ports import Connection, Port, VariableLink, input_port, output_port, start_value
from cosim.fmi.running import Assignment, RunningFmu
from cosim.formatting import counted, listed
from cosim.jit import Clock
from cosim.notes import Note

Fields = tuple[tuple[str, Declared], ...]
_Scalar = bool | int | float | str
_Value = Annotated[_Scalar | list[_Scalar], WithJsonSchema({})]
_NAME = re.compile(r"[^\W_]\w*")
# The signals of components, buses and branches that are known only after the dispatch or the power flow.
_OUTCOMES = {"p_kw", "q_kvar", "import_kw", "import_kvar", "generation_kw", "unserved_kw", "loss_kw", "refused_kw"}
_OUTCOMES |= {"heat_kw", "heater_kw", "fuel_l", "running", "vm_pu", "v_real", "v_imag", "va_degree"}
_OUTCOMES |= {"loading_percent", "unbalance_percent", "current_a"}


class FmuDevice(Device):
    is_fmu: ClassVar[bool] = True
    general: ClassVar[Any] = None  # in the class of one entry: the class of its type

    file: str = Field(description="The `.fmu` file. It holds code, which a run executes.")
    parameters: dict[str, _Value] = Field({}, description="Start values, in the FMU's own units.")
    inputs: dict[str, Connection] = Field({}, description="For each input of the FMU, the signal or series it follows.")
    outputs: dict[str, Connection] = Field(min_length=1, description="For each output of the FMU, the signal it sets.")

    @field_validator("file", mode="before")
    @classmethod
    def _is_an_fmu(cls, file: Any) -> Any:
        file = os.fspath(file) if isinstance(file, os.PathLike) else file
        if isinstance(file, str) and not file.lower().endswith(".fmu"):
            raise ValueError("this is no FMU. Give a file that ends in .fmu")
        return file

    @field_validator("parameters", mode="before")
    @classmethod
    def _with_whole_names(cls, given: Any) -> Any:
        """An override takes a name such as `pid.k` apart at its dots."""
        return dict(_flattened(given)) if isinstance(given, Mapping) else given

    @model_validator(mode="after")
    def _gains_its_fields(self) -> Self:
        signals = [link.signal for link in self.outputs.values()]
        if twice := [signal for signal in signals if signals.count(signal) > 1]:
            raise ValueError(f"two outputs set {twice[0]}. Keep one")
        if both := self.parameters.keys() & self.inputs.keys():
            raise ValueError(f"{min(both)} is under both parameters and inputs. Keep one")
        if any("{target}" in link.signal for link in self.inputs.values()) and not hasattr(self, "target"):
            raise ValueError("only a controller has a {target}. Write the name out")
        self._take_own_class()
        return self

    def _take_own_class(self) -> None:
        object.__setattr__(self, "__class__", _with_fields(self._general(), self._wiring()[0]))

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return _unpickled, (self._general(), self.__getstate__())  # another process cannot import the entry's class

    def _general(self) -> Any:
        return self.general or type(self)

    def _input_field(self, signal: str) -> Declared | None:
        """The field for an input, or None if the type has a field that is named as the signal."""
        return Declared(Kind.READS, path=signal) if "." in signal else Declared(Kind.STATE)

    def _output_field(self, signal: str) -> Declared | None:
        """The same for an output."""
        raise NotImplementedError

    def _wiring(self) -> tuple[Fields, dict[str, str], dict[str, str]]:
        """The fields that the entry adds, and the field of each input and of each output."""
        general, fields = self._general(), dict[str, Declared]()
        taken = {*dir(general), *general.model_fields, *general.keys_to_fields(), *general.declared}
        inputs, outputs = dict[str, str](), dict[str, str]()
        wanted = [(inputs, name, link.signal, self._input_field(link.signal)) for name, link in self.inputs.items()]
        wanted += [(outputs, name, link.signal, self._output_field(link.signal)) for name, link in self.outputs.items()]
        # A name that the entry gives comes first. Any other field is named after its variable, as nearly as can be.
        for keys, name, signal, field in sorted(wanted, key=lambda one: not _is_named_by_entry(one[3])):
            key = signal if _is_named_by_entry(field) else re.sub(r"[\W_]+", "_", name).strip("_") or "value"
            while not _is_named_by_entry(field) and (key in taken or key in fields):
                key += "_"
            keys[name] = key
            if field and (key in taken or not _NAME.fullmatch(key) or fields.setdefault(key, field) != field):
                raise ValueError(f"'{key}' cannot name a signal here. Choose another, of letters and underscores")
        return tuple(fields.items()), inputs, outputs

    def _connect(self, setup: Setup) -> None:
        """Check the entry against the FMU's description. The binary is not loaded until the first step."""
        with under("file"):
            description = describe(self.file, inputs_of(setup))
        _, input_fields, output_fields = self._wiring()
        reads, writes, start_values = list[Port](), list[Port](), list[Assignment]()
        with InputIssues() as issues:
            with issues.at("file"):
                description.check_binary()
                _check_instances(description, setup)
            for name, value in self.parameters.items():
                with issues.at(f"parameters.{name}"):
                    start_values.append(start_value(description, name, value))
            for name, link in self.inputs.items():
                with issues.at(f"inputs.{name}"):
                    reads.append(self._input_port(description, name, link, input_fields[name], setup))
            for name, link in self.outputs.items():
                with issues.at(f"outputs.{name}"):
                    writes.append(output_port(description, name, link, output_fields[name]))
        self._reads, self._writes = tuple(reads), tuple(writes)
        self._fmu = RunningFmu(description, setup.name, start_values)
        self._last_step: tuple[int, int] | None = None
        self._held: list[float] = []

    def _input_port(self, description: Description, name: str, link: VariableLink, field: str, setup: Setup) -> Port:
        if "{target}" in link.signal and not signal_names(link.signal, setup.name, self):
            raise InputError(InputIssue("The controller has no target", "Name one, or write the signal's name out"))
        if self.declared[field].kind is not Kind.STATE or field in self._general().declared:
            return input_port(description, name, link, field, of_signal(link.signal))
        series = inputs_of(setup).series
        if link.signal not in series.specs:
            remedy = f"{suggest(link.signal, series.specs)} A signal is written as device.field"
            raise InputError(InputIssue(f"There is no series '{link.signal}'", remedy))
        setup.feed(field, series.values(link.signal))
        return input_port(description, name, link, field, _measure_of(link.signal, inputs_of(setup)))

    def _advance(self, clock: Clock, step_s: float) -> None:
        """Advance the FMU if it has not had this step yet, and set the fields of its outputs."""
        if self._last_step != (now := (int(clock.step), int(clock.time_s))):
            self._fmu.advance([port.to_fmu(getattr(self, port.field)) for port in self._reads], step_s)
            self._last_step, self._held = now, self._outputs_of(self._writes)
        for port, value in zip(self._writes, self._held, strict=True):
            setattr(self, port.field, value)

    def _outputs_of(self, ports: tuple[Port, ...]) -> list[float]:
        values = self._fmu.get(port.variable for port in ports)
        return [port.from_fmu(value) for port, value in zip(ports, values, strict=True)]

    def _free(self) -> None:
        if fmu := vars(self).get("_fmu"):
            fmu.free()

    def _saved(self) -> dict[str, Any] | None:
        """For a checkpoint. None if the FMU cannot save its state."""
        return self._fmu.saved() if self._fmu.description.saves_state else None

    def _restore(self, saved: dict[str, Any]) -> None:
        self._fmu.restore(saved)

    def summarise(self, totals: Totals) -> None:
        count, first = self._fmu.warnings
        if count:
            text = f"{self._fmu.description.name} logged {counted(count, 'warning')}. The first was: {first}"
            totals.note("fmu_warning", text, "Ask its maker whether its results still hold")

    @input_check
    def _inputs_are_late_or_unset(self, review: Review) -> Iterator[Note]:
        paths = [link.signal for link in self.inputs.values() if "." in link.signal]
        if late := [s for path in paths for s in signal_names(path, review.name, self) if _is_late(s, review)]:
            what = listed(dict.fromkeys(signal.replace(f"{review.name}.", "its ", 1) for signal in late))
            text = f"An FMU advances once a step, before the power flow, so it sees {what} as of the step before"
            remedy = "Shorten the step until the answer no longer changes, or connect a signal such as demand_kw"
            yield Note("fmu_delay", text, remedy, f"{review.place}.inputs")
        variables = describe(self.file, inputs_of(review)).variables.values()
        inputs = (variable for variable in variables if variable.causality == "input")
        if unset := [v.name for v in inputs if v.name not in self.inputs and v.name not in self.parameters]:
            text = f"Nothing sets {listed(unset)}, so the FMU's start value holds in every step"
            remedy = "Connect each input under inputs, or give it a constant under parameters"
            yield Note("fmu_input_unset", text, remedy, review.place)

    @input_check
    def _powers_have_no_unit(self, review: Review) -> Iterator[Note]:
        inputs = inputs_of(review)
        variables, unstated = describe(self.file, inputs).variables, {}
        for links, measure_of in ((self.inputs, lambda signal: _measure_of(signal, inputs)), (self.outputs, of_signal)):
            for name, link in links.items():
                if not (link.unit or variables[name].unit) and is_power_or_energy(measure := measure_of(link.signal)):
                    unstated[name] = link.signal, cast(Measure, measure).base
        if unstated:
            taken = listed(f"{name} in {unit}" for name, (_, unit) in unstated.items())
            name, (signal, unit) = next(iter(unstated.items()))
            text = f"It takes {taken}, since the FMU states no unit. If that works in watts, it is wrong by 1,000 times"
            remedy = f"State the unit, as in {name}: {{signal: {signal}, unit: {unit}}}"
            yield Note("fmu_unit_assumed", text, remedy, review.place)


def _measure_of(source: str, inputs: Inputs) -> Measure | None:
    """The unit of what an input follows. None for a series that states none."""
    if source not in inputs.series.specs:
        return of_signal(source)
    unit = inputs.series.base_unit(source)
    return (named(unit) or Measure(unit)) if unit else None


def _is_named_by_entry(field: Declared | None) -> bool:
    return field is None or field.kind in (Kind.SIGNAL, Kind.REQUEST)


def _is_late(signal: str, review: Review) -> bool:
    """Whether a signal depends on this step's dispatch or power flow."""
    owner, _, key = signal.rpartition(".")
    settling = [name for name, rule in review.controllers.items() if rule.settles]
    if owner in settling or any(signal in review.written[name] for name in settling):
        return True
    if owner == "network":
        return key not in OFFERS
    return key in _OUTCOMES and owner not in review.controllers


def _check_instances(description: Description, setup: Setup) -> None:
    if not description.is_one_per_process:
        return
    for name, other in {**setup.components, **setup.controllers}.items():
        is_earlier = isinstance(other, FmuDevice) and name < setup.name
        if is_earlier and describe(other.file, inputs_of(setup)).token == description.token:
            problem = f"{description.name} allows one instance in a process, and {name} is one already"
            raise InputError(InputIssue(problem, "Keep one, or export the model so that it allows several"))


def _flattened(given: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in given.items():
        if isinstance(value, Mapping) and value:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value.tolist() if hasattr(value, "tolist") else value


@functools.cache
def _with_fields(general: type[FmuDevice], fields: Fields) -> type[FmuDevice]:
    namespace = {"__module__": general.__module__, "general": general, **dict(fields)}
    return cast("type[FmuDevice]", cast(Any, type(general))(general.__name__, (general,), namespace))


def _unpickled(general: type[FmuDevice], state: dict[str, Any]) -> FmuDevice:
    device = object.__new__(general)
    device.__setstate__(state)
    device._take_own_class()
    return device
