"""Measuring the error that a mesh causes, on the serial mesh. No DOLFINx, no MPI."""
