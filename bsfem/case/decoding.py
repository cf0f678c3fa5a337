"""From the bytes of a case file, as any editor saves it, to its tables."""

import codecs
import re
import tomllib
from typing import Any

from bsfem.errors import InputError, excerpt, log
from bsfem.model.expressions.names import plain

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A string may lack its closing quote: searching again from each later quote would take quadratic time.
_TOKEN = re.compile(
    r'(?P<verbatim>"""(?:[^\\]|\\.)*?(?:"{3,5}|\Z)|"(?:[^"\\\n]|\\.)*+"?'
    r"|'''.*?(?:'{3,5}|\Z)|'[^'\n]*'?|#[^\n]*)"
    r"|[“„‘](?P<curly>[^“„”‘’\"\n]*)[”“’\"]"
    r"|(?P<word>\w+)"
    r"|(?P<other>[^\x00-\x7f])",
    re.DOTALL,
)
_MOST_DOTS = 100


def read_tables(data: bytes) -> dict[str, Any]:
    """Decode and parse a case file. Typographic quotes and legacy encodings are accepted."""
    text = _TOKEN.sub(_as_toml, re.sub(r"\r\n?", "\n", _decode(data)).rstrip("\x1a"))
    # The TOML reader takes quadratic time on a dotted key.
    if re.search(rf"""(?:\.[ \t]*(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*){{{_MOST_DOTS}}}""", text):
        raise InputError(f"a key is nested deeper than the limit of {_MOST_DOTS} levels.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _explained(str(error), text.split("\n")) from None
    except (RecursionError, ValueError):
        raise InputError("a value is nested too deeply or has too many digits.") from None


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"it starts as {encoding} but is damaged at byte {error.start}.") from None
    # A file does not say which code page it is in. Keys made only of high bytes are Greek letters.
    greek = re.search(rb"(?m)^[ \t]*\"?[\xc1-\xf9]+[0-9_]*\"?[ \t]*=", data)
    japanese = re.search(rb"(?:[\x81-\x9f][\x40-\xfc]){2}", data)  # its second bytes can pass for backslashes
    page = "cp1253" if greek else "cp932" if japanese and b"\\" in data else "cp1252"
    log.warning(
        f"the case file is not UTF-8, so it was read as {page}. If its title looks wrong, save it as UTF-8."
    )
    return data.decode(page, errors="replace")


def _as_toml(token: re.Match[str]) -> str:
    """Straighten quotes and signs, and quote non-ASCII keys. Strings and comments are left as they are."""
    if token["curly"] is not None:
        return f'"{token["curly"]}"'
    if token["word"] and not token["word"].isascii():
        return f'"{token["word"]}"'
    return plain(token["other"]) if token["other"] else token[0]


def _explained(complaint: str, lines: list[str]) -> InputError:
    """Turn the TOML reader's complaint into an error with the line, its key and the likely cause."""
    found = re.search(r"at line (\d+)", complaint)
    number = int(found[1]) if found else len(lines)
    line = lines[number - 1].strip()
    headers = [m[1] for text in lines[: number - 1] if (m := re.match(r"\s*\[([^\]]{1,140})\]", text))]
    key, equals, value = (part.strip() for part in line.partition("="))
    key_path = f"{'.'.join([*headers[-1:], key[:70]])}, " if equals and key.isprintable() else ""
    if re.match(r"[-+]?[\d.]*\d,\d", value):
        cause = "a decimal comma is ambiguous; write a decimal point and no thousands separator"
    elif "overwrite" in complaint or "twice" in complaint:
        cause = "this key or table is given twice"
    elif "\\" in value:
        cause = "a backslash starts an escape in double quotes; use forward slashes or single quotes"
    elif re.match(r"[-+]?(\.\d|\d+\.(?!\d))", value):
        cause = "a decimal point needs a digit on each side, as in 0.5"
    elif value and value[0] not in "\"'[{":
        cause = "this is not a plain number; put an expression or a word in quotes"
    else:
        cause = "this is not valid TOML: " + re.sub(r" \(at .*", "", complaint)
    return InputError(f"{key_path}line {number}, {excerpt(line)}: {cause}.")
