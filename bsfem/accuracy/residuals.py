"""The error of a solution, from what it leaves of the equations against the surplus functions.

For each species and each surplus function b, the residual

    r = ∫ (reaction - ∂u/∂t) b - (D ∇u - v u)·∇b + ∮ flux b

is evaluated by quadrature. The error's coefficient is r / a(b, b), where a(b, b) = ∫ D |∇b|² + σ b², less the
part that the elements themselves can take. σ is the rate at which an error would fade: the species' own loss,
and one over the time that it has had to build up. This is a hierarchical estimate, after Bank and Smith.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from bsfem.accuracy.surplus import Patch
from bsfem.arrays import Array
from bsfem.geometry.anatomy import Anatomy
from bsfem.geometry.groups import part_of
from bsfem.geometry.simplex import unique_rows
from bsfem.model.data import separated
from bsfem.model.guards import guarded
from bsfem.model.kinetics import derivative
from bsfem.model.model import Model
from bsfem.model.program import Program
from bsfem.model.symbols import POSITION, TIME, least_of, mean_of

MOST_KEPT = 2_500_000  # quadrature points of a mesh whose geometry is kept from one estimate to the next


@dataclass(frozen=True)
class Snapshot:
    """Each species and its rate over all points of the mesh, and for each a number of the other kinds."""

    t: float
    fields: Sequence[Array]
    rates: Sequence[Array]
    means: Array
    leasts: Array  # of `model.guards`
    fading: Array  # σ, without the loss


class _Equation:
    """One species' terms on one piece."""

    def __init__(self, model: Model, anatomy: Anatomy, index: int, piece: int) -> None:
        species, layout = model.species[index], anatomy.layout
        terms = [term for term in species.terms if piece in layout.place(species, term)]
        self.index, self.is_mixed, self.is_home = index, species.mixed, piece in layout.home(species)
        self.is_fixed, self.matters = any(t.kind == "fixed" for t in terms), self.is_home or bool(terms)
        sources = [
            model.numeric(guarded(model, t.expression)) for t in terms if t.kind in ("reaction", "flux")
        ]
        diffusion = model.numeric(sympy.Add(*(term.expression for term in terms if term.kind == "diffusion")))
        flows = [model.numeric(guarded(model, v)) * species.symbol for v in species.velocity if self.is_home]
        parts = [pair for source in sources for pair in separated(source).items()]
        source = sympy.Add(*sources)
        inputs = [
            *(of(name) for of in (sympy.Symbol, mean_of, least_of) for name in model.names),
            *POSITION,
            TIME,
        ]
        self.terms = Program([source, derivative(source, species.symbol), diffusion, *flows], inputs)
        self.weights = Program([weight for _, weight in parts], POSITION)
        self.interpolated = Program([*(rest for rest, _ in parts), *flows], inputs)
        symbols = source.free_symbols.union({species.symbol}, *(flow.free_symbols for flow in flows))
        self.uses = {i for i, other in enumerate(model.species) if other.symbol in symbols}


class Residuals:
    def __init__(self, model: Model, anatomy: Anatomy) -> None:
        """The model must be sized."""
        self.model, self.anatomy = model, anatomy
        self._equations: dict[int, list[_Equation]] = {}
        self.patches: dict[int, Patch] = {}
        mesh = anatomy.mesh
        is_small = len(mesh.cells) * (mesh.degree + 1) ** mesh.dimension <= MOST_KEPT
        for piece in range(len(anatomy.layout.pieces)):
            equations = [_Equation(model, anatomy, i, piece) for i in range(len(model.species))]
            if equations := [equation for equation in equations if equation.matters]:
                self._equations[piece] = equations
                self.patches[piece] = Patch(part_of(mesh, anatomy.group(frozenset([piece]))), is_small)
        keys = [patch.keys() for patch in self.patches.values()]
        numbers = unique_rows(np.vstack([key.reshape(-1, key.shape[2]) for key in keys]))[1]
        parts = np.split(numbers, np.cumsum([key[..., 0].size for key in keys])[:-1])
        # For each piece, cell and surplus function: its number over all pieces.
        self.numbers = {p: n.reshape(k.shape[:2]) for p, n, k in zip(self.patches, parts, keys, strict=True)}
        self._count = numbers.max() + 1

    def surplus(self, now: Snapshot) -> tuple[Array, Array]:
        """By species: the error's coefficients, and the fastest rate at which the species promotes itself."""
        residuals, diagonals = np.zeros((2, len(now.fields), self._count))
        growths = np.zeros(len(now.fields))
        for piece, patch in self.patches.items():
            equations = [equation for equation in self._equations[piece] if not equation.is_mixed]
            local = np.empty((len(equations), 2, *self.numbers[piece].shape))
            for batch in patch.batches():
                cells = patch.mesh.cells[batch.cells]
                values = {i: now.fields[i][cells] @ patch.values.T for i in _used(equations)}
                for equation, (residual, diagonal) in zip(equations, local[:, :, batch.cells], strict=True):
                    i = equation.index
                    source, slope, diffusion, *flows = _evaluated(
                        equation.terms, values, batch.positions, now
                    )
                    loss = np.maximum(-slope, 0) + equation.is_home * now.fading[i]
                    diagonal[:] = patch.mass(batch, loss)
                    change = now.rates[i][cells] @ patch.values.T if equation.is_home else 0.0
                    residual[:] = (batch.weights * (source - change)) @ patch.surplus
                    if equation.is_home:
                        gradient = batch.gradient(now.fields[i][cells], patch.slopes)
                        residual -= batch.tested(_flow(diffusion * gradient, flows), patch.surplus_slopes)
                        diagonal += patch.stiffness(batch, diffusion)
                        growths[i] = max(growths[i], np.max(slope))
            for equation, (residual, diagonal) in zip(equations, local, strict=True):
                numbers = self.numbers[piece].ravel()
                residuals[equation.index] += np.bincount(numbers, residual.ravel(), self._count)
                diagonals[equation.index] += np.bincount(numbers, diagonal.ravel(), self._count)
                if equation.is_fixed:
                    diagonals[equation.index, numbers] = np.inf
        diagonals[~(diagonals > 0)] = np.inf
        return np.divide(residuals, diagonals, out=residuals), growths

    def defects(self, now: Snapshot, coefficients: Array, fading: float) -> tuple[Array, Array]:
        """What the surplus and the interpolation of the terms do to the equations of the nodes.

        By species, it gives that load at each point of the mesh, and the surplus's ∫ e and ∫ u e.
        """
        loads = np.zeros((len(now.fields), len(self.anatomy.mesh.points)))
        moments = np.zeros((len(now.fields), 2))
        for piece, patch in self.patches.items():
            for batch in patch.batches():
                cells, numbers = patch.mesh.cells[batch.cells], self.numbers[piece][batch.cells]
                at_nodes = {i: now.fields[i][cells] for i in _used(self._equations[piece])}
                errors = {i: coefficients[i, numbers] @ patch.surplus.T for i in at_nodes}
                better = {i: values @ patch.values.T + errors[i] for i, values in at_nodes.items()}
                for equation in self._equations[piece]:
                    i, weights = equation.index, equation.weights(*batch.positions)
                    source, _, diffusion, *flows = _evaluated(equation.terms, better, batch.positions, now)
                    nodal = _evaluated(
                        equation.interpolated, at_nodes, np.moveaxis(patch.mesh.points[cells], -1, 0), now
                    )
                    taken = [np.broadcast_to(values, cells.shape) @ patch.values.T for values in nodal]
                    missed = source - sum(_finite(g) * h for g, h in zip(weights, taken, strict=False))
                    load = (batch.weights * (missed - equation.is_home * fading * errors[i])) @ patch.values
                    if equation.is_home:
                        gradient = batch.gradient(coefficients[i, numbers], patch.surplus_slopes)
                        carried = [flow - h for flow, h in zip(flows, taken[len(weights) :], strict=True)]
                        load -= batch.tested(_flow(diffusion * gradient, carried), patch.slopes)
                        moments[i] += [
                            np.sum(batch.weights * errors[i] * factor) for factor in (1, better[i])
                        ]
                    loads[i] += np.bincount(cells.ravel(), load.ravel(), loads.shape[1])
        return loads, moments


def _used(equations: Sequence[_Equation]) -> set[int]:
    return set().union(*(equation.uses for equation in equations))


def _evaluated(program: Program, values: dict[int, Array], positions: Array, now: Snapshot) -> list[Any]:
    species = (values.get(i, 0.0) for i in range(len(now.fields)))
    return list(map(_finite, program(*species, *now.means, *now.leasts, *positions, now.t)))


def _flow(diffusive: Array, carried: Sequence[Any]) -> Array:
    """D ∇u - v u, by axis."""
    for axis, values in enumerate(carried):
        diffusive[axis] -= values
    return diffusive


def _finite(values: Any) -> Any:
    return values if np.isfinite(values).all() else np.nan_to_num(values, posinf=0, neginf=0)
