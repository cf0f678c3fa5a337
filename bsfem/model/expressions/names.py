"""Names and signs as people type them or paste them from a paper."""

import re
import unicodedata
from collections.abc import Iterable

from bsfem import limits
from bsfem.errors import InputError, excerpt

NAME = r"[^\W\d]\w*"

_SIGNS = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∙∗•", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("≤⩽", "<=")
    | dict.fromkeys("≥⩾", ">=")
    | dict.fromkeys("\u200b\u2060\ufeff", "")
)


def plain(text: str) -> str:
    """Replace typographic signs by ASCII ones, and letter variants (µ, ϵ, δ₁) by their plain forms."""
    # Superscripts go first: normalising would turn u² into the name u2.
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻]+", lambda match: f"^({match[0]})", text)
    if fraction := re.search("[¼-¾⅐-⅟]", text):
        raise InputError(f"write {fraction[0]} with a slash and brackets, as in (1/2).")
    return unicodedata.normalize("NFKC", text).translate(_SIGNS)


def declared_name(name: object) -> str:
    """Check a name that a case declares, and return its plain form: safe in XML, CSV and file names."""
    text = plain(name).strip() if isinstance(name, str) else ""
    if not re.fullmatch(NAME, text) or len(text) > limits.NAME_LENGTH:
        raise InputError(
            f"{excerpt(name)} cannot be a name. Use up to {limits.NAME_LENGTH} letters, digits and "
            "underscores, and do not start with a digit."
        )
    if text == "ground":
        raise InputError("'ground' is reserved for a species' ground state. Choose another name.")
    return text


def spelt_out(name: str) -> str:
    """Spell out the Greek letters of a name: δ1 becomes delta1."""

    def spell(match: re.Match[str]) -> str:
        word = unicodedata.name(match[0], "?").split()[-1].lower().replace("lamda", "lambda")
        return word.title() if match[0].isupper() else word

    return re.sub("[Α-Ωα-ω]", spell, name)


def find(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that `name` means: itself, or one that differs only as γ does from gamma."""
    names = list(known)
    if name in names:
        return name
    same = [other for other in names if spelt_out(plain(other)) == spelt_out(plain(name))]
    return same[0] if len(same) == 1 else None
