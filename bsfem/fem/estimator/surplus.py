"""The polynomials of one degree more than the elements', in which the error is sought."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh import curved
from bsfem.mesh.simplex import Mesh, barycentric, basis, node_order


@cache
def owners(dimension: int, degree: int) -> list[tuple[tuple[int, ...], int]]:
    """Return for each surplus function the vertices of its edge, face or cell, and its number there."""
    counts = {2: 1, 3: degree - 1, 4: int(degree == 3)}
    parts = (part for size in counts for part in itertools.combinations(range(dimension + 1), size))
    return [(part, number) for part in parts for number in range(counts[len(part)])]


def surplus(degree: int, points: Array) -> Array:
    """Evaluate the hierarchical surplus functions (columns), which vanish at the nodes, at some points."""
    dimension = points.shape[1] - 1

    def raw(at: Array) -> Array:
        return np.transpose(
            [_bubble(degree, at[:, part].T, number) for part, number in owners(dimension, degree)]
        )

    return raw(points) - basis(degree, points) @ raw(barycentric(dimension, degree))


def _bubble(degree: int, coordinates: Array, number: int) -> Array:
    a, b, *others = coordinates
    if not others:
        return a * b * (b - a) ** (degree - 1)
    tilt = (b - a, a + b - 2 * others[0])[number] if degree == 3 and len(others) == 1 else 1
    return coordinates.prod(axis=0) * tilt


@dataclass(frozen=True)
class Batch:
    """Some cells, with their geometry by cell and quadrature point."""

    cells: slice
    positions: Array
    weights: Array
    inverses: Array  # ∂(reference coordinate)/∂x, by reference direction and axis first

    def gradient(self, coefficients: Array, slopes: Array) -> Array:
        """Return by axis the gradient of a combination of functions, from their reference gradients."""
        return np.einsum("rcq,racq->acq", coefficients @ slopes.swapaxes(1, 2), self.inverses)

    def tested(self, flow: Array, slopes: Array) -> Array:
        """Return ∫ flow·∇f for each such function f."""
        return (np.einsum("acq,racq->rcq", self.weights * flow, self.inverses) @ slopes).sum(axis=0)


@cache
def _remainders(dimension: int, degree: int) -> list[Array]:
    """The shares of each ∫ b² and ∫ |∇b|² that the elements cannot take, in a regular cell."""
    points, weights = curved.rule(dimension, degree + 2)
    frame = np.linalg.inv(np.linalg.cholesky(np.eye(dimension) + 1))  # makes the cell regular
    values = surplus(degree, points), basis(degree, points)
    slopes = (
        np.tensordot(frame, _slopes(degree, points), 1),
        np.tensordot(frame, curved.gradients(degree, points), 1),
    )
    shares = []
    for pair in (values, slopes):
        own, elements = ((np.sqrt(weights)[:, None] * part).reshape(-1, part.shape[-1]) for part in pair)
        left = own - elements @ np.linalg.lstsq(elements, own, rcond=1e-10)[0]
        shares.append((left**2).sum(axis=0) / (own**2).sum(axis=0))
    return shares


def _slopes(degree: int, points: Array) -> Array:
    """As `curved.gradients`, for the surplus functions."""
    edges = np.eye(points.shape[1])[1:] - np.eye(points.shape[1])[0]
    return np.array([surplus(degree, points + 1e-30j * edge).imag * 1e30 for edge in edges])


class Patch:
    """The cells of one subdomain, each with its vertices in rising order.

    In that order, two cells agree on the surplus functions of the edges and faces that they share.
    """

    def __init__(self, mesh: Mesh, keeps: bool) -> None:
        """If it `keeps` the geometry from one estimate to the next, it is faster and far larger."""
        d = mesh.dimension
        k = mesh.degree
        orders, which = np.unique(
            np.argsort(mesh.corners, axis=1) @ 4 ** np.arange(d + 1), return_inverse=True
        )
        turns = [np.argsort(order // 4 ** np.arange(d + 1) % 4) for order in orders]
        relabel = np.array([node_order(barycentric(d, k)[:, turn[1:]], k) for turn in turns], dtype=int)
        relabel = relabel.reshape(len(turns), mesh.cells.shape[1])
        self.mesh = replace(mesh, cells=np.take_along_axis(mesh.cells, relabel[which], axis=1))
        points, self._weights = curved.rule(d, k + 1)
        self.values = basis(k, points)
        self.fine_values = basis(k, curved.grid(d, 3 * k - 1))  # at points that show a peak between nodes
        self.slopes = curved.gradients(k, points)
        self.surplus = surplus(k, points)
        self.surplus_slopes = _slopes(k, points)
        self.measures = mesh.measures() * mesh.girth(mesh.points[mesh.corners].mean(axis=1))
        self.spacings = mesh.edge_lengths().mean(axis=1) / k  # of the nodes
        self._mass_shares, self._stiffness_shares = _remainders(d, k)
        self._stiffnesses: dict[int, Array] = {}
        self._kept = list(self._batches()) if keeps else []

    def keys(self, node_ids: Array) -> Array:
        """Return by cell and surplus function a row that names the function alike in all cells and ranks."""
        corners = np.pad(node_ids[self.mesh.corners], ((0, 0), (0, 1)), constant_values=-1)
        rows = [
            np.column_stack([corners[:, [*part, -1, -1][:4]], np.full(len(corners), number)])
            for part, number in owners(self.mesh.dimension, self.mesh.degree)
        ]
        return np.stack(rows, axis=1)

    def mass(self, batch: Batch, factor: Any) -> Array:
        """Return ∫ factor b² by cell and surplus function b, less the part that the elements can hold."""
        return (batch.weights * factor) @ self.surplus**2 * self._mass_shares

    def stiffness(self, batch: Batch, factor: Any) -> Array:
        """Return ∫ factor |∇b|² likewise."""
        if np.ndim(factor):
            metric = np.einsum("racq,sacq->rscq", batch.inverses, batch.inverses) * (batch.weights * factor)
            products = self.surplus_slopes[:, None] * self.surplus_slopes
            return (metric @ products).sum(axis=(0, 1)) * self._stiffness_shares
        if batch.cells.start not in self._stiffnesses:
            self._stiffnesses[batch.cells.start] = self.stiffness(batch, np.ones(batch.weights.shape))
        return factor * self._stiffnesses[batch.cells.start]

    def norms(self, coefficients: Array, functions: Array, power: float) -> Array:
        """Return by cell the L^power norm of a combination of the `values` or of the `surplus`."""
        means = [self._weights @ np.abs(e) ** power for e in self._combined(coefficients, functions)]
        return (np.concatenate(means) * self.measures) ** (1 / power)

    def ranges(self, coefficients: Array, functions: Array) -> Array:
        """Return by cell the least and the greatest value of such a combination."""
        return np.hstack([(e.min(axis=0), e.max(axis=0)) for e in self._combined(coefficients, functions)])

    def batches(self) -> Iterator[Batch]:
        """Yield the geometry at the quadrature points, for some cells at a time."""
        return iter(self._kept) if self._kept else self._batches()

    def _combined(self, coefficients: Array, functions: Array) -> Iterator[Array]:
        """By quadrature point and cell, for some cells at a time."""
        return (functions @ coefficients[part].T for part in curved.chunks(max(len(coefficients), 1)))

    def _batches(self) -> Iterator[Batch]:
        mesh = self.mesh
        for part in curved.chunks(len(mesh.cells), 40_000 // len(self._weights)):
            nodes = np.moveaxis(mesh.points[mesh.cells[part]], -1, 0)
            measures, inverses = _dual([nodes @ slope.T for slope in self.slopes])
            positions = nodes @ self.values.T
            weights = measures * self._weights * mesh.girth(np.moveaxis(positions, 0, -1))
            yield Batch(part, positions, weights, inverses)


def _dual(tangents: list[Array]) -> tuple[Array, Array]:
    """The measure of the simplex that some vectors span, and their dual vectors. The axis comes first."""
    if len(tangents) == 1:
        square = (tangents[0] ** 2).sum(axis=0)
        return np.sqrt(square), np.array(tangents) / square
    normal = _cross(*tangents[:2])
    first, second = tangents[:2]
    third = tangents[2] if len(tangents) == 3 else normal
    volume = (normal * third).sum(axis=0)
    duals = np.array([_cross(second, third), _cross(third, first), normal][: len(tangents)]) / volume
    return np.abs(volume) / 6 if len(tangents) == 3 else np.sqrt(volume) / 2, duals


def _cross(a: Array, b: Array) -> Array:
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])
