"""The display of results in a notebook."""

from html import escape
from typing import Any


class Shown:
    """A base class of results that a notebook shows as the text which `print` would give."""

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return f"<pre>{escape(str(self))}</pre>"
