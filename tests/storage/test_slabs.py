"""Files that are made from the ranks' slabs, read by NumPy, zipfile and VTK. Threads stand for the ranks."""

import io
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyvista
from hypothesis import given, settings
from hypothesis import strategies as st

from bsfem.mesh.simplex import Mesh
from bsfem.storage.npz import npz_segments
from bsfem.storage.vtk import FrameWriter, read_frame


class Rank:
    def __init__(self, rank, table, barrier):
        self.rank = rank
        self._table = table
        self._barrier = barrier

    def allgather(self, value):
        self._table[self.rank] = value
        self._barrier.wait()
        values = list(self._table)
        self._barrier.wait()
        return values

    gather = allgather

    def bcast(self, value):
        return self.allgather(value)[0]

    def slab(self, array):
        length = -(-len(array) // len(self._table))
        return array[self.rank * length :][:length]


def written(ranks, segments):
    table = [None] * ranks
    barrier = threading.Barrier(ranks, timeout=20)
    with ThreadPoolExecutor(ranks) as pool:
        parts = list(pool.map(lambda rank: segments(Rank(rank, table, barrier)), range(ranks)))
    return b"".join(b"".join(of_ranks) for of_ranks in zip(*parts, strict=True))


@settings(max_examples=25)
@given(st.integers(1, 6), st.integers(0, 3000))
def test_an_archive(ranks, rows):
    generator = np.random.default_rng(rows)
    arrays = {"x": generator.random((rows, 3)).T.copy().T, "k": np.arange(rows % 7, dtype=np.int16)}
    data = written(ranks, lambda comm: npz_segments(comm, {name: comm.slab(a) for name, a in arrays.items()}))
    assert zipfile.ZipFile(io.BytesIO(data)).testzip() is None
    for name, array in np.load(io.BytesIO(data)).items():
        np.testing.assert_array_equal(array, arrays.pop(name), strict=True)
    assert not arrays


@settings(max_examples=25)
@given(st.integers(1, 6), st.integers(1, 500))
def test_a_frame(ranks, count):
    generator = np.random.default_rng(count)
    mesh = Mesh(generator.random((count + 2, 3)), np.arange(count)[:, None] + [0, 1, 2], 2)
    values = generator.random(count + 2)

    def segments(comm):
        own = replace(mesh, points=comm.slab(mesh.points), cells=comm.slab(mesh.cells))
        return FrameWriter(own, comm=comm).segments({"u": comm.slab(values)})

    Path("a.vtu").write_bytes(written(ranks, segments))
    grid = pyvista.read("a.vtu")
    ours, fields = read_frame(Path("a.vtu"))
    for points, cells, u in (
        (grid.points, grid.cells_dict[5], grid["u"]),
        (ours.points, ours.cells, fields["u"]),
    ):
        assert np.array_equal(points, mesh.points)
        assert np.array_equal(cells, mesh.cells)
        assert np.array_equal(u, values)
