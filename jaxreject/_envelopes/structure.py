"""What a density's formula shows of its structure, before any of it is run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreject._density.target import Target
from jaxreject._envelopes.sum_of_terms.ordering import CoupledCoordinates, EliminationOrder, plant
from jaxreject._intervals import Coupling, Terms
from jaxreject._intervals.graph.sparse import is_sparse
from jaxreject._jax.arrays import is_traced
from jaxreject._jax.pytrees import flatten
from jaxreject._jax.x64.bridge import RawBits, from_raw_bits
from jaxreject._jax.xla.cache import cached_program

# The target's arrays that are taken as fixed: the place of each among its leaves, and its bytes.
Indices = tuple[tuple[int, bytes], ...]


class Structure(NamedTuple):
    graph: EliminationOrder | CoupledCoordinates
    ties: Coupling
    is_quadratic: bool
    indices: Indices
    lacks_indices: bool
    lacks_matrices: bool


def find_structure(target: Target) -> Structure:
    """For a sealed target. Its numbers are compiled in only if that shows more structure."""
    structure = _structure(target, ())
    if structure.lacks_indices:
        structure = _structure(target, _fixed(_known(target), lambda x: x.dtype.kind in "iub"))
    is_tangled = isinstance(structure.graph, CoupledCoordinates) and not structure.is_quadratic
    if not (is_tangled and structure.lacks_matrices):
        return structure
    known = _known(target)
    matrices = [array for array in known.values() if array.ndim == 2]
    if matrices and not any(map(is_sparse, matrices)):
        return structure
    # A smaller array may be a factor of the matrix, or one of its diagonals.
    sparse = _structure(target, _fixed(known, lambda array: array.ndim < 2 or is_sparse(array)))
    return sparse if isinstance(sparse.graph, EliminationOrder) else structure


def find_terms(target: Target, indices: Indices) -> Terms:
    leaves, structure = flatten(target)
    for place, data in indices:
        leaves[place] = np.frombuffer(data, leaves[place].dtype).reshape(leaves[place].shape)
    return Terms(structure.unflatten(leaves).formula, target.point)


def _structure(target: Target, indices: Indices) -> Structure:
    found: list[Structure] = []

    def study(target: Target) -> None:
        terms = find_terms(from_raw_bits(target), indices)
        graph = plant(terms.supports, target.dimension)
        found.append(
            Structure(
                graph,
                terms.ties,
                terms.is_quadratic,
                indices,
                terms.lacks_indices,
                terms.lacks_matrices,
            )
        )

    def make() -> Structure:
        with jax.enable_x64(target.function.formula.x64):
            jax.eval_shape(study, types)
        return found[0]

    types: Any = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), target)
    leaves, structure = flatten(types)
    return cached_program((Structure, structure, *leaves, indices), make, weight=0.1)


def _known(target: Target) -> dict[int, np.ndarray]:
    """The function's concrete arrays, by their places among the target's leaves."""
    leaves = jax.tree.leaves((target.function, target.args), lambda node: isinstance(node, RawBits))
    return {
        place: np.asarray(from_raw_bits(jax.device_get(leaf)))
        for place, leaf in enumerate(leaves)
        if not is_traced(leaf) and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
    }


def _fixed(known: dict[int, np.ndarray], is_wanted: Callable[[np.ndarray], bool]) -> Indices:
    return tuple((place, array.tobytes()) for place, array in known.items() if is_wanted(array))
