"""Tell a formula's true zeros and infinities from those that the float range forces on it.

The second kind carries the OUT_OF_RANGE flag, which helps to decide which cells lie at an edge and
may be left out. Each rule flags its own overflow. An underflow is a zero made from operands that
are neither zero nor infinite, whatever the operation, so `registry.py` must wrap each rule that can
underflow in `flagging`. The flag is cleared once the value can no longer be zero, infinite or NaN.
"""

import functools
from collections.abc import Callable

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core.floats import INF, where
from jaxreject._intervals.core.interval import NAN, OUT_OF_RANGE, Interval, flag


def flagging(rule: Callable[..., Interval], never_zero: bool = False) -> Callable[..., Interval]:
    """Wrap an elementwise rule so that it flags its underflows.

    `never_zero` is for a function such as exp, where an operand of 0 does not explain a result of
    0.
    """

    @functools.wraps(rule)
    def flagged(*operands: Interval) -> Interval:
        result = rule(*operands)
        lost = result.least_magnitude < fl.tiny(result.lo)
        is_zero_everywhere = result.magnitude < fl.tiny(result.lo)
        for x in operands:
            size = where(is_zero_everywhere, x.magnitude, x.least_magnitude)
            lost = fl.both(lost, fl.both(x.magnitude < INF, never_zero or size > 0))
        return result.flagged(flag(lost, OUT_OF_RANGE))

    return flagged


def clear_if_in_range(x: Interval) -> Interval:
    """Clear the OUT_OF_RANGE flag of each element that cannot be zero, infinite or NaN."""
    if x.flags is None or not fl.is_float(x.lo):
        return x
    is_clear = fl.both(x.least_magnitude > 0, x.magnitude < INF)
    return x.replace(flags=where(fl.both(is_clear, ~x.has(NAN)), x.flags & ~OUT_OF_RANGE, x.flags))
