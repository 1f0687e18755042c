"""Explaining how to install the libraries that only some formats need."""

from collections.abc import Iterator
from contextlib import contextmanager

from ...errors import InputError


@contextmanager
def explaining_missing_library(name: str) -> Iterator[None]:
    """Turn the ImportError of a missing h5py or netCDF4 into an error that says how to install it."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"reading {name} needs {error.name or 'h5py and netCDF4'}. Install the extra `formats`: "
            "pip install '.[formats]' in the checkout, or pip install h5py netCDF4"
        ) from None
