"""The studies that regenerate the paper's computed results. `make reproduce` runs them in turn."""

from pathlib import Path

OUT = Path("results/reproduce")
CASES = [f"brusselator-{l}" for l in (1, 2, 3, 4)] + [f"polarity-{l}" for l in (1, 2, 3)]
