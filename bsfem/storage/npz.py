"""NumPy's zip archive, made from each rank's slabs of its arrays.

`zipfile` needs every byte to pass through one process, so the records of the zip format are packed here. They
are those of Zip64, without compression.
"""

import io
import struct
import zlib
from collections.abc import Mapping

import numpy as np

from bsfem.arrays import Array
from bsfem.parallel import Comm

_ZIP64 = 45  # the version of the format that a reader needs
_DATE = 0x21  # 1 January 1980, so that equal arrays give equal files
_SEE_ZIP64 = 0xFFFFFFFF
_POLYNOMIAL = 0xEDB88320  # of CRC-32, with the highest bit for x⁰


def npz_segments(comm: Comm, slabs: Mapping[str, Array]) -> list[bytes]:
    """Return this rank's segments of the archive. Collective.

    Rank 0's names, types and row shapes count. Another rank may leave out an array of which it has no rows.
    """
    names = comm.bcast(list(slabs))
    own = [slabs.get(name, np.empty(0)) for name in names]
    bodies = [slab.tobytes() for slab in own]
    facts = comm.gather(
        [(len(slab), slab.nbytes, zlib.crc32(body)) for slab, body in zip(own, bodies, strict=True)]
    )
    if comm.rank:
        return [*bodies, b""]
    segments = []
    directory = b""
    offset = 0
    for k, name in enumerate(names):
        parts = [of_rank[k] for of_rank in facts]
        head = _npy_header(own[k], sum(rows for rows, _, _ in parts))
        size = len(head)
        checksum = zlib.crc32(head)
        for _, length, crc in parts:
            size += length
            checksum = _appended_crc(checksum, crc, length)
        local, central = _zip_records(f"{name}.npy".encode(), size, checksum, offset)
        segments.append(local + head + bodies[k])
        directory += central
        offset += len(local) + size
    return [*segments, directory + _zip_end(len(names), len(directory), offset)]


def _npy_header(slab: Array, rows: int) -> bytes:
    stream = io.BytesIO()
    header = {"descr": slab.dtype.str, "fortran_order": False, "shape": (rows, *slab.shape[1:])}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue()


def _zip_records(name: bytes, size: int, checksum: int, offset: int) -> tuple[bytes, bytes]:
    """A member's local header, and its entry in the central directory."""
    common = struct.pack("<5H3IH", _ZIP64, 0, 0, 0, _DATE, checksum, _SEE_ZIP64, _SEE_ZIP64, len(name))
    sizes = struct.pack("<2H2Q", 1, 16, size, size)
    local = b"PK\3\4" + common + struct.pack("<H", len(sizes)) + name + sizes
    extra = struct.pack("<2H3Q", 1, 24, size, size, offset)
    rest = struct.pack("<4H2I", len(extra), 0, 0, 0, 0, _SEE_ZIP64)
    return local, b"PK\1\2" + struct.pack("<H", _ZIP64) + common + rest + name + extra


def _zip_end(count: int, size: int, offset: int) -> bytes:
    """The records after a central directory of that size, at that offset."""
    record = struct.pack("<4sQ2H2I4Q", b"PK\6\6", 44, _ZIP64, _ZIP64, 0, 0, count, count, size, offset)
    locator = struct.pack("<4sIQI", b"PK\6\7", 0, offset + size, 1)
    return record + locator + struct.pack("<4s4H2IH", b"PK\5\6", 0, 0, 0xFFFF, 0xFFFF, *[_SEE_ZIP64] * 2, 0)


def _appended_crc(first: int, second: int, length: int) -> int:
    """The CRC-32 of two texts end to end, which is  first·x^(8 length) + second,  by the second's length."""
    power = 1 << 23  # x⁸
    while length:
        if length & 1:
            first = _product(first, power)
        power = _product(power, power)
        length >>= 1
    return first ^ second


def _product(a: int, b: int) -> int:
    """Of two polynomials over GF(2), modulo that of CRC-32."""
    result = 0
    for bit in reversed(range(32)):
        if a >> bit & 1:
            result ^= b
        b = b >> 1 ^ _POLYNOMIAL * (b & 1)
    return result
