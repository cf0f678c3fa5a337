"""The files of TetGen and of Triangle: NAME.node and NAME.ele, with the markers of NAME.face or NAME.edge."""

import re
from pathlib import Path

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.mesh.io.blocks import Contents, by_numbers
from bsfem.mesh.io.tags import tagged


def read_tetgen(path: Path) -> Contents:
    """Read the nodes and elements, with groups for the region attributes and the boundary markers."""
    (_, dimension, *_), nodes = _table(path.with_suffix(".node"))
    (_, count, *_), elements = _table(path.with_suffix(".ele"))
    numbers = nodes[:, 0].astype(np.int64)
    kinds = {3: ("tetra", "triangle"), 2: ("triangle", "line")}[dimension]
    # Their nodes in the middles of edges are in other orders than VTK's.
    order = {(3, 10): [0, 1, 2, 3, 6, 7, 9, 5, 8, 4], (2, 6): [0, 1, 2, 5, 3, 4]}.get((dimension, count))
    cells = by_numbers(numbers, elements[:, 1 : 1 + count].astype(np.int64))[:, order or slice(None)]
    blocks = [
        tagged(kinds[0], cells, {"region": elements[:, -1]} if elements.shape[1] > 1 + count else {}, {})
    ]
    if (file := path.with_suffix(".face" if dimension == 3 else ".edge")).exists():
        (_, has_markers, *_), facets = _table(file)
        cells = by_numbers(numbers, facets[:, 1 : 1 + dimension].astype(np.int64))
        column = 1 + dimension + 3 * (count == 10 and facets.shape[1] > 7)
        blocks.append(tagged(kinds[1], cells, {"marker": facets[:, column]} if has_markers else {}, {}))
    return nodes[:, 1 : 1 + dimension], blocks


def _table(path: Path) -> tuple[list[int], Array]:
    if not path.is_file():
        raise InputError(f"it needs {path.name} beside it.")
    text = re.sub(r"#.*", "", path.read_text(encoding="utf-8-sig", errors="replace"))
    header, *rows = (line.split() for line in text.splitlines() if line.strip())
    if len(rows) != int(header[0]):
        raise InputError(
            f"{path.name} is truncated or damaged: it announces {header[0]} rows and holds {len(rows)}."
        )
    return [*map(int, header), 0], np.array(rows, dtype=float)
