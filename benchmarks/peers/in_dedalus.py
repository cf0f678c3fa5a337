"""The race in Dedalus, on the whole ball and its sphere. Arguments: COLATITUDES RADII STEP SCHEME [spots]."""

import json
import logging
import sys
from typing import Any

import dedalus.public as d3
import numpy as np
from numpy.polynomial import legendre

from benchmarks.peers import ball as race


def spread(u: Any, heights: Any) -> float:
    """max u - min u, from the series of the zonal part: the grid has neither pole nor equator."""
    field = u.copy()
    field.change_scales(1)
    zonal = field["g"][:, :, 0].mean(axis=0)
    if not np.isfinite(zonal).all():
        return float("inf")
    series = legendre.Legendre(legendre.legfit(heights, zonal, len(heights) - 1))
    return float(np.ptp(series(np.cos(np.linspace(0, np.pi, 20001)))))


def main(colatitudes: int, radii: int, step: float, scheme: str, is_spots: bool) -> None:
    radius = race.SPOTS_RADIUS if is_spots else 1.0
    logging.disable(logging.INFO)
    coordinates = d3.SphericalCoordinates("phi", "theta", "r")
    grid = d3.Distributor(coordinates, dtype=np.float64)
    shape = 2 * colatitudes, colatitudes, radii
    ball = d3.BallBasis(coordinates, shape=shape, radius=radius, dealias=1.5, dtype=np.float64)
    U, V = (grid.Field(bases=ball) for _ in range(2))
    u, v, tau_U, tau_V, source = (grid.Field(bases=ball.surface) for _ in range(5))
    source["g"] = 1 / race.DELTA

    # With the ground state's Jacobian on the implicit side, Dedalus takes its longest steps.
    u0, v0 = race.ground_state(radius)
    linear = 2 * u0 * v0 * u + u0**2 * v
    rest = u * u * v - linear
    problem = d3.IVP([U, V, u, v, tau_U, tau_V])
    for bulk, decay, tau in ((U, race.SIGMA_U, tau_U), (V, race.SIGMA_V, tau_V)):
        problem.add_equation((d3.dt(bulk) + decay * bulk - d3.lap(bulk) + d3.Lift(tau, ball, -1), 0))
    release_u = race.K_U * (u - U(r=radius))
    release_v = race.K_V * (v - V(r=radius))
    lap_u, lap_v = (d3.Laplacian(field, coordinates.S2coordsys) for field in (u, v))
    problem.add_equation(
        (d3.dt(u) - race.DELTA**2 * lap_u + release_u - linear + race.GAMMA * u, source + rest)
    )
    problem.add_equation((d3.dt(v) - lap_v + release_v + linear - (race.GAMMA - 1) * u, -rest))
    for bulk, release in ((U, release_u), (V, release_v)):
        problem.add_equation((d3.radial(d3.grad(bulk)(r=radius)) - release, 0))
    solver = problem.build_solver(getattr(d3, scheme))

    phi, theta, r = grid.local_grids(ball)
    across = radius * np.sin(theta)
    z = radius * np.cos(theta)
    change = race.waves(across * np.cos(phi), across * np.sin(phi), z) if is_spots else race.nudge(z)
    U["g"], V["g"], u["g"], v["g"] = race.initial(r, change, radius)
    if is_spots:
        for _ in range(round(race.SPOTS_END / step)):
            solver.step(step)
        mean, square = (d3.Average(f, coordinates.S2coordsys).evaluate()["g"].item() for f in (u, u * u))
        print(json.dumps((square - mean**2) ** 0.5))
        return
    spreads = []
    for time in race.TIMES:
        while solver.iteration < round(time / step):
            solver.step(step)
        spreads.append(spread(u, np.cos(theta).ravel()))
    print(json.dumps(spreads))


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), sys.argv[4], "spots" in sys.argv)
