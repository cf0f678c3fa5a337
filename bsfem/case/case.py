"""A case: a model, where it lives, and how to run it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import tomli_w

from bsfem.case import settings
from bsfem.case.settings import Geometry, Output, Time
from bsfem.errors import InputError, excerpt, located, unknown
from bsfem.geometry.shapes import SHAPES
from bsfem.model.model import MODEL_TABLES, Model
from bsfem.model.names import find
from bsfem.model.tables import Table, frozen, table, thawed

_TOP_LEVEL = ("title", *MODEL_TABLES, *settings.KEYS)


@dataclass(frozen=True, init=False)
class Case:
    """An immutable case. The keyword arguments are the case file's tables of the same names."""

    model: Model
    title: str
    geometry: Geometry
    time: Time
    output: Output
    solver: str
    tables: Table = field(compare=False, repr=False)

    def __init__(
        self,
        model: Model,
        *,
        title: str = "",
        geometry: Table | None = None,
        time: Table | None = None,
        output: Table | None = None,
        solver: Table | None = None,
    ) -> None:
        if not isinstance(title, str):
            raise InputError(f"title: expected text in quotes, but found {excerpt(title)}.")
        timing = settings.read_time(time, model)
        shape = settings.read_geometry(geometry, model)
        geometry = {**(geometry or {}), **({"file": shape.file} if shape.file else {})}
        tables = {
            "title": title,
            **model.tables,
            "geometry": geometry,
            "time": time,
            "output": output,
            "solver": solver,
        }
        values = {
            "model": model,
            "title": "".join(c if c.isprintable() else " " for c in title),
            "geometry": shape,
            "time": timing,
            "output": settings.read_output(output, model, timing),
            "solver": settings.read_solver(solver, model),
            "tables": frozen({key: value for key, value in tables.items() if value}),
        }
        for name, value in values.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_tables(cls, tables: Table, changes: Mapping[str, Any] | None = None) -> Self:
        """The case that a file's tables describe, after the `changes` that `set` takes."""
        given = thawed(table(tables, "top level", _TOP_LEVEL))
        for key, value in (changes or {}).items():
            with located(f"cannot set {excerpt(key)}"):
                _change(given, key, value, changes or {})
        return cls(Model(**{key: given.pop(key, None) for key in MODEL_TABLES}), **given)

    def set(self, changes: Mapping[str, Any] | None = None, /, **parameters: float) -> Self:
        """A copy with other values: `case.set(gamma=4.8)` or `case.set({"time.end": 20})`."""
        return self.from_tables(self.tables, {**(changes or {}), **parameters})

    def to_toml(self) -> str:
        """The text of a case file that gives this case."""
        return tomli_w.dumps(thawed(self.tables))


def _change(tables: dict[str, Any], key: str, value: Any, together: Mapping[str, Any]) -> None:
    """Set a parameter or a dotted key. Keys that the new one rules out go, unless set `together` with it."""
    *path, last = key.strip().split(".")
    parameters = table(tables.get("parameters"), "parameters")
    if not path and (last != "title" or last in parameters):
        path = ["parameters"]
    if path and path[0] not in _TOP_LEVEL:
        raise unknown("table", path[0], _TOP_LEVEL[1:])
    target = tables
    for depth, part in enumerate(path):
        if depth == 1 and path[0] in ("bulk", "surface"):
            part = _existing("species", part, target)
        target = target.setdefault(part, {})
        if not isinstance(target, dict):
            raise InputError(f"'{part}' is a value, not a table.")
    if path in (["parameters"], ["expressions"]):
        last = _existing(path[0].removesuffix("s"), last, target)

    kept = SHAPES[value].lengths if isinstance(value, str) and value in SHAPES else ()
    ruled_out = {
        "time.step": ("tolerance", "max_step"),
        "time.tolerance": ("step",),
        "geometry.file": ("shape", *settings.SHAPE_KEYS, "size", "interior_size", "grading")
        if "file" not in target
        else (),
        "geometry.shape": ("file", "scale", *(k for k in settings.SHAPE_KEYS if k not in kept)),
    }
    for other in ruled_out.get(key, ()):
        if f"{path[0]}.{other}" not in together:
            target.pop(other, None)
    target[last] = value


def _existing(kind: str, typed: str, known: Table) -> str:
    if (name := find(typed, known)) is None:
        raise unknown(kind, typed, known)
    return name
