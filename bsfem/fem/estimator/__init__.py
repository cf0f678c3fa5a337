"""The a posteriori error estimate of the finite elements, and the marking of cells."""
