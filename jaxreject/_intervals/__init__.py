"""Bounds on what a JAX function computes over a box, by interval and affine arithmetic."""

from jaxreject._intervals.enclosure import Enclosure, enclose
from jaxreject._intervals.errors import UnsupportedPrimitive

__all__ = ["Enclosure", "UnsupportedPrimitive", "enclose"]
