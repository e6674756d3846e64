"""A different target for each row of parameters, for `sample_each`.

Each array in the user's `args` is a *column*, with a leading axis of rows. `Columns` checks them. A
`Family` holds them beside the density, which is traced once for the shapes of one row, and it gives
the `Target` of any row.
"""

import dataclasses
import functools

import jax
import numpy as np
from jax import Array

from jaxreject._density.domain import (
    DomainLike,
    Flags,
    integer_axes,
    parse_domain,
    point_in,
    real_domain,
)
from jaxreject._density.precision import make_targets, rounded_formula
from jaxreject._density.target import LogDensity, Target, check_args, make_target
from jaxreject._density.tracing import Function, Traced, explained_trace_errors, trace
from jaxreject._jax.aliases import DType, Numeric
from jaxreject._jax.arrays import PyTree, as_array, detach, take, tree_zeros
from jaxreject._jax.pytrees import Skeleton, Struct, is_array, static
from jaxreject._jax.x64.bridge import RawBits, has_x64, to_raw_bits, widened

Row = tuple[Numeric, ...]  # one entry of each column, or a batch of them
_MOST_ROWS = 2**31 - 2**28  # row indices are int32, with room for a last chunk


class Columns:
    """The user's `args`, checked to have the same number of rows in every array.

    Python numbers nested in an argument, such as a module's flags, are shared by all rows.

    Attributes:
        arrays: The array leaves, each of shape (rows, ...).
        skeleton: The rest of `args`, which rebuilds them around one row's entries.
        rows: The number of rows.
    """

    def __init__(self, args: PyTree) -> None:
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
        """The shapes and dtypes of one row."""
        return tuple(
            jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.canonicalize_dtype(x.dtype, True))
            for x in self.arrays
        )

    def zeros(self) -> list[np.ndarray]:
        """A row of zeros, to trace with."""
        return [np.zeros(leaf.shape, leaf.dtype) for leaf in self.row()]

    def traced(
        self, name: str, function: Function, finish: Function, widens: bool = False
    ) -> Traced:
        """Trace `finish(function(*args))` as a function of one row.

        `name` is the argument of `sample_each` that `function` was given as.
        """
        with explained_trace_errors(name), jax.enable_x64(widens or has_x64()):
            return trace(
                lambda row: finish(function(*self.skeleton.filled(row))),
                widened(self.row()) if widens else self.row(),
                makes_draws=name == "proposal",
                widens=widens,
            )

    def at_a_row(self, log_density: LogDensity) -> LogDensity:
        """The density as a function of the point alone, at a row of zeros. It is for tracing."""
        return lambda x: log_density(x, *self.skeleton.filled(tree_zeros(self.row())))

    def of_point_and_row(self, log_density: LogDensity) -> LogDensity:
        """The density as a function of the point and of one entry from each column."""
        if not callable(log_density):
            return log_density  # for `make_target` to explain
        return lambda x, *row: log_density(x, *self.skeleton.filled(row))


class Family(Struct):
    """One traced density, and the columns of parameters that make it a target for each row.

    Entries are widened only as their rows are taken, since a 64-bit copy of them all would be
    large.
    """

    target: Target  # with empty `args`, which a row supplies
    columns: tuple[Numeric, ...]  # (rows, ...) each: the array leaves of the user's `args`
    domain_of: Traced | None  # gives a row's `Domain`; None if all rows share the target's
    raw_dtypes: tuple[DType | None, ...] = static()  # of each column held as raw bits, else None

    @property
    def needs_x64(self) -> bool:
        return self.target.needs_x64

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.columns[0])

    def take(self, index: Numeric) -> Row:
        """The row or rows at `index`, in the dtypes that the density takes."""
        return self.decoded(take(self.columns, index))

    def decoded(self, entries: Row) -> Row:
        """Convert entries of the stored columns to the dtypes that the density takes."""
        row = tuple(
            entry if dtype is None else RawBits(entry, dtype).to_array()
            for entry, dtype in zip(entries, self.raw_dtypes, strict=True)
        )
        return widened(row) if self.target.is_widened else row

    def target_of(self, row: Row) -> Target:
        """The target of one row, with that row's domain."""
        domain = self.target.domain if self.domain_of is None else self.domain_of(row)
        return dataclasses.replace(self.target, args=row, domain=domain)

    def formula(self, point: PyTree, row: Row) -> Array:
        """Evaluate the density at one point with one row's parameters, ignoring the domain."""
        return dataclasses.replace(self.target, args=row).formula(point)


def make_family(
    log_density: LogDensity, point: PyTree, columns: Columns, domain: DomainLike, widens: bool
) -> tuple[PyTree, Family]:
    """Make a family in the user's dtypes, for rows that come with a proposal.

    Return all that a derivative could enter through, and the family. If it `widens`, the density is
    evaluated in float64 and then rounded.
    """
    function, visible = columns.of_point_and_row(log_density), None
    if widens:
        visible, exact = make_targets(function, point, columns.zeros(), None)
        if exact.is_widened:
            function = functools.partial(_rounded_density, exact)
    target = make_target(function, point, columns.row(), None if callable(domain) else domain)
    arrays, domain_of = tuple(map(as_array, columns.arrays)), _domain_of(columns, domain, target)
    family = Family(dataclasses.replace(target, args=()), arrays, domain_of, (None,) * len(arrays))
    return (visible, family), family


def _rounded_density(exact: Target, point: PyTree, *row: Array) -> Array:
    return rounded_formula(exact, point, row)


def make_exact_family(
    log_density: LogDensity,
    columns: Columns,
    domain: DomainLike,
    discrete: Flags,
    precision: object,
) -> tuple[PyTree, Family]:
    """Make a family in float64 wherever that is possible, for rows whose envelopes are proved.

    Return all that a derivative could enter through, and the family. The domain gives the point its
    shape.
    """
    everywhere = (-np.inf, np.inf)
    if callable(domain):
        domain = functools.partial(_real_domain_of, domain, discrete)
        point = columns.traced("domain", domain, lambda ends: _zeros_in(ends, discrete)).output
    else:
        domain = real_domain(everywhere if domain is None else domain, discrete)
        point = point_in(domain, discrete=discrete)
    shared = everywhere if callable(domain) else domain
    function, is_whole = columns.of_point_and_row(log_density), integer_axes(discrete)
    try:
        visible, exact = make_targets(function, point, columns.zeros(), shared, precision, is_whole)
    except ValueError as error:
        has_an_end_per_row = not callable(domain) and point.shape == (columns.rows,)
        if not (has_an_end_per_row and "return a scalar" in str(error)):
            raise
        raise ValueError(
            "The ends of domain have one entry for each row, but they give the shape of ONE point. "
            "Put them in args, and make domain a function of the row that returns them."
        ) from error
    domain_of = _domain_of(columns, domain, exact)
    stored = [_stored_column(column, exact.is_widened) for column in columns.arrays]
    arrays, dtypes = zip(*stored, strict=True)
    stored_domain_of = to_raw_bits(detach(domain_of)) if exact.is_widened else domain_of
    family = Family(dataclasses.replace(exact, args=()), arrays, stored_domain_of, dtypes)
    return (visible, columns.arrays, domain_of), detach(family)


def _real_domain_of(domain: Function, discrete: Flags, *row: PyTree) -> DomainLike:
    return real_domain(domain(*row), discrete)


def _zeros_in(ends: DomainLike, discrete: Flags) -> np.ndarray:
    """A point of zeros with the shape and dtype that these ends imply."""
    point = point_in(ends, discrete=discrete)
    return np.zeros(point.shape, point.dtype)


def _domain_of(columns: Columns, domain: DomainLike, target: Target) -> Traced | None:
    """Trace a domain that is a function of the row. Return None for one that all rows share."""
    if not callable(domain):
        return None
    return columns.traced(
        "domain", domain, lambda ends: parse_domain(ends, target.point), target.is_widened
    )


def _stored_column(column: Numeric, is_widened: bool) -> tuple[Numeric, DType | None]:
    """Return a column as a family holds it, and its dtype if it is held as raw bits.

    A 64-bit NumPy column of a widened target keeps all its bits that way, as pairs of 32-bit words.
    """
    if isinstance(column, jax.Array):
        return as_array(column), None
    if not is_widened or jax.dtypes.canonicalize_dtype(column.dtype) == column.dtype:
        return np.asarray(column, jax.dtypes.canonicalize_dtype(column.dtype)), None
    return np.ascontiguousarray(column)[..., None].view(np.uint32), column.dtype
