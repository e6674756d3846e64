"""What a NumPy rule takes and returns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxreject._jax.aliases import Numeric, Params, Shaped


class Operation(NamedTuple):
    """A primitive, applied to operands of known types."""

    name: str
    params: Params
    inputs: Sequence[Shaped]
    output: Shaped  # the first result

    @property
    def has_numpy_dtypes(self) -> bool:
        """Whether all its dtypes are NumPy's own booleans, integers or real floats."""
        dtypes = (value.dtype for value in (*self.inputs, self.output))
        return all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes)


# Takes the operands, and returns the result or a sequence of results.
Function = Callable[..., Numeric]
# Returns None for a case that it leaves to XLA.
Rule = Callable[[Operation], Function | None]


def as_unsigned(x: np.ndarray) -> np.ndarray:
    return x.view(f"u{x.dtype.itemsize}")
