"""Bounds on what a JAX function computes over a box, by interval and affine arithmetic.

`enclose` is the entry point. `graph` reads the function's jaxpr, `evaluate` walks it, and at each
operation one of the `rules` turns bounds on the operands into bounds on the result. `core` holds
the record that carries those bounds. `structure` finds how a function of many coordinates separates
into terms. Nothing here knows about sampling.
"""

from jaxreject._intervals.core.errors import UnsupportedPrimitive
from jaxreject._intervals.enclosure import Enclosure, enclose
from jaxreject._intervals.structure.dependence import NO_COORDINATE, CoordinateTies
from jaxreject._intervals.structure.terms import Terms

__all__ = [
    "NO_COORDINATE",
    "CoordinateTies",
    "Enclosure",
    "Terms",
    "UnsupportedPrimitive",
    "enclose",
]
