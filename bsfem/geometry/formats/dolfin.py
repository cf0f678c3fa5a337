"""Legacy DOLFIN's XML, with the markers inside it or in the files that dolfin-convert writes beside it."""

import gzip
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from bsfem import limits
from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.geometry.formats.blocks import Block, Contents, by_numbers
from bsfem.geometry.formats.tags import tagged
from bsfem.geometry.repair import oriented
from bsfem.geometry.simplex import Mesh, unique_rows

_KINDS = {1: "line", 2: "triangle", 3: "tetra"}


def read_dolfin(path: Path) -> Contents:
    if (mesh := _root(path).find(".//mesh")) is None:
        raise InputError("it is XML, but no DOLFIN mesh: it has no <mesh>.")
    if (dimension := {"triangle": 2, "tetrahedron": 3}.get(mesh.get("celltype", ""))) is None:
        raise InputError(f"its cells are of the kind '{mesh.get('celltype')}'; DOLFIN's simplices are read.")
    vertices = _rows(mesh.iter("vertex"), ["index", *"xyz"[: int(mesh.get("dim", 3))]])
    cells = _rows(mesh.iter(mesh.attrib["celltype"]), ["index", *(f"v{k}" for k in range(dimension + 1))])
    cells = cells[np.argsort(cells[:, 0]), 1:].astype(np.int64)
    cells = by_numbers(vertices[:, 0].astype(np.int64), np.sort(cells, axis=1))
    sources = {"domain": mesh}
    for name in ("physical_region", "facet_region"):
        beside = path.with_name(path.name.replace(".xml", f"_{name}.xml"))
        sources |= {name: _root(beside)} if beside != path and beside.is_file() else {}
    arrays: dict[str, Array] = {}
    facets: list[Block] = []
    for name, source in sources.items():
        for own, entities, values in _markers(source, cells):
            if own == dimension:
                arrays[name] = np.zeros(len(cells))
                arrays[name][entities] = values
            elif own == dimension - 1:
                facets.append(tagged(_KINDS[own], entities, {name: values}, {}))
    # DOLFIN keeps corners in rising order, so a cell that is inside out is no defect here.
    cells = oriented(Mesh(vertices[:, 1:], cells, dimension))[0].cells
    return vertices[:, 1:], [tagged(_KINDS[dimension], cells, arrays, {}), *facets]


def _markers(source: ElementTree.Element, cells: Array) -> Iterator[tuple[int, Array, Array]]:
    """Each with its dimension, the numbers of its cells or the corners of its facets, and its values."""
    dimension = cells.shape[1] - 1
    sides = np.stack(
        [np.delete(cells, k, axis=1) for k in range(dimension + 1)], axis=1
    )  # opposite each vertex
    for collection in source.iter("mesh_value_collection"):
        own, rows = int(collection.attrib["dim"]), _rows(collection, ["cell_index", "local_entity", "value"])
        cell, side = rows[:, :2].astype(np.int64).T
        yield own, sides[cell, side] if own == dimension - 1 else cell, rows[:, 2]
    for function in (f for f in source.iter("mesh_function") if f.find("entity") is not None):
        own, rows = int(function.attrib["dim"]), _rows(function, ["index", "value"])
        numbers, facets = rows[:, 0].astype(np.int64), sides.reshape(-1, dimension)
        # DOLFIN numbers facets in the order of their sorted corners.
        yield own, facets[unique_rows(facets)[0][numbers]] if own == dimension - 1 else numbers, rows[:, 1]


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
