"""A model on a domain, as the system  M y' = F(y, t)  of `stepping.protocol`.

The terms f are evaluated at the nodes and interpolated, which keeps order k + 1 and needs no assembly after
set-up. With the constant matrices B of the loads and K of diffusion,

    F(y, t) = B f(y, t) - K y,

and the Jacobian is B C - K, where C holds the slopes of f. B and K stand side by side in one matrix, so each
of the two is one product. The first block of B is M, and the reaction that a species has on all of its own
regions shares it.
"""

from collections.abc import Iterable, Mapping
from itertools import compress
from typing import Any

import numpy as np
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.fem import rates
from bsfem.fem.domain import Domain
from bsfem.fem.loads import Load, loads, stiffness
from bsfem.fem.matrices import Product, block_matrix, from_rows
from bsfem.fem.pointwise import Pointwise, Slope
from bsfem.fem.unknowns import Unknowns
from bsfem.model.conservation import conserved_totals, named_totals
from bsfem.model.model import Model
from bsfem.model.species import SURFACE
from bsfem.model.symbols import TIME
from bsfem.stepping.protocol import Anchor

SMALL = 20_000  # unknowns


class System(Unknowns):
    """All calls are collective. The model must be sized."""

    conserves = False

    def __init__(self, model: Model, domain: Domain) -> None:
        super().__init__(model, domain)
        self.totals: Mapping[str, Array] = named_totals(model, domain.layout)
        self.balances = conserved_totals(model, domain.layout, True)
        self.loads = list(loads(self))
        self.pointwise = Pointwise(self, self.loads)
        self.linear, self.forced = self.pointwise.linear, model.depends_on(TIME)
        # Rows are divided by the measure per node, so that pivots and residuals do not depend on units.
        self.row_scales = self.counts / self.measures
        self.free = np.ones(self.size, dtype=bool)
        for load in (load for load in self.loads if load.kind == "fixed"):
            self.free[self.parts[load.species]] &= Product(load.matrix)(1.0) == 0
        self.fixes = any(load.kind == "fixed" for load in self.loads)
        self._assemble()
        PETSc.garbage_cleanup(self.comm)
        self._terms, self._result = self.operator.createVecs()
        self._levels: Array | float = 0.0
        self._products: dict[Any, tuple[Any, Any]] = {}
        self._anchored: list[tuple[Anchor, list[Slope]]] = []

    def right_side(self, y: Array, t: float, source: Array | float = 0.0) -> Array:
        self._lay_out(self.pointwise.values(y, t), source)
        np.subtract(self._levels, y, out=self._terms.array[self._state_rows])
        self.operator.mult(self._terms, self._result)
        return self._result.array_r

    def centre(self, y: Array | None) -> None:
        self._levels = 0.0 if y is None else self.uniform(self.integrals(y) / self.measures)

    def time_derivative(self, y: Array, t: float) -> Array:
        return self._loaded(self.pointwise.time_derivatives(y, t))

    def amounts(self, right_side: Array) -> Array:
        return self.total([part.sum() for part in self.split(right_side)]) / self.row_scales

    def constrained(self, y: Array, t: float) -> Array:
        """A state with its fixed values in place. Where two regions fix a node, it gets their mean."""
        if not self.fixes:
            return y
        sums, counts = np.zeros(self.size), np.zeros(self.size)
        for load, values in self.pointwise.values(np.zeros(self.size), t):
            if load.kind == "fixed":
                spread = Product(load.matrix)
                sums[self.parts[load.species]] += spread(values)
                counts[self.parts[load.species]] += spread(1.0)
        return np.where(self.free, y, sums / np.maximum(counts, 1))

    def culprit(self, y: Array, t: float, species: int | None = None) -> str | None:
        return self.pointwise.culprit(y, t, species)

    def allow_negative(self, signed: Array) -> bool:
        self.pointwise.leasts[:] = np.where(signed, -np.inf, 0.0)
        return self.pointwise.is_guarded

    def driven_negative(self, y: Array, t: float) -> Array:
        suspects = self.extremes(y)[0] < self.pointwise.leasts
        return self.pointwise.driven_down(y, t, suspects) if suspects.any() else suspects

    def as_right_side(self, moments: Array) -> Array:
        """From ∫ z φ for each node's basis function φ to M z."""
        return moments * self.uniform(self.row_scales) * self.free

    def fastest_rate(self, y: Array, t: float, beyond: Anchor | None = None, split: bool = False) -> float:
        slopes = self.pointwise.slopes(y, t)
        if beyond:
            pairs = zip(slopes, self._slopes_at(beyond), strict=True)
            changes = ((slope, slope.values - old.values) for slope, old in pairs)
            slopes = [
                Slope(s.load, s.species, s.of_mean, change) for s, change in changes if change.ndim or change
            ]
        slopes = self._implicit(slopes, split)
        carried = rates.transport_rate(self, slopes, self.diffusivities) if beyond else 0.0
        return float(self.largest([max(rates.loop_rate(slopes), carried)])[0])

    def fastest_growth(self, y: Array, t: float) -> float:
        return float(self.largest([rates.growth_rate(self, self.pointwise.slopes(y, t))])[0])

    def peclet(self, y: Array, t: float) -> Array:
        slopes = [s for s in self.pointwise.slopes(y, t) if s.load.kind == "flow"]
        return rates.peclet(self, slopes, self._diffusion, self.free)

    def linearised(
        self, shift: float, y: Array, t: float, split: bool = False
    ) -> tuple[Any, dict[int, Array]]:
        """shift·M - ∂F/∂y with the means held still; and by species, the derivative of F by its mean."""
        slopes = self._implicit(self.pointwise.slopes(y, t), split)
        acting = self.largest([not s.of_mean and np.any(s.values) for s in slopes])
        local = list(compress(slopes, acting))
        return self._product(self._slope_matrix(shift, local), tuple((s.load, s.species) for s in local)), {
            i: self._loaded((s.load, s.values) for s in slopes if s.of_mean and s.species == i)
            for i in self.pointwise.means
        }

    def _assemble(self) -> None:
        """B and K, and for each load the rows of f that hold its values."""
        factors, matrices, means = zip(*(stiffness(self, i) for i in range(len(self.names))), strict=True)
        self._diffusion = {
            i: (factors[i], matrices[i]) for i, s in enumerate(self.model.species) if s.velocity
        }
        self.diffusivities = np.array(means)
        per_length = self.area / self.volume
        self.mixing_rate = max((mean for mean in means if mean < np.inf), default=0.0) * per_length**2
        diffusive = [(factors[i] * self._row_factors(i), matrix) for i, matrix in enumerate(matrices)]
        # A fixed value's row is given the size of its neighbours', for the iterative solver's sake.
        weights = self.extremes(np.concatenate([rows * K.getDiagonal().array_r for rows, K in diffusive]))[1]

        blocks = {(i, i): (self._row_factors(i), space.mass) for i, space in enumerate(self.spaces)}
        self._rows: dict[Load, slice] = {}
        self._blocks: list[tuple[slice, Load | None]] = [(part, None) for part in self.parts]
        for load in self.loads:
            i, end = load.species, self._blocks[-1][0].stop
            if load.matrix is self.spaces[i].mass and self._blocks[i][1] is None:
                self._rows[load] = self.parts[i]
                self._blocks[i] = self.parts[i], load
                continue
            rows = (weights[i] or 1.0) if load.kind == "fixed" else self._row_factors(i)
            blocks[i, len(self._blocks)] = rows, load.matrix
            self._rows[load] = slice(end, end + load.space.size)
            self._blocks.append((self._rows[load], load))
        self.operator = block_matrix(
            blocks | {(i, len(self._blocks) + i): K for i, K in enumerate(diffusive)}
        )
        self._state_rows, self._first = slice(self._blocks[-1][0].stop, None), self.operator.owner_range[0]

    def _row_factors(self, species: int) -> Any:
        return self.row_scales[species] * self.free[self.parts[species]]

    def _lay_out(self, values: Iterable[tuple[Load, Any]], source: Array | float = 0.0) -> None:
        terms = self._terms.array
        terms[: self.size], terms[self.size :] = source, 0.0
        for load, value in values:
            terms[self._rows[load]] += value

    def _loaded(self, values: Iterable[tuple[Load, Any]]) -> Array:
        self._lay_out(values)
        self.operator.mult(self._terms, self._result)
        return np.array(self._result.array_r)

    def _slope_matrix(self, shift: float, slopes: list[Slope]) -> Any:
        """The shift in the rows of M, less C; and under that the identity, for K."""
        widths, indices, values = [], [], []
        for block, (rows, load) in enumerate(self._blocks):
            own = [s for s in slopes if s.load is load]
            columns = {s.species: self.pointwise.indices[s.load.space, s.species] for s in own}
            entries: dict[int, Any] = {s.species: -s.values for s in own}
            if block < len(self.parts):
                columns[block] = self._first + np.arange(rows.start, rows.stop)
                entries[block] = entries.get(block, 0.0) + shift
            count = rows.stop - rows.start
            widths.append(np.full(count, len(columns)))
            indices.append(np.array([columns[j] for j in sorted(columns)]).T.ravel())
            values.append(np.array([np.broadcast_to(entries[j], count) for j in sorted(columns)]).T.ravel())
        ones = np.ones(self.size, int)
        starts, own = np.cumsum(np.concatenate([[0], *widths, ones])), self._first + np.arange(self.size)
        return from_rows(
            self.comm, self.size, starts, np.concatenate([*indices, own]), np.concatenate([*values, ones])
        )

    def _product(self, slopes: Any, pattern: Any) -> Any:
        """A small system is linearised often, and keeps its products' patterns."""
        if self.count > SMALL:
            product = self.operator.matMult(slopes)
        elif pattern in self._products:
            kept, product = self._products[pattern]
            slopes.copy(kept, PETSc.Mat.Structure.SAME)
            product = self.operator.matMult(kept, product).copy()
        else:
            self._products = dict(list(self._products.items())[-2:])
            self._products[pattern] = slopes, (product := self.operator.matMult(slopes))
            return product.copy()
        slopes.destroy()
        return product

    def _implicit(self, slopes: list[Slope], split: bool) -> list[Slope]:
        """The paper's scheme leaves the membranes' reactions out."""
        if not split:
            return slopes
        domains = [species.domain for species in self.model.species]
        return [
            s
            for s in slopes
            if not (s.load.kind in ("reaction", "data") and domains[s.load.species] == SURFACE)
        ]

    def _slopes_at(self, anchor: Anchor) -> list[Slope]:
        """Kept, since the same two anchors are asked for step after step."""
        known = [entry for entry in self._anchored if entry[0] is anchor]
        entry = known[0] if known else (anchor, self.pointwise.slopes(*anchor))
        self._anchored = [entry, *(other for other in self._anchored if other is not entry)][:2]
        return entry[1]
