"""A case on a mesh, advanced in time and observed."""
