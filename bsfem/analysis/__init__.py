"""The theory on a ball: ground states, stability, bifurcations and O(3) normal forms.

It imports neither DOLFINx nor MPI. Every function takes a Case, a Model (on the unit ball), a path or a
built-in name.
"""

from bsfem.analysis.bifurcations import Bifurcation, onset
from bsfem.analysis.dispersion import Stability, stability
from bsfem.analysis.forms.branches import Branch
from bsfem.analysis.forms.hopf import HopfForm
from bsfem.analysis.forms.oscillations import Oscillation
from bsfem.analysis.forms.steady import NormalForm
from bsfem.analysis.neutral import Diagram, curves
from bsfem.sphere.naming import Pattern, name_pattern

__all__ = [
    "Bifurcation",
    "Branch",
    "Diagram",
    "HopfForm",
    "NormalForm",
    "Oscillation",
    "Pattern",
    "Stability",
    "curves",
    "name_pattern",
    "onset",
    "stability",
]
