"""Tables of members and time series, as people and spreadsheets save them."""

from .columns import Table, read_table

__all__ = ["Table", "read_table"]
