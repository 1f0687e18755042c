"""The one reader of dates, which serves series, measurements and the keys of a problem."""

from .calendar import CALENDAR_KEYS, Calendar, read_calendar
from .columns import read_row_times
from .repeats import check_single_record
from .stamps import ORDERS, cell_texts, date_in_formula

__all__ = [
    "CALENDAR_KEYS",
    "ORDERS",
    "Calendar",
    "cell_texts",
    "check_single_record",
    "date_in_formula",
    "read_calendar",
    "read_row_times",
]
