"""Run Python where `libtpu` can reach no network.

    python -m tests.accelerators.offline -m pytest ...

Unless told otherwise, `libtpu` asks a cloud metadata address for its settings. So every process
that may load it starts here: in an empty network namespace, with that query turned off. If the
namespace cannot be made, nothing runs. This module must not import JAX.
"""

import os
import shutil
import socket
import sys

SETTINGS = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "JAX_PLATFORMS": "cpu",
}


def command(python, *arguments):
    """The command that runs this interpreter offline."""
    if shutil.which("unshare") is None:
        raise SystemExit("Compiling for a TPU needs Linux's `unshare`, to cut off the network.")
    settings = [f"{name}={value}" for name, value in SETTINGS.items()]
    return ["unshare", "-n" if os.geteuid() == 0 else "-rn", "env", *settings, python, *arguments]


def require_offline():
    has_settings = all(os.environ.get(name) == value for name, value in SETTINGS.items())
    if not has_settings or {name for _, name in socket.if_nameindex()} - {"lo"}:
        raise RuntimeError(
            "The accelerators' compilers load only without a network. Start Python through "
            "`python -m tests.accelerators.offline`."
        )


if __name__ == "__main__":
    os.execvp("unshare", command(sys.executable, *sys.argv[1:]))
