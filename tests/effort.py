"""XLA's flags for compiling about three times as fast, into slower code."""

import gc
import importlib.metadata
import os

import jax

# The optional passes that take longest. `--optimised` runs them all.
SKIPPED_PASSES = (
    "apply-xla-transforms",
    "cpu-parallel-task-assigner",
    "simplify-while-loops",
    "while-loop-invariant-code-motion",
)


def cheap_flags():
    flags = [
        os.environ.get("XLA_FLAGS", ""),
        "--xla_backend_optimization_level=0",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_disable_hlo_passes=" + ",".join(SKIPPED_PASSES),
        "--xla_cpu_parallel_codegen_split_count=1",  # the workers already fill the cores
    ]
    if importlib.metadata.version("jaxlib").startswith("0.10."):  # later ones have no choice
        flags.append("--xla_cpu_use_fusion_emitters=false")
    return " ".join(flags).strip()


def spend_less():
    """Tracing makes millions of objects, and by default each takes its traceback to XLA."""
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(100_000, 20, 20)
