"""The thresholds of geometric tests, of mesh generation and of mesh adaptation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GeometryTolerances:
    """The tolerances of tests on a mesh that exists: validity, point location, quadrature and symmetry."""

    # A cell's least Jacobian determinant over its greatest, under which it counts as folded.
    folded_jacobian: float = 0.02
    # Of a cell's greatest determinant. One that only touches zero, as in a quarter-point element, is no fold,
    # and a file in single precision leaves it about this far below.
    jacobian_rounding: float = 1e-5
    # Subdivisions for Bernstein bounds. Each quarters their gap, which so ends near `jacobian_rounding`.
    bernstein_depth: int = 8
    # The distance within which a point is on a level set, for lengths of order one.
    on_level: float = 1e-9
    # Of a half-section's width: what the rounding of a text file leaves of x = 0.
    on_axis: float = 1e-7
    # Of the body's width: the distance within which a node is on a patch's border, as the mesh is deformed.
    on_border: float = 1e-6
    # Of a cell's size: a point that is no further outside keeps the result of Newton's method.
    # Between two meshes of one curved shape, many points are just outside.
    nearly_inside: float = 3e-3
    # Of the way to a cell's middle: how far a node at a jump is moved, to be surely on its own side.
    parting: float = 2e-3
    # The nearest sample points, whose cells are tried when a point is located.
    location_candidates: int = 32
    # Simplices that adaptive quadrature may add. A ball inside the mesh then has its volume to about 3e-4.
    quadrature_parts: int = 25_000
    # The relative error at which adaptive quadrature stops. It is what that many simplices reach.
    quadrature_error: float = 3e-4
    # A rotation's rms speed across the walls over that along them, above which it is no symmetry.
    # A wall of twenty flat faces has 0.2.
    roughest_symmetry: float = 0.1
    # A rotation crosses the facets of a round wall too, but in a way that changes from cell to cell. So if
    # polynomials of this degree hold more than this share of that speed, the shape itself is not symmetric.
    smooth_degree: int = 4
    smooth_share: float = 0.5


@dataclass(frozen=True)
class MeshingOptions:
    """The thresholds of mesh generation. A *sagitta* is the height of an arc over its chord."""

    # Cells. A larger mesh file is taken to be fine enough for linear elements.
    small_file: int = 5000
    # The growth of the cell size per unit of distance from a wall, or from a point of the size field.
    size_growth: float = 0.7
    # An ellipsoid's middle axis over its shortest, above which it is meshed as a stretched ball.
    # Its rim would need a great many isotropic cells.
    flat_aspect: float = 2.5
    # Cells per full turn of a wall, tried in order: a curved cell folds where the wall bends much across it.
    cells_per_turn: tuple[int, ...] = (8, 11, 15, 20, 28)
    # The least number of facets per full turn of a half-section's outline.
    outline_per_turn: int = 16
    # A facet's sagitta over the gap to the next wall, above which it is refined, lest the two cross.
    wall_clearance: float = 0.2
    # Rounds of refining a wall. Each halves the area of the facets at fault.
    most_wall_rounds: int = 40
    # Facets that refinement may add to a wall. Past that, walls all but touch, or a border is too intricate.
    most_added_facets: int = 30_000
    # Times that the volume is meshed, each after refining the walls where curved cells folded.
    most_fillings: int = 12
    # Of an edge: a vertex this near a patch's border moves onto it, rather than leave a sliver.
    snap_distance: float = 0.35
    # A border edge's sagitta over its length. A parabola so bent encloses the area of an arc to 1e-4.
    most_sagitta: float = 0.07
    # Of a border's length: an edge that is too short to matter.
    negligible_edge: float = 1e-3


@dataclass(frozen=True)
class RemeshingOptions:
    """The thresholds of bisection, of regeneration to a size field, and of surface remeshing."""

    # Of a cell's longest edge: to bisect a shorter edge bisects the longest too.
    # Strict longest-edge bisection would spread each refinement over the mesh.
    short_edge: float = 0.7
    # The ratio of the thicknesses of two boundary layers. Cubic cells then follow an exponential to 0.5%.
    layer_ratio: float = 2.5
    # The volume of Gmsh's tetrahedra of size 1, and the area of its triangles, where sizes grow fast.
    unit_volume: float = 0.3
    unit_area: float = 0.43
    # A surface with more triangles is remeshed to about the default number, unless the case gives a size.
    many_triangles: int = 10_000
    default_triangles: int = 3000
    # The relative change of volume in remeshing, before it is restored, past which the size is too large.
    most_volume_change: float = 0.15


@dataclass(frozen=True)
class FittingOptions:
    """The thresholds of fitting a mesh to a model's data. Lengths are in units of the cell's half-width."""

    # How far a level may be from linear in a cell, over its change there. A sphere gets cells of 0.6 radii.
    most_bend: float = 0.15
    # Of a cell's extent: how far it may bulge beyond its nodes.
    bulge: float = 0.02
    # Times its sampled range: a distance from zero at which a level whose bounds hold zero hides a peak.
    hidden: float = 4
    # Refinement ends at this size, as it must at a point where a level is singular.
    least_size: float = 1e-5
    # Of geometry.budget: the nodes that fitting may add.
    budget_share: float = 0.25
    # The most that it may add just for sources of species that diffuse, which quadrature serves nearly as
    # well.
    spare_nodes: int = 3000
    # Times that the mesh is cut, each after refining it where it strayed across a jump.
    most_attempts: int = 8
    # Of geometry.tolerance, times the smallest side of a jump: what may lie on the wrong side.
    misplaced: float = 0.1
    # Each subdomain has its own matrices, and its own call of the terms.
    most_subdomains: int = 64
    # How far Gmsh's nodes may be from a shape's wall, and a point of a curved facet from its level.
    on_wall: float = 1e-5
    on_curved_facet: float = 2e-3
    # The factor on a cell's least Jacobian determinant below which a vertex is not moved onto a level.
    least_shrinking: float = 0.25
    # The share of a cell's resistance that its nodes may miss. The run refines further where that matters.
    missed_contrast: float = 0.1
    # A barrier with a greater contrast is missed no less surely.
    most_contrast: float = 1e3
    # Simplices that the quadrature of a coefficient may add. It needs just one digit.
    contrast_parts: int = 4000


FITTING = FittingOptions()
TOLERANCES = GeometryTolerances()
MESHING = MeshingOptions()
REMESHING = RemeshingOptions()
