"""Keep compile time linear in the length of a function.

XLA fuses a cheap operation into each of its consumers by copying it. Every rule reads each part
of its operands several times, so along a long chain the copies multiply without limit. A fence
every few steps makes XLA store the span and start afresh.
"""

import numpy as np
from jax import lax

from jaxreject._intervals import floats as fl
from jaxreject._intervals.floats import Array
from jaxreject._intervals.span import Form, Span

STEPS_BETWEEN_FENCES = 5


def _stored(value: Array) -> Array:
    """Divide by a disguised one: XLA may drop a barrier, but it never copies a division."""
    if fl.is_static(value):
        return value
    if value.dtype == bool:
        return _stored(value.astype(np.float32)) > 0
    one = np.ones((), value.dtype)
    return lax.div(value, fl.where((value > 2) & (value < 1), one + one, one))


def fence(x: Span) -> Span:
    if x.is_constant:
        return x
    form = x.form and Form(*map(_stored, x.form))
    flags = None if x.flags is None else _stored(x.flags.astype(np.float32)).astype(np.int32)
    real = x.real and fence(x.real)
    return x.replace(lo=_stored(x.lo), hi=_stored(x.hi), form=form, flags=flags, real=real)
