"""Make each row's first proposal, and accept it at once if it falls under the squeeze.

This pass makes nearly every draw. One read of the alias table picks an entry, and if that is a
cell's core, a few more reads place a point in the cell. It never evaluates the density, and it
works in the dtype of the draws. A row that picks a cap, or whose point cannot be placed accurately
here, is left *blank*: NaN, or the least integer. The queue then repeats that same attempt in full,
from the same random words, so leaving a row blank does not bias the draws.

Along one axis, `Cells.quantile` of a uniform u is rearranged as

    anchor + scale * u * stretch(u * drop),   where stretch(z) = -log(1 - z) / z,

with drop = 1 - exp(-decay) and scale = width * drop / decay. In a gently sloping cell z is small,
and a short polynomial gives the stretch with no logarithm.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.splits import round_to
from jaxreject._density.target import Target
from jaxreject._envelopes.cells.drawing.alias import Alias
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._jax.aliases import DType, Numeric
from jaxreject._jax.arrays import invalid_points, invalid_value, is_float, take, tree_where
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.device import float32_errors
from jaxreject._jax.xla.fences import fenced, materialize_in_place

GENTLE_SLOPE = 0.5  # the steepest cell of a scalar target that is served here
_GENTLE_DROP = -math.expm1(-GENTLE_SLOPE)  # the largest z that the polynomial has to cover
# The share of a cell's mass, beside its far face, that is left blank: it might round past the face.
_FAR_MARGIN = 2.0**-19
_TPU_FAR_MARGIN = 2.0**-10  # the same on a TPU, whose log may be 4,000 ULP off


class FirstAttemptTable(NamedTuple):
    """The alias table, and for each entry what is needed to place a point in its cell.

    An axis's record is (anchor, scale, drop) for floats, and (low, count) for integers. The records
    of all caps, and of the cores that cannot be served here, are blank.
    """

    alias: Alias
    records: Array  # (2 * cells, d * fields): a record for each axis, in the dtype of the draws
    limits: Array  # (2, *point): the least and the greatest draw; only its shape serves integers

    @staticmethod
    @fenced
    def of(target: Target, cells: Cells, alias: Alias) -> "FirstAttemptTable":
        dtype, size = target.drawn.dtype, len(cells.top)
        records, usable = (_float_records if is_float(cells.low) else _integer_records)(
            cells, dtype
        )
        usable &= not target.is_whole  # the queue rounds a mixed point's integers
        blanks = invalid_points(records)
        records = jnp.concatenate([tree_where(usable.all(axis=1), records, blanks), blanks])
        ends = jnp.stack([jnp.full(target.point.shape, end) for end in (-np.inf, np.inf)])
        limits = target.into_domain(ends.astype(dtype)) if is_float(records) else ends.astype(dtype)
        return FirstAttemptTable(alias, records.reshape(2 * size, -1), limits)

    def draws(self, words: RandomWords) -> Array:
        """Return a draw or a blank row for each lane of `words`.

        The words are read in the same order as by a full attempt: the entry's, and then those of
        `Cells.draw`.
        """
        # Beside float64, a hash would fill only half of each vector.
        words.store_next(1 + self.limits.size if self.records.dtype == np.float64 else 2)
        # The mask changes blanks, but shows XLA that no read needs its index clamped.
        entry = materialize_in_place(self.alias.pick(words.bits())) & (len(self.records) - 1)
        limits, fields = self.limits.reshape(2, -1).T, [take(x, entry) for x in self.records.T]
        width = len(fields) // len(limits)
        records = [fields[start : start + width] for start in range(0, len(fields), width)]
        if is_float(self.records):
            uniforms = words.coordinates(len(limits), self.records.dtype)
            axes = [
                jnp.clip(_place_float(record, u, is_gentle=len(limits) == 1), *ends)
                for record, u, ends in zip(records, uniforms, limits, strict=True)
            ]
        else:
            axes = [_place_integer(record, words.bits()) for record in records]
        if len(axes) > 1:
            axes = list(map(materialize_in_place, axes))
            is_open = functools.reduce(jnp.logical_or, map(is_blank, axes))
            axes = [jnp.where(is_open, invalid_value(axis.dtype), axis) for axis in axes]
        return jnp.stack(axes, axis=1).reshape(-1, *self.limits.shape[1:])


def is_blank(samples: Numeric) -> Numeric:
    """Whether each row of a JAX or NumPy array is blank, judged by its first coordinate."""
    lead = samples[(slice(None), *[0] * (samples.ndim - 1))]
    return lead != lead if lead.dtype.kind == "f" else lead == np.iinfo(lead.dtype).min


def _float_records(cells: Cells, dtype: DType) -> tuple[Array, Array]:
    """Return (anchor, scale, drop), (cells, d, 3), and whether each can be used, (cells, d)."""
    decay, anchor, diagonal = cells.decay, cells.anchor, cells.diagonal
    peak_over_mean = _peak_over_mean(decay)
    # Rounding the anchor moves the whole cell, which must be wide enough for that not to show.
    usable = 8 * abs(round_to(anchor, dtype) - anchor) <= abs(diagonal)
    usable &= (decay <= GENTLE_SLOPE) | (decay.shape[1] > 1)
    return jnp.stack([anchor, diagonal / peak_over_mean, decay / peak_over_mean], axis=2).astype(
        dtype
    ), usable


def _peak_over_mean(decay: Array) -> Array:
    """Return decay / (1 - exp(-decay)), the envelope's maximum over its mean along an axis.

    Gentle slopes use a continued fraction, which rounds alike in any program.
    """
    half, fraction = decay / 2, jnp.full_like(decay, 17)
    for odd in range(15, 0, -2):
        fraction = odd + half * half / fraction
    return jnp.where(decay <= GENTLE_SLOPE, half + fraction, -decay / jnp.expm1(-decay))


def _integer_records(cells: Cells, dtype: DType) -> tuple[Array, Array]:
    """Return (low, count), (cells, d, 2), and whether each count fits in int32, (cells, d)."""
    count = cells.high - cells.low + 1
    return jnp.stack([cells.low, count], axis=2).astype(dtype), (count > 0) & (count <= 2**31 - 1)


def _place_float(record: Sequence[Array], u: Array, is_gentle: bool) -> Array:
    """Return one coordinate at the quantile `u`, or NaN if it is too near the far face.

    `is_gentle` says that the polynomial covers every cell. That holds for a scalar target, whose
    cells are split until they are gentle, and whose few steep cells are blank.
    """
    anchor, scale, drop = record
    z = u * drop
    stretch = _polynomial(_stretch_coefficients(7 if z.dtype == np.float32 else 16), z)
    if not is_gentle:
        stretch = jnp.where(z < _GENTLE_DROP, stretch, -jnp.log(1 - z) / z)
    margin = _TPU_FAR_MARGIN if float32_errors() else _FAR_MARGIN
    return jnp.where(u < 1 - margin, anchor + scale * (u * stretch), jnp.nan)


def _place_integer(record: Sequence[Array], word: Array) -> Array:
    """Return low + floor(count * u) from the first word of u, or blank if later words matter."""
    low, count = record
    size = count.astype(jnp.uint32)
    is_sure = ((word * size <= ~size) | (count == 1)) & (count > 0)
    return jnp.where(
        is_sure, low + lax.mulhi(word, size).astype(low.dtype), invalid_value(low.dtype)
    )


def _polynomial(coefficients: list[Numeric], z: Array) -> Array:
    """Evaluate by Estrin's scheme, whose chain of dependent steps is short. Lowest power first."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        odd = coefficients[-1:] if len(coefficients) % 2 else []
        coefficients, z = [even + z * other for even, other in pairs] + odd, z * z
    return coefficients[0]


@functools.cache
def _stretch_coefficients(degree: int) -> list[Numeric]:
    """Fit a polynomial to -log(1 - z) / z over the range that gentle cells need."""
    fit = np.polynomial.Chebyshev.interpolate(
        lambda z: -np.log1p(-z) / z, degree, (0, _GENTLE_DROP)
    )
    return fit.convert(kind=np.polynomial.Polynomial).coef.tolist()
