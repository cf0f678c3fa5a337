"""Refinement by edge bisection. The spaces are nested, but for new nodes that move onto curved walls.

DOLFINx refines only straight cells, and its new nodes would depend on the number of ranks.
"""

from dataclasses import replace

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh import curved
from bsfem.mesh.description import Geometry
from bsfem.mesh.edge_splitting import Split, edges_of, edges_to_halve, local_edges, split
from bsfem.mesh.level_sets import project
from bsfem.mesh.locate import Interpolation
from bsfem.mesh.options import REMESHING
from bsfem.mesh.shapes import SHAPES, Level
from bsfem.mesh.simplex import SIDES, Mesh, barycentric, basis, lattice, unique_rows
from bsfem.mesh.tagged_mesh import TaggedMesh
from bsfem.model.species import BULK


def refined(
    tagged_mesh: TaggedMesh, sizes: Array, geometry: Geometry | None, most_nodes: float = np.inf
) -> tuple[TaggedMesh, list[Interpolation]]:
    """Bisect until no cell or facet exceeds its target measure, or there would be too many nodes.

    `sizes` holds the targets, laid out as `TaggedMesh.tags`, with inf where there is none. Return the mesh
    and the prolongation of each round.
    """
    steps: list[Interpolation] = []
    while len(edges := _too_long(tagged_mesh.mesh, sizes)):
        finer, interpolation, parts = halved(tagged_mesh, edges)
        if len(finer.mesh.points) > most_nodes:
            break
        tagged_mesh = _onto_walls(finer, geometry)
        sizes = _inherited(sizes, parts, np.inf)
        steps.append(interpolation)
    return tagged_mesh, steps


def halved(
    tagged_mesh: TaggedMesh, edges: Array, fractions: Array | float = 0.5
) -> tuple[TaggedMesh, Interpolation, Split]:
    """Split just these edges. Return the mesh, the prolongation, and the children's parents."""
    parts = split(tagged_mesh.mesh, edges, fractions)
    mesh, interpolation = _children(tagged_mesh.mesh, parts)
    return TaggedMesh(mesh, tagged_mesh.layout, _inherited(tagged_mesh.tags, parts, -1)), interpolation, parts


def measure_table(mesh: Mesh) -> Array:
    """Return the measure of each cell, and then of each of its facets, taken as straight."""
    sides = (Mesh(mesh.points, mesh.corners[:, side], mesh.dimension - 1) for side in SIDES[mesh.dimension])
    return np.column_stack([mesh.measures(), *(side.measures() for side in sides)])


def _too_long(mesh: Mesh, sizes: Array) -> Array:
    """Return the edges to halve next: the longest of each cell and facet that is too large."""
    edges, of_cells = edges_of(mesh)
    too_large = measure_table(mesh) > sizes
    chosen = np.zeros(len(edges), dtype=bool)
    for column, vertices in enumerate([range(mesh.dimension + 1), *SIDES[mesh.dimension]]):
        longest = of_cells[:, np.isin(local_edges(mesh.dimension), vertices).all(axis=1)].min(axis=1)
        chosen[longest[too_large[:, column]]] = True
    lengths = np.linalg.norm(np.subtract(*mesh.points[edges.T]), axis=1)[of_cells]
    return edges[
        edges_to_halve(of_cells, chosen, lengths < REMESHING.short_edge * lengths.max(axis=1, keepdims=True))
    ]


def _children(mesh: Mesh, parts: Split) -> tuple[Mesh, Interpolation]:
    d = mesh.dimension
    degree = mesh.degree
    keys = np.sort(parts.corners[:, lattice(d, degree)], axis=2)
    first, inverse, _ = unique_rows(keys.reshape(-1, degree))
    cell, node = np.divmod(first, keys.shape[1])
    weights = basis(degree, np.einsum("nv,nvp->np", barycentric(d, degree)[node], parts.reference[cell]))
    weights[np.abs(weights) < 1e-13] = 0  # so that a value on a membrane rests on that membrane's nodes alone
    prolongation = Interpolation(mesh.cells[parts.parents[cell]], weights)
    return replace(
        mesh, points=prolongation(mesh.points), cells=inverse.reshape(keys.shape[:2])
    ), prolongation


def _inherited(table: Array, parts: Split, otherwise: float) -> Array:
    """Pass a table of cells and facets on to the children. New interior facets get `otherwise`."""
    d = parts.corners.shape[1] - 1
    result = np.full((len(parts.parents), d + 2), otherwise, table.dtype)
    result[:, 0] = table[parts.parents, 0]
    for new, vertices in enumerate(SIDES[d], 1):
        touched = parts.reference[:, vertices].any(axis=1)
        for old, others in enumerate(SIDES[d], 1):
            within = ~np.delete(touched, others, axis=1)[:, 0]
            result[within, new] = table[parts.parents[within], old]
    return result


def round_walls(tagged_mesh: TaggedMesh, geometry: Geometry | None) -> list[tuple[Level, float, Array]]:
    """Return, for each round shape, its level set, the unit of that one's points, and the facets on it."""
    mesh = tagged_mesh.mesh
    walls = []
    bodies = {BULK: geometry, **geometry.bodies} if geometry else {}
    for name, body in bodies.items():
        if not (body.shape and SHAPES[body.shape].round):
            continue
        unit = SHAPES[body.shape].width(body.lengths)
        nodes, distinct, counts = mesh.facets()
        (level,) = SHAPES[body.shape].levels(body.lengths, np.array(body.centre), unit)
        if name == BULK:
            rows = np.flatnonzero(mesh.is_outer)
        else:  # Its compartment's other walls are those of bodies inside it.
            inside = np.repeat(tagged_mesh.group(tagged_mesh.layout.of(name)).members, mesh.dimension + 1)
            rows = np.flatnonzero(
                inside & (counts[distinct] == 2) & (np.bincount(distinct, inside)[distinct] == 1)
            )
        corners = mesh.points[nodes[rows, : mesh.dimension]] / unit
        gaps = np.abs(level(corners.reshape(-1, 3))).reshape(len(rows), -1)
        # A facet has a corner from before this refinement, or lies near such facets.
        walls.append((level, unit, rows[gaps.max(axis=1) < 0.3 * np.ptp(corners, axis=1).max(axis=1)]))
    return walls


def _onto_walls(tagged_mesh: TaggedMesh, geometry: Geometry | None) -> TaggedMesh:
    """Project the nodes of each round shape's wall onto it, unless that would fold a cell."""
    mesh = tagged_mesh.mesh
    moves = np.zeros(mesh.points.shape)
    on_wall = np.zeros(len(mesh.points), dtype=bool)
    for level, unit, rows in round_walls(tagged_mesh, geometry):
        nodes = np.unique(mesh.facets()[0][rows])
        points = mesh.points[nodes] / unit
        moves[nodes] = unit * (project([level], points, np.ones((len(nodes), 1), bool)) - points)
        on_wall[nodes] = True
    moves = curved.blended(replace(mesh, points=moves), on_wall).points
    near = mesh.cells[moves.any(axis=1)[mesh.cells].any(axis=1)]
    while len(near):
        faulty = near[curved.folded(replace(mesh, points=mesh.points + moves, cells=near))]
        if not moves[faulty].any():
            break
        moves[faulty] = 0
    return replace(tagged_mesh, mesh=replace(mesh, points=mesh.points + moves))
