"""From voxels to a mesh that has their topology and smooth walls, but not yet well-shaped cells."""

from dataclasses import dataclass

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh.images import bisection, smoothing
from bsfem.mesh.images.cleaving import cleaved
from bsfem.mesh.images.options import SMOOTHING
from bsfem.mesh.images.relabelling import relabelled
from bsfem.mesh.orientation import oriented
from bsfem.mesh.simplex import Mesh

CUBES = 25_000  # within the cell, where it has no thin parts; MMG needs about 3 s for those
MOST_NODES = 400_000  # with the thin parts; MMG needs about a minute for those


@dataclass(frozen=True)
class Walls:
    """A mesh of the cell's labels. Lengths are in the unit of the spacings."""

    mesh: Mesh
    labels: Array  # of its cells
    indicators: smoothing.Indicators
    step: float  # its spacing away from thin parts
    least_step: float  # the least spacing that MOST_NODES allowed
    unresolved: Array  # the places whose topology needed a smaller one


def mesh_walls(voxels: Array, spacings: Array) -> Walls:
    """Mesh the labels above 0. The least of the spacings must be 1."""
    d = voxels.ndim
    volume = np.count_nonzero(voxels) * spacings.prod()
    base = max(round(np.log2(max(volume / CUBES, 0.8**d * spacings.prod()))), 0)  # a generation
    step = 2 ** (base / d)
    grid = bisection.Grid.covering(voxels, spacings, base // d + 1)
    widths = smoothing.scale_widths(spacings, step)
    generations = [
        int(np.clip(round(d * np.log2(own.min() / SMOOTHING.width_per_spacing)), 0, base)) for own in widths
    ]
    generations[0] = base
    critical = bisection.critical_nodes(grid)
    stride = np.maximum(step // spacings, 1).astype(int)
    samples = np.argwhere(voxels[*(slice(None, None, own) for own in stride)]) * stride
    in_cell = grid.nodes_near(samples, 2 * max(step, spacings.max()), base)

    added = [np.empty((0, d), dtype=int) for _ in widths]
    for _ in widths:
        indicators = smoothing.Indicators(voxels, spacings, widths, added)
        near_thin = [
            grid.nodes_near(own, 2 * width.max(), generation)
            for own, width, generation in zip(indicators.thin, widths[1:], generations[1:], strict=False)
            if generation < base
        ]
        nodes, finest = _affordable(grid, np.concatenate([in_cell, critical, *near_thin]), base)
        nodes, cells = np.unique(bisection.simplices(grid, nodes), return_inverse=True)
        cells = cells.reshape(-1, d + 1)
        points = grid.positions(nodes) * spacings
        scales = indicators.scales(points)
        labels, is_held = _smoothed_labels(cells, grid.labels(nodes), points, scales, indicators)
        # Where smoothing would change the topology, it is too wide.
        is_too_wide = is_held & (scales < len(widths) - 1)
        if not is_too_wide.any():
            break
        held = np.minimum(grid.positions(nodes[is_too_wide]).astype(int), np.subtract(voxels.shape, 1))
        added = [np.vstack([own, held[scales[is_too_wide] > k - 1]]) for k, own in enumerate(added)]

    def field(at: Array, own: Array) -> Array:
        """The indicators at points whose last column is their scale."""
        return indicators.values(at[:, :d], at[:, d], own)

    cells = cells[labels[cells].any(axis=1)]
    points, cells, cell_labels = cleaved(np.column_stack([points, scales]), cells, labels, field)
    points = points[:, :d]
    is_kept = cell_labels > 0
    mesh = oriented(Mesh(np.pad(points, ((0, 0), (0, 3 - d))), cells[is_kept], d).compact()[0])[0]
    left_out = critical[grid.generations(critical) < finest]
    return Walls(
        mesh, cell_labels[is_kept], indicators, step, 2 ** (finest / d), grid.positions(left_out) * spacings
    )


def _affordable(grid: bisection.Grid, wanted: Array, base: int) -> tuple[Array, int]:
    """Return the wanted nodes and their ancestors, down to the finest generation within the budget."""
    nodes = bisection.with_ancestors(grid, wanted)
    generations = grid.generations(nodes)
    finest = next((own for own in range(base) if np.count_nonzero(generations >= own) <= MOST_NODES), base)
    return nodes[generations >= finest], finest


def _smoothed_labels(
    cells: Array, labels: Array, points: Array, scales: Array, indicators: smoothing.Indicators
) -> tuple[Array, Array]:
    """Give each node the label of its greatest indicator. Tell which must keep theirs for the topology."""
    wanted = indicators.winners(points, scales)
    rows = np.flatnonzero(wanted != labels)
    leads = np.zeros(len(labels))
    pairs = np.column_stack([labels[rows], wanted[rows]])
    leads[rows] = np.diff(indicators.values(points[rows], scales[rows], pairs))[:, 0]
    labels = relabelled(cells, labels, wanted, leads)
    return labels, labels != wanted
