"""Bounds on input. Each is far above real use, and is checked before the work that it guards."""

CASE_BYTES = 1_000_000
MESH_BYTES = 4_000_000_000
NAME_LENGTH = 64
SPECIES = 100
NAMES = 1000
REGIONS = 100
EXPRESSION_LENGTH = 10_000
NESTING = 40
EXPANDED_TERMS = 20_000  # numbers and names in all of a model's equations, with named terms written out
EXPONENT = 100
CELLS = 20_000_000
NODES = 40_000_000
HARMONIC_DEGREE = 100
NORMAL_FORM_DEGREE = 30
FRAMES = 1_000_000
STEPS = 1_000_000_000
SWEEP_POINTS = 100_000
