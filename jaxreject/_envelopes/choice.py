"""Which proved envelopes suit a target, best first."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jaxreject._density.target import Target
from jaxreject._envelopes.best import best_of
from jaxreject._envelopes.joint.build import prove_product
from jaxreject._envelopes.joint.forest import Forest, Tangle
from jaxreject._envelopes.joint.normal import tilt_normal
from jaxreject._envelopes.joint.structure import Structure, find_structure
from jaxreject._envelopes.proved.build import prove_envelope
from jaxreject._envelopes.proved.refinement import FEW_DIMENSIONS, can_refine, default_capacity
from jaxreject._envelopes.verdict import warn_of_doubts
from jaxreject._jax.ahead import recalled
from jaxreject._jax.arrays import is_float
from jaxreject._result import SamplingError

Builder = Callable[[], Any]

_MOST_COORDINATES, _MOST_DENSE = 20_000, 2_000
_MOST_ENTRIES = 26_000_000  # about 30 bytes each while building, and 12 after
# By the size of the largest clique: the cells for each coordinate in a large model, and in a small
# one.
_CELLS = {1: (512, 1024), 2: (160, 320), 3: (40, 64)}
_CHEAP_ENTRIES = 700_000
_FEWEST_CELLS = 24
_OWN_CELLS = 6  # up to this dimension, `max_cells` asks for cells in the whole space


@recalled
def prove(target: Target, max_cells: int | None, values: int | None) -> tuple[Any, str]:
    """The envelope, and why it could use no structure, if so.

    `values` is the most that a discrete coordinate can take, where that is known.
    """
    builders, good_rate, obstacle = _candidates(target, max_cells, values)
    envelope, doubts = best_of(iter(builders), good_rate)
    if doubts is not None:
        warn_of_doubts(target, doubts, envelope.acceptance_rate)
    return envelope, obstacle


def _candidates(
    target: Target, max_cells: int | None, values: int | None
) -> tuple[Iterable[Builder], float, str]:
    """How to build each, the rate at which to look no further, and what kept others out."""
    size = target.dimension
    whole = functools.partial(
        prove_envelope, target, capacity=max_cells or default_capacity(target)
    )
    if size < 2 or (max_cells and size <= _OWN_CELLS):
        return [whole], 0, ""
    if size > _MOST_COORDINATES:
        raise SamplingError(
            f"NO_ENVELOPE: the point has {size:,} coordinates, and from_density takes at most "
            f"{_MOST_COORDINATES:,}. Draw independent parts apart, as by rj.sample_each."
        )
    if size <= 3:  # cells accept nearly all here, and seldom need the density

        def builders() -> Iterator[Builder]:
            yield whole
            yield from itertools.chain(*_structured(target, max_cells, values)[:2])

        return builders(), 0.5, ""
    normal, product, obstacle = _structured(target, max_cells, values)
    if size <= FEW_DIMENSIONS:
        return [*normal, *product, whole], 0.8, obstacle
    if product or normal:
        return [*product, *normal], 0.3, ""
    if can_refine(target) or max_cells:
        return [whole], 0, obstacle
    raise SamplingError(f"NO_ENVELOPE: no envelope can be proved in {size:,} dimensions.{obstacle}")


def _structured(
    target: Target, max_cells: int | None, values: int | None
) -> tuple[list[Builder], list[Builder], str]:
    """How to build a tilted normal and a product of tables, where each applies; or why neither."""
    structure = find_structure(target)
    product, obstacle = _product(target, structure, max_cells, values)
    if structure.is_quadratic and is_float(target.point) and target.dimension <= _MOST_DENSE:
        return [functools.partial(tilt_normal, target)], product, ""
    return [], product, obstacle


def _product(
    target: Target, structure: Structure, max_cells: int | None, values: int | None
) -> tuple[list[Builder], str]:
    """How to build a product of tables, or why none can be."""
    graph, size = structure.graph, target.dimension
    if isinstance(graph, Tangle):
        names = ", ".join(map(str, graph.coordinates))
        cause = " An index that is traced counts as any index, so make it outside jit."
        return [], (
            f" Coordinates {names} and perhaps more are tied together, and the terms of a sum can "
            f"be taken apart only in groups of three.{cause * structure.lacks_indices} Use "
            "rj.from_fit, or rewrite the model: give a hierarchy its non-centred form, with at "
            "most two shared parameters."
        )
    assert isinstance(graph, Forest)
    affordable = int((_MOST_ENTRIES / size) ** (1 / graph.width))
    usual = int(np.clip((_CHEAP_ENTRIES / size) ** (1 / graph.width), *_CELLS[graph.width]))
    wanted = min(max_cells or usual, values or affordable)
    if affordable < min(_FEWEST_CELLS, values or _FEWEST_CELLS):
        return [], (
            f" The density is {graph.description}, but its tables would pass the limit of "
            f"{_MOST_ENTRIES:,} entries. Use fewer coordinates, or MCMC."
        )
    cells = max(min(wanted, affordable), 2)
    build = functools.partial(prove_product, target, indices=structure.indices, cells=cells)
    return [build] * (graph.width < size), ""
