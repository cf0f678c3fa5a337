"""The syntax of Abaqus input files, and which of their keywords bear on the mesh."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bsfem.errors import InputError, excerpt

# The keywords that are read, each with the parameters that are understood. Abaqus ignores blanks in both.
_PARAMETERS = {
    "PART": "NAME",
    "ENDPART": "",
    "ASSEMBLY": "NAME",
    "ENDASSEMBLY": "",
    "INSTANCE": "NAME PART",
    "ENDINSTANCE": "",
    "SYSTEM": "",
    "NODE": "NSET SYSTEM",
    "ELEMENT": "TYPE ELSET",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "SURFACE": "NAME TYPE INTERNAL COMBINE CROP TRIM PROPERTY REGIONTYPE FILLETRADIUS MAXRATIO NOOFFSET "
    "NOTHICK SCALETHICK DEFINITION",
}
# These move, make or fetch nodes or elements.
_REFUSED = re.compile(
    "INCLUDE|MANIFEST|IMPORT|NGEN|NFILL|NCOPY|NMAP|ELGEN|ELCOPY|ADJUST|IMPERFECTION|PARAMETERSHAPE"
    "|SYMMETRICMODEL|SUBSTRUCTUREPROPERTY"
)
# These start a material, another property or an analysis step, whose many keywords hold no mesh.
_BLOCKS = re.compile("MATERIAL|STEP|SURFACEINTERACTION|.*BEHAVIOR|FLUID|CONTACT|COUPLING")
# The other model data that leave the mesh as it is.
_HARMLESS = re.compile(
    ".*SECTION|.*CONTROLS|.*CONSTRAINT|.*COUPLING|.*PROPERTY|.*OUTPUT|.*PRINT|.*FILE|.*TABLE|.*LOAD"
    "|HEADING|NSET|PARAMETER|UNITSYSTEM|PHYSICALCONSTANTS|RESTART|FILEFORMAT|ORIENTATION|TRANSFORM|NORMAL"
    "|DISTRIBUTION|NODALTHICKNESS|AMPLITUDE|TIMEPOINTS|FILTER|BOUNDARY|INITIALCONDITIONS|EQUATION|MPC|TIE"
    "|RIGIDBODY|DISPLAYBODY|EMBEDDEDELEMENT|MASS|NONSTRUCTURALMASS|ROTARYINERTIA|HEATCAP|SPRING|DASHPOT"
    "|HOURGLASS|TRANSVERSESHEAR|REBAR|RELEASE|CONNECTOR|FASTENER|CLEARANCE|SURFACESMOOTHING|ENRICHMENT"
    "|SUBMODEL|CYCLICSYMMETRY|ACOUSTICWAVE|CAVITY|DAMPING|ELASTIC|DENSITY|ENDSTEP"
)
_FIELD = re.compile(r'(?:^|,)((?:"[^"]*"|[^,])*)')
_MORE_PARAMETERS = re.compile(r"(?i)[a-z][a-z ]*=|(generate|internal|unsorted)\s*(,|$)")


@dataclass(frozen=True)
class Card:
    """A keyword and its parameters' names, in capitals and without blanks; and its data lines as fields."""

    keyword: str
    parameters: dict[str, str]
    lines: list[list[str]]

    def required(self, name: str) -> str:
        """Return the value of a parameter that must be given."""
        if not self.parameters.get(name):
            raise InputError(f"it is damaged: a *{self.keyword} has no {name}.")
        return self.parameters[name]


def read_cards(path: Path) -> Iterator[Card]:
    """Yield the cards that define the mesh. Refuse any other that might change it."""
    is_in_block = False
    for head, lines in _keyword_lines(path):
        spelling, *options = _fields(head)
        keyword = _canonical(spelling)
        if keyword in _PARAMETERS:
            is_in_block = False
            yield _card(keyword, options, lines)
        elif _REFUSED.match(keyword):
            raise InputError(
                f"its *{spelling} moves, makes or fetches nodes or elements, which bsfem does not do. "
                "Save it with every node and element written out in one file."
            )
        elif _BLOCKS.match(keyword):
            is_in_block = True
        elif _is_abbreviation(keyword) or not (is_in_block or _HARMLESS.match(keyword)):
            raise InputError(
                f"bsfem does not know its keyword {excerpt('*' + spelling)}, which might change the mesh. "
                "Spell it out if it is abbreviated, or delete it if it does not."
            )


def _keyword_lines(path: Path) -> Iterator[tuple[str, list[str]]]:
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    text = re.sub(r"(?m)^[ \t]*\*\*.*", "", text)
    for card in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        head, *rest = map(str.strip, card.split("\n"))
        lines = list(filter(None, rest))
        while head.endswith(",") and lines and _MORE_PARAMETERS.match(lines[0]):
            head += lines.pop(0)
        yield head, lines


def _card(keyword: str, options: list[str], lines: list[str]) -> Card:
    parameters = {}
    for option in filter(None, options):
        name, _, value = option.partition("=")
        if _canonical(name) not in _PARAMETERS[keyword].split():
            raise InputError(
                f"its *{keyword} has the parameter {excerpt(name.strip())}, which bsfem does not read. "
                "Save it with every node and element written out in one file."
            )
        parameters[_canonical(name)] = value.strip()
    return Card(keyword, parameters, [fields for fields in map(_fields, lines) if any(fields)])


def _fields(line: str) -> list[str]:
    """Split a line at commas outside quotes. An empty field is kept, unless it ends the line."""
    line = line.rstrip(", \t")
    if '"' not in line:
        return [field.strip() for field in line.split(",")]
    return [field.replace('"', "").strip() for field in _FIELD.findall(line)]


def _canonical(name: str) -> str:
    return "".join(name.split()).upper()


def _is_abbreviation(keyword: str) -> bool:
    """Tell whether a keyword is the start of a known one, which Abaqus would take for the whole."""
    return any(known.startswith(keyword) for known in [*_PARAMETERS, *_REFUSED.pattern.split("|")])
