"""Set up a run in ParaView: a membrane's species beside a cut through the compartments.

    pvpython scripts/paraview_view.py results/demo [PICTURE.png]

It saves a screenshot and view.pvsm, a state file to load in ParaView, in the run folder.
"""

import sys
from pathlib import Path
from typing import Any

from paraview import servermanager, simple


def colour(source: Any, view: Any, place: list[float]) -> Any:
    """By its first species."""
    source.UpdatePipeline(view.ViewTime)
    name = source.PointData.keys()[0]
    display = simple.Show(source, view)
    display.NonlinearSubdivisionLevel = 3  # draws curved cells as curved
    display.Ambient = 0.4
    display.Diffuse = 0.6
    simple.ColorBy(display, ("POINTS", name))
    table = simple.GetColorTransferFunction(name)
    presets = servermanager.vtkSMTransferFunctionPresets.GetInstance()
    table.ApplyPreset("Viridis" if presets.HasPreset("Viridis") else "Viridis (matplotlib)", True)
    display.RescaleTransferFunctionToDataRange(False, True)
    display.SetScalarBarVisibility(view, True)
    bar = simple.GetScalarBar(table, view)
    bar.Orientation = "Horizontal"
    bar.WindowLocation = "Any Location"
    bar.Position = place
    bar.TitleColor = bar.LabelColor = [0, 0, 0]
    bar.RangeLabelFormat = "%.3g"
    return display


def dimension(source: Any) -> int:
    return int(servermanager.Fetch(source).GetCell(0).GetCellDimension())


def main(folder: Path, picture: Path) -> None:
    regions = {path.stem: simple.OpenDataFile(str(path)) for path in sorted(folder.glob("*.pvd"))}
    view = simple.GetActiveViewOrCreate("RenderView")
    view.UseColorPaletteForBackground = 0
    view.Background = [1, 1, 1]
    view.OrientationAxesLabelColor = [0, 0, 0]
    scene = simple.GetAnimationScene()
    scene.UpdateAnimationUsingDataTimeSteps()
    scene.GoToLast()
    for source in regions.values():
        source.UpdatePipeline(view.ViewTime)
    left, right, front, back, bottom, top = regions["surface"].GetDataInformation().GetBounds()
    flat = top == bottom

    shown = [
        source for source in {"surface": regions["surface"], **regions}.values() if len(source.PointData)
    ]
    membranes = [source for source in shown if dimension(source) == dimension(regions["surface"])]
    for membrane in membranes[:1]:
        colour(membrane, view, [0.1, 0.05]).LineWidth = 6
    for number, compartment in enumerate(source for source in shown if source not in membranes):
        moved = simple.Transform(Input=compartment)
        moved.Transform.Translate = [1.2 * (right - left), 0, 0]
        cut = moved
        if not flat:
            cut = simple.Slice(
                Input=simple.Tessellate(Input=moved, FieldError=[1e-30] * len(compartment.PointData))
            )
            cut.SliceType.Origin = [0, (front + back) / 2, 0]
            cut.SliceType.Normal = [0, 1, 0]
        colour(cut, view, [0.57, 0.05 + 0.83 * (number % 2)])

    view.ViewSize = [1200, 700]
    simple.Render(view)
    view.CameraParallelProjection = 1
    view.CameraFocalPoint = [0, 0, 0]
    view.CameraPosition, view.CameraViewUp = ([0, 0, 1], [0, 1, 0]) if flat else ([0, -1, 0], [0, 0, 1])
    simple.ResetCamera(view)
    view.CameraParallelScale *= 0.62
    simple.SaveScreenshot(str(picture), view)
    simple.SaveState(str(folder / "view.pvsm"))


if __name__ == "__main__":
    run = Path(sys.argv[1]).resolve()
    main(run, Path(sys.argv[2]).resolve() if len(sys.argv) > 2 else run / "paraview.png")
