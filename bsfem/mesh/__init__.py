"""Simplicial meshes as arrays, with their regions. Nothing here needs DOLFINx."""
