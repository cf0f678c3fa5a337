"""The mesh of a case, sized by the model's own length scales."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bsfem.analysis.harmonics import sphere_rule
from bsfem.analysis.scope import outside_theory
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.errors import BsfemError, log
from bsfem.geometry.anatomy import Anatomy
from bsfem.geometry.building import build
from bsfem.geometry.description import Geometry
from bsfem.geometry.levels import of_points
from bsfem.geometry.shapes import SHAPES
from bsfem.geometry.simplex import Mesh
from bsfem.geometry.solids import extent
from bsfem.model.kinetics import bulk_terms, membrane_terms
from bsfem.model.model import Model
from bsfem.model.parser import exact
from bsfem.model.program import Program
from bsfem.model.species import BULK, SURFACE, Species
from bsfem.model.symbols import GROUND, POSITION, TIME
from bsfem.simulation.ground import ball_ground_states

# Cell sizes that give about 0.3%, for degree 3, in units of each length; and the factor for each degree.
PER_WIDTH, PER_PATTERN, PER_LAYER = 0.55, 3.3, 5.5
BY_DEGREE = {1: 0.18, 2: 0.55, 3: 1.0}
MOST_SURFACE_NODES = 12_000  # for a size that the user did not choose


@dataclass(frozen=True)
class Scales:
    """The shortest lengths of a model; inf where it has none."""

    pattern: float  # sqrt(d / self-activation), or the width of the initial data
    layer: float  # sqrt(D / rate) in the bulk
    structured_bulk: bool  # the interior has features of its own
    fastest_diffusion: float


def resolve(case: Case) -> tuple[dict[str, float], Anatomy]:
    """The geometry keys that were chosen, as changes to the case, and the mesh. Not collective."""
    geometry = case.geometry
    chosen: dict[str, Any]
    if geometry.file:
        anatomy = build(geometry)
        mesh, skin = anatomy.mesh, anatomy.region(SURFACE)
        model = anatomy.layout.sized(case.model, anatomy.measure)
        samples = (part.points[:: 1 + len(part.points) // 2000] for part in (skin, mesh))
        scales, chosen = length_scales(case, model, *samples), {"degree": mesh.degree}
    else:
        scales, chosen = _first_guess(case)
        anatomy = build(replace(geometry, **chosen))
        anatomy.layout.check(case.model)
    _warn(case, anatomy.mesh, scales, chosen.get("grading", 1.0))
    return {f"geometry.{key}": value for key, value in chosen.items()}, anatomy


def _first_guess(case: Case) -> tuple[Scales, dict[str, Any]]:
    geometry, name = case.geometry, case.geometry.shape or "ball"
    shape, (width, area, volume) = SHAPES[name], extent(name, geometry.lengths)
    degree = geometry.degree or (2 if geometry.size else 3)
    measures = {s.name: exact(volume if s.domain == BULK else area) for s in case.model.species}
    scales = length_scales(case, case.model.sized(exact(volume), exact(area), measures), *_samples(geometry))
    fit = BY_DEGREE[degree]
    wanted = fit * min(PER_WIDTH * width, PER_PATTERN * scales.pattern, PER_LAYER * scales.layer)
    if shape.dimension == 3:
        wanted = max(wanted, degree * math.sqrt(area / MOST_SURFACE_NODES))
    else:  # Cells are cheap in 2D.
        wanted = max(0.4 * wanted, degree * area / 1500)
    # Rounded to a ladder, so that nearby parameter values share one mesh.
    size = geometry.size or float(f"{width * 2 ** (math.floor(8 * math.log2(wanted / width)) / 8):.3g}")
    interior = 2 * size if size < 2 * fit * scales.layer else min(2 * size, max(size, fit * width / 2))
    interior = geometry.interior_size or (size if scales.structured_bulk else interior)
    layers = (
        min(interior, width) / (2.5 * fit * scales.layer) if shape.round and not geometry.compartments else 1
    )
    grading = geometry.grading or round(2 * min(max(layers, 1), 3)) / 2
    return scales, {"degree": degree, "size": size, "interior_size": interior, "grading": grading}


def _samples(geometry: Geometry) -> tuple[Array, Array]:
    """Points of the ellipsoid with a shape's half-widths: on it, and inside it."""
    shape = SHAPES[geometry.shape or "ball"]
    directions = sphere_rule(40)[0][:, : shape.dimension]
    outline = (
        directions / np.linalg.norm(directions, axis=1, keepdims=True) * shape.half_widths(**geometry.lengths)
    )
    outline = np.pad(outline, ((0, 0), (0, 3 - shape.dimension)))
    return outline, outline * np.random.default_rng(0).random((len(outline), 1)) ** (1 / 3)


def length_scales(case: Case, model: Model, outline: Array, inside: Array) -> Scales:
    """From the kinetics' slopes at the states that a run may visit, and at sample points of the shape."""
    b, parameters = len(model.bulk), list(model.parameters.values())
    diffusion = np.array([_typical_diffusion(model, s, inside) for s in model.species])
    ground = np.array([1.0 if s.guess is None else model.value(s.guess) for s in model.species])
    if not outside_theory(case):
        with suppress(BsfemError):
            ground = next(iter(ball_ground_states(case)), ground)
    inputs = [*model.parameter_symbols, *POSITION, TIME, GROUND]
    programs = [Program([s.initial], inputs) for s in model.species]

    def initial(x: Array) -> Array:
        values = (p(*parameters, *x.T, 0.0, g)[0] for p, g in zip(programs, ground, strict=True))
        return np.transpose([np.broadcast_to(value, len(x)) for value in values])

    def along(x: Array) -> Array:
        """States between the initial one and the ground state."""
        return ground + np.linspace(0, 1, len(x))[np.arange(len(x)) * 37 % len(x), None] * (
            initial(x) - ground
        )

    def data(x: Array, on_surface: bool) -> Array:
        terms, z = (membrane_terms(model), ground) if on_surface else (bulk_terms(model), ground[:b])
        return np.hstack(
            [
                initial(x)[:, b:] if on_surface else initial(x)[:, :b],
                terms.at_rows(parameters, np.tile(z, (len(x), 1)), x.T)[0],
            ]
        )

    with np.errstate(all="ignore"):
        on_surface = np.nan_to_num(
            membrane_terms(model).at_rows(parameters, along(outline), outline.T)[1], posinf=0
        )
        in_bulk = np.nan_to_num(
            bulk_terms(model).at_rows(parameters, along(inside)[:, :b], inside.T)[1], posinf=0, neginf=0
        )
        in_bulk = in_bulk.diagonal(axis1=1, axis2=2)
        activation = np.append(in_bulk.max(axis=0), on_surface.diagonal(axis1=1, axis2=2)[:, b:].max(axis=0))
        lengths = [*np.sqrt(diffusion / activation)[(diffusion > 0) & (activation > 0)]]
        # The surface changes at about its rate of activation, and the bulk follows only to a depth.
        rates = np.abs(in_bulk).max(axis=0) + max(activation.max() / 4, 0) + 1 / (case.time.end or math.inf)
        layers = np.sqrt(diffusion[:b] / rates)[[s.flux != 0 for s in model.bulk]]
        structured = bool((activation[:b] > 0).any())
        for x, is_surface in ((outline, True), (inside, False)):
            nudge, values = 1e-6 * np.ptp(outline), data(x, is_surface)
            steepest = np.linalg.norm(
                [data(x + nudge * e, is_surface) - values for e in np.eye(3)], axis=0
            ).max(axis=0)
            varying = np.ptp(values, axis=0) > 1e-9 * np.abs(values).max(axis=0)
            lengths += [*(0.3 * nudge * np.ptp(values, axis=0) / steepest)[varying]]
            structured |= not is_surface and bool(varying.any())
    return Scales(
        min((x for x in lengths if x > 0), default=math.inf),
        min(layers, default=math.inf),
        structured,
        diffusion[diffusion < math.inf].max(initial=0),
    )


def _typical_diffusion(model: Model, species: Species, points: Array) -> float:
    values = [np.mean(of_points(model.numeric(t.expression))(points)) for t in species.of_kind("diffusion")]
    return math.inf if species.mixed else max(float(np.nan_to_num(min(values, default=0.0))), 0.0)


def _warn(case: Case, mesh: Mesh, scales: Scales, grading: float) -> None:
    model, size = case.model, float(mesh.boundary[0].edge_lengths().mean())
    if scales.fastest_diffusion * (case.output.every or 0) > 1e13 * size**2:
        log.warning(
            f"diffusion is so fast for cells of size {size:.2g} that rounding will slow the run. "
            "Is the mesh in metres and the model in micrometres? Then set geometry.scale = 1e6."
        )
    for what, length, per_length in (
        ("the pattern", scales.pattern, PER_PATTERN),
        ("the bulk's boundary layer", scales.layer, PER_LAYER * grading / 2),
    ):
        if size > 1.7 * (enough := per_length * length * BY_DEGREE[mesh.degree]):
            log.warning(
                f"the mesh is too coarse for {what}, whose length is about {length:.2g}: its surface "
                f"cells measure {size:.2g}. Use cells of {enough:.2g} (geometry.size) "
                "or a higher geometry.degree."
            )
    if mesh.dimension == 2 and (
        model.depends_on(POSITION[2])
        or any(s.initial.has(POSITION[2]) or s.velocity[2:] not in ((), (0,)) for s in model.species)
    ):
        log.warning("the case uses the third coordinate, which is 0 on a 2D shape.")
