"""Tell the zeros and infinities that a formula means from those that the range forces on it.

Each rule flags its own overflow. An underflow is a zero made from operands that are neither zero
nor infinite, whatever the operation. Either is forgotten once the value is clear of both again.
"""

import functools
from collections.abc import Callable

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core.floats import INF, where
from jaxreject._intervals.core.interval import NAN, OVERFLOW, Interval, flag
from jaxreject._intervals.rules import arithmetic as ar


def flagging(rule: Callable[..., Interval], zero_is_safe: bool = False) -> Callable[..., Interval]:
    """An elementwise rule that flags its underflows. exp(0) is not zero, so 0 is safe for it."""

    @functools.wraps(rule)
    def flagged(*operands: Interval) -> Interval:
        result = rule(*operands)
        lost = ar.least_magnitude(result) < fl.tiny(result.lo)
        throughout = result.magnitude < fl.tiny(result.lo)
        for x in operands:
            size = where(throughout, x.magnitude, ar.least_magnitude(x))
            lost = fl.both(lost, fl.both(x.magnitude < INF, zero_is_safe or size > 0))
        return result.flagged(flag(lost, OVERFLOW))

    return flagged


def recovered(x: Interval) -> Interval:
    if x.flags is None or not fl.is_float(x.lo):
        return x
    is_clear = fl.both(ar.least_magnitude(x) > 0, x.magnitude < INF)
    return x.replace(flags=where(fl.both(is_clear, ~x.has(NAN)), x.flags & ~OVERFLOW, x.flags))
