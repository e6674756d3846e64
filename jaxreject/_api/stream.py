"""Chunks of a long run, each begun before the caller gets the one before."""

from collections.abc import Callable, Iterator

from jaxreject._engine.progress import bar_type, showing
from jaxreject._result import Result


def chunks(
    dispatch: Callable[[int, int], Result], start: int, stop: int, size: int, progress: bool
) -> Iterator[Result]:
    """Results for rows `start` to `stop`, from `dispatch(first_row, rows)`."""
    kind = bar_type(progress)

    def begin(row: int) -> Result | None:
        return dispatch(row, min(size, stop - row)) if row < stop else None

    def generate() -> Iterator[Result]:
        with showing(kind, stop, start) as bar:
            row, ahead = start, begin(start)
            while ahead is not None:
                current, rows = ahead, min(size, stop - row)
                row += rows
                ahead = begin(row)
                current._checked_if_concrete()
                bar.update(rows)
                yield current

    return generate()
