"""Results as text for people. Each function takes what `--json` prints."""

from collections.abc import Mapping, Sequence
from typing import Any

from bsfem.files import our_column

type Data = Mapping[str, Any]


def cell(value: Any) -> str:
    """Format one value for a table."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else f"{value:.7g}" if isinstance(value, float) else str(value)


def table(rows: Sequence[Data], columns: Sequence[str] | None = None) -> str:
    """Format rows as aligned columns. A column that no row has is left out."""
    keys = [
        key
        for key in columns or dict.fromkeys(k for row in rows for k in row)
        if any(key in row for row in rows)
    ]
    lines = [keys, *([cell(row.get(key)) for key in keys] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _assignments(values: Data) -> str:
    return ", ".join(f"{name} = {cell(value)}" for name, value in values.items())


def run(summary: Data, folder: str) -> str:
    """Format the summary of a run."""
    time = f" {summary['units']['time']}" if "units" in summary else ""
    rows = [{"species": name, **values} for name, values in summary["species"].items()]
    lines = [
        f"{summary['title'] or 'Run'}: t = {summary['t']:g}{time} after {summary['steps']} steps, "
        f"{summary['solver']['unknowns']:,} unknowns, {sum(summary['seconds'].values()):.1f} s",
        table(rows, ["species", "min", "max", "mean", "std", "integral", "unit"]),
    ]
    subject = "series" if "degree" in summary["solver"] else "mesh"
    accuracy = summary["accuracy"]
    lines.append(
        f"Error from the {subject}: about {accuracy['space']:.1e} (relative)"
        + _after(accuracy["refinements"], "refinement")
        + f"; from the time steps: about {accuracy['time']:.1e}"
        + _after(accuracy["restarts"], "restart")
    )
    dynamics = summary["dynamics"] or "not known"
    dynamics += f", period {summary['period']:.5g}{time}" if summary["period"] else ""
    if pattern := summary.get("pattern"):
        shape = f"degree {pattern['l']}, {pattern['symmetry']} ({pattern['description']})"
        dynamics += {"standing": ", a standing wave", "rotating": ", a rotating wave"}.get(
            pattern["wave"], ""
        )
        # Linear equations form no pattern: what they show is their start's, or their sources'.
        label = "Pattern" if pattern["l"] and not summary["linear"] else "On the surface"
        lines.append(f"{label}: {shape if pattern['l'] else 'uniform'}; {dynamics}")
    else:
        lines.append(f"Dynamics: {dynamics}")
    lines += [f"Probe {name}: {_assignments(values)}" for name, values in summary["probes"].items()]
    lines += [
        f"Conserved: {c['total']} = {c['final']:.10g}, changed by {c['final'] - c['initial']:.1e} "
        f"after {c['removed']:.1e} was removed as rounding"
        for c in summary["conserved"]
    ]
    if len(summary["regions"]) > 2:
        lines.append(f"Regions: {_sizes(summary['regions'])}")
    files = ", ".join(f"{name}.pvd" for name in summary["regions"])
    return "\n".join([*lines, f"Wrote {folder}; open {files} in ParaView"])


def _sizes(regions: Data) -> str:
    return ", ".join(f"{name} {cell(region['measure'])}".strip() for name, region in regions.items())


def mesh(data: Data) -> str:
    """Format the description of a mesh, its regions and its groups."""
    facts = "\n".join(
        f"{key:15}{cell(value)}" for key, value in data.items() if key not in ("regions", "groups")
    )
    regions = table([{"region": name, **region} for name, region in data["regions"].items()])
    groups = table(
        [{"group": group["name"], **group} for group in data["groups"]],
        ["group", "number", "dimension", "measure"],
    )
    return "\n\n".join(filter(None, [facts, regions, groups]))


def stability(data: Data) -> str:
    """Format a ball's ground state and its dispersion relation."""
    rows = [
        {key: mode[key] for key in ("l", "growth", "frequency")}
        | (
            {"paper's B_l (not a growth rate)": mode["paper_eigenvalues"][0][0]}
            if mode["paper_eigenvalues"]
            else {}
        )
        for mode in data["modes"]
    ]
    growing = [str(mode["l"]) for mode in data["modes"] if mode["growth"] > 0]
    lines = [f"Ground state (bulk species at the surface): {_assignments(data['ground'])}"]
    lines += [
        f"Not taken: {_assignments(state)}" for state in data["ground_states"][1:] if min(state.values()) >= 0
    ]
    lines += [f"Conserved: {total}; its zero root is left out of degree 0" for total in data["conserved"]]
    return "\n".join(
        [*lines, table(rows), f"Unstable in degree {', '.join(growing)}" if growing else "No degree grows"]
    )


def rates(data: Data) -> str:
    """Format a steady state and its rightmost eigenvalues."""
    rows = [{"mode": number, **rate} for number, rate in enumerate(data["rates"], 1)]
    subject = "series" if "degree" in data["solver"] else "mesh"
    lines = ["Steady state:", table([{"species": name, **row} for name, row in data["state"].items()])]
    lines += [f"Conserved: {total}; its zero rate is left out" for total in data["conserved"]]
    if count := len(data["rotations"]):
        lines.append(f"Rotations that change the pattern: {count}; their zero rates are left out")
    error = f"Error from the {subject}: about {data['accuracy']['space']:.1e} (relative)"
    verdict = "Stable" if data["stable"] else f"Unstable: {data['unstable']} growing"
    return "\n".join(
        [*lines, table(rows), error, verdict, f"Wrote the modes and their picture in {data['folder']}"]
    )


def _after(count: int, event: str) -> str:
    return f", after {count} {event}{'s' * (count > 1)}" if count else ""


def branches(data: Data) -> str:
    """Format each branch's stable ranges and special points."""
    from bsfem.plots.diagrams import stretches

    name = data["parameter"]
    parts = []
    for number, branch in enumerate(data["branches"]):
        points = branch["points"]
        spans = []
        for is_stable, stretch in stretches(points):
            values = [point["value"] for point in stretch]
            spans += [f"from {min(values):.7g} to {max(values):.7g}"] if is_stable else []
        symmetry = f", {branch['symmetry']}" if branch["symmetry"] else ""
        head = f"Branch {number}{symmetry}: {len(points)} points; stable {' and '.join(spans) or 'nowhere'}"
        keys = ("frequency", "multiplicity", "degree")
        special = [
            {our_column("point", [name]): p["kind"], name: p["value"]}
            | {our_column(key, [name]): p[key] for key in keys if p[key]}
            for p in branch["special"]
        ]
        parts.append(
            "\n".join(
                filter(None, [head, table(special), f"It ends because {'; and '.join(branch['ends'])}."])
            )
        )
    return "\n\n".join([*parts, f"Wrote branches.csv, branches.png and the states in {data['folder']}"])


def point(data: Data, equations: str | None = None) -> str:
    """Format a bifurcation point and its branches, and the amplitude equations in the given notation."""
    numbers = {
        key: data[key]
        for key in ("C11", "unfolding", "frequency", "multiplicity", "a", "b", "c")
        if data.get(key)
    }
    lines = [
        f"{data['parameter']} = {data['value']:.8g}: {data['kind']}"
        + ("" if data["l"] is None else f", degree {data['l']}"),
        _assignments(numbers),
    ]
    if data["branches"] and data["frequency"]:
        rows = [
            branch | ({"stable": "undecided"} if branch["stable"] is None else {})
            for branch in data["branches"]
        ]
        lines.append(
            "Waves, with the rates at which their mean square (power) and frequency change with "
            f"{data['parameter']}:"
        )
        lines.append(
            table(rows, ["symmetry", "description", "stable", "direction", "power", "frequency_slope"])
        )
        if any(branch["stable"] is None for branch in data["branches"]):
            lines.append("The cubic terms do not decide the stability of those marked undecided.")
    elif data["branches"]:
        rows = [
            branch | ({"fold at eps": branch["fold"]["epsilon"]} if branch["fold"] else {})
            for branch in data["branches"]
        ]
        lines.append(
            f"Branches, on which eps + quadratic*s + cubic*s^2 = 0 "
            f"with eps = C11*({data['parameter']} - {data['value']:.8g}) and rms |s|:"
        )
        lines.append(
            table(
                rows, ["symmetry", "description", "stable", "direction", "quadratic", "cubic", "fold at eps"]
            )
        )
    if equations and data["normal_form"]:
        lines += data["normal_form"][equations]
    return "\n".join(filter(None, lines))


def curves(data: Data) -> str:
    """Format the neutral curves and their special points."""
    rows = [
        {"l": curve["l"], "kind": curve["kind"], "points": len(curve["points"])} for curve in data["curves"]
    ]
    special = [
        {
            our_column("point", p["at"]): p["kind"],
            our_column("curves", p["at"]): ", ".join(
                f"{l} {kind}" for l, kind in zip(p["degrees"], p["curves"], strict=True)
            ),
            **p["at"],
            **({our_column("wave", p["at"]): p["symmetry"]} if "symmetry" in p else {}),
        }
        for p in data["special_points"]
    ]
    found = table(rows) if rows else "No neutral curve crosses this window."
    return "\n\n".join(filter(None, [found, table(special), f"Wrote {' and '.join(data['files'])}"]))


def verification(data: Data) -> str:
    """Format the runs, the checks and the verdict of `verify`."""
    columns = [
        "distance",
        "start",
        "growth",
        "simulated_growth",
        "simulated_symmetry",
        "rms",
        "simulated_rms",
        "difference",
        "wave_frequency",
        "simulated_wave_frequency",
    ]
    runs = [
        row | ({"difference": f"{row['difference']:+.2%}"} if "difference" in row else {})
        for row in data["runs"]
    ]
    checks = [
        c | {key: f"{c[key]:.2%}" for key in ("error", "tolerance") if key in c} for c in data["checks"]
    ]
    theory = f"The theory predicts {data['prediction']}.\nThe mesh moves the onset by {data['shift']:.2g}."
    verdict = f"Verdict: {data['verdict']}. The table, JSON and diagram are in {data['folder']}"
    return "\n\n".join([point(data["point"]), theory, table(runs, columns), table(checks), verdict])


def case(data: Data) -> str:
    """Format a case's equations, parameters, regions and totals."""
    initial = (
        f"{name} = {text}" + (f" + noise {data['noise'][name]:g}" if data["noise"][name] else "")
        for name, text in data["initial"].items()
    )
    facts = [
        f"Parameters: {_assignments(data['parameters']) or 'none'}",
        *([f"Units: {_assignments(data['units'])}"] if data["units"] else []),
        f"Initial: {', '.join(initial)}",
        f"Geometry: {_assignments(data['geometry'])}",
        f"Regions, with their sizes: {_sizes(data['regions'])}",
        f"Conserved totals: {'; '.join(data['conserved']) or 'none'}",
        *([f"Stated totals: {_assignments(data['totals'])}"] if data["totals"] else []),
        f"Analysis: {data['outside_theory'] or 'the theory applies.'}",
    ]
    return "\n\n".join(filter(None, [data["title"], "\n".join(data["equations"]), "\n".join(facts)]))
