"""Chunks of a long run, each dispatched while the caller handles the one before."""

from collections.abc import Callable, Iterator
from typing import Any

from jaxreject._result import Result


def chunks(
    dispatch: Callable[[int, int], Result], start: int, stop: int, size: int, progress: bool
) -> Iterator[Result]:
    """Results for rows `start` to `stop`, from `dispatch(first_row, rows)`."""
    bar_type = _import_tqdm() if progress else None

    def begin(row: int) -> Result | None:
        return dispatch(row, min(size, stop - row)) if row < stop else None

    def generate() -> Iterator[Result]:
        bar = bar_type and bar_type(total=stop, initial=start, unit=" draws", unit_scale=True)
        row, ahead = start, begin(start)
        try:
            while ahead is not None:
                current, rows = ahead, min(size, stop - row)
                row += rows
                ahead = begin(row)
                current.check()
                if bar is not None:
                    bar.update(rows)
                yield current
        finally:
            if bar is not None:
                bar.close()

    return generate()


def _import_tqdm() -> Any:
    try:
        from tqdm import tqdm
    except ImportError as error:
        raise ImportError(
            'progress=True needs tqdm, from the "progress" extra: in the jaxreject checkout, run '
            'pip install ".[progress]".'
        ) from error
    return tqdm
