"""Bounds on what a JAX function computes over a box, by interval and affine arithmetic."""

from jaxreject._intervals.core.errors import UnsupportedPrimitive
from jaxreject._intervals.enclosure import Enclosure, enclose
from jaxreject._intervals.structure.dependence import NO_COORDINATE, Coupling
from jaxreject._intervals.structure.terms import Terms

__all__ = ["NO_COORDINATE", "Coupling", "Enclosure", "Terms", "UnsupportedPrimitive", "enclose"]
