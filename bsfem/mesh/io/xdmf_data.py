"""The XML of an XDMF file, with its references followed; and the arrays of its DataItems."""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element, parse

import numpy as np

from bsfem import limits
from bsfem.arrays import Array
from bsfem.errors import InputError, excerpt
from bsfem.mesh.io.companions import companion

MOST_REFERENCES = 10  # in a chain; writers use one or two, and a circle has no end
_NUMBER_TYPES = {
    "float": "f",
    "int": "i",
    "uint": "u",
    "char": "i",
    "uchar": "u",
    "short": "i",
    "ushort": "u",
}
_BYTES = {"char": "1", "uchar": "1", "short": "2", "ushort": "2"}  # the others have 4, or their Precision
_STEP = re.compile(r"(//?)([\w*]+)((?:\[[^\]]*\])*)")


class Document:
    """An XDMF file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.root = parse(path).getroot()

    def children(self, parent: Element, tag: str) -> list[Element]:
        """Return the children with a tag, among them those that an XInclude or a Reference stands for."""
        found = [
            element
            for child in parent
            for element in (self._included(child) if child.tag.endswith("}include") else [child])
        ]
        return [self._referred(element) for element in found if element.tag == tag]

    def array(self, item: Element) -> Array:
        """Return the values of a DataItem, in the shape that it announces."""
        shape = tuple(map(int, item.get("Dimensions", "").split()))
        _check_size(math.prod(shape))
        if (kind := setting(item, "ItemType", "uniform")) != "uniform":
            raise InputError(f"a DataItem is of the type '{kind}'. Save it with plain arrays.")
        text = "".join(item.itertext()).strip()
        match item.get("Format", "XML").lower():
            case "xml":
                values = np.array(text.split(), dtype=float)
            case "hdf":
                values = self._hdf(text)
            case "binary":
                values = self._binary(item, text, math.prod(shape))
            case other:
                raise InputError(f"a DataItem has the Format {excerpt(other)}; XML, HDF and Binary are read.")
        if shape and values.size != math.prod(shape):
            raise InputError(
                f"it is damaged: an array announces {math.prod(shape)} values and holds {values.size}."
            )
        return values.reshape(shape or values.shape)

    def _included(self, include: Element) -> list[Element]:
        if include.get("href", "") not in ("", self.path.name):
            raise InputError(f"it includes {excerpt(include.get('href'))}. Save the mesh as one XDMF file.")
        pointer = include.get("xpointer", "").strip()
        if steps := re.fullmatch(r"element\(((?:/\d+)+)\)", pointer):
            return self._selected(re.sub(r"\d+", r"*[\g<0>]", steps[1]))
        return self._selected(pointer.removeprefix("xpointer(").removesuffix(")"))

    def _referred(self, element: Element) -> Element:
        for _ in range(MOST_REFERENCES):
            if (reference := element.get("Reference")) is None:
                return element
            element = self._selected((element.text or "" if reference == "XML" else reference).strip())[0]
        raise InputError("it is damaged: its references go round in a circle.")

    def _selected(self, xpath: str) -> list[Element]:
        """Evaluate an XPath. ElementTree lacks absolute paths and `self::`, and miscounts after filters."""
        top = Element("document")
        top.append(self.root)
        found = [] if _STEP.sub("", xpath) or not xpath else [top]
        for axis, tag, predicates in _STEP.findall(xpath):
            parents = found if axis == "/" else [own for element in found for own in element.iter()]
            found = [own for parent in dict.fromkeys(parents) for own in _step(parent, tag, predicates)]
        if not found:
            raise InputError(f"bsfem finds nothing at its reference {excerpt(xpath)}.")
        return found

    def _file(self, name: str) -> Path:
        if not (file := companion(self.path, name)).is_file():
            raise InputError(f"it needs {excerpt(name)} beside it.")
        return file

    def _hdf(self, address: str) -> Array:
        import h5py

        name, _, inner = address.rpartition(":")
        with h5py.File(self._file(name), "r") as file:
            node = file
            for key in filter(None, inner.split("/")):
                # A soft link could lead through an external one, which opens any file.
                if not isinstance(node.get(key, getlink=True), h5py.HardLink):
                    raise InputError(f"the array {excerpt(address)} is missing, or is only a link.")
                node = node[key]
            if node.external or node.is_virtual:
                raise InputError(f"the array {excerpt(address)} keeps its values in yet another file.")
            _check_size(node.size)
            return np.asarray(node[()])

    def _binary(self, item: Element, name: str, count: int) -> Array:
        if item.get("Compression", "Raw").lower() != "raw":
            raise InputError(f"a binary array has the Compression {excerpt(item.get('Compression'))}.")
        kind = item.get("NumberType", item.get("DataType", "Float")).lower()
        order = {"big": ">", "little": "<", "native": "="}[item.get("Endian", "Native").lower()]
        dtype = order + _NUMBER_TYPES[kind] + _BYTES.get(kind, item.get("Precision", "4"))
        file = self._file(name)
        # With neither, the values may be of another width than the default, and only the size tells.
        is_whole = "Precision" not in item.attrib and "Seek" not in item.attrib
        if is_whole and file.stat().st_size != count * np.dtype(dtype).itemsize:
            raise InputError(f"{excerpt(name)} is not of the size that its DataItem announces.")
        return np.fromfile(file, dtype, count, offset=int(item.get("Seek", 0)))


def setting(element: Element, name: str, default: str) -> str:
    """Return an attribute such as TopologyType, or its other spelling Type, in small letters."""
    return element.get(name, element.get("Type", default)).lower()


def _step(parent: Element, tag: str, predicates: str) -> list[Element]:
    found = [child for child in parent if tag in ("*", child.tag)]
    for predicate in map(str.strip, re.findall(r"\[([^\]]*)\]", predicates)):
        if predicate.isdigit():
            found = found[int(predicate) - 1 : int(predicate)]
        elif test := re.fullmatch(r"""@(\w+)\s*=\s*["']([^"']*)["']""", predicate):
            found = [child for child in found if child.get(test[1]) == test[2]]
        elif re.fullmatch(r"self::\w+(\s+or\s+self::\w+)*", predicate):
            found = [child for child in found if child.tag in re.findall(r"self::(\w+)", predicate)]
        else:
            raise InputError(f"bsfem does not know the test {excerpt(predicate)} in one of its references.")
    return found


def _check_size(count: int) -> None:
    if count > limits.ARRAY_VALUES:
        raise InputError(f"an array has more than the limit of {limits.ARRAY_VALUES:,} values.")
