"""XDMF files, whose tags and functions may stand in grids of their own, as DOLFINx writes them.

meshio reads only one grid, no cubic cells and no curved ones in a mixed topology, and skips offsets.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError, excerpt, log
from bsfem.mesh.groups import Group
from bsfem.mesh.io.blocks import DIMENSIONS, Block, Contents, Label
from bsfem.mesh.io.tags import array_name, hidden_remark, tagged
from bsfem.mesh.io.xdmf_data import Document, setting
from bsfem.mesh.io.xdmf_topology import cells_of, check_topology
from bsfem.mesh.simplex import unique_rows


def read_xdmf(path: Path) -> Contents:
    """Read all the grids as one mesh. Of a series in time, take the first."""
    document = Document(path)
    seen: set[Element] = set()
    grids = [
        grid for own in document.children(document.root, "Domain") for grid in _grids(document, own, seen)
    ]
    starts: dict[bytes, int] = {}
    points = np.empty((0, 3))
    blocks: list[Block] = []
    for grid in grids:
        for topology in document.children(grid, "Topology"):
            check_topology(topology)
            own = _points(document, grid)
            if (key := own.tobytes()) not in starts:
                starts[key] = len(points)
                points = np.vstack([points, own])
            for block in _blocks(document, grid, topology):
                if block.cells.size and (block.cells.min() < 0 or block.cells.max() >= len(own)):
                    raise InputError("a cell refers to a node that its grid does not hold.")
                blocks.append(replace(block, cells=block.cells + starts[key]))
    if not blocks:
        raise InputError("it holds no mesh: it has no Topology. Is the mesh in another file?")
    return points, _each_cell_once(blocks)


def _grids(document: Document, parent: Element, seen: set[Element]) -> Iterator[Element]:
    """Yield the uniform grids in a domain or a collection, each once."""
    grids = document.children(parent, "Grid")
    for grid in grids[:1] if parent.get("CollectionType", "").lower() == "temporal" else grids:
        if grid in seen:
            continue
        seen.add(grid)
        if (kind := setting(grid, "GridType", "uniform")) not in ("uniform", "collection", "tree"):
            raise InputError(f"it has a Grid of the type {excerpt(kind)}, which bsfem does not read.")
        if document.children(grid, "Grid"):
            yield from _grids(document, grid, seen)
        else:
            yield grid


def _points(document: Document, grid: Element) -> Array:
    geometries = document.children(grid, "Geometry") or list(document.root.iter("Geometry"))
    if len(geometries) != 1:
        raise InputError(
            f"a grid has {len(geometries)} Geometries to choose from. Is the mesh in another file?"
        )
    geometry = geometries[0]
    kind = setting(geometry, "GeometryType", "xyz")
    if kind not in ("xy", "xyz", "x_y", "x_y_z"):
        raise InputError(f"its Geometry is of the type {excerpt(kind)}; XYZ, XY, X_Y_Z and X_Y are read.")
    arrays = [document.array(item) for item in document.children(geometry, "DataItem")]
    if len(arrays) != kind.count("_") + 1:
        raise InputError(f"it is damaged: its Geometry of the type {kind.upper()} has {len(arrays)} arrays.")
    if "_" in kind:
        points = np.column_stack([array.ravel() for array in arrays])
    elif arrays[0].ndim == 2 and arrays[0].shape[1] in (2, 3):  # Some writers say XYZ for two columns.
        points = arrays[0]
    else:
        points = arrays[0].reshape(-1, len(kind))
    origin = np.array(geometry.get("Origin", "").split(), dtype=float)
    if origin.any():
        raise InputError("its Geometry has an Origin, which bsfem does not read. Add it to the points.")
    return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))


def _blocks(document: Document, grid: Element, topology: Element) -> Iterator[Block]:
    parts = cells_of(topology, _values(document, topology))
    count = max((int(rows.max()) + 1 for _, _, rows in parts if len(rows)), default=0)
    arrays = dict(_cell_arrays(document, grid, count))
    if remark := hidden_remark(arrays):
        log.warning(remark)
    names = dict(_gmsh_names(document, grid))
    for kind, cells, rows in parts:
        yield tagged(kind, cells, {name: values[rows] for name, values in arrays.items()}, names)


def _cell_arrays(document: Document, grid: Element, count: int) -> Iterator[tuple[str, Array]]:
    """Yield the scalar attributes of the cells, and an array of zeros and ones for each set of them."""
    for attribute in document.children(grid, "Attribute"):
        name = attribute.get("Name", "")
        centre = attribute.get("Center", "Node").lower()
        if centre in ("face", "edge"):
            raise _on_facets("Attribute", name)
        if centre == "cell":
            values = _values(document, attribute)
            if count and values.size % count:
                raise InputError(f"its Attribute {excerpt(name)} has {values.size} values for {count} cells.")
            if values.size == count:
                yield name, values.ravel()
    for subset in document.children(grid, "Set"):
        name = subset.get("Name", "")
        kind = setting(subset, "SetType", "node")
        if kind in ("face", "edge"):
            raise _on_facets("Set", name)
        if kind == "cell":
            rows = _values(document, subset).astype(np.int64).ravel()
            if ((rows < 0) | (rows >= count)).any():
                raise InputError(f"its Set {excerpt(name)} lists a cell that its grid does not hold.")
            is_ghost = int(subset.get("Ghost", 0)) > 0
            array = "vtkGhostLevels" if is_ghost else array_name(Group(name, None, 0, rows))
            yield array, np.isin(np.arange(count), rows)


def _on_facets(tag: str, name: str) -> InputError:
    return InputError(
        f"its {tag} {excerpt(name)} is on faces or edges, which bsfem does not read. Save those as a grid "
        "of their own."
    )


def _gmsh_names(document: Document, grid: Element) -> Iterator[tuple[str, Array]]:
    """Yield the names of Gmsh's groups, which meshio keeps as XML inside an Information."""
    for information in document.children(grid, "Information"):
        if (text := (information.text or "").strip()).startswith("<main"):
            for entry in fromstring(text):
                yield entry.attrib["key"], np.array([int(entry.text or ""), int(entry.attrib["dim"])])


def _values(document: Document, element: Element) -> Array:
    items = document.children(element, "DataItem")
    if len(items) != 1:
        raise InputError(f"a {element.tag} has {len(items)} arrays, where bsfem reads one.")
    return document.array(items[0])


def _each_cell_once(blocks: list[Block]) -> list[Block]:
    """Merge the cells that a grid of tags lists again. Their marks go to the first listing."""
    top = max(DIMENSIONS[block.kind] for block in blocks)
    merged = []
    for shape in dict.fromkeys((block.kind, block.cells.shape[1]) for block in blocks):
        alike = [block for block in blocks if (block.kind, block.cells.shape[1]) == shape]
        if len(alike) == 1 or DIMENSIONS[shape[0]] < top:
            merged += alike
            continue
        cells = np.vstack([block.cells for block in alike])
        start = 0
        marks: dict[Label, Array] = {}
        first, distinct, _ = unique_rows(np.sort(cells, axis=1))
        for block in alike:
            for label, rows in block.marks.items():
                marks[label] = np.union1d(
                    marks.get(label, first[:0]), distinct[start : start + len(block.cells)][rows]
                )
            start += len(block.cells)
        merged.append(Block(shape[0], cells[first], marks))
    return merged
