"""64-bit counters made of two uint32 words, so that they do not wrap when x64 is off."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import default_float, default_int, is_traced

_INT32_MAX = np.uint32(2**31 - 1)


class Count(NamedTuple):
    """An unsigned 64-bit integer, or an array of them if the words have leading axes."""

    high: Numeric  # (), uint32: the upper 32 bits
    low: Numeric  # (), uint32: the lower 32 bits

    @staticmethod
    def of(value: Numeric) -> "Count":
        """Convert a Python integer of any size, or a non-negative 32-bit array."""
        if isinstance(value, int):
            return Count(np.uint32(value >> 32), np.uint32(value & 0xFFFFFFFF))
        return Count(jnp.zeros_like(value, jnp.uint32), value.astype(jnp.uint32))

    def __int__(self) -> int:
        return (int(self.high) << 32) + int(self.low)

    def plus(self, other: "Count | Numeric") -> "Count":
        other = other if isinstance(other, Count) else Count.of(other)
        low = jnp.add(self.low, other.low)
        return Count(self.high + other.high + (low < self.low).astype(jnp.uint32), low)

    def minus(self, other: "Count") -> "Count":
        borrow = jnp.less(self.low, other.low).astype(jnp.uint32)
        return Count(
            jnp.subtract(self.high, other.high) - borrow, jnp.subtract(self.low, other.low)
        )

    def room_below(self, limit: "Count") -> Array:
        """Return `limit - self` as an int32, clipped to the range from 0 to 2^31 - 1."""
        high, low = limit.minus(self)
        room = jnp.minimum(low, _INT32_MAX)
        room = jnp.where(high == 0, room, jnp.where(high > _INT32_MAX, np.uint32(0), _INT32_MAX))
        return room.astype(jnp.int32)

    def total(self) -> "Count":
        """Sum at most 2^16 counts along the leading axis, 16 bits at a time to keep the carries."""
        upper = jnp.sum(self.low >> 16, axis=0, dtype=jnp.uint32)
        lower = jnp.sum(self.low & 0xFFFF, axis=0, dtype=jnp.uint32)
        high = jnp.sum(self.high, axis=0, dtype=jnp.uint32) + (upper >> 16)
        return Count(high, upper << 16).plus(lower)

    def as_float(self) -> Array:
        dtype = default_float()
        return self.high.astype(dtype) * 2.0**32 + self.low.astype(dtype)

    def value(self) -> Numeric:
        """Return the count as an exact int64, or as a float32 under a trace with x64 off."""
        if not is_traced(self):
            high, low = (np.asarray(word, np.int64) for word in jax.device_get(self))
            return (high << 32) + low
        if default_int() == np.int64:
            return (self.high.astype(np.int64) << 32) + self.low.astype(np.int64)
        return self.as_float()
