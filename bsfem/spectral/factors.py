"""LU factors of the membrane's system, for the many exact solves of eigenvalues and of Newton's method.

A symmetric state links only some orders of the harmonics with each other, so the matrix falls into blocks.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.csgraph import connected_components

from bsfem.arrays import Array
from bsfem.spectral.options import SOLVERS
from bsfem.spectral.varying import Varying


def factorised(varying: Varying, feedback: Array) -> Callable[[Array], Array] | None:
    """Factorise  z - feedback @ varying(z),  for z by species and harmonic. Return None if too large.

    `feedback` is by harmonic, species and product.
    """
    rings = varying.rings
    couplings = rings.couplings(varying.slopes)
    count = feedback.shape[1]
    strengths = np.abs(couplings).max(axis=3)
    is_linked = (strengths > SOLVERS.negligible_coupling * strengths.max(axis=(0, 1))).any(axis=2)
    labels = connected_components(is_linked, directed=False)[1][rings.waves]
    blocks = [np.empty(0, dtype=int)]
    for harmonics in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        if len(blocks[-1]) and count * (len(blocks[-1]) + len(harmonics)) > SOLVERS.packed_block:
            blocks.append(harmonics)
        else:
            blocks[-1] = np.append(blocks[-1], harmonics)
    if count * max(map(len, blocks)) > SOLVERS.largest_block:
        return None
    factors = []
    for harmonics in blocks:
        size = len(harmonics)
        matrix = np.eye(count * size).reshape(count, size, count, size)
        for (term, species), product in zip(
            varying.entries, rings.products(couplings, harmonics), strict=True
        ):
            matrix[:, :, species] -= feedback[harmonics, :, term].T[..., None] * product
        factors.append(dgetrf(matrix.reshape(count * size, -1).T, overwrite_a=True)[:2])

    def solve(right: Array) -> Array:
        result = np.empty(right.shape)
        for harmonics, factor in zip(blocks, factors, strict=True):
            found = dgetrs(*factor, right[:, harmonics].ravel(), trans=1)[0]
            result[:, harmonics] = found.reshape(count, -1)
        return result

    return solve
