"""Meshing label images of tissues, as whole processes on one core with an empty cache."""

import json
import os
import tempfile

import numpy as np
import tifffile
from scipy.spatial import KDTree

from benchmarks import OUT, timed
from bsfem.arrays import Array
from bsfem.files import make_folder

# The voxels along z, y and x; the number of cells; and the spacings in x, y and z.
TISSUES = [((500, 500), 125, (1, 1)), ((31, 61, 57), 50, (1, 1, 1)), ((60, 200, 200), 50, (1, 1, 3))]


def tissue(shape: tuple[int, ...], count: int) -> Array:
    """Return an ellipsoid that is divided into Voronoi cells."""
    points = 2 * (np.moveaxis(np.indices(shape), 0, -1) + 0.5) / shape - 1
    seeds = np.random.default_rng(0).uniform(-1, 1, (10 * count, len(shape)))
    seeds = seeds[np.linalg.norm(seeds, axis=1) < 0.9][:count]
    labels = KDTree(seeds * shape).query(points * shape)[1] + 1
    return np.where(np.linalg.norm(points, axis=-1) < 0.95, labels, 0).astype(np.uint8)


def main() -> None:
    file = make_folder(OUT) / "tissue.tif"
    for shape, count, spacings in TISSUES:
        tifffile.imwrite(file, tissue(shape, count))
        with tempfile.TemporaryDirectory() as cache:
            os.environ["XDG_CACHE_HOME"] = cache
            seconds, output = timed(["bsfem", "mesh", file, "--voxel", *spacings, "--json"])
        print(
            f"{seconds:6.1f} s  {count} labels in {shape}: {json.loads(output)['cells']:,} cells", flush=True
        )


if __name__ == "__main__":
    main()
