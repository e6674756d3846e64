"""Look for the two things that would make a gradient wrong, so that it can be refused.

The first is a jump, a pole or an edge of the support that moves with a parameter. It carries mass
that neither a pathwise nor a score gradient sees. This file chooses the paths along which `jumps`
looks for one: the quadrature's panels for a scalar target, and otherwise lines through the draws.

The second is a valley between two modes, across which a parameter moves mass. The few draws in the
valley carry all of that derivative, so a run with none there would miss it.

Throughout, the variation's parameters are a tuple that starts with the target.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._autodiff.attach import Refusal, Variation, generic_values
from jaxreject._autodiff.jumps import CheckedFunction, Paths, has_moving_jump, is_singular_end
from jaxreject._autodiff.quadrature.grid import Grid, shares_beyond
from jaxreject._autodiff.quadrature.panels import inner_ends
from jaxreject._autodiff.switches import PointFunction
from jaxreject._density.target import Target
from jaxreject._engine.acceptance import NEGLIGIBLE
from jaxreject._jax.arrays import PyTree, is_float, tree_where
from jaxreject._jax.pytrees import flatten
from jaxreject._jax.xla.compiling import compiled

_MOVING_JUMP = (
    "{} has a jump, a pole or an edge of its support whose place depends on a parameter that is "
    "being differentiated (or it compares the point with one inside a loop), so the gradient would "
    "be biased. Give an edge as an end of `domain`, shift or scale draws from a fixed target, or "
    "pass that parameter, as an argument of its own, through jax.lax.stop_gradient."
)
# A panel is in a valley if its density times its scale, over the mass on its lighter side, is below
# _VALLEY_DRAWS / n. At that level some tens of the n draws land in the valley.
_VALLEY_DRAWS = 500
_VALLEY_LEVELS = (1e-6, 0.02)  # the limits of that level, which spare small runs and plain tails
_LINES = 128  # how many lines through the draws are searched
# The points on each line, in spreads of the draws: 0, and 1/4 to 256 on either side.
_LINE_OFFSETS = np.concatenate([-(4.0 ** np.arange(4, -2, -1)), [0], 4.0 ** np.arange(-1, 5)])


def jump_refusal(
    function: PointFunction,
    name: str,
    is_log: bool,
    variation: Variation,
    grid: Grid | None,
    draws: PyTree = None,
) -> Refusal:
    """Refuse if `function`, which the message calls `name`, has a jump or a pole that moves.

    The search follows the grid if there is one, and the draws otherwise.
    """
    if grid is None:
        found = _jumps_near_draws(function, is_log, variation, draws)
    else:
        found = _jumps_on_grid(function, is_log, variation, grid)
    return Refusal.when(found, _MOVING_JUMP.format(name))


@compiled
def density_refusal(variation: Variation, grid: Grid) -> Refusal:
    """Refuse if a scalar target's own density has a jump or a pole that moves."""
    return jump_refusal(lambda p, x: p[0].formula(x), "log_density", True, variation, grid)


def _jumps_on_grid(
    function: PointFunction, is_log: bool, variation: Variation, grid: Grid
) -> bool | Array:
    """Search each panel and a stretch beyond each end, and test any moving end for a pole."""
    target, moving_ends = variation.parameters[0], variation.flags[0].domain
    ends, inner = inner_ends(target)
    checked = _checked_function(function, is_log, target, grid.log_height)
    # A moving end has a boundary term, so the search stops inside it. At a fixed end it goes just
    # outside, to find a jump that lies on the end and is about to move in.
    limits = jnp.where(np.array(moving_ends), inner, ends - (inner - ends))
    limits = jnp.where(jnp.isfinite(ends), limits, ends)
    first, last = grid.edges[0], grid.edges[-1]
    spread = grid.middle(target)[1]
    beyond = jnp.clip(jnp.stack([first - spread, last + spread]), *limits)
    edges = jnp.concatenate([beyond[:1], grid.edges, beyond[1:]])
    found = has_moving_jump(checked, variation, Paths(edges[:-1], edges[1:], spread))
    for side, moves in enumerate(moving_ends):
        if moves and found is not True:  # a Python bool can raise even under `jit`, so it is kept
            found |= is_singular_end(checked, variation.parameters, ends[side], inner[side])
    return found


def _jumps_near_draws(
    function: PointFunction, is_log: bool, variation: Variation, draws: PyTree
) -> bool | Array:
    """Search along lines through the draws. They run far out, to meet the support's edges."""
    target, (leaves, structure) = variation.parameters[0], flatten(draws)
    if not any(map(is_float, leaves)):
        return False  # between integers a jump crosses no mass
    chosen = [leaf[np.arange(_LINES) % len(leaf)] for leaf in leaves]
    spreads = [_spread(leaf) if is_float(leaf) else leaf[0] for leaf in chosen]
    discrete = [_is_discrete(leaf, len(leaves[0])) for leaf in chosen]
    points = structure.unflatten(list(map(_lines, chosen, spreads, discrete, range(len(chosen)))))
    if target.domain is not None:
        points = jax.tree.map(_inside, points, *target.domain)
    start, stop = (
        jax.tree.map(lambda x, part=part: x[part].reshape(-1, *x.shape[2:]), points)
        for part in (slice(-1), slice(1, None))
    )
    lowest = jnp.min(jax.vmap(target.formula)(structure.unflatten(chosen)))
    checked = _checked_function(function, is_log, target, lowest)
    return has_moving_jump(checked, variation, Paths(start, stop, structure.unflatten(spreads)))


@compiled
def mass_crosses_a_valley(variation: Variation, grid: Grid, *, n: int) -> Array:
    """Return whether the parameters move mass across a stretch where few of n draws land."""
    (target,) = variation.parameters
    nodes, slivers = grid.masses(target)
    centre, spread = grid.middle(target)
    distance = jnp.maximum(jnp.abs(grid.edges[:-1] - centre), spread)
    widths = jnp.diff(grid.edges)
    beyond = jnp.minimum(*shares_beyond(nodes, slivers))
    level = np.clip(_VALLEY_DRAWS / max(n, 1), *_VALLEY_LEVELS).item()
    in_valley = (widths > 0) & (jnp.sum(nodes, axis=1) / widths * distance < level * beyond)

    def shares(moving: list[Array]) -> tuple[Array, Array]:
        nodes, slivers = grid.masses(variation.moved_to(moving)[0])
        total = jnp.sum(nodes) + jnp.sum(slivers)
        return nodes / total, slivers / total

    # Forward mode, by way of reverse mode, which a density with a custom_vjp also has.
    outputs, pull = jax.vjp(shares, variation.moving)
    (changes,) = jax.linear_transpose(pull, outputs)((variation.generic_tangents(),))
    flux = jnp.max(jnp.abs(shares_beyond(*changes)[0]), where=in_valley, initial=0)
    tolerance = 1e-5 if target.users_x64 else 1e-3
    return flux > tolerance * sum(jnp.sum(jnp.abs(change)) for change in changes)


def _checked_function(
    function: PointFunction, is_log: bool, target: Target, typical: Array
) -> CheckedFunction:
    """Ignore points where the log-density is negligible beside its `typical` value."""
    eps = float(np.finfo(np.float64 if target.users_x64 else np.float32).eps)
    floor = typical + NEGLIGIBLE
    return CheckedFunction(function, is_log, lambda x: target.formula(x) > floor, eps)


def _spread(draws: Array) -> Array:
    """Return each coordinate's standard deviation, or 1 where that is zero."""
    width = jnp.std(draws - draws[:1], axis=0)
    return jnp.where(width > 0, width, 1)


def _is_discrete(chosen: Array, n: int) -> Array:
    """Return whether each value is whole, or is shared with another of the `n` draws."""
    index = np.arange(_LINES) % n
    is_other = (index[:, None] != index[None]).reshape(_LINES, _LINES, *[1] * (chosen.ndim - 1))
    return (chosen == jnp.round(chosen)) | jnp.any((chosen[:, None] == chosen[None]) & is_other, 1)


def _lines(through: Array, spread: Array, is_discrete: Array, seed: int) -> Array:
    """Return points on a line through each draw, with shape (offsets, lines, *point).

    A float may hold a count, and moving it would leave the support at once. So the later half of
    the lines keep discrete values as they are.
    """
    if not is_float(through):
        return jnp.broadcast_to(through, (len(_LINE_OFFSETS), *through.shape))
    directions = generic_values(through.shape, through.dtype, seed) * spread[None]
    keeps_discrete = np.arange(_LINES) >= _LINES // 2
    directions = tree_where(keeps_discrete, jnp.where(is_discrete, 0, directions), directions)
    offsets = _LINE_OFFSETS.astype(through.dtype).reshape(-1, *[1] * through.ndim)
    return through[None] + offsets * directions[None]


def _inside(points: Array, low: Array, high: Array) -> Array:
    """Clip float points to the domain."""
    low, high = (jnp.broadcast_to(end, points.shape).astype(points.dtype) for end in (low, high))
    return jnp.clip(points, low, high) if is_float(points) else points
