"""The discretisation in space: DOLFINx assembles it and PETSc solves with it."""
