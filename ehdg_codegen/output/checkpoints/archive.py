"""Named arrays in an .npz file that records its owner, so that damage or a foreign file is noticed."""

import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from ..atomic import writing

_SEAL = "seal"  # the owner and the number of arrays: a zip file's checksums do not cover its list of entries


class DamagedArchiveError(Exception):
    """The error that an archive is unreadable, incomplete, or of another owner."""


def write_archive(path: Path, owner: str, arrays: Mapping[str, np.ndarray]) -> None:
    """Write named arrays and their owner to an .npz file, whole or not at all."""
    with writing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, values in {**arrays, _SEAL: np.array(f"{owner} {len(arrays)}".encode())}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(values), allow_pickle=False)


class Archive(Mapping[str, np.ndarray]):
    """The arrays of an .npz file by name. Each is read when it is asked for, and no file is open in between."""

    def __init__(self, path: Path, owner: str) -> None:
        self._path = path
        try:
            with zipfile.ZipFile(path) as archive:
                self._names = [name.removesuffix(".npy") for name in archive.namelist() if name != f"{_SEAL}.npy"]
        except Exception as error:  # zipfile has no one error for a damaged file
            raise DamagedArchiveError(error) from None
        if self._read(_SEAL).tobytes() != f"{owner} {len(self._names)}".encode():
            raise DamagedArchiveError("it is incomplete, or of another problem")

    def check(self) -> "Archive":
        """Read every array once, so that damage shows now, and return the archive."""
        for name in self._names:
            self._read(name)
        return self

    def _read(self, name: str) -> np.ndarray:
        try:
            with zipfile.ZipFile(self._path) as archive, archive.open(f"{name}.npy") as entry:
                values = np.lib.format.read_array(entry, allow_pickle=False)
                if entry.read(1):  # the checksum is tested at the entry's end
                    raise ValueError(f"{name} is longer than its shape")
                return values
        except MemoryError:
            raise
        except Exception as error:
            raise DamagedArchiveError(error) from None

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._names:
            raise KeyError(name)
        return self._read(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
