"""What `show` and `mesh` say about a cell without simulating it. Needs neither DOLFINx nor MPI."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bsfem.analysis.ground.amounts import stated_totals
from bsfem.analysis.scope import outside_theory
from bsfem.case.case import Case
from bsfem.errors import BsfemError, log
from bsfem.mesh import curved
from bsfem.mesh.connectivity import pieces
from bsfem.mesh.groups import Group, part_of
from bsfem.mesh.shapes import SHAPES
from bsfem.mesh.tagged_mesh import TaggedMesh
from bsfem.model.conservation import conserved_totals, named_totals
from bsfem.model.expressions.formulas import formula
from bsfem.model.layout import PLAIN, Layout, Tags
from bsfem.model.printing import equations
from bsfem.model.species import BULK, SURFACE
from bsfem.simulation.initial_mesh import first_mesh


def describe_case(case: Case) -> dict[str, Any]:
    """Return the equations as understood, the regions and the totals. Without a mesh, sizes are None."""
    geometry = case.geometry
    layout, measure = _regions(case)
    model = layout.sized(case.model, measure or (lambda _: 1.0))
    stated_totals(model, conserved_totals(model, layout))
    return {
        "title": case.title,
        "equations": equations(case.model),
        "parameters": dict(model.parameters),
        "units": dict(model.tables["units"])
        | {
            name: entry["unit"]
            for tags in ("parameters", BULK, SURFACE)
            for name, entry in model.tables[tags].items()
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


def describe_mesh(tagged_mesh: TaggedMesh, groups: Sequence[Group] = ()) -> dict[str, Any]:
    """Return what `bsfem mesh --json` says of a mesh."""
    mesh = tagged_mesh.mesh
    layout = tagged_mesh.layout
    return mesh.report() | {
        **({"axisymmetric": True} if mesh.revolved else {}),
        "pieces": int(pieces(mesh).max()) + 1,
        "area": tagged_mesh.measure(layout.of(SURFACE)),
        "volume": tagged_mesh.measure(layout.cell),
        "regions": _table(layout, tagged_mesh.measure),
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


def _regions(case: Case) -> tuple[Layout, Callable[[Tags], float] | None]:
    """A case that names no region can be shown without a mesh."""
    geometry = case.geometry
    is_plain = not (geometry.compartments or geometry.membranes)
    if is_plain and geometry.shape:
        shape = SHAPES[geometry.shape]
        area, volume = shape.measures(*shape.half_widths(**geometry.lengths))
        return PLAIN, lambda tags: area if PLAIN.is_membrane(tags) else volume
    try:
        tagged_mesh = first_mesh(case)[1]
    except BsfemError as error:
        if not is_plain:
            raise
        log.warning(f"the regions' sizes are not known: {error}")
        return PLAIN, None
    return tagged_mesh.layout, tagged_mesh.measure


def _table(layout: Layout, measure: Callable[[Tags], float] | None) -> dict[str, dict[str, Any]]:
    return {
        name: {
            "kind": "membrane" if layout.is_membrane(layout.of(name)) else "compartment",
            "measure": measure and measure(layout.of(name)),
        }
        for name in layout.regions
    }
