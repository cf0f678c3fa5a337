"""Finding and reading cases: files and built-in names."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bsfem import limits
from bsfem.case.case import Case
from bsfem.case.decoding import read_tables
from bsfem.errors import AmbiguousUnit, InputError, located, unknown
from bsfem.mesh.io.suffixes import names_a_mesh
from bsfem.model.dimensions import GUESSING
from bsfem.model.model import Model

type CaseLike = Case | Model | str | os.PathLike[str]

TEMPLATE = Path(__file__).with_name("template.toml")


def builtin_cases() -> dict[str, Path]:
    """Return the file of each built-in case, by its name."""
    return {path.stem: path for path in sorted(Path(__file__).with_name("builtin").glob("*.toml"))}


def load(source: CaseLike, changes: Mapping[str, Any] | None = None) -> Case:
    """Load a case from a path or a built-in name, and apply the `changes` that `Case.set` takes.

    A Case passes through, and a Model is put on the unit ball, so every function that takes a case takes
    any of the four. Not collective: each rank reads the file.
    """
    if isinstance(source, Case | Model):
        case = source if isinstance(source, Case) else Case(source)
        return case.set(changes) if changes else case
    path = case_file(source)
    with located(source):
        tables = _with_base(_tables(path))
        compartments = tables.get("compartments")
        for body in (
            tables.get("geometry"),
            *(compartments.values() if isinstance(compartments, dict) else ()),
        ):
            if isinstance(body, dict) and isinstance(body.get("file"), str):
                body["file"] = str(path.parent / body["file"].replace("\\", "/"))
        if isinstance(start := tables.get("start"), dict) and isinstance(start.get("run"), str):
            start["run"] = str(path.parent / start["run"].replace("\\", "/"))
        return Case.from_tables(tables, changes)


def from_stored(text: str | bytes) -> Case:
    """Parse the case that a run or a steady state was stored with.

    Earlier releases guessed the unit of an ambiguous constant. What they stored keeps the meaning it had.
    """
    tables = read_tables(text.encode() if isinstance(text, str) else text)
    try:
        return Case.from_tables(tables)
    except AmbiguousUnit:
        return Case.from_tables(tables, {f"units.{GUESSING}": True})


def case_file(source: str | os.PathLike[str]) -> Path:
    """Return the file that a path or a built-in name means. A folder does not hide a built-in case."""
    path = Path(source)
    builtin = builtin_cases()
    if str(source) in builtin and not os.path.isfile(path):
        return builtin[str(source)]
    if not os.path.exists(path):
        if path.suffix or len(path.parts) > 1:
            raise InputError(f"{path}: there is no such case file. `bsfem cases` lists the built-in cases.")
        raise unknown("case", str(source), builtin)
    return path


def _tables(path: Path) -> dict[str, Any]:
    try:
        return read_tables(read_bytes(path))
    except InputError:
        if not names_a_mesh(path):
            raise
    raise InputError(
        "it is a mesh or an image, not a case. Name it as geometry.file, or see it with `bsfem mesh`."
    )


def read_bytes(path: Path) -> bytes:
    """Read a case file, within the limit on its size."""
    try:
        with path.open("rb") as stream:
            data = stream.read(limits.CASE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}.") from None
    if len(data) > limits.CASE_BYTES:
        raise InputError(f"it is larger than the limit of {limits.CASE_BYTES:,} bytes for a case file.")
    return data


def _with_base(tables: dict[str, Any]) -> dict[str, Any]:
    """Lay the tables over those of the built-in case that `base` names."""
    if "base" not in tables:
        return tables
    name = tables.pop("base")
    builtin = builtin_cases()
    if not isinstance(name, str) or name not in builtin:
        raise unknown("built-in case for 'base':", name, builtin)
    base = _with_base(read_tables(read_bytes(builtin[name])))
    if "geometry" in tables:
        del base["geometry"]
    return _merged(base, tables)


def _merged(below: Any, above: Any) -> Any:
    if isinstance(below, dict) and isinstance(above, dict):
        return below | {key: _merged(below.get(key), value) for key, value in above.items()}
    return above
