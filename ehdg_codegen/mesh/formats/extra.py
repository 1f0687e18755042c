"""The libraries that only some formats need."""

from collections.abc import Iterator
from contextlib import contextmanager

from ...errors import InputError


@contextmanager
def needing_extra(name: str) -> Iterator[None]:
    """Turn a missing h5py or netCDF4 into advice."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"reading {name} needs {error.name or 'h5py and netCDF4'}. Install the extra `formats`: "
            "pip install '.[formats]' in the checkout, or pip install h5py netCDF4"
        ) from None
