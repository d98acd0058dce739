"""Dataclasses that are never compared, at a third of the cost to the program's start; and their lazy members."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar, dataclass_transform

T = TypeVar("T")


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def record(cls: type[T]) -> type[T]:
    # Each method that `dataclass` generates is compiled anew on every run, and so is a missing docstring. That is why
    # it is left to the type checker to keep them frozen.
    cls.__doc__ = cls.__doc__ or cls.__name__
    cls.__repr__ = lambda self: f"{cls.__name__}({vars(self)})"  # type: ignore[method-assign, assignment, misc]
    return dataclass(eq=False, repr=False)(cls)


class lazy(Generic[T]):
    """As `functools.cached_property`, which in Python 3.11 makes all threads wait for one lock."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute

    def __get__(self, instance: Any, owner: Any = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self.compute.__name__] = self.compute(instance)
        return value
