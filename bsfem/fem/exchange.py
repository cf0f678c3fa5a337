"""Moving arrays between the ranks. All calls are collective.

They pass buffers, counted in numbers. A pickle is counted in bytes, and stops at 2 GiB before MPI 4.
"""

import math

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh.simplex import unique_rows
from bsfem.parallel import Comm


def gather_array(comm: Comm, local: Array) -> Array:
    """Return the ranks' vectors end to end on rank 0, and an empty one elsewhere."""
    counts = comm.gather(len(local))
    whole = np.empty(sum(counts or ()), local.dtype)
    comm.Gatherv(np.ascontiguousarray(local), [whole, counts] if counts else None)
    return whole


def share_array(comm: Comm, local: Array, counts: Array | None = None) -> Array:
    """Return the ranks' vectors end to end, on every rank. Known `counts` save an exchange."""
    if comm.size == 1:
        return local
    lengths = comm.allgather(len(local)) if counts is None else counts
    whole = np.empty(sum(lengths), local.dtype)
    comm.Allgatherv(np.ascontiguousarray(local), [whole, lengths])
    return whole


def rows_by_index(comm: Comm, table: Array | None, indices: Array) -> Array:
    """Return some rows of a table that rank 0 passes. Each rank names its own."""
    shape, dtype = comm.bcast(None if table is None else (table.shape[1:], table.dtype))
    wanted = gather_array(comm, np.asarray(indices, np.int64))
    rows = np.empty((len(indices), *shape), dtype)
    counts = comm.gather(rows.size)
    comm.Scatterv(None if table is None else [np.ascontiguousarray(table[wanted]), counts], rows)
    return rows


class Rendezvous:
    """Sends each entry of some arrays to a rank that its key names, so that equal keys meet there.

    No rank gets much more than its share, unlike with a gather.
    """

    def __init__(self, comm: Comm, keys: Array) -> None:
        self._comm = comm
        ranks = keys % comm.size
        self._order = np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def send(self, entries: Array) -> Array:
        """Return the entries that the ranks have sent here. There must be one row for each key."""
        return self._exchange(entries[self._order], self._sent, self._received)

    def reply(self, answers: Array) -> Array:
        """Return the answer to each key, from one answer for each entry that was sent here."""
        result = np.empty((len(self._order), *answers.shape[1:]), answers.dtype)
        result[self._order] = self._exchange(answers, self._received, self._sent)
        return result

    def _exchange(self, rows: Array, sent: Array, received: Array) -> Array:
        width = math.prod(rows.shape[1:])
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(rows), width * sent], [result, width * received])
        return result


class SerialOrder:
    """Sorts entries that are spread over the ranks by their keys. Entries with one key count as one.

    `positions` gives each entry's index in that order, and `count` is the number of distinct keys.
    """

    def __init__(self, comm: Comm, keys: Array) -> None:
        self._comm = comm
        bound = max(comm.allgather(int(keys.max(initial=0)))) + 1
        by_range = Rendezvous(comm, keys.astype(np.int64) * comm.size // bound)
        distinct, first, numbers = np.unique(by_range.send(keys), return_index=True, return_inverse=True)
        counts = comm.allgather(len(distinct))
        self.count: int = sum(counts)
        self.positions = by_range.reply(sum(counts[: comm.rank]) + numbers)
        self._chosen = np.flatnonzero(by_range.reply(first[numbers] == np.arange(len(numbers))))
        positions = self.positions[self._chosen]
        self._to_slabs = Rendezvous(comm, positions // max(-(-self.count // comm.size), 1))
        self._order = np.argsort(self._to_slabs.send(positions))

    def slab(self, entries: Array) -> Array:
        """Return this rank's run of the sorted entries. All runs but the last ones have one length."""
        return self._to_slabs.send(entries[self._chosen])[self._order]

    def gather(self, entries: Array) -> Array:
        """Return the sorted numbers on rank 0, and none elsewhere."""
        return gather_array(self._comm, self.slab(entries))

    def scatter(self, whole: Array | None) -> Array:
        """Invert `gather`. Rank 0 passes the numbers."""
        return rows_by_index(self._comm, None if whole is None else np.asarray(whole, float), self.positions)


def look_up(comm: Comm, keys: Array, values: Array, wanted: Array) -> Array:
    """Return the whole number that some rank has for each wanted key, or -1 if none has one."""
    owners = Rendezvous(comm, keys)
    askers = Rendezvous(comm, wanted)
    known = np.append(owners.send(keys), np.iinfo(np.int64).max)
    answers = np.append(owners.send(values), -1)
    asked = askers.send(wanted)
    order = np.argsort(known)
    found = order[np.searchsorted(known, asked, sorter=order)]
    return askers.reply(np.where(known[found] == asked, answers[found], -1))


class SharedEntries:
    """Adds up, over the ranks, those entries of their arrays that stand for the same thing.

    `keys` has a row of whole numbers for each entry. The rows differ within a rank.
    """

    def __init__(self, comm: Comm, keys: Array) -> None:
        self._rendezvous = None
        if comm.size == 1:
            return
        everyone = Rendezvous(comm, keys[:, 0])
        _, numbers, counts = unique_rows(everyone.send(keys))
        self._shared = np.flatnonzero(everyone.reply(counts[numbers]) > 1)
        self._rendezvous = Rendezvous(comm, keys[self._shared, 0])
        self._numbers = unique_rows(self._rendezvous.send(keys[self._shared]))[1]

    def add(self, values: Array) -> None:
        """Replace each shared entry, along the last axis, by its sum."""
        if self._rendezvous is None:
            return
        parts = self._rendezvous.send(np.moveaxis(values[..., self._shared], -1, 0))
        sums = np.zeros(parts.shape)
        np.add.at(sums, self._numbers, parts)
        values[..., self._shared] = np.moveaxis(self._rendezvous.reply(sums[self._numbers]), 0, -1)
