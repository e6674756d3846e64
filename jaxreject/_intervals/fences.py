"""Keep compile time linear in the length of a function.

XLA fuses a cheap operation into each of its consumers by copying it. Every rule reads each part
of its operands several times, so along a long chain the copies multiply without limit. A fence
every few steps makes XLA store the span and start afresh.
"""

import numpy as np

from jaxreject._intervals import floats as fl
from jaxreject._intervals.span import Form, Span

STEPS_BETWEEN_FENCES = 5


def fence(x: Span) -> Span:
    if x.is_constant:
        return x
    form = x.form and Form(*map(fl.stored, x.form))
    flags = None if x.flags is None else fl.stored(x.flags.astype(np.float32)).astype(np.int32)
    real = x.real and fence(x.real)
    return x.replace(lo=fl.stored(x.lo), hi=fl.stored(x.hi), form=form, flags=flags, real=real)
