"""When two calls may share a compiled program."""

import contextlib
import dis
import functools
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

_LARGEST_COMPARED_ARRAY = 4096


class CacheKey:
    """Any object as a cache key: by value if it hashes, else by identity. Keeps it alive."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self._hash: int | None = hash(value)
        except TypeError:
            self._hash = None

    def __hash__(self) -> int:
        return id(self.value) if self._hash is None else self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CacheKey) or type(other.value) is not type(self.value):
            return False
        return other.value is self.value or (
            self._hash is not None and (other.value == self.value) is True
        )


def values_read(value: Any, depth: int = 4) -> Iterator[Hashable]:
    """The numbers and arrays that a function or object holds by name, to notice a rebinding.

    Without them a cached program would go on sampling with a notebook variable's old value.
    """
    if isinstance(value, int | float | np.number):
        yield repr(value)
    elif isinstance(value, np.ndarray) and value.size <= _LARGEST_COMPARED_ARRAY:
        yield value.shape, value.tobytes()
    elif isinstance(value, np.ndarray | jax.Array):
        yield CacheKey(value)
    elif depth:
        for member in _members(value):
            yield from values_read(member, depth - 1)


def _members(value: Any) -> Iterator[Any]:
    if isinstance(value, types.MethodType):
        yield value.__func__
        yield from _attributes_read(value.__self__, value.__func__)
    elif isinstance(value, functools.partial):
        yield value.func
    elif isinstance(value, dict):
        # Only floats: an integer in a container is more often a counter than a parameter.
        yield from (item for item in value.values() if not isinstance(item, int))
    elif isinstance(value, types.FunctionType) and not str(value.__module__).startswith("jax"):
        cells = dict(zip(value.__code__.co_freevars, value.__closure__ or (), strict=True))
        for name in _names_read(value.__code__):
            if name in cells:
                with contextlib.suppress(ValueError):  # not assigned yet
                    yield cells[name].cell_contents
            else:
                yield value.__globals__.get(name)


def _attributes_read(owner: Any, method: Any) -> Iterator[Any]:
    if isinstance(method, types.FunctionType):
        attributes = getattr(owner, "__dict__", {})
        yield from (attributes.get(name) for name in _names_read(method.__code__, "ATTR"))


@functools.lru_cache(1024)
def _names_read(code: types.CodeType, kinds: str = "GLOBAL DEREF") -> tuple[str, ...]:
    """Names that the code loads and never assigns: what it assigns is its own bookkeeping."""

    def names(action: str) -> set[str]:
        opnames = {f"{action}_{kind}" for kind in kinds.split()}
        return {i.argval for i in dis.get_instructions(code) if i.opname in opnames}

    inner = (_names_read(c, kinds) for c in code.co_consts if isinstance(c, types.CodeType))
    return tuple(sorted(names("LOAD").union(*inner) - names("STORE")))
