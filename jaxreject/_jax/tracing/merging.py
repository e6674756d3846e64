"""Merge equal subexpressions: the same operation on the same operands has one result.

This saves work, and it lets an interval rule see that both factors of `(x - 3) * (x - 3)` are one
value. Programs, graphs and the interpreter's scripts are each built through a `Merger`.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar

V = TypeVar("V")


class Merger(Generic[V]):
    """Remembers the result of each operation that has been added to one program."""

    def __init__(self) -> None:
        self._results: dict[Hashable, V] = {}

    def result(self, operation: Hashable, operands: Sequence[Hashable], make: Callable[[], V]) -> V:
        """The earlier result of this operation on these operands, or else a new one from `make`.

        An operation that is None, or that cannot be hashed, always gets a new one.
        """
        key = (operation, *operands)
        try:
            found = None if operation is None else self._results.get(key)
        except TypeError:
            return make()
        if found is None:
            found = self._results[key] = make()
        return found
