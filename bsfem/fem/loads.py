"""The weak form of each term, as matrices that act on expressions at the nodes. All calls are collective."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from petsc4py import PETSc

from bsfem.errors import InputError
from bsfem.fem.product_space import ProductSpace
from bsfem.fem.rough_data import weight_corrections
from bsfem.fem.spaces import LagrangeSpace, NodalSpace
from bsfem.fem.stabilisation import subgrid_viscosity
from bsfem.mesh.level_sets import of_points
from bsfem.model.clipping import clipped
from bsfem.model.coefficients import separated, shape_parameters, with_shapes_fixed
from bsfem.model.expressions.symbols import POSITION, level_of
from bsfem.model.layout import Layout, Tags
from bsfem.model.model import Model
from bsfem.model.switches import switches_in
from bsfem.model.terms import Advection, Term


@dataclass(frozen=True, eq=False)
class Load:
    """An expression that is evaluated at the nodes of a space, and enters one species' equation by a matrix.

    A source enters by the mass matrix, a drift by a gradient, and -D u by the stiffness matrix. A constraint
    takes the place of all else at its nodes. Where the nodes miss a jump or a peak of a factor g(x) of a
    source, a *correction* makes up for it. Another stabilises a fast flow.
    """

    species: int
    term: Term
    expression: sympy.Expr
    space: NodalSpace
    is_constraint: bool = False
    is_correction: bool = False
    mean_diffusion: sympy.Expr | None = None  # its part of the mean of D over the species' regions

    def is_of(self, *kinds: type[Term]) -> bool:
        """Tell whether it is the main part of a term of some types."""
        return type(self.term) in kinds and not self.is_correction


def loads(model: Model, space: ProductSpace, end: float) -> Iterator[tuple[Load, Any]]:
    """Yield every load of a model, with its matrix. `end` is the last time at which it is used."""
    domain = space.domain
    for i, term, tags in _smooth_terms(model, domain.layout):
        form = term.weak_form(model.species[i].symbol)
        own = space.factors[i]
        here = domain.space(tags)
        if form.constraint is not None:
            matrix = own.trace(here).transpose(PETSc.Mat())
            yield Load(i, term, form.constraint, here, is_constraint=True), matrix
        if form.source != 0 and _is_uniform(model, i, form.source):  # One value does for all the nodes.
            matrix = own.mass if here is space.homes[i] else own.mass * (here.measure / own.measure)
            yield Load(i, term, clipped(model, form.source), own), matrix
        elif form.source != 0:
            yield Load(i, term, clipped(model, form.source), here), _lifted(own, here, here.mass)
        for axis, drift in form.drift.items():
            if axis in domain.axes:
                yield Load(i, term, clipped(model, drift), here), _lifted(own, here, here.gradients[axis])
        if form.diffusion != 0:
            factor, matrix, mean = _stiffness(model, space, term, form.diffusion, here)
            deviation = model.species[i].symbol - level_of(model.names[i])
            share = sympy.Float(mean * here.measure / own.measure, 17)
            yield (
                Load(i, term, -factor * deviation, here, mean_diffusion=share * factor),
                _lifted(own, here, matrix),
            )
    yield from _corrections(model, space)
    for i, species in enumerate(model.species):
        own = space.factors[i]
        if not (flows := species.of_kind(Advection)) or not isinstance(own, LagrangeSpace):
            continue
        if (matrix := subgrid_viscosity(model, species, own, end)) is not None:
            yield (
                Load(i, flows[0], level_of(species.name) - species.symbol, own, is_correction=True),
                matrix,
            )


def structural_parameters(model: Model) -> frozenset[str]:
    """Return the parameters whose values are in the matrices."""
    names: set[str] = set()
    for species in model.species:
        for term in species.equation:
            form = term.weak_form(species.symbol)
            names |= shape_parameters(model, form.source)
            switched = (
                symbol for switch in switches_in(model, term.expression) for symbol in switch.free_symbols
            )
            names |= {symbol.name for symbol in switched if symbol not in POSITION}
            names |= {symbol.name for symbol in _factored(form.diffusion)[1].free_symbols - set(POSITION)}
    return frozenset(names)


def _smooth_terms(model: Model, layout: Layout) -> Iterator[tuple[int, Term, Tags]]:
    """The terms with their species and supports, divided wherever they or their species jump."""
    for i, term, tags in layout.supported_terms(model):
        for part in layout.smooth_parts(model, tags, term.expression, model.species[i].symbol):
            yield i, layout.term_within(part, model, term), part


def _is_uniform(model: Model, species: int, source: sympy.Expr) -> bool:
    """Whether it is a well-mixed species' term, and the same everywhere."""
    varying = [other.symbol for other in model.species if not other.mixed]
    return model.species[species].mixed and not source.has(*varying, *POSITION)


def _factored(diffusion: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    """D as a factor that holds no position, and the rest."""
    return diffusion.as_independent(*POSITION, as_Add=False)


def _stiffness(
    model: Model, space: ProductSpace, term: Term, diffusion: sympy.Expr, here: LagrangeSpace
) -> tuple[sympy.Expr, Any, float]:
    """∫ D ∇u·∇v as a factor and a matrix; and the mean of the coefficient in that matrix."""
    factor, shape = _factored(diffusion)
    if shape == 1:
        return factor, here.stiffness, 1.0
    points = here.quadrature_points()
    values = of_points(model.numeric(shape))(points.reshape(-1, 3))
    with np.errstate(invalid="ignore"):
        is_valid = (model.value(factor) * values >= 0) & np.isfinite(values)
    faults, count, amount = space.global_sum([np.sum(~is_valid), len(values), values.sum()])
    if faults:
        raise InputError(f"{term.key}: it is negative, or not finite, in a part of its region.")
    return factor, here.weighted_stiffness(values.reshape(points.shape[:2])), amount / count


def _corrections(model: Model, space: ProductSpace) -> Iterator[tuple[Load, Any]]:
    domain = space.domain
    parts = [
        (i, term, tags, rest, weight)
        for i, term, tags in _smooth_terms(model, domain.layout)
        if (source := term.weak_form(model.species[i].symbol).source).has(*POSITION)
        for rest, weight in separated(with_shapes_fixed(model, clipped(model, source))).items()
        if weight.has(*POSITION)
    ]
    for tag in sorted({tag for part in parts for tag in part[2]}):
        acting = [part for part in parts if tag in part[2]]
        weights = list(dict.fromkeys(part[4] for part in acting))
        cells = np.empty((0, 1), int)
        blocks = np.empty((len(weights), 0, 1, 1))
        if serial := domain.serial:
            mesh = serial.part(frozenset([tag]))[0]
            rough, blocks = weight_corrections(mesh, weights)
            cells = mesh.cells[rough]
        if space.comm.bcast(len(cells)):
            here = domain.space(frozenset([tag]))
            matrices = [here.from_blocks(cells, own) for own in blocks]
            for i, term, _, rest, weight in acting:
                matrix = _lifted(space.factors[i], here, matrices[weights.index(weight)])
                yield Load(i, term, rest, here, is_correction=True), matrix


def _lifted(own: NodalSpace, space: LagrangeSpace, matrix: Any) -> Any:
    """A space's matrix with the rows of a species' own space."""
    return matrix if space is own else own.trace(space).transposeMatMult(matrix)
