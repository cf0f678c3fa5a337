"""STL, OBJ, OFF and PLY files. meshio's readers refuse much that these formats allow."""

import re
from pathlib import Path

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError, excerpt, log
from bsfem.mesh.io.blocks import Block, Contents, Label, polygon_blocks
from bsfem.mesh.simplex import unique_rows

_STL_HEADER = 84  # bytes: a comment of 80, and the count of triangles
_STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
# OBJ's statements about looks, points and curves, none of which makes or moves a face.
_OBJ_HARMLESS = re.compile(
    "v[tnpc]|[oslp]|mg|usemtl|mtllib|usemap|maplib|lod|bevel|[cd]_interp|shadow_obj|trace_obj"
    "|cstype|deg|bmat|step|curv2?|parm|end|[cs]tech"
)
_PLY_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_PLY_TYPES |= {"float": "f4", "double": "f8"}

type _Property = tuple[str, str | None, str]  # a name, the type of a list's length, and the type of a value


def read_stl(path: Path) -> Contents:
    """Read the facets of all its solids, from text or binary, and join them at their equal vertices."""
    data = path.read_bytes()
    count = int.from_bytes(data[_STL_HEADER - 4 : _STL_HEADER], "little")
    spare = len(data) - _STL_HEADER - count * _STL_FACET.itemsize
    # A binary file may start with "solid" too, but text does not hold zero bytes before its end.
    if spare != 0 and b"\0" not in data.rstrip(b"\0")[: 2 * _STL_HEADER]:
        corners, counts = _stl_text(path, data)
    elif spare < 0:
        raise InputError(f"it is truncated: it announces {count} triangles, and is {-spare} bytes short.")
    else:
        if data[len(data) - spare :].strip(b"\0 \t\r\n"):
            log.warning(
                f"{path.name} goes on after the {count} triangles that it announces. That is left out."
            )
        corners = np.frombuffer(data, _STL_FACET, count, _STL_HEADER)["corners"].reshape(-1, 3)
        counts = np.full(count, 3)
    first, distinct, _ = unique_rows(corners)
    nodes = np.argsort(np.argsort(first))[distinct]  # in the order in which they appear
    if (counts == 3).all():
        return corners[np.sort(first)], [Block("triangle", nodes.reshape(-1, 3))]
    return corners[np.sort(first)], polygon_blocks(np.split(nodes, np.cumsum(counts)[:-1]))


def _stl_text(path: Path, data: bytes) -> tuple[Array, Array]:
    """Return the vertices of all the facets in turn, and how many each has."""
    text = data.decode("utf-8-sig", errors="replace").lower().replace("\r", "\n").strip("\0\x1a \t\n")
    if not re.search(r"end\s*solid[^\n]*$", text):
        log.warning(f"{path.name} does not end with endsolid, so it may be truncated.")
    body = re.sub(r"(?m)^[ \t]*(?:end[ \t]*)?solid.*", "", text)
    facet = re.compile(
        r"\s*facet\s+(?:normal(?:\s+\S+){3}\s+)?outer\s+loop((?:\s+vertex(?:\s+\S+){3})+)"
        r"\s+end\s*loop\s+end\s*facet"
    )
    loops = []
    at = 0
    while found := facet.match(body, at):
        loops.append(found[1])
        at = found.end()
    if rest := body[at:].split():
        raise InputError(f"it is truncated or damaged: {excerpt(' '.join(rest[:30]))} is not a whole facet.")
    numbers = " ".join(loops).replace("vertex", "").replace("d", "e").split()  # Fortran's exponent is D.
    return np.array(numbers, dtype=float).reshape(-1, 3), np.array([loop.count("vertex") for loop in loops])


def read_obj(path: Path) -> Contents:
    """Read the polygons, with a group for each name on a `g` line."""
    points: list[list[str]] = []
    current: list[Label] = []
    faces = []
    labels = []
    for key, *words in filter(None, map(str.split, re.sub(r"\\\r?\n", " ", _text(path)).splitlines())):
        if key == "v":
            points.append(words[:3])
        elif key in ("f", "fo"):
            numbers = (int(word.partition("/")[0]) for word in words)
            faces.append([number + len(points) if number < 0 else number - 1 for number in numbers])
            labels.append(current)
        elif key == "g":
            current = [(name, None) for name in words]
        elif key == "surf":
            raise InputError("it holds free-form surfaces. Save it with polygons.")
        elif not _OBJ_HARMLESS.fullmatch(key):
            raise InputError(
                f"bsfem does not know its statement {excerpt(key)}, which might change the surface."
            )
    return np.array(points, dtype=float).reshape(len(points), 3), polygon_blocks(faces, labels)


def read_off(path: Path) -> Contents:
    """Read the polygons of a text OFF file."""
    text = _text(path).strip()
    if not (header := re.match(r"(ST)?C?N?OFF", text)):
        raise InputError("it is not an OFF file: it does not start with OFF.")
    if text[header.end() :].lstrip().startswith("BINARY"):
        raise InputError("it is a BINARY OFF file, which bsfem does not read. Save it as text.")
    counts, *rows = (line.split() for line in text[header.end() :].splitlines() if line.strip())
    vertices = int(counts[0])
    faces = int(counts[1])
    polygons = [list(map(int, row[1 : 1 + int(row[0])])) for row in rows[vertices:] if len(row) > int(row[0])]
    if len(polygons) < faces:
        raise InputError(f"it is truncated: it announces {faces} faces and holds {len(polygons)}.")
    if len(polygons) > faces:
        log.warning(f"{path.name} goes on after the {faces} faces that it announces. The rest is left out.")
        del polygons[faces:]
    return np.array([row[:3] for row in rows[:vertices]], float).reshape(vertices, 3), polygon_blocks(
        polygons
    )


def _text(path: Path) -> str:
    return re.sub(r"#.*", "", path.read_text(encoding="utf-8-sig", errors="replace"))


def read_ply(path: Path) -> Contents:
    """Read the polygons of a PLY file, in text or binary."""
    data = path.read_bytes()
    if not (
        data.lstrip(b"\xef\xbb\xbf").startswith(b"ply")
        and (end := re.search(rb"end_header[ \t]*\r?\n", data))
    ):
        raise InputError("it is truncated, or not a PLY file: its header does not start or end.")
    elements: list[tuple[str, int, list[_Property]]] = []
    order = None
    for key, *words in filter(
        None, map(str.split, data[: end.start()].decode(errors="replace").splitlines())
    ):
        if key == "format":
            order = {"ascii": None, "binary_little_endian": "<", "binary_big_endian": ">"}[words[0]]
        elif key == "element":
            elements.append((words[0], int(words[1]), []))
        elif key == "property":
            kinds = [_PLY_TYPES.get(word, word) for word in words[:-1]]
            elements[-1][2].append((words[-1], kinds[1] if kinds[0] == "list" else None, kinds[-1]))
    body = _Body(data[end.end() :], order)
    tables = {name: body.element(count, properties) for name, count, properties in elements}
    if not body.is_spent:
        log.warning(
            f"{path.name} goes on after the elements that its header announces. The rest is left out."
        )
    if "tristrips" in tables:
        raise InputError("it holds triangle strips. Save it with faces.")
    faces = next(values for name, values in tables["face"].items() if name.startswith("vertex_ind"))
    blocks = (
        [Block("polygon", faces.astype(np.int64))] if isinstance(faces, np.ndarray) else polygon_blocks(faces)
    )
    return np.hstack([np.reshape(tables["vertex"][axis], (-1, 1)) for axis in "xyz"]), blocks


class _Body:
    """The numbers of a PLY file, taken in turn. Text is turned into a binary file of doubles."""

    def __init__(self, data: bytes, order: str | None) -> None:
        self.data = data if order else np.array(data.split(), float).tobytes()
        self.order = order
        self.at = 0

    @property
    def is_spent(self) -> bool:
        """Whether only white space is left."""
        return not self.data[self.at :].strip()

    def element(self, count: int, properties: list[_Property]) -> dict[str, Array | list[Array]]:
        """Read `count` rows of one element, and return each property's values."""
        if not 0 <= count <= len(self.data):
            raise InputError(f"it is truncated: it announces {count} elements.")
        start = self.at
        first = self._row(properties) if count else []
        # Most files have lists of one length, and can be read at once.
        fields = []
        for (name, length, kind), values in zip(properties, first, strict=False):
            fields += [(f"{name} count", self._type(length))] * bool(length) + [
                (name, self._type(kind), (len(values),))
            ]
        layout = np.dtype(fields)
        self.at = start
        if count and start + count * layout.itemsize <= len(self.data):
            rows = np.frombuffer(self.data, layout, count, start)
            if all(
                (rows[f"{name} count"] == rows[name].shape[1]).all()
                for name, length, _ in properties
                if length
            ):
                self.at += rows.nbytes
                return {name: rows[name] for name, _, _ in properties}
        ragged = [self._row(properties) for _ in range(count)]
        return {name: [row[k] for row in ragged] for k, (name, _, _) in enumerate(properties)}

    def _row(self, properties: list[_Property]) -> list[Array]:
        return [
            self._take(kind, int(self._take(length, 1)[0]) if length else 1) for _, length, kind in properties
        ]

    def _take(self, kind: str, count: int) -> Array:
        if not 0 <= count * self._type(kind).itemsize <= len(self.data) - self.at:
            raise InputError("it is truncated: it holds less than its header announces.")
        values = np.frombuffer(self.data, self._type(kind), count, self.at)
        self.at += values.nbytes
        return values

    def _type(self, kind: str | None) -> np.dtype:
        return (
            np.dtype(kind).newbyteorder("<" if self.order == "<" else ">") if self.order else np.dtype(float)
        )
