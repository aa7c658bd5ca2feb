"""The base of our internal pytrees.

Public ones are equinox modules. Those take some ten times as long to flatten and to call a method
of, which a solve of a few milliseconds would feel.
"""

import abc
import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that is part of the structure, and so of the key by which `jit` caches."""
    return dataclasses.field(default=default, metadata={"static": True})


def unchecked(kind: type[T], *values: Any) -> T:
    """An equinox module with these fields. Its checks would take a tenth of a millisecond."""
    module = object.__new__(kind)
    for field, value in zip(dataclasses.fields(kind), values, strict=True):  # type: ignore[arg-type]
        object.__setattr__(module, field.name, value)
    return module


@dataclass_transform(
    eq_default=False, frozen_default=True, field_specifiers=(static, dataclasses.field)
)
class Node(abc.ABC):  # noqa: B024
    """Each subclass is a frozen dataclass and a pytree."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(cls, frozen=True, eq=False))
