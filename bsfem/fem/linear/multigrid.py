"""The coarse spaces of the multigrid preconditioner.

Each species is coarsened by itself: first to linear elements, then by PETSc's smoothed aggregation. The
coarse operators are Galerkin products of the coupled matrix, so every level keeps the exchange and the
reactions. The spaces depend on the mesh alone, and serve for every step size.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from bsfem.fem.linear import petsc_options
from bsfem.fem.linear.options import LINEAR
from bsfem.fem.matrices import block_matrix, selection
from bsfem.fem.product_space import ProductSpace
from bsfem.fem.spaces import LagrangeSpace

# Each with the iterations after which the next is tried. Incomplete factors smooth the species of one node
# together, however strong their exchange. On flat cells they can amplify, unlike SOR; GMRES damps that.
SMOOTHERS = [("richardson", 1, "ilu", 30), ("gmres", 2, "ilu", 60), ("gmres", 4, "sor", 100)]


def attach(ksp: Any, levels: list[Any], dimension: int, strength: int) -> dict[str, Any]:
    """Give a solver the preconditioner with these prolongations. Returns the options that it needs."""
    ksp.pc.setType("mg")
    ksp.pc.setMGLevels(len(levels) + 1)
    for level, matrix in enumerate(reversed(levels), 1):
        ksp.pc.setMGInterpolation(level, matrix)
    method, steps, factors, patience = SMOOTHERS[strength]
    # The overlap between ranks keeps the count of iterations that of one rank.
    factors = "asm" if factors == "ilu" and ksp.comm.size > 1 else factors
    chosen = {"mg_levels_ksp_type": method, "mg_levels_ksp_max_it": steps, "mg_levels_pc_type": factors}
    # A restart can stall on an unstable state's matrix, so it comes only when the vectors fill a gigabyte.
    chosen["ksp_gmres_restart"] = min(patience, max(30, 60_000_000 // levels[0].getSize()[0]))
    return (
        chosen
        | {"pc_mg_galerkin": "both", "ksp_max_it": patience}
        | petsc_options.mumps("mg_coarse_", dimension)
    )


def prolongations(product: ProductSpace) -> list[Any]:
    """Return the matrices from each level to the next finer one, finest first. Collective."""
    spaces = [piece for factor in product.factors for piece in factor.pieces]
    chains = {
        space: _chain(space) if isinstance(space, LagrangeSpace) else [] for space in dict.fromkeys(spaces)
    }
    depth = max(1, *map(len, chains.values()))
    for space, chain in chains.items():
        coarsest = chain[-1] if chain else space.mass
        first, last = coarsest.getOwnershipRangeColumn()
        chain += [selection(space.comm, last - first, np.arange(first, last))] * (depth - len(chain))
    return [
        block_matrix({(i, i): (1.0, chains[space][level]) for i, space in enumerate(spaces)})
        for level in range(depth)
    ]


def _chain(space: LagrangeSpace) -> list[Any]:
    chain = [space.from_linear()] if space.degree > 1 else []
    if (chain[0].getSize()[1] if chain else space.count) <= LINEAR.coarsest_nodes:
        return chain
    laplacian = space.stiffness.copy()
    laplacian.axpy(space.measure ** (-2 / space.dimension), space.mass)
    pc = PETSc.PC().create(space.comm)
    pc.setOperators(laplacian.ptap(chain[0]) if chain else laplacian)
    pc.setOptionsPrefix("coarsening_")
    pc.setType("gamg")
    database = PETSc.Options("coarsening_")
    for key, value in (
        ("coarse_eq_limit", LINEAR.coarsest_nodes),
        ("aggressive_coarsening", 0),
        ("threshold", 0.01),
    ):
        if not database.hasName(f"pc_gamg_{key}"):
            database[f"pc_gamg_{key}"] = value
    pc.setFromOptions()
    pc.setUp()
    chain += [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]
    pc.destroy()
    laplacian.destroy()
    return chain
