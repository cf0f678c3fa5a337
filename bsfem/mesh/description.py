"""A cell as a case describes it, before it is meshed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import sympy

from bsfem.model.species import BULK, SURFACE

type GroupName = str | int

NO_BACKGROUND = "none"


@dataclass(frozen=True)
class ImageOptions:
    """The keys of a case that say how to read a label image."""

    voxel: tuple[float, ...] = ()
    labels: tuple[GroupName, ...] = ()  # those that make up the cell
    background: GroupName | None = None
    dataset: str | None = None


@dataclass(frozen=True)
class Body:
    """A built-in shape with its lengths, or a file. A size that is None is chosen from the model."""

    shape: str | None
    lengths: Mapping[str, Any] = field(hash=False)
    file: Path | None
    scale: float
    size: float | None
    centre: tuple[float, ...]


@dataclass(frozen=True)
class Compartment:
    """A body inside the cell, or some groups of the cell's mesh file."""

    name: str
    body: Body | None
    groups: tuple[GroupName, ...]


@dataclass(frozen=True)
class Membrane:
    """The facets that meet all that is given. `where` holds no parameters, only the position."""

    name: str
    between: tuple[str, ...]
    of: str | None
    where: sympy.Expr | None
    groups: tuple[GroupName, ...]


@dataclass(frozen=True)
class Geometry(Body):
    """The cell's outline, its regions, and its mesh settings. A membrane follows the one it is `of`."""

    interior_size: float | None
    grading: float | None
    degree: int | None
    axisymmetric: bool  # whether the mesh is a half-section, which is revolved round z
    cap: bool  # whether the openings of a surface are closed
    image: ImageOptions
    length: float | None  # the case's unit in metres, if it has one
    tolerance: float = field(compare=False)
    adapt: bool = field(compare=False)  # whether a run may refine the mesh to meet the tolerance
    budget: int = field(compare=False)  # unknowns
    compartments: tuple[Compartment, ...]
    membranes: tuple[Membrane, ...]

    @property
    def bodies(self) -> dict[str, Body]:
        """The compartments that have a wall of their own to be meshed."""
        return {part.name: part.body for part in self.compartments if part.body}

    @property
    def regions(self) -> list[str]:
        """The names of all regions: the compartments, and then the membranes."""
        return [
            BULK,
            *(part.name for part in self.compartments),
            SURFACE,
            *(part.name for part in self.membranes),
        ]

    @property
    def files(self) -> list[Path]:
        """The files that the cell and its bodies are read from."""
        return [body.file for body in (self, *self.bodies.values()) if body.file]
