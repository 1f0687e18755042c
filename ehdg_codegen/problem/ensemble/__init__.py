"""The [members] and [sampling] tables: the parameters of each member."""
