"""Lets a pydantic model declare signals beside its parameters."""

import functools
from typing import TYPE_CHECKING, Any, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

from cosim.engine.fields import Declared, Kind
from cosim.errors import Fault, InputError
from cosim.spec import Spec

if TYPE_CHECKING:
    _ModelMeta = type
else:
    _ModelMeta = type(BaseModel)


def _is_behaviour(value: object) -> bool:
    """A method, a property, a validator or a signal: anything but a parameter's default."""
    return callable(value) or hasattr(value, "__get__") or isinstance(value, Declared)


def _annotate(namespace: dict[str, Any], bases: tuple[type, ...]) -> None:
    """Unlike in pydantic, a signal or a switch such as `settles` may be annotated, and a parameter need not be."""
    annotations = namespace.setdefault("__annotations__", {})
    parameters = _inherited(bases, "model_fields")
    switches = {key for base in bases for key in getattr(base, "__class_vars__", ())}
    for key, value in namespace.items():
        if isinstance(value, Declared) or key in switches:
            annotations.pop(key, None)
        elif not (key.startswith("_") or key in (*annotations, "model_config") or _is_behaviour(value)):
            plain = {int: float, float: float, bool: bool, str: str}.get(type(value), Any)
            annotations[key] = parameters[key].rebuild_annotation() if key in parameters else plain


def _inherited(bases: tuple[type, ...], table: str) -> dict[str, Any]:
    return {key: value for base in reversed(bases) for key, value in getattr(base, table, {}).items()}


@functools.cache
def _seeded() -> type:
    """The base class that a device gains by declaring a random number."""

    class Seeded(BaseModel):
        seed: int = Field(0, ge=0, description="Chooses its random numbers.")

    return Seeded


class _DeviceMeta(_ModelMeta):
    """Gathers what a class declares, and refuses what could not work."""

    def __new__(mcs, name: str, bases: tuple[type, ...], namespace: dict[str, Any], **options: Any) -> Any:
        if "__init__" in namespace:
            raise InputError(Fault(f"{name} has an __init__", "Declare parameters in the class, and set up in prepare"))
        own = {key: value for key, value in namespace.items() if isinstance(value, Declared)}
        every = _inherited(bases, "declared") | own
        declared = {key: field for key, field in every.items() if field.kind is not Kind.ABSENT}
        draws = any(field.kind in (Kind.UNIFORM, Kind.NORMAL) for field in own.values())
        if draws and "seed" not in {
            *namespace,
            *namespace.get("__annotations__", ()),
            *_inherited(bases, "model_fields"),
        }:
            bases = (*bases, _seeded())
        if "__annotate_func__" not in namespace:  # from Python 3.14 on, annotations are lazy and stay as written
            _annotate(namespace, bases)
        if taken := declared.keys() & {*_inherited(bases, "model_fields"), *namespace.get("__annotations__", ())}:
            raise InputError(Fault(f"{name}.{min(taken)} would be both a parameter and a signal", "Rename yours"))
        cls: Any = super().__new__(mcs, name, bases, namespace, **options)
        cls.declared = declared
        if faults := list(getattr(cls, "_class_faults", tuple)()):
            raise InputError(*faults)
        return cls


if TYPE_CHECKING:
    Declaring: TypeAlias = Spec
else:

    class Declaring(Spec, metaclass=_DeviceMeta):
        model_config = ConfigDict(ignored_types=(Declared,))
