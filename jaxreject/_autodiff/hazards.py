"""Where to look for what would bias a gradient: on a grid, or on lines through the draws.

A jump or an edge that moves with a parameter carries mass that no pathwise or score gradient
sees. Where one is found, the derivative is refused.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._autodiff.attach import Variation, irregular
from jaxreject._autodiff.jumps import Paths, Subject, has_moving_jump, is_singular_end
from jaxreject._autodiff.quadrature.grid import Grid, shares_beyond
from jaxreject._autodiff.quadrature.panels import inner_ends
from jaxreject._density.target import Target
from jaxreject._engine.acceptance import NEGLIGIBLE
from jaxreject._jax.arrays import PyTree, is_float, tree_where
from jaxreject._jax.pytrees import flatten
from jaxreject._jax.xla.compiling import compiled

MOVING_JUMP = (
    "{} has a jump, a pole or an edge of its support whose place depends on a parameter that is "
    "being differentiated (or it compares the point with one inside a loop), so the gradient would "
    "be biased. Give an edge as an end of `domain`, shift or scale draws from a fixed target, or "
    "pass that parameter, as an argument of its own, through jax.lax.stop_gradient."
)
# A stretch is void if its density times its scale, over the mass on its lighter side, is below
# _VISITS / n: some tens of draws then land in it. The limits spare small runs and plain tails.
_VISITS, _VOID = 500, (1e-6, 0.02)
_LINES = 128
_STATIONS = np.concatenate([-(4.0 ** np.arange(4, -2, -1)), [0], 4.0 ** np.arange(-1, 5)])


def either(flags: Iterable[Any]) -> Any:
    """Stays a Python bool if the flags decide it while tracing."""
    flags = list(flags)
    return any(flag is True for flag in flags) or functools.reduce(operator.or_, flags, False)


def breaks_on_grid(
    function: Callable[..., Array],
    is_log: bool,
    variation: Variation,
    target: Target,
    flags: Target,
    grid: Grid,
) -> Any:
    """For a scalar target. `flags` marks its moving leaves."""
    assert flags.domain is not None
    ends, inner = inner_ends(target)
    subject = _subject(function, is_log, target, grid.log_height)
    # A moving end has a boundary term. At a fixed one, a jump about to move in is a jump.
    limits = jnp.where(np.array(flags.domain), inner, ends - (inner - ends))
    limits = jnp.where(jnp.isfinite(ends), limits, ends)
    first, last = grid.edges[0], grid.edges[-1]
    spread = grid.middle(target)[1]
    beyond = jnp.clip(jnp.stack([first - spread, last + spread]), *limits)
    marks = jnp.concatenate([beyond[:1], grid.edges, beyond[1:]])
    at_ends = [
        is_singular_end(subject, variation.parameters, ends[side], inner[side])
        for side, moves in enumerate(flags.domain)
        if moves
    ]
    return either(
        [has_moving_jump(subject, variation, Paths(marks[:-1], marks[1:], spread)), *at_ends]
    )


def breaks_near_draws(
    function: Callable[..., Array],
    is_log: bool,
    variation: Variation,
    target: Target,
    draws: PyTree,
) -> Any:
    """For any target. The lines run far beyond the draws, to meet the edges of the support."""
    leaves, structure = flatten(draws)
    if not any(map(is_float, leaves)):
        return False  # between integers a jump crosses no mass
    chosen = [leaf[np.arange(_LINES) % len(leaf)] for leaf in leaves]
    spreads = [_width(leaf) if is_float(leaf) else leaf[0] for leaf in chosen]
    atoms = [_is_atom(leaf, len(leaves[0])) for leaf in chosen]
    points = structure.unflatten(list(map(_lines, chosen, spreads, atoms, range(len(chosen)))))
    if target.domain is not None:
        points = jax.tree.map(_inside, points, *target.domain)
    start, stop = (
        jax.tree.map(lambda x, part=part: x[part].reshape(-1, *x.shape[2:]), points)
        for part in (slice(-1), slice(1, None))
    )
    lowest = jnp.min(jax.vmap(target.formula)(structure.unflatten(chosen)))
    subject = _subject(function, is_log, target, lowest)
    return has_moving_jump(subject, variation, Paths(start, stop, structure.unflatten(spreads)))


@compiled
def crosses_a_void(variation: Variation, grid: Grid, *, n: int) -> Array:
    """Whether mass moves between two modes across a stretch where few of n draws land.

    Pathwise derivatives would miss it. The variation's parameters are a tuple of the target alone.
    """
    (target,) = variation.parameters
    nodes, slivers = grid.masses(target)
    centre, spread = grid.middle(target)
    reach = jnp.maximum(jnp.abs(grid.edges[:-1] - centre), spread)
    widths = jnp.diff(grid.edges)
    beyond = jnp.minimum(*shares_beyond(nodes, slivers))
    void = (widths > 0) & (
        jnp.sum(nodes, axis=1) / widths * reach
        < np.clip(_VISITS / max(n, 1), *_VOID).item() * beyond
    )

    def shares(moving: list[Array]) -> tuple[Array, Array]:
        nodes, slivers = grid.masses(variation.moved_to(moving)[0])
        total = jnp.sum(nodes) + jnp.sum(slivers)
        return nodes / total, slivers / total

    # Forward mode, by way of reverse mode, which a density with a custom_vjp also has.
    outputs, pull = jax.vjp(shares, variation.moving)
    (changes,) = jax.linear_transpose(pull, outputs)((variation.probe(),))
    flux = jnp.max(jnp.abs(shares_beyond(*changes)[0]), where=void, initial=0)
    tolerance = 1e-5 if target.users_x64 else 1e-3
    return flux > tolerance * sum(jnp.sum(jnp.abs(change)) for change in changes)


def _subject(function: Any, is_log: bool, target: Target, typical: Array) -> Subject:
    epsilon = float(np.finfo(np.float64 if target.users_x64 else np.float32).eps)
    return Subject(function, is_log, lambda x: target.formula(x) > typical + NEGLIGIBLE, epsilon)


def _width(draws: Array) -> Array:
    width = jnp.std(draws - draws[:1], axis=0)
    return jnp.where(width > 0, width, 1)


def _is_atom(chosen: Array, draws: int) -> Array:
    """Whether each value is whole, or is shared with another draw."""
    index = np.arange(_LINES) % draws
    is_other = (index[:, None] != index[None]).reshape(_LINES, _LINES, *[1] * (chosen.ndim - 1))
    return (chosen == jnp.round(chosen)) | jnp.any((chosen[:, None] == chosen[None]) & is_other, 1)


def _lines(through: Array, spread: Array, is_atom: Array, seed: int) -> Array:
    """Axes: station, line, then those of a point.

    A float may hold a count, and moving it would leave the support at once. So the later half of
    the lines keep such values as they are.
    """
    if not is_float(through):
        return jnp.broadcast_to(through, (len(_STATIONS), *through.shape))
    directions = irregular(through.shape, through.dtype, seed) * spread[None]
    keeps_atoms = np.arange(_LINES) >= _LINES // 2
    directions = tree_where(keeps_atoms, jnp.where(is_atom, 0, directions), directions)
    stations = _STATIONS.astype(through.dtype).reshape(-1, *[1] * through.ndim)
    return through[None] + stations * directions[None]


def _inside(points: Array, low: Array, high: Array) -> Array:
    low, high = (jnp.broadcast_to(end, points.shape).astype(points.dtype) for end in (low, high))
    return jnp.clip(points, low, high) if is_float(points) else points
