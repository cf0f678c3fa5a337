"""Bulk-surface reaction-diffusion systems: simulation, bifurcation analysis, and their comparison.

The names below and those of `bsfem.analysis` are the public API. They load on first use, so that
importing bsfem starts neither MPI nor DOLFINx.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bsfem.errors import BsfemError, ComputationError, InputError, Interrupted

if TYPE_CHECKING:
    from bsfem import analysis
    from bsfem.case.case import Case
    from bsfem.case.loading import load
    from bsfem.compare.sweeping import sweep
    from bsfem.compare.verification import verify
    from bsfem.model.model import Model
    from bsfem.plots.runs import figure, plot
    from bsfem.simulation.running import resume, run
    from bsfem.simulation.simulation import Simulation
    from bsfem.simulation.solution import Solution
    from bsfem.steady.bifurcations import bifurcations
    from bsfem.steady.diagram import branches
    from bsfem.steady.stability import rates
    from bsfem.storage.results import open_run

__version__ = "0.1.0"

__all__ = [
    "BsfemError",
    "Case",
    "ComputationError",
    "InputError",
    "Interrupted",
    "Model",
    "Simulation",
    "Solution",
    "analysis",
    "bifurcations",
    "branches",
    "figure",
    "load",
    "open_run",
    "plot",
    "rates",
    "resume",
    "run",
    "sweep",
    "verify",
]

_HOMES = {
    "Case": "case.case",
    "Model": "model.model",
    "Simulation": "simulation.simulation",
    "Solution": "simulation.solution",
    "bifurcations": "steady.bifurcations",
    "branches": "steady.diagram",
    "figure": "plots.runs",
    "load": "case.loading",
    "open_run": "storage.results",
    "plot": "plots.runs",
    "rates": "steady.stability",
    "resume": "simulation.running",
    "run": "simulation.running",
    "sweep": "compare.sweeping",
    "verify": "compare.verification",
}


def __getattr__(name: str) -> Any:
    if name == "analysis":
        return import_module("bsfem.analysis")
    if name in _HOMES:
        return getattr(import_module(f"bsfem.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'bsfem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
