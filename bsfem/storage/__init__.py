"""The run folder: writing it safely and reading it back. No DOLFINx, no MPI."""
