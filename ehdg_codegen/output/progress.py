"""A progress bar with the time left."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ..study.ensemble import Progress

_LAYOUT = "{percentage:3.0f}% |{bar}| {elapsed} so far, {remaining} left"


@contextmanager
def progress_bar(wanted: bool) -> Iterator[Progress | None]:
    """A function that hears the share that is done, or None unless standard error is a terminal."""
    if not (wanted and sys.stderr.isatty()):
        yield None
        return
    from tqdm import tqdm

    with tqdm(total=1.0, bar_format=_LAYOUT, leave=False, file=sys.stderr, miniters=0, smoothing=0.05) as bar:
        yield lambda share: bar.update(max(0.0, min(share, 1.0) - bar.n))
