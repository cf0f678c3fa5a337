"""Ordinary differential equations behind the protocols of `bsfem.core`, with no mesh and no model."""

from fractions import Fraction

import numpy as np

import bsfem
from bsfem.core.conservation import ConservationLaws
from bsfem.core.parameters import Parameters
from bsfem.core.protocols import SolverCounts
from bsfem.core.state import State
from bsfem.timestepping.discontinuities import TimeDependence
from bsfem.timestepping.rosenbrock import RosenbrockStepper
from bsfem.timestepping.tableaus import SCHEMES


class Equations:
    """y' = f(y), as a space, an operator and its solvers in one."""

    is_linear = False
    is_autonomous = True
    conserves = True
    clips = False
    has_sharp_factors = False
    capacity = 10
    remedy = "another solver"

    def __init__(self, f, size, setup_cost=1):
        self.f = f
        self.size = size
        self.names = [f"y{i}" for i in range(size)]
        self.setup_cost = setup_cost
        self.counts = SolverCounts()
        self.space = self
        self.operator = self

    def rms(self, *states):
        return np.abs(states)

    def extremes(self, y):
        return y, y

    def mass(self, y):
        return y

    def rhs(self, y, t, p, source=0.0):
        return np.array(self.f(y)) + source

    def jacobian(self, y):
        return np.transpose([np.imag(self.f(y + 1e-30j * unit)) / 1e-30 for unit in np.eye(self.size)])

    def kinetic_rate(self, y, t, p, since=None, split=False):
        change = self.jacobian(y) - (self.jacobian(since.y) if since else 0)
        return np.abs(np.linalg.eigvals(change)).max()

    def describe_fault(self, *_):
        return None

    def shifted(self, shift, at, **_):
        self.counts.setups += 1
        return _Solver(shift * np.eye(self.size) - self.jacobian(at.y))

    def stepper(self, end):
        still = TimeDependence(bsfem.Model(surface={"u": {"diffusion": 1}}), np.zeros((1, 3)), end)
        laws = ConservationLaws(self, {})
        scheme = SCHEMES[bsfem.load("binding").time.scheme]
        return RosenbrockStepper(self, scheme, still, laws, laws, is_controlled=True)

    def start(self, y):
        y = np.array(y, dtype=float)
        p = Parameters((), (), np.ones(self.size, dtype=bool))
        return State(Fraction(0), y, self.rhs(y, 0, p), p, np.full(self.size, 1e-6))


class _Solver:
    is_exact = True

    def __init__(self, matrix):
        self.matrix = matrix

    def __call__(self, rhs):
        return np.linalg.solve(self.matrix, rhs)

    def close(self):
        pass
