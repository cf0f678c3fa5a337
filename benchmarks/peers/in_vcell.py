"""The case min-rod in Virtual Cell's finite-volume solver. Arguments: CELL_SIZE EVERY [TOLERANCE]."""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from libvcell import vcml_to_finite_volume_input
from pyvcell._internal.simdata.simdata_models import PdeDataSet
from pyvcell._internal.solvers.fvsolver import solve
from pyvcell.vcml import models
from pyvcell.vcml.models_geometry import Geometry
from pyvcell.vcml.utils import to_vcml_str

LENGTH = 4.0
RADIUS = 0.5
END = 200.0
MICROMOLAR = 602.214179  # molecules per cubic micrometre
PER_LENGTH = 1 / (np.pi * RADIUS**2 * MICROMOLAR)

SPECIES = {  # place, initial value, diffusion
    "DD": ("cytosol", 0.0, 2.5),
    "DT": ("cytosol", f"{1000 * PER_LENGTH}*(1 + 0.2*z/{LENGTH})", 2.5),
    "E": ("cytosol", 350 * PER_LENGTH, 2.5),
    "d": ("membrane", 0.0, 0.013),
    "de": ("membrane", 0.0, 0.013),
}
REACTIONS = {  # place, reactants, products, rate
    "exchange": ("cytosol", ["DD"], ["DT"], "1.0*DD"),
    "attach": ("membrane", ["DT"], ["d"], f"(0.025 + 0.0015*(d + de))*{MICROMOLAR}*DT"),
    "recruit": ("membrane", ["d", "E"], ["de"], f"0.093*d*{MICROMOLAR}*E"),
    "release": ("membrane", ["de"], ["DD", "E"], "0.7*de"),
}
RATE_UNITS = {"cytosol": "uM.s-1", "membrane": "molecules.um-2.s-1"}


def biomodel(size: float, every: float, tolerance: float | None = None) -> Any:
    # Grid points lie at odd multiples of size/2, so none is on the axis. The box ends outside the rod.
    points = [2 * int(np.ceil(half / size - 1e-9)) + 2 for half in (RADIUS, RADIUS, LENGTH / 2)]
    extent = [(count - 1) * size for count in points]
    geometry = Geometry(name="rod", dim=3, extent=extent, origin=[-side / 2 for side in extent])
    rod = geometry.add_background("cytosol_domain")
    rod.analytic_expr = f"(x*x + y*y + pow(max(abs(z) - {LENGTH / 2 - RADIUS}, 0.0), 2.0)) < {RADIUS**2}"
    geometry.add_surface("membrane_domain", rod, geometry.add_background("outside_domain"))

    model = models.Model(name="min")
    whole = models.Biomodel(name="min", model=model)
    application = whole.add_application("rod", geometry)
    for place, dimension in (("cytosol", 3), ("outside", 3), ("membrane", 2)):
        model.add_compartment(place, dimension)
        application.map_compartment(place, f"{place}_domain")
    for name, (place, initial, diffusion) in SPECIES.items():
        model.add_species(name, place)
        application.map_species(name, init_conc=initial, diff_coef=diffusion)
    for name, (place, reactants, products, rate) in REACTIONS.items():
        law = models.KineticsParameter(
            name="J", value=rate, role="reaction rate", unit=RATE_UNITS[place], reaction_name=name
        )
        model.reactions.append(
            models.Reaction(
                name=name,
                compartment_name=place,
                kinetics=models.Kinetics(kinetics_type="GeneralKinetics", kinetics_parameters=[law]),
                reactants=_side(reactants, models.SpeciesRefType.reactant),
                products=_side(products, models.SpeciesRefType.product),
            )
        )
        application.map_reaction(name, True)
    simulation = application.add_sim("run", duration=END, output_time_step=every, mesh_size=tuple(points))
    if tolerance:
        simulation.relative_tolerance = tolerance
    return whole


def means(folder: Path) -> list[list[float]]:
    """Of d and de, at t = 50, 100 and 200."""
    areas = np.loadtxt(next(folder.glob("*.meshmetrics")), skiprows=3, comments="}", usecols=5)
    data = PdeDataSet(folder, next(folder.glob("SimID*.log")).name)
    data.read()
    found = {b.var_info.var_name.split("::")[-1]: b.var_info for b in data.variables_block_headers()}
    return [
        [np.average(data.get_data(found[name], t), weights=areas) for name in ("d", "de")]
        for t in (50, 100, 200)
    ]


def _side(names: list[str], role: Any) -> list[Any]:
    return [models.SpeciesReference(name=name, stoichiometry=1, species_ref_type=role) for name in names]


def main(*settings: float) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        is_ready, message = vcml_to_finite_volume_input(to_vcml_str(biomodel(*settings)), "run", folder)
        if not is_ready:
            raise SystemExit(message)
        solve(next(folder.glob("*.fvinput")), next(folder.glob("*.vcg")), folder)
        print("\n" + json.dumps(means(folder)), flush=True)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
