"""An adaptive mesh of simplices on a grid of labelled nodes, by Maubach's bisection.

Each cube of a coarse grid is split into d! simplices, mirrored from cube to cube. Bisecting these again and
again adds the cubes' centres, then the centres of their faces, then the midpoints of their edges, and so
gives the same pattern at half the spacing. A node's *generation* counts the rounds of bisection that would
follow it, so the mesh of all nodes from generation g up has a spacing of about 2^(g/d) nodes.

A node bisects an *edge*. The other corners of the simplices at that edge are its *ring*. The node is
*critical* if inserting it changes which labels are joined or touch. A mesh that has every critical node has
the topology of the whole grid (Gerstner and Pajarola, IEEE Visualization 2000).
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from bsfem.arrays import Array


@dataclass(frozen=True, eq=False)
class Grid:
    """Nodes in the voxels of an image, at least one in each, about equally spaced along every axis.

    Nodes are known by their flat index. The first and the last along an axis lie in the image's faces.
    """

    voxel_labels: Array
    voxels: list[Array]  # for each axis, the voxel of each node
    coordinates: list[Array]  # for each axis, the position of each node, in voxels
    levels: int  # The coarsest cubes are 2^levels nodes wide.

    @classmethod
    def covering(cls, labels: Array, spacings: Array, levels: int) -> "Grid":
        """Make the grid whose spacing is about the least of the voxels'."""
        voxels = []
        coordinates = []
        for count, spacing in zip(labels.shape, spacings, strict=True):
            intervals = max(round(count * spacing / spacings.min()), count + 1)
            inner = -(-intervals // 2**levels) * 2**levels - 1
            owners = (2 * np.arange(inner) + 1) * count // (2 * inner)
            ranks = np.arange(inner) - np.searchsorted(owners, owners)
            positions = owners + (ranks + 0.5) / np.bincount(owners)[owners]
            voxels.append(np.concatenate([[0], owners, [count - 1]]))
            coordinates.append(np.concatenate([[0], positions, [count]]))
        return cls(labels, voxels, coordinates, levels)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return tuple(map(len, self.voxels))

    def indices(self, nodes: Array) -> Array:
        """Return the index of some nodes along each axis, which is the last."""
        return np.stack(np.unravel_index(nodes, self.shape), axis=-1)

    def nodes(self, indices: Array) -> Array:
        """Return the nodes at some indices. Beyond a face, the grid is its own mirror image."""
        last = np.subtract(self.shape, 1)
        mirrored = last - np.abs(last - np.abs(indices))
        return np.ravel_multi_index(tuple(np.moveaxis(mirrored, -1, 0)), self.shape, mode="clip")

    def labels(self, nodes: Array) -> Array:
        """Return the label of the voxel that each node is in."""
        indices = np.unravel_index(nodes, self.shape)
        return self.voxel_labels[*(own[index] for own, index in zip(self.voxels, indices, strict=True))]

    def positions(self, nodes: Array) -> Array:
        """Return the position of each node, in voxels from the image's outer corner."""
        indices = np.unravel_index(nodes, self.shape)
        return np.column_stack([own[index] for own, index in zip(self.coordinates, indices, strict=True)])

    def generations(self, nodes: Array) -> Array:
        """Return the generation of each node."""
        indices = self.indices(nodes)
        bits = np.bitwise_or.reduce(indices, axis=1) | 2**self.levels
        levels = np.log2(bits & -bits).astype(int)
        odd_axes = (indices >> levels[:, None] & 1).sum(axis=1)
        d = len(self.shape)
        return np.where(levels == self.levels, d * self.levels, d * levels + odd_axes - 1)

    def nodes_near(self, voxels: Array, reach: float, generation: int) -> Array:
        """Return the nodes from some generation up that are within about `reach` nodes of some voxels."""
        width = 2 ** (generation // len(self.shape))
        steps = int(np.ceil(reach / width))
        middles = [np.searchsorted(own, voxels[:, axis] + 0.5) for axis, own in enumerate(self.coordinates)]
        nodes = np.unique(self.nodes(np.rint(np.column_stack(middles) / width).astype(int) * width))
        for direction in np.eye(len(self.shape), dtype=int):
            offsets = width * np.arange(-steps, steps + 1)[:, None] * direction
            nodes = np.unique(self.nodes(self.indices(nodes)[:, None] + offsets))
        return nodes[self.generations(nodes) >= generation]


def critical_nodes(grid: Grid) -> Array:
    """Return the nodes whose insertion changes the topology of the labels."""
    found = []
    for level, is_odd in _classes(grid):
        width = 2**level
        indices = [
            np.arange(width * odd, count, 2 * width) for odd, count in zip(is_odd, grid.shape, strict=True)
        ]
        to_end = [width * odd * _signs(own, width) for own, odd in zip(indices, is_odd, strict=True)]
        own, one, other = (
            grid.voxel_labels[
                np.ix_(*(v[i + sign * step] for v, i, step in zip(grid.voxels, indices, to_end, strict=True)))
            ]
            for sign in (0, 1, -1)
        )
        # A node with the label of one of its edge's ends only moves a wall along that edge.
        differs = np.nonzero((own != one) & (own != other))
        candidates = np.column_stack([along[index] for along, index in zip(indices, differs, strict=True)])
        ring = grid.labels(_diamonds(grid, candidates, level, is_odd)[:, 2:])
        is_own = ring == own[differs][:, None]
        is_an_end = (ring == one[differs][:, None]) | (ring == other[differs][:, None])
        arcs = (is_own & ~np.roll(is_own, 1, axis=1)).sum(axis=1)
        is_regular = (arcs == 1) & (is_own | is_an_end).all(axis=1)
        found.append(grid.nodes(candidates[~is_regular]))
    return np.concatenate(found)


def with_ancestors(grid: Grid, nodes: Array) -> Array:
    """Add the nodes that must be inserted before some others, and sort them all."""
    for level, is_odd in _classes(grid):
        indices = grid.indices(nodes)
        is_of_class = (indices % 2 ** (level + 1) == 2**level * np.array(is_odd)).all(axis=1)
        nodes = np.union1d(nodes, _diamonds(grid, indices[is_of_class], level, is_odd))
    return nodes


def simplices(grid: Grid, nodes: Array) -> Array:
    """Return the conforming mesh of the coarsest nodes and some others, which hold their ancestors."""
    d = len(grid.shape)
    width = 2**grid.levels
    cubes = np.argwhere(np.ones(np.subtract(grid.shape, 1) // width, dtype=bool))
    is_mirrored = cubes % 2
    walks = [
        np.cumsum([np.zeros(d, dtype=int), *order], axis=0)
        for order in itertools.permutations(np.eye(d, dtype=int))
    ]
    cells = np.vstack(
        [grid.nodes(width * (cubes[:, None] + (walk ^ is_mirrored[:, None]))) for walk in walks]
    )
    leaves = []
    for far in list(range(d, 0, -1)) * grid.levels:
        middles = (cells[:, 0] + cells[:, far]) // 2
        is_cut = np.isin(middles, nodes)
        leaves.append(cells[~is_cut])
        cells = cells[is_cut]
        rest = np.column_stack([middles[is_cut], cells[:, far + 1 :]])
        cells = np.vstack([np.hstack([cells[:, :far], rest]), np.hstack([cells[:, 1 : far + 1], rest])])
    return np.vstack([*leaves, cells])


def _classes(grid: Grid) -> Iterator[tuple[int, tuple[int, ...]]]:
    """List each level with each choice of the axes along which an index is odd, by rising generation."""
    choices = sorted(itertools.product((0, 1), repeat=len(grid.shape)), key=sum)[1:]
    return itertools.product(range(grid.levels), choices)


def _signs(indices: Array, width: int) -> Array:
    """Return the direction from a node to that end of its edge whose index is a multiple of four widths."""
    return np.where((indices + width) % (4 * width) == 0, 1, -1)


def _diamonds(grid: Grid, indices: Array, level: int, is_odd: tuple[int, ...]) -> Array:
    """Return, for nodes of one class, the ends of each one's edge and then its ring, in cyclic order."""
    width = 2**level
    return grid.nodes(indices[:, None] + width * _signs(indices, width)[:, None] * _diamond_offsets(is_odd))


@cache
def _diamond_offsets(is_odd: tuple[int, ...]) -> Array:
    edge = np.array(is_odd)
    d = len(edge)
    offsets = np.array([offset for offset in itertools.product((-1, 0, 1), repeat=d) if any(offset)])
    # The corners of the cube, face or edge whose centre the node is; and the centres of what that bounds.
    is_corner = (np.abs(offsets) == edge).all(axis=1) & (np.abs(offsets @ edge) < edge.sum())
    is_centre = ~offsets[:, edge == 1].any(axis=1)
    ring = offsets[is_corner | is_centre]
    if d == 3:
        across = np.cross(edge, ring[0])
        ring = ring[np.argsort(np.arctan2(ring @ across, ring @ np.cross(across, edge)))]
    return np.vstack([edge, -edge, ring])
