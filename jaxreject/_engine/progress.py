"""A bar that counts draws."""

import contextlib
from collections.abc import Iterator
from typing import Any


class _Silent:
    def update(self, _: int) -> None:
        pass

    def reset(self) -> None:
        pass


SILENT = _Silent()


def bar_type(is_wanted: bool) -> Any:
    if not is_wanted:
        return None
    try:
        from tqdm import tqdm
    except ImportError as error:
        raise ImportError(
            'progress=True needs tqdm, from the "progress" extra: in the jaxreject checkout, run '
            'pip install ".[progress]".'
        ) from error
    return tqdm


@contextlib.contextmanager
def showing(kind: Any, total: int, initial: int = 0) -> Iterator[Any]:
    """`kind` is from `bar_type`."""
    if kind is None:
        yield SILENT
    else:
        with kind(total=total, initial=initial, unit=" draws", unit_scale=True) as bar:
            yield bar
