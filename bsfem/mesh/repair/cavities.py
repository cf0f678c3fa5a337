"""Raising the quality of tetrahedra and keeping the triangles of their boundary.

One operator does the work of flips, edge removal, collapse and insertion: take out a cavity of cells, and
join its faces to one vertex, old or new. The result is valid if every new cell is positive. Gmsh's and
MMG's optimisers leave the slivers that have all four corners on the surface.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh.repair.options import SLIVERS
from bsfem.mesh.simplex import SIDES, Mesh

_REGULAR = 12 * math.sqrt(3)  # scales det / (Σ edge²)^1.5 to `Mesh.quality`
_DIRECTIONS = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])

type Cell = tuple[int, ...]
type Face = tuple[int, int, int]  # turned to face out of its cell, with its least vertex first


@dataclass(frozen=True)
class _Cavity:
    cells: list[Cell]
    faces: list[Face]
    apex: int | None  # the vertex that the faces are joined to, or None for a new one
    position: Sequence[float]
    quality: float  # the least of the new cells


def optimised(mesh: Mesh, goal: float, reach: Array | None = None) -> Mesh:
    """Rework the positive tetrahedra whose quality is under the goal.

    The boundary keeps its triangles and the order of its points. Each of those moves by at most its `reach`,
    and then the caller must check that the boundary does not cross itself.
    """
    cells = _Tetrahedra(mesh, np.zeros(len(mesh.points)) if reach is None else reach)
    visits = SLIVERS.most_visits
    stuck: set[Cell] = set()
    for _ in range(SLIVERS.most_sweeps):
        poor = sorted((q, cell) for cell, q in cells.qualities.items() if q < goal and cell not in stuck)
        for _, cell in poor:
            if visits and cells.qualities.get(cell, goal) < goal:
                visits -= 1
                stuck.add(cell)
                stuck -= cells.improve(cell, goal)
    return Mesh(np.array(cells.points), np.array(list(cells.qualities)), 3).compact()[0]


class _Tetrahedra:
    """A mesh that can be changed locally."""

    def __init__(self, mesh: Mesh, reach: Array) -> None:
        self.points: list[Sequence[float]] = mesh.points.tolist()
        self.original_points = mesh.points
        self.reach = {vertex: float(reach[vertex]) for vertex in mesh.boundary[1].tolist()}
        self.settled: dict[int, list[float]] = {}  # by vertex: its cells' qualities when it last stayed put
        self.qualities: dict[Cell, float] = {}
        self.owners: dict[Face, Cell] = {}
        self.around: list[set[Cell]] = [set() for _ in self.points]
        for cell, quality in zip(mesh.cells.tolist(), mesh.quality().tolist(), strict=True):
            self._add(tuple(cell), quality)

    def improve(self, cell: Cell, goal: float) -> set[Cell]:
        """Try to be rid of a poor cell. Return the cells near any change."""
        best = None
        for start, apex, position in self._candidates(cell):
            if cavity := self._grown(
                start, apex, position, best.quality if best else SLIVERS.cavity_gain * self.qualities[cell]
            ):
                best = cavity
                if best.quality >= goal:
                    break
        vertices = {*cell, self._replace(best)} if best else set(cell)
        moved = [vertex for vertex in sorted(vertices) if self._smooth(vertex, goal)]
        return set().union(*(self.around[vertex] for vertex in (vertices if best else moved)))

    def _candidates(self, cell: Cell) -> Iterator[tuple[list[Cell], int | None, Sequence[float]]]:
        """Yield the first cells of a cavity, and its apex. Old vertices come first: they add no cells."""
        for vertex in cell:
            yield [cell], vertex, self.points[vertex]
        for face in _faces(cell):
            if neighbour := self.owners.get(_reversed(face)):
                (vertex,) = set(neighbour) - set(face)
                yield [cell, neighbour], vertex, self.points[vertex]
        corners = np.array([self.points[vertex] for vertex in cell])[np.array(SIDES[3])]
        edges = corners - corners[:, [1, 2, 0]]
        normals = np.cross(edges[:, 0], edges[:, 1])
        normals *= (np.linalg.norm(edges, axis=2).max(axis=1) / np.linalg.norm(normals, axis=1))[:, None]
        positions = corners.mean(axis=1) - np.multiply.outer(SLIVERS.apex_heights, normals)
        for position in positions.reshape(-1, 3).tolist():
            yield [cell], None, position

    def _grown(
        self, start: list[Cell], apex: int | None, position: Sequence[float], least: float
    ) -> _Cavity | None:
        """Grow a cavity by the cell behind its worst face, repeatedly. Return the best above `least`."""
        cells: list[Cell] = []
        faces: dict[Face, float] = {}
        best = None
        waiting = list(start)
        while waiting and len(cells) < SLIVERS.largest_cavity:
            cells.append(waiting.pop())
            for face in _faces(cells[-1]):
                if apex not in face and faces.pop(_reversed(face), None) is None:
                    faces[face] = self._cone_quality(face, position)
                    # A face on the boundary stays in every larger cavity.
                    if faces[face] <= least and _reversed(face) not in self.owners:
                        return best
            if waiting:
                continue
            worst = min(faces, key=faces.__getitem__)
            if faces[worst] > least:
                least = faces[worst]
                best = _Cavity(list(cells), list(faces), apex, position, least)
            if behind := self.owners.get(_reversed(worst)):
                waiting.append(behind)
        return best

    def _cone_quality(self, face: Face, apex: Sequence[float]) -> float:
        """Return the signed quality of the cell on a face and an apex. Floats beat NumPy for one cell."""
        a, b, c = map(self.points.__getitem__, face)
        x, y, z = apex
        u = a[0] - x, a[1] - y, a[2] - z
        v = b[0] - x, b[1] - y, b[2] - z
        w = c[0] - x, c[1] - y, c[2] - z
        determinant = (
            u[0] * (v[1] * w[2] - v[2] * w[1])
            + u[1] * (v[2] * w[0] - v[0] * w[2])
            + u[2] * (v[0] * w[1] - v[1] * w[0])
        )
        size = math.hypot(*u, *v, *w, math.dist(a, b), math.dist(b, c), math.dist(c, a))
        return _REGULAR * determinant / size**3

    def _replace(self, cavity: _Cavity) -> int:
        apex = len(self.points) if cavity.apex is None else cavity.apex
        if cavity.apex is None:
            self.points.append(cavity.position)
            self.around.append(set())
        for cell in cavity.cells:
            del self.qualities[cell]
            for face, vertex in zip(_faces(cell), cell, strict=True):
                del self.owners[face]
                self.around[vertex].remove(cell)
        for face in cavity.faces:
            self._add((apex, *face), self._cone_quality(face, cavity.position))
        return apex

    def _add(self, cell: Cell, quality: float) -> None:
        self.qualities[cell] = quality
        for face, vertex in zip(_faces(cell), cell, strict=True):
            self.owners[face] = cell
            self.around[vertex].add(cell)

    def _smooth(self, vertex: int, goal: float) -> bool:
        """Move a vertex, by a pattern search, to where the worst of its cells is best."""
        cells = sorted(self.around[vertex])
        reach = self.reach.get(vertex, math.inf)
        qualities = [self.qualities[cell] for cell in cells]
        if not cells or not reach or self.settled.get(vertex) == qualities:
            return False
        faces = [_faces(cell)[cell.index(vertex)] for cell in cells]
        corners = np.array([[self.points[corner] for corner in face] for face in faces])
        edges = corners - corners[:, [1, 2, 0]]
        normals = np.cross(edges[:, 0], edges[:, 1])
        squares = (edges**2).sum(axis=(1, 2))
        position = np.array(self.points[vertex])
        step = min(np.linalg.norm(corners - position, axis=2).min() / 2, reach / 4)
        quality = min(qualities)
        for _ in range(10):  # Three or four of these halve the step, and finer ones gain little.
            if vertex in self.reach and quality >= goal:  # The boundary moves no further than it must.
                break
            trials = position + step * _DIRECTIONS
            spokes = corners - trials[:, None, None]
            sizes = (squares + (spokes**2).sum(axis=(2, 3))) ** 1.5
            least = (_REGULAR * np.vecdot(spokes[:, :, 0], normals) / sizes).min(axis=1)
            if vertex in self.reach:
                least[np.linalg.norm(trials - self.original_points[vertex], axis=1) > reach] = 0
            if least.max() > quality:
                position = trials[least.argmax()]
                quality = least.max()
            else:
                step /= 2
        if quality < SLIVERS.cavity_gain * min(qualities):
            self.settled[vertex] = qualities
            return False
        self.points[vertex] = position.tolist()
        for cell, face in zip(cells, faces, strict=True):
            self.qualities[cell] = self._cone_quality(face, self.points[vertex])
        return True


def _faces(cell: Cell) -> list[Face]:
    """Return the face opposite each vertex in turn."""
    return [_from_least(cell[i], cell[j], cell[k]) for i, j, k in SIDES[3]]


def _from_least(a: int, b: int, c: int) -> Face:
    return (a, b, c) if a < b and a < c else (b, c, a) if b < c else (c, a, b)


def _reversed(face: Face) -> Face:
    return face[0], face[2], face[1]
