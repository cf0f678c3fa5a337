"""The terms of amplitude equations as text and as LaTeX."""

import re
from collections.abc import Mapping
from itertools import groupby

type Terms = Mapping[tuple[int, ...], complex]  # by the indices of the amplitudes that are multiplied


def text_terms(terms: Terms, conjugated: bool = False) -> str:
    """Format monomials as text. With `conjugated`, the last amplitude of each is conjugated."""
    return _written(terms, conjugated, "*A[{}]", "^{}", "*conj(A[{}])")


def latex_terms(terms: Terms, conjugated: bool = False) -> str:
    """Format monomials in LaTeX, as `text_terms` does in text."""
    return powers_of_ten(_written(terms, conjugated, r" \, A_{{{}}}", "^{{{}}}", r" \, \bar A_{{{}}}"))


def powers_of_ten(text: str) -> str:
    """Rewrite exponents such as e-05 as LaTeX powers of ten."""
    return re.sub(r"e([-+])0*(\d+)", lambda e: rf" \times 10^{{{e[1].strip('+')}{e[2]}}}", text)


def signed(value: float) -> str:
    """Format a number as a term of a sum, such as " - 1.5"."""
    return f" {'-' if value < 0 else '+'} {abs(value):.7g}"


def _written(terms: Terms, conjugated: bool, factor: str, power: str, conjugate: str) -> str:
    text = ""
    for key, value in terms.items():
        text += f" + ({value.real:.7g}{signed(value.imag)}i)" if conjugated else signed(value.real)
        for index, repeats in ((i, len(list(group))) for i, group in groupby(key[: len(key) - conjugated])):
            text += factor.format(index) + (power.format(repeats) if repeats > 1 else "")
        text += conjugate.format(key[-1]) if conjugated else ""
    return text
