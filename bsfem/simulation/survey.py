"""What `show` and `mesh` say about a cell without simulating it. Needs neither DOLFINx nor MPI."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bsfem.analysis.ground.amounts import stated_totals
from bsfem.analysis.scope import outside_theory
from bsfem.case.case import Case
from bsfem.errors import BsfemError, log
from bsfem.geometry import curved
from bsfem.geometry.anatomy import Anatomy
from bsfem.geometry.groups import Group, part_of
from bsfem.geometry.repair import pieces
from bsfem.geometry.shapes import SHAPES
from bsfem.model.conservation import conserved_totals, named_totals
from bsfem.model.formulas import formula
from bsfem.model.layout import PLAIN, Layout, Place
from bsfem.model.printing import equations
from bsfem.model.species import BULK, SURFACE
from bsfem.simulation.resolution import resolve


def describe_case(case: Case) -> dict[str, Any]:
    """The equations as understood, the regions and the totals. Sizes are None if no mesh is to be had."""
    geometry, (layout, measure) = case.geometry, _regions(case)
    model = layout.sized(case.model, measure or (lambda _: 1.0))
    stated_totals(model, conserved_totals(model, layout))
    return {
        "title": case.title,
        "equations": equations(case.model),
        "parameters": dict(model.parameters),
        "units": dict(model.tables["units"])
        | {
            name: entry["unit"]
            for place in ("parameters", BULK, SURFACE)
            for name, entry in model.tables[place].items()
            if isinstance(entry, Mapping) and "unit" in entry
        },
        "initial": {s.name: formula(s.initial) for s in case.model.species},
        "noise": {s.name: model.value(s.noise) for s in model.species},
        "conserved": list(named_totals(model, layout)),
        "totals": {
            text: model.value(t.amount) for text, t in zip(model.tables["totals"], model.totals, strict=True)
        },
        "geometry": {"file": str(geometry.file)}
        if geometry.file
        else {"shape": geometry.shape, **geometry.lengths},
        "regions": _table(layout, measure),
        "outside_theory": outside_theory(case),
    }


def describe_mesh(anatomy: Anatomy, groups: Sequence[Group] = ()) -> dict[str, Any]:
    mesh, layout = anatomy.mesh, anatomy.layout
    return mesh.report() | {
        **({"axisymmetric": True} if mesh.revolved else {}),
        "pieces": int(pieces(mesh).max()) + 1,
        "area": anatomy.measure(layout.of(SURFACE)),
        "volume": anatomy.measure(layout.cell),
        "regions": _table(layout, anatomy.measure),
        "groups": [
            {
                "name": group.name,
                "number": group.number,
                "dimension": group.dimension,
                "measure": float(curved.measures(part_of(mesh, group)).sum()) if group.members.any() else 0.0,
            }
            for group in groups
        ],
    }


def _regions(case: Case) -> tuple[Layout, Callable[[Place], float] | None]:
    """A case that names no region can be shown without a mesh."""
    geometry = case.geometry
    is_plain = not (geometry.compartments or geometry.membranes)
    if is_plain and geometry.shape:
        shape = SHAPES[geometry.shape]
        area, volume = shape.measures(*shape.half_widths(**geometry.lengths))
        return PLAIN, lambda place: area if PLAIN.is_membrane(place) else volume
    try:
        anatomy = resolve(case)[1]
    except BsfemError as error:
        if not is_plain:
            raise
        log.warning(f"the regions' sizes are not known: {error}")
        return PLAIN, None
    return anatomy.layout, anatomy.measure


def _table(layout: Layout, measure: Callable[[Place], float] | None) -> dict[str, dict[str, Any]]:
    return {
        name: {
            "kind": "membrane" if layout.is_membrane(layout.of(name)) else "compartment",
            "measure": measure and measure(layout.of(name)),
        }
        for name in layout.regions
    }
