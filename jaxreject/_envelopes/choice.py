"""Which proved envelopes `from_density` tries for a target, and in what order.

Cells serve any density in a few dimensions, but the number needed grows exponentially. In more
dimensions the log-density must be a quadratic, which gives a truncated normal, or a sum of terms
that each involve few coordinates, which gives a product of tables. `best_of` builds the candidates.
If none serves, the same analysis of the formula tells the user what ties the coordinates together.

Throughout, `most_values` is the most values that a discrete coordinate can take, or None if that is
unknown or the point is real.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._envelopes.best import Builder, ProvedEnvelope, best_of
from jaxreject._envelopes.cells.search.build import prove_envelope
from jaxreject._envelopes.cells.search.refinement import (
    FEW_DIMENSIONS,
    can_refine,
    default_capacity,
)
from jaxreject._envelopes.structure import find_structure
from jaxreject._envelopes.sum_of_terms.build import build_sum_of_terms
from jaxreject._envelopes.sum_of_terms.ordering import CoupledCoordinates, EliminationOrder
from jaxreject._envelopes.truncated_normal.envelope import build_truncated_normal
from jaxreject._envelopes.verdict import warn_if_marginal
from jaxreject._jax.arrays import is_float
from jaxreject._jax.tracing.ahead import cached_by_value
from jaxreject._result import SamplingError
from jaxreject._result.messages import other_method
from jaxreject._status import Cause

_MOST_COORDINATES = 20_000  # in a point
_MOST_NORMAL_COORDINATES = 2_000  # for a truncated normal, whose matrices are dense
# Entries in all the tables of a sum of terms. Each takes about 30 bytes while building, 12 after.
_MOST_ENTRIES = 26_000_000
# By default the tables have about this many entries, as far as `_CELLS_BY_WIDTH` allows.
_USUAL_ENTRIES = 700_000
# By the size of the largest clique: the default cells per coordinate in a large and a small model.
_CELLS_BY_WIDTH = {1: (512, 1024), 2: (160, 320), 3: (40, 64)}
_FEWEST_CELLS = 24  # per coordinate; if fewer fit in the tables, a sum of terms is not tried
_MANY_TERMS = 16  # from this many terms that tie every coordinate, a refusal blames their number
# Faults of cells that the density's structure may explain.
_LOOSE_CAUSES = (Cause.TOO_FEW_CELLS, Cause.UNBOUNDED_CELL, Cause.WIDE_BOUNDS, Cause.SLANTED_POLE)
# Up to this dimension `max_cells` asks for cells in the whole space, and no other kind is tried.
_MOST_DIMENSIONS_FOR_MAX_CELLS = 6


@cached_by_value
def prove_best_envelope(
    target: Target, max_cells: int | None, most_values: int | None
) -> ProvedEnvelope:
    """Build the best proved envelope for the target, and warn if the verdict on it is marginal."""
    envelope, figures = best_of(*_candidates(target, max_cells, most_values))
    if figures is not None:
        warn_if_marginal(target, figures, envelope.acceptance_rate)
    return envelope


def raise_if_coupled(target: Target, cause: Array, most_values: int | None) -> None:
    """If cells failed by loose bounds and the density's structure shows why, raise with that.

    It is for builds with the default number of cells.
    """
    is_loose = int(np.asarray(cause)) in _LOOSE_CAUSES and target.dimension > 1
    if is_loose and (obstacle := _explain_obstacle(target, most_values)):
        raise SamplingError(f"NO_ENVELOPE: the bounds on log_density stay too wide. {obstacle}")


def _candidates(
    target: Target, max_cells: int | None, most_values: int | None
) -> tuple[Iterable[Builder], float]:
    """Return the builders in the order to try them, and the acceptance rate at which to stop."""
    size = target.dimension
    capacity = max_cells or default_capacity(target)
    cells = functools.partial(prove_envelope, target, capacity=capacity)
    if size < 2 or (max_cells and size <= _MOST_DIMENSIONS_FOR_MAX_CELLS):
        return [cells], 0
    if size > _MOST_COORDINATES:
        raise SamplingError(
            f"NO_ENVELOPE: the point has {size:,} coordinates, and from_density takes at most "
            f"{_MOST_COORDINATES:,}. Draw independent parts apart, as by rj.sample_each."
        )
    if size <= 3:  # cells accept nearly all here, and seldom need the density

        def builders() -> Iterator[Builder]:  # lazy, so the structure is found only if needed
            yield cells
            yield from itertools.chain(*_structured_builders(target, max_cells, most_values))

        return builders(), 0.5
    normal, product = _structured_builders(target, max_cells, most_values)
    if size <= FEW_DIMENSIONS:
        return [*normal, *product, cells], 0.8
    if product or normal:
        return [*product, *normal], 0.3
    if can_refine(target) or max_cells:
        return [cells], 0
    obstacle = _explain_obstacle(target, most_values)
    raise SamplingError(
        f"NO_ENVELOPE: no envelope can be proved in {size:,} dimensions. {obstacle}"
    )


def _structured_builders(
    target: Target, max_cells: int | None, most_values: int | None
) -> tuple[list[Builder], list[Builder]]:
    """Return builders for a truncated normal and a product of tables, as lists of one or none."""
    structure, size = find_structure(target), target.dimension
    normal: list[Builder] = []
    if structure.is_quadratic and is_float(target.point) and size <= _MOST_NORMAL_COORDINATES:
        normal = [functools.partial(build_truncated_normal, target)]
    graph = structure.graph
    if isinstance(graph, CoupledCoordinates) or graph.width == size:
        return normal, []
    cells = _cells_per_axis(graph, max_cells, most_values)
    product = functools.partial(build_sum_of_terms, target, indices=structure.indices, cells=cells)
    return normal, [product] if cells else []


def _cells_per_axis(order: EliminationOrder, max_cells: int | None, most_values: int | None) -> int:
    """How many cells each coordinate of a sum of terms gets, or 0 if the tables would not fit."""
    size = len(order.cliques)
    affordable = int((_MOST_ENTRIES / size) ** (1 / order.width))
    if affordable < min(_FEWEST_CELLS, most_values or _FEWEST_CELLS):
        return 0
    usual = int(
        np.clip((_USUAL_ENTRIES / size) ** (1 / order.width), *_CELLS_BY_WIDTH[order.width])
    )
    return max(min(max_cells or usual, most_values or affordable, affordable), 2)


def _explain_obstacle(target: Target, most_values: int | None) -> str:
    """Say what in the density's structure prevents a good envelope, and the remedy, if known."""
    structure = find_structure(target)
    graph, ties = structure.graph, structure.ties
    other = other_method(is_float(target.point) and not target.is_whole)
    if isinstance(graph, EliminationOrder):
        if not _cells_per_axis(graph, None, most_values):
            return (
                f"The density is {graph.description}, but its tables would pass the limit of "
                f"{_MOST_ENTRIES:,} entries. Use fewer coordinates, or MCMC."
            )
        if ties.values < _MANY_TERMS or graph.width < target.dimension:
            return ""
        return (
            f"{ties.values:,} terms each tie all {graph.width} coordinates together, as the rows "
            f"of a regression do, and cells cannot bound so many closely. Use {other}."
        )
    names = ", ".join(map(str, graph.coordinates))
    tied = f"Coordinates {names} and perhaps more are tied together"
    if ties.by_condition:
        return (
            f"{tied} by a condition. Draw from the density without it, and keep the "
            f"draws that meet it with rj.from_simulator(simulate, condition). Or use {other}."
        )
    advice = f"Use {other}."
    if structure.lacks_indices:
        advice = f"A traced index counts as any index, so make it outside jit. Or use {other}."
    return f"{tied}, and the terms of a sum can be taken apart only in groups of three. {advice}"
