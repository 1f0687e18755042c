"""The mesh that `ehdg mesh` describes."""

from dataclasses import replace

from ...formulas.scope import Scope
from ...inputs.folder import Folder
from ...inputs.section import Section, naming
from ...mesh.formats import read_mesh
from ...mesh.topology import Mesh
from ..document.files import find_problem, read_tables
from .domain import MESH_KEYS, read_domain
from .geometry import Geometry
from .history import History


def mesh_of_file(name: str, groups: str | None) -> Mesh:
    """Return the mesh of a mesh file, or of the [mesh] table of a problem file whose other tables may be unfinished."""
    path = find_problem(name)
    if path.suffix.lower() != ".toml":
        return read_mesh(path, groups)
    root, folder = Section("", read_tables(path)), Folder(path.parent)
    with naming(name):
        section = Section("mesh", root.section("mesh").table | ({"groups": groups} if groups else {}), MESH_KEYS)
        is_true = "accuracy" in root.section("method")
        scope = Scope(root.section("constants"), root.section("formulas"))
        domain = read_domain(section, scope, folder, 0, ("accuracy",) * (is_true or "adapted" in section))
        past = folder.read(section, "adapted", History.of_file) if "adapted" in section else History()
        given = domain.levels[-1]
        mesh = Geometry.read(domain, given, (), False, past.made_true(domain) if is_true else past).mesh
    return replace(mesh, cell_data=given.cell_data, point_data=given.point_data)
