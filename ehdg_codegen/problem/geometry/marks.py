"""The cells that one round of refinement has split, as a short text for `mesh.marked`."""

import base64
import zlib
from contextlib import suppress

import numpy as np

from ...arrays import Flags
from ...errors import InputError


def marks_as_text(marked: Flags) -> str:
    """Return the number of cells and, after a colon, their flags in compressed form."""
    return f"{len(marked)}:{base64.b64encode(zlib.compress(np.packbits(marked).tobytes(), 9)).decode()}"


def marks_from_text(text: object, count: int) -> Flags:
    """Return the flags in a text that was made for a mesh of so many cells."""
    with suppress(ValueError, zlib.error):
        cells, packed = str(text).split(":")
        flags = np.unpackbits(np.frombuffer(zlib.decompressobj().decompress(base64.b64decode(packed), count), np.uint8))
        if int(cells) == count and len(flags) == count + -count % 8:
            return flags[:count].astype(bool)
    raise InputError(
        "mesh.marked is damaged, or was made for another mesh or other regions. Leave it out, and give method.accuracy"
    )
