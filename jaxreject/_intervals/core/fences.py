"""Keep compile time linear in the length of a function.

XLA fuses a cheap operation into each of its consumers by copying it. Every rule reads each part
of its operands several times, so along a long chain the copies multiply without limit. A fence
every few steps makes XLA store the span and start afresh.
"""

import numpy as np

from jaxreject._intervals.core.interval import AffineForm, Interval
from jaxreject._jax.xla.fences import stored

STEPS_BETWEEN_FENCES = 5


def fence(x: Interval) -> Interval:
    if x.is_constant:
        return x
    form = x.form and AffineForm(*map(stored, x.form))
    flags = None if x.flags is None else stored(x.flags.astype(np.float32)).astype(np.int32)
    real = x.real and fence(x.real)
    return x.replace(lo=stored(x.lo), hi=stored(x.hi), form=form, flags=flags, real=real)
