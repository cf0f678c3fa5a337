"""Simplex meshes as plain arrays: built by Gmsh or read from files. No DOLFINx, no MPI."""
