"""The cells of an XDMF Topology. Their nodes are in VTK's order."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError, excerpt
from bsfem.mesh.io.blocks import CORNERS
from bsfem.mesh.io.xdmf_data import setting

# A type's name is one of these, and then its count of nodes if it has more than its corners.
_KINDS = {
    "polyvertex": "vertex",
    "polyline": "line",
    "edge": "line",
    "polygon": "polygon",
    "triangle": "triangle",
    "tri": "triangle",
    "quadrilateral": "quad",
    "quad": "quad",
    "tetrahedron": "tetra",
    "tet": "tetra",
    "pyramid": "pyramid",
    "wedge": "wedge",
    "hexahedron": "hexahedron",
    "hex": "hexahedron",
}
# The types in a mixed topology, by their codes. The first three are followed by their count of nodes.
_CODES = {
    1: "polyvertex",
    2: "polyline",
    3: "polygon",
    4: "triangle",
    5: "quad",
    6: "tet",
    7: "pyramid",
    8: "wedge",
    9: "hex",
    34: "edge_3",
    35: "quad_9",
    36: "tri_6",
    37: "quad_8",
    38: "tet_10",
    39: "pyramid_13",
    40: "wedge_15",
    41: "wedge_18",
    48: "hex_20",
    49: "hex_24",
    50: "hex_27",
}

type Cells = tuple[str, Array, Array]  # a kind, the nodes of its cells, and their rows in the topology


def check_topology(topology: Element) -> None:
    """Refuse a type of topology that is not read, such as a structured one."""
    if (name := setting(topology, "TopologyType", "")) != "mixed":
        _shape(name)


def cells_of(topology: Element, values: Array) -> list[Cells]:
    """Return the cells by kind, from a Topology and the values of its DataItem."""
    if (values != np.floor(values)).any():
        raise InputError("it is damaged: the numbers of its cells' nodes are not whole.")
    name = setting(topology, "TopologyType", "")
    numbers = values.astype(np.int64).ravel()
    if name == "mixed":
        parts = list(_mixed(numbers))
    else:
        kind, count = _shape(name)
        count = count or int(topology.get("NodesPerElement", 0)) or _row_length(kind, values)
        parts = [(name, numbers.reshape(-1, count), np.arange(len(numbers) // count))]
    held = sum(len(rows) for _, _, rows in parts)
    if int(topology.get("NumberOfElements", held)) != held:
        raise InputError(f"it is damaged: it announces {topology.get('NumberOfElements')} cells, not {held}.")
    order = list(map(int, topology.get("Order", "").split()))
    if order != sorted(order):
        raise InputError("its Topology has an Order of its own for the nodes, which bsfem does not read.")
    base = int(topology.get("BaseOffset", topology.get("Offset", 0)))
    return [_segments(own, cells - base, rows) for own, cells, rows in parts]


def _shape(name: str) -> tuple[str, int]:
    """Return the kind of a type, and its count of nodes; or 0 if that varies."""
    found = re.fullmatch(r"([a-z]+)(?:_(\d+))?", name)
    if not found or found[1] not in _KINDS:
        raise InputError(f"its Topology is of the type {excerpt(name)}. Save it as triangles or tetrahedra.")
    kind = _KINDS[found[1]]
    return kind, 0 if name.startswith("poly") else int(found[2] or CORNERS[kind])


def _row_length(kind: str, values: Array) -> int:
    return values.shape[1] if values.ndim == 2 else CORNERS.get(kind, 1)


def _mixed(numbers: Array) -> Iterator[tuple[str, Array, Array]]:
    starts: dict[tuple[str, int], list[tuple[int, int]]] = {}
    counts = {code: _shape(name)[1] for code, name in _CODES.items()}
    stream = numbers.tolist()
    at = 0
    row = 0
    while at < len(stream):
        if (code := stream[at]) not in _CODES:
            raise InputError(f"it holds cells of XDMF's type {code}, which bsfem cannot split.")
        count = counts[code] or stream[at + 1]
        at += 1 if counts[code] else 2
        if not 0 < count <= len(stream) - at:
            raise InputError("it is truncated or damaged: a cell of its mixed topology is not whole.")
        starts.setdefault((_CODES[code], count), []).append((at, row))
        at += count
        row += 1
    for (name, count), pairs in starts.items():
        offsets, rows = np.transpose(pairs)
        yield name, numbers[offsets[:, None] + np.arange(count)], rows


def _segments(name: str, cells: Array, rows: Array) -> Cells:
    """Split a polyline into its segments. Other cells stay as they are."""
    if name != "polyline":
        return _shape(name)[0], cells, rows
    segments = np.lib.stride_tricks.sliding_window_view(cells, 2, axis=1)
    return "line", segments.reshape(-1, 2), np.repeat(rows, cells.shape[1] - 1)
