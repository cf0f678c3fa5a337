"""The ball in spherical harmonics and radial polynomials. It needs NumPy alone."""
