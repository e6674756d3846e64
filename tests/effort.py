"""XLA's flags for compiling about three times as fast, into slower code."""

import importlib.metadata
import os


def cheap_flags():
    flags = [
        os.environ.get("XLA_FLAGS", ""),
        "--xla_backend_optimization_level=0",
        "--xla_llvm_disable_expensive_passes=true",
    ]
    if importlib.metadata.version("jaxlib").startswith("0.10."):  # later ones have no choice
        flags.append("--xla_cpu_use_fusion_emitters=false")
    return " ".join(flags).strip()
