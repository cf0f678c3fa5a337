"""The hierarchical a posteriori estimate of Bank and Smith (SIAM J. Numer. Anal. 30, 1993), on each rank.

For each species and each surplus function b, the residual of the weak form,

    r = ∫ (source - ∂u/∂t) b + (drift - D ∇u)·∇b,

is evaluated by quadrature. The error's coefficient is r / a(b, b), where a(b, b) = ∫ D |∇b|² + σ b², less the
part that the elements themselves can take. σ is the rate at which an error would fade: the species' own loss,
its speed over the nodes' spacing, and one over the time that it has had to build up.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.core.parameters import Parameters, parameter_inputs
from bsfem.fem.domain import Domain
from bsfem.fem.estimator.options import ESTIMATOR
from bsfem.fem.estimator.surplus import Patch
from bsfem.fem.exchange import SharedEntries
from bsfem.mesh.simplex import unique_rows
from bsfem.model.clipping import clipped
from bsfem.model.coefficients import separated, with_shapes_fixed
from bsfem.model.expressions.program import Program
from bsfem.model.expressions.symbols import POSITION, TIME, mean_of
from bsfem.model.kinetics import derivative
from bsfem.model.layout import Layout
from bsfem.model.model import Model


@dataclass(frozen=True)
class LocalState:
    """A state on this rank's cells. Rows are species, and are 0 at nodes where the species does not live."""

    t: float
    p: Parameters
    fields: Array
    dydt: Array
    means: Array
    fading: Array  # σ, without the loss


class _Equation:
    """The sum of one species' weak forms on one subdomain."""

    def __init__(self, model: Model, layout: Layout, index: int, tag: int) -> None:
        species = model.species[index]
        terms = [term for term in species.equation if tag in layout.support(species, term)]
        forms = [
            layout.term_within(frozenset([tag]), model, term).weak_form(species.symbol) for term in terms
        ]
        self.index = index
        self.is_mixed = species.mixed
        self.is_home = tag in layout.home(species)
        self.is_constrained = any(form.constraint is not None for form in forms)
        self.matters = self.is_home or bool(terms)
        sources = [
            with_shapes_fixed(model, clipped(model, form.source)) for form in forms if form.source != 0
        ]
        self.source = source = sympy.Add(*sources)
        diffusion = sympy.Add(*(form.diffusion for form in forms))
        axes = range(3) if any(form.drift for form in forms) else ()
        drift = [clipped(model, sympy.Add(*(form.drift.get(axis, 0) for form in forms))) for axis in axes]
        parts = [pair for own in sources for pair in separated(own).items()]
        inputs = [
            *parameter_inputs(model),
            *(of(name) for of in (sympy.Symbol, mean_of) for name in model.names),
            *POSITION,
            TIME,
        ]
        velocity = (derivative(part, species.symbol) for part in drift)
        self.squared_speed = Program([sympy.Add(*(part**2 for part in velocity))], inputs) if drift else None
        self.coefficients = Program([source, derivative(source, species.symbol), diffusion, *drift], inputs)
        # The solver takes a source as Σ weight(x) × the interpolant of the rest.
        self.weights = Program([weight for _, weight in parts], POSITION)
        self.interpolated = Program([*(rest for rest, _ in parts), *drift], inputs)
        symbols = source.free_symbols.union({species.symbol}, *(part.free_symbols for part in drift))
        self.uses = {i for i, other in enumerate(model.species) if other.symbol in symbols}


class Residuals:
    """The model must be sized. All calls are collective."""

    def __init__(self, model: Model, domain: Domain) -> None:
        local = domain.local
        mesh = local.mesh
        self._equations: dict[int, list[_Equation]] = {}
        self.patches: dict[int, Patch] = {}
        keeps = len(mesh.cells) * (mesh.degree + 1) ** mesh.dimension <= ESTIMATOR.most_kept_points
        for tag in range(len(local.layout.subdomains)):
            equations = [_Equation(model, local.layout, i, tag) for i in range(len(model.species))]
            if equations := [equation for equation in equations if equation.matters]:
                self._equations[tag] = equations
                self.patches[tag] = Patch(domain.sheets.meshes[tag], keeps)
        keys = [patch.keys(domain.sheets.node_ids) for patch in self.patches.values()]
        listed = np.vstack([key.reshape(-1, key.shape[2]) for key in keys])
        first, numbers, _ = unique_rows(listed)
        parts = np.split(numbers, np.cumsum([key[..., 0].size for key in keys])[:-1])
        # For each subdomain, cell and surplus function: its number on this rank.
        self.numbers = {
            tag: part.reshape(key.shape[:2]) for tag, part, key in zip(self.patches, parts, keys, strict=True)
        }
        self._count = len(first)
        self._shared = SharedEntries(domain.comm, listed[first])

    def sources(self) -> list[tuple[int, int, sympy.Expr]]:
        """Return each species and tag with the sum of the sources there."""
        return [(one.index, tag, one.source) for tag, own in self._equations.items() for one in own]

    def surplus(self, now: LocalState) -> tuple[Array, Array]:
        """Return by species: the error's coefficients, and this rank's fastest rate of self-activation."""
        sums = np.zeros((2, len(now.fields), self._count))  # r and a(b, b)
        activations = np.zeros(len(now.fields))
        for tag, patch in self.patches.items():
            equations = [equation for equation in self._equations[tag] if not equation.is_mixed]
            local = np.empty((len(equations), 2, *self.numbers[tag].shape))
            for batch in patch.batches():
                cells = patch.mesh.cells[batch.cells]
                values = {i: now.fields[i][cells] @ patch.values.T for i in _used(equations)}
                for equation, (residual, diagonal) in zip(equations, local[:, :, batch.cells], strict=True):
                    i = equation.index
                    source, slope, diffusion, *drift = _evaluated(
                        equation.coefficients, values, batch.positions, now
                    )
                    loss = np.maximum(-slope, 0) + equation.is_home * now.fading[i]
                    if equation.squared_speed:  # A flow sweeps an error from one node to the next.
                        speed = np.sqrt(_evaluated(equation.squared_speed, values, batch.positions, now)[0])
                        loss = loss + speed / patch.spacings[batch.cells, None]
                    diagonal[:] = patch.mass(batch, loss)
                    change = now.dydt[i][cells] @ patch.values.T if equation.is_home else 0.0
                    residual[:] = (batch.weights * (source - change)) @ patch.surplus
                    if equation.is_home:
                        gradient = batch.gradient(now.fields[i][cells], patch.slopes)
                        residual -= batch.tested(_flux(diffusion * gradient, drift), patch.surplus_slopes)
                        diagonal += patch.stiffness(batch, diffusion)
                        activations[i] = max(activations[i], np.max(slope))
            numbers = self.numbers[tag].ravel()
            for equation, parts in zip(equations, local, strict=True):
                for total, part in zip(sums[:, equation.index], parts, strict=True):
                    total += np.bincount(numbers, part.ravel(), self._count)
                if equation.is_constrained:
                    sums[1, equation.index, numbers] = np.inf
        self._shared.add(sums)
        residuals, diagonals = sums
        diagonals[~(diagonals > 0)] = np.inf
        return np.divide(residuals, diagonals, out=residuals), activations

    def defects(self, now: LocalState, coefficients: Array, fading: float) -> tuple[Array, Array]:
        """Return what the surplus and the interpolation of the terms do to the equations of the nodes.

        By species, that is this rank's share of the load at each of its nodes, and of the surplus's ∫ e and
        ∫ u e.
        """
        loads = np.zeros(now.fields.shape)
        moments = np.zeros((len(now.fields), 2))
        for tag, patch in self.patches.items():
            for batch in patch.batches():
                cells = patch.mesh.cells[batch.cells]
                nodes = np.moveaxis(patch.mesh.points[cells], -1, 0)
                numbers = self.numbers[tag][batch.cells]
                at_nodes = {i: now.fields[i][cells] for i in _used(self._equations[tag])}
                errors = {i: coefficients[i, numbers] @ patch.surplus.T for i in at_nodes}
                better = {i: values @ patch.values.T + errors[i] for i, values in at_nodes.items()}
                for equation in self._equations[tag]:
                    i = equation.index
                    weights = equation.weights(*batch.positions)
                    source, _, diffusion, *drift = _evaluated(
                        equation.coefficients, better, batch.positions, now
                    )
                    nodal = _evaluated(equation.interpolated, at_nodes, nodes, now)
                    taken = [np.broadcast_to(values, cells.shape) @ patch.values.T for values in nodal]
                    missed = source - sum(_finite(g) * h for g, h in zip(weights, taken, strict=False))
                    load = (batch.weights * (missed - equation.is_home * fading * errors[i])) @ patch.values
                    if equation.is_home:
                        gradient = batch.gradient(coefficients[i, numbers], patch.surplus_slopes)
                        missed_drift = [
                            part - h for part, h in zip(drift, taken[len(weights) :], strict=True)
                        ]
                        load -= batch.tested(_flux(diffusion * gradient, missed_drift), patch.slopes)
                        moments[i] += [
                            np.sum(batch.weights * errors[i] * factor) for factor in (1, better[i])
                        ]
                    loads[i] += np.bincount(cells.ravel(), load.ravel(), loads.shape[1])
        return loads, moments


def _used(equations: Sequence[_Equation]) -> set[int]:
    return set().union(*(equation.uses for equation in equations))


def _evaluated(program: Program, values: dict[int, Array], positions: Array, now: LocalState) -> list[Any]:
    species = (values.get(i, 0.0) for i in range(len(now.fields)))
    return list(map(_finite, program(*now.p.inputs, *species, *now.means, *positions, now.t)))


def _flux(diffusive: Array, drift: Sequence[Any]) -> Array:
    """D ∇u - drift, by axis."""
    for axis, values in enumerate(drift):
        diffusive[axis] -= values
    return diffusive


def _finite(values: Any) -> Any:
    return values if np.isfinite(values).all() else np.nan_to_num(values, posinf=0, neginf=0)
