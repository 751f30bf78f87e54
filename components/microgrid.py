"""Load, PV, wind and storage behind one connection, as in section 3.1 of the paper below.

Li et al., "Optimal planning of energy storage system in active distribution system based on fuzzy multi-objective
bi-level optimization", Journal of Modern Power Systems and Clean Energy 6(2), 2018, DOI 10.1007/s40565-017-0332-x.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, SerializeAsAny, model_validator

from cosim.arrays import Floats
from cosim.device import Component, Controller, Device, Entries, registry
from cosim.device.fields import mirrors, reads
from cosim.device.roles import Totals
from cosim.jit import Clock, compiled


def _by_default(type_name: str, base: type[Device]) -> BeforeValidator:
    def build(entry: Any) -> Any:
        return registry.build({"type": type_name, **entry} if isinstance(entry, dict) else entry, base)

    return BeforeValidator(build)


_Part = SerializeAsAny[Component]
_PARTS = ("load", "pv", "wind", "battery")


class Microgrid(Component):
    """Load, PV, wind and a battery behind one connection.

    Its parts are components named NAME.load, NAME.pv, NAME.wind and NAME.battery, and its rule is NAME.rules.
    """

    injects = False

    load: Annotated[_Part, _by_default("load", Component)] | None = Field(None, description="A load's keys.")
    pv: Annotated[_Part, _by_default("pv", Component)] | None = Field(None, description="A PV plant's keys.")
    wind: Annotated[_Part, _by_default("wind", Component)] | None = Field(None, description="A wind turbine's keys.")
    battery: Annotated[_Part, _by_default("battery", Component)] | None = Field(None, description="A battery's keys.")
    rules: Annotated[SerializeAsAny[Controller], _by_default("dess", Controller)] | None = Field(
        None, description="The keys of a `dess` controller. Its target, loads and sources are the microgrid's own."
    )

    rule = mirrors("{name}.{rules_name}.rule", "The equation that set the battery's power.")
    parts_kw = reads("{name}.{part_names}.p_kw")
    parts_kvar = reads("{name}.{part_names}.q_kvar")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.part_names:
            raise ValueError(f"it has no parts. Give any of {', '.join(_PARTS)}")
        if self.rules and not self.battery:
            raise ValueError("the rules have no battery to drive. Give one")
        if self.rules and (given := self.rules.model_fields_set & {"loads", "sources"}):
            raise ValueError(f"the rules serve the microgrid's own parts. Remove rules.{min(given)}")
        for part in self.part_names:
            if getattr(self, part).bus is not None:
                raise ValueError(f"its {part} is at the microgrid's own bus. Remove {part}.bus")
        return self

    @property
    def part_names(self) -> list[str]:
        return [part for part in _PARTS if getattr(self, part)]

    @property
    def rules_name(self) -> str | None:
        return "rules" if self.battery and (not self.rules or "rule" in self.rules.declared) else None

    def parts(self, name: str) -> tuple[Entries, Entries]:
        shared = {"bus": self.bus} | ({} if self.in_service else {"in_service": False})
        wiring = {key: getattr(self, key) for key in self.model_fields_set & {"on_phases", "connected_as"}}
        parts = {}
        for part in self.part_names:  # a part may have phases of its own
            own = getattr(self, part)
            parts[part] = own.model_copy(
                update={k: v for k, v in wiring.items() if k not in own.model_fields_set} | shared
            )
        if not self.battery:
            return parts, {}
        rules = self.rules or registry.build({"type": "dess"}, Controller)
        own = {
            "target": f"{name}.battery",
            "loads": [f"{name}.load"] if self.load else [],
            "sources": [f"{name}.{part}" for part in ("pv", "wind") if part in parts],
        }
        return parts, {
            "rules": rules.model_copy(update={k: v for k, v in own.items() if k in type(rules).model_fields})
        }

    @compiled
    def commit(self, clock: Clock) -> None:
        self.p_kw, self.q_kvar = self.parts_kw, self.parts_kvar  # eq. 12

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        totals.integrate("import_kwh", np.maximum(signals["p_kw"], 0))
        totals.integrate("export_kwh", np.maximum(-signals["p_kw"], 0))
