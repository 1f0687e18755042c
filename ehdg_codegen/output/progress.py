"""A progress bar with the time left."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ..study.ensemble import Progress

_LAYOUT = "{percentage:3.0f}% |{bar}| {elapsed} so far, {remaining} left"


@contextmanager
def progress_bar(wanted: bool) -> Iterator[Progress | None]:
    """Show a progress bar during the block, and yield a function that takes the share that is done, if it is shown."""
    with _shown(wanted, _LAYOUT) as bar:
        yield None if bar is None else lambda share: bar.update(max(0.0, min(share, 1.0) - bar.n))


@contextmanager
def progress_line(wanted: bool, doing: str) -> Iterator[Callable[[str], None]]:
    """Say what work of unknown length is being done, and yield a function that takes a few words on how it goes."""
    with _shown(wanted, "{desc}", f"{doing} ...") as bar:
        yield lambda news: None if bar is None else bar.set_description_str(f"{doing}, {news}")


@contextmanager
def _shown(wanted: bool, layout: str, text: str = "") -> Iterator[Any]:
    """Yield a tqdm bar, above which warnings appear, or None unless standard error is a terminal or a notebook."""
    if not (wanted and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))):
        yield None
        return
    from tqdm import tqdm

    columns, rows, show_warning = 0, 0, warnings.showwarning
    with suppress(OSError, ValueError):
        columns, rows = os.get_terminal_size(sys.stderr.fileno())
    size = {"ncols": (columns or 80) - 1, "nrows": rows or 24}  # tqdm draws nothing on a terminal that gives no size
    style = {"bar_format": layout, "desc": text, "leave": False, "miniters": 0, "smoothing": 0.05}
    with tqdm(total=1.0, file=sys.stderr, **style, **size) as bar:

        def show_above(*arguments: Any, **keywords: Any) -> None:
            with bar.external_write_mode(sys.stderr):
                show_warning(*arguments, **keywords)

        warnings.showwarning = show_above
        try:
            yield bar
        finally:
            warnings.showwarning = show_warning
