"""The rotations that leave a cell's walls and patches as they are, as far as its mesh can tell.

A rotation is a row (ω, t), and moves the point x with the velocity ω × x + t.
"""

from itertools import combinations_with_replacement

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh import curved
from bsfem.mesh.options import TOLERANCES
from bsfem.mesh.simplex import Mesh, basis
from bsfem.mesh.tagged_mesh import TaggedMesh


def velocities(rotation: Array, points: Array) -> Array:
    """Return the velocity ω × x + t of a rotation at some points."""
    return np.cross(rotation[:3], points) + rotation[3:]


def wall_rotations(tagged_mesh: TaggedMesh) -> Array:
    """Return the rotations that map the walls and patches to themselves: 0, 1 or 3, each with a unit ω."""
    mesh = tagged_mesh.mesh
    layout = tagged_mesh.layout
    parts = [tagged_mesh.part(frozenset([tag]))[0] for tag in range(len(layout.subdomains))]
    rims = [part for part in parts if part.dimension < mesh.dimension]
    if mesh.revolved or (mesh.dimension == 2 and any(map(_has_ends, rims))):
        return np.empty((0, 6))
    centre = mesh.points.mean(axis=0)
    unit = np.ptp(mesh.points, axis=0).max() / 2
    walls = [_normal_speeds(p.boundary[0], centre, unit) for p in parts if p.dimension == mesh.dimension]
    borders = [_border_speeds(part.boundary[0], centre, unit) for part in rims if mesh.dimension == 3]
    whole = np.vstack([*(rows for rows, _ in walls), *borders])
    smooth = np.vstack([s for _, s in walls])
    turns = np.eye(3)[2 * (mesh.dimension == 2) :]
    shifts = -np.linalg.lstsq(whole[:, 3:], whole[:, :3] @ turns.T)[0].T  # The best t locates the axis.
    candidates = np.hstack([turns, shifts])
    _, misfits, mixes = np.linalg.svd(whole @ candidates.T, full_matrices=False)
    found = mixes @ candidates
    is_noise = np.linalg.norm(smooth @ found.T, axis=0) < TOLERANCES.smooth_share * misfits + 1e-9
    found = found[is_noise & (misfits < TOLERANCES.roughest_symmetry)]
    return np.hstack([found[:, :3], unit * found[:, 3:] - np.cross(found[:, :3], centre)])


def _normal_speeds(wall: Mesh, centre: Array, unit: float) -> tuple[Array, Array]:
    """Return the matrices from a rotation to its weighted normal speeds on a wall, and their smooth part."""
    points, weights = curved.rule(wall.dimension, wall.degree + 1)
    nodes = (wall.points[wall.cells] - centre) / unit
    tangents = [gradient @ nodes for gradient in curved.gradients(wall.degree, points)]
    normals = np.cross(tangents[0], tangents[1] if wall.dimension == 2 else [0, 0, 1]).reshape(-1, 3)
    areas = np.linalg.norm(normals, axis=1)
    x = (basis(wall.degree, points) @ nodes).reshape(-1, 3)
    shares = areas * np.tile(weights, len(nodes))
    roots = np.sqrt(shares / shares.sum())[:, None]
    rows = roots * np.hstack([np.cross(x, normals), normals]) / areas[:, None]
    factors = np.column_stack([np.ones(len(x)), x - x.mean(axis=0)])
    powers = combinations_with_replacement(range(4), TOLERANCES.smooth_degree)
    polynomials = roots * np.transpose([factors[:, power].prod(axis=1) for power in powers])
    return rows, polynomials @ np.linalg.lstsq(polynomials, rows, rcond=1e-4)[0]


def _border_speeds(border: Mesh, centre: Array, unit: float) -> Array:
    """Return the matrix from a rotation to its weighted speeds across a patch's border."""
    ends = (border.points[border.corners] - centre) / unit
    chords = ends[:, 1] - ends[:, 0]
    middles = ends.mean(axis=1)
    lengths = np.linalg.norm(chords, axis=1, keepdims=True)
    across = np.cross(np.eye(3)[:, None], chords / np.sqrt(lengths * lengths.sum()))
    return np.concatenate([np.cross(middles, across), across], axis=2).reshape(-1, 6)


def _has_ends(line: Mesh) -> bool:
    return bool((np.bincount(line.corners.ravel()) == 1).any())
