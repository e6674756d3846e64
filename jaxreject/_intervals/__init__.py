"""Bounds on what a JAX function computes over a box, by interval and affine arithmetic."""

from jaxreject._intervals.dependence import NONE, Ties
from jaxreject._intervals.enclosure import Enclosure, enclose
from jaxreject._intervals.errors import UnsupportedPrimitive
from jaxreject._intervals.terms import Terms

__all__ = ["NONE", "Enclosure", "Terms", "Ties", "UnsupportedPrimitive", "enclose"]
