"""Legacy DOLFIN's XML, with the markers inside it or in the files that dolfin-convert writes beside it."""

import glob
import gzip
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from bsfem import limits
from bsfem.arrays import Array
from bsfem.errors import InputError, log
from bsfem.mesh.io.blocks import Block, Contents, by_numbers
from bsfem.mesh.io.tags import tagged
from bsfem.mesh.orientation import oriented
from bsfem.mesh.simplex import Mesh, unique_rows

_KINDS = {1: "line", 2: "triangle", 3: "tetra"}


def read_dolfin(path: Path) -> Contents:
    """Read the simplices, with a group for each value of the markers on cells and facets."""
    if (mesh := _root(path).find(".//mesh")) is None:
        raise InputError("it is XML, but no DOLFIN mesh: it has no <mesh>.")
    if (dimension := {"triangle": 2, "tetrahedron": 3}.get(mesh.get("celltype", ""))) is None:
        raise InputError(f"its cells are of the kind '{mesh.get('celltype')}'; DOLFIN's simplices are read.")
    _check_sections(mesh)
    vertices = _rows(mesh.iter("vertex"), ["index", *"xyz"[: int(mesh.get("dim", 3))]])
    cells = _rows(mesh.iter(mesh.attrib["celltype"]), ["index", *(f"v{k}" for k in range(dimension + 1))])
    cells = cells[np.argsort(cells[:, 0]), 1:].astype(np.int64)
    cells = by_numbers(vertices[:, 0].astype(np.int64), np.sort(cells, axis=1))
    arrays: dict[str, Array] = {}
    facets: list[Block] = []
    for name, markers in (_inside(mesh, cells) | _beside(path, cells)).items():
        for own, entities, values in markers:
            if own == dimension:
                arrays.setdefault(name, np.zeros(len(cells)))[entities] = values
            elif own == dimension - 1:
                facets.append(tagged(_KINDS[own], entities, {name: values}, {}))
    # DOLFIN keeps corners in rising order, so a cell that is inside out is no defect here.
    cells = oriented(Mesh(vertices[:, 1:], cells, dimension))[0].cells
    return vertices[:, 1:], [tagged(_KINDS[dimension], cells, arrays, {}), *facets]


def _check_sections(mesh: ElementTree.Element) -> None:
    for section in mesh:
        if section.tag not in ("vertices", "cells", "domains", "data"):
            raise InputError(f"bsfem does not know its <{section.tag}>, which might change the mesh.")
        if section.tag in ("vertices", "cells") and int(section.get("size", len(section))) != len(section):
            raise InputError(
                f"it is damaged: it announces {section.get('size')} {section.tag} and holds {len(section)}."
            )
    if others := {cell.tag for cell in mesh.iterfind("cells/*")} - {mesh.get("celltype")}:
        raise InputError(f"it holds cells of the kind '{others.pop()}' beside those that it announces.")


def _inside(mesh: ElementTree.Element, cells: Array) -> dict[str, list[tuple[int, Array, Array]]]:
    """Return the markers of the mesh's domains, or of its data, which keep their names if several."""
    sources = [*mesh.iterfind("domains"), *mesh.iterfind("data/*")]
    found = [(source.get("name", "domain"), list(_markers(source, cells))) for source in sources]
    found = [(name, markers) for name, markers in found if markers]
    return {"domain": found[0][1]} if len(found) == 1 else dict(found)


def _beside(path: Path, cells: Array) -> dict[str, list[tuple[int, Array, Array]]]:
    """Return the markers of each file NAME_*.xml that holds no mesh of its own."""
    stem, _, ending = path.name.rpartition(".xml")
    found = {}
    for file in sorted(path.parent.glob(f"{glob.escape(stem)}_*.xml{ending}")):
        name = file.name.removeprefix(f"{stem}_").removesuffix(f".xml{ending}")
        if "_" in name and name not in ("physical_region", "facet_region"):
            continue  # It belongs to another mesh, such as NAME_fine.xml.
        try:
            if (root := _root(file)).find(".//mesh") is None:
                found[name] = list(_markers(root, cells))
        except (ValueError, LookupError, ElementTree.ParseError):
            log.warning(f"{file.name} does not hold markers of {path.name}, and is not used.")
    return found


def _markers(source: ElementTree.Element, cells: Array) -> Iterator[tuple[int, Array, Array]]:
    """Yield each marker's dimension, the indices of its cells or corners of its facets, and its values."""
    dimension = cells.shape[1] - 1
    # The facet opposite each vertex.
    sides = np.stack([np.delete(cells, k, axis=1) for k in range(dimension + 1)], axis=1)
    for collection in source.iter("mesh_value_collection"):
        own = int(collection.attrib["dim"])
        rows = _rows(collection, ["cell_index", "local_entity", "value"])
        if (rows[:, :2] < 0).any() or (rows[:, 0] >= len(cells)).any():
            raise ValueError("a marker is on a cell that the mesh lacks")
        cell, side = rows[:, :2].astype(np.int64).T
        yield own, sides[cell, side] if own == dimension - 1 else cell, rows[:, 2]
    for function in (f for f in source.iter("mesh_function") if f.find("entity") is not None):
        own = int(function.attrib["dim"])
        rows = _rows(function, ["index", "value"])
        numbers = rows[:, 0].astype(np.int64)
        facets = sides.reshape(-1, dimension)
        # DOLFIN numbers facets in the order of their sorted corners.
        facets = facets[unique_rows(facets)[0]]
        count = {dimension: len(cells), dimension - 1: len(facets)}.get(own)
        if count and (int(function.get("size", count)) != count or numbers.min() < 0):
            raise ValueError("a mesh function is of another mesh")
        yield own, facets[numbers] if own == dimension - 1 else numbers, rows[:, 1]


def _rows(elements: Iterator[ElementTree.Element] | ElementTree.Element, keys: list[str]) -> Array:
    return np.array([[element.attrib[key] for key in keys] for element in elements], float).reshape(
        -1, len(keys)
    )


def _root(path: Path) -> ElementTree.Element:
    if path.suffix != ".gz":
        return ElementTree.parse(path).getroot()
    with gzip.open(path) as stream:
        if stream.seek(limits.UNPACKED_BYTES) == limits.UNPACKED_BYTES:
            raise InputError(f"unpacked, it is larger than the limit of {limits.UNPACKED_BYTES:,} bytes.")
        stream.seek(0)
        return ElementTree.parse(stream).getroot()
