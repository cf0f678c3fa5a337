"""Fitting a mesh to a model's data: cutting it along their jumps, and refining it in thin bands of diffusion.

A jump that the mesh cannot be made to follow is left to quadrature, and to the error estimate.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.mesh import curved
from bsfem.mesh.adapt.bisection import measure_table, refined
from bsfem.mesh.adapt.cutting import Cutter, cells_or_membranes, sides
from bsfem.mesh.description import Geometry
from bsfem.mesh.level_sets import borders, linearised, of_points
from bsfem.mesh.options import FITTING
from bsfem.mesh.roughness import missed_contrasts, rough_diffusions
from bsfem.mesh.simplex import Mesh, basis
from bsfem.mesh.tagged_mesh import TaggedMesh
from bsfem.mesh.zones import Jump, immobile_pieces, with_zones, without_zones
from bsfem.model.expressions.intervals import Enclosures
from bsfem.model.expressions.symbols import POSITION
from bsfem.model.layout import Layout
from bsfem.model.model import Model
from bsfem.model.species import Species
from bsfem.model.switches import switch_name, switches_in
from bsfem.model.terms import Diffusion, Dirichlet


def fitted(tagged_mesh: TaggedMesh, model: Model, geometry: Geometry) -> TaggedMesh:
    """Return the mesh with zones for the jumps that it follows. A file's changes only if it may adapt."""
    known = {name for subdomain in tagged_mesh.layout.subdomains for name, _ in subdomain.switches}
    if not tagged_mesh.layout.broken:  # Otherwise it is an earlier run's, whose species keep their jumps.
        tagged_mesh = without_zones(tagged_mesh)
    jumps = _jumps(model, tagged_mesh)
    if new := [jump for jump in jumps if jump.name not in known]:
        tagged_mesh, followed = _Fitter(tagged_mesh, geometry, new).run()
        jumps = [jump for jump in jumps if jump not in new or jump in followed]
    tagged_mesh = with_zones(tagged_mesh, jumps)
    if geometry.adapt:
        tagged_mesh = _with_bands_resolved(tagged_mesh, model, geometry)
    return immobile_pieces(tagged_mesh, model)


def _jumps(model: Model, tagged_mesh: TaggedMesh) -> list[Jump]:
    """Those of the terms, and of the initial values of species that may not diffuse."""
    layout = tagged_mesh.layout
    data = []  # expressions, where they act, and whether they make a species or its gradient jump
    for species in model.species:
        is_smoothed = species.mixed or _diffuses_everywhere(model, layout, species)
        for term in (term for term in species.equation if not isinstance(term, Dirichlet)):
            is_sharp = isinstance(term, Diffusion) or not is_smoothed
            data.append((term.expression, layout.support(species, term), is_sharp))
        if not is_smoothed:
            data.append((species.initial, layout.home(species), True))
    jumps: dict[str, Jump] = {}
    for expression, tags, is_sharp in data:
        for switch in switches_in(model, expression):
            name = switch_name(model, switch)
            known = jumps.get(name, Jump(name, model.numeric(switch), on_membranes=True, is_sharp=False))
            on_membranes = known.on_membranes and layout.is_membrane(tags)
            jumps[name] = replace(known, on_membranes=on_membranes, is_sharp=known.is_sharp or is_sharp)
    return sorted(jumps.values(), key=lambda jump: not jump.is_sharp)


def _diffuses_everywhere(model: Model, layout: Layout, species: Species) -> bool:
    """Whether it surely does: its coefficient is not 0, for any values of the switches in it."""
    tags: set[int] = set()
    for term in species.of_kind(Diffusion):
        diffusion = model.numeric(term.expression)
        if diffusion != 0 and (not any(switches_in(model, diffusion)) or Enclosures({})(diffusion)[0] > 0):
            tags |= layout.support(species, term)
    return tags == layout.home(species)


class _Fitter:
    """Refines a mesh until the levels of some jumps are nearly flat in its cells, and can be cut along."""

    def __init__(self, tagged_mesh: TaggedMesh, geometry: Geometry, jumps: Sequence[Jump]) -> None:
        self.first = tagged_mesh
        self.geometry = geometry
        self.unit = 2.0 ** np.round(np.log2(np.ptp(tagged_mesh.mesh.points, axis=0).max() / 2))
        self.may_change = geometry.adapt or not geometry.file
        self.most_nodes = 0.0
        self.levels: dict[Jump, list[sympy.Expr]] = {}
        for jump in jumps:
            with suppress(InputError):  # It has too many parts.
                factors = (f for level in borders(jump.switch) for f in sympy.Mul.make_args(level))
                self.levels[jump] = [factor for factor in factors if factor.has(*POSITION)]

    def run(self) -> tuple[TaggedMesh, list[Jump]]:
        """Return the new mesh, and the jumps that it follows. One that fails leaves no trace."""
        jumps = list(self.levels)
        while jumps:
            tagged_mesh, failed = self._attempt(jumps)
            if failed is None:
                return tagged_mesh, jumps
            jumps.remove(failed)
        return self.first, []

    def _attempt(self, jumps: list[Jump]) -> tuple[TaggedMesh, Jump | None]:
        uncut = self.first
        is_sharp = any(jump.is_sharp for jump in jumps)
        room = FITTING.budget_share * self.geometry.budget
        self.most_nodes = len(uncut.mesh.points) + (room if is_sharp else min(room, FITTING.spare_nodes))
        for jump in jumps:
            if (finer := self._resolved(uncut, jump)) is None:
                return uncut, jump
            uncut = finer
        for _ in range(FITTING.most_attempts):
            tagged_mesh = self._cut(uncut, jumps)
            faults = {jump: points for jump in jumps if len(points := self._faults(tagged_mesh, jump))}
            if not faults:
                has_room = len(with_zones(tagged_mesh, jumps).layout.subdomains) <= FITTING.most_subdomains
                return tagged_mesh, None if has_room else jumps[-1]
            if (
                finer := self._refined(uncut, _nearest(uncut.mesh, np.vstack(list(faults.values()))))
            ) is None:
                break
            uncut = finer
        return uncut, list(faults)[-1]

    def _resolved(self, tagged_mesh: TaggedMesh, jump: Jump) -> TaggedMesh | None:
        current: TaggedMesh | None = tagged_mesh
        while current:
            part = cells_or_membranes(current, jump.on_membranes)
            is_large = part.edge_lengths().max(axis=1) > FITTING.least_size * self.unit
            marks = is_large & np.any([_is_bent(part, level) for level in self.levels[jump]], axis=0)
            if not marks.any():
                break
            current = self._refined(current, _in_table(current, jump.on_membranes, marks))
        return current

    def _refined(self, tagged_mesh: TaggedMesh, marks: Array) -> TaggedMesh | None:
        return _bisected(tagged_mesh, marks, self.geometry, self.most_nodes) if self.may_change else None

    def _cut(self, tagged_mesh: TaggedMesh, jumps: list[Jump]) -> TaggedMesh:
        if not self.may_change:
            return tagged_mesh
        cutter = Cutter(tagged_mesh, self.geometry, self.unit)
        done: set[sympy.Expr] = set()
        for jump in sorted(jumps, key=lambda jump: jump.on_membranes):
            for level in self.levels[jump]:
                if not done & {level, -level}:
                    cutter.cut(of_points(level, self.unit), jump.on_membranes)
                    done.add(level)
        return cutter.result

    def _faults(self, tagged_mesh: TaggedMesh, jump: Jump) -> Array:
        """The middles of the cells that stray the most across the jump, if too much strays in all."""
        part = cells_or_membranes(tagged_mesh, jump.on_membranes)
        centres = curved.centres(part)
        measures = part.measures()
        strays = sum(_strays(part, level, self.unit) for level in self.levels[jump])
        # What strays is about a parabola over a facet.
        sections = (
            part.edge_lengths().max(axis=1) ** (part.dimension - 1)
            * {1: 1, 2: 2 / 3, 3: 1 / 8}[part.dimension]
        )
        strays = np.minimum(strays * sections, measures)
        zones = np.bincount(np.unique(of_points(jump.switch)(centres), return_inverse=True)[1], measures)
        allowed = FITTING.misplaced * self.geometry.tolerance * zones.min()
        order = np.argsort(strays)
        return (
            centres[order[np.cumsum(strays[order]) > allowed / 2]] if strays.sum() > allowed else centres[:0]
        )


def _is_bent(part: Mesh, level: sympy.Expr) -> Array:
    """Tell which cells a level may pass through without being nearly linear in them."""
    nodes = part.points[part.cells]
    margins = FITTING.bulge * np.ptp(nodes, axis=1)
    lows = nodes.min(axis=1) - margins
    highs = nodes.max(axis=1) + margins
    bounds = Enclosures(dict(zip(POSITION, zip(lows.T, highs.T, strict=True), strict=True)))(level)
    rows = np.flatnonzero((bounds[0] < 0) & (bounds[1] > 0))
    grid = curved.grid(part.dimension, 4)
    function = of_points(level)
    corners = function(part.points)[part.corners[rows]]
    # On the curved cell, since a level may cut off a part of its bulge and pass none of its corners.
    points = basis(part.degree, grid) @ nodes[rows]
    values = function(points.reshape(-1, 3)).reshape(len(rows), len(grid))
    with np.errstate(all="ignore"):
        bends = np.abs(values - corners @ grid.T).max(axis=1)
        is_clear = (np.ptp(np.sign(values), axis=1) == 0) & (np.abs(values).min(axis=1) > bends / 2)
        is_curved = ~is_clear & (bends > FITTING.most_bend * np.ptp(corners, axis=1))
        # Samples can miss a narrow peak, but bounds cannot.
        reach = FITTING.hidden * np.ptp(values, axis=1)
        is_hidden = np.abs(values).min(axis=1) > reach
        is_hidden &= np.isfinite(bounds[1] - bounds[0])[rows]
    marks = np.zeros(len(part.cells), dtype=bool)
    marks[rows] = is_curved | is_hidden
    return marks


def _strays(part: Mesh, level: sympy.Expr, unit: float) -> Array:
    """How far each cell reaches across a level."""
    function = of_points(level)
    shapes = basis(part.degree, curved.grid(part.dimension, 2 * part.degree))
    depths = np.zeros(len(part.cells))
    signs = sides(part, function)
    for rows in curved.chunks(len(part.cells)):
        points = shapes @ part.points[part.cells[rows]]
        is_across = function(points.reshape(-1, 3)).reshape(points.shape[:2]) * signs[rows, None] < 0
        distances = np.abs(linearised([of_points(level, unit)], points[is_across] / unit)[0][:, 0])
        np.maximum.at(depths[rows], np.nonzero(is_across)[0], unit * np.nan_to_num(distances, posinf=0))
    return depths


def _with_bands_resolved(tagged_mesh: TaggedMesh, model: Model, geometry: Geometry) -> TaggedMesh:
    """Refine wherever the nodes miss a barrier or a channel of diffusion, as far as the budget allows."""
    most_nodes = len(tagged_mesh.mesh.points) + FITTING.budget_share * geometry.budget
    diffusions = list(dict.fromkeys((tag, d) for _, tag, d in rough_diffusions(model, tagged_mesh.layout)))
    least = FITTING.least_size * np.ptp(tagged_mesh.mesh.points, axis=0).max()
    current = tagged_mesh
    while diffusions:
        marks = np.zeros(current.tags.shape, dtype=bool)
        for tag, diffusion in diffusions:
            part = current.part(frozenset([tag]))[0]
            is_missed = missed_contrasts(part, diffusion) > FITTING.missed_contrast
            marks[current.places(tag)] |= is_missed & (part.edge_lengths().max(axis=1) > least)
        if not marks.any():
            break
        if (finer := _bisected(current, marks, geometry, most_nodes)) is None:
            return tagged_mesh  # The run refines where it matters, and warns.
        current = finer
    return current


def _in_table(tagged_mesh: TaggedMesh, on_membranes: bool, marks: Array) -> Array:
    """Lay out marks of `cells_or_membranes` as the mesh's tags are."""
    table = np.zeros(tagged_mesh.tags.shape, dtype=bool)
    is_membrane = np.arange(table.shape[1]) > 0
    table[(tagged_mesh.tags >= 0) & (is_membrane == on_membranes)] = marks
    return table


def _nearest(mesh: Mesh, points: Array) -> Array:
    """Mark the two cells that are nearest each of some points, in a table like the tags."""
    from scipy.spatial import KDTree

    table = np.zeros((len(mesh.cells), mesh.dimension + 2), dtype=bool)
    table[KDTree(curved.centres(mesh)).query(points, min(2, len(mesh.cells)))[1], 0] = True
    return table


def _bisected(tagged_mesh: TaggedMesh, marks: Array, geometry: Geometry, most: float) -> TaggedMesh | None:
    sizes = np.where(marks, 0.7 * measure_table(tagged_mesh.mesh), np.inf)
    finer, steps = refined(tagged_mesh, sizes, geometry, most)
    return finer if steps else None
