"""Which proved envelopes suit a target, best first.

Cells serve a few dimensions. In more, the density must be a quadratic or a sum of narrow terms. If
none of them serves, the same study of the formula tells the user what ties the coordinates.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._envelopes.best import best_of
from jaxreject._envelopes.cells.search.build import prove_envelope
from jaxreject._envelopes.cells.search.refinement import (
    FEW_DIMENSIONS,
    can_refine,
    default_capacity,
)
from jaxreject._envelopes.structure import find_structure
from jaxreject._envelopes.sum_of_terms.build import prove_product
from jaxreject._envelopes.sum_of_terms.ordering import CoupledCoordinates, EliminationOrder
from jaxreject._envelopes.truncated_normal.envelope import tilt_normal
from jaxreject._envelopes.verdict import warn_if_marginal
from jaxreject._jax.arrays import is_float
from jaxreject._jax.tracing.ahead import cached_by_value
from jaxreject._result import SamplingError
from jaxreject._result.messages import other_method
from jaxreject._status import Cause

Builder = Callable[[], Any]

_MOST_COORDINATES, _MOST_DENSE = 20_000, 2_000
_MOST_ENTRIES = 26_000_000  # about 30 bytes each while building, and 12 after
# By the size of the largest clique: the cells for each coordinate in a large model, and in a small
# one.
_CELLS = {1: (512, 1024), 2: (160, 320), 3: (40, 64)}
_CHEAP_ENTRIES = 700_000
_FEWEST_CELLS = 24
_MANY_TERMS = 16
_LOOSE_CELLS = (Cause.TOO_FEW_CELLS, Cause.UNBOUNDED_CELL, Cause.WIDE_BOUNDS, Cause.SLANTED_POLE)
_OWN_CELLS = 6  # up to this dimension, `max_cells` asks for cells in the whole space


@cached_by_value
def prove(target: Target, max_cells: int | None, values: int | None) -> Any:
    """The best envelope. `values` is the most that a discrete coordinate can take, if known."""
    builders, good_rate = _candidates(target, max_cells, values)
    envelope, doubts = best_of(iter(builders), good_rate)
    if doubts is not None:
        warn_if_marginal(target, doubts, envelope.acceptance_rate)
    return envelope


def raise_if_coupled(target: Target, cause: Array, values: int | None) -> None:
    """Where the default number of cells was too loose, the density's structure may show why."""
    is_loose = int(np.asarray(cause)) in _LOOSE_CELLS and target.dimension > 1
    if is_loose and (obstacle := _obstacle(target, values)):
        raise SamplingError(f"NO_ENVELOPE: the bounds on log_density stay too wide. {obstacle}")


def _candidates(
    target: Target, max_cells: int | None, values: int | None
) -> tuple[Iterable[Builder], float]:
    """How to build each, and the rate at which to look no further."""
    size = target.dimension
    whole = functools.partial(
        prove_envelope, target, capacity=max_cells or default_capacity(target)
    )
    if size < 2 or (max_cells and size <= _OWN_CELLS):
        return [whole], 0
    if size > _MOST_COORDINATES:
        raise SamplingError(
            f"NO_ENVELOPE: the point has {size:,} coordinates, and from_density takes at most "
            f"{_MOST_COORDINATES:,}. Draw independent parts apart, as by rj.sample_each."
        )
    if size <= 3:  # cells accept nearly all here, and seldom need the density

        def builders() -> Iterator[Builder]:
            yield whole
            yield from itertools.chain(*_structured(target, max_cells, values))

        return builders(), 0.5
    normal, product = _structured(target, max_cells, values)
    if size <= FEW_DIMENSIONS:
        return [*normal, *product, whole], 0.8
    if product or normal:
        return [*product, *normal], 0.3
    if can_refine(target) or max_cells:
        return [whole], 0
    obstacle = _obstacle(target, values)
    raise SamplingError(
        f"NO_ENVELOPE: no envelope can be proved in {size:,} dimensions. {obstacle}"
    )


def _structured(
    target: Target, max_cells: int | None, values: int | None
) -> tuple[list[Builder], list[Builder]]:
    """How to build a tilted normal and a product of tables, where each applies."""
    structure, size = find_structure(target), target.dimension
    normal: list[Builder] = []
    if structure.is_quadratic and is_float(target.point) and size <= _MOST_DENSE:
        normal = [functools.partial(tilt_normal, target)]
    graph = structure.graph
    if isinstance(graph, CoupledCoordinates) or graph.width == size:
        return normal, []
    cells = _cells_per_axis(graph, max_cells, values)
    product = functools.partial(prove_product, target, indices=structure.indices, cells=cells)
    return normal, [product] if cells else []


def _cells_per_axis(forest: EliminationOrder, max_cells: int | None, values: int | None) -> int:
    """Zero if the tables would be too large."""
    size = len(forest.cliques)
    affordable = int((_MOST_ENTRIES / size) ** (1 / forest.width))
    if affordable < min(_FEWEST_CELLS, values or _FEWEST_CELLS):
        return 0
    usual = int(np.clip((_CHEAP_ENTRIES / size) ** (1 / forest.width), *_CELLS[forest.width]))
    return max(min(max_cells or usual, values or affordable, affordable), 2)


def _obstacle(target: Target, values: int | None) -> str:
    """What in the density's structure keeps it from a good envelope, and the remedy. Or nothing."""
    structure = find_structure(target)
    graph, ties = structure.graph, structure.ties
    other = other_method(is_float(target.point) and not target.is_whole)
    if isinstance(graph, EliminationOrder):
        if not _cells_per_axis(graph, None, values):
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
