"""The rightmost eigenvalues of a steady state."""
