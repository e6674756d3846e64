"""Matrix products, triangular solves and quadratic forms.

A matrix product is written out as elementwise products and a sum, which have rules already. A solve
with a constant matrix is a product with an interval that holds its inverse.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.errors import UnsupportedPrimitive
from jaxreject._intervals.core.floats import INF, where
from jaxreject._intervals.core.interval import NAN, OUT_OF_RANGE, Interval, flag
from jaxreject._intervals.rules import arithmetic, integers, reductions, underflow


def dot_general(a: Interval, b: Interval, dimension_numbers: lax.DotDimensionNumbers) -> Interval:
    """Lay both operands out as (batch, rows, columns, summed), then multiply and sum."""
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    rows = [i for i in range(len(a.shape)) if i not in (*a_summed, *a_batch)]
    columns = [i for i in range(len(b.shape)) if i not in (*b_summed, *b_batch)]
    first_row, first_column = len(a_batch), len(a_batch) + len(rows)
    first_summed = first_column + len(columns)

    def laid_out(x: Interval, order: tuple[int, ...], new: range) -> Interval:
        return iv.rearrange(lambda v: fl.module(v).expand_dims(v.transpose(order), tuple(new)), x)

    a = laid_out(a, (*a_batch, *rows, *a_summed), range(first_column, first_summed))
    b = laid_out(b, (*b_batch, *columns, *b_summed), range(first_row, first_column))
    shape = np.broadcast_shapes(a.shape, b.shape)
    multiply = underflow.flagging(arithmetic.multiply) if fl.is_float(a.lo) else integers.multiply
    products = iv.expand(multiply(*iv.align(a, b)), shape)
    return reductions.reduce_sum(products, tuple(range(first_summed, len(shape))), fl.dot_error)


def triangular_solve(a: Interval, b: Interval, **params: Any) -> Interval:
    """Multiply by the inverse, each entry widened by the forward error of substitution.

    That error is n eps |A^-1| |A| |A^-1| |b| to first order, once for the function's solve and
    once for ours.
    """
    if not a.is_constant:
        raise UnsupportedPrimitive("triangular_solve", "with a matrix that depends on the point")
    size, dtype = a.shape[-1], a.lo.dtype
    identity = jnp.broadcast_to(jnp.eye(size, dtype=dtype), a.shape)
    used = np.tri(size, dtype=bool) if params["lower"] else np.tri(size, dtype=bool).T
    matrix = jnp.where(used, a.lo, 0.0)
    if params["unit_diagonal"]:
        matrix = jnp.where(np.eye(size, dtype=bool), 1.0, matrix)
    inverse = lax.linalg.triangular_solve(matrix, identity, left_side=True, lower=params["lower"])
    error = jnp.matmul(abs(inverse), abs(matrix), precision="highest")
    error = (size + 2) * fl.epsilon(matrix) * jnp.matmul(error, abs(inverse), precision="highest")
    broken = ~fl.finite(error) | (a.has(NAN) & used)
    lo, hi = where(broken, -INF, inverse - error), where(broken, INF, inverse + error)
    factor = Interval(lo, hi, flags=flag(broken, NAN))
    if params["transpose_a"]:
        factor = iv.rearrange(lambda v: jnp.swapaxes(v, -1, -2), factor)
    batch = tuple(range(len(a.shape) - 2))
    numbers = ((len(batch) + 1,), (len(batch),)), (batch, batch)
    left, right = (factor, b) if params["left_side"] else (b, factor)
    return dot_general(left, right, numbers)


def quadratic_form(value: Interval, x: Interval, matrix: Interval) -> Interval:
    """Narrow `value`, the bounds on x . matrix . x, if the matrix is definite.

    Term by term, a wide box cannot even give the sign. But the form's magnitude is at least |x|^2
    times that of the eigenvalue nearest zero. Scaling by the diagonal first keeps this bound useful
    when the coordinates have different units.
    """
    xp, size, eps = fl.module(matrix.lo), matrix.shape[0], fl.epsilon(matrix.lo)
    diagonal = xp.diagonal(matrix.lo)
    negative = diagonal[0] < 0
    root = xp.sqrt(abs(diagonal))
    scaled = where(negative, -matrix.lo, matrix.lo) / root[:, None] / root[None, :]
    usable = xp.all(fl.finite(scaled))
    scaled = fl.broadcast(where(usable, scaled, 0.0), matrix.shape)
    least = xp.linalg.eigvalsh(0.5 * (scaled + scaled.T))[0]
    least = least - 8 * (size + 2) * eps * xp.sqrt(xp.sum(scaled * scaled))
    nearest = iv.tighten(x).least_magnitude * root
    bound = jnp.sum(least * nearest * nearest) * (1 - (size + 8) * eps) - size * fl.tiny(root)
    bound = fl.minimum(bound, float(np.finfo(root.dtype).max))
    definite = least > 0
    lo = where(definite & ~negative, fl.maximum(value.lo, bound), value.lo)
    hi = where(definite & negative, fl.minimum(value.hi, -bound), value.hi)
    # Only overflow can put the two bounds at odds.
    lost = flag(lo > hi, NAN | OUT_OF_RANGE)
    lo, hi = where(negative, fl.minimum(lo, hi), lo), where(negative, hi, fl.maximum(lo, hi))
    return value.replace(lo=lo, hi=hi).flagged(lost)
