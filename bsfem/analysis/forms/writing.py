"""The terms of amplitude equations as text and as LaTeX."""

import re
from collections.abc import Mapping
from itertools import groupby

type Terms = Mapping[tuple[int, ...], complex]  # by the indices of the amplitudes that are multiplied


def text_terms(terms: Terms, conjugated: bool = False) -> str:
    """With `conjugated`, each term's last amplitude is."""
    return _written(terms, conjugated, "*A[{}]", "^{}", "*conj(A[{}])")


def latex_terms(terms: Terms, conjugated: bool = False) -> str:
    return powers_of_ten(_written(terms, conjugated, r" \, A_{{{}}}", "^{{{}}}", r" \, \bar A_{{{}}}"))


def powers_of_ten(text: str) -> str:
    return re.sub(r"e([-+])0*(\d+)", lambda e: rf" \times 10^{{{e[1].strip('+')}{e[2]}}}", text)


def signed(value: float) -> str:
    return f" {'-' if value < 0 else '+'} {abs(value):.7g}"


def _written(terms: Terms, conjugated: bool, factor: str, power: str, conjugate: str) -> str:
    text = ""
    for key, value in terms.items():
        text += f" + ({value.real:.7g}{signed(value.imag)}i)" if conjugated else signed(value.real)
        for index, repeats in ((i, len(list(group))) for i, group in groupby(key[: len(key) - conjugated])):
            text += factor.format(index) + (power.format(repeats) if repeats > 1 else "")
        text += conjugate.format(key[-1]) if conjugated else ""
    return text
