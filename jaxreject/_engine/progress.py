"""A bar that counts draws."""

import contextlib
from typing import Any


class Bar:
    """The two methods of `tqdm` that a run calls. This one shows nothing."""

    def update(self, draws: int) -> None:
        pass

    def reset(self) -> None:
        pass


SILENT = Bar()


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


def showing(kind: Any, total: int, initial: int = 0) -> contextlib.AbstractContextManager[Bar]:
    """`kind` is from `bar_type`."""
    if kind is None:
        return contextlib.nullcontext(SILENT)
    return kind(total=total, initial=initial, unit=" draws", unit_scale=True)
