"""Checks on the tables that a case file or the Python API hands in."""

from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any

from bsfem.errors import InputError, excerpt, located, unknown

type Table = Mapping[str, Any]


def table(value: object, place: str, keys: Collection[str] | None = None) -> dict[str, Any]:
    """A copy of the table at `place`, which may hold only the given keys. None is an empty table."""
    with located(place):
        if value is None:
            return {}
        if not isinstance(value, Mapping):
            raise InputError(f"expected a table of keys and values, but found {excerpt(value)}.")
        for key in value:
            if keys is not None and key not in keys:
                raise unknown("key", key, keys)
        return dict(value)


def frozen(tables: Table) -> Table:
    """A read-only copy, whose values TOML can hold."""

    def freeze(value: Any) -> Any:
        if isinstance(value, Mapping):
            return frozen(value)
        if isinstance(value, list | tuple):
            return tuple(map(freeze, value))
        if hasattr(value, "tolist"):
            return freeze(value.tolist())
        return value if isinstance(value, int | float | str) else str(value)

    return MappingProxyType({key: freeze(value) for key, value in tables.items()})


def thawed(tables: Table) -> dict[str, Any]:
    """A copy that can be edited."""
    return {key: thawed(value) if isinstance(value, Mapping) else value for key, value in tables.items()}
