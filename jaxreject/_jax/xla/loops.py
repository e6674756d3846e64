"""Control flow that stays fast under `vmap` and well typed under `shard_map`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxreject._jax.arrays import PyTree, detach, put, take, tree_where
from jaxreject._jax.pytrees import flatten
from jaxreject._jax.xla.device import on_accelerator
from jaxreject._jax.xla.meshes import output_axes, vary
from jaxreject._jax.xla.ranks import Ranks

T = TypeVar("T")
State = TypeVar("State")
_Carry = tuple[PyTree, PyTree]  # the state and the output of a `lane_loop`

_STRAGGLER_RATIO = 16  # lanes are gathered once no more than one in this many is active


def while_loop(proceed: Callable[[T], ArrayLike], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, with the carry cast to vary over the same mesh axes as the body."""
    axes = output_axes(lambda value: (proceed(value), body(value)), carry)
    return lax.while_loop(proceed, lambda value: vary(body(value), axes), vary(carry, axes))


def repeat(count: int, body: Callable[[Array, T], T], carry: T) -> T:
    """`lax.fori_loop` from 0, with the carry cast as in `while_loop`."""
    return while_loop(
        lambda state: state[0] < count,
        lambda state: (state[0] + 1, body(*state)),
        (jnp.int32(0), carry),
    )[1]


def cond(predicate: ArrayLike, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, with both results cast to vary over the same mesh axes."""
    axes = output_axes(lambda: (predicate, if_true(), if_false()))
    return lax.cond(predicate, lambda: vary(if_true(), axes), lambda: vary(if_false(), axes))


@jax.custom_batching.custom_vmap
def in_every_lane(predicate: Array) -> Array:
    """Whether the predicate holds in all lanes of any enclosing `vmap`.

    The result is not batched, so a `cond` on it stays a branch and does not become a select.
    """
    return predicate


@in_every_lane.def_vmap
def _in_every_lane_batched(lanes: int, batched: object, predicate: Array) -> tuple[Array, bool]:
    return in_every_lane(jnp.all(predicate)), False


def replace_if(predicate: Array, replacement: Callable[[], T], value: T) -> T:
    """Return `replacement()` if the predicate holds, and otherwise `value`.

    This is for a large value and a rare case. A loop works in place, where a `cond` copies.
    """
    return while_loop(
        lambda carry: carry[0], lambda _: (jnp.array(False), replacement()), (predicate, value)
    )[1]


def lane_loop(
    step: Callable[[State, T], tuple[State, T]], state: State, output: T, *, stragglers: bool
) -> tuple[State, T]:
    """Repeat `step` while `state.active`. No derivative flows through.

    `step` must leave `output` alone when the state is not active. That lets `vmap` skip its usual
    select over the whole output on every pass. With `stragglers`, the last few lanes of a `vmap`
    are gathered and finished apart, so that one slow lane does not hold up the rest.
    """
    axes = output_axes(step, state, output)
    carry = vary(detach((state, output)), axes)
    traced = jax.make_jaxpr(lambda carry: vary(step(*carry), axes))(carry)
    # The rules outlive the trace, so they must not hold its constants.
    inputs = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
    jaxpr, structure = traced.jaxpr.replace(constvars=[], invars=inputs), flatten(carry)[1]

    def advance(constants: list[Array], carry: _Carry) -> _Carry:
        leaves = jax.core.eval_jaxpr(jaxpr, [], *constants, *jax.tree.leaves(carry))
        return structure.unflatten(leaves)

    @jax.custom_batching.custom_vmap
    def run(constants: list[Array], carry: _Carry) -> _Carry:
        return lax.while_loop(lambda c: c[0].active, lambda c: advance(constants, c), carry)

    @run.def_vmap
    def run_lanes(
        lanes: int, batched: PyTree, constants: list[Array], carry: _Carry
    ) -> tuple[_Carry, PyTree]:
        carry = jax.tree.map(
            lambda leaf, mapped: leaf if mapped else lax.broadcast(leaf, (lanes,)),
            carry,
            batched[1],
        )
        in_axes = [0 if mapped else None for mapped in batched[0]]
        carry = _run_lanes(
            jax.vmap(advance, (in_axes, 0)), constants, batched[0], carry, stragglers
        )
        return carry, jax.tree.map(lambda _: True, carry)

    return run(detach(list(traced.consts)), carry)


def _run_lanes(
    advance: Callable[[list[Array], _Carry], _Carry],
    constants: list[Array],
    mapped: list[bool],
    carry: _Carry,
    stragglers: bool,
) -> _Carry:
    """Run a batched `lane_loop`. `mapped` says which of the constants have an axis of lanes.

    With `stragglers`, all lanes run together until few are active. Those are then gathered,
    finished and written back, in groups of a tuned size.
    """

    def run_down_to(remaining: int, constants: list[Array], carry: _Carry) -> _Carry:
        def step(carry: _Carry) -> _Carry:
            state, output = advance(constants, carry)
            return tree_where(carry[0].active, state, carry[0]), output

        return while_loop(lambda carry: jnp.sum(carry[0].active) > remaining, step, carry)

    lanes = len(carry[0].active)
    if not stragglers or lanes <= _STRAGGLER_RATIO:
        return run_down_to(0, constants, carry)
    few = lanes // _STRAGGLER_RATIO
    group = min(few, 4096 if on_accelerator() else min(max(lanes // 256, 8), 64))
    carry = run_down_to(few, constants, carry)
    unfinished = Ranks.of(carry[0].active)

    def finish_group(progress: tuple[Array, _Carry]) -> tuple[Array, _Carry]:
        done, carry = progress
        # A short last group repeats a lane, which then writes the same result twice.
        ranks = jnp.minimum(done + jnp.arange(group, dtype=jnp.int32), unfinished.total - 1)
        chosen = unfinished.positions(ranks)
        own = [take(c, chosen) if split else c for c, split in zip(constants, mapped, strict=True)]
        return done + group, put(carry, chosen, run_down_to(0, own, take(carry, chosen)))

    start = (jnp.int32(0), carry)
    return while_loop(lambda progress: progress[0] < unfinished.total, finish_group, start)[1]
