"""The steady state of polarity-3 with no mesh: Newton's method on spherical harmonics.

The run's pattern is within a few percent of Y_3^0. This tells whether the rest is the mesh's or real.
"""

import numpy as np

import bsfem
from analysis import OUT
from bsfem.analysis import name_pattern
from bsfem.analysis.ball import Ball
from bsfem.analysis.harmonics import from_amplitudes, real_harmonics, rms_by_degree, sphere_rule

TOP = 16

run = bsfem.open_run(OUT / "polarity-3-longer")
ball = Ball(run.case)
x = np.zeros((4, (TOP + 1) ** 2))
for i, name in enumerate("uvwz"):
    x[i, :169] = np.concatenate([from_amplitudes(run.amplitudes(name, l)[-1]) for l in range(13)])

# The bulk is linear and steady, so for each degree it only gives back a share of what the surface loses.
exchange = np.array([run.case.model.parameters[f"K{i}"] for i in (1, 2, 3, 4)])
transport = np.array([ball.transport(l).diagonal() for l in range(TOP + 1)])
loss = np.repeat(
    transport[:, 4:] - exchange**2 / (exchange + transport[:, :4]), 2 * np.arange(TOP + 1) + 1, axis=0
).T
points, weights = sphere_rule(4 * TOP)
harmonics = real_harmonics(TOP, points)
for _ in range(5):
    values, slopes = ball.membrane.at_rows(ball.parameters, np.pad((x @ harmonics).T, ((0, 0), (4, 0))))
    residual = (values[:, 4:].T * weights) @ harmonics.T - loss * x
    blocks = [
        [(harmonics * weights * slopes[:, i, j]) @ harmonics.T for j in range(4, 8)] for i in range(4, 8)
    ]
    jacobian = np.block(blocks) - np.diag(loss.ravel())
    x -= np.linalg.lstsq(jacobian, residual.ravel(), rcond=1e-10)[0].reshape(x.shape)

pattern = name_pattern(x[0])
print(
    f"polarity-3 on harmonics to degree {TOP}: {pattern.symmetry}, misfit {pattern.misfit:.0e}, "
    f"rms {rms_by_degree(x[0])[3]:.5f}, mean {x[0, 0]:.5f}, residual {np.abs(residual).max():.0e}"
)
