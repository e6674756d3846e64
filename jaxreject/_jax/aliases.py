"""Names for values that have no exact static type, so that a signature still says what they are."""

from typing import Any, TypeAlias

# A JAX array, a NumPy array or a Python number, on which code may do arithmetic.
Numeric: TypeAlias = Any
# Anything that `np.dtype` accepts.
DType: TypeAlias = Any
# An array, an abstract value or a `jax.ShapeDtypeStruct`: only `shape` and `dtype` are read.
Shaped: TypeAlias = Any
# A jaxpr, closed or not, or a `Program`, which has the same fields.
JaxprLike: TypeAlias = Any
# An equation of a jaxpr, or a `Step` of a `Program`.
Equation: TypeAlias = Any
# A variable or a literal of a jaxpr.
Atom: TypeAlias = Any
# The parameters of an equation, by name.
Params: TypeAlias = dict[str, Any]
# A tangent or cotangent in a derivative rule: an array, or a symbolic zero.
Tangent: TypeAlias = Any
# The structure that `jax.tree.flatten` returns.
TreeDef: TypeAlias = Any
