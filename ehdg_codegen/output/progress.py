"""A progress bar with the time left."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ..study.ensemble import Progress

_LAYOUT = "{percentage:3.0f}% |{bar}| {elapsed} so far, {remaining} left"


@contextmanager
def progress_bar(wanted: bool, doing: str = "") -> Iterator[Progress | None]:
    """Show a progress bar during the block, and yield a function that takes the share that is done.

    It yields None unless standard error is a terminal or a notebook.

    Work of unknown length only says what it is `doing`.
    """
    if not (wanted and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))):
        yield None
        return
    from tqdm import tqdm

    columns, rows, show_warning = 0, 0, warnings.showwarning
    with suppress(OSError, ValueError):
        columns, rows = os.get_terminal_size(sys.stderr.fileno())
    size = {"ncols": (columns or 80) - 1, "nrows": rows or 24}  # tqdm draws nothing on a terminal that gives no size
    layout = f"{doing} ..." if doing else _LAYOUT
    with tqdm(total=1.0, bar_format=layout, leave=False, file=sys.stderr, miniters=0, smoothing=0.05, **size) as bar:

        def show_above(*arguments: Any, **keywords: Any) -> None:
            with bar.external_write_mode(sys.stderr):
                show_warning(*arguments, **keywords)

        warnings.showwarning = show_above
        try:
            yield lambda share: bar.update(max(0.0, min(share, 1.0) - bar.n))
        finally:
            warnings.showwarning = show_warning
