"""Make classes into pytrees, and take arrays out of the pytrees that users pass."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, dataclass_transform

import jax
import numpy as np

from jaxreject._jax.aliases import Numeric, TreeDef
from jaxreject._jax.arrays import PyTree


def static(**options: Any) -> Any:
    """Declare a field of a `Struct` to be part of its structure, so that a new value recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Struct:
    """The base of immutable dataclasses that JAX can flatten, and that can be copied and pickled.

    Every field is a child of the pytree, unless it is declared with `static`.
    """

    def __init_subclass__(cls, init: bool = True) -> None:
        has_hooks = hasattr(cls, "__post_init__") or hasattr(cls, "__getattr__")
        is_plain = init and "__init__" not in vars(cls) and not has_hooks
        dataclasses.dataclass(cls, init=init, frozen=True, eq=False, repr=False)  # type: ignore[call-overload]
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        statics = [field.name for field in fields if field.metadata.get("static")]
        leaves = [field.name for field in fields if field.name not in statics]
        if is_plain:  # JAX flattens these in C++, which makes a short jitted call faster
            jax.tree_util.register_dataclass(cls, leaves, statics)
            return
        keys = list(map(jax.tree_util.GetAttrKey, leaves))

        def split(self: Struct) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            values = vars(self)
            children = [values[name] if name in values else getattr(self, name) for name in leaves]
            return children, tuple([values[name] for name in statics])

        def split_with_keys(self: Struct) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            children, structure = split(self)
            return list(zip(keys, children, strict=True)), structure

        def join(structure: tuple[Hashable, ...], children: Iterable[PyTree]) -> Struct:
            self = object.__new__(cls)  # JAX's placeholder leaves would fail a constructor's checks
            vars(self).update(zip(leaves + statics, (*children, *structure), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, split_with_keys, join, split)

    def __repr__(self) -> str:
        fields = ", ".join(
            f"{name}={value}" for name, value in vars(self).items() if name[0] != "_"
        )
        return f"{type(self).__name__}({fields})"


def flatten(tree: PyTree) -> tuple[list[Numeric], TreeDef]:
    """`jax.tree.flatten`, typed so that type checkers allow the methods of the structure."""
    return jax.tree.flatten(tree)


def is_array(leaf: object) -> bool:
    """Whether JAX can take `leaf` as an argument. Python's numbers count."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUmM"
    return isinstance(leaf, int | float | complex | jax.Array | jax.ShapeDtypeStruct)


class Skeleton(NamedTuple):
    """A pytree with some of its leaves taken out, which `filled` puts back."""

    structure: TreeDef
    others: tuple[tuple[int, Any], ...]  # the leaves that stayed, with their places

    @staticmethod
    def of(
        tree: PyTree, is_taken: Callable[[Numeric], bool]
    ) -> tuple["Skeleton", tuple[Numeric, ...]]:
        """Return the skeleton of `tree`, and the leaves that were taken."""
        leaves, structure = flatten(tree)
        others = tuple((place, leaf) for place, leaf in enumerate(leaves) if not is_taken(leaf))
        return Skeleton(structure, others), tuple(filter(is_taken, leaves))

    def filled(self, taken: Sequence[object]) -> PyTree:
        leaves = list(taken)
        for place, leaf in self.others:
            leaves.insert(place, leaf)
        return self.structure.unflatten(leaves)


class StaticObject:
    """Makes any object usable as static data: compared by value if it hashes, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def _key(self) -> object:
        try:
            hash(self.value)
        except TypeError:
            return id(self.value)
        return type(self.value), self.value

    def __repr__(self) -> str:
        return repr(self.value)

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StaticObject) and self._key() == other._key()
