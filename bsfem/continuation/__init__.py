"""Pseudo-arclength continuation of steady states, with bifurcation detection and branch switching."""
