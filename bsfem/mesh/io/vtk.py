"""VTK's own formats, by VTK's own readers. They run in a child process, since a bad file can crash them."""

import re
from collections.abc import Callable
from dataclasses import replace
from html import unescape
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from bsfem import limits
from bsfem.arrays import Array
from bsfem.errors import ComputationError, InputError, excerpt, log, required
from bsfem.mesh.child_process import in_child
from bsfem.mesh.io.blocks import Block, Contents
from bsfem.mesh.io.companions import companion
from bsfem.mesh.io.msh import vtk_order
from bsfem.mesh.io.tags import HIDDEN_CELL, hidden_remark, tagged
from bsfem.mesh.simplex import barycentric
from bsfem.model.units import read_unit

READERS = {
    ".vtu": ("IOXML", "vtkXMLUnstructuredGridReader"),
    ".pvtu": ("IOXML", "vtkXMLPUnstructuredGridReader"),
    ".vtp": ("IOXML", "vtkXMLPolyDataReader"),
    ".pvtp": ("IOXML", "vtkXMLPPolyDataReader"),
    ".vtk": ("IOLegacy", "vtkDataSetReader"),
}
_IMAGE_READERS = {".vti": ("IOXML", "vtkXMLImageDataReader")}
_KINDS = {
    "vertex": (0, 1, 2),
    "line": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "polygon": (7,),
    "quad": (8, 9, 23, 28, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "wedge": (13, 26, 32, 73),
    "pyramid": (14, 27),
}
_POLYLINE = 4
_STRIP = 6
_PIXEL = 8
_VOXEL = 11
_LEGACY_HEADER = 300  # bytes: the line of the version, and a title of up to 256
_GMSH_CUBIC_TETRA = 29
_HIDDEN_POINT = 2  # VTK's flag for a point that hides all of its cells


def read_vtk(path: Path) -> Contents:
    """Read the cells that are neither hidden nor copies, with the groups of their arrays."""
    _check_sizes(path)
    points, blocks, remarks = in_reader_process(_read, path)
    for remark in remarks:
        log.warning(remark)
    with path.open("rb") as stream:
        is_by_gmsh = b"Created by Gmsh" in stream.read(_LEGACY_HEADER)
    return points, [_reordered(block, points) for block in blocks] if is_by_gmsh else blocks


def unit_note(unit: str) -> bytes:
    """Return the comment with which a VTU file that bsfem saves ends, if its lengths have a unit."""
    return f"<!-- bsfem: lengths are in {float(read_unit(unit).scale)!r} metres -->\n".encode()


def noted_unit(path: Path) -> float | None:
    """Return the unit of `unit_note`, in metres, if a file ends with one."""
    with path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - 100, 0))
        note = re.search(rb"<!-- bsfem: lengths are in ([-+.e\d]+) metres -->\s*$", stream.read())
    return float(note[1]) if note else None


def in_reader_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function that uses one of VTK's readers in a child process, and return its result."""
    try:
        return in_child(function, *arguments)
    except ComputationError:
        raise InputError("it is damaged, or too large for the memory: VTK's reader failed on it.") from None


def load(path: Path) -> tuple[Any, list[str]]:
    """Return a file's data object and VTK's warnings about it. Call it in a reader process."""
    required("vtkmodules")
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    vtkOutputWindow.SetInstance(window := vtkStringOutputWindow())
    module, name = (READERS | _IMAGE_READERS)[path.suffix.lower()]
    reader = getattr(import_module(f"vtkmodules.vtk{module}"), name)()
    reader.SetFileName(str(path))
    if module == "IOLegacy":
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    reader.Update()
    remarks = _remarks(window.GetOutput())
    if (grid := reader.GetOutput()) is None or not grid.GetNumberOfCells():
        raise InputError("it holds no cells. Is it truncated, or not a VTK file?")
    return grid, remarks


def arrays_of(data: Any) -> dict[str, Array]:
    """Return the numerical arrays of a data object's points, cells or fields, by name."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    found = (data.GetArray(k) for k in range(data.GetNumberOfArrays()))
    return {array.GetName() or "": np.array(vtk_to_numpy(array)) for array in found if array}


def _reordered(block: Block, points: Array) -> Block:
    """Undo Gmsh 4's own node order of cubic tetrahedra, if that brings them nearer to straight cells."""
    if block.kind != "tetra" or block.cells.shape[1] != len(barycentric(3, 3)):
        return block
    straight = barycentric(3, 3) @ points[block.cells[:, :4]]
    orders = block.cells, block.cells[:, vtk_order(_GMSH_CUBIC_TETRA)]
    return replace(
        block, cells=min(orders, key=lambda cells: float(np.linalg.norm(points[cells] - straight)))
    )


def _check_sizes(path: Path, is_piece: bool = False) -> int:
    """Refuse a file that announces too much, as a compressed one can. Return the count of its cells."""
    if not path.is_file():
        raise InputError(f"its piece {path.name} is missing.")
    if path.stat().st_size > limits.MESH_BYTES:
        raise InputError(f"{path.name} is larger than the limit of {limits.MESH_BYTES:,} bytes.")
    head = (data := path.read_bytes()).partition(b"<AppendedData")[0]
    if b"<VTKFile" in head[:2000] and b"</VTKFile>" not in data[-2000:]:
        raise InputError(f"{path.name} is truncated: its last tag is missing.")

    def count(names: bytes) -> list[int]:
        return [int(number) for number in re.findall(names + rb"\s*=?\s*[\"']?\s*(\d{1,30})", head)]

    nodes = sum(count(rb"(?:NumberOfPoints|\nPOINTS )"))
    cells = sum(count(rb"(?:NumberOf(?:Cells|Polys|Strips|Lines|Verts)|\nCELLS |\nPOLYGONS )"))
    for source in () if is_piece else re.findall(rb"<Piece[^>]*?Source\s*=\s*[\"']([^\"']*)", head):
        cells += _check_sizes(companion(path, unescape(source.decode(errors="replace"))), is_piece=True)
    values = max([nodes, cells, *count(rb"NumberOfTuples")]) * max(count(rb"NumberOfComponents"), default=1)
    if nodes > limits.NODES or cells > limits.CELLS or values > limits.ARRAY_VALUES:
        raise InputError(
            f"it announces {nodes:,} nodes, {cells:,} cells and an array of {values:,} values, past the "
            f"limit of {limits.NODES:,} nodes, {limits.CELLS:,} cells or {limits.ARRAY_VALUES:,} values."
        )
    return cells


def _read(path: Path) -> tuple[Array, list[Block], list[str]]:
    grid, remarks = load(path)
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    if not grid.IsA("vtkUnstructuredGrid"):
        if not grid.IsA("vtkPolyData") and (names := list(arrays_of(grid.GetPointData()))):
            remarks.append(
                f"its whole grid is meshed: the array {excerpt(names[0])} on its points is not used."
            )
        converter = vtkAppendFilter()
        converter.AddInputData(grid)
        converter.Update()
        grid = converter.GetOutput()
    cells = grid.GetCells()
    offsets = vtk_to_numpy(cells.GetOffsetsArray())
    nodes = vtk_to_numpy(cells.GetConnectivityArray())
    types = np.fromiter(map(grid.GetCellType, range(len(offsets) - 1)), int)
    on_cells = _with_hidden_points(
        arrays_of(grid.GetCellData()), arrays_of(grid.GetPointData()), offsets, nodes
    )
    if remark := hidden_remark(on_cells):
        remarks.append(remark)
    blocks = _blocks(types, offsets, nodes, on_cells, arrays_of(grid.GetFieldData()))
    return np.array(vtk_to_numpy(grid.GetPoints().GetData())), blocks, remarks


def _with_hidden_points(
    on_cells: dict[str, Array], on_points: dict[str, Array], offsets: Array, nodes: Array
) -> dict[str, Array]:
    """Return the cells' arrays, in which a cell is hidden if one of its points is."""
    if "vtkGhostType" not in on_points:
        return on_cells
    is_hidden = on_points["vtkGhostType"].astype(np.int64)[nodes] & _HIDDEN_POINT > 0
    counts = np.diff(np.append(0, np.cumsum(is_hidden))[offsets])
    flags = np.asarray(on_cells.get("vtkGhostType", 0)).astype(np.int64)
    return on_cells | {"vtkGhostType": flags | HIDDEN_CELL * (counts > 0)}


def _remarks(output: str) -> list[str]:
    """Return VTK's warnings. An error is raised, and so is a warning that data could not be read."""
    remarks = []
    for message in filter(None, map(str.strip, output.split("\n\n"))):
        text = excerpt(
            re.sub(r"^.*?\(0x[0-9a-fA-F]+\): |\s+", " ", message.partition("\n")[2] or message).strip(), 200
        )
        if message.startswith("ERROR") or re.search("Error reading|Cannot read", message):
            raise InputError(f"it is truncated or damaged. VTK says: {text}")
        remarks.append(f"VTK says: {text}")
    return remarks


def _blocks(
    types: Array, offsets: Array, nodes: Array, arrays: dict[str, Array], fields: dict[str, Array]
) -> list[Block]:
    counts = np.diff(offsets)
    blocks = []
    for number, count in np.unique(np.column_stack([types, counts]), axis=0).tolist():
        rows = np.flatnonzero((types == number) & (counts == count))
        cells = nodes[offsets[rows, None] + np.arange(count)].astype(np.int64)
        kind = next((kind for kind, numbers in _KINDS.items() if number in numbers), None)
        if number in (_POLYLINE, _STRIP):
            kind, width = ("line", 2) if number == _POLYLINE else ("triangle", 3)
            cells = np.lib.stride_tricks.sliding_window_view(cells, width, axis=1).reshape(-1, width)
            rows = np.repeat(rows, count - width + 1)
        if number in (_PIXEL, _VOXEL):
            cells = cells[:, [0, 1, 3, 2, 4, 5, 7, 6][:count]]
        if kind is None:
            raise InputError(
                f"it holds cells of VTK's type {number}, which bsfem cannot split. Save it as tetrahedra."
            )
        blocks.append(tagged(kind, cells, {name: values[rows] for name, values in arrays.items()}, fields))
    return blocks
