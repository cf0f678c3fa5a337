"""Moving arrays between the ranks. All calls are collective.

They pass buffers, counted in numbers. A pickle is counted in bytes, and stops at 2 GiB before MPI 4.
"""

import numpy as np

from bsfem.arrays import Array
from bsfem.parallel import Comm


def gather_array(comm: Comm, local: Array) -> Array:
    """The ranks' vectors end to end on rank 0, and an empty one elsewhere."""
    counts = comm.gather(len(local))
    whole = np.empty(sum(counts or ()), local.dtype)
    comm.Gatherv(np.ascontiguousarray(local), [whole, counts] if counts else None)
    return whole


def scatter_array(comm: Comm, whole: Array | None, size: int) -> Array:
    """The inverse of `gather_array`, for floating-point numbers. This rank takes `size` of them."""
    counts, local = comm.gather(size), np.empty(size)
    comm.Scatterv([np.ascontiguousarray(whole, float), counts] if counts else None, local)
    return local


def share_array(comm: Comm, local: Array, counts: Array | None = None) -> Array:
    """The ranks' vectors end to end, on every rank. Their lengths save an exchange, if they are known."""
    if comm.size == 1:
        return local
    lengths = comm.allgather(len(local)) if counts is None else counts
    whole = np.empty(sum(lengths), local.dtype)
    comm.Allgatherv(np.ascontiguousarray(local), [whole, lengths])
    return whole
