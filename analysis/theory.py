"""The paper's theory: patterns, branch diagrams, neutral curves, dispersion relations and coefficients."""

from typing import Any

import numpy as np

from analysis import CASES, OUT
from bsfem.analysis import NormalForm, curves, onset, stability
from bsfem.analysis.forms.branches import branches
from bsfem.files import csv_text, make_folder, write_text
from bsfem.mesh.generate.solids import shape_mesh
from bsfem.plots.canvas import colour_bar, panels, save
from bsfem.plots.fields import SurfaceView
from bsfem.plots.theory import draw_branches, draw_curves
from bsfem.sphere.harmonics import real_harmonics, rows_of
from bsfem.sphere.symmetry import symmetries

GALLERY = {1: ["Y_1^0"], 2: ["Y_2^0"], 3: ["Y_3^2", "Y_3^3"], 4: ["Y_4^0", "cubic"], 5: ["Y_5^5"]}
GALLERY[6] = ["Y_6^0", "icosahedral", "cubic"]
WINDOWS = {
    "brusselator-1": {"gamma": (4.2, 5.6), "delta": (0.15, 0.8)},
    "polarity-1": {"kappa": (0.1, 1.0), "delta1": (0.25, 0.65)},
}
# The case, the degree, the parameter and its range; then the values that the paper prints.
POINTS: list[tuple[str, int, str, tuple[float, float], dict[str, float]]] = [
    ("brusselator-1", 1, "gamma", (4, 6), {"value": 4.639433, "C11": 0.730658, "a": -0.380329}),
    ("brusselator-2", 2, "gamma", (4, 6), {"value": 4.758051, "C11": 0.620246, "a": -0.0132424}),
    (
        "brusselator-3",
        3,
        "gamma",
        (4, 6),
        {"value": 4.855527, "C11": 0.551339, "a": 0.00128584, "b": -0.078502},
    ),
    ("brusselator-4", 4, "gamma", (4, 6), {"value": 4.902346, "C11": 0.521154, "a": -0.000140359}),
    ("polarity-1", 1, "kappa", (0.2, 0.4), {"value": 0.292672, "C11": -6.30308, "a": 1.6352}),
    ("polarity-1", 1, "kappa", (0.1, 0.2), {"value": 0.146644, "C11": 112.596, "a": 160.42}),
    ("polarity-2", 2, "delta1", (0.3, 0.5), {"value": 0.420644, "C11": -5.81929, "a": 0.0414126}),
    (
        "polarity-3",
        3,
        "delta1",
        (0.3, 0.5),
        {"value": 0.354603, "C11": -9.44413, "a": -0.0252879, "b": -1.03659},
    ),
]
WHERE_A_VANISHES = {
    ("brusselator-1", 2): {"gamma": 4.76748, "delta": 0.376823, "b": 0.173063},
    ("brusselator-1", 4): {"gamma": 4.90393, "delta": 0.216563, "b": 0.0000758108, "c": -0.0480261},
    ("polarity-1", 2): {"kappa": 0.362182, "delta1": 0.432158, "b": 1.15796},
}


def gallery() -> None:
    sphere = shape_mesh("ball", {"radius": 1.0}, 0.2, 0.5, 3).boundary[0]
    patterns = [
        (l, s) for l, names in GALLERY.items() for name in names for s in symmetries(l) if s.name == name
    ]
    figure, axes = panels(10, columns=5, size=(2.1, 2.1))
    with SurfaceView(sphere, np.array([1.0, 0.4, 0.6]), colours="coolwarm") as view:
        for panel, (l, symmetry) in zip(axes, patterns, strict=True):
            values = symmetry.pattern @ real_harmonics(l, sphere.points)[rows_of(l)]
            panel.imshow(view.image(values / np.abs(values).max(), (-1, 1)))
            panel.set(title=f"l = {l}, {symmetry.name}")
            panel.set_axis_off()
    colour_bar(axes, (-1, 1), "field over its largest size", "coolwarm")
    save(figure, OUT / "gallery.png", 80)


def branch_diagrams() -> None:
    """One choice of (a, b) in each region of the plane."""
    regions = {
        2: [(-1, 1), (1, 1), (-1, -1), (1, -1)],
        3: [(1, 0), (1, 14), (1, 20), (1, 30), (-1, 0), (-1, -14), (-1, -20), (-1, -30)],
    }
    figure, axes = panels(12, size=(3.0, 2.4))
    for panel, (l, a, b) in zip(
        axes, [(l, *pair) for l, pairs in regions.items() for pair in pairs], strict=True
    ):
        draw_branches(panel, branches(NormalForm(l, 0.0, np.zeros(l + 1)).with_coefficients(a=a, b=b)), 2.0)
        panel.set(title=f"l = {l}: a = {a}, b = {b}", xlabel="ε", ylabel="rms; solid if stable")
    for panel in (axes[0], axes[4]):
        panel.legend(fontsize=8)
    save(figure, OUT / "branches.png", 80)


def neutral_curves() -> list[list[Any]]:
    figure, axes = panels(2, size=(6.0, 4.6))
    rows = []
    for panel, (name, window) in zip(axes, WINDOWS.items(), strict=True):
        diagram = curves(name, window)
        model = name.partition("-")[0]
        draw_curves(panel, diagram)
        panel.set_title(model)
        write_text(OUT / f"curves-{model}.csv", csv_text(diagram.rows()))
        for point in (p for p in diagram.special_points if p["kind"] == "a = 0"):
            l = point["degrees"][0]
            ours = point["at"] | point["coefficients"]
            rows += [
                [model, l, f"{key} at a = 0", ours[key], value]
                for key, value in WHERE_A_VANISHES.get((name, l), {}).items()
            ]
    axes[0].legend(fontsize=8, loc="upper left")
    save(figure, OUT / "curves.png", 80)
    return rows


def dispersion_relations() -> None:
    figure, axes = panels(2, size=(5.5, 3.8))
    for name in CASES:
        modes = stability(name, 6).modes
        panel = axes[name.startswith("polarity")]
        colour = f"C{name[-1]}"
        panel.plot([mode.growth for mode in modes], "o-", color=colour, label=name)
        panel.plot([(mode.paper_eigenvalues or [0j])[0].real for mode in modes], "x:", color=colour)
    for panel in axes:
        panel.axhline(0, color="black", linewidth=0.7)
        panel.set(xlabel="degree l", ylabel="growth rate (crosses: the paper's B_l)", ylim=(-1.5, 0.45))
        panel.legend(fontsize=8, loc="lower center")
    save(figure, OUT / "dispersion.png", 80)


def coefficients() -> list[list[Any]]:
    rows = []
    for name, l, vary, between, printed in POINTS:
        ours = onset(name, l, vary, between)[0].to_dict()
        keys = [key for key in ("value", "C11", "a", "b", "c") if key in ours]
        rows += [
            [name.partition("-")[0], l, vary if key == "value" else key, ours[key], printed.get(key)]
            for key in keys
        ]
    return rows


if __name__ == "__main__":
    make_folder(OUT)
    gallery()
    branch_diagrams()
    dispersion_relations()
    table = [[*row, row[4] and row[4] / row[3] - 1] for row in coefficients() + neutral_curves()]
    write_text(
        OUT / "coefficients.csv",
        csv_text([["model", "l", "quantity", "bsfem", "paper", "difference"], *table]),
    )
    print(f"Wrote the theory's figures and tables in {OUT}")
