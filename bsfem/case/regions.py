"""The tables of a case that describe the cell: geometry, compartments and membranes."""

import graphlib
from pathlib import Path
from types import MappingProxyType
from typing import Any

import sympy

from bsfem import limits
from bsfem.case.axisymmetry import check_axisymmetry
from bsfem.case.values import Reader
from bsfem.errors import InputError, excerpt, located, unknown
from bsfem.mesh.description import Body, Compartment, Geometry, GroupName, ImageOptions, Membrane
from bsfem.mesh.level_sets import borders
from bsfem.mesh.shapes import SHAPES
from bsfem.model.expressions.names import declared_name
from bsfem.model.expressions.symbols import POSITION
from bsfem.model.model import Model
from bsfem.model.reading import region_names
from bsfem.model.species import BULK, SURFACE
from bsfem.model.tables import Table, table

BUDGET = 200_000  # unknowns: about a gigabyte, and a second or two for each step
SHAPE_KEYS = ("radius", "axes", "length", "sides")
FILE_KEYS = ("cap", "voxel", "group", "background", "dataset")
_BODY_KEYS = ("shape", "file", *SHAPE_KEYS, "scale", "size")
KEYS = {
    "geometry": (
        *_BODY_KEYS,
        "interior_size",
        "grading",
        "degree",
        "axisymmetric",
        "tolerance",
        "adapt",
        "budget",
        *FILE_KEYS,
    ),
    "compartments": (*_BODY_KEYS, "centre", "group"),
    "membranes": ("between", "of", "where", "group"),
}


def read_geometry(
    given: Table | None, compartments: Table | None, membranes: Table | None, model: Model
) -> Geometry:
    """Read [geometry], [compartments] and [membranes], and check them against the model."""
    reader = Reader("geometry", given, KEYS["geometry"], model)
    cell = _body(reader, 1.0)
    reader.refuse(() if cell.file else FILE_KEYS, "without geometry.file")
    readers = _named_readers(model, compartments=compartments, membranes=membranes)
    inside = tuple(_compartment(name, part, cell) for name, part in readers["compartments"].items())
    if cell.file or inside or not SHAPES[cell.shape or ""].round:
        reader.refuse(
            ["grading"] if reader.positive("grading") != 1 else [], "with a file, a box or compartments"
        )
    grading = reader.positive("grading")
    if grading and not 1 <= grading <= 3:
        raise InputError(f"geometry.grading: it must lie between 1 and 3, but is {grading:g}.")
    if not 1e-8 <= (tolerance := reader.positive("tolerance") or 0.01) <= 1:
        raise InputError(f"geometry.tolerance: it must lie between 1e-8 and 1, but is {tolerance:g}.")
    kinds = {"compartment": [BULK, *readers["compartments"]], "membrane": [SURFACE, *readers["membranes"]]}
    _check_names(model, kinds)
    geometry = Geometry(
        **vars(cell),
        interior_size=reader.positive("interior_size"),
        grading=grading,
        degree=reader.whole("degree", 1, 3),
        axisymmetric=reader.flag("axisymmetric", False),
        cap=reader.flag("cap", False),
        image=_image_options(reader),
        length=float(model.units.length.scale) if model.units.in_use else None,
        tolerance=tolerance,
        adapt=reader.flag("adapt", not (cell.file or reader.given.keys() & {"size", "interior_size"})),
        budget=reader.whole("budget", 1, limits.NODES) or BUDGET,
        compartments=inside,
        membranes=_in_order([_membrane(name, part, kinds) for name, part in readers["membranes"].items()]),
    )
    if geometry.axisymmetric:
        check_axisymmetry(geometry, model)
    return geometry


def _named_readers(model: Model, **given: Table | None) -> dict[str, dict[str, Reader]]:
    readers: dict[str, dict[str, Reader]] = {key_path: {} for key_path in given}
    taken = {BULK, SURFACE}
    for key_path, content in given.items():
        for typed, value in table(content, key_path).items():
            with located(key_path):
                name = declared_name(typed)
                if name.casefold() in taken:  # A region's files bear its name, and some systems ignore case.
                    raise InputError(f"the name '{name}' is taken. Every cell has a `bulk` and a `surface`.")
                if len(taken) > limits.REGIONS + 1:
                    raise InputError(f"the case passes the limit of {limits.REGIONS} regions.")
            taken.add(name.casefold())
            readers[key_path][name] = Reader(f"{key_path}.{name}", value, KEYS[key_path], model)
    return readers


def _body(reader: Reader, default_scale: float) -> Body:
    size = reader.positive("size")
    if "file" not in reader.given:
        shape = reader.choice("shape", SHAPES)
        lengths = MappingProxyType(_lengths(reader, shape))
        return Body(shape, lengths, None, 1.0, size, _centre(reader, SHAPES[shape].dimension))
    reader.refuse(("shape", *SHAPE_KEYS, "centre"), f"beside {reader.key_path}.file")
    name = reader.given["file"]
    if not isinstance(name, str | Path) or "\0" in str(name):
        raise InputError(f"{reader.key_path}.file: expected a path in quotes, but found {excerpt(name)}.")
    scale = reader.positive("scale") or default_scale
    return Body(None, MappingProxyType({}), Path(name).absolute(), scale, size, (0.0, 0.0, 0.0))


def _lengths(reader: Reader, name: str) -> dict[str, Any]:
    shape = SHAPES[name]
    reader.refuse(
        [key for key in (*SHAPE_KEYS, "scale") if key not in shape.lengths], f"with shape = '{name}'"
    )
    lengths = dict(shape.lengths)
    for key in lengths.keys() & reader.given.keys():
        source = reader.given[key]
        with located(f"{reader.key_path}.{key}"):
            if not isinstance(lengths[key], tuple):
                lengths[key] = reader.number(key, source)
            elif isinstance(source, list | tuple) and len(source) == shape.dimension:
                lengths[key] = tuple(reader.number(key, part) for part in source)
            else:
                what = "semi-axes" if key == "axes" else key
                raise InputError(f"expected a list of {shape.dimension} {what}, but found {excerpt(source)}.")
    if name == "rod" and lengths["length"] <= 2 * lengths["radius"]:
        raise InputError(
            f"{reader.key_path}.length: it is measured from tip to tip, so it must exceed twice the radius."
        )
    return lengths


def _image_options(reader: Reader) -> ImageOptions:
    given = reader.given
    reader.refuse(["background"] if "group" in given else [], "beside geometry.group")
    background = given.get("background")
    if background is not None and type(background) not in (int, str):
        raise InputError(f'geometry.background: expected a label or "none", but found {excerpt(background)}.')
    dataset = given.get("dataset")
    if not isinstance(dataset, str | None):
        raise InputError(f"geometry.dataset: expected a name in quotes, but found {excerpt(dataset)}.")
    return ImageOptions(_voxel(reader), _groups(reader) if "group" in given else (), background, dataset)


def _voxel(reader: Reader) -> tuple[float, ...]:
    source = reader.given.get("voxel", ())
    with located("geometry.voxel"):
        if not isinstance(source, list | tuple) or len(source) not in (0, 2, 3):
            raise InputError(f"expected a list of the spacings in x, y and z, but found {excerpt(source)}.")
        return tuple(reader.number("voxel", part) for part in source)


def _centre(reader: Reader, dimension: int) -> tuple[float, ...]:
    centre = reader.point("centre", reader.given.get("centre", (0, 0, 0)))
    if dimension == 2 and centre[2]:
        raise InputError(f"{reader.key_path}.centre: a flat shape lies in the plane z = 0.")
    return centre


def _compartment(name: str, reader: Reader, cell: Body) -> Compartment:
    if "group" in reader.given:
        reader.refuse((*_BODY_KEYS, "centre"), f"beside {reader.key_path}.group")
        return Compartment(name, None, _groups(reader))
    if not reader.given:
        raise InputError(f"{reader.key_path}: give it a `shape`, a `file` or a `group`.")
    body = _body(reader, cell.scale)
    own, outer = (SHAPES[part.shape].dimension if part.shape else 3 for part in (body, cell))
    if own != outer:
        raise InputError(f"{reader.key_path}: it has {own} dimensions, but the cell has {outer}.")
    return Compartment(name, body, ())


def _groups(reader: Reader) -> tuple[GroupName, ...]:
    source = reader.given["group"]
    names = tuple(source) if isinstance(source, list | tuple) else (source,)
    if not names or not all(type(name) in (str, int) for name in names):
        raise InputError(
            f"{reader.key_path}.group: expected a name, a number or a list, but found {excerpt(source)}."
        )
    return names


def _membrane(name: str, reader: Reader, kinds: dict[str, list[str]]) -> Membrane:
    given = reader.given
    key_path = reader.key_path
    if not given:
        raise InputError(
            f"{key_path}: say which compartments it lies `between`, or give a `where` or a `group`."
        )
    between: tuple[str, ...] = ()
    of = None if given.keys() & {"between", "group"} else SURFACE
    if "between" in given:
        reader.refuse(["of"], f"beside {key_path}.between")
        with located(f"{key_path}.between"):
            if len(between := region_names(given["between"])) != 2:
                raise InputError("expected a list of two different compartments.")
            for side in between:
                _check_region(side, ["compartment"], kinds)
    if "of" in given:
        with located(f"{key_path}.of"):
            _check_region(of := declared_name(given["of"]), ["membrane"], kinds)
    with located(f"{key_path}.where"):
        where = _condition(reader.model, given["where"]) if "where" in given else None
    return Membrane(name, between, of, where, _groups(reader) if "group" in given else ())


def _condition(model: Model, source: object) -> sympy.Expr:
    where = model.in_space(source)
    if where.has(*POSITION) and not borders(where):
        raise InputError("expected a condition, such as 'z > 0.5'.")
    return where


def _in_order(membranes: list[Membrane]) -> tuple[Membrane, ...]:
    """Sort the membranes topologically: each follows the one that it is part of."""
    by_name = {membrane.name: membrane for membrane in membranes}
    parents = {name: {membrane.of} & by_name.keys() for name, membrane in by_name.items()}
    try:
        return tuple(by_name[str(name)] for name in graphlib.TopologicalSorter(parents).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"membranes: circular definition: {' -> '.join(error.args[1])}.") from None


def _check_names(model: Model, kinds: dict[str, list[str]]) -> None:
    """Check that every region that the model names is declared, and is of the kind that its use needs."""
    for species in model.species:
        own = "compartment" if species.domain == BULK else "membrane"
        with located(f"{species.key}.{'in' if species.domain == BULK else 'on'}"):
            for name in species.regions:
                _check_region(name, [own], kinds)
        for term in species.terms:
            needed = {"flux": ["membrane"], "fixed": ["membrane", own]}.get(term.case_key, [own])
            with located(term.key):
                if not term.site:
                    _check_region(term.region or species.regions[0], needed, kinds)
                elif len(term.site.groups) == 1:  # Several groups are the species' own regions.
                    for name in term.site.groups[0]:
                        _check_region(name, needed, kinds)


def _check_region(name: str, needed: list[str], kinds: dict[str, list[str]]) -> None:
    valid = list(dict.fromkeys(region for kind in needed for region in kinds[kind]))
    if name in valid:
        return
    if actual := [kind for kind, names in kinds.items() if name in names]:
        raise InputError(f"'{name}' is a {actual[0]}, but this needs a {needed[0]}: {', '.join(valid)}.")
    raise unknown("region", name, valid)
