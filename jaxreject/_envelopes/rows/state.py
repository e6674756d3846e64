"""The output, while the rows are being served."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.outcome import Tally
from jaxreject._jax.arrays import invalid_points, put, take, tree_where
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._status import Fault

NO_ROW = np.int32(2**31 - 1)


class Stage(enum.IntEnum):
    """What an open row waits for. These stand in place of its cause."""

    OWN_CELLS = -1
    MORE_CELLS = -2
    FULL_BUILD = -3


class Streams(NamedTuple):
    """Each way of serving a row has its own words, so that each starts afresh."""

    source: HashKey
    first_row: Any  # of this device's share

    def words(self, way: int, rows: Array, numbers: Array) -> RandomWords:
        return RandomWords(self.source.fork(way), self.first_row + rows, numbers)

    def key_of(self, way: int, row: Array) -> Array:
        source = self.source.fork(way).fork(self.first_row + row)
        return jax.random.wrap_key_data(jnp.stack([source.key0, source.key1]), impl="threefry2x32")


class Concern(NamedTuple):
    """The row whose rounding is most likely to deserve a warning."""

    level: Array  # above 1 if it may
    row: Array

    @staticmethod
    def none() -> "Concern":
        return Concern(jnp.float32(0), jnp.int32(0))

    def including(self, levels: Array, rows: Array) -> "Concern":
        levels = jnp.fmax(levels, 0)
        worst = Concern(*take((levels, rows), jnp.argmax(levels)))
        return tree_where(worst.level > self.level, worst, self)


class Sheet(NamedTuple):
    samples: Array
    causes: Array
    tally: Tally  # its fault is that of the lowest row that failed
    faulty_row: Array
    concern: Concern

    @staticmethod
    def empty(target: Target, rows: int) -> "Sheet":
        causes = jnp.full(rows, Stage.OWN_CELLS.value, jnp.int32)
        tally = Tally.of(fault=Fault.none(target.point))
        return Sheet(
            invalid_points(target.drawn, rows), causes, tally, jnp.asarray(NO_ROW), Concern.none()
        )

    def written(
        self, rows: Array, endings: Fault, proposed: Any, evaluations: Any, concerns: Array
    ) -> "Sheet":
        """An ending with no cause holds a draw. Rows of -1 are skipped."""
        is_drawn = (rows >= 0) & (endings.cause == 0)
        failed = jnp.where((rows >= 0) & (endings.cause > 0), rows, NO_ROW)
        fault, row = take((endings, failed), jnp.argmin(failed))
        tally = self.tally.plus(Tally.of(jnp.sum(is_drawn), proposed, evaluations, fault=fault))
        return Sheet(
            put(self.samples, jnp.where(is_drawn, rows, -1), endings.point),
            put(self.causes, rows, endings.cause),
            tally._replace(fault=tree_where(row < self.faulty_row, fault, self.tally.fault)),
            jnp.minimum(row, self.faulty_row),
            self.concern.including(jnp.where(is_drawn, concerns, 0), rows),
        )
