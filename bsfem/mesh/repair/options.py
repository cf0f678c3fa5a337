"""The thresholds of mesh repair. A *quality* is that of `Mesh.quality`: 1 if regular, and 0 if flat."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class RepairOptions:
    """What counts as a defect of a mesh file, and how much its repair may change."""

    # The quality under which a cell has no measure.
    flat_quality: float = 1e-9
    # The same for a surface's triangle: single precision leaves a collapsed one this much.
    collapsed_quality: float = 1e-5
    # The relative changes of the area and of the volume that a repair may make.
    most_change: tuple[float, float] = (0.10, 0.05)
    # Of those bounds: a change for which no smaller one is sought.
    good_change: float = 0.15
    # A hole with a larger share of the area, or with more edges, is an opening. Only `cap` closes that.
    hole_area: float = 0.01
    hole_edges: int = 12
    # Of the triangles: if more of them intersect, the fault is not local.
    most_faults: float = 0.25
    # Rings of triangles round a self-intersection that may be cut out with it.
    most_rings: int = 3
    # Edges of a hole for which the least-area patch is sought. The cost is their cube; more get a fan.
    longest_rim: int = 400
    # Tries at a patch, each with a penalty on the triangles that crossed the surface before.
    most_patch_tries: int = 40
    # The weight of a triangle's squared edges beside its area, which keeps slivers out of a patch.
    edge_weight: float = 0.01


@dataclass(frozen=True)
class SliverOptions:
    """The removal of slivers from a filled surface, by cavity operations and by moving vertices."""

    # The quality under which a cell is a sliver. On a good surface Gmsh stays above 0.1.
    quality: float = 0.05
    # The quality aimed for in a mesh that has slivers. A higher one costs time and gains little.
    goal: float = 0.1
    # The quality under which a remaining cell gets a warning: its flattest angle is under a degree.
    warned_quality: float = 0.01
    # The relative change allowed in the volume, the area and each group's area.
    most_change: float = 0.005
    # The least factor on the worst quality for which the surface is changed.
    surface_gain: float = 1.5
    # The quality under which triangles are replaced, in each round: needles of about 10, 17 and 25 degrees.
    thin_triangles: tuple[float, ...] = (0.3, 0.5, 0.7)
    # Tries at moving the surface's vertices, each with less freedom than the last.
    most_tries: int = 4
    # A vertex moves by at most these shares of its edges' mean length, and of the volume over the area.
    move_per_edge: float = 0.2
    move_per_thickness: float = 0.25
    # Cells in a cavity: about as many as lie round a vertex.
    largest_cavity: int = 24
    # The least factor on the quality for which cells change, so that sweeps come to an end.
    cavity_gain: float = 1.02
    # Sweeps over the poor cells. Later ones gain next to nothing.
    most_sweeps: int = 6
    # Visits to poor cells. Each takes a few milliseconds.
    most_visits: int = 4000
    # The heights of new vertices over a face, in its longest edge: for thin places and for wide ones.
    apex_heights: tuple[float, ...] = (0.1, 0.25, 0.5)


@dataclass(frozen=True)
class RetriangulationOptions:
    """The bounds on edge flips, collapses and splits, which keep a surface's shape."""

    # The surface moves by at most these shares of its volume over its area, and of the local triangles' size.
    move_per_thickness: float = 0.1
    move_per_size: float = 0.15
    # No triangle turns further, so creases stay.
    tilt_cosine: float = math.cos(math.radians(35))
    # No wedge of under 30 degrees is made, or made sharper.
    fold_cosine: float = math.cos(math.radians(150))
    # The share of the area, and of the volume, that all changes together may add or take.
    most_drift: float = 0.002
    # The factor by which the number of triangles may grow, since runs pay for them.
    most_growth: int = 3
    # Triangles beyond that, which cost a run nothing and which a box with one thin face needs.
    spare_triangles: int = 500
    # Each sweep may halve an edge, so these follow a fan that is thousands of edges long.
    most_sweeps: int = 12
    # Tries, each with more vertices held where the last one made the surface cross itself.
    most_tries: int = 4


REPAIR = RepairOptions()
SLIVERS = SliverOptions()
RETRIANGULATION = RetriangulationOptions()
