"""Typed values from the tables of a case."""

from collections.abc import Collection

from bsfem.errors import InputError, excerpt, located, unknown
from bsfem.model.model import Model
from bsfem.model.tables import Table, table

_LENGTHS = ("radius", "axes", "length", "sides", "size", "interior_size", "voxel")
_TIMES = ("end", "step", "max_step", "every")


class Reader:
    """Typed values of one table. A number may be in quotes, or be an expression in the parameters."""

    def __init__(self, place: str, given: Table | None, keys: Collection[str], model: Model) -> None:
        self.place, self.model = place, model
        self.given = table(given, place, keys)

    def number(self, key: str, source: object) -> float:
        units = self.model.units
        unit = units.length if key in _LENGTHS else units.time if key in _TIMES else None
        value = self.model.value(self.model.constant(source, unit))
        if not 1e-100 < value < 1e100:
            raise InputError(f"it must be positive (between 1e-100 and 1e100), but is {value:g}.")
        return value

    def positive(self, key: str) -> float | None:
        with located(f"{self.place}.{key}"):
            return self.number(key, self.given[key]) if key in self.given else None

    def whole(self, key: str, least: int, most: int) -> int | None:
        if key not in self.given:
            return None
        with located(f"{self.place}.{key}"):
            source = self.given[key]
            value = source if type(source) is int else self.model.value(self.model.constant(source))
            if value != int(value) or not least <= value <= most:
                raise InputError(f"it must be a whole number from {least} to {most}, not {excerpt(source)}.")
            return int(value)

    def flag(self, key: str, default: bool) -> bool:
        if not isinstance(value := self.given.get(key, default), bool):
            raise InputError(f"{self.place}.{key}: expected true or false, but found {excerpt(value)}.")
        return value

    def point(self, key: str, source: object) -> tuple[float, ...]:
        """Three coordinates, from two or three."""
        with located(f"{self.place}.{key}"):
            if not isinstance(source, list | tuple) or len(source) not in (2, 3):
                raise InputError(f"expected a list [x, y, z], but found {excerpt(source)}.")
            model = self.model
            return tuple(model.value(model.constant(part, model.units.length)) for part in (*source, 0)[:3])

    def choice(self, key: str, choices: Collection[str]) -> str:
        """One of `choices`; the first is the default."""
        value = self.given.get(key, next(iter(choices)))
        with located(f"{self.place}.{key}"):
            if not isinstance(value, str) or value.strip().lower() not in choices:
                raise unknown(key, value, choices)
        return value.strip().lower()

    def refuse(self, keys: Collection[str], reason: str) -> None:
        for key in keys:
            if key in self.given:
                raise InputError(f"{self.place}.{key}: it has no meaning {reason}. Remove one of them.")
