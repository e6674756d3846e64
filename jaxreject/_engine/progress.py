"""A bar that counts draws."""

import contextlib
from collections.abc import Callable


class Bar:
    """The two methods of `tqdm` that a run calls. This one shows nothing."""

    def update(self, draws: int) -> None:
        pass

    def reset(self) -> None:
        pass


SILENT = Bar()
BarType = Callable[..., contextlib.AbstractContextManager[Bar]]


def bar_type(is_wanted: bool) -> BarType | None:
    """Return the class `tqdm` if a bar is wanted, and otherwise None."""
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


def open_bar(
    kind: BarType | None, total: int, initial: int = 0
) -> contextlib.AbstractContextManager[Bar]:
    """Open a bar of the `kind` that `bar_type` returned, or a silent one for None."""
    if kind is None:
        return contextlib.nullcontext(SILENT)
    return kind(total=total, initial=initial, unit=" draws", unit_scale=True)
