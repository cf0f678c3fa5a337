"""Meshing a cell with bodies inside it, or with patches whose borders the mesh must follow.

Each wall is meshed by itself and cut along the patches. Gmsh fills the space between the walls, and the cells
are then curved. Wherever a check fails, the walls are refined there and the rest is done again.
A body of revolution has whole outlines as its walls, and the half of them on one side of the axis is filled.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import starmap

import numpy as np
import sympy

from bsfem.arrays import Array, format_point
from bsfem.errors import InputError, located
from bsfem.mesh import curved
from bsfem.mesh.cache import cached, digest
from bsfem.mesh.child_process import in_child
from bsfem.mesh.description import Geometry
from bsfem.mesh.generate import filling, gmsh_api, half_sections
from bsfem.mesh.generate.solids import wall_meshes
from bsfem.mesh.generate.walls import Shell
from bsfem.mesh.level_sets import borders, of_points, project
from bsfem.mesh.options import MESHING
from bsfem.mesh.orientation import oriented
from bsfem.mesh.repair import closed_surfaces
from bsfem.mesh.shapes import SHAPES
from bsfem.mesh.simplex import Mesh
from bsfem.model.expressions.functions import both
from bsfem.model.species import BULK, SURFACE


def nested_mesh(
    geometry: Geometry,
    files: Mapping[str, Mesh],
    sizes: Mapping[str, float],
    interior: float | None,
    degree: int,
) -> tuple[Mesh, Array]:
    """Return the mesh, and each cell's compartment: 0 for the bulk, and from 1 the bodies in turn.

    By compartment, `files` gives the closed surfaces that were read, and `sizes` the shapes' cell sizes.
    """
    digests = {name: digest(m.points, m.cells) for name, m in files.items()}
    recipe = (
        geometry.shape,
        geometry.lengths,
        geometry.compartments,
        geometry.membranes,
        geometry.axisymmetric,
    )
    points, cells, labels = cached(
        "nested",
        (recipe, digests, sizes, interior, degree),
        lambda: _Nest(geometry, files, sizes).filled(interior, degree),
    )
    dimension = (SHAPES[geometry.shape].dimension if geometry.shape else 3) - geometry.axisymmetric
    return Mesh(points, cells, dimension, degree, geometry.axisymmetric), labels


class _Nest:
    """The walls by the compartment that each encloses, in a unit that makes the cell about 1 wide."""

    def __init__(self, geometry: Geometry, files: Mapping[str, Mesh], sizes: Mapping[str, float]) -> None:
        bodies = {BULK: geometry, **geometry.bodies}
        shaped = {name: body for name, body in bodies.items() if body.shape}
        requests = [(body.shape or "", dict(body.lengths), sizes[name]) for name, body in shaped.items()]
        self.revolved = geometry.axisymmetric
        walls = (
            starmap(half_sections.outline, requests)
            if self.revolved or not requests
            else wall_meshes(requests)
        )
        meshes = {**files, **dict(zip(shaped, walls, strict=True))}
        self.unit = unit = 2.0 ** np.round(np.log2(np.ptp(meshes[BULK].points, axis=0).max() / 2))
        self.shells: dict[str, Shell] = {}
        for name, body in bodies.items():
            mesh = replace(meshes[name], points=(meshes[name].points + body.centre) / unit)
            faces = SHAPES[body.shape].levels(body.lengths, np.array(body.centre), unit) if body.shape else ()
            if len(faces) == 1:  # Gmsh's own vertices miss a stretched shape a little.
                mesh = replace(mesh, points=project(faces, mesh.points, np.ones((len(mesh.points), 1), bool)))
            self.shells[name] = Shell(mesh, faces, [lambda points: points[:, 0]] if self.revolved else [])
        self.budgets = {
            name: len(shell.mesh.cells) + MESHING.most_added_facets for name, shell in self.shells.items()
        }
        self._separate()
        self._follow(geometry)

    def filled(self, interior: float | None, degree: int) -> list[Array]:
        """Mesh the volume and curve it, refining the walls until no cell folds. Return its arrays."""
        for _ in range(MESHING.most_fillings):
            walls = [shell.cut() for shell in self.shells.values()]
            walls = list(map(half_sections.right_half, walls)) if self.revolved else walls
            fill = half_sections.fill_halves if self.revolved else filling.fill_walls
            points, cells, labels = in_child(fill, walls, interior and interior / self.unit, True)
            mesh = oriented(Mesh(points, cells, walls[0].dimension + 1, 1, self.revolved))[0]
            gmsh_api.check_size(len(cells), mesh.dimension, degree)
            mesh, moved = self._curved(mesh.with_degree(degree), walls)
            faulty = curved.folded(mesh)
            if not faulty.any():
                return [self.unit * mesh.points, mesh.cells, labels]
            for name, nodes in moved.items():
                if len(faults := mesh.points[np.intersect1d(mesh.cells[faulty], nodes)]):
                    self._refine(name, self.shells[name].near(faults))
            self._resolve_patches()
        raise InputError(
            f"curved cells fold over near "
            f"{format_point(self.unit * mesh.points[mesh.corners[faulty.argmax()]])}. "
            "Choose a smaller geometry.size, or geometry.degree = 1."
        )

    def _curved(self, mesh: Mesh, walls: list[Mesh]) -> tuple[Mesh, dict[str, Array]]:
        """Project the nodes on the shapes' walls onto them. Return the mesh, and those nodes by wall."""
        from scipy.spatial import KDTree

        points = mesh.points.copy()
        tree = KDTree(mesh.points)
        moved = {}
        kept = np.zeros(len(points), dtype=bool)
        for (name, shell), wall in zip(self.shells.items(), walls, strict=True):
            gaps, nodes = tree.query(wall.with_degree(mesh.degree).points)
            kept[nodes[gaps < 1e-10]] = True
            if shell.faces:
                if gaps.max() > 1e-10:
                    raise InputError(
                        f"Gmsh could not keep the wall of {_called(name)}. Try another geometry.size."
                    )
                points[nodes] = shell.bent(wall, mesh.degree).points
                moved[name] = nodes
        return curved.blended(replace(mesh, points=points), kept), moved

    def _separate(self) -> None:
        """Refine the shapes' walls until their straight facets are clear of every other wall."""
        for _ in range(MESHING.most_wall_rounds):
            self._refuse_crossing_shapes()
            meshes = [shell.mesh for shell in self.shells.values()]
            crossed = closed_surfaces.crossed_facets(meshes)
            marks = {
                name: hits | self._too_close(name)
                for (name, shell), hits in zip(self.shells.items(), crossed, strict=True)
                if shell.faces
            }
            if not any(mark.any() for mark in marks.values()):
                break
            for name, mark in marks.items():
                self._refine(name, mark)
        if len(hit := [k for k, hits in enumerate(crossed) if hits.any()]) > 1:
            names = list(self.shells)
            first = meshes[hit[0]]
            raise self._crossing(
                names[hit[0]], names[hit[1]], first.points[first.cells[crossed[hit[0]].argmax()]]
            )
        for name, shell in list(self.shells.items())[1:]:
            if not closed_surfaces.encloses(self.shells[BULK].mesh, shell.mesh.points[0]):
                raise InputError(f"compartments.{name}: it does not lie inside the cell.")

    def _refuse_crossing_shapes(self) -> None:
        for name, shell in self.shells.items():
            for other, wall in self.shells.items():
                if shell.faces and other != name:
                    depths = shell.depth(wall.mesh.points)
                    # A file may have separate parts, on both sides.
                    straddling = np.ptp(np.sign(depths)[wall.mesh.cells], axis=1).any()
                    if straddling or np.abs(depths).min() < 1e-5:
                        raise self._crossing(name, other, wall.mesh.points[np.abs(depths).argmin()])

    def _crossing(self, one: str, other: str, points: Array) -> InputError:
        return InputError(
            f"the walls of {_called(one)} and {_called(other)} cross or touch, near "
            f"{format_point(self.unit * points)}. A body must lie wholly inside or outside another. For "
            "compartments that share a wall, use the groups of a mesh file."
        )

    def _too_close(self, name: str) -> Array:
        shell = self.shells[name]
        middles = shell.on_wall(shell.mesh.cells)
        sagittas = np.linalg.norm(middles - curved.centres(shell.mesh), axis=1)
        others = (other for key, other in self.shells.items() if key != name and other.faces)
        gaps = np.min([np.full(len(middles), np.inf), *(np.abs(o.depth(middles)) for o in others)], axis=0)
        return sagittas > MESHING.wall_clearance * gaps

    def _follow(self, geometry: Geometry) -> None:
        """Give each shape's wall the patches that lie on it."""
        walls = {SURFACE: [BULK]}
        conditions: dict[str, sympy.Expr] = {SURFACE: sympy.S.One}
        for membrane in geometry.membranes:
            if membrane.between:  # It is the wall of the inner one of the two.
                pairs = membrane.between, membrane.between[::-1]
                walls[membrane.name] = [inner for inner, outer in pairs if self._lies_in(inner, outer)]
            else:
                walls[membrane.name] = walls[membrane.of or SURFACE]
            conditions[membrane.name] = condition = conditions[membrane.of or SURFACE]
            if membrane.where is None:
                continue
            conditions[membrane.name] = condition = both(condition, membrane.where)
            with located(f"membranes.{membrane.name}.where"):
                cuts = [of_points(level, self.unit) for level in borders(membrane.where)]
            for name in walls[membrane.name]:
                if cuts and (shell := self.shells[name]).faces:
                    patches = [*shell.patches, of_points(condition, self.unit)]
                    self.shells[name] = replace(shell, cuts=[*shell.cuts, *cuts], patches=patches)
        self._resolve_patches()

    def _lies_in(self, inner: str, outer: str) -> bool:
        if not {inner, outer} <= self.shells.keys():
            return False
        return closed_surfaces.encloses(self.shells[outer].mesh, self.shells[inner].mesh.points[0])

    def _resolve_patches(self) -> None:
        for name in (name for name, shell in self.shells.items() if shell.patches):
            for _ in range(MESHING.most_wall_rounds):
                if not len(faults := self.shells[name].unresolved()):
                    break
                self._refine(name, self.shells[name].near(faults))
            else:
                raise InputError(
                    f"the mesh cannot follow the border of a patch near "
                    f"{format_point(self.unit * faults[0])}. "
                    "Write its `where` with smooth expressions."
                )

    def _refine(self, name: str, marked: Array) -> None:
        mesh = self.shells[name].mesh
        if len(mesh.cells) > self.budgets[name]:
            raise InputError(
                f"the wall of {_called(name)} needs too many facets near "
                f"{format_point(self.unit * mesh.points[mesh.cells[marked.argmax()]])}: it comes very close "
                "to another wall there, or a patch's border is too intricate."
            )
        self.shells[name] = self.shells[name].refined(marked)


def _called(name: str) -> str:
    return "the cell" if name == BULK else f"'{name}'"
