"""An order in which to sum the coordinates out, so that no table has more than three.

When a coordinate is summed out, those that it still shares a term with become its *parents*, and
are tied to each other from then on. It and they are its *clique*. Every term belongs to the clique
of the first of its coordinates to go.
"""

import heapq
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxreject._intervals import NO_COORDINATE

_MOST_PARENTS = 2
_HIERARCHY = "a hierarchy"


class EliminationOrder(NamedTuple):
    """Coordinates are numbered in their order of going. The next number stands for none."""

    coordinates: np.ndarray  # the user's number for each
    cliques: np.ndarray  # each coordinate, then its parents in order; three columns
    roles: np.ndarray  # a different colour for each column in use
    sides: np.ndarray  # which parent of the first parent the second parent is
    owners: np.ndarray  # the clique of each term
    holders: np.ndarray  # how many cliques have a term with each coordinate
    description: str

    @property
    def width(self) -> int:
        return self.roles.shape[1]

    @property
    def is_hierarchy(self) -> bool:
        return self.description.startswith(_HIERARCHY)

    @property
    def places(self) -> np.ndarray:
        """The number here of each of the user's coordinates."""
        return np.argsort(self.coordinates)


class CoupledCoordinates(NamedTuple):
    """Some of the coordinates that cannot be taken apart."""

    coordinates: list[int]


def plant(supports: np.ndarray, size: int) -> EliminationOrder | CoupledCoordinates:
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for row in np.unique(supports, axis=0).tolist():
        scope = [coordinate for coordinate in row if coordinate != NO_COORDINATE]
        if len(scope) > _MOST_PARENTS + 1:
            return CoupledCoordinates(scope)
        _tie(neighbours, scope)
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
        _tie(neighbours, neighbours[coordinate])
        for parent in neighbours[coordinate]:
            neighbours[parent].remove(coordinate)
            heapq.heappush(waiting, (len(neighbours[parent]), -parent))
    parents = [sorted(order[parent] for parent in neighbours[own]) for own in order]
    return _forest(np.array(list(order)), parents, supports, degrees)


def _tie(neighbours: list[set[int]], scope: Iterable[int]) -> None:
    for a, b in itertools.permutations(scope, 2):
        neighbours[a].add(b)


def _forest(
    coordinates: np.ndarray, parents: list[list[int]], supports: np.ndarray, degrees: list[int]
) -> EliminationOrder:
    size, width = len(parents), 1 + max(map(len, parents))
    cliques = np.array(
        [[own, *above, size, size][:3] for own, above in enumerate(parents)], np.int32
    )
    roles = np.zeros((size, width), np.int32)
    for own in reversed(range(size)):
        taken = roles[parents[own], 0].tolist()
        free = [colour for colour in range(width) if colour not in taken]
        roles[own] = [free[0], *taken, *free[1:]]
    sides = [len(above) == 2 and parents[above[0]][0] != above[1] for above in parents]

    scopes = np.append(np.argsort(coordinates), size)[np.minimum(supports, size)]
    owners = np.minimum(scopes.min(axis=1), size - 1)
    pairs = np.unique(np.stack(np.broadcast_arrays(owners[:, None], scopes)).reshape(2, -1), axis=1)
    holders = np.bincount(pairs[1], minlength=size + 1)
    description = _describe(width, degrees)
    return EliminationOrder(
        coordinates, cliques, roles, np.array(sides, np.int32), owners, holders, description
    )


def _describe(width: int, degrees: list[int]) -> str:
    shared = [str(i) for i, degree in enumerate(degrees) if degree > max(len(degrees) / 2, width)]
    if width == 1:
        return "a product of independent coordinates"
    if shared:
        return (
            f"{_HIERARCHY} that shares coordinate{'s' * (len(shared) > 1)} {' and '.join(shared)}"
        )
    if width == 2:
        return "a chain" if max(degrees) <= 2 else "a tree"
    return "a tree of triples of coordinates"
