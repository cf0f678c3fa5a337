"""Check what the real ParaView reads from a run, against the run's own table.

    python scripts/check_paraview.py RUN

It starts itself again under pvpython, and then takes a screenshot with paraview_view.py.
"""

import csv
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path


def check(folder: Path) -> None:
    from paraview import servermanager, simple

    with (folder / "series.csv").open(encoding="utf-8") as stream:
        rows = [{key: float(value) for key, value in row.items()} for row in csv.DictReader(stream)]
    seen = set()
    for collection in sorted(folder.glob("*.pvd")):
        reader = simple.OpenDataFile(str(collection))
        assert list(reader.TimestepValues) == [row["t"] for row in rows], "the times differ"
        # Subdivided as for drawing, the cells must fill the region: straight ones would miss several percent.
        smooth = simple.Tessellate(
            Input=reader,
            ChordError=1e-5,
            FieldError=[1e-30] * len(reader.PointData),  # A straight cell holds a curved field too.
            MaximumNumberofSubdivisions=3,
            OutputDimension=servermanager.Fetch(reader).GetCell(0).GetCellDimension(),
        )
        integrals = simple.IntegrateVariables(Input=smooth)
        for row in rows:
            integrals.UpdatePipeline(row["t"])
            reader.UpdatePipeline(row["t"])
            nodes = servermanager.Fetch(reader).GetPointData()
            totals = servermanager.Fetch(integrals).GetPointData()
            for name in reader.PointData.keys():  # noqa: SIM118 (not a dictionary)
                seen.add(name)
                assert nodes.GetArray(name).GetRange() == (row[f"{name}.min"], row[f"{name}.max"]), name
                integral = row[f"{name}.integral"]
                assert abs(totals.GetArray(name).GetValue(0) - integral) <= 5e-3 * integral, name
        pieces = simple.Connectivity(Input=reader)
        pieces.UpdatePipeline()
        assert pieces.PointData["RegionId"].GetRange() == (0, 0), "there is a seam"
    assert seen == {key.removesuffix(".min") for key in rows[0] if key.endswith(".min")}, (
        "a species is missing"
    )
    print(f"ParaView reads {sorted(seen)} at {len(rows)} times: ranges, integrals and connectivity agree.")


def launch(folder: Path) -> None:
    if (pvpython := shutil.which("pvpython")) is None:
        raise SystemExit(
            "pvpython is not on PATH. On Debian: apt-get install paraview python3-paraview xvfb xauth"
        )
    # Debian's pvpython embeds the system's Python, and finds it through PATH.
    environment = os.environ | {"PATH": f"{Path(pvpython).parent}{os.pathsep}{os.defpath}"}
    display = (
        ["xvfb-run", "-a", "-s", "-noreset -screen 0 1280x800x24"]
        if sys.platform == "linux" and "DISPLAY" not in os.environ
        else []
    )
    here = Path(__file__).resolve()
    subprocess.run([pvpython, here, folder], env=environment, check=True)
    subprocess.run(
        [*display, pvpython, here.with_name("paraview_view.py"), folder], env=environment, check=True
    )
    print(f"Wrote {folder / 'paraview.png'}")


if __name__ == "__main__":
    (check if find_spec("paraview") else launch)(Path(sys.argv[1]).resolve())
