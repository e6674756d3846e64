"""Find an order in which to sum the coordinates out, so that no table has more than three.

This is variable elimination. When a coordinate is summed out, those that it still shares a term
with become its *parents*, and count as sharing a term with each other from then on. It and they are
its *clique*. Every term belongs to the clique of the first of its coordinates to go. The coordinate
with the fewest neighbours always goes next, and the search fails if it has more than two. Each
coordinate then gets a *colour* that differs from its parents', so the coordinates of any one term
have different colours.
"""

import heapq
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxreject._intervals import NO_COORDINATE

_MOST_PARENTS = 2


class EliminationOrder(NamedTuple):
    """The cliques of d coordinates, which are numbered in the order in which they are summed out.

    The number d stands for no coordinate.
    """

    coordinates: np.ndarray  # (d,): the user's index of each coordinate.
    cliques: np.ndarray  # (d, 3): each coordinate, then its parents in order, padded with d.
    colours: np.ndarray  # (d, width): the colours of each clique's members, then the unused ones.
    parent_slots: np.ndarray  # (d,): which of the first parent's two parents the second parent is.
    term_cliques: np.ndarray  # (terms,): the clique of each term.
    clique_counts: np.ndarray  # (d + 1,): how many cliques own a term that has each coordinate.
    degrees: list[int]  # With how many others each coordinate shares a term, in the user's order.

    @property
    def width(self) -> int:
        """The size of the largest clique."""
        return self.colours.shape[1]

    @property
    def positions(self) -> np.ndarray:
        """The position in this order of each of the user's coordinates."""
        return np.argsort(self.coordinates)

    @property
    def point_colours(self) -> np.ndarray:
        """The colour of each of the user's coordinates."""
        return self.colours[self.positions, 0]

    @property
    def shared(self) -> list[int]:
        """The user's coordinates that share terms with most of the others, as in a hierarchy."""
        many = max(len(self.degrees) / 2, self.width)
        return [i for i, degree in enumerate(self.degrees) if degree > many]

    @property
    def is_hierarchy(self) -> bool:
        return bool(self.shared)

    @property
    def description(self) -> str:
        if self.width == 1:
            return "a product of independent coordinates"
        if shared := list(map(str, self.shared)):
            plural = "s" * (len(shared) > 1)
            return f"a hierarchy that shares coordinate{plural} {' and '.join(shared)}"
        if self.width == 2:
            return "a chain" if max(self.degrees) <= 2 else "a tree"
        return "a tree of triples of coordinates"


class CoupledCoordinates(NamedTuple):
    """Some of the coordinates that no order can separate, by the user's indices."""

    coordinates: list[int]


def find_elimination_order(
    supports: np.ndarray, size: int
) -> EliminationOrder | CoupledCoordinates:
    """Order `size` coordinates, given each term's support, or name some that prevent it."""
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for row in np.unique(supports, axis=0).tolist():
        scope = [coordinate for coordinate in row if coordinate != NO_COORDINATE]
        if len(scope) > _MOST_PARENTS + 1:
            return CoupledCoordinates(scope)
        _connect(neighbours, scope)
    degrees = list(map(len, neighbours))

    order: dict[int, int] = {}
    waiting = sorted((degree, -coordinate) for coordinate, degree in enumerate(degrees))
    while waiting:
        degree, coordinate = map(abs, heapq.heappop(waiting))
        if coordinate in order or degree != len(neighbours[coordinate]):
            continue
        if degree > _MOST_PARENTS:
            return CoupledCoordinates(sorted({coordinate, *neighbours[coordinate]})[:8])
        order[coordinate] = len(order)
        _connect(neighbours, neighbours[coordinate])
        for parent in neighbours[coordinate]:
            neighbours[parent].remove(coordinate)
            heapq.heappush(waiting, (len(neighbours[parent]), -parent))
    parents = [sorted(order[parent] for parent in neighbours[own]) for own in order]
    return _complete_order(np.array(list(order)), parents, supports, degrees)


def _connect(neighbours: list[set[int]], scope: Iterable[int]) -> None:
    """Make all the coordinates in `scope` neighbours of each other."""
    for a, b in itertools.permutations(scope, 2):
        neighbours[a].add(b)


def _complete_order(
    coordinates: np.ndarray, parents: list[list[int]], supports: np.ndarray, degrees: list[int]
) -> EliminationOrder:
    """Colour the cliques, and assign each term to one."""
    size, width = len(parents), 1 + max(map(len, parents))
    cliques = np.array([[i, *above, size, size][:3] for i, above in enumerate(parents)], np.int32)
    colours = np.zeros((size, width), np.int32)
    for own in reversed(range(size)):
        taken = colours[parents[own], 0].tolist()
        free = [colour for colour in range(width) if colour not in taken]
        colours[own] = [free[0], *taken, *free[1:]]
    is_second = [len(above) == 2 and parents[above[0]][0] != above[1] for above in parents]
    slots = np.array(is_second, np.int32)

    scopes = np.append(np.argsort(coordinates), size)[np.minimum(supports, size)]
    owners = np.minimum(scopes.min(axis=1), size - 1)
    pairs = np.unique(np.stack(np.broadcast_arrays(owners[:, None], scopes)).reshape(2, -1), axis=1)
    counts = np.bincount(pairs[1], minlength=size + 1)
    return EliminationOrder(coordinates, cliques, colours, slots, owners, counts, degrees)
