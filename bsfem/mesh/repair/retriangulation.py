"""Replacing the thin triangles of a closed surface, by edge flips, collapses and splits.

The other triangles stay, and so do the borders between labels. MMG would fit a smooth surface through the
vertices, which changes the area of a coarse segmentation by several percent.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh.repair import closed_surfaces
from bsfem.mesh.repair.options import RETRIANGULATION
from bsfem.mesh.repair.self_intersections import faults_of
from bsfem.mesh.simplex import Mesh

type Vector = Sequence[float]  # One at a time, plain floats are many times quicker than NumPy.
type Triangle = tuple[int, int, int]
type Edge = tuple[int, int]


def retriangulated(surface: Mesh, labels: Array, chosen: Array, thin: float) -> tuple[Mesh, Array]:
    """Replace the triangles at the chosen points whose quality is under `thin`; return the labels too.

    The surface itself is returned if none can be replaced, or if it would cross itself.
    """
    held = np.empty((0, 3))
    for _ in range(RETRIANGULATION.most_tries):
        triangles = _Triangles(closed_surfaces.outward(surface), labels, chosen, held)
        if not triangles.sweep(thin):
            break
        for _ in range(RETRIANGULATION.most_sweeps):
            if not triangles.sweep(thin):
                break
        result = Mesh(np.array(triangles.points), np.array(list(triangles.labels)), 2).compact()[0]
        faults = faults_of(result)
        if not faults.any():
            return result, np.array(list(triangles.labels.values()))
        held = np.vstack([held, result.points[result.cells[faults]].reshape(-1, 3)])
    return surface, labels


class _Triangles:
    """An oriented surface that can be changed locally. It keeps its shape near the `held` places."""

    def __init__(self, surface: Mesh, labels: Array, chosen: Array, held: Array) -> None:
        self.points: list[Vector] = surface.points.tolist()
        self.labels: dict[Triangle, int] = {}
        self.owners: dict[Edge, Triangle] = {}
        self.around: list[set[Triangle]] = [set() for _ in self.points]
        self.chosen = set(np.flatnonzero(chosen).tolist())
        self.held = held
        self.stuck: set[Triangle] = set()  # those that were tried, and near which nothing has changed since
        self.area = float(surface.measures().sum())
        self.volume = closed_surfaces.enclosed(surface)
        self.drift = np.zeros(2)
        # A sharp corner stays sharp however often it is split, so edges of the usual size are not.
        self.shortest_split = 2 * np.median(surface.edge_lengths().min(axis=1))
        self.most = RETRIANGULATION.most_growth * len(surface.cells) + RETRIANGULATION.spare_triangles
        self._replace([], dict(zip(map(tuple, surface.cells.tolist()), labels.tolist(), strict=True)))

    def sweep(self, thin: float) -> bool:
        """Visit the thin triangles, the worst first. Tell whether any changed."""
        is_changed = False
        near = set().union(*(self.around[vertex] for vertex in self.chosen)) - self.stuck
        for quality, triangle in sorted((self._quality(triangle), triangle) for triangle in near):
            if quality < thin and triangle in self.labels:
                (a, b), _, longest = sorted(_edges(triangle), key=self._length)
                is_replaced = (
                    any(map(self._flip, _edges(triangle)))
                    or self._collapse(a, b)
                    or self._collapse(b, a)
                    or self._split(longest)
                )
                is_changed |= is_replaced
                if is_replaced:
                    self.stuck.difference_update(*(self.around[vertex] for vertex in triangle))
                else:
                    self.stuck.add(triangle)
        return is_changed

    def _flip(self, edge: Edge) -> bool:
        """Take the other diagonal of the two triangles on an edge, if that is better."""
        a, b = edge
        old = [self.owners[a, b], self.owners[b, a]]
        c, d = (sum(triangle) - a - b for triangle in old)
        label = self.labels[old[0]]
        if c == d or (c, d) in self.owners or label != self.labels[old[1]]:
            return False
        new = [(a, d, c), (b, c, d)]
        if not self._is_better(old, new):
            return False
        across = _cross(_from(self.points[a], self.points[b]), _from(self.points[c], self.points[d]))
        depth = abs(math.sumprod(across, _from(self.points[a], self.points[c]))) / (
            math.hypot(*across) or math.nan
        )
        return self._reshape(old, dict.fromkeys(new, label), depth)

    def _collapse(self, a: int, b: int) -> bool:
        """Move the vertex a onto b, if that is better."""
        if self._length((a, b)) >= self.shortest_split:  # That could undo a split, for ever.
            return False
        old = sorted(self.around[a])
        shared = set().union(*old) & set().union(*self.around[b])
        # With a further neighbour in common the surface would branch; and a tetrahedron would close up.
        if len(shared) != 4 or len(old) + len(self.around[b]) <= 6:
            return False
        if len({self.labels[triangle] for triangle in old}) > 1:
            return False
        new = [(b, *_opposite_edge(triangle, a)) for triangle in old if b not in triangle]
        if not self._is_better(old, new):
            return False
        move = _from(self.points[a], self.points[b])
        depth = max(abs(math.sumprod(self._normal(triangle), move)) for triangle in new)
        return self._reshape(old, dict.fromkeys(new, self.labels[old[0]]), depth)

    def _split(self, edge: Edge) -> bool:
        """Bisect at the end of the longest-edge propagation path, which makes no triangle much thinner."""
        if self._length(edge) < self.shortest_split or len(self.labels) >= self.most:
            return False
        while self._length(longer := max(_edges(self.owners[edge[::-1]]), key=self._length)) > self._length(
            edge
        ):
            edge = longer
        middle = len(self.points)
        self.points.append(np.mean([self.points[end] for end in edge], axis=0).tolist())
        self.around.append(set())
        if self.chosen.issuperset(edge):
            self.chosen.add(middle)
        rim = []
        for a, b in (edge, edge[::-1]):
            old = self.owners[a, b]
            c = sum(old) - a - b
            self._replace([old], dict.fromkeys([(a, middle, c), (middle, b, c)], self.labels[old]))
            rim += [(c, a), (b, c)]
        while rim:  # Lawson's flips, outward from the new vertex.
            a, b = rim.pop()
            far = sum(self.owners[b, a]) - a - b
            if self._flip((a, b)):
                rim += [(a, far), (far, b)]
        return True

    def _is_better(self, old: list[Triangle], new: list[Triangle]) -> bool:
        # The margin keeps rounding from flipping the diagonal of a rectangle to and fro.
        least = 1.01 * min(map(self._quality, old))
        return all(self._quality(triangle) > least for triangle in new)

    def _reshape(self, old: list[Triangle], new: dict[Triangle, int], depth: float) -> bool:
        """Make a change that moves the surface by `depth`, unless it passes a bound."""
        area = sum(map(self._area, old))
        reach = min(
            RETRIANGULATION.move_per_thickness * self.volume / self.area,
            RETRIANGULATION.move_per_size * math.sqrt(area / len(old)),
        )
        if self._is_held(old):
            reach *= 1e-9  # Only a change within a plane is left.
        if not depth <= reach:
            return False
        # Each new triangle must face as an old one did, and they must not overlap.
        normals = list(map(self._normal, old))
        mean = [sum(parts) for parts in zip(*map(self._span, old), strict=True)]
        for normal in map(self._normal, new):
            if (
                max(math.sumprod(normal, own) for own in normals) < RETRIANGULATION.tilt_cosine
                or math.sumprod(normal, mean) <= 0
            ):
                return False
        origin = self.points[old[0][0]]
        volume_change = self._cones(new, origin) - self._cones(old, origin)
        area_change = sum(map(self._area, new)) - area
        drift = self.drift + np.array([area_change / self.area, volume_change / self.volume])
        if np.abs(drift).max() > RETRIANGULATION.most_drift:
            return False
        labels = {triangle: self.labels[triangle] for triangle in old}
        sharpest = min(self._sharpest(old), RETRIANGULATION.fold_cosine)
        self._replace(old, new)
        if self._sharpest(new) < sharpest - 1e-9:  # Sharper by more than rounding, it would force a sliver.
            self._replace(list(new), labels)
            return False
        self.drift = drift
        return True

    def _sharpest(self, triangles: Iterable[Triangle]) -> float:
        """Return the least cosine between the normals of one of some triangles and of a neighbour."""
        pairs = [(triangle, self.owners[b, a]) for triangle in triangles for a, b in _edges(triangle)]
        return min(math.sumprod(self._normal(one), self._normal(other)) for one, other in pairs)

    def _is_held(self, triangles: list[Triangle]) -> bool:
        if not len(self.held):
            return False
        corners = np.array([self.points[vertex] for triangle in triangles for vertex in triangle])
        return bool(
            ((self.held >= corners.min(axis=0)) & (self.held <= corners.max(axis=0))).all(axis=1).any()
        )

    def _replace(self, old: list[Triangle], new: dict[Triangle, int]) -> None:
        for triangle in old:
            del self.labels[triangle]
            for edge in _edges(triangle):
                del self.owners[edge]
                self.around[edge[0]].remove(triangle)
        self.labels |= new
        for triangle in new:
            for edge in _edges(triangle):
                self.owners[edge] = triangle
                self.around[edge[0]].add(triangle)

    def _span(self, triangle: Triangle) -> Vector:
        """Return a triangle's normal, with a length of twice its area."""
        a, b, c = map(self.points.__getitem__, triangle)
        return _cross(_from(a, b), _from(a, c))

    def _area(self, triangle: Triangle) -> float:
        return math.hypot(*self._span(triangle)) / 2

    def _normal(self, triangle: Triangle) -> Vector:
        x, y, z = self._span(triangle)
        length = math.hypot(x, y, z) or 1.0
        return x / length, y / length, z / length

    def _cones(self, triangles: Iterable[Triangle], apex: Vector) -> float:
        """Return the signed volume between some triangles and a point."""
        return sum(math.sumprod(self._span(own), _from(apex, self.points[own[0]])) for own in triangles) / 6

    def _length(self, edge: Edge) -> float:
        return math.dist(self.points[edge[0]], self.points[edge[1]])

    def _quality(self, triangle: Triangle) -> float:
        """Return a triangle's `Mesh.quality`, by Heron's formula."""
        a, b, c = map(self._length, _edges(triangle))
        product = (a + b + c) * (b + c - a) * (a + c - b) * (a + b - c)
        return math.sqrt(3 * max(product, 0.0)) / (a * a + b * b + c * c)


def _edges(triangle: Triangle) -> list[Edge]:
    a, b, c = triangle
    return [(a, b), (b, c), (c, a)]


def _opposite_edge(triangle: Triangle, vertex: int) -> Edge:
    """Return the edge opposite a vertex."""
    return _edges(triangle)[(triangle.index(vertex) + 1) % 3]


def _from(start: Vector, end: Vector) -> Vector:
    return end[0] - start[0], end[1] - start[1], end[2] - start[2]


def _cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]
