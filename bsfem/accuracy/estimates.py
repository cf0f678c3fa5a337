"""The relative errors of a snapshot, cell by cell."""

from dataclasses import dataclass

import numpy as np
import sympy

from bsfem.accuracy.data import missed_shares
from bsfem.accuracy.residuals import Residuals, Snapshot
from bsfem.accuracy.surplus import Patch
from bsfem.accuracy.wishes import Share
from bsfem.arrays import Array
from bsfem.geometry import curved
from bsfem.geometry.anatomy import Anatomy
from bsfem.geometry.description import Geometry
from bsfem.geometry.refining import round_walls
from bsfem.geometry.simplex import basis
from bsfem.model.data import separated, shapes
from bsfem.model.model import Model
from bsfem.model.parser import exact
from bsfem.model.symbols import POSITION, TIME

POWER = 6  # of a norm that sees a feature of a thousandth of the cell, but stays small beside a singular edge
FIELD = 0.5  # the weight of errors in the field's norms, beside those in the numbers that a run reports
EMPTY = 0.1  # of the peak: the least mean that an error in one region is relative to
WIDEST_PHASE = 2.0  # radians of a wave from one node to the next; at π it is lost altogether
AT_NODES = 1 / 3  # the error at a cell's nodes, as a share of the greatest between them


@dataclass(frozen=True)
class Sizes:
    """By species, what its errors are relative to."""

    rms: Array
    peaks: Array


class Estimator:
    """For one model on one mesh. Each method gives groups of shares; a group's `total` is one estimate."""

    def __init__(self, model: Model, anatomy: Anatomy, geometry: Geometry, is_linear: bool) -> None:
        self._is_linear, self._tolerance = is_linear, geometry.tolerance
        self.model, self.anatomy, self.residuals = model, anatomy, Residuals(model, anatomy)
        self.wall_error, self.walls = _wall_errors(anatomy, geometry)
        self._fixed = np.zeros((len(model.species), len(anatomy.mesh.points)), dtype=bool)
        for i, _, place in anatomy.layout.placed(model, "fixed"):
            self._fixed[i, anatomy.part(place)[1]] = True
        self._moving: list[tuple[int, int, sympy.Expr]] = []  # a species, a piece, and data that act there
        for i, term, place in anatomy.layout.placed(model, "reaction", "flux"):
            for shape in shapes(separated(model.numeric(term.expression)), [*POSITION, TIME]):
                if shape.is_Function and shape.has(*POSITION) and shape.has(TIME):
                    self._moving += [(i, piece, shape) for piece in sorted(place)]

    def local(
        self,
        now: Snapshot,
        coefficients: Array,
        sizes: Sizes,
        at_ends: Array,
        missed: tuple[list[Array], list[Array]] | None,
    ) -> dict[int, list[list[Share]]]:
        """By species. `at_ends` are the known errors of the least values and of the greatest.

        `missed` holds the defects of the initial values, and the errors that they cause.
        """
        result: dict[int, list[list[Share]]] = {i: [] for i in range(len(self.model.species))}
        for i, species in enumerate(self.model.species):
            if not species.mixed:
                result[i] += self._of_surplus(i, now, coefficients[i], sizes, at_ends[:, i])
                # What does not move keeps its jumps. They are smeared, but linear terms keep the amounts.
                if self._is_linear and self.model.numeric(species.diffusion) == 0 and not species.velocity:
                    del result[i][1:]
                elif missed and missed[0][i].any():
                    error = self._relative(i, missed[1][i], now.fields[i], sizes.peaks[i])
                    result[i].append(self._of_defect(i, missed[0][i], error))
        for i, piece, shape in self._moving:
            result[i].append(self._of_moving_data(piece, shape.xreplace({TIME: exact(now.t)})))
        return result

    def of_mode(
        self, coefficients: Array, sizes: Array, growths: Array, diffusivities: Array
    ) -> dict[int, list[list[Share]]]:
        """The same for a small change to a steady state, in the mean square. Only diffusion makes one smooth.

        No mode that the mesh holds shows those that it cannot. So cells count as faults, too, if they are too
        large for the shortest wave that a species' fastest self-promotion, in `growths`, could feed.
        """
        result: dict[int, list[list[Share]]] = {i: [] for i in range(len(sizes))}
        for i in np.flatnonzero((diffusivities > 0) & (diffusivities < np.inf)).tolist():
            patches, errors, coarseness = self._patches(i), [], []
            measure = sum(patch.measures.sum() for patch in patches.values())
            for piece, patch in patches.items():
                own = coefficients[i, self.residuals.numbers[piece]] / sizes[i]
                errors.append(Share(piece, patch.norms(own, patch.surplus, 2) / measure**0.5, 2))
                spacings = patch.mesh.edge_lengths().mean(axis=1) / patch.mesh.degree
                ratios = spacings * np.sqrt(growths[i] / diffusivities[i]) / WIDEST_PHASE
                coarseness.append(Share(piece, self._tolerance * 2 * (ratios > 1) * ratios**2))
            result[i] = [errors, coarseness]
        return result

    def _of_surplus(
        self, i: int, now: Snapshot, coefficients: Array, sizes: Sizes, at_ends: Array
    ) -> list[list[Share]]:
        """The error in the mean square, in a norm that heeds small features, and at the extremes."""
        patches, groups = self._patches(i), []
        own = now.fields[i][self.anatomy.part(frozenset(patches))[1]]
        least, most, measure = own.min(), own.max(), sum(patch.measures.sum() for patch in patches.values())
        is_free = ~self._fixed[i]
        for piece, patch in patches.items():
            errors = coefficients[self.residuals.numbers[piece]]
            values, free = now.fields[i][patch.mesh.cells], is_free[patch.mesh.cells]
            lows, highs = values.min(1, where=free, initial=most), values.max(1, where=free, initial=least)
            at_nodes = AT_NODES * np.abs(patch.ranges(errors, patch.surplus)).max(axis=0)
            at_extremes = [
                highs + at_nodes - most,
                np.minimum(least - lows + at_nodes, least - now.leasts[i]),
                patch.ranges(values, patch.values)[1] - most,  # a peak that no node is on
                now.leasts[i] - lows,  # an undershoot
                FIELD * sizes.peaks[i] * (at_ends @ [lows == least, highs == most]),
            ]
            norms = [
                Share(piece, FIELD * patch.norms(errors / size, patch.surplus, p) / measure ** (1 / p), p)
                for p, size in ((2, sizes.rms[i]), (POWER, sizes.peaks[i]))
            ]
            groups.append([*norms, Share(piece, np.max(at_extremes, axis=0).clip(0) / sizes.peaks[i])])
        return [list(group) for group in zip(*groups, strict=True)]

    def _relative(self, i: int, errors: Array, field: Array, peak: float) -> float:
        """The greatest error beside the peak, or that in one region beside what the region holds."""
        found = []
        for patch in self._patches(i).values():
            wrong, held = (patch.norms(f[patch.mesh.cells], patch.values, 1).sum() for f in (errors, field))
            found.append(np.abs(errors[patch.mesh.cells]).max() / peak)
            found.append(wrong / max(held, EMPTY * peak * patch.measures.sum()))
        return float(max(found))

    def _of_defect(self, i: int, defect: Array, error: float) -> list[Share]:
        """The error has spread, but it is made where the defect is."""
        by_cell = {p: np.abs(defect[patch.mesh.cells]).sum(axis=1) for p, patch in self._patches(i).items()}
        worst = max(sizes.max() for sizes in by_cell.values())
        return [Share(piece, error * sizes / worst) for piece, sizes in by_cell.items()]

    def _of_moving_data(self, piece: int, shape: sympy.Expr) -> list[Share]:
        """Data that mix position and time are taken at the nodes, which may miss some of their amount."""
        shares = missed_shares(self.anatomy.part(frozenset([piece]))[0], shape)
        return [Share(piece, np.abs(shares) * abs(shares.sum()) / (np.linalg.norm(shares) or 1), 2)]

    def _patches(self, i: int) -> dict[int, Patch]:
        home = self.anatomy.layout.home(self.model.species[i])
        return {piece: self.residuals.patches[piece] for piece in sorted(home)}


def _wall_errors(anatomy: Anatomy, geometry: Geometry) -> tuple[float, list[tuple[Array, float]]]:
    """The relative error in the round shapes' volumes: the largest, and each wall's facets with its own."""
    mesh, walls = anatomy.mesh, []
    points, weights = curved.rule(mesh.dimension - 1, mesh.degree + 1)
    for level, unit, rows in round_walls(anatomy, geometry):
        wall = mesh.on_facets(rows)
        heights = level((basis(mesh.degree, points) @ wall.points[wall.cells]).reshape(-1, 3) / unit)
        error = np.average(heights.reshape(len(rows), -1) @ weights, weights=wall.measures())
        walls.append((rows, (mesh.dimension + mesh.revolved) * abs(error)))
    return max((error for _, error in walls), default=0.0), walls
