"""Decorators for dataclasses that import quickly, and `lazy` for attributes that are computed on first use."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, Generic, TypeVar, dataclass_transform

T = TypeVar("T")


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def record(cls: type[T]) -> type[T]:
    """Make a class a dataclass that is compared by identity, and is frozen only for the type checker.

    Each method that `dataclass` generates is compiled anew on every run, and so is a missing docstring. Generating only
    `__init__` cuts the cost to the program's start to a third.
    """
    cls.__doc__ = cls.__doc__ or cls.__name__
    cls.__repr__ = lambda self: f"{cls.__name__}({vars(self)})"  # type: ignore[method-assign, assignment, misc]
    return dataclass(eq=False, repr=False)(cls)


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen_record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that is compared by value, with half the methods to generate.

    It behaves as with `@dataclass(frozen=True)`. All such classes share the functions that compare, hash and print.
    """
    for name, method in (("__eq__", _has_equal_fields), ("__hash__", _hash_fields), ("__repr__", _format_fields)):
        setattr(cls, name, method)
    return dataclass(frozen=True, eq=False, repr=False)(cls)


def _get_compared_values(instance: Any) -> tuple[Any, ...]:
    """Return the values of those fields of a dataclass that count in comparisons."""
    return tuple(getattr(instance, each.name) for each in fields(instance) if each.compare)


def _has_equal_fields(instance: Any, other: Any) -> Any:
    """Return whether two instances of a dataclass have equal fields, or `NotImplemented` if their classes differ."""
    if type(other) is not type(instance):
        return NotImplemented
    return _get_compared_values(instance) == _get_compared_values(other)


def _hash_fields(instance: Any) -> int:
    """Return a hash that is the same for equal instances of a dataclass."""
    return hash(_get_compared_values(instance))


def _format_fields(instance: Any) -> str:
    """Return an instance of a dataclass as the call that would make it."""
    arguments = (f"{each.name}={getattr(instance, each.name)!r}" for each in fields(instance) if each.repr)
    return f"{type(instance).__qualname__}({', '.join(arguments)})"


class lazy(Generic[T]):
    """A decorator for a property that is computed on first use, and then stored on the instance.

    It replaces `functools.cached_property`, which in Python 3.11 makes all threads wait for one lock.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute

    def __get__(self, instance: Any, owner: Any = None) -> T:
        """Compute the value and store it in the instance's dictionary, where later look-ups find it first."""
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self.compute.__name__] = self.compute(instance)
        return value
