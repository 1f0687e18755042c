"""The [fields] table: arrays on cells or points, and random fields."""

from ...formulas.scope import Scope
from ...inputs.folder import Folder
from ...inputs.section import Section
from ...mesh.topology import Mesh
from .field import Field
from .given import read_given_field
from .random import RANDOM_KEYS, RandomField

FIELD_KEYS = ("file", "data", "values", "on", "component", *RANDOM_KEYS)


def read_field(section: Section, name: str, scope: Scope, levels: tuple[Mesh, ...], folder: Folder, seed: int) -> Field:
    """Return the given or random field that a [fields.NAME] table describes."""
    if section.one_of("file", "data", "values", "covariance") == "covariance":
        section.refuse(["component"], "is only for an array of the mesh file")
        return RandomField(section, name, scope, levels, folder, seed)
    section.refuse(RANDOM_KEYS, "is only for a random field, which has a `covariance`")
    return read_given_field(section, levels, folder)
