"""The checkpoint file: a NumPy zip archive with no pickle. The zip's checksums reveal damage."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.geometry.simplex import Mesh

VERSION = 1


class Damaged(InputError):
    """A checkpoint cannot be read."""


@dataclass(frozen=True)
class Checkpoint:
    """The case as TOML, and the mesh. `progress` and `arrays` are empty until there is an initial state.

    Fields are in the order of the mesh's points, so any number of ranks can read them.
    """

    case: str
    mesh: Mesh
    progress: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)

    def write(self, stream: BinaryIO) -> None:
        mesh = self.mesh
        header = {"version": VERSION, "case": self.case, "dimension": mesh.dimension, "degree": mesh.degree}
        text = np.frombuffer(json.dumps(header | {"progress": self.progress}).encode(), dtype=np.uint8)
        np.savez(
            stream,
            allow_pickle=False,
            header=text,
            points=mesh.points,
            cells=mesh.cells.astype(np.int32),
            **self.arrays,
        )


def read_checkpoint(path: Path) -> Checkpoint:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            if name := archive.zip.testzip():
                raise ValueError(f"bad checksum in {name}")
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").tobytes())
        check_version(header["version"], VERSION, path)
        mesh = Mesh(
            arrays.pop("points"), arrays.pop("cells").astype(np.int64), header["dimension"], header["degree"]
        )
        needed = {
            "floors",
            "times",
            "history",
            "history_times",
            "y_bulk",
            "y_surface",
            "rate_bulk",
            "rate_surface",
        }
        if header["progress"] and not needed <= arrays.keys():
            raise ValueError("arrays are missing")
        return Checkpoint(header["case"], mesh, header["progress"], arrays)
    except InputError:
        raise
    except Exception as error:  # zipfile and NumPy fail in many ways on a damaged file
        raise Damaged(f"the checkpoint {path} is damaged ({type(error).__name__})") from None


def check_version(found: object, newest: int, path: Path) -> None:
    if not isinstance(found, int) or found > newest:
        raise InputError(
            f"{path} has format version {found}, and this bsfem reads up to {newest}. Upgrade bsfem."
        )
