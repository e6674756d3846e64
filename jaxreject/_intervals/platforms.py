"""How coarsely the device computes in float32, where that is worse than on a CPU.

The figures are the largest errors in ULP that JAX's numerical tests record for each TPU, and the
tolerances that its other tests allow for `pow` and `lgamma`. GPUs fit the CPU's allowances.
"""

import functools

import jax

_OPERATIONS = ("log", "log1p", "exp", "expm1", "tanh", "logistic", "div", "erf", "pow", "lgamma")
_TPU_ERRORS = {
    "v5e": (4030, 4034, 116, 1772, 1366, 243, 198, 7.5, 1700, 8400),  # and every earlier one
    "v5p": (62, 63, 110, 1358, 92, 124, 40, 8.5, 1700, 8400),
    "v6e": (2.5, 3, 65, 3.5, 1.5, 65, 1.5, 1.5, 1700, 8400),
}
_GENERATIONS = {"TPU v5": "v5p", "TPU v5p": "v5p", "TPU v6 lite": "v6e", "TPU v6e": "v6e"}


@functools.cache
def device_kind() -> str:
    return jax.devices()[0].device_kind


def errors() -> dict[str, float]:
    """By operation. An unknown TPU is taken to be as coarse as the coarsest."""
    if not device_kind().startswith("TPU"):
        return {}
    return dict(zip(_OPERATIONS, _TPU_ERRORS[_GENERATIONS.get(device_kind(), "v5e")], strict=True))
