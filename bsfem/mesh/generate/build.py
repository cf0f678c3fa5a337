"""From the description of a cell to its mesh and regions."""

from collections.abc import Mapping
from dataclasses import replace

from bsfem.arrays import Array
from bsfem.errors import InputError, located, log
from bsfem.mesh import groups as grouping
from bsfem.mesh.description import Geometry
from bsfem.mesh.generate.gmsh_api import check_size
from bsfem.mesh.generate.solids import check_shape_size, graded, shape_mesh
from bsfem.mesh.groups import Group
from bsfem.mesh.options import MESHING
from bsfem.mesh.shapes import SHAPES
from bsfem.mesh.simplex import Mesh
from bsfem.mesh.tagged_mesh import TaggedMesh, compartments_from_groups, marked
from bsfem.model.species import BULK

PER_WIDTH = {1: 0.099, 2: 0.3025, 3: 0.55}  # by degree: the cell size that follows a wall of unit radius


def build(geometry: Geometry) -> TaggedMesh:
    """Generate or read a geometry's mesh, and tag its regions. Not collective.

    A built-in shape must have its sizes, grading and degree. A file's degree follows from its cells.
    """
    if geometry.bodies and len(geometry.bodies) < len(geometry.compartments):
        raise InputError("compartments: either all are groups of a mesh file, or none is.")
    mesh, labels, groups = _from_file(geometry) if geometry.file else _from_shape(geometry)
    if labels is None:
        labels = compartments_from_groups(mesh, geometry, groups)
    tagged_mesh = marked(
        mesh, labels, [part.name for part in geometry.compartments], geometry.membranes, groups
    )
    is_curved = mesh.degree > 1 and (
        not geometry.bodies or any(body.shape for body in geometry.bodies.values())
    )
    degree = geometry.degree or (
        mesh.degree if is_curved else 2 if len(mesh.cells) <= MESHING.small_file else 1
    )
    check_size(len(mesh.cells), mesh.dimension, degree)
    if geometry.shape:
        tagged_mesh = replace(
            tagged_mesh, mesh=graded(mesh, geometry.shape, geometry.lengths, geometry.grading or 1)
        )
    return tagged_mesh.with_degree(degree)


def _from_shape(geometry: Geometry) -> tuple[Mesh, Array | None, list[Group]]:
    assert geometry.shape and geometry.size and geometry.interior_size and geometry.degree
    labels = None
    if not geometry.axisymmetric:
        check_shape_size(
            geometry.shape, geometry.lengths, geometry.size, geometry.interior_size, geometry.degree
        )
    if geometry.axisymmetric or geometry.bodies or any(part.where is not None for part in geometry.membranes):
        mesh, labels = _nested(geometry, {})
    else:
        mesh = shape_mesh(
            geometry.shape, geometry.lengths, geometry.size, geometry.interior_size, geometry.degree
        )
    faces = [] if SHAPES[geometry.shape].round else grouping.box_faces(mesh)
    return mesh, labels if geometry.bodies else None, faces


def _from_file(geometry: Geometry) -> tuple[Mesh, Array | None, list[Group]]:
    from bsfem.mesh.io.files import ReadOptions, read_mesh, read_surface

    assert geometry.file
    options = ReadOptions(
        geometry.interior_size,
        geometry.cap,
        geometry.image,
        geometry.length,
        geometry.axisymmetric,
    )
    if geometry.bodies:
        surface, groups = read_surface(geometry.file, geometry.scale, geometry.size, options)
        mesh, labels = _nested(geometry, {BULK: surface})
        return mesh, labels, grouping.attached(groups, surface, mesh)
    mesh, groups = read_mesh(geometry.file, geometry.scale, geometry.size, options)
    used = any(part.groups for parts in (geometry.compartments, geometry.membranes) for part in parts)
    if not used and (ignored := grouping.telling(groups, mesh)):
        listing = ", ".join(map(str, ignored[:12]))
        log.warning(
            f"{geometry.file.name} has groups that the case does not use: {listing}. So all its cells are "
            "`bulk` and its whole boundary is `surface`. To use a group, name it as the `group` of a "
            "compartment or a membrane."
        )
    return mesh, None, groups


def _nested(geometry: Geometry, files: Mapping[str, Mesh]) -> tuple[Mesh, Array]:
    from bsfem.mesh.generate.nested_bodies import nested_mesh

    degree = geometry.degree or 2
    files = dict(files)
    sizes = (
        {BULK: min(geometry.size, geometry.interior_size or 0)} if geometry.shape and geometry.size else {}
    )
    for name, body in geometry.bodies.items():
        if body.shape:
            own = PER_WIDTH[degree] * SHAPES[body.shape].width(body.lengths)
            sizes[name] = body.size or min(own, geometry.size or own, geometry.interior_size or own)
        elif body.file:
            from bsfem.mesh.io.files import ReadOptions, read_surface

            with located(f"compartments.{name}.file"):
                files[name] = read_surface(body.file, body.scale, body.size, ReadOptions())[0]
    # Even straight cells are sorted into patches by where their curved forms lie.
    return nested_mesh(geometry, files, sizes, geometry.interior_size or geometry.size, max(degree, 2))
