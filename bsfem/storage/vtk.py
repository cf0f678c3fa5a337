"""VTK's XML files: compressed binary frames (.vtu) and the collection (.pvd) that gives their times.

Each frame is a file of its own, so a killed run leaves a series that opens. We write them ourselves
because the mesh is then compressed once for all frames, and because importing VTK takes longer than a
small run.
"""

import base64
import html
import os
import re
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from bsfem.arrays import Array
from bsfem.geometry.simplex import Mesh

CELL_TYPES = {1: (3, 21, 68), 2: (5, 22, 69), 3: (10, 24, 71)}  # by dimension, for degrees 1 to 3
PVD_HEAD = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
PVD_TAIL = "</Collection>\n</VTKFile>\n"
_FRAME_HEAD = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
    'byte_order="LittleEndian" header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
    "<UnstructuredGrid>\n<Piece "
)
_FRAME_TAIL = b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"
_HEADER_LETTERS = 44  # an array starts with four 64-bit counts, in base 64
_TYPES = {"Float64": "<f8", "Int32": "<i4", "UInt8": "u1"}


def pvd_entry(t: float, file: str) -> str:
    return f'<DataSet timestep="{t!r}" part="0" file="{file}"/>\n'


class FrameWriter:
    """Makes the bytes of frames on one mesh."""

    def __init__(self, mesh: Mesh, *others: Mesh) -> None:
        """`others` are further cells on the same points, such as some facets."""
        parts = (mesh, *others)
        counts = [len(part.cells) for part in parts]
        count, widths = sum(counts), np.repeat([part.cells.shape[1] for part in parts], counts)
        kinds = np.repeat([CELL_TYPES[part.dimension][part.degree - 1] for part in parts], counts)
        self._head = (
            f'{_FRAME_HEAD}NumberOfPoints="{len(mesh.points)}" NumberOfCells="{count}">\n'
            f"<Points>\n{_array('Points', 'Float64', mesh.points, 3)}</Points>\n<Cells>\n"
            + _array("connectivity", "Int32", np.concatenate([part.cells.ravel() for part in parts]))
            + _array("offsets", "Int32", np.cumsum(widths))
            + _array("types", "UInt8", kinds)
            + "</Cells>\n"
        ).encode()

    def __call__(self, fields: Mapping[str, Array], marks: Mapping[str, Array] | None = None) -> bytes:
        """With values at the points, and whole numbers on the cells."""
        tags = "".join(_array(name, "Int32", values) for name, values in (marks or {}).items())
        arrays = "".join(_array(name, "Float64", values) for name, values in fields.items())
        first = f' Scalars="{next(iter(fields))}"' if fields else ""
        data = f"<PointData{first}>\n{arrays}</PointData>\n" + (tags and f"<CellData>\n{tags}</CellData>\n")
        return self._head + data.encode() + _FRAME_TAIL


def is_our_frame(path: Path) -> bool:
    """Whether a file starts as `FrameWriter`'s do. VTK and meshio lay theirs out in other ways."""
    with suppress(OSError), path.open("rb") as stream:
        return stream.read(len(_FRAME_HEAD)) == _FRAME_HEAD.encode()
    return False


def is_whole(frame: Path) -> bool:
    """Whether a frame is there to its end."""
    with suppress(OSError), frame.open("rb") as stream:
        stream.seek(-len(_FRAME_TAIL), os.SEEK_END)
        return stream.read() == _FRAME_TAIL
    return False


def read_frame(frame: Path) -> tuple[Mesh, dict[str, Array]]:
    """The mesh and the fields of a frame that `FrameWriter` made."""
    shape, fields = map(_arrays, frame.read_bytes().decode().partition("<PointData")[::2])
    cells = shape["connectivity"].astype(np.int64).reshape(len(shape["types"]), -1)
    return Mesh(shape["Points"].reshape(-1, 3), cells, *cell_kind(shape["types"][0])), fields


def cell_kind(number: int) -> tuple[int, int]:
    """The dimension and the degree of one of VTK's cell types."""
    return next((d, kinds.index(number) + 1) for d, kinds in CELL_TYPES.items() if number in kinds)


def _arrays(text: str) -> dict[str, Array]:
    return {
        name: np.frombuffer(zlib.decompress(base64.b64decode(data[_HEADER_LETTERS:])), _TYPES[kind])
        for kind, name, data in re.findall(r'type="(\w+)" Name="([^"]+)"[^>]*>([^<]*)', text)
    }


def _array(name: str, kind: str, values: Array, components: int = 1) -> str:
    raw = values.astype(_TYPES[kind]).tobytes()
    packed = zlib.compress(raw, int(kind != "Float64" or components > 1))  # A field's digits hardly shrink.
    header = np.array([1, len(raw), len(raw), len(packed)], dtype="<u8").tobytes()
    data = (base64.b64encode(header) + base64.b64encode(packed)).decode()
    width = f' NumberOfComponents="{components}"' if components > 1 else ""
    return f'<DataArray type="{kind}" Name="{html.escape(name)}"{width} format="binary">{data}</DataArray>\n'
