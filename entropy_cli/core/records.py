"""Two decorators: `record` for dataclasses that import quickly, and `lazy` for attributes computed on first use."""

from collections.abc import Callable
from dataclasses import dataclass, field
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
