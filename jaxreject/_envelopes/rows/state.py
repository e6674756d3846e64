"""What the three ways of serving a row share: their random words, and the output so far."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.outcome import Tally
from jaxreject._engine.queue import NO_INDEX
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import invalid_points, put, take, tree_where
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._status import Fault


class Stage(enum.IntEnum):
    """What a row with no draw yet is waiting for. It is stored in place of the row's cause."""

    OWN_CELLS = -1  # a few cells of its own
    MORE_CELLS = -2  # the same again, with no early stop
    FULL_BUILD = -3  # the search that `from_density` makes


class RowRandomness(NamedTuple):
    """The source of each row's random words. Each way of serving a row has its own `fork`."""

    source: HashKey
    first_row: Numeric  # (): the number of this device's first row among all rows

    def words(self, fork: int, rows: Array, numbers: Array) -> RandomWords:
        """Return the words for the attempts with these numbers at these rows."""
        return RandomWords(self.source.fork(fork), self.first_row + rows, numbers)

    def key_of(self, fork: int, row: Array) -> Array:
        """Return a JAX key for a whole run that serves one row."""
        source = self.source.fork(fork).fork(self.first_row + row)
        return jax.random.wrap_key_data(jnp.stack([source.key0, source.key1]), impl="threefry2x32")


class WorstRounding(NamedTuple):
    """The row whose rounding is most likely to deserve a warning. Only an eager call reads it."""

    level: Array  # (): as from `warning_level`, so above 1 if it may deserve one
    row: Array  # ()

    def including(self, levels: Array, rows: Array) -> "WorstRounding":
        levels = jnp.fmax(levels, 0)
        worst = WorstRounding(*take((levels, rows), jnp.argmax(levels)))
        return tree_where(worst.level > self.level, worst, self)


class RowsOutput(NamedTuple):
    """The output while the rows are being served."""

    samples: Array  # (rows, *point): invalid where there is no draw
    causes: Array  # (rows,): 0 for a draw, a `Cause` for a failure, and a `Stage` for an open row
    tally: Tally  # its fault is that of the lowest row that failed
    faulty_row: Array  # (): that row, or `NO_INDEX`
    rounding: WorstRounding

    @staticmethod
    def empty(target: Target, rows: int) -> "RowsOutput":
        samples = invalid_points(target.drawn, rows)
        causes = jnp.full(rows, Stage.OWN_CELLS.value, jnp.int32)
        tally = Tally.of(fault=Fault.none(target.point))
        rounding = WorstRounding(jnp.float32(0), jnp.int32(0))
        return RowsOutput(samples, causes, tally, jnp.asarray(NO_INDEX), rounding)

    def written(
        self, rows: Array, endings: Fault, proposed: Array, evaluations: Array, levels: Array
    ) -> "RowsOutput":
        """Record how these rows ended, and their warning levels. Rows of -1 are skipped.

        An ending with no cause holds a draw as its point.
        """
        is_drawn = (rows >= 0) & (endings.cause == 0)
        failed = jnp.where((rows >= 0) & (endings.cause > 0), rows, NO_INDEX)
        fault, row = take((endings, failed), jnp.argmin(failed))
        tally = self.tally.plus(Tally.of(jnp.sum(is_drawn), proposed, evaluations, fault=fault))
        return RowsOutput(
            put(self.samples, jnp.where(is_drawn, rows, -1), endings.point),
            put(self.causes, rows, endings.cause),
            tally._replace(fault=tree_where(row < self.faulty_row, fault, self.tally.fault)),
            jnp.minimum(row, self.faulty_row),
            self.rounding.including(jnp.where(is_drawn, levels, 0), rows),
        )
