"""The metaclass that lets a device's class declare signals beside its parameters."""

import functools
from typing import TYPE_CHECKING, Any, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, create_model

from cosim.device.fields import Declared, Kind
from cosim.errors import InputError, InputIssue
from cosim.spec import NOT_A_KEY, Spec

if TYPE_CHECKING:
    _ModelMeta = type
else:
    _ModelMeta = type(BaseModel)


# Keys of every component, with their fields. A class may use such a key for something of its own.
_PLACING = {
    "phases": "on_phases",
    "connection": "connected_as",
    "each": "at_each",
    "share": "group_share",
    "seed": "group_seed",
}


def _is_behaviour(value: object) -> bool:
    """A method, a property, a validator or a signal: anything but a parameter's default."""
    return callable(value) or hasattr(value, "__get__") or isinstance(value, Declared)


def _annotate(namespace: dict[str, Any], bases: tuple[type, ...]) -> None:
    """Bring a class's annotations into the form that pydantic wants.

    A user may annotate a signal or a switch such as `settles`, which pydantic would take for a parameter. A user may
    also leave a parameter without annotation, which pydantic would refuse.
    """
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
    """The entries of one class-level dict, merged over the base classes."""
    return {key: value for base in reversed(bases) for key, value in getattr(base, table, {}).items()}


@functools.cache
def _seeded() -> type:
    """The base class that a device gains by declaring a random number."""

    class Seeded(BaseModel):
        seed: int = Field(0, ge=0, description="Chooses its random numbers.")

    return Seeded


def _has(bases: tuple[type, ...], field: str) -> bool:
    """Whether a class inherits this field under its key."""
    return bool(getattr(_inherited(bases, "model_fields").get(field), "alias", None))


@functools.cache
def _without(field: str, default: Any) -> type:
    """The base class that a component gains by using the key of a field in `_PLACING` for something of its own."""
    fields: Any = {field: (Any, Field(default, description=NOT_A_KEY))}
    return create_model(f"Without_{field}", **fields)


class _DeviceMeta(_ModelMeta):
    """Lets a pydantic model declare signals beside its parameters, and refuses a class that could not work."""

    def __new__(mcs, name: str, bases: tuple[type, ...], namespace: dict[str, Any], **options: Any) -> Any:
        if "__init__" in namespace:
            raise InputError(
                InputIssue(f"{name} has an __init__", "Declare parameters in the class, and set up in prepare")
            )
        own = {key: value for key, value in namespace.items() if isinstance(value, Declared)}
        every = _inherited(bases, "declared") | own
        declared = {key: field for key, field in every.items() if field.kind is not Kind.ABSENT}
        is_random = any(field.kind in (Kind.UNIFORM, Kind.NORMAL) for field in own.values())
        names = {*namespace, *namespace.get("__annotations__", ()), *_inherited(bases, "model_fields")}
        if is_random and "seed" not in names:
            bases, names = (*bases, _seeded()), {*names, "seed"}
        reused = [field for key, field in _PLACING.items() if key in names and _has(bases, field)]
        bases = (*(_without(field, _inherited(bases, "model_fields")[field].default) for field in reused), *bases)
        if "__annotate_func__" not in namespace:  # from Python 3.14 on, annotations are lazy and stay as written
            _annotate(namespace, bases)
        if taken := declared.keys() & {*_inherited(bases, "model_fields"), *namespace.get("__annotations__", ())}:
            raise InputError(InputIssue(f"{name}.{min(taken)} would be both a parameter and a signal", "Rename yours"))
        cls: Any = super().__new__(mcs, name, bases, namespace, **options)
        cls.declared = declared
        if issues := list(getattr(cls, "_class_issues", tuple)()):
            raise InputError(*issues)
        return cls


if TYPE_CHECKING:
    Declaring: TypeAlias = Spec
else:

    class Declaring(Spec, metaclass=_DeviceMeta):
        model_config = ConfigDict(ignored_types=(Declared,))
