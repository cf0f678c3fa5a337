"""Set up a run in ParaView: a surface species beside a cut through a bulk species.

    pvpython scripts/paraview_view.py results/demo [PICTURE.png]

It saves a screenshot and view.pvsm, a state file to load in ParaView, in the run folder.
"""

import sys
from pathlib import Path
from typing import Any

from paraview import servermanager, simple


def colour(source: Any, view: Any, name: str, place: list[float]) -> Any:
    display = simple.Show(source, view)
    display.NonlinearSubdivisionLevel = 3  # draws curved cells as curved
    display.Ambient, display.Diffuse = 0.4, 0.6
    simple.ColorBy(display, ("POINTS", name))
    table = simple.GetColorTransferFunction(name)
    presets = servermanager.vtkSMTransferFunctionPresets.GetInstance()
    table.ApplyPreset("Viridis" if presets.HasPreset("Viridis") else "Viridis (matplotlib)", True)
    display.RescaleTransferFunctionToDataRange(False, True)
    display.SetScalarBarVisibility(view, True)
    bar = simple.GetScalarBar(table, view)
    bar.Orientation, bar.WindowLocation, bar.Position = "Horizontal", "Any Location", place
    bar.TitleColor = bar.LabelColor = [0, 0, 0]
    bar.RangeLabelFormat = "%.3g"
    return display


def main(folder: Path, picture: Path) -> None:
    surface, bulk = (simple.OpenDataFile(str(folder / f"{part}.pvd")) for part in ("surface", "bulk"))
    view = simple.GetActiveViewOrCreate("RenderView")
    view.UseColorPaletteForBackground, view.Background, view.OrientationAxesLabelColor = (
        0,
        [1, 1, 1],
        [0, 0, 0],
    )
    scene = simple.GetAnimationScene()
    scene.UpdateAnimationUsingDataTimeSteps()
    scene.GoToLast()
    for source in (surface, bulk):
        source.UpdatePipeline(view.ViewTime)
    left, right, front, back, bottom, top = bulk.GetDataInformation().GetBounds()
    flat = top == bottom

    if surface.PointData.keys():
        colour(surface, view, surface.PointData.keys()[0], [0.1, 0.05]).LineWidth = 6
    if bulk.PointData.keys():
        moved = simple.Transform(Input=bulk)
        moved.Transform.Translate = [1.2 * (right - left), 0, 0]
        cut = moved
        if not flat:
            cut = simple.Slice(Input=simple.Tessellate(Input=moved, FieldError=[1e-30] * 8))
            cut.SliceType.Origin = [0, (front + back) / 2, 0]
            cut.SliceType.Normal = [0, 1, 0]
        colour(cut, view, bulk.PointData.keys()[0], [0.57, 0.05])

    view.ViewSize = [1200, 700]
    simple.Render(view)
    view.CameraParallelProjection, view.CameraFocalPoint = 1, [0, 0, 0]
    view.CameraPosition, view.CameraViewUp = ([0, 0, 1], [0, 1, 0]) if flat else ([0, -1, 0], [0, 0, 1])
    simple.ResetCamera(view)
    view.CameraParallelScale *= 0.62
    simple.SaveScreenshot(str(picture), view)
    simple.SaveState(str(folder / "view.pvsm"))


if __name__ == "__main__":
    run = Path(sys.argv[1]).resolve()
    main(run, Path(sys.argv[2]).resolve() if len(sys.argv) > 2 else run / "paraview.png")
