"""Reading tables of members, series and measurements, as people and spreadsheets save them."""

from .columns import Table, TableFile, read_table

__all__ = ["Table", "TableFile", "read_table"]
