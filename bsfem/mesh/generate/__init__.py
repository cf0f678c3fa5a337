"""Mesh generation with Gmsh: built-in shapes, nested bodies and filled surfaces."""
