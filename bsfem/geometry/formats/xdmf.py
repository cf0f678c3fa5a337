"""XDMF files, whose tags and functions may stand in grids of their own, as DOLFINx writes them."""

import math
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from bsfem import limits
from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.geometry.formats.blocks import DIMENSIONS, Block, Contents, Label
from bsfem.geometry.formats.tags import from_meshio
from bsfem.geometry.simplex import unique_rows

# Other programs' spellings, with meshio's.
_TYPES = {
    "polyline": "Polyline",
    "polyvertex": "Polyvertex",
    "tet_10": "Tetrahedron_10",
    "tri_6": "Triangle_6",
}


def read_xdmf(path: Path) -> Contents:
    """By itself, meshio reads only one grid. Of a series in time, the first is taken."""
    root = ElementTree.parse(path).getroot()
    for series in (grid for grid in root.iter("Grid") if grid.get("CollectionType") == "Temporal"):
        for later in series.findall("Grid")[1:]:
            series.remove(later)
    for item in root.iter("DataItem"):
        if math.prod(map(int, item.get("Dimensions", "").split())) > limits.ARRAY_VALUES:
            raise InputError(f"an array has more than the limit of {limits.ARRAY_VALUES:,} values.")
        item.attrib.setdefault("Precision", "8")
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    shared = next(root.iter("Geometry"), None)
    if shared is None or not grids:
        raise InputError("it holds no mesh: it has no Geometry or no Topology. Is the mesh in another file?")
    starts: dict[str, int] = {}
    points, blocks = np.empty((0, 3)), []
    for grid in grids:
        geometry = next(grid.iterfind("Geometry"), shared)
        own, parts = _read_grid(path, grid, geometry)
        if (text := "".join(geometry.itertext()).strip()) not in starts:
            starts[text] = len(points)
            points = np.vstack([points, np.pad(own, ((0, 0), (0, 3 - own.shape[1])))])
        blocks += [replace(block, cells=block.cells + starts[text]) for block in parts]
    return points, _each_cell_once(blocks)


def _read_grid(path: Path, grid: ElementTree.Element, geometry: ElementTree.Element) -> Contents:
    from meshio.xdmf.main import XdmfReader

    on_cells = [attribute for attribute in grid.findall("Attribute") if attribute.get("Center") == "Cell"]
    single = ElementTree.Element("Grid")
    single.extend(
        map(deepcopy, [geometry, *grid.findall("Topology"), *grid.findall("Information"), *on_cells])
    )
    for topology in single.iter("Topology"):
        kind = topology.attrib.pop("Type", None) or topology.get("TopologyType", "")
        topology.set("TopologyType", _TYPES.get(kind.lower(), kind.title()))
    document = ElementTree.Element("Xdmf")
    ElementTree.SubElement(document, "Domain").append(single)
    return from_meshio(XdmfReader(path).read_xdmf3(document))


def _each_cell_once(blocks: list[Block]) -> list[Block]:
    """A grid of tags lists the mesh's cells again. Its marks go to their first listing."""
    top, merged = max(DIMENSIONS[block.kind] for block in blocks), []
    for shape in dict.fromkeys((block.kind, block.cells.shape[1]) for block in blocks):
        alike = [block for block in blocks if (block.kind, block.cells.shape[1]) == shape]
        if len(alike) == 1 or DIMENSIONS[shape[0]] < top:
            merged += alike
            continue
        cells, start = np.vstack([block.cells for block in alike]), 0
        marks: dict[Label, Array] = {}
        first, places, _ = unique_rows(np.sort(cells, axis=1))
        for block in alike:
            for label, rows in block.marks.items():
                marks[label] = np.union1d(
                    marks.get(label, first[:0]), places[start : start + len(block.cells)][rows]
                )
            start += len(block.cells)
        merged.append(Block(shape[0], cells[first], marks))
    return merged
