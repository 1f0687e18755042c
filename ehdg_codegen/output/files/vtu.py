"""Fields as VTU files, with a PVD file that lists them by time.

Each cell is a Lagrange simplex of degree k + 1 with nodes of its own, so u and u* keep their order and their jumps.
"""

import base64
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...arrays import Floats, Ints
from ...mesh.topology import Mesh
from ...study.solution import Snapshots, Solution
from ..atomic import writing
from .lagrange import cell_type, node_order

_TYPES = {"<f8": "Float64", "<i8": "Int64", "|u1": "UInt8"}
_BLOCK = 2**20  # bytes that are compressed together
# meshio reads no later version. What VTK changed in 2.1 concerns only hexahedra.
HEAD = """<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64" \
compressor="vtkZLibDataCompressor">
<UnstructuredGrid>
"""


def write_fields(solution: Solution, folder: Path) -> None:
    """Write fields_0000.vtu and so on, then fields.pvd; or nothing, if no fields were recorded."""
    snapshots, mesh = solution.snapshots, solution.problem.mesh
    if snapshots is None:
        return
    grid = _grid(mesh, snapshots.nodes, solution.problem.method.degree + 1)
    piece = f'<Piece NumberOfPoints="{len(mesh.cells) * len(snapshots.nodes)}" NumberOfCells="{len(mesh.cells)}">\n'
    entries = []
    for row, time in enumerate(snapshots.times.tolist()):
        name = f"fields_{row:04}.vtu"
        with writing(folder / name) as file:
            file.write(f"{HEAD}<FieldData>\n".encode())
            file.write(data_array("TimeValue", np.array([time]), 'NumberOfTuples="1"'))
            file.write(f'</FieldData>\n{piece}<PointData Scalars="{next(iter(snapshots.mean))}_mean">\n'.encode())
            file.writelines(data_array(*field) for field in _fields(snapshots, row))
            if velocity := [values[row] for values in snapshots.velocity]:
                vectors = np.stack(velocity + [0 * velocity[0]] * (3 - mesh.dim), axis=-1)
                file.write(data_array("velocity_mean", vectors, 'NumberOfComponents="3"'))
            file.writelines([b"</PointData>\n", grid, b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"])
        entries.append(f'<DataSet timestep="{time!r}" part="0" file="{name}"/>\n')
    with writing(folder / "fields.pvd") as file:
        file.write(b'<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>\n')
        file.write("".join([*entries, "</Collection>\n</VTKFile>\n"]).encode())


def _fields(snapshots: Snapshots, row: int) -> Iterator[tuple[str, Floats]]:
    """Yield the name and the nodal values of each scalar array of one snapshot."""
    for name in snapshots.mean:
        yield f"{name}_mean", snapshots.mean[name][row]
        yield f"{name}_std", snapshots.std[name][row]
    for (prefix, level), shares in snapshots.exceeds.items():
        yield f"{prefix}exceeds_{level:.12g}", shares[row]
    for name, values in (snapshots.members or {}).items():
        count = values.shape[-1]
        for member in range(count):  # padded, as ParaView lists arrays alphabetically
            yield f"{name}_{member + 1:0{len(str(count))}}", values[row, ..., member]


def _grid(mesh: Mesh, nodes: Floats, degree: int) -> bytes:
    """Return the XML of the points and the cells, which every snapshot repeats."""
    count = len(mesh.cells)
    points = np.zeros((count, len(nodes), 3))
    points[..., : mesh.dim] = nodes @ mesh.corners
    starts = len(nodes) * np.arange(count, dtype=np.int64)
    parts = [
        b"<Points>\n",
        data_array("Points", points, 'NumberOfComponents="3"'),
        b"</Points>\n<Cells>\n",
        data_array("connectivity", starts[:, None] + _local_nodes(mesh, nodes, degree)),
        data_array("offsets", starts + len(nodes)),
        data_array("types", np.full(count, cell_type(degree, mesh.dim), dtype=np.uint8)),
        b"</Cells>\n",
    ]
    return b"".join(parts)


def _local_nodes(mesh: Mesh, nodes: Floats, degree: int) -> Ints:
    """Return each cell's nodes in VTK's order. A left-handed cell is mirrored, or its volume would be negative."""
    place = {tuple(node): index for index, node in enumerate(np.rint(degree * nodes).astype(int).tolist())}
    wanted = node_order(degree, mesh.dim).tolist()
    direct = [place[tuple(node)] for node in wanted]
    mirrored = [place[(second, first, *rest)] for first, second, *rest in wanted]
    handedness = np.linalg.slogdet(mesh.corners[:, 1:] - mesh.corners[:, :1])[0]
    return np.where(handedness[:, None] > 0, direct, mirrored)


def data_array(name: str, values: np.ndarray, attributes: str = "") -> bytes:
    """Return a DataArray element: the sizes of the compressed blocks and then the blocks, each part in base 64."""
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    raw = values.data.cast("B")
    blocks = [zlib.compress(raw[first : first + _BLOCK], 1) for first in range(0, len(raw), _BLOCK)]
    sizes = np.array([len(blocks), _BLOCK, len(raw) % _BLOCK, *map(len, blocks)], dtype="<u8")
    tag = f'<DataArray Name="{name}" type="{_TYPES[values.dtype.str]}" format="binary" {attributes}'.rstrip()
    return b"%s>%s%s</DataArray>\n" % (tag.encode(), *map(base64.b64encode, (sizes.tobytes(), b"".join(blocks))))
