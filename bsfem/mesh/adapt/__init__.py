"""Changing a mesh: bisection, regeneration to a size field, and deformation."""
