"""A row's first attempt, wherever that is a draw without more ado.

This is the pass that makes nearly every draw: one read of the alias table picks a cell's core, and
a few more place a point in it. It works in the dtype of the draws. What it cannot do exactly it
leaves blank, and the queue repeats that attempt in full from the same words.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.cuts import round_to
from jaxreject._density.target import Target
from jaxreject._envelopes.cells.drawing.alias import Alias
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._jax.arrays import invalid_points, invalid_value, is_float, take, tree_where
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.device import float32_errors
from jaxreject._jax.xla.fences import fenced, materialize_in_place

GENTLE_SLOPE = 0.5  # steeper cells of a scalar target are left to the queue
_GENTLE_DROP = -math.expm1(-GENTLE_SLOPE)
_SLIVER = 2.0**-19  # of a cell, beside its far face: a point there might round past it
_TPU_SLIVER = 2.0**-10  # where log may be 4,000 ULP off


class FirstAttemptTable(NamedTuple):
    """For each entry of the alias table and each axis, a record. Caps and some cells are blank.

    For floats it holds the anchor, reach and drop of the roof; for integers, the first point and
    how many there are.
    """

    alias: Alias
    records: Array
    limits: Array  # the least and greatest draw

    @staticmethod
    @fenced
    def of(target: Target, cells: Cells, alias: Alias) -> "FirstAttemptTable":
        dtype, size = target.drawn.dtype, len(cells.top)
        records, usable = (_roofs if is_float(cells.low) else _ranges)(cells, dtype)
        usable &= not target.is_whole  # the queue rounds a mixed point's integers
        nothing = invalid_points(records)
        records = jnp.concatenate([tree_where(usable.all(axis=1), records, nothing), nothing])
        ends = jnp.stack([jnp.full(target.point.shape, end) for end in (-np.inf, np.inf)])
        limits = target.into_domain(ends.astype(dtype)) if is_float(records) else ends.astype(dtype)
        return FirstAttemptTable(alias, records.reshape(2 * size, -1), limits)

    @property
    def usable(self) -> Array:
        return ~is_blank(self.records)

    def draws(self, words: RandomWords) -> Array:
        """One row for each of `words`, in the order that `Cells.draw` reads them."""
        # Beside float64, a hash would fill only half of each vector.
        words.store_next(1 + self.limits.size if self.records.dtype == np.float64 else 2)
        # The mask changes nothing, but shows XLA that no read needs its index clamped.
        entry = materialize_in_place(self.alias.pick(words.bits())) & (len(self.records) - 1)
        limits, fields = self.limits.reshape(2, -1).T, [take(x, entry) for x in self.records.T]
        width = len(fields) // len(limits)
        records = [fields[start : start + width] for start in range(0, len(fields), width)]
        if is_float(self.records):
            uniforms = words.coordinates(len(limits), self.records.dtype)
            axes = [
                jnp.clip(_place(record, u, is_gentle=len(limits) == 1), *ends)
                for record, u, ends in zip(records, uniforms, limits, strict=True)
            ]
        else:
            axes = [_count_off(record, words.bits()) for record in records]
        if len(axes) > 1:
            axes = list(map(materialize_in_place, axes))
            is_open = functools.reduce(jnp.logical_or, map(is_blank, axes))
            axes = [jnp.where(is_open, invalid_value(axis.dtype), axis) for axis in axes]
        return jnp.stack(axes, axis=1).reshape(-1, *self.limits.shape[1:])


def is_blank(samples: Any) -> Any:
    """For each row, of a JAX or a NumPy array."""
    lead = samples[(slice(None), *[0] * (samples.ndim - 1))]
    return lead != lead if lead.dtype.kind == "f" else lead == np.iinfo(lead.dtype).min


def _roofs(cells: Cells, dtype: Any) -> tuple[Array, Array]:
    decay, anchor, span = cells.decay, cells.anchor, cells.span
    taper = _taper(decay)
    # Rounding the anchor moves the whole cell, which must be wide enough for that not to show.
    usable = 8 * abs(round_to(anchor, dtype) - anchor) <= abs(span)
    usable &= (decay <= GENTLE_SLOPE) | (decay.shape[1] > 1)
    return jnp.stack([anchor, span / taper, decay / taper], axis=2).astype(dtype), usable


def _taper(decay: Array) -> Array:
    """decay / (1 - exp(-decay)). As a continued fraction it rounds alike in any program."""
    half, fraction = decay / 2, jnp.full_like(decay, 17)
    for odd in range(15, 0, -2):
        fraction = odd + half * half / fraction
    return jnp.where(decay <= GENTLE_SLOPE, half + fraction, -decay / jnp.expm1(-decay))


def _ranges(cells: Cells, dtype: Any) -> tuple[Array, Array]:
    count = cells.high - cells.low + 1
    return jnp.stack([cells.low, count], axis=2).astype(dtype), (count > 0) & (count <= 2**31 - 1)


def _place(record: Sequence[Array], u: Array, is_gentle: bool) -> Array:
    """`Cells.quantile`. Scalar cells are cut until they are gentle, so a polynomial will do."""
    anchor, reach, drop = record
    z = u * drop
    stretch = _polynomial(_series(7 if z.dtype == np.float32 else 16), z)
    if not is_gentle:
        stretch = jnp.where(z < _GENTLE_DROP, stretch, -jnp.log(1 - z) / z)
    sliver = _TPU_SLIVER if float32_errors() else _SLIVER
    return jnp.where(u < 1 - sliver, anchor + reach * (u * stretch), jnp.nan)


def _count_off(record: Sequence[Array], word: Array) -> Array:
    """low + floor(count * u), from the first word of u. Blank if later words could carry."""
    low, count = record
    size = count.astype(jnp.uint32)
    is_sure = ((word * size <= ~size) | (count == 1)) & (count > 0)
    return jnp.where(
        is_sure, low + lax.mulhi(word, size).astype(low.dtype), invalid_value(low.dtype)
    )


def _polynomial(coefficients: list[Any], z: Array) -> Array:
    """By Estrin's scheme, whose chain of dependent steps is short. Lowest power first."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        odd = coefficients[-1:] if len(coefficients) % 2 else []
        coefficients, z = [even + z * other for even, other in pairs] + odd, z * z
    return coefficients[0]


@functools.cache
def _series(degree: int) -> list[Any]:
    """-log(1 - z) / z over the range that gentle cells need."""
    fit = np.polynomial.Chebyshev.interpolate(
        lambda z: -np.log1p(-z) / z, degree, (0, _GENTLE_DROP)
    )
    return fit.convert(kind=np.polynomial.Polynomial).coef.tolist()
