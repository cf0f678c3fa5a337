"""The rotations that leave a cell's walls and patches as they are, as far as its mesh can tell.

A rotation is a row (ω, t), and moves the point x with the velocity ω × x + t.
"""

from itertools import combinations_with_replacement

import numpy as np

from bsfem.arrays import Array
from bsfem.geometry import curved
from bsfem.geometry.anatomy import Anatomy
from bsfem.geometry.simplex import Mesh, basis

# A rotation crosses a faceted wall even if the shape is round, but then in a way that changes from cell to
# cell.
ROUGHEST = 0.1  # the rms speed across the walls, over that along them; a wall of twenty flat faces has 0.2
SMOOTH_SHARE = 0.5  # of that speed: with more of it in low polynomials, it is the shape's and not the mesh's
POLYNOMIAL_DEGREE = 4


def velocities(rotation: Array, points: Array) -> Array:
    return np.cross(rotation[:3], points) + rotation[3:]


def wall_rotations(anatomy: Anatomy) -> Array:
    """None, one or three, each with a unit ω."""
    mesh, layout = anatomy.mesh, anatomy.layout
    parts = [anatomy.part(frozenset([piece]))[0] for piece in range(len(layout.pieces))]
    rims = [part for part in parts if part.dimension < mesh.dimension]
    if mesh.revolved or (mesh.dimension == 2 and any(map(_has_ends, rims))):
        return np.empty((0, 6))
    centre, unit = mesh.points.mean(axis=0), np.ptp(mesh.points, axis=0).max() / 2
    walls = [_crossings(p.boundary[0], centre, unit) for p in parts if p.dimension == mesh.dimension]
    borders = [_slips(part.boundary[0], centre, unit) for part in rims if mesh.dimension == 3]
    whole, smooth = np.vstack([*(rows for rows, _ in walls), *borders]), np.vstack([s for _, s in walls])
    turns = np.eye(3)[2 * (mesh.dimension == 2) :]
    shifts = -np.linalg.lstsq(whole[:, 3:], whole[:, :3] @ turns.T)[0].T  # They find the axis's place.
    candidates = np.hstack([turns, shifts])
    _, misfits, mixes = np.linalg.svd(whole @ candidates.T, full_matrices=False)
    found = mixes @ candidates
    is_noise = np.linalg.norm(smooth @ found.T, axis=0) < SMOOTH_SHARE * misfits + 1e-9
    found = found[is_noise & (misfits < ROUGHEST)]
    return np.hstack([found[:, :3], unit * found[:, 3:] - np.cross(found[:, :3], centre)])


def _crossings(wall: Mesh, centre: Array, unit: float) -> tuple[Array, Array]:
    """Rows that take a rotation to its weighted speeds across a wall; and to the smooth part of those."""
    points, weights = curved.rule(wall.dimension, wall.degree + 1)
    nodes = (wall.points[wall.cells] - centre) / unit
    tangents = [slope @ nodes for slope in curved.gradients(wall.degree, points)]
    normals = np.cross(tangents[0], tangents[1] if wall.dimension == 2 else [0, 0, 1]).reshape(-1, 3)
    areas, x = np.linalg.norm(normals, axis=1), (basis(wall.degree, points) @ nodes).reshape(-1, 3)
    shares = areas * np.tile(weights, len(nodes))
    roots = np.sqrt(shares / shares.sum())[:, None]
    rows = roots * np.hstack([np.cross(x, normals), normals]) / areas[:, None]
    factors = np.column_stack([np.ones(len(x)), x - x.mean(axis=0)])
    powers = combinations_with_replacement(range(4), POLYNOMIAL_DEGREE)
    polynomials = roots * np.transpose([factors[:, power].prod(axis=1) for power in powers])
    return rows, polynomials @ np.linalg.lstsq(polynomials, rows, rcond=1e-4)[0]


def _slips(border: Mesh, centre: Array, unit: float) -> Array:
    """The same for the speed across a patch's border."""
    ends = (border.points[border.corners] - centre) / unit
    chords, middles = ends[:, 1] - ends[:, 0], ends.mean(axis=1)
    lengths = np.linalg.norm(chords, axis=1, keepdims=True)
    across = np.cross(np.eye(3)[:, None], chords / np.sqrt(lengths * lengths.sum()))
    return np.concatenate([np.cross(middles, across), across], axis=2).reshape(-1, 6)


def _has_ends(line: Mesh) -> bool:
    return bool((np.bincount(line.corners.ravel()) == 1).any())
