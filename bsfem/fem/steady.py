"""The steady state on a mesh, which is the ground state wherever the ball's theory does not give one."""

import numpy as np

from bsfem.analysis import uniform
from bsfem.arrays import Array
from bsfem.errors import ComputationError
from bsfem.fem.linear import Diverged, Solvers
from bsfem.fem.system import System
from bsfem.model.conservation import conserved_totals, named_totals
from bsfem.model.parser import POSITION
from bsfem.parallel import on_root
from bsfem.stepping.totals import Totals


def steady_state(solvers: Solvers, levels: Array) -> Array:
    """Start from the well-mixed steady state and solve F(y, 0) = 0. Collective.

    `levels` are the means of the species' stated values. Newton's method finds unstable states too; if
    it fails, implicit steps of growing length lead up to a state where it works.
    """
    system = solvers.system
    start = np.repeat(on_root(system.comm, lambda: _well_mixed(system, levels)), np.diff(system.starts))
    diffusion = max(system.model.value(species.diffusion) for species in system.model.species)
    bulk, surface = system.domain.bulk, system.domain.surface
    rates = [
        r
        for r in (system.fastest_rate(start, 0.0), diffusion * (surface.measure / bulk.measure) ** 2)
        if r > 0
    ]
    # The least shift keeps the matrix regular, and the totals as they are.
    least = 1e-7 * min(rates, default=1.0)
    for shift in (least, 10 * max(rates, default=1.0)):
        with np.errstate(all="ignore"):
            if (y := _iterate(solvers, start, shift, least)) is not None:
                return y
    raise ComputationError(
        "no steady state was found on this mesh for `ground`. Give the species a `guess` near one, or an "
        "`initial` that does not use `ground`."
    )


def _iterate(solvers: Solvers, y: Array, shift: float, least: float) -> Array | None:
    system, solve, last, found = solvers.system, None, np.inf, None
    totals = Totals(system, named_totals(system.model))
    try:
        for _ in range(60):
            solve = solve or solvers.implicit(shift, y, 0.0)
            change = solve(_without_leak(system, system.right_side(y, 0.0)))
            if totals.names:
                totals.correct(change, y, solve.fastest / shift, np.abs(solve.defects()) / shift)
            sizes, changes = system.sizes(y + change, change)
            progress = np.max(changes / np.maximum(sizes, 1e-9 * sizes.max() + 1e-300))
            if not np.isfinite(progress):
                break
            y = y + change
            if shift == least and (progress < 1e-10 or last / 2 < progress < 1e-7):
                found = y
                break
            if shift > least or progress > min(0.1 * last, 0.05):
                solve.close()
                solve, shift = None, max(least, shift / (4 if progress < 0.2 else 1))
            last = progress
    except Diverged:
        pass
    if solve:  # Not in a `finally`: closing is collective, and another error may be one rank's alone.
        solve.close()
    return found


def _without_leak(system: System, residual: Array) -> Array:
    """Remove the residual's share in the totals. It is rounding, which a small shift would magnify."""
    laws = conserved_totals(system.model)
    leaks = laws @ system.total(np.array([part.sum() for part in system.split(residual)]) / system.row_scales)
    rates = laws.T @ np.linalg.solve((laws * [space.measure for space in system.spaces]) @ laws.T, leaks)
    shares = (
        rate * scale * space.weights
        for rate, scale, space in zip(rates, system.row_scales, system.spaces, strict=True)
    )
    return residual - np.concatenate(list(shares))


def _well_mixed(system: System, levels: Array) -> Array:
    """The steady values if diffusion were infinitely fast, or the stated levels if there are none."""
    model, b, domain = system.model, system.bulk_count, system.domain
    capacities = np.where(np.arange(len(levels)) < b, domain.bulk.measure / domain.surface.measure, 1.0)
    assert domain.serial is not None
    count = 24 if model.depends_on(*POSITION) else 1
    inside, outside = (
        mesh.points[np.random.default_rng(0).integers(len(mesh.points), size=count)]
        for mesh in (domain.serial, domain.serial.boundary[0])
    )

    def equations(z: Array) -> tuple[Array, Array]:
        values, slopes = np.zeros(z.shape), np.zeros((*z.shape, z.shape[1]))
        for x, on_surface in zip(inside, outside, strict=True):
            for terms, point, n, weight in (
                (system.in_bulk, x, b, capacities[0]),
                (system.on_membrane, on_surface, len(levels), 1),
            ):
                value, slope = terms.at_rows(system.parameters, z[:, :n], point)
                values[:, :n] += weight * value
                slopes[:, :n, :n] += weight * slope
        return values, slopes

    weights, pins = uniform.total_conditions(model)
    conditions = np.vstack([weights * capacities, pins])
    states = uniform.roots(model, equations, conditions, conditions @ np.nan_to_num(levels), levels)
    return uniform.choose(model, states) if states else np.nan_to_num(levels, nan=1.0)
