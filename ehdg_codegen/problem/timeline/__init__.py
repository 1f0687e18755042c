"""The [time] and [series] tables: the steps, and the data that are given over time."""
