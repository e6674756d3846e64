"""Take the library's branches for an accelerator, while the arrays stay on the CPU."""

import contextlib
import types
from unittest import mock

import jax

CHIPS = {
    "A100": ("gpu", "NVIDIA A100-SXM4-80GB"),
    "v5e": ("tpu", "TPU v5 lite"),
    "v5p": ("tpu", "TPU v5p"),
    "v6e": ("tpu", "TPU v6 lite"),
}


@contextlib.contextmanager
def branches_for(chip):
    """Inside it `jax.devices` gives stand-ins, so make meshes from `jax.local_devices`."""
    platform, kind = CHIPS[chip]
    stand_in = types.SimpleNamespace(platform=platform, device_kind=kind)
    with mock.patch.multiple(jax, default_backend=lambda: platform, devices=lambda: [stand_in]):
        yield
