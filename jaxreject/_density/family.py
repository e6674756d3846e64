"""A different target for each row of parameters.

`Columns` holds the user's checked `args`. A `Family` holds them beside one traced density, and
gives the target of any row.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxreject._density.domain import Flags, parse_domain, point_in, real_domain, whole_numbers
from jaxreject._density.precision import make_targets, rounded_formula
from jaxreject._density.target import Target, check_args, make_target
from jaxreject._density.tracing import Traced, explained_trace_errors, trace
from jaxreject._jax.arrays import PyTree, as_array, detach, take, tree_zeros
from jaxreject._jax.pytrees import Skeleton, Struct, is_array, static
from jaxreject._jax.x64.bridge import RawBits, has_x64, to_raw_bits, widened

Row = tuple[Any, ...]  # one entry of each column, or a batch of them
_MOST_ROWS = 2**31 - 2**28  # row indices are int32, with room for a last chunk


class Columns:
    """The user's `args`, checked. A module's Python numbers are flags, which its rows share."""

    def __init__(self, args: Any) -> None:
        self.skeleton, self.arrays = Skeleton.of(
            check_args(args), lambda leaf: is_array(leaf) and hasattr(leaf, "shape")
        )
        shapes = [np.shape(leaf) for leaf in (*self.arrays, *filter(np.isscalar, args))]
        if not shapes or not all(shapes) or len({shape[0] for shape in shapes}) > 1:
            raise ValueError(
                "Every leaf of args needs a leading axis with the same number of rows, got shapes "
                f"{shapes}. Close over values that all rows share, or broadcast them."
            )
        self.rows = shapes[0][0]
        if self.rows > _MOST_ROWS:
            raise ValueError(f"args has over {_MOST_ROWS:,} rows. Make several calls.")

    def row(self) -> Row:
        """Its shapes and dtypes."""
        return tuple(
            jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.canonicalize_dtype(x.dtype, True))
            for x in self.arrays
        )

    def zeros(self) -> list[np.ndarray]:
        """A row to trace with."""
        return [np.zeros(leaf.shape, leaf.dtype) for leaf in self.row()]

    def traced(self, name: str, function: Any, finish: Any, widens: bool = False) -> Traced:
        """`finish(function(*args))`, as a function of the row."""
        with explained_trace_errors(name), jax.enable_x64(widens or has_x64()):
            return trace(
                lambda row: finish(function(*self.skeleton.filled(row))),
                widened(self.row()) if widens else self.row(),
                makes_draws=name == "proposal",
                widens=widens,
            )

    def at_a_row(self, log_density: Any) -> Any:
        """As a function of the point alone, only to be traced."""
        return lambda x: log_density(x, *self.skeleton.filled(tree_zeros(self.row())))

    def of_point_and_row(self, log_density: Any) -> Any:
        if not callable(log_density):
            return log_density  # for `make_target` to explain
        return lambda x, *row: log_density(x, *self.skeleton.filled(row))


class Family(Struct):
    """Columns are widened only as their rows are taken, since a wide copy of all would be large."""

    target: Target  # with no args
    columns: tuple[Any, ...]
    domain_of: Traced | None
    raw_dtypes: tuple[Any, ...] = static()  # of each column that rests as words, else None

    @property
    def needs_x64(self) -> bool:
        return self.target.needs_x64

    @property
    def size(self) -> int:
        return len(self.columns[0])

    def take(self, index: Any) -> Row:
        return self.opened(take(self.columns, index))

    def opened(self, entries: Row) -> Row:
        row = tuple(
            entry if dtype is None else RawBits(entry, dtype).opened()
            for entry, dtype in zip(entries, self.raw_dtypes, strict=True)
        )
        return widened(row) if self.target.is_widened else row

    def given(self, row: Row) -> Target:
        """The target of one row."""
        domain = self.target.domain if self.domain_of is None else self.domain_of(row)
        return dataclasses.replace(self.target, args=row, domain=domain)

    def formula(self, point: PyTree, row: Row) -> Array:
        return dataclasses.replace(self.target, args=row).formula(point)


def make_family(
    log_density: Any, point: PyTree, columns: Columns, domain: Any, widens: bool
) -> tuple[PyTree, Family]:
    """What a derivative could enter by; and the family, in the user's dtypes.

    If it `widens`, the density is evaluated in float64 and then rounded.
    """
    function, visible = columns.of_point_and_row(log_density), None
    if widens:
        visible, exact = make_targets(function, point, columns.zeros(), None)
        function = functools.partial(_in_float64, exact) if exact.is_widened else function
    target = make_target(function, point, columns.row(), None if callable(domain) else domain)
    arrays = tuple(map(as_array, columns.arrays))
    family = _family(target, arrays, _domain_of(columns, domain, target), (None,) * len(arrays))
    return (visible, family), family


def _in_float64(exact: Target, point: PyTree, *row: Array) -> Array:
    return rounded_formula(exact, point, row)


def make_exact_family(
    log_density: Any, columns: Columns, domain: Any, discrete: Flags, precision: Any
) -> tuple[PyTree, Family]:
    """What a derivative could enter by; and the family, in float64 wherever it can be."""
    everywhere = (-np.inf, np.inf)
    if callable(domain):
        domain = functools.partial(_real_domain_of, domain, discrete)
        point = columns.traced("domain", domain, lambda ends: _zeros_in(ends, discrete)).output
    else:
        domain = real_domain(everywhere if domain is None else domain, discrete)
        point = point_in(domain, discrete=discrete)
    shared, is_whole = everywhere if callable(domain) else domain, whole_numbers(discrete)
    function = columns.of_point_and_row(log_density)
    try:
        visible, exact = make_targets(function, point, columns.zeros(), shared, precision, is_whole)
    except ValueError as error:
        if (
            callable(domain)
            or point.shape != (columns.rows,)
            or "return a scalar" not in str(error)
        ):
            raise
        raise ValueError(
            "The ends of domain have one entry for each row, but they give the shape of ONE point. "
            "Put them in args, and make domain a function of the row that returns them."
        ) from error
    domain_of = _domain_of(columns, domain, exact)
    arrays, dtypes = zip(*(_at_rest(x, exact.is_widened) for x in columns.arrays), strict=True)
    family = _family(
        exact, arrays, to_raw_bits(detach(domain_of)) if exact.is_widened else domain_of, dtypes
    )
    return (visible, columns.arrays, domain_of), detach(family)


def _family(target: Target, *fields: Any) -> Family:
    return Family(dataclasses.replace(target, args=()), *fields)


def _real_domain_of(domain: Any, discrete: Flags, *row: PyTree) -> Any:
    return real_domain(domain(*row), discrete)


def _zeros_in(ends: Any, discrete: Flags) -> np.ndarray:
    point = point_in(ends, discrete=discrete)
    return np.zeros(point.shape, point.dtype)


def _domain_of(columns: Columns, domain: Any, target: Target) -> Traced | None:
    if not callable(domain):
        return None
    return columns.traced(
        "domain", domain, lambda ends: parse_domain(ends, target.point), target.is_widened
    )


def _at_rest(column: Any, is_widened: bool) -> tuple[Any, Any]:
    """A host column keeps its 64 bits, as pairs of words."""
    if isinstance(column, jax.Array):
        return as_array(column), None
    if not is_widened or jax.dtypes.canonicalize_dtype(column.dtype) == column.dtype:
        return np.asarray(column, jax.dtypes.canonicalize_dtype(column.dtype)), None
    return np.ascontiguousarray(column)[..., None].view(np.uint32), column.dtype
