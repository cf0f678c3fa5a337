"""A case: a model, where it lives, and how to run it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import tomli_w

from bsfem.case import regions, settings
from bsfem.case.settings import Lengths, Output, Time
from bsfem.errors import InputError, excerpt, located, unknown
from bsfem.mesh.description import Geometry
from bsfem.mesh.shapes import SHAPES
from bsfem.model.expressions.names import find
from bsfem.model.model import CASE_TABLES, MODEL_TABLES, Model
from bsfem.model.tables import Table, frozen, preceded_by, table, thawed

_TOP_LEVEL = ("title", *MODEL_TABLES, *regions.KEYS, *settings.KEYS)


def _check_arguments(model: object = None, *positional: object, **keywords: object) -> None:
    """Refuse the arguments that `Case` does not take, and say where they belong."""
    for key in keywords:
        if key in MODEL_TABLES:
            remedy = " To change a value, use case.set(name=value)." if key == "parameters" else ""
            raise InputError(
                f"{key}: it belongs to the model, not the case. Write bsfem.Model({key}=...).{remedy}"
            )
        if key not in CASE_TABLES:
            raise unknown("argument of bsfem.Case", key, CASE_TABLES)
    if not isinstance(model, Model):
        raise InputError(
            f"bsfem.Case takes a bsfem.Model first, but found {excerpt(model)}. "
            "For all the tables of a case, use bsfem.Case.from_tables(tables); "
            "for a file or a built-in name, bsfem.load."
        )
    if positional:
        raise InputError("bsfem.Case takes its tables as keywords, as in Case(model, geometry={...}).")


@dataclass(frozen=True, init=False)
class Case:
    """An immutable case. The keyword arguments are the case file's tables of the same names."""

    model: Model
    title: str
    geometry: Geometry
    time: Time
    output: Output
    solver: str
    series: Lengths | None  # for the spectral solver alone
    start: Path | None  # the run whose last state it starts from
    tables: Table = field(compare=False, repr=False)

    @preceded_by(_check_arguments)
    def __init__(
        self,
        model: Model,
        *,
        title: str = "",
        geometry: Table | None = None,
        compartments: Table | None = None,
        membranes: Table | None = None,
        time: Table | None = None,
        output: Table | None = None,
        solver: Table | None = None,
        start: Table | None = None,
    ) -> None:
        if not isinstance(title, str):
            raise InputError(f"title: expected text in quotes, but found {excerpt(title)}.")
        timing = settings.read_time(time, model)
        earlier = settings.read_start(start, model)
        shape = regions.read_geometry(geometry, compartments, membranes, model)
        method, series = settings.read_solver(solver, model)
        if series and "adapt" not in (geometry or {}):  # The sizes of a mesh mean nothing to a series.
            shape = replace(shape, adapt=series.degree is None)
        tables = {
            "title": title,
            **model.tables,
            "geometry": _with_absolute_path(geometry or {}),
            "compartments": {name: _with_absolute_path(body) for name, body in (compartments or {}).items()},
            "membranes": membranes,
            "time": time,
            "output": output,
            "solver": solver,
            "start": {"run": earlier} if earlier else None,
        }
        values = {
            "model": model,
            "title": "".join(c if c.isprintable() else " " for c in title),
            "geometry": shape,
            "time": timing,
            "output": settings.read_output(output, model, timing),
            "solver": method,
            "series": series,
            "start": earlier,
            "tables": frozen({key: value for key, value in tables.items() if value}),
        }
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the model and the case's own tables, from which the rest is read again."""
        own = {key: value for key, value in thawed(self.tables).items() if key in CASE_TABLES}
        return partial(type(self), **own), (self.model,)

    @classmethod
    def from_tables(cls, tables: Table, changes: Mapping[str, Any] | None = None) -> Self:
        """Build the case that a file's tables describe, after the `changes` that `set` takes."""
        given = _changed(tables, changes or {})
        return cls(Model(**{key: given.pop(key, None) for key in MODEL_TABLES}), **given)

    def set(self, changes: Mapping[str, Any] | None = None, /, **parameters: float) -> Self:
        """Return a copy with other values: `case.set(gamma=4.8)` or `case.set({"time.end": 20})`."""
        changes = {**(changes or {}), **parameters}
        if not all(key.startswith(tuple(f"{name}." for name in CASE_TABLES)) for key in changes):
            return self.from_tables(self.tables, changes)
        given = _changed(self.tables, changes)  # The equations need not be parsed again.
        return type(self)(self.model, **{key: given[key] for key in given if key not in MODEL_TABLES})

    def _repr_markdown_(self) -> str:
        """Typeset the equations and the parameters for a notebook."""
        values = ", ".join(f"{name} = {value:g}" for name, value in self.model.parameters.items())
        return "\n\n".join(filter(None, [self.model._repr_markdown_(), values and f"`{values}`"]))

    def to_toml(self) -> str:
        """Return the text of a case file that gives this case."""
        return tomli_w.dumps(thawed(self.tables))


def _with_absolute_path(body: Table) -> Table:
    """Make a body's `file` absolute, so that the case's text means the same from any folder."""
    return {key: Path(value).absolute() if key == "file" else value for key, value in body.items()}


def _changed(tables: Table, changes: Mapping[str, Any]) -> dict[str, Any]:
    given = thawed(table(tables, "top level", _TOP_LEVEL))
    for key, value in changes.items():
        with located(f"cannot set {excerpt(key)}"):
            _change(given, key, value, changes)
    return given


def _change(tables: dict[str, Any], key: str, value: Any, together: Mapping[str, Any]) -> None:
    """Set a parameter or a dotted key, and drop the keys that conflict with it unless set `together`."""
    *path, last = key.strip().split(".", 1 if key.startswith("totals.") else -1)
    parameters = table(tables.get("parameters"), "parameters")
    if not path and (last not in _TOP_LEVEL or last in parameters):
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

    for other in _ruled_out(path, last, value, target):
        if ".".join([*path, other]) not in together:
            target.pop(other, None)
    if path == ["parameters"] and isinstance(target[last], dict) and not isinstance(value, Mapping):
        value = target[last] | {"value": value}  # It keeps its unit.
    target[last] = value


def _ruled_out(path: list[str], key: str, value: Any, target: Table) -> tuple[str, ...]:
    """Return the keys of the same table that conflict with a new value."""
    if path == ["time"]:
        return {"step": ("tolerance", "max_step"), "tolerance": ("step",)}.get(key, ())
    if path == ["solver"]:
        return ("degree", "radial_size") if key == "method" and value != "spectral" else ()
    if path != ["geometry"] and (len(path), path[:1]) != (2, ["compartments"]):
        return ()
    if key in ("size", "interior_size") and "size" in target:
        return ("adapt",)  # as in a resolved case, whose size is only a first guess
    if key == "file" and "file" not in target:
        return "adapt", "shape", *regions.SHAPE_KEYS, "size", "interior_size", "grading", "centre", "group"
    if key == "shape":
        kept = SHAPES[value].lengths if isinstance(value, str) and value in SHAPES else ()
        return (
            "file",
            "scale",
            *regions.FILE_KEYS,
            *(other for other in regions.SHAPE_KEYS if other not in kept),
        )
    return (
        ("shape", "file", *regions.SHAPE_KEYS, "scale", "size", "centre")
        if key == "group" and path[1:]
        else ()
    )


def _existing(kind: str, typed: str, known: Table) -> str:
    if (name := find(typed, known)) is None:
        raise unknown(kind, typed, known)
    return name
