"""Typed values from the tables of a case."""

from collections.abc import Collection

from bsfem.errors import InputError, excerpt, located, unknown
from bsfem.model.model import Model
from bsfem.model.tables import Table, table

_LENGTHS = ("radius", "axes", "length", "sides", "size", "interior_size", "voxel")
_TIMES = ("end", "step", "max_step", "every")


class Reader:
    """Typed values of one table. A number may be in quotes, or be an expression in the parameters."""

    def __init__(self, key_path: str, given: Table | None, keys: Collection[str], model: Model) -> None:
        self.key_path = key_path
        self.model = model
        self.given = table(given, key_path, keys)

    def number(self, key: str, source: object) -> float:
        """Evaluate a positive number, in the case's unit of length or time if the key is one of those."""
        units = self.model.units
        unit = units.length if key in _LENGTHS else units.time if key in _TIMES else None
        value = self.model.value(self.model.constant(source, unit))
        if not 1e-100 < value < 1e100:
            raise InputError(f"it must be positive (between 1e-100 and 1e100), but is {value:g}.")
        return value

    def positive(self, key: str) -> float | None:
        """Return the positive number under a key, or None if the key is absent."""
        with located(f"{self.key_path}.{key}"):
            return self.number(key, self.given[key]) if key in self.given else None

    def whole(self, key: str, least: int, most: int) -> int | None:
        """Return the integer in [least, most] under a key, or None if the key is absent."""
        if key not in self.given:
            return None
        with located(f"{self.key_path}.{key}"):
            source = self.given[key]
            value = source if type(source) is int else self.model.value(self.model.constant(source))
            if value != int(value) or not least <= value <= most:
                raise InputError(f"it must be a whole number from {least} to {most}, not {excerpt(source)}.")
            return int(value)

    def flag(self, key: str, default: bool) -> bool:
        """Return the boolean under a key, or the default."""
        if not isinstance(value := self.given.get(key, default), bool):
            raise InputError(f"{self.key_path}.{key}: expected true or false, but found {excerpt(value)}.")
        return value

    def point(self, key: str, source: object) -> tuple[float, ...]:
        """Evaluate two or three coordinates as a point in 3D."""
        with located(f"{self.key_path}.{key}"):
            if not isinstance(source, list | tuple) or len(source) not in (2, 3):
                raise InputError(f"expected a list [x, y, z], but found {excerpt(source)}.")
            model = self.model
            return tuple(model.value(model.constant(part, model.units.length)) for part in (*source, 0)[:3])

    def choice(self, key: str, choices: Collection[str]) -> str:
        """Return the value under a key, which must be one of `choices`. The first is the default."""
        value = self.given.get(key, next(iter(choices)))
        with located(f"{self.key_path}.{key}"):
            if not isinstance(value, str) or value.strip().lower() not in choices:
                raise unknown(key, value, choices)
        return value.strip().lower()

    def refuse(self, keys: Collection[str], reason: str) -> None:
        """Raise an InputError if the table holds any of the keys."""
        for key in keys:
            if key in self.given:
                raise InputError(f"{self.key_path}.{key}: it has no meaning {reason}. Remove one of them.")
