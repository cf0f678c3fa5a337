"""Linear solvers for the finite elements, on PETSc."""
