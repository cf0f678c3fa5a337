"""XDMF files, whose tags may stand in grids of their own, as DOLFINx writes them."""

from copy import deepcopy
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from bsfem.errors import InputError


def read_xdmf(path: Path) -> list[Any]:
    """A meshio mesh for each grid, all on the same points. By itself, meshio reads only one."""
    import meshio
    from meshio.xdmf.main import XdmfReader

    root = ElementTree.parse(path).getroot()
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    if len(list(root.iter("Grid"))) == 1:
        return [meshio.xdmf.read(path)]
    geometries = [geometry for grid in grids if (geometry := grid.find("Geometry")) is not None]
    if len({"".join(geometry.itertext()).strip() for geometry in geometries}) != 1:
        raise InputError("it holds several meshes with their own points. Save one mesh, with its tags.")
    parts = []
    for grid in grids:
        single = ElementTree.Element("Grid")
        single.extend(map(deepcopy, [geometries[0], *grid.findall("Topology"), *grid.findall("Attribute")]))
        for item in single.iter("DataItem"):
            item.attrib.setdefault("Precision", "8")
        for topology in single.iter("Topology"):
            if topology.get("TopologyType") == "PolyLine":  # DOLFINx's spelling
                topology.set("TopologyType", "Polyline")
        document = ElementTree.Element("Xdmf")
        ElementTree.SubElement(document, "Domain").append(single)
        parts.append(XdmfReader(path).read_xdmf3(document))
    return parts
