"""VTK's XML files: compressed binary frames (.vtu) and the collection (.pvd) that gives their times.

Each frame is a file of its own, so a killed run leaves a series that opens. We write them ourselves
because each rank can then write its part of one seamless file, because the mesh is compressed once for all
frames, and because importing VTK takes longer than a small run.
"""

import base64
import html
import os
import re
import zlib
from collections.abc import Mapping
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh.simplex import Mesh
from bsfem.parallel import Alone, Comm

CELL_TYPES = {1: (3, 21, 68), 2: (5, 22, 69), 3: (10, 24, 71)}  # by dimension, for degrees 1 to 3
PVD_HEAD = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
PVD_TAIL = "</Collection>\n</VTKFile>\n"
_FRAME_HEAD = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
    'byte_order="LittleEndian" header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
    "<UnstructuredGrid>\n<Piece "
)
_FRAME_TAIL = b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"
_EMPTY_BLOCK = b"\0\0\0\xff\xff"  # of the deflate format
_TYPES = {"Float64": "<f8", "Int32": "<i4", "UInt8": "u1"}


def pvd_entry(t: float, file: str) -> str:
    """Return the line that lists a frame in a collection."""
    return f'<DataSet timestep="{t!r}" part="0" file="{file}"/>\n'


class FrameWriter:
    """Makes the bytes of frames on one mesh. With several ranks, each passes its slabs. Collective."""

    def __init__(self, mesh: Mesh, *others: Mesh, comm: Comm | None = None) -> None:
        """`others` are further cells on the same points, such as some facets."""
        self._comm = comm or Alone()
        parts = (mesh, *others)
        counts = [len(part.cells) for part in parts]
        widths = np.repeat([part.cells.shape[1] for part in parts], counts)
        kinds = np.repeat([CELL_TYPES[part.dimension][part.degree - 1] for part in parts], counts)
        points, cells, entries = np.transpose(
            self._comm.allgather([len(mesh.points), len(widths), widths.sum()])
        )
        self._head = [
            self._text(
                f'{_FRAME_HEAD}NumberOfPoints="{points.sum()}" NumberOfCells="{cells.sum()}">\n<Points>\n'
            ),
            *self._array("Points", "Float64", mesh.points, 3),
            self._text("</Points>\n<Cells>\n"),
            *self._array("connectivity", "Int32", np.concatenate([part.cells.ravel() for part in parts])),
            *self._array("offsets", "Int32", entries[: self._comm.rank].sum() + np.cumsum(widths)),
            *self._array("types", "UInt8", kinds),
            self._text("</Cells>\n"),
        ]

    def __call__(self, fields: Mapping[str, Array], marks: Mapping[str, Array] | None = None) -> bytes:
        """Return a whole frame, on one rank."""
        return b"".join(self.segments(fields, marks))

    def segments(self, fields: Mapping[str, Array], marks: Mapping[str, Array] | None = None) -> list[bytes]:
        """Return this rank's segments of a frame, with `fields` at the points and `marks` on the cells."""
        first = f' Scalars="{next(iter(fields))}"' if fields else ""
        segments = [*self._head, self._text(f"<PointData{first}>\n")]
        for name, values in fields.items():
            segments += self._array(name, "Float64", values)
        segments.append(self._text("</PointData>\n"))
        if marks:
            segments.append(self._text("<CellData>\n"))
            for name, values in marks.items():
                segments += self._array(name, "Int32", values)
            segments.append(self._text("</CellData>\n"))
        return [*segments, self._text(_FRAME_TAIL.decode())]

    def _text(self, text: str) -> bytes:
        return b"" if self._comm.rank else text.encode()

    def _array(self, name: str, kind: str, values: Array, components: int = 1) -> list[bytes]:
        """Each rank's slab is one of the array's compressed blocks."""
        raw = values.astype(_TYPES[kind]).tobytes()
        level = int(kind != "Float64" or components > 1)  # A field's digits hardly shrink.
        block = _padded(zlib.compress(raw, level)) if raw or not self._comm.rank else b""
        sizes = [pair for pair in self._comm.allgather((len(raw), len(block))) if pair[1]]
        header = np.array([len(sizes), sizes[0][0], sizes[-1][0], *(packed for _, packed in sizes)], "<u8")
        width = f' NumberOfComponents="{components}"' if components > 1 else ""
        tag = f'<DataArray type="{kind}" Name="{html.escape(name)}"{width} format="binary">'
        opening = self._text(tag + base64.b64encode(header.tobytes()).decode())
        return [opening + base64.b64encode(block), self._text("</DataArray>\n")]


def is_our_frame(path: Path) -> bool:
    """Tell whether a file starts as `FrameWriter`'s do. VTK and meshio lay theirs out in other ways."""
    with suppress(OSError), path.open("rb") as stream:
        return stream.read(len(_FRAME_HEAD)) == _FRAME_HEAD.encode()
    return False


def is_whole(frame: Path) -> bool:
    """Tell whether a frame is there to its end."""
    with suppress(OSError), frame.open("rb") as stream:
        stream.seek(-len(_FRAME_TAIL), os.SEEK_END)
        return stream.read() == _FRAME_TAIL
    return False


def read_frame(frame: Path) -> tuple[Mesh, dict[str, Array]]:
    """Return the mesh and the fields of a frame that `FrameWriter` made."""
    shape, fields = map(_arrays, frame.read_bytes().decode().partition("<PointData")[::2])
    cells = shape["connectivity"].astype(np.int64).reshape(len(shape["types"]), -1)
    return Mesh(shape["Points"].reshape(-1, 3), cells, *cell_kind(shape["types"][0])), fields


def cell_kind(number: int) -> tuple[int, int]:
    """Return the dimension and the degree of one of VTK's cell types."""
    return next((d, kinds.index(number) + 1) for d, kinds in CELL_TYPES.items() if number in kinds)


def _arrays(text: str) -> dict[str, Array]:
    return {
        name: np.frombuffer(_decompressed(data), _TYPES[kind])
        for kind, name, data in re.findall(r'type="(\w+)" Name="([^"]+)"[^>]*>([^<]*)', text)
    }


def _decompressed(text: str) -> bytes:
    """The header has the number of blocks, two sizes and each block's length, and is encoded by itself."""
    count = int.from_bytes(base64.b64decode(text[:12])[:8], "little")
    letters = 4 * -(-8 * (3 + count) // 3)
    ends = np.cumsum(np.frombuffer(base64.b64decode(text[:letters]), "<u8")[3:]).tolist()
    blocks = base64.b64decode(text[letters:])
    return b"".join(zlib.decompress(blocks[start:end]) for start, end in pairwise([0, *ends]))


def _padded(stream: bytes) -> bytes:
    """A zlib stream whose length is a multiple of 3, so that the ranks' letters in base 64 join up."""
    return stream[:2] + _EMPTY_BLOCK * (len(stream) % 3) + stream[2:]
