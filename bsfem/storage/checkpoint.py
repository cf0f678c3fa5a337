"""The checkpoint file: a NumPy zip archive with no pickle. The zip's checksums reveal damage."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.files import check_version
from bsfem.mesh.simplex import Mesh
from bsfem.mesh.tagged_mesh import TaggedMesh, marked
from bsfem.model.layout import Layout, Subdomain
from bsfem.parallel import Alone, Comm
from bsfem.storage.npz import npz_segments

VERSION = 3


class Damaged(InputError):
    """A checkpoint cannot be read."""


@dataclass(frozen=True)
class Checkpoint:
    """The case as TOML, and the mesh with its regions. Before the initial state, the rest is empty.

    Fields are in the order of the mesh's points, so any number of ranks can read them. A steady state has
    only its fields; and no mesh, if it is a series.
    """

    case: str
    tagged_mesh: TaggedMesh | None
    progress: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)

    def write(self, stream: BinaryIO) -> None:
        """Write the file, from one rank that holds the whole arrays."""
        stream.writelines(self.segments(Alone()))

    def segments(self, comm: Comm) -> list[bytes]:
        """Return this rank's segments of the file, if each rank holds its slabs of the arrays. Collective."""
        header = {"version": VERSION, "case": self.case, "progress": self.progress}
        arrays = self.arrays
        if self.tagged_mesh:
            mesh = self.tagged_mesh.mesh
            layout = [
                {"sides": part.sides, "membranes": part.membranes, "switches": dict(part.switches)}
                for part in self.tagged_mesh.layout.subdomains
            ]
            header |= {
                "dimension": mesh.dimension,
                "degree": mesh.degree,
                "revolved": mesh.revolved,
                "layout": layout,
                "broken": {
                    name: list(map(sorted, pieces)) for name, pieces in self.tagged_mesh.layout.broken
                },
            }
            arrays = arrays | {
                "points": mesh.points,
                "cells": mesh.cells.astype(np.int32),
                "pieces": self.tagged_mesh.tags,
            }
        text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
        return npz_segments(comm, {"header": text[:0] if comm.rank else text, **arrays})


def read_checkpoint(path: Path) -> Checkpoint:
    """Read a checkpoint of any version. Raise `Damaged` if its checksums or its contents are wrong."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            if name := archive.zip.testzip():
                raise ValueError(f"bad checksum in {name}")
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").tobytes())
        check_version(header["version"], VERSION, path)
        if "steady" in header["progress"] and "points" not in arrays:
            return Checkpoint(header["case"], None, header["progress"], arrays)
        kind = header["dimension"], header["degree"], header.get("revolved", False)
        mesh = Mesh(arrays.pop("points"), arrays.pop("cells").astype(np.int64), *kind)
        if header["version"] == 1:
            tagged_mesh = marked(mesh)
            arrays = _by_species(arrays)
        else:
            tagged_mesh = TaggedMesh(mesh, _layout(header), arrays.pop("pieces"))
        if header["progress"] and "steady" not in header["progress"]:
            fields = {f"{name}_{i}" for name in ("y", "rate") for i in range(len(arrays["floors"]))}
            if not {"times", "history", "history_times", *fields} <= arrays.keys():
                raise ValueError("arrays are missing")
        return Checkpoint(header["case"], tagged_mesh, header["progress"], arrays)
    except InputError:
        raise
    except Exception as error:  # zipfile and NumPy fail in many ways on a damaged file
        raise Damaged(f"the checkpoint {path} is damaged ({type(error).__name__})") from None


def read_case(path: Path) -> str:
    """Return the case of a checkpoint, as TOML. The arrays are not read."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            return str(json.loads(archive["header"].tobytes())["case"])
    except Exception as error:
        raise Damaged(f"the checkpoint {path} is damaged ({type(error).__name__})") from None


def _layout(header: dict[str, Any]) -> Layout:
    """Version 2 has no switches, and every species in it is continuous."""
    subdomains = (
        Subdomain(tuple(part["sides"]), tuple(part["membranes"]), tuple(part.get("switches", {}).items()))
        for part in header["layout"]
    )
    broken = ((name, tuple(map(frozenset, pieces))) for name, pieces in header.get("broken", {}).items())
    return Layout(tuple(subdomains), tuple(broken))


def _by_species(arrays: dict[str, Array]) -> dict[str, Array]:
    """Version 1 has two regions, and an array for each with a row for each of its species."""
    arrays = dict(arrays)
    for name in (name for name in ("y", "rate", "anchor") if f"{name}_bulk" in arrays):
        rows = [*arrays.pop(f"{name}_bulk"), *arrays.pop(f"{name}_surface")]
        arrays |= {f"{name}_{i}": row for i, row in enumerate(rows)}
    return arrays
