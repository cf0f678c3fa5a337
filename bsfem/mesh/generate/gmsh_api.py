"""Gmsh through its API alone. Nothing here hands it a file."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from bsfem import limits
from bsfem.errors import InputError
from bsfem.mesh.simplex import Mesh, node_order


def check_size(cells: float, dimension: int, degree: int) -> None:
    """Refuse a mesh of about this many cells before anything is allocated."""
    nodes = cells * degree**dimension / (5 if dimension == 3 else 2)
    if not (cells <= limits.CELLS and nodes <= limits.NODES):
        raise InputError(
            f"geometry.size: it implies about {cells:.2g} cells and {nodes:.2g} nodes, past the limit of "
            f"{limits.CELLS:,} cells or {limits.NODES:,} nodes. Choose a larger size."
        )


def expected_cells(dimension: int, area: float, volume: float, size: float, interior: float) -> float:
    """Estimate the number of cells of a mesh that is graded from `size` at the surface to `interior`."""
    lengths = np.array([size, interior])
    with np.errstate(all="ignore"):
        layer, inside = np.array([area, volume]) / lengths ** np.array([dimension - 1, dimension])
    return float(8 * layer + 5 * inside if dimension == 3 else 4 * layer + 2.3 * inside)


@cache
def version() -> str | None:
    """Return the installed Gmsh's version, read from its module's text: loading it is slow."""
    spec = find_spec("gmsh")
    text = Path(spec.origin).read_bytes() if spec and spec.origin else b""
    found = re.search(rb'GMSH_API_VERSION = "([^"]+)"', text)
    return found[1].decode() if found else None


@contextmanager
def session() -> Iterator[Any]:
    """Open a quiet, repeatable Gmsh. It takes over the process, so enter it only under `in_child`."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(
            f"Gmsh cannot be loaded: {error}. Install the package gmsh, or the system library named."
        ) from None
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("bsfem")
    try:
        yield gmsh
    except Exception as error:
        if type(error) is not Exception:  # Gmsh raises the bare class.
            raise
        raise InputError(f"Gmsh could not mesh the shape: {error}") from None
    finally:
        gmsh.finalize()


def extract(gmsh: Any, dimension: int, entity: int = -1, compact: bool = True) -> Mesh:
    """Return Gmsh's cells of one dimension, or of one entity. Unless `compact`, all points are kept."""
    kinds, _, nodes = gmsh.model.mesh.getElements(dimension, entity)
    if len(kinds) != 1:
        raise InputError("Gmsh made no mesh of simplices for this shape.")
    name, _, degree, count, reference, corners = gmsh.model.mesh.getElementProperties(kinds[0])
    if corners != dimension + 1 or degree > 3:
        raise InputError(f"Gmsh made cells of the kind '{name}'; bsfem needs simplices of degree 1 to 3.")
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    cells = np.searchsorted(tags[order], nodes[0]).reshape(-1, count)
    cells = cells[:, np.argsort(node_order(np.reshape(reference, (count, dimension)), degree))]
    mesh = Mesh(coordinates.reshape(-1, 3)[order], cells, dimension, degree)
    return mesh.compact()[0] if compact else mesh
