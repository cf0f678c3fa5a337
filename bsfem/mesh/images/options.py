"""The thresholds of reading, smoothing and meshing a label image."""

from dataclasses import dataclass


@dataclass(frozen=True)
class VoxelOptions:
    """What is taken for a label image and for a voxel's size, and what is taken for noise."""

    # An image is a picture of intensities if it passes both of these shares: of the cell's voxels, those that
    # touch another value; and of their faces, those at which it changes. A ball 5 voxels wide has 0.4 there.
    most_border_voxels: float = 0.7
    most_border_faces: float = 0.5
    # The ratio of two spacings. Beyond it, one is probably in another unit.
    most_anisotropy: float = 100
    # More channels are slices: a stack saved for ImageJ without its axes has one channel for each slice.
    most_channels: int = 7
    # Dots per inch. Programs that know no size write a screen's or a printer's resolution. So one in inches
    # is ignored up to the first, and one in other units gets a warning up to the second.
    finest_print: int = 2400
    usual_print: int = 600
    # Voxels. A connected component with less volume than such a cube is a speck, and may be noise.
    speck_width: int = 3
    # Of its label's volume: a larger speck is kept anyway.
    speck_share: float = 0.01
    # Of a label's volume: if its specks have more, they are what the label is for.
    most_noise: float = 0.03
    # Voxels in a line of width one that gets a warning. Shorter ones are mostly the tips of wedges.
    long_thread: int = 6
    # Settling one diagonal contact can make another. Each round leaves about a third of them.
    most_contact_rounds: int = 8
    # In the measure of a voxel's thickness: the weight of a neighbour across a face, against a diagonal one.
    face_weight: int = 4


@dataclass(frozen=True)
class SmoothingOptions:
    """The Gaussian filter of the labels' indicator functions. A *width* is its standard deviation."""

    # Voxels. A Gaussian that is narrower changes next to nothing.
    least_width: float = 0.4
    # Of a mesh's spacing: the narrowest Gaussian that it can follow.
    width_per_spacing: float = 0.6
    # Widths, beyond which the kernel is under 0.5% of its peak.
    support: int = 4
    # The widest voxels that are kept round the cell: as far as the smoothing reaches.
    margin: int = 5
    # A tube whose indicator reaches this keeps its cross-section to about 15%.
    core: float = 0.9
    # The same for a width under a voxel, so that a sheet of one voxel is not left a staircase.
    last_core: float = 0.7
    # Widths from such a value, within which a voxel is thick enough.
    core_reach: int = 3
    # Widths from a thin voxel, at which the next scale no longer counts.
    fading: int = 3


@dataclass(frozen=True)
class ImageMeshingOptions:
    """Lattice cleaving, remeshing by MMG, and the fitting of the walls. A *spacing* is the lattice's."""

    # The least barycentric coordinate of a node that cleaving adds, so that no cell is flat.
    least_weight: float = 0.03
    # The least lead of a node's own indicator over another, so that the first guess lies inside.
    least_lead: float = 0.02
    # Steps of the chord method for such a node, and their damping.
    # An indicator can be twice as steep at a wall as between two nodes.
    chord_steps: int = 5
    chord_damping: float = 0.6
    # Rings of neighbours round a junction of three labels, which move with it.
    junction_rings: int = 2
    # Sweeps of Laplacian smoothing there. They take out what is up to three edges long.
    junction_sweeps: int = 6
    # Spacings: how far MMG may move the walls (its Hausdorff distance), and its smallest cells.
    hausdorff: float = 0.15
    least_size: float = 1.2
    # With more facets on the walls, both grow up to 2.5-fold, which halves the time of MMG.
    many_facets: int = 80_000
    # Spacings. A label with less volume than such a cube is meshed to a scale of its own.
    small_label: int = 4
    # MMG can fail when it collapses a thin part. It is then tried with those two lengths times these.
    retry_factors: tuple[float, ...] = (1, 0.7, 0.4)
    # Moves of the walls toward the indicators' crossings. Each takes away about half of the distance left.
    fitting_steps: int = 6
    # A move may take a cell's quality below this value, or below this share of what it was, but not both.
    least_quality: float = 0.2
    least_quality_share: float = 0.5
    # The relative error in a label's volume that gets a warning.
    warned_volume_error: float = 0.1
    # Of the largest connected component: a smaller one may be a fault of the segmentation.
    small_component: float = 0.01


VOXELS = VoxelOptions()
SMOOTHING = SmoothingOptions()
IMAGE_MESHING = ImageMeshingOptions()
