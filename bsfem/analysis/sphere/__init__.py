"""Fields on the sphere: harmonics, their symmetry types, and the names of patterns and waves."""
