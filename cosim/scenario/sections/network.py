"""The `network` section."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from cosim.arrays import Floats
from cosim.device.fields import Varying
from cosim.economics.costs import Reinforcement
from cosim.network.model import Buses
from cosim.spec import Spec

SOURCES = ("case", "file", "simbench", "net")
_OPTIONS = ("enforce_q_lims", "unbalanced")
DEFAULT_VM_MIN_PU, DEFAULT_VM_MAX_PU = 0.9, 1.1


def is_net(value: Any) -> bool:
    """By its class's name, since importing pandapower takes seconds."""
    return any(cls.__name__ == "pandapowerNet" for cls in type(value).__mro__)


class NetworkChange(Spec):
    """A new value for an element of the network, and what it costs."""

    value: bool | int | float | str = Field(description="A number, or the name of a type. It can stand alone.")
    price: float | None = Field(None, ge=0, description="The whole investment. Without one, the change is free.")
    life_years: float = Field(40.0, ge=0.1, le=200, description="The years over which the price is recovered.")
    om_per_year: float = Field(0.0, ge=0, description="What it adds to operation and maintenance each year.")

    @model_validator(mode="after")
    def _is_priced(self) -> Self:
        if self.price is None and self.model_fields_set & {"life_years", "om_per_year"}:
            raise ValueError("life_years and om_per_year go with a price. Give one")
        return self


def _as_change(given: Any) -> Any:
    given = given.item() if isinstance(given, np.generic) else given
    return {"value": given} if isinstance(given, int | float | str) else given


class _OrBareValue:
    """Tells an editor's schema that a change may be its value alone."""

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> Any:
        return {"anyOf": [*({"type": kind} for kind in ("boolean", "number", "string")), *handler(schema)["anyOf"]]}


_Change = Annotated[NetworkChange | None, BeforeValidator(_as_change), _OrBareValue()]


class NetworkSpec(Spec):
    """Where the network comes from, what drives its own loads, and how it is solved."""

    case: str | None = Field(None, description="One of pandapower's cases, such as case33bw.")
    file: str | None = Field(
        None, description="A pandapower .json or .xlsx, a MATPOWER .m or .mat, or an OpenDSS script (.dss)."
    )
    simbench: str | None = Field(None, description="A SimBench code. Its profiles come with it.")
    net: Any = Field(None, description="From Python: a pandapower network.")
    set: dict[str, _Change] = Field(
        {}, description="Changes to lines and transformers by path, such as `trafo.0.sn_mva` or `line.5.std_type`."
    )
    controls: Literal["native", "fixed"] = Field(
        "native",
        description="Whether an OpenDSS feeder's regulators and capacitor controls act. `fixed` holds them as in the "
        "solution at nominal load.",
    )
    load_profile: Varying | None = Field(
        None,
        description="Per unit; multiplies P and Q of the network's own loads. On an OpenDSS feeder it takes the place "
        "of their load shapes.",
    )
    load_kw: Varying | None = Field(
        None,
        description="What the network's own loads draw together, such as a feeder's meter. They share it in proportion "
        "to their own powers, and keep their power factors. The network's losses come on top of it.",
    )
    generation_profile: Varying | None = Field(
        None, description="Per unit; multiplies the power of the network's own generators."
    )
    profiles: str | None = Field(
        None,
        description="A series whose columns give single elements their power. A column is headed by an element's "
        "name, or as `load.3`, `sgen.0` or `load.3.q_kvar`; a bare number is a load's index.",
    )
    load_scale: float = Field(1.0, ge=0, description="Multiplies the network's own loads, whatever their profile.")
    vm_min_pu: float | None = Field(
        None, gt=0, le=2, description="The lowest allowed voltage. By default each bus's own, or 0.9."
    )
    vm_max_pu: float | None = Field(
        None, gt=0, le=2, description="The highest allowed voltage. By default each bus's own, or 1.1."
    )
    loading_max_percent: float = Field(100.0, gt=0, description="A line or transformer above this is overloaded.")
    unbalanced: bool | None = Field(
        None,
        description="Solve a pandapower net phase by phase, from its asymmetric loads and zero-sequence data. "
        "An OpenDSS feeder always is.",
    )
    enforce_q_lims: bool | None = Field(
        None,
        description="A generator that reaches a reactive limit stays there, and lets go of its voltage. By default as "
        "in the net's `user_pf_options`, or false.",
    )
    solver: Literal["fast", "pandapower"] = Field("fast", description="`pandapower` is the slow reference.")
    on_failure: Literal["stop", "continue"] = Field(
        "stop", description="At a step that cannot be solved: stop, or record NaN, count it and go on."
    )

    @model_validator(mode="before")
    @classmethod
    def _accept_net(cls, given: Any) -> Any:
        return {"net": given} if is_net(given) else given

    @field_validator("set")
    @classmethod
    def _are_paths(cls, changes: dict[str, NetworkChange | None]) -> dict[str, NetworkChange | None]:
        for path in changes:
            if path.count(".") < 2 or not all(path.split(".")):
                raise ValueError(f"'{path}' is not a kind, an element and a key. Write it as trafo.0.sn_mva")
        return changes

    @model_validator(mode="after")
    def _check(self) -> Self:
        scales_elements = (self.load_profile, self.load_kw, self.generation_profile, self.profiles)
        if self.load_scale != 1 or any(value is not None for value in (*scales_elements, *self.opening().values())):
            self._one_of(*SOURCES)
        for key in ("load_profile", "profiles", "simbench"):
            if self.load_kw is not None and getattr(self, key) is not None:
                raise ValueError(f"load_kw and {key} both set the loads' power. Keep one")
        if self.vm_min_pu and self.vm_max_pu and self.vm_min_pu >= self.vm_max_pu:
            raise ValueError("vm_min_pu must be below vm_max_pu")
        return self

    def source(self) -> dict[str, Any]:
        """Empty for a single bus."""
        return {key: value for key in SOURCES if (value := getattr(self, key)) is not None}

    def opening(self) -> dict[str, Any]:
        """The arguments of `open_network`: the source, then the options that are set."""
        options = {key: value for key in _OPTIONS if (value := getattr(self, key)) is not None}
        if edits := tuple((path, change.value) for path, change in sorted(self.set.items()) if change):
            options["edits"] = edits
        driven = (self.load_profile, self.load_kw, self.generation_profile, self.profiles)
        may_have_profiles = self.net is not None or (self.file or "").lower().endswith(".json")
        if may_have_profiles and any(value is not None for value in driven):
            options["without_profiles"] = True
        return self.source() | options | ({"fixed_controls": True} if self.controls == "fixed" and self.file else {})

    def reinforcements(self) -> dict[str, Reinforcement]:
        """The changes that have a price, by their paths."""
        prices = {
            path: {"capital_fixed": one.price, "life_years": one.life_years, "om_per_kw_year": one.om_per_year}
            for path, one in self.set.items()
            if one and one.price is not None
        }
        return {path: Reinforcement.model_validate({"costs": costs}) for path, costs in prices.items()}

    def voltage_limits_pu(self, buses: Buses) -> tuple[Floats, Floats]:
        """The lowest and highest allowed at each bus."""

        def limit(given: float | None, own: Floats, default: float) -> Floats:
            return np.full(len(own), given) if given else np.nan_to_num(own, nan=default)

        return (
            limit(self.vm_min_pu, buses.vm_min_pu, DEFAULT_VM_MIN_PU),
            limit(self.vm_max_pu, buses.vm_max_pu, DEFAULT_VM_MAX_PU),
        )
