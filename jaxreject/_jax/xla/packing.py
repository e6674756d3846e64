"""Many small arrays as one.

XLA compiles a kernel for each array that a program writes, and repeats the work that they share in
every one. Packing a record of a dozen fields makes one kernel of them, and one gather or scatter.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._jax.aliases import Numeric, TreeDef
from jaxreject._jax.arrays import PyTree, default_float, is_float, put, take
from jaxreject._jax.pytrees import Struct, static
from jaxreject._jax.xla.device import pads_last_axis
from jaxreject._jax.xla.marks import will_be_interpreted


class Packed(Struct):
    """A batch of records, bit for bit, in one array with a column for each record.

    The batch is a pytree whose leaves share their first axis.
    """

    words: Array  # (numbers in a record, records): unsigned, as wide as the default float
    structure: TreeDef = static()
    # The shape within one record, and the dtype, of each leaf.
    fields: tuple[tuple[tuple[int, ...], np.dtype], ...] = static()

    @staticmethod
    def of(tree: PyTree) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        word = np.dtype(f"uint{8 * default_float().itemsize}")

        def encode(leaf: Array) -> Array:
            leaf = leaf.astype(default_float()) if is_float(leaf) else leaf
            same_width = leaf.dtype.itemsize == word.itemsize
            bits = lax.bitcast_convert_type(leaf, word) if same_width else leaf.astype(word)
            return bits.reshape(len(leaf), math.prod(leaf.shape[1:])).T

        fields = tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves)
        return Packed(jnp.concatenate([encode(leaf) for leaf in leaves]), structure, fields)

    def unpack(self) -> PyTree:
        leaves, row = [], 0
        for shape, dtype in self.fields:
            bits = self.words[row : row + math.prod(shape)].T.reshape(self.words.shape[1], *shape)
            kind = "f" if dtype.kind == "f" else "i"
            leaves.append(
                lax.bitcast_convert_type(bits, f"{kind}{bits.dtype.itemsize}").astype(dtype)
            )
            row += math.prod(shape)
        return self.structure.unflatten(leaves)

    def take(self, index: Array) -> PyTree:
        """Return the unpacked records at these indices, which must be in range."""
        words = self.words.at[:, index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return Packed(words, self.structure, self.fields).unpack()

    def put(self, index: Array, records: PyTree) -> "Packed":
        """Set the records at these indices. Any that are out of range are dropped."""
        new = Packed.of(records).words
        words = self.words.at[:, index].set(new, mode="drop", wrap_negative_indices=False)
        return Packed(words, self.structure, self.fields)


class PackedRows(Struct):
    """Packed records with each one's words side by side, for reading at random."""

    transposed: Packed  # its words have shape (records, numbers in a record)

    @staticmethod
    def of(tree: PyTree) -> "PackedRows":
        packed = Packed.of(tree)
        return PackedRows(dataclasses.replace(packed, words=packed.words.T))

    def unpack(self) -> PyTree:
        return dataclasses.replace(self.transposed, words=self.transposed.words.T).unpack()

    def take(self, index: Array) -> PyTree:
        taken = dataclasses.replace(self.transposed, words=take(self.transposed.words, index).T)
        # A TPU reads a field far faster once the transpose has been written to memory.
        return (lax.optimization_barrier(taken) if pads_last_axis() else taken).unpack()

    def __len__(self) -> int:
        return len(self.transposed.words)

    def window(self, start: Numeric, size: int) -> PyTree:
        """Return `size` consecutive records from `start`, unpacked."""
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), self).unpack()

    def put(self, index: Array, records: PyTree) -> "PackedRows":
        """Set the records at these indices. Any that are out of range are dropped."""
        return put(self, index, PackedRows.of(records))

    def overwritten(self, start: Numeric, records: PyTree) -> "PackedRows":
        """Set consecutive records from `start`."""
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, start, 0),
            self,
            PackedRows.of(records),
        )

    def repeated(self, count: int) -> "PackedRows":
        """Return `count` copies of a single record."""
        return jax.tree.map(lambda words: jnp.broadcast_to(words, (count, words.shape[1])), self)


class Unpacked(Struct):
    """The operations of `Packed` on separate leaves, which the interpreter does faster."""

    tree: PyTree

    def unpack(self) -> PyTree:
        return self.tree

    def take(self, index: Array) -> PyTree:
        return take(self.tree, index)

    def put(self, index: Array, records: PyTree) -> "Unpacked":
        return Unpacked(put(self.tree, index, records))


Records = Packed | Unpacked


def records_of(tree: PyTree) -> Records:
    """Hold a batch of records in the faster form. The result must stay within one program."""
    return Unpacked(tree) if will_be_interpreted() else Packed.of(tree)
