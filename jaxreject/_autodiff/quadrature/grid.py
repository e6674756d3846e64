"""Fixed nodes and weights, and the integrals that they give as functions of the parameters.

The nodes are chosen once, for the parameters' present values. Each integral is then a weighted sum
of the density at those nodes, which JAX can differentiate.

No node can lie on an end of the domain. Between each end and the nearest point that is evaluated
lies a *sliver*, too thin for nodes. A pole can still put mass there, which is integrated as a power
law fitted to two points. The sliver also takes up the mass that enters when the end moves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._autodiff.quadrature.panels import find_edges, inner_ends, log_heights
from jaxreject._autodiff.quadrature.rule import NODES, WEIGHTS, PanelMap, running_mean
from jaxreject._autodiff.quadrature.tails import Tails
from jaxreject._density.target import Target
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import take
from jaxreject._jax.xla.compiling import compiled
from jaxreject._jax.xla.fences import fenced
from jaxreject._status import Cause, Fault

_STEEPEST_POLE = 0.999  # caps the fitted power a of distance^-a, whose mass is infinite at 1


class Grid(NamedTuple):
    """The nodes and weights for one target.

    A node without mass has no weight, and is moved to `anchor`, where derivatives are finite.
    """

    edges: Array  # (panels + 1,): ascending, and padded with the last
    nodes: Array  # (panels, ORDER)
    log_weights: Array  # (panels, ORDER)
    sliver_nodes: Array  # (2, 2): for each end, the nearest point inside and one twice as far in
    log_sliver_widths: Array  # (2,): -inf for a sliver without mass
    anchor: Array  # (): the node with the most mass
    log_height: Array  # (): the log-density there
    log_scale: Array  # (): the log of the total mass over that height, or NaN if there is a fault
    log_total: Array  # (): the log of the total mass, in the user's dtype
    fault: Fault

    @property
    def log_mass(self) -> Array:
        return self.log_height + self.log_scale

    def density(self, target: Target, x: Array) -> Array:
        """Return the normalised density, without regard to the domain."""
        return jnp.exp((log_heights(target, x) - self.log_height) - self.log_scale)

    def gains_at_ends(self, target: Target) -> Array:
        """Return two zeros, whose derivatives are the shares of mass that moving ends let in."""
        assert target.domain is not None
        low, high = (jnp.where(jnp.isfinite(end), end, 0) for end in target.domain)
        outwards = jnp.stack([-low, high])
        is_empty = self.log_sliver_widths == -jnp.inf
        densities = jnp.where(is_empty, 0, self.density(target, self.sliver_nodes[:, 0]))
        return lax.stop_gradient(densities) * (outwards - lax.stop_gradient(outwards))

    def masses(self, target: Target) -> tuple[Array, Array]:
        """Return the share of the mass at each node and in each sliver. They sum to about 1."""
        points = jnp.append(self.nodes.ravel(), self.sliver_nodes.ravel())
        values = jax.vmap(target.formula)(points) - self.log_height
        inside, (nearer, further) = values[:-4], values[-4:].reshape(2, 2).T
        order = jnp.minimum((nearer - further) / np.log(2).item(), _STEEPEST_POLE)
        slivers = jnp.exp(nearer + (self.log_sliver_widths - self.log_scale)) / (1 - order)
        nodes = jnp.exp(inside.reshape(self.nodes.shape) + (self.log_weights - self.log_scale))
        return nodes, slivers + self.gains_at_ends(target)

    def log_normalizer(self, target: Target) -> Array:
        return self.log_mass + jnp.log(sum(jnp.sum(part) for part in self.masses(target)))

    def middle(self, target: Target) -> tuple[Array, Array]:
        """Return the centre and the width of the panels that hold the middle half of the mass."""
        low, high = (
            take(self.edges, jnp.sum(shares_beyond(*self.masses(target))[0][1:] < share) + side)
            for side, share in enumerate((0.25, 0.75))
        )
        return low + (high - low) / 2, high - low

    def tails(self, target: Target) -> Tails:
        """Return the distribution function, as a polynomial on each panel."""
        nodes, slivers = self.masses(target)
        below, above = shares_beyond(nodes, slivers)
        is_lower = below < above
        inwards = jnp.where(is_lower[:, None], nodes, nodes[:, ::-1])
        rows = jnp.column_stack([jnp.where(is_lower, below, above), running_mean(inwards)])
        rows /= jnp.sum(nodes) + jnp.sum(slivers)
        low, high = self.edges[:-1], self.edges[1:]
        maps = PanelMap.between(jnp.where(is_lower, low, high), jnp.where(is_lower, high, low))
        return Tails(self.edges, rows, maps, is_lower)


def shares_beyond(nodes: Array, slivers: Array) -> tuple[Array, Array]:
    """Return the mass below each panel and above it, each summed from its own end."""
    panels = jnp.sum(nodes, axis=1)
    below = jnp.cumsum(jnp.append(slivers[0], panels[:-1]))
    return below, lax.cumsum(jnp.append(panels[1:], slivers[1]), reverse=True)


@compiled
def make_grid(target: Target, envelope: Envelope, is_stale: Numeric = False) -> Grid:
    """Choose the nodes and find the total mass. No derivative may flow into the arguments."""
    edges, fault = find_edges(target, envelope)
    fault = Fault.when(is_stale, Cause.CHANGED_PARAMETERS, fault.point).otherwise(fault)
    low, high = edges[:-1], edges[1:]
    nodes, log_jacobian = PanelMap.between(low, high).points(NODES)
    nodes = fenced(jnp.clip)(nodes, low[:, None], high[:, None])
    log_weights = log_jacobian + np.log(WEIGHTS).astype(edges.dtype)[None]
    values = log_heights(target, nodes)
    anchor, height = take((nodes.ravel(), values.ravel()), jnp.argmax(values + log_weights))
    log_masses = (values - height) + log_weights
    log_scale = jax.nn.logsumexp(log_masses)
    least = log_scale + np.log(np.finfo(edges.dtype).tiny).item()

    ends, inner = inner_ends(target)
    pairs = jnp.stack([inner, inner + (inner - ends)], axis=1)
    filled = jnp.isfinite(ends) & jnp.all(log_heights(target, pairs) - height > least, axis=1)
    grid = Grid(
        edges,
        jnp.where(log_masses > least, nodes, anchor),
        jnp.where(log_masses > least, log_weights, -jnp.inf),
        jnp.where(filled[:, None], pairs, anchor),
        jnp.where(filled, jnp.log(jnp.abs(inner - ends)), -jnp.inf),
        anchor,
        height,
        jnp.where(fault.found, jnp.nan, log_scale),
        height,
        fault,
    )
    with_slivers = grid.log_scale + jnp.log1p(jnp.sum(grid.masses(target)[1]))
    return grid._replace(
        log_scale=with_slivers, log_total=target.to_user_dtypes(height + with_slivers)
    )
