"""Refining a mesh by halving edges. It keeps every function of the old mesh, and its walls stay curved."""

from dataclasses import replace

import numpy as np

from bsfem.arrays import Array
from bsfem.geometry import curved
from bsfem.geometry.anatomy import Anatomy
from bsfem.geometry.description import Geometry
from bsfem.geometry.levels import project
from bsfem.geometry.locating import Interpolation
from bsfem.geometry.shapes import SHAPES, Level
from bsfem.geometry.simplex import SIDES, Mesh, barycentric, basis, lattice, unique_rows
from bsfem.geometry.splitting import Split, edges_of, edges_to_halve, local_edges, split
from bsfem.model.species import BULK

SHORT = 0.7  # of a cell's longest edge; to insist on that one alone spreads each halving over the mesh


def refined(
    anatomy: Anatomy, sizes: Array, geometry: Geometry | None, most_nodes: float = np.inf
) -> tuple[Anatomy, list[Interpolation]]:
    """Halve edges until no cell or facet passes its wished measure, or there would be too many nodes.

    `sizes` holds the measures, laid out as `Anatomy.pieces`, with inf where there is no wish.
    """
    steps: list[Interpolation] = []
    while len(edges := _too_long(anatomy.mesh, sizes)):
        finer, interpolation, parts = halved(anatomy, edges)
        if len(finer.mesh.points) > most_nodes:
            break
        anatomy, sizes = _onto_walls(finer, geometry), _inherited(sizes, parts, np.inf)
        steps.append(interpolation)
    return anatomy, steps


def halved(anatomy: Anatomy, edges: Array) -> tuple[Anatomy, Interpolation, Split]:
    """With just these edges cut."""
    parts = split(anatomy.mesh, edges)
    mesh, interpolation = _children(anatomy.mesh, parts)
    return Anatomy(mesh, anatomy.layout, _inherited(anatomy.pieces, parts, -1)), interpolation, parts


def measure_table(mesh: Mesh) -> Array:
    """The measure of each cell, and then of each of its facets, taken as straight."""
    sides = (Mesh(mesh.points, mesh.corners[:, side], mesh.dimension - 1) for side in SIDES[mesh.dimension])
    return np.column_stack([mesh.measures(), *(side.measures() for side in sides)])


def _too_long(mesh: Mesh, sizes: Array) -> Array:
    """The edges to halve next: the longest of each cell and facet that is too large."""
    edges, of_cells = edges_of(mesh)
    too_large, chosen = measure_table(mesh) > sizes, np.zeros(len(edges), dtype=bool)
    for column, vertices in enumerate([range(mesh.dimension + 1), *SIDES[mesh.dimension]]):
        longest = of_cells[:, np.isin(local_edges(mesh.dimension), vertices).all(axis=1)].min(axis=1)
        chosen[longest[too_large[:, column]]] = True
    lengths = np.linalg.norm(np.subtract(*mesh.points[edges.T]), axis=1)[of_cells]
    return edges[edges_to_halve(of_cells, chosen, lengths < SHORT * lengths.max(axis=1, keepdims=True))]


def _children(mesh: Mesh, parts: Split) -> tuple[Mesh, Interpolation]:
    d, degree = mesh.dimension, mesh.degree
    keys = np.sort(parts.corners[:, lattice(d, degree)], axis=2)
    first, inverse, _ = unique_rows(keys.reshape(-1, degree))
    cell, node = np.divmod(first, keys.shape[1])
    weights = basis(degree, np.einsum("nv,nvp->np", barycentric(d, degree)[node], parts.places[cell]))
    weights[np.abs(weights) < 1e-13] = 0  # so that a value on a membrane rests on that membrane's nodes alone
    prolongation = Interpolation(mesh.cells[parts.parents[cell]], weights)
    return replace(
        mesh, points=prolongation(mesh.points), cells=inverse.reshape(keys.shape[:2])
    ), prolongation


def _inherited(table: Array, parts: Split, otherwise: float) -> Array:
    """Each child takes its parent's entry, and each of its facets that of the facet that it lies in."""
    d = parts.corners.shape[1] - 1
    result = np.full((len(parts.parents), d + 2), otherwise, table.dtype)
    result[:, 0] = table[parts.parents, 0]
    for new, vertices in enumerate(SIDES[d], 1):
        touched = parts.places[:, vertices].any(axis=1)
        for old, others in enumerate(SIDES[d], 1):
            within = ~np.delete(touched, others, axis=1)[:, 0]
            result[within, new] = table[parts.parents[within], old]
    return result


def round_walls(anatomy: Anatomy, geometry: Geometry | None) -> list[tuple[Level, float, Array]]:
    """For each round shape: its wall, the unit that this takes points in, and the facets on it."""
    mesh, walls = anatomy.mesh, []
    bodies = {BULK: geometry, **geometry.bodies} if geometry else {}
    for name, body in bodies.items():
        if not (body.shape and SHAPES[body.shape].round):
            continue
        unit, (nodes, distinct, counts) = SHAPES[body.shape].width(body.lengths), mesh.facets()
        (level,) = SHAPES[body.shape].levels(body.lengths, np.array(body.centre), unit)
        if name == BULK:
            rows = np.flatnonzero(mesh.is_outer)
        else:  # Its compartment's other walls are those of bodies inside it.
            inside = np.repeat(anatomy.group(anatomy.layout.of(name)).members, mesh.dimension + 1)
            rows = np.flatnonzero(
                inside & (counts[distinct] == 2) & (np.bincount(distinct, inside)[distinct] == 1)
            )
        corners = mesh.points[nodes[rows, : mesh.dimension]] / unit
        gaps = np.abs(level(corners.reshape(-1, 3))).reshape(len(rows), -1)
        # A facet has a corner from before this refinement, or lies near such facets.
        walls.append((level, unit, rows[gaps.max(axis=1) < 0.3 * np.ptp(corners, axis=1).max(axis=1)]))
    return walls


def _onto_walls(anatomy: Anatomy, geometry: Geometry | None) -> Anatomy:
    """With the nodes of each round shape's wall moved onto it, unless that would fold a cell."""
    mesh = anatomy.mesh
    moves, on_wall = np.zeros(mesh.points.shape), np.zeros(len(mesh.points), dtype=bool)
    for level, unit, rows in round_walls(anatomy, geometry):
        nodes = np.unique(mesh.facets()[0][rows])
        points = mesh.points[nodes] / unit
        moves[nodes], on_wall[nodes] = (
            unit * (project([level], points, np.ones((len(nodes), 1), bool)) - points),
            True,
        )
    moves = curved.blended(replace(mesh, points=moves), on_wall).points
    near = mesh.cells[moves.any(axis=1)[mesh.cells].any(axis=1)]
    while len(near):
        faulty = near[curved.folded(replace(mesh, points=mesh.points + moves, cells=near))]
        if not moves[faulty].any():
            break
        moves[faulty] = 0
    return replace(anatomy, mesh=replace(mesh, points=mesh.points + moves))
