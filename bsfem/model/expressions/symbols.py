"""The symbols that a case does not declare. None of them can collide with a declared name."""

import sympy

POSITION = tuple(sympy.Symbol(f"x[{i}]") for i in range(3))
TIME = sympy.Dummy("t")
GROUND = sympy.Dummy("ground")
PREVIOUS = sympy.Dummy("previous")  # a species' last values in the run that a case starts from
INITIAL_INPUTS = (*POSITION, GROUND, PREVIOUS)
VOLUME = sympy.Dummy("volume")
AREA = sympy.Dummy("area")


def mean_of(species: str) -> sympy.Symbol:
    """Return the symbol of a species' mean over its own regions."""
    return sympy.Symbol(f"mean({species})")


def integral_of(species: str) -> sympy.Symbol:
    """Return the symbol of a species' integral over its own regions."""
    return sympy.Symbol(f"integral({species})")


def least_of(species: str) -> sympy.Symbol:
    """Return the symbol of the lower bound that `model.clipping` puts on a species."""
    return sympy.Symbol(f"least({species})")


def level_of(species: str) -> sympy.Symbol:
    """Return the symbol of a constant that is subtracted from a species before diffusion acts on it."""
    return sympy.Symbol(f"level({species})")
