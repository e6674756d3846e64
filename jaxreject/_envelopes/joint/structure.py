"""What a density's formula shows of its structure, before any of it is run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreject._density.target import Target
from jaxreject._envelopes.joint.forest import Forest, Tangle, plant
from jaxreject._intervals import Terms
from jaxreject._jax.arrays import is_traced
from jaxreject._jax.compiling import remembered
from jaxreject._jax.pytrees import flatten
from jaxreject._jax.wide import Sealed, unseal

# The target's integers that are taken as fixed: the place of each among its leaves, and its bytes.
Indices = tuple[tuple[int, bytes], ...]


class Structure(NamedTuple):
    graph: Forest | Tangle
    is_quadratic: bool
    indices: Indices
    lacks_indices: bool

    def clear_cache(self) -> None:
        """It holds no program."""


def find_structure(target: Target) -> Structure:
    """For a sealed target. Its integers are compiled in only if they index the point."""
    structure = _structure(target, ())
    return _structure(target, _known_integers(target)) if structure.lacks_indices else structure


def find_terms(target: Target, indices: Indices) -> Terms:
    leaves, structure = flatten(target)
    for place, data in indices:
        leaves[place] = np.frombuffer(data, leaves[place].dtype).reshape(leaves[place].shape)
    return Terms(structure.unflatten(leaves).formula, target.point)


def _structure(target: Target, indices: Indices) -> Structure:
    found: list[Structure] = []

    def study(target: Target) -> None:
        terms = find_terms(unseal(target), indices)
        graph = plant(terms.supports, target.dimension)
        found.append(Structure(graph, terms.is_quadratic, indices, terms.lacks_indices))

    def make() -> Structure:
        with jax.enable_x64(target.function.formula.x64):
            jax.eval_shape(study, types)
        return found[0]

    types: Any = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), target)
    leaves, structure = flatten(types)
    return remembered((Structure, structure, *leaves, indices), make, weight=0.1)


def _known_integers(target: Target) -> Indices:
    leaves = jax.tree.leaves((target.function, target.args), lambda node: isinstance(node, Sealed))
    return tuple(
        (place, np.asarray(unseal(jax.device_get(leaf))).tobytes())
        for place, leaf in enumerate(leaves)
        if jnp.issubdtype(leaf.dtype, jnp.integer) and not is_traced(leaf)
    )
