"""A digest of everything that a run reads, to tell whether a stored result is still that of its case."""

import hashlib
from contextlib import suppress
from functools import cache
from pathlib import Path

from bsfem.case.case import Case
from bsfem.storage.folder import CHECKPOINTS

DIGITS = 12  # hexadecimal; among 1e5 points, two agree by chance once in 50,000 sweeps


class InputDigests:
    """Digests of cases. Each file is read once, however many cases name it."""

    def __init__(self) -> None:
        self._of_geometry = cache(_geometry_digest)
        self._of_start = cache(_start_digest)

    def of(self, case: Case) -> str:
        """Digest a case's text, the contents of its meshes and images, and the state that it starts from."""
        digest = hashlib.sha256(case.to_toml().encode())
        for file in case.geometry.files:
            digest.update(self._of_geometry(file, case.geometry.image.dataset))
        if case.start:
            digest.update(self._of_start(case.start))
        return digest.hexdigest()[:DIGITS]


def _geometry_digest(file: Path, dataset: str | None) -> bytes:
    from bsfem.mesh.io.files import contents_digest

    return contents_digest(file, dataset).encode()


def _start_digest(start: Path) -> bytes:
    digest = hashlib.sha256()
    for file in [start] if start.is_file() else [start / name for name in CHECKPOINTS]:
        with suppress(OSError), file.open("rb") as stream:  # The run says what is wrong with a missing one.
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.digest()
