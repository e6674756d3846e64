"""XLA's real compilers for an A100 and a TPU v5e, which need no device.

Nothing is run. The figures are read from the compiled program, and none is a measured speed.
"""

import functools
import math
import re
from typing import NamedTuple

import jax
from jax.experimental import topologies

from tests.accelerators.offline import require_offline
from tests.chips import CHIPS, branches_for

_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 1 << 16,
    "registers_per_core_limit": 1 << 16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 163 << 10,
    "shared_memory_per_core": 164 << 10,
    "l2_cache_size": 40 << 20,
    "device_memory_size": 85_100_068_864,
    "memory_bandwidth": 2_039_040_000_000,
    "cuda_compute_capability": "{ major: 8 }",
}
# Instructions that start no kernel of their own.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_FREE |= {"opt-barrier", "add-dependency", "partition-id", "replica-id"}
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = (\(.*?\)|\S+) ([\w-]+)\((.*)")
_CALLED = re.compile(r"(?:body|condition|to_apply|calls|\w+_computations?)=(\{[^}]*\}|%[\w.-]+)")


@functools.cache
def devices_of(chip):
    """Four devices that can be compiled for."""
    require_offline()
    if chip == "v5e":
        return topologies.get_topology_desc(platform="tpu", topology_name="v5e:2x2").devices
    fields = " ".join(f"{name}: {value}" for name, value in _A100.items())
    config = f'platform_name: "CUDA" device_description_str: "{CHIPS[chip][1]}"'
    config += f" gpu_device_info {{ {fields} }}"
    return topologies.get_topology_desc(
        platform="cuda", target_config=config, topology="1x1x4"
    ).devices


def mesh_of(chip):
    return jax.sharding.Mesh(devices_of(chip), "rows")


def compile_for(chip, function, make_inputs, sharding=None):
    """Compile `function(*make_inputs())`. The inputs are traced for their shapes, and not made."""
    sharding = sharding or jax.sharding.SingleDeviceSharding(devices_of(chip)[0])
    with branches_for(chip):
        inputs = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding),
            jax.eval_shape(lambda: make_inputs()),
        )
        # The inputs say which device is meant, so they stay even if they are not used.
        jitted = jax.jit(lambda *inputs: function(*inputs), keep_unused=True)
        compiled = jitted.lower(*inputs).compile()
    return Compiled(compiled.as_text(), compiled.memory_analysis().temp_size_in_bytes)


class Instruction(NamedTuple):
    shape: str
    operation: str
    rest: str
    trips: int  # of the counted loops around it, multiplied
    open_loops: int  # around it

    @property
    def is_kernel(self):
        return self.operation not in _FREE | {"while", "conditional", "call"}

    @property
    def size(self):
        """The elements of its largest result."""
        shapes = re.findall(r"\w\[([\d,]*)\]", self.shape)
        return max((math.prod(map(int, filter(None, x.split(",")))) for x in shapes), default=0)


class Compiled(NamedTuple):
    text: str
    scratch: int  # bytes, beside the inputs and the output

    def instructions(self):
        """Those outside fusions. Every branch of a conditional is included."""
        bodies = re.findall(r"^(ENTRY )?(%\S+) .*?\{\n(.*?)^\}", self.text, re.M | re.S)
        lines = {name: body.splitlines() for _, name, body in bodies}

        def walk(name, trips, open_loops):
            for found in filter(None, map(_INSTRUCTION.match, lines[name])):
                instruction = Instruction(*found.groups(), trips, open_loops)
                yield instruction
                if instruction.operation in ("while", "conditional", "call"):
                    count = _trip_count(instruction)
                    inner = trips * (count or 1), open_loops + (count is None)
                    for called in re.findall(r"%[\w.-]+", " ".join(_CALLED.findall(found[3]))):
                        yield from walk(called, *inner)

        return list(walk(next(name for entry, name, _ in bodies if entry), 1, 0))

    @property
    def launches(self):
        """A counted loop's kernels count once for each trip, and an open loop's once."""
        return sum(each.trips for each in self.instructions() if each.is_kernel)

    @property
    def open_loops(self):
        """Those whose length is not known when compiling. On a GPU each trip waits for the host."""
        return sum(_trip_count(each) is None for each in self.instructions())

    @property
    def cycles(self):
        """A TPU's estimate, for each kernel once. It prices no gather, scatter or sort."""
        return sum(map(int, re.findall(r'"estimated_cycles":"(\d+)"', self.text)))


def _trip_count(instruction):
    if instruction.operation != "while":
        return 1
    count = re.search(r'"known_trip_count":\{"n":"(\d+)"', instruction.rest)
    return count and int(count[1])
