"""The hull of a concave log-density: tangents above it and chords below it.

It is made from the points evaluated so far, with their values and slopes. Any tangent of a concave
function bounds it everywhere, so the envelope stays valid wherever one tangent hands over to the
next, and whichever points are dropped. Concavity is the user's claim. Each new point is checked
against its neighbours, with an allowance for rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.acceptance import rounding_allowance
from jaxreject._envelopes.cells.geometry import CellKind, Cells
from jaxreject._jax.arrays import take, tree_where
from jaxreject._jax.xla.fences import fenced
from jaxreject._status import Cause, Fault

_TAIL_DEPTH = 64.0  # a tail is followed until its tangent has fallen this far
_MOST_HIDDEN_ROUNDING = 0.25  # the most that cancellation may excuse, in the log-density


class Tangent(NamedTuple):
    """A point with the log-density and its slope there. The fields are scalars, or one shape."""

    x: Array
    value: Array
    slope: Array

    @staticmethod
    def at(target: Target, x: Array) -> "Tangent":
        # Forward mode passes through loops, and ignores NaN in the unused branch of a `where`.
        return Tangent(x, *jax.jvp(target.formula, (x,), (jnp.ones_like(x),)))

    def height(self, x: Array) -> Array:
        return self.value + self.slope * (x - self.x)


class Hull(NamedTuple):
    """Points in ascending order. Spare slots repeat the last one, so they cover no length."""

    points: Array  # (3, capacity): the rows are x, value and slope
    size: Array  # (): the slots in use
    low: Array  # (): the lower end of the support, as far as is known
    high: Array  # (): its upper end

    @staticmethod
    def empty(low: Array, high: Array, capacity: int) -> "Hull":
        return Hull(jnp.zeros((3, capacity), low.dtype), jnp.int32(0), low, high)

    def with_capacity(self, capacity: int) -> "Hull":
        spare = capacity - self.points.shape[1]
        return self._replace(points=jnp.pad(self.points, ((0, 0), (0, spare)), mode="edge"))

    def tangents(self, index: Array | slice | int = slice(None)) -> Tangent:
        if isinstance(index, slice | int):
            return Tangent(*self.points[:, index])
        return take(Tangent(*self.points), jnp.clip(index, 0, self.points.shape[1] - 1))

    def neighbours(self) -> tuple[Tangent, Tangent]:
        """The left and the right point of each adjacent pair."""
        return self.tangents(slice(None, -1)), self.tangents(slice(1, None))

    @fenced
    def edges(self) -> Array:
        """The ends of the tangents' cells, of shape (capacity + 1,).

        Each inner one is where two tangents cross, though any place between their points is valid.
        """
        left, right = self.neighbours()
        width = right.x - left.x
        crossing = (right.height(left.x) - left.value) / (left.slope - right.slope)
        crossing = jnp.where(left.slope > right.slope, crossing, jnp.nan)
        # A tangent from far below is badly rounded by the time it gets here, so it stops short.
        crossing += 32 * _epsilon(width) * width * jnp.sign(left.value - right.value)
        inner = jnp.clip(
            left.x + jnp.where(jnp.isnan(crossing), width / 2, crossing), left.x, right.x
        )
        first, last, most = self.tangents(0), self.tangents(-1), _largest_safe(width)
        low = jnp.where(first.slope > 0, first.x - _TAIL_DEPTH / first.slope, -most)
        high = jnp.where(last.slope < 0, last.x - _TAIL_DEPTH / last.slope, most)
        low, high = (
            jnp.clip(low, jnp.maximum(self.low, -most)),
            jnp.minimum(jnp.minimum(high, most), self.high),
        )
        return jnp.concatenate([low[None], inner, high[None]])

    def cells(self) -> Cells:
        """One cell for each tangent, with no squeeze."""
        edges = self.edges()
        return _tangent_cells(self.tangents(), edges[:-1], edges[1:])

    def squeezed_cells(self, parts: int) -> Cells:
        """Each tangent's cell in equal parts, with a squeeze that stays under the chords."""
        edges, capacity = self.edges(), self.points.shape[1]
        index = jnp.repeat(jnp.arange(capacity, dtype=jnp.int32), parts)
        share = jnp.tile(jnp.arange(parts, dtype=edges.dtype) / parts, capacity)
        start, stop = take(edges, index), take(edges, index + 1)
        low = jnp.minimum(start + (stop - start) * share, stop)
        high = jnp.concatenate([low[1:], edges[-1:]])
        cells = _tangent_cells(self.tangents(index), low, high)
        gaps = (cells.top - cells.descent(x[:, None]) - self.chord(index, x) for x in (low, high))
        gap = jnp.maximum(*gaps)
        return cells._replace(gap=jnp.where(gap >= 0, gap, jnp.inf))

    def chord(self, index: Array, x: Array) -> Array:
        """The squeeze at `x`, in the cell of tangent `index`; -inf beyond the outermost points."""
        own = self.tangents(index)
        other = self.tangents(jnp.where(x < own.x, index - 1, index + 1))
        height = own.value + (other.value - own.value) * ((x - own.x) / (other.x - own.x))
        pad = 4 * _epsilon(x) * (jnp.abs(own.value) + jnp.abs(height))
        return jnp.where(other.x == own.x, -jnp.inf, height - pad)

    def log_squeeze_mass(self) -> Array:
        left, right = self.neighbours()
        chords = _tangent_cells(left._replace(slope=jnp.zeros_like(left.x)), left.x, right.x)
        top, slope = jnp.maximum(left.value, right.value), (right.value - left.value)[:, None]
        return jax.nn.logsumexp(chords._replace(top=top, slope=slope).log_mass())

    def hidden_rounding(self) -> Array:
        """The largest rounding that cancellation may cause between any two neighbours."""
        return jnp.max(_hidden_rounding(*self.neighbours()))

    def excess_over_tails(self, x: Array, values: Array) -> Array:
        """How far finite values rise above the outermost tangents, where rounding cannot be why."""
        heights = jnp.minimum(self.tangents(0).height(x), self.tangents(-1).height(x))
        heights = jnp.where((x < self.low) | (x > self.high), -jnp.inf, heights)
        allowance = _MOST_HIDDEN_ROUNDING + 64 * rounding_allowance(values, heights)
        excess = values - heights
        return jnp.where(jnp.isfinite(values) & (excess > allowance), excess, 0)

    def with_point(self, new: Tangent) -> tuple["Hull", Fault]:
        """The hull with a new point, and a fault if that is NaN or contradicts concavity."""
        xs = self.points[0]
        place = jnp.minimum(jnp.sum(xs < new.x, dtype=jnp.int32), self.size)
        known = self.size > 0
        usable = jnp.isfinite(new.value) & jnp.isfinite(new.slope) & ~(known & jnp.any(xs == new.x))
        sides = self.tangents(jnp.stack([place - 1, place]))
        excess = jnp.where(known & usable, jnp.max(_convexity(sides, new)), 0)

        # The support of a log-concave density is an interval, so it ends at any zero.
        zero = known & (new.value == -jnp.inf)
        below, above = new.x < xs[0], new.x > xs[-1]
        excess = jnp.where(zero & ~below & ~above, jnp.inf, excess)
        hull = Hull(
            jnp.where(usable, self._inserted(place, jnp.stack(new)), self.points),
            jnp.minimum(self.size + usable.astype(jnp.int32), len(xs)),
            jnp.where(zero & below, new.x, self.low),
            jnp.where(zero & above, new.x, self.high),
        )
        undefined = Fault.when(~(new.value < jnp.inf), Cause.NOT_A_NUMBER, new.x)
        return hull, undefined.otherwise(Fault.when(excess > 0, Cause.NOT_CONCAVE, new.x, excess))

    def _inserted(self, place: Array, new: Array) -> Array:
        """The points with a new one at `place`. If they are full, the least useful is dropped."""
        capacity = self.points.shape[1]
        slots = jnp.arange(capacity + 1, dtype=jnp.int32)[None]
        is_new = (slots == place) | (place == self.size)
        later = jnp.where(is_new, new[:, None], _repeat_ends(self.points, 1, 0))
        longer = jnp.where(slots < place, _repeat_ends(self.points, 0, 1), later)
        losses = jnp.where(
            slots[0] == place, jnp.inf, jnp.minimum(_cost_of_dropping(longer), _largest_safe(new))
        )
        dropped = jnp.where(self.size < capacity, capacity, jnp.argmin(losses))
        return jnp.where(slots[:, :-1] < dropped, longer[:, :-1], longer[:, 1:])


def _repeat_ends(points: Array, before: int, after: int) -> Array:
    return jnp.pad(points, ((0, 0), (before, after)), mode="edge")


def _cost_of_dropping(points: Array) -> Array:
    """Roughly the log mass that the envelope would gain without each point.

    Its uphill neighbour's tangent would take over. The points beside the mode have none, and stay.
    """
    own, padded = Tangent(*points), _repeat_ends(points, 1, 1)
    uphill = Tangent(*jnp.where(own.slope[None] > 0, padded[:, 2:], padded[:, :-2]))
    step = own.x - uphill.x
    bend = jnp.clip((uphill.slope - own.slope) * step, _epsilon(step), 1)
    loss = uphill.height(own.x) + jnp.log(bend / jnp.abs(uphill.slope))
    return jnp.where(uphill.slope * step < 0, loss, jnp.inf)


def _largest_safe(like: Array) -> float:
    """The largest float that can be added to another such without overflow."""
    return float(np.finfo(like.dtype).max) / 4


def _epsilon(like: Array) -> float:
    return float(np.finfo(like.dtype).eps)


def _tangent_cells(tangents: Tangent, low: Array, high: Array) -> Cells:
    """Cells from `low` to `high` under these tangents, raised to cover their rounding."""
    rise = tangents.slope * (jnp.where(tangents.slope > 0, high, low) - tangents.x)
    top = tangents.value + rise + 4 * _epsilon(rise) * (jnp.abs(tangents.value) + jnp.abs(rise))
    most = _largest_safe(rise)
    slope = jnp.clip(tangents.slope * (high - low), -most, most)
    kind = jnp.full(len(low), CellKind.PLAIN.value, jnp.int32)
    top, gap = jnp.clip(top, -most, most), jnp.full_like(top, jnp.inf)
    return Cells(low[:, None], high[:, None], slope[:, None], top, gap, jnp.log(high - low), kind)


def _hidden_rounding(first: Tangent, second: Tangent) -> Array:
    """A guess at the rounding in large terms that cancel, from how sharply they bend the curve."""
    curvature = jnp.abs((first.slope - second.slope) / (first.x - second.x))
    guess = 64 * _epsilon(first.x) * curvature * jnp.maximum(first.x**2, second.x**2)
    return jnp.where(jnp.isnan(guess), 0, jnp.minimum(guess, _MOST_HIDDEN_ROUNDING))


def _convexity(old: Tangent, new: Tangent) -> Array:
    """How far two tangents are from fitting one concave curve; 0 if rounding could explain it."""
    step = new.x - old.x
    rises = (old.slope * step, new.slope * step)
    bend = rises[1] - rises[0]  # slopes suffer less from cancellation than values do
    crossing = jnp.maximum(new.value - old.height(new.x), old.value - new.height(old.x))
    allowance = 4 * rounding_allowance(old.value, new.value, *rises) + _hidden_rounding(old, new)
    bend = tree_where(bend > 4 * rounding_allowance(*rises), bend, jnp.zeros_like(bend))
    return jnp.maximum(bend, jnp.where(crossing > allowance, crossing, 0))
