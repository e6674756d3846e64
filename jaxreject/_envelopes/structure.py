"""Find out whether a density is a quadratic or a sum of small terms, without running it.

The formula is first analysed with all of its arrays unknown, so that one compiled envelope serves
any values of them. But an index array or a sparse matrix decides which coordinates a term reads. If
the analysis meets one, it is repeated with such arrays fixed at their present values, which then
become part of the compiled program.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreject._density.target import Target
from jaxreject._envelopes.sum_of_terms.ordering import (
    CoupledCoordinates,
    EliminationOrder,
    find_elimination_order,
)
from jaxreject._intervals import CoordinateTies, Terms
from jaxreject._intervals.graph.sparse import is_sparse
from jaxreject._jax.arrays import PyTree, is_traced
from jaxreject._jax.pytrees import flatten
from jaxreject._jax.x64.bridge import RawBits, from_raw_bits
from jaxreject._jax.xla.cache import cached_program

# The target's arrays that are compiled in: each one's position among the leaves, and its bytes.
FixedArrays = tuple[tuple[int, bytes], ...]


class Structure(NamedTuple):
    """What the analysis of a formula found."""

    graph: EliminationOrder | CoupledCoordinates
    ties: CoordinateTies  # For a refusal. It is blank where every clique is smaller than the point.
    is_quadratic: bool
    indices: FixedArrays  # The arrays that the analysis took as fixed, as the envelope must too.
    lacks_indices: bool  # Whether an index had no known value, and so counted as any index.
    lacks_matrices: bool  # Whether a constant matrix was taken to be dense.


def find_structure(target: Target) -> Structure:
    """Analyse a target whose 64-bit leaves are raw bits, fixing arrays only where needed."""
    structure = _analyse(target, ())
    if structure.lacks_indices:
        integers = _fixed(_concrete_arrays(target), lambda x: x.dtype.kind in "iub")
        structure = _analyse(target, integers)
    is_coupled = isinstance(structure.graph, CoupledCoordinates) and not structure.is_quadratic
    if not (is_coupled and structure.lacks_matrices):
        return structure
    known = _concrete_arrays(target)
    matrices = [array for array in known.values() if array.ndim == 2]
    if matrices and not any(map(is_sparse, matrices)):
        return structure
    # A smaller array may be a factor of the matrix, or one of its diagonals.
    sparse = _analyse(target, _fixed(known, lambda array: array.ndim < 2 or is_sparse(array)))
    return sparse if isinstance(sparse.graph, EliminationOrder) else structure


def find_terms(target: Target, indices: FixedArrays) -> Terms:
    """Split the target's formula into terms, with the given arrays fixed."""
    leaves, structure = flatten(target)
    for i, data in indices:
        leaves[i] = np.frombuffer(data, leaves[i].dtype).reshape(leaves[i].shape)
    return Terms(structure.unflatten(leaves).formula, target.point)


def _analyse(target: Target, indices: FixedArrays) -> Structure:
    """Analyse the formula with the given arrays fixed. The result is cached by type."""
    found: list[Structure] = []

    def analyse(target: Target) -> None:
        terms = find_terms(from_raw_bits(target), indices)
        graph = find_elimination_order(terms.supports, target.dimension)
        is_split = isinstance(graph, EliminationOrder) and graph.width < target.dimension
        ties = CoordinateTies(0, False) if is_split else terms.coupling()
        lacks = terms.dependence.lacks_indices, terms.dependence.lacks_matrices
        found.append(Structure(graph, ties, terms.is_quadratic, indices, *lacks))

    def make() -> Structure:
        with jax.enable_x64(target.function.formula.x64):
            jax.eval_shape(analyse, types)
        return found[0]

    types: PyTree = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), target)
    leaves, structure = flatten(types)
    return cached_program((Structure, structure, *leaves, indices), make, weight=0.1)


def _concrete_arrays(target: Target) -> dict[int, np.ndarray]:
    """Return the function's concrete arrays, by their positions among the target's leaves."""
    leaves = jax.tree.leaves((target.function, target.args), lambda node: isinstance(node, RawBits))
    return {
        i: np.asarray(from_raw_bits(jax.device_get(leaf)))
        for i, leaf in enumerate(leaves)
        if not is_traced(leaf) and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
    }


def _fixed(known: dict[int, np.ndarray], is_wanted: Callable[[np.ndarray], bool]) -> FixedArrays:
    return tuple((i, array.tobytes()) for i, array in known.items() if is_wanted(array))
