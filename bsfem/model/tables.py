"""Checks on the tables that a case file or the Python API hands in."""

from collections.abc import Callable, Collection, Mapping
from functools import wraps
from types import MappingProxyType
from typing import Any

from bsfem.errors import InputError, excerpt, located, unknown

type Table = Mapping[str, Any]


def table(value: object, key_path: str, keys: Collection[str] | None = None) -> dict[str, Any]:
    """Check and copy the table at `key_path`, which may hold only the given keys. None is an empty table."""
    with located(key_path):
        if value is None:
            return {}
        if not isinstance(value, Mapping):
            raise InputError(f"expected a table of keys and values, but found {excerpt(value)}.")
        for key in value:
            if keys is not None and key not in keys:
                raise unknown("key", key, keys)
        return dict(value)


def preceded_by[**P](check: Callable[..., None]) -> Callable[[Callable[P, None]], Callable[P, None]]:
    """Make a constructor pass its arguments to `check` before Python binds them. Its signature is kept."""

    def decorate(constructor: Callable[P, None]) -> Callable[P, None]:
        @wraps(constructor)
        def checked(*arguments: P.args, **keywords: P.kwargs) -> None:
            check(*arguments[1:], **keywords)
            constructor(*arguments, **keywords)

        return checked

    return decorate


def frozen(tables: Table) -> Table:
    """Return a deep, read-only copy, whose values TOML can hold."""

    def freeze(value: Any) -> Any:
        if isinstance(value, Mapping):
            return frozen(value)
        if isinstance(value, list | tuple):
            return tuple(map(freeze, value))
        if hasattr(value, "tolist"):
            return freeze(value.tolist())
        return value if isinstance(value, int | float | str) else {"oo": "inf"}.get(str(value), str(value))

    return MappingProxyType({key: freeze(value) for key, value in tables.items()})


def thawed(tables: Table) -> dict[str, Any]:
    """Return a copy of frozen tables as nested dicts."""
    return {key: thawed(value) if isinstance(value, Mapping) else value for key, value in tables.items()}
