"""Spherical harmonics, their symmetries, and the naming of patterns."""
