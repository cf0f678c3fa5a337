"""Rosenbrock-W methods and their step size control, for any discretisation."""
