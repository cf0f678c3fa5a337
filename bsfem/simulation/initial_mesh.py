"""The first mesh of a case. It is only a guess: the run measures its error, and refines it if need be."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bsfem.analysis.ground.ball import Ball
from bsfem.analysis.linear.linearisation import Linearisation
from bsfem.analysis.scope import has_linear_bulk, model_on_ball
from bsfem.case.case import Case
from bsfem.discretisation import StoredSolution
from bsfem.errors import BsfemError, log
from bsfem.mesh.adapt.fitting import fitted
from bsfem.mesh.description import Geometry
from bsfem.mesh.generate.build import PER_WIDTH, build
from bsfem.mesh.generate.solids import extent
from bsfem.mesh.shapes import SHAPES
from bsfem.mesh.tagged_mesh import TaggedMesh
from bsfem.model.coefficients import shapes
from bsfem.model.expressions.symbols import POSITION, TIME
from bsfem.model.kinetics import bulk_terms, membrane_terms
from bsfem.model.species import SURFACE
from bsfem.simulation.ground import ball_ground_states
from bsfem.simulation.options import FIRST_MESH

SIZE_RATIO = 2 ** (1 / 8)  # between the sizes that a first mesh may have


def first_mesh(case: Case, stored: StoredSolution | None = None) -> tuple[dict[str, Any], TaggedMesh]:
    """Return the geometry keys that were chosen, as changes to the case, and the mesh.

    A run that may refine takes over the mesh of the `stored` one that it starts from, if that has its cell.
    """
    chosen = {} if case.geometry.file else _first_guess(case)
    if stored and case.geometry.adapt and _is_same_cell(stored.case.geometry, case.geometry):
        chosen = {key: getattr(stored.case.geometry, key) for key in chosen}
        tagged_mesh = stored.tagged_mesh
    else:
        tagged_mesh = build(replace(case.geometry, **chosen))
    replace(tagged_mesh.layout, broken=()).check(case.model)
    tagged_mesh = fitted(tagged_mesh, case.model, replace(case.geometry, **chosen))
    _warn_of_slips(case, tagged_mesh)
    if chosen and not case.geometry.size:
        _warn_of_cost(case, tagged_mesh)
    chosen |= {
        "degree": tagged_mesh.mesh.degree,
        "tolerance": case.geometry.tolerance,
        "adapt": case.geometry.adapt,
    }
    return {f"geometry.{key}": value for key, value in chosen.items()}, tagged_mesh


def _is_same_cell(before: Geometry, geometry: Geometry) -> bool:
    """Whether both have the same built-in shapes and regions, with no other degree asked for."""
    sizes: dict[str, Any] = dict.fromkeys(("size", "interior_size", "grading", "degree"))
    is_same = replace(before, **sizes) == replace(geometry, **sizes)
    return is_same and not geometry.files and geometry.degree in (None, before.degree)


def _first_guess(case: Case) -> dict[str, Any]:
    geometry = case.geometry
    name = geometry.shape or "ball"
    shape = SHAPES[name]
    width = extent(name, geometry.lengths)[0]
    if _quadratics_are_cheaper(case):
        size = FIRST_MESH.quadratic_size * width
        return {"degree": 2, "size": size, "interior_size": 2 * size, "grading": 1}
    degree = geometry.degree or (2 if geometry.size else 3)
    pattern, layer = _ground_lengths(case)
    wall_pattern = pattern * (FIRST_MESH.layer_margin if layer < pattern else 1)
    share = PER_WIDTH[degree] * max(min(1, FIRST_MESH.per_pattern * wall_pattern / width), FIRST_MESH.finest)
    share *= 1 if shape.dimension == 3 else FIRST_MESH.flat_share
    # A long or flat cell would start with a great many cells of the size that its width asks for.
    stretch = max(shape.half_widths(**geometry.lengths)) / width
    width *= min(
        max(stretch / 2, 1), FIRST_MESH.round_coarsening if shape.round else FIRST_MESH.box_coarsening
    )
    if _varies_inside(case) and not (geometry.size or geometry.bodies):
        size = width * min(_rounded(share), FIRST_MESH.filled_size)
        inside = {"interior_size": geometry.interior_size or size, "grading": geometry.grading or 1}
        return {"degree": degree, "size": size, **inside}
    size = geometry.size or width * _rounded(share)
    # A boundary layer wants cells that are thin at the surface, and not much larger beneath.
    thickness = layer * PER_WIDTH[degree] / PER_WIDTH[3]
    interior = 2 * size if size < 2 * thickness else min(2 * size, max(size, width))
    interior = geometry.interior_size or (size if _reacts_inside(case) else interior)
    grading = round(2 * min(max(min(interior, width) / (4 * thickness), 1), 3)) / 2
    if grading > 1 and not geometry.size and _amplitude_error(case, pattern) > geometry.tolerance:
        size = width * _rounded(share / SIZE_RATIO)
        interior = geometry.interior_size or size
        grading = round(4 * min(max(interior / (FIRST_MESH.layers_per_cell * thickness), 1), 3)) / 4
    grading = geometry.grading or grading if shape.round and not geometry.compartments else 1
    return {"degree": degree, "size": size, "interior_size": interior, "grading": grading}


def _quadratics_are_cheaper(case: Case) -> bool:
    """Whether the curvature of a long or flat wall would force costly cubic cells on a smooth solution.

    The wall's area in units of its width gives the number of cells. A ball has the fewest, so the surplus
    over a ball's, times the species, predicts the unknowns that only the shape asks for.
    """
    geometry = case.geometry
    shape = SHAPES[geometry.shape or "ball"]
    is_given = geometry.size or geometry.interior_size or geometry.degree or geometry.grading
    is_smooth = len(geometry.regions) == 2 and not _varies_inside(case)
    is_curved_solid = shape.round and shape.dimension == 3 and not geometry.axisymmetric
    if is_given or not (is_smooth and is_curved_solid) or geometry.tolerance < FIRST_MESH.quadratic_tolerance:
        return False
    a, b, c = np.array(shape.half_widths(**geometry.lengths)) / shape.width(geometry.lengths)
    balls = (a * b + b * c + c * a) / 3  # about its area over a ball's
    return bool((balls - 1) * len(case.model.species) > FIRST_MESH.costly_surplus)


def _amplitude_error(case: Case, pattern: float) -> float:
    """The relative error that large, graded cells in a boundary layer may cause in a pattern's amplitude.

    They shift the growth rate λ by a share of the rate of activation, and the amplitude goes as √λ. A mode
    that oscillates adds up such errors from cycle to cycle, without bound.
    """
    if pattern == math.inf:
        return 0.0
    model = model_on_ball(case)
    activation = min(d for s in model.surface if (d := model.value(s.diffusion))) / pattern**2
    with suppress(BsfemError):
        roots = Linearisation(Ball(case), ball_ground_states(case)[0]).leading_growth(0)
        if any(root.real > 0 and root.imag for root in roots):
            return math.inf
        return FIRST_MESH.layer_shift * activation / (2 * abs(max(root.real for root in roots)) + 1e-300)
    return math.inf


def _reacts_inside(case: Case) -> bool:
    """Whether the bulk can make features of its own."""
    model = case.model
    return bool(bulk_terms(model).nonlinear()) or any(s.reaction.has(*POSITION) for s in model.bulk)


def _rounded(share: float) -> float:
    """Round down to a geometric sequence, so that nearby parameter values share one mesh."""
    return float(f"{SIZE_RATIO ** math.floor(math.log(share, SIZE_RATIO)):.3g}")


def _varies_inside(case: Case) -> bool:
    """Whether bulk data are more than polynomials in the position."""
    model = case.model
    data = [part for s in model.bulk for part in (s.initial, s.reaction, s.diffusion)]
    return any(
        shape.is_Function
        for shape in shapes(map(model.numeric, data), [*POSITION, TIME])
        if shape.has(*POSITION)
    )


def _ground_lengths(case: Case) -> tuple[float, float]:
    """The shortest √(d / self-activation), and √(D / rate) in the bulk; inf where the theory gives none."""
    states = []
    with suppress(BsfemError):
        states = ball_ground_states(case) if has_linear_bulk(case) else []
    if not states:
        return math.inf, math.inf
    model = model_on_ball(case)
    b = len(model.bulk)
    parameters = list(model.parameters.values())
    diffusion = np.array([math.inf if s.mixed else model.value(s.diffusion) for s in model.species])
    activation = np.nan_to_num(
        membrane_terms(model).at_rows(parameters, states[0][None])[1][0].diagonal()[b:]
    )
    decay = np.abs(bulk_terms(model).at_rows(parameters, states[0][None, :b])[1][0].diagonal())
    # The surface changes at about its rate of activation, and the bulk follows only to a depth.
    rates = decay + activation.max(initial=0) / 4 + 1 / (case.time.end or math.inf)
    with np.errstate(all="ignore"):
        patterns = np.sqrt(diffusion[b:] / activation)[(diffusion[b:] > 0) & (activation > 0)]
        layers = np.sqrt(diffusion[:b] / rates)[[species.flux != 0 for species in model.bulk]]
    return patterns.min(initial=math.inf), layers.min(initial=math.inf)


def _warn_of_cost(case: Case, tagged_mesh: TaggedMesh) -> None:
    homes = (tagged_mesh.layout.home(species) for species in case.model.species if not species.mixed)
    if (count := sum(len(tagged_mesh.part(home)[1]) for home in homes)) > case.geometry.budget:
        log.warning(
            f"the first mesh has {count:,} unknowns, which is more than geometry.budget. To start on a "
            "coarser one, give geometry.size, with geometry.adapt = true."
        )


def _warn_of_slips(case: Case, tagged_mesh: TaggedMesh) -> None:
    model = case.model
    size = float(tagged_mesh.region(SURFACE).edge_lengths().mean())
    constants = [model.numeric(species.diffusion) for species in model.species]
    if max(float(d) if d.is_Rational else 0 for d in constants) * (case.output.every or 0) > 1e13 * size**2:
        log.warning(
            f"diffusion is so fast for cells of size {size:.2g} that rounding will slow the run. "
            "Is the mesh in metres and the model in micrometres? Then set geometry.scale = 1e6."
        )
    upward = any(
        s.uses(POSITION[2]) or s.initial.has(POSITION[2]) or any(s.velocity[2:]) for s in model.species
    )
    if tagged_mesh.mesh.dimension == 2 and upward and not tagged_mesh.mesh.revolved:
        log.warning("the case uses the third coordinate, which is 0 on a 2D shape.")
