"""Telling a mesh from a case by its file's name. It imports nothing, so that reading a case stays quick."""

from pathlib import Path

IMAGES = (".tif", ".tiff", ".png", ".nrrd", ".nhdr", ".nii", ".nii.gz", ".h5", ".hdf5", ".hdf", ".vti")
# These may hold a volume, a flat mesh or a surface.
MESHES = (
    ".msh",
    ".vtu",
    ".pvtu",
    ".vtk",
    ".xdmf",
    ".xmf",
    ".mesh",
    ".meshb",
    ".node",
    ".ele",
    ".inp",
    ".xml",
    ".xml.gz",
    ".vtp",
    ".pvtp",
)
SURFACES = (".stl", ".off", ".ply", ".obj")
# Meshes and shapes that bsfem does not read.
OTHERS: tuple[str, ...] = (
    ".e",
    ".exo",
    ".med",
    ".cgns",
    ".nas",
    ".bdf",
    ".vol",
    ".unv",
    ".su2",
    ".h5m",
    ".vtkhdf",
    ".pvd",
)
OTHERS += (".vts", ".vtr", ".vtm", ".face", ".wrl", ".glb", ".3mf", ".step", ".stp", ".iges", ".brep")
OTHER_IMAGES = (".jpg", ".jpeg", ".bmp", ".gif", ".mrc", ".mha", ".mhd", ".czi", ".lif", ".nd2", ".ims")


def suffix_of(path: Path) -> str:
    """Return a file's suffix in small letters. That of a gzipped file has two parts, as in .nii.gz."""
    return "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :]).lower()


def names_a_mesh(path: Path) -> bool:
    """Tell whether a suffix is that of a mesh, a script or an image, whether or not bsfem reads it."""
    return suffix_of(path) in (".geo", *IMAGES, *MESHES, *SURFACES, *OTHERS, *OTHER_IMAGES)
